"""How much residual rounding explains, measured row by row on the true residual."""

from __future__ import annotations

from collections import deque

import numpy as np

from ..numerics.history import Array
from ..numerics.newton import ROUNDING, UNDERFLOW
from .layout import Layout
from .problem import Candidate, Residual

#: The effect of rounding is measured with a relative change of this size, about 100 times larger, and scaled down.
ROUNDING_PROBE = 2.0**-40
#: The samples that make up the size of a row, and the tests after which one of them is renewed.
ROUNDING_SAMPLES, SAMPLE_LIFE = 3, 64


class Rounding:
    """Perturbs a level at random, and sees how far each row of the residual moves.

    Attributes
    ----------
    usual : array
        The mean of the last samples. It may be out of date, so it must never excuse a residual.
    weights : array
        Its inverse, which makes rows of any size count alike.
    """

    def __init__(self, residual: Residual, layout: Layout) -> None:
        self._residual, self._layout = residual, layout
        self._samples: deque[Array] = deque(maxlen=ROUNDING_SAMPLES)
        self.usual, self.weights = np.zeros((2, layout.size))
        self._largest, self._age, self._seed = np.zeros(len(layout.fields)), 0, 0

    def keep_up(self, candidate: Candidate) -> bool:
        """Take samples if there are too few recent ones, and tell whether that was so."""
        self._age += 1
        count = max(ROUNDING_SAMPLES - len(self._samples), self._age > SAMPLE_LIFE)
        for _ in range(count):
            self.sample(candidate)
        return bool(count)

    def sample(self, candidate: Candidate, *, at_largest: bool = False) -> Array:
        """Measure it now. With ``at_largest`` each field counts with the largest size that it has had."""
        self._largest = np.maximum(self._largest, self._layout.peaks(candidate.step.current)[0])
        peaks = self.peaks(candidate)
        sample = self.effect(candidate, np.maximum(peaks, self._largest) if at_largest else peaks)
        sample += self._of_terms()
        self._samples.append(sample)
        self._age, self.usual = 0, np.mean(self._samples, axis=0)
        self.weights = np.divide(1.0, self.usual, out=np.zeros(len(sample)), where=self.usual > UNDERFLOW)
        return sample

    def peaks(self, candidate: Candidate) -> Array:
        """Return the largest value of each field in the levels of a step."""
        return self._layout.peaks(candidate.new, candidate.step.current, candidate.step.previous).max(axis=0)

    def effect(self, candidate: Candidate, peaks: Array) -> Array:
        """Return how far the rounding of fields with these peaks moves each row."""
        self._seed += 1
        sizes = self._layout.uniform_noise(self._seed) * self._layout.spread(ROUNDING_PROBE * peaks)
        # The change leads away from zero, below which many a potential is not defined.
        effect = self._residual.difference(candidate, np.copysign(sizes, candidate.new))
        return np.nan_to_num(np.abs(effect), posinf=0.0) * (ROUNDING / ROUNDING_PROBE)

    def is_null(self, candidate: Candidate, vector: Array) -> bool:
        """Tell whether a move of the fields' own size along a vector changes no row by more than rounding."""
        peaks, (own,) = self.peaks(candidate), self._layout.peaks(vector)
        move = vector * (float(np.min(peaks[own > 0] / own[own > 0])) or 1.0)
        moved = Candidate(candidate.step, candidate.new + move, candidate.load)
        rounding = sum(self.effect(moved, self.peaks(moved)) for _ in range(ROUNDING_SAMPLES)) + self._of_terms()
        is_small = np.abs(self._residual.difference(candidate, move)) <= 10 * self._layout.row_sizes(rounding, vector)
        return not self._layout.anywhere(not is_small.all())

    def _of_terms(self) -> Array:
        return ROUNDING * np.nan_to_num(self._residual.term_sizes(), posinf=0.0)
