"""`TimeStepper`, with Irksome's signature."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import irksome
import ufl

from .adaptive.stepper import AdaptiveStepper
from .forms.noise import NEEDS_LANGEVIN, holds_noise
from .numerics.controllers import DefaultController, PIController
from .schemes.scheme import Method
from .solvers.options import reject_unknown
from .stepping.protocol import Scalar
from .stepping.stepper import DLNTimeStepper

_PASSED_ON = ("tol", "rtol", "dtmin", "dtmax", "max_reject", "norm", "controller", "estimate")
_GAINS = {"KI": "integral_gain", "KP": "proportional_gain"}
_IGNORED = ("onscale_factor", "gamma0_params")


def TimeStepper(F: ufl.BaseForm, method: object, t: Scalar, dt: Scalar, u0: fd.Function, **kwargs: Any) -> Any:
    """Build the stepper for ``F(t, u; v) = 0``, as Irksome's ``TimeStepper`` does.

    Parameters
    ----------
    F : ufl.Form
        The semi-discrete residual, with ``irksome.Dt``.
    method : DLN, ModifiedDLN, ConvexSplittingDLN, SAVDLN, VariableOrder, Langevin or a method of Irksome
        The scheme.
    t, dt : Constant or Real function
        The time, which the caller moves, and the step.
    u0 : Function
        The start value, overwritten by each step.
    **kwargs
        Irksome's keywords, such as ``bcs``, ``solver_parameters`` and ``adaptive_parameters``. Ours are
        ``before_solve``, and ``audit``: True, False or ``"always"``, for when to check our assembly by Firedrake's.

    Returns
    -------
    DLNTimeStepper, AdaptiveStepper or a stepper of Irksome
        The second if ``adaptive_parameters`` is given, and the third for one of Irksome's methods.
    """
    if not isinstance(method, Method | type | str):
        if holds_noise(F):
            raise ValueError(f"Irksome's methods cannot step a form with WhiteNoise. {NEEDS_LANGEVIN}")
        return irksome.TimeStepper(F, method, t, dt, u0, **kwargs)
    adaptive_parameters = kwargs.pop("adaptive_parameters", None)
    stepper = DLNTimeStepper(F, method, t, dt, u0, **kwargs)  # type: ignore[arg-type]
    return stepper if adaptive_parameters is None else AdaptiveStepper(stepper, **_control(adaptive_parameters))


def _control(parameters: Mapping[str, Any]) -> dict[str, Any]:
    """Translate ``adaptive_parameters`` into the keywords of `AdaptiveStepper`."""
    reject_unknown(parameters, (*_PASSED_ON, *_GAINS, *_IGNORED, "safety_factor"), "key of adaptive_parameters")
    keywords = {"dtmax": 1.0, **{name: parameters[name] for name in _PASSED_ON if name in parameters}}
    gains = {ours: parameters[theirs] for theirs, ours in _GAINS.items() if theirs in parameters}
    safety = {"safety": parameters["safety_factor"]} if "safety_factor" in parameters else {}
    if gains or safety:
        if "controller" in keywords:
            raise ValueError("KI, KP and safety_factor choose a controller. Give either them or `controller`.")
        keywords["controller"] = (PIController if gains else DefaultController)(**safety, **gains)
    return keywords
