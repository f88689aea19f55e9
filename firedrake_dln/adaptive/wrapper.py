"""The base of the steppers that add step control, a second run or an adaptive mesh to another."""

from __future__ import annotations

import math
import warnings
from typing import Any

import firedrake as fd

from .._dofs import value_of
from ..numerics import checks
from ..numerics.controllers import Controller
from ..stepping.base import CONTROL_SETTINGS
from ..stepping.irksome_interface import IrksomeInterface
from ..stepping.multistep import MultistepStepper
from ..stepping.released import ReleasedMembers
from .control import Settings, StepControl, StepControlError, checked_controller
from .tolerance import PerField


def warn_of_lag(stepper: ReleasedMembers, estimator: str) -> None:
    """Warn that an estimate for order 2 is about to be used on a step of order 1."""
    if stepper.has_lag:
        warnings.warn(
            f"F holds a term in irksome.lag, or u beside a trial function, so the step is of first order. {estimator} "
            "assumes order 2, and reports far too small an error. Remove the lag, or compare runs with halved steps.",
            RuntimeWarning,
            stacklevel=3,
        )


class Wrapper(IrksomeInterface, ReleasedMembers):
    """It shares the integrator of the stepper inside, so both show the same run."""

    #: The limits and tolerances of step control, which may be set on any wrapper round it.
    SETTINGS = CONTROL_SETTINGS
    _inner: MultistepStepper | Wrapper

    def __getattr__(self, name: str) -> Any:
        """Return an attribute that the user has added to the stepper inside. None of ours is found this way."""
        if name.startswith("_") or hasattr(type(self), name):
            return object.__getattribute__(self, name)
        return getattr(self._inner, name)

    def __setattr__(self, name: str, value: object) -> None:
        is_users = not (name.startswith("_") or hasattr(type(self), name) or name in vars(self))
        if is_users and "_inner" in vars(self) and hasattr(self._inner, name):  # Else the two would part ways.
            setattr(self._inner, name, value)
        else:
            super().__setattr__(name, value)

    def advance(self) -> tuple[float, float] | None:
        """Take a step. Under step control, return its error estimate and its size."""
        try:
            return super().advance()
        except fd.ConvergenceError as failure:
            if self.longest_step is None:
                raise
            time = value_of(self.t)
            message = f"No step can be accepted at t = {time:.15g}: the solve failed. {failure}"
            raise StepControlError(message, time, value_of(self.dt), math.inf) from failure

    @property
    def stepper(self) -> MultistepStepper | Wrapper:
        """The stepper inside."""
        return self._inner

    def twin(self) -> MultistepStepper:
        """Return a new stepper for the same equation, on the same ``u0``, ``t`` and ``dt``, with no wrapper."""
        return self._inner.twin()

    @property
    def tol(self) -> PerField:
        """The absolute tolerance. Without one, it is the L² error that the default allows so far, or else 1e-3."""
        return self._control.absolute_tolerance(self._integrator.state)

    @tol.setter
    def tol(self, tol: PerField | None) -> None:
        self._settings.tolerance.set(tol, self.rtol)

    @property
    def rtol(self) -> PerField:
        """The relative tolerance."""
        return self._settings.tolerance.rtol

    @rtol.setter
    def rtol(self, rtol: PerField) -> None:
        self._settings.tolerance.set(self._settings.tolerance.given_tol, rtol)

    @property
    def dt_min(self) -> float:
        """The shortest step."""
        return self._settings.shortest

    @dt_min.setter
    def dt_min(self, step: float) -> None:
        self._settings.shortest = step

    @property
    def dt_max(self) -> float:
        """The longest step."""
        return self._settings.longest

    @dt_max.setter
    def dt_max(self, step: float) -> None:
        self._settings.longest = step

    dtmin, dtmax = dt_min, dt_max

    @property
    def max_reject(self) -> int:
        """The rejections in a row after which `advance` gives up."""
        return self._settings.max_reject

    @max_reject.setter
    def max_reject(self, count: int) -> None:
        self._settings.max_reject = int(checks.non_negative("max_reject", count))

    @property
    def controller(self) -> Controller:
        """The rule for the next step."""
        return self._settings.controller

    @controller.setter
    def controller(self, controller: Controller) -> None:
        self._settings.controller = checked_controller(controller)

    @property
    def solve_share(self) -> float:
        """The share of the tolerance that a solve may leave as its own error."""
        return self._settings.solve_share

    @solve_share.setter
    def solve_share(self, share: float) -> None:
        self._settings.solve_share = checks.non_negative("solve_share", share)

    @property
    def num_rejections(self) -> int:
        """The attempts so far that were too inaccurate, or whose solve failed."""
        return self._core.control.rejections

    @num_rejections.setter
    def num_rejections(self, count: int) -> None:
        self._control.counts.rejections = count

    @property
    def num_attempts(self) -> int:
        """All attempts. It exceeds steps plus rejections by two for each attempt at a start, which takes three."""
        return self._control.counts.attempts

    @num_attempts.setter
    def num_attempts(self, count: int) -> None:
        self._control.counts.attempts = count

    @property
    def _control(self) -> StepControl:
        if not isinstance(control := self._core.control, StepControl):
            raise AttributeError("That belongs to step control, and this stepper has none. Use AdaptiveStepper.")
        return control

    @property
    def _settings(self) -> Settings:
        return self._control.settings
