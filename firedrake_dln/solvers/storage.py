"""How an assembled block is stored: without the zeros of a lumped rule, or those between the components of a field."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from firedrake.petsc import PETSc

from .layout import Mask

SAME_PATTERN = PETSc.Mat.Structure.SAME_NONZERO_PATTERN
#: Zeros are dropped if they are at least this fraction of the entries. Fewer do not pay for a pattern of their own.
SPARSE = 0.44
#: An entry below this fraction of the largest in its row is the rounding of a zero.
ZERO = 1e-15


class Storage:
    """Holds the copy of a matrix that is assembled again and again.

    Attributes
    ----------
    matrix : PETSc.Mat or None
        It is a new object whenever its pattern changes.
    """

    def __init__(self, may_drop_zeros: bool) -> None:
        self.matrix: PETSc.Mat = None
        self._drops_zeros, self._kept = may_drop_zeros, np.empty(0, dtype=bool)

    def take(self, assembled: PETSc.Mat) -> None:
        """Copy the values."""
        if self._drops_zeros and self._took_nonzeros(assembled):
            return
        if self.matrix is None:
            self.matrix = assembled.duplicate(PETSc.Mat.DuplicateOption.SHARE_NONZERO_PATTERN)
        assembled.copy(self.matrix, SAME_PATTERN)

    def _took_nonzeros(self, assembled: PETSc.Mat) -> bool:
        starts, columns, values = assembled.getValuesCSR()
        rows, first = np.repeat(np.arange(len(starts) - 1), np.diff(starts)), assembled.getOwnershipRange()[0]
        largest = np.append(np.abs(values), 0.0)
        kept: Mask = ~(largest[:-1] <= ZERO * np.maximum.reduceat(largest, starts[:-1])[rows]) | (
            columns == rows + first
        )
        kept |= self._kept if self.matrix is not None else False
        comm = assembled.comm.tompi4py()
        count, whole, before = comm.allreduce(np.array([kept.sum(), len(kept), self._kept.sum()]))
        if count > (1 - SPARSE) * whole:
            self._drops_zeros, self.matrix, self._kept = False, None, kept[:0].copy()
            return False
        csr = np.append(0, np.cumsum(kept))[starts].astype(PETSc.IntType), columns[kept], values[kept]
        if self.matrix is None or count > before:
            self.matrix = PETSc.Mat().createAIJ(assembled.getSizes(), assembled.getBlockSizes(), csr=csr, comm=comm)
        else:
            self.matrix.setValuesCSR(*csr)
            self.matrix.assemble()
        self._kept = kept
        return True


def interlaced(parts: Sequence[PETSc.Mat]) -> PETSc.Mat:
    """Return the matrix of a vector field in which each component has its own matrix, and none touches another."""
    count, ((height, _), (width, _)) = len(parts), parts[0].getSizes()
    pieces = [part.getValuesCSR() for part in parts]
    lengths = np.column_stack([np.diff(starts) for starts, _, _ in pieces]).ravel()
    all_starts = np.append(0, np.cumsum(lengths)).astype(PETSc.IntType)
    all_columns, all_values = np.empty(all_starts[-1], dtype=PETSc.IntType), np.empty(all_starts[-1])
    for n, (starts, columns, values) in enumerate(pieces):
        places = np.arange(len(columns)) + np.repeat(all_starts[n:-1:count] - starts[:-1], np.diff(starts))
        all_columns[places], all_values[places] = count * columns + n, values
    sizes = (count * height, None), (count * width, None)
    return PETSc.Mat().createAIJ(sizes, count, csr=(all_starts, all_columns, all_values), comm=parts[0].comm)
