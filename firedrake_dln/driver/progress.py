"""A progress bar on standard error."""

from __future__ import annotations

import sys
from time import monotonic


class ProgressBar:
    """Redraws one line on a terminal, and prints a line every ten seconds to a batch job's log."""

    def __init__(self, start: float, end: float) -> None:
        self._start, self._end = start, end
        self._on_terminal = sys.stderr.isatty()
        self._began = self._drawn = monotonic()

    def update(self, time: float, step: float, steps: int, *, last: bool = False) -> None:
        """Show where the run stands, unless that was shown a moment ago."""
        if not last and monotonic() - self._drawn < (0.2 if self._on_terminal else 10):
            return
        self._drawn = monotonic()
        done = (time - self._start) / (self._end - self._start) if self._end > self._start else 1.0
        bar = "#" * round(20 * done)
        line = f"{done:4.0%} |{bar:20}| t={time:<9.5g} dt={step:<8.2g} {steps} steps {self._drawn - self._began:.0f} s"
        ending = "\n" if last or not self._on_terminal else "\033[K\r"
        print(line, end=ending, file=sys.stderr, flush=True)
