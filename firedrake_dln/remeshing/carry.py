"""The passage of a run from one mesh to the next."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np

from .._private import share_point_locator
from ..numerics.history import Array, History
from ..solvers.assembly import Vector
from ..solvers.layout import Layout, Space, has_nodal_values, is_real
from .indicators import evolving_fields
from .transfer import Transfer


class Carrier:
    """Takes levels from one stepper's mesh to another's, and keeps the integral of each evolving nodal field."""

    def __init__(self, old: Any, new: Any) -> None:
        self._old, self._new = old, new
        share_point_locator(old.layout.V[0].mesh(), new.layout.V[0].mesh())
        self._source, self._target = fd.Function(old.layout.V), fd.Function(new.layout.V)
        spaces = [(a.collapse(), b.collapse()) for a, b in zip(old.layout.V, new.layout.V, strict=True)]
        self._transfers = {b: _transfer(a, b) for a, b in dict.fromkeys(spaces)}
        self._by_field = [self._transfers[b] for _, b in spaces]
        self._volumes = {
            i: [_volumes(V) for V in spaces[i]] for i in evolving_fields(old) if has_nodal_values(spaces[i][0])
        }

    def carry(self) -> None:
        """Give the new stepper the state of the old one."""
        old, new, snapshot = self._old, self._new, self._old.snapshot()
        # Boundary data may have more detail on the new mesh. That is the same for all levels, and so no motion.
        carried = self._interpolated(old.with_boundary_values(snapshot.history.newest.values))
        detail = new.with_boundary_values(carried) - carried
        free = new.with_boundary_values(carried + 1) == carried + 1
        levels = tuple(
            replace(
                level,
                values=self._conserving(level.values, self._interpolated(level.values) + detail, free),
                stage=None if level.stage is None else self._interpolated(level.stage),
            )
            for level in snapshot.history.trimmed().levels
        )
        new.take_over(replace(snapshot, history=History(levels)))

    def _interpolated(self, values: Array) -> Array:
        self._old.layout.write(self._source, values)
        for transfer, source, target in zip(
            self._by_field, self._source.subfunctions, self._target.subfunctions, strict=True
        ):
            transfer(source, target)
        return self._new.layout.read(self._target)

    def _conserving(self, before: Array, values: Array, free: Array) -> Array:
        """Put what interpolation has lost back between a field's extremes, so that pure phases and bounds stay."""
        old, new = self._old.layout, self._new.layout
        values = self._new.within_bounds(values)
        for i, (old_volumes, volumes) in self._volumes.items():
            size = new.V[i].block_size
            field, is_free = values[new.fields[i]].reshape(-1, size), free[new.fields[i]].reshape(-1, size)
            lost = new.sum(old_volumes @ before[old.fields[i]].reshape(-1, size) - volumes @ field)
            highest, minus_lowest = new.max(np.array([(sign * field).max(axis=0, initial=-np.inf) for sign in (1, -1)]))
            shape = (highest - field) * (field + minus_lowest) * is_free
            shape = np.where(new.sum(volumes @ shape) > 0, shape, is_free)
            room = new.sum(volumes @ shape)
            field += shape * np.divide(lost, room, out=np.zeros(size), where=room > 0)
        return values


def _volumes(space: Space) -> Array:
    """Return the integral of each node's basis function."""
    scalar = fd.FunctionSpace(space.mesh(), space.ufl_element().sub_elements[0]) if space.value_shape else space
    return Vector(fd.TestFunction(scalar) * fd.dx(space.mesh()), Layout(scalar))()


def _transfer(source: Space, target: Space) -> Any:
    """Return the way from one space to another. A field that is continuous is simply evaluated at the new nodes."""
    if is_real(source) or source.ufl_element().family() not in ("Lagrange", "Q"):
        return Transfer(source, target)
    matrix = fd.assemble(fd.interpolate(fd.TrialFunction(source), target)).petscmat

    def evaluate(field: fd.Function, result: fd.Function) -> None:
        with field.dat.vec_ro as old, result.dat.vec_wo as new:
            matrix.mult(old, new)

    return evaluate
