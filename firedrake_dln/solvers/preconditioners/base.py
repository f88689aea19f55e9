"""What a preconditioner knows, and what it offers."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable
from typing import Any, Protocol

from ...numerics.history import Array
from ..bases import GivenBasis
from ..jacobian import BlockJacobian
from ..layout import Layout, Mask

#: By dimension: the unknowns up to which a factorization always wins, and above which multigrid beats it.
SMALL = {1: float("inf"), 2: 3_000, 3: 1_000}
LARGE = {1: float("inf"), 2: 500_000, 3: 8_000}


def is_large(layout: Layout, fields: tuple[int, ...], limits: dict[int, float] = LARGE) -> bool:
    """Tell whether these fields together are too many unknowns to factor."""
    spaces = [layout.V[i] for i in fields]
    dimension = max([1, *(space.mesh().topological_dimension for space in spaces)])
    return bool(sum(space.dim() for space in spaces) > limits[dimension])


@dataclasses.dataclass(eq=False)
class System:
    """The matrix to precondition."""

    jacobian: BlockJacobian
    #: One entry for each vector of the nullspace. A change of the diagonal there makes the matrix regular.
    pins: Mask
    #: The user's ``near_nullspace``.
    near_nullspace: GivenBasis = None
    #: Projects on the directions that keep the equations of a constraint, if there are any.
    tangent: Callable[[Array], Array] | None = None
    #: The preconditioners of the present set-up, by the ``id`` of their block.
    set_up_for: dict[int, Any] = dataclasses.field(default_factory=dict)
    #: Whether factors have not fitted into the memory.
    lacks_memory: bool = False
    #: Whether a field that suits classical multigrid gets that, where it needs a strong preconditioner.
    tries_boomer: bool = False

    def is_large(self, fields: tuple[int, ...], limits: dict[int, float] = LARGE) -> bool:
        """Tell whether these fields together are too many unknowns to factor."""
        return self.lacks_memory or is_large(self.jacobian.layout, fields, limits)

    def entries(self, field: int) -> slice:
        """Return where a field stands in an array."""
        return self.jacobian.layout.fields[field]


class Preconditioner(Protocol):
    """A fixed linear map that nearly inverts the blocks among some fields."""

    @property
    def fields(self) -> tuple[int, ...]:
        """Its fields."""

    @property
    def setup_cost(self) -> float:
        """About how many applications one `set_up` costs."""

    def set_up(self) -> None:
        """Follow the present matrix."""

    def apply(self, right: Array, solution: Array) -> None:
        """Write its own fields of ``solution``, from those of ``right``."""
