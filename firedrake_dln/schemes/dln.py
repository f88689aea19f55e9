"""Plain DLN, and the stepper on which the energy schemes build."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from pyadjoint import annotate_tape, stop_annotating

from ..forms.energy import Part
from ..forms.equation import Equation
from ..forms.expressions import Expr
from ..forms.functionals import EnergyIntegrals
from ..forms.law import varied_rows
from ..forms.step import StepForm, Symbols
from ..numerics.coefficients import Weights, backward_euler_weights
from ..numerics.history import Array, History, Level, combine
from ..numerics.multipliers import extrapolation_error, start_extrapolation_error, with_extrapolated_multipliers
from ..solvers.assembly import Functional, set_constant, value_of
from ..solvers.boundary import Boundary
from ..solvers.layout import Layout, Mask
from ..solvers.options import checked_keywords
from ..solvers.problem import Solver, Step
from ..solvers.residual import STAGE
from ..solvers.step_solver import StepSolver
from ..solvers.taping import TapedLayout, TapedSolver
from .balance import Accountant, Balance
from .base import Attempt, Method
from .before_solve import BeforeSolve
from .bound_losses import BoundLosses
from .guess import Guess
from .manners import IrksomeManners
from .protocol import Scalar, Snapshot
from .start import Start

ENERGY_EVENT = PETSc.Log.Event("DLNEnergy")


@dataclass(frozen=True)
class DLN(Method):
    """The Dahlquist-Liniger-Nevanlinna method: second order and G-stable on any steps, for any form.

    Parameters
    ----------
    theta : float
        In [0, 1]. The default, 2/√5, damps stiff modes most; 1 is the implicit midpoint rule.
    """

    @property
    def stepper_class(self) -> Any:
        """The class that `TimeStepper` builds for this method."""
        return DLNTimeStepper


class DLNTimeStepper(IrksomeManners):
    """Advances ``F(t, u; v) = 0`` by a DLN method.

    Parameters
    ----------
    F : ufl.Form
        The semi-discrete residual, with ``irksome.Dt``.
    method : DLN, ModifiedDLN, ConvexSplittingDLN or SAVDLN
        The scheme. The object that is built is this class's specialization for it.
    t, dt : Constant or Real function
        The time, which the caller moves, and the step, which the caller may change at will.
    u0 : Function
        The start value, overwritten by each step.
    **kwargs
        Irksome's keywords, such as ``bcs`` and ``solver_parameters``.
    """

    _needs_energy = False
    #: Whether the scheme has an energy law.
    has_law = False

    def __new__(cls, F: Any = None, method: Any = None, *args: Any, **kwargs: Any) -> DLNTimeStepper:  # noqa: PYI034
        """Choose the specialization for the method."""
        if not isinstance(method, Method):
            hint = f"Write {method.__name__}() with brackets." if isinstance(method, type) else "Use DLN(), say."
            raise TypeError(f"method must be a DLN method, not {method!r}. {hint}")
        stepper: DLNTimeStepper = object.__new__(cls if issubclass(cls, method.stepper_class) else method.stepper_class)
        return stepper

    def __init__(self, F: Any, method: Method, t: Scalar, dt: Scalar, u0: fd.Function, **kwargs: Any) -> None:
        options = checked_keywords(kwargs)
        super().__init__(F, method, t, dt, u0, **{name: options.get(name) for name in ("bcs", "appctx", "nullspace")})
        self._keywords, self._options = options, {**options, "appctx": self.appctx}
        self._compiler_parameters = options.get("form_compiler_parameters")
        self.startup_parameters = options.get("startup_parameters")
        with stop_annotating():
            self._boundary = Boundary(options.get("bcs"), self.t, self.layout)
            driven = self._boundary.driven_components()
            forms = [F, options["Fexp"]] if "Fexp" in options else F
            self._equation = Equation(forms, self.t, self.dt, u0, self._compiler_parameters, driven)
            if self._needs_energy and not self._equation.energies:
                raise ValueError(
                    f"{type(method).__name__} needs the energy behind F. "
                    "Write F with FreeEnergy(...).variation(u, v), or use DLN()."
                )
            self._symbols = Symbols(self.V)
            self._energy = EnergyIntegrals(self._equation, self._symbols)
            self._depends_on_time = self._boundary.has_equations or bool(driven) or self._equation.holds_time
            self._sort_entries()
            self._start = Start(self._equation, self._boundary, self.layout)
            self._start.note(self._boundary.values(value_of(self.t)))
            self._guess = Guess(self.layout, self.evolving_fields)
            self._set_up_scheme()
            self._build_solver()
            self._accountant: Accountant | None = None
            function = options.get("before_solve")
            self._before_solve = None if function is None else BeforeSolve(function, self._step_solver)
            self._bound_losses = BoundLosses(self._equation, self.layout) if "bounds" in options else None
            if "bounds" in options:
                self._check_bounded_rows()

    def __repr__(self) -> str:
        return f"{super().__repr__()[:-1]}; {self._step_solver.choices}>"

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
        return bool(self._equation.energies)

    @property
    def has_lag(self) -> bool:
        """Whether ``irksome.lag`` makes the step first order."""
        return self._equation.has_lag

    @property
    def has_source(self) -> bool:
        """Whether it is evident that data do work, since they hold the time."""
        return self._depends_on_time or self._before_solve is not None

    @property
    def algebraic_mask(self) -> Mask | None:
        """Marks the entries that no time derivative governs, or is None if there are none."""
        return self._algebraic

    def discrete_energy(self) -> float:
        """Return the energy in the scheme's energy law. It approximates the free energy.

        `ModifiedDLN` and `SAVDLN` never raise it between restarts, given constant data and no source.
        """
        if not self.has_energy:
            raise ValueError(
                "discrete_energy() needs the energy behind F. Write F with FreeEnergy(...).variation(u, v)."
            )
        with stop_annotating(), ENERGY_EVENT:
            history, symbols = self._own_history(), self._symbols
            self.layout.write(symbols.current, history.newest.values)
            self.layout.write(symbols.previous, history.previous.values)
            set_constant(symbols.lead, (1 + self.method.theta) / 2)
            set_constant(symbols.stage_time, self._time_of(history))
            return self._energy_of(history)

    def energy_balance(self) -> Balance | None:
        """Return the change of energy in the step just accepted beside the law's, or None if no law covers it."""
        attempt, step, (time, explicit) = self.last_attempt, self._last_step, self._last_data
        if attempt is None or attempt.is_sliver or step.weights.beta[2] == 1:
            return None
        newest, symbols, solver = attempt.history.newest, self._symbols, self._step_solver
        levels = [step.previous, step.current, newest.values]
        stage = combine(zip(step.weights.beta, levels, strict=True)) if newest.stage is None else newest.stage
        with stop_annotating():
            if self._accountant is None:
                self._accountant = Accountant(
                    solver.form, self._energy, self.layout, self._compiler_parameters, self._boundary.mask
                )
            self._set_scalars(step.weights, time)
            average = combine([(step.weights.lead, step.current), (1 - step.weights.lead, step.previous)])
            for symbol, values in zip(
                (symbols.previous, symbols.current, symbols.old_average, symbols.explicit),
                (*levels[:2], average, explicit),
                strict=True,
            ):
                self.layout.write(symbol, values)
            load, work = self._last_load()
            residual = solver.probe(step, newest.values, load, {STAGE: stage})
            return self._accountant(step.weights, levels, stage, residual, work, "bounds" in self._options)

    def coefficients(self) -> list[Any]:
        """Return the Functions and Constants in the form, the boundary data and the bounds."""
        bounds = [bound for bound in self._options.get("bounds", ()) if isinstance(bound, fd.Function)]
        return list(dict.fromkeys([*self._equation.coefficients(), *self._boundary.coefficients(), *bounds]))

    def stored_terms(self, u: fd.Function) -> list[Any]:
        """Return what stands under ``Dt``, times its weight and its test function, with ``u`` for the unknown."""
        return self._equation.stored_terms(u)

    def dirichlet_conditions(self, field: int) -> list[Any]:
        """Return the conditions on the whole of a field."""
        spaces = ((bc, bc.function_space()) for bc in self._boundary.dirichlet)
        return [bc for bc, space in spaces if space.component is None and (space.index or 0) == field]

    def with_boundary_values(self, values: Array) -> Array:
        """Return ``values`` with the present Dirichlet data."""
        return np.where(self._boundary.mask, self._boundary.values(value_of(self.t)), values)

    def within_bounds(self, values: Array) -> Array:
        """Return ``values`` clipped to the user's bounds."""
        return self._step_solver.within_bounds(values)

    def accept(self, attempt: Attempt) -> None:
        """Make an attempt the new state."""
        super().accept(attempt)
        assert self._history is not None
        self._start.note(self._history.newest.values, follows_start=len(attempt.start) == 1)
        if self._bound_losses is not None and not attempt.is_sliver:
            self._bound_losses.note(self._step_solver, self._last_step, attempt.history.newest.values, None)
        self.layout.write(self._symbols.new, self._history.newest.values)

    def restore(self, snapshot: Snapshot) -> None:
        """Take up the state of a snapshot, ``u0`` included."""
        super().restore(snapshot)
        with stop_annotating():
            has_stepped = len(snapshot.history) > 1
            self._start.note(snapshot.history.newest.values if has_stepped else self._boundary.values(value_of(self.t)))

    def local_error(self, attempt: Attempt) -> Array | None:
        """Return the estimated local error of an attempt, or None if its history is too short."""
        error = super().local_error(attempt)
        if error is None or self._extrapolated is None:
            return error
        return np.where(self._extrapolated, extrapolation_error(attempt.history), error)

    def blind_error(self, attempt: Attempt) -> Array | None:
        """Return how far the last attempt's result would move, were ``F`` evaluated on the solution's own curve."""
        history, step, solver = attempt.history, self._last_step, self._step_solver
        stage = combine(history.weighted(history.parabola(step.weights.stage_offset - step.weights.step)))
        if self._extrapolated is not None and history.newest.stage is not None:
            stage = np.where(self._extrapolated, history.newest.stage, stage)
        given = {STAGE: stage}
        load = self._move_to_curve(history, given)
        response = solver.response(solver.probe(step, history.newest.values, load, given))
        return None if response is None else -response

    def start_error(self, whole: Attempt, halves: Attempt) -> Array:
        """Return the estimated local error of a start that was taken in two halves."""
        error = super().start_error(whole, halves)
        if self._extrapolated is None:
            return error
        return np.where(self._extrapolated, start_extrapolation_error(whole.history, halves.history), error)

    def sensitivity(self, attempt: Attempt, change: Array) -> Array | None:
        """Return roughly how the last attempt's result follows a change of the level before it, if that is known."""
        step, new, solver = self._last_step, attempt.history.newest.values, self._step_solver
        with stop_annotating():
            moved = replace(step, current=step.current + change)
            return solver.response(solver.probe(moved, new) - solver.probe(step, new))

    # What a scheme may override.

    def _set_up_scheme(self) -> None:
        """Check the equation, and prepare what the scheme's rules need."""

    def _energy_rule(self, part: Part, variation: Expr) -> Expr:
        """Return the scheme's version of a term of the energy's variation, given that at ``u_β``."""
        return variation if part is Part.POTENTIAL else ufl.zero()

    def _term_rule(self, term: Expr) -> Expr:
        """Return the scheme's version of any term."""
        return term

    def _explicit_weights(self, weights: Weights) -> tuple[float, float, float]:
        """Return the weights of the levels n-1, n and the extrapolated n+1 in the symbol ``explicit``."""
        return weights.beta

    def _move_to_curve(self, history: History, given: dict[int, Array]) -> Array | None:
        """Put the solution itself for each approximation of it, in ``given`` or in the symbols. Return the load."""
        return None

    def _last_load(self) -> tuple[Array | None, float | None]:
        """Return the load of the last solve, and what stands in for the change of the potential."""
        return None, None

    def _rough_form(self) -> StepForm:
        """Return equations with nearly the step's Jacobian that are cheaper to assemble."""
        return self._step_solver.form

    def _new_level(self, history: History, step: Step, guess: Array) -> History:
        """Return the history with the new level."""
        return history.extended(Level(self._solver.solve(step, guess), step.weights.step, step.weights.theta))

    def _energy_of(self, history: History) -> float:
        """Return the discrete energy. The symbols hold the last two levels."""
        lead = (1 + self.method.theta) / 2
        average = combine([(lead, history.newest.values), (1 - lead, history.previous.values)])
        self.layout.write(self._symbols.old_average, average)
        return self._averaged_energy()

    # Forms.

    def _build_solver(self) -> None:
        form = StepForm(self._equation, self._symbols, self._energy_rule, self._term_rule)
        self._step_solver = StepSolver(form, self._rough_form, self._boundary, self.layout, self._options, self._work)
        #: The solver that steps use: that one, or the tape's while an accepted step is recorded.
        self._solver: Solver = self._step_solver
        self._taped_solver: TapedSolver | None = None

    def _functional(self, integrals: list[Any]) -> Functional:
        return Functional(ufl.Form(integrals), self._compiler_parameters)

    @cached_property
    def _averaged_energy(self) -> Functional:
        s = self._symbols
        potential = self._energy.potential(s.old_average)
        return self._functional(self._energy.g_norm(s.previous, s.current) + potential)

    def _check_bounded_rows(self) -> None:
        """Warn if a bound would set aside a field's conservation law, and not its variation."""
        layout, huge = self.layout, np.full(self.layout.size, 1e100)
        is_bounded = (self.within_bounds(huge) != huge) | (self.within_bounds(-huge) != -huge)
        for row, (column, _) in varied_rows(self._equation).items():
            if row != column and layout.anywhere(is_bounded[layout.entries(column)].any()):
                warnings.warn(
                    "At a bound the equation of the field's own test function gives way, so the mass is not kept. "
                    "Swap the test functions: write variation(c, q) with that of c, and the Dt term with that of μ.",
                    RuntimeWarning,
                    stacklevel=4,
                )
                return

    def _sort_entries(self) -> None:
        equation, layout = self._equation, self.layout
        self._algebraic = layout.mask(equation.algebraic) if equation.algebraic else None
        self._filtered = ~layout.mask(equation.unfiltered) if equation.unfiltered else None
        self._extrapolated = layout.mask(equation.unfiltered) & ~self._boundary.mask if equation.unfiltered else None

    # One step.

    def _step(self, history: History, time: float, step: float, accuracy: Array | None) -> History:
        set_constant(self._symbols.dt, step)
        if len(history) > 1:
            return super()._step(history, time, step, accuracy)
        tightly = partial(self._step_with, accuracy=None)
        if not self._solver.records:
            self._start.plan(history, time, step, tightly, partial(self._meets_constraints, history, time, step))
        try:
            return self._first_step(history, time, step, accuracy)
        except fd.ConvergenceError:
            if self._solver.records or not self._start.finds_guess(time, tightly):
                raise
        return self._first_step(history, time, step, accuracy)

    def _meets_constraints(self, start: History, time: float, step: float) -> bool:
        weights, values = backward_euler_weights(step), start.newest.values
        self._set_scalars(weights, time - step)
        for symbol in (
            self._symbols.previous,
            self._symbols.current,
            self._symbols.explicit,
            self._symbols.old_average,
        ):
            self.layout.write(symbol, values)
        return self._step_solver.meets_constraints(Step(weights, values, values, values))

    def _first_step(self, history: History, time: float, step: float, accuracy: Array | None) -> History:
        tightly = partial(self._step_with, accuracy=None)
        values = self._start.consistent(history, time, tightly, self._solver)
        if values is not history.newest.values:
            with stop_annotating():
                history = history.with_newest(values=values, scalars=self._scalars(values))
        if not (damping := self._start.damping_weights(step)):
            return super()._step(history, time, step, accuracy)
        for i, weights in enumerate(damping):
            history = self._step_with(history, weights, time + i * weights.step, accuracy)
        return history

    def _solve(
        self, history: History, weights: Weights, time: float, future: list[tuple[float, Level]], accuracy: Array | None
    ) -> History:
        solver, symbols = self._solver, self._symbols
        previous, current = history.previous.values, history.newest.values
        self._set_scalars(weights, time)
        solver.layout.write(symbols.previous, previous)
        solver.layout.write(symbols.current, current)
        explicit = current
        if self._is_explicit:
            of_previous, of_current, of_future = self._explicit_weights(weights)
            terms = [(of_future * weight, level.values) for weight, level in future]
            explicit = solver.layout.combine([*terms, (of_current, current), (of_previous, previous)])
            solver.layout.write(symbols.explicit, explicit)
        self._last_data = time, explicit
        step = Step(weights, previous, current, solver.boundary_values(time + weights.step), accuracy)
        if self._before_solve is not None:
            step = self._before_solve(step, time, self._step_solver)
        self._last_step = step

        result = self._new_level(history, step, self._guess(history, weights, accuracy is not None))
        self._guess.learn(result.newest.values)
        if self._extrapolated is None:
            return result
        result = with_extrapolated_multipliers(result, weights, self._extrapolated, solver.layout.combine)
        return result.with_newest(values=solver.within_bounds(result.newest.values))

    @cached_property
    def evolving_fields(self) -> Mask:
        """Marks the fields that stand under a ``Dt``."""
        return (
            self.layout.peaks(np.ones(self.layout.size) if self._algebraic is None else 1.0 * ~self._algebraic)[0] > 0
        )

    def _set_scalars(self, weights: Weights, time: float) -> None:
        s, rate, beta = self._symbols, weights.rate, weights.beta
        if value_of(s.is_instant) != weights.is_instant:
            set_constant(s.is_instant, weights.is_instant)
            self._step_solver.invalidate_jacobian()
        for constant, value in (
            *((s.rate_previous, rate[0]), (s.rate_new, rate[2]), (s.beta_previous, beta[0]), (s.beta_new, beta[2])),
            *((s.lead, weights.lead), (s.previous_time, time - weights.previous_step), (s.time, time)),
            *((s.stage_time, time + weights.stage_offset), (s.new_time, time + weights.step)),
        ):
            set_constant(constant, value)

    # The adjoint's tape.

    @cached_property
    def _taped_layout(self) -> TapedLayout:
        return TapedLayout(self.V)

    @property
    def _recording_layout(self) -> Layout:
        return self._taped_layout if annotate_tape() else self.layout

    def _taped(self, attempt: Attempt) -> History:
        """Repeat an accepted attempt with a solver that records it."""
        layout = self._taped_layout
        if self._taped_solver is None:
            plain = self._step_solver
            self._taped_solver = TapedSolver(plain.form, self._boundary, layout, self._options, plain.verify_loosely)
        self._solver = self._taped_solver
        try:
            history, time = attempt.start.with_newest(values=layout.read(self.u0)), attempt.time
            for step in attempt.steps:
                history = (
                    history.moved(step, layout.combine) if attempt.is_sliver else self._step(history, time, step, None)
                )
                time += step
        finally:
            self._solver = self._step_solver
        layout.write(self.u0, history.newest.values)
        return history
