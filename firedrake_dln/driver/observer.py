"""The one way in which a feature takes part in a run."""

from __future__ import annotations

import logging
from collections.abc import Callable, Sequence
from typing import Any

import ufl

from ..grains.grains import Grains
from ..stepping.base import BaseStepper, core_of
from .result import COLUMNS
from .run import Run

logger = logging.getLogger("firedrake_dln")
Callback = Callable[[Any], object]


class Observer:
    """`integrate` calls its observers in order. Each may end the run, by `Run.stop`."""

    def start(self, run: Run) -> None:
        """Act before the first step."""

    def after_step(self, run: Run) -> None:
        """Act on an accepted step, once ``t`` has moved."""

    def finish(self, run: Run) -> None:
        """Act after the last step, in reverse order. After an unforeseen error ``run.reason`` is None."""


class Recording(Observer):
    """Adds each step to the run's record, and to the log."""

    def after_step(self, run: Run) -> None:
        """Note the step as the events have left it."""
        run.note_step()
        if run.is_first_rank:
            logger.debug("step %d: t = %.15g, dt = %g, error = %g", run.steps, run.clock.time, run.step, run.error)

    def finish(self, run: Run) -> None:
        """Log the outcome."""
        if run.is_first_rank and run.reason is not None:
            level = logging.WARNING if run.reason == "interrupted" else logging.INFO
            rejections = run.table()[:, COLUMNS.index("rejections")].sum()
            logger.log(
                level, "%s at t = %g: %d steps, %d rejections", run.reason, run.clock.time, run.steps, rejections
            )


class Review(Observer):
    """Has step control warn of what only a whole run shows: a tolerance that means nothing, or an unstable end."""

    def finish(self, run: Run) -> None:
        """Ask it, unless the run was cut short."""
        if isinstance(run.stepper, BaseStepper) and run.reason in ("finished", "steady_state", "event"):
            core = core_of(run.stepper)
            core.control.review(core.integrator.state)


class GrainTracking(Observer):
    """Calls `Grains` on the start value, whose grains may already touch, and after each step before it is recorded."""

    def __init__(self, grains: Sequence[Grains], stepper: Any) -> None:
        self._grains, self._stepper = grains, stepper

    def after_step(self, run: Run) -> None:
        """Find the grains, and move them."""
        for grains in self._grains:
            grains(self._stepper)

    start = after_step


class Callbacks(Observer):
    """Calls the user's functions with the user's own stepper."""

    def __init__(self, callbacks: Sequence[Callback], stepper: object) -> None:
        self._callbacks, self._stepper = callbacks, stepper

    def after_step(self, run: Run) -> None:
        """Call all of them, and end the run if one says so on any rank."""
        answers = [callback(self._stepper) for callback in self._callbacks]
        # A lambda that assigns to a Constant or a Function returns it, and does not mean to stop.
        if answers and run.stepper.layout.anywhere(any(a for a in answers if not isinstance(a, ufl.classes.Terminal))):
            run.stop("callback")
