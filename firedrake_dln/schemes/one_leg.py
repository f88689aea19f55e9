"""One step of any scheme: a pre-filter of the past levels, one implicit solve, and a post-filter."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import numpy as np

from ..forms.energy import Part
from ..forms.expressions import Expr
from ..forms.step import StepForm, plain_variation
from ..numerics.coefficients import Weights, backward_euler_weights
from ..numerics.history import Array, History, Level, combine
from ..numerics.multipliers import with_extrapolated_multipliers
from ..numerics.newton import LOOSEST_SOLVE
from ..solvers.assembly import set_level_times, set_weights
from ..solvers.audit.residuals import StepResidualAudit
from ..solvers.problem import Step
from ..solvers.residual import STAGE
from ..solvers.step_solver import StepSolver
from .before_solve import BeforeSolve
from .energy_balance import Balance, EnergyBalance
from .predictor import Predictor
from .semidiscretization import Semidiscretization


class StepRules:
    """How a scheme writes and solves the equations of one step. The defaults evaluate all of ``F`` at ``u_β``."""

    problem: Semidiscretization
    #: Whether it refuses a form without a `FreeEnergy`.
    needs_energy = False
    #: Whether its form holds the symbol ``old_average``.
    uses_averages = False
    #: Whether a step uses an extrapolation of the new level, in the symbol ``explicit``.
    is_explicit = False

    def explicit_weights(self, weights: Weights) -> tuple[float, ...]:
        """Return the weights of the past levels and of the extrapolated new one in the symbol ``explicit``."""
        return weights.beta

    def solve(self, one_leg: OneLegStep, history: History, step: Step, predictor: Array) -> History:
        """Return the history with the solution of a step's equations."""
        return history.extended(step.level(one_leg.solve(step, predictor)))

    def predictor(self, one_leg: OneLegStep, history: History, weights: Weights, is_controlled: bool) -> Array:
        """Return the value from which the solve starts."""
        return one_leg.predictor(history, weights, is_controlled)

    def energy_rule(self, part: Part, variation: Expr) -> Expr:
        """Return the scheme's version of a term of the energy's variation, given that at ``u_β``."""
        return plain_variation(part, variation)

    def term_rule(self, term: Expr) -> Expr:
        """Return the scheme's version of any term."""
        return term

    def stage_rule(self, term: Expr) -> Expr:
        """Return the scheme's version of any sum of terms. Unlike `term_rule` it is linear."""
        return term

    def explicit_force(self) -> Array | None:
        """Return the part of ``F`` that `energy_rule` leaves to a load, at the value in the symbol ``explicit``."""
        return None

    def jacobian_form(self, form: StepForm) -> StepForm:
        """Return equations with nearly the Jacobian of the step's ``form`` that are cheaper to assemble."""
        return form

    def evaluate_on_solution(self, history: History, unknowns: dict[int, Array]) -> Array | None:
        """Put the solution itself for each approximation of it, in ``unknowns`` or in the symbols. Return the load."""
        return None


class OneLegStep:
    """Carries out the steps of a scheme, and answers questions about the last one.

    Attributes
    ----------
    solver : StepSolver
        The solver of the scheme's form.
    last : Step
        The data of the last solve.
    """

    def __init__(self, scheme: StepRules) -> None:
        self._scheme, self._problem, self._symbols = scheme, scheme.problem, scheme.problem.symbols
        self.predictor = Predictor(self._problem.trace, self._problem.evolving_fields)
        p = self._problem
        self._audit = StepResidualAudit(
            p.audit, p.equation, p.symbols, p.layout, p.boundary.mask, scheme.explicit_force
        )
        self.solver, self._is_instant = self._new_solver(), False
        function = self._problem.options.get("before_solve")
        self._before_solve = None if function is None else BeforeSolve(function, self.solver)

    def __call__(self, history: History, weights: Weights, time: float, accuracy: Array | None = None) -> History:
        """Return the history after a step from ``time``. ``accuracy`` is that of `Step`."""
        line = history.extrapolation(weights.step)
        result = self._take(history, weights, time, line or [(1.0, history.newest)], accuracy)
        if line is None and self._scheme.is_explicit:  # With nothing to extrapolate, a first solve keeps the order.
            result = self._take(history, weights, time, [(1.0, result.newest)], accuracy)
        return result

    def solve(self, step: Step, predictor: Array) -> Array:
        """Return the new level of the step whose data the symbols hold."""
        return self._problem.trace.solve(self.solver, step, predictor)

    def rebuild(self) -> None:
        """Follow a change of the scheme's rules."""
        self.solver.set_form(*self._forms())

    def meets_constraints(self, values: Array, time: float, step: float) -> bool:
        """Tell whether a level at ``time`` solves the equations that hold on each level."""
        still = Step(backward_euler_weights(step), (values, values), values)
        self._load_symbols(still, time - step, values)
        return self.solver.meets_constraints(still)

    def is_defined(self, values: Array, time: float, step: float) -> bool:
        """Tell whether ``F`` is finite on a level at ``time``."""
        still = Step(backward_euler_weights(step), (values, values), values)
        self._load_symbols(still, time - step, values)
        with np.errstate(all="ignore"):
            parts = self.solver.probe(still, values), self._scheme.explicit_force()
        return not self._problem.layout.anywhere(any(p is not None and not np.isfinite(p).all() for p in parts))

    def residual_between(self, old: Array, new: Array, time: float, step: float) -> Array:
        """Return the residual of a backward Euler step between two levels, with any explicit value at the later."""
        euler = Step(backward_euler_weights(step), (old, old), old)
        self._load_symbols(euler, time, new)
        with np.errstate(all="ignore"):
            return self.solver.probe_without_bounds(euler, new, self._scheme.explicit_force(), None)

    def stage_error(self, history: History) -> Array | None:
        """Return how far the last step's result would move, were ``F`` evaluated on the solution itself at ``t_β``."""
        step, solver, extrapolated = self.last, self.solver, self._problem.extrapolated
        stage = combine(history.weighted(history.parabola(step.weights.stage_offset - step.weights.step)))
        if extrapolated is not None and history.newest.stage is not None:
            stage = np.where(extrapolated, history.newest.stage, stage)
        unknowns = {STAGE: stage}
        load = self._scheme.evaluate_on_solution(history, unknowns)
        response = solver.response(solver.probe(step, history.newest.values, load, unknowns))
        return None if response is None else -response

    def sensitivity(self, new: Array, change: Array, rtol: float = LOOSEST_SOLVE) -> Array | None:
        """Return roughly how the last step's result follows a change of the level n, if that is known."""
        step, solver = self.last, self.solver
        moved = replace(step, levels=(*step.levels[:-1], step.current + change))
        return solver.response(solver.probe(moved, new) - solver.probe(step, new), rtol)

    def energy_balance(self, history: History, load: Array | None = None, work: float | None = None) -> Balance | None:
        """Return the balance of the last step, if it was one of DLN. ``work`` stands in for the potential's change."""
        step, newest = self.last, history.newest
        if step.weights.is_fully_implicit:
            return None
        levels = [*step.levels, newest.values]
        stage = combine(zip(step.weights.beta, levels, strict=True)) if newest.stage is None else newest.stage
        self._load_symbols(step, self._time, self._explicit)
        residual = self.solver.probe(step, newest.values, load, {STAGE: stage})
        return self._balance(step.weights, levels, stage, residual, work, "bounds" in self._problem.options)

    @cached_property
    def _balance(self) -> EnergyBalance:
        p = self._problem
        return EnergyBalance(self.solver.form, p.energy, p.layout, p.compiler_parameters, p.boundary.mask)

    def _forms(self) -> tuple[StepForm, Callable[[], StepForm]]:
        scheme, p = self._scheme, self._problem
        form = StepForm(p.equation, p.symbols, scheme.energy_rule, scheme.term_rule, stage_rule=scheme.stage_rule)
        return form, lambda: scheme.jacobian_form(form)

    def _new_solver(self) -> StepSolver:
        p = self._problem
        return StepSolver(*self._forms(), p.boundary, p.layout, p.options, p.work, p.audit, self._audit)

    def _take(
        self, history: History, weights: Weights, time: float, future: list[tuple[float, Level]], accuracy: Array | None
    ) -> History:
        """Take a step. The weighted levels in ``future`` approximate the new one."""
        scheme, problem, trace = self._scheme, self._problem, self._problem.trace
        levels, explicit = history.last_values(len(weights.rate) - 1), None
        if scheme.is_explicit:
            *of_past, of_future = scheme.explicit_weights(weights)
            terms = [(of_future * weight, level.values) for weight, level in future]
            explicit = trace.combine([*terms, *zip(of_past[::-1], levels[::-1], strict=True)])
        step = Step(weights, levels, trace.boundary_values(problem.boundary, time + weights.step), accuracy)
        self._load_symbols(step, time, explicit)
        set_level_times(self._symbols, history)
        if self._before_solve is not None:
            step = self._before_solve(step, time, self.solver)
        if problem.noise is not None:
            problem.noise.update(time, weights)
        self.last, self._time, self._explicit, problem.last_solve = step, time, explicit, (self.solver, step)

        result = scheme.solve(self, history, step, scheme.predictor(self, history, weights, accuracy is not None))
        self.predictor.learn(result.newest.values)
        if history.newest.time is not None:
            result = result.with_newest(time=time + weights.step)
        if problem.extrapolated is None:
            return result
        result = with_extrapolated_multipliers(result, weights, problem.extrapolated, trace, problem.noise is None)
        return result.with_newest(values=self.solver.within_bounds(result.newest.values))

    def _load_symbols(self, step: Step, time: float, explicit: Array | None) -> None:
        symbols, trace, lead = self._symbols, self._problem.trace, step.weights.lead
        if self._is_instant != step.weights.is_instant:
            self._is_instant = step.weights.is_instant
            self.solver.invalidate_jacobian()
        set_weights(symbols, step.weights, time)
        unused = len(symbols.past) - len(step.levels)  # They have no weight, but must lie in the domain of F.
        for symbol, values in zip(symbols.past, (*step.levels[:1] * unused, *step.levels), strict=True):
            trace.write(symbol, values)
        if explicit is not None:
            trace.write(symbols.explicit, explicit)
        if self._scheme.needs_energy or self._scheme.uses_averages:
            trace.write(symbols.old_average, trace.combine([(lead, step.current), (1 - lead, step.previous)]))
