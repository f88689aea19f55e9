"""Convex-splitting DLN: modified DLN with an extrapolated end of the secant in the concave part."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ..forms.energy import Part
from ..forms.expressions import Expr
from ..numerics.coefficients import Weights
from .base import Method
from .modified import ModifiedStepper


@dataclass(frozen=True)
class ConvexSplittingDLN(Method):
    """DLN for a gradient flow, whose nonlinear problem has one solution at any step. It has no energy law.

    Parameters
    ----------
    theta : float
        In [0, 1].
    """

    @property
    def stepper_class(self) -> Any:
        """The class that `TimeStepper` builds for this method."""
        return ConvexSplittingStepper


class ConvexSplittingStepper(ModifiedStepper):
    """Takes the concave part out of the implicit secant, and adds its explicit one."""

    _is_explicit, has_law = True, False

    def _set_up_scheme(self) -> None:
        if all(energy.concave.empty() for energy in self._equation.energies):
            raise ValueError(
                "ConvexSplittingDLN needs the concave part of the potential. "
                "Pass FreeEnergy(..., concave=...), or use ModifiedDLN()."
            )
        super()._set_up_scheme()

    def _energy_rule(self, part: Part, variation: Expr) -> Expr:
        symbols = self._symbols
        return self._mean(
            variation, *(self._segment if self._is_implicit(part) else (symbols.old_average, symbols.explicit))
        )

    def _is_implicit(self, part: Part) -> bool:
        return part is not Part.CONCAVE

    def _explicit_weights(self, weights: Weights) -> tuple[float, float, float]:
        return 0.0, 1 - weights.lead, weights.lead
