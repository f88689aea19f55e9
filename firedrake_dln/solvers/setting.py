"""What the solver of a step keeps while its form changes: the boundary conditions, the bounds and the options."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from .bases import given_null_vectors
from .boundary import Boundary
from .bounds import Bounds
from .layout import Layout
from .options import METHOD_KEYWORDS, Parameters
from .problem import Work


class Setting:
    """The user's conditions and keywords, and where the iterations are counted."""

    def __init__(self, boundary: Boundary, layout: Layout, options: Mapping[str, Any], work: Work) -> None:
        self.boundary, self.layout, self.options, self.work = boundary, layout, options, work
        self.parameters = Parameters(options)
        self.parameters.refuse_split_stages(layout.V)
        bounds = options.get("bounds")
        self.bounds = bounds if bounds is None or isinstance(bounds, Bounds) else Bounds(bounds, layout, boundary.mask)
        #: The fields whose components are tied by an equation that only our own solver knows.
        self.tied_fields = set[int]() if self.bounds is None else self.bounds.tied_fields
        self.given_null_vectors = given_null_vectors(options, layout)

    @property
    def is_restricted(self) -> bool:
        """Whether Firedrake's vectors differ from ours, or its residual does."""
        lacks_entries = bool(self.options.get("restrict")) or any(space.boundary_set for space in self.layout.V)
        return lacks_entries or not self.options.get("pre_apply_bcs", True)

    @property
    def names_method(self) -> bool:
        """Whether a keyword says how to solve."""
        return bool(self.options.keys() & METHOD_KEYWORDS)

    def without_method(self) -> dict[str, Any]:
        """Return the keywords of a user who leaves the method to us."""
        options = {name: value for name, value in self.options.items() if name not in METHOD_KEYWORDS}
        return options if self.bounds is None else options | {"bounds": self.bounds}
