"""The data that stand under ``Dt``, and the equations of the instant in which they jump."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import firedrake as fd
import ufl

from .._private import TimeDerivative
from .equation import Equation
from .expressions import Datum, Expr, components, find, has_rate, involves, map_integrals, rewrite, substitute
from .step import StepForm, Symbols


class RateTerms:
    """The terms of an equation that hold a ``Dt``, with those of some further forms.

    Attributes
    ----------
    stored, weights : list
        The Functions and Constants under a ``Dt``, and the other ones in those terms.
    has_switches : bool
        Whether a condition under a ``Dt`` holds the time.
    """

    def __init__(self, equation: Equation, further: Iterable[ufl.Form] = ()) -> None:
        self._equation, own = equation, {equation.u, equation.t, equation.dt}
        terms = [term for term in equation.terms if not equation.is_constraint(term.integrand())]
        terms += [term for form in further for term in equation.split(form)]
        self._terms = [term for term in terms if has_rate(term.integrand())]
        parts = [term.integrand() for term in self._terms] + [c.ufl_operands[0] for c in equation.couplings]
        rates = [rate for part in parts for rate in find(part, TimeDerivative)]

        def data(expressions: list[Expr]) -> list[Datum]:
            found = {node for part in expressions for node in find(part, (fd.Function, fd.Constant))} - own
            return sorted(found, key=lambda node: (isinstance(node, fd.Constant), node.count()))

        self.stored = data(rates)
        self.weights = [c for c in data(parts) if c not in set(self.stored)]
        self.has_switches = any(involves(c, [equation.t]) for r in rates for c in find(r, ufl.classes.Condition))

    def switched_at(self, time: Expr) -> ufl.Form:
        """Return the terms without their ``Dt``, and with another time in the conditions under it."""

        def switched(node: Expr) -> Expr | None:
            return substitute(node, {self._equation.t: time}) if isinstance(node, ufl.classes.Condition) else None

        def stored(node: Expr) -> Expr | None:
            return rewrite(node.ufl_operands[0], switched) if isinstance(node, TimeDerivative) else None

        return ufl.Form(map_integrals(self._terms, lambda integrand: rewrite(integrand, stored)))

    def depends_on_path(self, jumping: list[Datum]) -> bool:
        """Tell whether a jump of some data moves the weight of one of several rates in an equation."""
        equation = self._equation
        # For each term: its rows, its rates, and whether their weight may move.
        terms = []
        for integrand in (term.integrand() for term in self._terms):
            rates = find(integrand, TimeDerivative)
            terms.append((components(integrand, equation.test), rates, _weighs(integrand, {equation.u, *jumping})))
        for row in {row for rows, rates, _ in terms for row in rows if any(involves(r, jumping) for r in rates)}:
            held = [(rates, moves) for rows, rates, moves in terms if row in rows]
            if len({rate for rates, _ in held for rate in rates}) > 1 and any(moves for _, moves in held):
                return True
        return False


def _weighs(node: Expr, terminals: set[Expr]) -> bool:
    """Tell whether any of ``terminals`` occurs outside ``Dt``."""
    if not node.ufl_operands:
        return node in terminals
    return not isinstance(node, TimeDerivative) and any(_weighs(operand, terminals) for operand in node.ufl_operands)


class JumpForm(StepForm):
    """A backward Euler step whose old level has the old data, so that each ``Dt`` spans their jump.

    ``earlier`` maps each datum to a copy that holds its old value.
    """

    def __init__(
        self, equation: Equation, symbols: Symbols, earlier: Mapping[Expr, Expr], *, is_plain: bool = False
    ) -> None:
        self._earlier = earlier
        super().__init__(equation, symbols, is_plain=is_plain)

    def plain(self) -> StepForm:
        """Return the jump without any shortcut."""
        return JumpForm(self.equation, self.symbols, self._earlier, is_plain=True)

    def at_stage(self, integrand: Expr) -> Expr:
        """Return a term after the jump. The weight of a rate is its mean, which keeps the product rule exact."""
        after = super().at_stage(integrand)
        if self.is_plain or not has_rate(integrand):
            return after
        s = self.symbols

        def before(node: Expr) -> Expr | None:
            if isinstance(node, TimeDerivative):
                return self._rate_of(node.ufl_operands[0], s.time)
            return None if node.ufl_operands else self._before(node)

        return 0.5 * (after + rewrite(integrand, before))

    def _before(self, expression: Expr) -> Expr:
        return self._evaluated(substitute(expression, self._earlier), self.symbols.current, self.symbols.time)

    def _rate_of(self, quantity: Expr, time: Expr) -> Expr:
        s = self.symbols
        if time is s.new_time:  # A constraint holds after the jump, when the impulse of its data is over.
            return super()._rate_of(quantity, time)
        return s.rate_new * (self._evaluated(quantity, s.new, s.new_time) - self._before(quantity))
