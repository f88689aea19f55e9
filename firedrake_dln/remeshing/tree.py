"""The tree of bisections that leads from the base mesh to a conforming refinement. Every rank holds all of it."""

from __future__ import annotations

import base64
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..numerics.history import Array
from ..solvers.layout import Mask
from .base_mesh import BaseMesh
from .bisection import Indices, rule_for

_Entry = TypeVar("_Entry", bound=np.number)


class TooManyCellsError(RuntimeError):
    """A mesh would outgrow its limit."""


class Marks(NamedTuple):
    """Points, each as a base cell and barycentric coordinates in it, and how often their cells must be bisected."""

    roots: Indices
    places: Array
    generations: Indices

    @classmethod
    def joined(cls, parts: list[Marks]) -> Marks:
        """Return all of them as one."""
        return cls(*(np.concatenate(arrays) for arrays in zip(*parts, strict=True)))


class Tree:
    """Its nodes are cells. The base cells come first, and the two children of a node stand side by side.

    Attributes
    ----------
    roots, generations, children, vertices : array
        For each node: its base cell, the bisections since, its first child or -1, and its vertices.
    places : array
        The barycentric coordinates of each node's vertices in its base cell.
    leaves : array
        The nodes that are the cells of the mesh.
    """

    def __init__(self, base: BaseMesh, max_cells: float = np.inf) -> None:
        count, corners = base.vertices.shape
        self.base, self._rule, self._max_cells = base, rule_for(base.dimension), max_cells
        self._size, self.vertex_count = count, int(base.vertices.max()) + 1
        self.roots, self.generations, self.children = (
            np.arange(count),
            np.zeros(count, dtype=np.int64),
            np.full(count, -1),
        )
        self.vertices, self._ways = base.vertices.copy(), base.ways.copy()
        self.places = np.tile(np.eye(corners), (count, 1, 1))
        #: The edges that have been bisected, in order and after a sentinel, and the vertex on each.
        self._edges, self._midpoints = np.array([-1]), np.array([-1])
        self.leaves = np.arange(count)

    @classmethod
    def meeting(cls, base: BaseMesh, marks: Marks, max_cells: float) -> Tree:
        """Return the coarsest conforming tree in which each mark lies in a cell of its generation or a later one."""
        tree, (nodes, places, wanted) = cls(base, max_cells), marks
        for generation in range(wanted.max(initial=0)):
            going = wanted > generation
            nodes, places, wanted = nodes[going], places[going], wanted[going]
            tree.bisect(np.flatnonzero(np.bincount(nodes)))
            nodes = tree.step_down(nodes, places)
        return tree.closed()

    @classmethod
    def decoded(cls, base: BaseMesh, text: str) -> Tree:
        """Return the tree of `encoded`."""
        tree, bits = cls(base), np.unpackbits(np.frombuffer(base64.b64decode(text), dtype=np.uint8)).astype(bool)
        nodes = tree.leaves
        while len(nodes):
            if len(bits) < len(nodes):
                raise ValueError("the stored refinement does not fit the base mesh")
            parents, bits = nodes[bits[: len(nodes)]], bits[len(nodes) :]
            tree.bisect(parents)
            nodes = tree.children_of(parents)
        return tree.closed()

    def refined(self) -> Tree:
        """Return the tree in which each edge of this one's cells is halved."""
        marks = self.marks(self.leaves, self.generations[self.leaves] + self.base.dimension)
        return Tree.meeting(self.base, marks, np.inf)

    def encoded(self) -> str:
        """Return, generation by generation, one bit for each node that says if it is bisected, in base 64."""
        nodes, bits = np.arange(len(self.base.sizes)), []
        while len(nodes):
            bits.append(self.children[nodes] >= 0)
            nodes = self.children_of(nodes[bits[-1]])
        return base64.b64encode(np.packbits(np.concatenate(bits)).tobytes()).decode()

    def marks(self, nodes: Indices, generations: Indices) -> Marks:
        """Return marks that bring the whole of each node to a generation."""
        places, ways, roots, own = self.places[nodes], self._ways[nodes], self.roots[nodes], self.generations[nodes]
        parts = []
        while True:
            # One mark has a cell bisected once more.
            is_enough = generations <= own + 1
            parts.append(Marks(roots[is_enough], places[is_enough].mean(axis=1), generations[is_enough]))
            if is_enough.all():
                return Marks.joined(parts)
            places, ways = self._halves(places[~is_enough], ways[~is_enough])
            roots, own, generations = (np.repeat(a[~is_enough], 2) for a in (roots, own + 1, generations))

    def locate(self, roots: Indices, places: Array) -> tuple[Indices, Array]:
        """Return the leaf that holds each point of a base cell, and the point's barycentric coordinates in it."""
        nodes, places, going = roots.copy(), places.copy(), np.arange(len(roots))
        while len(going := going[self.children[nodes[going]] >= 0]):
            part = places[going]
            nodes[going] = self.step_down(nodes[going], part)
            places[going] = part
        return nodes, places

    def corners(self, nodes: Indices) -> Array:
        """Return the coordinates of the vertices of some nodes."""
        return self.places[nodes] @ self.base.corners[self.roots[nodes]]

    def children_of(self, nodes: Indices) -> Indices:
        """Return both children of each node."""
        return (self.children[nodes, None] + [0, 1]).ravel()

    def step_down(self, nodes: Indices, places: Array) -> Indices:
        """Return the child that holds each point, and change its barycentric coordinates to those in the child."""
        flat, ends = (
            places.reshape(-1),
            self._rule.ends[self._ways[nodes]] + np.arange(0, places.size, places.shape[1])[:, None],
        )
        first, second = flat[ends[:, 0]], flat[ends[:, 1]]
        sides, gap, twice = second > first, np.abs(first - second), 2 * np.minimum(first, second)
        flat[ends[:, 0]], flat[ends[:, 1]] = np.where(sides, twice, gap), np.where(sides, gap, twice)
        return self.children[nodes] + sides

    def _halves(
        self, values: NDArray[_Entry], ways: Indices, middles: Indices | None = None
    ) -> tuple[NDArray[_Entry], Indices]:
        """Return what the children have at their vertices, and their ways."""
        rows, (first, second) = np.arange(len(ways)), self._rule.ends[ways].T
        halves = np.repeat(values, 2, axis=0)
        middle = (values[rows, first] + values[rows, second]) / 2 if middles is None else middles
        halves[2 * rows, second] = halves[2 * rows + 1, first] = middle
        return halves, self._rule.children[ways].ravel()

    def bisect(self, nodes: Indices) -> Indices:
        """Give some leaves their children. Return the edges that had not been bisected yet."""
        start, end = self._size, self._size + 2 * len(nodes)
        require_room((end + len(self.base.sizes)) // 2, self._max_cells)
        if end > len(self.roots):
            for name in ("roots", "generations", "children", "vertices", "_ways", "places"):
                array = getattr(self, name)
                setattr(self, name, np.concatenate([array, np.empty((end, *array.shape[1:]), array.dtype)]))
        vertices, ways = self.vertices[nodes], self._ways[nodes]
        edges = _keys(*np.take_along_axis(vertices, self._rule.ends[ways], axis=1).T)
        fresh = np.unique(edges[~self._is_bisected(edges)])
        at = np.searchsorted(self._edges, fresh)
        self._edges = np.insert(self._edges, at, fresh)
        self._midpoints = np.insert(self._midpoints, at, self.vertex_count + np.arange(len(fresh)))
        self.vertex_count += len(fresh)
        new, middles = slice(start, end), self._midpoints[np.searchsorted(self._edges, edges)]
        self.vertices[new], self._ways[new] = self._halves(vertices, ways, middles)
        self.places[new] = self._halves(self.places[nodes], ways)[0]
        self.roots[new], self.generations[new] = (
            np.repeat(self.roots[nodes], 2),
            np.repeat(self.generations[nodes] + 1, 2),
        )
        self.children[new], self.children[nodes], self._size = -1, np.arange(start, end, 2), end
        return fresh

    def _is_bisected(self, edges: Indices) -> Mask:
        return self._edges[np.searchsorted(self._edges, edges, side="right") - 1] == edges

    def closed(self) -> Tree:
        """Bisect each leaf that has a vertex on one of its edges, until none has."""
        leaves = suspects = np.flatnonzero(self.children[: self._size] < 0)
        starts, ends = np.transpose(self._rule.edges)
        while len(suspects):
            vertices = self.vertices[suspects]
            hanging = suspects[self._is_bisected(_keys(vertices[:, starts], vertices[:, ends])).any(axis=1)]
            fresh, is_touched = self.bisect(hanging), np.zeros(self.vertex_count, dtype=np.int8)
            is_touched[fresh >> 32] = is_touched[fresh & 0xFFFFFFFF] = 1
            leaves, born = leaves[self.children[leaves] < 0], self.children_of(hanging)
            suspects = np.concatenate([leaves[is_touched[self.vertices[leaves]].sum(axis=1) > 1], born])
            leaves = np.concatenate([leaves, born])
        self.leaves = leaves
        return self


def require_room(cells: int, max_cells: float) -> None:
    """Refuse a mesh of too many cells."""
    if cells > max_cells:
        raise TooManyCellsError(f"the mesh needs {cells:,} cells or more, and max_cells is {max_cells:,}")


def _keys(a: Indices, b: Indices) -> Indices:
    return np.minimum(a, b) << 32 | np.maximum(a, b)
