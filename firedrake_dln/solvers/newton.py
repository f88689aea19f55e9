"""Our iteration: Newton's method with a lagged Jacobian. With bounds it is an active-set method.

As in CVODE, an iteration is a set-up, a linear solve and a convergence test. Where the test fails, the remedy follows
the cause: rounding, the linear solve, or the Jacobian.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass

import firedrake as fd
import numpy as np

from ..numerics.history import Array
from ..numerics.newton import DIVERGING_RATE, SLOW_RATE, TIGHTEST_SOLVE, JacobianLag, linear_tolerance
from .convergence import ILL_CONDITIONED, LINEAR, NONLINEAR, ConvergenceTest, Progress
from .iterates import Iterate, Iterates
from .problem import Candidate, Jacobian, LinearSolver, Residual, Step, UndefinedError
from .setting import Setting
from .verification import MARGIN, Verification

#: The iteration limit, which is that of SNES.
MAX_ITERATIONS = 50
#: The Jacobians of one solve. Under step control a shorter step is cheaper than a long struggle.
MAX_JACOBIANS, MAX_JACOBIANS_UNDER_CONTROL = 8, 3
#: A preconditioner is replaced if the true residual is this many times what its solver reports: half its digits.
MAX_UNDERSTATEMENT = 1 / math.sqrt(TIGHTEST_SOLVE)
#: Each solve that succeeds scales that ratio by this factor, so that the tolerance loosens by a digit in 20 solves.
UNDERSTATEMENT_DECAY = 0.9


@dataclass(eq=False)
class _Solve:
    """The state of one solve."""

    iterate: Iterate
    #: The weighted norm that the next correction is to take below 1.
    error: float
    #: Whether it gives up early, for a shorter step. An active set takes some iterations at any step.
    may_give_up: bool
    jacobian_limit: int
    #: The Jacobians that it has assembled, its corrections, and those with the present Jacobian.
    jacobians: int = 0
    corrections: int = 0
    corrections_since_jacobian: int = 0
    cause: str = NONLINEAR


@dataclass(frozen=True, eq=False)
class _Correction:
    """A linear solve: its solution, its tolerance, the relative error that it reports, and its iterations."""

    update: Array
    rtol: float
    reported: float
    iterations: int


class Newton:
    """Solves a step. It stops at the first level that passes verification and the convergence test."""

    def __init__(
        self, residual: Residual, jacobian: Jacobian, linear: LinearSolver, verification: Verification, setting: Setting
    ) -> None:
        self._residual, self._jacobian, self._linear, self._verification = residual, jacobian, linear, verification
        self._layout, self._work, self._has_bounds = setting.layout, setting.work, setting.bounds is not None
        self._iterates = Iterates(residual, setting)
        self._test = ConvergenceTest(residual, linear, verification, setting.layout)
        self._lag = JacobianLag()
        #: The weighted norm of the last predictor's error. The next one's is known only after its first correction.
        self._predictor_error = 0.0
        #: The true residual of a linear solve over the reported one. The next ones are asked for that much more.
        self._understatement = 1.0

    def invalidate_jacobian(self) -> None:
        """Have the Jacobian assembled afresh at the next solve."""
        self._lag.outdate()

    def solve(self, step: Step, guess: Array, load: Array | None = None) -> Array:
        """Return the new level, from a guess that has the Dirichlet values."""
        if not self._jacobian.is_cached:
            self._lag.outdate()
        may_give_up = step.is_controlled and not self._has_bounds
        limit = MAX_JACOBIANS_UNDER_CONTROL if may_give_up else MAX_JACOBIANS
        try:
            with np.errstate(all="ignore"):
                first = self._iterates.first(Candidate(step, guess, load))
                new = self._iterate(_Solve(first, self._predictor_error, may_give_up, limit))
        except fd.ConvergenceError:
            self._lag.outdate()
            self._linear.start_over()
            self._predictor_error, self._understatement = 0.0, 1.0
            raise
        self._understatement = max(UNDERSTATEMENT_DECAY * self._understatement, 1.0)
        return new

    def _iterate(self, solve: _Solve) -> Array:
        for _ in range(MAX_ITERATIONS):
            if not self._set_up(solve):
                break
            correction = self._linear_solve(solve)
            if (progress := self._measured(solve, correction)) is None:
                continue
            if self._test.is_met(progress, self._is_lagged(solve)):
                return progress.iterate.candidate.new
            if not self._remedy(solve, correction, progress):
                break
        return self._test.last_resort(solve.iterate, solve.cause)

    def _set_up(self, solve: _Solve) -> bool:
        """Bring the matrix up to date. Return False if that takes more Jacobians than a solve may have."""
        step, new, _ = solve.iterate.candidate
        if not self._lag.is_due:
            self._jacobian.follow(step, new)
        elif solve.jacobians == solve.jacobian_limit:
            return False
        else:
            # The precise Jacobian may take minutes to compile, and under step control a shorter step does as well.
            self._jacobian.linearize(step, new, solve.jacobians > 1 and not step.is_controlled)
            self._lag.renew()
            solve.jacobians, solve.corrections_since_jacobian = solve.jacobians + 1, 0
        self._jacobian.update(step, solve.iterate.active)
        return True

    def _linear_solve(self, solve: _Solve) -> _Correction:
        rate = 0.0 if self._jacobian.is_exact else self._lag.rate
        rtol = linear_tolerance(solve.error, rate, self._understatement)
        before = self._work.linear
        update, reported = self._linear.solve(solve.iterate.free_residual, rtol)
        self._work.nonlinear += 1
        return _Correction(update, rtol, reported, self._work.linear - before)

    def _measured(self, solve: _Solve, correction: _Correction) -> Progress | None:
        """Return what a correction achieves, or None if a lagged Jacobian has led out of the domain of ``F``."""
        try:
            new = self._iterates.corrected(solve.iterate, correction.update)
        except UndefinedError:
            if not self._is_lagged(solve):
                raise
            self._lag.outdate()
            return None
        progress = self._test.progress(solve.iterate, new, solve.corrections_since_jacobian > 0)
        if not solve.corrections:
            self._predictor_error = max(progress.before, min(progress.correction, MARGIN * progress.before))
        solve.corrections += 1
        solve.corrections_since_jacobian += 1
        return progress

    def _remedy(self, solve: _Solve, correction: _Correction, progress: Progress) -> bool:
        """Prepare the next iteration after a failed test. Return False if nothing is left to try."""
        old, report = solve.iterate, progress.report
        if old.active is not None:  # While the active set changes, slow progress is no sign of failure.
            solve.jacobian_limit += self._layout.anywhere((old.active != progress.iterate.active).any())
        solve.error = max(progress.after, progress.error)
        if report.hidden.any() and (report.passed or not self._residual.by_kernels):
            return self._against_rounding(solve, progress)
        (left,) = self._verification.weighted_norms(report, self._linear.remainder(old.residual, correction.update))
        if left > progress.after / 2 or report.has_false_null:
            return self._against_linear_error(solve, correction, progress, left / (progress.before or math.inf))
        return self._against_nonlinearity(solve, correction, progress)

    def _against_rounding(self, solve: _Solve, progress: Progress) -> bool:
        """Go on with the assembly that rounds least, and with tight solves."""
        self._residual.by_kernels = True
        solve.iterate, solve.error, solve.cause = progress.iterate, 0.0, ILL_CONDITIONED
        with suppress(UndefinedError):
            solve.iterate = self._iterates.again(progress.iterate)
        if self._is_lagged(solve) or progress.growth > SLOW_RATE:
            self._lag.outdate()
        return True

    def _against_linear_error(self, solve: _Solve, correction: _Correction, progress: Progress, left: float) -> bool:
        """Tighten a solve that has left this fraction of the residual, or escalate it, or try a new Jacobian."""
        solve.cause, has_false_null = LINEAR, progress.report.has_false_null
        understatement = max(left / max(correction.reported, correction.rtol / 10), 1.0)
        is_stuck = has_false_null or (left > SLOW_RATE and correction.rtol <= TIGHTEST_SOLVE)
        if (is_stuck or understatement > MAX_UNDERSTATEMENT) and self._linear.escalate(is_stuck, has_false_null):
            self._understatement = 1.0
        elif not is_stuck:
            # A solve that has gained nothing is asked for two more digits.
            self._understatement = max(understatement, self._understatement * (100 if left > SLOW_RATE else 1))
        elif solve.jacobians:
            return False
        else:
            self._lag.outdate()
        solve.iterate = progress.iterate
        return True

    def _against_nonlinearity(self, solve: _Solve, correction: _Correction, progress: Progress) -> bool:
        """Call for a new Jacobian if the convergence is slow, and give up if a new one diverges."""
        solve.cause, is_lagged = NONLINEAR, self._is_lagged(solve)
        # The first correction of a new Jacobian may be good, and still leave a large residual in stiff terms.
        is_rate_telling = is_lagged or solve.corrections_since_jacobian > 1
        if solve.may_give_up and not is_lagged and progress.growth > DIVERGING_RATE:
            return False
        if progress.growth > SLOW_RATE or (is_rate_telling and progress.rate > SLOW_RATE):
            self._lag.outdate()
        else:
            self._lag.note(progress.rate, correction.iterations)
        if not (is_lagged and progress.rate > 1):  # Else the Jacobian has led astray, and its correction is dropped.
            solve.iterate = progress.iterate
        return True

    def _is_lagged(self, solve: _Solve) -> bool:
        return not solve.jacobians and not self._jacobian.is_exact
