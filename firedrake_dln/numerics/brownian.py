"""Independent Brownian motions that can be asked for any interval, in any order, and always give the same path.

Each value is drawn between two earlier ones, as in Lévy's construction, from a generator that is keyed by the time. The
intervals split at decimal times, so that a step such as 0.05 takes about one draw. Any other takes some thirty.
"""

from __future__ import annotations

import hashlib
import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np
from numpy.typing import NDArray

from .history import Array, combine

Keys = NDArray[np.uint64]
#: Times are rounded to so many digits, which absorbs the errors of their sums, but by less than this share of a step.
DIGITS, COARSEST_SHARE = 12, 1e-4
#: The values that are kept for the next steps: before the present time, and from it on.
KEPT_BEHIND, KEPT_AHEAD = 2, 8


def mixed(keys: Keys) -> Keys:
    """Scramble keys in place by the finalizer of SplitMix64 (Steele, Lea and Flood, 2014), and return them."""
    keys ^= keys >> np.uint64(30)
    keys *= np.uint64(0xBF58476D1CE4E5B9)
    keys ^= keys >> np.uint64(27)
    keys *= np.uint64(0x94D049BB133111EB)
    keys ^= keys >> np.uint64(31)
    return keys


def keys_of(labels: NDArray[np.int64]) -> Keys:
    """Return a random key for each row of whole numbers."""
    keys = np.zeros(len(labels), dtype=np.uint64)
    for column in labels.T:
        keys = mixed(keys + np.uint64(0x9E3779B97F4A7C15) + column.astype(np.uint64))
    return keys


def normals(keys: Keys, name: str) -> NDArray[np.float32]:
    """Return a standard normal number for each key, by Box and Muller's rule. Each name gives independent ones."""
    offset = np.uint64(int.from_bytes(hashlib.blake2b(name.encode(), digest_size=8).digest(), "little"))
    halves = mixed(keys + offset).view(np.uint32).astype(np.float32)
    radii = np.log((halves[::2] + np.float32(0.5)) * np.float32(2.0**-32))
    return np.sqrt(-2 * radii) * np.cos(halves[1::2] * np.float32(2 * math.pi * 2.0**-32))


class BrownianPath:
    """One motion for each key, which is zero at the time zero. Its memory does not grow with the run."""

    def __init__(self, keys: Keys, seed: int) -> None:
        self._keys, self.seed, self._zeros = keys, seed, np.zeros(len(keys))
        self._known: dict[Fraction, Array] = {}

    def increment(self, time: float, step: float) -> Array:
        """Return the change over a step."""
        start, end = _decimal(time, step), _decimal(time + step, step)
        first, second = self._at(start, step), self._at(end, step)
        self._keep(end, second, end)
        self._known[start] = first  # The step may be taken again.
        return second - first

    def _at(self, time: Fraction, step: float) -> Array:
        values = {**self._known, Fraction(0): self._zeros}
        if time in values:
            return values[time]
        draws = list(_draws(time))
        first = max(i for i, (_, *ends) in enumerate(draws) if all(end is None or end in values for end in ends))
        for middle, near, far in draws[first:]:
            drawn = values[middle] if middle in values else self._drawn(middle, near, far, values)
            values = {middle: drawn, near: values[near], **({} if far is None else {far: values[far]})}
            values[Fraction(0)] = self._zeros
            if far is None or abs(far - near) >= step:  # Finer ones serve no later step.
                self._keep(middle, drawn, time)
        return values[time]

    def _drawn(self, time: Fraction, near: Fraction, far: Fraction | None, values: dict[Fraction, Array]) -> Array:
        """Return the value on the bridge between two times, or beyond the only one."""
        share = 0.0 if far is None else float((time - near) / (far - near))
        value = normals(self._keys, f"{self.seed} {time}").astype(float)
        value *= math.sqrt(abs(time - near) * (1 - share))
        terms = [(1 - share, values[near])] + ([] if far is None else [(share, values[far])])
        return combine([(1.0, value), *terms])

    def _keep(self, time: Fraction, value: Array, present: Fraction) -> None:
        """Remember a value, and forget those that lie farthest from the present."""
        self._known[time] = value
        ahead, behind = sorted(t for t in self._known if t >= present), sorted(t for t in self._known if t < present)
        self._known = {t: self._known[t] for t in behind[-KEPT_BEHIND:] + ahead[:KEPT_AHEAD]}


def _decimal(time: float, step: float) -> Fraction:
    digits = math.ceil(math.log10(abs(time) / step / COARSEST_SHARE)) + 1 if abs(time) > step else 0
    return Fraction(f"{time:.{min(max(DIGITS, digits), 17) - 1}e}")


def _draws(time: Fraction) -> Iterator[tuple[Fraction, Fraction, Fraction | None]]:
    """Yield each time on the way to a decimal one, with those between which it is drawn, the one nearer zero first."""
    sign, near, far, scale = 1 if time > 0 else -1, 0, 1, 1
    top, bottom = abs(time.numerator), time.denominator
    yield Fraction(sign), Fraction(0), None
    while top > far * bottom:
        near, far = far, 10 * far
        yield Fraction(sign * far), Fraction(sign * near), None
    while top * scale != far * bottom:
        if far - near == 1:
            near, far, scale = 10 * near, 10 * far, 10 * scale
        unit = 10 ** (len(str(far - near - 1)) - 1)
        middle = near + (far - near) // unit // 2 * unit
        yield Fraction(sign * middle, scale), Fraction(sign * near, scale), Fraction(sign * far, scale)
        near, far = (near, middle) if top * scale <= middle * bottom else (middle, far)
