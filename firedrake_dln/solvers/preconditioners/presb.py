"""Two like fields that each hold a mass matrix and drive each other, as in Cahn-Hilliard."""

from __future__ import annotations

import math

from firedrake.petsc import PETSc

from ...numerics.history import Array
from ..blocks import Key
from ..storage import SAME_PATTERN
from .base import System
from .inverse import FieldPreconditioner, Product


class Presb:
    """Two approximate solves with one matrix of a single field, as in the square block preconditioner PRESB.

    Scaled, the blocks are nearly ``[[A, B], [B, -A]]``. With ``2 B`` added to the first they factor into two copies of
    ``A + B``, and the preconditioned eigenvalues lie in [1/2, 1] whatever the mesh and the step.

    ``rows`` are the equation that holds the rate and the other one. ``fields`` are the evolving and the algebraic one.
    """

    def __init__(self, system: System, rows: Key, fields: Key, is_strong: bool) -> None:
        self._system, self._rows, self.fields = system, rows, fields
        self._inverse = FieldPreconditioner(system, fields[0], is_strong)
        self._product = Product()
        self._pattern: list[float] = []

    @property
    def setup_cost(self) -> float:
        """About how many applications one `set_up` costs."""
        return 1 + self._inverse.setup_cost / 2

    def suits(self) -> bool:
        """Tell whether the diagonals of the blocks have the signs of such a system."""
        return math.prod(math.copysign(1, trace) if trace else 0 for trace in self._traces()) < 0

    def set_up(self) -> None:
        """Scale the blocks alike, and set up the inner solve."""
        blocks, (a, b, c, d) = self._system.jacobian.blocks, self._traces()
        self._row_scale = math.copysign(math.sqrt(abs(a / c * b / d)), a / c) if c and d else 1.0
        self._column_scale = self._row_scale * c / b if b else 1.0
        mass, diffusion = (blocks[self._rows[0], field] for field in self.fields)
        if (pattern := [block.getInfo()["nz_used"] for block in (mass, diffusion)]) != self._pattern:
            self._pattern = pattern
            self._sum, self._mass = mass.duplicate(copy=True), mass.duplicate()
            self._sum.axpy(1.0, diffusion, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
        self._sum.zeroEntries()
        for factor, block in ((1.0, mass), (self._column_scale, diffusion)):
            is_same = block.getInfo()["nz_used"] == self._sum.getInfo()["nz_used"]
            self._sum.axpy(factor, block, SAME_PATTERN if is_same else PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        self._sum.stateIncrease()
        mass.copy(self._mass, SAME_PATTERN)
        self._inverse.set_up(self._sum)

    def apply(self, right: Array, solution: Array) -> None:
        """Solve for the sum of the scaled fields, and then for the first."""
        entries = self._system.entries
        f, g = right[entries(self._rows[0])], self._row_scale * right[entries(self._rows[1])]
        total = self._inverse(f - g)
        part = self._inverse(self._product(self._mass, total) + g)
        first, second = (entries(field) for field in self.fields)
        solution[first], solution[second] = part, self._column_scale * (total - part)

    def _traces(self) -> list[float]:
        blocks = self._system.jacobian.blocks
        return [blocks[row, field].getDiagonal().sum() for row in self._rows for field in self.fields]
