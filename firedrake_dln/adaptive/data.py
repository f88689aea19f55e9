"""Data in ``t`` that a step's few samples miss, such as a short pulse or whole periods of a forcing."""

from __future__ import annotations

import numpy as np

from ..numerics.coefficients import lagrange_weights
from ..numerics.history import Array
from ..stepping.multistep import Attempt, MultistepStepper

#: The step's start, middle and end, as shares of it. They keep clear of a jump at a stop time.
NODES = [1e-6, 0.5, 1 - 1e-6]
#: The samples lie evenly, but on no grid whose spacing a period could divide. Each has a place of its own.
SAMPLES = 1e-3 + (1 - 2e-3) * (np.arange(1, 988) * (np.sqrt(5) - 1) / 2 % 1)
_PARABOLA = np.array([lagrange_weights(NODES, share) for share in SAMPLES])
_SHARES = np.column_stack([np.tile(NODES, (len(SAMPLES), 1)), SAMPLES])
#: Data are missed if they leave the parabola through the nodes by the first share of what those show, and by more than
#: the second share of their size.
MISSED, ROUNDING = 0.3, 1e-12


def missed_data(stepper: MultistepStepper, attempt: Attempt) -> Array | None:
    """Return what the data that the last attempt has missed could do to its result, or None if it has missed none."""
    linearization, step = stepper.estimates.linearization, sum(attempt.steps)
    times = attempt.time + step * _SHARES
    if linearization is None or (values := linearization.sampled_data(times)) is None:
        return None
    nodes, samples = values[..., :3], values[..., 3]
    gaps = np.abs(samples - (nodes * _PARABOLA).sum(axis=2))
    shown = MISSED * np.ptp(nodes, axis=2).max(axis=1) + ROUNDING * np.abs(values).max(axis=(1, 2))
    effects = []
    for worst in sorted({int(gap.argmax()) for gap, limit in zip(gaps, shown, strict=True) if gap.max() > limit}):
        effects.append(
            linearization.data_effect(attempt.history.newest.values, times[worst].tolist(), [*-_PARABOLA[worst], 1.0])
        )
    found = [np.abs(effect) for effect in effects if effect is not None]
    return np.max(found, axis=0) if found else None
