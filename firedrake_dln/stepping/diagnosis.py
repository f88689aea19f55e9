"""Why a step has failed, where the cause is a term of ``F`` and not the size of the step."""

from __future__ import annotations

from collections.abc import Iterator

import firedrake as fd
import numpy as np
import ufl

from .._dofs import fill, flat, set_constant
from ..forms.expressions import Expr, find, substitute
from ..numerics.history import Array
from ..schemes.semidiscretization import Semidiscretization
from ..solvers.audit.audit import ROUGHNESS
from ..solvers.audit.reference import BackwardEuler, Reference
from ..solvers.layout import Mask

_LONGEST_TEXT = 200


class Diagnosis:
    """Assembles the terms one by one at a level. It compiles each, so it is for a run that cannot go on."""

    def __init__(self, problem: Semidiscretization, values: Array, time: float, step: float) -> None:
        self._problem, self._values, equation = problem, values, problem.equation
        self._plain = plain = BackwardEuler(equation.u, equation.t, equation.dt)
        for level, its_time in ((plain.old, plain.old_time), (plain.new, plain.new_time)):
            fill(level, values)
            set_constant(its_time, time)
        set_constant(plain.step, step)
        set_constant(plain.inverse_step, 1 / step)

    def undefined_data(self) -> str | None:
        """Return a message that names Dirichlet data or a coefficient that are not finite, if there are any."""
        problem = self._problem
        if (field := self._first_field(~np.isfinite(self._values) & problem.boundary.mask)) is not None:
            return f"The Dirichlet data of {self._name(field)} are not finite. Check that DirichletBC."
        for datum in problem.equation.coefficients():
            if problem.layout.anywhere(not np.isfinite(flat(datum)).all()):
                name = "A Constant" if isinstance(datum, fd.Constant) else f"The coefficient {datum.name()!r}"
                return f"{name} in F holds values that are not finite. Check how it is set."
        return None

    def missing_equation(self) -> str | None:
        """Return a message that names a field which ``F`` leaves undetermined, if that is evident."""
        problem, rows = self._problem, self._problem.equation.fields_in_rows()
        for field, held in enumerate(rows):
            if held and not any(field in row for row in rows):
                return f"No term of F holds {self._name(field)}, so nothing determines it."
        residual = Reference(self._plain(problem.equation.written), problem.compiler_parameters)
        before = residual()
        with problem.audit.disturbing([self._plain.new], ROUGHNESS, fills_zeros=True):
            is_empty = (residual() == before) & ~problem.boundary.mask
        is_empty[problem.boundary.equation_rows] = False
        if problem.equation.couplings or (empty := self._first_field(is_empty)) is None:
            return None
        return (
            f"F has no equation for {self._name(empty)}, or none on a part of the mesh: no term with its test function "
            "holds the unknown there. Check the measures, their subdomains, and the coefficients that vanish."
        )

    def undefined_term(self, where: str) -> str | None:
        """Return a message that names a term which is not finite, if there is one."""
        for term, form in self._terms():
            if (row := self._undefined_row(form)) is not None:
                return (
                    f"{where} the term {self._text(term)} in the equation of {self._name(row)} is not finite."
                    f"{self._fields_in(term)} Check the values that enter it, or change the term."
                )
        return None

    def undefined_derivative(self) -> str | None:
        """Return a message that names a term whose derivative is not finite, if there is one."""
        direction = fill(fd.Function(self._problem.layout.V), self._problem.layout.noise())
        for term, form in self._terms():
            derivative = ufl.algorithms.expand_derivatives(ufl.derivative(form, self._plain.new, direction))
            if (row := self._undefined_row(derivative)) is not None:
                return (
                    f"The derivative of the term {self._text(term)} in the equation of {self._name(row)} is 0/0 or "
                    f"infinite, or overflows, as that of a steep tanh does.{self._fields_in(term)} Smooth the term, or "
                    "start from another value."
                )
        return None

    def _terms(self) -> Iterator[tuple[Expr, ufl.Form]]:
        return ((term.integrand(), self._plain(ufl.Form([term]))) for term in self._problem.equation.terms)

    def _undefined_row(self, form: ufl.BaseForm) -> int | None:
        if not isinstance(form, ufl.Form) or form.empty():
            return None
        problem = self._problem
        is_undefined = ~np.isfinite(Reference(form, problem.compiler_parameters)()) & ~problem.boundary.mask
        return self._first_field(is_undefined)

    def _first_field(self, entries: Mask) -> int | None:
        return next(iter(np.flatnonzero(self._problem.layout.peaks(1.0 * entries)[0]).tolist()), None)

    def _fields_in(self, term: Expr) -> str:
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

    def _text(self, term: Expr) -> str:
        """Return a term with the user's names. UFL prints a Function by its number, and ``t`` by its value."""
        equation = self._problem.equation
        time = fd.Function(fd.FunctionSpace(self._problem.layout.V[0].mesh(), "R", 0), name="t")
        term = substitute(term, {equation.t: time})
        text = " ".join(str(term).split())
        for function in sorted(find(term, fd.Function), key=lambda f: -f.count()):
            text = text.replace(str(function), function.name())
        return text if len(text) <= _LONGEST_TEXT else f"{text[:_LONGEST_TEXT]}..."
