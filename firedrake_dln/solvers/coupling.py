"""The Jacobian of a pointwise coupling among many fields, applied by one kernel and never stored.

As a matrix it would take time, memory and code in proportion to the square of their number.
"""

from __future__ import annotations

from collections.abc import Mapping

import firedrake as fd
import ufl
from ufl.algorithms import expand_derivatives

from .._dofs import field_values, set_constant
from ..forms.components import MANY
from ..forms.expressions import components, find, involves, substituted_form
from ..forms.step import StepForm
from ..numerics.history import Array
from .assembly import Vector
from .blocks import Workspace
from .grouping import Grouping
from .layout import Layout
from .residual import AVERAGE, STAGE, sorted_terms


def coupling_terms(form: StepForm) -> list[ufl.Integral]:
    """Return the nonlinear terms that hold only the values of evolving fields, if they couple many."""
    equation, symbols, constraints = form.equation, form.symbols, {id(term) for term in form.constraints}
    if equation.u.function_space().value_size < MANY:
        return []

    def is_pointwise(term: ufl.Integral) -> bool:
        origin = form.origins[id(term)].integrand()
        has_derivative = any(involves(node, [equation.u]) for node in find(origin, ufl.classes.Derivative))
        return not (
            has_derivative or id(term) in constraints or involves(term.integrand(), [symbols.rate, symbols.new])
        )

    held = [
        (t, components(form.origins[id(t)].integrand(), equation.u)) for t in sorted_terms(form)[2] if is_pointwise(t)
    ]
    held = [(term, columns) for term, columns in held if not columns & equation.algebraic]
    return [term for term, _ in held] if len({c for _, columns in held for c in columns}) >= MANY else []


class Coupling:
    """The derivative of some terms, at the state that it was last given."""

    def __init__(self, form: StepForm, terms: list[ufl.Integral], workspace: Workspace) -> None:
        self._layout, self._symbols, V = workspace.layout, form.symbols, workspace.layout.V
        self._grouping = grouping = Grouping(V)
        self._weights, direction = {STAGE: fd.Constant(1.0), AVERAGE: fd.Constant(1.0)}, fd.Function(V)
        unknowns = tuple(form.symbols.unknowns[kind] for kind in self._weights)
        varied = expand_derivatives(
            ufl.derivative(ufl.Form(terms), unknowns, tuple(w * direction for w in self._weights.values()))
        )
        held = [c for c in varied.coefficients() if c.function_space() == V and c is not direction]
        #: Copies of the symbols, which each evaluation of the residual overwrites.
        self._state = {c: fd.Function(grouping.space) for c in held}
        self._direction = fd.Function(grouping.space)
        stand_ins = {**self._state, direction: self._direction, form.equation.test: fd.TestFunction(grouping.space)}
        grouped = substituted_form(
            varied.integrals(), {old: grouping.expression(new) for old, new in stand_ins.items()}
        )
        self._vector = Vector(grouped, Layout(grouping.space), workspace.parameters)

    def linearize(self, weights: Mapping[int, float]) -> None:
        """Take the state from the symbols, and the weights of the unknowns."""
        for kind, constant in self._weights.items():
            set_constant(constant, weights[kind])
        for symbol, copy in self._state.items():
            self._grouping.write(copy, field_values(symbol))

    def product(self, values: Array) -> Array:
        """Return the product with ``values``."""
        self._grouping.write(self._direction, [values[field] for field in self._layout.fields])
        return self._grouping.flat(self._vector.arrays())
