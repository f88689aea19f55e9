"""The user's ``F``, checked and taken apart into terms."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import cached_property, partial
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.fml import LabelledForm
from irksome import expand_time_derivatives, lag

from .._private import TimeDerivative, with_operands
from .energy import FreeEnergy, Part, energy_label, holds_energy
from .expressions import (
    CompilerParameters,
    Datum,
    Expr,
    components,
    degrees,
    expand_user_derivatives,
    expressions_in,
    find,
    has_rate,
    holds_operator,
    involves,
    is_lag,
    map_integrals,
    rewrite,
    substitute,
    summands,
    with_only_components,
    without_derivatives,
)
from .noise import separate_noise
from .quadrature import pin_quadrature
from .subdomains import with_indicators


class Equation:
    """A semi-discrete equation ``F(t, u; v) = 0``, and which of its parts evolve.

    Attributes
    ----------
    written : ufl.Form
        The integrals of ``F`` as the user has written them.
    terms : list of ufl.Integral
        The additive terms of ``F``, in ``u`` even if ``F`` was written in a trial function.
    loads : list of (weight, ufl.BaseForm)
        The parts of ``F`` that are no integrals and do not hold ``u``, such as a Cofunction or a point source.
    couplings : list of ufl.BaseForm
        Those that do hold it.
    noise_terms : dict
        The terms of each `WhiteNoise`. In their place `loads` holds the Cofunction ``noise_load``.
    algebraic : set of int
        The components of ``u`` under no ``Dt``.
    unfiltered : set of int
        Those of them that a step determines only at ``t_β``. Their past levels have no effect on it.
    constraint_rows : set of int
        The components of the test function whose equations hold on the new level.
    """

    def __init__(
        self,
        F: Any,
        t: Expr,
        dt: Expr,
        u: fd.Function,
        form_compiler_parameters: CompilerParameters = None,
        driven: Iterable[int] = (),
    ) -> None:
        """``driven`` are the components of ``u`` whose boundary data hold ``t``."""
        self.t, self.dt, self.u = t, dt, u
        self.compiler_parameters = form_compiler_parameters
        form, self.loads, self.couplings = _separate_loads(F, u, t)
        self.test, self.in_trial_function = _checked_arguments(form, u)
        form, self.noise_terms = separate_noise(form)
        self.noise_load = fd.Cofunction(u.function_space().dual()) if self.noise_terms else None
        self.loads += [(1, self.noise_load)] if self.noise_load is not None else []
        self.energies = _energies(form)
        self.written = ufl.Form(with_indicators(form.integrals()))
        self.terms = self.split(self.written)
        self._integrands = [term.integrand() for term in self.terms] + [c.ufl_operands[0] for c in self.couplings]

        everything = set(range(u.function_space().value_size))
        self.algebraic = everything - _union(components(i, u, only_under_dt=True) for i in self._integrands)
        if self.algebraic == everything:
            raise ValueError(
                "F holds no Dt of the unknown, so there is nothing to step. Add the Dt(u) term, pass the Function that "
                "F is written in, and take the fields of a mixed Function from split(z), not from z.subfunctions."
            )
        in_energy = _union(components(i.integrand(), u) for energy in self.energies for i in energy.form.integrals())
        self.unfiltered = self.algebraic - in_energy
        self.unfiltered -= self._driven_by_time(set(driven))
        self.constraint_rows = everything - self._rows_with(self.evolves)

    @property
    def holds_time(self) -> bool:
        """Whether ``F`` holds ``t``."""
        return self._loads_hold_time or any(involves(integrand, [self.t]) for integrand in self._integrands)

    @cached_property
    def holds_dt(self) -> bool:
        """Whether ``F`` holds ``dt``."""
        return any(involves(integrand, [self.dt]) for integrand in self._integrands)

    @property
    def has_plain_mass(self) -> bool:
        """Whether it is evident that the terms in ``Dt`` determine the rate of each entry that is not algebraic."""
        rates = [term for term in self.terms if self._holds_rate(term.integrand())]
        return not self.couplings and all(self._is_plain_mass(term) for term in rates)

    @cached_property
    def marked_terms(self) -> list[ufl.Integral]:
        """The terms, with the variation of each quadratic part still marked and in one piece."""
        return self.split(self.written, keeps_marks=True)

    @cached_property
    def whole_terms(self) -> list[ufl.Integral]:
        """The integrals without any shortcut: split only between constraints and the other equations."""
        terms = []
        for integral in self._prepared(self.written):
            rows = components(integral.integrand(), self.test)
            if (constraints := rows & self.constraint_rows) in (rows, set()):
                terms.append(integral)
                continue
            for kept in (constraints, rows - constraints):
                terms += map_integrals([integral], partial(with_only_components, terminal=self.test, kept=kept))
        return terms

    @cached_property
    def has_operators(self) -> bool:
        """Whether ``F`` holds more than integrals that a kernel can evaluate."""
        return bool(self.couplings) or any(map(holds_operator, self._integrands))

    @cached_property
    def rate_rows(self) -> set[int]:
        """The components of the test function whose equations hold a ``Dt``."""
        return _union(components(i, self.test) for i in self._integrands[: len(self.terms)] if self._holds_rate(i))

    def fields_of(self, integrand: Expr, terminal: Expr, *, only_under_dt: bool = False) -> set[int]:
        """Return the fields of the unknown, or of a function like it, that may occur in a term."""
        ends = np.cumsum([space.value_size for space in self.u.function_space()])
        found = components(integrand, terminal, only_under_dt=only_under_dt)
        return {int(np.searchsorted(ends, component, side="right")) for component in found}

    def fields_in_rows(self, *, only_under_dt: bool = False) -> list[list[int]]:
        """Return for each field's equation the fields that it holds."""
        held: list[set[int]] = [set() for _ in self.u.function_space()]
        for n, integrand in enumerate(self._integrands):
            columns = self.fields_of(integrand, self.u, only_under_dt=only_under_dt)
            for row in self.fields_of(integrand, self.test) if n < len(self.terms) else range(len(held)):
                held[row] |= columns
        return [sorted(columns) for columns in held]

    def expressions(self) -> list[Expr]:
        """Return the integrands of ``F``, and the expressions in its other parts."""
        parts = [*self._integrands, *(ufl.as_ufl(weight) for weight, _ in self.loads)]
        return parts + [expression for _, load in self.loads for expression in expressions_in(load)]

    def coefficients(self) -> list[Datum]:
        """Return the Functions, Cofunctions and Constants that ``F`` holds."""
        found = [node for part in self.expressions() for node in find(part, (fd.Function, fd.Constant))]
        return found + [load for _, load in self.loads if isinstance(load, fd.Cofunction)]

    def written_coefficients(self) -> list[Datum]:
        """Return the Functions and Constants in `written`, in the order in which they were made."""
        found = {node for i in self.written.integrals() for node in find(i.integrand(), (fd.Function, fd.Constant))}
        return sorted(found, key=lambda node: (isinstance(node, fd.Constant), node.count()))

    def stored_terms(self, value: Expr) -> list[ufl.Integral]:
        """Return the terms that hold a rate, without their ``Dt`` and at a value.

        A term whose weight holds the unknown conserves nothing, so its rows get the plain integral of their fields.
        """
        rates = [term for term in self.terms if self._holds_rate(term.integrand())]
        one = fd.Constant(1.0)

        def stored(integrand: Expr) -> Expr:
            outside = rewrite(integrand, lambda n: one * _ones_like(n) if isinstance(n, TimeDerivative) else None)
            if involves(outside, [self.u]) or degrees(outside, [one]) != (1, 1):
                return ufl.zero()
            return substitute(
                rewrite(integrand, lambda n: n.ufl_operands[0] if isinstance(n, TimeDerivative) else None),
                {self.u: value},
            )

        kept = [map_integrals([term], stored) for term in rates]
        plain = _union(components(t.integrand(), self.test) for t, k in zip(rates, kept, strict=True) if not k)
        terms = [k[0] for k in kept if k and not components(k[0].integrand(), self.test) & plain]
        indices = list(np.ndindex(self.u.ufl_shape))
        for index in (indices[row] for row in sorted(plain)):
            terms += ((value[index] * self.test[index] if index else value * self.test) * fd.dx).integrals()
        return terms

    def conserving_rows(self) -> list[int]:
        """Return the scalar fields whose equation holds only fluxes and sources besides its rate."""
        rows = {i for i, held in enumerate(self.fields_in_rows(only_under_dt=True)) if held}
        for term in self.terms:
            integrand = term.integrand()
            if term.integral_type() == "cell" and involves(integrand, [self.u]) and not self._holds_rate(integrand):
                rows -= self.fields_of(without_derivatives(integrand), self.test)
        return sorted(i for i in rows if not self.u.function_space()[i].value_shape)

    @cached_property
    def has_lag(self) -> bool:
        """Whether a term takes the unknown or the time from the start of the step."""
        lags = (node for i in self._integrands for node in find(i, ufl.classes.Variable))
        return any(is_lag(node) and involves(node, [self.u, self.t]) for node in lags)

    def split(self, form: ufl.BaseForm, *, keeps_marks: bool = False) -> list[ufl.Integral]:
        """Return the additive terms of ``F``, or of another form in the same unknown."""
        return pin_quadrature(
            self._prepared(form, keeps_marks=keeps_marks),
            self.compiler_parameters,
            lambda integrand: summands(integrand, [self.u]),
            self._without_dt,
        )

    def _prepared(self, form: Any, *, keeps_marks: bool = False) -> list[ufl.Integral]:
        form = _unlabelled(form)
        trial = dict.fromkeys(form.arguments()[1:], self.u)
        if trial:  # Beside a trial function, u is a known coefficient: the value at the start of the step.
            trial[self.u] = lag(self.u)

        def prepare(integrand: Expr) -> Expr:
            integrand = rewrite(substitute(expand_user_derivatives(integrand), trial), self._with_whole_operands)
            if any(has_rate(node.ufl_operands[0]) for node in find(integrand, TimeDerivative)):
                raise ValueError(
                    "F holds a second time derivative, and DLN is a method for first-order equations. "
                    "Add the velocity as a field of a mixed space, or use Irksome's Nystrom steppers."
                )
            return integrand if keeps_marks else rewrite(integrand, _unmark_quadratic)

        return map_integrals(form.integrals() if form is self.written else with_indicators(form.integrals()), prepare)

    def exact_rate(self, quantity: Expr) -> Expr:
        """Return the time derivative of data."""
        return expand_time_derivatives(TimeDerivative(quantity), t=self.t, timedep_coeffs=())

    def evolves(self, integrand: Expr) -> bool:
        """Tell whether a term holds what exists only at ``t_β``: a rate, a multiplier or an energy's variation."""
        return (
            self._holds_rate(integrand)
            or bool(components(integrand, self.u) & self.unfiltered)
            or holds_energy(integrand)
        )

    def is_constraint(self, integrand: Expr) -> bool:
        """Tell whether a term belongs to an equation, like ``div(u) = 0``, that can hold on the new level itself."""
        return components(integrand, self.test) <= self.constraint_rows

    @property
    def _loads_hold_time(self) -> bool:
        parts = [part for weight, load in self.loads for part in (ufl.as_ufl(weight), *expressions_in(load))]
        return any(involves(part, [self.t]) for part in parts)

    def _with_whole_operands(self, node: Expr) -> Expr | None:
        """Hand an external operator ``u`` as one function: Firedrake cannot differentiate it by one of a sum."""
        if not isinstance(node, ufl.ExternalOperator):
            return None
        whole = {self.u: fd.interpolate(self.u, self.u.function_space())}
        return with_operands(node, [substitute(operand, whole) for operand in node.ufl_operands])

    def _without_dt(self, integrand: Expr) -> Expr:
        """Return an expression of the degree that a term has once its rates are written out."""

        def rule(node: Expr) -> Expr | None:
            if not isinstance(node, TimeDerivative):
                return None
            (quantity,) = node.ufl_operands
            return quantity if involves(quantity, [self.u]) else self.exact_rate(quantity)

        return rewrite(integrand, rule)

    def _holds_rate(self, integrand: Expr) -> bool:
        return any(involves(node, [self.u]) for node in find(integrand, TimeDerivative))

    def _is_plain_mass(self, term: ufl.Integral) -> bool:
        """Tell whether a term is a nonzero number times ``inner(Dt(u), v)``, in all cells and for some components."""
        integrand, kinds = term.integrand(), ufl.classes
        if term.integral_type() != "cell" or term.subdomain_id() != "everywhere":
            return False
        numbers = all(
            node in {self.u, self.test}
            or isinstance(node, kinds.MultiIndex | kinds.ScalarValue)
            or (isinstance(node, fd.Constant) and not node.ufl_shape and float(node) != 0)
            for node in find(integrand, kinds.Terminal)
        )
        derivatives = any(not isinstance(node, TimeDerivative) for node in find(integrand, kinds.Derivative))
        mixes = any(
            isinstance(x, kinds.ConstantValue) for node in find(integrand, kinds.ListTensor) for x in node.ufl_operands
        )
        rates = components(integrand, self.u, only_under_dt=True)
        is_linear = degrees(integrand, [self.u]) == (1, 1) and len(find(integrand, TimeDerivative)) == 1
        return numbers and is_linear and not derivatives and not mixes and rates == components(integrand, self.test)

    def _rows_with(self, is_marked: Callable[[Expr], bool]) -> set[int]:
        """Return the rows of the marked terms. A field, and a term that spans several, counts as a whole."""
        sizes = [space.value_size for space in self.u.function_space()]
        fields = [set(field.tolist()) for field in np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])]
        rows = [components(integrand, self.test) for integrand in self._integrands]
        marked = [is_marked(integrand) or i >= len(self.terms) for i, integrand in enumerate(self._integrands)]
        return _grown(_union(row for row, mark in zip(rows, marked, strict=True) if mark), rows + fields)

    def _driven_by_time(self, on_boundary: set[int]) -> set[int]:
        """Return the algebraic components that data in ``t`` drive, and that equations without ``Dt`` determine.

        They are solved for on the new level: they could be far from a straight line over steps that suit the others.
        """
        size = self.u.function_space().value_size
        evolving = self._rows_with(lambda integrand: self._holds_rate(integrand) or holds_energy(integrand))
        # Rows count from `size` on, so that a group of equations and its unknowns are one set.
        links, timed = [], on_boundary & self.unfiltered
        for integrand in self._integrands:
            rows = {size + row for row in components(integrand, self.test) - evolving}
            columns = components(integrand, self.u) & self.algebraic
            links += [rows | columns] if rows and columns else []
            timed |= rows if self._loads_hold_time or involves(integrand, [self.t]) else set()
        groups = [_grown({member}, links) for member in timed]
        unknowns = [{member for member in group if member < size} for group in groups]
        return _union(found for found, group in zip(unknowns, groups, strict=True) if 2 * len(found) == len(group))


def _grown(members: set[int], groups: Sequence[set[int]]) -> set[int]:
    """Return ``members`` with all groups that they reach."""
    while (grown := members | _union(group for group in groups if group & members)) != members:
        members = grown
    return members


def _ones_like(node: Expr) -> Expr:
    return fd.Constant(np.ones(node.ufl_shape))


def _union(sets: Iterable[set[int]]) -> set[int]:
    return set().union(*sets)


def _unmark_quadratic(node: Expr) -> Expr | None:
    label = energy_label(node)
    return node.ufl_operands[0] if label and label.part is Part.QUADRATIC else None


def _energies(form: ufl.Form) -> list[FreeEnergy]:
    labels = (energy_label(node) for i in form.integrals() for node in find(i.integrand(), ufl.classes.Variable))
    return list(dict.fromkeys(label.energy for label in labels if label))


def _unlabelled(form: ufl.BaseForm) -> ufl.BaseForm:
    return form.form if isinstance(form, LabelledForm) else form


def _separate_loads(
    F: Any, u: fd.Function, t: Expr
) -> tuple[ufl.Form, list[tuple[Expr, ufl.BaseForm]], list[ufl.BaseForm]]:
    """Return the integrals of ``F`` (or of each form in a list), and its other parts without and with ``u``."""
    integrals: list[ufl.Integral] = []
    loads: list[tuple[Expr, ufl.BaseForm]] = []
    couplings: list[ufl.BaseForm] = []
    pending = [(1, _unlabelled(part)) for part in (F if isinstance(F, list) else [F])]
    while pending:
        weight, part = pending.pop(0)
        if isinstance(part, ufl.FormSum):
            pending += [(weight * w, c) for w, c in zip(part.weights(), part.components(), strict=True)]
        elif isinstance(part, ufl.Form):
            integrals += (weight * part).integrals()
        elif isinstance(part, ufl.Interpolate) and involves(part.ufl_operands[0], [u]):
            _warn_of_second_argument(part, [u, t])
            couplings.append(with_operands(part, [weight * part.ufl_operands[0]]))
        elif isinstance(part, fd.Cofunction | ufl.Interpolate):
            _warn_of_second_argument(part, [u])
            loads.append((weight, part))
        elif isinstance(part, ufl.BaseForm) and u not in part.coefficients():
            loads += [] if isinstance(part, ufl.ZeroBaseForm) else [(weight, part)]
        else:
            raise TypeError(
                f"F must be a UFL form, or a sum of forms, Cofunctions and Interpolates, but it holds a "
                f"{type(part).__name__}. Pass the residual itself, without `== 0`."
            )
    return ufl.Form(integrals), loads, couplings


def _warn_of_second_argument(part: ufl.BaseForm, unreached: list[Expr]) -> None:
    slot = part.argument_slots()[0] if isinstance(part, ufl.Interpolate) else None
    if any(involves(expression, unreached) for expression in expressions_in(slot)):
        warnings.warn(
            "The second argument of an interpolate in F holds u or t, and keeps their values from the start of the "
            "step. That is of first order, and no error estimate sees it. Write the term as an integral, or take "
            "short steps.",
            RuntimeWarning,
            stacklevel=2,
        )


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
