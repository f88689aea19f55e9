"""The owner of the accepted `State`. It alone reads the user's edits of ``u0``, and it alone writes ``u0``."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import annotate_tape, stop_annotating

from .._dofs import value_of
from ..numerics import checks
from ..numerics.fields import Mask
from ..numerics.history import Array, History, Level
from .firedrake_system import FiredrakeSystem
from .noise_checks import offset_of_level
from .protocol import Snapshot
from .state import GRAIN_MARKERS, Attempt, State, time_slack

_STEPS_BETWEEN_CLEANUPS = 10
#: Times the volume of a cell, a smaller field may underflow.
SMALLEST_START = 1e-250


def _warn_of_edit_at_jump(what: str) -> None:
    warnings.warn(
        f"Data under Dt have changed since the last step, and u0 {what}. Take a step between the two changes, or "
        "assign u0 the value that it should have with the new data.",
        RuntimeWarning,
        stacklevel=3,
    )


class Integrator:
    """One model on one mesh. A stepper and all wrappers round it share it.

    Attributes
    ----------
    state : State
        As the last commit has left it. `present` adds what the user has done since.
    last_attempt : Attempt or None
        What has led to the last step.
    settings : dict
        The attributes that the user has set on any of those steppers, which a new mesh must be given too.
    """

    def __init__(self, system: FiredrakeSystem) -> None:
        self.system, self._layout, self._trace = system, system.layout, system.trace
        with stop_annotating():
            self.state = State(History((Level(self._read()),)), imposed=system.boundary_level(self.time))
        self.last_attempt: Attempt | None = None
        self.settings: dict[str, object] = {}

    @property
    def u0(self) -> fd.Function:
        """The user's Function."""
        return self.system.variables.u0

    @property
    def time(self) -> float:
        """The value of the user's ``t``."""
        return value_of(self.system.variables.t)

    def present(self) -> State:
        """Return the state that the next step goes on from: a start at ``u0``, if that is the user's."""
        state = self.with_edits()
        if not state.is_given:
            return state
        values = state.history.newest.values
        if self._layout.anywhere(not np.isfinite(values).all()):
            raise ValueError("u0 holds values that are not finite. Check the start value.")
        if not state.steps and (((peaks := self._layout.peaks(values)[0]) > 0) & (peaks < SMALLEST_START)).any():
            warnings.warn(
                f"A field of u0 is below {SMALLEST_START:g}, where its equation underflows and counts as solved. "
                "Rescale it, unless it stands for zero.",
                RuntimeWarning,
                stacklevel=2,
            )
        try:
            return replace(state, history=History((self._level(values),)), time=self.time)
        except fd.ConvergenceError as failure:  # As when the potential in SAV's r is not defined there.
            with stop_annotating():
                cause = self.system.diagnosis(state, self.time, value_of(self.system.variables.dt), failure, False)
            failure.args = (f"{failure} {cause or ''}".rstrip(),)
            raise

    def with_edits(self) -> State:
        """Return that state unchecked, and without the scalars of a start."""
        state, values, system = self.state, self._read(), self.system
        edited = values != state.history.newest.values

        def is_edited(counted: Mask | None) -> bool:
            return self._layout.anywhere((edited if counted is None else edited & counted).any())

        if is_edited(None):
            restarts, is_new = is_edited(system.filtered), system.algebraic is None or is_edited(~system.algebraic)
        else:  # On the tape an edit of size zero has a derivative, and another size in a replay.
            restarts = is_new = state.version not in (None, self.u0.block_variable)
            if restarts and system.has_new_data(state):
                _warn_of_edit_at_jump("counts as edited on the tape, so it does not follow that jump")
        if not (restarts or state.is_given):
            return state
        if is_new and state.has_jumped:
            _warn_of_edit_at_jump("had already followed that jump, for a checkpoint or a new mesh, when you edited it")
        state = replace(state, history=History((Level(values),)), is_given=True)
        return system.without_past(replace(state, has_jumped=False, is_rough=False)) if is_new else state

    def commit(self, state: State, attempt: Attempt) -> None:
        """Make the result of an attempt the state. If the tape records, all that led to it goes on the tape."""
        self.last_attempt = attempt
        self._deliver(state, attempt)
        # In parallel PETSc frees what the user's loop has dropped only on request, as after each of Firedrake's solves.
        if state.steps % _STEPS_BETWEEN_CLEANUPS == 0:
            PETSc.garbage_cleanup(self._layout.comm)

    @contextmanager
    def showing(self, state: State) -> Iterator[None]:
        """Let ``u0`` and `state` hold another state for a moment, for the user's code or a check to look at."""
        before, values = self.state, self._read()
        self._layout.write(self.u0, state.history.newest.values)
        self.state = replace(state, version=None)
        try:
            yield
        finally:
            self.state = before
            self._layout.write(self.u0, values)

    def set_history(self, u_previous: fd.Function, step: float, scalars: Mapping[str, float] | None) -> None:
        """Give the level before ``u0``. By default its scalars are those of a start."""
        step = checks.positive("dt_previous", step)
        if not isinstance(u_previous, fd.Function) or u_previous.function_space() != self._layout.V:
            raise ValueError("u_previous must be a Function on the same function space as u0.")
        previous = self._layout.read(u_previous)
        self._trace.users_level = previous
        if annotate_tape():
            self._trace.note_read(previous, u_previous)
            self._trace.record(previous)
        older = self._level(previous) if scalars is None else Level(previous, scalars=scalars)
        history, old = History((older, replace(self._level(self._read()), step=step))), self.state
        state = State(history, old.step_start, self.time, step, old.steps, is_given=False, imposed=old.imposed)
        version = self.u0.block_variable if annotate_tape() else None
        self.state = self.system.without_past(replace(state, version=version, parts=old.parts))

    def interpolate(self, time: float, out: fd.Function) -> None:
        """Write the solution at a time within the last steps into a Function."""
        state, offset = self._within_last_steps(time)
        with self._trace.following():
            self._trace.begin(history := state.history, self.u0)
            values = self._trace.combine((weight, level.values) for weight, level in history.interpolation(offset))
        self._trace.deliver(out, self.system.within_bounds(values, history.last_values(len(history))))

    def rewind(self, time: float) -> None:
        """End the last step at ``time``, on its interpolant."""
        before, offset = self._within_last_steps(time)
        with self._trace.following():
            self._trace.begin(before.history, self.u0)
            history = self.system.moved(before.history, offset)
            step = before.last_step + offset if before.last_step + offset > 0 else history.newest.step
            after = replace(before, history=history, step_start=time - step, time=time, last_step=step, is_given=False)
            after = self.system.rewound(before, after)
        self._deliver(after, None)

    def transform(self, change: Callable[[Array], Array]) -> None:
        """Map all levels by a symmetry of the equation, so that the run goes on as if it had always been so."""
        state = self.present()
        levels = (
            replace(level, values=change(level.values), stage=None if level.stage is None else change(level.stage))
            for level in state.history.levels
        )
        history = History(tuple(levels))
        imposed = history.newest.values if state.imposed is state.history.newest.values else state.imposed
        self.system.invalidate_jacobian()
        self._deliver(replace(state, history=history, imposed=imposed), None)

    def snapshot(self) -> Snapshot:
        """Return the state without the parts of step control and the wrappers."""
        state, own = self.system.stored(self.present(), self.time)
        stored = {
            "end_time": state.time,
            "after_sliver": state.after_sliver,
            "statistics": (state.steps, self.system.work.nonlinear, self.system.work.linear),
            "last_step": {
                "start": state.step_start,
                "size": state.last_step if len(state.history) > 1 else 0.0,
                "accuracy": None if state.accuracy is None else state.accuracy.tolist(),
                "was_start": state.follows_start,
            },
            "may_have_jumped": state.imposed is None,
            "grains": state.part(GRAIN_MARKERS),
        }
        return Snapshot(self.system.description(), state.history, {**stored, **own})

    def restore(self, snapshot: Snapshot, is_on_new_mesh: bool = False) -> None:
        """Take up what `snapshot` has given, ``u0`` included."""
        history, stored, work = snapshot.history, snapshot.state, self.system.work
        last, (steps, work.nonlinear, work.linear) = stored.get("last_step", {}), stored["statistics"]
        with stop_annotating():
            imposed = history.newest.values if len(history) > 1 else self.system.boundary_level(self.time)
            state = State(
                history,
                step_start=last.get("start", math.nan),
                time=stored["end_time"],
                last_step=last.get("size", history.newest.step),
                steps=steps,
                accuracy=None if last.get("accuracy") is None else np.array(last["accuracy"]),
                after_sliver=stored["after_sliver"],
                follows_start=last.get("was_start", False),
                is_given=False,
                imposed=None if stored.get("may_have_jumped") else imposed,
                parts=self.state.parts,
            )
        state = self.system.restored(state.with_part(GRAIN_MARKERS, stored.get("grains")), stored, is_on_new_mesh)
        with stop_annotating():
            self._deliver(state, None)

    def _deliver(self, state: State, attempt: Attempt | None) -> None:
        self._trace.deliver(self.u0, state.history.newest.values, state.history.arrays())
        self.state = replace(state, version=self.u0.block_variable if annotate_tape() else None)
        self.system.note_commit(state, attempt)

    def _within_last_steps(self, time: float) -> tuple[State, float]:
        """Return the state, and ``time`` as an offset from its newest level."""
        state = self.present()
        offset, span = checks.finite("time", time) - state.time, -state.history.offsets()[0]
        slack = time_slack(abs(time) + span, span)
        if not -span - slack <= offset <= slack:
            raise ValueError(f"time = {time} is outside the last steps, which cover {span:g} up to {time - offset}.")
        return state, offset_of_level(state, time, offset, slack) if self.system.has_noise else offset

    def _level(self, values: Array) -> Level:
        with stop_annotating():
            return Level(values, scalars=self.system.scalars(values))

    def _read(self) -> Array:
        return self._layout.read(self.u0)
