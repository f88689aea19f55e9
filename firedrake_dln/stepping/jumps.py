"""Jumps of the data under ``Dt``. What stands there is continuous, so the solution jumps, and the method restarts."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import annotate_tape, stop_annotating

from .._dofs import flat, set_constant, value_of
from ..forms.jump import JumpForm, RateTerms
from ..numerics.coefficients import backward_euler_weights
from ..numerics.history import Array, History, Level
from ..schemes.scheme import Scheme
from ..solvers.assembly import Vector, set_weights
from ..solvers.audit.residuals import FormAudit
from ..solvers.problem import Step
from ..solvers.step_solver import StepSolver
from .multistep import Attempt
from .protocol import Snapshot
from .start import INSTANT, Start
from .stored_data import StoredData

#: The share of a step that a jump lasts. What else evolves in it is below the error of a tight solve.
DURATION = 1e-9


@dataclass(frozen=True, eq=False)
class _Last:
    """The end of the last step. Unlike the history, it outlasts a restart."""

    level: Level
    #: When that step began, how long it was, and whether it began with a jump.
    start: float
    step: float
    has_jumped: bool
    #: What stood for ``u0`` on the tape.
    version: Any = None


class Jumps:
    """Carries the solution across a jump that lies between two steps.

    One within a step needs nothing: the step takes differences of what stands under ``Dt``, at each level's own time.
    """

    def __init__(self, scheme: Scheme, start: Start) -> None:
        self._scheme, self._start, problem = scheme, start, scheme.problem
        self._problem, self._layout, self._trace, self._equation = (
            problem,
            problem.layout,
            problem.trace,
            problem.equation,
        )
        forms = [bc.extract_form("F").f for bc in problem.boundary.conditions if isinstance(bc, fd.EquationBC)]
        self._terms = RateTerms(problem.equation, forms)
        self._data = StoredData(self._terms, problem.layout)
        self._is_idle = not (self._terms.stored or self._terms.has_switches)
        self._last: _Last | None = None
        self._carried: Array | None = None
        self._has_warned = False

    def note_step(self, attempt: Attempt) -> None:
        """Take note of an accepted step, and of the data that it was solved with."""
        if self._is_idle:
            return
        level, has_jumped = attempt.history.newest, attempt.start.newest.values is self._carried
        version = self._equation.u.block_variable if annotate_tape() else None
        self._last = _Last(level, attempt.time, max(sum(attempt.steps), level.step), has_jumped, version)
        self._data.note()

    def note_rewind(self, before: History, level: Level) -> None:
        """Take note that the last step ends on another level, and warn if that is interpolated across a jump."""
        times = [past.time for past in before.levels[-max(before.newest.order, 2) - 1 :] if past.time is not None]
        if len(times) > 1 and self._switches(times[0], times[-1]):
            warnings.warn(
                "A step is cut short just where a condition under Dt switches. If the data jump there, the interpolant "
                "does not keep what stands under Dt. Give integrate a stop time at the switch.",
                RuntimeWarning,
                stacklevel=3,
            )
        self._last = self._last and replace(self._last, level=level)

    def note_data(self) -> None:
        """Take note that the level belongs to the present data, as on a new mesh."""
        if not self._is_idle:
            self._data.note()

    def forget(self) -> None:
        """Take ``u0`` for a start value."""
        self._last = None

    def across(self, start: History, time: float, step: float, is_sliver: bool) -> History:
        """Return the history for a step from ``time``: a new level if the data have jumped, or do so at once."""
        if self._is_idle:
            return start
        last = self._continued(start, time)
        start = self._timed(start, last, time)
        jumping = [] if last is None else self._data.changed(self._trace.is_on)
        # The start of a run must not find the jump in its first instant, or the step would count it a second time.
        before, after = start.newest.time, time + INSTANT * step
        if before is not None and not is_sliver and self._switches(before, after):
            return self._jumped(start.newest, last, [*jumping, self._equation.t], after, step)
        return self._jumped(start.newest, last, jumping, time if before is None else before, step) if jumping else start

    def completed(self, snapshot: Snapshot) -> Snapshot:
        """Return a snapshot whose level belongs to the present data, since it has no room for the old ones."""
        time = value_of(self._equation.t)
        if self._is_idle or (last := self._continued(snapshot.history, time)) is None:
            return snapshot
        history, is_taped = self._timed(snapshot.history, last, time), annotate_tape() or self._trace.is_on
        if jumping := self._data.changed(is_taped):
            if is_taped:
                raise NotImplementedError(
                    "firedrake.adjoint cannot tape a change of a coefficient under Dt on an adaptive mesh. "
                    "Write the coefficient in t, or use a fixed mesh."
                )
            level = history.newest
            history = self._jumped(level, last, jumping, time if level.time is None else level.time, last.step)
        state = {
            "last": [last.start, last.step, last.has_jumped],
            "times": [level.time for level in history.levels],
            "data": self._data.described(),
            "is_carried": history.newest.values is self._carried,
        }
        return replace(snapshot, history=history, state={**snapshot.state, "jumps": state})

    def restored(self, snapshot: Snapshot) -> Snapshot:
        """Take up what `completed` has added to a snapshot, and return that with the times of its levels."""
        self._last = None
        if self._is_idle or (state := snapshot.state.get("jumps")) is None:
            return snapshot
        if self._terms.has_switches:
            pairs = zip(snapshot.history.levels, state["times"][-len(snapshot.history) :], strict=True)
            snapshot = replace(snapshot, history=History(tuple(replace(level, time=time) for level, time in pairs)))
        self._last = last = _Last(snapshot.history.newest, *state["last"])
        self._data.restore(state["data"])
        if state["is_carried"]:
            self._note_carried(last.level.values, last)
        return snapshot

    @contextmanager
    def watching_before_solve(self) -> Iterator[None]:
        """Warn if the user's function changes data under ``Dt`` within a step, and leave those alone from then on."""
        seen = {c: flat(c) for c in self._data.watched} if "before_solve" in self._problem.options else {}
        try:
            yield
        finally:
            if seen and (changed := set(self._data.differing(seen))):
                self._data.watched = [c for c in self._data.watched if c not in changed]
                warnings.warn(
                    "before_solve changes a coefficient under Dt. Dt does not see that change, so what stands under it "
                    "is not conserved. Write the coefficient in t, or change it between steps. If it is only a weight, "
                    "put it outside Dt.",
                    RuntimeWarning,
                    stacklevel=2,
                )

    def _continued(self, history: History, time: float) -> _Last | None:
        """Return the end of the last step, unless the user has given a start value or turned the time back."""
        last, values, algebraic = self._last, history.newest.values, self._problem.algebraic
        if last is None or time < last.start - _slack(time, last.step):
            return None
        if values is last.level.values:
            return last
        edited = values != last.level.values
        if not self._layout.anywhere(edited.any()):  # On the tape an edit of size zero counts.
            return last if last.version in (None, self._equation.u.block_variable) else None
        return None if algebraic is None or self._layout.anywhere((edited & ~algebraic).any()) else last

    def _timed(self, history: History, last: _Last | None, time: float) -> History:
        """Return a history whose newest level knows its time, if any condition under ``Dt`` holds that."""
        if not self._terms.has_switches or history.newest.time is not None:
            return history
        own = None if last is None else last.level.time
        is_near = last is not None and own is not None and abs(own - time) <= _slack(time, last.step)
        return history.with_newest(time=own if is_near else time)

    def _switches(self, before: float, after: float) -> bool:
        time, stored = self._switched
        set_constant(time, before)
        old = stored()
        set_constant(time, after)
        return self._layout.anywhere(not np.array_equal(old, stored(), equal_nan=True))

    def _jumped(self, level: Level, last: _Last | None, jumping: list[Any], time: float, step: float) -> History:
        """Return the level at which what stands under ``Dt`` is as before, but with the data at ``time``."""
        if not self._has_warned and self._terms.depends_on_path(jumping):
            self._has_warned = True
            warnings.warn(
                "Data under Dt jump in an equation with several rates, whose weights change in that jump. The result "
                "depends on the path of the jump, and is only approximate. Put all under one Dt, or use a steep ramp.",
                RuntimeWarning,
                stacklevel=2,
            )
        with stop_annotating():
            self._data.load_copies(last is not None, self._trace.is_on)
            values = self._solved(level, time, step)
            if self._problem.algebraic is not None:  # They hold impulses. The start finds their values.
                values = self._trace.where(self._problem.algebraic, level.values, values)
            self._note_carried(values, last)
            return History(
                (Level(values, scalars=self._scheme.scalars(values), time=None if level.time is None else time),)
            )

    def _note_carried(self, values: Array, last: _Last | None) -> None:
        self._carried = values
        if last is None or not last.has_jumped:  # Damping in every step would be of first order.
            self._start.rough_level = values

    def _solved(self, level: Level, time: float, step: float) -> Array:
        symbols, values = self._problem.symbols, level.values
        for share in (DURATION, INSTANT):  # The user's solver may not suit the shorter one.
            weights = replace(backward_euler_weights(share * step), is_instant=True)
            set_weights(symbols, weights, time)
            set_constant(symbols.time, time if level.time is None else level.time)
            set_constant(symbols.new_time, time)
            set_constant(symbols.dt, step)
            for symbol in symbols.past:
                self._trace.write(symbol, values)
            self._solver.invalidate_jacobian()
            try:
                # The boundary values stay. If their data have jumped too, the start sees to that.
                return self._trace.solve(self._solver, Step(weights, (values, values), values), values)
            except fd.ConvergenceError as error:
                failure = error
        raise fd.ConvergenceError(
            f"Data under Dt have jumped at t = {time:.6g}, and no solution was found at which what stands under Dt "
            f"keeps its value. Check the new data, or set u0 yourself. {failure}"
        ) from failure

    @cached_property
    def _switched(self) -> tuple[fd.Constant, Vector]:
        time = fd.Constant(0.0)
        return time, Vector(self._terms.switched_at(time), self._layout, self._problem.compiler_parameters)

    @cached_property
    def _solver(self) -> StepSolver:
        p = self._problem
        form = JumpForm(p.equation, p.symbols, self._data.copies)
        audit = FormAudit(p.audit, form, p.boundary.mask, "a jump of the data under Dt")
        return StepSolver(form, lambda: form, p.boundary, p.layout, p.options, p.work, p.audit, audit)


def _slack(time: float, step: float) -> float:
    return 1e-6 * step + 4 * math.ulp(time)
