"""The three choices that make up the solver of a step. An option changes only the one that it addresses."""

from __future__ import annotations

from typing import Literal, NamedTuple

from ..forms.step import StepForm
from .setting import Setting


class Choices(NamedTuple):
    """How a step is solved."""

    #: Linear terms are cached as matrices in both, in the residual alone, or in neither.
    assembly: Literal["matrices", "matrices in the residual", "Firedrake"]
    iteration: Literal["Newton", "SNES"]
    linear_solver: Literal["default", "KSP"]

    def with_snes(self) -> Choices:
        """Return the same choices, but for the iteration."""
        return Choices(self.assembly, "SNES", self.linear_solver)

    def __str__(self) -> str:
        return f"assembly: {self.assembly}, iteration: {self.iteration}, linear solver: {self.linear_solver}"


def choose(form: StepForm, setting: Setting) -> Choices:
    """Return the fastest choices that the equation and the user's options allow."""
    options, parameters, restricted = setting.options, setting.parameters, setting.is_restricted
    formats = {parameters.get(name, "aij") for name in ("mat_type", "pmat_type")}
    is_plain = form.is_plain or form.equation.has_operators or setting.boundary.has_equations or restricted
    is_plain |= parameters.get("mat_type") == "matfree"
    # Firedrake has no matrix with a Real block, so a KSP cannot be given ours.
    has_our_matrix = formats == {"aij"} and not (parameters.address_ksp and len(setting.layout.reals))
    caches_jacobian = not is_plain and has_our_matrix and not options.keys() & {"J", "Jp"}
    needs_snes = parameters.address_snes or restricted or ("bounds" in options and not caches_jacobian)
    return Choices(
        "matrices" if caches_jacobian else "Firedrake" if is_plain else "matrices in the residual",
        "SNES" if needs_snes else "Newton",
        "default" if caches_jacobian and not parameters.address_ksp and parameters.keep_newton else "KSP",
    )
