"""The audit of the Jacobian's product.

Differences of the residual, which has just passed its own audit, clear a sound Jacobian without compiling anything.
If they leave a doubt, Firedrake's assembly of the derivative decides.
"""

from __future__ import annotations

import firedrake as fd
import numpy as np
import ufl

from ..._dofs import fill, flat
from ...forms.step import StepForm
from ...numerics.history import Array
from ..jacobian import BlockJacobian
from ..problem import Step
from .audit import Audit, restoring
from .reference import Reference, directional_derivative
from .residuals import OurResidual

#: The relative size of the central differences: the cube root of the machine's precision.
DIFFERENCE = 1e-5
#: A row of the product may miss them by the first fraction of itself, plus the second fraction of its field's largest.
SLOPE_AGREEMENT, SLOPE_FLOOR = 1e-4, 1e-6


def jacobian_mismatch(
    audit: Audit, jacobian: BlockJacobian, residual: OurResidual, form: StepForm, step: Step, new: Array
) -> str | None:
    """Return where the Jacobian at a level is wrong, or None. It leaves the Jacobian assembled at that level."""
    layout, symbols = jacobian.layout, form.symbols
    with restoring([*symbols.unknowns, symbols.old_average]), np.errstate(all="ignore"):
        # On a secant of length zero the cheaper formula for its derivative is exact.
        fill(symbols.old_average, step.current + step.weights.lead * (new - step.current))
        # Relative to each entry, so that no value crosses zero, where many a term has a kink.
        direction = np.where(jacobian.fixed, 0.0, new * layout.noise())
        ahead, behind, centre = (residual(step, new + h * direction, {}) for h in (DIFFERENCE, -DIFFERENCE, 0))
        jacobian.linearize(step, new, precisely=False)
        jacobian.update(step, jacobian.fixed)

        def product(values: Array) -> Array:
            return -jacobian.remainder(0 * values, values)

        # A kink, a jump or rounding shows as a gap between the two sides.
        slope, gap = (ahead - behind) / (2 * DIFFERENCE), np.abs(ahead + behind - 2 * centre) / DIFFERENCE
        allowed = (
            SLOPE_AGREEMENT * np.abs(slope) + gap + SLOPE_FLOOR * layout.spread(layout.peaks(np.nan_to_num(slope))[0])
        )
        is_doubtful = (np.abs(product(direction) - slope) > allowed) & ~jacobian.fixed
        if jacobian.is_nudged or not layout.anywhere(is_doubtful.any()):
            return None
        x, weights = fill(fd.Function(layout.V), direction), (symbols.rate_new, symbols.beta_new, 1.0, symbols.lead)
        whole = ufl.Form(form.scaled(form.evolution, form.constraints))
        reference = Reference(directional_derivative(whole, symbols.unknowns, weights, x, False), audit.parameters)
        place = audit.mismatch(lambda: product(flat(x)), reference, [x], jacobian.fixed)
    return None if place is None else f"the Jacobian{place}"
