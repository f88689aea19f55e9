"""What `integrate` returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..numerics.history import Array
from ..remeshing.stepper import Remesh

Counts = NDArray[np.int_]
#: The record of a step, as the CSV file and a checkpoint hold it. Only some runs have the readings.
READINGS = ("global_error", "energy_gap", "order")
COLUMNS = ("time", "dt", "error", "energy", "nonlinear_iterations", "linear_iterations", "rejections", *READINGS)


def _as_text(name: str) -> str:
    """Return a CSV cell that a spreadsheet shows as it is, and does not run as a formula."""
    cell = f"'{name}" if name[0] in "\t\r\n" or name.lstrip()[0] in "=+-@" else name
    return '"' + cell.replace('"', '""') + '"' if set(cell) & set(',;"\t\r\n') else cell


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of a run, with one entry for each accepted step in each array.

    Attributes
    ----------
    t : float
        The time reached.
    reason : str
        ``"finished"``, ``"steady_state"``, ``"event"``, ``"callback"``, ``"interrupted"`` or ``"failed"``.
    event : Event or None
        The event that ended the run.
    start_time, start_energy : float
        The state before the first step.
    times, step_sizes : array
        The end of each step, and its size.
    errors, energies : array
        The error estimate and the discrete energy, or NaN where the stepper has none.
    nonlinear_iterations, linear_iterations, step_rejections : array of int
        The work for each step, its rejected attempts included.
    global_errors : array
        The error of the run up to each step under a `RichardsonStepper`, and else NaN.
    energy_gaps : array
        By how much each step's change of energy exceeds the law's under ``check_energy``, and else NaN.
    orders : array of int
        The order of each step: that chosen by `VariableOrder`, 2 for the DLN schemes, and 0 for Irksome's methods.
    remeshes : tuple
        For each new mesh of a `RemeshingStepper`: its ``time``, ``unknowns`` and ``energy_change``.
    records : dict of str to array
        The functionals that ``record`` has named, at the end of each step.
    """

    t: float
    reason: str
    event: Any
    start_time: float
    start_energy: float
    times: Array
    step_sizes: Array
    errors: Array
    energies: Array
    nonlinear_iterations: Counts
    linear_iterations: Counts
    step_rejections: Counts
    _writes: bool = True
    global_errors: Array = field(default_factory=lambda: np.empty(0))
    energy_gaps: Array = field(default_factory=lambda: np.empty(0))
    remeshes: tuple[Remesh, ...] = ()
    orders: Counts = field(default_factory=lambda: np.empty(0, dtype=int))
    _has_variable_order: bool = False
    records: dict[str, Array] = field(default_factory=dict)

    def __repr__(self) -> str:
        lines = [f"Result: {self.reason} at t = {self.t:.6g} after {self.steps} steps and {self.rejections} rejections"]
        if self.steps:
            work = f"{self.nonlinear_iterations.mean():.1f} nonlinear and {self.linear_iterations.mean():.1f} linear"
            lines += [
                f"steps from {self.step_sizes.min():.2g} to {self.step_sizes.max():.2g}, each of {work} iterations"
            ]
        if self.steps and self._has_variable_order:
            lines += [f"orders from {self.orders.min()} to {self.orders.max()}, {self.orders.mean():.1f} on average"]
        if np.isfinite(self.energies).any():
            lines += [f"energy from {self.start_energy:.6g} to {self.energies[-1]:.6g}"]
        if np.isfinite(self.global_errors).any():
            lines += [f"global error {self.global_errors[-1]:.2g}"]
        if self.remeshes:
            lines += [f"{len(self.remeshes)} remeshes, the last to {self.remeshes[-1].unknowns:,} unknowns"]
        return "\n  ".join(lines)

    @property
    def steps(self) -> int:
        """The number of accepted steps."""
        return len(self.times)

    @property
    def rejections(self) -> int:
        """The number of rejected attempts. Irksome's steppers do not report theirs."""
        return int(self.step_rejections.sum())

    @property
    def _chosen_orders(self) -> Array:
        return np.where(self._has_variable_order, self.orders, np.nan)

    def save_csv(self, path: str | PathLike[str]) -> None:
        """Write one row for each step, on rank 0."""
        if self._writes:
            work = self.nonlinear_iterations, self.linear_iterations, self.step_rejections
            values = (
                self.times,
                self.step_sizes,
                self.errors,
                self.energies,
                *work,
                self.global_errors,
                self.energy_gaps,
                self._chosen_orders,
            )
            columns = {n: v for n, v in zip(COLUMNS, values, strict=True) if n not in READINGS or np.isfinite(v).any()}
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            table = np.column_stack([*columns.values(), *self.records.values()])
            with Path(path).open("w", encoding="utf-8", newline="") as file:
                file.write(",".join(map(_as_text, [*columns, *self.records])) + "\n")
                np.savetxt(file, table, fmt="%.17g", delimiter=",")

    def plot(self, path: str | PathLike[str] | None = None) -> Any:
        """Plot the energy, the records, the step, the error estimates and the work against time.

        Parameters
        ----------
        path : path, optional
            Where rank 0 saves the picture. Without it the figure belongs to pyplot, for ``plt.show()``.

        Returns
        -------
        matplotlib.figure.Figure
        """
        try:
            from matplotlib import figure, pyplot
        except ImportError as error:
            raise ImportError("Result.plot needs matplotlib: pip install matplotlib") from error
        panels = [
            ("energy", self.times, self.energies, False),
            *((name.replace("$", r"\$"), self.times, values, False) for name, values in self.records.items()),
            ("step", self.times, self.step_sizes, True),
            ("order", self.times, self._chosen_orders, False),
            ("error estimate", self.times, self.errors, True),
            ("global error", self.times, self.global_errors, True),
            ("unknowns", [r.time for r in self.remeshes], np.array([r.unknowns for r in self.remeshes]), False),
            ("linear iterations", self.times, self.linear_iterations, False),
        ]
        panels = [panel for panel in panels if np.isfinite(panel[2]).any()] or panels[:2]
        create: Any = pyplot.figure if path is None else figure.Figure
        picture = create(figsize=(7, 1 + 1.6 * len(panels)), layout="constrained")
        rows = picture.subplots(len(panels), sharex=True, squeeze=False)[:, 0]
        for axes, (label, times, values, is_log) in zip(rows, panels, strict=True):
            axes.plot(times, values)
            axes.set(ylabel=label, yscale="log" if is_log and (values > 0).any() else "linear")
        axes.set_xlabel("t")
        if path is not None and self._writes:
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            picture.savefig(path, dpi=120)
        return picture
