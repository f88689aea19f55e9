"""Step control as a wrapper: attempt, estimate, accept."""

from __future__ import annotations

import logging
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import stop_annotating

from ..numerics import checks
from ..numerics.controllers import Controller, DefaultController, Outcome
from ..numerics.history import Array
from ..schemes.base import Attempt, Snapshot, TwoStepStepper
from ..solvers.assembly import assign, value_of
from .tolerance import Norm, Tolerance, Verdict

logger = logging.getLogger("firedrake_dln")
_ESTIMATE = PETSc.Log.Event("DLNEstimate")
#: The share of the tolerance that a solve may leave as its own error.
SOLVE_SHARE = 0.1
#: With θ < 1 a shorter step keeps a part of the last one's error, so this many rejections in a row force a restart.
REJECTIONS_BEFORE_RESTART = 2
#: Levels this many times closer or farther apart than the step say little of its error, so it starts afresh.
FAR_RATIO = 10
#: No step is shorter than this share of the time that the run has covered, which ends a run that blows up.
SHORTEST_SHARE = 1e-13
SETBACK_FADING, MOST_SETBACKS = 0.99, 3.0
KEPT_OUTCOMES = 4


class StepControlError(RuntimeError):
    """No step can meet the tolerance. ``u``, ``t`` and ``dt`` hold the last good state.

    Attributes
    ----------
    time, step, estimate : float
        Where the run stands, the last step tried, and its error estimate (infinite if the solve failed).
    result : Result or None
        The run so far, if `integrate` drove it.
    """

    def __init__(
        self, message: str, time: float = math.nan, step: float = math.nan, estimate: float = math.nan
    ) -> None:
        super().__init__(message)
        self.time, self.step, self.estimate = time, step, estimate
        self.result: Any = None


class AdaptiveStepper:
    """Chooses the steps of another stepper, so that each local error is at most ``tol + rtol * ‖u‖``.

    Every attribute of the wrapped stepper can be read on this one too.

    Parameters
    ----------
    stepper : DLNTimeStepper or FilteredStepper
        Its ``dt`` is the first step to try.
    tol : float or sequence of float, optional
        The absolute tolerance, or one for each field. The default is 1e-3, or 0 if ``rtol`` is given.
    dtmin, dtmax : float
        Limits of the step. They can be set later as ``dt_min`` and ``dt_max``.
    rtol : float or sequence of float
        The relative tolerance, or one for each field.
    norm : callable, optional
        Takes a Function, whose algebraic fields are zero, and returns its size. The default is the L² norm.
    controller : optional
        The rule for the next step, such as `PaperController`.
    max_reject : int
        The rejections in a row after which `advance` gives up.

    Attributes
    ----------
    num_rejections : int
        The attempts so far that were too inaccurate, or whose solve failed.
    num_attempts : int
        All attempts. It exceeds steps plus rejections by two for each attempt at a start, which takes three.
    """

    def __init__(
        self,
        stepper: TwoStepStepper,
        tol: float | Sequence[float] | None = None,
        dtmin: float = 0.0,
        dtmax: float = math.inf,
        *,
        rtol: float | Sequence[float] = 0.0,
        norm: Norm | None = None,
        controller: Controller | None = None,
        max_reject: int = 30,
    ) -> None:
        if not isinstance(stepper, TwoStepStepper):
            raise TypeError(
                f"AdaptiveStepper wraps a fixed-step DLN stepper, not a {type(stepper).__name__}. "
                "For Irksome's own methods, pass adaptive_parameters to TimeStepper."
            )
        self.stepper = stepper
        self.dt_min, self.dt_max = dtmin, dtmax
        self._limits()
        self.max_reject = int(checks.positive("max_reject", max_reject))
        self.controller = DefaultController() if controller is None else controller
        if isinstance(self.controller, type) or not hasattr(self.controller, "after_acceptance"):
            raise TypeError(f"controller must be a controller object, such as PaperController(), not {controller!r}.")
        tol = (0.0 if np.any(rtol) else 1e-3) if tol is None else tol
        with stop_annotating():
            self._tolerance = Tolerance(stepper.layout, stepper.algebraic_mask, tol, rtol, norm)
        self.num_rejections = self.num_attempts = 0
        self._outcomes: list[Outcome] = []
        self._elapsed = self._setbacks = 0.0
        self._accuracy = np.zeros(len(stepper.layout.fields))

    def __getattr__(self, name: str) -> Any:
        if name == "stepper" or name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.stepper, name)

    @property
    def tol(self) -> Any:
        """The absolute tolerance."""
        return self._tolerance.tol

    @tol.setter
    def tol(self, value: Any) -> None:
        self._tolerance.set(value, self.rtol)

    @property
    def rtol(self) -> Any:
        """The relative tolerance."""
        return self._tolerance.rtol

    @rtol.setter
    def rtol(self, value: Any) -> None:
        self._tolerance.set(self.tol, value)

    def advance(self) -> tuple[float, float]:
        """Take one step that meets the tolerance.

        It overwrites ``u0``, never moves ``t``, and puts the next step in ``dt``.

        Returns
        -------
        error : float
            The step's error estimate.
        dt_used : float
            The step taken.

        Raises
        ------
        StepControlError
            If no step meets the tolerance.
        """
        shortest, longest = self._limits()
        step = min(checks.positive("dt", value_of(self.dt)), longest)
        if not self._outcomes:  # No error has shown yet how the tolerance translates to nodal values.
            start = self.layout.read(self.u0)
            self._judge(start, start, 0.0)
        attempt, verdict, setback = self._passing_attempt(step, shortest)
        self.stepper.accept(attempt)
        step = self.last_step
        self._elapsed += step
        self._setbacks = min(SETBACK_FADING * self._setbacks + setback, MOST_SETBACKS)
        if attempt.is_sliver:
            following = attempt.start.newest.step
        else:
            earlier = self._outcomes[1 - KEPT_OUTCOMES :] if len(attempt.start) > 1 else []
            pieces = len(attempt.steps)  # A start counts as its last half.
            self._outcomes = [*earlier, (step / pieces, verdict.scaled / pieces)]
            following = self.controller.after_acceptance(self._outcomes, self._setbacks)
        assign(self.dt, min(max(checks.positive("The controller's step", following), shortest), longest))
        return verdict.estimate, step

    def snapshot(self) -> Snapshot:
        """Return the state, for a checkpoint."""
        snapshot = self.stepper.snapshot()
        control = {
            "outcomes": self._outcomes,
            "elapsed": self._elapsed,
            "setbacks": self._setbacks,
            "accuracy": self._accuracy.tolist(),
            "rejections": self.num_rejections,
            "attempts": self.num_attempts,
        }
        return replace(snapshot, state={**snapshot.state, "control": control})

    def restore(self, snapshot: Snapshot) -> None:
        """Take up the state of a snapshot, which may come from a run with fixed steps."""
        self.stepper.restore(snapshot)
        control = snapshot.state.get("control", {})
        self._outcomes = [(step, error) for step, error in control.get("outcomes", [])]
        self._elapsed, self._setbacks = control.get("elapsed", 0.0), control.get("setbacks", 0.0)
        self._accuracy = np.array(control.get("accuracy", 0 * self._accuracy))
        self.num_rejections, self.num_attempts = control.get("rejections", 0), control.get("attempts", 0)

    def _limits(self) -> tuple[float, float]:
        shortest = checks.non_negative("dtmin", self.dt_min)
        longest = min(checks.positive("dtmax", self.dt_max, allow_infinite=True), 1e100)
        if shortest > longest:
            raise ValueError(f"dtmin = {shortest:g} must not exceed dtmax = {longest:g}.")
        return min(max(shortest, SHORTEST_SHARE * getattr(self, "_elapsed", 0.0)), longest), longest

    def _passing_attempt(self, step: float, shortest: float) -> tuple[Attempt, Verdict, bool]:
        """Return the first attempt that meets the tolerance, and whether rejections forced it to restart."""
        rejections, setback, restart = 0, False, step > FAR_RATIO * self.last_step
        while True:
            attempt, verdict, failure = self._judged_attempt(step, restart)
            if attempt is not None and verdict.scaled <= 1:
                return attempt, verdict, setback
            self.num_rejections += 1
            rejections += 1
            if self.layout.comm.rank == 0:
                logger.debug("rejected dt = %g at t = %g: %s", step, value_of(self.t), failure or verdict.estimate)
            if rejections > self.max_reject or (step <= shortest and restart):
                raise self._dead_end(step, verdict, failure, rejections) from failure
            is_stuck = rejections >= REJECTIONS_BEFORE_RESTART or step <= max(shortest, self.last_step / FAR_RATIO)
            if is_stuck and not restart:
                restart, setback = True, step > self.last_step / FAR_RATIO  # That halves the step too.
            else:
                step = max(step / 4 if failure else self.controller.after_rejection(step, verdict.scaled), shortest)

    def _judged_attempt(self, step: float, restart: bool) -> tuple[Attempt | None, Verdict, Exception | None]:
        try:
            attempt, error = self._attempt_with_error(step, restart)
        except fd.ConvergenceError as failure:
            return None, Verdict(math.inf, math.inf), failure
        if attempt.is_sliver:
            return attempt, Verdict(0.0, 0.0), None
        return attempt, self._judge(error, attempt.history.newest.values, self.stepper.relative_error(attempt)), None

    def _judge(self, error: Array, new: Array, relative_error: float) -> Verdict:
        with stop_annotating(), _ESTIMATE:
            verdict = self._tolerance.judge(error, new, relative_error)
        if verdict.nodal_tolerance is not None:
            self._accuracy = SOLVE_SHARE * verdict.nodal_tolerance
        return verdict

    def _attempt_with_error(self, step: float, restart: bool) -> tuple[Attempt, Array]:
        def attempt(step: float, **kwargs: Any) -> Attempt:
            self.num_attempts += 1
            return self.stepper.attempt(step, accuracy=self._accuracy, **kwargs)

        whole = attempt(step, restart=restart)
        error = self.stepper.local_error(whole) if len(whole.start) > 1 else None
        if error is not None or whole.is_sliver:
            return whole, whole.history.newest.values * 0 if error is None else error
        # Too few levels for an estimate. Two half steps give Richardson's, and leave enough levels for the next step.
        halves = attempt(step / 2, after=attempt(step / 2, restart=restart))
        return halves, (whole.history.newest.values - halves.history.newest.values) / 3

    def _dead_end(self, step: float, verdict: Verdict, failure: Exception | None, rejections: int) -> StepControlError:
        time = value_of(self.t)
        if failure is not None:
            cause = f"the solve failed ({' '.join(str(failure).split())})"
            advice = "Check that the data are finite and the solver suits the problem"
        else:
            cause = f"the error estimate is {verdict.estimate:.3g}, which is {verdict.scaled:.3g} times the tolerance"
            advice = "Check whether the solution blows up, or the data jump and need a stop time; or raise tol"
        limit = "raise max_reject" if rejections > self.max_reject else f"lower dtmin (now {self.dt_min:g})"
        limit = "" if rejections <= self.max_reject and step > self.dt_min else f", or {limit}"
        message = f"No step can be accepted at t = {time:.15g}: with dt = {step:.3g} {cause}. {advice}{limit}."
        return StepControlError(message, time, step, verdict.estimate)
