"""A preconditioner for two fields that each hold a mass matrix and drive each other, as in Cahn-Hilliard."""

from __future__ import annotations

import math
from typing import Any

from firedrake.petsc import PETSc


class SquareBlockPreconditioner:
    """Two approximate solves with one matrix of a single field, as in the square block preconditioner PRESB.

    Scaled, the Jacobian is nearly ``[[A, B], [B, -A]]``. With ``2 B`` added to its first block it factors into two
    copies of ``A + B``, and the preconditioned eigenvalues lie in [1/2, 1] whatever the mesh and the step.
    The solves are multigrid cycles, or else use the factors of each rank's own part, widened by some cells.
    """

    def __init__(self, V: Any, by_multigrid: bool) -> None:
        self._comm, self._fields = V.comm, V.dof_dset.field_ises
        self._inner = PETSc.PC().create(V.comm)
        self._inner.setType("gamg" if by_multigrid else "asm" if V.comm.size > 1 else "lu")
        self._inner.setASMOverlap(3)
        self._mass: Any = None
        self._sum: Any = None

    def suits(self, matrix: PETSc.Mat) -> bool:
        """Tell whether the diagonals of the blocks have the signs of such a system."""
        a, b, c, d = self._traces(matrix)
        return bool(a > 0 and b * c * d < 0)

    def setUp(self, pc: PETSc.PC) -> None:
        """Scale the blocks alike, and set up the inner solver."""
        matrix, (first, second) = pc.getOperators()[1], self._fields
        a, b, c, d = self._traces(matrix)
        self._row_scale = math.copysign(math.sqrt(abs(a * b / (c * d))), c) if c * d else 1.0
        self._column_scale = self._row_scale * c / b if b else 1.0
        self._mass = matrix.createSubMatrix(first, first, self._mass)
        self._sum = matrix.createSubMatrix(first, second, self._sum)
        self._sum.scale(self._column_scale)
        self._sum.axpy(1.0, self._mass, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        self._inner.setOperators(self._sum)
        self._inner.setUp()
        if self._inner.getType() == "asm":
            for part in self._inner.getASMSubKSP():
                part.getPC().setType("lu")
        self._right, self._total, self._part = (self._mass.createVecRight() for _ in range(3))
        ones, self._balance = matrix.createVecs()
        ones.array_w.reshape(2, -1)[:] = [[1.0], [0.0]]
        matrix.multTranspose(ones, self._balance)
        self._volume = self._balance.dot(ones)

    def apply(self, pc: PETSc.PC, residual: PETSc.Vec, update: PETSc.Vec) -> None:
        """Solve for the sum of the scaled fields, and then for the first."""
        right, total, part = self._right, self._total, self._part
        f, g = residual.array_r.reshape(2, -1)
        right.array_w[:] = f - self._row_scale * g
        self._inner.apply(right, total)
        self._mass.mult(total, right)
        right.array[:] += self._row_scale * g
        self._inner.apply(right, part)
        x, y = update.array_w.reshape(2, -1)
        x[:], y[:] = part.array_r, self._column_scale * (total.array_r - part.array_r)
        # A constant makes the sum of the first equations exact, so that a loose solve still keeps the mass.
        defect = f.sum() - self._balance.array_r @ update.array_r
        x += self._comm.allreduce(defect) / self._volume

    def _traces(self, matrix: PETSc.Mat) -> list[float]:
        blocks = (matrix.createSubMatrix(rows, columns) for rows in self._fields for columns in self._fields)
        return [block.getDiagonal().sum() for block in blocks]
