"""When a run writes its checkpoint: at intervals, on a signal, and at the end."""

from __future__ import annotations

import math
import signal
import threading
from pathlib import Path
from time import monotonic

import numpy as np

from . import checkpoint
from .clock import rounding
from .observer import Observer
from .run import Run

#: ``mpiexec`` kills its ranks soon after a SIGTERM, but only passes SIGUSR1 on.
SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1)


class Checkpoints(Observer):
    """Decides alike on all ranks, whose clocks and signals differ."""

    def __init__(self, path: Path, interval: float, seconds: float) -> None:
        self._path, self._interval, self._seconds = path, interval, seconds
        self._signalled, self._last = False, monotonic()

    def start(self, run: Run) -> None:
        """Turn a signal into a request to stop after the step. A second Ctrl-C stops at once."""
        caught = SIGNALS if threading.current_thread() is threading.main_thread() else ()
        self._handlers = {number: signal.signal(number, self._note) for number in caught}

    def after_step(self, run: Run) -> None:
        """Write if that is due."""
        flags = np.array([self._signalled, monotonic() - self._last >= self._seconds], dtype=float)
        signalled, late = run.stepper.layout.max(flags)
        time = run.clock.time + rounding(run.clock.time, run.step)
        if signalled:
            run.stop("interrupted")
        elif late or math.floor(time / self._interval) > math.floor((time - run.step) / self._interval):
            self._write(run)

    def finish(self, run: Run) -> None:
        """Write the last state. A signal that comes meanwhile still counts."""
        try:
            if run.reason is not None:
                self._write(run)
        finally:
            for number, handler in self._handlers.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)
        if run.reason not in (None, "failed") and run.stepper.layout.anywhere(self._signalled):
            run.reason = "interrupted"

    def _write(self, run: Run) -> None:
        checkpoint.write(self._path, run.stepper, run.state(), run.table())
        self._last = monotonic()

    def _note(self, number: int, _: object) -> None:
        if self._signalled and number == signal.SIGINT:
            raise KeyboardInterrupt
        self._signalled = True
