"""The one loop of a step: attempt, check, and try again. It changes nothing, and its caller commits the result."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import firedrake as fd
from pyadjoint import stop_annotating

from .protocol import Stored
from .state import Attempt, State
from .system import System


@dataclass(frozen=True, eq=False)
class Trial:
    """A step that is to be tried, with what the earlier trials of the same call have led to."""

    control: Control
    state: State
    time: float
    step: float
    #: Whether to leave the history aside, and whether rejections have forced that.
    restart: bool = False
    is_forced: bool = False
    #: The trials that have failed or missed the tolerance; that have passed over something; that have left the mesh.
    rejections: int = 0
    cuts: int = 0
    remeshes: int = 0


@dataclass(frozen=True, eq=False)
class Candidate:
    """An attempt that has passed so far, and the state to which it leads."""

    trial: Trial
    attempt: Attempt
    state: State
    #: Under step control: its error estimate, and the step to try next.
    error: float | None = None
    next_step: float | None = None


#: Lets a candidate pass, or says what to try in its place.
Check = Callable[[Candidate], Candidate | Trial]


def passing_step(trial: Trial, checks: Sequence[Check] = ()) -> Candidate:
    """Return the first candidate that passes the trial's control and then each check."""
    verdict: Candidate | Trial = trial
    while isinstance(verdict, Trial):
        verdict = verdict.control.attempt(verdict)
        for check in checks:
            verdict = check(verdict) if isinstance(verdict, Candidate) else verdict
    return verdict


class Control:
    """Chooses the steps of a system. This one takes the caller's, and `StepControl` overrides it."""

    def __init__(self, system: System) -> None:
        self.system = system

    def on(self, system: System) -> Control:
        """Return the same control for another system of the same equation."""
        return Control(system)

    @property
    def rejections(self) -> int:
        """The rejected attempts so far."""
        return 0

    @property
    def longest_step(self) -> float | None:
        """The limit of the steps that it chooses, or None if the caller does."""
        return None

    def count_rejection(self) -> None:
        """Count an attempt that a check has turned down."""

    def first_trial(self, state: State, time: float, step: float) -> Trial:
        """Return what to try first, where the caller asks for ``step``."""
        return Trial(self, state, time, step)

    def attempt(self, trial: Trial) -> Candidate | Trial:
        """Solve a trial, and return its result or what to try in its place."""
        try:
            attempt = self.system.attempt(trial.state, trial.time, trial.step)
        except fd.ConvergenceError as failure:
            with stop_annotating():
                advice = self.system.advice(trial.state, trial.time, trial.step, failure)
            failure.args = (f"{failure} {advice}".rstrip(),)
            raise
        return Candidate(trial, attempt, self.system.result(attempt))

    def after_failure(self, trial: Trial, failure: Exception) -> Trial:
        """Return what to try after a solve has failed, or raise an error."""
        raise failure

    def review(self, state: State) -> None:
        """Warn of what only a whole run shows."""

    def handed_over(self, source: State, target: State) -> State:
        """Return one state with this control's part of another."""
        return target

    def stored(self, state: State) -> Stored:
        """Return its part of a state, and its counts."""
        return {}

    def restored(self, state: State, stored: Stored) -> State:
        """Return a state with the part that `stored` has described."""
        return state
