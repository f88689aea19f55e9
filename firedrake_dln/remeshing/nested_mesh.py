"""The Firedrake mesh of a tree's leaves. The first rank builds it, and PETSc partitions and distributes it."""

from __future__ import annotations

from functools import cached_property

import firedrake as fd
import numpy as np
from firedrake.mesh import plex_from_cell_list
from firedrake.petsc import PETSc
from mpi4py import MPI
from pyadjoint import no_annotations

from .._dofs import cell_closures, cell_count, cell_nodes, own_values, set_own_values, writable_values_with_halo
from .._private import distribution_of
from ..numerics.history import Array
from ..taping.refusals import FIXED_SHAPES, FixedShape
from .base_mesh import CELL_LABEL, BaseMesh
from .bisection import Indices
from .tree import Tree


class NestedMesh:
    """A mesh whose cells know their ancestors.

    Attributes
    ----------
    nodes, slots : array
        For each of this rank's own cells: its node in the tree, and which of that node's vertices each of its own is.
    """

    def __init__(self, tree: Tree, mesh: fd.MeshGeometry, nodes: Indices, slots: Indices) -> None:
        self.tree, self.mesh, self.nodes, self.slots = tree, mesh, nodes, slots
        self._coordinates = own_values(mesh.coordinates).copy()

    @classmethod
    def of_base(cls, base: BaseMesh) -> NestedMesh:
        """Return the user's own mesh, as the root of all trees."""
        return cls(Tree(base), base.mesh, base.own_cells, base.own_slots)

    @classmethod
    @no_annotations
    def of(cls, tree: Tree) -> NestedMesh:
        """Build the mesh of a tree."""
        base = tree.base.mesh
        overlap = distribution_of(base)["overlap_type"]
        # The error indicator and many a form need the cells beside a rank's own.
        parameters = {"overlap_type": overlap} if overlap[1] else {}
        plex = _plex(tree)
        point_count = plex.getChart()[1]
        mesh = fd.Mesh(
            plex, name=base.name, comm=base.comm, distribution_parameters=parameters, tolerance=base.tolerance
        )
        origins = _origins(mesh, point_count)[cell_closures(mesh)]
        nodes, vertices = tree.leaves[origins[:, -1]], origins[:, : tree.base.dimension + 1] - len(tree.leaves)
        slots = (vertices[:, :, None] == tree.vertices[nodes][:, None, :]).argmax(axis=2)
        if tree.base.is_periodic:
            x = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 1, variant="equispaced"))
            corners = np.take_along_axis(tree.corners(nodes), slots[:, :, None], axis=1)
            values = writable_values_with_halo(x).reshape(-1, mesh.geometric_dimension)
            values[cell_nodes(x.function_space(), with_halo=True)] = corners
            mesh = fd.Mesh(x, name=base.name)
            mesh.tolerance = base.tolerance
        nodes, slots = nodes[: cell_count(mesh)], slots[: cell_count(mesh)]
        if tree.base.normals is not None:
            normals = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0))
            set_own_values(normals, tree.base.normals[tree.roots[nodes]])
            mesh.init_cell_orientations(normals)
        FIXED_SHAPES[mesh] = FixedShape(mesh, base)
        return cls(tree, mesh, nodes, slots)

    @property
    def has_moved(self) -> bool:
        """Whether the coordinates have changed since it was built."""
        return bool(self.mesh.comm.allreduce(not np.array_equal(self._coordinates, own_values(self.mesh.coordinates))))

    @cached_property
    def places(self) -> Array:
        """The barycentric coordinates, in its base cell, of the vertices of each own cell."""
        return np.take_along_axis(self.tree.places[self.nodes], self.slots[:, :, None], axis=1)

    def by_node(self, values: Indices) -> Indices:
        """Return a table by the tree's nodes, given a row for each rank's own cells."""
        table = np.zeros((len(self.tree.roots), *values.shape[1:]), dtype=values.dtype)
        for nodes, rows in self.mesh.comm.allgather((self.nodes, values)):
            table[nodes] = rows
        return table


def _plex(tree: Tree) -> PETSc.DMPlex:
    base, leaves = tree.base, tree.leaves
    is_first, cells = base.mesh.comm.rank == 0, tree.vertices[leaves]
    coordinates = np.zeros((tree.vertex_count, base.corners.shape[2]))
    if is_first:
        coordinates[cells] = tree.corners(leaves)
    plex = plex_from_cell_list(base.dimension, cells, coordinates, base.mesh.comm, base.mesh.topology_dm.getName())
    for name, value in base.labels:
        plex.createLabel(name)
        plex.getLabel(name).addStratum(value)
    if not is_first:
        return plex
    # A facet lies in one of the base cell's if all its vertices have a zero for that barycentric coordinate.
    is_off, roots = tree.places[leaves] > 0, tree.roots[leaves]
    outer, sides = np.nonzero(is_off.sum(axis=1) == 1)
    apexes = is_off[outer, :, sides].argmax(axis=1)
    for (name, value), marked in base.labels.items():
        if name == CELL_LABEL:
            points = np.flatnonzero(marked[roots])
        else:
            chosen = np.flatnonzero(marked[roots[outer], sides])
            is_kept = np.arange(base.dimension + 1) != apexes[chosen, None]
            facets = (cells[outer[chosen]][is_kept].reshape(-1, base.dimension) + len(leaves)).astype(PETSc.IntType)
            points = np.unique([f[0] if len(f) == 1 else plex.getFullJoin(f)[0] for f in facets])
        if len(points):
            plex.getLabel(name).setStratumIS(
                value, PETSc.IS().createGeneral(points.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
            )
    return plex


def _origins(mesh: fd.MeshGeometry, point_count: int) -> Indices:
    """Return the number that each of this rank's points had on the first rank."""
    before, after = (np.arange(n, dtype=np.int64) for n in (point_count, mesh.topology_dm.getChart()[1]))
    if mesh.sfBC is not None:
        mesh.sfBC.bcastBegin(MPI.INT64_T, before, after, MPI.REPLACE)
        mesh.sfBC.bcastEnd(MPI.INT64_T, before, after, MPI.REPLACE)
    return after
