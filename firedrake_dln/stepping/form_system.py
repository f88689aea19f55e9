"""The system of a form. The method gives it a scheme."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from pyadjoint import stop_annotating

from .._dofs import set_constant, share_values, value_of
from .._private import boundary_identity
from ..forms.expressions import substituted_form
from ..numerics.fields import Mask
from ..numerics.history import Array, History
from ..schemes.one_leg import OneLegStep
from ..schemes.scheme import Method
from ..schemes.semidiscretization import Semidiscretization
from ..solvers.problem import UndefinedError
from ..taping.refusals import refuse_what_cannot_be_taped
from .bound_checks import check_bounds, warn_of_negated_rates
from .bound_losses import BoundLosses
from .diagnosis import Diagnosis
from .estimates import SchemeEstimates
from .firedrake_system import FiredrakeSystem, Variables
from .jumps import Jumps
from .noise_checks import check_method_for_noise, check_time_for_noise
from .protocol import Datum, Stored
from .start import INSTANT, Start
from .state import Attempt, State
from .table_ranges import TableRanges

ENERGY_EVENT = PETSc.Log.Event("DLNEnergy")
#: The shares of a failed step that are tried, to see whether its size is the cause.
SHORTER_STEPS = 1e-3, 1e-8, 1e-16


class FormSystem(FiredrakeSystem):
    """``F(t, u; v) = 0`` with the user's keywords.

    Attributes
    ----------
    problem : Semidiscretization
        The equation.
    scheme : Scheme
        Chooses the weights of a step.
    one_leg : OneLegStep
        Solves it.
    """

    def __init__(self, F: ufl.BaseForm, method: Method, variables: Variables, options: Mapping[str, Any]) -> None:
        super().__init__(method, variables)
        u0, t, dt = variables.u0, variables.t, variables.dt
        self.problem = problem = Semidiscretization(F, t, dt, u0, options, method.past_levels, self.trace, self.work)
        self.has_energy, self.has_lag = bool(problem.equation.energies), problem.equation.has_lag
        if method.scheme.needs_energy and not self.has_energy:
            raise ValueError(
                f"{type(method).__name__} needs the energy behind F. "
                "Write F with FreeEnergy(...).variation(u, v), or use DLN()."
            )
        self.has_noise = problem.noise is not None
        if self.has_noise:
            check_method_for_noise(method, options)
        self.depends_on_time, self.algebraic = problem.depends_on_time, problem.algebraic
        self.filtered, self.scheme = problem.filtered, method.scheme(method, problem)
        self.one_leg = OneLegStep(self.scheme)
        self._start, self._jumps = Start(self.scheme, self.one_leg), Jumps(self.scheme)
        self._tables = TableRanges(problem)
        self.estimates = SchemeEstimates(self.scheme, self.one_leg)
        self._driven, self._identities = problem.boundary.driven_components(), list[object]()
        self._bound_losses = BoundLosses(problem.equation, self.layout) if "bounds" in options else None
        if "bounds" in options:
            check_bounds(problem, self.one_leg.solver)

    def __str__(self) -> str:
        return f"; {self.one_leg.solver.choices}"

    def attempt(
        self, state: State, time: float, step: float, accuracy: Array | None = None, *, restart: bool = False
    ) -> Attempt:
        """Solve a step."""
        if self.has_noise and not restart:
            check_time_for_noise(state, time, step)
        if state.is_given:
            self.one_leg.solver.require_admissible(values := state.history.newest.values)
            self._tables.check(values, values, time, step)
        return super().attempt(state, time, step, accuracy, restart=restart)

    def step(self, state: State, time: float, step: float, accuracy: Array | None) -> History:
        """Return the history after a step from ``time``."""
        self._refuse_split_variables()
        self._follow_conditions()
        set_constant(self.problem.symbols.dt, step)
        with self._jumps.watching_before_solve():
            if len(state.history) == 1:
                return self._start(state, time, step, accuracy)
            weights = self.scheme.weights(state.history, step, accuracy)
            return self.scheme.advance(self.one_leg, state.history, weights, time, accuracy)

    def result(self, attempt: Attempt) -> State:
        """Return the state to which an attempt leads, with the data under ``Dt`` that it was solved with."""
        levels = attempt.start.newest.values, attempt.history.newest.values
        self._tables.check(*levels, attempt.end_time, sum(attempt.steps))
        return self._jumps.after_step(super().result(attempt), attempt)

    def scalars(self, values: Array) -> dict[str, float]:
        """Return the scalars of a level that no step has made."""
        return self.scheme.scalars(values)

    def discrete_energy(self, state: State) -> float:
        """Return the energy in the scheme's law."""
        with stop_annotating(), ENERGY_EVENT:
            set_constant(self.problem.symbols.stage_time, state.time)
            return self.scheme.discrete_energy(state.history)

    def without_past(self, state: State) -> State:
        """Return a state whose newest level is a start value."""
        return self._jumps.forgotten(state)

    def has_new_data(self, state: State) -> bool:
        """Tell whether data under ``Dt`` have changed since the last step."""
        return self._jumps.has_new_data(state, value_of(self.variables.t))

    def rewound(self, before: State, after: State) -> State:
        """Return the state ``after``, whose last step ends earlier than ``before``."""
        return self._jumps.rewound(before.history, after)

    def stored(self, state: State, time: float) -> tuple[State, Stored]:
        """Return the state as a checkpoint can hold it, and what that keeps of the data under ``Dt``."""
        return self._jumps.stored(state, time)

    def restored(self, state: State, stored: Stored, is_on_new_mesh: bool) -> State:
        """Return a state with the part that `stored` has described."""
        if is_on_new_mesh:
            with stop_annotating():
                state = replace(state, history=self.scheme.on_new_mesh(state.history))
        return self._jumps.restored(state, stored, is_on_new_mesh)

    def note_commit(self, state: State, attempt: Attempt | None) -> None:
        """Tell the scheme of an accepted step, and warn of what the bounds have done in it."""
        if attempt is None:
            return
        new = state.history.newest.values
        self.scheme.note_acceptance()
        if self._bound_losses is not None and not attempt.is_sliver:
            self._bound_losses.note(*self.problem.last_solve, new)
            if state.steps == 1:
                warn_of_negated_rates(*self.problem.last_solve, new)
        self.layout.write(self.problem.symbols.new, new)

    def invalidate_jacobian(self) -> None:
        """Have the Jacobian assembled afresh."""
        self.one_leg.solver.invalidate_jacobian()

    def coefficients(self) -> list[Datum]:
        """Return the Functions and Constants in the form, the boundary data and the bounds."""
        return self.problem.coefficients()

    def data_of_bounds(self) -> list[Datum]:
        """Return those that the bounds depend on, in formulas too."""
        return self.problem.data_of_bounds

    def has_changed_solver(self) -> bool:
        """Tell whether the user has changed ``stepper.solver``."""
        return self.one_leg.solver.is_changed()

    def dirichlet_conditions(self) -> list[fd.DirichletBC]:
        """Return the Dirichlet conditions."""
        return self.problem.boundary.dirichlet

    @property
    def dirichlet_mask(self) -> Mask:
        """Marks the entries that have Dirichlet data."""
        return self.problem.boundary.mask

    def boundary_level(self, time: float) -> Array:
        """Return an array that holds the Dirichlet values at a time."""
        return self.problem.boundary.values(time)

    def with_boundary_values(self, values: Array, time: float) -> Array:
        """Return ``values`` with the Dirichlet data at a time."""
        boundary = self.problem.boundary
        return self.trace.where(boundary.mask, self.trace.boundary_values(boundary, time), values)

    def within_bounds(self, values: Array, earlier: Sequence[Array] = ()) -> Array:
        """Return ``values`` clipped to the user's bounds, widened to admit some earlier levels."""
        return self.one_leg.solver.within_bounds(values, earlier)

    def stored_terms(self, u: fd.Function) -> list[ufl.Integral]:
        """Return what stands under ``Dt``, times its weight and its test function, in ``u`` and the present ``t``."""
        terms, old, new = self.problem.equation.stored_terms(u), self.written_in.t, self.variables.t
        return terms if old is new else list(substituted_form(terms, {old: new}).integrals())

    def diagnosis(self, state: State, time: float, step: float, failure: Exception, is_final: bool) -> str | None:
        """Return the term that makes every step fail, if one is found. Unless ``is_final``, only a sure one counts."""
        # Later steps begin their solves at an extrapolation, which may be in the domain of F when the level is not.
        if not (is_final or state.is_given):
            return None
        soon = time + INSTANT * step  # Data may be singular at the very start, as 1 / sqrt(t) is.
        values = self.within_bounds(self.with_boundary_values(state.history.newest.values, time))
        diagnosis = Diagnosis(self.problem, values, soon, step)
        if not self.one_leg.is_defined(values, soon, step):
            return diagnosis.undefined_data() or diagnosis.undefined_term(f"At t = {time:.6g}")
        if not is_final:
            return None
        found = diagnosis.missing_equation() or diagnosis.undefined_derivative()
        if found is None and isinstance(failure, UndefinedError) and failure.level is not None:
            return Diagnosis(self.problem, failure.level, soon, step).undefined_term("Where the iteration leads,")
        return found

    def advice(self, state: State, time: float, step: float, failure: Exception) -> str:
        """Return what to change after a fixed step has failed."""
        if (found := self.diagnosis(state, time, step, failure, is_final=False)) is not None:
            return found
        end, boundary, values = time + step, self.problem.boundary, state.history.newest.values
        at_end = np.where(boundary.mask, boundary.values(end), values)
        if not self.one_leg.is_defined(at_end, end, step) and self.one_leg.is_defined(values, time, step):
            diagnosis = Diagnosis(self.problem, at_end, end, step)
            return diagnosis.undefined_data() or diagnosis.undefined_term(f"At t = {end:.6g}") or ""
        short = next((share * step for share in SHORTER_STEPS if self._can_solve(state, time, share * step)), None)
        if short is None:
            return self.diagnosis(state, time, step, failure, is_final=True) or "Far shorter steps fail too."
        if self._can_solve(state, end - short, short):
            return f"Try a smaller dt: a step of {short:.2g} can be solved."
        found = Diagnosis(self.problem, values, end, step).undefined_data()
        return found or f"A far shorter step that ends at t = {end:.6g} fails too. Check the data at that time."

    def _follow_conditions(self) -> None:
        """Take note of Dirichlet data that hold ``t`` only since the user has set them."""
        identities: list[object] = [boundary_identity(bc) for bc in self.dirichlet_conditions()]
        if list(map(id, identities)) == list(map(id, self._identities)):
            return
        self._identities, newly_driven = identities, self.problem.boundary.driven_components() - self._driven
        self._driven |= newly_driven
        self.depends_on_time = self.problem.depends_on_time = self.depends_on_time or bool(newly_driven)
        if newly_driven and self.problem.algebraic is not None:
            warnings.warn(
                "A DirichletBC has been given data in t after the stepper was built, so the fields without a Dt may be "
                "less accurate. Build it with the formula in t, times a Constant that switches it on.",
                RuntimeWarning,
                stacklevel=2,
            )

    def _refuse_split_variables(self) -> None:
        """Refuse data in a ``t`` or a ``u0`` that a step would not move, since the stepper has been given another."""
        now, first = self.variables, self.written_in
        if now.t is not first.t and any(datum is now.t for datum in self.coefficients()):
            raise ValueError(
                "F or a boundary condition holds the t that you have set on the stepper, and a step follows only the "
                "t that it was built with. Use t.assign(...) in place of stepper.t = ..."
            )
        if now.u0 is not first.u0 and any(
            isinstance(datum, fd.Function) and self.layout.anywhere(share_values(datum, first.u0))
            for datum in (*self.data_of_bounds(), *(c for c in self.coefficients() if c is not first.u0))
        ):
            raise ValueError(
                "A bound or a coefficient holds the old u0. Use u0.assign(...) in place of stepper.u0 = ..."
            )

    def _can_solve(self, state: State, time: float, step: float) -> bool:
        try:
            self.attempt(state, time, step, np.zeros(1), restart=True)
        except fd.ConvergenceError:
            return False
        return True

    def _across_jumps(self, state: State, time: float, step: float, is_sliver: bool) -> State:
        return self._jumps.across(state, time, step, is_sliver)

    def _require_tapeable(self) -> None:
        if not self.scheme.can_be_taped:
            super()._require_tapeable()
        refuse_what_cannot_be_taped(self.one_leg.solver.form, self.problem.boundary, self.problem.options)
