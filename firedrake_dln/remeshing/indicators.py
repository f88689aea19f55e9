"""Where a solution needs smaller cells, and where it will soon."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import firedrake as fd
import numpy as np

from ..numerics.history import Array
from ..solvers.assembly import Vector
from ..solvers.layout import Layout, has_nodal_values, is_real
from .refinement import Cells

#: A cell may have this share of the error that the worst place would have at the finest level. So the mesh is about as
#: good as the even one of that level, and ``levels`` alone sets the accuracy.
SHARE_OF_WORST = 0.1
#: As shares of a field's range: a smooth field needs no less error, and a jump excuses no more elsewhere.
LEAST_ERROR, MOST_ERROR = 1e-4, 3e-3
#: A field whose range is below this share of its size is flat.
FLAT = 1e-9
UsersIndicator = Callable[[fd.Function], Any]


@dataclass(frozen=True, eq=False)
class Need:
    """For each cell, its error over the error allowed. That goes like its size to the power ``order``."""

    excess: Array
    order: int
    #: The fields whose motion carries the need along.
    fields: tuple[int, ...]


class Indicator(Protocol):
    """Looks at the present solution on one mesh."""

    def __call__(self, ranges: Array) -> list[Need]:
        """Return the needs, and widen each field's ``ranges`` over the run so far in place."""


def evolving_fields(stepper: Any) -> tuple[int, ...]:
    """Return the fields that vary in space and stand under a ``Dt``."""
    layout, algebraic = stepper.layout, stepper.algebraic_mask
    evolves = np.full(len(layout.fields), True) if algebraic is None else layout.peaks(1.0 * ~algebraic)[0] > 0
    return tuple(i for i, space in enumerate(layout.V) if evolves[i] and not is_real(space))


class InterpolationError:
    """Estimates each evolving field's error from the jumps of its highest derivative, as a share of its range."""

    def __init__(self, stepper: Any, cells: Cells, levels_left: Array, strictness: float) -> None:
        self._layout, self._sizes, self._levels_left, self._strictness = (
            stepper.layout,
            cells.sizes,
            levels_left,
            strictness,
        )
        self._fields = {i: stepper.u0.subfunctions[i] for i in evolving_fields(stepper)}
        self._degrees = {i: max(u.ufl_element().embedded_subdegree, 0) for i, u in self._fields.items()}
        self._jumps = {i: _mean_square_jump(u, self._degrees[i]) for i, u in self._fields.items()}

    def __call__(self, ranges: Array) -> list[Need]:
        """Return the needs, and widen each field's ``ranges`` over the run so far in place."""
        errors = {}
        for i, degree in self._degrees.items():
            span, size = self._span(self._fields[i])
            ranges[i] = max(ranges[i], span)
            constant = 1 / (2 * 4**degree * math.factorial(degree))  # That of interpolation at Chebyshev's points.
            scale = ranges[i] if ranges[i] > FLAT * size else math.inf
            errors[i] = constant * self._sizes**degree * np.sqrt(self._jumps[i]()) / scale
        at_finest = [
            (e * 0.5 ** ((self._degrees[i] + 1) * self._levels_left)).max(initial=0.0) for i, e in errors.items()
        ]
        worst = self._layout.max(np.array([max(at_finest, default=0.0)]))[0]
        allowed = min(max(SHARE_OF_WORST * worst, LEAST_ERROR), MOST_ERROR) / self._strictness
        return [Need(error / allowed, self._degrees[i] + 1, (i,)) for i, error in errors.items()]

    def _span(self, field: fd.Function) -> tuple[float, float]:
        space = field.function_space()
        if not has_nodal_values(space):
            field = fd.Function(
                fd.TensorFunctionSpace(space.mesh(), "DG", 0, shape=space.value_shape or (1,))
            ).interpolate(field if space.value_shape else fd.as_vector([field]))
        values = field.dat.data_ro.reshape(-1, space.value_size)
        extremes = self._layout.max(np.array([(sign * values).max(axis=0, initial=-math.inf) for sign in (1, -1)]))
        return float(extremes.sum(axis=0).max()), float(np.abs(extremes).max())


class WantedLevels:
    """The user's expression for the share of all levels that a place needs."""

    def __init__(self, stepper: Any, indicator: UsersIndicator, levels: int, levels_left: Array) -> None:
        self._levels, self._levels_left, self._fields = levels, levels_left, evolving_fields(stepper)
        self._indicator, self._u = indicator, stepper.u0
        self._samples = fd.Function(fd.FunctionSpace(stepper.layout.V[0].mesh(), "DG", 3))

    def __call__(self, ranges: Array) -> list[Need]:
        """Return the need."""
        expression = self._indicator(self._u)
        if getattr(expression, "ufl_shape", None) != ():
            raise TypeError("indicator must return a scalar UFL expression, from 0 for base cells to 1 for the finest.")
        samples = self._samples.interpolate(expression)
        shares = np.clip(samples.dat.data_ro_with_halos[samples.cell_node_map().values].max(axis=1, initial=0.0), 0, 1)
        missing = self._levels_left - self._levels * (1 - np.nan_to_num(shares, nan=1.0))
        return [Need(8.0**missing, 3, self._fields)]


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
    values = both.interpolate(fd.as_vector([*(flux[i] for i in range(dimension)), square])).dat.data_ro
    return np.divide(values[:, :-1], values[:, -1:], out=np.zeros_like(values[:, :-1]), where=values[:, -1:] > 0)


def _mean_square_jump(field: fd.Function, degree: int) -> Vector:
    mesh, derivative = field.function_space().mesh(), field
    for _ in range(degree):
        derivative = fd.grad(derivative)
    cells = fd.FunctionSpace(mesh, "DG", 0)
    jump, cell = derivative("+") - derivative("-"), fd.TestFunction(cells)
    weight = (cell("+") + cell("-")) / (fd.FacetArea(mesh) * (mesh.topological_dimension + 1))
    return Vector(fd.inner(jump, jump) * weight * fd.dS(mesh, degree=0), Layout(cells))
