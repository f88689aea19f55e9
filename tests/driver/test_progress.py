"""The progress bar's forecast, by a wall clock on which each step takes a second and the first a minute."""

import math
import re

import pytest
from catalogue import ode
from support import *

from firedrake_dln import AdaptiveStepper, integrate
from firedrake_dln.driver import progress
from firedrake_dln.driver.run import Run

pytestmark = [any_ranks, one_rank]


@pytest.fixture
def lines(monkeypatch, capsys):
    """Gives the lines that have been drawn for a stepper's run."""

    def drawn(stepper, run):
        monkeypatch.setattr(progress, "LOGGED", 0.0)
        monkeypatch.setattr(progress, "monotonic", lambda: 60.0 + stepper.num_steps, raising=False)
        run()
        return capsys.readouterr().err.splitlines()

    return drawn


def forecasts(lines):
    """The seconds left, by the number of steps."""
    found = (re.search(r"(\d+) steps \[.*, ([\d:]+) left", line) for line in lines)
    return {int(m[1]): np.polyval([int(part) for part in m[2].split(":")], 60) for m in found if m}


def test_fixed_steps_soon_get_the_right_forecast(lines):
    stepper = ode(lambda t, y: -y, 1.0, 0.001)
    drawn = lines(stepper, lambda: integrate(stepper, 9.0, progress=True, callbacks=lambda s: s.num_steps == 20))
    assert forecasts(drawn) == pytest.approx({steps: 9000 - steps for steps in range(9, 21)}, abs=1)
    assert "left" not in drawn[-1]


@pytest.mark.parametrize(("T", "has_forecast"), [(3.0, True), (1e4, False)])
def test_no_forecast_is_far_off_while_steps_grow(T, has_forecast, lines):
    stepper = AdaptiveStepper(ode(lambda t, y: -y, 1.0, 1e-8), 1e-7)
    seen = forecasts(lines(stepper, lambda: integrate(stepper, T, progress=True)))
    assert len(seen) > stepper.num_steps / 2 or not has_forecast
    assert all(left <= 2 * (stepper.num_steps - steps) + 1 for steps, left in seen.items())


def test_run_without_an_end(lines):
    stepper, bar = ode(lambda t, y: -y, 1.0), progress.Progress()

    def run_on():
        bar.start(run := Run(stepper, math.inf, False))
        for _ in range(12):
            march(stepper, [0.1])
            run.note_step()
            bar.after_step(run)
        bar.finish(run)

    drawn = lines(stepper, run_on)
    assert re.fullmatch(r"t=1.2 +dt=0.1 +12 steps \[\d\d:\d\d\]", drawn[-1])
    assert len(drawn) > 12 and not any("%" in line or "left" in line for line in drawn)
