"""An equation with its scheme, as step control sees it: a map from one `State` to the next, on flat arrays."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace

import numpy as np

from ..numerics.fields import Fields, Mask
from ..numerics.history import SLIVER, Array, History, Level, Terms, combine
from .estimates import Estimates
from .state import Attempt, State, time_slack


class Norms:
    """The size of each field without some entries, here in the Euclidean norm."""

    def __init__(self, layout: Fields, left_out: Mask | None) -> None:
        self._layout, self._kept = layout, None if left_out is None else 1.0 * ~left_out
        #: Marks the fields that count.
        self.counted = np.full(len(layout.fields), True) if self._kept is None else layout.norms(self._kept)[0] > 0

    def kept(self, values: Array) -> Array:
        """Return the entries that count, with zeros for the others."""
        return values if self._kept is None else values * self._kept

    def load(self, values: Array) -> object:
        """Return those entries as a norm of the user's takes them."""
        return self.kept(values)

    def __call__(self, values: Array) -> Array:
        """Return the norms."""
        return self._layout.norms(self.kept(values))[0]


class System(ABC):
    """A subclass says how one step is solved. It holds caches, and never writes the user's variables.

    Attributes
    ----------
    layout : Fields
        The fields of a level.
    estimates : Estimates
        The parts of the local error of the attempt that was solved last.
    algebraic : array of bool or None
        The entries that no time derivative governs.
    filtered : array of bool or None
        The entries whose past levels a step depends on. None stands for all.
    """

    layout: Fields
    estimates: Estimates
    algebraic: Mask | None = None
    filtered: Mask | None = None
    depends_on_time = has_noise = False

    @abstractmethod
    def step(self, state: State, time: float, step: float, accuracy: Array | None) -> History:
        """Return the history after a step from ``time``, or raise ``ConvergenceError``.

        ``accuracy`` is the Euclidean error that the solve may leave in each field. None asks for a tight solve.
        """

    def attempt(
        self, state: State, time: float, step: float, accuracy: Array | None = None, *, restart: bool = False
    ) -> Attempt:
        """Solve a step. ``restart`` leaves the history aside."""
        start = state.history.trimmed()
        is_imposed, is_sliver = len(start) == 1, step <= SLIVER * start.newest.step
        strayed = abs(time - state.time) > time_slack(time, start.newest.step)
        unusable = (is_sliver and state.after_sliver) or start.extrapolation(step) is None
        if len(start) > 1 and (restart or unusable or (strayed and self.depends_on_time)):
            # The scalars stay: setting SAV's r afresh could raise its energy.
            start, is_sliver = History((Level(start.newest.values, scalars=start.newest.scalars),)), False
        with self._solving(start):
            origin = self._across_jumps(replace(state, history=start), time, step, is_sliver)
            if origin.history.newest.values is not start.newest.values:
                is_sliver, is_imposed = False, True
            history = self.moved(origin.history, step) if is_sliver else self.step(origin, time, step, accuracy)
        return Attempt(origin, time, (step,), history, is_sliver, is_imposed, accuracy)

    def beside(self, attempt: Attempt, step: float, accuracy: Array | None) -> Attempt:
        """Solve another step from the start of an attempt."""
        with self._solving():
            return replace(attempt, steps=(step,), history=self.step(attempt.origin, attempt.time, step, accuracy))

    def after(self, attempt: Attempt, step: float, accuracy: Array | None) -> Attempt:
        """Return an attempt with one more step."""
        with self._solving():
            history = self.step(replace(attempt.origin, history=attempt.history), attempt.end_time, step, accuracy)
        return replace(attempt, steps=(*attempt.steps, step), history=history)

    def result(self, attempt: Attempt) -> State:
        """Return the state to which an attempt leads."""
        return State(
            attempt.history,
            step_start=attempt.time,
            time=attempt.end_time,
            last_step=sum(attempt.steps),
            steps=attempt.origin.steps + 1,
            accuracy=attempt.accuracy,
            after_sliver=attempt.is_sliver,
            follows_start=len(attempt.start) == 1,
            is_given=False,
            imposed=attempt.history.newest.values,
            parts=attempt.origin.parts,
        )

    def moved(self, history: History, offset: float) -> History:
        """Return a history with its newest level moved along the interpolant, within the bounds."""
        moved = history.moved(offset, self._combine)
        earlier = history.last_values(len(history)) if offset < 0 else ()
        return moved.with_newest(values=self.within_bounds(moved.newest.values, earlier))

    def norms(self, left_out: Mask | None) -> Norms:
        """Return the norms in which a tolerance is meant."""
        return Norms(self.layout, left_out)

    @property
    def dirichlet_mask(self) -> Mask:
        """Marks the entries that have Dirichlet data."""
        return np.zeros(self.layout.size, dtype=bool)

    def within_bounds(self, values: Array, earlier: Sequence[Array] = ()) -> Array:
        """Return ``values`` clipped to the user's bounds, widened to admit some earlier levels."""
        return values

    def diagnosis(self, state: State, time: float, step: float, failure: Exception, is_final: bool) -> str | None:
        """Return the term that makes every step fail, if one is found. Unless ``is_final``, only a sure one counts."""
        return None

    def advice(self, state: State, time: float, step: float, failure: Exception) -> str:
        """Return what to change after a fixed step has failed."""
        return ""

    def _solving(self, start: History | None = None) -> AbstractContextManager[None]:
        """Return the context of a solve. ``start`` is given for the first one of an attempt."""
        return nullcontext()

    def _across_jumps(self, state: State, time: float, step: float, is_sliver: bool) -> State:
        """Return the state that a step goes on from: a new level, if data under ``Dt`` have jumped."""
        return state

    def _combine(self, terms: Terms) -> Array:
        return combine(terms)
