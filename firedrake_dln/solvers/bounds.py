"""The user's ``bounds``, as constraints on separate entries: a box, and any simplices."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Protocol

import firedrake as fd
import numpy as np
import ufl

from ..forms.expressions import Datum, Expr, find
from ..numerics.history import Array
from .box import Box, checked_field
from .layout import Layout, Mask
from .simplex import Simplex, SimplexConstraint

#: Dirichlet data may miss a bound by this fraction of the field, as by rounding.
CONFLICT = 1e-8


class Constraint(Protocol):
    """A convex set, as the active-set iteration sees it. It leaves alone the entries that are not its own."""

    def clipped(self, values: Array, earlier: Sequence[Array] = ()) -> Array:
        """Return the nearest values in the set, which may have moved since it admitted ``earlier`` levels."""

    def forces(self, values: Array, residual: Array) -> Array:
        """Return the residual with the multipliers of the set's equations."""

    def active_set(self, values: Array, forces: Array, margin: Array | float = 0.0) -> Mask:
        """Mark the entries that lie within a margin of a bound, and that the forces push beyond it."""

    def determined(self, active: Mask) -> Mask:
        """Return an active set with the entries that the equations then fix."""

    def tangent(self, vector: Array, fixed: Mask) -> Array:
        """Return the part of a vector that keeps the equations, given the fixed entries."""


class Bounds:
    """The `Constraint` that is all of the user's together.

    Attributes
    ----------
    box : Box
        The lower and upper bounds, which may be infinite.
    tied_fields : set of int
        The fields with an equation among their components, which only our own iteration and linear solver know.
    """

    def __init__(self, bounds: Any, layout: Layout, dirichlet: Mask) -> None:
        self._layout, self._has_warned, given = layout, False, _by_field(bounds)
        pairs = {field: bound for field, bound in given.items() if not isinstance(bound, Simplex)}
        self.box = Box(pairs, layout, is_constant=not functions_in(bounds))
        self._simplices = [
            SimplexConstraint(layout, range(len(layout.V)) if field is None else [checked_field(field, layout)])
            for field in given
            if field not in pairs
        ]
        for simplex in self._simplices:
            simplex.require_whole_nodes(dirichlet)
        self.tied_fields = {field for simplex in self._simplices for field in simplex.fields}
        self._constraints: list[Constraint] = [*([self.box] if pairs or not given else []), *self._simplices]

    def clipped(self, values: Array, earlier: Sequence[Array] = ()) -> Array:
        """Return the nearest admissible values."""
        for constraint in self._constraints:
            values = constraint.clipped(values, earlier)
        return values

    def forces(self, values: Array, residual: Array) -> Array:
        """Return the residual with the multipliers of all equations."""
        for constraint in self._constraints:
            residual = constraint.forces(values, residual)
        return residual

    def active_set(self, values: Array, forces: Array, margin: Array | float = 0.0) -> Mask:
        """Mark the entries that the forces push beyond a bound."""
        return np.logical_or.reduce([constraint.active_set(values, forces, margin) for constraint in self._constraints])

    def determined(self, active: Mask) -> Mask:
        """Return an active set with the entries that it fixes too."""
        for constraint in self._constraints:
            active = constraint.determined(active)
        return active

    def tangent(self, vector: Array, fixed: Mask) -> Array:
        """Return the part of a vector that keeps all equations."""
        for constraint in self._constraints:
            vector = constraint.tangent(vector, fixed)
        return vector

    def margin(self, values: Array, fraction: float) -> Array:
        """Return a fraction of each field's largest value."""
        return self._layout.spread(fraction * self._layout.peaks(values)[0])

    def sides(self, values: Array) -> Array:
        """Return 1 for the entries on a lower bound, -1 for those on an upper one, and 0 for the rest."""
        push = np.ones(len(values))
        return push * self.active_set(values, push) - self.active_set(values, -push)

    def require_admissible(self, values: Array, name: str) -> None:
        """Refuse values that miss a simplex. Those outside the box are clipped."""
        for simplex in self._simplices:
            simplex.require_admissible(values, name)

    def check_dirichlet_data(self, values: Array) -> None:
        """Object if a level, which has been clipped before it got its Dirichlet values, is out of bounds."""
        self.require_admissible(values, "The Dirichlet data")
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


def functions_in(bounds: Any) -> list[fd.Function]:
    """Return the user's Functions among the bounds, in any spelling."""
    return [bound for bound in _expressions(bounds) if isinstance(bound, fd.Function)]


def data_in(bounds: Any) -> list[Datum]:
    """Return all Functions and Constants that the bounds depend on."""
    return [datum for bound in _expressions(bounds) for datum in find(bound, (fd.Function, fd.Constant))]


def _by_field(bounds: Any) -> Mapping[Any, Any]:
    return bounds if isinstance(bounds, Mapping) else {None: bounds}


def _expressions(bounds: Any) -> list[Expr]:
    pairs = (pair for pair in _by_field(bounds).values() if isinstance(pair, tuple | list))
    return [bound for pair in pairs for bound in pair if isinstance(bound, ufl.classes.Expr)]
