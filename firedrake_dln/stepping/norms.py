"""The L² norms of the fields of a level."""

from __future__ import annotations

import firedrake as fd
import numpy as np
import ufl

from ..forms.expressions import over_cell_boundaries
from ..forms.quadrature import pin_quadrature
from ..numerics.fields import Mask
from ..numerics.history import Array
from ..numerics.scaling import is_extreme, units_of
from ..solvers.assembly import Functional
from ..solvers.layout import Layout, is_trace
from .system import Norms


def squared_norm(field: fd.Function) -> ufl.Form:
    """Return the square of the L² norm. A field on the facets alone counts as if it filled the cells beside them."""
    mesh, square = field.function_space().mesh(), fd.inner(field, field)
    if not is_trace(field.function_space()):
        return square * fd.dx(mesh)
    width = fd.CellVolume(mesh) ** (1 / mesh.topological_dimension) / mesh.ufl_cell().num_facets
    return over_cell_boundaries(width * square, mesh)


class FieldNorms(Norms):
    """The L² norm of each field, without some entries."""

    def __init__(self, layout: Layout, left_out: Mask | None) -> None:
        super().__init__(layout, left_out)
        self._layout: Layout = layout
        self._function = fd.Function(layout.V)
        self._squares = [
            Functional(ufl.Form(pin_quadrature(squared_norm(part).integrals()))) for part in self._function.subfunctions
        ]

    def load(self, values: Array) -> fd.Function:
        """Return a Function, which the next call overwrites, of the entries that count."""
        self._layout.write(self._function, self.kept(values))
        return self._function

    def __call__(self, values: Array) -> Array:
        """Return the norms."""
        norms = self._plain_norms(values)
        if is_extreme(norms)[self.counted].any() and ((units := units_of(self._layout.peaks(values)[0])) != 1).any():
            return units * self._plain_norms(values / self._layout.spread(units))
        return norms

    def _plain_norms(self, values: Array) -> Array:
        self.load(values)
        return np.sqrt(
            [square() if counts else 0.0 for square, counts in zip(self._squares, self.counted, strict=True)]
        )
