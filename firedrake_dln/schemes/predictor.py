"""The predictor from which a step's solve starts: the extrapolation that came nearest in the step before."""

from __future__ import annotations

import numpy as np

from ..numerics.coefficients import Weights, lagrange_weights
from ..numerics.estimate import prediction_weights
from ..numerics.history import Array, History
from ..solvers.layout import Mask
from ..taping.trace import Trace

#: At a step this much longer than the last, no extrapolation of a higher order than step control's is safe.
LONG_STEP = 3
CONSTANT, PARABOLA, CUBIC = range(3)


class Predictor:
    """Chooses among ``u[n]``, the prediction and a cubic. Each digit that it gains saves a linear solve one.

    A higher order is better while the solution is smooth in time, and worse where stiff modes zigzag.
    """

    def __init__(self, trace: Trace, compared: Mask) -> None:
        """``compared`` marks the fields in which a predictor must be near."""
        self._trace, self._compared, self._best = trace, compared, PARABOLA
        self._candidates: dict[int, Array] = {}

    def __call__(self, history: History, weights: Weights, is_controlled: bool) -> Array:
        """Return the predictor. Step control keeps an extrapolation close, but a fixed step may be far too long."""
        step, recent = weights.step, [level.step for level in history.levels[1:][-3:]]
        self._candidates = candidates = {}
        combine = self._trace.combine
        if not is_controlled or weights.is_instant:
            candidates[CONSTANT] = history.newest.values
        if not weights.is_instant and (is_controlled or step < LONG_STEP * history.newest.step):
            candidates[PARABOLA] = combine(history.weighted(prediction_weights(history, step)))
            if len(recent) == 3 and step < LONG_STEP * min(recent):
                candidates[CUBIC] = combine(history.weighted(lagrange_weights(history.offsets()[-4:], step)))
        return candidates[min(candidates, key=lambda kind: abs(kind - self._best))]

    def learn(self, new: Array) -> None:
        """Take note of the level that the solve has found. A higher order must be nearer in every field."""
        if len(self._candidates) > 1:
            misses = self._trace.layout.norms(*(new - other for other in self._candidates.values()))[:, self._compared]
            gains = np.append((misses[1:] <= misses[:-1]).all(axis=1), False)
            self._best = list(self._candidates)[int(gains.argmin())]
        self._candidates = {}
