"""The weights of a step of variable order, from the levels alone."""

from __future__ import annotations

import math

import numpy as np

from . import bdf
from .coefficients import Weights, dln_weights
from .fields import Fields, Mask
from .history import Array, History, combine
from .newton import UNDERFLOW
from .zero_stability import admitted_weights, thinned

#: After a step this many times shorter, the last slope may be of no use, so step control may try order 1.
STEP_JUMP = 10


def needs_midpoint_rule(history: History, accuracy: Array | None) -> bool:
    """Tell whether there are too few levels for order 2, with an estimate if step control asks for an ``accuracy``."""
    return len(history) < (2 if accuracy is None else 3)


def best_weights(
    history: History, step: float, accuracy: Array | None, highest: int, layout: Fields, counted: Mask
) -> Weights:
    """Return those of the order with the least error in the ``counted`` fields, or else the midpoint rule's."""
    history = thinned(history, step) if accuracy is None else history
    scales = layout.norms(history.newest.values)[0] if accuracy is None else np.resize(accuracy, len(counted))
    factors = np.divide(1.0, scales, out=np.zeros(len(counted)), where=counted & (scales > UNDERFLOW))

    def size(weights: list[float]) -> float:
        return math.hypot(*factors * layout.norms(combine(history.weighted(weights)))[0])

    # Stiff transients can favour order 1, but it leaves its error in the smooth modes, where that lasts.
    lowest = 1 if accuracy is not None and step > STEP_JUMP * history.newest.step else min(2, highest)
    order = bdf.next_order(history, step, range(lowest, highest + 1), size)
    if accuracy is not None or order == 1:  # Step control rejects a step whose perturbations have grown.
        return bdf.bdf_weights(history, step, order)
    return admitted_weights(history, step, order) or dln_weights(1.0, step, 0.0)
