"""The parts of a step's local error. Step control weighs them."""

from __future__ import annotations

import numpy as np

from ..numerics.coefficients import dln_weights
from ..numerics.controllers import Controller, DefaultController
from ..numerics.estimate import error_weights
from ..numerics.history import Array, combine
from ..numerics.multipliers import extrapolation_error, start_extrapolation_error
from ..schemes.linearization import Linearization
from ..schemes.one_leg import OneLegStep
from ..schemes.scheme import Scheme
from .state import Attempt


class Estimates:
    """What the levels of a DLN step alone tell. Each method takes the attempt that was solved last."""

    #: The share of the tolerance that step control allows each step, and the controller that suits the estimates.
    tolerance_share = 1.0
    controller: Controller = DefaultController()
    #: What can be asked of the equation itself, if the stepper has a form.
    linearization: Linearization | None = None

    def local_error(self, attempt: Attempt) -> Array | None:
        """Return the estimated local error, or None if the history is too short. For DLN it lacks `stage_error`."""
        return attempt.history.combined(error_weights(attempt.history))

    def start_error(self, whole: Attempt, halves: Attempt) -> Array:
        """Return the estimated local error of a start that was taken in two halves, by Richardson's rule."""
        return (whole.history.newest.values - halves.history.newest.values) / (2**whole.history.newest.order - 1)

    def has_stage_error(self, attempt: Attempt) -> bool:
        """Tell whether the step evaluates ``F`` between the levels, so that its error has a term in ``f_u u''``."""
        return True

    def curvature(self, attempt: Attempt) -> Array:
        """Return ``u_β - u(t_β)``, by which a step misses the place where it should evaluate ``F``."""
        history = attempt.history
        weights = dln_weights(history.newest.theta, history.newest.step, history.previous.step)
        curve = history.parabola(weights.stage_offset - weights.step)
        return combine(history.weighted([a - b for a, b in zip(weights.beta, curve, strict=True)]))

    def stage_error(self, attempt: Attempt) -> Array | None:
        """Return the ``f_u u''`` term of the local error, which is what `curvature` does, if that can be found."""
        return None

    def sensitivity(self, attempt: Attempt, change: Array) -> Array | None:
        """Return roughly how the result follows a change of the level before it, if that is known."""
        return None

    def relative_error(self, attempt: Attempt) -> float:
        """Return any further local error that the scheme knows of, relative to the solution."""
        return 0.0

    def ask_for_damping(self, is_needed: bool) -> None:
        """Say whether the next steps must damp the decayed modes well, since those may grow again."""


class SchemeEstimates(Estimates):
    """The estimates of a scheme on a form, whose solver can be asked too."""

    def __init__(self, scheme: Scheme, one_leg: OneLegStep) -> None:
        self._scheme, self._one_leg, self._extrapolated = scheme, one_leg, scheme.problem.extrapolated
        self.tolerance_share, self.controller = scheme.tolerance_share, scheme.controller
        self.linearization = Linearization(scheme, one_leg)

    def local_error(self, attempt: Attempt) -> Array | None:
        """Return the estimated local error, or None if the history is too short."""
        history = attempt.history
        error = self._scheme.local_error(history)
        if error is None or self._extrapolated is None or not self.has_stage_error(attempt):
            return error
        return np.where(self._extrapolated, extrapolation_error(history), error)

    def start_error(self, whole: Attempt, halves: Attempt) -> Array:
        """Return the estimated local error of a start that was taken in two halves."""
        error = super().start_error(whole, halves)
        if self._extrapolated is None:
            return error
        return np.where(self._extrapolated, start_extrapolation_error(whole.history, halves.history), error)

    def has_stage_error(self, attempt: Attempt) -> bool:
        """Tell whether the step evaluates ``F`` between the levels."""
        return not self._one_leg.last.weights.is_fully_implicit

    def stage_error(self, attempt: Attempt) -> Array | None:
        """Return the ``f_u u''`` term of the local error, from one linear solve."""
        return self._one_leg.stage_error(attempt.history)

    def sensitivity(self, attempt: Attempt, change: Array) -> Array | None:
        """Return roughly how the result follows a change of the level before it, if that is known."""
        return self._one_leg.sensitivity(attempt.history.newest.values, change)

    def relative_error(self, attempt: Attempt) -> float:
        """Return any further local error that the scheme knows of, relative to the solution."""
        return self._scheme.relative_error(attempt.history)

    def ask_for_damping(self, is_needed: bool) -> None:
        """Pass that on to the scheme."""
        self._scheme.must_damp = is_needed
