"""How far each component has ranged over a run. That is its unit for the default tolerance."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..numerics.history import Array
from ..solvers.component_norms import Moments
from .tolerance import Tolerance

#: The local error that the default tolerance allows a component, as a share of its range.
DEFAULT_SHARE = 1e-4
#: A solution whose range is below this share of its size is at rest, and any tolerance suits it.
FLAT_RANGE = 1e-10


@dataclass(frozen=True, eq=False)
class Ranges:
    """For each component: the extremes of its mean, its largest deviation from the mean, and its largest size."""

    lowest: Array
    highest: Array
    deviation: Array
    size: Array

    @classmethod
    def of(cls, level: Moments) -> Ranges:
        """Return those of a single level."""
        return cls(level.mean, level.mean, level.deviation, level.sizes[0])

    def including(self, level: Moments) -> Ranges:
        """Return them with one more level."""
        return replace(
            self,
            lowest=np.minimum(self.lowest, level.mean),
            highest=np.maximum(self.highest, level.mean),
            deviation=np.maximum(self.deviation, level.deviation),
            size=np.maximum(self.size, level.sizes[0]),
        )

    @property
    def widths(self) -> Array:
        """The range of each component, in space and in time. It does not depend on the component's origin."""
        return np.hypot(self.highest - self.lowest, self.deviation)


def loose_tolerance(tolerance: Tolerance, ranges: Ranges) -> str | None:
    """Return a warning if the user's tolerance allows a step more error than the solution's whole range."""
    if tolerance.is_default or tolerance.has_own_norm:
        return None
    widths, sizes = tolerance.of_constants(ranges.widths), tolerance.of_constants(ranges.size)
    allowed = tolerance.allowed(sizes)
    is_judged = np.isfinite(allowed) & (widths > FLAT_RANGE * sizes)
    if not is_judged.any() or (allowed <= widths)[is_judged].any():
        return None
    better = ", ".join(f"{DEFAULT_SHARE * width or limit:.0e}" for width, limit in zip(widths, allowed, strict=True))
    return (
        f"The tolerance allows each step an L² error of {allowed[is_judged].max():.2g}, but the solution's whole range "
        f"so far is {widths[is_judged].max():.2g} in that norm, so it is too large to mean anything. Leave tol and "
        f"rtol out, or pass tol={better if len(widths) == 1 else f'[{better}]'} alone."
    )
