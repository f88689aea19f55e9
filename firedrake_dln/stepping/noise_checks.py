"""What a stepper must refuse if its form holds noise, since the statistics would be wrong."""

from __future__ import annotations

import math
import warnings
from collections.abc import Mapping

from ..forms.noise import NEEDS_LANGEVIN
from ..schemes.scheme import Method
from .state import State, time_slack


def check_method_for_noise(method: Method, options: Mapping[str, object]) -> None:
    """Refuse a method or a keyword that would bias the variance."""
    if not method.scheme.takes_noise:
        raise ValueError(f"{type(method).__name__} cannot step a form with WhiteNoise. {NEEDS_LANGEVIN}")
    if "bounds" in options:
        raise ValueError(
            "bounds cannot be used with WhiteNoise: clipping a step piles the solution up on the bound. "
            "Add a steep wall to the potential."
        )


def check_time_for_noise(state: State, time: float, step: float) -> None:
    """Refuse a step that would meet the noise of the last one again."""
    advice = "The noise is a function of t, so move t after each step: `t.assign(t + dt)`."
    if state.slip(time) < 0:
        raise ValueError(f"The last step has ended at t = {state.time:g}, but t is {time:g}. {advice}")
    if state.is_given and time == state.step_start and math.isclose(step, state.last_step or step):
        warnings.warn(f"This step has the very noise of the last one. {advice}", RuntimeWarning, stacklevel=2)


def offset_of_level(state: State, time: float, offset: float, slack: float) -> float:
    """Return the offset of the level at a time, and refuse a time between the levels."""
    nearest = min(state.history.offsets(), key=lambda level: abs(level - offset))
    if abs(nearest - offset) > max(slack, time_slack(time, state.last_step)):
        raise ValueError(
            f"A solution with WhiteNoise cannot be interpolated to t = {time:g}, since that would lower its variance. "
            "End a step there, as integrate does for output_times."
        )
    return nearest
