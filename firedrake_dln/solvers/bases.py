"""Bases of special vectors: the user's nullspaces, and the rigid motions of a field."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from .._dofs import flat
from ..numerics.history import Array
from .layout import Layout, Space
from .problem import NullVectors

Basis: TypeAlias = fd.VectorSpaceBasis | fd.MixedVectorSpaceBasis
#: What a user passes: Firedrake's basis, or Irksome's list of pairs of a field and its basis.
GivenBasis: TypeAlias = Basis | list[tuple[int, fd.VectorSpaceBasis]] | None
#: Vectors are independent, and a product is more than rounding, above this fraction.
NEGLIGIBLE = 1e-10
NULL_KEYWORDS = ("nullspace", "transpose_nullspace")
_NODAL = ("Lagrange", "Discontinuous Lagrange", "Q", "DQ", "Crouzeix-Raviart")


def as_basis(nullspace: GivenBasis, V: Space) -> Basis | None:
    """Return Firedrake's basis."""
    if not isinstance(nullspace, list):
        return nullspace
    bases = dict(nullspace)
    if not bases.keys() <= set(range(len(V))):
        raise ValueError(f"A nullspace names the fields {sorted(bases)}, but u0 has {len(V)}.")
    return bases[0] if len(V) == 1 else fd.MixedVectorSpaceBasis(V, [bases.get(i, V.sub(i)) for i in range(len(V))])


def given_vectors(nullspace: GivenBasis, layout: Layout) -> Iterator[Array]:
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
    right, left = (orthonormal(list(given_vectors(options.get(name), layout)), layout) for name in NULL_KEYWORDS)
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


def smooth_modes(layout: Layout, field: int, near_nullspace: GivenBasis) -> PETSc.NullSpace | None:
    """Return what multigrid must carry to its coarse levels, if that is more than a constant."""
    entries = layout.fields[field]
    given = [v for v in given_vectors(near_nullspace, layout) if layout.anywhere(v[entries].any())]
    basis = orthonormal(given or list(rigid_motions(layout, field)), layout)
    vectors = [PETSc.Vec().createWithArray(vector[entries].copy(), comm=layout.comm).copy() for vector in basis]
    return PETSc.NullSpace().create(vectors=vectors, comm=layout.comm) if given or len(basis) > 1 else None
