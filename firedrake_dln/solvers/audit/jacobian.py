"""The audit of the Jacobian's product, by differences of the residual that has just passed its own."""

from __future__ import annotations

import numpy as np

from ..._dofs import fill
from ...forms.step import Symbols
from ...numerics.history import Array
from ..jacobian import BlockJacobian
from ..layout import Mask
from ..problem import Step
from .audit import restoring
from .residuals import OurResidual

#: The relative sizes of two differences. A row is wrong only if both say so.
DIFFERENCES = 1e-5, 1e-7
#: A row of the product may miss the difference by the first share of itself, plus the second of its field's largest.
AGREEMENT, FLOOR = 1e-4, 1e-6
#: The share of a row's terms that rounding may leave in a difference.
ROUNDING = 1e-13


def jacobian_mismatch(
    jacobian: BlockJacobian, residual: OurResidual, symbols: Symbols, step: Step, new: Array
) -> str | None:
    """Return where the Jacobian at a level is wrong, or None. It leaves the Jacobian assembled at that level."""
    layout = jacobian.layout
    with restoring([*symbols.unknowns, symbols.old_average]), np.errstate(all="ignore"):
        # On a secant of length zero the cheaper formula for its derivative is exact.
        fill(symbols.old_average, step.current + step.weights.lead * (new - step.current))
        centre = residual(step, new, {})
        jacobian.linearize(step, new, precisely=False)
        jacobian.update(step, jacobian.fixed)
        is_wrong = ~jacobian.fixed
        # Relative to each entry, so that no value crosses zero, where many a term has a kink.
        direction = np.where(jacobian.fixed, 0.0, new * layout.noise())
        product = -jacobian.remainder(0 * new, direction)
        for size in DIFFERENCES:
            ahead, behind = ((residual(step, new + h * direction, {}) - centre) / h for h in (size, -size))
            # A kink or a jump within the difference shows as a gap between its two sides.
            allowed = AGREEMENT * np.abs(ahead) + np.abs(ahead - behind)
            slopes, values = layout.peaks(*np.nan_to_num([ahead, centre], posinf=0.0, neginf=0.0))
            allowed += layout.spread(FLOOR * slopes + ROUNDING * (slopes + values) / size)
            is_wrong &= np.abs(product - (ahead + behind) / 2) > allowed
            if not layout.anywhere(is_wrong.any()):
                return None
        is_wrong &= _is_resolved(residual, step, new, direction, centre, product)
    fields = np.flatnonzero(layout.peaks(1.0 * is_wrong)[0])
    return f"the Jacobian in the rows of field {fields[0]}" if len(fields) else None


def _is_resolved(
    residual: OurResidual, step: Step, new: Array, direction: Array, centre: Array, product: Array
) -> Mask:
    """Mark the rows whose two differences agree with each other. Elsewhere constants in ``F`` round them away."""
    coarse, fine = ((residual(step, new + size * direction, {}) - centre) / size for size in DIFFERENCES)
    return (np.abs(coarse - fine) < np.abs(product - fine) / 10) & (fine != 0)
