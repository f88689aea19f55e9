"""Why a step has failed, where the cause is a term of ``F`` and not the size of the step."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from .._dofs import fill, set_constant
from ..numerics.history import Array
from ..schemes.semidiscretization import Semidiscretization
from ..solvers.audit.reference import BackwardEuler, Reference

_LONGEST_TEXT = 200


class Diagnosis:
    """Assembles the terms one by one at a level. It compiles each, so it is for a run that cannot go on."""

    def __init__(self, problem: Semidiscretization, values: Array, step: float) -> None:
        self._problem, self._values, equation = problem, values, problem.equation
        self._plain = plain = BackwardEuler(equation.u, equation.t, equation.dt)
        fill(plain.new, values)
        fill(plain.old, values)
        set_constant(plain.step, step)
        set_constant(plain.inverse_step, 1 / step)

    def undefined_term(self, time: float) -> str | None:
        """Return a message that names a term which is not finite at ``time``, if there is one."""
        for term, form in self._terms(time):
            if (row := self._undefined_row(form)) is not None:
                return (
                    f"At t = {time:.6g} the term {_text(term)} in the equation of {self._name(row)} is not finite."
                    f"{self._fields_in(term)} Change that value, the data or the term."
                )
        return None

    def undefined_derivative(self, time: float) -> str | None:
        """Return a message that names a term whose derivative is not finite, if there is one."""
        direction = fill(fd.Function(self._problem.layout.V), self._problem.layout.noise())
        for term, form in self._terms(time):
            derivative = ufl.algorithms.expand_derivatives(ufl.derivative(form, self._plain.new, direction))
            if (row := self._undefined_row(derivative)) is not None:
                return (
                    f"The derivative of the term {_text(term)} in the equation of {self._name(row)} is 0/0 or infinite."
                    f"{self._fields_in(term)} Smooth the term, as in sqrt(s + 1e-12), or start from another value."
                )
        return None

    def _terms(self, time: float) -> Iterator[tuple[Any, ufl.Form]]:
        for constant in (self._plain.old_time, self._plain.new_time):
            set_constant(constant, time)
        return ((term.integrand(), self._plain(ufl.Form([term]))) for term in self._problem.equation.terms)

    def _undefined_row(self, form: Any) -> int | None:
        if not isinstance(form, ufl.Form) or form.empty():
            return None
        problem = self._problem
        is_undefined = ~np.isfinite(Reference(form, problem.compiler_parameters)()) & ~problem.boundary.mask
        return next(iter(np.flatnonzero(problem.layout.peaks(1.0 * is_undefined)[0]).tolist()), None)

    def _fields_in(self, term: Any) -> str:
        problem, text = self._problem, ""
        for i in sorted(problem.equation.fields_of(term, problem.equation.u)):
            values = self._values[problem.layout.fields[i]]
            high, low = problem.layout.max(np.array([values.max(initial=-np.inf), (-values).max(initial=-np.inf)]))
            text += f" It holds {self._name(i)}, whose values lie in [{0.0 - low:.3g}, {high:.3g}]."
            if not problem.evolving_fields[i]:
                text += " That field has no Dt, but the solve begins at its start value."
        return text

    def _name(self, field: int) -> str:
        return f"field {field} of {self._problem.equation.u.name()!r}"


def _text(term: Any) -> str:
    text = " ".join(str(term).split())
    return text if len(text) <= _LONGEST_TEXT else f"{text[:_LONGEST_TEXT]}..."
