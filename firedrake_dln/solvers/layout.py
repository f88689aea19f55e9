"""The passage between Functions and the flat arrays on which levels are combined."""

from __future__ import annotations

from collections.abc import Collection
from itertools import accumulate, pairwise
from typing import Any

import firedrake as fd
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from ..numerics.history import Array, Terms, combine


class Layout:
    """A rank's own degrees of freedom of a space, field after field, in the order of PETSc's vectors."""

    def __init__(self, V: Any) -> None:
        self.V = V
        self.comm = V.comm
        self._parallel = self.comm.size > 1
        sizes = [dat.data_ro.size for dat in fd.Function(V).dat]
        self.fields = [slice(*ends) for ends in pairwise([0, *accumulate(sizes)])]
        self.size = sum(sizes)

    def read(self, function: Any) -> Array:
        """Return a copy of the values of a Function or Cofunction."""
        return np.concatenate([dat.data_ro.reshape(-1) for dat in function.dat])

    def write(self, function: Any, values: Array) -> None:
        """Overwrite a Function."""
        for dat, field in zip(function.dat, self.fields, strict=True):
            data = dat.data_wo
            data[...] = values[field].reshape(data.shape)

    def combine(self, terms: Terms) -> Array:
        """Return a weighted sum. It is a method so that a taped layout can record it."""
        return combine(terms)

    def mask(self, components: Collection[int]) -> NDArray[np.bool_]:
        """Mark the degrees of freedom that belong to the given components alone."""
        mask = np.zeros(self.size, dtype=bool)
        first = 0
        for space, field in zip(self.V, self.fields, strict=True):
            chosen = [first + i in components for i in range(space.value_size)]
            first += space.value_size
            if space.block_size == space.value_size:
                mask[field].reshape(-1, space.block_size)[:] = chosen
            else:  # Such an element mixes its components in each degree of freedom.
                mask[field] = all(chosen)
        return mask

    def norms(self, *arrays: Array) -> Array:
        """Return the Euclidean norm of each array (rows) in each field (columns), in one reduction."""
        return np.sqrt(self.sum(np.array([[a[field] @ a[field] for field in self.fields] for a in arrays])))

    def sum(self, numbers: Array) -> Array:
        """Return the sums over all ranks."""
        return self._reduced(numbers, MPI.SUM)

    def max(self, numbers: Array) -> Array:
        """Return the maxima over all ranks."""
        return self._reduced(numbers, MPI.MAX)

    def anywhere(self, flag: bool | np.bool_) -> bool:
        """Tell whether ``flag`` is true on any rank, so that all ranks decide alike."""
        return bool(self.max(np.array([float(flag)]))[0] if self._parallel else flag)

    def _reduced(self, numbers: Array, operation: MPI.Op) -> Array:
        if self._parallel:
            self.comm.Allreduce(MPI.IN_PLACE, numbers, operation)
        return numbers
