"""A vector field and the scalar that constrains it: velocity and pressure, or a flux and its potential."""

from __future__ import annotations

import numpy as np
from firedrake.petsc import PETSc

from ...numerics.history import Array
from ..residual import RATE
from .base import System
from .inverse import FieldPreconditioner, Product


class Saddle:
    """A block factorization, with the Schur complement of Cahouet and Chabard built from the matrices alone.

    The vector field's block is a mass part plus a viscous part. The diagonal of the first gives a discrete Laplacian
    of the pressure, and that of the second a lumped mass matrix. The sum of their inverses holds for any step.
    """

    def __init__(self, system: System, vector: int, scalar: int, is_strong: bool) -> None:
        self._system, self.fields = system, (vector, scalar)
        self._inverse, self._laplacian = (
            FieldPreconditioner(system, vector, is_strong),
            FieldPreconditioner(system, scalar, is_strong=True),
        )
        self._divergence, self._gradient = Product(), Product()

    @property
    def setup_cost(self) -> float:
        """About how many applications one `set_up` costs."""
        return self._inverse.setup_cost + 5

    def set_up(self) -> None:
        """Follow the present matrix."""
        jacobian, (u, _) = self._system.jacobian, self.fields
        self._inverse.set_up(jacobian.blocks[u, u])
        whole, mass = jacobian.diagonal(u), jacobian.diagonal(u, RATE)
        is_viscous = any((u, u) in matrix.differential for _, matrix in jacobian.parts)
        mass = mass if is_viscous else whole
        self._has_mass = not jacobian.layout.anywhere((mass == 0).any())
        if self._has_mass:
            self._laplacian.set_up(self._complement(mass))
        self._lumped: Array | float = 0.0
        if is_viscous:
            viscous = np.maximum(np.abs(whole - mass), 1e-8 * np.abs(whole)) * np.sign(whole)
            diagonal = self._complement(viscous).getDiagonal().array_r
            self._lumped = np.divide(1.0, diagonal, out=np.zeros_like(diagonal), where=diagonal != 0)

    def apply(self, right: Array, solution: Array) -> None:
        """Solve for the vector field, for the scalar that meets the constraint, and for what that adds."""
        blocks, (u, p) = self._system.jacobian.blocks, self.fields
        vector, scalar = (self._system.entries(field) for field in self.fields)
        free = self._inverse(right[vector])
        left = right[scalar] - self._divergence(blocks[p, u], free)
        solution[scalar] = pressure = self._lumped * left + (self._laplacian(left) if self._has_mass else 0.0)
        solution[vector] = free - self._inverse(self._gradient(blocks[u, p], pressure))

    def _complement(self, diagonal: Array) -> PETSc.Mat:
        """Return the Schur complement that the vector field's block would give, were it this diagonal."""
        jacobian, (u, p) = self._system.jacobian, self.fields
        gradient = jacobian.blocks[u, p].duplicate(copy=True)
        factors = gradient.createVecLeft()
        factors.array_w[:] = np.divide(-1.0, diagonal, out=np.zeros_like(diagonal), where=diagonal != 0)
        gradient.diagonalScale(factors)
        complement = jacobian.blocks[p, u].matMult(gradient)
        gradient.destroy()
        complement.axpy(1.0, jacobian.blocks[p, p], PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
        entries = complement.getDiagonal()
        fixed = jacobian.fixed[self._system.entries(p)]
        entries.array[fixed] = 0.0
        entries.array[fixed] = entries.sum() / entries.getSize()
        complement.setDiagonal(entries)
        return complement
