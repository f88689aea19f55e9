"""Conditions that end a run: a steady state, and an event."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import firedrake as fd
import ufl
from pyadjoint import annotate_tape, stop_annotating
from scipy.optimize import brentq

from ..adaptive.tolerance import FieldNorms
from ..numerics import checks
from ..solvers.assembly import Functional, assign, set_constant, value_of
from .clock import rounding


class SteadyState:
    """Tells whether the last step's mean ``‖Dt(u)‖`` is at most ``rate``, in L² and without algebraic fields.

    Call it with the stepper after each step, once ``t`` has moved.
    """

    def __init__(self, rate: float) -> None:
        self._rate = checks.positive("steady_state", rate)
        self._norms: FieldNorms | None = None

    def __call__(self, stepper: Any) -> bool:
        """Tell whether the run is steady."""
        now, step, layout = value_of(stepper.t), stepper.last_step, stepper.layout
        if now - step == now:
            return False
        with stop_annotating():
            if self._norms is None:
                self._norms, self._before = FieldNorms(layout, stepper.algebraic_mask), fd.Function(layout.V)
            change = layout.read(stepper.u0) - layout.read(stepper.interpolate(now - step, self._before))
            return bool(math.hypot(*self._norms(change)) <= self._rate * step)


class Event:
    """The moment at which a functional crosses a value.

    Call it with the stepper after each step, once ``t`` has moved. If the step holds a crossing, it takes ``u0`` and
    ``t`` back to that and returns True. Two crossings within one step cancel.

    Parameters
    ----------
    functional : ufl.Form or callable
        A form in ``u0`` and ``t``; or a callable that takes a Function and gives the same float on every rank.
    value : float
        What it crosses.
    direction : {0, 1, -1}
        Whether any crossing counts, or only a rising or a falling one.
    """

    def __init__(
        self, functional: ufl.Form | Callable[[fd.Function], float], value: float = 0.0, direction: int = 0
    ) -> None:
        if functional.arguments() if isinstance(functional, ufl.Form) else not _is_python_function(functional):
            raise TypeError("An Event needs a functional, such as u * dx, or a callable that takes a Function.")
        if direction not in (0, 1, -1):
            raise ValueError(f"direction must be 1 (rising), -1 (falling) or 0 (either), not {direction!r}.")
        self._functional, self._value, self._direction = functional, checks.finite("value", value), direction
        self._u0: Any = None

    def __call__(self, stepper: Any) -> bool:
        """Tell whether the last step holds the event, and if so end the step there."""
        if annotate_tape():
            raise NotImplementedError("firedrake.adjoint cannot tape an Event: its time would not follow the control.")
        end, step = value_of(stepper.t), stepper.last_step
        before, after = (self._gap(stepper, time) for time in (end - step, end))
        if not before or before * after > 0 or self._direction * before > 0:
            return False
        width = rounding(end, step)
        time = brentq(lambda time: self._gap(stepper, time), end - step, end, xtol=width)
        time = min(time + 4 * width, end)  # Just past the crossing, so that a run from here does not meet it again.
        stepper.rewind(time)
        assign(stepper.t, time)
        return True

    def _gap(self, stepper: Any, time: float) -> float:
        if self._u0 is not stepper.u0:
            self._u0, self._u, self._t = stepper.u0, fd.Function(stepper.layout.V), fd.Constant(0.0)
            if isinstance(self._functional, ufl.Form):
                self._form = Functional(ufl.replace(self._functional, {stepper.u0: self._u, stepper.t: self._t}))
        stepper.interpolate(time, self._u)
        set_constant(self._t, time)
        value = self._form() if isinstance(self._functional, ufl.Form) else self._functional(self._u)
        return checks.finite("The event's functional", value) - self._value


def _is_python_function(candidate: Any) -> bool:
    return callable(candidate) and not isinstance(candidate, ufl.classes.Expr)
