"""The user's ``t``, summed without drift, and the choice of steps that land on a given time."""

from __future__ import annotations

import math
from typing import Any

from ..numerics.history import SLIVER
from ..solvers.assembly import assign, value_of


class Clock:
    """Moves ``t`` by a compensated sum, so that a million steps at t = 1e9 lose no time."""

    def __init__(self, t: Any) -> None:
        self._t = t
        self._time = float(t)
        #: The part of the time that is too small for ``t`` to hold.
        self.remainder = 0.0

    @property
    def time(self) -> float:
        """The value of ``t``. A callback may have moved it."""
        if value_of(self._t) != self._time:
            self._time, self.remainder = value_of(self._t), 0.0
        return self._time

    def until(self, target: float) -> float:
        """Return the time that is left."""
        return (target - self.time) - self.remainder

    def add(self, step: float) -> None:
        """Move on by a step."""
        before, step = self.time, step + self.remainder
        self.set(before + step)
        self.remainder = step - (self._time - before)

    def set(self, time: float) -> None:
        """Jump to a time."""
        self._time, self.remainder = time, 0.0
        assign(self._t, time)


def rounding(time: float, step: float) -> float:
    """Return the span below which two times near ``time`` are the same, in a run with this step."""
    return SLIVER * step + 2 * math.ulp(time)


def landing_step(proposed: float, left: float, slack: float, *, may_split: bool) -> float:
    """Return the step to take toward a time that is ``left`` away, give or take ``slack``."""
    if left < proposed - slack:
        return left
    # Two even steps serve better than a whole one and a sliver.
    return left / 2 if may_split and proposed + slack < left < 2 * proposed - slack else proposed
