"""A progress bar on standard error, or in a notebook."""

from __future__ import annotations

import math
import sys
import warnings
from array import array
from time import monotonic
from typing import Any

from .observer import Observer
from .run import Run

#: The seconds between two drawings: on a terminal or in a notebook, and in a batch job's log.
LIVE, LOGGED = 0.2, 10.0
#: A forecast needs this many steps, of which the last two thirds agree in their pace within this factor.
LEAST_STEPS, STEADY_PACE = 9, 1.5
#: Steps that may yet grow say little of what is far ahead, so those thirds must cover this share of what is left.
FORECAST_SHARE = 0.1


class Forecast:
    """The seconds that a run has left, from its recent pace."""

    def __init__(self) -> None:
        self._seconds, self._times = array("d"), array("d")

    def note(self, seconds: float, time: float) -> None:
        """Take the wall clock and ``t`` after a step. So the first step, which compiles, never counts."""
        self._seconds.append(seconds)
        self._times.append(time)

    def left(self, end: float, *, steps_may_grow: bool) -> float | None:
        """Return the seconds until ``end``, or None if there is no sound forecast."""
        if len(self._times) < LEAST_STEPS or math.isinf(end):
            return None
        marks = len(self._times) // 3 - 1, 2 * len(self._times) // 3 - 1, -1
        (first, middle, last), seconds = ([column[i] for i in marks] for column in (self._times, self._seconds))
        if not first < middle < last or (steps_may_grow and last - first < FORECAST_SHARE * (end - last)):
            return None
        earlier, later = (seconds[1] - seconds[0]) / (middle - first), (seconds[2] - seconds[1]) / (last - middle)
        return later * max(end - last, 0.0) if earlier / STEADY_PACE <= later <= earlier * STEADY_PACE else None


class _Lines:
    """Turns each drawing into a line of its own, since a log keeps them all."""

    def write(self, text: str) -> None:
        if text.strip():
            print(text.strip(), file=sys.stderr, flush=True)

    def flush(self) -> None:
        pass


class Progress(Observer):
    """Shows on the first rank how far the run is, and the time left once its pace is steady."""

    _bar: Any = None

    def start(self, run: Run) -> None:
        """Say why nothing moves yet."""
        if not run.is_first_rank:
            return
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # A notebook without widgets gets the text bar, which needs no warning.
            from tqdm.auto import tqdm
        is_live = sys.stderr.isatty() or type(sys.stderr).__module__.startswith("ipykernel")
        self._start, self._span = run.clock.time, run.end - run.clock.time
        self._forecast = Forecast()
        self._bar = tqdm(
            total=1.0,
            desc="compiling the first step, which can take a minute",
            bar_format=self._format(None),
            miniters=0,
            **({"mininterval": LIVE} if is_live else {"mininterval": LOGGED, "file": _Lines(), "ncols": 100}),
        )
        self._steps_before = run.steps

    def after_step(self, run: Run) -> None:
        """Move the bar."""
        if self._bar is not None:
            self._forecast.note(monotonic(), run.clock.time)
            longest = run.stepper.longest_step
            may_grow = longest is not None and run.step < longest / STEADY_PACE
            self._show(run, self._forecast.left(run.end, steps_may_grow=may_grow))
            if run.steps == self._steps_before + 1:
                self._bar.unpause()  # The compiler's time is no part of the run.
                self._bar.refresh()

    def finish(self, run: Run) -> None:
        """Leave the last state on the screen."""
        if self._bar is not None:
            self._show(run, 0.0 if run.reason == "finished" else None)
            self._bar.close()

    def _format(self, left: float | None) -> str:
        if math.isinf(self._span):
            return "{desc} [{elapsed}]"
        forecast = "" if left is None else f", {self._bar.format_interval(left)} left"
        return "{percentage:3.0f}% |{bar}| {desc} [{elapsed}" + forecast + "]"

    def _show(self, run: Run, left: float | None) -> None:
        self._bar.bar_format = self._format(left)
        done = min(max((run.clock.time - self._start) / self._span, 0.0), 1.0) if self._span > 0 else 1.0
        self._bar.set_description_str(f"t={run.clock.time:<9.5g} dt={run.step:<8.2g} {run.steps} steps", refresh=False)
        self._bar.n = min(self._bar.n, done)
        self._bar.update((done - self._bar.n) * (1 - 1e-15))  # A sum that rounding lifts above 1 would get a warning.
