"""The three choices that make up the solver of a step. An option changes only the one that it addresses."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, Literal, NamedTuple

from ..forms.step import StepForm
from .boundary import Boundary
from .layout import Layout
from .options import Parameters


class Choices(NamedTuple):
    """How a step is solved."""

    #: Linear terms are kept as matrices in both, in the residual alone, or in neither.
    assembly: Literal["matrices", "matrices in the residual", "Firedrake"]
    iteration: Literal["Newton", "SNES"]
    linear_solver: Literal["default", "KSP"]

    def __str__(self) -> str:
        return f"assembly: {self.assembly}, iteration: {self.iteration}, linear solver: {self.linear_solver}"


def is_restricted(layout: Layout, options: Mapping[str, Any]) -> bool:
    """Tell whether Firedrake's vectors differ from ours, or its residual does."""
    lacks_entries = bool(options.get("restrict")) or any(space.boundary_set for space in layout.V)
    return lacks_entries or not options.get("pre_apply_bcs", True)


def choose(form: StepForm, boundary: Boundary, layout: Layout, options: Mapping[str, Any]) -> Choices:
    """Return the fastest choices that the equation and the user's options allow."""
    parameters, restricted = Parameters(options), is_restricted(layout, options)
    formats = {parameters.get(name, "aij") for name in ("mat_type", "pmat_type")}
    is_plain = form.is_plain or form.equation.has_operators or boundary.has_equations or restricted
    is_plain |= parameters.get("mat_type") == "matfree"
    # Firedrake has no matrix with a Real block, so a KSP cannot be given ours.
    has_our_matrix = formats == {"aij"} and not (parameters.address_ksp and len(layout.reals))
    keeps_jacobian = not is_plain and has_our_matrix and not options.keys() & {"J", "Jp"}
    needs_snes = parameters.address_snes or restricted or ("bounds" in options and not keeps_jacobian)
    return Choices(
        "matrices" if keeps_jacobian else "Firedrake" if is_plain else "matrices in the residual",
        "SNES" if needs_snes else "Newton",
        "default" if keeps_jacobian and not parameters.address_ksp and parameters.keep_newton else "KSP",
    )
