"""What a scheme hands to a solver, and what the parts of a solver offer each other."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import firedrake as fd

from ..numerics.coefficients import Weights
from ..numerics.history import Array
from .layout import Layout, Mask


@dataclass(frozen=True, eq=False)
class Step:
    """The data of one step. The form's symbols hold them too."""

    weights: Weights
    previous: Array
    current: Array
    boundary_values: Array
    #: The error that each field may keep, in the Euclidean norm. None asks for a tight solve.
    accuracy: Array | None = None


@dataclass
class Work:
    """Iterations so far, those of failed and rejected attempts included."""

    nonlinear: int = 0
    linear: int = 0


class SingularError(fd.ConvergenceError):  # type: ignore[misc]
    """Not even factors with pivoting solve with the Jacobian."""


class Solver(Protocol):
    """What a scheme calls in a step. One solver computes, and another one records for the adjoint."""

    records: bool

    @property
    def layout(self) -> Layout:
        """Levels are read, combined and written through this."""

    def boundary_values(self, time: float) -> Array:
        """Return an array that holds the Dirichlet values at ``time``."""

    def within_bounds(self, values: Array) -> Array:
        """Return ``values`` clipped to the user's bounds."""

    def solve(self, step: Step, guess: Array, load: Array | None = None) -> Array:
        """Return the level at which the residual plus ``load`` vanishes, or raise ``ConvergenceError``."""


class Residual(Protocol):
    """The assembly of a step's equations."""

    def __call__(self, step: Step, new: Array, load: Array | None) -> Array:
        """Return the residual plus ``load``, with zeros in the Dirichlet rows."""


class Jacobian(Protocol):
    """The matrix of a step, which may be that of an earlier state."""

    #: Whether it is the true one at every state.
    is_exact: bool
    #: Whether it is worth keeping from one solve to the next.
    is_kept: bool

    def linearize(self, step: Step, new: Array, precisely: bool) -> None:
        """Assemble the part that depends on the state. Unless asked to be precise, it may take a cheaper formula."""

    def update(self, step: Step, held: Mask | None = None) -> None:
        """Take the weights of a step, and hold these entries fixed besides the Dirichlet rows."""


class LinearSolver(Protocol):
    """Solves with a `Jacobian`."""

    def solve(self, right: Array, rtol: float, scales: Array | None = None) -> tuple[Array, float]:
        """Return the solution and its relative error. ``scales`` are errors of equal weight, one for each field."""

    def doubt(self) -> None:
        """Take note that the solves have been worse than they reported."""

    def start_over(self) -> None:
        """Forget what a failed iteration has taught: its matrices were far from any solution's."""
