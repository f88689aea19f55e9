"""The transfer of a level to a new mesh as linear maps, for the adjoint's tape."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..numerics.history import Array
from ..solvers.layout import Layout
from .nested_transfer import MatrixTransfer
from .projection import FieldTransfer

NOT_A_MATRIX = (
    "firedrake.adjoint cannot tape the transfer of a field that is no Lagrange, DG or Real one to a new mesh."
)


class FieldTransfers:
    """The transfers of all fields of a space. Real fields are copied."""

    def __init__(self, transfers: Sequence[FieldTransfer], old: Layout, new: Layout) -> None:
        self._transfers, self._old, self._new = transfers, old, new
        if not all(isinstance(transfers[i], MatrixTransfer) for i in old.sparse):
            raise NotImplementedError(NOT_A_MATRIX)

    def apply(self, values: Array) -> Array:
        """Return the values on the new mesh."""
        return self._product(values, self._old, False)

    def transposed(self, values: Array) -> Array:
        """Return the image under the transpose, on the old mesh."""
        return self._product(values, self._new, True)

    def _product(self, values: Array, layout: Layout, transposed: bool) -> Array:
        parts = zip(self._transfers, (values[field] for field in layout.fields), layout.V, strict=True)
        return np.concatenate(
            [
                t.product(part, V.block_size, transposed) if isinstance(t, MatrixTransfer) else part
                for t, part, V in parts
            ]
        )


class Correction:
    """``identity * x + Σ response (gradient · x)``: what the conservation correction makes of a change of a level."""

    def __init__(self, identity: float, responses: Array, gradients: Array, layout: Layout) -> None:
        self._identity, self._layout = identity, layout
        count = gradients.shape[0] * gradients.shape[1]
        self._responses, self._gradients = (a.reshape(count, a.shape[2]) for a in (responses, gradients))

    def apply(self, values: Array) -> Array:
        """Return the image."""
        return self._product(self._responses, self._gradients, values)

    def transposed(self, values: Array) -> Array:
        """Return the image under the transpose."""
        return self._product(self._gradients, self._responses, values)

    def _product(self, columns: Array, rows: Array, values: Array) -> Array:
        image = self._layout.sum(rows @ values) @ columns
        return image + self._identity * values if self._identity else image
