"""The backward differentiation formulas on any grid: their weights, their local errors and the choice of the order."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache

from .coefficients import Weights, backward_euler_weights
from .history import History

HIGHEST_ORDER = 5
#: By order, the step times the frequency up to which an undamped oscillation grows by less than 1% in a step.
STABILITY_LIMITS = {1: math.inf, 2: math.inf, 3: 0.48, 4: 0.56, 5: 0.77}


def bdf_weights(history: History, step: float, order: int) -> Weights:
    """Return the weights of ``p'(t[n+1]) = f(u[n+1])``, where ``p`` runs through the new level and ``order`` more."""
    if order == 1:
        return backward_euler_weights(step)
    times = (*history.offsets()[-order:], step)
    gaps = [1 - time / step for time in times[:-1]]
    differences = divided_difference([time / step for time in times])
    past = [weight * math.prod(gaps) / gap / step for weight, gap in zip(differences, gaps, strict=False)]
    return Weights(times, (*past, sum(1 / gap for gap in gaps) / step), (*[0.0] * order, 1.0), order)


def divided_difference(nodes: list[float]) -> list[float]:
    """Return the weights of the leading coefficient of the polynomial through values at ``nodes``."""
    return [1 / math.prod(node - other for other in nodes if other != node) for node in nodes]


def error_weights(history: History, order: int, step: float | None = None) -> list[float] | None:
    """Return the weights, on the last levels, of the local error at an order; None if there are too few.

    It is the error of the newest level, or that to be expected of a further ``step``. Both count what later steps
    make of it, and so exceed the error of the step alone by ``1 + 1/2 + ... + 1/order``.
    """
    if len(history) < order + 2:
        return None
    offsets = history.offsets()[-order - 2 :]
    *past, new = offsets if step is None else [*offsets, step]
    unit = new - past[-1]
    factor = math.prod((new - time) / unit for time in past[-order:])
    return [factor * weight for weight in divided_difference([time / unit for time in offsets])]


def next_order(history: History, step: float, orders: range, size: Callable[[list[float]], float]) -> int:
    """Return the order for a step. ``size`` takes weights on the last levels, and gives the norm of their sum."""

    @cache
    def error(order: int) -> float:
        weights = error_weights(history, order, step)
        return math.inf if weights is None else size(weights)

    if len(history) < 4:
        return min(orders[-1], 2)
    order = last = max(min(history.newest.order, orders[-1], len(history) - 2), orders[0])
    while order > orders[0] and error(order) > error(order - 1):
        order -= 1
    return order + 1 if order == last < orders[-1] and error(order + 1) <= error(order) else order
