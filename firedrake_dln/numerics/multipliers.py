"""The new value of a field that no time derivative governs, such as a pressure, and its error."""

from __future__ import annotations

from dataclasses import replace
from typing import Protocol

from .coefficients import Weights, lagrange_weights
from .fields import Mask
from .history import Array, History, Level, Terms, combine

#: Two values closer together than this share of the way to the new level would turn their errors into a slope.
CLOSEST_STAGES = 0.3


class Arithmetic(Protocol):
    """The operations on levels, which the adjoint's tape may want to follow."""

    def combine(self, terms: Terms) -> Array:
        """Return a weighted sum."""

    def where(self, mask: Mask, marked: Array, others: Array) -> Array:
        """Return the marked entries of one array, and the others of another."""


def with_extrapolated_multipliers(
    history: History, weights: Weights, entries: Mask, arithmetic: Arithmetic, is_smooth: bool = True
) -> History:
    """Set the marked entries of the newest level from their last three values at ``t_β``.

    A step determines only those. The post-filter would pass a wrong start value on, at θ = 1 for ever.
    Unless they are smooth in time, the last one stands as it is.
    """
    stage = arithmetic.combine(zip(weights.beta, history.last_values(len(weights.beta)), strict=True))
    history = history.with_newest(stage=stage, stage_lag=weights.step - weights.stage_offset)
    if not is_smooth:
        return history.with_newest(values=arithmetic.where(entries, stage, history.newest.values))
    times, stages = _last_stages(history)

    def fitted(level: Level, offset: float) -> Level:
        fit = arithmetic.combine(zip(lagrange_weights(times, offset), stages, strict=True))
        return replace(level, values=arithmetic.where(entries, fit, level.values))

    # Not even a prediction may see the start value. The second step then raises the first two levels to second order.
    is_start = len(history) <= 3 and history.levels[0].stage is None and history.levels[1].stage is not None
    first = 0 if is_start else len(history) - 1
    return History((*history.levels[:first], *map(fitted, history.levels[first:], history.offsets()[first:])))


def extrapolation_error(history: History) -> Array:
    """Return the distance between the straight and the curved extrapolation, or zero if there is no curve."""
    times, stages = _last_stages(history)
    curved, straight = lagrange_weights(times, 0.0), [*lagrange_weights(times[:2], 0.0), 0.0]
    return combine((a - b, stage) for a, b, stage in zip(curved, straight, stages, strict=False))


def start_extrapolation_error(whole: History, halves: History) -> Array:
    """Return the same for a start, which has its third value from the step that was taken whole."""
    times, stages = _last_stages(halves)
    (time, *_), (stage, *_) = _last_stages(whole)
    line = zip(lagrange_weights(times[:2], time), stages, strict=False)
    # The middle of a parabola is three times nearer to the line through its quarters than its end is.
    return 3 * combine([(-1.0, stage), *line])


def _last_stages(history: History) -> tuple[list[float], list[Array]]:
    """Return up to three values at ``t_β`` with their offsets from the newest level, the newest first."""
    times: list[float] = []
    stages: list[Array] = []
    for offset, level in zip(history.offsets()[::-1], history.levels[::-1], strict=True):
        time = offset - level.stage_lag
        if level.stage is not None and len(times) < 3 and (not times or times[-1] - time > -CLOSEST_STAGES * times[0]):
            times.append(time)
            stages.append(level.stage)
    return times, stages
