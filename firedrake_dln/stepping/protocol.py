"""What the driver asks of any stepper, and what a wrapper passes on."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Protocol, TypeAlias

import firedrake as fd

from ..numerics.history import History
from ..solvers.layout import Layout, Mask

#: ``t`` and ``dt``: a Constant, or a Function in a Real space.
Scalar: TypeAlias = fd.Constant | fd.Function


@dataclass(frozen=True, eq=False)
class Snapshot:
    """All that a run needs to go on. ``description`` must match the stepper that takes it up."""

    description: Mapping[str, Any]
    history: History
    #: Whatever else is needed, in types that JSON can hold.
    state: Mapping[str, Any] = field(default_factory=dict)
    #: The levels of a second run beside this one.
    companion: History | None = None


class Stepper(Protocol):
    """A stepper, a wrapper round one, or one of Irksome's in an `IrksomeAdapter`."""

    t: Scalar
    dt: Scalar
    u0: fd.Function
    layout: Layout
    last_step: float
    num_rejections: int

    @property
    def has_energy(self) -> bool:
        """Whether `discrete_energy` has a value."""

    @property
    def algebraic_mask(self) -> Mask | None:
        """Marks the entries that no time derivative governs, or is None if there are none."""

    @property
    def longest_step(self) -> float | None:
        """The limit of a stepper that chooses its steps, or None if the caller does."""

    def advance(self) -> tuple[float, float] | None:
        """Take a step. Under step control, return its error estimate and its size."""

    def solver_stats(self) -> tuple[int, ...]:
        """Return the numbers of steps, of nonlinear iterations and of linear iterations so far."""

    def discrete_energy(self) -> float:
        """Return the energy in the scheme's energy law."""

    def readings(self) -> dict[str, Any]:
        """Return what else a `Result` should hold of the run, by name."""

    def restart(self) -> None:
        """Forget the history."""

    def interpolate(self, time: float, out: fd.Function | None = None) -> fd.Function:
        """Return the solution at a time within the last step."""

    def rewind(self, time: float) -> None:
        """End the last step at ``time``."""

    def description(self) -> dict[str, Any]:
        """Return what a snapshot must have in common with this stepper."""

    def snapshot(self) -> Snapshot:
        """Return the state."""

    def restore(self, snapshot: Snapshot) -> None:
        """Take up the state of a snapshot, ``u0`` included."""


class Wrapper:
    """Adds one ability to ``stepper``. What it does not define itself is read from that one."""

    stepper: Any
    #: The limits and tolerances of step control, which may be set on any wrapper round it.
    SETTINGS = ("tol", "rtol", "dt_min", "dt_max", "max_reject", "controller", "solve_share")

    def __getattr__(self, name: str) -> Any:
        if name == "stepper" or name.startswith("_"):
            raise AttributeError(name)
        return getattr(self.stepper, name)
