"""How accurate a solve must be, and how Newton's method spends its work: small functions of numbers.

None of the latter decides whether a step is right: ``solvers/verification.py`` does. A *weighted norm* is an error over
what is allowed, so 1 is the limit. The *convergence rate* is the factor by which an iteration lowers the residual.
"""

from __future__ import annotations

import math

import numpy as np

from .history import Array

#: The error that a solve may leave, relative to the step's change of the field. The loose one is a cap: an error this
#: far below the change costs far less energy than the change dissipates, so the energy still falls.
TIGHT, LOOSE = 1e-10, 1e-2
#: The relative error that rounding leaves in an assembled entry, which is a sum of some tens of terms.
ROUNDING = 32 * float(np.finfo(float).eps)
#: A field or a residual below this size counts as zero, since its rounding errors would underflow.
UNDERFLOW = 1e-290
#: About how many iterations a new Jacobian costs, if each has no more than this many linear ones.
JACOBIAN_COST, PLAIN_ITERATION = 4, 2
#: A convergence rate below the first is as good as a new Jacobian's. Above the second, a new one is cheaper at once.
GOOD_RATE, SLOW_RATE = 0.01, 0.3
#: A new Jacobian whose corrections grow by this factor is leading away from the solution, as in CVODE.
DIVERGING_RATE = 2.0
#: The range of a linear solve's tolerance: from the root of the machine's precision to one digit.
TIGHTEST_SOLVE, LOOSEST_SOLVE = 1e-8, 0.1


class JacobianLag:
    """Calls for a new Jacobian once the old one has cost as many extra iterations as a new one does.

    CVODE's rule of a new one in every 20 steps takes up to twice the iterations where the steps are long.
    """

    def __init__(self) -> None:
        self._extra_iterations = math.inf
        #: The last convergence rate of the present Jacobian, if it has shown one.
        self.rate: float | None = None

    @property
    def is_due(self) -> bool:
        """Whether the next iteration needs a new Jacobian."""
        return self._extra_iterations >= JACOBIAN_COST

    def renew(self) -> None:
        """Take note of a new Jacobian."""
        self._extra_iterations, self.rate = 0.0, None

    def outdate(self) -> None:
        """Take note that the Jacobian must not be used again."""
        self._extra_iterations = math.inf

    def note(self, rate: float, linear_iterations: int) -> None:
        """Take note of an iteration that has not been the last, and of its convergence rate."""
        self.rate = rate
        if rate > GOOD_RATE:
            self._extra_iterations += max(1.0, linear_iterations / PLAIN_ITERATION)


def linear_tolerance(error: float, rate: float | None, understatement: float) -> float:
    """Return the tolerance of a linear solve that would take a weighted norm to 1/2. Zero stands for an unknown norm.

    Solving much further than the Jacobian's convergence rate is wasted, and may escalate the preconditioner for
    nothing. An exact Jacobian has the rate zero. ``understatement`` is a solve's true error over the one it reports.
    """
    needed = 0.5 / error if error else 0.0
    useful = GOOD_RATE / 10 if rate is None else min(rate / 3, 3 * GOOD_RATE)
    return max(min(max(needed, useful), LOOSEST_SOLVE) / understatement, TIGHTEST_SOLVE)


def error_left(correction: float, rate: float) -> float:
    """Return the sum of the corrections to come, a geometric series, but no more than the last one."""
    return correction * rate / (1 - rate) if rate < 0.5 else correction


def targets(accuracy: Array | None, change: Array, size: Array) -> Array:
    """Return the error that each field may keep, given the step's change of it and its size."""
    fractions: Array | float = TIGHT
    if accuracy is not None:
        fractions = np.divide(accuracy, change, out=np.full(len(change), math.inf), where=change > UNDERFLOW)
        # A field without a tolerance feeds the others, so it is solved as well as they are.
        fractions = np.minimum(np.maximum(np.where(np.isinf(accuracy), fractions.min(), fractions), TIGHT), LOOSE)
    return np.maximum(fractions * change, np.maximum(ROUNDING * size, UNDERFLOW))


def weighted_norm(errors: Array, allowed: Array) -> float:
    """Return the largest ratio of an error to what it may be, which no choice of units changes."""
    pairs = zip(errors.ravel().tolist(), allowed.ravel().tolist(), strict=True)
    return max(error / limit if limit else math.inf if error else 0.0 for error, limit in pairs)
