"""The correction after which a field on a new mesh has the integrals that the equation conserves."""

from __future__ import annotations

import math
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl

from .._dofs import cell_nodes, node_count
from ..forms.expressions import substituted_form
from ..numerics.history import Array
from ..numerics.scaling import solve_small
from ..solvers.assembly import Vector
from ..solvers.boundary import holding
from ..solvers.layout import Layout, Mask, Space, is_real
from .bisection import Indices
from .discretization import Built
from .indicators import evolving_components

#: The weight of the cells that were carried over exactly, beside those that were coarsened.
ELSEWHERE = 1e-4
MOST_CORRECTIONS, CLOSED_GAP = 12, 1e-14
#: Slopes that lower the gap by less than this factor are renewed.
SLOW = 0.02


class Integrals:
    """The integrals of what stands under ``Dt`` in each equation, over each connected body of a stepper's mesh."""

    def __init__(self, stepper: Built, bodies: Indices | None, count: int) -> None:
        """``bodies`` has the number of the body of each own cell."""
        self._stepper, self._count, layout = stepper, count, stepper.layout
        self._state = fd.Function(layout.V)
        self._form = ufl.Form(stepper.stored_terms(self._state))
        self._stored = Vector(self._form, layout)
        #: The entries of each scalar component that a constant belongs to, the constant, and the body of each entry.
        self.components: list[tuple[int, slice, Array, Indices]] = []
        for i, (space, entries) in enumerate(zip(layout.V, layout.fields, strict=True)):
            if not is_real(space) and space.ufl_element().mapping() in ("identity", "symmetries", "custom"):
                size, one = space.block_size, layout.constant(i)
                body = np.zeros(node_count(space), dtype=int) if bodies is None else on_nodes(space, bodies)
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

    def gradients(self, values: Array, time: float) -> Array:
        """Return the gradient of each at a level, by body, equation and entry."""
        layout, (weight, vector) = self._stepper.layout, self._gradient
        layout.write(self._state, values)
        gradients = np.zeros((self._count, len(self.components), layout.size))
        for number, n in np.ndindex(gradients.shape[:2]):
            (_, entries, one, body), indicator = self.components[n], np.zeros(layout.size)
            indicator[entries] = one * (body == number)
            layout.write(weight, indicator)
            with holding(self._stepper.t, time):
                gradients[number, n] = vector()
        return gradients

    @cached_property
    def _gradient(self) -> tuple[fd.Function, Vector]:
        weight, (test,) = fd.Function(self._stepper.layout.V), self._form.arguments()
        integral = substituted_form(self._form.integrals(), {test: weight})
        return weight, Vector(fd.derivative(integral, self._state, test), self._stepper.layout)


def on_nodes(space: Space, by_cell: Indices | Mask) -> Indices:
    """Return at each own node the largest value of the own cells round it."""
    values, nodes = np.zeros(node_count(space, with_halo=True), dtype=np.int64), cell_nodes(space)
    for value in np.unique(by_cell[by_cell > 0]):
        values[nodes[by_cell == value]] = value
    return values[: node_count(space)]


class Conservation:
    """Adds to each evolving component a multiple of one shape, which spares pure phases, bounds and Dirichlet data."""

    def __init__(self, integrals: Integrals, stepper: Built, newest: Array, free: Mask, coarsened: Mask | None) -> None:
        self._integrals, self._stepper, layout = integrals, stepper, stepper.layout
        evolving = [layout.components[n] for n in evolving_components(stepper)]
        self._shapes: list[tuple[slice, Array, Indices]] = []
        for field, entries, one, body in integrals.components:
            if entries in evolving:
                shape = _between_extremes(newest[entries], one, free[entries], layout)
                if coarsened is not None:
                    shape *= ELSEWHERE + on_nodes(layout.V[field], coarsened)
                self._shapes.append((entries, shape, body))
        self._slopes: Array | None = None

    def __call__(self, values: Array, time: float, wanted: Array) -> Array:
        """Return a level whose integrals are ``wanted``."""
        values, last = self._stepper.within_bounds(values), np.inf
        for _ in range(MOST_CORRECTIONS if self._shapes else 0):
            found, sizes = self._integrals(values, time)
            gap = float(np.max(np.abs(wanted - found) / np.where(sizes > 0, sizes, np.inf)))
            if not CLOSED_GAP < gap < last / 2:
                break
            if self._slopes is None or (math.isfinite(last) and gap > SLOW * last):
                shifts = 1e-5 * np.eye(len(self._shapes))[:, None, :].repeat(len(found), axis=1)
                slopes = [(self._integrals(self._moved(values, shift), time)[0] - found) / 1e-5 for shift in shifts]
                self._slopes = np.stack(slopes, axis=2)
            amounts = np.array([solve_small(*system) for system in zip(self._slopes, wanted - found, strict=True)])
            values, last = self._stepper.within_bounds(self._moved(values, amounts)), gap
        return values

    def responses(self, gradients: Array) -> Array:
        """Return how a corrected level follows each wanted integral, given `Integrals.gradients` at that level."""
        layout, responses = self._stepper.layout, np.zeros_like(gradients)
        for number, rows in enumerate(gradients if self._shapes else ()):
            shapes = np.zeros((len(self._shapes), layout.size))
            for whole, (entries, shape, body) in zip(shapes, self._shapes, strict=True):
                whole[entries] = shape * (body == number)
            slopes = layout.sum(rows @ shapes.T)
            responses[number] = [solve_small(slopes, unit) @ shapes for unit in np.eye(len(rows))]
        return responses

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
