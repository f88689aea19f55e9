"""The secant slope of a potential, as the mean of its derivative along a segment. That has no 0/0."""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from functools import cached_property

import firedrake as fd
import ufl
from numpy.polynomial.legendre import leggauss
from ufl.algorithms import expand_derivatives

from ..forms.expressions import Expr, degrees, map_integrals, substitute, substituted_form
from ..forms.tabulated import lookups
from ..numerics.history import Array
from ..solvers.problem import Step
from .one_leg import OneLegStep
from .semidiscretization import Semidiscretization

logger = logging.getLogger("firedrake_dln")
#: The Gauss points along the secant of a potential that is no polynomial: at first, and at most.
FIRST_POINTS, MOST_POINTS = 4, 16
#: The gap in the energy law, relative to the potential, that asks for more points.
TIGHT_GAP = 1e-12
#: No rule is exact across the knots of a table, and each point compiles it again. So there the gap may be this share of
#: the energy's change, and the rule begins with the points that are exact for a cubic.
TABLE_GAP, TABLE_POINTS = 3e-5, 2


class Secant:
    """Gauss quadrature from ``u_θ[n]`` to ``u_θ[n+1]``: exact for a polynomial, or refined until the law holds."""

    def __init__(self, problem: Semidiscretization) -> None:
        self._problem, self._symbols, equation, s = problem, problem.symbols, problem.equation, problem.symbols
        self._segment, self._collapse = (s.old_average, s.new_average), 0.0
        if equation.algebraic != equation.unfiltered:
            # A secant would mirror a wrong start value of an algebraic field. In an instant it shrinks to its end.
            self._collapse = s.is_instant
            self._segment = s.old_average + s.is_instant * (s.new_average - s.old_average), s.new_average
        parts = [part for energy in equation.energies for part in (energy.potential, energy.concave)]
        degree = max((degrees(i.integrand(), [equation.u])[1] for part in parts for i in part.integrals()), default=1)
        self._is_exact = degree <= 2 * MOST_POINTS
        self._has_table = any(lookups(i.integrand()) for part in parts for i in part.integrals())
        first = TABLE_POINTS if self._has_table else FIRST_POINTS
        self.points = max(math.ceil(degree / 2), 1) if self._is_exact else first
        if not self._is_exact:
            self._potential_size = problem.functional(map_integrals(problem.energy.potential(s.new), abs))
            self._gap = self._gap_functional()

    def mean(self, expression: Expr, segment: tuple[Expr, Expr] | None = None) -> Expr:
        """Return the mean of an expression in ``u_β``, as that runs along a segment: by default, the step's."""
        (start, end), stage = segment or self._segment, self._symbols.stage
        nodes, weights = (values.tolist() for values in leggauss(self.points))
        points = ((1 - node) / 2 * start + (1 + node) / 2 * end for node in nodes)
        return sum(w / 2 * substitute(expression, {stage: point}) for w, point in zip(weights, points, strict=True))

    def for_jacobian(self, expression: Expr) -> Expr:
        """Return one evaluation whose derivative is nearly that of `mean`."""
        # That derivative is the mean of s W''(s), and Gauss's rule for the weight s is one point at 2/3.
        start, end = self._segment
        return (3 + self._collapse) / 4 * substitute(expression, {self._symbols.stage: (start + 2 * end) / 3})

    def solve(self, one_leg: OneLegStep, step: Step, predictor: Array) -> Array:
        """Return the new level, with as many points as the energy law needs."""
        new = one_leg.solve(step, predictor)
        if self._is_exact or step.weights.is_instant:
            return new
        self._problem.layout.write(self._symbols.new, new)
        gap, size = self._gap(), self._potential_size()
        if not math.isfinite(gap + size):
            raise fd.ConvergenceError("The step leaves the range in which the potential is defined.")
        is_wide = abs(gap) > TIGHT_GAP * size and not (
            self._has_table and abs(gap) < TABLE_GAP * abs(self._energy_rise())
        )
        if is_wide and self.points < MOST_POINTS:
            self.points *= 2
            if self._problem.layout.comm.rank == 0:
                logger.info("The secant of the potential now takes %d Gauss points.", self.points)
            self._gap = self._gap_functional()
            one_leg.rebuild()
            return self.solve(one_leg, step, new)
        # No rule is exact across a kink. That is harmless unless the gap is what makes the energy rise.
        if gap > TIGHT_GAP * size and TIGHT_GAP * size < self._energy_rise() <= gap:
            raise fd.ConvergenceError("The potential is too rough over this step for the energy law.")
        return new

    def _gap_functional(self) -> Callable[[], float]:
        """Return the potential's change along the segment, less what the quadrature makes of it."""
        s, potential = self._symbols, self._problem.energy.potential
        start, end = s.old_average, s.average(s.current, s.new)
        slope = expand_derivatives(ufl.derivative(ufl.Form(potential(s.stage)), s.stage, s.rate))
        mean = map_integrals(slope.integrals(), lambda term: -self.mean(term, (start, end)))
        change = potential(end) + potential(start, -1)
        return self._problem.functional(change + list(substituted_form(mean, {s.rate: end - start}).integrals()))

    @cached_property
    def _energy_rise(self) -> Callable[[], float]:
        s, energy = self._symbols, self._problem.energy
        after = energy.g_norm(s.current, s.new) + energy.potential(s.average(s.current, s.new))
        before = energy.g_norm(s.previous, s.current, -1) + energy.potential(s.old_average, -1)
        return self._problem.functional(after + before)
