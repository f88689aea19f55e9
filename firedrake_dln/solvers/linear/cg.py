"""Conjugate gradients with Jacobi's preconditioner, for one field with a symmetric matrix."""

from __future__ import annotations

import numpy as np
from firedrake.petsc import PETSc

from ...numerics.history import Array
from ..jacobian import BlockJacobian
from ..problem import Work


def suits_cg(jacobian: BlockJacobian) -> bool:
    """Tell whether the matrix has one field and a positive diagonal, and is symmetric."""
    field, *others = jacobian.layout.sparse
    return not others and jacobian.blocks[field, field].getDiagonal().min()[1] > 0 and jacobian.is_symmetric()


class ConjugateGradients:
    """PETSc's method, on the Jacobian's one sparse block."""

    def __init__(self, jacobian: BlockJacobian, work: Work) -> None:
        (field,) = jacobian.layout.sparse
        matrix, self._entries, self._work = jacobian.blocks[field, field], jacobian.layout.fields[field], work
        self._ksp = PETSc.KSP().create(jacobian.layout.comm)
        self._ksp.setType("cg")
        self._ksp.getPC().setType("jacobi")
        self._ksp.setNormType(PETSc.KSP.NormType.NATURAL)  # CG has it anyway, so it needs no reduction of its own.
        self._ksp.setConvergenceHistory(length=400, reset=True)
        self._ksp.setOperators(matrix)
        self._right, self._solution = matrix.createVecs()

    def solve(self, right: Array, rtol: float, limit: int) -> tuple[Array, float] | None:
        """Return the solution and its relative error, or None if it has failed within the iteration limit."""
        self._right.array_w[:] = right[self._entries]
        self._ksp.setTolerances(rtol=rtol, atol=0.0, max_it=limit)
        self._ksp.solve(self._right, self._solution)
        self._work.linear += self._ksp.getIterationNumber()
        norms = self._ksp.getConvergenceHistory()
        if self._ksp.getConvergedReason() < 0 and len(norms) and norms[-1] != 0:
            return None
        solution = np.zeros_like(right)
        solution[self._entries] = self._solution.array_r
        return solution, float(norms[-1] / norms[0]) if len(norms) and norms[0] else 0.0
