"""What a scheme hands to a solver, and what the parts of a solver offer each other."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import firedrake as fd

from ..numerics.coefficients import Weights
from ..numerics.history import Array, Level, combine
from .layout import Mask

SINGULAR_JACOBIAN = (
    "The Jacobian is singular. If a mobility or another coefficient vanishes, as on a bound, give it a small floor. "
    "Else check the boundary conditions, or pass nullspace."
)


@dataclass(frozen=True, eq=False)
class Step:
    """The data of one step. The form's symbols hold them too."""

    weights: Weights
    #: The past levels that the weights belong to, from the oldest to ``u[n]``.
    levels: tuple[Array, ...]
    boundary_values: Array
    #: The error that each field may keep, in the Euclidean norm. None asks for a tight solve
    #: of a step that cannot be shortened.
    accuracy: Array | None = None
    #: What the constraints gain from data that the user sets by hand, between ``t_β`` and the end of the step.
    constraint_shift: Array | None = None

    @property
    def is_controlled(self) -> bool:
        """Whether step control tries a shorter step if the solve fails."""
        return self.accuracy is not None

    @property
    def current(self) -> Array:
        """The level n."""
        return self.levels[-1]

    @property
    def previous(self) -> Array:
        """The level n-1."""
        return self.levels[-2]

    def level(self, values: Array, scalars: Mapping[str, float] | None = None) -> Level:
        """Return the level that this step has made."""
        return Level(values, self.weights.step, self.weights.theta, scalars or {}, order=self.weights.order)

    def rate(self, change: Array) -> Array:
        """Return the discrete time derivative, given ``u[n+1] - u[n]``."""
        return combine([(self.weights.rate[-1], change), *self._prefiltered[0]])

    def stage(self, change: Array) -> Array:
        """Return ``u_β``, given ``u[n+1] - u[n]``."""
        return combine([(self.weights.beta[-1], change), *self._prefiltered[1], (1.0, self.current)])

    @cached_property
    def _prefiltered(self) -> list[list[tuple[float, Array]]]:
        """What the older levels add to those two. In differences, a steady state has a rate of exactly zero."""
        behind = [level - self.current for level in self.levels[:-1]]
        sums = (
            [(w, z) for w, z in zip(ws, behind, strict=False) if w] for ws in (self.weights.rate, self.weights.beta)
        )
        return [terms if len(terms) < 2 else [(1.0, combine(terms))] for terms in sums]


class Candidate(NamedTuple):
    """A level that may solve a step, with the load that is added to the residual."""

    step: Step
    new: Array
    load: Array | None


class NullVectors(NamedTuple):
    """Orthonormal bases, as rows, of what a linear solver takes the Jacobian and its transpose to map to zero."""

    right: Array
    left: Array
    #: Whether the user has passed ``nullspace``, and ``transpose_nullspace``.
    is_given: bool = False
    is_left_given: bool = False


@dataclass
class Work:
    """Iterations so far, those of failed and rejected attempts included."""

    nonlinear: int = 0
    linear: int = 0


class SingularError(fd.ConvergenceError):  # type: ignore[misc]
    """Not even factors with pivoting solve with the Jacobian."""


class UndefinedError(fd.ConvergenceError):  # type: ignore[misc]
    """An iteration has reached ``level``, where the residual is not finite."""

    def __init__(self, message: str, level: Array | None = None) -> None:
        super().__init__(message)
        self.level = level

    @classmethod
    def at(cls, step: Step, level: Array) -> UndefinedError:
        """Return the error of an iteration that has left the domain of ``F``."""
        return cls(
            f"Newton's method failed for dt = {step.weights.step:g}: it has met values that are not finite.", level
        )


class VerificationError(fd.ConvergenceError):  # type: ignore[misc]
    """The best level that a solver has found does not solve the equations."""


class UnsolvableError(fd.ConvergenceError):  # type: ignore[misc]
    """A singular equation has no solution, so no other solver can help."""


class Residual(Protocol):
    """The assembly of a step's equations. Nothing in it is lagged."""

    #: Whether linear terms are assembled too. That is slower than a product, but leaves less rounding in slow modes.
    by_kernels: bool

    def __call__(self, step: Step, new: Array, load: Array | None) -> Array:
        """Return the residual plus ``load``, with zeros in the Dirichlet rows."""

    def term_sizes(self) -> Array:
        """Return the sum of the moduli of the parts that made up the last residual."""

    def difference(self, candidate: Candidate, change: Array) -> Array:
        """Return what a change of the level adds to the residual."""

    def inertia(self, candidate: Candidate) -> tuple[Array, Array]:
        """Return the terms in ``Dt``, and the discrete time derivative."""

    def response(self, candidate: Candidate, direction: Array, block: tuple[int, int]) -> Array:
        """Return what a change of one field adds to one field's equation. ``block`` is the equation and the field."""


class Jacobian(Protocol):
    """The matrix of a step, which may be that of an earlier state."""

    #: Whether it is the true one at every state.
    is_exact: bool
    #: Whether it is worth keeping from one solve to the next.
    is_cached: bool

    def linearize(self, step: Step, new: Array, precisely: bool) -> None:
        """Assemble the part that depends on the state. Unless asked to be precise, it may take a cheaper formula."""

    def follow(self, step: Step, new: Array) -> None:
        """Move any part that needs no assembly to a new state."""

    def update(self, step: Step, active: Mask | None = None) -> None:
        """Take the weights of a step, and fix the active set besides the Dirichlet rows."""


class LinearSolver(Protocol):
    """Solves with a `Jacobian`."""

    def solve(self, right: Array, rtol: float) -> tuple[Array, float]:
        """Return the solution and its relative error."""

    @property
    def null_vectors(self) -> NullVectors:
        """What it projects out."""

    def remainder(self, right: Array, solution: Array) -> Array:
        """Return the residual of the linear system."""

    def escalate(self, is_stuck: bool, has_false_null: bool) -> bool:
        """Turn to a more robust method, a costly one only if the present one is stuck. Tell whether there was one."""

    def sees_slow_modes(self, hidden: float) -> bool:
        """Tell whether its corrections show errors that rounding hides up to this fraction, and else see to it."""

    def start_over(self) -> None:
        """Forget what a failed iteration has taught: its matrices were far from any solution's."""
