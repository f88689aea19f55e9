"""The fields and components of a flat array, and its norms over all ranks."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from .history import Array
from .scaling import has_extreme, units_of

Mask = NDArray[np.bool_]
Floats = NDArray[np.floating]


class Fields:
    """A rank's own entries, field after field.

    Parameters
    ----------
    sizes, block_sizes
        For each field: its own entries, and its components, which alternate.
    are_real
        Marks the fields of which every rank holds a copy.
    comm
        The ranks.
    """

    def __init__(
        self, sizes: Sequence[int], block_sizes: Sequence[int], are_real: Sequence[bool], comm: MPI.Intracomm
    ) -> None:
        self.comm, self._parallel, self._sizes, self.size = comm, comm.size > 1, list(sizes), sum(sizes)
        self.fields = [slice(*ends) for ends in pairwise([0, *accumulate(sizes)])]
        #: The entries of each scalar component, and its field. An element that mixes its components counts as one.
        blocks = [(i, n, count) for i, count in enumerate(block_sizes) for n in range(count)]
        self.components = [slice(self.fields[i].start + n, self.fields[i].stop, count) for i, n, count in blocks]
        self.component_fields = np.array([i for i, _, _ in blocks])
        #: The numbers of the fields that are not Real, and the entries of those that are.
        self.sparse = tuple(i for i, is_real in enumerate(are_real) if not is_real)
        self.reals = np.flatnonzero(self.spread(np.array(are_real)))
        self._shares = np.array([float(not is_real or comm.rank == 0) for is_real in are_real])
        self._usual_noise: Array | None = None

    def component_constants(self) -> list[Array | None]:
        """Return each component's coefficients of the constant 1, or None where they are all 1."""
        return [None] * len(self.components)

    def spread(self, numbers: NDArray[Any]) -> NDArray[Any]:
        """Return an array that holds each field's number in all of that field's entries."""
        return np.repeat(numbers, self._sizes)

    def noise(self, seed: int = 0) -> Array:
        """Return random entries of about 1, with the same Real ones on every rank."""
        if not seed and self._usual_noise is not None:
            return self._usual_noise.copy()
        values = np.random.default_rng([seed, self.comm.rank]).standard_normal(self.size)
        values[self.reals] = np.random.default_rng(seed).standard_normal(len(self.reals))
        if not seed:
            self._usual_noise = values.copy()
        return values

    def uniform_noise(self, seed: int) -> Array:
        """Return random entries in [0, 1), with the same Real ones on every rank."""
        values = np.random.default_rng([seed, self.comm.rank]).random(self.size)
        if len(self.reals):
            values[self.reals] = np.random.default_rng(seed).random(len(self.reals))
        return values

    def without(self, basis: Array, vector: Array) -> Array:
        """Return a vector less its part in an orthonormal basis."""
        return vector - self.sum(basis @ vector) @ basis if len(basis) else vector

    def row_sizes(self, sizes: Array, vector: Array) -> Array:
        """Return the scale on which a product with ``vector`` counts as zero, given the usual size of each row.

        In the equation of a field that the vector leaves alone, a whole row may be rounding, so its largest counts.
        """
        own, largest = self.peaks(vector, sizes)
        return np.maximum(sizes, self.spread(np.where(own > 0, 0.0, largest)))

    def counted_once(self, weights: Array | Mask) -> Array:
        """Return weights for a sum over the ranks, with zeros for all but one copy of a Real field."""
        return weights * self.spread(self._shares)

    def dot(self, a: Array, b: Array) -> float:
        """Return the Euclidean product."""
        return float(self.sum(self._products(a, b)).sum())

    def norms(self, *arrays: Floats) -> Array:
        """Return the Euclidean norm of each array (rows) in each field (columns), in one reduction."""
        norms = self._plain_norms(arrays)
        if has_extreme(norms) and ((units := units_of(self.peaks(*arrays))) != 1).any():
            return units * self._plain_norms([a / self.spread(unit) for a, unit in zip(arrays, units, strict=True)])
        return norms

    def peaks(self, *arrays: Floats) -> Array:
        """Return the largest size of an entry of each array (rows) in each field (columns), in one reduction."""
        return self.max(np.array([[np.abs(a[field]).max(initial=0.0) for field in self.fields] for a in arrays]))

    def component_peaks(self, values: Floats) -> Array:
        """Return the largest size of an entry of each component."""
        return self.max(np.array([np.abs(values[entries]).max(initial=0.0) for entries in self.components]))

    def sum(self, numbers: Array) -> Array:
        """Return the sums over all ranks."""
        return self._reduced(numbers, MPI.SUM)

    def max(self, numbers: Array) -> Array:
        """Return the maxima over all ranks."""
        return self._reduced(numbers, MPI.MAX)

    def anywhere(self, flag: bool | np.bool_) -> bool:
        """Tell whether ``flag`` is true on any rank, so that all ranks decide alike."""
        return bool(self.max(np.array([float(flag)]))[0] if self._parallel else flag)

    def _plain_norms(self, arrays: Sequence[Floats]) -> Array:
        squares = np.array([[(part := a[field]).dot(part) for field in self.fields] for a in arrays], dtype=float)
        return np.sqrt(self.sum(self._shares * squares) if self._parallel else squares)

    def _products(self, a: Floats, b: Floats) -> Array:
        products: Array = self._shares * [a[field] @ b[field] for field in self.fields]
        return products

    def _reduced(self, numbers: Array, operation: MPI.Op) -> Array:
        if self._parallel:
            self.comm.Allreduce(MPI.IN_PLACE, numbers, operation)
        return numbers
