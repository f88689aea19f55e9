"""The prediction of the next level, and the local error that follows from missing it.

Both are weights on the last levels, computed from step sizes alone: absolute times would lose them to rounding.
"""

from __future__ import annotations

from itertools import pairwise

from .coefficients import Weights, dln_weights, lagrange_weights
from .history import History


def error_constant(weights: Weights) -> float:
    """Return G, where a step's local error is ``G k³ u'''`` if the right-hand side does not depend on ``u``."""
    ratio = weights.previous_step / weights.step
    trail = weights.alpha[0] / weights.alpha[-1]
    return (1 - trail * ratio) * (weights.stage_offset / weights.step) ** 2 / 2 + (trail * ratio**3 - 1) / 6


def prediction_weights(history: History, step: float) -> list[float]:
    """Return the weights, on the last levels, that predict the next one.

    From three levels on they are exact for parabolas: the slopes of the last two steps, each at its own ``t_β``,
    are extrapolated to the middle of the new step.
    """
    offsets = history.offsets()[-4:]
    if len(offsets) < 3:
        return lagrange_weights(offsets, step)
    oldest, older, newer = history.levels[-3:]
    early = dln_weights(older.theta if len(offsets) == 4 else 1.0, older.step, oldest.step)
    late = dln_weights(newer.theta, newer.step, older.step)
    early_time, late_time = offsets[-3] + early.stage_offset, offsets[-2] + late.stage_offset
    if late_time - early_time < 0.1 * newer.step:  # A long step and then a short one can share their t_β.
        return lagrange_weights(offsets[-3:], step)
    early_share, late_share = lagrange_weights([early_time, late_time], step / 2)
    slopes = zip((*early.rate, 0.0), (0.0, *late.rate), strict=True)
    weights = [step * (early_share * a + late_share * b) for a, b in slopes]
    weights[-1] += 1
    return weights[-len(offsets) :]


def error_weights(history: History) -> list[float] | None:
    """Return the weights, on the last levels, of the newest level's local error; None with under four levels."""
    if len(history) < 4:
        return None
    before = History(history.levels[:-1])
    step = history.newest.step
    miss = [*(-weight for weight in prediction_weights(before, step)), 1.0]
    return scaled_to_error(history, miss)


def scaled_to_error(history: History, difference: list[float]) -> list[float]:
    """Scale weights that vanish on parabolas, so that they give ``G k³ u'''`` on a cubic."""
    step = history.newest.step
    offsets = history.offsets()[-len(difference) :]
    on_cubic = sum(weight * (offset / step) ** 3 / 6 for weight, offset in zip(difference, offsets, strict=True))
    constant = error_constant(dln_weights(history.newest.theta, step, history.previous.step))
    return [weight * constant / on_cubic for weight in difference]


def averaged_error_weights(history: History, theta: float) -> list[float] | None:
    """Return `error_weights` from the third divided difference of ``u_θ``, which does not see the parasitic mode."""
    if theta == 1 or len(history) < 5:
        return error_weights(history)
    lead, offsets = (1 + theta) / 2, history.offsets()[-5:]
    times = [lead * newer + (1 - lead) * older for older, newer in pairwise(offsets)]
    miss = [*(-weight for weight in lagrange_weights(times[:-1], times[-1])), 1.0]
    weights = [lead * newer + (1 - lead) * older for newer, older in pairwise([0.0, *miss, 0.0])]
    return scaled_to_error(history, weights)
