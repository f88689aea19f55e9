"""The rule by which a simplex is bisected, as tables.

It is newest-vertex bisection in the form of Arnold, Mukherjee and Pouly (SIAM J. Sci. Comput. 22, 2000), which starts
from the longest edges of any conforming mesh, and gives the descendants of a cell only finitely many shapes.
A child keeps the order of its parent's vertices, with the new one in the place of the one that it lacks.
"""

from __future__ import annotations

from functools import cache
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

Indices = NDArray[np.int64]
Edge = tuple[int, int]


class _Marks(NamedTuple):
    """The edge at which a cell is bisected, that of the face opposite each vertex, and the flag of a planar cell."""

    edge: Edge
    faces: tuple[Edge, ...] = ()
    is_flagged: bool = False


def _edge(a: int, b: int) -> Edge:
    return min(a, b), max(a, b)


def _child(marks: _Marks, dimension: int, side: int) -> _Marks:
    kept, new = marks.edge[side], marks.edge[1 - side]
    others = [vertex for vertex in range(dimension + 1) if vertex not in marks.edge]
    if dimension < 3:
        return _Marks(_edge(kept, others[0])) if others else marks
    inherited, twins = marks.faces[new], marks.faces[kept]
    apex = set(inherited) & set(twins) if kept in inherited and new in twins else set()
    faces = {new: inherited, others[0]: _edge(kept, others[1]), others[1]: _edge(kept, others[0])}
    faces[kept] = _edge(new, *apex) if apex and marks.is_flagged else _edge(*others)
    return _Marks(inherited, tuple(faces[vertex] for vertex in range(4)), bool(apex) and not marks.is_flagged)


class Rule:
    """Numbers the ways in which a simplex can be marked.

    Attributes
    ----------
    edges : list of pairs
        The edges of a simplex.
    ends, children : array
        For each way, the ends of the edge that is bisected, and the way of the child at each end.
    """

    def __init__(self, dimension: int) -> None:
        self.dimension, self.edges = dimension, list(combinations(range(dimension + 1), 2))
        #: The edges of the whole cell, and of each face of a tetrahedron.
        self._groups = [self.edges, *([e for e in self.edges if v not in e] for v in range(4) if dimension == 3)]
        self._numbers: dict[_Marks, int] = {}
        self.ends = self.children = np.empty((0, 2), dtype=np.int64)

    def first_ways(self, ranks: Indices) -> Indices:
        """Return the way of each base cell, given a rank of each of its edges that all cells agree on."""
        choices = [np.argmax(ranks[:, [self.edges.index(e) for e in group]], axis=1) for group in self._groups]
        distinct, inverse = np.unique(np.transpose(choices), axis=0, return_inverse=True)
        chosen = ([group[n] for group, n in zip(self._groups, row, strict=True)] for row in distinct)
        ways = np.array([self._number(_Marks(edges[0], tuple(edges[1:]))) for edges in chosen])
        children: list[list[int]] = []
        while len(children) < len(known := list(self._numbers)):
            children += [
                [self._number(_child(m, self.dimension, side)) for side in (0, 1)] for m in known[len(children) :]
            ]
        self.ends, self.children = np.array([marks.edge for marks in self._numbers]), np.array(children)
        return ways[inverse.ravel()]

    def _number(self, marks: _Marks) -> int:
        return self._numbers.setdefault(marks, len(self._numbers))


@cache
def rule_for(dimension: int) -> Rule:
    """Return the one rule of a dimension."""
    return Rule(dimension)
