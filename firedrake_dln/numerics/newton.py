"""How accurate a solve must be, and how Newton's method spends its work: small functions of numbers.

None of the latter decides whether a step is right: ``solvers/verification.py`` does. An *excess* is an error over what
is allowed. A *contraction* is the factor by which an iteration lowers the residual.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .history import Array

#: The error that a solve may leave, relative to the step's change of the field. The loose one is a cap: an error this
#: far below the change costs far less energy than the change dissipates, so the energy still falls.
TIGHT, LOOSE = 1e-10, 1e-2
#: Errors below this share of a field are rounding.
ROUNDING = 1e-14
#: A field or a residual below this size counts as zero, since its rounding errors would underflow.
UNDERFLOW = 1e-290
#: About how many iterations a new Jacobian costs, if each has no more than this many linear ones.
JACOBIAN_COST, PLAIN_ITERATION = 4, 2
#: A contraction below the first is as good as a new Jacobian's. Above the second, a new one is cheaper at once.
GOOD_RATE, SLOW_RATE = 0.01, 0.3
#: A new Jacobian whose corrections grow by this factor is leading away from the solution, as in CVODE.
DIVERGING_RATE = 2.0
#: The range of a linear solve's tolerance, and the tightest that is worth it while the contraction is unknown.
TIGHTEST_SOLVE, LOOSEST_SOLVE, PROBING_SOLVE = 1e-8, 0.1, 1e-3


@dataclass
class Experience:
    """What earlier solves have shown of the lagged Jacobian and of the linear solver."""

    #: The contraction that the Jacobian allows, if that has been measured.
    rate: float | None = None
    #: The iterations that a new Jacobian would have saved.
    waste: float = math.inf
    #: By how much the first iteration of the last solve had to lower the residual.
    first_excess: float = 0.0
    #: By how much the linear solver's own report understates the residual that it leaves.
    optimism: float = 1.0

    @property
    def wants_jacobian(self) -> bool:
        """Whether the lagged Jacobian has wasted as much as a new one costs."""
        return self.waste >= JACOBIAN_COST

    def renew(self) -> None:
        """Take note of a new Jacobian."""
        self.rate, self.waste = None, 0.0

    def outdate(self) -> None:
        """Take note that the Jacobian must not be used again."""
        self.rate, self.waste = None, math.inf

    def note_rate(self, rate: float, linear_iterations: int = 0) -> None:
        """Take note of an iteration that the Jacobian has kept from being the last."""
        self.rate = rate
        self.waste += (rate > GOOD_RATE) * max(1.0, linear_iterations / PLAIN_ITERATION)

    def linear_tolerance(self, excess: float, is_exact: bool) -> float:
        """Return a tolerance that would end the iteration. Solving further than the iteration contracts is wasted."""
        useful = 0.0 if is_exact else PROBING_SOLVE if self.rate is None else min(self.rate / 3, 3 * GOOD_RATE)
        needed = 0.5 / excess if excess else 0.0
        return max(min(max(needed, useful), LOOSEST_SOLVE) / self.optimism, TIGHTEST_SOLVE)


def error_left(correction: float, contraction: float) -> float:
    """Return the sum of the corrections to come, a geometric series, but no more than the last one."""
    return correction * contraction / (1 - contraction) if 0 < contraction < 0.5 else correction if contraction else 0.0


def targets(accuracy: Array | None, change: Array, size: Array) -> Array:
    """Return the error that each field may keep, given the step's change of it and its size."""
    shares: Array | float = TIGHT
    if accuracy is not None:
        shares = np.divide(accuracy, change, out=np.full(len(change), math.inf), where=change > UNDERFLOW)
        # A field without a tolerance feeds the others, so it is solved as well as they are.
        shares = np.minimum(np.maximum(np.where(np.isinf(accuracy), shares.min(), shares), TIGHT), LOOSE)
    return np.maximum(shares * change, np.maximum(ROUNDING * size, UNDERFLOW))


def excess_of(errors: Array, allowed: Array) -> float:
    """Return the largest ratio of an error to what it may be, which no choice of units changes."""
    pairs = zip(errors.ravel().tolist(), allowed.ravel().tolist(), strict=True)
    return max(error / limit if limit else math.inf if error else 0.0 for error, limit in pairs)
