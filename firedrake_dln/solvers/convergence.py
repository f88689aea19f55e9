"""The convergence test of Newton's method: verification must pass, and the estimated error must be small."""

from __future__ import annotations

import math
from dataclasses import dataclass

import firedrake as fd

from ..numerics.history import Array
from ..numerics.newton import SLOW_RATE, TIGHTEST_SOLVE, error_left, weighted_norm
from .iterates import Iterate
from .layout import Layout
from .problem import LinearSolver, Residual, VerificationError
from .verification import MARGIN, UNRESOLVED, Effort, Report, Verification

#: Where rounding hides an error, corrections that have stalled must be below this fraction of the field.
SETTLED = 1e-5
#: The relative error that is planted in the slowest mode: far above `SETTLED`, and small enough to act linearly.
PLANTED_ERROR = 1e-3
#: Why an iteration has failed.
NONLINEAR = "Newton's method failed. Check that F is smooth and stays within its domain."
LINEAR = (
    "No linear solve lowers it, so the equations are singular or have no solution. Check the boundary conditions, and "
    "that no mobility or other coefficient vanishes."
)
ILL_CONDITIONED = "The equation is singular, or its terms differ by more than double precision resolves."
SWAMPED = "The rounding of its stiff terms exceeds what determines its slowest mode, such as the mean."


@dataclass(frozen=True, eq=False)
class Progress:
    """What an iteration has achieved."""

    iterate: Iterate
    report: Report
    #: The weighted norms of the residual before and after it, and of its correction.
    before: float
    after: float
    correction: float
    #: The correction over the one before, if that came from the same Jacobian. Else zero.
    growth: float

    @property
    def rate(self) -> float:
        """The convergence rate."""
        return self.after / self.before if self.before else 0.0

    @property
    def error(self) -> float:
        """The weighted norm of the error: CVODE's estimate, or the bound that the residual gives if that is less."""
        return min(error_left(self.correction, self.rate), MARGIN * self.after)


class ConvergenceTest:
    """Measures each iteration, and decides whether its level stands."""

    def __init__(self, residual: Residual, linear: LinearSolver, verification: Verification, layout: Layout) -> None:
        self._residual, self._linear, self._verification, self._layout = residual, linear, verification, layout

    def progress(self, old: Iterate, new: Iterate, has_same_jacobian: bool) -> Progress:
        """Verify the new iterate, and compare it with the old one."""
        for effort in (Effort.USUAL, Effort.MEASURED):  # If the residual has hardly fallen, it may be rounding.
            report = self._report(new, effort)
            before, after = self._verification.weighted_norms(report, old.residual, new.residual)
            if report.is_rounding or after <= max(SLOW_RATE * before, report.passed / MARGIN):
                break
        last, correction = (weighted_norm(iterate.corrections, new.targets) for iterate in (old, new))
        return Progress(new, report, before, after, correction, correction / (has_same_jacobian * last or math.inf))

    def is_met(self, progress: Progress, is_lagged: bool) -> bool:
        """Tell whether the iteration ends here. ``is_lagged`` says that the Jacobian is from an earlier solve."""
        report = progress.report
        if not report.passed:
            return False
        if report.hidden.any():
            return self._has_settled(progress, is_lagged)
        is_met = progress.error <= 1 or report.is_rounding
        self._residual.by_kernels &= not is_met
        return is_met

    def last_resort(self, iterate: Iterate, cause: str) -> Array:
        """Return the level at which the iteration has given up if rounding explains that, and else raise an error.

        A field that has decayed may be below the rounding of constants in ``F``, as ``u`` is in ``ln(1 + u)``.
        """
        report = self._report(iterate, Effort.AT_LARGEST)
        is_excused = cause is LINEAR or (cause is NONLINEAR and report.is_rounding)
        is_solved = report.passed and is_excused and iterate.corrections.any()
        if is_solved and not self._is_swamped(iterate, self._report(iterate, Effort.MEASURED)):
            return iterate.candidate.new
        kind = fd.ConvergenceError if cause is NONLINEAR else VerificationError
        raise kind(self._verification.failure(iterate.candidate, report, iterate.residual, cause))

    def _report(self, iterate: Iterate, effort: Effort) -> Report:
        return self._verification(iterate.candidate, iterate.residual, self._linear.null_vectors, effort=effort)

    def _has_settled(self, progress: Progress, is_lagged: bool) -> bool:
        """The residual cannot vouch for this level, so the corrections of a direct solve must."""
        iterate, report = progress.iterate, progress.report
        if not self._linear.sees_slow_modes(float(report.hidden.max())) or not self._residual.by_kernels or is_lagged:
            return False
        is_small = iterate.corrections <= iterate.targets
        is_small |= (progress.growth > SLOW_RATE) & (iterate.corrections <= SETTLED * iterate.sizes)
        if not is_small[report.hidden > 0].all():
            return False
        if self._is_swamped(iterate, report):
            raise VerificationError(self._verification.failure(iterate.candidate, report, iterate.residual, SWAMPED))
        return True

    def _is_swamped(self, iterate: Iterate, report: Report) -> bool:
        """Tell whether a correction would miss an error in the slowest mode. Rounding may have made its eigenvalue."""
        if not report.hidden.max() > UNRESOLVED:
            return False
        layout, fields, free = self._layout, report.hidden > 0, 1.0 if iterate.active is None else ~iterate.active
        sizes = layout.norms(iterate.candidate.new, *iterate.candidate.step.levels[-2:]).max(axis=0)[fields]
        mode = self._linear.solve(self._verification.row_sizes * free, TIGHTEST_SOLVE)[0]
        error = mode * PLANTED_ERROR / (weighted_norm(layout.norms(mode)[0, fields], sizes) or 1.0)
        found = self._linear.solve(self._residual.difference(iterate.candidate, error) * free, TIGHTEST_SOLVE)[0]
        # It must recover at least a quarter.
        return not weighted_norm(layout.norms(found - error)[0, fields], sizes) <= 0.75 * PLANTED_ERROR
