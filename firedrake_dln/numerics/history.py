"""The last levels of a run. A history never changes: a step makes a new one, so nothing needs undoing."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg.blas import daxpy

from .coefficients import Weights, dln_weights, lagrange_weights

Array = NDArray[np.float64]
#: Pairs of a weight and an array.
Terms = Iterable[tuple[float, Array]]
Combine = Callable[[Terms], Array]

#: The levels that a step's estimates need, beyond its order.
SPARE_LEVELS = 3
#: A step this much shorter than the last is the rounding error of a sum of times.
SLIVER = 1e-9


def combine(terms: Terms) -> Array:
    """Return the weighted sum of arrays, as a new array."""
    (weight, array), *rest = terms
    total: Array = weight * array
    for weight, array in rest:
        if weight and total.size:
            total = daxpy(array, total, a=weight)
    return total


@dataclass(frozen=True, eq=False)
class Level:
    """The solution at one time, and what later steps need to know of the step that made it."""

    values: Array
    step: float = 0.0
    theta: float = 1.0
    scalars: Mapping[str, float] = field(default_factory=dict)
    #: ``u_β``, kept only where algebraic fields are extrapolated from it, and how long before the level it holds.
    stage: Array | None = None
    stage_lag: float = 0.0
    order: int = 2
    #: The very time at which it was solved, kept only where a rounding error could flip a condition under ``Dt``.
    time: float | None = None


@dataclass(frozen=True, eq=False)
class History:
    """Levels from the oldest to the newest. Times are offsets from the newest, so they are exact at any ``t``."""

    levels: tuple[Level, ...]

    def __len__(self) -> int:
        return len(self.levels)

    @property
    def newest(self) -> Level:
        """The level n."""
        return self.levels[-1]

    @property
    def previous(self) -> Level:
        """The level n-1. Without one it is the level n, which the midpoint rule gives no weight."""
        return self.levels[-min(2, len(self))]

    def offsets(self) -> list[float]:
        """Return the time of each level, less that of the newest."""
        offsets = [0.0]
        for level in self.levels[:0:-1]:
            offsets.append(offsets[-1] - level.step)
        return offsets[::-1]

    def next_weights(self, theta: float, step: float) -> Weights:
        """Return the weights of the next step: the midpoint rule's, if there is only one level."""
        return dln_weights(theta if len(self) > 1 else 1.0, step, self.newest.step)

    def extended(self, level: Level) -> History:
        """Return the history with one more level."""
        return History((*self.levels, level))

    def trimmed(self) -> History:
        """Return the history without the levels that a further step makes useless."""
        kept = max(self.newest.order, 2) + SPARE_LEVELS
        return self if len(self) <= kept else History(self.levels[-kept:])

    def last_values(self, count: int) -> tuple[Array, ...]:
        """Return the values of the last levels. The oldest stands in for those that are missing."""
        return tuple(self.levels[-min(i, len(self))].values for i in range(count, 0, -1))

    def arrays(self) -> list[Array]:
        """Return the values and the stages of all levels."""
        return [array for level in self.levels for array in (level.values, level.stage) if array is not None]

    def with_newest(self, **changes: Any) -> History:
        """Return the history with some attributes of its newest level replaced."""
        return History((*self.levels[:-1], replace(self.newest, **changes)))

    def weighted(self, weights: Sequence[float]) -> Terms:
        """Pair ``weights`` with the values of as many of the last levels."""
        return [(w, level.values) for w, level in zip(weights, self.levels[-len(weights) :], strict=True)]

    def combined(self, weights: Sequence[float] | None) -> Array | None:
        """Return the weighted sum of the last levels, if there are weights."""
        return None if weights is None else combine(self.weighted(weights))

    def interpolation(self, offset: float) -> list[tuple[float, Level]]:
        """Return the weighted levels of the interpolant at ``offset``: of the step's order, and at least a parabola."""
        offsets = self.offsets()
        last = next((i for i in range(min(2, len(self) - 1), len(self)) if offsets[i] >= offset), len(self) - 1)
        chosen = list(range(max(last - 1, 0), last + 1))
        for i in range(last - 2, -1, -1):
            # A level just beside another would turn their rounding errors into curvature.
            is_far = offsets[chosen[0]] - offsets[i] > 0.01 * self.levels[last].step
            if is_far and len(chosen) <= max(self.levels[last].order, 2):
                chosen.insert(0, i)
        weights = lagrange_weights([offsets[i] for i in chosen], offset)
        return [(weight, self.levels[i]) for weight, i in zip(weights, chosen, strict=True)]

    def parabola(self, offset: float) -> list[float]:
        """Return the weights, on the last three levels, of the parabola through them."""
        return lagrange_weights(self.offsets()[-3:], offset)

    def extrapolation(self, step: float) -> list[tuple[float, Level]] | None:
        """Return the weighted levels of the straight line to the next level, or None if there is no line.

        It passes over very short steps, whose slope is mostly the error of the long step before.
        """
        offsets = self.offsets()
        base = next((i for i in range(len(self) - 2, -1, -1) if -offsets[i] >= step / 10), 0)
        if -offsets[base] < 1e-6 * step:
            return None
        ratio = step / -offsets[base]
        return [(-ratio, self.levels[base]), (1 + ratio, self.newest)]

    def moved(self, offset: float, combine: Combine = combine) -> History:
        """Return the history with its newest level moved by ``offset`` along the interpolant."""
        parts = self.interpolation(offset)
        offsets = self.offsets()
        margin = SLIVER * self.newest.step
        kept = [level for level, at in zip(self.levels[:-1], offsets, strict=False) if at < offset - margin]
        level = replace(
            self.newest,
            values=combine([(weight, level.values) for weight, level in parts]),
            step=offset - offsets[len(kept) - 1] if kept else 0.0,
            scalars=combine_scalars(parts),
            stage_lag=self.newest.stage_lag + offset,
            time=None if self.newest.time is None else self.newest.time + min(offset, 0.0),
        )
        return History((*kept, level))


def combine_scalars(parts: Sequence[tuple[float, Level]]) -> dict[str, float]:
    """Return the weighted sum of the levels' scalars, for each name that all of them have."""
    names = [name for name in parts[0][1].scalars if all(name in level.scalars for _, level in parts)]
    return {name: sum(weight * level.scalars[name] for weight, level in parts) for name in names}
