"""Events that end a run, and the times at which it restarts."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import firedrake as fd
import ufl
from pyadjoint import annotate_tape
from scipy.optimize import brentq

from .._dofs import value_of
from ..numerics import checks
from ..solvers.assembly import Functional, assign
from ..solvers.boundary import holding
from ..stepping.protocol import Stepper
from .clock import rounding
from .observer import Observer
from .run import Run

#: A step begins on an event's value if the gap is below this share of its change: after that event, and otherwise.
AFTER_EVENT, ON_THE_VALUE = 1e-3, 1e-9
#: A gap below this share of the largest one, on the side that the last crossing came from, is that crossing undone.
UNDONE = 0.01


class Event:
    """The moment at which a functional crosses a value.

    Call it with the stepper after each step, once ``t`` has moved. If the step holds a crossing, it takes ``u0`` and
    ``t`` back to that and returns True. Two crossings within one step cancel. A jump across the value between
    two steps, as at a stop time, is a crossing too.

    Parameters
    ----------
    functional : ufl.Form or callable
        A form in ``u0`` and ``t``; or a callable that takes a Function, and gives a form in it or the same float on
        every rank. Only a callable can follow a `RemeshingStepper` from mesh to mesh.
    value : float
        What it crosses.
    direction : {0, 1, -1}
        Whether any crossing counts, or only a rising or a falling one.
    """

    def __init__(
        self, functional: ufl.Form | Callable[[fd.Function], float | ufl.Form], value: float = 0.0, direction: int = 0
    ) -> None:
        if functional.arguments() if isinstance(functional, ufl.Form) else not _is_python_function(functional):
            raise TypeError("An Event needs a functional, such as u * dx, or a callable that takes a Function.")
        if direction not in (0, 1, -1):
            raise ValueError(f"direction must be 1 (rising), -1 (falling) or 0 (either), not {direction!r}.")
        self._functional, self._value, self._direction = functional, checks.finite("value", value), direction
        self._u0: fd.Function | None = None
        #: The end of the last step that was seen and the gap there, which is zero if the event has ended that step.
        self._seen = math.nan, math.nan
        #: The largest gap so far, the side from which the last crossing came, and whether that one is yet to be redone.
        self._amplitude, self._side, self._is_pending = 0.0, 0.0, False

    def __call__(self, stepper: Stepper) -> bool:
        """Tell whether the last step holds the event, and if so end the step there."""
        if annotate_tape():
            raise NotImplementedError("firedrake.adjoint cannot tape an Event: its time would not follow the control.")
        time = self._crossing(stepper, value_of(stepper.t), stepper.last_step)
        if time is None:
            return False
        stepper.rewind(time)
        assign(stepper.t, time)
        self._seen = time, 0.0
        return True

    def _crossing(self, stepper: Stepper, end: float, step: float) -> float | None:
        """Return a time just past the crossing in a step, so that a run from there does not meet it again."""
        start, width, (seen_time, seen) = end - step, 4 * rounding(end, step), self._seen
        seen = seen if abs(seen_time - start) <= width else math.nan

        def gap(time: float) -> float:
            return checks.finite("The event's functional", self._gap(stepper, time))

        before, after = gap(start), self._gap(stepper, end)
        self._seen = end, after
        self._amplitude = max(self._amplitude, abs(before))
        # A restart solves for the algebraic fields afresh, which may undo the last crossing by their error.
        self._is_pending |= seen == 0 and stepper.algebraic_mask is not None
        self._is_pending &= 0 < before * self._side < UNDONE * self._amplitude
        if self._is_pending:
            return None
        self._side = math.copysign(1, before if math.isnan(seen) or not seen else seen)
        if self._is_crossed(seen, before):
            return min(start + 1e-6 * step + width, end)
        if abs(before) <= (AFTER_EVENT if seen == 0 else ON_THE_VALUE) * abs(after - before):
            start += 2 * AFTER_EVENT * step  # The step begins on the value, so only a return to it counts.
            before = gap(start)
        # The interpolant may leave the functional's domain after the crossing.
        while not math.isfinite(after) and end - start > width:
            middle = self._gap(stepper, time := (start + end) / 2)
            if math.isfinite(middle) and not self._is_crossed(before, middle):
                start, before = time, middle
            else:
                end, after = time, middle
        if not self._is_crossed(before, checks.finite("The event's functional", after)):
            return None
        time = brentq(gap, start, end, xtol=width / 4)
        while time + width < end and not self._is_crossed(before, gap(time + width)):
            width *= 4
        return min(time + width, end)

    def _is_crossed(self, before: float, after: float) -> bool:
        return (before < 0 <= after and self._direction >= 0) or (before > 0 >= after and self._direction <= 0)

    def _gap(self, stepper: Stepper, time: float) -> float:
        layout, u0 = stepper.layout, stepper.u0
        if self._u0 is not u0:
            self.check(stepper)
        stepper.interpolate(time, self._u)
        # A form may hold u0 through its subfunctions, which no substitution finds.
        present = layout.read(u0)
        layout.write(u0, layout.read(self._u))
        try:
            with holding(stepper.t, time):
                value = self._functional(self._u) if self._form is None else self._form()
                if isinstance(value, ufl.Form):
                    value = fd.assemble(value)
        finally:
            layout.write(u0, present)
        return checks.number("The event's functional", value) - self._value

    def look_at(self, stepper: Stepper) -> None:
        """Note the side of the value on which a run goes on, unless the event has just ended the run before."""
        time = value_of(stepper.t)
        if self._seen != (time, 0.0):
            # Before the first step an algebraic field holds only a guess.
            self._seen = time, self._gap(stepper, time) if stepper.solver_stats()[0] else math.nan

    def check(self, stepper: Stepper) -> None:
        """Make ready for a stepper, or refuse it."""
        is_form = isinstance(self._functional, ufl.Form)
        if is_form and "remeshes" in stepper.readings():
            raise ValueError("A form stays on one mesh. Give the Event a callable, such as lambda u: u * dx.")
        self._u0, self._u = stepper.u0, fd.Function(stepper.layout.V)
        self._form = Functional(self._functional) if is_form else None


class Events(Observer):
    """Ends a run at the first of some events."""

    def __init__(self, events: Sequence[Event]) -> None:
        if events and annotate_tape():
            raise NotImplementedError("firedrake.adjoint cannot tape events: their times would not follow the control.")
        self._events = events

    def start(self, run: Run) -> None:
        """Refuse an event that cannot be evaluated."""
        for event in self._events:
            event.check(run.stepper)
            event.look_at(run.stepper)

    def after_step(self, run: Run) -> None:
        """Let each cut the step back, so that the last that does is the earliest."""
        for event in self._events:
            if event(run.stepper):
                run.reason, run.event = "event", event


class StopTimes(Observer):
    """Has a run land on each of some times, and restart there."""

    def __init__(self, times: list[float]) -> None:
        self._times = times

    def start(self, run: Run) -> None:
        """Give the run those that are ahead."""
        run.stops = [
            time for time in self._times if not run.has_reached(time) and time <= run.end + rounding(run.end, 0)
        ]

    def after_step(self, run: Run) -> None:
        """Restart if the step has ended on one."""
        if run.stops and run.has_reached(run.stops[0]):
            run.stops = [time for time in run.stops if not run.has_reached(time)]
            run.stepper.restart()


def _is_python_function(candidate: Any) -> bool:
    return callable(candidate) and not isinstance(candidate, ufl.classes.Expr)
