"""The user's ``F``, checked and taken apart into terms."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from irksome import lag
from irksome.labeling import as_form
from irksome.ufl.deriv import TimeDerivative

from .energy import FreeEnergy, Part, energy_label, holds_energy
from .expressions import (
    Expr,
    components,
    expand_user_derivatives,
    find,
    involves,
    map_integrals,
    pin_quadrature,
    rewrite,
    substitute,
    summands,
)


class Equation:
    """A semi-discrete equation ``F(t, u; v) = 0``, and which of its parts evolve.

    Attributes
    ----------
    terms : list of ufl.Integral
        The additive terms of ``F``, in ``u`` even if ``F`` was written in a trial function.
    loads : list of (weight, Cofunction)
        The parts of ``F`` that are already assembled.
    algebraic : set of int
        The components of ``u`` under no ``Dt``.
    unfiltered : set of int
        Those of them that no energy holds. Their past levels have no effect on a step.
    """

    def __init__(self, F: Any, t: Expr, dt: Expr, u: fd.Function, form_compiler_parameters: Any = None) -> None:
        self.t, self.dt, self.u = t, dt, u
        parameters = {**fd.parameters["form_compiler"], **(form_compiler_parameters or {})}
        self._pins_quadrature = all(v == "auto" for key, v in parameters.items() if "quadrature" in key)
        form, self.loads = _separate_loads(F)
        self.test, self.in_trial_function = _checked_arguments(form, u)
        self.energies = _energies(form)
        self.terms = self.split(form)

        everything = set(range(u.function_space().value_size))
        self.algebraic = everything - _union(components(i.integrand(), u, only_under_dt=True) for i in self.terms)
        if self.algebraic == everything:
            raise ValueError(
                "F holds no Dt of the unknown, so there is nothing to step. Add the Dt(u) term, pass the Function that "
                "F is written in, and take the fields of a mixed Function from split(z), not from z.subfunctions."
            )
        in_energy = _union(components(i.integrand(), u) for energy in self.energies for i in energy.form.integrals())
        self.unfiltered = self.algebraic - in_energy
        self._evolving_rows = self._find_evolving_rows()

    def split(self, form: Any) -> list[Any]:
        """Return the additive terms of ``F``, or of another form in the same unknown."""
        form = as_form(form)
        trial = dict.fromkeys(form.arguments()[1:], self.u)
        if trial:  # Beside a trial function, u is a known coefficient: the value at the start of the step.
            trial[self.u] = lag(self.u)

        def prepare(integrand: Expr) -> Expr:
            integrand = substitute(expand_user_derivatives(integrand), trial)
            if any(find(node.ufl_operands[0], TimeDerivative) for node in find(integrand, TimeDerivative)):
                raise ValueError(
                    "F holds a second time derivative, and DLN is a method for first-order equations. "
                    "Add the velocity as a field of a mixed space, or use Irksome's Nystrom steppers."
                )
            return rewrite(integrand, _unmark_quadratic)

        integrals = map_integrals(form.integrals(), prepare)
        if self._pins_quadrature:
            integrals = pin_quadrature(integrals)
        return [i.reconstruct(integrand=term) for i in integrals for term in summands(i.integrand(), [self.u])]

    def evolves(self, integrand: Expr) -> bool:
        """Tell whether a term holds what exists only at ``t_β``: a rate, a multiplier or an energy's variation."""
        return (
            any(involves(node, [self.u]) for node in find(integrand, TimeDerivative))
            or bool(components(integrand, self.u) & self.unfiltered)
            or holds_energy(integrand)
        )

    def is_constraint(self, integrand: Expr) -> bool:
        """Tell whether a term belongs to an equation, like ``div(u) = 0``, that can hold on the new level itself."""
        return not components(integrand, self.test) & self._evolving_rows

    def _find_evolving_rows(self) -> set[int]:
        sizes = [space.value_size for space in self.u.function_space()]
        fields = [set(field.tolist()) for field in np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])]
        rows = [components(term.integrand(), self.test) for term in self.terms]
        evolving = _union(row for row, term in zip(rows, self.terms, strict=True) if self.evolves(term.integrand()))
        # A field, and a term that spans several, is evaluated at one time as a whole.
        while (grown := _union(group for group in rows + fields if group & evolving)) != evolving:
            evolving = grown
        return evolving


def _union(sets: Iterable[set[int]]) -> set[int]:
    return set().union(*sets)


def _unmark_quadratic(node: Expr) -> Expr | None:
    label = energy_label(node)
    return node.ufl_operands[0] if label and label.part is Part.QUADRATIC else None


def _energies(form: ufl.Form) -> list[FreeEnergy]:
    labels = (energy_label(node) for i in form.integrals() for node in find(i.integrand(), ufl.classes.Variable))
    return list(dict.fromkeys(label.energy for label in labels if label))


def _separate_loads(F: Any) -> tuple[ufl.Form, list[tuple[Any, fd.Cofunction]]]:
    F = as_form(F)
    parts = zip(F.weights(), F.components(), strict=True) if isinstance(F, ufl.FormSum) else [(1, F)]
    integrals, loads = [], []
    for weight, part in parts:
        if isinstance(part, ufl.Form):
            integrals += (weight * part).integrals()
        elif isinstance(part, fd.Cofunction):
            loads.append((weight, part))
        else:
            raise TypeError(
                f"F must be a UFL form, or a sum of forms and Cofunctions, but it holds a {type(part).__name__}. "
                "Pass the residual itself, without `== 0`."
            )
    return ufl.Form(integrals), loads


def _checked_arguments(form: ufl.Form, u: fd.Function) -> tuple[Expr, bool]:
    try:
        arguments = form.arguments()
    except ValueError as error:
        raise ValueError("F mixes test functions of different spaces. Take them all from the space of u0.") from error
    if not arguments:
        raise ValueError("F holds no test function. Multiply the equation by TestFunction(V) before you integrate it.")
    for argument, name in zip(arguments, ("test", "trial"), strict=False):
        if argument.function_space() != u.function_space():
            raise ValueError(
                f"The {name} function of F is from another function space than the unknown: "
                f"{argument.ufl_element()} against {u.ufl_element()}. Take it from u0.function_space()."
            )
    return arguments[0], len(arguments) == 2
