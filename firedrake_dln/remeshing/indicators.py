"""Where a solution needs smaller cells, and where it will soon."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import extract_type

from .._dofs import cell_count, cell_nodes, neighbouring_cells, own_values, values_with_halo
from ..forms.expressions import Expr
from ..numerics.history import Array
from ..solvers.assembly import Vector
from ..solvers.layout import Layout, Space, has_nodal_values, is_real
from .discretization import Built

#: A cell may have this share of the error that the worst place would have at the finest level. So the mesh is about as
#: good as the even one of that level, and ``levels`` alone sets the accuracy.
SHARE_OF_WORST = 0.1
#: As shares of a component's range: a jump excuses no more error elsewhere, and a smooth field needs no less than the
#: second, which each level halves.
MOST_ERROR, LEAST_ERROR = 3e-3, 8e-4
#: A component counts with its present range, but with no less than these shares of its size and its largest range.
FLAT, DECAYED = 1e-6, 1e-6
#: The error of a new cell, over that allowed. The slack lets the solution change before the next mesh is due.
NEW_CELL_ERROR = 0.4
UsersIndicator = Callable[[fd.Function], Expr]


@dataclass(frozen=True, eq=False)
class Estimate:
    """For each cell, its error over the error allowed. That goes like its size to the power ``order``."""

    excess: Array
    order: int
    #: The components whose motion carries the error along.
    components: tuple[int, ...]
    #: The excess that a new cell should have.
    aim: float = 1.0


class Indicator(Protocol):
    """Measures the present solution on one mesh."""

    def __call__(self, ranges: Array) -> list[Estimate]:
        """Return the estimates, and widen each component's ``ranges`` over the run so far in place."""


def evolving_components(stepper: Built) -> tuple[int, ...]:
    """Return those of `Layout.components` that vary in space and stand under a ``Dt``."""
    layout, algebraic = stepper.layout, stepper.algebraic_mask
    evolves = layout.component_peaks(np.ones(layout.size) if algebraic is None else 1.0 * ~algebraic) > 0
    return tuple(n for n, i in enumerate(layout.component_fields) if evolves[n] and not is_real(layout.V[i]))


def evolving_fields(stepper: Built) -> tuple[int, ...]:
    """Return the fields that have such a component."""
    return tuple(sorted({int(stepper.layout.component_fields[n]) for n in evolving_components(stepper)}))


def components_of(function: fd.Function) -> list[Expr]:
    """Return each of `Layout.components` as an expression. That of an element which mixes directions is a vector."""
    components = []
    for field in function.subfunctions:
        element = field.ufl_element()
        rank = len(field.ufl_shape) - len(element.sub_elements[0].reference_value_shape) if element.sub_elements else 0
        copies = element.symmetry() if isinstance(element, fd.TensorElement) else {}
        indices = [index for index in np.ndindex(field.ufl_shape[:rank]) if index not in copies]
        components += [field[*index, ...] if index else field for index in indices]
    return components


def directed_fields(stepper: Built) -> list[int]:
    """Return the fields that ``F`` takes for vectors in space, as a velocity or a displacement.

    Their components share one unit, and one that should vanish holds nothing but the error of the others.
    """
    directed, V = [], stepper.layout.V
    for i, (u, space) in enumerate(zip(fd.split(stepper.u0) if len(V) > 1 else [stepper.u0], V, strict=True)):
        if isinstance(stepper.F, ufl.BaseForm) and u.ufl_shape == (space.mesh().geometric_dimension,) != (1,):
            slopes = fd.grad(u), fd.nabla_grad(u)
            signs = {fd.div(u), fd.nabla_div(u), fd.curl(u), fd.dot(slopes[0], u), fd.dot(u, slopes[1])}
            signs |= {operator(slope) for operator in (fd.sym, fd.transpose) for slope in slopes}
            directed += [i] * bool(signs & set(extract_type(stepper.F, tuple({type(sign) for sign in signs}))))
    return directed


class InterpolationError:
    """Estimates each evolving component's error from the jumps of its highest derivative, as a share of its range."""

    def __init__(self, stepper: Built, sizes: Array, levels_left: Array, levels: int, strictness: float) -> None:
        self._stepper, self._layout, self._sizes, self._levels_left = stepper, stepper.layout, sizes, levels_left
        self._least, self._strictness = min(LEAST_ERROR / 2**levels, 1e-4), strictness
        self._expressions, spaces = (
            components_of(stepper.u0),
            [self._layout.V[i] for i in self._layout.component_fields],
        )
        self._spaces = {n: spaces[n] for n in evolving_components(stepper)}
        self._vectors = [self._layout.component_fields == i for i in directed_fields(stepper)]
        self._degrees = {n: complete_degree(space) for n, space in self._spaces.items()}
        self._jumps = {
            n: _mean_square_jumps(self._expressions[n], V, self._degrees[n]) for n, V in self._spaces.items()
        }

    def __call__(self, ranges: Array) -> list[Estimate]:
        """Return the estimates, and widen each component's ``ranges`` over the run so far in place."""
        errors, floors, fields = {}, {}, self._layout.component_fields
        spans, sizes = self._extents()
        for n in self._spaces:
            ranges[n] = max(ranges[n], spans[n])
            scale = max(spans[n], FLAT * sizes[n], DECAYED * ranges[n]) or math.inf
            errors[n], floors[n] = self.errors(n) / scale, self._stepper.solver_noise(fields[n]) / scale
        at_finest = [
            (e * 0.5 ** ((self._degrees[n] + 1) * self._levels_left)).max(initial=0.0) for n, e in errors.items()
        ]
        worst = self._layout.max(np.array([max(at_finest, default=0.0)]))[0]
        allowed = min(max(SHARE_OF_WORST * worst, self._least), MOST_ERROR)
        return [
            Estimate(error * self._strictness / max(allowed, floors[n]), self._degrees[n] + 1, (n,), NEW_CELL_ERROR)
            for n, error in errors.items()
        ]

    def errors(self, component: int) -> Array:
        """Return a component's error in each cell. The constant is that of interpolation at Chebyshev's points."""
        jumps = self._jumps[component].items()
        return np.max([self._sizes**n * np.sqrt(jump()) / (2 * 4**n * math.factorial(n)) for n, jump in jumps], axis=0)

    def _extents(self) -> Array:
        """Return the range of each evolving component, and its size."""
        entries, extents = self._layout.read(self._stepper.u0), np.zeros((2, len(self._expressions)))
        for n, space in self._spaces.items():
            is_nodal = has_nodal_values(space)
            values = entries[self._layout.components[n], None] if is_nodal else _at_centres(self._expressions[n], space)
            extremes = self._layout.max(np.array([(sign * values).max(axis=0, initial=-math.inf) for sign in (1, -1)]))
            extents[:, n] = extremes.sum(axis=0).max(), np.abs(extremes).max()
        for components in self._vectors:
            extents[:, components] = extents[:, components].max(axis=1, keepdims=True)
        return extents


def _at_centres(expression: Expr, space: Space) -> Array:
    """Return a row for each own cell."""
    entries = [expression[index] for index in np.ndindex(expression.ufl_shape)]
    cells = fd.VectorFunctionSpace(space.mesh(), "DG", 0, dim=len(entries))
    return own_values(fd.Function(cells).interpolate(fd.as_vector(entries))).reshape(-1, len(entries))


class WantedLevels:
    """The user's expression for the share of all levels that a place needs."""

    def __init__(self, stepper: Built, indicator: UsersIndicator, levels: int, levels_left: Array) -> None:
        self._levels, self._levels_left, self._components = levels, levels_left, evolving_components(stepper)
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
        return [Estimate(8.0**missing, 3, self._components)]


def velocities(now: fd.Function, rate: fd.Function, components: tuple[int, ...]) -> Array:
    """Return in each cell the speed and direction at which the contours of some components move."""
    mesh = now.subfunctions[0].function_space().mesh()
    flux, square = fd.zero(mesh.geometric_dimension), fd.zero()
    pairs = list(zip(components_of(now), components_of(rate), strict=True))
    for u, u_t in (pairs[n] for n in components):
        for index in np.ndindex(u.ufl_shape):
            slope = fd.grad(u[index] if index else u)
            flux, square = flux - (u_t[index] if index else u_t) * slope, square + fd.inner(slope, slope)
    dimension = mesh.geometric_dimension
    both = fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0, dim=dimension + 1))
    values = own_values(both.interpolate(fd.as_vector([*(flux[i] for i in range(dimension)), square])))
    return np.divide(values[:, :-1], values[:, -1:], out=np.zeros_like(values[:, :-1]), where=values[:, -1:] > 0)


def complete_degree(space: Space) -> int:
    """Return the highest degree of which an element holds all polynomials."""
    element = getattr(space.finat_element, "base_element", space.finat_element)
    count, degree = element.space_dimension() / math.prod(element.value_shape), space.ufl_element().embedded_superdegree
    while degree > 0 and math.comb(degree + space.mesh().topological_dimension, degree) > count:
        degree -= 1
    return int(degree)


def _mean_square_jumps(field: Expr, space: Space, degree: int) -> dict[int, Callable[[], Array]]:
    """Return those of the highest derivative, and of the field itself if that may jump, by their orders."""
    mesh = space.mesh()
    jumps: dict[int, Callable[[], Array]] = {degree: _JumpsOfMeans(field, mesh, degree)}
    if degree and not space.ufl_element().sobolev_space <= ufl.H1:
        cells, jump = fd.FunctionSpace(mesh, "DG", 0), field("+") - field("-")
        weight = 2 * fd.avg(fd.TestFunction(cells)) / (fd.FacetArea(mesh) * (mesh.topological_dimension + 1))
        jumps[0] = Vector(fd.inner(jump, jump) * weight * fd.dS(mesh), Layout(cells))
    return jumps


class _JumpsOfMeans:
    """The mean square jump round each cell of a derivative's cell means. It needs none of the costly maps of ``dS``."""

    def __init__(self, field: Expr, mesh: fd.MeshGeometry, order: int) -> None:
        derivative = field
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
