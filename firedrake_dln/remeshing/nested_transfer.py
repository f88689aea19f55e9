"""Transfers between two meshes of one base mesh, by their trees. They locate no point in space.

A field that the new space contains is carried over exactly.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import FIAT
import firedrake as fd
import numpy as np
import scipy.sparse
from finat.ufl import FiniteElementBase
from firedrake.petsc import PETSc

from .._dofs import cell_nodes, global_cell_nodes, node_count, own_values, set_own_values
from ..numerics.history import Array
from ..solvers.layout import Mask, Space, has_nodal_values, is_real, is_trace
from .bisection import Indices
from .nested_mesh import NestedMesh
from .numbering import copy_values, renumbering
from .projection import FieldTransfer, Projection


class MatrixTransfer:
    """Carries each component of a field by one matrix."""

    def __init__(self, matrix: PETSc.Mat, columns: Indices | slice, rows: Indices | slice) -> None:
        """``columns`` and ``rows`` say where the matrix has each own node of the old field and of the new one."""
        self._matrix, self._sides = matrix, list(zip(matrix.createVecs(), (columns, rows), strict=True))

    def __call__(self, old: fd.Function, new: fd.Function) -> None:
        """Overwrite ``new``."""
        set_own_values(new, self.product(own_values(old), old.function_space().block_size))

    def product(self, values: Array, components: int, transposed: bool = False) -> Array:
        """Return the flat values on the new mesh, or those of the transpose on the old one."""
        (given, given_nodes), (result, result_nodes) = self._sides[::-1] if transposed else self._sides
        image = np.empty((result.getLocalSize(), components))
        for before, after in zip(values.reshape(-1, components).T, image.T, strict=True):
            given.array_w[given_nodes] = before
            (self._matrix.multTranspose if transposed else self._matrix.mult)(given, result)
            after[:] = result.array_r[result_nodes]
        return image.ravel()


def has_transfer_matrix(space: Space) -> bool:
    """Tell whether a field is carried by a `MatrixTransfer`, or is copied."""
    return is_real(space) or space.ufl_element().family() == "Discontinuous Lagrange" or has_nodal_values(space)


class NestedTransfers:
    """Makes the transfers from one nested mesh to another."""

    def __init__(self, old: NestedMesh, new: NestedMesh) -> None:
        self._old, self._new = old, new
        self._matrices: dict[FiniteElementBase, PETSc.Mat] = {}

    def between(self, source: Space, target: Space, bcs: Sequence[fd.DirichletBC] = ()) -> FieldTransfer:
        """Return the transfer of a field. In H(div) and H(curl), the entries of ``bcs`` are interpolated."""
        if is_real(source):
            return copy_values
        if is_trace(source):
            raise ValueError("A Function on the facets alone cannot be carried to a new mesh. Use a fixed mesh.")
        if has_transfer_matrix(source):
            return self._by_matrix(source, target)
        return Projection(source, target, bcs, self._by_matrix)

    @cached_property
    def coarsened(self) -> Mask:
        """Marks the own cells of the new mesh that are made of several old ones."""
        return self._old.tree.generations[self._under_centres] > self._new.tree.generations[self._new.nodes]

    @cached_property
    def _under_centres(self) -> Indices:
        new = self._new
        return self._old.tree.locate(new.tree.roots[new.nodes], new.places.mean(axis=1))[0]

    @cached_property
    def _old_slots(self) -> Indices:
        return self._old.by_node(self._old.slots)

    def _by_matrix(self, source: Space, target: Space) -> FieldTransfer:
        old, new = _scalar(source), _scalar(target)
        if (key := old.ufl_element()) not in self._matrices:
            is_continuous = key.family() == "Lagrange"
            rows, nodes, values = (self._evaluation if is_continuous else self._projection)(new)
            columns = self._old.by_node(global_cell_nodes(old))[nodes]
            self._matrices[key] = _matrix(rows, columns, values, new, old)
        return MatrixTransfer(self._matrices[key], renumbering(old, source), renumbering(new, target))

    def _evaluation(self, target: Space) -> tuple[Indices, Indices, Array]:
        """Return the new nodes of this rank, the old cell that holds each, and that cell's basis functions there."""
        new, element = self._new, target.finat_element.fiat_equivalent
        points = _barycentric(np.array([next(iter(node.get_point_dict())) for node in element.dual_basis()]))
        rows, first = np.unique(cell_nodes(target), return_index=True)
        cells, local = np.divmod(first[rows < node_count(target)], len(points))
        places = np.einsum("pv,pvb->pb", points[local], new.places[cells])
        nodes, places = self._old.tree.locate(new.tree.roots[new.nodes[cells]], places)
        return (
            rows[: len(cells)],
            nodes,
            _tabulated(element, np.take_along_axis(places, self._old_slots[nodes], axis=1)),
        )

    def _projection(self, target: Space) -> tuple[Indices, Indices, Array]:
        """Return the same for the L² projection on each new cell, with a row for each old cell that it meets."""
        old, new, element = self._old.tree, self._new, target.finat_element.fiat_equivalent
        # Of two cells that overlap, one lies within the other.
        own = np.full(len(new.tree.roots), -1)
        own[new.nodes] = np.arange(len(new.nodes))
        holders = own[new.tree.locate(old.roots[old.leaves], old.places[old.leaves].mean(axis=1))[0]]
        is_merged = np.append(self.coarsened, False)[holders]
        inner = np.flatnonzero(~self.coarsened)
        cells = np.concatenate([inner, holders[is_merged]])
        nodes = np.concatenate([self._under_centres[inner], old.leaves[is_merged]])
        old_places = np.take_along_axis(old.places[nodes], self._old_slots[nodes][:, :, None], axis=1)
        finer = np.concatenate([new.places[inner], old_places[len(inner) :]])
        volumes = np.minimum(np.exp2(new.tree.generations[new.nodes[cells]] - old.generations[nodes]), 1.0)

        points, weights = _quadrature(element)
        tests, trials = (
            _tabulated(element, points @ finer @ np.linalg.inv(p)) for p in (new.places[cells], old_places)
        )
        values = _fitted(tests, trials, weights * volumes[:, None], cells)
        values = _conserving(values, trials, volumes, element)
        rows = cell_nodes(target)[cells]
        return rows.ravel(), np.repeat(nodes, rows.shape[1]), values.reshape(-1, rows.shape[1])


def _scalar(space: Space) -> Space:
    element = space.ufl_element()
    return fd.FunctionSpace(space.mesh(), element.sub_elements[0] if element.sub_elements else element)


def _fitted(tests: Array, trials: Array, weights: Array, cells: Indices) -> Array:
    """Return each overlap's block of the least-squares fit on its new cell, given both bases at its points.

    The parts of split cells are not nested, so the rule is inexact for them. With the same rule for the mass matrix,
    polynomials still stay as they are.
    """
    weighted = tests.transpose(0, 2, 1) * weights[:, None, :]
    masses = np.zeros((cells.max(initial=-1) + 1, tests.shape[2], tests.shape[2]))
    np.add.at(masses, cells, weighted @ tests)
    return np.linalg.inv(masses)[cells] @ weighted @ trials


def _conserving(blocks: Array, trials: Array, volumes: Array, element: FIAT.FiniteElement) -> Array:
    """Add the constant that gives each new cell the integral of the old ones in it, despite an inexact rule."""
    points, weights = _quadrature(element)
    basis = _tabulated(element, points)
    one = np.linalg.solve(basis.T * weights @ basis, weights @ basis)
    missing = volumes[:, None] * (weights @ trials) - weights @ basis @ blocks
    return blocks + one[:, None] * missing[:, None, :] / weights.sum()


def _quadrature(element: FIAT.FiniteElement) -> tuple[Array, Array]:
    """Return the barycentric points and the weights of a rule that is exact for the mass matrix, part by part."""
    parts = element.get_reference_complex()
    degree = 2 * element.degree() + 2 * parts.is_macrocell()  # Each part of a coarser cell must get enough points.
    rule = FIAT.quadrature_schemes.create_quadrature(parts, degree)
    return _barycentric(np.array(rule.get_points())), np.array(rule.get_weights())


def _barycentric(points: Array) -> Array:
    return np.column_stack([1 - points.sum(axis=1), points])


def _tabulated(element: FIAT.FiniteElement, places: Array) -> Array:
    """Return the basis functions, along the last axis, at points whose barycentric coordinates are along that."""
    dimension = places.shape[-1] - 1
    if not places.size:
        return np.empty((*places.shape[:-1], element.space_dimension()))
    # Bisection repeats few relative positions.
    points = places.reshape(-1, dimension + 1)[:, 1:]
    _, first, inverse = np.unique(points @ np.exp(np.arange(dimension) / 3), return_index=True, return_inverse=True)
    values = element.tabulate(0, points[first])[(0,) * dimension].T
    return np.where(np.abs(values) > 1e-13, values, 0.0)[inverse].reshape(*places.shape[:-1], -1)


def _matrix(rows: Indices, columns: Indices, values: Array, target: Space, source: Space) -> PETSc.Mat:
    entries = values.ravel(), (np.repeat(rows, columns.shape[1]), columns.ravel())
    matrix = scipy.sparse.csr_matrix(entries, shape=(node_count(target), source.dim()))
    matrix.eliminate_zeros()
    sizes = (node_count(target), None), (node_count(source), None)
    csr = matrix.indptr.astype(PETSc.IntType), matrix.indices.astype(PETSc.IntType), matrix.data
    return PETSc.Mat().createAIJ(sizes, csr=csr, comm=target.comm)
