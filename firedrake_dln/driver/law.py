"""The checks of the energy law over a run: of every step on request, and else of a step in which the energy rises."""

from __future__ import annotations

import warnings

from ..adaptive.wrapper import Wrapper
from ..schemes.energy_balance import CAUSES, Balance
from ..stepping.released import ReleasedMembers
from .observer import Observer
from .run import Run

#: The share of the tolerance that a solve may leave, so that our own solves open no gap.
LAW_SOLVE_SHARE = 1e-7
#: A rise of the energy counts above this share of its largest size.
RISE = 1e-8


def _warn(run: Run, balance: Balance) -> None:
    warnings.warn(
        f"The energy law is lost at t = {run.clock.time:g}: the energy changed by {balance.change:.4g}, and the scheme "
        f"dissipates {balance.dissipation:.4g}, which leaves a gap of {balance.gap:.2g}. {balance.cause}.",
        RuntimeWarning,
        stacklevel=5,
    )


class RiseCheck(Observer):
    """Warns once if the recorded energy rises although nothing in ``F`` does work."""

    def start(self, run: Run) -> None:
        """Watch only a scheme that has a law, on data that stand still."""
        self._is_watching = False
        if isinstance(stepper := run.stepper, ReleasedMembers):
            self._stepper, self._is_watching = stepper, stepper.has_law and not stepper.has_source
        self._last, self._largest = run.energy, abs(run.energy)

    def after_step(self, run: Run) -> None:
        """Draw up the balance of a step that has raised the energy. A restart or new data may have done that too."""
        rise, self._last, self._largest = run.energy - self._last, run.energy, max(self._largest, abs(run.energy))
        if not (self._is_watching and rise > RISE * self._largest):
            return
        balance = self._stepper.energy_balance()
        if (
            balance is not None
            and balance.cause is not None
            and balance.change > RISE * self._largest
            and self._moves()
        ):
            self._is_watching = False
            is_explained = abs(balance.gap) < balance.change / 2
            if balance.cause == CAUSES["loose"] or is_explained:
                _warn(run, balance)

    def _moves(self) -> bool:
        """Tell whether the last step has changed the solution by more than rounding, which may be all the energy."""
        assert self._stepper.last_attempt is not None
        history = self._stepper.last_attempt.history
        change, size = self._stepper.layout.norms(
            history.newest.values - history.previous.values, history.newest.values
        )
        return bool((change > RISE * size)[self._stepper.evolving_fields].any())


class LawCheck(Observer):
    """Records each step's gap, and warns once of each cause."""

    def __init__(self, run: Run) -> None:
        if not (isinstance(run.stepper, ReleasedMembers) and run.stepper.has_law):
            raise ValueError(
                "check_energy needs a scheme with an energy law. "
                "Use ModifiedDLN(), SAVDLN() or VariableOrder() on a FreeEnergy."
            )
        self._stepper = run.stepper
        self._causes: set[str] = set()

    def start(self, run: Run) -> None:
        """Tighten the solves under step control."""
        if isinstance(self._stepper, Wrapper) and self._stepper.longest_step is not None:
            self._share, self._stepper.solve_share = self._stepper.solve_share, LAW_SOLVE_SHARE

    def after_step(self, run: Run) -> None:
        """Compare the step with the law."""
        balance = self._stepper.energy_balance()
        run.readings = {} if balance is None else {"energy_gap": balance.gap}
        if balance is not None and balance.cause is not None and balance.cause not in self._causes:
            self._causes.add(balance.cause)
            _warn(run, balance)

    def finish(self, run: Run) -> None:
        """Let the solves be as loose as before."""
        if isinstance(self._stepper, Wrapper) and self._stepper.longest_step is not None:
            self._stepper.solve_share = self._share
