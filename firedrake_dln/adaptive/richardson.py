"""The error of a whole run, from a second run that takes each step in two halves."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import annotate_tape, stop_annotating

from .._dofs import set_constant, value_of
from ..numerics.history import Array
from ..stepping.multistep import Attempt, MultistepStepper
from ..stepping.protocol import Snapshot, Wrapper
from .components import Components
from .stepper import AdaptiveStepper, StepControlError, warn_of_lag
from .tolerance import FieldNorms

#: The share of the tolerance that a solve may leave. Extrapolation removes the steps' errors, but not those of solves.
SOLVE_SHARE = 1e-3
#: A half step has an eighth of the error, and there are two of them.
HALF_STEP_SHARE = 0.25
#: Once the runs differ by this share of a component's range anywhere, their errors are no longer in proportion.
DRIFT = 0.25
#: From rest a component grows like a power of t, whose first steps have a large relative error at any dt. So for this
#: many steps it is not judged while its range doubles.
FIRST_MOVES = 5
#: What belongs to the whole steps. All else is read from the halved run.
_OF_WHOLE_STEPS = (*Wrapper.SETTINGS, "longest_step", "num_rejections", "num_attempts")


class RichardsonStepper(Wrapper):
    """Takes each step of another stepper whole, and again in two halves, to tell the error of the whole run.

    ``u0`` holds the halved run, so the energy law, bounds and conservation hold for it. Every attribute of the wrapped
    stepper can be read on this one too.

    Parameters
    ----------
    stepper : DLNTimeStepper, FilteredStepper or AdaptiveStepper
        It takes the whole steps, and under step control chooses them. Both runs begin at its present state.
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
        warn_of_lag(stepper, "RichardsonStepper")
        self.stepper = stepper
        self._halves: MultistepStepper = stepper.twin()
        #: The newest level of the whole steps, from the first step on. Until then that stepper holds both runs' state.
        self._whole: Array | None = None
        self._fine = np.empty(0)
        self._parts = Components(stepper)
        #: For each component: its extremes so far, its noise, and the steps since it has had a range.
        self._range = np.full((2, len(self._parts.fields)), -math.inf)
        self._noise, self._moves = np.zeros((2, len(self._parts.fields)))
        self._has_warned = False
        with stop_annotating():
            self._norms = FieldNorms(self.layout, None)
        if isinstance(stepper, AdaptiveStepper):
            stepper.solve_share = SOLVE_SHARE

    def __getattr__(self, name: str) -> Any:
        if name == "stepper" or name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.stepper if self._whole is None or name in _OF_WHOLE_STEPS else self._halves, name)

    def __setattr__(self, name: str, value: Any) -> None:
        setattr(self.stepper, name, value) if name in self.SETTINGS else super().__setattr__(name, value)

    def __repr__(self) -> str:
        return f"RichardsonStepper({self.stepper!r}, global error {self.global_error:.2g})"

    @property
    def global_error(self) -> float:
        """The estimated L² error of ``u0``, in time and against the exact solution on the same mesh."""
        if self._whole is None:
            return 0.0
        with stop_annotating():
            return math.hypot(*self._norms(self._fine - self._whole)) / 3

    def extrapolated(self) -> fd.Function:
        """Return a new Function that combines the two runs, and is of higher order. It may miss bounds a little."""
        values = self.layout.read(self.u0)
        better = fd.Function(self.layout.V, name=self.u0.name())
        self.layout.write(better, values if self._whole is None else values + (self._fine - self._whole) / 3)
        return better

    def advance(self) -> tuple[float, float] | None:
        """Take one step in both runs, and return what the wrapped stepper returns.

        Raises
        ------
        ValueError
            If ``u0`` has been edited since the last step. The other run cannot know what that would do to it.
        """
        if annotate_tape():
            raise NotImplementedError("firedrake.adjoint cannot tape a RichardsonStepper. Tape the stepper inside it.")
        self._refuse_edits()
        if self._whole is None:
            start = self.stepper.snapshot()
            self._halves.restore(replace(start, state={**start.state, "statistics": (self.num_steps, 0, 0)}))
        asked, rejections = value_of(self.dt), 0
        try:
            while True:
                with self._showing_whole_steps():
                    before = self.stepper.snapshot()
                    outcome, step = self.stepper.advance(), self.stepper.last_step
                    whole = self.layout.read(self.u0)
                try:
                    self._halves.accept(halves := self._halved(self.stepper.last_attempt))
                    break
                except BaseException as failure:
                    with self._showing_whole_steps():
                        self.stepper.restore(before)
                    rejections += 1
                    self._shorten(step, failure, rejections)
        except BaseException:
            set_constant(self.dt, asked)
            raise
        self._note(whole)
        self._watch_drift(halves, whole)
        return outcome

    def _shorten(self, step: float, failure: BaseException, rejections: int) -> None:
        """Reject a step whose halves have failed, or raise an error if no shorter one can be tried."""
        control = self.stepper
        if not (isinstance(control, AdaptiveStepper) and isinstance(failure, fd.ConvergenceError)):
            raise failure
        control.num_rejections += 1
        if rejections > control.max_reject or step <= control.dt_min:
            time = value_of(self.t)
            message = f"No step can be accepted at t = {time:.15g}: with dt = {step:.3g} a half step failed ({failure})"
            raise StepControlError(message, time, step, math.inf) from failure
        set_constant(self.dt, max(step / 4, control.dt_min))

    def solver_stats(self) -> tuple[int, ...]:
        """Return the number of steps, and the nonlinear and linear iterations of both runs."""
        steps, *whole = self.stepper.solver_stats()
        halves = (0, 0) if self._whole is None else self._halves.solver_stats()[1:]
        return steps, whole[0] + halves[0], whole[1] + halves[1], *whole[2:]

    def readings(self) -> dict[str, Any]:
        """Return what else a `Result` should hold of the run, by name."""
        return {**self.stepper.readings(), "global_error": self.global_error}

    def restart(self) -> None:
        """Forget the history, as after a jump in the data. Each run goes on from its own value."""
        self.stepper.restart()
        self._halves.restart()

    def set_history(self, *arguments: Any, **keywords: Any) -> None:
        """Give the level before ``u0``, and begin both runs afresh from there."""
        self.stepper.set_history(*arguments, **keywords)
        self._whole = None

    def invalidate_jacobian(self) -> None:
        """Have the Jacobians assembled afresh."""
        self.stepper.invalidate_jacobian()
        self._halves.invalidate_jacobian()

    def rewind(self, time: float) -> None:
        """End the last step of both runs at ``time``."""
        with self._showing_whole_steps():
            self.stepper.rewind(time)
            whole = self.layout.read(self.u0)
        self._halves.rewind(time)
        self._note(whole)

    def description(self) -> dict[str, Any]:
        """Return what a snapshot must have in common with this stepper."""
        return {**self.stepper.description(), "the number of runs": 2}

    def snapshot(self) -> Snapshot:
        """Return the state of both runs, for a checkpoint."""
        self._refuse_edits()
        with self._showing_whole_steps():
            whole = self.stepper.snapshot()
        halves = whole if self._whole is None else self._halves.snapshot()
        own = {"halves": halves.state, **self._scales()} if self._whole is not None else None
        return Snapshot(self.description(), halves.history, {**whole.state, "richardson": own}, whole.history)

    def restore(self, snapshot: Snapshot) -> None:
        """Take up the state of a snapshot."""
        assert snapshot.companion is not None
        self.stepper.restore(replace(snapshot, history=snapshot.companion))
        self._whole = None
        if (own := snapshot.state["richardson"]) is not None:
            self._halves.restore(replace(snapshot, state=own["halves"]))
            # An older checkpoint has only the range of each field.
            self._range = np.array(own["range"])[:, self._parts.fields]
            self._noise, self._moves = np.zeros(len(self._noise)), np.full(len(self._moves), float(FIRST_MOVES))
            if "components" in own:
                scales = np.array(own["components"])
                self._range, (self._noise, self._moves) = scales[:2], scales[2:]
            self._note(snapshot.companion.newest.values)

    def _scales(self) -> dict[str, Any]:
        of_fields = [self._range[:, self._parts.fields == i].max(axis=1) for i in range(len(self.layout.fields))]
        return {
            "range": np.transpose(of_fields).tolist(),
            "components": np.vstack([self._range, self._noise, self._moves]).tolist(),
        }

    @contextmanager
    def _showing_whole_steps(self) -> Iterator[None]:
        """Let ``u0`` hold the run of whole steps for a moment."""
        shown = self.layout.read(self.u0)
        if self._whole is not None:
            self.layout.write(self.u0, self._whole)
        try:
            yield
        finally:
            self.layout.write(self.u0, shown)

    def _halved(self, whole: Attempt) -> Attempt:
        """Repeat an attempt in halves, and as a start if it was one."""
        if whole.is_sliver:
            return self._halves.attempt(whole.steps[0])
        accuracy = None if whole.accuracy is None else HALF_STEP_SHARE * whole.accuracy
        first, *rest = (step / 2 for step in whole.steps for _ in range(2))
        attempt = self._halves.attempt(first, restart=len(whole.start) == 1, accuracy=accuracy)
        for step in rest:
            attempt = self._halves.attempt(step, after=attempt, accuracy=accuracy)
        return attempt

    def _refuse_edits(self) -> None:
        if self._whole is not None and self.layout.anywhere(self._edit().any()):
            raise ValueError(
                "u0 has been edited since the last step, and RichardsonStepper cannot tell how that moves the error. "
                "Wrap the stepper in a new RichardsonStepper to count the error from here on."
            )

    def _edit(self) -> Array:
        edit, algebraic = self.layout.read(self.u0) - self._fine, self.algebraic_mask
        return edit if algebraic is None else edit[~algebraic]

    def _note(self, whole: Array) -> None:
        """Keep both runs' values."""
        self._whole, self._fine = whole, self.layout.read(self.u0)

    def _watch_drift(self, halves: Attempt, whole: Array) -> None:
        """Warn once the runs have drifted apart."""
        parts = self._parts
        if not np.isfinite(self._range).all():
            self._range = parts.extremes(halves.start.newest.values)
            self._moves = np.where(self._range.sum(axis=0) > 0, float(FIRST_MOVES), 0.0)
        before, self._range = self._range.sum(axis=0), np.maximum(self._range, parts.extremes(self._fine))
        spans, gaps = self._range.sum(axis=0), parts.peaks(self._fine - whole)
        self._moves = self._moves + (spans > self._noise)
        is_setting_out = (self._moves <= FIRST_MOVES) & (spans > 2 * before)
        is_apart = (gaps > DRIFT * spans) & ~is_setting_out
        if self._has_warned or not (is_apart & (gaps > self._noise)).any():
            return
        self._noise = np.maximum(self._noise, parts.noise(self._halves, halves))
        if (is_apart & (gaps > self._noise)).any():
            self._has_warned = True
            warnings.warn(
                f"At t = {value_of(self.t):g} the two runs of RichardsonStepper differ by more than a quarter of the "
                "solution's range, so global_error and extrapolated() cannot be trusted. Take shorter steps.",
                RuntimeWarning,
                stacklevel=3,
            )
