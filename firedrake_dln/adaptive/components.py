"""The scales on which two runs are compared. Each component has its own, so no unit and no origin matters."""

from __future__ import annotations

import math
from dataclasses import replace

import firedrake as fd
import numpy as np

from ..numerics.history import Array, History
from ..stepping.state import Attempt
from ..stepping.system import System

#: The relative change of the levels that stands for their rounding.
NOISE_PROBE = 2.0**-43
#: The noise of a run over that of one step.
ACCUMULATION = 100.0


class Components:
    """The scalar components of a system's fields. Algebraic entries count as zeros."""

    def __init__(self, system: System) -> None:
        self._system, self._layout, algebraic = system, system.layout, system.algebraic
        self._kept = 1.0 if algebraic is None else 1.0 * ~algebraic
        self._entries, self.fields = self._layout.components, self._layout.component_fields

    def extremes(self, *arrays: Array) -> Array:
        """Return the highest value of each component, and minus the lowest. Their sum is its range."""
        kept = [values * self._kept for values in arrays]
        own = [
            [max((sign * values[entries]).max(initial=-math.inf) for values in kept) for entries in self._entries]
            for sign in (1, -1)
        ]
        extremes: Array = self._layout.max(np.array(own))
        return extremes

    def peaks(self, values: Array) -> Array:
        """Return the largest size of an entry of each component."""
        peaks: Array = self.extremes(values).max(axis=0)
        return peaks

    def noise(self, attempt: Attempt) -> Array:
        """Return what rounding and the solves may leave in each component, from one more tight solve of an attempt.

        Only the equation can tell a component in small units from one that holds nothing but the others' rounding.
        """
        newest, rng = attempt.history.newest.values, self._layout.noise
        levels = [
            replace(level, values=level.values * (1 + NOISE_PROBE * rng(i)))
            for i, level in enumerate(attempt.start.levels)
        ]
        again, noise = replace(attempt, steps=(), history=History(tuple(levels))), NOISE_PROBE * self.peaks(newest)
        if not attempt.is_sliver:
            try:
                for step in attempt.steps:
                    again = self._system.after(again, step * (1 - NOISE_PROBE), None)
                noise = np.maximum(noise, self.peaks(again.history.newest.values - newest))
            except fd.ConvergenceError:
                pass  # Then less is excused.
        return ACCUMULATION * noise
