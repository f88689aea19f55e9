"""Irksome's steppers, with the few extra calls that the driver makes on ours."""

from __future__ import annotations

import math
from typing import Any

import firedrake as fd

from ..adaptive.stepper import AdaptiveStepper
from ..numerics.history import History, Level
from ..schemes.base import Snapshot, TwoStepStepper
from ..solvers.assembly import value_of
from ..solvers.layout import Layout


def drivable(stepper: Any) -> Any:
    """Return ``stepper``, wrapped if it is not one of ours."""
    if isinstance(stepper, TwoStepStepper | AdaptiveStepper | ForeignStepper):
        return stepper
    if not all(hasattr(stepper, name) for name in ("advance", "solver_stats", "t", "dt", "u0")):
        raise TypeError(f"Expected a stepper, as TimeStepper(...) returns it, but got a {type(stepper).__name__}.")
    return ForeignStepper(stepper)


class ForeignStepper:
    """Keeps the last levels of any stepper with Irksome's interface, to interpolate between them."""

    has_energy = False
    algebraic_mask = None

    def __init__(self, stepper: Any) -> None:
        self.stepper, self.t, self.dt, self.u0 = stepper, stepper.t, stepper.dt, stepper.u0
        self.layout = Layout(self.u0.function_space())
        self.solver_stats = stepper.solver_stats
        #: A multistep method's own levels, which hold for one step size only.
        self._levels = getattr(stepper, "us", [self.u0])
        self._fixed_step = value_of(self.dt) if len(self._levels) > 2 else None
        self._history, self.last_step = History((Level(self.layout.read(self.u0)),)), 0.0

    @property
    def dt_max(self) -> float:
        """The longest step. Only an adaptive stepper has this attribute."""
        return float(self.stepper.dt_max)

    def advance(self) -> tuple[float, float]:
        """Take a step, and return its error estimate and its size."""
        step = value_of(self.dt)
        self._require_even_step(step)
        error, self.last_step = self.stepper.advance() or (math.nan, step)
        self._history = self._history.extended(Level(self.layout.read(self.u0), self.last_step))
        return error, self.last_step

    def restart(self) -> None:
        """Interpolate no further back than now."""
        self._history, self.last_step = History((Level(self.layout.read(self.u0)),)), 0.0

    def interpolate(self, time: float, out: fd.Function) -> fd.Function:
        """Write the solution at a time within the last step into ``out``."""
        self.layout.write(out, self._history.moved(time - value_of(self.t)).newest.values)
        return out

    def rewind(self, time: float) -> None:
        """End the last step at ``time``."""
        offset = time - value_of(self.t)
        self._history, self.last_step = self._history.moved(offset), self.last_step + offset
        self.layout.write(self.u0, self._history.newest.values)

    def description(self) -> dict[str, Any]:
        """Return what a snapshot must have in common with this stepper."""
        return {"scheme": type(self.stepper).__name__, "levels": len(self._levels)}

    def snapshot(self) -> Snapshot:
        """Return the state, for a checkpoint."""
        return Snapshot(self.description(), History(tuple(Level(self.layout.read(u)) for u in self._levels)))

    def restore(self, snapshot: Snapshot) -> None:
        """Take up the state of a snapshot."""
        for function, level in zip(self._levels, snapshot.history.levels, strict=True):
            self.layout.write(function, level.values)
        self.restart()

    def _require_even_step(self, step: float) -> None:
        if self._fixed_step is not None and not math.isclose(step, self._fixed_step, rel_tol=1e-6):
            raise ValueError(
                f"Irksome's multistep methods need even steps, but dt = {step:g} follows {self._fixed_step:g}. "
                "Make T and each stop time a whole number of steps away, or use DLN()."
            )
