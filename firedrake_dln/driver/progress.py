"""A progress bar on standard error, or in a notebook."""

from __future__ import annotations

import sys
import warnings
from typing import Any

from .observer import Observer
from .run import Run

#: The seconds between two drawings: on a terminal or in a notebook, and in a batch job's log.
LIVE, LOGGED = 0.2, 10.0
_FORMAT = "{percentage:3.0f}% |{bar}| {desc} [{elapsed}, {remaining} left]"


class _Lines:
    """Turns each drawing into a line of its own, since a log keeps them all."""

    def write(self, text: str) -> None:
        if text.strip():
            print(text.strip(), file=sys.stderr, flush=True)

    def flush(self) -> None:
        pass


class Progress(Observer):
    """Shows on the first rank how far the run is, and the time left at its recent pace."""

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
        self._bar = tqdm(
            total=1.0,
            desc="compiling the first step, which can take a minute",
            bar_format=_FORMAT,
            miniters=0,
            **({"mininterval": LIVE} if is_live else {"mininterval": LOGGED, "file": _Lines(), "ncols": 100}),
        )
        self._steps_before = run.steps

    def after_step(self, run: Run) -> None:
        """Move the bar."""
        if self._bar is not None:
            self._show(run)
            if run.steps == self._steps_before + 1:
                self._bar.unpause()  # The compiler's time says nothing of the time left.
                self._bar.refresh()

    def finish(self, run: Run) -> None:
        """Leave the last state on the screen."""
        if self._bar is not None:
            self._show(run)
            self._bar.close()

    def _show(self, run: Run) -> None:
        done = min(max((run.clock.time - self._start) / self._span, 0.0), 1.0) if self._span > 0 else 1.0
        self._bar.set_description_str(f"t={run.clock.time:<9.5g} dt={run.step:<8.2g} {run.steps} steps", refresh=False)
        self._bar.n = min(self._bar.n, done)
        self._bar.update((done - self._bar.n) * (1 - 1e-15))  # A sum that rounding lifts above 1 would get a warning.
