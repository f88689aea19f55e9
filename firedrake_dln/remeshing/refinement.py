"""Meshes that are refined from a base mesh, by the transform behind Firedrake's ``refine_marked_elements``.

As Firedrake does with any new mesh, the first rank makes it and then shares it out. So it is balanced, the same on any
number of ranks, and holds on to no parent.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import petsctools
from firedrake.petsc import PETSc
from numpy.typing import NDArray
from scipy.spatial import KDTree

from .._private import distribution_of
from ..numerics.history import Array

#: A cell is refined if a request comes within this share of the two radii together.
REACH = 0.75
#: The nearest base cells among which a point is sought.
CANDIDATES = 24
_MARKS, _REFINE = "firedrake_dln_marks", 1
_NUMBERING_LABELS = ("pyop2_core", "pyop2_owned", "pyop2_ghost", "exterior_facets", "interior_facets")


class TooManyCellsError(RuntimeError):
    """A mesh would outgrow its limit."""


class Cells:
    """The geometry of some simplices, from their corners."""

    def __init__(self, corners: Array) -> None:
        self.corners, self.centres = corners, corners.mean(axis=1)
        self.edges = corners[:, 1:] - corners[:, :1]
        self.radii = np.sqrt(((corners - self.centres[:, None]) ** 2).sum(axis=2).max(axis=1, initial=0.0))

    @classmethod
    def of(cls, mesh: fd.MeshGeometry) -> Cells:
        """Return this rank's own cells, in the order of a DG0 function."""
        x = mesh.coordinates
        return cls(x.dat.data_ro_with_halos.reshape(-1, mesh.geometric_dimension)[x.cell_node_map().values])

    @property
    def sizes(self) -> Array:
        """The side of a right-angled cell of the same volume. Halving all edges halves it."""
        squares = np.linalg.det(self.edges @ self.edges.transpose(0, 2, 1))
        return np.abs(squares) ** (0.5 / self.edges.shape[1])


@dataclass(frozen=True, eq=False)
class Requests:
    """Balls within which the base mesh's edges must be halved some number of times."""

    centres: Array
    radii: Array
    levels: Array

    @classmethod
    def joined(cls, parts: list[Requests]) -> Requests:
        """Return all of them as one."""
        return cls(*(np.concatenate([vars(part)[name] for part in parts]) for name in ("centres", "radii", "levels")))


def require_refinable(mesh: fd.MeshGeometry) -> None:
    """Refuse a mesh that cannot be refined here and there."""
    advice = "Use intervals, triangles or tetrahedra, or hand over your own meshes with remesher=."
    if mesh.extruded:
        raise ValueError(f"An extruded mesh cannot be refined here and there. {advice}")
    if not mesh.ufl_cell().is_simplex or mesh.topological_dimension == 0:
        raise ValueError(f"A mesh of {mesh.ufl_cell().cellname}s cannot be refined here and there. {advice}")
    element = mesh.ufl_coordinate_element()
    if element.family() != "Lagrange":
        raise ValueError(
            "A periodic mesh cannot be refined here and there. Use a mesh with boundaries, or an even one."
        )
    if element.degree() != 1:
        raise ValueError("A mesh with curved cells cannot be refined here and there. Use one with straight edges.")


class Refiner:
    """Refines one base mesh afresh for each set of requests, which also coarsens wherever they have gone."""

    def __init__(self, base: fd.MeshGeometry, levels: int, max_cells: int) -> None:
        require_refinable(base)
        self.base, self.levels, self._max_cells, self._comm = base, levels, max_cells, base.comm
        self._plex = _gathered(base)
        self._cells = Cells(self._comm.bcast(_corners(self._plex)))
        self._sizes, self._tree = self._cells.sizes, KDTree(self._cells.centres)

    def base_sizes(self, points: Array) -> Array:
        """Return the size of the base cell that holds each point."""
        if np.ptp(self._sizes) < 1e-6 * self._sizes[0] or not len(points):
            return np.full(len(points), self._sizes[0])
        near = self._tree.query(points, range(1, min(CANDIDATES, len(self._sizes)) + 1))[1]
        shares = np.einsum(
            "pcg,pcgd->pcd", points[:, None] - self._cells.corners[near, 0], np.linalg.pinv(self._cells.edges)[near]
        )
        depths = np.minimum(shares.min(axis=2), 1 - shares.sum(axis=2))
        return self._sizes[near[np.arange(len(points)), depths.argmax(axis=1)]]

    def even(self, cells: int) -> fd.MeshGeometry:
        """Return the finest even refinement that has at most about this many cells."""
        ratio = max(min(cells, self._max_cells) / len(self._sizes), 1)
        levels = min(self.levels, int(math.log2(ratio) / self.base.topological_dimension))
        return self.refined(Requests(self._cells.centres, 2 * self._cells.radii, np.full(len(self._sizes), levels)))

    def refined(self, own: Requests) -> fd.MeshGeometry:
        """Return the mesh that meets the requests of all ranks."""
        requests = Requests.joined(self._comm.gather(own) or [Requests(own.centres[:0], own.radii[:0], own.levels[:0])])
        plex = self._plex.clone()
        for level in range(1, self._comm.bcast(int(min(requests.levels.max(initial=0), self.levels))) + 1):
            plex = _split(plex, _reached(Cells(_corners(plex)), requests, level))
            if (count := self._comm.bcast(plex.getHeightStratum(0)[1])) > self._max_cells:
                raise TooManyCellsError(f"the mesh needs {count:,} cells or more, and max_cells is {self._max_cells:,}")
        plex.setName(self.base.topology_dm.getName())
        distribution = {"overlap_type": distribution_of(self.base)["overlap_type"]}
        return fd.Mesh(
            plex,
            name=self.base.name,
            comm=self._comm,
            distribution_parameters=distribution,
            tolerance=self.base.tolerance,
        )


def _gathered(mesh: fd.MeshGeometry) -> PETSc.DMPlex:
    """Return a copy of a mesh, with its labels and present coordinates, that lies on the first rank."""
    plex = mesh.topology_dm.clone()
    places = plex.getCoordinatesLocal().copy()
    first, last = plex.getDepthStratum(0)
    section = mesh.coordinates.function_space().dm.getLocalSection()
    nodes = [section.getOffset(vertex) for vertex in range(first, last)]
    places.array_w[:] = mesh.coordinates.dat.data_ro_with_halos[nodes].ravel()
    plex.setCoordinatesLocal(places)
    for label in _NUMBERING_LABELS:
        if plex.hasLabel(label):
            plex.removeLabel(label)
    if mesh.comm.size > 1:
        usual, gathering = plex.getPartitioner(), PETSc.Partitioner().create(plex.comm)
        gathering.setType("gather")
        plex.setPartitioner(gathering)
        plex.distribute(overlap=0)
        mesh.topology_dm.setPartitioner(usual)  # A clone shares it.
    return plex


def _corners(plex: PETSc.DMPlex) -> Array:
    count, closure = plex.getDimension() + 1, plex.getTransitiveClosure
    vertices = np.array([closure(cell)[0][-count:] for cell in range(*plex.getHeightStratum(0))], dtype=int)
    places = plex.getCoordinatesLocal().array_r.reshape(-1, plex.getCoordinateDim())
    return places[vertices.reshape(-1, count) - plex.getDepthStratum(0)[0]]


def _reached(cells: Cells, requests: Requests, level: int) -> NDArray[np.intp]:
    """Return the cells that a request for this level or a finer one reaches."""
    chosen = requests.levels >= level
    centres, radii = requests.centres[chosen], requests.radii[chosen]
    marks = np.zeros(len(cells.radii), dtype=bool)
    if len(marks):
        # Balls of about one size share a search, and all that are far smaller than the cells are alike.
        groups = np.ceil(2 * np.log2(np.maximum(radii, cells.radii.min() / 2)) + 0.1)
        for group in np.unique(groups):
            reach = REACH * (cells.radii + radii[groups == group].max()) + (1 - REACH) * cells.radii / 2
            tree = KDTree(centres[groups == group], balanced_tree=False, compact_nodes=False)
            marks |= tree.query(cells.centres, distance_upper_bound=reach.max())[0] < reach
    return np.flatnonzero(marks)


def _split(plex: PETSc.DMPlex, cells: NDArray[np.intp]) -> PETSc.DMPlex:
    """Halve the edges of some cells, and as many others as keep the mesh conforming."""
    plex.createLabel(_MARKS)
    plex.getLabel(_MARKS).setStratumIS(
        _REFINE, PETSc.IS().createGeneral(cells.astype(PETSc.IntType), comm=PETSc.COMM_SELF)
    )
    with petsctools.inserted_options(parameters={"dm_plex_transform_type": "refine_sbr"}, options_prefix=""):
        finer = plex.adaptLabel(_MARKS)
    finer.removeLabel(_MARKS)
    plex.destroy()
    return finer
