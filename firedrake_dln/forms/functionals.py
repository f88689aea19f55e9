"""The parts of a discrete energy, as integrals in a step's symbols."""

from __future__ import annotations

import ufl

from .equation import Equation
from .expressions import Expr, map_integrals, substituted_form
from .step import Symbols


class EnergyIntegrals:
    """Evaluates every energy in an equation at other values than the unknown's."""

    def __init__(self, equation: Equation, symbols: Symbols) -> None:
        self._equation, self._symbols = equation, symbols

    def potential(self, value: Expr, factor: Expr | float = 1) -> list[ufl.Integral]:
        """Return the potential at ``value``."""
        return self._at([energy.potential for energy in self._equation.energies], value, factor)

    def quadratic(self, value: Expr, factor: Expr | float = 1) -> list[ufl.Integral]:
        """Return the quadratic and the kinetic part at ``value``."""
        return self._at([part for e in self._equation.energies for part in (e.quadratic, e.kinetic)], value, factor)

    def g_norm(self, older: Expr, newer: Expr, sign: int = 1) -> list[ufl.Integral]:
        """Return the θ-weighted mean of those parts at two levels."""
        lead = self._symbols.lead
        return self.quadratic(newer, sign * lead) + self.quadratic(older, sign * (1 - lead))

    def _at(self, forms: list[ufl.Form], value: Expr, factor: Expr | float) -> list[ufl.Integral]:
        equation, symbols = self._equation, self._symbols
        terminals = {equation.u: value, equation.t: symbols.stage_time, equation.dt: symbols.dt}
        form = substituted_form([integral for form in forms for integral in form.integrals()], terminals)
        return map_integrals(form.integrals(), lambda term: factor * term)
