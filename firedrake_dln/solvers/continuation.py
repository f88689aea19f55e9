"""Pseudo-transient continuation, for a fixed step so long that Newton's method fails."""

from __future__ import annotations

import math

import firedrake as fd
import numpy as np

from ..numerics.history import Array
from .jacobian import BlockJacobian
from .problem import LinearSolver, Residual, Step, UndefinedError, Work
from .residual import RATE

#: Each iteration changes the extra mass by a factor of 4 at most, and it may have to cross many decades many times.
MAX_PSEUDO_STEPS = 400
#: An update is taken if the linear model misses it by less than the first fraction, and was timid below the second.
POOR_FIT, GOOD_FIT = 0.5, 0.1
#: Newton's method takes over once the updates are this fraction of the fields. Beyond this extra mass nothing helps.
WITHIN_REACH, HOPELESS = 1e-7, 1e12


def continued(
    step: Step,
    new: Array,
    load: Array | None,
    residual: Residual,
    jacobian: BlockJacobian,
    linear: LinearSolver,
    work: Work,
) -> Array:
    """Return a state from which Newton's method converges.

    Extra mass on the Jacobian shortens each update until the linear model holds. It fades as the updates settle.
    """
    layout = jacobian.layout
    mass = extra = step.weights.rate[-1]
    present = residual(step, new, load)
    jacobian.linearize(step, new, precisely=True)
    if layout.anywhere(not np.isfinite(present).all()) or not any(kind == RATE for kind, _ in jacobian.parts):
        raise UndefinedError.at(step, new)
    for _ in range(MAX_PSEUDO_STEPS):
        if extra > HOPELESS * mass:
            break
        jacobian.update(step, extra_mass=extra)
        update = linear.solve(present, 1e-6)[0]
        work.nonlinear += 1
        trial = new - update
        after, misfit = residual(step, trial, load), math.inf
        if not layout.anywhere(not np.isfinite(after).all()):
            model_error = linear.solve(after - extra * jacobian.mass_product(update), 1e-3)[0]
            errors, updates, sizes = layout.norms(model_error, update, trial)
            units = np.where(sizes + updates > 0, sizes + updates, 1.0)
            if np.linalg.norm(updates / units) * (1 + extra / mass) <= WITHIN_REACH:
                return trial
            misfit = float(np.linalg.norm(errors / units) / np.linalg.norm(updates / units))
        if misfit < POOR_FIT:
            new, present = trial, after
            jacobian.linearize(step, new, precisely=True)
            extra /= 4 if misfit < GOOD_FIT else 1.5
        else:
            extra = max(4 * extra, mass)
    raise fd.ConvergenceError(f"Pseudo-transient continuation failed for dt = {step.weights.step:g}.")
