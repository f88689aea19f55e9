"""The default solver: Newton's method with a kept Jacobian, which stops as soon as the step's accuracy allows."""

from __future__ import annotations

import math
from typing import Any

import firedrake as fd
import numpy as np

from ..forms.step import StepForm
from ..numerics.history import Array
from .boundary import Boundary
from .layout import Layout
from .linear import LinearSolver
from .operators import Operators
from .problem import Step, Work

#: The error that a solve may leave, relative to the step's change of the field. The loose one is a cap: an error this
#: far below the change costs far less energy than the change dissipates, so the energy still falls.
TIGHT, LOOSE = 1e-10, 1e-2
#: Errors below this share of a field are rounding. Iterations that stall below the second have met a bad condition.
ROUNDING, STALLED = 1e-14, 1e-8
MAX_ITERATIONS, MAX_LINEARIZATIONS = 40, 8
#: About how many iterations a new Jacobian costs.
JACOBIAN_COST = 4
#: The rate was measured on one correction, and a kept Jacobian can be far worse in another direction. Errors there feed
#: the next prediction and make the first correction swing up and down, so this share of a swing counts as error.
SWING_SHARE = 0.2


def supports(form: StepForm, boundary: Boundary) -> bool:
    """Tell whether the step is one sparse system, with plain Dirichlet rows."""
    V = form.symbols.new.function_space()
    return not boundary.has_equations and not any(
        space.ufl_element().family() == "Real" or space.boundary_set for space in V
    )


class TunedSolver:
    """Solves a step with matrices that are assembled once.

    It measures how fast the iteration contracts, and trusts that rate for some steps. So most steps take one
    iteration, with no second residual to confirm it.
    """

    def __init__(self, form: StepForm, boundary: Boundary, layout: Layout, parameters: Any, work: Work) -> None:
        self._layout, self._rows, self._work = layout, boundary.rows, work
        self._is_linear = form.is_linear
        self._operators = Operators(form, layout, boundary.rows, parameters)
        algebraic = form.equation.algebraic
        self._linear = LinearSolver(
            layout.V, bool(algebraic), bool(boundary.dirichlet), self._operators.is_symmetric, work
        )
        self._rate: float | None = None
        self._waste = math.inf
        self._age = 0
        self._rounding = ROUNDING
        self._last_step = math.inf
        self._first_excesses = 0.0, 0.0
        #: The last update of each field, for a residual of norm 1.
        self._gain = np.full(len(layout.fields), math.inf)

    def invalidate_jacobian(self) -> None:
        """Have the Jacobian assembled afresh at the next solve."""
        self._waste = math.inf

    def solve(self, step: Step, guess: Array, load: Array | None = None) -> Array:
        """Return the new level."""
        if self._operators.update():
            self._rate = None
        self._age_rate(step.weights.backward_euler_step)
        try:
            with np.errstate(all="ignore"):
                return self._iterate(step, self._with_boundary_values(step, guess), load)
        except fd.ConvergenceError:
            self._rate, self._waste = None, math.inf
            raise

    def solve_by_continuation(self, step: Step, load: Array | None = None) -> Array:
        """Return the new level of a step so long that Newton's method fails, by pseudo-transient continuation.

        Extra mass on the Jacobian shortens each update until the linear model holds. It fades as the updates settle.
        """
        operators = self._operators
        if not operators.has_mass:
            raise _failure(step)
        new = self._with_boundary_values(step, step.current)
        mass = extra = step.weights.rate[2]
        residual = operators.residual(step, new, load)
        operators.linearize(step, new)
        for _ in range(400):
            if extra > 1e12 * mass:
                break
            self._linear.set_matrix(operators.jacobian(step, extra)[0], 1 / (mass + extra))
            self._linear.renew()
            update = self._linear.solve(residual, 1e-6)[0].copy()
            self._work.nonlinear += 1
            trial = new - update
            trial_residual = operators.residual(step, trial, load)
            misfit = math.inf
            if not self._layout.anywhere(not np.isfinite(trial_residual).all()):
                model_error = self._linear.solve(trial_residual - extra * operators.mass_product(update), 1e-3)[0]
                error_size, update_size, size = np.linalg.norm(self._layout.norms(model_error, update, trial), axis=1)
                if update_size * (1 + extra / mass) <= 1e-7 * size:
                    self.invalidate_jacobian()
                    return self.solve(step, trial, load)
                misfit = error_size / update_size
            if not misfit < 0.5:
                extra = max(4 * extra, mass)
                continue
            new, residual = trial, trial_residual
            operators.linearize(step, new)
            extra /= 4 if misfit < 0.1 else 1.5
        self._rate, self._waste = None, math.inf
        raise _failure(step)

    def _with_boundary_values(self, step: Step, values: Array) -> Array:
        values = values.copy()
        values[self._rows] = step.boundary_values[self._rows]
        return values

    def _age_rate(self, step_size: float) -> None:
        """Let the measured rate grow with the Jacobian's age, so that it is measured again in time."""
        if self._rate is not None and self._operators.has_rest:
            growth = (1 + max(0.1, 1 / max(self._age, 1))) * max(1.0, step_size / self._last_step)
            # The rate of a fresh Jacobian says nothing of a kept one.
            self._rate = min((self._rate + 1e-5) * growth, 1.0) if self._age else None
        self._age += 1
        self._last_step = step_size

    def _iterate(self, step: Step, new: Array, load: Array | None) -> Array:
        operators, linear = self._operators, self._linear
        linearizations = 0
        last: tuple[Array, float] | None = None
        target = np.zeros_like(self._gain) if step.accuracy is None else step.accuracy
        is_fresh = False
        for _ in range(MAX_ITERATIONS):
            residual = operators.residual(step, new, load)
            residual_size = math.sqrt(self._layout.sum(np.array([residual @ residual]))[0])
            if not residual_size:
                return new
            if not math.isfinite(residual_size):
                break
            expected = _largest_ratio(self._gain * residual_size, target)
            if self._waste >= JACOBIAN_COST:
                if (linearizations := linearizations + 1) > MAX_LINEARIZATIONS:
                    break
                operators.linearize(step, new)
                self._waste, self._age, self._rate, last, is_fresh = 0, 0, None, None, True
            matrix, changed = operators.jacobian(step)
            if changed:
                linear.set_matrix(matrix, self._last_step)
            # Solving further than the outer iteration contracts would be wasted.
            tightest = 1e-3 if self._rate is None else min(max(self._rate / 3, 1e-10), 0.03)
            update, reduction = linear.solve(residual, min(max(0.5 / max(expected, 1.0), tightest), 0.3))
            self._work.nonlinear += 1
            new -= update
            correction, change, size = self._layout.norms(update, new - step.current, new)
            if not np.isfinite(size).all():
                break
            self._gain = correction / residual_size
            target = self._target(step, change, size)
            excess = _largest_ratio(correction, target)
            swing = 0.0
            if last is None:
                older, old = self._first_excesses
                self._first_excesses = old, excess
                if operators.has_rest and not is_fresh and (excess - old) * (old - older) < 0:
                    swing = abs(excess - old)
            else:
                measured = excess / max(_largest_ratio(last[0], target), 1e-300)
                self._rate = max(measured - last[1], 0.3 * min(measured, self._rate or math.inf))
                self._waste += excess > 0.5 and self._rate > 0.01
                if self._rate > 0.3 and excess > 1:
                    noise = np.linalg.norm(correction) / np.linalg.norm(size)
                    if is_fresh and noise < STALLED:
                        self._rounding = max(self._rounding, 2 * noise)
                        return new
                    if measured > 1 and not is_fresh:
                        new += update
                    if is_fresh:
                        if self._is_linear or linearizations > 2:
                            linear.doubt()
                        linear.renew()
                    self._waste = math.inf
                    continue
            contraction = 0.5 if self._rate is None else min(self._rate + reduction, 0.9)
            if excess * contraction + SWING_SHARE * swing <= 1 - contraction:
                return new
            last = correction, reduction
        raise _failure(step)

    def _target(self, step: Step, change: Array, size: Array) -> Array:
        target = TIGHT * change if step.accuracy is None else np.minimum(step.accuracy, LOOSE * change)
        return np.maximum(target, self._rounding * size)


def _failure(step: Step) -> Exception:
    error: Exception = fd.ConvergenceError(f"Newton's method failed for dt = {step.weights.step:g}.")
    return error


def _largest_ratio(numerators: Array, denominators: Array) -> float:
    return max(
        n / d if d else math.inf if n else 0.0 for n, d in zip(numerators.tolist(), denominators.tolist(), strict=True)
    )
