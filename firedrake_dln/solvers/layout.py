"""The passage between Functions and the flat arrays on which levels are combined."""

from __future__ import annotations

from collections.abc import Collection

import firedrake as fd
import numpy as np
from finat.ufl import FiniteElementBase
from numpy.typing import NDArray
from pyadjoint import stop_annotating

from .._dofs import field_values, fill, flat
from ..forms.expressions import Space as Space
from ..numerics.fields import Fields
from ..numerics.fields import Mask as Mask
from ..numerics.history import Array


def is_real(space: Space) -> bool:
    """Tell whether a space holds one number, or one tensor, for the whole mesh."""
    return bool(space.ufl_element().family() == "Real")


def is_trace(space: Space) -> bool:
    """Tell whether a space has values on the facets alone."""
    return bool(space.ufl_element().family() == "HDiv Trace")


def has_nodal_values(space: Space) -> bool:
    """Tell whether the unknowns of a space are the field's values at points."""
    element = space.ufl_element()
    families = ("Lagrange", "Discontinuous Lagrange", "Q", "DQ")
    return element.family() in families and "integral" not in (element.variant() or "")


def scalar_element(space: Space) -> FiniteElementBase:
    """Return the element of each component of a field."""
    return (space.ufl_element().sub_elements or [space.ufl_element()])[0]


class Layout(Fields):
    """A rank's own degrees of freedom of a space, field after field. Every rank holds a copy of a Real field."""

    def __init__(self, V: Space) -> None:
        sizes = [values.size for values in field_values(fd.Function(V))]
        super().__init__(sizes, [space.block_size for space in V], [is_real(space) for space in V], V.comm)
        self.V = V
        #: The coordinates that each mesh had when the stepper was built. A checkpoint finds its way back by them.
        self.first_places: dict[fd.MeshGeometry, Array] = {}

    def read(self, function: fd.Function | fd.Cofunction) -> Array:
        """Return a copy of the values of a Function or Cofunction."""
        return flat(function)

    def write(self, function: fd.Function | fd.Cofunction, values: Array) -> None:
        """Overwrite a Function."""
        fill(function, values)

    def constant(self, field: int) -> Array:
        """Return the coefficients of a field whose components are all 1, or plain ones if its element mixes them."""
        space = self.V[field]
        if has_nodal_values(space) or is_real(space) or space.block_size != space.value_size:
            return np.ones(self._sizes[field])
        with stop_annotating():
            one, function = fd.Constant(np.ones(space.value_shape)), fd.Function(space.collapse())
            try:
                function.interpolate(one)
            except NotImplementedError:
                function.project(one, solver_parameters={"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-15})
        return flat(function)

    def component_constants(self) -> list[Array | None]:
        """Return each component's coefficients of the constant 1. Zeros stand for a space without constants."""
        constants: list[Array | None] = []
        for i, space in enumerate(self.V):
            count, one = space.block_size, None
            if not (has_nodal_values(space) or is_real(space)):
                one = self.constant(i) * (count == space.value_size)
            constants += [None if one is None else one[n::count] for n in range(count)]
        return constants

    def mask(self, components: Collection[int]) -> Mask:
        """Mark the degrees of freedom that belong to the given components alone."""
        mask = np.zeros(self.size, dtype=bool)
        first = 0
        for space, field in zip(self.V, self.fields, strict=True):
            chosen = [first + i in components for i in range(space.value_size)]
            first += space.value_size
            if space.block_size == space.value_size:
                mask[field].reshape(-1, space.block_size)[:] = chosen
            else:  # Such an element mixes its components in each degree of freedom.
                mask[field] = all(chosen)
        return mask

    def like_components(self, fields: Collection[int]) -> NDArray[np.int_] | None:
        """Return the entries of each component of some fields, as rows, if they are values at the same nodes."""
        spaces, parts = [self.V[i] for i in fields], zip(self.components, self.component_fields, strict=True)
        if len({(V.mesh(), scalar_element(V)) for V in spaces}) > 1 or not all(map(has_nodal_values, spaces)):
            return None
        return np.array([np.arange(self.size)[part] for part, field in parts if field in fields])

    def entries(self, component: int) -> slice:
        """Return where a component stands. If its element mixes components, that is its whole field."""
        for space, field in zip(self.V, self.fields, strict=True):
            if component < space.value_size:
                return (
                    slice(field.start + component, field.stop, space.value_size)
                    if space.block_size == space.value_size
                    else field
                )
            component -= space.value_size
        raise IndexError(component)
