"""The new value of a field that no time derivative governs, such as a pressure."""

from __future__ import annotations

from typing import Any

from .coefficients import Weights
from .history import Combine, History


def with_extrapolated_multipliers(history: History, weights: Weights, entries: Any, combine: Combine) -> History:
    """Set the marked entries of the newest level from their last two values at ``t_β``.

    A step determines only those. The post-filter would pass a wrong start value on, at θ = 1 for ever.
    """
    levels = [history.levels[-min(i, len(history))].values for i in (3, 2, 1)]
    stage = combine(zip(weights.beta, levels, strict=True))
    lag, share = weights.step - weights.stage_offset, 1.0 * entries
    terms = [(1 - share, levels[2]), (share, stage)]
    for offset, level in zip(history.offsets()[-2::-1], history.levels[-2::-1], strict=True):
        gap = level.stage_lag - offset - lag
        if level.stage is not None and gap > lag / 10:
            terms += [(share * lag / gap, stage), (-share * lag / gap, level.stage)]
            break
    return history.with_newest(values=combine(terms), stage=stage, stage_lag=lag)
