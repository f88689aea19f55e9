"""Jumps of the data under ``Dt``. What stands there is continuous, so the solution jumps, and the method restarts."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property

import firedrake as fd
import numpy as np
from pyadjoint import annotate_tape, stop_annotating

from .._dofs import flat, set_constant
from ..forms.jump import JumpForm, RateTerms
from ..numerics.coefficients import backward_euler_weights
from ..numerics.history import Array, History, Level
from ..schemes.scheme import Scheme
from ..solvers.assembly import Vector, set_weights
from ..solvers.audit.residuals import FormAudit
from ..solvers.problem import Step
from ..solvers.step_solver import StepSolver
from .protocol import Datum, Stored
from .start import INSTANT
from .state import Attempt, Slot, State, time_slack
from .stored_data import DataValues, StoredData

#: The share of a step that a jump lasts. What else evolves in it is below the error of a tight solve.
DURATION = 1e-9


@dataclass(frozen=True, eq=False)
class _Last:
    """The end of the last step. Unlike the history, it outlasts a restart."""

    #: When that step began, how long it was, and whether it began with a jump.
    start: float
    step: float
    has_jumped: bool
    #: The very time of its level, if a condition under ``Dt`` holds that, and the data that it was solved with.
    time: float | None
    data: DataValues


_LAST: Slot[_Last | None] = Slot(None)


class Jumps:
    """Carries the solution across a jump that lies between two steps.

    One within a step needs nothing: the step takes differences of what stands under ``Dt``, at each level's own time.
    """

    def __init__(self, scheme: Scheme) -> None:
        self._scheme, problem = scheme, scheme.problem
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
        self._has_warned = False

    def after_step(self, state: State, attempt: Attempt) -> State:
        """Return the result of an attempt, with the data that it was solved with."""
        if self._is_idle:
            return state
        level = attempt.history.newest
        step = max(sum(attempt.steps), level.step)
        return state.with_part(
            _LAST, _Last(attempt.time, step, attempt.origin.has_jumped, level.time, self._data.present())
        )

    def rewound(self, before: History, state: State) -> State:
        """Return a state whose last step has been cut short, and warn if that interpolates across a jump."""
        times = [past.time for past in before.levels[-max(before.newest.order, 2) - 1 :] if past.time is not None]
        if len(times) > 1 and self._switches(times[0], times[-1]):
            warnings.warn(
                "A step is cut short just where a condition under Dt switches. If the data jump there, the interpolant "
                "does not keep what stands under Dt. Give integrate a stop time at the switch.",
                RuntimeWarning,
                stacklevel=3,
            )
        last = state.part(_LAST)
        return state.with_part(
            _LAST, last and replace(last, start=min(last.start, state.step_start), time=state.history.newest.time)
        )

    def has_new_data(self, state: State, time: float) -> bool:
        """Tell whether the values of data under ``Dt`` have changed since the last step."""
        return (last := _continued(state, time)) is not None and bool(self._data.changed(last.data, False))

    def forgotten(self, state: State) -> State:
        """Return a state whose level is a start value, which belongs to whatever data there are."""
        return state.with_part(_LAST, None)

    def across(self, state: State, time: float, step: float, is_sliver: bool) -> State:
        """Return the state for a step from ``time``: a new level if the data have jumped, or do so at once."""
        if self._is_idle:
            return state
        last = _continued(state, time)
        state = self._timed(state, last, time)
        jumping = [] if last is None else self._data.changed(last.data, self._trace.is_on)
        # The start of a run must not find the jump in its first instant, or the step would count it a second time.
        before, after = state.history.newest.time, time + INSTANT * step
        if before is not None and not is_sliver and self._switches(before, after):
            return self._jumped(state, last, [*jumping, self._equation.t], after, step)
        return self._jumped(state, last, jumping, time if before is None else before, step) if jumping else state

    def stored(self, state: State, time: float) -> tuple[State, Stored]:
        """Return a state whose level belongs to the present data, since a checkpoint has no room for the old ones."""
        if (last := _continued(state, time)) is None:
            return state, {}
        state, is_taped = self._timed(state, last, time), annotate_tape() or self._trace.is_on
        if jumping := self._data.changed(last.data, is_taped):
            if is_taped:
                raise NotImplementedError(
                    "firedrake.adjoint cannot tape a change of a coefficient under Dt on an adaptive mesh. "
                    "Write the coefficient in t, or use a fixed mesh."
                )
            own = state.history.newest.time
            state = self._jumped(state, last, jumping, time if own is None else own, last.step)
        stored = {
            "last": [last.start, last.step, last.has_jumped],
            "times": [level.time for level in state.history.levels],
            "data": self._data.described(),
            "is_carried": state.has_jumped,
        }
        return state, {"jumps": stored}

    def restored(self, state: State, stored: Stored, is_on_new_mesh: bool) -> State:
        """Return a state with what `stored` has given. On a new mesh its level belongs to the present data."""
        if self._is_idle or (own := stored.get("jumps")) is None:
            return self.forgotten(state)
        if self._terms.has_switches:
            pairs = zip(state.history.levels, own["times"][-len(state.history) :], strict=True)
            state = replace(state, history=History(tuple(replace(level, time=time) for level, time in pairs)))
        data = self._data.present() if is_on_new_mesh else self._data.restored(own["data"])
        start, step, has_jumped = own["last"]
        last = _Last(start, step, has_jumped, state.history.newest.time, data)
        return (_carried(state, last) if own["is_carried"] else state).with_part(_LAST, last)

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

    def _timed(self, state: State, last: _Last | None, time: float) -> State:
        """Return a state whose newest level knows its time, if any condition under ``Dt`` holds that."""
        if not self._terms.has_switches or state.history.newest.time is not None:
            return state
        if last is not None and last.time is not None and abs(last.time - time) <= time_slack(time, last.step):
            time = last.time
        return replace(state, history=state.history.with_newest(time=time))

    def _switches(self, before: float, after: float) -> bool:
        time, stored = self._switched
        set_constant(time, before)
        old = stored()
        set_constant(time, after)
        return self._layout.anywhere(not np.array_equal(old, stored(), equal_nan=True))

    def _jumped(self, state: State, last: _Last | None, jumping: list[Datum], time: float, step: float) -> State:
        """Return the state at which what stands under ``Dt`` is as before, but with the data at ``time``."""
        if not self._has_warned and self._terms.depends_on_path(jumping):
            self._has_warned = True
            warnings.warn(
                "Data under Dt jump in an equation with several rates, whose weights change in that jump. The result "
                "depends on the path of the jump, and is only approximate. Put all under one Dt, or use a steep ramp.",
                RuntimeWarning,
                stacklevel=2,
            )
        level = state.history.newest
        with stop_annotating():
            self._data.load_copies(None if last is None else last.data, self._trace.is_on)
            values = self._solved(level, time, step)
            if self._problem.algebraic is not None:  # They hold impulses. The start finds their values.
                values = self._trace.where(self._problem.algebraic, level.values, values)
            level = Level(values, scalars=self._scheme.scalars(values), time=None if level.time is None else time)
        return _carried(replace(state, history=History((level,))), last)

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


def _continued(state: State, time: float) -> _Last | None:
    """Return the end of the last step, unless the user has given a start value or turned the time back."""
    last = state.part(_LAST)
    return None if last is None or time < last.start - time_slack(time, last.step) else last


def _carried(state: State, last: _Last | None) -> State:
    """Mark a level that a jump has made. That excites stiff modes, but damping in every step would be of order 1."""
    return replace(state, has_jumped=True, is_rough=last is None or not last.has_jumped)
