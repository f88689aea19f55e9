"""The user's boundary conditions, evaluated at the times that a step needs."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import stop_annotating

from .._dofs import fill, flat, set_constant, value_of
from .._private import boundary_expression, boundary_identity
from ..forms.expressions import Datum, Expr, find, holds_operator, involves
from ..forms.step import StepForm
from ..numerics.history import Array
from .assembly import Watch
from .layout import Layout, Space

Condition: TypeAlias = fd.DirichletBC | fd.EquationBC
#: A start value violates its boundary data if it misses them by this fraction of the field.
VIOLATION = 1e-3


@contextmanager
def holding(constant: Datum, value: float) -> Iterator[None]:
    """Give one of the user's constants another value for a moment."""
    before = value_of(constant)
    set_constant(constant, value)
    try:
        yield
    finally:
        set_constant(constant, before)


def has_plain_data(bc: fd.DirichletBC) -> bool:
    """Tell whether a condition imposes the data that it was given. A subclass may compute others."""
    return all(getattr(type(bc), name) is getattr(fd.DirichletBC, name) for name in ("apply", "function_arg"))


def boundary_part(bc: fd.DirichletBC, function: fd.Function) -> fd.Function:
    """Return the field or component of ``function`` on which ``bc`` acts."""
    for index in _path(bc.function_space()):
        function = function.sub(index)
    return function


def _path(space: Space) -> list[int]:
    """Return the arguments of the calls of ``sub`` that lead to a space."""
    own = [index for index in (space.index, space.component) if index is not None]
    return own if space.parent is None else _path(space.parent) + own


class Boundary:
    """Dirichlet and equation boundary conditions.

    The values come from the user's own objects, so that subclasses and ``set_value`` keep working.

    Attributes
    ----------
    mask, rows : array
        The entries that have a Dirichlet value, as flags and as indices.
    equation_rows : array
        Those that an ``EquationBC`` governs.
    """

    def __init__(self, bcs: Condition | Iterable[Condition] | None, t: Expr, layout: Layout) -> None:
        self.conditions = _as_tuple(bcs)
        self.dirichlet = [inner for bc in self.conditions for inner in bc.dirichlet_bcs()]
        self.has_equations = any(isinstance(bc, fd.EquationBC) for bc in self.conditions)
        self._t, self._layout = t, layout
        self._function = fd.Function(layout.V)
        for bc in self.dirichlet:
            if bc.parent_function_space != layout.V:
                raise ValueError(
                    "A DirichletBC is on another function space than the unknown. "
                    "Build it on u0.function_space(), or on a .sub(i) of that."
                )
            bc.set(self._function, 1.0)
        self.mask = layout.read(self._function) != 0
        self.rows = np.flatnonzero(self.mask)
        self._function.zero()
        for bc in self.conditions:
            if isinstance(bc, fd.EquationBC):
                bc.extract_form("F").set(self._function, 1.0)
        self.equation_rows = np.flatnonzero(layout.read(self._function))
        self._values = np.zeros(layout.size)
        self._identities: Sequence[object] = [object()] * len(self.dirichlet)
        self._watch: Watch | None = None

    def expressions(self) -> list[Expr | None]:
        """Return the data of each Dirichlet condition as UFL, or None where only the condition itself knows them."""
        return [boundary_expression(bc) if has_plain_data(bc) else None for bc in self.dirichlet]

    def coefficients(self) -> list[Datum]:
        """Return the Functions and Constants in the data."""
        forms = (bc.extract_form("F").f for bc in self.conditions if isinstance(bc, fd.EquationBC))
        parts = [
            *(data for data in self.expressions() if data is not None),
            *(i.integrand() for f in forms for i in f.integrals()),
        ]
        return [node for part in parts for node in find(part, (fd.Function, fd.Constant))]

    def driven_components(self) -> set[int]:
        """Return the components of the unknown whose Dirichlet data may hold ``t``."""
        V, driven = self._layout.V, set[int]()
        for bc, data in zip(self.dirichlet, self.expressions(), strict=True):
            data = boundary_expression(bc) if data is None else data
            if data is None or involves(data, [self._t]):
                field = _path(bc.function_space())[0] if len(V) > 1 else 0
                first = sum(space.value_size for space in list(V)[:field])
                driven.update(range(first, first + V[field].value_size))
        return driven

    def values(self, time: float) -> Array:
        """Return an array that holds the Dirichlet values at ``time`` in `rows`."""
        if self.dirichlet:
            with holding(self._t, time):
                if self._layout.anywhere(self._may_have_changed()):
                    for bc in self.dirichlet:
                        bc.apply(self._function)
                    self._values = self._layout.read(self._function)
        return self._values

    def is_violated(self, values: Array, time: float, last_imposed: Array | None) -> bool:
        """Tell whether a start value misses the Dirichlet data.

        A user who sets the data by hand gives those of the step's end, so the last ones imposed count too.
        """

        def misses(data: Array) -> bool:
            size, gap = self._layout.peaks(values, (values - data) * self.mask)
            return bool((gap > VIOLATION * size).any())

        with stop_annotating():
            return bool(self.dirichlet) and misses(self.values(time)) and (last_imposed is None or misses(last_imposed))

    def is_at_rest_on_a_function(self, values: Array, time: float) -> bool:
        """Tell whether a field is zero, and any change of a Function in its Dirichlet data would violate that."""
        functions = [c for c in dict.fromkeys(self.coefficients()) if isinstance(c, fd.Function) and c is not self._t]
        if not functions or (sizes := self._layout.peaks(values)[0]).all():
            return False
        saved = [flat(function) for function in functions]
        try:
            for function, own in zip(functions, saved, strict=True):
                fill(function, own + np.where(own == 0, 1.0, own))
            moved = self.values(time)
        finally:
            for function, own in zip(functions, saved, strict=True):
                fill(function, own)
        (changes,) = self._layout.peaks((moved - self.values(time)) * self.mask)
        return bool(((sizes == 0) & (changes > 0)).any())

    def for_solver(self, form: StepForm, values: fd.Function | None, restricted: bool = False) -> list[Condition]:
        """Return the conditions of one step, with the Dirichlet data in ``values``, or zero if that is None."""

        def convert(bc: Condition) -> Condition:
            if isinstance(bc, fd.DirichletBC):
                data = 0 if values is None else boundary_part(bc, values)
                data = ufl.variable(data) if restricted else data  # Firedrake would copy a plain Function, once.
                converted = fd.DirichletBC(bc.function_space(), data, bc.sub_domain)
                converted.nodes = bc.nodes  # A subclass may choose its own, as to pin a pressure.
                return converted
            residual = form.boundary_residual(bc.f)
            inner = [convert(inner) for inner in bc.bcs]
            return fd.EquationBC(residual == 0, form.symbols.new, bc.sub_domain, bcs=inner, V=bc.function_space())

        return [convert(bc.extract_form("F")) for bc in self.conditions]

    def _may_have_changed(self) -> bool:
        identities = [boundary_identity(bc) for bc in self.dirichlet]
        if any(new is not old for new, old in zip(identities, self._identities, strict=True)):
            self._identities, expressions = identities, self.expressions()
            is_opaque = any(data is None or holds_operator(data) for data in expressions)
            meshes = [bc.function_space().mesh() for bc in self.dirichlet]
            self._watch = None if is_opaque else Watch(expressions, meshes)
        return self._watch is None or self._watch.changed()


def _as_tuple(bcs: Condition | Iterable[Condition] | None) -> tuple[Condition, ...]:
    kinds = (fd.DirichletBC, fd.EquationBC)
    conditions = () if bcs is None else (bcs,) if isinstance(bcs, kinds) or not np.iterable(bcs) else tuple(bcs)
    for bc in conditions:
        if not isinstance(bc, kinds):
            raise TypeError(f"bcs must hold DirichletBC or EquationBC objects, but it holds a {type(bc).__name__}.")
    return conditions
