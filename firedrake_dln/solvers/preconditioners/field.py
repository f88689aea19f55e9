"""A field by itself: diffusive, transported or elastic."""

from __future__ import annotations

from ...numerics.history import Array
from .base import System
from .inverse import FieldPreconditioner


class Field:
    """Inverts the field's own block."""

    def __init__(self, system: System, field: int, is_strong: bool) -> None:
        self._system, self.fields = system, (field,)
        self._inverse = self._own = FieldPreconditioner(system, field, is_strong)

    @property
    def setup_cost(self) -> float:
        """About how many applications one `set_up` costs."""
        return self._inverse.setup_cost

    def set_up(self) -> None:
        """Follow the present matrix. Fields that share it share the preconditioner too."""
        matrix = self._system.jacobian.blocks[self.fields[0], self.fields[0]]
        self._inverse = self._system.set_up_for.setdefault(id(matrix), self._own)
        if self._inverse is self._own:
            self._own.set_up(matrix)

    def apply(self, right: Array, solution: Array) -> None:
        """Write its field of ``solution``."""
        entries = self._system.entries(*self.fields)
        solution[entries] = self._inverse(right[entries])
