"""The user's bounds, and the entries that they hold."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from pyadjoint import stop_annotating

from .._dofs import fill, flat
from ..forms.expressions import Datum, Expr, find
from ..numerics.history import Array
from ..numerics.newton import ROUNDING
from .assembly import Watch
from .layout import Layout, Mask, Space

#: Dirichlet data may miss a bound by this fraction of the field, as by rounding.
CONFLICT = 1e-8
_SPELLINGS = (
    'bounds must be (lower, upper) or ("stage", lower, upper), with None for no bound. For some fields only, give them '
    "by their index, as in bounds={1: (0, 1)}."
)


class Bounds:
    """A lower and an upper bound, from Irksome's spellings or field by field. Their data may change between steps."""

    def __init__(self, bounds: Any, layout: Layout) -> None:
        self._layout, self._has_warned, V = layout, False, layout.V
        self._functions = [fd.Function(V).assign(limit) for limit in (PETSc.NINFINITY, PETSc.INFINITY)]
        #: The user's Functions for single fields, each with the part of ours that follows it.
        self._followed: list[tuple[fd.Function, fd.Function]] = []
        #: The same for Constants and formulas, which are assigned again only if their data have changed.
        self._formulas: list[tuple[Expr, fd.Function, Watch]] = []
        self._frozen: list[fd.Function] | None = None
        for field, pair in bounds.items() if isinstance(bounds, Mapping) else [(None, bounds)]:
            if field is not None and not (isinstance(field, Integral) and 0 <= int(field) < len(V)):
                raise ValueError(
                    f"bounds names the field {field!r}, but u0 has the fields 0 to {len(V) - 1}. {_SPELLINGS}"
                )
            for side, bound in enumerate(_lower_and_upper(pair)):
                self._set(side, field, bound)
        lower, upper = map(layout.read, self.functions)
        if not functions_in(bounds) and layout.anywhere(not (lower <= upper).all()):  # A Function may be filled later.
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

    def _set(self, side: int, field: Integral | None, bound: Expr | float | None) -> None:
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

    def margin(self, values: Array, fraction: float) -> Array:
        """Return a fraction of each field's largest value."""
        return self._layout.spread(fraction * self._layout.peaks(values)[0])

    def clipped(self, values: Array, earlier: Sequence[Array] = ()) -> Array:
        """Return the nearest values within the bounds, which may have moved since they admitted ``earlier`` levels."""
        lower, upper = map(self._layout.read, self.functions)
        for level in earlier:
            lower, upper = np.minimum(lower, level), np.maximum(upper, level)
        return np.minimum(np.maximum(values, lower), upper)

    def warn_of_conflict(self, values: Array) -> None:
        """Warn once if a level, which has been clipped before it got its Dirichlet values, is out of bounds."""
        if self._has_warned:
            return
        gaps, sizes = self._layout.peaks(values - self.clipped(values), values)
        if (is_outside := gaps > CONFLICT * sizes).any():
            self._has_warned, field = True, int(is_outside.argmax())
            warnings.warn(
                f"The Dirichlet data of field {field} lie up to {gaps[field]:.2g} outside its bounds, so they cannot "
                "both hold. Change the data or the bounds.",
                RuntimeWarning,
                stacklevel=2,
            )

    def active_set(self, values: Array, residual: Array, margin: Array | float = 0.0) -> Mask:
        """Mark the entries that lie within a margin of a bound, and that the residual pushes beyond it."""
        lower, upper = map(self._layout.read, self.functions)
        slack = ROUNDING * np.abs(values) + margin
        return ((values - slack <= lower) & (residual > 0)) | ((values + slack >= upper) & (residual < 0))

    def sides(self, values: Array) -> Array:
        """Return 1 for the entries on the lower bound, -1 for those on the upper, and 0 for the rest."""
        push = np.ones(len(values))
        return push * self.active_set(values, push) - self.active_set(values, -push)


def functions_in(bounds: Any) -> list[fd.Function]:
    """Return the user's Functions among the bounds, in any spelling."""
    return [bound for bound in _expressions(bounds) if isinstance(bound, fd.Function)]


def data_in(bounds: Any) -> list[Datum]:
    """Return all Functions and Constants that the bounds depend on."""
    return [datum for bound in _expressions(bounds) for datum in find(bound, (fd.Function, fd.Constant))]


def _expressions(bounds: Any) -> list[Expr]:
    pairs = bounds.values() if isinstance(bounds, Mapping) else [bounds]
    return [bound for pair in pairs for bound in pair if isinstance(bound, ufl.classes.Expr)]


def _lower_and_upper(pair: object) -> tuple[Any, ...]:
    parts = tuple(pair) if isinstance(pair, tuple | list) else ()
    if len(parts) == 3 and isinstance(parts[0], str) and parts[0] in ("stage", "last_stage"):
        parts = parts[1:]
    if len(parts) != 2 or any(isinstance(part, tuple | list | str | Mapping) for part in parts):
        raise ValueError(_SPELLINGS)
    return parts


def _kind(V: Space) -> list[object]:
    return [(space.mesh(), space.ufl_element()) for space in V]
