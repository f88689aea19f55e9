"""When a run writes its checkpoint: at intervals, and on a signal."""

from __future__ import annotations

import math
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from time import monotonic
from typing import Any

import numpy as np

from ..numerics import checks
from .clock import rounding

#: ``mpiexec`` kills its ranks soon after a SIGTERM, but only passes SIGUSR1 on.
SIGNALS = (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1)


class Schedule:
    """Decides alike on all ranks, whose clocks and signals differ."""

    def __init__(self, interval: float | None, seconds: float) -> None:
        self._interval = math.inf if interval is None else checks.positive("checkpoint_interval", interval)
        self._seconds = checks.positive("checkpoint_seconds", seconds, allow_infinite=True)
        self._signalled = False
        self._last = monotonic()
        self.interrupted = False

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        """Turn a signal into a request to stop after the step. A second Ctrl-C stops at once."""

        def note(number: int, _: Any) -> None:
            if self._signalled and number == signal.SIGINT:
                raise KeyboardInterrupt
            self._signalled = True

        caught = SIGNALS if threading.current_thread() is threading.main_thread() else ()
        before = {number: signal.signal(number, note) for number in caught}
        try:
            yield
        finally:
            for number, handler in before.items():
                signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def is_due(self, layout: Any, time: float, step: float) -> bool:
        """Tell whether the step that ended at ``time`` calls for a checkpoint, and update `interrupted`."""
        signalled, late = layout.max(np.array([self._signalled, monotonic() - self._last >= self._seconds], float))
        self.interrupted = bool(signalled)
        time += rounding(time, step)
        return bool(late) or math.floor(time / self._interval) > math.floor((time - step) / self._interval)

    def note_written(self) -> None:
        """Count the seconds from now."""
        self._last = monotonic()
