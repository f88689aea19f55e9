"""The coarsest mesh as arrays, the same on every rank and for any number of ranks."""

from __future__ import annotations

from itertools import combinations
from typing import TypeVar

import firedrake as fd
import numpy as np
from firedrake.mesh import CellOrientationsRuntimeError
from numpy.typing import NDArray
from scipy.sparse import coo_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree
from ufl.classes import CellOrientation

from .._dofs import cell_closures, cell_count, cell_nodes, global_cell_nodes, own_values, values_with_halo
from ..numerics.history import Array
from ..solvers.layout import Mask
from .bisection import Indices, rule_for

_Entry = TypeVar("_Entry", bound=np.generic)
CELL_LABEL, FACET_LABEL = "Cell Sets", "Face Sets"
#: Lengths and places that differ by less than this share count as equal, so that rounding decides nothing.
RESOLUTION = 1e-9
#: The nearest cells among which a point is sought, and the most cells that a moving point crosses.
CANDIDATES, MOST_CROSSINGS = 24, 16


def is_refinable(mesh: fd.MeshGeometry) -> bool:
    """Tell whether a mesh is made of straight simplices."""
    is_simplex = not mesh.extruded and mesh.ufl_cell().is_simplex and mesh.topological_dimension > 0
    return bool(is_simplex and mesh.ufl_coordinate_element().degree() == 1)


def require_refinable(mesh: fd.MeshGeometry) -> None:
    """Refuse a mesh that cannot be bisected."""
    advice = "Use intervals, triangles or tetrahedra, or hand over your own meshes with remesher=."
    if mesh.extruded:
        raise ValueError(f"An extruded mesh cannot be refined here and there. {advice}")
    if not mesh.ufl_cell().is_simplex or mesh.topological_dimension == 0:
        raise ValueError(f"A mesh of {mesh.ufl_cell().cellname}s cannot be refined here and there. {advice}")
    if mesh.ufl_coordinate_element().degree() != 1:
        raise ValueError("A mesh with curved cells cannot be refined here and there. Use one with straight edges.")


def corners_of(mesh: fd.MeshGeometry) -> Array:
    """Return the corners of this rank's own cells, in the order of a DG0 function and of the reference cell."""
    x = mesh.coordinates
    if x.ufl_element().family() != "Lagrange" and x.ufl_element().variant() != "equispaced":
        x = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 1, variant="equispaced")).interpolate(x)
    return values_with_halo(x).reshape(-1, mesh.geometric_dimension)[cell_nodes(x.function_space())]


def sizes_of(corners: Array) -> Array:
    """Return the side of a right-angled cell of the same volume as each simplex. Halving all edges halves it."""
    edges = corners[:, 1:] - corners[:, :1]
    return np.abs(np.linalg.det(edges @ edges.transpose(0, 2, 1))) ** (0.5 / edges.shape[1])


class BaseMesh:
    """Cells are sorted by their place, and vertices are numbered by the topology, so slits and seams stay as they are.

    A checkpoint stores a tree by these numbers, so their order is part of its format.

    Attributes
    ----------
    vertices, corners, ways : array
        For each cell: its vertices, their coordinates as this cell sees them, and how it is bisected.
    own_cells, own_slots : array
        For each of this rank's own cells of the Firedrake mesh: its number here, and those of its vertices in it.
    labels : dict
        For the name and value of a label, the cells that have it, or the facets opposite each vertex that do.
    normals : array or None
        The orientation of a surface or a curve. A curve in space has no normal, and is oriented by its tangent.
    bodies : array
        For each cell, the number of its connected component.
    """

    def __init__(self, mesh: fd.MeshGeometry) -> None:
        require_refinable(mesh)
        self.mesh, self.dimension = mesh, mesh.topological_dimension
        self.is_periodic = mesh.ufl_coordinate_element().family() != "Lagrange"
        P1 = fd.FunctionSpace(mesh, "CG", 1)
        numbers, corners = (
            self._gathered(global_cell_nodes(P1)),
            self._gathered(corners_of(mesh)),
        )
        unit = RESOLUTION * np.ptp(corners, axis=(0, 1)).max()
        places = np.round((corners - corners.min(axis=(0, 1))) / unit + 0.123).astype(np.int64)
        cells = np.lexsort(places.sum(axis=1).T)
        slots = np.lexsort(np.moveaxis(places, 2, 0), axis=1)[cells]

        first_own = mesh.comm.scan(cell_count(mesh)) - cell_count(mesh)
        self.own_cells = np.argsort(cells)[first_own : first_own + cell_count(mesh)]
        self.own_slots = np.argsort(slots[self.own_cells], axis=1)

        def arranged(values: NDArray[_Entry]) -> NDArray[_Entry]:
            return values[cells[:, None], slots]

        self.corners, (_, first, inverse) = arranged(corners), np.unique(arranged(numbers), True, True)
        self.vertices: Indices = np.argsort(np.argsort(first))[inverse].reshape(slots.shape)
        self.labels = {key: mask[cells] if mask.ndim == 1 else arranged(mask) for key, mask in self._labels().items()}
        self.normals = None if (normals := self._normals()) is None else normals[cells]
        self.sizes, self.ways = sizes_of(self.corners), self._first_ways(unit)
        self._gradients = self._barycentric_gradients()
        self._neighbours, self._slots_there = self._facet_neighbours()
        links = np.broadcast_to(self.vertices[:, :1], slots.shape).ravel(), self.vertices.ravel()
        graph = coo_matrix((np.ones(slots.size), links), shape=(len(first),) * 2)
        self.bodies: Indices = connected_components(graph, directed=False)[1][self.vertices[:, 0]]

    def locate(self, points: Array) -> tuple[Indices, Array]:
        """Return the cell of each point, and its barycentric coordinates there."""
        near = KDTree(self.corners.mean(axis=1)).query(points, range(1, min(CANDIDATES, len(self.sizes)) + 1))[1]
        places = np.einsum("pcg,pcvg->pcv", points[:, None] - self.corners[near, 0], self._gradients[near])
        places[:, :, 0] += 1
        best = np.arange(len(points)), places.min(axis=2).argmax(axis=1)
        return near[best], places[best]

    def moved(self, cells: Indices, places: Array, ways: Array) -> tuple[Indices, Array]:
        """Move points along straight ways, from cell to cell and so across a periodic seam, up to the boundary."""
        cells, places, ways, going = cells.copy(), places.copy(), ways.copy(), np.arange(len(cells))
        for _ in range(MOST_CROSSINGS):
            change = np.einsum("pvg,pg->pv", self._gradients[cells[going]], ways[going])
            with np.errstate(divide="ignore", invalid="ignore"):
                exits = np.where(change < 0, np.maximum(places[going], 0) / -change, np.inf)
            facets, shares = exits.argmin(axis=1), np.minimum(exits.min(axis=1), 1.0)[:, None]
            places[going] += shares * change
            ways[going] *= 1 - shares
            crosses = (shares[:, 0] < 1) & (self._neighbours[cells[going], facets] >= 0)
            going, facets = going[crosses], facets[crosses]
            if not len(going):
                break
            places[going] = np.take_along_axis(places[going], self._slots_there[cells[going], facets], axis=1)
            cells[going] = self._neighbours[cells[going], facets]
        return cells, places

    def _gathered(self, values: NDArray[_Entry]) -> NDArray[_Entry]:
        return np.concatenate(self.mesh.comm.allgather(values))

    def _labels(self) -> dict[tuple[str, int], Mask]:
        mesh, plex, count = self.mesh, self.mesh.topology_dm, self.dimension + 1
        closure = cell_closures(mesh)[: cell_count(mesh)]
        # Only in an interval is a facet numbered by its own vertex, and not by the opposite one.
        points = {
            CELL_LABEL: closure[:, -1],
            FACET_LABEL: closure[:, 1::-1] if count == 2 else closure[:, -1 - count : -1],
        }
        labels = {}
        for name, entities in points.items():
            own = plex.getLabelIdIS(name).indices.tolist() if plex.hasLabel(name) else []
            for value in sorted(set().union(*mesh.comm.allgather(own))):
                marked = (
                    plex.getStratumIS(name, value).indices if value in own and plex.getStratumSize(name, value) else []
                )
                labels[name, value] = self._gathered(np.isin(entities, marked))
        return labels

    def _normals(self) -> Array | None:
        try:
            self.mesh.cell_orientations()
        except CellOrientationsRuntimeError:
            return None
        mesh, has_normal = self.mesh, self.mesh.geometric_dimension == self.dimension + 1
        direction = fd.CellNormal(mesh) if has_normal else CellOrientation(mesh) * fd.Jacobian(mesh)[:, 0]
        return self._gathered(own_values(fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)).interpolate(direction)))

    def _first_ways(self, unit: float) -> Indices:
        """Mark the longest edges. The numbers of their vertices break ties."""
        mesh, rule = self.mesh, rule_for(self.dimension)
        starts, ends = np.transpose(rule.edges)
        pairs = np.sort([self.vertices[:, starts], self.vertices[:, ends]], axis=0)
        _, first, inverse = np.unique(pairs[0] << 32 | pairs[1], return_index=True, return_inverse=True)
        edge_count = fd.FunctionSpace(mesh, "CG", 2).dim() - fd.FunctionSpace(mesh, "CG", 1).dim()
        if len(first) != edge_count or (pairs[0] == pairs[1]).any():
            raise ValueError(
                "Two edges of the mesh join the same vertices. Give a periodic mesh 3 cells or more across."
            )
        lengths = np.linalg.norm(self.corners[:, starts] - self.corners[:, ends], axis=2).ravel()[first]
        ranks = np.argsort(np.argsort(np.round(lengths / unit + 0.123), kind="stable"))
        return rule.first_ways(ranks[inverse].reshape(len(self.vertices), -1))

    def _barycentric_gradients(self) -> Array:
        gradients = np.linalg.pinv(self.corners[:, 1:] - self.corners[:, :1]).transpose(0, 2, 1)
        return np.concatenate([-gradients.sum(axis=1, keepdims=True), gradients], axis=1)

    def _facet_neighbours(self) -> tuple[Indices, Indices]:
        """Return the cell behind each facet, or -1, and for each of its vertices the place of the matching one here."""
        count = self.dimension + 1
        facets = np.sort(self.vertices[:, list(combinations(range(count), count - 1))[::-1]], axis=2).reshape(
            -1, count - 1
        )
        order = np.lexsort(facets.T)
        twins = np.flatnonzero((facets[order[1:]] == facets[order[:-1]]).all(axis=1))
        neighbours: Indices = np.full(len(facets), -1)
        neighbours[order[twins]], neighbours[order[twins + 1]] = order[twins + 1] // count, order[twins] // count
        neighbours = neighbours.reshape(-1, count)
        matches = self.vertices[neighbours][..., None] == self.vertices[:, None, None, :]
        return neighbours, np.where(matches.any(axis=3), matches.argmax(axis=3), np.arange(count)[:, None])
