"""The error of a whole run, from a second run that takes each step in two halves."""

from __future__ import annotations

import math
import warnings
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import annotate_tape, stop_annotating

from ..numerics.history import Array, Level
from ..solvers.assembly import Watch
from ..stepping.base import Core, core_of, refuse_noise
from ..stepping.loop import Candidate, Trial, passing_step
from ..stepping.multistep import MultistepStepper
from ..stepping.protocol import Snapshot, Stored
from ..stepping.state import Attempt, Slot, State
from .components import Components
from .stepper import AdaptiveStepper
from .wrapper import Wrapper, warn_of_lag

#: The share of the tolerance that a solve may leave. Extrapolation removes the steps' errors, but not those of solves.
EXTRAPOLATION_SOLVE_SHARE = 1e-3
#: A half step has an eighth of the error, and there are two of them.
HALF_STEP_SHARE = 0.25
#: Once the runs differ by this share of a component's range anywhere, their errors are no longer in proportion.
DRIFT = 0.25
#: From rest a component grows like a power of t, whose first steps have a large relative error at any dt. So for this
#: many steps it is not judged while its range doubles.
FIRST_MOVES = 5
#: So many changes of the data without a restart get a warning.
MANY_JUMPS = 5


@dataclass(frozen=True, eq=False)
class WholeRun:
    """The run of whole steps, as a part of the halved run's `State`."""

    state: State
    #: The halved run's level at the same time.
    halved: Level
    #: For each component: its extremes so far, its noise, and the steps since it has had a range.
    extremes: Array
    noise: Array
    moves: Array

    @property
    def gap(self) -> Array:
        """The halved run less this one."""
        return self.halved.values - self.state.history.newest.values


class RichardsonStepper(Wrapper):
    """Takes each step of another stepper whole, and again in two halves, to tell the error of the whole run.

    ``u0`` holds the halved run, so the energy law, bounds and conservation hold for it. It has every attribute of the
    wrapped stepper too.

    Parameters
    ----------
    stepper : DLNTimeStepper, FilteredStepper or AdaptiveStepper
        Under step control it chooses the whole steps. Both runs begin at its present state.
    """

    def __init__(self, stepper: MultistepStepper | AdaptiveStepper) -> None:
        if not isinstance(stepper, MultistepStepper | AdaptiveStepper):
            raise TypeError(
                f"RichardsonStepper wraps a fixed or adaptive DLN stepper on one mesh, not a {type(stepper).__name__}."
            )
        if stepper.method.has_variable_order:
            raise ValueError(
                "RichardsonStepper cannot wrap VariableOrder, since its rule needs one known order. "
                "Use ModifiedDLN() or DLN(), or compare runs at two tolerances."
            )
        refuse_noise(stepper, "RichardsonStepper", "its rule needs order 2. Compare runs at two steps with one seed.")
        warn_of_lag(stepper, "RichardsonStepper")
        core = core_of(stepper)
        # The user's system takes the halves, so all that it tells is of the run in u0.
        self._twin = core_of(stepper.twin()).integrator
        with stop_annotating():
            self._inner, self._core = stepper, Core(core.integrator, core.control.on(self._twin.system), core.model)
            self._norms, self._parts = self._system.norms(None), Components(self._system)
        #: It holds None until the first step: both runs then have the same state.
        self._slot: Slot[WholeRun | None] = Slot(None)
        self._has_warned, self._steps_on_new_data = False, 0
        self._data = Watch(self.coefficients(), [], vars(self._system.written_in).values())
        if isinstance(stepper, AdaptiveStepper):
            self._settings.solve_share = EXTRAPOLATION_SOLVE_SHARE

    def __repr__(self) -> str:
        return f"RichardsonStepper({self.stepper!r}, global error {self.global_error:.2g})"

    @property
    def global_error(self) -> float:
        """The estimated L² error of ``u0``, in time and against the exact solution on the same mesh."""
        if (whole := self._compared_last()) is None:
            return 0.0
        with stop_annotating():
            return math.hypot(*self._norms(whole.gap)) / 3

    def extrapolated(self) -> fd.Function:
        """Return a new Function that combines the two runs, and is of higher order. It may miss bounds a little."""
        values, whole = self.layout.read(self.u0), self._compared_last()
        better = fd.Function(self.layout.V, name=self.u0.name())
        self.layout.write(better, values if whole is None else values + whole.gap / 3)
        return better

    def advance(self) -> tuple[float, float] | None:
        """Take one step in both runs, and return what the wrapped stepper returns.

        Raises
        ------
        ValueError
            If ``u0`` has been edited since the last step. The other run cannot know what that would do to it.
        """
        return super().advance()

    def _passing_step(self) -> Candidate:
        if annotate_tape():
            raise NotImplementedError("firedrake.adjoint cannot tape a RichardsonStepper. Tape the stepper inside it.")
        halved, old, control = self._integrator.present(), self._whole, self._core.control
        self._watch_data(halved)

        def check(candidate: Candidate) -> Candidate | Trial:
            try:
                with self._integrator.showing(halved):
                    attempt = self._halved(halved, candidate.attempt)
            except fd.ConvergenceError as failure:
                failure.args = (f"A half step failed: {failure}",)
                return control.after_failure(candidate.trial, failure)
            self._twin.commit(candidate.state, candidate.attempt)
            return replace(candidate, attempt=attempt)

        with self._showing_whole_run():
            whole = halved if old is None else self._twin.present()
            step = passing_step(self._first_trial(control.handed_over(halved, whole)), [check])
        self._data.changed()  # What before_solve sets is smooth.
        state = control.handed_over(step.state, self._system.result(step.attempt))
        return replace(step, state=state.with_part(self._slot, self._compared(old, step.state, step.attempt)))

    def solver_stats(self) -> tuple[int, ...]:
        """Return the number of steps, and the nonlinear and linear iterations of both runs."""
        (steps, nonlinear, linear, *rest), work = super().solver_stats(), self._twin.system.work
        return steps, nonlinear + work.nonlinear, linear + work.linear, *rest

    def readings(self) -> dict[str, Any]:
        """Return what else a `Result` should hold of the run, by name."""
        return {**super().readings(), "global_error": self.global_error}

    def set_history(self, *arguments: Any, **keywords: Any) -> None:
        """Give the level before ``u0``, and begin both runs afresh from there."""
        super().set_history(*arguments, **keywords)
        self._keep(None)

    def invalidate_jacobian(self) -> None:
        """Have the Jacobians assembled afresh."""
        super().invalidate_jacobian()
        self._twin.system.invalidate_jacobian()

    def rewind(self, time: float) -> None:
        """End the last step of both runs at ``time``."""
        if (whole := self._whole) is None:
            return super().rewind(time)
        with self._showing_whole_run():
            self._twin.rewind(time)
            state = self._twin.state
        super().rewind(time)
        return self._keep(replace(whole, state=state, halved=self._integrator.state.history.newest))

    def description(self) -> Stored:
        """Return what a snapshot must have in common with this stepper."""
        return {**super().description(), "the number of runs": 2}

    def snapshot(self) -> Snapshot:
        """Return the state of both runs, for a checkpoint."""
        halves = whole = self._integrator.snapshot()
        own = None
        if (run := self._whole) is not None:
            with self._showing_whole_run():
                whole = self._twin.snapshot()
            of_fields = [run.extremes[:, self._parts.fields == i].max(axis=1) for i in range(len(self.V))]
            components = np.vstack([run.extremes, run.noise, run.moves]).tolist()
            own = {"halves": halves.state, "range": np.transpose(of_fields).tolist(), "components": components}
        state = {**whole.state, **self._core.control.stored(self._integrator.state), "richardson": own}
        return Snapshot(self.description(), halves.history, state, whole.history)

    def restore(self, snapshot: Snapshot) -> None:
        """Take up the state of a snapshot."""
        assert snapshot.companion is not None
        run, work = None, self._twin.system.work
        work.nonlinear = work.linear = 0
        if (own := snapshot.state["richardson"]) is not None:
            self._twin.system.variables = self._system.variables
            self._twin.restore(replace(snapshot, history=snapshot.companion))
            # An older checkpoint has only the range of each field.
            extremes = np.array(own["range"])[:, self._parts.fields]
            scales = np.array(own.get("components", [*extremes, 0 * extremes[0], 0 * extremes[0] + FIRST_MOVES]))
            run = WholeRun(self._twin.state, snapshot.history.newest, scales[:2], scales[2], scales[3])
        self._integrator.restore(snapshot if own is None else replace(snapshot, state=own["halves"]))
        self._integrator.state = self._core.control.restored(self._integrator.state, snapshot.state)
        self._keep(run and replace(run, halved=self._integrator.state.history.newest))

    @property
    def _whole(self) -> WholeRun | None:
        return self._integrator.state.part(self._slot)

    def _compared_last(self) -> WholeRun | None:
        if (whole := self._whole) is not None and whole.halved is not self._integrator.state.history.newest:
            warnings.warn(
                f"This RichardsonStepper knows the error only up to t = {whole.state.time:g}: the run has since "
                "been changed through another stepper.",
                RuntimeWarning,
                stacklevel=3,
            )
        return whole

    def _keep(self, whole: WholeRun | None) -> None:
        self._integrator.state = self._integrator.state.with_part(self._slot, whole)

    def _showing_whole_run(self) -> AbstractContextManager[None]:
        """Let the twin and ``u0`` hold the run of whole steps, with what the user has done to the halved one."""
        halved, whole, system = self._integrator.state, self._whole, self._twin.system
        system.variables, system.estimates.tolerance_share = self._system.variables, self.tolerance_share
        if whole is None:
            return self._twin.showing(self._integrator.with_edits())
        edit, algebraic = self.layout.read(self.u0) - whole.halved.values, self.algebraic_mask
        has_other_scalars = self._system.present_scalars not in (None, whole.halved.scalars)
        if self.layout.anywhere((edit if algebraic is None else edit[~algebraic]).any() or has_other_scalars):
            raise ValueError(
                "u0 has been edited since the last step, or a scalar has, and RichardsonStepper cannot tell how that "
                "moves the error. Wrap the stepper in a new RichardsonStepper to count the error from here on."
            )
        state = replace(whole.state, steps=halved.steps)
        has_other_history = halved.is_given or halved.history.newest is not whole.halved
        return self._twin.showing(state.restarted() if has_other_history else state)

    def _watch_data(self, state: State) -> None:
        """Warn of data that the user keeps setting between steps. A step whose history spans a jump has order 1."""
        boundary, imposed = self._system.boundary_level(state.time), state.history.newest.values
        has_changed = self._data.changed() or (
            not np.allclose(boundary[self.dirichlet_mask], imposed[self.dirichlet_mask], rtol=1e-9, atol=0)
        )
        if self.layout.anywhere(has_changed) and not state.is_given and self._whole is not None:
            self._steps_on_new_data += 1
            if self._steps_on_new_data == MANY_JUMPS:
                warnings.warn(
                    "Data keep changing between steps, so both runs of RichardsonStepper are of first order, and "
                    "global_error is too small. Write the data in t, set them in before_solve, or call restart() "
                    "after each jump.",
                    RuntimeWarning,
                    stacklevel=5,
                )

    def _halved(self, state: State, whole: Attempt) -> Attempt:
        """Repeat an attempt in halves, and as a start if it was one."""
        if whole.is_sliver:
            return self._system.attempt(state, whole.time, whole.steps[0])
        accuracy = None if whole.accuracy is None else HALF_STEP_SHARE * whole.accuracy
        first, *rest = (step / 2 for step in whole.steps for _ in range(2))
        attempt = self._system.attempt(state, whole.time, first, accuracy, restart=len(whole.start) == 1)
        for step in rest:
            attempt = self._system.after(attempt, step, accuracy)
        return attempt

    def _compared(self, old: WholeRun | None, whole: State, halves: Attempt) -> WholeRun:
        """Return the run of whole steps after one more, and warn once the runs have drifted apart."""
        parts, halved = self._parts, halves.history.newest
        if old is None:
            extremes = parts.extremes(halves.start.newest.values)
            moves = np.where(extremes.sum(axis=0) > 0, float(FIRST_MOVES), 0.0)
            old = WholeRun(whole, halved, extremes, np.zeros(len(parts.fields)), moves)
        extremes = np.maximum(old.extremes, parts.extremes(halved.values))
        spans = extremes.sum(axis=0)
        new = WholeRun(whole, halved, extremes, old.noise, old.moves + (spans > old.noise))
        gaps, is_setting_out = parts.peaks(new.gap), (new.moves <= FIRST_MOVES) & (spans > 2 * old.extremes.sum(axis=0))
        is_apart = (gaps > DRIFT * spans) & ~is_setting_out
        if self._has_warned or not (is_apart & (gaps > new.noise)).any():
            return new
        new = replace(new, noise=np.maximum(new.noise, parts.noise(halves)))
        if (is_apart & (gaps > new.noise)).any():
            self._has_warned = True
            warnings.warn(
                f"At t = {halves.time:g} the two runs of RichardsonStepper differ by more than a quarter of the "
                "solution's range, so global_error and extrapolated() cannot be trusted. Take shorter steps.",
                RuntimeWarning,
                stacklevel=5,
            )
        return new
