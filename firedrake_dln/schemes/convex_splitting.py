"""Convex-splitting DLN: modified DLN, but the secant of the concave part ends at the extrapolated ``u_θ[n+1]``."""

from __future__ import annotations

from dataclasses import dataclass

from ..forms.energy import Part
from ..forms.expressions import Expr
from ..numerics.coefficients import Weights
from .modified import ModifiedScheme
from .scheme import ThetaMethod


class ConvexSplittingScheme(ModifiedScheme):
    """Takes the concave part out of the implicit secant, and adds its explicit one."""

    is_explicit, has_law = True, False
    implicit_parts = (Part.POTENTIAL, Part.MINUS_CONCAVE)

    def set_up(self) -> None:
        """Refuse an energy without a concave part."""
        if all(energy.concave.empty() for energy in self.problem.equation.energies):
            raise ValueError(
                "ConvexSplittingDLN needs the concave part of the potential. "
                "Pass FreeEnergy(..., concave=...), or use ModifiedDLN()."
            )
        super().set_up()

    def energy_rule(self, part: Part, variation: Expr) -> Expr:
        """Return the secant of a part."""
        s = self.problem.symbols
        return self.secant.mean(variation, None if part in self.implicit_parts else (s.old_average, s.explicit))

    def explicit_weights(self, weights: Weights) -> tuple[float, ...]:
        """Return those of ``u_θ[n+1]``."""
        return 0.0, 1 - weights.lead, weights.lead


@dataclass(frozen=True)
class ConvexSplittingDLN(ThetaMethod):
    """DLN for a gradient flow, whose nonlinear problem has one solution at any step. It has no energy law.

    Parameters
    ----------
    theta : float
        In [0, 1].
    """

    scheme = ConvexSplittingScheme
