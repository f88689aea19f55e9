"""One run: the steps toward a time, and their record."""

from __future__ import annotations

import math
from array import array
from pathlib import Path
from typing import Any

import numpy as np

from ..numerics import checks
from ..numerics.history import Array
from ..solvers.assembly import assign, value_of
from . import checkpoint
from .clock import Clock, landing_step, rounding
from .result import COLUMNS, Result


class Run:
    """Moves a stepper and its ``t``, and keeps the record of each step."""

    def __init__(self, stepper: Any, record_energy: bool) -> None:
        self.stepper = stepper
        self.clock = Clock(stepper.t)
        self._records_energy = record_energy and stepper.has_energy
        self._record = array("d")
        self._start = {"start_time": self.clock.time, "start_energy": self._energy()}
        self._work = self._work_so_far()

    @property
    def steps(self) -> int:
        """The accepted steps so far."""
        return len(self._record) // len(COLUMNS)

    def has_reached(self, target: float) -> bool:
        """Tell whether no more than a rounding error is left until ``target``."""
        return self.clock.until(target) <= rounding(target, self.stepper.last_step)

    def step_toward(self, target: float, *, data_jump: bool) -> float:
        """Take one step that does not pass ``target``, and return its error estimate."""
        stepper, clock = self.stepper, self.clock
        is_adaptive = hasattr(stepper, "dt_max")
        asked = checks.positive("dt", value_of(stepper.dt))
        proposed, left = min(asked, getattr(stepper, "dt_max", math.inf)), clock.until(target)
        slack = rounding(target, min(proposed, left))
        step = landing_step(proposed, left, slack, stepper.dt_max if is_adaptive else None)
        if data_jump and step >= left - slack:  # Data that switch at the target must still have their old value.
            step = max(target - clock.time - 2 * math.ulp(target), step / 2)
        if step != asked:
            assign(stepper.dt, step)
        try:
            error, used = stepper.advance() or (math.nan, step)
        except BaseException:
            assign(stepper.dt, asked)
            raise
        if step != asked:
            # A step cut to land says nothing against the one proposed, unless its error calls for a shorter one.
            # After a deep cut not even that: with θ < 1 it keeps a part of the last step's error, however short it is.
            following = value_of(stepper.dt)
            is_harmless = used == step and following < proposed and (following >= step or step < proposed / 2)
            if not is_adaptive or is_harmless:
                assign(stepper.dt, proposed)
        if used >= left - 2 * slack:
            clock.set(target)
        else:
            clock.add(used)
        return float(error)

    def note_step(self, error: float) -> None:
        """Add the last step to the record."""
        before, self._work = self._work, self._work_so_far()
        work = [now - then for now, then in zip(self._work, before, strict=True)]
        self._record.extend([self.clock.time, self.stepper.last_step, error, self._energy(), *work])

    def result(self, reason: str, event: Any = None) -> Result:
        """Return the outcome."""
        columns = self._table().T
        return Result(
            *(self.clock.time, reason, event, self._start["start_time"], self._start["start_energy"]),
            *columns[:4],
            *columns[4:].astype(int),
            self.stepper.layout.comm.rank == 0,  # type: ignore[call-arg]
        )

    def save(self, path: Path) -> None:
        """Write a checkpoint that holds the record too."""
        checkpoint.write(path, self.stepper, {**self._start, "remainder": self.clock.remainder}, self._table())

    def load(self, path: Path) -> None:
        """Go on from a checkpoint."""
        run, record = checkpoint.read(path, self.stepper)
        self.clock = Clock(self.stepper.t)
        self.clock.remainder = run.pop("remainder", 0.0)
        self._start = run or {"start_time": self.clock.time, "start_energy": self._energy()}
        self._record, self._work = array("d", record.tobytes()), self._work_so_far()

    def _table(self) -> Array:
        return np.array(self._record).reshape(-1, len(COLUMNS))

    def _energy(self) -> float:
        return float(self.stepper.discrete_energy()) if self._records_energy else math.nan

    def _work_so_far(self) -> tuple[int, int, int]:
        statistics = self.stepper.solver_stats()
        return sum(statistics[1:2]), sum(statistics[2:3]), getattr(self.stepper, "num_rejections", 0)
