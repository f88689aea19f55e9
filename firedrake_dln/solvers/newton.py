"""Our iteration: Newton's method with a kept Jacobian, which stops as soon as the step's accuracy allows.

It measures how fast it contracts, and trusts that rate for some steps. So most steps take one iteration, with no second
residual to confirm it. ``numerics/newton.py`` holds its rules.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import firedrake as fd
import numpy as np

from ..numerics import newton
from ..numerics.history import Array
from .bounds import Bounds
from .layout import Layout, Mask
from .problem import Jacobian, LinearSolver, Residual, Step, Work

#: Under step control a shorter step is cheaper than a long struggle.
MAX_ITERATIONS, MAX_LINEARIZATIONS, MAX_LINEARIZATIONS_UNDER_CONTROL = 40, 8, 3
#: Corrections within this factor of what rounding alone causes are rounding.
NOISE_MARGIN = 10


@dataclass(frozen=True, eq=False)
class _Correction:
    """An iterate, the size of the correction that led to it and what that may be, by field."""

    new: Array
    sizes: Array
    targets: Array
    reduction: float

    @property
    def excess(self) -> float:
        return newton.excess_of(self.sizes, self.targets)


class Newton:
    """Solves a step. With bounds, it holds the entries that push against them, and clips the others."""

    def __init__(
        self,
        residual: Residual,
        jacobian: Jacobian,
        linear: LinearSolver,
        layout: Layout,
        bounds: Bounds | None,
        work: Work,
    ) -> None:
        self._residual, self._jacobian, self._linear = residual, jacobian, linear
        self._layout, self._bounds, self._work = layout, bounds, work
        self._record = newton.Record()
        #: What rounding alone moves each field by, where that was needed, and the fields' sizes at the time.
        self._noise = self._sizes_at_noise = np.zeros(len(layout.fields))
        self._held: Mask | None = None

    def invalidate_jacobian(self) -> None:
        """Have the Jacobian assembled afresh at the next solve."""
        self._record = newton.outdated(self._record)

    def solve(self, step: Step, guess: Array, load: Array | None = None) -> Array:
        """Return the new level, from a guess that has the Dirichlet values."""
        self._record = newton.aged(self._record, step.weights.backward_euler_step)
        if not self._jacobian.is_kept:
            self.invalidate_jacobian()
        try:
            with np.errstate(all="ignore"):
                return self._iterate(step, guess, load)
        except fd.ConvergenceError:
            self.invalidate_jacobian()
            if step.accuracy is not None:  # A shorter step comes next.
                self._linear.start_over()
            raise

    def _iterate(self, step: Step, new: Array, load: Array | None) -> Array:
        linearizations, last = 0, None
        for _ in range(MAX_ITERATIONS):
            residual = self._free_residual(step, new, load)
            if newton.wants_jacobian(self._record):
                linearizations, last = self._linearize(step, new, linearizations), None
            correction = self._correct(step, new, residual, last)
            if self._has_converged(correction, last):
                return correction.new
            if last is not None and newton.is_slow(self._record, correction.excess):
                if (linearizations or self._jacobian.is_exact) and self._is_rounding(step, correction, load):
                    return correction.new
                if (
                    step.accuracy is not None
                    and not self._bounds
                    and linearizations
                    and newton.is_diverging(self._record)
                ):
                    break
                self._recover(linearizations)
                if not linearizations and correction.excess > last.excess:
                    continue  # A kept Jacobian has led astray, so its correction is dropped.
            new, last = correction.new, correction
        raise failure(step)

    def _free_residual(self, step: Step, new: Array, load: Array | None) -> Array:
        residual = self._residual(step, new, load)
        if self._layout.anywhere(not math.isfinite(residual.sum())):
            raise failure(step)
        if self._bounds is not None:
            self._held = self._bounds.held(new, residual)
            residual[self._held] = 0
        return residual

    def _linearize(self, step: Step, new: Array, count: int) -> int:
        if count >= (MAX_LINEARIZATIONS if step.accuracy is None or self._bounds else MAX_LINEARIZATIONS_UNDER_CONTROL):
            raise failure(step)
        # The precise Jacobian may take minutes to compile, and under step control a shorter step does as well.
        self._jacobian.linearize(step, new, precisely=count > 1 and step.accuracy is None)
        self._record = newton.renewed(self._record)
        return count + 1

    def _correct(self, step: Step, new: Array, residual: Array, last: _Correction | None) -> _Correction:
        record, is_exact = self._record, self._jacobian.is_exact
        if last is None:
            expected, scales = (
                record.first_excesses[-1],
                self._targets(step, *self._layout.norms(new - step.current, new)),
            )
        else:
            expected, scales = last.excess * newton.contraction(record, last.reduction, False), last.targets
        self._jacobian.update(step, self._held)
        update, reduction = self._linear.solve(residual, newton.linear_tolerance(record, expected, is_exact), scales)
        self._work.nonlinear += 1
        corrected = new - update if self._bounds is None else self._bounds.clipped(new - update)
        sizes, change, size = self._layout.norms(update, corrected - step.current, corrected)
        if not np.isfinite(size).all():
            raise failure(step)
        return _Correction(corrected, sizes, self._targets(step, change, size), reduction)

    def _has_converged(self, correction: _Correction, last: _Correction | None) -> bool:
        """Take note of a correction, and tell whether it was the last."""
        is_exact, excess, swing = self._jacobian.is_exact and self._bounds is None, correction.excess, 0.0
        if last is not None:
            last_excess = newton.excess_of(last.sizes, correction.targets)
            self._record = newton.after_later(self._record, excess, last_excess, last.reduction)
            is_exact = False  # The measured rate is the better evidence.
        else:
            self._record = newton.after_first(self._record, excess)
            swing = 0.0 if is_exact else newton.swing(self._record)
        return newton.has_converged(excess, newton.contraction(self._record, correction.reduction, is_exact), swing)

    def _recover(self, linearizations: int) -> None:
        """React to slow progress. With a true Jacobian it can only be the linear solver's fault."""
        if self._bounds is None and (self._jacobian.is_exact or linearizations > 2):
            self._linear.doubt()
        if not self._jacobian.is_exact:
            self.invalidate_jacobian()

    def _targets(self, step: Step, change: Array, size: Array) -> Array:
        targets = newton.targets(step.accuracy, change, size)
        if not self._noise.any():
            return targets
        # Rounding falls with the fields that cause it.
        causes = self._sizes_at_noise > NOISE_MARGIN * self._noise
        return np.maximum(targets, self._noise * np.min(size[causes] / self._sizes_at_noise[causes], initial=1.0))

    def _is_rounding(self, step: Step, correction: _Correction, load: Array | None) -> bool:
        """Tell whether a correction is no more than what a change of the last digits causes, as in a field of zeros."""
        new = correction.new
        jolt = np.finfo(float).eps * self._layout.noise() * new
        response = self._residual(step, new + jolt, load) - self._residual(step, new, load)
        if self._held is not None:
            response[self._held] = 0
        noise, sizes = self._layout.norms(self._linear.solve(response, newton.LOOSEST_SOLVE)[0], new)
        # Near a singular Jacobian rounding moves everything, and there is no solution to speak of.
        if not (noise < newton.TIGHTEST_SOLVE * sizes).any():
            return False
        self._noise, self._sizes_at_noise = NOISE_MARGIN * noise, sizes
        return newton.excess_of(correction.sizes, np.maximum(correction.targets, self._noise)) <= 1


def failure(step: Step) -> Exception:
    """Return the error of a solve that does not converge."""
    error: Exception = fd.ConvergenceError(f"Newton's method failed for dt = {step.weights.step:g}.")
    return error
