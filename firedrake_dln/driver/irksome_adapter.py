"""Irksome's steppers, with the few extra calls that the driver makes on ours."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import firedrake as fd
from pyadjoint import annotate_tape

from .._dofs import value_of
from ..numerics.history import History, Level
from ..solvers.firedrake_solver import renew_lagged_jacobian
from ..solvers.layout import Layout
from ..stepping.base import BaseStepper
from ..stepping.protocol import Snapshot, Stepper, Stored
from ..taping.refusals import refuse_derivatives

#: The step that each stepper's Jacobian was last made for. It outlives a run.
_LAST_STEPS: WeakKeyDictionary[object, float] = WeakKeyDictionary()


def drivable(stepper: object, room: Callable[[], float] = lambda: math.inf) -> Stepper:
    """Return ``stepper``, wrapped if it is not one of ours. ``room`` tells how long its next step may be at most."""
    if isinstance(stepper, BaseStepper):
        return stepper
    if not all(hasattr(stepper, name) for name in ("advance", "solver_stats", "t", "dt", "u0")):
        raise TypeError(f"Expected a stepper, as TimeStepper(...) returns it, but got a {type(stepper).__name__}.")
    return IrksomeAdapter(stepper, room)


class IrksomeAdapter:
    """Keeps the last levels of any stepper with Irksome's interface, to interpolate between them.

    Irksome's steppers share no protocol, so this is the one place that asks an object what it has.
    """

    has_energy = False
    algebraic_mask = None
    num_rejections = 0
    last_step: float
    _history: History
    _velocities: History

    def __init__(self, stepper: Any, room: Callable[[], float]) -> None:
        self.stepper, self.t, self.dt, self.u0, self._room = stepper, stepper.t, stepper.dt, stepper.u0, room
        self.layout = Layout(self.u0.function_space())
        #: A multistep method's own levels, which hold for one step size only; or a Nyström method's velocity.
        self._state = getattr(stepper, "us", [self.u0])
        self._fixed_step = value_of(self.dt) if len(self._state) > 2 else None
        self._velocity = getattr(stepper, "ut0", None)
        self._state = self._state if self._velocity is None else [self._velocity, self.u0]
        self._keeps_stages = hasattr(stepper, "UU_old")
        self.restart()

    @property
    def longest_step(self) -> float | None:
        """The limit of a stepper that chooses its steps, or None if the caller does."""
        return float(self.stepper.dt_max) if hasattr(self.stepper, "dt_max") else None

    def advance(self) -> tuple[float, float]:
        """Take a step, and return its error estimate and its size."""
        step, longest = value_of(self.dt), self.longest_step
        self._follow(step)
        if longest is not None and self.stepper.num_steps == 0:  # Irksome lengthens a first step as it sees fit.
            self.stepper.dt_max = min(longest, max(self._room(), step))
        try:
            error, self.last_step = self.stepper.advance() or (math.nan, step)
        finally:
            if longest is not None:
                self.stepper.dt_max = longest
        self._history = self._history.trimmed().extended(Level(self.layout.read(self.u0), self.last_step))
        self._velocities = self._velocities.trimmed().extended(self._velocity_level())
        return error, self.last_step

    def solver_stats(self) -> tuple[int, ...]:
        """Return the stepper's own counts."""
        return tuple(self.stepper.solver_stats())

    def discrete_energy(self) -> float:
        """Return NaN: there is none."""
        return math.nan

    def readings(self) -> dict[str, Any]:
        """Return nothing."""
        return {}

    def restart(self) -> None:
        """Interpolate no further back than now."""
        self._history, self.last_step = History((Level(self.layout.read(self.u0)),)), 0.0
        self._velocities = History((self._velocity_level(),))

    def interpolate(self, time: float, out: fd.Function | None = None) -> fd.Function:
        """Return the solution at a time within the last step."""
        out = fd.Function(self.layout.V) if out is None else out
        self.layout.write(out, self._history.moved(time - value_of(self.t)).newest.values)
        if annotate_tape():
            message = "Output between the steps of Irksome's methods is not taped. Use the times of steps, or DLN()."
            refuse_derivatives(self.u0, out, message)
        return out

    def rewind(self, time: float) -> None:
        """End the last step at ``time``."""
        offset = time - value_of(self.t)
        self._history, self._velocities = self._history.moved(offset), self._velocities.moved(offset)
        self.last_step += offset
        self.layout.write(self.u0, self._history.newest.values)
        if self._velocity is not None:
            self.layout.write(self._velocity, self._velocities.newest.values)

    def description(self) -> Stored:
        """Return what a snapshot must have in common with this stepper."""
        if self._keeps_stages:
            raise NotImplementedError(
                f"{type(self.stepper).__name__} carries its stages from step to step, and a checkpoint cannot hold "
                'them. Use stage_type="dirkimex", or DLN().'
            )
        return {"scheme": type(self.stepper).__name__, "levels": len(self._state)}

    def snapshot(self) -> Snapshot:
        """Return the state, for a checkpoint."""
        return Snapshot(self.description(), History(tuple(Level(self.layout.read(u)) for u in self._state)))

    def restore(self, snapshot: Snapshot) -> None:
        """Take up the state of a snapshot."""
        for function, level in zip(self._state, snapshot.history.levels, strict=True):
            self.layout.write(function, level.values)
        self.restart()

    def _velocity_level(self) -> Level:
        values = self._history.newest.values if self._velocity is None else self.layout.read(self._velocity)
        return Level(values, self.last_step)

    def _follow(self, step: float) -> None:
        """Renew what Irksome keeps for one step size."""
        if self._fixed_step is not None and not math.isclose(step, self._fixed_step, rel_tol=1e-6):
            raise ValueError(
                f"Irksome's multistep methods need even steps, but dt = {step:g} follows {self._fixed_step:g}. "
                "Make T and each stop time a whole number of steps away, or use DLN()."
            )
        if not math.isclose(step, _LAST_STEPS.get(self.stepper, math.inf), rel_tol=1e-9):
            if hasattr(self.stepper, "invalidate_jacobian"):
                self.stepper.invalidate_jacobian()
            solver = getattr(self.stepper, "solver", None)
            if solver is not None and any(name.startswith("snes_lag") for name in solver.parameters):
                renew_lagged_jacobian(solver, [self.layout.V])
        _LAST_STEPS[self.stepper] = step
