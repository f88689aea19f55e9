"""Plain DLN, and the stepper on which the energy schemes build."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import firedrake as fd
import ufl
from firedrake.petsc import PETSc
from irksome import BackwardEuler
from pyadjoint import annotate_tape, stop_annotating

from ..forms.energy import Part
from ..forms.equation import Equation
from ..forms.expressions import Expr, involves
from ..forms.functionals import EnergyIntegrals
from ..forms.step import StepForm, Symbols
from ..numerics.coefficients import Weights, backward_euler_weights
from ..numerics.estimate import prediction_weights
from ..numerics.history import SLIVER, Array, History, Level, combine
from ..numerics.multipliers import with_extrapolated_multipliers
from ..solvers.assembly import Functional, set_constant, value_of
from ..solvers.boundary import Boundary
from ..solvers.options import checked_keywords
from ..solvers.problem import Step
from ..solvers.selection import StepSolver
from .base import Attempt, Method, TwoStepStepper

ENERGY_EVENT = PETSc.Log.Event("DLNEnergy")
#: A start value that violates its boundary data begins with this many backward Euler steps.
DAMPING_STEPS = 4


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


class DLNTimeStepper(TwoStepStepper):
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

    #: A step is one backward Euler solve. Irksome's auxiliary preconditioners ask for this.
    butcher_tableau = BackwardEuler()
    _needs_energy = False

    def __new__(cls, F: Any = None, method: Any = None, *args: Any, **kwargs: Any) -> DLNTimeStepper:  # noqa: PYI034
        """Choose the specialization for the method."""
        if not isinstance(method, Method):
            hint = f"Write {method.__name__}() with brackets." if isinstance(method, type) else "Use DLN(), say."
            raise TypeError(f"method must be a DLN method, not {method!r}. {hint}")
        stepper: DLNTimeStepper = object.__new__(cls if issubclass(cls, method.stepper_class) else method.stepper_class)
        return stepper

    def __init__(self, F: Any, method: Method, t: Any, dt: Any, u0: fd.Function, **kwargs: Any) -> None:
        options = checked_keywords(kwargs)
        super().__init__(F, method, t, dt, u0, **{name: options.get(name) for name in ("bcs", "appctx", "nullspace")})
        self._options = {**options, "appctx": self.appctx}
        self._compiler_parameters = options.get("form_compiler_parameters")
        self.startup_parameters = options.get("startup_parameters")
        with stop_annotating():
            self._equation = Equation(F, self.t, self.dt, u0, self._compiler_parameters)
            if self._needs_energy and not self._equation.energies:
                raise ValueError(
                    f"{type(method).__name__} needs the energy behind F. "
                    "Write F with FreeEnergy(...).variation(u, v), or use DLN()."
                )
            self._symbols = Symbols(self.V)
            self._energy = EnergyIntegrals(self._equation, self._symbols)
            self._boundary = Boundary(options.get("bcs"), self.t, self.layout)
            self._imposed: Array | None = self._boundary.values(value_of(self.t))
            self._sort_entries()
            self._prediction_helps = True
            self._set_up_scheme()
            self._solver = StepSolver(self._step_form(), self._boundary, self.layout, self._options, self._work)

    @property
    def solver(self) -> fd.NonlinearVariationalSolver:
        """Firedrake's solver of one step. Once it has been asked for it does the solves, so changes to it count."""
        with stop_annotating():
            return self._solver.use_standard()

    def invalidate_jacobian(self) -> None:
        """Have the Jacobian assembled afresh. A change of ``dt`` does not need this."""
        self._solver.invalidate_jacobian()

    def restart(self) -> None:
        """Forget the history, as after a jump in the data. The next step is a midpoint step."""
        super().restart()
        self._imposed = None

    def startup(self) -> None:
        """Act as Irksome's BDF2 does: given ``startup_parameters``, take one step. ``startup_t`` is the time reached.

        No program needs this, since the first `advance` starts the method.
        """
        time = value_of(self.t)
        if self.startup_parameters is not None:
            self.advance()
            time += value_of(self.dt)
        is_constant = isinstance(self.t, fd.Constant)
        self.startup_t = fd.Constant(time) if is_constant else fd.Function(self.t.function_space(), val=time)

    def get_form_and_bcs(self, stages: Any, F: Any = None, bcs: Any = None, tableau: Any = None) -> tuple[Any, Any]:
        """Return one step's residual for ``F`` in the unknown ``stages``, and its boundary conditions."""
        form = self._solver.form
        residual = form.integral_residual if F is None else form.residual_of(F)
        conditions = self._boundary if bcs is None else Boundary(bcs, self.t, self.layout)
        return ufl.replace(residual, {self._symbols.new: stages}), conditions.for_solver(form, None)

    @property
    def has_energy(self) -> bool:
        """Whether `discrete_energy` has a value."""
        return bool(self._equation.energies)

    @property
    def algebraic_mask(self) -> Any:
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

    def accept(self, attempt: Attempt) -> None:
        """Make an attempt the new state."""
        super().accept(attempt)
        self._imposed = attempt.history.newest.values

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

    def _new_level(self, history: History, step: Step, solve: Callable[..., Array], guess: Array) -> History:
        """Return the history with the new level. ``solve`` takes a step, a guess and a load."""
        return history.extended(Level(solve(step, guess), step.weights.step, step.weights.theta))

    def _energy_of(self, history: History) -> float:
        """Return the discrete energy. The symbols hold the last two levels."""
        lead = (1 + self.method.theta) / 2
        average = combine([(lead, history.newest.values), (1 - lead, history.previous.values)])
        self.layout.write(self._symbols.old_average, average)
        return self._averaged_energy()

    # Forms.

    def _step_form(self) -> StepForm:
        return StepForm(self._equation, self._symbols, self._energy_rule, self._term_rule)

    def _functional(self, integrals: list[Any]) -> Functional:
        return Functional(ufl.Form(integrals), self._compiler_parameters)

    @cached_property
    def _averaged_energy(self) -> Functional:
        s = self._symbols
        potential = self._energy.potential(s.old_average)
        return self._functional(self._energy.g_norm(s.previous, s.current) + potential)

    def _sort_entries(self) -> None:
        equation, layout = self._equation, self.layout
        data = [term.integrand() for term in equation.terms] + self._boundary.expressions()
        self._depends_on_time = self._boundary.has_equations or any(involves(item, [self.t]) for item in data)
        self._algebraic = layout.mask(equation.algebraic) if equation.algebraic else None
        if equation.unfiltered:
            self._filtered = ~layout.mask(equation.unfiltered)

    # One step.

    def _step(self, history: History, time: float, step: float, accuracy: Array | None) -> History:
        set_constant(self._symbols.dt, step)
        if len(history) == 1:
            history = self._with_consistent_algebraic_fields(history, time, step)
            if self._boundary.is_violated(history.newest.values, time, self._imposed):
                # The midpoint rule would carry the kink's stiff modes along undamped.
                weights = backward_euler_weights(step / DAMPING_STEPS)
                for i in range(DAMPING_STEPS):
                    history = self._step_with(history, weights, time + i * weights.step, accuracy)
                return history
        return super()._step(history, time, step, accuracy)

    def _with_consistent_algebraic_fields(self, history: History, time: float, step: float) -> History:
        """Correct those algebraic start values that would have an effect: in an energy, or on the boundary."""

        def replaced(entries: Any, values: Array) -> History:
            terms = [(1.0 - entries, history.newest.values), (1.0 * entries, values)]
            merged = self._solver.layout.combine(terms)
            with stop_annotating():
                return history.with_newest(values=merged, scalars=self._scalars(merged))

        if self._equation.algebraic != self._equation.unfiltered:
            settled = self._step_with(history, backward_euler_weights(1e3 * SLIVER * step), time, None)
            return replaced(self._algebraic, settled.newest.values)
        if self._algebraic is not None and self._boundary.dirichlet:
            return replaced(self._algebraic & self._boundary.mask, self._solver.boundary_values(time))
        return history

    def _solve(
        self, history: History, weights: Weights, time: float, future: list[tuple[float, Level]], accuracy: Array | None
    ) -> History:
        solver, symbols = self._solver, self._symbols
        previous, current = history.previous.values, history.newest.values
        self._set_scalars(weights, time)
        solver.layout.write(symbols.previous, previous)
        solver.layout.write(symbols.current, current)
        if self._is_explicit:
            of_previous, of_current, of_future = self._explicit_weights(weights)
            terms = [(of_future * weight, level.values) for weight, level in future]
            explicit = solver.layout.combine([*terms, (of_current, current), (of_previous, previous)])
            solver.layout.write(symbols.explicit, explicit)
        step = Step(weights, previous, current, solver.boundary_values(time + weights.step), accuracy)

        prediction = combine(history.weighted(prediction_weights(history, weights.step)))
        # Step control keeps the prediction close. Fixed steps may be far too long for it.
        trusted = accuracy is not None or (self._prediction_helps and weights.step < 3 * history.newest.step)
        result = self._new_level(history, step, solver.solve, prediction if trusted else current)
        if accuracy is None:
            new = result.newest.values
            miss, change = self.layout.norms(new - prediction, new - current).sum(axis=1)
            self._prediction_helps = bool(miss <= change)
        if self._filtered is None:
            return result
        free = ~self._filtered & ~self._boundary.mask
        result = with_extrapolated_multipliers(result, weights, free, solver.layout.combine)
        return result.with_newest(values=solver.within_bounds(result.newest.values))

    def _set_scalars(self, weights: Weights, time: float) -> None:
        s, rate, beta = self._symbols, weights.rate, weights.beta
        for constant, value in (
            *((s.rate_previous, rate[0]), (s.rate_new, rate[2]), (s.beta_previous, beta[0]), (s.beta_new, beta[2])),
            *((s.lead, weights.lead), (s.previous_time, time - weights.previous_step), (s.time, time)),
            *((s.stage_time, time + weights.stage_offset), (s.new_time, time + weights.step)),
        ):
            set_constant(constant, value)

    # The adjoint's tape.

    def _read(self, function: fd.Function) -> Array:
        return (self._solver.taped_layout if annotate_tape() else self.layout).read(function)

    def _taped(self, attempt: Attempt) -> History:
        """Repeat an accepted attempt with a layout and a solver that record it."""
        with self._solver.taping():
            layout = self._solver.layout
            history, time = attempt.start.with_newest(values=layout.read(self.u0)), attempt.time
            for step in attempt.steps:
                history = (
                    history.moved(step, layout.combine) if attempt.is_sliver else self._step(history, time, step, None)
                )
                time += step
            layout.write(self.u0, history.newest.values)
        return history
