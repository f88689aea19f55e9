"""The stepper for a form."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import ufl
from pyadjoint import stop_annotating

from ..schemes.scheme import Method
from ..solvers.options import checked_keywords
from .base import Model
from .firedrake_system import Variables
from .form_system import FormSystem
from .multistep import MultistepStepper
from .protocol import Scalar


class DLNTimeStepper(MultistepStepper):
    """Advances ``F(t, u; v) = 0`` by one of this package's methods.

    Parameters
    ----------
    F : ufl.Form
        The semi-discrete residual, with ``irksome.Dt``.
    method : DLN, ModifiedDLN, ConvexSplittingDLN, SAVDLN, VariableOrder or Langevin
        The scheme.
    t, dt : Constant or Real function
        The time, which the caller moves, and the step, which the caller may change at will.
    u0 : Function
        The start value, overwritten by each step.
    **kwargs
        Irksome's keywords, such as ``bcs`` and ``solver_parameters``, and ours: ``before_solve`` and ``audit``.
    """

    def __init__(self, F: ufl.BaseForm, method: Method, t: Scalar, dt: Scalar, u0: fd.Function, **kwargs: Any) -> None:
        if not isinstance(method, Method):
            hint = f"Write {method.__name__}() with brackets." if isinstance(method, type) else "Use DLN(), say."
            raise TypeError(f"method must be a DLN method, not {method!r}. {hint}")
        keywords, variables = checked_keywords(kwargs), Variables(u0, t, dt)
        appctx = {**keywords.get("appctx", {}), "stepper": self}
        with stop_annotating():
            system = FormSystem(F, method, variables, {**keywords, "appctx": appctx})
        super().__init__(system, Model(F, keywords, appctx))

    def twin(self) -> MultistepStepper:
        """Return a new stepper for the same equation, on the same ``u0``, ``t`` and ``dt``."""
        assert self.F is not None
        first, keywords = self._system.written_in, {**self._core.model.keywords, "appctx": self.appctx}
        return self._on_same_variables(type(self)(self.F, self.method, first.t, first.dt, first.u0, **keywords))
