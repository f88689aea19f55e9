"""What the estimate of one attempt takes from those before it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..numerics.history import Array
from ..solvers.layout import Mask
from ..stepping.protocol import Stored
from .motion import Motion, Trend
from .ranges import DEFAULT_SHARE, Ranges

#: A sample costs about two thirds of a step. It is taken after this many, or once the step has changed by this factor.
STEPS_BETWEEN_SAMPLES, SAMPLE_REACH = 16, 2.0
#: The share of a foreseen size that outlives an attempt, once the field is on its way there.
FADING = 0.9


@dataclass(frozen=True)
class Sample:
    """What the costly measurements have shown, in types that JSON can hold."""

    step: float = math.inf
    age: int = 0
    #: The missing term over step times curvature, and the whole error over the sum of its two terms' sizes.
    gain: list[float] = field(default_factory=list)
    share: list[float] = field(default_factory=list)
    #: How far an error that is just allowed moves each algebraic field, if that has been needed.
    sensitivity: list[float] = field(default_factory=list)
    #: What rounding and the solves leave in each component, if that has been needed.
    noise: list[float] = field(default_factory=list)
    #: What rounding alone leaves there.
    rounding: list[float] = field(default_factory=list)

    def serves(self, step: float) -> bool:
        """Tell whether it still holds for a step."""
        return self.age < STEPS_BETWEEN_SAMPLES and 1 / SAMPLE_REACH < step / self.step < SAMPLE_REACH


@dataclass(frozen=True, eq=False)
class Foreseen:
    """What longer attempts have shown of sizes that are still zero.

    From zero a field rises like a power of ``t``, so its first step has the same relative error at any length. It can
    meet a relative test only beside the size that a longer step would reach.
    """

    #: The size of each field; and the range and the change of each component.
    sizes: Array
    widths: Array
    changes: Array

    def with_attempt(self, reached: Foreseen, is_zero: Mask, before: Ranges, is_start: bool) -> Foreseen:
        """Return it with what one more attempt has ``reached``. ``is_zero`` marks the fields that were zero before."""
        sizes = self.sizes if len(self.sizes) == len(reached.sizes) else 0 * reached.sizes
        widths = self.widths * np.where(before.widths < DEFAULT_SHARE * self.widths, 1.0, FADING)
        return Foreseen(
            np.maximum(FADING * sizes, reached.sizes * is_zero),
            widths,
            np.maximum(FADING * self.changes, reached.changes) * is_start,
        ).with_widths(reached.widths, before)

    def with_widths(self, widths: Array, before: Ranges) -> Foreseen:
        """Return it with further ranges, for the components that have had next to none."""
        return replace(self, widths=np.maximum(self.widths, widths * (before.widths < DEFAULT_SHARE * widths)))


@dataclass(frozen=True, eq=False)
class Memory:
    """All of it. A part is None until there has been an attempt or a step to fill it."""

    sample: Sample = Sample()
    ranges: Ranges | None = None
    trend: Trend | None = None
    foreseen: Foreseen | None = None

    def after(self, motion: Motion | None) -> Memory:
        """Return it once the attempt has been accepted."""
        if motion is None:
            return self
        return replace(self, trend=self.trend.after(motion) if self.trend else Trend.first(motion))

    def stored(self) -> Stored:
        """Return all but the sample in types that JSON can hold."""
        parts = {key: part for key in _PARTS if (part := getattr(self, key)) is not None}
        return {key: {name: np.asarray(a).tolist() for name, a in vars(part).items()} for key, part in parts.items()}

    @classmethod
    def restored(cls, sample: Sample, stored: Stored) -> Memory:
        """Return the memory that `stored` has described."""
        arrays = {key: {name: np.array(a)[()] for name, a in stored[key].items()} for key in _PARTS.keys() & stored}
        return cls(sample, **{key: _PARTS[key](**entries) for key, entries in arrays.items()})


_PARTS: dict[str, Any] = {"ranges": Ranges, "trend": Trend, "foreseen": Foreseen}
