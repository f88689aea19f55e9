"""Step-size controllers. They hold no state: the stepper hands them the last steps and errors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from statistics import fmean
from typing import Protocol

from . import checks

#: A step, and its error estimate divided by the tolerance.
Outcome = tuple[float, float]
#: Stands in for an estimate of exactly zero.
TINY = 1e-30
#: A first step that could be this many times longer is worth a fresh start, up to the second factor.
FAR_TOO_SHORT, LARGEST_JUMP = 25, 200.0
_INERTIA, _GAIN = 0.7, 0.1


class Controller(Protocol):
    """What `AdaptiveStepper` asks of a controller."""

    def after_acceptance(self, outcomes: Sequence[Outcome], setbacks: float = 0.0) -> float:
        """Return the next step, given the last accepted steps with their scaled errors, the newest last.

        ``setbacks`` is a fading count of the restarts that rejections have forced.
        """

    def after_rejection(self, step: float, error: float) -> float:
        """Return the step to retry with, given a scaled error above 1."""


def _ideal_factor(error: float) -> float:
    return float(max(error, TINY) ** (-1 / 3))


@dataclass(frozen=True)
class _Safeguarded:
    safety: float = 0.8

    def __post_init__(self) -> None:
        checks.fraction("safety", checks.positive("safety", self.safety))

    def after_rejection(self, step: float, error: float) -> float:
        """Return the step to retry with, given a scaled error above 1."""
        return step * min(0.9, max(0.2, self.safety * _ideal_factor(error)))


@dataclass(frozen=True)
class PaperController(_Safeguarded):
    """The paper's controller: ``k min(1.5, max(0.2, safety (tol / error)^(1/3)))``.

    Parameters
    ----------
    safety : float
        The paper's κ.
    """

    def after_acceptance(self, outcomes: Sequence[Outcome], setbacks: float = 0.0) -> float:
        """Return the next step, from the newest outcome alone."""
        step, error = outcomes[-1]
        return step * min(1.5, max(0.2, self.safety * _ideal_factor(error)))


@dataclass(frozen=True)
class PIController(_Safeguarded):
    """The proportional-integral controller that Irksome's ``KI`` and ``KP`` ask for."""

    integral_gain: float = 1 / 15
    proportional_gain: float = 0.13

    def after_acceptance(self, outcomes: Sequence[Outcome], setbacks: float = 0.0) -> float:
        """Return the next step, from the newest error and its trend."""
        step, error = outcomes[-1][0], max(outcomes[-1][1], TINY)
        trend = max(outcomes[-2][1], TINY) / error if len(outcomes) > 1 else 1.0
        factor = (self.safety**3 / error) ** self.integral_gain * trend**self.proportional_gain
        return float(step * min(2.0, max(0.2, factor)))


@dataclass(frozen=True)
class DefaultController(_Safeguarded):
    """Changes the step smoothly: it keeps most of the last change, and adds a small correction.

    For modified DLN with θ < 1 any jerk of the step is itself an error, which a brisk controller answers with a
    larger jerk. The mean of two errors and the low gain break that loop, and the kept change follows a trend.
    """

    def after_acceptance(self, outcomes: Sequence[Outcome], setbacks: float = 0.0) -> float:
        """Return the next step, from the last two outcomes. After a setback it is gentler still."""
        step, boldness = outcomes[-1][0], 1 / (1 + setbacks)
        ideal = self.safety * _ideal_factor(fmean(error for _, error in outcomes[-2:]))
        # Any other growth right after a start sets off ringing.
        if len(outcomes) == 1:
            return step * (min(ideal, LARGEST_JUMP) if ideal > FAR_TOO_SHORT and setbacks < 0.5 else min(ideal, 1.0))
        change = step / outcomes[-2][0]
        trend = change**_INERTIA if change > 0.8 else 1.0  # A deeper cut is a rejection's, and no trend.
        factor = (trend * ideal**_GAIN) ** boldness
        # The trend must neither carry the step past the tolerance, nor shrink one that is well within it.
        ceiling = min(1.1 * ideal, 0.97 * _ideal_factor(outcomes[-1][1]), 2.0)
        return float(step * min(max(factor, min(ideal / 1.1, 1.0)), max(ceiling, 1.0)))


@dataclass(frozen=True)
class MultistepController(_Safeguarded):
    """For backward differentiation, which takes a change of the step well as long as that is not large."""

    safety: float = 0.85

    def after_acceptance(self, outcomes: Sequence[Outcome], setbacks: float = 0.0) -> float:
        """Return the next step, from the newest outcome alone."""
        step, error = outcomes[-1]
        ideal = self.safety * _ideal_factor(error)
        is_far_too_short = len(outcomes) == 1 and ideal > FAR_TOO_SHORT and setbacks < 0.5
        return step * min(ideal, LARGEST_JUMP if is_far_too_short else 2.0)
