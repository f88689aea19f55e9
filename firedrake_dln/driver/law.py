"""The check of the energy law over a run."""

from __future__ import annotations

import warnings
from typing import Any, cast

from .observer import Observer
from .run import Run

#: The share of the tolerance that a solve may leave, so that our own solves open no gap.
SOLVE_SHARE = 1e-7


class LawCheck(Observer):
    """Records each step's gap, and warns once of each cause."""

    def __init__(self, run: Run) -> None:
        self._stepper = cast(Any, run.stepper)
        if not self._stepper.has_energy or not self._stepper.has_law:
            raise ValueError(
                "check_energy needs a scheme with an energy law. Use ModifiedDLN() or SAVDLN() on a FreeEnergy."
            )
        self._causes: set[str] = set()

    def start(self, run: Run) -> None:
        """Tighten the solves under step control."""
        if run.stepper.longest_step is not None:
            self._share, self._stepper.solve_share = self._stepper.solve_share, SOLVE_SHARE

    def after_step(self, run: Run) -> None:
        """Compare the step with the law."""
        balance = self._stepper.energy_balance()
        run.readings = {} if balance is None else {"energy_gap": balance.gap}
        if balance is not None and balance.cause is not None and balance.cause not in self._causes:
            self._causes.add(balance.cause)
            warnings.warn(
                f"The energy law is lost at t = {run.clock.time:g}: the energy changed by {balance.change:.4g}, and "
                f"the scheme dissipates {balance.dissipation:.4g}. {balance.cause}.",
                RuntimeWarning,
                stacklevel=4,
            )

    def finish(self, run: Run) -> None:
        """Let the solves be as loose as before."""
        if run.stepper.longest_step is not None:
            self._stepper.solve_share = self._share
