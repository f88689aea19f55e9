"""One run: the steps toward a time, and their record."""

from __future__ import annotations

import math
from array import array
from collections.abc import Iterable

import numpy as np

from .._dofs import value_of
from ..adaptive.control import StepControlError
from ..numerics import checks
from ..numerics.history import Array
from ..solvers.assembly import assign
from ..stepping.protocol import Stored
from .clock import Clock, landing_step, rounding
from .irksome_adapter import IrksomeAdapter, drivable
from .result import COLUMNS, READINGS, Result

#: A run without an end time is given up here.
ENDLESS = 1e100


class Run:
    """Moves a stepper and its ``t`` toward ``end``, and keeps the record of each step.

    Attributes
    ----------
    stops : list of float
        The stop times that are still ahead.
    landings : list of float
        Further times on which a step must end, without a restart.
    step, error : float
        The last step, and its error estimate.
    reason, event
        Why the run has ended, or None.
    """

    def __init__(self, stepper: object, end: float, record_energy: bool) -> None:
        self._left = math.inf
        self.stepper, self.end = drivable(stepper, lambda: self._left), end
        self.clock = Clock(self.stepper)
        self.is_first_rank = self.stepper.layout.comm.rank == 0
        self.stops: list[float] = []
        self.landings: list[float] = []
        self.step, self.error = value_of(self.stepper.dt), math.nan
        self.reason: str | None = None
        self.event: object = None
        #: What observers have measured of the last step, for the record.
        self.readings: dict[str, float] = {}
        #: The user's functionals: their values in the last step, and in all steps.
        self.recorded: dict[str, float] = {}
        self._records: dict[str, array[float]] = {}
        self._records_energy = record_energy and self.stepper.has_energy
        self._record = array("d")
        self._start = {"start_time": self.clock.time, "start_energy": self._energy()}
        #: The step with which the program has begun the run.
        self.first_dt = self.step
        self._work = self._work_so_far()

    @property
    def steps(self) -> int:
        """The accepted steps so far."""
        return len(self._record) // len(COLUMNS)

    @property
    def energy(self) -> float:
        """The last energy that has been recorded, or NaN."""
        return self._record[COLUMNS.index("energy") - len(COLUMNS)] if self.steps else self._start["start_energy"]

    def stop(self, reason: str) -> None:
        """End the run after this step. The first reason counts."""
        self.reason = self.reason or reason

    def has_reached(self, target: float) -> bool:
        """Tell whether no more than a rounding error is left until ``target``."""
        return self.clock.until(target) <= rounding(target, self.stepper.last_step)

    def goes_on(self) -> bool:
        """Tell whether there is another step to take, and else settle why not."""
        if self.reason is None and self.has_reached(self.end):
            if abs(self.clock.until(self.end)) <= rounding(self.end, value_of(self.stepper.dt)):
                self.clock.set(self.end)
            self.stop("finished")
        if self.reason is None and self.end == math.inf and self.clock.time > ENDLESS:
            message = (
                f"Nothing has ended the run by t = {self.clock.time:.3g}. Give a finite T, or check what should end it."
            )
            raise StepControlError(message, self.clock.time, self.step)
        return self.reason is None

    def advance(self) -> None:
        """Take one step that passes neither a stop time nor the end."""
        stepper, clock, target = self.stepper, self.clock, self._target()
        is_stop = bool(self.stops) and target >= min(self.stops[0], self.end)
        asked, longest = checks.positive("dt", value_of(stepper.dt)), stepper.longest_step
        proposed, left = min(asked, math.inf if longest is None else longest), clock.until(target)
        slack = rounding(target, min(proposed, left))
        step = landing_step(proposed, left, slack, longest)
        # Data that switch at a stop time must still have their old value.
        self._left = max(target - clock.time - 2 * math.ulp(target), left / 2) if is_stop else left
        if is_stop and step >= left - slack:
            step = self._left
        if step != asked:
            assign(stepper.dt, step)
        try:
            self.error, used = stepper.advance() or (math.nan, step)
        except BaseException:
            assign(stepper.dt, asked)
            raise
        if step != asked and (longest is None or _is_harmless(proposed, step, used, value_of(stepper.dt))):
            assign(stepper.dt, proposed)
        if used >= left - 2 * slack:
            clock.set(target)
        else:
            clock.add(used)

    def note_step(self) -> None:
        """Add the last step to the record."""
        before, self._work, self.step = self._work, self._work_so_far(), self.stepper.last_step
        work = [now - then for now, then in zip(self._work, before, strict=True)]
        readings = self.stepper.readings() | self.readings
        self._record.extend([self.clock.time, self.step, self.error, self._energy(), *work])
        self._record.extend(readings.get(name, math.nan) for name in READINGS)
        for name, values in self._records.items():
            values.append(self.recorded.get(name, math.nan))

    def keep_records(self, names: Iterable[str]) -> None:
        """Add functionals to the record, with NaN for the steps that a checkpoint has without them."""
        for name in names:
            self._records.setdefault(name, array("d", [math.nan] * self.steps))

    def result(self) -> Result:
        """Return the outcome."""
        column = dict(zip(COLUMNS, self.table().T, strict=True))
        return Result(
            t=self.clock.time,
            reason=self.reason or "failed",
            event=self.event,
            start_time=self._start["start_time"],
            start_energy=self._start["start_energy"],
            times=column["time"],
            step_sizes=column["dt"],
            errors=column["error"],
            energies=column["energy"],
            nonlinear_iterations=column["nonlinear_iterations"].astype(int),
            linear_iterations=column["linear_iterations"].astype(int),
            step_rejections=column["rejections"].astype(int),
            _writes=self.is_first_rank,
            global_errors=column["global_error"],
            energy_gaps=column["energy_gap"],
            remeshes=tuple(self.stepper.readings().get("remeshes", ())),
            orders=np.nan_to_num(column["order"], nan=0 if isinstance(self.stepper, IrksomeAdapter) else 2).astype(int),
            records={name: np.array(values) for name, values in self._records.items()},
            _has_variable_order=bool(np.isfinite(column["order"]).any()),
        )

    def state(self) -> Stored:
        """Return what a checkpoint needs besides the record."""
        records = {name: values.tolist() for name, values in self._records.items()}
        return {**self._start, "remainder": self.clock.remainder, "first_dt": self.first_dt, "records": records}

    def table(self) -> Array:
        """Return the record, with one row for each step."""
        return np.array(self._record).reshape(-1, len(COLUMNS))

    def resume(self, state: Stored, record: Array) -> None:
        """Go on from a checkpoint that the stepper has taken up."""
        self.clock = Clock(self.stepper)
        self.clock.remainder = state.get("remainder", 0.0)
        self.first_dt = state.get("first_dt", math.nan)
        self._records = {name: array("d", values) for name, values in state.get("records", {}).items()}
        self._start = dict(state) or {"start_time": self.clock.time, "start_energy": self._energy()}
        self._record, self._work = array("d", record.tobytes()), self._work_so_far()

    def _target(self) -> float:
        while self.landings and self.has_reached(self.landings[0]):
            del self.landings[0]
        target = min([*self.stops[:1], self.end])
        is_sooner = self.landings and self.landings[0] < target - rounding(target, value_of(self.stepper.dt))
        return self.landings[0] if is_sooner else target

    def _energy(self) -> float:
        return float(self.stepper.discrete_energy()) if self._records_energy else math.nan

    def _work_so_far(self) -> tuple[int, int, int]:
        statistics = self.stepper.solver_stats()
        return sum(statistics[1:2]), sum(statistics[2:3]), self.stepper.num_rejections


def _is_harmless(proposed: float, cut: float, used: float, following: float) -> bool:
    """Tell whether a step that was cut to land says nothing against the one proposed.

    It does only if its error calls for a shorter one. After a deep cut not even then: with θ < 1 it keeps a part of the
    last step's error, however short it is.
    """
    return used == cut and following < proposed and (following >= cut or cut < proposed / 2)
