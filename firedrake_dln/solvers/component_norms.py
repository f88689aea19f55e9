"""The size of each component of the unknown, in numbers that hold no unit of length and need no assembly."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dnrm2

from ..numerics.fields import Fields, Mask
from ..numerics.history import Array


class Moments(NamedTuple):
    """For each component: its mean over the nodes, and the root mean square of its deviation from that."""

    mean: Array
    deviation: Array

    @property
    def sizes(self) -> Array:
        """The root mean squares of the whole and of the deviation, as two rows."""
        return np.array([np.hypot(self.mean, self.deviation), self.deviation])


class ComponentNorms:
    """Treats the components of a vector space like the fields of a mixed one. A Piola element has a single one.

    Attributes
    ----------
    fields : array
        The field of each component.
    counts : array
        Its number of nodes, on all ranks.
    evolving : array of bool
        Whether it stands under a ``Dt``.
    """

    def __init__(self, layout: Fields, algebraic: Mask | None) -> None:
        self._layout, self._entries, self.fields = layout, layout.components, layout.component_fields
        self._constants = layout.component_constants()
        ones, is_kept = np.ones(layout.size), np.ones(layout.size) if algebraic is None else 1.0 * ~algebraic
        counts, kept = layout.sum(np.array([[a[entries].sum() for entries in self._entries] for a in (ones, is_kept)]))
        self.counts, self.evolving = np.maximum(counts, 1.0), kept > 0

    def __call__(self, *arrays: Array) -> list[Moments]:
        """Return the moments of each array, in one reduction."""
        own = np.array(
            [[_own(a[e], one) for e, one in zip(self._entries, self._constants, strict=True)] for a in arrays]
        )
        comm = self._layout.comm
        weights, means, norms = np.moveaxis(np.array(comm.allgather(own)) if comm.size > 1 else own[None], -1, 0)
        total = weights.sum(axis=0)
        mean = (weights * means).sum(axis=0) / np.where(total > 0, total, 1.0)
        norm = np.hypot.reduce(np.hypot(norms, np.sqrt(weights) * (means - mean)), axis=0)
        return [Moments(*pair) for pair in zip(mean, norm / np.sqrt(self.counts), strict=True)]

    def spread(self, numbers: Array) -> Array:
        """Return an array that holds each component's number in all of its entries."""
        values = np.empty(self._layout.size)
        for entries, number in zip(self._entries, numbers, strict=True):
            values[entries] = number
        return values

    def largest_in_field(self, numbers: Array) -> Array:
        """Return for each component the largest number among those of its field."""
        return self.largest_by_field(numbers)[self.fields]

    def largest_by_field(self, numbers: Array) -> Array:
        """Return for each field the largest number among those of its components."""
        return -self.least_by_field(-numbers)

    def least_by_field(self, numbers: Array) -> Array:
        """Return for each field the least number among those of its components."""
        least = np.full(len(self._layout.fields), np.inf)
        np.minimum.at(least, self.fields, numbers)
        return least


def _own(values: Array, one: Array | None) -> tuple[float, float, float]:
    """Return this rank's weight in the mean, its own mean, and the norm of the rest. BLAS squares without overflow."""
    if not len(values):
        return 0.0, 0.0, 0.0
    weight = len(values) if one is None else float(one @ one)
    mean = float(values.sum() if one is None else values @ one) / (weight or 1.0)
    return weight, mean, dnrm2(values - (mean if one is None else mean * one))
