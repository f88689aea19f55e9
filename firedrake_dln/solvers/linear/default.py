"""The linear solver for a user who names none."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...numerics.history import Array
from ...numerics.newton import ROUNDING
from ..jacobian import BlockJacobian
from ..preconditioners.base import System
from ..problem import Work
from .balance import Balance
from .border import Border
from .ladder import Ladder
from .nullspace import Nullspace


class DefaultSolver:
    """Solves with the sparse blocks, keeps what they conserve, and then eliminates the Real fields."""

    def __init__(self, jacobian: BlockJacobian, options: Mapping[str, Any], work: Work) -> None:
        self._jacobian, self._nullspace, self._balance = jacobian, Nullspace(jacobian, options), Balance(jacobian)
        system = System(jacobian, self._nullspace.pins, options.get("near_nullspace"))
        self.ladder = Ladder(system, self._nullspace, work) if jacobian.layout.sparse else None
        self._border = Border(jacobian, self._nullspace, self._solve_sparse) if len(jacobian.layout.reals) else None
        self._assemblies = -1

    @property
    def has_matrix(self) -> bool:
        """Whether there has been a matrix to solve with."""
        return self._jacobian.version > 0

    @property
    def free_directions(self) -> Array:
        """An orthonormal basis of what no solve determines, as far as it has been seen."""
        return self._nullspace.right[: None if self._border is None else 0]

    def solve(self, right: Array, rtol: float, scales: Array | None = None) -> tuple[Array, float]:
        """Return the solution and its relative error. ``scales`` are errors of equal weight, one for each field."""
        jacobian, nullspace = self._jacobian, self._nullspace
        if self._assemblies != jacobian.assemblies:
            self._assemblies, rank = jacobian.assemblies, len(nullspace.right)
            nullspace.update()
            if self.ladder is not None and len(nullspace.right) != rank:
                self.ladder.renew()
        right = right / jacobian.scale
        if self._border is None:
            return self._solve_sparse(right, rtol, scales)
        sparse = right.copy()
        sparse[jacobian.layout.reals] = 0
        solution, reduction = self._solve_sparse(sparse, rtol, scales)
        solution, error = self._border.complete(right, solution, rtol)
        return solution, max(reduction + error, ROUNDING)

    def doubt(self) -> None:
        """Take note that the solves have been worse than they reported."""
        if self.ladder is not None:
            self.ladder.doubt()

    def start_over(self) -> None:
        """Forget what a failed iteration has taught."""
        if self.ladder is not None:
            self.ladder.start_over()

    def _solve_sparse(self, right: Array, rtol: float, scales: Array | None = None) -> tuple[Array, float]:
        if self.ladder is None:
            return np.zeros_like(right), 0.0
        solution, reduction = self.ladder.solve(right, rtol, scales)
        if reduction > 100 * ROUNDING:
            self._balance.correct(right, solution)
        return solution, reduction
