"""Modified DLN.

For Allen-Cahn with the energy ``b(u, u) / 2 + ∫ W(u)``, a step solves

    (u_α / k̂, v) + b(u_β, v) + (S, v) = 0,        S = ∫₀¹ W'(u_θ[n] + s (u_θ[n+1] - u_θ[n])) ds.

``(S, u_α)`` is the change of ``∫ W(u_θ)``. So the energy ``G[n] + ∫ W(u_θ[n])`` falls by ``‖u_α‖² / k̂ + b(u_γ, u_γ)``.
"""

from __future__ import annotations

from dataclasses import dataclass

import ufl

from ..forms.energy import Part
from ..forms.expressions import Expr
from ..forms.step import StepForm
from ..numerics.estimate import averaged_error_weights
from ..numerics.history import Array, History, combine
from ..solvers.problem import Step
from ..solvers.residual import AVERAGE
from .one_leg import OneLegStep
from .scheme import Scheme, ThetaMethod
from .secant import Secant


class ModifiedScheme(Scheme):
    """DLN with the secant ``S`` in place of ``W'(u_β)``."""

    needs_energy = has_law = True
    #: The parts of the energy whose secant ends at the new level.
    implicit_parts: tuple[Part, ...] = (Part.POTENTIAL,)

    def set_up(self) -> None:
        """Choose the quadrature of the secant."""
        self.secant = Secant(self.problem)

    def energy_rule(self, part: Part, variation: Expr) -> Expr:
        """Return ``(S, v)``."""
        return self.secant.mean(variation) if part in self.implicit_parts else ufl.zero()

    def jacobian_form(self, form: StepForm) -> StepForm:
        """Return the equations with one evaluation of ``W'`` for ``S``."""

        def rule(part: Part, variation: Expr) -> Expr:
            return self.secant.for_jacobian(variation) if part in self.implicit_parts else ufl.zero()

        return StepForm(form.equation, form.symbols, rule) if self.secant.points > 1 else form

    def solve(self, one_leg: OneLegStep, history: History, step: Step, predictor: Array) -> History:
        """Solve with a quadrature under which the law holds."""
        return history.extended(step.level(self.secant.solve(one_leg, step, predictor)))

    def local_error(self, history: History) -> Array | None:
        """Estimate from ``u_θ``, which does not see the zigzag that each change of the step sets off."""
        return history.combined(averaged_error_weights(history, self.method.theta))

    def evaluate_on_solution(self, history: History, unknowns: dict[int, Array]) -> None:
        """Shrink the secant to its centre. That misses ``t_β`` as the step changes, but those errors cancel."""
        step, lag, symbols = history.newest.step, (1 - history.newest.theta) / 2, self.problem.symbols
        centre = -(step + lag * (step + history.previous.step)) / 2
        unknowns[AVERAGE] = combine(history.weighted(history.parabola(centre)))
        for symbol in (symbols.old_average, symbols.explicit):
            self.problem.layout.write(symbol, unknowns[AVERAGE])


@dataclass(frozen=True)
class ModifiedDLN(ThetaMethod):
    """DLN for a gradient flow, with a discrete energy that never rises. Each step is one nonlinear solve.

    Parameters
    ----------
    theta : float
        In [0, 1].
    """

    scheme = ModifiedScheme
