"""Samples of a function of time, close enough that it changes sign at most once between two of them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator

import numpy as np
from numpy.polynomial.chebyshev import chebvander

#: A time, and the value there.
Sample = tuple[float, float]
#: Chebyshev points. Their spacings have an irrational ratio, so no period fits them all.
_NODES = np.array([-1.0, -math.sqrt(0.5), 0.0, math.sqrt(0.5), 1.0])
_TO_COEFFICIENTS = np.linalg.inv(chebvander(_NODES, 4))
#: How far the function may stray from its parabola, in units of the two higher coefficients. On a long piece these
#: may be the mere tail of a peak between the samples. The least margin is the steepest slope of T₄.
PARABOLA_MARGIN, LEAST_MARGIN = 256.0, 16.0
#: The halvings in one span. Closing in on one point takes about 30.
MOST_HALVINGS = 400


class Sampling:
    """Halves a span until the function is clear of zero, or monotone, on each piece. Iterate for the samples in order.

    Parameters
    ----------
    function : callable
        It may be non-finite in places.
    first, last : Sample
        The ends.
    width : float
        No shorter piece is halved.
    noise : callable
        Gives the function's rounding error. It is called only if a piece is in doubt.
    """

    def __init__(
        self, function: Callable[[float], float], first: Sample, last: Sample, width: float, noise: Callable[[], float]
    ) -> None:
        self._function, self._first, self._last, self._width, self._noise = function, first, last, width, noise
        self._halvings = 0

    @property
    def has_given_up(self) -> bool:
        """Whether a piece so far has been left in doubt."""
        return self._halvings > MOST_HALVINGS

    def __iter__(self) -> Iterator[Sample]:
        yield self._first
        yield from self._after(self._first, self._last, PARABOLA_MARGIN)

    def _after(self, first: Sample, last: Sample, margin: float) -> Iterator[Sample]:
        length = last[0] - first[0]
        times = (first[0] + length * (1 + _NODES[1:-1]) / 2).tolist()
        samples = [first, *((time, self._function(time)) for time in times), last]
        if length > self._width and self._is_in_doubt([value for _, value in samples], margin):
            self._halvings += 1
            if not self.has_given_up:
                yield from self._after(first, samples[2], max(margin / 2, LEAST_MARGIN))
                yield from self._after(samples[2], last, max(margin / 2, LEAST_MARGIN))
                return
        yield from samples[1:]

    def _is_in_doubt(self, values: list[float], margin: float) -> bool:
        if not (finite := np.isfinite(values)).all():
            return bool(finite.any())  # A root may lie just before the edge of the domain.
        mean, slope, curvature, *higher = np.abs(_TO_COEFFICIENTS @ values)
        error = margin * sum(higher)
        is_plain = mean > slope + curvature + error or slope > 4 * curvature + error
        return not is_plain and max(values) - min(values) > self._noise()
