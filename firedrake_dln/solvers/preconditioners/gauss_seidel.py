"""Several preconditioners in turn, as block Gauss-Seidel."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...numerics.history import Array
from .base import Preconditioner, System


class BlockGaussSeidel:
    """Each group of fields sees what the groups before it have found."""

    def __init__(self, system: System, groups: Sequence[Preconditioner]) -> None:
        self._system, self.groups = system, groups
        self.fields = tuple(field for group in groups for field in group.fields)

    @property
    def setup_cost(self) -> float:
        """About how many applications one `set_up` costs."""
        return max(group.setup_cost for group in self.groups)

    def set_up(self) -> None:
        """Follow the present matrix."""
        self._system.set_up_for.clear()
        for group in self.groups:
            group.set_up()

    def __call__(self, right: Array) -> Array:
        """Return the approximate solution."""
        jacobian, solution = self._system.jacobian, np.zeros_like(right)
        right = right.copy() if len(self.groups) > 1 else right  # It may be a product, which the next one overwrites.
        done: set[int] = set()
        for group in self.groups:
            couplings = {(i, j): block for (i, j), block in jacobian.blocks.items() if i in group.fields and j in done}
            group.apply(right - jacobian.workspace.product(couplings, solution) if couplings else right, solution)
            done.update(group.fields)
        if jacobian.fixed_fields:
            solution[jacobian.fixed] = 0
        return solution
