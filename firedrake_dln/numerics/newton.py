"""When Newton's method may stop, and when it renews its Jacobian: small functions of numbers.

An *excess* is a correction over the error that the solve may leave. A *rate* is the ratio of successive corrections,
as far as a kept Jacobian causes it. A *reduction* is the relative error that a linear solve reports.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from .history import Array

#: The error that a solve may leave, relative to the step's change of the field. The loose one is a cap: an error this
#: far below the change costs far less energy than the change dissipates, so the energy still falls.
TIGHT, LOOSE = 1e-10, 1e-2
#: Errors below this share of a field are rounding.
ROUNDING = 1e-14
#: About how many iterations a new Jacobian costs.
JACOBIAN_COST = 4
#: A rate below the first is as good as a new Jacobian's. Above the second, a new one is cheaper at once.
GOOD_RATE, SLOW_RATE = 0.01, 0.3
#: A new Jacobian whose corrections grow by this factor is leading away from the solution, as in CVODE.
DIVERGING_RATE = 2.0
#: Until a rate is measured, a correction is taken to leave an error of its own size.
UNKNOWN_RATE = 0.5
#: One lucky correction lowers the rate by no more than this factor, as in CVODE.
RATE_MEMORY = 0.3
#: Each step makes a rate this much worse at least, so that even a tiny one is measured again in time.
AGEING, RATE_DRIFT = 0.1, 1e-5
#: A linear solve's own report may understate its error by this factor.
DISTRUST = 1e3
#: The rate was measured on one correction, and a kept Jacobian can be far worse in another direction. Errors there feed
#: the next prediction and make the first correction swing up and down, so this share of a swing counts as error.
SWING_SHARE = 0.2
#: The range of a linear solve's tolerance, and the tightest that is worth it while the rate is unknown.
TIGHTEST_SOLVE, LOOSEST_SOLVE, PROBING_SOLVE = 1e-8, 0.1, 1e-3


@dataclass(frozen=True)
class Record:
    """What the iteration has seen of its Jacobian. It outlives a solve."""

    rate: float | None = None
    #: The solves since the Jacobian was assembled, and the iterations that a new one would have saved.
    age: int = 0
    waste: float = math.inf
    step: float = math.inf
    #: The first excess of the last three solves, the newest last.
    first_excesses: tuple[float, float, float] = (0.0, 0.0, 0.0)


def aged(record: Record, step: float) -> Record:
    """Return the record at the start of a solve. The rate of a fresh Jacobian says nothing of a kept one."""
    rate = None
    if record.rate is not None and record.age:
        growth = (1 + max(AGEING, 1 / record.age)) * max(1.0, step / record.step)
        rate = min((record.rate + RATE_DRIFT) * growth, 1.0)
    return replace(record, rate=rate, age=record.age + 1, step=step)


def renewed(record: Record) -> Record:
    """Return the record of a Jacobian that has just been assembled."""
    return replace(record, rate=None, age=0, waste=0)


def outdated(record: Record) -> Record:
    """Return the record of a Jacobian that must not be used again."""
    return replace(record, rate=None, waste=math.inf)


def wants_jacobian(record: Record) -> bool:
    """Tell whether the kept Jacobian has wasted as much as a new one costs."""
    return record.waste >= JACOBIAN_COST


def after_first(record: Record, excess: float) -> Record:
    """Return the record after the first correction of a solve."""
    return replace(record, first_excesses=(*record.first_excesses[1:], excess))


def after_later(record: Record, excess: float, last_excess: float, last_reduction: float) -> Record:
    """Return the record after a correction that shows what the one before has left."""
    ratio = excess / last_excess if last_excess else math.inf if excess else 0.0
    rate = max(ratio - last_reduction, RATE_MEMORY * min(ratio, math.inf if record.rate is None else record.rate))
    return replace(record, rate=rate, waste=record.waste + (excess > 0.5 and rate > GOOD_RATE))


def swing(record: Record) -> float:
    """Return by how much the first correction has turned round."""
    oldest, older, newest = record.first_excesses
    return abs(newest - older) if record.age and (newest - older) * (older - oldest) < 0 else 0.0


def is_slow(record: Record, excess: float) -> bool:
    """Tell whether the iteration has some way to go, at a poor rate."""
    return record.rate is not None and record.rate > SLOW_RATE and excess > 1


def is_diverging(record: Record) -> bool:
    """Tell whether the corrections of a new Jacobian grow."""
    return not record.age and record.rate is not None and record.rate > DIVERGING_RATE


def contraction(record: Record, reduction: float, is_exact: bool) -> float:
    """Return the share of a correction that is left as error. An exact Jacobian leaves only the linear solve's."""
    measured = UNKNOWN_RATE if record.rate is None else record.rate + reduction
    return min(measured, DISTRUST * reduction if is_exact else measured, 0.9)


def has_converged(excess: float, contraction: float, swing: float = 0.0) -> bool:
    """Tell whether all further corrections, a geometric series, add up to no more than the solve may leave."""
    return excess * contraction + SWING_SHARE * swing <= 1 - contraction


def linear_tolerance(record: Record, expected_excess: float, is_exact: bool) -> float:
    """Return a tolerance that would end the iteration. Solving further than the iteration contracts is wasted."""
    useful = 0.0 if is_exact else PROBING_SOLVE if record.rate is None else min(record.rate / 3, 3 * GOOD_RATE)
    needed = 0.5 / expected_excess if expected_excess else 0.0
    return min(max(needed, useful, TIGHTEST_SOLVE), LOOSEST_SOLVE)


def targets(accuracy: Array | None, change: Array, size: Array) -> Array:
    """Return the error that each field may keep, given the step's change of it and its size."""
    wanted = TIGHT * change if accuracy is None else np.minimum(accuracy, LOOSE * change)
    return np.maximum(wanted, ROUNDING * size)


def excess_of(corrections: Array, targets: Array) -> float:
    """Return the largest ratio of a field's correction to its target, which no choice of units changes."""
    pairs = zip(corrections.tolist(), targets.tolist(), strict=True)
    return max(correction / target if target else math.inf if correction else 0.0 for correction, target in pairs)
