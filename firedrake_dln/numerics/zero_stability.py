"""A bound on what BDF makes of a perturbation, on any sequence of steps.

On ``u' = 0`` a step maps the last increments ``u[n] - u[n-1], ...`` by a companion matrix ``A``. The Gramian

    P <- s A P Aᵀ / DECAY² + e₁ e₁ᵀ

sums the squared responses to a unit perturbation of each step so far. The scale ``s <= 1`` keeps ``P₁₁ <= LIMIT²``, and
a step is admitted only if a reserve covers ``1 / √s``. So ``m`` steps on, a perturbation moves an increment by at most

    LIMIT * RESERVE * (DECAY * RECOVERY)**m.

A one-step method has ``P₁₁ = 1``, and is always admitted.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from .bdf import HIGHEST_ORDER, bdf_weights
from .coefficients import Weights
from .history import Array, History

#: Any limit gives zero-stability. From about twice this one on, periodic steps can amplify stiff modes.
LIMIT, DECAY = 3.0, 0.9
#: The reserve lets a start or a lone short step keep its order. It regains the second factor in each step.
RESERVE, RECOVERY = 3000.0, 1.05

#: The midpoint rule over this share of a step, and then BDF2, make TR-BDF2: an L-stable one-step method.
MIDPOINT_SHARE = 2 - math.sqrt(2)

#: A step this many times shorter than both its neighbours is joined to the one before.
SHORT_STEP = 5
#: Below this share of their span, rounding hides the distance between two levels.
SMALLEST_GAP = 1e-12

#: One increment more than a step needs, since two may be joined.
_SIZE = HIGHEST_ORDER
_ENTRIES = {f"gramian_factor_{i}{j}": (i, j) for i in range(_SIZE) for j in range(i + 1)}


@dataclass(frozen=True, eq=False)
class Amplification:
    """How far the steps up to a level have amplified perturbations. It depends on their weights alone."""

    #: The triangular ``L`` in ``P = L Lᵀ``. Unlike ``P`` it can be interpolated between levels.
    factor: Array
    reserve: float

    @classmethod
    def of(cls, scalars: Mapping[str, float]) -> Amplification:
        """Read it from a level's scalars. A level without them is a fresh start."""
        if "reserve" not in scalars:
            return cls(np.eye(_SIZE), RESERVE)
        factor = np.zeros((_SIZE, _SIZE))
        for name, entry in _ENTRIES.items():
            factor[entry] = scalars[name]
        return cls(factor, min(max(scalars["reserve"], 1.0), RESERVE))

    def scalars(self) -> dict[str, float]:
        """Return it as scalars of a level, so that a checkpoint holds it."""
        return {"reserve": self.reserve, **{name: float(self.factor[entry]) for name, entry in _ENTRIES.items()}}

    def admits(self, weights: Weights) -> bool:
        """Tell whether a step keeps the bound."""
        return _excess(self._carried(weights)) <= self.reserve

    def after(self, weights: Weights) -> Amplification:
        """Return it one step later."""
        carried = self._carried(weights)
        excess = max(_excess(carried), 1.0)
        factor = _triangular(np.hstack([carried / excess, np.eye(_SIZE, 1)]))
        return Amplification(factor, min(self.reserve / excess * RECOVERY, RESERVE))

    def joined(self) -> Amplification:
        """Return it with the last two increments as one."""
        newest, previous, *older = self.factor
        return replace(self, factor=_triangular(np.array([newest + previous, *older, np.zeros(_SIZE)])))

    def _carried(self, weights: Weights) -> Array:
        """Return ``A L / DECAY``."""
        of_increments = np.cumsum(weights.rate[:-2])[::-1] / weights.rate[-1]
        return np.vstack([of_increments @ self.factor[: len(of_increments)], self.factor[:-1]]) / DECAY


def thinned(history: History, step: float) -> History:
    """Return the history for a step, without a level just before the newest, which would cost BDF its order."""
    newest, previous = history.newest, history.previous
    # At order 2 there is none to lose, and TR-BDF2 is more accurate.
    if len(history) < 4 or previous.order <= 2 or SHORT_STEP * newest.step > min(step, previous.step):
        return history
    scalars = Amplification.of(newest.scalars).joined().scalars()
    return History((*history.levels[:-2], replace(newest, step=previous.step + newest.step, scalars=scalars)))


def admitted_weights(history: History, step: float, order: int) -> Weights | None:
    """Return those of the highest BDF from ``order`` down to 2 that keeps the bound, if there is one."""
    amplification = Amplification.of(history.newest.scalars)
    for candidate in range(order, 1, -1):
        gaps = [level.step for level in history.levels[1 - candidate :]]
        if min(gaps) > SMALLEST_GAP * sum(gaps) and amplification.admits(
            weights := bdf_weights(history, step, candidate)
        ):
            return weights
    return None


def with_amplification(history: History, weights: Weights) -> History:
    """Return a history whose newest level, which a step with ``weights`` has made, holds its amplification."""
    before = Amplification.of(history.previous.scalars if len(history) > 2 else {})
    return history.with_newest(scalars=before.after(weights).scalars())


def _triangular(factor: Array) -> Array:
    """Return the triangular factor of the same Gramian. With a positive diagonal it is unique."""
    lower = np.linalg.qr(factor.T, mode="r").T
    return np.asarray(lower * np.copysign(1, lower.diagonal()))


def _excess(carried: Array) -> float:
    return math.hypot(*carried[0]) / math.sqrt(LIMIT**2 - 1)
