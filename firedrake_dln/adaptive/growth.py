"""The limit that a growing mode sets to the step, before any error estimate can see that mode."""

from __future__ import annotations

import math
import warnings
from dataclasses import asdict, dataclass, field, replace
from functools import partial

import numpy as np

from ..numerics.growth import Mode
from ..numerics.history import Array
from ..solvers.component_norms import ComponentNorms
from ..solvers.layout import Mask
from ..stepping.protocol import Stored
from ..stepping.state import Attempt, State
from ..stepping.system import System
from .motion import Motion, Trend

#: By order, the step times the growth rate at which that rate is about 3% off.
GROWTH_LIMITS = {1: 0.1, 2: 0.35, 3: 0.6, 4: 0.8, 5: 1.0}
#: Multiples of that limit: at which it matters, at which a step is rejected, and at which a mode is not followed.
NEAR, TOO_LONG, FAR_TOO_LONG = 0.8, 1.4, 5.0
#: A search serves for this many steps, and up to a step this many times longer.
LIFE, REACH = 64, 8.0
#: Its shorter lives, while the rates may change fast; and its reach while a component is at rest.
SHORT_LIFE, SHORTEST_SEARCH_LIFE, SHORT_REACH = 12, 2, 1.9
#: The limit allows for an oscillation whose frequency is up to this many times its growth rate.
WEAKEST_GROWTH = 100.0
#: A mode lives in the components that hold this share of its largest part.
CARRIED = 0.1
#: After so many e-foldings from rest, rounding sets the onset. After the second number nothing is there to grow.
UNSEEDED, NO_SEED = 15.0, 80.0
#: The rounding of a level's last digit, over that which the test of the motion ignores.
LAST_DIGIT = 3e-3


@dataclass(frozen=True)
class Search:
    """What the last search has shown, in types that JSON can hold."""

    #: The inverse of the time that a step must resolve, and the growth rate, or zeros; and whether they are confirmed.
    modulus: float = 0.0
    rate: float = 0.0
    is_confirmed: bool = False
    #: The step at the last search, and the steps since then.
    step: float = 0.0
    age: int = 0
    #: What carries the mode, as flat indices into a `Motion`; and its e-foldings since that was found faded or at rest.
    components: list[int] = field(default_factory=list)
    unseeded: float | None = None
    was_at_rest: bool = False


@dataclass(frozen=True)
class Dormant:
    """Components that are unstable but hold no seed. The searches pass over them, so that they hide no other mode."""

    components: list[int] = field(default_factory=list)
    rate: float = 0.0
    e_foldings: float = 0.0


@dataclass(frozen=True, eq=False)
class Growth:
    """All that is known of growing modes."""

    search: Search = Search()
    dormant: Dormant = Dormant()
    #: If a component has rested in the last step: the motion, and the size of each component.
    resting: tuple[Motion, Array] | None = None

    def longest_step(self, order: int) -> float:
        """Return the longest step that follows the mode."""
        return GROWTH_LIMITS[order] / self.search.modulus if self.search.is_confirmed else math.inf

    def stored(self) -> Stored:
        """Return it in types that JSON can hold."""
        return {"growth": asdict(self.search), "dormant": asdict(self.dormant)}

    @classmethod
    def restored(cls, stored: Stored) -> Growth:
        """Return what `stored` has described."""
        return cls(Search(**stored.get("growth", {})), Dormant(**stored.get("dormant", {})))


def _modulus(mode: Mode) -> float:
    """Return the size of the eigenvalue, raised for an oscillation whose growth a slight damping would outweigh."""
    size = abs(mode.eigenvalue)
    return size * min(size / mode.eigenvalue.real, WEAKEST_GROWTH) ** (1 / 3)


def _unseeded_growth(state: Search, rate: float) -> float:
    """Return about the e-foldings of a resting mode, whose rate has risen to ``rate`` since the last search."""
    return (state.unseeded or 0.0) + max(rate - state.rate, 0.0) * max(state.age - 1, 0) * state.step / 2


def _life(last: Search, motion: Motion, trend: Trend, limit: float, is_near: bool) -> int:
    """Return the steps for which the last search serves. A motion that outruns the limit shows a faster mode."""
    outruns = (motion.change / motion.step > math.exp(TOO_LONG * limit) * trend.rates) & ~motion.is_at_rest
    if motion.holds_faded_seed or (last.modulus < 2 * last.rate and outruns.flat[last.components].any()):
        return SHORTEST_SEARCH_LIFE
    return SHORT_LIFE if is_near or outruns.any() else LIFE


class GrowthLimit:
    """Searches the linearized equation now and then, and warns of an onset that the run cannot have right."""

    def __init__(self, system: System, components: ComponentNorms) -> None:
        self._linearization, self._components = system.estimates.linearization, components
        self._holds_time = self._linearization is not None and self._linearization.holds_time
        self._warned: set[str] = set()

    def hides_growth(self, growth: Growth, attempt: Attempt, points: list[tuple[float, Array]], sizes: Array) -> bool:
        """Tell whether data within a step, at these times and states, make a mode grow too fast for it."""
        if not self._holds_time:
            return False
        limit = TOO_LONG * GROWTH_LIMITS[attempt.history.newest.order]
        modes = (self._search(growth, u, t, sizes, True) for t, u in points)
        return any(m is not None and m.is_confirmed and m.eigenvalue.real * attempt.steps[-1] > limit for m in modes)

    def updated(
        self, growth: Growth, attempt: Attempt, motion: Motion, trend: Trend | None, sizes: Array, is_long: bool
    ) -> Growth:
        """Return what is known after a search round the attempt that was solved last, if that is due.

        A start has no ``trend``. A step ``is_long`` if the data may change much within it, unseen by its error.
        """
        old, step, limit = growth.search, attempt.steps[-1], GROWTH_LIMITS[attempt.history.newest.order]
        has_woken = not motion.is_at_rest[0, growth.dormant.components].all()
        is_sudden = has_woken or (trend is not None and old.age > 0 and trend.is_broken_by(motion))
        rests = trend is not None and bool(motion.is_at_rest[0, self._components.evolving & (sizes > 0)].any())
        is_near = step * old.modulus > NEAR * limit
        # At rest the solver's matrix may be of any age.
        life_at_rest = SHORTEST_SEARCH_LIFE if old.was_at_rest else SHORT_LIFE
        is_stale = rests and (step > SHORT_REACH * old.step or old.age >= life_at_rest)
        is_stale |= is_long and self._holds_time and trend is not None and not rests
        is_urgent = is_sudden or is_stale or (is_near and not old.is_confirmed)
        growth = Growth(old, Dormant() if has_woken else growth.dormant, (motion, sizes) if rests else None)
        life = LIFE if trend is None else _life(old, motion, trend, limit, is_near)
        if not (is_urgent or trend is None or step > REACH * old.step or old.age >= life):
            return growth
        mode, growth = self._seeded_mode(growth, attempt, motion, sizes, is_urgent)
        if mode is None:
            return replace(growth, search=Search(step=step))
        return self._with_mode(growth, mode, attempt, motion, trend, is_sudden)

    def _with_mode(
        self, growth: Growth, mode: Mode, attempt: Attempt, motion: Motion, trend: Trend | None, is_sudden: bool
    ) -> Growth:
        old, step, limit = growth.search, attempt.steps[-1], GROWTH_LIMITS[attempt.history.newest.order]
        is_carried, rate = self._carriers(mode), mode.eigenvalue.real
        components = np.flatnonzero(is_carried).tolist()
        unseeded = 0.0 if motion.holds_faded_seed and old.unseeded is None else old.unseeded
        new = Search(_modulus(mode), rate, mode.is_confirmed, step, 0, components, unseeded, old.was_at_rest)
        if trend is None or not mode.is_confirmed:
            return replace(growth, search=new)
        is_growing = motion.change / motion.step > trend.rates * math.exp(min(rate * step / 4, 1.0))
        is_at_rest = bool((is_carried & motion.is_at_rest).any())
        if is_at_rest and not (is_growing & is_carried & ~motion.is_at_rest).any():
            new = replace(new, unseeded=_unseeded_growth(old, rate), was_at_rest=True)
        growth = replace(growth, search=new)
        is_late = trend.steps[-1] * abs(mode.eigenvalue) > FAR_TOO_LONG * limit
        was_let_go = (is_carried & ~trend.is_followed & (trend.ratios > FAR_TOO_LONG)).any()
        if (was_let_go and rate < abs(mode.eigenvalue) / 2) or (
            is_late and old.age > SHORTEST_SEARCH_LIFE and not (is_sudden or is_at_rest)
        ):
            self.warn_of_long_steps(growth, attempt.time)
        return growth

    def _seeded_mode(
        self, growth: Growth, attempt: Attempt, motion: Motion, sizes: Array, is_urgent: bool
    ) -> tuple[Mode | None, Growth]:
        """Return the fastest mode that has something to grow from. If it limits the step, it is confirmed."""
        old, near = growth.search, NEAR * GROWTH_LIMITS[attempt.history.newest.order] / attempt.steps[-1]
        search = partial(self._search, growth, attempt.history.newest.values, attempt.end_time, sizes)
        mode = search(is_urgent)
        if mode is None and not is_urgent and old.is_confirmed and old.modulus > 2 * old.rate:
            mode = search(True)  # The quick search can miss so weak a growth.
        elif mode is not None and not is_urgent and _modulus(mode) > near:
            is_known = old.is_confirmed and _modulus(mode) < TOO_LONG * old.modulus
            mode = Mode(*mode[:2], True) if is_known else search(True)
        if mode is None or not mode.is_confirmed:
            return mode if mode is not None and _modulus(mode) <= near else None, growth
        has_waited = old.was_at_rest and (old.unseeded or 0.0) > NO_SEED
        is_dormant = self._carriers(mode)[0] & (motion.is_at_rest[0] if has_waited else motion.change[0] == 0)
        if not is_dormant.any():
            return mode, growth
        components = growth.dormant.components + np.flatnonzero(is_dormant).tolist()
        dormant = replace(growth.dormant, components=components, rate=max(growth.dormant.rate, mode.eigenvalue.real))
        growth = replace(growth, search=replace(old, unseeded=None, was_at_rest=False), dormant=dormant)
        return self._seeded_mode(growth, attempt, motion, sizes, True)

    def after_step(self, growth: Growth, attempt: Attempt, motion: Motion) -> Growth:
        """Return what is known once an attempt has been accepted."""
        search, dormant, step = replace(growth.search, age=growth.search.age + 1), growth.dormant, sum(attempt.steps)
        dormant = replace(dormant, e_foldings=dormant.e_foldings + dormant.rate * step)
        if dormant.e_foldings > UNSEEDED:
            self._warn_of_no_seed(attempt.end_time, dormant.rate)
        if search.unseeded is not None:
            search = replace(search, unseeded=(unseeded := search.unseeded + search.rate * step))
            amplified = motion.rounding * math.exp(min(unseeded, NO_SEED))
            is_rounding = amplified * (1.0 if search.was_at_rest else LAST_DIGIT) > motion.scale
            if unseeded > UNSEEDED and is_rounding.flat[search.components].any():
                self._warn_of_no_seed(attempt.end_time, search.rate)
            elif unseeded > UNSEEDED:  # It has risen too far to have come from rounding.
                search = replace(search, was_at_rest=False)
        return replace(growth, search=search, dormant=dormant)

    def review(self, growth: Growth, state: State) -> None:
        """Warn if a run is about to end with a resting component that has become unstable since the last search."""
        if growth.resting is None or growth.search.age < 2:
            return
        motion, sizes = growth.resting
        mode = self._search(growth, state.history.newest.values, state.time, sizes, True)
        is_unstable = mode is not None and mode.is_confirmed and (self._carriers(mode) & motion.is_at_rest).any()
        if mode is not None and is_unstable and _unseeded_growth(growth.search, mode.eigenvalue.real) > UNSEEDED:
            self._warn_of_no_seed(state.time, mode.eigenvalue.real)

    def _warn_of_no_seed(self, time: float, rate: float) -> None:
        self._warn(
            "unseeded",
            f"By t = {time:.6g} a mode has been unstable for long, at a rate of {rate:.3g}, but its seed was zero or "
            "had decayed below what the steps resolve. So rounding errors may set the onset, if there is one. Add a "
            "perturbation when the state becomes unstable.",
        )

    def warn_of_long_steps(self, growth: Growth, time: float) -> None:
        """Say that steps have been taken which damp the mode."""
        self._warn(
            "late",
            f"At t = {time:.6g} a mode grows at a rate of {growth.search.rate:.3g}, which the steps have been too long "
            "to follow, so its onset may be late. Keep the steps below "
            f"{GROWTH_LIMITS[2] / growth.search.modulus:.2g}: see dtmax and dtmin.",
        )

    def _search(self, growth: Growth, level: Array, time: float, sizes: Array, is_thorough: bool) -> Mode | None:
        if self._linearization is None:
            return None
        ignored = growth.dormant.components
        return self._linearization.growing_mode(level, time, sizes, is_thorough=is_thorough, ignored=ignored)

    def _carriers(self, mode: Mode) -> Mask:
        parts = np.hypot(*(part.sizes for part in self._components(*mode.parts))) * self._components.evolving
        return parts > CARRIED * parts.max()

    def _warn(self, kind: str, message: str) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            warnings.warn(message, RuntimeWarning, stacklevel=2)
