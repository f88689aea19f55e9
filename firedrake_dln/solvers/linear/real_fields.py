"""Real fields, whose dense rows and columns border the sparse matrix."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...numerics.history import Array
from ...numerics.newton import LOOSEST_SOLVE, weighted_norm
from ...numerics.scaling import solve_small
from ..bases import NEGLIGIBLE
from ..jacobian import BlockJacobian
from .nullspace import Nullspace

SparseSolve = Callable[[Array, float], tuple[Array, float]]


class RealSchurComplement:
    """Eliminates the Real entries. Their own equations then hold exactly, however loose the sparse solves are."""

    def __init__(self, jacobian: BlockJacobian, nullspace: Nullspace, solve: SparseSolve) -> None:
        self._jacobian, self._nullspace, self._solve = jacobian, nullspace, solve
        #: The sparse matrix's response to each column, which the next matrix only corrects.
        self._responses = np.zeros_like(jacobian.columns)
        self._version, self._error = -1, np.inf

    def complete(self, right: Array, solution: Array, rtol: float) -> tuple[Array, float]:
        """Return the whole solution, given that of the sparse blocks alone, and the relative error that it adds."""
        jacobian, layout, null = self._jacobian, self._jacobian.layout, self._nullspace
        if self._version != jacobian.version or self._error > rtol:
            self._version, self._error = jacobian.version, max(self._respond(n, rtol) for n in range(len(layout.reals)))
        reals, rows = layout.reals, jacobian.rows
        # Where the sparse matrix is singular, the Real entries make its equations solvable and fix its free part.
        of_reals = np.vstack(
            [
                jacobian.columns[:, reals].T - layout.sum(rows @ self._responses.T),
                self._defects(jacobian.columns, self._responses),
            ]
        )
        of_null = np.vstack([self._products(rows, null.right), np.zeros((len(of_reals) - len(reals), len(null.right)))])
        unmet = self._defects(right[None], solution[None], is_exact=True)[:, 0]
        defects = np.concatenate([right[reals] - layout.sum(rows @ solution), unmet])
        values, free = np.split(solve_small(np.hstack([of_reals, of_null]), defects), [len(reals)])
        solution = solution - values @ self._responses + free @ null.right
        solution[reals] = values
        return solution, self._error

    def _defects(self, rights: Array, solutions: Array, is_exact: bool = False) -> Array:
        """Return by how much each right side (columns) misses each solvability condition (rows)."""
        jacobian, null = self._jacobian, self._nullspace
        if not null.lacks_left:
            return jacobian.layout.sum(null.left @ rights.T) if is_exact else self._products(null.left, rights)
        # The solutions meet all rows but the pinned ones, so those hold the defects.
        left = np.array([right - jacobian.product(x) for right, x in zip(rights, solutions, strict=True)])
        return jacobian.layout.sum((null.right * null.pins) @ left.T)

    def _products(self, a: Array, b: Array) -> Array:
        """Return the products of the rows of two arrays, with zero for those that are only rounding."""
        layout = self._jacobian.layout
        products, sizes = layout.sum(np.array([a @ b.T, np.abs(a) @ np.abs(b).T]))
        return np.where(np.abs(products) > NEGLIGIBLE * sizes, products, 0.0)

    def _respond(self, n: int, rtol: float) -> float:
        jacobian, layout, response = self._jacobian, self._jacobian.layout, self._responses[n]
        column = jacobian.columns[n].copy()
        column[layout.reals] = 0
        response[jacobian.fixed] = 0
        left = self._nullspace.solvable(column - jacobian.product(response))
        fraction = weighted_norm(*layout.norms(left, column))
        if fraction > 1:
            response[:], left, fraction = 0.0, column, 1.0
        if fraction <= rtol / 2:
            return fraction
        correction, reduction = self._solve(left, min(rtol / fraction, LOOSEST_SOLVE))
        response += correction
        return fraction * reduction
