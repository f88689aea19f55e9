"""Members that released steppers offer, and that now belong to a stepper's scheme or to its estimates."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

from pyadjoint import stop_annotating

from ..numerics.history import Array
from .estimates import Estimates

if TYPE_CHECKING:
    from .multistep import Attempt


class ReleasedMembers:
    """Forwards each to its owner."""

    estimates: Estimates

    @property
    def tolerance_share(self) -> float:
        """The share of the tolerance that step control allows each step."""
        return self.estimates.tolerance_share

    @tolerance_share.setter
    def tolerance_share(self, share: float) -> None:
        self.estimates.tolerance_share = share

    def local_error(self, attempt: Attempt) -> Array | None:
        """Return the estimated local error of an attempt, or None if its history is too short."""
        return self.estimates.local_error(attempt)

    def start_error(self, whole: Attempt, halves: Attempt) -> Array:
        """Return the estimated local error of a start that was taken in two halves."""
        return self.estimates.start_error(whole, halves)

    def curvature(self, attempt: Attempt) -> Array:
        """Return ``u_β - u(t_β)``."""
        return self.estimates.curvature(attempt)

    def blind_error(self, attempt: Attempt) -> Array | None:
        """Return the ``f_u u''`` term of the last attempt's local error, if that can be found."""
        return self.estimates.stage_error(attempt)

    def sensitivity(self, attempt: Attempt, change: Array) -> Array | None:
        """Return roughly how the last attempt's result follows a change of the level before it, if that is known."""
        with stop_annotating():
            return self.estimates.sensitivity(attempt, change)

    def relative_error(self, attempt: Attempt) -> float:
        """Return any further local error that the scheme knows of, relative to the solution."""
        return self.estimates.relative_error(attempt)

    @property
    def r(self: Any) -> float:
        """SAV's auxiliary variable."""
        return self.scheme.r(self.snapshot().history)

    @property
    def drift(self: Any) -> float:
        """SAV's ``r / sqrt(potential + shift) - 1``. The potential's force is wrong by this share."""
        return self.scheme.drift(self.snapshot().history)
