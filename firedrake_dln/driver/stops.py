"""Events that end a run, and the times at which it restarts."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence
from functools import cache, partial
from itertools import chain, pairwise

import firedrake as fd
import ufl
from pyadjoint import annotate_tape
from scipy.optimize import brentq

from .._dofs import value_of
from ..numerics import checks
from ..solvers.assembly import Functional, assign
from ..solvers.boundary import holding
from ..stepping.base import has_noise
from ..stepping.protocol import Stepper
from ..stepping.state import time_slack
from .clock import rounding
from .observer import Observer
from .run import Run
from .sampling import Sample, Sampling

#: After its event a step begins on the value if the gap is below this share of the largest one, and closes within
#: this share of the step.
AFTER_EVENT = 2e-3
#: The relative change of the solution whose effect on the functional counts as rounding.
LAST_BITS = 2.0**-46
#: A gap below this share of the largest one, on the side that the last crossing came from, is that crossing undone.
UNDONE = 0.01


class Event:
    """The moment at which a functional crosses a value.

    Call it with the stepper after each step, once ``t`` has moved. If the step holds a crossing, it takes ``u0`` and
    ``t`` back to that and returns True. Of several crossings in one step, the first that counts is found. A jump
    across the value between two steps, as at a stop time, is a crossing too. With `WhiteNoise` only the ends of
    the steps count, and the step that has crossed stays whole.

    Parameters
    ----------
    functional : ufl.Form or callable
        A form in ``u0`` and ``t``; or a callable that takes a Function, and gives a form in it or the same float on
        every rank. Only a callable can follow a `RemeshingStepper` from mesh to mesh.
    value : float, Constant, or a formula in Constants and ``t``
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
        checks.finite("value", value)
        self._functional, self._value, self._direction = functional, value, direction
        self._u0: fd.Function | None = None
        #: The end of the last step that was seen and the gap there, which is zero if the event has ended that step.
        self._seen = math.nan, math.nan
        #: The largest gap so far, the side from which the last crossing came, and whether that one is yet to be redone.
        self._amplitude, self._side, self._is_pending = 0.0, 0.0, False
        #: The largest gap since the last event, or since the start. It tells whether the functional has left the value.
        self._reach = 0.0
        self._has_warned = False

    def __call__(self, stepper: Stepper) -> bool:
        """Tell whether the last step holds the event, and if so end the step there."""
        if annotate_tape():
            raise NotImplementedError("firedrake.adjoint cannot tape an Event: its time would not follow the control.")
        if has_noise(stepper):
            return self._has_crossed(stepper, value_of(stepper.t), stepper.last_step)
        time = self._crossing(stepper, value_of(stepper.t), stepper.last_step)
        if time is None:
            return False
        stepper.rewind(time)
        assign(stepper.t, time)
        self._seen, self._reach = (time, 0.0), 0.0
        return True

    def _has_crossed(self, stepper: Stepper, end: float, step: float) -> bool:
        """Compare the ends of a step alone, since no interpolant follows noise."""
        seen_time, before = self._seen
        if not (abs(seen_time - (end - step)) <= time_slack(end, step) and math.isfinite(before)):
            before = _finite(self._gap(stepper, end - step))
        self._seen = end, _finite(self._gap(stepper, end))
        return _is_crossed(before, self._seen[1]) and before * self._direction <= 0

    def _crossing(self, stepper: Stepper, end: float, step: float) -> float | None:
        """Return a time just past the first crossing that counts, so that a run from there does not meet it again."""
        start, width, (seen_time, seen) = end - step, 4 * rounding(end, step), self._seen
        if not abs(seen_time - start) <= width:
            seen, self._reach = math.nan, 0.0
        gap, noise = partial(self._gap, stepper), cache(partial(self._noise, stepper, start))
        before, after = _finite(gap(start)), gap(end)
        self._seen = end, after
        # A restart solves for the algebraic fields afresh, which may undo the last crossing by their error.
        self._is_pending |= seen == 0 and stepper.algebraic_mask is not None
        self._is_pending &= before * self._side > 0
        is_on_value = seen == 0 and abs(before) <= AFTER_EVENT * self._amplitude
        leaving = start + width + (AFTER_EVENT * step if is_on_value else 0.0)

        sampling = Sampling(gap, (start, before), (end, after), width, noise)
        # The interpolant may leave the functional's domain, between two levels or after the crossing.
        samples = (sample for sample in chain([(start, seen)], sampling) if math.isfinite(sample[1]))
        time = None
        for left, right in pairwise(samples):
            self._amplitude, self._reach = max(self._amplitude, abs(left[1])), max(self._reach, abs(left[1]))
            self._is_pending &= abs(left[1]) < UNDONE * self._amplitude
            if not _is_crossed(left[1], right[1]):
                continue
            is_redone, self._is_pending = self._is_pending, False
            if is_redone or left[1] * self._direction > 0 or self._reach <= noise():
                continue
            if right == (start, before):  # A jump between the steps.
                time = min(start + 1e-6 * step + width, end)
            # From the value, as after a bounce, only a return to it counts.
            elif (root := _root(gap, left, right, width)) > leaving or self._reach > 2 * abs(before):
                time = _just_past(gap, root, left, right, width)
            else:
                continue
            self._side = math.copysign(1, left[1])
            break
        if time is None:
            _finite(after)
        if sampling.has_given_up and not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"Between t = {start:g} and {end:g} an event's functional varies too fast to be followed, so a "
                "crossing may have been missed. Take shorter steps, as with dtmax.",
                RuntimeWarning,
                stacklevel=3,
            )
        return time

    def _noise(self, stepper: Stepper, time: float) -> float:
        """Return how far rounding moves the gap. The lesser of two ways counts, since the functional may jump."""
        plain = self._gap(stepper, time)
        moves = [abs(self._gap(stepper, time, change) - plain) for change in (LAST_BITS, -LAST_BITS)]
        return min(filter(math.isfinite, moves), default=0.0) + 8 * math.ulp(float(self._value))

    def _gap(self, stepper: Stepper, time: float, perturbation: float = 0.0) -> float:
        layout, u0 = stepper.layout, stepper.u0
        if self._u0 is not u0:
            self.check(stepper)
        stepper.interpolate(time, self._u)
        if perturbation:
            values = layout.read(self._u)
            layout.write(self._u, values + perturbation * abs(values) * layout.uniform_noise(0))
        # A form may hold u0 through its subfunctions, which no substitution finds.
        present = layout.read(u0)
        layout.write(u0, layout.read(self._u))
        try:
            with holding(stepper.t, time):
                value = self._functional(self._u) if self._form is None else self._form()
                if isinstance(value, ufl.Form):
                    value = fd.assemble(value)
                crossed = float(self._value)
        finally:
            layout.write(u0, present)
        return checks.number("The event's functional", value) - crossed

    def look_at(self, stepper: Stepper) -> None:
        """Note the side of the value on which a run goes on, unless the event has just ended the run before."""
        time = value_of(stepper.t)
        if self._seen != (time, 0.0):
            # Before the first step an algebraic field holds only a guess.
            seen = time, self._gap(stepper, time) if stepper.solver_stats()[0] else math.nan
            self._seen, self._reach = seen, self._reach if seen == self._seen else 0.0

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


def _finite(gap: float) -> float:
    return checks.finite("The event's functional", gap)


def _is_crossed(before: float, after: float) -> bool:
    return before < 0 <= after or before > 0 >= after


def _root(gap: Callable[[float], float], left: Sample, right: Sample, width: float) -> float:
    return float(brentq(lambda time: _finite(gap(time)), left[0], right[0], xtol=width / 4))


def _just_past(gap: Callable[[float], float], root: float, left: Sample, right: Sample, width: float) -> float:
    while root + width < right[0] and not _is_crossed(left[1], gap(root + width)):
        width *= 4
    return min(root + width, right[0])


def _is_python_function(candidate: object) -> bool:
    return callable(candidate) and not isinstance(candidate, ufl.classes.Expr)
