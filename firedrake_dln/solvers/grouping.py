"""Many like fields of a mixed space, interlaced as one vector field. One kernel then serves them all."""

from __future__ import annotations

import firedrake as fd
import numpy as np

from .._dofs import writable_field_values
from ..forms.components import in_groups, like_fields
from ..forms.expressions import Expr
from ..numerics.history import Array
from .layout import Space


class Grouping:
    """The space of the groups of ``V``, which is ``V`` itself if no fields are alike.

    Attributes
    ----------
    is_trivial : bool
        Whether that is so.
    """

    def __init__(self, V: Space) -> None:
        self._V, self._groups = V, like_fields(V)
        self.is_trivial = len(self._groups) == len(V)
        if self.is_trivial:
            self.space = V
            return
        spaces = [
            fd.VectorFunctionSpace(V[i].mesh(), V[i].ufl_element(), dim=1 + len(others)) if others else V[i].collapse()
            for i, *others in self._groups
        ]
        self.space = spaces[0] if len(spaces) == 1 else fd.MixedFunctionSpace(spaces)

    def expression(self, grouped: Expr) -> Expr:
        """Return a function or an argument on `space` as one on ``V``."""
        return grouped if self.is_trivial else in_groups(self._V, self._groups, grouped)

    def write(self, grouped: fd.Function, fields: list[Array]) -> None:
        """Overwrite a Function on `space`, given the values of each field of ``V``."""
        for data, (first, *others) in zip(writable_field_values(grouped), self._groups, strict=True):
            if others:
                data[...] = np.array([fields[i] for i in (first, *others)]).T  # Far faster than column by column.
            else:
                data[...] = fields[first].reshape(data.shape)

    def flat(self, arrays: list[Array]) -> Array:
        """Return the values of each group as one array, field after field of ``V``."""
        if self.is_trivial:
            return np.concatenate(arrays, axis=None)
        parts = {
            i: part
            for g, a in zip(self._groups, arrays, strict=True)
            for i, part in zip(g, a.T.copy() if g[1:] else [a], strict=True)
        }
        return np.concatenate([parts[i] for i in range(len(parts))], axis=None)
