"""The weakly damped oscillations of an equation, which BDF above order 2 would amplify."""

from __future__ import annotations

import math

import numpy as np

from ..numerics.bdf import STABILITY_LIMITS
from ..numerics.history import Array
from ..numerics.krylov import ritz_values
from .one_leg import OneLegStep
from .semidiscretization import Semidiscretization

#: The linear solves of one search, and their tolerance.
ARNOLDI_STEPS, OSCILLATION_SOLVE = 8, 1e-3
#: A search is repeated after the larger number of steps; or after the smaller, if the step has changed by this factor.
SHORTEST_LIFE, LONGEST_LIFE, STEP_CHANGE = 8, 150, 5
#: At the user's own steps it is repeated at once if the error has grown by this factor: the equation may have changed.
ERROR_GROWTH = 4
#: An eigenvalue counts as undamped if its frequency is this many times its damping, which few steps overestimate.
WEAKLY_DAMPED = 1.5
#: The order leaves 2 only if the next one would be stable at a step this much longer, since the step will grow.
HEADROOM = 2
#: The size of the perturbations, relative to each component.
OSCILLATION_PROBE = 1e-5
#: A step keeps less than this share of a mode only if a constraint removes it. What is left is the probe's rounding.
CONSTRAINED = 1e-8


class Oscillations:
    """Finds their highest frequency by Arnoldi's method on the linearized step.

    It sees a mode before the solution holds it. An error estimate sees it only once it has grown to the tolerance, and
    then shortens the step to the limit of stability.
    """

    def __init__(self, problem: Semidiscretization) -> None:
        self._layout, self._fixed = problem.layout, problem.boundary.mask
        self._counted = problem.layout.spread(problem.evolving_fields) & ~self._fixed
        self._frequency: float | None = None
        self._step, self._age = math.inf, LONGEST_LIFE
        #: Each field's least error since the last search.
        self._least_errors = np.full(len(self._layout.fields), math.inf)

    def rule_out(self) -> None:
        """Take note that there are none."""
        self._frequency, self._age = 0.0, LONGEST_LIFE

    def follow(self, one_leg: OneLegStep, new: Array, error: Array | None) -> None:
        """Search round the BDF step that has just been solved, if the last search no longer serves."""
        weights = one_leg.last.weights
        self._age += 1
        is_near = 1 / STEP_CHANGE < weights.step / self._step < STEP_CHANGE
        has_grown = False
        if error is not None:
            errors, sizes = self._layout.norms(error * self._counted, new)
            errors = np.maximum(errors, 1e-12 * sizes)
            self._least_errors = np.minimum(self._least_errors, errors)
            has_grown = bool((errors > ERROR_GROWTH * self._least_errors).any())
        if self._age < (LONGEST_LIFE if is_near else SHORTEST_LIFE) and not has_grown:
            return
        self._least_errors = np.full(len(self._least_errors), math.inf)
        layout, self._step, self._age = self._layout, weights.step, 0
        if one_leg.solver.has_real_spectrum():
            self._frequency = 0.0
            return
        units, peaks = np.empty(layout.size), layout.component_peaks(np.maximum(abs(new), abs(one_leg.last.current)))
        for entries, peak in zip(layout.components, peaks, strict=True):
            units[entries] = OSCILLATION_PROBE * (peak or 1.0)

        def resolvent(vector: Array) -> Array:
            """Apply ``1 / (1 - k_BE λ)``."""
            response = one_leg.sensitivity(new, units * vector, OSCILLATION_SOLVE)
            factor = -weights.rate[-1] / weights.rate[-2]
            return 0 * vector if response is None else factor * self._counted * response / units

        values = ritz_values(resolvent, resolvent(layout.noise() * self._counted), layout.sum, ARNOLDI_STEPS)
        values = [value for value in values if abs(value) > CONSTRAINED]
        eigenvalues = ((1 - 1 / value) / weights.backward_euler_step for value in values if value.imag > 0)
        frequencies = (abs(value.imag) for value in eigenvalues if abs(value.imag) > WEAKLY_DAMPED * abs(value.real))
        self._frequency = float(layout.max(np.array([max(frequencies, default=0.0)]))[0])

    def highest_order(self, step: float, last: int, limit: int) -> int:
        """Return the highest order that a step may take after one of the order ``last``."""
        if self._frequency is None:
            return min(max(last, 2), limit)
        angle = step * self._frequency * (HEADROOM if last <= 2 else 1)
        return next(order for order in range(min(last + 1, limit), 0, -1) if angle <= STABILITY_LIMITS[order])
