"""The parts of an equation that are no integrals, such as a Cofunction or a point source."""

from __future__ import annotations

import firedrake as fd
import numpy as np
import ufl

from .._dofs import value_of
from ..forms.expressions import Expr, expressions_in, find, involves, substitute
from ..forms.step import StepForm
from ..numerics.history import Array
from .layout import Layout


def _at(form: StepForm, load: ufl.BaseForm, time: Expr) -> ufl.BaseForm:
    """Return a load at one of the step's times. Only UFL's ``replace`` reaches the forms inside it."""
    load = form.known_at(load, time) if isinstance(load, ufl.Interpolate) else load
    mapping = {form.equation.t: time, form.equation.dt: form.symbols.dt}
    return ufl.replace(load, mapping) if any(involves(part, mapping) for part in expressions_in(load)) else load


class Loads:
    """Evaluates the loads at ``t_β``, and at the end of the step in the rows of constraints."""

    def __init__(self, form: StepForm, layout: Layout) -> None:
        self._layout, self._symbols, equation = layout, form.symbols, form.equation
        self._constraints = layout.mask(equation.constraint_rows) if equation.constraint_rows else None
        self._at_stage, self._at_end = (
            [
                (
                    form.known_at(ufl.as_ufl(weight), time),
                    _at(form, load, time),
                )
                for weight, load in equation.loads
            ]
            for time in (form.symbols.stage_time, form.symbols.new_time)
        )

    def added_to(self, load: Array | None) -> Array | None:
        """Return the sum of the equation's loads and a scheme's own."""
        if not self._at_stage:
            return load
        total = self._sum(self._at_stage)
        if self._constraints is not None:
            total = np.where(self._constraints, value_of(self._symbols.beta_new) * self._sum(self._at_end), total)
        return total if load is None else total + load

    def _sum(self, loads: list[tuple[Expr, ufl.BaseForm]]) -> Array:
        total = np.zeros(self._layout.size)
        for weight, load in loads:
            reals = {real: ufl.as_ufl(value_of(real)) for real in find(weight, fd.Function)}
            assembled = load if isinstance(load, fd.Cofunction) else fd.assemble(load)
            total += float(substitute(weight, reals)) * self._layout.read(assembled)
        return total
