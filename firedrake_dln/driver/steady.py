"""The end of a run at a steady state."""

from __future__ import annotations

import math

import firedrake as fd
from pyadjoint import stop_annotating

from .._dofs import value_of
from ..adaptive.tolerance import FieldNorms
from ..numerics import checks
from ..stepping.protocol import Stepper
from .observer import Observer
from .run import Run


class SteadyState:
    """Tells whether the last step's mean ``‖Dt(u)‖`` is at most ``rate``, in L² and without algebraic fields.

    Call it with the stepper after each step, once ``t`` has moved.
    """

    def __init__(self, rate: float) -> None:
        self._rate = checks.positive("steady_state", rate)
        self._u0: fd.Function | None = None

    def __call__(self, stepper: Stepper) -> bool:
        """Tell whether the run is steady."""
        now, step, layout = value_of(stepper.t), stepper.last_step, stepper.layout
        if now - step == now:
            return False
        with stop_annotating():
            if self._u0 is not stepper.u0:
                self._u0 = stepper.u0
                self._norms, self._before = FieldNorms(layout, stepper.algebraic_mask), fd.Function(layout.V)
            change = layout.read(stepper.u0) - layout.read(stepper.interpolate(now - step, self._before))
            return bool(math.hypot(*self._norms(change)) <= self._rate * step)


class Steadiness(Observer):
    """Ends a run that is steady, unless a stop time is ahead."""

    def __init__(self, rate: float) -> None:
        self._is_steady = SteadyState(rate)

    def after_step(self, run: Run) -> None:
        """Look at the last step."""
        if run.reason is None and not run.stops and self._is_steady(run.stepper):
            run.stop("steady_state")
