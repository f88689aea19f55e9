"""What the few samples of a step miss of ``F``: a short pulse, whole periods of a forcing, a threshold of the solution.

The error test sees none of these while the solution has been a polynomial, and the steps keep doubling.
"""

from __future__ import annotations

import numpy as np

from ..numerics.coefficients import lagrange_weights
from ..numerics.history import Array
from ..stepping.multistep import Attempt, MultistepStepper

#: About Lobatto's nodes, as fractions of the step. They keep clear of a jump at a stop time.
NODES = np.array([1e-6, 0.17, 0.5, 0.83, 1 - 1e-6])
#: The samples lie evenly, but on no grid whose spacing a period could divide. Each has a place of its own.
SAMPLES = 1e-3 + (1 - 2e-3) * (np.arange(1, 988) * (np.sqrt(5) - 1) / 2 % 1)
_QUARTIC = np.array([lagrange_weights(NODES.tolist(), fraction) for fraction in SAMPLES])
_CHORD = np.array([lagrange_weights(NODES[[0, -1]].tolist(), fraction) for fraction in NODES])
_FRACTIONS = np.column_stack([np.tile(NODES, (len(SAMPLES), 1)), SAMPLES])
#: A formula is missed if it leaves the quartic through the nodes by these fractions of: the nodes' distance from their
#: chord, its whole range, and its size. A kink exceeds the first wherever it lies.
OF_BEND, OF_RANGE, OF_SIZE = 0.05, 2e-3, 1e-12


def missed_data(stepper: MultistepStepper, attempt: Attempt) -> Array | None:
    """Return what the last attempt has missed could do to its result, or None if it has missed nothing."""
    linearization, step, layout = stepper.estimates.linearization, sum(attempt.steps), stepper.layout
    old, new = attempt.history.levels[len(attempt.start) - 1].values, attempt.history.newest.values
    if linearization is None:
        return None
    values = linearization.sampled_step(attempt.time + step * _FRACTIONS, _FRACTIONS, old, new)
    if values is None:
        return None
    nodes = values[..., :-1]
    gaps = np.abs(values[..., -1] - (nodes * _QUARTIC).sum(axis=2))
    parts = gaps, np.abs(nodes - nodes[..., [0, -1]] @ _CHORD.T), values, -values
    gap, bend, high, low = layout.max(np.array([part.reshape(len(values), -1).max(axis=1) for part in parts]))
    is_missed = gap > OF_BEND * bend + OF_RANGE * (high + low) + OF_SIZE * np.maximum(high, low)
    if not is_missed.any():
        return None
    worst = np.unique(layout.max(gaps[is_missed]).argmax(axis=1))
    fractions = np.append(NODES, SAMPLES[worst])
    effects = linearization.effects(
        (attempt.time + step * fractions).tolist(),
        [old + fraction * (new - old) for fraction in fractions],
        np.hstack([-_QUARTIC[worst], np.eye(len(worst))]),
        new,
    )
    return np.abs(effects).max(axis=0) if effects else None
