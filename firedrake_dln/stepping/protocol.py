"""What the driver asks of any stepper, and the form in which a state is stored."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, Protocol, TypeAlias

import firedrake as fd

from ..forms.expressions import Datum as Datum
from ..numerics.history import History
from ..solvers.layout import Layout, Mask

#: ``t`` and ``dt``: a Constant, or a Function in a Real space.
Scalar: TypeAlias = fd.Constant | fd.Function
#: Entries in types that JSON can hold.
Stored: TypeAlias = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Snapshot:
    """A `State` as a checkpoint or a new mesh takes it. ``description`` must match the stepper that takes it up."""

    description: Stored
    history: History
    state: Stored = field(default_factory=dict)
    #: The levels of a second run beside this one.
    companion: History | None = None


class Stepper(Protocol):
    """A stepper, a wrapper round one, or one of Irksome's in an `IrksomeAdapter`."""

    @property
    def t(self) -> Scalar:
        """The time."""

    @property
    def dt(self) -> Scalar:
        """The next step."""

    @property
    def u0(self) -> fd.Function:
        """The solution."""

    @property
    def layout(self) -> Layout:
        """The passage between it and a level."""

    @property
    def last_step(self) -> float:
        """The size of the last step."""

    @property
    def num_rejections(self) -> int:
        """The rejected attempts so far."""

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

    def description(self) -> Stored:
        """Return what a snapshot must have in common with this stepper."""

    def snapshot(self) -> Snapshot:
        """Return the state."""

    def restore(self, snapshot: Snapshot) -> None:
        """Take up the state of a snapshot, ``u0`` included."""
