"""What a scheme hands to a solver."""

from __future__ import annotations

from dataclasses import dataclass

from ..numerics.coefficients import Weights
from ..numerics.history import Array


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
