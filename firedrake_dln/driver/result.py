"""What `integrate` returns."""

from __future__ import annotations

from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from ..numerics.history import Array

#: The record of a step, as the CSV file and a checkpoint hold it.
COLUMNS = ("time", "dt", "error", "energy", "nonlinear_iterations", "linear_iterations", "rejections")


@dataclass(frozen=True, eq=False)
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
    """

    t: float
    reason: str
    event: Any
    start_time: float
    start_energy: float
    times: Array = field(repr=False)
    step_sizes: Array = field(repr=False)
    errors: Array = field(repr=False)
    energies: Array = field(repr=False)
    nonlinear_iterations: Any = field(repr=False)
    linear_iterations: Any = field(repr=False)
    step_rejections: Any = field(repr=False)
    _writes: bool = field(default=True, repr=False)

    @property
    def steps(self) -> int:
        """The number of accepted steps."""
        return len(self.times)

    @property
    def rejections(self) -> int:
        """The number of rejected attempts. Irksome's steppers do not report theirs."""
        return int(self.step_rejections.sum())

    def save_csv(self, path: str | PathLike[str]) -> None:
        """Write one row for each step, on rank 0."""
        if self._writes:
            work = self.nonlinear_iterations, self.linear_iterations, self.step_rejections
            table = np.column_stack([self.times, self.step_sizes, self.errors, self.energies, *work])
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            np.savetxt(path, table, fmt="%.17g", delimiter=",", header=",".join(COLUMNS), comments="")

    def plot(self, path: str | PathLike[str] | None = None) -> Any:
        """Plot the energy, the step, the error estimate and the work against time.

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
            ("energy", self.energies, "linear"),
            ("step", self.step_sizes, "log"),
            ("error estimate", self.errors, "log" if (self.errors > 0).any() else "linear"),
            ("linear iterations", self.linear_iterations, "linear"),
        ]
        panels = [panel for panel in panels if not self.steps or np.isfinite(panel[1]).any()]
        create: Any = pyplot.figure if path is None else figure.Figure
        picture = create(figsize=(7, 1 + 1.6 * len(panels)), layout="constrained")
        for axes, (label, values, scale) in zip(picture.subplots(len(panels), sharex=True), panels, strict=True):
            axes.plot(self.times, values)
            axes.set(ylabel=label, yscale=scale)
        axes.set_xlabel("t")
        if path is not None and self._writes:
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            picture.savefig(path, dpi=120)
        return picture
