"""Members that released steppers offer, and that belong to a stepper's system, its scheme or its estimates."""

from __future__ import annotations

import math
from collections.abc import Sequence

import firedrake as fd
import ufl
from pyadjoint import stop_annotating

from .._dofs import value_of
from ..numerics import checks
from ..numerics.fields import Mask
from ..numerics.history import Array
from ..schemes.sav import SAVScheme
from ..schemes.scheme import Scheme
from .base import BaseStepper
from .estimates import Estimates
from .protocol import Datum
from .state import Attempt


class ReleasedMembers(BaseStepper):
    """Each asks its owner."""

    def attempt(
        self,
        step: float,
        *,
        after: Attempt | None = None,
        restart: bool = False,
        accuracy: Array | None = None,
        beside: Attempt | None = None,
    ) -> Attempt:
        """Solve a step without any effect that a user can see.

        Parameters
        ----------
        step : float
            Its size.
        after : Attempt, optional
            An attempt to go on from, in place of the accepted state.
        restart : bool
            Whether to leave the history aside.
        accuracy : array, optional
            The Euclidean error that the solve may leave in each field. By default it is tight.
        beside : Attempt, optional
            An attempt whose start to share.
        """
        if after is not None:
            return self._system.after(after, step, accuracy)
        if beside is not None:
            return self._system.beside(beside, step, accuracy)
        time = checks.finite("t", value_of(self.t))
        return self._system.attempt(self._integrator.present(), time, step, accuracy, restart=restart)

    def accept(self, attempt: Attempt) -> None:
        """Make an attempt the new state."""
        self._integrator.commit(self._system.result(attempt), attempt)

    @property
    def last_attempt(self) -> Attempt | None:
        """What has led to the last step."""
        return self._integrator.last_attempt

    def is_edited(self) -> bool:
        """Tell whether ``u0`` has changed since the last step, in an entry that the next one depends on."""
        return self._integrator.with_edits().is_given and not self._integrator.state.is_given

    def time_slip(self) -> float:
        """Return how far ``t`` is from the end of the last step, if that is more than rounding and ``u0`` is ours."""
        return self._integrator.with_edits().slip(value_of(self.t))

    def solver_noise(self, field: int) -> float:
        """Return the error that a solve may leave in a field's values, in the root mean square."""
        accuracy = self._integrator.state.accuracy
        error = 0.0 if accuracy is None else float(accuracy[min(field, len(accuracy) - 1)])
        return error / math.sqrt(self.V[field].dim()) if math.isfinite(error) else 0.0

    # The system.

    @property
    def has_lag(self) -> bool:
        """Whether ``irksome.lag`` makes the step first order."""
        return self._system.has_lag

    @property
    def evolving_fields(self) -> Mask:
        """Marks the fields that stand under a ``Dt``."""
        return self._form.problem.evolving_fields

    def coefficients(self) -> list[Datum]:
        """Return the Functions and Constants in the form, the boundary data and the bounds, as far as it knows them."""
        return self._system.coefficients()

    def stored_terms(self, u: fd.Function) -> list[ufl.Integral]:
        """Return what stands under ``Dt``, times its weight and its test function, with ``u`` for the unknown."""
        return self._system.stored_terms(u)

    def dirichlet_conditions(self, field: int) -> list[fd.DirichletBC]:
        """Return the conditions on the whole of a field, as far as it knows them."""
        spaces = ((bc, bc.function_space()) for bc in self._system.dirichlet_conditions())
        return [bc for bc, space in spaces if space.component is None and (space.index or 0) == field]

    @property
    def dirichlet_mask(self) -> Mask:
        """Marks the entries that have Dirichlet data, as far as it knows them."""
        return self._system.dirichlet_mask

    def with_boundary_values(self, values: Array) -> Array:
        """Return ``values`` with the present Dirichlet data, as far as it knows them."""
        return self._system.with_boundary_values(values, value_of(self.t))

    def within_bounds(self, values: Array, earlier: Sequence[Array] = ()) -> Array:
        """Return ``values`` clipped to the user's bounds, widened to admit some earlier levels."""
        return self._system.within_bounds(values, earlier)

    # The estimates.

    @property
    def estimates(self) -> Estimates:
        """The parts of a step's local error."""
        return self._system.estimates

    @property
    def tolerance_share(self) -> float:
        """The share of the tolerance that step control allows each step."""
        return self.estimates.tolerance_share

    @tolerance_share.setter
    def tolerance_share(self, share: float) -> None:
        self.estimates.tolerance_share = checks.positive("tolerance_share", share)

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

    # The scheme.

    @property
    def scheme(self) -> Scheme:
        """The scheme on this form."""
        return self._form.scheme

    @property
    def has_source(self) -> bool:
        """Whether it is evident that data do work, as when they hold the time."""
        with stop_annotating():
            return self.scheme.has_source

    @property
    def r(self) -> float:
        """SAV's auxiliary variable."""
        return self._sav.r(self._integrator.snapshot().history)

    @property
    def drift(self) -> float:
        """SAV's ``r / sqrt(potential + shift) - 1``. The potential's force is wrong by this share."""
        return self._sav.drift(self._integrator.snapshot().history)

    @property
    def _sav(self) -> SAVScheme:
        if not isinstance(scheme := self.scheme, SAVScheme):
            raise AttributeError("Only SAVDLN has the auxiliary variable r.")
        return scheme
