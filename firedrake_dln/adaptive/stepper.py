"""Step control as a wrapper: attempt, estimate, accept."""

from __future__ import annotations

import logging
import math
import warnings
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import stop_annotating

from .._dofs import value_of
from ..numerics import checks
from ..numerics.controllers import Controller, Outcome
from ..numerics.history import Array
from ..solvers.assembly import assign
from ..stepping.multistep import Attempt, MultistepStepper
from ..stepping.protocol import Snapshot, Wrapper
from .data import LONG, UNLIMITED, missed_data
from .estimator import ErrorEstimate, ErrorEstimator
from .growth import FAR_TOO_LONG, TOO_LONG, GrowthLimit
from .memory import Memory, Sample
from .ranges import DEFAULT_SHARE, loose_tolerance
from .tolerance import IN_OWN_NORM, Norm, Tolerance

logger = logging.getLogger("firedrake_dln")
_ESTIMATE = PETSc.Log.Event("DLNEstimate")
#: The share of the tolerance that a solve may leave as its own error.
SOLVE_SHARE = 0.1
#: The first solves are this much tighter, so that their noise does not hide a first step that is far too short.
FIRST_SOLVE_SHARE = 1e-3
#: With θ < 1 a shorter step keeps a part of the last one's error, so this many rejections in a row force a restart.
REJECTIONS_BEFORE_RESTART = 2
#: Levels this many times closer or farther apart than the step say little of its error, so it starts afresh.
FAR_RATIO = 10
#: No step is shorter than this share of the time since the last start, which ends a run that blows up.
SHORTEST_SHARE = 1e-13
SETBACK_FADING, MOST_SETBACKS = 0.99, 3.0
KEPT_OUTCOMES = 4
#: An algebraic field that this many rejections have not smoothed has jumped, as it may.
REJECTIONS_BEFORE_JUMP = 4
#: Starts that follow each other within this many steps are a habit, as of a limiter, and must not halve the step.
HABIT = 20
#: A start may be cut this often for an error that is large beside its own change.
MOST_CUTS_OF_A_START = 20
#: In a loop of the user's own, a tolerance is judged at this interval, if the solution is slowing down.
STEPS_TO_JUDGE = 300
ESTIMATES = ("full", "paper")


@dataclass
class _State:
    """What step control carries from step to step, in types that JSON can hold."""

    outcomes: list[Outcome] = field(default_factory=list)
    elapsed: float = 0.0
    setbacks: float = 0.0
    #: The error that a solve may leave in each field, in the Euclidean norm.
    accuracy: list[float] = field(default_factory=list)
    rejections: int = 0
    attempts: int = 0
    since_start: int = HABIT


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


def warn_of_lag(stepper: Any, estimator: str) -> None:
    """Warn that an estimate for order 2 is about to be used on a step of order 1."""
    if stepper.has_lag:
        warnings.warn(
            f"F holds a term in irksome.lag, or u beside a trial function, so the step is of first order. {estimator} "
            "assumes order 2, and reports far too small an error. Remove the lag, or compare runs with halved steps.",
            RuntimeWarning,
            stacklevel=3,
        )


def _as_of_order_two(attempt: Attempt | None, estimate: ErrorEstimate) -> float:
    """Return the scaled error that asks the same change of a second-order step. Controllers know only that order."""
    order = 2 if attempt is None or len(attempt.steps) > 1 else attempt.history.newest.order
    return estimate.scaled ** (3 / (order + 1))


class AdaptiveStepper(Wrapper):
    """Chooses the steps of another stepper, so that each local error is at most ``tol + rtol * ‖u‖``.

    Every attribute of the wrapped stepper can be read on this one too.

    Parameters
    ----------
    stepper : DLNTimeStepper or FilteredStepper
        Its ``dt`` is the first step to try.
    tol : float or sequence of float, optional
        The absolute tolerance, or one for each field. It is 0 if only ``rtol`` is given. With neither, each component's
        error is held to 1e-4 of its own range, which needs no units.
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
    estimate : {"full", "paper"}
        The whole local error, or the paper's estimate of its term in the third derivative. The first also follows
        growing modes and data that lie below the tolerance or between the steps.

    Attributes
    ----------
    num_rejections : int
        The attempts so far that were too inaccurate, or whose solve failed.
    num_attempts : int
        All attempts. It exceeds steps plus rejections by two for each attempt at a start, which takes three.
    """

    def __init__(
        self,
        stepper: MultistepStepper,
        tol: float | Sequence[float] | None = None,
        dtmin: float = 0.0,
        dtmax: float = math.inf,
        *,
        rtol: float | Sequence[float] = 0.0,
        norm: Norm | None = None,
        controller: Controller | None = None,
        max_reject: int = 30,
        estimate: str = "full",
    ) -> None:
        if not isinstance(stepper, MultistepStepper):
            raise TypeError(
                f"AdaptiveStepper wraps a fixed-step DLN stepper, not a {type(stepper).__name__}. "
                "For Irksome's own methods, pass adaptive_parameters to TimeStepper."
            )
        if estimate not in ESTIMATES:
            raise ValueError(f'estimate must be "full" or "paper", not {estimate!r}.')
        warn_of_lag(stepper, "Step control")
        self.stepper, self.solve_share = stepper, SOLVE_SHARE
        self._state, self._memory, self._has_warned = _State(), Memory(), False
        self._given_tol, self._has_judged = tol, False
        self.dt_min, self.dt_max = dtmin, dtmax
        self._limits()
        self.max_reject = int(checks.positive("max_reject", max_reject))
        self.controller = stepper.estimates.controller if controller is None else controller
        if isinstance(self.controller, type) or not hasattr(self.controller, "after_acceptance"):
            raise TypeError(f"controller must be a controller object, such as PaperController(), not {controller!r}.")
        with stop_annotating():
            self._tolerance = Tolerance(stepper.layout, stepper.algebraic_mask, tol, rtol, norm)
            self._estimator = ErrorEstimator(stepper, self._tolerance, estimate == "full")
        self._growth = GrowthLimit(stepper, self._estimator.components)

    def __repr__(self) -> str:
        tolerance = "default tolerance" if self._tolerance.is_default else f"tol={self.tol}, rtol={self.rtol}"
        return f"AdaptiveStepper({self.stepper!r}, {tolerance}, {self.num_rejections} rejections)"

    @property
    def num_rejections(self) -> int:
        """The attempts so far that were too inaccurate, or whose solve failed."""
        return self._state.rejections

    @num_rejections.setter
    def num_rejections(self, value: int) -> None:
        self._state.rejections = value

    @property
    def num_attempts(self) -> int:
        """All attempts."""
        return self._state.attempts

    @num_attempts.setter
    def num_attempts(self, value: int) -> None:
        self._state.attempts = value

    @property
    def longest_step(self) -> float:
        """``dt_max``."""
        return float(self.dt_max)

    @property
    def tol(self) -> Any:
        """The absolute tolerance. Without one, it is the L² error that the default allows so far, or else 1e-3."""
        if not self._tolerance.is_default:
            return self._tolerance.tol
        ranges = self._memory.ranges
        return (ranges and DEFAULT_SHARE * float(self._tolerance.of_constants(ranges.widths)[0])) or IN_OWN_NORM

    @tol.setter
    def tol(self, value: Any) -> None:
        self._tolerance.set(value, self.rtol)
        self._given_tol = value

    @property
    def rtol(self) -> Any:
        """The relative tolerance."""
        return self._tolerance.rtol

    @rtol.setter
    def rtol(self, value: Any) -> None:
        self._tolerance.set(self._given_tol, value)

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
        self._check_time()
        with stop_annotating():
            self._begin()
        shortest, longest = self._limits()
        step, state = min(checks.positive("dt", value_of(self.dt)), longest), self._state
        attempt, estimate, setback = self._passing_attempt(step, shortest)
        self.stepper.accept(attempt)
        state.elapsed += self.last_step
        state.setbacks = min(SETBACK_FADING * state.setbacks + setback, MOST_SETBACKS)
        following = attempt.start.newest.step if attempt.is_sliver else self._next_step(attempt, estimate)
        assign(self.dt, min(max(following, shortest), longest))
        if self.num_steps % STEPS_TO_JUDGE == 0 and self._memory.trend is not None and self._memory.trend.slows:
            self._judge_tolerance()
        return estimate.size, self.last_step

    def readings(self) -> dict[str, Any]:
        """Return what else the driver should know of the run, by name."""
        return {**self.stepper.readings(), "review": self._review}

    def snapshot(self) -> Snapshot:
        """Return the state, for a checkpoint."""
        snapshot = self.stepper.snapshot()
        control = {**vars(self._state), "sample": asdict(self._memory.sample)}
        modes = {**self._memory.stored(), **self._growth.stored()}
        return replace(snapshot, state={**snapshot.state, "control": control, "modes": modes})

    def restore(self, snapshot: Snapshot) -> None:
        """Take up the state of a snapshot, which may come from a run with fixed steps."""
        self.stepper.restore(snapshot)
        control, modes = dict(snapshot.state.get("control", {})), snapshot.state.get("modes", {})
        self._memory = Memory.restored(Sample(**control.pop("sample", {})), modes)
        self._state = _State(**control)
        self._growth.restore(modes)

    def take_over(self, snapshot: Snapshot) -> None:
        """Take up a snapshot whose levels were carried over from another mesh."""
        self.restore(snapshot)
        self.stepper.take_over(snapshot)

    def _begin(self) -> None:
        """Forget what a start outdates. If ``t`` has been set back, that is all, as in a new run."""
        state, last = self._state, self.stepper.last_attempt
        if not self.last_step or self.stepper.is_edited():
            if last is not None and value_of(self.t) < last.time:
                self._memory, state.outcomes, state.setbacks, state.since_start = Memory(), [], 0.0, HABIT
                self._growth.restore({})
            state.elapsed = 0.0
            if state.since_start > 0:  # If every step is a start, the motion goes on through them.
                self._memory = replace(self._memory, trend=None)
        self.stepper.estimates.ask_for_damping(self._memory.trend is not None and self._memory.trend.holds_faded_seed)
        if not state.outcomes:
            self._set_accuracy(self._estimator.first_tolerance(self.layout.read(self.u0)))

    def _review(self) -> None:
        self._judge_tolerance()
        with stop_annotating():
            self._growth.review()

    def _judge_tolerance(self) -> None:
        if self._memory.ranges is not None and not self._has_judged:
            message = loose_tolerance(self._tolerance, self._memory.ranges)
            if message is not None:
                self._has_judged = True
                warnings.warn(message, RuntimeWarning, stacklevel=3)

    def _check_time(self) -> None:
        moved = self.last_step + self.stepper.time_slip()
        if not self._has_warned and moved != self.last_step and moved > 1e-6 * self.last_step:
            self._has_warned = True
            warnings.warn(
                f"t has moved by {moved:g}, but the last step was {self.last_step:g}, so u0 is not the solution at t. "
                "Under step control dt holds the next step. Move t by the step that advance() returns: "
                "`error, dt_used = stepper.advance(); t.assign(t + dt_used)`.",
                RuntimeWarning,
                stacklevel=3,
            )

    def _next_step(self, attempt: Attempt, estimate: ErrorEstimate) -> float:
        state, step, pieces = self._state, self.last_step, len(attempt.steps)
        earlier, scaled = state.outcomes[1 - KEPT_OUTCOMES :], _as_of_order_two(attempt, estimate)
        if pieces == 1:
            state.outcomes = [*earlier, (step, scaled)]
        elif attempt.is_imposed and state.since_start < HABIT:  # It counts as the whole step that it was checked by.
            state.outcomes = [*earlier, (step, pieces**2 * scaled)]
        else:  # A start counts as its last half.
            state.outcomes = [*(earlier if len(attempt.start) > 1 else []), (step / pieces, scaled / pieces)]
        state.since_start = 0 if attempt.is_imposed else state.since_start + 1
        self._memory = estimate.memory.after(motion := estimate.motion)
        proposed = self.controller.after_acceptance(state.outcomes, state.setbacks)
        proposed, order = checks.positive("The controller's step", proposed), attempt.history.newest.order
        if motion is None or self._memory.trend is None:
            return proposed
        self._growth.note_step(attempt, motion)
        following = attempt.steps[-1] * self._memory.trend.step_factor(motion, order)
        return min(proposed, following, self._growth.longest_step(order))

    def _set_accuracy(self, nodal_tolerance: Array) -> None:
        self._state.accuracy = (self.solve_share * nodal_tolerance).tolist()

    def _limits(self) -> tuple[float, float]:
        shortest = checks.non_negative("dtmin", self.dt_min)
        longest = min(checks.positive("dtmax", self.dt_max, allow_infinite=True), 1e100)
        if shortest > longest:
            raise ValueError(f"dtmin = {shortest:g} must not exceed dtmax = {longest:g}.")
        return min(max(shortest, SHORTEST_SHARE * self._state.elapsed), longest), longest

    def _passing_attempt(self, step: float, shortest: float) -> tuple[Attempt, ErrorEstimate, bool]:
        """Return the first attempt that meets the tolerance, and whether rejections forced it to restart."""
        rejections, cuts, setback, restart = 0, 0, False, step > FAR_RATIO * self.last_step
        while True:
            attempt, estimate, failure = self._estimated_attempt(step, restart, rejections)
            if attempt is not None and estimate.scaled <= 1:
                with stop_annotating(), _ESTIMATE:
                    shorter = self._step_for_unseen(attempt, estimate, shortest, cuts)
                if shorter is None:
                    return attempt, estimate, setback
                self.num_rejections += 1
                step, cuts = max(shorter, shortest), cuts + 1
                restart |= step < self.last_step / FAR_RATIO
                continue
            self.num_rejections += 1
            rejections += 1
            if self.layout.comm.rank == 0:
                logger.debug("rejected dt = %g at t = %g: %s", step, value_of(self.t), failure or estimate.size)
            is_final, diagnosis = rejections > self.max_reject or (step <= shortest and restart), None
            if failure is not None and (is_final or rejections == 1):
                with stop_annotating():
                    diagnosis = self.stepper.estimates.diagnosis(step, failure, is_final)
            if is_final or diagnosis is not None:
                raise self._dead_end(step, estimate, failure, rejections, diagnosis) from failure
            is_stuck = rejections >= REJECTIONS_BEFORE_RESTART or step <= max(shortest, self.last_step / FAR_RATIO)
            if is_stuck and not restart:
                restart, setback = True, step > self.last_step / FAR_RATIO  # That halves the step too.
            else:
                step = max(
                    step / 4
                    if failure
                    else float(self.controller.after_rejection(step, _as_of_order_two(attempt, estimate))),
                    shortest,
                )

    def _step_for_unseen(self, attempt: Attempt, estimate: ErrorEstimate, shortest: float, cuts: int) -> float | None:
        """Return a shorter step if one that meets the tolerance has passed over data, a seed or a growing mode."""
        motion, memory, step = estimate.motion, estimate.memory, sum(attempt.steps)
        if motion is None or memory.ranges is None:
            return None
        may_cut = step > 1.01 * shortest and cuts < self.max_reject
        missed, points = missed_data(self.stepper, attempt, estimate, self._state.elapsed) if may_cut else (None, [])
        if missed is not None:
            excess = self._estimator.scaled_effect(estimate, missed)
            if excess > 1:
                foreseen = self._estimator.foreseeing(estimate, self._memory.ranges, missed)
                self._memory = replace(self._memory, foreseen=foreseen)
                return step * max(0.5 / excess, 0.2)
        if may_cut and memory.trend is None and cuts < MOST_CUTS_OF_A_START and motion.ratios.max() > 1:
            return step * max(0.7 / motion.ratios.max(), 0.2)
        is_long = estimate.scaled < UNLIMITED or step > LONG / 2 * self._state.elapsed
        if is_long and self._growth.hides_growth(attempt, points, memory.ranges.size):
            return step / 2
        self._growth.update(attempt, motion, memory.trend, memory.ranges.size, is_long)
        longest = len(attempt.steps) * self._growth.longest_step(attempt.history.newest.order)
        if step <= TOO_LONG * longest:
            return None
        if not may_cut and step > FAR_TOO_LONG * longest:
            self._growth.warn_of_long_steps(attempt.time)
        return longest if may_cut else None

    def _estimated_attempt(
        self, step: float, restart: bool, rejections: int
    ) -> tuple[Attempt | None, ErrorEstimate, Exception | None]:
        try:
            attempt, error = self._attempt_with_error(step, restart, rejections)
        except fd.ConvergenceError as failure:
            return None, ErrorEstimate(math.inf, math.inf), failure
        if error is None:
            return attempt, ErrorEstimate(0.0, 0.0), None
        # An edit of u may give a pressure an impulse, which a shorter step only makes larger.
        may_jump = rejections >= REJECTIONS_BEFORE_JUMP or (attempt.is_imposed and self._state.since_start < HABIT)
        with stop_annotating(), _ESTIMATE:
            estimate = self._estimator(attempt, error, self._memory, not may_jump)
        self._memory = replace(self._memory, foreseen=estimate.memory.foreseen)
        if estimate.nodal_tolerance is not None:
            self._set_accuracy(estimate.nodal_tolerance)
        return attempt, estimate, None

    def _attempt_with_error(self, step: float, restart: bool, rejections: int) -> tuple[Attempt, Array | None]:
        share = 1.0 if self._state.outcomes or rejections else FIRST_SOLVE_SHARE

        def attempt(step: float, **kwargs: Any) -> Attempt:
            self.num_attempts += 1
            return self.stepper.attempt(step, accuracy=share * np.array(self._state.accuracy), **kwargs)

        whole = attempt(step, restart=restart)
        if whole.is_sliver:
            return whole, None
        if len(whole.start) > 1 and (error := self.stepper.estimates.local_error(whole)) is not None:
            return whole, error
        # Too few levels for an estimate. Two half steps give Richardson's, and leave enough levels for the next step.
        halves = attempt(step / 2, after=attempt(step / 2, beside=whole))
        return halves, self.stepper.estimates.start_error(whole, halves)

    def _dead_end(
        self, step: float, estimate: ErrorEstimate, failure: Exception | None, rejections: int, diagnosis: str | None
    ) -> StepControlError:
        time = value_of(self.t)
        if diagnosis is not None:
            message = f"No step can be accepted at t = {time:.15g}: the solve failed. {diagnosis}"
            return StepControlError(message, time, step, math.inf)
        if failure is not None:
            cause = f"the solve failed ({' '.join(str(failure).split())})"
            advice = "Check that the data are finite and the solver suits the problem"
        else:
            cause = f"the error estimate is {estimate.size:.3g}, which is {estimate.scaled:.3g} times the tolerance"
            advice = "Check whether the solution blows up, or the data jump and need a stop time; or raise tol"
        limit = "raise max_reject" if rejections > self.max_reject else f"lower dtmin (now {self.dt_min:g})"
        limit = "" if rejections <= self.max_reject and step > self.dt_min else f", or {limit}"
        message = f"No step can be accepted at t = {time:.15g}: with dt = {step:.3g} {cause}. {advice}{limit}."
        return StepControlError(message, time, step, estimate.size)
