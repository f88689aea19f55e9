"""The order parameters of a stepper as one table, with the graph of their nodes. Every rank holds all of it."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array, triu
from scipy.spatial import KDTree

from .._dofs import cell_nodes, fill, flat, global_cell_nodes, own_values
from ..numerics.history import Array
from ..solvers.layout import Layout, scalar_element
from .census import Indices

Rows = NDArray[Any]


class Nodes:
    """The nodes that some fields share, in the numbering of all ranks.

    Attributes
    ----------
    entries : array
        Where each own node (rows) of each order parameter (columns) stands in a level.
    neighbours, edges
        The nodes that share a cell: as a matrix with its diagonal, and as two rows.
    places, order : array
        The coordinates of each node, and its position in an order that no partition changes.
    """

    def __init__(self, layout: Layout, fields: Sequence[int]) -> None:
        self.layout, entries, first = layout, layout.like_components(fields), layout.V[fields[0]]
        mesh, element = first.mesh(), scalar_element(first)
        if entries is None or element.family() not in ("Lagrange", "Q") or mesh.extruded or first.boundary_set:
            raise ValueError(
                "Grains needs order parameters with one continuous Lagrange element, on a mesh that is not extruded. "
                "Name their fields, as in Grains(fields=[1, 2, 3])."
            )
        self.entries = np.ascontiguousarray(entries.T)
        self._space, self._first = fd.FunctionSpace(mesh, element), layout.comm.exscan(len(self.entries)) or 0
        self._cells = global_cell_nodes(self._space)
        cells, size = self._gathered(self._cells), self._space.dim()
        starts = np.arange(0, cells.size + 1, cells.shape[1])
        covers = csr_array((np.ones(cells.size, dtype=np.float32), cells.ravel(), starts), shape=(len(cells), size))
        self.neighbours = (covers.T @ covers).tocsr()
        self.edges = np.array(triu(self.neighbours, 1).nonzero())
        places = fd.Function(fd.VectorFunctionSpace(mesh, element)).interpolate(fd.SpatialCoordinate(mesh))
        self.places = self._gathered(own_values(places).reshape(len(self.entries), mesh.geometric_dimension))
        self.weights = self._gathered(flat(fd.assemble(fd.TestFunction(self._space) * fd.dx)))
        # A node on a periodic seam has the coordinates of either side, so those on the box count as on its low side.
        scaled = np.round((self.places - self.places.min(axis=0)) / np.maximum(np.ptp(self.places, axis=0), 1e-300), 9)
        self.order = np.argsort(np.lexsort([*scaled.T, *(scaled % 1).T])).astype(float)

    def table(self, level: Array) -> Array:
        """Return the order parameters of a level, with a row for each node."""
        return self._gathered(level[self.entries])

    def own(self, nodes: Indices) -> Indices:
        """Return this rank's numbers of those nodes that it owns."""
        return nodes[(nodes >= self._first) & (nodes < self._first + len(self.entries))] - self._first

    def nearest(self, places: Array) -> Indices:
        """Return the node nearest to each place."""
        return self._tree.query(places)[1]

    def by_cell(self, numbers: Indices, heights: Array) -> fd.Function:
        """Return the DG0 Function that has in each cell the number of its highest node."""
        highest = self._cells[np.arange(len(self._cells)), heights[self._cells].argmax(axis=1)]
        space = fd.FunctionSpace(self._space.mesh(), "DG", 0)
        values = np.empty(len(highest))
        values[cell_nodes(space).ravel()] = numbers[highest]
        return fill(fd.Function(space, name="grain"), values)

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.places)

    def _gathered(self, rows: Rows) -> Rows:
        return np.concatenate(self.layout.comm.allgather(rows)) if self.layout.comm.size > 1 else rows
