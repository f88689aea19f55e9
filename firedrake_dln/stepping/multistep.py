"""What all our steppers share: a history, attempts that change nothing, and their acceptance."""

from __future__ import annotations

import math
import warnings
from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc
from pyadjoint import annotate_tape, stop_annotating

from .._dofs import field_values, own_values, value_of
from .._private import BaseTimeStepper
from ..numerics import checks
from ..numerics.history import SLIVER, Array, History, Level
from ..schemes.scheme import Method
from ..solvers.layout import Layout, Mask
from ..solvers.memory import explaining_lack_of_memory
from ..solvers.problem import Work
from ..taping.trace import Trace
from .protocol import Scalar, Snapshot
from .released import ReleasedMembers

_ATTEMPT = PETSc.Log.Event("DLNAttempt")
_STEPS_BETWEEN_CLEANUPS = 10
#: Times the volume of a cell, a smaller field may reach `UNDERFLOW`.
SMALLEST_START = 1e-250


@dataclass(frozen=True, eq=False)
class Attempt:
    """Steps that have been solved from ``start`` at ``time``, but not accepted."""

    start: History
    time: float
    steps: tuple[float, ...]
    history: History
    #: The step was a rounding error, and was taken without a solve.
    is_sliver: bool = False
    #: It had no history to go on from, as after an edit of ``u`` or a call of ``restart``.
    is_imposed: bool = False
    accuracy: Array | None = None


def require_real_scalars(scalar_type: Any) -> None:
    """Refuse a build of Firedrake whose numbers are not real and of double precision."""
    if np.dtype(scalar_type) != np.float64:
        raise NotImplementedError(
            f"firedrake_dln needs a Firedrake with real scalars of double precision, but this one has "
            f"{np.dtype(scalar_type)}. Use a real build, with the real and imaginary parts as two fields."
        )


class MultistepStepper(ReleasedMembers, BaseTimeStepper):  # type: ignore[misc]
    """Keeps the past levels. A subclass says how one step is taken: from a form, or by the user's own solve."""

    _depends_on_time = False
    longest_step = None
    num_rejections = 0

    def __init__(self, F: Any, method: Method, t: Scalar, dt: Scalar, u0: fd.Function, **kwargs: Any) -> None:
        if not isinstance(u0, fd.Function):
            raise TypeError(f"u0 must be the Function that holds the solution, not a {type(u0).__name__}.")
        require_real_scalars(field_values(u0)[0].dtype)
        dt = fd.Constant(dt) if isinstance(dt, int | float) else dt
        for name, value in (("t", t), ("dt", dt)):
            is_real = isinstance(value, fd.Function) and value.ufl_element().family() == "Real"
            if not (is_real or isinstance(value, fd.Constant)) or value.ufl_shape:
                raise TypeError(f"{name} must be a scalar Constant or Real function, not {value!r}. Use Constant(...).")
        super().__init__(F, t, dt, u0, **kwargs)
        self.method = method
        self.num_steps = 0
        #: The size of the last accepted step.
        self.last_step = 0.0
        self.last_attempt: Attempt | None = None
        self.layout = Layout(self.V)
        self.layout.first_places = {V.mesh(): own_values(V.mesh().coordinates).copy() for V in self.V}
        self.trace, self._work = Trace(self.layout, self.t), Work()
        self._history: History | None = None
        self._end_time = math.nan
        self._after_sliver = False
        #: What stands for ``u0`` on the tape, if the last step was taped.
        self._taped_version: Any = None
        #: The entries whose edit by the user outdates the history. None stands for all.
        self._filtered: Mask | None = None

    def __repr__(self) -> str:
        state = (
            f"t={value_of(self.t):.6g}, dt={value_of(self.dt):.3g}, {self.V.dim():,} unknowns, {self.num_steps} steps"
        )
        return f"<{self.method.label()} stepper: {state}>"

    @property
    def has_lag(self) -> bool:
        """Whether ``irksome.lag`` makes the step first order."""
        return False

    @abstractmethod
    def twin(self) -> MultistepStepper:
        """Return a new stepper for the same equation, on the same ``u0``, ``t`` and ``dt``."""

    def advance(self) -> None:
        """Overwrite ``u0`` with the solution at ``t + dt``. It reads ``dt`` afresh and never moves ``t``.

        Raises
        ------
        firedrake.ConvergenceError
            If the solve fails. ``u0`` and the history are then as before.
        """
        step = checks.positive("dt", value_of(self.dt))
        try:
            attempt = self.attempt(step)
        except fd.ConvergenceError as error:
            with stop_annotating():
                error.args = (f"{error} {self._advice(step, error)}".rstrip(),)
            raise
        self.accept(attempt)

    def _advice(self, step: float, failure: Exception) -> str:
        """Return what to change after a fixed step has failed."""
        return ""

    def solver_stats(self) -> tuple[int, ...]:
        """Return the numbers of steps, of nonlinear iterations and of linear iterations so far."""
        return self.num_steps, self._work.nonlinear, self._work.linear

    @property
    def num_nonlinear_iterations(self) -> int:
        """The nonlinear iterations so far."""
        return self._work.nonlinear

    @property
    def num_linear_iterations(self) -> int:
        """The linear iterations so far."""
        return self._work.linear

    def readings(self) -> dict[str, Any]:
        """Return what else a `Result` should hold of the run, by name."""
        return {}

    def time_slip(self) -> float:
        """Return how far ``t`` is from the end of the last step, if that is more than rounding and ``u0`` is ours."""
        slip = value_of(self.t) - self._end_time
        is_off = abs(slip) > 1e-6 * self.last_step + 4 * math.ulp(self._end_time)
        return slip if is_off and self._history is not None and not self.is_edited() else 0.0

    def is_edited(self) -> bool:
        """Tell whether ``u0`` has changed since the last step, in an entry that the next one depends on."""
        if self._history is None:
            return False
        edited = self.layout.read(self.u0) != self._history.newest.values
        if self._taped_version not in (None, self.u0.block_variable) and not self.layout.anywhere(edited.any()):
            return True  # An edit of size zero has a derivative, and another size in a replay.
        return self.layout.anywhere((edited if self._filtered is None else edited & self._filtered).any())

    def restart(self) -> None:
        """Forget the history, as after a jump in the data. The next step is a midpoint step."""
        self._history, self.last_step = None, 0.0

    def set_history(self, u_previous: fd.Function, dt_previous: float) -> None:
        """Give the level before ``u0``, in place of the starting step. Set ``u0`` and ``t`` first.

        Parameters
        ----------
        u_previous : Function
            The solution at ``t - dt_previous``. It is copied.
        dt_previous : float
            How long before ``t`` it holds.
        """
        step = checks.positive("dt_previous", dt_previous)
        if not isinstance(u_previous, fd.Function) or u_previous.function_space() != self.V:
            raise ValueError("u_previous must be a Function on the same function space as u0.")
        previous, current = self.layout.read(u_previous), self.layout.read(self.u0)
        if annotate_tape():
            self.trace.note_read(previous, u_previous)
            self.trace.record(previous)
        with stop_annotating():
            levels = Level(previous, scalars=self._scalars(previous)), Level(current, step, 1.0, self._scalars(current))
        self._history, self._end_time, self._after_sliver = History(levels), value_of(self.t), False
        self.last_step, self._taped_version = step, None

    def interpolate(self, time: float, out: fd.Function | None = None) -> fd.Function:
        """Return the solution at a time within the last step, from a polynomial of the step's order.

        Parameters
        ----------
        time : float
            A time between the start and the end of the last step.
        out : Function, optional
            Receives the result. By default a new Function does.
        """
        history, offset = self._within_last_steps(time)
        out = fd.Function(self.V, name=self.u0.name()) if out is None else out
        with self.trace.following():
            self.trace.begin(history, self.u0)
            values = self.trace.combine((weight, level.values) for weight, level in history.interpolation(offset))
        self.trace.deliver(out, self.within_bounds(values, history.last_values(len(history))))
        return out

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
        if annotate_tape():
            self._require_tapeable()
        with self.trace.following(), _ATTEMPT, explaining_lack_of_memory():
            if after is not None:
                history = self._step(after.history, after.time + sum(after.steps), step, accuracy)
                return replace(after, steps=(*after.steps, step), history=history)
            if beside is not None:
                return replace(beside, steps=(step,), history=self._step(beside.start, beside.time, step, accuracy))
            time = checks.finite("t", value_of(self.t))
            start = self._own_history().trimmed()
            is_imposed = len(start) == 1
            is_sliver = step <= SLIVER * start.newest.step
            strayed = abs(time - self._end_time) > 1e-6 * start.newest.step + 4 * math.ulp(time)
            unusable = (is_sliver and self._after_sliver) or start.extrapolation(step) is None
            if len(start) > 1 and (restart or unusable or (strayed and self._depends_on_time)):
                # The scalars stay: setting SAV's r afresh could raise its energy.
                start, is_sliver = History((Level(start.newest.values, scalars=start.newest.scalars),)), False
            self.trace.begin(start, self.u0)
            before, start = start, self._across_jumps(start, time, step, is_sliver)
            if start.newest.values is not before.newest.values:
                is_sliver, is_imposed = False, True
            history = self._moved(start, step) if is_sliver else self._step(start, time, step, accuracy)
            return Attempt(start, time, (step,), history, is_sliver, is_imposed, accuracy)

    def accept(self, attempt: Attempt) -> None:
        """Make an attempt the new state."""
        self.trace.deliver(self.u0, attempt.history.newest.values, attempt.history.arrays())
        self._history, self._taped_version = attempt.history, self.u0.block_variable if annotate_tape() else None
        self._end_time, self._after_sliver = attempt.time + sum(attempt.steps), attempt.is_sliver
        self.last_step, self.last_attempt = sum(attempt.steps), attempt
        self.num_steps += 1
        # In parallel PETSc frees what the user's loop has dropped only on request, as after each of Firedrake's solves.
        if self.num_steps % _STEPS_BETWEEN_CLEANUPS == 0:
            PETSc.garbage_cleanup(self.layout.comm)

    def take_over(self, snapshot: Snapshot) -> None:
        """Take up a snapshot whose levels were carried over from another mesh."""
        self.restore(snapshot)

    def coefficients(self) -> list[Any]:
        """Return the Functions and Constants in the form, the boundary data and the bounds, as far as it knows them."""
        return []

    def stored_terms(self, u: fd.Function) -> list[Any]:
        """Return what stands under ``Dt``, times its weight and its test function, with ``u`` for the unknown."""
        return list((fd.inner(u, fd.TestFunction(self.V)) * fd.dx).integrals())

    def dirichlet_conditions(self, field: int) -> list[Any]:
        """Return the conditions on the whole of a field, as far as it knows them."""
        return []

    def solver_noise(self, field: int) -> float:
        """Return the error that a solve may leave in a field's values, in the root mean square."""
        accuracy = None if self.last_attempt is None else self.last_attempt.accuracy
        error = 0.0 if accuracy is None else float(accuracy[min(field, len(accuracy) - 1)])
        return error / math.sqrt(self.V[field].dim()) if math.isfinite(error) else 0.0

    @property
    def dirichlet_mask(self) -> Mask:
        """Marks the entries that have Dirichlet data, as far as the stepper knows them."""
        return np.zeros(self.layout.size, dtype=bool)

    def with_boundary_values(self, values: Array) -> Array:
        """Return ``values`` with the present Dirichlet data, as far as the stepper knows them."""
        return values

    def within_bounds(self, values: Array, earlier: Sequence[Array] = ()) -> Array:
        """Return ``values`` clipped to the user's bounds, widened to admit some earlier levels."""
        return values

    def rewind(self, time: float) -> None:
        """End the last step at ``time``, on its interpolant. Like `advance`, it does not move ``t``."""
        history, offset = self._within_last_steps(time)
        self._history, self._end_time, self.last_step = self._moved(history, offset), time, self.last_step + offset
        self.layout.write(self.u0, self._history.newest.values)

    def snapshot(self) -> Snapshot:
        """Return the state, for a checkpoint."""
        history = self._own_history()
        state = {
            "end_time": self._time_of(history),
            "after_sliver": self._after_sliver,
            "statistics": self.solver_stats()[:3],
        }
        return Snapshot(self.description(), history, state)

    def description(self) -> dict[str, Any]:
        """Return what a snapshot must have in common with this stepper."""
        return {"scheme": type(self.method).__name__, **vars(self.method)}

    def restore(self, snapshot: Snapshot) -> None:
        """Take up the state of a snapshot, ``u0`` included."""
        self._history, self.last_step, self._taped_version = snapshot.history, snapshot.history.newest.step, None
        self._end_time, self._after_sliver = snapshot.state["end_time"], snapshot.state["after_sliver"]
        self.num_steps, self._work.nonlinear, self._work.linear = snapshot.state["statistics"]
        self.layout.write(self.u0, snapshot.history.newest.values)

    def _within_last_steps(self, time: float) -> tuple[History, float]:
        """Return the history, and ``time`` as an offset from its newest level."""
        history = self._own_history()
        offset = checks.finite("time", time) - self._time_of(history)
        span = -history.offsets()[0]
        slack = 1e-6 * span + 4 * math.ulp(abs(time) + span)
        if not -span - slack <= offset <= slack:
            raise ValueError(f"time = {time} is outside the last steps, which cover {span:g} up to {time - offset}.")
        return history, offset

    def _moved(self, history: History, offset: float) -> History:
        moved = history.moved(offset, self.trace.combine)
        earlier = history.last_values(len(history)) if offset < 0 else ()
        return moved.with_newest(values=self.within_bounds(moved.newest.values, earlier))

    def _time_of(self, history: History) -> float:
        return self._end_time if history is self._history else value_of(self.t)

    def _own_history(self) -> History:
        """Return the history, or a new one if the user has edited ``u0``."""
        if self._history is not None and not self.is_edited():
            return self._history
        values = self.layout.read(self.u0)
        if self.layout.anywhere(not np.isfinite(values).all()):
            raise ValueError("u0 holds values that are not finite. Check the start value.")
        peaks = self.layout.peaks(values)[0]
        if not self.num_steps and ((peaks > 0) & (peaks < SMALLEST_START)).any():
            warnings.warn(
                f"A field of u0 is below {SMALLEST_START:g}, where its equation underflows and counts as solved. "
                "Rescale it, unless it stands for zero.",
                RuntimeWarning,
                stacklevel=2,
            )
        return self._started(values)

    def _across_jumps(self, start: History, time: float, step: float, is_sliver: bool) -> History:
        """Return the history that a step goes on from: a new level, if data under ``Dt`` have jumped."""
        return start

    def _started(self, values: Array) -> History:
        with stop_annotating():
            return History((Level(values, scalars=self._scalars(values)),))

    @abstractmethod
    def _step(self, history: History, time: float, step: float, accuracy: Array | None) -> History:
        """Return the history after a step from ``time``."""

    @abstractmethod
    def _scalars(self, values: Array) -> dict[str, float]:
        """Return the scalars of a level that no step has made."""

    def _require_tapeable(self) -> None:
        raise NotImplementedError(
            f"firedrake.adjoint cannot tape {self.description()['scheme']}. Use TimeStepper with DLN() or "
            "ModifiedDLN(), or step inside `with stop_annotating():`."
        )
