"""Our iteration: Newton's method with a lagged Jacobian, which stops at the first level that passes verification.

Where a level fails, it escalates: a tighter linear solve, a new Jacobian, a stronger preconditioner, a direct solve
without projection, and then an error.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import firedrake as fd
import numpy as np

from ..numerics import newton
from ..numerics.history import Array
from ..numerics.newton import SLOW_RATE
from .layout import Mask
from .problem import Candidate, Jacobian, LinearSolver, Residual, Step, UndefinedError, VerificationError
from .setting import Setting
from .verification import MARGIN, Report, Verification

#: Under step control a shorter step is cheaper than a long struggle.
MAX_ITERATIONS, MAX_LINEARIZATIONS, MAX_LINEARIZATIONS_UNDER_CONTROL = 50, 8, 3
#: A linear solver whose report is this much better than its residual is replaced. Each success forgives it a little.
MOST_OPTIMISM, FORGIVENESS = 1e4, 0.9
#: Where rounding hides an error, corrections that have stalled must be below this share of the field.
SETTLED = 1e-5
#: A field that was zero and falls below this share of an earlier iterate is tried as zero, which no iteration reaches.
CANCELLED = 1e-6
#: Where rounding can hide this share of a field, the solver must find a planted error of the second share.
UNRESOLVED, TRIAL_ERROR = 0.1, 1e-3
NONLINEAR = "Newton's method failed. Check that F is smooth and stays within its domain."
LINEAR = (
    "No linear solve lowers it, so the equations are singular or have no solution. Check the boundary conditions, and "
    "that no mobility or other coefficient vanishes."
)
ILL_CONDITIONED = "The equation is singular, or its terms differ by more than double precision resolves."
SWAMPED = "The rounding of its stiff terms exceeds what determines its slowest mode, such as the mean."


@dataclass(frozen=True, eq=False)
class _Iterate:
    """A level with its residual, and the correction that led to it."""

    candidate: Candidate
    #: Zero in the entries that push against a bound.
    residual: Array
    #: Those entries, and the ones that the correction has taken across a bound: the next correction leaves them alone.
    held: Mask | None
    #: By field: the size of the correction, the error that may be left, the size of the level, and its largest so far.
    corrections: Array
    targets: Array
    sizes: Array
    largest: Array

    @property
    def free_residual(self) -> Array:
        return self.residual if self.held is None else np.where(self.held, 0.0, self.residual)


@dataclass(frozen=True, eq=False)
class _Progress:
    """What an iteration has achieved."""

    report: Report
    #: The residual before and after it, and its correction, each over what is allowed.
    before: float
    after: float
    correction: float
    #: The correction over the one before, if that came from the same Jacobian. Else zero.
    growth: float

    @property
    def contraction(self) -> float:
        return self.after / self.before if self.before else 0.0

    @property
    def error(self) -> float:
        """The estimated error over what the solve aims at, which is less than verification allows."""
        return min(newton.error_left(self.correction, self.contraction), MARGIN * self.after)


class Newton:
    """Solves a step. With bounds it is an active-set method: it holds the entries that cross or push against them."""

    def __init__(
        self,
        residual: Residual,
        jacobian: Jacobian,
        linear: LinearSolver,
        verification: Verification,
        setting: Setting,
    ) -> None:
        self._residual, self._jacobian, self._linear, self._verification = residual, jacobian, linear, verification
        self._layout, self._bounds, self._work = setting.layout, setting.bounds, setting.work
        self._experience = newton.Experience()

    def invalidate_jacobian(self) -> None:
        """Have the Jacobian assembled afresh at the next solve."""
        self._experience.outdate()

    def solve(self, step: Step, guess: Array, load: Array | None = None) -> Array:
        """Return the new level, from a guess that has the Dirichlet values."""
        if not self._jacobian.is_kept:
            self.invalidate_jacobian()
        try:
            with np.errstate(all="ignore"):
                return self._iterate(Candidate(step, guess, load))
        except fd.ConvergenceError:
            self._experience = newton.Experience()
            self._linear.start_over()
            raise

    def _iterate(self, guess: Candidate) -> Array:
        experience, is_controlled = self._experience, guess.step.accuracy is not None
        is_patient = not is_controlled or self._bounds is not None
        most_linearizations = MAX_LINEARIZATIONS if is_patient else MAX_LINEARIZATIONS_UNDER_CONTROL
        if (now := self._evaluated(guess)) is None:
            raise not_finite(guess.step, guess.new)
        linearizations, corrections, needed, cause = 0, 0, experience.first_excess, NONLINEAR
        for count in range(MAX_ITERATIONS):
            if experience.wants_jacobian:
                if linearizations == most_linearizations:
                    break
                # The precise Jacobian may take minutes to compile, and under step control a shorter step does as well.
                self._jacobian.linearize(guess.step, now.candidate.new, linearizations > 1 and not is_controlled)
                experience.renew()
                linearizations, corrections = linearizations + 1, 0
            else:
                self._jacobian.follow(guess.step, now.candidate.new)
            is_lagged = not linearizations and not self._jacobian.is_exact
            self._jacobian.update(guess.step, now.held)
            rtol = experience.linear_tolerance(needed, self._jacobian.is_exact)
            work_before = self._work.linear
            update, reduction = self._linear.solve(now.free_residual, rtol, now.targets)
            self._work.nonlinear += 1
            if (after := self._evaluated(now.candidate, update, now.largest)) is None:
                if not is_lagged:
                    raise not_finite(guess.step, self._clipped(now.candidate.new - update))
                experience.outdate()
                continue
            progress, corrections = self._progress(now, after, corrections > 0), corrections + 1
            if not count:
                experience.first_excess = max(progress.before, min(progress.correction, MARGIN * progress.before))
            if self._is_done(progress, after, is_lagged):
                experience.optimism = max(experience.optimism * FORGIVENESS, 1.0)
                return after.candidate.new

            most_linearizations += self._holds_others(now, after)  # Slow progress is then no sign of failure.
            needed, cause = max(progress.after, progress.error), NONLINEAR
            if progress.report.hidden.any() and (progress.report.passed or not self._residual.by_kernels):
                self._residual.by_kernels = True
                after = replace(self._evaluated(after.candidate) or after, corrections=after.corrections)
                needed, cause = 0.0, ILL_CONDITIONED
                if is_lagged or progress.growth > SLOW_RATE:
                    experience.outdate()
            elif (left := self._left_by_linear_solve(progress, now, update)) is not None:
                cause = LINEAR
                if not self._tighten(progress.report, left, max(reduction, rtol / 10), rtol):
                    if linearizations:
                        break
                    experience.outdate()
            elif progress.growth > SLOW_RATE or (progress.contraction > SLOW_RATE and (is_lagged or corrections > 1)):
                if not is_lagged and not is_patient and progress.growth > newton.DIVERGING_RATE:
                    break
                experience.outdate()
                if is_lagged and progress.contraction > 1:
                    continue  # The Jacobian has led astray, so its correction is dropped.
            else:
                experience.note_rate(progress.contraction, self._work.linear - work_before)
            now = after
        return self._last_resort(now, cause)

    def _evaluated(self, old: Candidate, update: Array | None = None, largest: Array | float = 0.0) -> _Iterate | None:
        """Return the iterate that an update leads to, or None if its residual is not finite."""
        (step, new, load), layout = old, self._layout
        wanted = new
        if update is not None:
            new = self._clipped(wanted := new - update)
        crossed = False if self._bounds is None else new != wanted
        changes, sizes, *correction = layout.norms(new - step.current, new, *([] if update is None else [update]))
        if (cancelled := (sizes < CANCELLED * largest) & (sizes == changes)).any():
            new = self._clipped(np.where(layout.spread(cancelled), step.boundary_values, new))
            (changes, sizes), largest = layout.norms(new - step.current, new), largest * ~cancelled
        residual = self._residual(step, new, load)
        if layout.anywhere(not math.isfinite(residual.sum())) or not np.isfinite(sizes).all():
            return None
        held = None if self._bounds is None else self._bounds.active_set(new, residual)
        if held is not None:
            residual[held] = 0
            held |= crossed
        corrections, targets = correction[0] if correction else 0 * sizes, newton.targets(step.accuracy, changes, sizes)
        return _Iterate(
            Candidate(step, new, load), residual, held, corrections, targets, sizes, np.maximum(largest, sizes)
        )

    def _clipped(self, values: Array) -> Array:
        return values if self._bounds is None else self._bounds.clipped(values)

    def _holds_others(self, now: _Iterate, after: _Iterate) -> bool:
        return now.held is not None and self._layout.anywhere(bool((now.held != after.held).any()))

    def _progress(self, now: _Iterate, after: _Iterate, has_same_jacobian: bool) -> _Progress:
        for effort in range(2):  # If the residual has hardly fallen, it may be rounding.
            report = self._verification(after.candidate, after.residual, self._linear.null_vectors, effort=effort)
            excesses = self._verification.excesses(report, now.residual, after.residual)
            if report.is_rounding or excesses[1] <= max(SLOW_RATE * excesses[0], report.passed / MARGIN):
                break
        last, correction = (newton.excess_of(iterate.corrections, after.targets) for iterate in (now, after))
        return _Progress(
            report, excesses[0], excesses[1], correction, correction / (has_same_jacobian * last or math.inf)
        )

    def _is_done(self, progress: _Progress, iterate: _Iterate, is_lagged: bool) -> bool:
        report, has_stalled = progress.report, progress.growth > SLOW_RATE
        if not report.passed:
            return False
        if not report.hidden.any():
            is_done = progress.error <= 1 or report.is_rounding
            self._residual.by_kernels &= not is_done
            return is_done
        # The residual cannot vouch for this level, so the corrections of a direct solve must.
        if not self._linear.sees_slow_modes(float(report.hidden.max())) or not self._residual.by_kernels or is_lagged:
            return False
        limits = np.maximum(iterate.targets, SETTLED * iterate.sizes * has_stalled)
        if not (iterate.corrections <= limits)[report.hidden > 0].all():
            return False
        if report.hidden.max() > UNRESOLVED and not self._resolves_slowest_mode(iterate, report.hidden > 0):
            raise VerificationError(self._verification.failure(iterate.candidate, report, iterate.residual, SWAMPED))
        return True

    def _resolves_slowest_mode(self, iterate: _Iterate, fields: Mask) -> bool:
        """Tell whether a correction would show an error in that mode. Rounding may have made its eigenvalue."""
        layout, free = self._layout, 1.0 if iterate.held is None else ~iterate.held
        sizes = layout.norms(iterate.candidate.new, *iterate.candidate.step.levels[-2:]).max(axis=0)[fields]
        mode = self._linear.solve(self._verification.row_sizes * free, newton.TIGHTEST_SOLVE)[0]
        error = mode * TRIAL_ERROR / (newton.excess_of(layout.norms(mode)[0, fields], sizes) or 1.0)
        found = self._linear.solve(self._residual.difference(iterate.candidate, error) * free, newton.TIGHTEST_SOLVE)[0]
        return newton.excess_of(layout.norms(found - error)[0, fields], sizes) <= 0.75 * TRIAL_ERROR

    def _left_by_linear_solve(self, progress: _Progress, now: _Iterate, update: Array) -> float | None:
        """Return the share of the residual that the linear solve has left, if that is why the iteration goes on."""
        (left,) = self._verification.excesses(progress.report, self._linear.remainder(now.residual, update))
        is_its_fault = left > progress.after / 2 or progress.report.unsolvable is None
        return left / (progress.before or math.inf) if is_its_fault else None

    def _tighten(self, report: Report, left: float, reported: float, rtol: float) -> bool:
        """React to a linear solve that has left too much. Return False if there is nothing more to try."""
        experience, optimism, has_false_null = self._experience, max(left / reported, 1.0), report.unsolvable is None
        is_stuck = has_false_null or (left > SLOW_RATE and rtol <= newton.TIGHTEST_SOLVE)
        if (is_stuck or optimism > MOST_OPTIMISM) and self._linear.escalate(is_stuck, has_false_null):
            experience.optimism = 1.0
            return True
        experience.optimism = max(optimism, experience.optimism * (100 if left > SLOW_RATE else 1))
        return not is_stuck

    def _last_resort(self, now: _Iterate, cause: str) -> Array:
        """A field that has decayed may be below the rounding of constants in ``F``, as ``u`` is in ``ln(1 + u)``."""
        report = self._verification(now.candidate, now.residual, self._linear.null_vectors, effort=2)
        is_excused = cause is LINEAR or (cause is NONLINEAR and report.is_rounding)
        if report.passed and is_excused and now.corrections.any() and not self._hides_field(now):
            return now.candidate.new
        kind = fd.ConvergenceError if cause is NONLINEAR else VerificationError
        raise kind(self._verification.failure(now.candidate, report, now.residual, cause))

    def _hides_field(self, now: _Iterate) -> bool:
        report = self._verification(now.candidate, now.residual, self._linear.null_vectors, effort=1)
        return bool(report.hidden.max() > UNRESOLVED) and not self._resolves_slowest_mode(now, report.hidden > 0)


def not_finite(step: Step, level: Array) -> Exception:
    """Return the error of an iteration that has left the domain of ``F``."""
    return UndefinedError(
        f"Newton's method failed for dt = {step.weights.step:g}: it has met values that are not finite.", level
    )
