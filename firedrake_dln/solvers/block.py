"""A preconditioner for two fields that each hold a mass matrix and drive each other, as in Cahn-Hilliard."""

from __future__ import annotations

import math
from typing import Any

from firedrake.petsc import PETSc


class SquareBlockPreconditioner:
    """Two multigrid cycles on one matrix of a single field, as in the square block preconditioner PRESB.

    Scaled, the Jacobian is nearly ``[[A, B], [B, -A]]``. With ``2 B`` added to its first block it factors into two
    copies of ``A + B``, and the preconditioned eigenvalues lie in [1/2, 1] whatever the mesh and the step.
    """

    def __init__(self, V: Any) -> None:
        self._fields = V.dof_dset.field_ises
        self._inner = PETSc.PC().create(V.comm)
        self._inner.setType("gamg")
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
        self._right, self._total, self._part = (self._mass.createVecRight() for _ in range(3))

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

    def _traces(self, matrix: PETSc.Mat) -> list[float]:
        blocks = (matrix.createSubMatrix(rows, columns) for rows in self._fields for columns in self._fields)
        return [block.getDiagonal().sum() for block in blocks]
