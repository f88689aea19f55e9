"""The correction after which even a loose solve keeps what the equation conserves."""

from __future__ import annotations

import numpy as np

from ...numerics.history import Array
from ...numerics.scaling import solve_small
from ..jacobian import BlockJacobian
from ..residual import RATE

#: Where a reaction cancels more than this share of the mass matrix, a constant is no safe correction.
CANCELLED = 0.5


class Balance:
    """Adds a constant to each evolving component, so that the sum of its equations holds exactly.

    Each linear conservation law is a combination of those sums.
    """

    def __init__(self, jacobian: BlockJacobian) -> None:
        self._jacobian = jacobian
        self._made_for: tuple[int, set[int]] | None = None

    def correct(self, right: Array, solution: Array) -> None:
        """Change ``solution`` in place."""
        jacobian, layout = self._jacobian, self._jacobian.layout
        if self._made_for != (jacobian.assemblies, jacobian.fixed_fields):
            self._made_for = jacobian.assemblies, jacobian.fixed_fields
            self._sum_rows()
        if not self._rows:
            return
        weights = [jacobian.weights[kind] for kind in self._sums]
        defects = np.array([right[rows].sum() for rows in self._rows])
        for weight, sums in zip(weights, self._sums.values(), strict=True):
            defects -= weight * (sums @ solution)
        matrix = np.sum([jacobian.weights[kind] * part for kind, part in self._of_constants.items()], axis=0)
        mass = jacobian.weights[RATE] * np.diag(self._of_constants[RATE])
        safe = np.flatnonzero(np.diag(matrix) * np.sign(mass) > (1 - CANCELLED) * np.abs(mass))
        defects = layout.sum(defects)
        if len(safe):
            for i, shift in zip(safe, solve_small(matrix[np.ix_(safe, safe)], defects[safe]), strict=True):
                solution[self._columns[i]] += shift

    def _sum_rows(self) -> None:
        jacobian, layout = self._jacobian, self._jacobian.layout
        self._rows: list[slice] = []
        self._columns: list[slice] = []
        row_fields: list[int] = []
        taken = set(jacobian.fixed_fields)
        for i, j in sorted(jacobian.keys(RATE), key=lambda key: (key[0] != key[1], key)):
            if not taken & {i, j} and (size := layout.V[i].block_size) == layout.V[j].block_size:
                taken |= {i, j}
                for slices, entries in ((self._rows, layout.fields[i]), (self._columns, layout.fields[j])):
                    slices += [slice(entries.start + n, entries.stop, size) for n in range(size)]
                row_fields += [i] * size
        self._sums = {kind: np.zeros((len(self._rows), layout.size)) for kind, _ in jacobian.parts}
        for n, (rows, field) in enumerate(zip(self._rows, row_fields, strict=True)):
            ones = np.zeros(layout.size)
            ones[rows] = 1.0
            for kind, matrix in jacobian.parts:
                blocks = {key: block for key, block in matrix.blocks.items() if key[0] == field}
                self._sums[kind][n] += jacobian.workspace.product(blocks, ones, transposed=True)
        self._of_constants = {
            kind: layout.sum(np.array([[row[columns].sum() for columns in self._columns] for row in sums]))
            for kind, sums in self._sums.items()
        }
