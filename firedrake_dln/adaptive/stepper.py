"""The stepper that chooses its steps."""

from __future__ import annotations

import math
from typing import cast

from pyadjoint import stop_annotating

from ..numerics import checks
from ..numerics.controllers import Controller
from ..stepping.base import Core, core_of, refuse_noise
from ..stepping.multistep import MultistepStepper
from .control import Settings, StepControl, checked_controller
from .tolerance import Norm, PerField, Tolerance
from .wrapper import Wrapper, warn_of_lag

ESTIMATES = ("full", "paper")


class AdaptiveStepper(Wrapper):
    """Chooses the steps of another stepper, so that each local error is at most ``tol + rtol * ‖u‖``.

    It has every attribute of the wrapped stepper too.

    Parameters
    ----------
    stepper : DLNTimeStepper or FilteredStepper
        Its ``dt`` is the first step to try.
    tol : float or sequence of float, optional
        The absolute tolerance, or one for each field. It is 0 if only ``rtol`` is given. With neither, each component's
        error is held to 1e-4 of its own range, which needs no units.
    dtmin, dtmax : float
        Limits of the step. Like the tolerances, they can be set at any time.
    rtol : float or sequence of float
        The relative tolerance, or one for each field.
    norm : callable, optional
        Takes a Function, whose algebraic fields are zero, and returns its size. The default is the L² norm.
    controller : optional
        The rule for the next step, such as `PaperController`.
    max_reject : int
        The rejections in a row after which `advance` gives up.
    estimate : {"full", "paper"}
        The whole local error, or the paper's estimate of its term in the third derivative. The first also follows
        growing modes and data that lie below the tolerance or between the steps.

    Attributes
    ----------
    num_rejections : int
        The attempts so far that were too inaccurate, or whose solve failed.
    num_attempts : int
        All attempts. It exceeds steps plus rejections by two for each attempt at a start, which takes three.
    """

    def __init__(
        self,
        stepper: MultistepStepper,
        tol: PerField | None = None,
        dtmin: float = 0.0,
        dtmax: float = math.inf,
        *,
        rtol: PerField = 0.0,
        norm: Norm | None = None,
        controller: Controller | None = None,
        max_reject: int = 30,
        estimate: str = "full",
    ) -> None:
        if not isinstance(stepper, MultistepStepper):
            raise TypeError(
                f"AdaptiveStepper wraps a fixed-step DLN stepper, not a {type(stepper).__name__}. "
                "For Irksome's own methods, pass adaptive_parameters to TimeStepper."
            )
        if estimate not in ESTIMATES:
            raise ValueError(f'estimate must be "full" or "paper", not {estimate!r}.')
        refuse_noise(
            stepper,
            "Step control",
            "its estimates take the noise for an error. Use fixed steps, and halve them to check.",
        )
        warn_of_lag(stepper, "Step control")
        self._arguments = {"norm": norm, "estimate": estimate}
        core, most = core_of(stepper), int(checks.positive("max_reject", max_reject))
        system = core.integrator.system
        controller = checked_controller(system.estimates.controller if controller is None else controller)
        with stop_annotating():
            settings = Settings(Tolerance(system, tol, rtol, norm), controller, dtmin, dtmax, most, estimate == "full")
            self._inner, self._core = stepper, Core(core.integrator, StepControl(system, settings), core.model)

    def __repr__(self) -> str:
        tolerance = "default tolerance" if self._settings.tolerance.is_default else f"tol={self.tol}, rtol={self.rtol}"
        return f"AdaptiveStepper({self.stepper!r}, {tolerance}, {self.num_rejections} rejections)"

    def advance(self) -> tuple[float, float]:
        """Take one step that meets the tolerance.

        It overwrites ``u0``, never moves ``t``, and puts the next step in ``dt``.

        Returns
        -------
        error : float
            The step's error estimate.
        dt_used : float
            The step taken.

        Raises
        ------
        StepControlError
            If no step meets the tolerance.
        """
        return cast(tuple[float, float], super().advance())
