"""The user's ``t``, summed without drift, and the choice of steps that land on a given time."""

from __future__ import annotations

import math

from .._dofs import value_of
from ..numerics.history import SLIVER
from ..solvers.assembly import assign
from ..stepping.protocol import Stepper

#: The steps over which a landing is spread, and how much they may exceed the controller's proposal.
EVEN_STEPS, STRETCH = 10, 1.03


class Clock:
    """Moves ``t`` by a compensated sum, so that a million steps at t = 1e9 lose no time."""

    def __init__(self, stepper: Stepper) -> None:
        self._stepper = stepper
        self._time = value_of(stepper.t)
        #: The part of the time that is too small for ``t`` to hold.
        self.remainder = 0.0

    @property
    def time(self) -> float:
        """The value of ``t``. A callback may have moved it."""
        if (time := value_of(self._stepper.t)) != self._time:
            self._time, self.remainder = time, 0.0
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
        assign(self._stepper.t, time)


def rounding(time: float, step: float) -> float:
    """Return the span below which two times near ``time`` are the same, in a run with this step."""
    return SLIVER * step + 2 * math.ulp(time if math.isfinite(time) else 0.0)


def landing_step(proposed: float, left: float, slack: float, longest: float | None) -> float:
    """Return the step to take toward a time that is ``left`` away, give or take ``slack``.

    Under step control, with steps up to ``longest``, the last ones are made even: a sudden cut is often rejected.
    """
    if left < proposed - slack:
        return left
    if longest is None or left > (2 if proposed >= longest else EVEN_STEPS) * proposed:
        return proposed
    even = left / math.ceil((left - slack) / min(STRETCH * proposed, longest))
    return proposed if abs(even - proposed) <= slack else even
