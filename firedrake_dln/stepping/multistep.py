"""The base of the two steppers that take the caller's steps, and that the wrappers are put round."""

from __future__ import annotations

from abc import abstractmethod

from .._dofs import value_of
from .._private import BaseTimeStepper
from .base import Core, Model
from .firedrake_system import FiredrakeSystem
from .integrator import Integrator
from .irksome_interface import IrksomeInterface
from .loop import Control
from .released import ReleasedMembers


class MultistepStepper(IrksomeInterface, ReleasedMembers, BaseTimeStepper):  # type: ignore[misc]
    """A subclass makes the system: from a form, or from the user's own solve."""

    def __init__(self, system: FiredrakeSystem, model: Model) -> None:
        self._core = Core(Integrator(system), Control(system), model)

    def __repr__(self) -> str:
        state = (
            f"t={value_of(self.t):.6g}, dt={value_of(self.dt):.3g}, {self.V.dim():,} unknowns, {self.num_steps} steps"
        )
        return f"<{self.method.label()} stepper: {state}{self._system}>"

    @abstractmethod
    def twin(self) -> MultistepStepper:
        """Return a new stepper for the same equation, on the same ``u0``, ``t`` and ``dt``."""

    def _on_same_variables(self, twin: MultistepStepper) -> MultistepStepper:
        twin.u0, twin.t, twin.dt = self.u0, self.t, self.dt
        return twin
