"""Forms that are drawn from a grammar give the steps of plain Firedrake, and the gradients of finite differences."""

import numpy as np
import pytest
from drawn_forms import PREVIOUS_STEP, STEPS, DrawnModel, PlainRun, set_values
from firedrake import *
from firedrake.adjoint import Control, ReducedFunctional
from support import any_ranks, clock, slow, taping, values

from firedrake_dln import SAVDLN, TimeStepper

pytestmark = [any_ranks, pytest.mark.filterwarnings("error::RuntimeWarning")]
# 788 couples five components, among which two like fields stand apart.
QUICK, ALL = (1, 2, 3, 788), range(800)


class Run:
    def __init__(self, model, audit):
        self.model, self.z, (self.t, self.dt) = model, Function(model.V, name="z"), clock()
        keywords = {"bcs": model.conditions(self.t), "audit": audit}
        self.stepper = TimeStepper(model.form(self.z, self.t), model.method(), self.t, self.dt, self.z, **keywords)

    def steps(self, start):
        self.z.assign(start)
        self.t.assign(0.0)
        self.model.switch.assign(0.0)
        self.stepper.restart()
        if not self.model.starts_itself:
            self.stepper.set_history(self.model.previous, PREVIOUS_STEP)
        for step in STEPS:
            self.dt.assign(step)
            self.stepper.advance()
            self.t.assign(float(self.t) + step)
            yield step
            self.model.switch.assign(1.0)

    def functional(self, start):
        for _ in self.steps(start):
            pass
        return assemble((1 + self.model.x) * inner(self.z, self.z) * dx)


def check_steps(run, plain, expected):
    """Compare each step with the next of `expected`, to which the plain run adds those that are missing."""
    compared = ~plain.algebraic | run.model.is_driven  # Else a step determines that field only between the levels.
    for n, step in enumerate(run.steps(run.model.start)):
        if n == len(expected):
            expected.append(plain.advance(step, run.stepper.readings().get("order"), values(run.z)))
        assert values(run.z)[compared] == pytest.approx(expected[n][compared], abs=1e-6)


def check_gradients(run, fixed):
    model, h = run.model, 1e-4
    k, start = float(model.k), model.start.copy(deepcopy=True)
    with taping() as tape:
        controls = [Control(model.k), Control(start)]
        reduced = ReducedFunctional(run.functional(start), controls, tape=tape)
    in_k, in_start = map(values, reduced.derivative())
    direction = np.cos(np.arange(len(in_start))) * ~fixed

    def moved(of_k, of_start):
        model.k.assign(k + of_k)
        result = run.functional(set_values(Function(model.V), values(model.start) + of_start * direction))
        model.k.assign(k)
        return result

    assert in_k[0] == pytest.approx((moved(h, 0) - moved(-h, 0)) / (2 * h), rel=1e-4, abs=2e-6)
    assert in_start @ direction == pytest.approx((moved(0, h) - moved(0, -h)) / (2 * h), rel=1e-4, abs=2e-6)


@pytest.mark.acceptance(but=["1", "2", "3"])
@pytest.mark.parametrize("seed", [seed if seed in QUICK else slow(seed) for seed in ALL])
def test_drawn_form(seed):
    model = DrawnModel(seed)
    plain, expected = PlainRun(model), []
    for audit in (False, True):
        run = Run(model, audit)
        check_steps(run, plain, expected)
        if seed % 4 == 0 and model.scheme is not SAVDLN:
            check_gradients(run, plain.fixed)
