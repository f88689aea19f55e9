"""The moves that take grains to other order parameters, so that no two on one parameter touch."""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import networkx
import numpy as np
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from ..numerics.history import Array
from .census import Census, Indices, Marker

#: A move takes a grain's tail along, down to this value.
CUT = 1e-6


class Move(NamedTuple):
    """What one order parameter holds at some nodes goes to another. ``number`` is the grain's, or 0."""

    number: int
    nodes: Indices
    source: int
    target: int


def moved(values: Array, moves: Iterable[Move]) -> Array:
    """Return values after some moves, which all take from the given ones."""
    result, moves = values.copy(), list(moves)
    for move in moves:
        result[move.nodes, move.source] = 0
    for move in moves:
        result[move.nodes, move.target] += values[move.nodes, move.source]
    return result


def followed(markers: list[Marker], moves: Iterable[Move]) -> list[Marker]:
    """Return the markers after some moves."""
    targets = {move.number: move.target for move in moves}
    return [Marker(number, targets.get(number, parameter), node) for number, parameter, node in markers]


def separating_moves(found: Census, edges: Indices, neighbours: csr_array) -> list[Move]:
    """Return moves of grains that touch another, each to the order parameter that leaves it the most room."""
    parameters = {marker.number: marker.parameter for marker in found.markers}
    moves, values, territories = list[Move](), found.values.copy(), dict[int, Indices]()
    for numbers in found.contacts.values():
        if (source := parameters[numbers[0]]) not in territories:
            territories[source] = territories_of(found, edges, source)
        regions = {number: np.flatnonzero(territories[source] == number) for number in numbers}
        for number in sorted(numbers, key=lambda number: len(regions[number])):
            body = regions[number][found.values[regions[number], source] > found.tail]
            crowding = np.maximum(values[np.unique(neighbours[body].indices)].max(axis=0), CUT)
            if crowding.min() < found.tail:
                moves.append(move := Move(number, regions[number], source, int(crowding.argmin())))
                values[move.nodes, move.target] += found.values[move.nodes, source]
                break
    return moves


def recolouring(found: Census, edges: Indices, neighbours: csr_array) -> list[Move]:
    """Return a move for each grain and remnant, after which none touch. It may take more order parameters."""
    bodies: list[Move] = []
    for source in range(found.values.shape[1]):
        territories = territories_of(found, edges, source)
        for owner in np.setdiff1d(territories, [0]).tolist():
            bodies.append(Move(max(owner, 0), np.flatnonzero(territories == owner), source, source))
    nodes = [body.nodes[found.values[body.nodes, body.source] > found.tail] for body in bodies]
    rows = np.repeat(np.arange(len(bodies)), [len(part) for part in nodes])
    covers = csr_array((np.ones(len(rows)), (rows, np.concatenate(nodes))), shape=(len(bodies), len(found.values)))
    graph = networkx.from_scipy_sparse_array(covers @ neighbours @ covers.T)
    graph.remove_edges_from(list(networkx.selfloop_edges(graph)))
    colours = networkx.greedy_color(graph, "DSATUR")
    return [Move(body.number, body.nodes, body.source, colours[n]) for n, body in enumerate(bodies)]


def territories_of(found: Census, edges: Indices, parameter: int) -> Indices:
    """Share out the nodes of an order parameter along its valleys, by a spanning forest that grows from the cores.

    A grain's nodes get its number, and those of a support without a grain a negative one.
    """
    values, supports = found.values[:, parameter], found.supports.of_entries[:, parameter]
    is_remnant = (supports >= 0) & ~np.isin(supports, list(found.residents))
    seeds = np.where(is_remnant, -1 - supports, found.owners[found.cores.of_entries[:, parameter]])
    is_inside = values > CUT
    nodes = np.flatnonzero(is_inside)
    numbers, root = np.cumsum(is_inside) - 1, len(nodes)
    first, second = edges[:, is_inside[edges[0]] & is_inside[edges[1]]]
    is_open = (seeds[first] == 0) | (seeds[second] == 0)
    first, second, rooted = first[is_open], second[is_open], numbers[seeds != 0]
    # The high ground is flooded first. All seeds hang on one root, so no tree joins two of them.
    costs = np.append(
        3 - np.log(np.minimum(values[first], values[second]) * (values[first] + values[second])), [1] * len(rooted)
    )
    ends = np.append(numbers[first], rooted), np.append(numbers[second], [root] * len(rooted)).astype(int)
    forest = minimum_spanning_tree(coo_array((costs, ends), shape=(root + 1,) * 2).tocsr()).tocsr()[:root, :root]
    count, trees = connected_components(forest, directed=False)
    owners, territories = np.zeros(count, dtype=int), np.zeros(len(values), dtype=int)
    owners[trees[rooted]] = seeds[seeds != 0]
    territories[nodes] = owners[trees]
    return territories
