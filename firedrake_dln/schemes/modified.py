"""Modified DLN: the potential's derivative becomes its secant between two θ-averages."""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import firedrake as fd
import ufl
from numpy.polynomial.legendre import leggauss
from ufl.algorithms import expand_derivatives

from ..forms.energy import Part
from ..forms.expressions import Expr, degrees, map_integrals, substitute, substituted_form
from ..forms.step import StepForm
from ..numerics.estimate import averaged_error_weights
from ..numerics.history import Array, History, combine
from ..solvers.assembly import Functional
from ..solvers.problem import Step
from ..solvers.residual import AVERAGE
from .base import Method
from .dln import DLNTimeStepper

logger = logging.getLogger("firedrake_dln")
#: The Gauss points along the secant of a potential that is no polynomial: at first, and at most.
FIRST_POINTS, MOST_POINTS = 4, 16
#: The gap in the energy law, relative to the potential, that asks for more points.
TIGHT_GAP = 1e-12


@dataclass(frozen=True)
class ModifiedDLN(Method):
    """DLN for a gradient flow, with a discrete energy that never rises. Each step is one nonlinear solve.

    Parameters
    ----------
    theta : float
        In [0, 1].
    """

    @property
    def stepper_class(self) -> Any:
        """The class that `TimeStepper` builds for this method."""
        return ModifiedStepper


class ModifiedStepper(DLNTimeStepper):
    """Takes the secant as the mean of the derivative along the segment, which has no 0/0 and serves any energy."""

    _needs_energy = has_law = True

    def _set_up_scheme(self) -> None:
        s = self._symbols
        self._segment, self._collapse = (s.old_average, s.new_average), 0.0
        if self._equation.algebraic != self._equation.unfiltered:
            # A secant would mirror a wrong start value of an algebraic field. In an instant it shrinks to its end.
            self._collapse = s.is_instant
            self._segment = s.old_average + s.is_instant * (s.new_average - s.old_average), s.new_average
        parts = [part for energy in self._equation.energies for part in (energy.potential, energy.concave)]
        degree = max((degrees(i.integrand(), [self.u0])[1] for part in parts for i in part.integrals()), default=1)
        self._is_polynomial = degree <= 2 * MOST_POINTS
        self._points = max(math.ceil(degree / 2), 1) if self._is_polynomial else FIRST_POINTS
        if not self._is_polynomial:
            self._potential_size = self._functional(map_integrals(self._energy.potential(s.new), abs))
            self._gap = self._gap_functional()

    def _energy_rule(self, part: Part, variation: Expr) -> Expr:
        return self._mean(variation, *self._segment) if self._is_implicit(part) else ufl.zero()

    def _is_implicit(self, part: Part) -> bool:
        """Tell whether a part of the energy takes its secant toward the new level."""
        return part is Part.POTENTIAL

    def _rough_form(self) -> StepForm:
        # The secant's derivative is the mean of s W''(s), and Gauss's rule for that weight is one point at 2/3.
        start, end = self._segment

        def rule(part: Part, variation: Expr) -> Expr:
            point = {self._symbols.stage: (start + 2 * end) / 3}
            return (3 + self._collapse) / 4 * substitute(variation, point) if self._is_implicit(part) else ufl.zero()

        return (
            StepForm(self._equation, self._symbols, rule, self._term_rule)
            if self._points > 1
            else super()._rough_form()
        )

    def _move_to_curve(self, history: History, given: dict[int, Array]) -> None:
        # The secant's centre misses t_β when the step changes. Those errors cancel over a run, and would make it ring.
        step, lag = history.newest.step, (1 - history.newest.theta) / 2
        centre = -(step + lag * (step + history.previous.step)) / 2
        given[AVERAGE] = combine(history.weighted(history.parabola(centre)))
        for symbol in (self._symbols.old_average, self._symbols.explicit):
            self.layout.write(symbol, given[AVERAGE])

    def _mean(self, expression: Expr, start: Expr, end: Expr) -> Expr:
        """Return the mean of an expression in the stage, as that runs from ``start`` to ``end``."""
        nodes, weights = (values.tolist() for values in leggauss(self._points))
        points = ((1 - node) / 2 * start + (1 + node) / 2 * end for node in nodes)
        stage = self._symbols.stage
        return sum(w / 2 * substitute(expression, {stage: point}) for w, point in zip(weights, points, strict=True))

    def _gap_functional(self) -> Functional:
        """Return the potential's change along the segment, less what the quadrature makes of it."""
        s = self._symbols
        start, end = s.old_average, s.average(s.current, s.new)
        slope = expand_derivatives(ufl.derivative(ufl.Form(self._energy.potential(s.stage)), s.stage, s.rate))
        mean = map_integrals(slope.integrals(), lambda term: -self._mean(term, start, end))
        change = self._energy.potential(end) + self._energy.potential(start, -1)
        return self._functional(change + list(substituted_form(mean, {s.rate: end - start}).integrals()))

    def _new_level(self, history: History, step: Step, guess: Array) -> History:
        layout, lead = self._solver.layout, step.weights.lead
        layout.write(self._symbols.old_average, layout.combine([(lead, step.current), (1 - lead, step.previous)]))
        result = super()._new_level(history, step, guess)
        if self._is_polynomial or self._solver.records or step.weights.is_instant:
            return result
        self.layout.write(self._symbols.new, result.newest.values)
        gap, size = self._gap(), self._potential_size()
        if not math.isfinite(gap + size):
            raise fd.ConvergenceError("The step leaves the range in which the potential is defined. Try a smaller dt.")
        if abs(gap) > TIGHT_GAP * size and self._points < MOST_POINTS:
            self._double_points()
            return self._new_level(history, step, result.newest.values)
        # No rule is exact across a kink. That is harmless unless the gap is what makes the energy rise.
        if gap > TIGHT_GAP * size and TIGHT_GAP * size < self._energy_rise() <= gap:
            raise fd.ConvergenceError("The potential is too rough over this step for the energy law. Try a smaller dt.")
        return result

    def _double_points(self) -> None:
        self._points *= 2
        if self.layout.comm.rank == 0:
            logger.info("The secant of the potential now takes %d Gauss points.", self._points)
        self._gap, used_snes = self._gap_functional(), self._step_solver.uses_snes
        self._build_solver()
        if used_snes:
            self._step_solver.hand_to_snes()

    @cached_property
    def _energy_rise(self) -> Functional:
        s, energy = self._symbols, self._energy
        after = energy.g_norm(s.current, s.new) + energy.potential(s.average(s.current, s.new))
        return self._functional(after + energy.g_norm(s.previous, s.current, -1) + energy.potential(s.old_average, -1))

    def _error_weights(self, history: History) -> list[float] | None:
        return averaged_error_weights(history, self.method.theta)
