"""What makes a scheme: its weights, its energy and its error estimate. The defaults are DLN's."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from typing import Any, ClassVar

from .._dofs import set_constant
from ..numerics import checks
from ..numerics.coefficients import DEFAULT_THETA, Weights
from ..numerics.controllers import Controller, DefaultController
from ..numerics.estimate import error_weights
from ..numerics.history import Array, History, combine
from .energy_balance import Balance
from .one_leg import OneLegStep, StepRules
from .semidiscretization import Semidiscretization


class Scheme(StepRules):
    """A one-leg multistep scheme on one problem. `OneLegStep` takes its steps, and the stepper keeps their history.

    Parameters
    ----------
    method : Method
        The user's parameters.
    problem : Semidiscretization
        The equation, with the symbols in which a step's forms are written.
    """

    #: Whether its discrete energy never rises.
    has_law = False
    #: Whether it keeps the variance that noise gives to each mode.
    takes_noise = False
    #: Whether the tape can follow its `solve`.
    can_be_taped = True
    #: Whether step control asks for weights that damp stiff modes well, if there is a choice.
    must_damp = False
    #: The share of the tolerance that step control allows each step, and the controller that suits the scheme.
    tolerance_share = 1.0
    controller: Controller = DefaultController()

    def __init__(self, method: Any, problem: Semidiscretization) -> None:
        self.method, self.problem = method, problem
        self.theta: float = method.theta if isinstance(method, ThetaMethod) else 1.0
        self.set_up()

    def set_up(self) -> None:
        """Check the problem, and prepare what the other methods need."""

    # The weights.

    def weights(self, history: History, step: float, accuracy: Array | None) -> Weights:
        """Return the weights of the next step."""
        return history.next_weights(self.theta, step)

    def first_steps(self, step: float) -> list[float]:
        """Return the pieces in which a start is taken at the user's own steps."""
        return [step]

    def advance(
        self, one_leg: OneLegStep, history: History, weights: Weights, time: float, accuracy: Array | None
    ) -> History:
        """Return the history after a step from ``time``."""
        return one_leg(history, weights, time, accuracy)

    def scalars(self, values: Array) -> dict[str, float]:
        """Return the numbers that belong to a level which no step has made."""
        return {}

    def note_acceptance(self) -> None:
        """Take note that the last step has been accepted."""

    def on_new_mesh(self, history: History) -> History:
        """Return a history whose values have been carried over from another mesh, with scalars that fit them."""
        return history

    # The energy.

    @property
    def has_source(self) -> bool:
        """Whether it is evident that data do work."""
        return self.problem.depends_on_time

    def discrete_energy(self, history: History) -> float:
        """Return ``G[n] + E1(u_θ[n])``."""
        layout, symbols, lead = self.problem.layout, self.problem.symbols, (1 + self.theta) / 2
        previous, current = history.last_values(2)
        layout.write(symbols.previous, previous)
        layout.write(symbols.current, current)
        layout.write(symbols.old_average, combine([(lead, current), (1 - lead, previous)]))
        set_constant(symbols.lead, lead)
        return self._averaged_energy()

    def energy_balance(self, one_leg: OneLegStep, history: History) -> Balance | None:
        """Return the last step's change of energy beside the law's, or None if no law covers that step."""
        return one_leg.energy_balance(history)

    # The error estimate.

    def local_error(self, history: History) -> Array | None:
        """Return the estimated local error of the newest level, or None if there are too few levels."""
        return history.combined(error_weights(history))

    def relative_error(self, history: History) -> float:
        """Return any further local error of the newest level, relative to the solution."""
        return 0.0

    @cached_property
    def _averaged_energy(self) -> Callable[[], float]:
        s, energy = self.problem.symbols, self.problem.energy
        return self.problem.functional(energy.g_norm(s.previous, s.current) + energy.potential(s.old_average))


@dataclass(frozen=True)
class Method:
    """What a user hands to `TimeStepper`: the parameters of a scheme."""

    scheme: ClassVar[type[Scheme]] = Scheme
    #: As in Irksome's tableaux. The one stage is the new level.
    num_stages: ClassVar[int] = 1
    has_variable_order: ClassVar[bool] = False

    @property
    def past_levels(self) -> int:
        """The most levels that a step starts from, and at least two."""
        return 2

    @property
    def stepper_class(self) -> Any:
        """The class that `TimeStepper` builds, which is the same for all methods."""
        return import_module("firedrake_dln").DLNTimeStepper

    def label(self) -> str:
        """Return the method's name with its main parameter."""
        return repr(self)


@dataclass(frozen=True)
class ThetaMethod(Method):
    """A member of the DLN family."""

    theta: float = DEFAULT_THETA

    def __post_init__(self) -> None:
        object.__setattr__(self, "theta", checks.fraction("theta", self.theta))

    def label(self) -> str:
        """Return the method's name with its θ."""
        return f"{type(self).__name__}(θ={self.theta:.3g})"
