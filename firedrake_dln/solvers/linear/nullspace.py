"""The vectors that a Jacobian maps to zero: the user's, and those that an algebraic field often has."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..._dofs import flat
from ...numerics.history import Array
from ..jacobian import BlockJacobian
from ..layout import Layout, Mask, Space
from ..problem import NullVectors
from ..residual import RATE

#: A vector is null if no entry of its product is above this share of what random signs would give.
NULL = 1e-13
#: Vectors are independent, and a product is more than rounding, above this share.
NEGLIGIBLE = 1e-10
_KEYWORDS = ("nullspace", "transpose_nullspace")
_NODAL = ("Lagrange", "Discontinuous Lagrange", "Q", "DQ", "Crouzeix-Raviart")


def as_basis(nullspace: Any, V: Space) -> Any:
    """Return Firedrake's basis, also for Irksome's list of pairs of a field and its basis."""
    if not isinstance(nullspace, list):
        return nullspace
    bases = dict(nullspace)
    if not bases.keys() <= set(range(len(V))):
        raise ValueError(f"A nullspace names the fields {sorted(bases)}, but u0 has {len(V)}.")
    return bases[0] if len(V) == 1 else fd.MixedVectorSpaceBasis(V, [bases.get(i, V.sub(i)) for i in range(len(V))])


def given_vectors(nullspace: Any, layout: Layout) -> Iterator[Array]:
    """Yield the vectors of a user's nullspace."""
    basis = as_basis(nullspace, layout.V)
    parts = (
        zip(basis, layout.fields, strict=True)
        if isinstance(basis, fd.MixedVectorSpaceBasis)
        else [(basis, slice(None))]
    )
    for part, entries in parts:
        if isinstance(part, fd.VectorSpaceBasis):
            space = part.nullspace()
            for values in [vector.array_r for vector in space.getVecs()] + [1.0] * bool(space.hasConstant()):
                vector = np.zeros(layout.size)
                vector[entries] = values
                yield vector


def given_null_vectors(options: Mapping[str, Any], layout: Layout) -> NullVectors:
    """Return the user's two nullspaces. Without the second, the first stands for it."""
    right, left = (orthonormal(list(given_vectors(options.get(name), layout)), layout) for name in _KEYWORDS)
    return NullVectors(right, left if len(left) else right, bool(len(right) or len(left)), bool(len(left)))


def rigid_motions(layout: Layout, field: int) -> Iterator[Array]:
    """Yield a constant for each component of a field and, for a displacement, the rotations."""
    space, entries = layout.V[field], layout.fields[field]
    size = space.block_size
    motions = [np.eye(size)[i] for i in range(size)]
    one = layout.constant(field).reshape(-1, size)
    if space.value_shape == (space.mesh().geometric_dimension,) and space.ufl_element().family() in _NODAL:
        x = flat(fd.Function(space.collapse()).interpolate(fd.SpatialCoordinate(space.mesh()))).reshape(-1, size)
        motions += [
            np.outer(x[:, i], motions[j]) - np.outer(x[:, j], motions[i]) for i, j in combinations(range(size), 2)
        ]
    for motion in motions:
        vector = np.zeros(layout.size)
        vector[entries].reshape(-1, size)[:] = motion * one
        yield vector


def orthonormal(vectors: list[Array], layout: Layout) -> Array:
    """Return an orthonormal basis of what the vectors span, as rows."""
    basis = np.empty((0, layout.size))
    for vector in vectors:
        rest = layout.without(basis, layout.without(basis, vector))
        if (square := layout.dot(rest, rest)) > NEGLIGIBLE * layout.dot(vector, vector):
            basis = np.vstack([basis, rest / np.sqrt(square)])
    return basis


def smooth_modes(layout: Layout, field: int, near_nullspace: Any) -> PETSc.NullSpace | None:
    """Return what multigrid must carry to its coarse levels, if that is more than a constant."""
    entries = layout.fields[field]
    given = [v for v in given_vectors(near_nullspace, layout) if layout.anywhere(v[entries].any())]
    basis = orthonormal(given or list(rigid_motions(layout, field)), layout)
    vectors = [PETSc.Vec().createWithArray(vector[entries].copy(), comm=layout.comm).copy() for vector in basis]
    return PETSc.NullSpace().create(vectors=vectors, comm=layout.comm) if given or len(basis) > 1 else None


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
            given = (self._options.get(name) for name in _KEYWORDS)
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
