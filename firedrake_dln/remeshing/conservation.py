"""The correction after which a field on a new mesh has the integrals that the equation conserves."""

from __future__ import annotations

import math
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from ..numerics.history import Array
from ..numerics.scaling import solve_small
from ..solvers.assembly import Vector
from ..solvers.boundary import holding
from ..solvers.layout import Layout, Mask, is_real
from .bisection import Indices
from .indicators import evolving_fields

#: The weight of the cells that were carried over exactly, beside those that were coarsened.
ELSEWHERE = 1e-4
MOST_ITERATIONS, ROUNDING = 12, 1e-14
#: Slopes that lower the gap by less than this factor are renewed.
SLOW = 0.02


class Integrals:
    """The integrals of what stands under ``Dt`` in each equation, over each connected body of a stepper's mesh."""

    def __init__(self, stepper: Any, bodies: Indices | None, count: int) -> None:
        """``bodies`` has the number of the body of each own cell."""
        self._stepper, self._count, layout = stepper, count, stepper.layout
        self._state = fd.Function(layout.V)
        self._stored = Vector(ufl.Form(stepper.stored_terms(self._state)), layout)
        #: The entries of each scalar component that a constant belongs to, the constant, and the body of each entry.
        self.components: list[tuple[int, slice, Array, Indices]] = []
        for i, (space, entries) in enumerate(zip(layout.V, layout.fields, strict=True)):
            if not is_real(space) and space.ufl_element().mapping() in ("identity", "symmetries", "custom"):
                size, one = space.block_size, layout.constant(i)
                body = np.zeros(space.node_set.size, dtype=int) if bodies is None else on_nodes(space, bodies)
                self.components += [
                    (i, slice(entries.start + n, entries.stop, size), one[n::size], body) for n in range(size)
                ]

    def __call__(self, values: Array, time: float) -> tuple[Array, Array]:
        """Return them by body and equation, and the same for the moduli."""
        self._stepper.layout.write(self._state, values)
        with holding(self._stepper.t, time):
            stored = self._stored()
        parts = [(body, stored[entries] * one) for _, entries, one, body in self.components]
        sums = [[np.bincount(body, f(part), self._count) for body, part in parts] for f in (np.positive, np.abs)]
        signed, moduli = self._stepper.layout.sum(np.array(sums, dtype=float).reshape(2, -1, self._count))
        return signed.T, moduli.T


def on_nodes(space: Any, by_cell: Any) -> Any:
    """Return at each own node the largest value of the own cells round it."""
    values, nodes = np.zeros(space.node_set.total_size, dtype=by_cell.dtype), space.cell_node_map().values
    for value in np.unique(by_cell[by_cell > 0]):
        values[nodes[by_cell == value]] = value
    return values[: space.node_set.size]


class Conservation:
    """Adds to each evolving component a multiple of one shape, which spares pure phases, bounds and Dirichlet data."""

    def __init__(self, integrals: Integrals, stepper: Any, newest: Array, free: Mask, coarsened: Mask | None) -> None:
        self._integrals, self._stepper, layout = integrals, stepper, stepper.layout
        evolving = evolving_fields(stepper)
        self._shapes: list[tuple[slice, Array, Indices]] = []
        for field, entries, one, body in integrals.components:
            if field in evolving:
                shape = _between_extremes(newest[entries], one, free[entries], layout)
                if coarsened is not None:
                    shape *= ELSEWHERE + on_nodes(layout.V[field], coarsened)
                self._shapes.append((entries, shape, body))
        self._slopes: Array | None = None

    def __call__(self, values: Array, time: float, wanted: Array) -> Array:
        """Return a level whose integrals are ``wanted``."""
        values, last = self._stepper.within_bounds(values), np.inf
        for _ in range(MOST_ITERATIONS if self._shapes else 0):
            found, sizes = self._integrals(values, time)
            gap = float(np.max(np.abs(wanted - found) / np.where(sizes > 0, sizes, np.inf)))
            if not ROUNDING < gap < last / 2:
                break
            if self._slopes is None or (math.isfinite(last) and gap > SLOW * last):
                shifts = 1e-5 * np.eye(len(self._shapes))[:, None, :].repeat(len(found), axis=1)
                slopes = [(self._integrals(self._moved(values, shift), time)[0] - found) / 1e-5 for shift in shifts]
                self._slopes = np.stack(slopes, axis=2)
            amounts = np.array([solve_small(*system) for system in zip(self._slopes, wanted - found, strict=True)])
            values, last = self._stepper.within_bounds(self._moved(values, amounts)), gap
        return values

    def _moved(self, values: Array, amounts: Array) -> Array:
        moved = values.copy()
        for (entries, shape, body), amount in zip(self._shapes, amounts.T, strict=True):
            moved[entries] += amount[body] * shape
        return moved


def _between_extremes(values: Array, one: Array, free: Mask, layout: Layout) -> Array:
    """Return a bump that vanishes at a field's extremes, or the constant if there is none, in the field's units."""
    highest, minus_lowest = layout.max(np.array([(sign * values).max(initial=-np.inf) for sign in (1, -1)]))
    span, size = highest + minus_lowest, max(abs(highest), abs(minus_lowest))
    bump = (highest - values) * (values + minus_lowest) * free / (span or 1.0)
    has_bump = not layout.anywhere((one != 1).any()) and layout.anywhere((bump > 1e-6 * size).any())
    return bump if has_bump else (size or 1.0) * one * free
