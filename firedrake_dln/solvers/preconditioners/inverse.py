"""An approximate inverse of one matrix of a single field: cheap, or robust against stiffness."""

from __future__ import annotations

import numpy as np
from firedrake.petsc import PETSc

from ...numerics.history import Array
from ..bases import smooth_modes
from ..layout import Mask
from .base import System
from .boomer import BOOMER_COST, boomer, suits_boomer
from .factors import Factorization

#: About how many applications the set-up of incomplete factors costs, and that of multigrid.
INCOMPLETE_COST, MULTIGRID_COST = 3, 30


class FieldPreconditioner:
    """Incomplete factors of each rank's part. A strong one has full factors, or multigrid if it is large."""

    def __init__(self, system: System, field: int, is_strong: bool) -> None:
        self._system, self._field = system, field
        self._by_boomer = is_strong and system.tries_boomer and suits_boomer(system.jacobian.layout.V[field])
        self._by_multigrid = self._by_boomer or (is_strong and system.is_large((field,)))
        self._factorization = Factorization(is_large=False) if is_strong and not self._by_multigrid else None
        self._pc: PETSc.PC | None = None

    @property
    def setup_cost(self) -> float:
        """About how many applications one `set_up` costs."""
        if self._factorization is not None:
            return self._factorization.cost
        return BOOMER_COST if self._by_boomer else MULTIGRID_COST if self._by_multigrid else INCOMPLETE_COST

    def set_up(self, matrix: PETSc.Mat) -> None:
        """Follow a matrix, which may change afterwards."""
        pins = self._system.pins[self._system.entries(self._field)]
        self._right, self._solution = matrix.createVecs()
        self._scale = 1.0
        if self._factorization is not None:
            self._factorization.factor({(0, 0): matrix}, (0,), [(0, 0)], np.zeros_like(pins), pins)
        elif self._by_multigrid:
            self._set_up_multigrid(matrix.duplicate(copy=True), pins)
        else:
            self._set_up_incomplete(matrix)

    def __call__(self, right: Array) -> Array:
        """Return the approximate solution."""
        if self._factorization is not None:
            return self._factorization(right)
        assert self._pc is not None
        self._right.array_w[:] = right
        self._pc.apply(self._right, self._solution)
        solution: Array = self._solution.array_r * self._scale
        return solution

    def _set_up_incomplete(self, matrix: PETSc.Mat) -> None:
        anywhere = self._system.jacobian.layout.anywhere
        if self._pc is None or self._pc.getOperators()[0] != matrix or anywhere(self._pc.getFailedReason() != 0):
            self._pc = own = PETSc.PC().create(matrix.comm)
            self._pc.setOperators(matrix)
            if matrix.comm.size > 1:
                # Without Schwarz's overlap the seams between the ranks cost iterations, and an early escalation.
                self._pc.setType("asm")
                self._pc.setUp()
                own = self._pc.getASMSubKSP()[0].getPC()
            own.setType("ilu" if matrix.getLocalSize()[0] else "none")
            # Firedrake's numbering has a narrow band, but for the seams, which come last.
            own.setFactorOrdering("rcm" if matrix.comm.size > 1 else "natural")
            own.setFactorPivot(zeropivot=0.0)  # PETSc's threshold is absolute, and so depends on the units.
            own.setFactorShift(PETSc.Mat.FactorShiftType.NONE)
        self._pc.setReusePreconditioner(False)
        self._pc.setUp()
        self._pc.setReusePreconditioner(True)

    def _set_up_multigrid(self, matrix: PETSc.Mat, pins: Mask) -> None:
        diagonal = matrix.getDiagonal()
        self._scale = diagonal.getSize() / (diagonal.sum() or 1.0)
        diagonal.array[pins] *= 2
        matrix.setDiagonal(diagonal)
        matrix.scale(self._scale)
        if self._pc is not None:
            self._pc.destroy()
        if self._by_boomer:
            self._pc = boomer(matrix, self._system.jacobian.layout.V[self._field].mesh().topological_dimension)
            return
        if (modes := smooth_modes(self._system.jacobian.layout, self._field, self._system.near_nullspace)) is not None:
            matrix.setNearNullSpace(modes)
        self._pc = PETSc.PC().create(matrix.comm)
        self._pc.setType("gamg")
        self._pc.setOperators(matrix)
        self._pc.setUp()


class Product:
    """Multiplies arrays by matrices of one shape, through vectors that it keeps."""

    def __init__(self) -> None:
        self._vectors: tuple[PETSc.Vec, PETSc.Vec] | None = None

    def __call__(self, matrix: PETSc.Mat, values: Array) -> Array:
        """Return the product as a new array."""
        self._vectors = given, result = self._vectors or matrix.createVecs()
        given.array_w[:] = values
        matrix.mult(given, result)
        return np.array(result.array_r)
