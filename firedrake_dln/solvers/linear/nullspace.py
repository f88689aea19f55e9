"""The vectors that a Jacobian maps to zero: the user's, and those that an algebraic field often has."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ...numerics.history import Array
from ..bases import NEGLIGIBLE, NULL_KEYWORDS, given_vectors, orthonormal, rigid_motions
from ..jacobian import BlockJacobian
from ..layout import Mask
from ..residual import RATE

#: A vector is null if no entry of its product is above this fraction of what random signs would give.
NULL = 1e-13


class Nullspace:
    """Those candidates that the sparse blocks, and their transpose, are seen to map to zero.

    Attributes
    ----------
    right, left : array
        Orthonormal bases, as rows.
    pins : array of bool
        One entry for each vector of ``right``, at which they differ.
    """

    def __init__(self, jacobian: BlockJacobian, options: Mapping[str, Any]) -> None:
        self._jacobian, self._options, layout = jacobian, options, jacobian.layout
        self._candidates: list[Array] | None = None
        self.right = self.left = np.empty((0, layout.size))
        self.pins: Mask = np.zeros(layout.size, dtype=bool)

    @property
    def lacks_left(self) -> bool:
        """Whether a left null vector is none of the candidates, as when it spans several fields."""
        return len(self.left) < len(self.right)

    def solvable(self, right: Array) -> Array:
        """Return a right side less what no solution meets: its part in ``left``, or else the pinned rows."""
        return np.where(self.pins, 0.0, right) if self.lacks_left else self._jacobian.layout.without(self.left, right)

    def give_up(self) -> None:
        """Take no vector for null any more."""
        self._candidates = []

    def update(self) -> None:
        """Test the candidates on the present matrix."""
        jacobian, layout = self._jacobian, self._jacobian.layout
        if self._candidates is None:
            algebraic = sorted(set(layout.sparse) - {field for _, field in jacobian.keys(RATE)} - jacobian.fixed_fields)
            given = (self._options.get(name) for name in NULL_KEYWORDS)
            candidates = [vector for nullspace in given for vector in given_vectors(nullspace, layout)]
            self._candidates = candidates + [vector for field in algebraic for vector in rigid_motions(layout, field)]
        self.right, self.left = (
            orthonormal([vector for vector in self._candidates if self._is_null(vector, transposed)], layout)
            for transposed in (False, True)
        )
        self.pins[:] = False
        remaining = self.right.copy()
        for i, vector in enumerate(remaining):
            peak = np.abs(vector).max(initial=0.0)
            owner = int(np.argmax(layout.comm.allgather(peak)))
            entry = np.abs(vector).argmax(keepdims=True) if layout.comm.rank == owner else np.array([], dtype=int)
            self.pins[entry] = True
            values = layout.sum(remaining[:, entry].sum(axis=1))
            remaining[i + 1 :] -= np.outer(values[i + 1 :] / values[i], vector)

    def _is_null(self, vector: Array, transposed: bool) -> bool:
        jacobian, layout = self._jacobian, self._jacobian.layout

        def size(v: Array) -> Array:
            return np.abs(jacobian.workspace.product(jacobian.blocks, v, transposed=transposed))

        own, usual = size(vector), size(vector * layout.noise())
        if np.any(np.greater(*layout.norms(own, NEGLIGIBLE * usual))):  # That settles most candidates.
            return False
        usual += size(vector * layout.noise(1)) + size(vector * layout.noise(2))
        return not layout.anywhere((own > NULL * layout.row_sizes(usual, vector)).any())
