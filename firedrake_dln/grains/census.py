"""The grains in the nodal values of some order parameters, on the graph of a mesh.

Values have a row for each node and a column for each order parameter, and are scaled to a peak of 1.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from ..numerics.history import Array

Indices = NDArray[np.int_]
#: A grain's core is connected above this value, which lies below that at a junction of three, and dominates somewhere.
CORE = 0.3
#: The weight of the other order parameters in a node's depth within its grain.
OTHERS_WEIGHT = 10


class Marker(NamedTuple):
    """A grain's number, its order parameter, and a node deep within it."""

    number: int
    parameter: int
    node: int


class MergerError(RuntimeError):
    """Two grains have grown together before they could be kept apart."""


class Pieces(NamedTuple):
    """The connected pieces of a set of entries, each within one order parameter."""

    #: For each entry of the set: its row, its column and its piece.
    nodes: Indices
    parameters: Indices
    labels: Indices
    total: int
    #: The piece of each entry of the table, or -1.
    of_entries: Indices


def cores_and_supports(values: Array, edges: Indices, tail: float) -> tuple[Pieces, Pieces]:
    """Return the pieces above `CORE`, and those above ``tail``, for which each of the first counts as one point."""
    is_inside, width = values > tail, values.shape[1]
    inside, numbers = np.flatnonzero(is_inside), np.zeros(values.size, dtype=np.int32)
    numbers[inside], is_core = np.arange(len(inside)), values.ravel()[inside] > CORE
    first, second = (is_inside.take(ends, axis=0) for ends in edges)
    links, parameters = np.divmod(np.flatnonzero(first & second), width)
    starts, ends = (numbers.take(nodes.take(links) * width + parameters) for nodes in edges)
    within = is_core.take(starts) & is_core.take(ends)
    points = _components(starts[within], ends[within], len(inside))
    supports = _components(points.take(starts[~within]), points.take(ends[~within]), int(points.max(initial=-1)) + 1)
    cores = np.cumsum(np.bincount(points[is_core], minlength=len(supports)) > 0) - 1

    def pieces(entries: Indices, labels: Indices) -> Pieces:
        table: Indices = np.full(values.size, -1)
        table[entries] = labels
        return Pieces(*np.divmod(entries, width), labels, int(labels.max(initial=-1)) + 1, table.reshape(values.shape))

    return pieces(inside[is_core], cores[points[is_core]]), pieces(inside, supports[points])


def _components(starts: Indices, ends: Indices, count: int) -> Indices:
    graph = coo_array((np.ones(len(starts)), (starts, ends)), shape=(count, count))
    return connected_components(graph, directed=False)[1]


@dataclass(frozen=True, eq=False)
class Census:
    """The grains of one state. A *support* is a piece on which an order parameter exceeds ``tail``.

    Attributes
    ----------
    owners : array
        The number of each core's grain, or 0. It has one more entry, a zero, for what lies in no core.
    """

    values: Array
    tail: float
    cores: Pieces
    supports: Pieces
    owners: Indices
    markers: list[Marker]

    @cached_property
    def residents(self) -> dict[int, list[int]]:
        """The grains in each support that has any."""
        of_cores, found = _supports_of(self.cores, self.supports), dict[int, list[int]]()
        for support, number in sorted({*zip(of_cores.tolist(), self.owners.tolist(), strict=False)}):
            if number:
                found.setdefault(support, []).append(number)
        return found

    @property
    def contacts(self) -> dict[int, list[int]]:
        """The supports that several grains share."""
        return {support: numbers for support, numbers in self.residents.items() if len(numbers) > 1}

    def numbers(self) -> Indices:
        """Return at each node the grain that dominates it, or 0."""
        return self.owners[self.cores.of_entries[np.arange(len(self.values)), self.values.argmax(axis=1)]]

    def by_supports(self) -> Indices:
        """Return for each entry the grain of its support, or 0. No two may touch."""
        numbers = np.zeros(self.supports.total + 1, dtype=int)
        numbers[list(self.residents)] = [residents[0] for residents in self.residents.values()]
        return numbers[self.supports.of_entries]

    def volumes(self, weights: Array, owners: Indices) -> dict[int, float]:
        """Return the integral of each grain's share in the sum of the order parameters, given each entry's grain."""
        bulk = np.quantile([self.values[marker.node, marker.parameter] for marker in self.markers], 0.75)
        # Round a particle in a matrix the sum falls to zero.
        shares = self.values * (weights / np.maximum(self.values.sum(axis=1), bulk))[:, None]
        volumes = np.bincount(owners.clip(min=0).ravel(), shares.ravel())
        return {marker.number: float(volumes[marker.number]) for marker in self.markers}


def census(
    values: Array, edges: Indices, tail: float, markers: list[Marker], order: Array, last: int, may_split: bool
) -> Census:
    """Find the grains, and give those at ``markers`` their numbers.

    ``tail`` bounds the supports. New grains are numbered from ``last`` on, by the first of their nodes in ``order``.
    Unless ``may_split``, each core without a marker is a new grain.
    """
    (cores, supports), nodes = cores_and_supports(values, edges, tail), np.arange(len(values))
    real = np.flatnonzero(np.bincount(cores.of_entries[nodes, values.argmax(axis=1)] + 1)[1:])
    homes, owners = _supports_of(cores, supports), np.zeros(cores.total + 1, dtype=int)
    lost = []
    for marker in markers:
        if (core := cores.of_entries[marker.node, marker.parameter]) < 0:
            lost.append(marker)
        elif owners[core] and core in real:
            raise MergerError(f"The grains {owners[core]} and {marker.number} have merged")
        else:
            owners[core] = marker.number
    owners[np.setdiff1d(np.arange(cores.total), real)] = 0
    for marker in lost if not owners[real].all() else ():
        around = supports.of_entries[_surroundings(marker, supports, edges), marker.parameter]
        near = real[np.isin(homes[real], around) & (owners[real] == 0)]
        owners[near[:1]] = marker.number
    if may_split and markers and not owners[real].all():  # A core that has split off stays with its grain for a while.
        bodies = _supports_of(*cores_and_supports(values, edges, CORE / 2))
        known = np.zeros(bodies.max() + 1, dtype=int)
        np.maximum.at(known, bodies, owners[:-1])
        owners[real] = np.where(owners[real] > 0, owners[real], known[bodies[real]])
    if len(new := real[owners[real] == 0]):
        firsts = np.full(cores.total, np.inf)
        np.minimum.at(firsts, cores.labels, order[cores.nodes] + cores.parameters / values.shape[1])
        owners[new[np.argsort(firsts[new])]] = last + 1 + np.arange(len(new))
    return Census(values, tail, cores, supports, owners, _deepest(values, cores, owners))


def has_bulk(values: Array) -> bool:
    """Tell whether all order parameters but one are near zero in a good part of the domain."""
    return values.shape[1] < 2 or bool(np.quantile(np.partition(values, -2, axis=1)[:, -2], 0.1) < CORE / 6)


def _surroundings(marker: Marker, supports: Pieces, edges: Indices) -> Indices:
    """Return nodes of the support that a marker's grain has, if it has left the marker.

    It may have moved. Or a wall or a nucleus has made a hole in it, which is smaller than the support round it.
    """
    pieces = supports.of_entries[:, marker.parameter]
    if pieces[marker.node] >= 0:
        return np.array([marker.node])
    is_open = (pieces[edges] < 0).all(axis=0)
    gaps = _components(edges[0, is_open], edges[1, is_open], len(pieces))
    is_hole = gaps == gaps[marker.node]
    rim = edges[:, is_hole[edges].any(axis=0)].ravel()
    return rim[is_hole.sum() < np.bincount(supports.labels)[pieces[rim]] * (pieces[rim] >= 0)]


def _supports_of(cores: Pieces, supports: Pieces) -> Indices:
    homes = np.zeros(cores.total, dtype=int)
    homes[cores.labels] = supports.of_entries[cores.nodes, cores.parameters]
    return homes


def _deepest(values: Array, cores: Pieces, owners: Indices) -> list[Marker]:
    own, numbers = values[cores.nodes, cores.parameters], owners[cores.labels]
    depths = own - OTHERS_WEIGHT * ((values @ np.ones(values.shape[1]))[cores.nodes] - own)
    deepest = np.full(owners.max() + 1, -np.inf)
    np.maximum.at(deepest, numbers, depths)
    candidates = np.flatnonzero((depths == deepest[numbers]) & (numbers > 0))
    found, first = np.unique(numbers[candidates], return_index=True)
    entries = candidates[first]
    return [Marker(*row) for row in np.column_stack([found, cores.parameters[entries], cores.nodes[entries]]).tolist()]
