"""A field by itself: diffusive, transported or elastic."""

from __future__ import annotations

from ...numerics.history import Array
from .base import System
from .inverse import FieldPreconditioner


class Field:
    """Inverts the field's own block."""

    def __init__(self, system: System, field: int, is_strong: bool) -> None:
        self._system, self.fields = system, (field,)
        self._inverse = FieldPreconditioner(system, field, is_strong)

    @property
    def setup_cost(self) -> float:
        """About how many applications one `set_up` costs."""
        return self._inverse.setup_cost

    def set_up(self) -> None:
        """Follow the present matrix."""
        (field,) = self.fields
        self._inverse.set_up(self._system.jacobian.blocks[field, field])

    def apply(self, right: Array, solution: Array) -> None:
        """Write its field of ``solution``."""
        entries = self._system.entries(*self.fields)
        solution[entries] = self._inverse(right[entries])
