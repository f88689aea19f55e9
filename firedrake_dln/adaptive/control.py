"""Step control: whether an attempt is good enough, and what to try next."""

from __future__ import annotations

import logging
import math
import warnings
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import stop_annotating

from ..numerics import checks
from ..numerics.controllers import Controller, Outcome
from ..numerics.history import Array
from ..stepping.loop import Candidate, Control, Trial
from ..stepping.protocol import Stored
from ..stepping.state import Attempt, Slot, State
from ..stepping.system import System
from .data import LONG, UNLIMITED, missed_data
from .estimator import ErrorEstimate, ErrorEstimator
from .growth import FAR_TOO_LONG, TOO_LONG, Growth, GrowthLimit
from .memory import Memory, Sample
from .ranges import DEFAULT_SHARE, loose_tolerance
from .tolerance import IN_OWN_NORM, PerField, Tolerance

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


@dataclass
class Settings:
    """What the user has chosen, and may change between steps."""

    tolerance: Tolerance
    controller: Controller
    shortest: float = 0.0
    longest: float = math.inf
    max_reject: int = 30
    #: Whether the whole local error counts, or the paper's estimate alone.
    is_full: bool = True
    solve_share: float = SOLVE_SHARE


@dataclass
class Counts:
    """The work so far, which decides nothing."""

    rejections: int = 0
    attempts: int = 0


@dataclass(frozen=True, eq=False)
class ControlState:
    """Step control's part of a `State`."""

    #: The last steps with their scaled errors, and the time and the steps since the last start.
    outcomes: list[Outcome] = field(default_factory=list)
    elapsed: float = 0.0
    since_start: int = HABIT
    #: A fading count of the restarts that rejections have forced.
    setbacks: float = 0.0
    #: The error that a solve may leave in each field, in the Euclidean norm.
    accuracy: list[float] = field(default_factory=list)
    memory: Memory = Memory()
    growth: Growth = Growth()


#: Its entries that a checkpoint holds as they are.
_PLAIN = ("outcomes", "elapsed", "since_start", "setbacks", "accuracy")
_FAILED = ErrorEstimate(math.inf, math.inf)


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


def checked_controller(controller: Controller) -> Controller:
    """Return a controller, or refuse what is none."""
    if isinstance(controller, type) or not hasattr(controller, "after_acceptance"):
        raise TypeError(f"controller must be a controller object, such as PaperController(), not {controller!r}.")
    return controller


def _as_of_order_two(attempt: Attempt, estimate: ErrorEstimate) -> float:
    """Return the scaled error that asks the same change of a second-order step. Controllers know only that order."""
    order = 2 if len(attempt.steps) > 1 else attempt.history.newest.order
    return estimate.scaled ** (3 / (order + 1))


class StepControl(Control):
    """Holds each local error to the tolerance. What it learns travels in the state of a trial or a candidate."""

    def __init__(
        self, system: System, settings: Settings, counts: Counts | None = None, slot: Slot[ControlState] | None = None
    ) -> None:
        super().__init__(system)
        self.settings, self.counts, self._slot = settings, counts or Counts(), slot or Slot(ControlState())
        self._warned: set[str] = set()
        self._limits(0.0)
        self._estimator = ErrorEstimator(system, settings.tolerance, settings.is_full)
        self._growth = GrowthLimit(system, self._estimator.components)

    def on(self, system: System) -> StepControl:
        """Return a control with the very same settings, counts and slot for another system of the same equation."""
        return StepControl(system, self.settings, self.counts, self._slot)

    @property
    def rejections(self) -> int:
        """The rejected attempts so far."""
        return self.counts.rejections

    def count_rejection(self) -> None:
        """Count an attempt that has been turned down."""
        self.counts.rejections += 1

    @property
    def longest_step(self) -> float:
        """The user's limit."""
        return float(self.settings.longest)

    def absolute_tolerance(self, state: State) -> PerField:
        """Return the user's, or else the L² error that the default allows so far."""
        tolerance, ranges = self.settings.tolerance, state.part(self._slot).memory.ranges
        if tolerance.tol is not None:
            return tolerance.tol
        return (ranges and DEFAULT_SHARE * float(tolerance.of_constants(ranges.widths)[0])) or IN_OWN_NORM

    def first_trial(self, state: State, time: float, step: float) -> Trial:
        """Forget what a start outdates. If ``t`` has been set back, that is all, as in a new run."""
        self._check_time(state, time)
        own = state.part(self._slot)
        if state.is_given or not state.last_step:
            own = ControlState() if time < state.step_start else own
            # If every step is a start, the motion goes on through them.
            own = replace(own, elapsed=0.0, memory=replace(own.memory, trend=None) if own.since_start else own.memory)
        self.system.estimates.ask_for_damping(own.memory.trend is not None and own.memory.trend.holds_faded_seed)
        if not own.outcomes:
            with stop_annotating():
                own = self._with_accuracy(own, self._estimator.first_tolerance(state.history.newest.values))
        step = min(step, self._limits(own.elapsed)[1])
        return Trial(self, state.with_part(self._slot, own), time, step, restart=step > FAR_RATIO * state.last_step)

    def attempt(self, trial: Trial) -> Candidate | Trial:
        """Solve a trial, and return its result if that meets the tolerance and passes over nothing."""
        own = trial.state.part(self._slot)
        try:
            attempt, error = self._attempt_with_error(trial, own)
        except fd.ConvergenceError as failure:
            return self.after_failure(trial, failure)
        with stop_annotating(), _ESTIMATE:
            estimate, own = self._estimated(trial, attempt, error, own)
            shorter, own = self._step_for_unseen(trial, attempt, estimate, own) if estimate.scaled <= 1 else (None, own)
        trial = replace(trial, state=trial.state.with_part(self._slot, own))
        if not estimate.scaled <= 1:
            return self._after_rejection(trial, attempt, estimate)
        if shorter is None:
            return self._candidate(trial, attempt, estimate, own)
        self.count_rejection()
        step = max(shorter, self._limits(own.elapsed)[0])
        restart = trial.restart or step < trial.state.last_step / FAR_RATIO
        return replace(trial, step=step, restart=restart, cuts=trial.cuts + 1)

    def after_failure(self, trial: Trial, failure: Exception) -> Trial:
        """Return a shorter trial, or raise `StepControlError`."""
        return self._after_rejection(trial, failure, _FAILED)

    def review(self, state: State) -> None:
        """Warn of a tolerance that means nothing, and of an unstable end."""
        own = state.part(self._slot)
        self._judge_tolerance(own.memory)
        with stop_annotating():
            self._growth.review(own.growth, state)

    def handed_over(self, source: State, target: State) -> State:
        """Return one state with this control's part of another."""
        return target.with_part(self._slot, source.part(self._slot))

    def stored(self, state: State) -> Stored:
        """Return its part of a state, and its counts."""
        own = state.part(self._slot)
        control = {**{name: getattr(own, name) for name in _PLAIN}, **vars(self.counts)}
        return {
            "control": {**control, "sample": asdict(own.memory.sample)},
            "modes": {**own.memory.stored(), **own.growth.stored()},
        }

    def restored(self, state: State, stored: Stored) -> State:
        """Return a state with the part that `stored` has described, or a new one after a run with fixed steps."""
        control, modes = stored.get("control", {}), stored.get("modes", {})
        self.counts.rejections, self.counts.attempts = control.get("rejections", 0), control.get("attempts", 0)
        plain = {name: control[name] for name in _PLAIN if name in control}
        memory = Memory.restored(Sample(**control.get("sample", {})), modes)
        return state.with_part(self._slot, ControlState(**plain, memory=memory, growth=Growth.restored(modes)))

    def _attempt_with_error(self, trial: Trial, own: ControlState) -> tuple[Attempt, Array | None]:
        system, step = self.system, trial.step
        accuracy = (1.0 if own.outcomes or trial.rejections else FIRST_SOLVE_SHARE) * np.array(own.accuracy)
        self.counts.attempts += 1
        whole = system.attempt(trial.state, trial.time, step, accuracy, restart=trial.restart)
        if whole.is_sliver:
            return whole, None
        if len(whole.start) > 1 and (error := system.estimates.local_error(whole)) is not None:
            return whole, error
        # Too few levels for an estimate. Two half steps give Richardson's, and leave enough levels for the next step.
        self.counts.attempts += 1
        half = system.beside(whole, step / 2, accuracy)
        self.counts.attempts += 1
        halves = system.after(half, step / 2, accuracy)
        return halves, system.estimates.start_error(whole, halves)

    def _estimated(
        self, trial: Trial, attempt: Attempt, error: Array | None, own: ControlState
    ) -> tuple[ErrorEstimate, ControlState]:
        """Return the estimate, and what even a rejected attempt teaches."""
        if error is None:
            return ErrorEstimate(0.0, 0.0), own
        # An edit of u may give a pressure an impulse, which a shorter step only makes larger.
        may_jump = trial.rejections >= REJECTIONS_BEFORE_JUMP or (attempt.is_imposed and own.since_start < HABIT)
        estimate = self._estimator(attempt, error, own.memory, not may_jump)
        own = replace(own, memory=replace(own.memory, foreseen=estimate.memory.foreseen))
        return estimate, own if estimate.nodal_tolerance is None else self._with_accuracy(own, estimate.nodal_tolerance)

    def _step_for_unseen(
        self, trial: Trial, attempt: Attempt, estimate: ErrorEstimate, own: ControlState
    ) -> tuple[float | None, ControlState]:
        """Return a shorter step if one that meets the tolerance has passed over data, a seed or a growing mode."""
        motion, memory, step = estimate.motion, estimate.memory, sum(attempt.steps)
        if motion is None or memory.ranges is None:
            return None, own
        may_cut = step > 1.01 * self._limits(own.elapsed)[0] and trial.cuts < self.settings.max_reject
        missed, points = missed_data(self.system, attempt, estimate, own.elapsed) if may_cut else (None, [])
        if missed is not None and (excess := self._estimator.scaled_effect(estimate, missed)) > 1:
            foreseen = self._estimator.foreseeing(estimate, own.memory.ranges, missed)
            return step * max(0.5 / excess, 0.2), replace(own, memory=replace(own.memory, foreseen=foreseen))
        if may_cut and memory.trend is None and trial.cuts < MOST_CUTS_OF_A_START and motion.ratios.max() > 1:
            return step * max(0.7 / motion.ratios.max(), 0.2), own
        is_long = estimate.scaled < UNLIMITED or step > LONG / 2 * own.elapsed
        if is_long and self._growth.hides_growth(own.growth, attempt, points, memory.ranges.size):
            return step / 2, own
        growth = self._growth.updated(own.growth, attempt, motion, memory.trend, memory.ranges.size, is_long)
        longest = len(attempt.steps) * growth.longest_step(attempt.history.newest.order)
        if not may_cut and step > FAR_TOO_LONG * longest:
            self._growth.warn_of_long_steps(growth, attempt.time)
        return longest if may_cut and step > TOO_LONG * longest else None, replace(own, growth=growth)

    def _candidate(self, trial: Trial, attempt: Attempt, estimate: ErrorEstimate, own: ControlState) -> Candidate:
        state, (shortest, longest) = self.system.result(attempt), self._limits(own.elapsed)
        setbacks = min(SETBACK_FADING * own.setbacks + trial.is_forced, MOST_SETBACKS)
        own = replace(own, elapsed=own.elapsed + state.last_step, setbacks=setbacks)
        following = attempt.start.newest.step
        if not attempt.is_sliver:
            following, own = self._next_step(attempt, estimate, own)
        if state.steps % STEPS_TO_JUDGE == 0 and own.memory.trend is not None and own.memory.trend.slows:
            self._judge_tolerance(own.memory)
        following = min(max(following, shortest), longest)
        return Candidate(trial, attempt, state.with_part(self._slot, own), estimate.size, following)

    def _next_step(self, attempt: Attempt, estimate: ErrorEstimate, own: ControlState) -> tuple[float, ControlState]:
        step, pieces, motion = sum(attempt.steps), len(attempt.steps), estimate.motion
        earlier, scaled = own.outcomes[1 - KEPT_OUTCOMES :], _as_of_order_two(attempt, estimate)
        if pieces == 1:
            outcomes = [*earlier, (step, scaled)]
        elif attempt.is_imposed and own.since_start < HABIT:  # It counts as the whole step that it was checked by.
            outcomes = [*earlier, (step, pieces**2 * scaled)]
        else:  # A start counts as its last half.
            outcomes = [*(earlier if len(attempt.start) > 1 else []), (step / pieces, scaled / pieces)]
        since_start = 0 if attempt.is_imposed else own.since_start + 1
        own = replace(own, outcomes=outcomes, since_start=since_start, memory=estimate.memory.after(motion))
        proposed = self.settings.controller.after_acceptance(outcomes, own.setbacks)
        proposed, order = checks.positive("The controller's step", proposed), attempt.history.newest.order
        if motion is None or own.memory.trend is None:
            return proposed, own
        growth = self._growth.after_step(own.growth, attempt, motion)
        following = attempt.steps[-1] * own.memory.trend.step_factor(motion, order)
        return min(proposed, following, growth.longest_step(order)), replace(own, growth=growth)

    def _after_rejection(self, trial: Trial, outcome: Attempt | Exception, estimate: ErrorEstimate) -> Trial:
        """Return the next trial after an attempt that has missed the tolerance, or after a failure."""
        self.count_rejection()
        trial, failure = replace(trial, rejections=trial.rejections + 1), None
        step, last, shortest = trial.step, trial.state.last_step, self._limits(trial.state.part(self._slot).elapsed)[0]
        is_final, diagnosis = trial.rejections > self.settings.max_reject or (step <= shortest and trial.restart), None
        if isinstance(outcome, Exception):
            failure = outcome
            if is_final or trial.rejections == 1:
                with stop_annotating():
                    diagnosis = self.system.diagnosis(trial.state, trial.time, step, failure, is_final)
        if self.system.layout.comm.rank == 0:
            logger.debug("rejected dt = %g at t = %g: %s", step, trial.time, failure or estimate.size)
        if is_final or diagnosis is not None:
            raise self._dead_end(trial, estimate, failure, diagnosis) from failure
        is_stuck = trial.rejections >= REJECTIONS_BEFORE_RESTART or step <= max(shortest, last / FAR_RATIO)
        if is_stuck and not trial.restart:
            return replace(trial, restart=True, is_forced=step > last / FAR_RATIO)  # That halves the step too.
        if isinstance(outcome, Exception):
            return replace(trial, step=max(step / 4, shortest))
        shorter = self.settings.controller.after_rejection(step, _as_of_order_two(outcome, estimate))
        return replace(trial, step=max(float(shorter), shortest))

    def _dead_end(
        self, trial: Trial, estimate: ErrorEstimate, failure: Exception | None, diagnosis: str | None
    ) -> StepControlError:
        time, step, shortest = trial.time, trial.step, self.settings.shortest
        if diagnosis is not None:
            message = f"No step can be accepted at t = {time:.15g}: the solve failed. {diagnosis}"
            return StepControlError(message, time, step, math.inf)
        if failure is not None:
            cause = f"the solve failed ({' '.join(str(failure).split())})"
            advice = "Check that the data are finite and the solver suits the problem"
        else:
            cause = f"the error estimate is {estimate.size:.3g}, which is {estimate.scaled:.3g} times the tolerance"
            advice = "Check whether the solution blows up, or the data jump and need a stop time; or raise tol"
        if trial.rejections > self.settings.max_reject:
            advice += ", or raise max_reject"
        elif step <= shortest:
            advice += f", or lower dtmin (now {shortest:g})"
        message = f"No step can be accepted at t = {time:.15g}: with dt = {step:.3g} {cause}. {advice}."
        return StepControlError(message, time, step, estimate.size)

    def _with_accuracy(self, own: ControlState, nodal_tolerance: Array) -> ControlState:
        return replace(own, accuracy=(self.settings.solve_share * nodal_tolerance).tolist())

    def _limits(self, elapsed: float) -> tuple[float, float]:
        shortest = checks.non_negative("dtmin", self.settings.shortest)
        longest = min(checks.positive("dtmax", self.settings.longest, allow_infinite=True), 1e100)
        if shortest > longest:
            raise ValueError(f"dtmin = {shortest:g} must not exceed dtmax = {longest:g}.")
        return min(max(shortest, SHORTEST_SHARE * elapsed), longest), longest

    def _judge_tolerance(self, memory: Memory) -> None:
        if memory.ranges is not None and (message := loose_tolerance(self.settings.tolerance, memory.ranges)):
            self._warn("tolerance", message)

    def _check_time(self, state: State, time: float) -> None:
        moved = state.last_step + state.slip(time)
        if moved != state.last_step and moved > 1e-6 * state.last_step:
            self._warn(
                "time",
                f"t has moved by {moved:g}, but the last step was {state.last_step:g}, so u0 is not the solution at t. "
                "Under step control dt holds the next step. Move t by the step that advance() returns: "
                "`error, dt_used = stepper.advance(); t.assign(t + dt_used)`.",
            )

    def _warn(self, kind: str, message: str) -> None:
        if kind not in self._warned:
            self._warned.add(kind)
            warnings.warn(message, RuntimeWarning, stacklevel=7)
