"""The end of a run at a state that stays: one that is slow, is not speeding up, is stable, and awaits no data."""

from __future__ import annotations

import math
import warnings

import firedrake as fd
import numpy as np
from pyadjoint import stop_annotating

from .._dofs import value_of
from ..adaptive.motion import UNRESOLVED_CHANGE
from ..numerics import checks
from ..numerics.history import Array
from ..schemes.linearization import Linearization
from ..solvers.component_norms import ComponentNorms
from ..stepping.base import refuse_noise
from ..stepping.norms import FieldNorms
from ..stepping.protocol import Stepper
from ..stepping.released import ReleasedMembers
from .observer import Observer
from .run import Run

#: The searches for a growing mode look at time scales this factor apart, from below the step to far beyond it.
SCALE_FACTOR, SCALES = 40.0, range(-2, 9)
#: They look as far as this many times the run's length: under step control, and at fixed steps, which could not wait.
HORIZON, HORIZON_AT_FIXED_STEPS = 1e7, 1e3
#: The later times at which the stability is tested too, if it depends on ``t``.
LATER_SEARCHES = 6
#: A mode that grows by fewer e-foldings than this before the end of the run leaves the state as it is.
TOO_SLOW = 0.1
#: An unstable state that has not been left after this many e-foldings holds no seed.
UNSEEDED_WAIT = 100
#: Without an end time, data are sampled up to this many steps ahead; and at this many times in any case.
FARTHEST, DATA_SAMPLES = 1e15, 40_000


class SteadyState:
    """Tells whether the run has reached a state that stays.

    The last step's mean ``‖Dt(u)‖`` must be at most ``rate``, both in L² and as a root mean square, without algebraic
    fields. No component may be speeding up, no mode may grow, and no data in ``t`` may move the state later on.

    Call it with the stepper after each step, once ``t`` has moved.
    """

    def __init__(self, rate: float) -> None:
        self._test = _SteadyTest(rate)

    def __call__(self, stepper: Stepper) -> bool:
        """Tell whether the run is steady."""
        return self._test(stepper, math.inf)


def _refuse_noise(stepper: Stepper) -> None:
    refuse_noise(stepper, "A test for a steady state", "the solution never rests. Give an end time, or an Event.")


class _SteadyTest:
    def __init__(self, rate: float) -> None:
        self._rate = checks.positive("steady_state", rate)
        self._u0: fd.Function | None = None
        #: The time of the first step that was seen.
        self._first = math.inf
        #: The end of the last one, and its rate.
        self._last: tuple[float, Array] = math.nan, np.empty(0)
        #: When the state was first and last found to be unstable, and its growth rate.
        self._unstable: tuple[float, float, float] | None = None
        #: The later time at which the data were last found to make it unstable.
        self._unstable_at = math.nan

    def __call__(self, stepper: Stepper, end: float) -> bool:
        _refuse_noise(stepper)
        now, step = value_of(stepper.t), stepper.last_step
        if now - step == now:
            return False
        self._first = min(self._first, now - step)
        with stop_annotating():
            if self._u0 is not stepper.u0:
                self._set_up(stepper)
            level = stepper.layout.read(stepper.u0)
            rate = (level - stepper.layout.read(stepper.interpolate(now - step, self._before))) / step
            (time, before), self._last = self._last, (now, rate)
            if not self._is_slow(rate):
                self._unstable = None
                return False
            has_step_before = abs(now - step - time) <= 1e-3 * step + 4 * math.ulp(now)
            if not has_step_before or self._is_speeding_up(level, rate, before, step):
                return False
            linearization = stepper.estimates.linearization if isinstance(stepper, ReleasedMembers) else None
            if linearization is None:
                return True
            if self._awaits_data(linearization, level, now, step, end):
                return False
            return self._stays(linearization, level, now, step, end)

    def _set_up(self, stepper: Stepper) -> None:
        self._u0, layout = stepper.u0, stepper.layout
        self._norms, self._before = FieldNorms(layout, stepper.algebraic_mask), fd.Function(layout.V)
        self._last = math.nan, np.empty(0)
        self._horizon = HORIZON_AT_FIXED_STEPS if stepper.longest_step is None else HORIZON
        self._components = ComponentNorms(layout, stepper.algebraic_mask)
        self._volumes = np.array([fd.assemble(1 * fd.dx(space.mesh())) for space in layout.V])

    def _is_slow(self, rate: Array) -> bool:
        return bool(math.hypot(*self._norms(rate) / np.sqrt(np.minimum(self._volumes, 1.0))) <= self._rate)

    def _is_speeding_up(self, level: Array, rate: Array, before: Array, step: float) -> bool:
        size, speed, last, bend = (part.sizes for part in self._components(level, rate, before, rate - before))
        rounding = 10 * UNRESOLVED_CHANGE * size[0] / step
        # Noise is as often faster as slower, but it never keeps its direction.
        return bool(((speed > last + rounding) & (bend < 1.1 * speed) & self._components.evolving).any())

    def _awaits_data(self, linearization: Linearization, level: Array, now: float, step: float, end: float) -> bool:
        """Tell whether the data at some later time would move this state faster than the limit, or make it unstable."""
        span, seen = max(min(end - now, FARTHEST * step), 1e-6 * step), now - (1 - 1e-6) * step
        shares = np.append(
            np.geomspace(min(step / span, 1.0) / 10, 1, DATA_SAMPLES), np.linspace(0, 1, DATA_SAMPLES // 4)
        )
        times = np.column_stack([np.full(len(shares), seen), now + span * shares])
        if (values := linearization.sampled_data(times)) is None:
            return False
        changes = values[..., 1] - values[..., 0]
        # For each formula and direction: the time of the largest change, and the first at which half of that has come.
        gaps = [gap for gap in (*changes, *-changes) if gap.max() > 0]
        extremes = {times[gap.argmax(), 1] for gap in gaps}
        for later in sorted(extremes | {times[gap >= gap.max() / 2, 1].min() for gap in gaps}):
            effects = linearization.effects([seen, later], [level, level], np.array([[-1.0, 1.0]]), level)
            if effects and not self._is_slow(effects[0] / step):
                return True
        if not linearization.holds_time:
            return False
        spread = now + np.geomspace(min(now - self._first, span), span, LATER_SEARCHES)
        sizes = self._components(level)[0].sizes[0]
        for later in sorted({*extremes, *spread}, key=lambda time: time != self._unstable_at):
            mode = linearization.growing_mode(level, later, sizes, is_thorough=True)
            if mode is not None and mode.is_confirmed:
                self._unstable_at = later
                return True
        return False

    def _stays(self, linearization: Linearization, level: Array, now: float, step: float, end: float) -> bool:
        if self._unstable is not None and (now - self._unstable[1]) * self._unstable[2] < UNSEEDED_WAIT / 10:
            return False
        if (growth := self._growth_rate(linearization, level, now, step, end)) is None:
            return True
        self._unstable = now if self._unstable is None else self._unstable[0], now, growth
        if end < math.inf or (now - self._unstable[0]) * growth < UNSEEDED_WAIT:
            return False
        warnings.warn(
            f"The steady state at t = {now:.6g} is unstable, with a growth rate of {growth:.3g}. The run cannot "
            "leave it: it holds no seed, or its steps are too long. Add a perturbation, and use step control.",
            RuntimeWarning,
            stacklevel=2,
        )
        return True

    def _growth_rate(
        self, linearization: Linearization, level: Array, now: float, step: float, end: float
    ) -> float | None:
        slowest = max(TOO_SLOW / max(end - now, step), 1 / (self._horizon * (now - self._first)))
        sizes = self._components(level)[0].sizes[0]
        for scale in (step * SCALE_FACTOR**n for n in SCALES if step * SCALE_FACTOR**n * slowest < 1):
            mode = linearization.growing_mode(level, now, sizes, is_thorough=True, step=scale)
            if mode is not None and mode.is_confirmed and mode.eigenvalue.real > slowest:
                return mode.eigenvalue.real
        return None


class Steadiness(Observer):
    """Ends a run that is steady, unless a stop time is ahead."""

    def __init__(self, rate: float) -> None:
        self._is_steady = _SteadyTest(rate)

    def start(self, run: Run) -> None:
        """Refuse a run that cannot become steady."""
        _refuse_noise(run.stepper)

    def after_step(self, run: Run) -> None:
        """Look at the last step."""
        if run.reason is None and not run.stops and self._is_steady(run.stepper, run.end):
            run.stop("steady_state")
