"""Where a solution needs smaller cells, and where it will soon."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import firedrake as fd
import numpy as np
import ufl

from .._dofs import cell_count, cell_nodes, neighbouring_cells, own_values, values_with_halo
from ..numerics.history import Array
from ..solvers.assembly import Vector
from ..solvers.layout import Layout, has_nodal_values, is_real

#: A cell may have this share of the error that the worst place would have at the finest level. So the mesh is about as
#: good as the even one of that level, and ``levels`` alone sets the accuracy.
SHARE_OF_WORST = 0.1
#: As shares of a field's range: a jump excuses no more error elsewhere, and a smooth field needs no less than the
#: second, which each level halves.
MOST_ERROR, LEAST_ERROR = 3e-3, 8e-4
#: A field counts with its present range, but with no less than these shares of its size and of its largest range.
FLAT, DECAYED = 1e-6, 1e-6
#: The error of a new cell, over that allowed. The slack lets the solution change before the next mesh is due.
AIM = 0.4
UsersIndicator = Callable[[fd.Function], Any]


@dataclass(frozen=True, eq=False)
class Estimate:
    """For each cell, its error over the error allowed. That goes like its size to the power ``order``."""

    excess: Array
    order: int
    #: The fields whose motion carries the error along.
    fields: tuple[int, ...]
    #: The excess that a new cell should have.
    aim: float = 1.0


class Indicator(Protocol):
    """Measures the present solution on one mesh."""

    def __call__(self, ranges: Array) -> list[Estimate]:
        """Return the estimates, and widen each field's ``ranges`` over the run so far in place."""


def evolving_fields(stepper: Any) -> tuple[int, ...]:
    """Return the fields that vary in space and stand under a ``Dt``."""
    layout, algebraic = stepper.layout, stepper.algebraic_mask
    evolves = np.full(len(layout.fields), True) if algebraic is None else layout.peaks(1.0 * ~algebraic)[0] > 0
    return tuple(i for i, space in enumerate(layout.V) if evolves[i] and not is_real(space))


class InterpolationError:
    """Estimates each evolving field's error from the jumps of its highest derivative, as a share of its range."""

    def __init__(self, stepper: Any, sizes: Array, levels_left: Array, levels: int, strictness: float) -> None:
        self._stepper, self._layout, self._sizes, self._levels_left = stepper, stepper.layout, sizes, levels_left
        self._least, self._strictness = min(LEAST_ERROR / 2**levels, 1e-4), strictness
        self._fields = {i: stepper.u0.subfunctions[i] for i in evolving_fields(stepper)}
        self._degrees = {i: complete_degree(u.function_space()) for i, u in self._fields.items()}
        self._jumps = {i: _mean_square_jumps(u, self._degrees[i]) for i, u in self._fields.items()}

    def __call__(self, ranges: Array) -> list[Estimate]:
        """Return the estimates, and widen each field's ``ranges`` over the run so far in place."""
        errors, floors = {}, {}
        for i in self._fields:
            span, size = self._span(self._fields[i])
            ranges[i] = max(ranges[i], span)
            scale = max(span, FLAT * size, DECAYED * ranges[i]) or math.inf
            errors[i], floors[i] = self.errors(i) / scale, self._stepper.solver_noise(i) / scale
        at_finest = [
            (e * 0.5 ** ((self._degrees[i] + 1) * self._levels_left)).max(initial=0.0) for i, e in errors.items()
        ]
        worst = self._layout.max(np.array([max(at_finest, default=0.0)]))[0]
        allowed = min(max(SHARE_OF_WORST * worst, self._least), MOST_ERROR)
        return [
            Estimate(error * self._strictness / max(allowed, floors[i]), self._degrees[i] + 1, (i,), AIM)
            for i, error in errors.items()
        ]

    def errors(self, field: int) -> Array:
        """Return a field's error in each cell. The constant is that of interpolation at Chebyshev's points."""
        jumps = self._jumps[field].items()
        return np.max([self._sizes**n * np.sqrt(jump()) / (2 * 4**n * math.factorial(n)) for n, jump in jumps], axis=0)

    def _span(self, field: fd.Function) -> tuple[float, float]:
        space = field.function_space()
        if not has_nodal_values(space):
            field = fd.Function(
                fd.TensorFunctionSpace(space.mesh(), "DG", 0, shape=space.value_shape or (1,))
            ).interpolate(field if space.value_shape else fd.as_vector([field]))
        values = own_values(field).reshape(-1, field.function_space().block_size)
        extremes = self._layout.max(np.array([(sign * values).max(axis=0, initial=-math.inf) for sign in (1, -1)]))
        return float(extremes.sum(axis=0).max()), float(np.abs(extremes).max())


class WantedLevels:
    """The user's expression for the share of all levels that a place needs."""

    def __init__(self, stepper: Any, indicator: UsersIndicator, levels: int, levels_left: Array) -> None:
        self._levels, self._levels_left, self._fields = levels, levels_left, evolving_fields(stepper)
        self._indicator, self._u = indicator, stepper.u0
        self._samples = fd.Function(fd.FunctionSpace(stepper.layout.V[0].mesh(), "DG", 3))

    def __call__(self, ranges: Array) -> list[Estimate]:
        """Return the estimate."""
        expression = self._indicator(self._u)
        if getattr(expression, "ufl_shape", None) != ():
            raise TypeError("indicator must return a scalar UFL expression, from 0 for base cells to 1 for the finest.")
        samples = self._samples.interpolate(expression)
        shares = np.clip(values_with_halo(samples)[cell_nodes(samples.function_space())].max(axis=1, initial=0.0), 0, 1)
        missing = self._levels_left - self._levels * (1 - np.nan_to_num(shares, nan=1.0))
        return [Estimate(8.0**missing, 3, self._fields)]


def velocities(now: fd.Function, rate: fd.Function, fields: tuple[int, ...]) -> Array:
    """Return in each cell the speed and direction at which the contours of some fields move."""
    mesh = now.subfunctions[0].function_space().mesh()
    flux, square = fd.zero(mesh.geometric_dimension), fd.zero()
    for i in fields:
        u, u_t = now.subfunctions[i], rate.subfunctions[i]
        for index in np.ndindex(u.ufl_shape):
            slope = fd.grad(u[index] if index else u)
            flux, square = flux - (u_t[index] if index else u_t) * slope, square + fd.inner(slope, slope)
    dimension = mesh.geometric_dimension
    both = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0, dim=dimension + 1))
    values = own_values(both.interpolate(fd.as_vector([*(flux[i] for i in range(dimension)), square])))
    return np.divide(values[:, :-1], values[:, -1:], out=np.zeros_like(values[:, :-1]), where=values[:, -1:] > 0)


def complete_degree(space: Any) -> int:
    """Return the highest degree of which an element holds all polynomials."""
    element = getattr(space.finat_element, "base_element", space.finat_element)
    count, degree = element.space_dimension() / math.prod(element.value_shape), space.ufl_element().embedded_superdegree
    while degree > 0 and math.comb(degree + space.mesh().topological_dimension, degree) > count:
        degree -= 1
    return int(degree)


def _mean_square_jumps(field: fd.Function, degree: int) -> dict[int, Callable[[], Array]]:
    """Return those of the highest derivative, and of the field itself if that may jump, by their orders."""
    jumps: dict[int, Callable[[], Array]] = {degree: _JumpsOfMeans(field, degree)}
    if degree and not field.ufl_element().sobolev_space <= ufl.H1:
        mesh = field.function_space().mesh()
        cells, jump = fd.FunctionSpace(mesh, "DG", 0), field("+") - field("-")
        weight = 2 * fd.avg(fd.TestFunction(cells)) / (fd.FacetArea(mesh) * (mesh.topological_dimension + 1))
        jumps[0] = Vector(fd.inner(jump, jump) * weight * fd.dS(mesh), Layout(cells))
    return jumps


class _JumpsOfMeans:
    """The mean square jump round each cell of a derivative's cell means. It needs none of the costly maps of ``dS``."""

    def __init__(self, field: fd.Function, order: int) -> None:
        mesh, derivative = field.function_space().mesh(), field
        for _ in range(order):
            derivative = fd.grad(derivative)
        # The order of the directions plays no part, so each mixed derivative stands for several.
        rank = len(field.ufl_shape)
        counts = Counter((*i[:rank], *sorted(i[rank:])) for i in np.ndindex(derivative.ufl_shape))
        entries = fd.as_vector([math.sqrt(n) * (derivative[i] if i else derivative) for i, n in counts.items()])
        space = fd.VectorFunctionSpace(mesh, "DG", 0, dim=len(counts))
        self._means, self._layout = fd.Function(space), Layout(space)
        self._assembled = Vector(
            fd.inner(entries, fd.TestFunction(space)) / fd.CellVolume(mesh) * fd.dx(mesh, degree=0), self._layout
        )
        self._pairs = cell_nodes(space, with_halo=True)[neighbouring_cells(mesh).T, 0]
        self._count, self._facets = cell_count(mesh), mesh.topological_dimension + 1

    def __call__(self) -> Array:
        self._layout.write(self._means, self._assembled())
        means = values_with_halo(self._means).reshape(-1, self._means.function_space().block_size)
        jumps = means.take(self._pairs[0], axis=0) - means.take(self._pairs[1], axis=0)
        squares = np.einsum("fn,fn->f", jumps, jumps) / self._facets
        first, second = (np.bincount(side, squares, len(means))[: self._count] for side in self._pairs)
        return np.add(first, second, dtype=float)
