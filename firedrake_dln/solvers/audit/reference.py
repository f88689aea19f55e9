"""Forms as plain Firedrake assembles them. Nothing here may use the package's splitting or its assembly."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from irksome import expand_time_derivatives
from ufl.algorithms import extract_coefficients
from ufl.algorithms.map_integrands import map_integrands
from ufl.corealg.map_dag import map_expr_dag
from ufl.corealg.traversal import unique_pre_traversal

from ..._dofs import field_values, fill, flat, set_constant
from ..._private import LAG_LABEL, TimeDerivative, with_operands
from ...forms.expressions import CompilerParameters, with_outer_lags
from ...numerics.history import Array

#: The relative change of each summand by which the rounding of a form is measured. It is far more than rounding.
JITTER = 1e-12
_JITTERED = ufl.classes.Sum, ufl.classes.LT, ufl.classes.GT, ufl.classes.LE, ufl.classes.GE


class Reference:
    """A functional or a linear form, and any further summands that are no integrals."""

    def __init__(self, form: ufl.Form, parameters: CompilerParameters, others: Sequence[ufl.BaseForm] = ()) -> None:
        self.form, self._parameters, self._others = form, parameters, others
        self._assemblers: dict[int, Any] = {}

    @cached_property
    def most_fields(self) -> int:
        """The largest number of fields in one of its spaces."""
        terminals = (*self.form.arguments(), *self.form.coefficients())
        return max((len(terminal.function_space()) for terminal in terminals), default=0)

    def __call__(self) -> Array:
        """Assemble it."""
        return sum(map(self._assembled, self._others), self._assembled(self.form))

    def weighted_sum(self, weights: Array) -> float:
        """Return a weighted sum of the rows, from one small kernel. Many fields would take a large one for each."""
        functional, multiplier, stacks = self._weighted
        if multiplier is not None:
            fill(multiplier, weights)
        for function, stack in stacks.items():
            fill(stack, np.column_stack(field_values(function)).ravel())
        return float(self._assembled(functional)[0] * (weights[0] if multiplier is None else 1))

    def rounding(self) -> Array:
        """Return a bound on the rounding error of each row, which shows even terms that cancel."""
        size, form = self._jittered
        ends = []
        for sign in (1, -1):
            set_constant(size, sign * JITTER)
            ends.append(self._assembled(form))
        return np.abs(ends[0] - ends[1])

    def _assembled(self, form: ufl.BaseForm) -> Array:
        # As in Firedrake's own solvers. ``assemble`` would preprocess the form anew in each call.
        if id(form) not in self._assemblers:
            self._assemblers[id(form)] = get_assembler(form, form_compiler_parameters=self._parameters)
        result = self._assemblers[id(form)].assemble()
        return np.array([result]) if np.isscalar(result) else flat(result)

    @cached_property
    def _weighted(self) -> tuple[ufl.Form, fd.Function | None, dict[fd.Function, fd.Function]]:
        """The sum, the Function of its weights, and a vector field in place of each mixed one of equal scalars."""
        multipliers = {test: fd.Function(test.function_space()) for test in self.form.arguments()}
        functional, stacks = ufl.replace(self.form, multipliers), {}
        for function in functional.coefficients():
            first, *others = V = function.function_space()
            is_scalar = not first.value_shape and first.ufl_element().family() != "Real" and not first.boundary_set
            if others and is_scalar and all(space.collapse() == first.collapse() for space in others):
                stacks[function] = fd.Function(fd.VectorFunctionSpace(first.mesh(), first.ufl_element(), dim=len(V)))
        return ufl.replace(functional, stacks), next(iter(multipliers.values()), None), stacks

    @cached_property
    def _jittered(self) -> tuple[fd.Constant, ufl.Form]:
        size, random = fd.Constant(0.0), np.random.default_rng(0)

        def jittered(expression: Any) -> Any:
            return (1 + size * random.uniform(0.5, 1.5)) * expression

        def rule(node: Any, *operands: Any) -> Any:
            if isinstance(node, _JITTERED):
                return with_operands(node, [jittered(operands[0]), operands[1]])
            return with_operands(node, operands) if operands else node

        form = ufl.algorithms.expand_derivatives(self.form)
        return size, map_integrands(lambda integrand: jittered(map_expr_dag(rule, integrand, compress=False)), form)


class BackwardEuler:
    """The user's ``F`` with only ``Dt``, ``u``, ``t`` and ``dt`` replaced, by those of a backward Euler step.

    Attributes
    ----------
    new, old : Function
        The two levels.
    new_time, old_time, step, inverse_step : Constant
        Their times, the value of ``dt`` in ``F``, and the factor that turns a difference into a rate.
    """

    def __init__(self, u: fd.Function, t: fd.Function | fd.Constant, dt: fd.Function | fd.Constant) -> None:
        self._u, self._t, self._dt = u, t, dt
        self.new, self.old = fd.Function(u.function_space()), fd.Function(u.function_space())
        self.new_time, self.old_time, self.step, self.inverse_step = (fd.Constant(0.0) for _ in range(4))

    def __call__(self, F: Any) -> Any:
        """Return the residual of a form, or of an ``Interpolate``."""
        if not isinstance(F, ufl.Form):
            return self._replaced(F, self._u, self.new, self.new_time)
        unknown = (*F.arguments()[1:], self._u)[0]  # A trial function, if there is one.
        return map_integrands(lambda integrand: self._replaced(integrand, unknown, self.new, self.new_time), F)

    def _replaced(self, expression: Any, unknown: Any, level: fd.Function, time: fd.Constant) -> Any:
        mapping = {self._u: self.old, unknown: level, self._t: time, self._dt: self.step}
        for node in unique_pre_traversal(expression):
            if isinstance(node, TimeDerivative):
                mapping[node] = self._rate(node, unknown, time)
            elif isinstance(node, ufl.classes.Variable) and node.ufl_operands[1] is LAG_LABEL:
                mapping[node] = self._replaced(node.ufl_operands[0], unknown, self.old, self.old_time)
        if any(isinstance(node, ufl.classes.CoefficientDerivative) for node in unique_pre_traversal(expression)):
            return self._replaced(ufl.algorithms.expand_derivatives(with_outer_lags(expression)), unknown, level, time)
        return ufl.replace(expression, mapping)

    def _rate(self, derivative: Any, unknown: Any, time: fd.Constant) -> Any:
        (quantity,) = derivative.ufl_operands
        if not {unknown, self._u} & {*extract_coefficients(quantity), *ufl.algorithms.extract_arguments(quantity)}:
            exact = expand_time_derivatives(derivative, t=self._t, timedep_coeffs=())
            return self._replaced(exact, unknown, self.new, time)
        new = self._replaced(quantity, unknown, self.new, self.new_time)
        return self.inverse_step * (new - self._replaced(quantity, unknown, self.old, self.old_time))


def directional_derivative(
    residual: ufl.Form, unknowns: Sequence[fd.Function], weights: Sequence[Any], x: fd.Function, transposed: bool
) -> Any:
    """Return ``J x`` or ``Jᵀ x``, where ``J`` is the weighted sum of a residual's derivatives in some Functions."""
    (test,) = residual.arguments()
    form, direction = (ufl.replace(residual, {test: x}), test) if transposed else (residual, x)
    parts = (ufl.algorithms.expand_derivatives(ufl.derivative(form, unknown, direction)) for unknown in unknowns)
    return sum(
        w * part for w, part in zip(weights, parts, strict=True) if isinstance(part, ufl.Form) and not part.empty()
    )
