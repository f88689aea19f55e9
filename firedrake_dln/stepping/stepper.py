"""The one stepper for a form. The method gives it a scheme."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import stop_annotating

from .._dofs import set_constant, value_of
from ..numerics.history import Array, History
from ..schemes.energy_balance import Balance
from ..schemes.one_leg import OneLegStep
from ..schemes.scheme import Method
from ..schemes.semidiscretization import Semidiscretization
from ..solvers.boundary import holding
from ..solvers.layout import Mask
from ..solvers.options import checked_keywords
from ..solvers.problem import UndefinedError
from ..taping.refusals import refuse_what_cannot_be_taped
from .bound_checks import check_bounds, warn_of_negated_rates
from .bound_losses import BoundLosses
from .diagnosis import Diagnosis
from .estimates import SchemeEstimates
from .irksome_interface import IrksomeInterface
from .jumps import Jumps
from .multistep import Attempt, MultistepStepper
from .protocol import Scalar, Snapshot
from .start import INSTANT, Start

ENERGY_EVENT = PETSc.Log.Event("DLNEnergy")
#: The shares of a failed step that are tried, to see whether its size is the cause.
SHORTER_STEPS = 1e-3, 1e-8, 1e-16


class DLNTimeStepper(IrksomeInterface, MultistepStepper):
    """Advances ``F(t, u; v) = 0`` by one of this package's methods.

    Parameters
    ----------
    F : ufl.Form
        The semi-discrete residual, with ``irksome.Dt``.
    method : DLN, ModifiedDLN, ConvexSplittingDLN, SAVDLN or VariableOrder
        The scheme.
    t, dt : Constant or Real function
        The time, which the caller moves, and the step, which the caller may change at will.
    u0 : Function
        The start value, overwritten by each step.
    **kwargs
        Irksome's keywords, such as ``bcs`` and ``solver_parameters``, and ours: ``before_solve`` and ``audit``.
    """

    def __init__(self, F: Any, method: Method, t: Scalar, dt: Scalar, u0: fd.Function, **kwargs: Any) -> None:
        if not isinstance(method, Method):
            hint = f"Write {method.__name__}() with brackets." if isinstance(method, type) else "Use DLN(), say."
            raise TypeError(f"method must be a DLN method, not {method!r}. {hint}")
        options = checked_keywords(kwargs)
        super().__init__(F, method, t, dt, u0, **{name: options.get(name) for name in ("bcs", "appctx", "nullspace")})
        self._keywords, self.startup_parameters = options, options.get("startup_parameters")
        with stop_annotating():
            self._problem = problem = Semidiscretization(
                F, self.t, self.dt, u0, {**options, "appctx": self.appctx}, method.past_levels, self.trace, self._work
            )
            if method.scheme.needs_energy and not problem.equation.energies:
                raise ValueError(
                    f"{type(method).__name__} needs the energy behind F. "
                    "Write F with FreeEnergy(...).variation(u, v), or use DLN()."
                )
            self._depends_on_time, self._filtered = problem.depends_on_time, problem.filtered
            self.scheme = method.scheme(method, problem)
            self._one_leg = OneLegStep(self.scheme)
            self._start = Start(self.scheme, self._one_leg)
            self._jumps = Jumps(self.scheme, self._start)
            self.estimates = SchemeEstimates(self.scheme, self._one_leg, self._diagnosis)
            self._bound_losses = BoundLosses(problem.equation, self.layout) if "bounds" in options else None
            if "bounds" in options:
                check_bounds(problem, self._one_leg.solver)

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}; {self._one_leg.solver.choices}>"

    def twin(self) -> DLNTimeStepper:
        """Return a new stepper for the same equation, on the same ``u0``, ``t`` and ``dt``."""
        return type(self)(self.F, self.method, self.t, self.dt, self.u0, **self._keywords)

    def restart(self) -> None:
        """Forget the history, as after a jump in the data. The next step is a midpoint step."""
        super().restart()
        self._start.note(None)

    @property
    def has_energy(self) -> bool:
        """Whether `discrete_energy` has a value."""
        return bool(self._problem.equation.energies)

    @property
    def has_law(self) -> bool:
        """Whether the scheme has an energy law."""
        return self.scheme.has_law

    @property
    def has_lag(self) -> bool:
        """Whether ``irksome.lag`` makes the step first order."""
        return self._problem.equation.has_lag

    @property
    def has_source(self) -> bool:
        """Whether it is evident that data do work, as when they hold the time."""
        with stop_annotating():
            return self.scheme.has_source

    @property
    def algebraic_mask(self) -> Mask | None:
        """Marks the entries that no time derivative governs, or is None if there are none."""
        return self._problem.algebraic

    @property
    def evolving_fields(self) -> Mask:
        """Marks the fields that stand under a ``Dt``."""
        return self._problem.evolving_fields

    def discrete_energy(self) -> float:
        """Return the energy in the scheme's energy law. It approximates the free energy.

        `ModifiedDLN` and `SAVDLN` never raise it between restarts, given constant data and no source.
        For `VariableOrder` it is the free energy itself, which a restart does not raise either.
        """
        if not self.has_energy:
            raise ValueError(
                "discrete_energy() needs the energy behind F. Write F with FreeEnergy(...).variation(u, v)."
            )
        with stop_annotating(), ENERGY_EVENT:
            history = self._own_history()
            set_constant(self._problem.symbols.stage_time, self._time_of(history))
            return self.scheme.discrete_energy(history)

    def energy_balance(self) -> Balance | None:
        """Return the change of energy in the step just accepted beside the law's, or None if no law covers it."""
        if self.last_attempt is None or self.last_attempt.is_sliver:
            return None
        with stop_annotating():
            return self.scheme.energy_balance(self._one_leg, self.last_attempt.history)

    def readings(self) -> dict[str, Any]:
        """Return the order of the last step, if the method chooses it, and the data of the bounds."""
        last = self._history if self.last_attempt is None else self.last_attempt.history
        readings = {"order": last.newest.order} if self.method.has_variable_order and last is not None else {}
        return {**readings, "data_of_bounds": data} if (data := self._problem.data_of_bounds) else readings

    def coefficients(self) -> list[Any]:
        """Return the Functions and Constants in the form, the boundary data and the bounds."""
        return self._problem.coefficients()

    def stored_terms(self, u: fd.Function) -> list[Any]:
        """Return what stands under ``Dt``, times its weight and its test function, with ``u`` for the unknown."""
        return self._problem.equation.stored_terms(u)

    def dirichlet_conditions(self, field: int) -> list[Any]:
        """Return the conditions on the whole of a field."""
        spaces = ((bc, bc.function_space()) for bc in self._problem.boundary.dirichlet)
        return [bc for bc, space in spaces if space.component is None and (space.index or 0) == field]

    @property
    def dirichlet_mask(self) -> Mask:
        """Marks the entries that have Dirichlet data."""
        return self._problem.boundary.mask

    def with_boundary_values(self, values: Array) -> Array:
        """Return ``values`` with the present Dirichlet data."""
        boundary = self._problem.boundary
        return self.trace.where(boundary.mask, self.trace.boundary_values(boundary, value_of(self.t)), values)

    def within_bounds(self, values: Array, earlier: Sequence[Array] = ()) -> Array:
        """Return ``values`` clipped to the user's bounds, widened to admit some earlier levels."""
        return self._one_leg.solver.within_bounds(values, earlier)

    def accept(self, attempt: Attempt) -> None:
        """Make an attempt the new state."""
        super().accept(attempt)
        self.scheme.note_acceptance()
        assert self._history is not None
        new = self._history.newest.values
        self._start.note(new, follows_start=len(attempt.start) == 1)
        self._jumps.note_step(attempt)
        if self._bound_losses is not None and not attempt.is_sliver:
            self._bound_losses.note(*self._problem.last_solve, new)
            if self.num_steps == 1:
                warn_of_negated_rates(*self._problem.last_solve, new)
        self.layout.write(self._problem.symbols.new, new)

    def set_history(self, u_previous: fd.Function, dt_previous: float) -> None:
        """Give the level before ``u0``, in place of the starting step. Set ``u0`` and ``t`` first.

        Parameters
        ----------
        u_previous : Function
            The solution at ``t - dt_previous``. It is copied.
        dt_previous : float
            How long before ``t`` it holds.
        """
        super().set_history(u_previous, dt_previous)
        self._jumps.forget()

    def rewind(self, time: float) -> None:
        """End the last step at ``time``, on its interpolant. Like `advance`, it does not move ``t``."""
        before = self._history
        super().rewind(time)
        if before is not None and self._history is not None:
            with stop_annotating():
                self._jumps.note_rewind(before, self._history.newest)

    def snapshot(self) -> Snapshot:
        """Return the state, for a checkpoint."""
        return self._jumps.completed(super().snapshot())

    def restore(self, snapshot: Snapshot) -> None:
        """Take up the state of a snapshot, ``u0`` included."""
        super().restore(snapshot := self._jumps.restored(snapshot))
        history, boundary = snapshot.history, self._problem.boundary
        with stop_annotating():
            self._start.note(history.newest.values if len(history) > 1 else boundary.values(value_of(self.t)))

    def take_over(self, snapshot: Snapshot) -> None:
        """Take up a snapshot whose levels were carried over from another mesh."""
        with stop_annotating():
            history = self.scheme.on_new_mesh(snapshot.history)
        self.restore(replace(snapshot, history=history))
        self._jumps.note_data()

    def _across_jumps(self, start: History, time: float, step: float, is_sliver: bool) -> History:
        return self._jumps.across(start, time, step, is_sliver)

    def _step(self, history: History, time: float, step: float, accuracy: Array | None) -> History:
        set_constant(self._problem.symbols.dt, step)
        with self._jumps.watching_before_solve():
            if len(history) == 1:
                return self._start(history, time, step, accuracy)
            weights = self.scheme.weights(history, step, accuracy)
            return self.scheme.advance(self._one_leg, history, weights, time, accuracy)

    def _diagnosis(self, step: float, failure: Exception, is_final: bool) -> str | None:
        """Return the term that makes every step fail, if one is found. Unless ``is_final``, only a sure one counts."""
        # Later steps begin their solves at an extrapolation, which may be in the domain of F when the level is not.
        if not (is_final or self._history is None or self.is_edited()):
            return None
        time = value_of(self.t) + INSTANT * step  # Data may be singular at the very start, as 1 / sqrt(t) is.
        values = self.within_bounds(self.with_boundary_values(self.layout.read(self.u0)))
        diagnosis = Diagnosis(self._problem, values, time, step)
        if not self._one_leg.is_defined(values, time, step):
            return diagnosis.undefined_data() or diagnosis.undefined_term(f"At t = {value_of(self.t):.6g}")
        if not is_final:
            return None
        found = diagnosis.missing_equation() or diagnosis.undefined_derivative()
        if found is None and isinstance(failure, UndefinedError) and failure.level is not None:
            return Diagnosis(self._problem, failure.level, time, step).undefined_term("Where the iteration leads,")
        return found

    def _advice(self, step: float, failure: Exception) -> str:
        if (found := self._diagnosis(step, failure, is_final=False)) is not None:
            return found
        end, boundary = value_of(self.t) + step, self._problem.boundary
        values = self.layout.read(self.u0)
        at_end = np.where(boundary.mask, boundary.values(end), values)
        if not self._one_leg.is_defined(at_end, end, step) and self._one_leg.is_defined(values, end - step, step):
            diagnosis = Diagnosis(self._problem, at_end, end, step)
            return diagnosis.undefined_data() or diagnosis.undefined_term(f"At t = {end:.6g}") or ""
        short = next((share * step for share in SHORTER_STEPS if self._can_solve(share * step)), None)
        if short is None:
            return self._diagnosis(step, failure, is_final=True) or "Far shorter steps fail too."
        with holding(self.t, end - short):
            if self._can_solve(short):
                return f"Try a smaller dt: a step of {short:.2g} can be solved."
        found = Diagnosis(self._problem, values, end, step).undefined_data()
        return found or f"A far shorter step that ends at t = {end:.6g} fails too. Check the data at that time."

    def _can_solve(self, step: float) -> bool:
        try:
            self.attempt(step, restart=True, accuracy=np.zeros(1))
        except fd.ConvergenceError:
            return False
        return True

    def _scalars(self, values: Array) -> dict[str, float]:
        return self.scheme.scalars(values)

    def _require_tapeable(self) -> None:
        if not self.scheme.can_be_taped:
            super()._require_tapeable()
        refuse_what_cannot_be_taped(self._one_leg.solver.form, self._problem.boundary, self._problem.options)
