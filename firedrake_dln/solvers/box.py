"""Lower and upper bounds on single entries."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from pyadjoint import stop_annotating

from .._dofs import fill, flat
from ..forms.expressions import Expr
from ..numerics.history import Array
from ..numerics.newton import ROUNDING
from .assembly import Watch
from .layout import Layout, Mask, Space

_SPELLINGS = (
    'bounds must be (lower, upper) or ("stage", lower, upper), with None for no bound. For some fields only, give them '
    "by their index, as in bounds={1: (0, 1)}. For fractions that add up to 1, pass Simplex()."
)


def checked_field(field: object, layout: Layout) -> int:
    """Return a key of ``bounds``, if it is the number of a field."""
    if not (isinstance(field, Integral) and 0 <= int(field) < len(layout.V)):
        raise ValueError(
            f"bounds names the field {field!r}, but u0 has the fields 0 to {len(layout.V) - 1}. {_SPELLINGS}"
        )
    return int(field)


class Box:
    """A `Constraint` without equations, from Irksome's spellings. Its data may change between steps."""

    def __init__(self, pairs: Mapping[Any, Any], layout: Layout, is_constant: bool) -> None:
        """``pairs`` has the bounds by field, or under None those of all fields."""
        self._layout, V = layout, layout.V
        self._functions = [fd.Function(V).assign(limit) for limit in (PETSc.NINFINITY, PETSc.INFINITY)]
        #: The user's Functions for single fields, each with the part of ours that follows it.
        self._followed: list[tuple[fd.Function, fd.Function]] = []
        #: The same for Constants and formulas, which are assigned again only if their data have changed.
        self._formulas: list[tuple[Expr, fd.Function, Watch]] = []
        self._frozen: list[fd.Function] | None = None
        for field, pair in pairs.items():
            for side, bound in enumerate(_lower_and_upper(pair)):
                self._set(side, None if field is None else checked_field(field, layout), bound)
        lower, upper = map(layout.read, self.functions)
        if is_constant and layout.anywhere(not (lower <= upper).all()):  # A Function may be filled later.
            raise ValueError(f"A lower bound lies above its upper bound. {_SPELLINGS}")

    @property
    def functions(self) -> tuple[fd.Function, fd.Function]:
        """The present lower and upper bound, on the space of the unknown."""
        if self._frozen is not None:
            return self._frozen[0], self._frozen[1]
        for source, part in self._followed:
            fill(part, flat(source))
        for formula, part, watch in self._formulas:
            if self._layout.anywhere(watch.changed()):
                with stop_annotating():
                    part.assign(formula)
        return self._functions[0], self._functions[1]

    def keep_present(self) -> None:
        """Stay at the present values of the user's data, until the next call."""
        self._frozen = None
        self._frozen = [fill(fd.Function(self._layout.V), flat(bound)) for bound in self.functions]

    def _set(self, side: int, field: int | None, bound: Expr | float | None) -> None:
        whole = self._functions[side]
        part = whole if field is None else whole.subfunctions[field]
        if isinstance(bound, fd.Function) and field is None and bound.function_space() == self._layout.V:
            self._functions[side] = bound
        elif isinstance(bound, fd.Function) and _kind(bound.function_space()) == _kind(part.function_space()):
            self._followed.append((bound, part))
        elif bound is not None:
            try:
                part.assign(bound)
            except (ValueError, TypeError, AttributeError, NotImplementedError) as error:
                raise ValueError(
                    f"A bound must be a number, a Constant, or a Function on the space of its field, not {bound!r}. "
                    + _SPELLINGS
                ) from error
            if isinstance(bound, ufl.classes.Expr):
                self._formulas.append((bound, part, Watch([bound], [])))

    def clipped(self, values: Array, earlier: Sequence[Array] = ()) -> Array:
        """Return the nearest values within the bounds, which may have moved since they admitted ``earlier`` levels."""
        lower, upper = map(self._layout.read, self.functions)
        for level in earlier:
            lower, upper = np.minimum(lower, level), np.maximum(upper, level)
        return np.minimum(np.maximum(values, lower), upper)

    def forces(self, values: Array, residual: Array) -> Array:
        """Return the residual itself."""
        return residual

    def determined(self, active: Mask) -> Mask:
        """Return the active set itself."""
        return active

    def tangent(self, vector: Array, fixed: Mask) -> Array:
        """Return the vector itself."""
        return vector

    def active_set(self, values: Array, forces: Array, margin: Array | float = 0.0) -> Mask:
        """Mark the entries that lie within a margin of a bound, and that the forces push beyond it."""
        lower, upper = map(self._layout.read, self.functions)
        slack = ROUNDING * np.abs(values) + margin
        return ((values - slack <= lower) & (forces > 0)) | ((values + slack >= upper) & (forces < 0))


def _lower_and_upper(pair: object) -> tuple[Any, ...]:
    parts = tuple(pair) if isinstance(pair, tuple | list) else ()
    if len(parts) == 3 and isinstance(parts[0], str) and parts[0] in ("stage", "last_stage"):
        parts = parts[1:]
    if len(parts) != 2 or any(isinstance(part, tuple | list | str | Mapping) for part in parts):
        raise ValueError(_SPELLINGS)
    return parts


def _kind(V: Space) -> list[object]:
    return [(space.mesh(), space.ufl_element()) for space in V]
