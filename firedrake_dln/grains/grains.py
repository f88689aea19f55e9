"""The callback that follows grains, and keeps those of one order parameter apart."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from numbers import Integral

import firedrake as fd
import numpy as np
from pyadjoint import annotate_tape

from .._dofs import value_of
from ..adaptive.richardson import RichardsonStepper
from ..numerics.history import Array
from ..solvers.assembly import Watch
from ..stepping.base import BaseStepper, core_of, refuse_noise
from ..stepping.form_system import FormSystem
from ..stepping.integrator import Integrator
from ..stepping.state import GRAIN_MARKERS
from .census import CORE, Census, Marker, MergerError, census, has_bulk
from .nodes import Nodes
from .remapping import Move, followed, moved, recolouring, separating_moves, territories_of
from .symmetry import require_symmetry

#: Two grains touch if their order parameter stays above this share of its peak on the way between them. The later ones
#: count only where no order parameter has room for the first.
TAILS = 1e-3, 1e-2, 5e-2


class Grains:
    """Finds the grains, keeps their numbers, and moves one to another order parameter before it touches its like.

    Pass it to `integrate` among the ``callbacks``, or call it with the stepper before the first step and after each.
    A move maps all time levels, so the method keeps its order. The model must treat all order parameters alike.

    Parameters
    ----------
    fields : int or sequence of int, optional
        The fields of a mixed space whose components are the order parameters. By default all are.

    Raises
    ------
    RuntimeError
        If there are too few order parameters, or if a step was so long that two grains have merged.
    """

    def __init__(self, fields: int | Iterable[int] | None = None) -> None:
        listed = None if fields is None else list(fields) if isinstance(fields, Iterable) else [fields]
        if listed is not None and not (listed and all(isinstance(i, Integral) and i >= 0 for i in listed)):
            raise ValueError(f"fields must be the numbers of some fields, such as [1, 2, 3], not {fields!r}.")
        self._fields = listed and sorted(set(map(int, listed)))
        self._nodes: Nodes | None = None
        self._census: Census | None = None

    def __call__(self, stepper: BaseStepper) -> None:
        """Look at the present solution, and move the grains that need it."""
        integrator = self._checked(stepper)
        nodes, state = self._nodes_of(integrator), integrator.present()
        known, key = state.part(GRAIN_MARKERS) or {}, " ".join(map(str, self._fields or ())) or "all"
        stored = known.get(key) or {"last": 0, "peak": 0.0, "grains": []}
        signed = nodes.table(state.history.newest.values)
        values = np.abs(signed)
        # The last particle may dissolve, so the present peak is the measure only while grains fill the domain.
        peak = float(values.max())
        is_filled = stored["grains"] and nodes.weights @ (values.max(axis=1) > peak / 2) > nodes.weights.sum() / 2
        peak = peak if is_filled else max(peak, stored["peak"])
        if signed.min() < -2 * CORE * peak:
            raise ValueError(
                "Grains needs order parameters that are positive within their grains. Start them at 0 and 1."
            )
        values /= peak or 1.0
        markers = [Marker(n, parameter, int(nodes.nearest(place))) for n, parameter, place in stored["grains"]]
        if not markers and not has_bulk(values):
            raise ValueError(
                "Grains finds no region in which one order parameter stands alone. Each must be 0 outside its grains. "
                "After a start from noise, let the grains form before you add Grains."
            )
        is_edited = state.is_given or state.follows_start
        try:
            found, batches, last = _separated(values, nodes, markers, stored["last"], not is_edited)
        except MergerError as error:
            if not state.is_given:
                raise RuntimeError(f"{error} by t = {integrator.time:g}. Take shorter steps, as with dtmax.") from None
            # The user has put other grains in u0.
            found, batches, last = _separated(values, nodes, [], stored["last"], False)
        # Data may come to tell the order parameters apart, and so may another field.
        if nodes.layout.anywhere(self._data.changed()) or batches:
            _require_symmetry(integrator, nodes)
        if batches:
            integrator.transform(partial(_after_moves, nodes, batches))
        grains = [[number, parameter, nodes.places[node].tolist()] for number, parameter, node in found.markers]
        integrator.state = integrator.state.with_part(
            GRAIN_MARKERS, {**known, key: {"last": last, "peak": peak, "grains": grains}}
        )
        self._census = found

    @property
    def count(self) -> int:
        """The number of grains."""
        return len(self._found[0].markers)

    @property
    def sizes(self) -> dict[int, float]:
        """The volume of each grain, by its number. Numbers begin at 1, and none is used twice."""
        found, nodes = self._found
        if not found.markers:
            return {}
        if found.tail == TAILS[0]:
            return found.volumes(nodes.weights, found.by_supports())
        # Such narrow supports would miss a part of each grain.
        territories = [territories_of(found, nodes.edges, n) for n in range(found.values.shape[1])]
        return found.volumes(nodes.weights, np.column_stack(territories))

    @property
    def labels(self) -> fd.Function:
        """A new DG0 Function with the number of the grain in each cell, or 0. Ask for it on every rank."""
        found, nodes = self._found
        return nodes.by_cell(found.numbers(), found.values.max(axis=1))

    @property
    def _found(self) -> tuple[Census, Nodes]:
        if self._census is None or self._nodes is None:
            raise RuntimeError("Grains has seen no solution yet. Call it with the stepper first.")
        return self._census, self._nodes

    def _checked(self, stepper: BaseStepper) -> Integrator:
        if not isinstance(stepper, BaseStepper):
            raise TypeError("Grains cannot map the history of one of Irksome's steppers. Use VariableOrder(), say.")
        if isinstance(stepper, RichardsonStepper):
            raise ValueError("Grains cannot be used with RichardsonStepper, whose other run would not follow a move.")
        if annotate_tape():
            raise NotImplementedError("firedrake.adjoint cannot tape Grains. Stop annotating first.")
        refuse_noise(stepper, "Grains", "the fluctuations would join all grains of an order parameter.")
        return core_of(stepper).integrator

    def _nodes_of(self, integrator: Integrator) -> Nodes:
        system, known = integrator.system, self._nodes
        if known is not None and known.layout is system.layout:
            return known
        fields = range(len(system.layout.V)) if self._fields is None else self._fields
        if max(fields) >= len(system.layout.V):
            raise ValueError(
                f"Grains names the field {max(fields)}, but u0 has the fields 0 to {len(system.layout.V) - 1}."
            )
        nodes = Nodes(system.layout, fields)
        self._nodes, self._census = nodes, None
        self._data = Watch(system.coefficients() + system.data_of_bounds(), [], [system.written_in.u0])
        return nodes


def _require_symmetry(integrator: Integrator, nodes: Nodes) -> None:
    if isinstance(system := integrator.system, FormSystem):
        level, step = integrator.present().history.newest.values, value_of(system.variables.dt)
        require_symmetry(system, nodes.entries, level, integrator.time, step)


def _separated(
    values: Array, nodes: Nodes, markers: list[Marker], last: int, may_split: bool
) -> tuple[Census, list[list[Move]], int]:
    """Return the grains once they are apart, the moves that have led there, and the last number in use."""
    batches, graph, most = list[list[Move]](), (nodes.edges, nodes.neighbours), 0
    for tail in TAILS:
        may_recolour = tail > TAILS[0]
        while True:
            found = census(values, nodes.edges, tail, markers, nodes.order, last, may_split)
            markers, last = found.markers, max([last, *(marker.number for marker in found.markers)])
            if not found.contacts:
                return found, batches, last
            moves = separating_moves(found, *graph)
            if not moves and may_recolour:
                moves, may_recolour = recolouring(found, *graph), False
                needed = max(move.target for move in moves) + 1
                most = max(most, needed)
                moves *= needed <= values.shape[1]
            if not moves:
                break
            values, markers = moved(values, moves), followed(markers, moves)
            batches.append(moves)
    raise RuntimeError(
        f"{values.shape[1]} order parameters cannot keep these {len(markers)} grains apart. It takes about "
        f"{max(most, values.shape[1] + 1)}. Use that many or a few more, or thinner interfaces."
    )


def _after_moves(nodes: Nodes, batches: list[list[Move]], level: Array) -> Array:
    values, result = level[nodes.entries], level.copy()
    for moves in batches:
        values = moved(values, (Move(move.number, nodes.own(move.nodes), move.source, move.target) for move in moves))
    result[nodes.entries] = values
    return result
