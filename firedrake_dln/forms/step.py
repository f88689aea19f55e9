"""The rewriting of an equation into the residual of one step."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import cached_property

import firedrake as fd
import ufl

from .._private import TimeDerivative, with_operands
from .energy import Part, energy_label, holds_energy
from .equation import Equation
from .expressions import (
    Datum,
    Expr,
    Space,
    degrees,
    find,
    involves,
    is_lag,
    map_integrals,
    rewrite,
    substitute,
    substituted_form,
)


class Symbols:
    """The coefficients through which levels, weights and times reach a step's forms, so that no step compiles."""

    def __init__(self, V: Space, past_levels: int = 2, also_varying: Iterable[Expr] = ()) -> None:
        #: The level n+1, the past ones from the oldest on, and a known value that stands in for the future.
        self.new, *self.past, self.explicit = (fd.Function(V) for _ in range(past_levels + 2))
        self.previous, self.current = self.past[-2:]
        #: ``u_θ[n]``, for the schemes that ask for it.
        self.old_average = fd.Function(V)
        #: Placeholders for the rate, ``u_β`` and ``u_θ[n+1]``. A solver either expands them or fills them in.
        self.rate, self.stage, self.new_average = (fd.Function(V) for _ in range(3))
        #: The weights and the times of all levels, as in `Weights`.
        self.rates, self.betas, self.times = (_constants(past_levels + 1) for _ in range(3))
        self.rate_new, self.beta_new, (self.time, self.new_time) = self.rates[-1], self.betas[-1], self.times[-2:]
        self.lead, self.is_instant, self.stage_time, self.dt = scalars = _constants(4)
        self.constants = (*self.rates, *self.betas, *self.times, *scalars)
        #: The symbols that depend on the new level; and the known ones, any of which may change from step to step.
        self.unknowns = self.rate, self.stage, self.new, self.new_average
        self.varying = (*self.past, self.explicit, self.old_average, *self.constants, *also_varying)

    def difference(self, levels: Sequence[Expr]) -> Expr:
        """Return the rate of a quantity, given its value at each level."""
        return _relative_sum(self.rates, levels)

    def average(self, older: Expr, newer: Expr) -> Expr:
        """Return ``z_θ``."""
        return self.lead * newer + (1 - self.lead) * older

    @property
    def expansion(self) -> dict[Expr, Expr]:
        """Each of the `unknowns`, written out in the levels."""
        new, current, levels = self.new, self.current, [*self.past, self.new]
        expanded = self.difference(levels), current + _relative_sum(self.betas, levels), new, self.average(current, new)
        return dict(zip(self.unknowns, expanded, strict=True))

    def in_levels(self, integrals: Iterable[ufl.Integral]) -> ufl.Form:
        """Return the form of ``integrals``, with the placeholders written out in the levels."""
        return substituted_form(integrals, self.expansion)


def _relative_sum(weights: Sequence[Expr], levels: Sequence[Expr]) -> Expr:
    """Return ``Σ w (z - z[n])``. In differences, a steady state has a rate of exactly zero."""
    *older, current, new = levels
    return sum((w * (z - current) for w, z in zip(weights, older, strict=False)), weights[-1] * (new - current))


def _constants(count: int) -> list[fd.Constant]:
    return [fd.Constant(0.0) for _ in range(count)]


#: Gives a scheme's version of a marked term, which it gets in the placeholder ``stage``.
EnergyRule = Callable[[Part, Expr], Expr]


def plain_variation(part: Part, variation: Expr) -> Expr:
    """Treat the potential's variation like any other term."""
    return variation if part is Part.POTENTIAL else ufl.zero()


class StepForm:
    """One step's equations.

    Parameters
    ----------
    equation, symbols
        What is rewritten, and in which coefficients.
    energy_rule
        The scheme's treatment of the terms of an energy.
    term_rule
        The scheme's last word on each rewritten term.
    stage_rule
        The same, for a rule that is linear, and so serves the user's whole integrals too.
    only_marked
        Whether to keep the terms of the potential alone.
    is_plain
        Whether to leave the user's integrals whole, and their quadrature to Firedrake.

    Attributes
    ----------
    evolution, constraints : list of ufl.Integral
        The terms that hold at ``t_β``, and those that hold on the new level.
    """

    def __init__(
        self,
        equation: Equation,
        symbols: Symbols,
        energy_rule: EnergyRule = plain_variation,
        term_rule: Callable[[Expr], Expr] = lambda term: term,
        *,
        stage_rule: Callable[[Expr], Expr] = lambda term: term,
        only_marked: bool = False,
        is_plain: bool = False,
    ) -> None:
        self.equation, self.symbols, self.is_plain = equation, symbols, is_plain
        self._energy_rule, self._term_rule, self._stage_rule = energy_rule, term_rule, stage_rule
        terms = equation.whole_terms if is_plain else equation.terms
        terms = [term for term in terms if not only_marked or holds_energy(term.integrand())]
        #: The term of ``F`` behind each of the step's, by the latter's ``id``.
        self.origins: dict[int, ufl.Integral] = {}
        self.evolution, self.constraints = self._rewrite(terms, self.origins)
        #: The equation's couplings, at ``t_β``.
        self.couplings = [with_operands(c, [self.at_stage(c.ufl_operands[0])]) for c in equation.couplings]

    @cached_property
    def integral_residual(self) -> ufl.Form:
        """The integrals of the residual, as a form in the new level."""
        return self._joined(self.evolution, self.constraints)

    @cached_property
    def residual(self) -> ufl.BaseForm:
        """The residual in the new level, without the equation's loads."""
        couplings = [(substitute(coupling, self.symbols.expansion), 1) for coupling in self.couplings]
        return ufl.FormSum((self.integral_residual, 1), *couplings) if couplings else self.integral_residual

    @cached_property
    def is_linear(self) -> bool:
        """Whether the residual is affine in the new level."""
        parts = [term.integrand() for term in self.evolution + self.constraints] + self.couplings
        return all(degrees(part, self.symbols.unknowns)[1] <= 1 for part in parts)

    @cached_property
    def has_nonlinear_storage(self) -> bool:
        """Whether it holds a ``Dt(g(u))``, whose integral only a tight solve conserves."""
        return any(involves(term.integrand(), [self.symbols.new]) for term in self.evolution)

    @cached_property
    def coefficients(self) -> list[Datum]:
        """The Functions and Constants that the integrals and the couplings hold, symbols included."""
        parts = [term.integrand() for term in self.evolution + self.constraints] + self.couplings
        return list(dict.fromkeys(node for part in parts for node in find(part, (fd.Function, fd.Constant))))

    @cached_property
    def meshes(self) -> list[fd.MeshGeometry]:
        """The meshes of the integrals."""
        return list(dict.fromkeys(term.ufl_domain() for term in self.evolution + self.constraints))

    def plain(self) -> StepForm:
        """Return the step without any shortcut. A rule for single terms has nothing to act on there."""
        return StepForm(self.equation, self.symbols, self._energy_rule, stage_rule=self._stage_rule, is_plain=True)

    def scaled(self, evolution: list[ufl.Integral], constraints: list[ufl.Integral]) -> list[ufl.Integral]:
        """Return all terms, the constraints times ``β``. That keeps a symmetric saddle-point problem symmetric."""
        return evolution + map_integrals(constraints, lambda integrand: self.symbols.beta_new * integrand)

    def known_at(self, expression: Expr, time: Expr) -> Expr:
        """Return an expression that does not hold the unknown, at one of the step's times."""
        return self._evaluated(expression, self.symbols.stage, time)

    def residual_of(self, form: ufl.Form) -> ufl.Form:
        """Return the residual that another form in the same unknown would have, for a preconditioner."""
        return self._joined(*self._rewrite(self.equation.split(form)))

    def boundary_residual(self, form: ufl.Form) -> ufl.Form:
        """Return the residual of an ``EquationBC``, which holds on the new level where it can."""
        terms = self.equation.split(form)
        evolves = any(self.equation.evolves(term.integrand()) for term in terms)
        return self.symbols.in_levels(map_integrals(terms, self.at_stage if evolves else self._on_new_level))

    def at_stage(self, integrand: Expr) -> Expr:
        """Return a term at ``t_β``."""
        term = self._evaluated(integrand, self.symbols.stage, self.symbols.stage_time)
        return self._term_rule(self._stage_rule(term))

    def _on_new_level(self, integrand: Expr) -> Expr:
        return self._evaluated(integrand, self.symbols.new, self.symbols.new_time)

    def _rewrite(
        self, terms: list[ufl.Integral], origins: dict[int, ufl.Integral] | None = None
    ) -> tuple[list[ufl.Integral], list[ufl.Integral]]:
        evolution: list[ufl.Integral] = []
        constraints: list[ufl.Integral] = []
        for term in terms:
            is_constraint = self.equation.is_constraint(term.integrand())
            for rewritten in map_integrals([term], self._on_new_level if is_constraint else self.at_stage):
                (constraints if is_constraint else evolution).append(rewritten)
                if origins is not None:
                    origins[id(rewritten)] = term
        return evolution, constraints

    def _joined(self, evolution: list[ufl.Integral], constraints: list[ufl.Integral]) -> ufl.Form:
        return self.symbols.in_levels(self.scaled(evolution, constraints))

    def _evaluated(self, expression: Expr, value: Expr, time: Expr) -> Expr:
        equation, symbols = self.equation, self.symbols
        terminals = {equation.u: value, equation.t: time, equation.dt: symbols.dt}

        def rule(node: Expr) -> Expr | None:
            if not node.ufl_operands:
                return terminals.get(node)
            operand = node.ufl_operands[0]
            if isinstance(node, TimeDerivative):
                return self._rate_of(operand, time)
            if label := energy_label(node):
                return self._energy_rule(label.part, self._evaluated(operand, value, time))
            if is_lag(node):
                return self._evaluated(operand, symbols.current, symbols.time)
            return None

        return rewrite(expression, rule)

    def _rate_of(self, quantity: Expr, time: Expr) -> Expr:
        equation, s = self.equation, self.symbols
        if not involves(quantity, [equation.u]):
            return self._evaluated(equation.exact_rate(quantity), s.stage, time)
        of_rate = self._evaluated(quantity, s.rate, s.stage_time)
        if degrees(of_rate, [s.rate]) == (1, 1) and not involves(of_rate, [s.stage_time]):
            return of_rate
        # Differences of g itself conserve its integral; the chain rule would not.
        levels = zip((*s.past, s.new), s.times, strict=True)
        return s.difference([self._evaluated(quantity, value, at) for value, at in levels])
