"""A run ends at a steady state only if that state stays."""

import numpy as np
import pytest
from catalogue import in_a_box, ode
from firedrake import *
from irksome import Dt, RadauIIA
from support import *

from firedrake_dln import *

pytestmark = [any_ranks, pytest.mark.filterwarnings("error::RuntimeWarning")]
CONTROLS = {"adaptive": lambda stepper: AdaptiveStepper(stepper, 1e-5), "fixed": lambda stepper: stepper}
every_control = pytest.mark.parametrize("control", CONTROLS.values(), ids=CONTROLS)


@pytest.mark.parametrize("side", [1.0, 1.28e-6])
def test_small_domain(side):
    stepper = in_a_box(side)
    assert integrate(stepper, np.inf, steady_state=1e-6).reason == "steady_state"
    assert values(stepper.u0) == pytest.approx(1, abs=1e-6)


@acceptance(but=["adaptive"])
@every_control
def test_saddle_that_a_decaying_motion_hides(control):
    stepper = ode(
        lambda t, y: (
            as_vector([y[0] + y[1], y[0] + y[1]]) * (1 - (y[0] + y[1]) ** 2) / 8 - as_vector([y[0] - y[1], y[1] - y[0]])
        ),
        [1 + 1e-11, -1.0],
    )
    assert integrate(control(stepper), np.inf, steady_state=1e-5).reason == "steady_state"
    assert values(stepper.u0) == pytest.approx([0.5, 0.5], abs=1e-4)


def test_growth_is_no_steady_state_for_irksome_either():
    stepper = ode(lambda t, y: y - y**3, 1e-8, method=RadauIIA(1), solver_parameters={"snes_atol": 1e-20})
    assert integrate(stepper, 99.0, steady_state=1e-4).reason == "steady_state"
    assert values(stepper.u0) == pytest.approx([1], abs=1e-3)


@every_control
def test_saddle_without_a_seed(control):
    with pytest.warns(RuntimeWarning) as caught:
        assert integrate(control(ode(lambda t, y: y - y**3, 0.0, 1.0)), np.inf, steady_state=1e-6).t > 100
    assert any("steady state at t" in str(warning.message) for warning in caught)


@acceptance(but=["0.0-fixed"])
@every_control
@pytest.mark.parametrize("delay", [0.0, 5.0])
def test_wall_whose_data_have_not_started(control, delay):
    V, _ = interval(8, 1)
    u, v, (t, dt) = Function(V), TestFunction(V), clock(1e-4 if control is CONTROLS["adaptive"] else 0.1)
    wall = DirichletBC(V, 1 - exp(-(max_value(t - Constant(delay), 0) ** 2)), 1)
    stepper = TimeStepper(Dt(u) * v * dx + inner(grad(u), grad(v)) * dx, VariableOrder(), t, dt, u, bcs=wall)
    result = integrate(control(stepper), np.inf, steady_state=1e-4)
    assert (result.reason, result.t < delay + 7) == ("steady_state", True)
    assert values(u) == pytest.approx(1, abs=1e-3)


def test_source_that_starts_after_the_end_does_not_count():
    stepper = AdaptiveStepper(ode(lambda t, y: conditional(t > 50, 1.0, 0.0) - y, 1.0), 1e-5)
    assert integrate(stepper, 40.0, steady_state=1e-3).t == pytest.approx(np.log(1e3), abs=0.5)
    assert integrate(stepper, 99.0, steady_state=1e-3).t == pytest.approx(50 + np.log(1e3), abs=0.5)


def test_endless_run_needs_something_to_end_it():
    stepper = AdaptiveStepper(ode(lambda t, y: Constant(2.0), 0.0), rtol=1e-3)
    with pytest.raises(ValueError, match="T must be finite, unless steady_state"):
        integrate(stepper, np.inf)
    with pytest.raises(StepControlError, match="Nothing has ended the run"):
        integrate(stepper, np.inf, steady_state=1e-6)


def test_saddle_whose_growth_is_far_slower_than_the_decay():
    stepper = ode(lambda t, y: as_vector([1e-4 * y[0] * (1 - y[0]), -10 * y[1]]), [1e-5, 1.0], method=VariableOrder())
    integrate(AdaptiveStepper(stepper), np.inf, steady_state=1e-7)
    assert values(stepper.u0) == pytest.approx([1, 0], abs=2e-3)


def test_data_that_will_make_the_state_unstable():
    stepper = AdaptiveStepper(ode(lambda t, y: (t / 20 - 1) * y - y**3, 0.5, method=VariableOrder()))
    assert integrate(stepper, 80.0, steady_state=1e-4).reason == "finished"
    assert values(stepper.u0) == pytest.approx([1.72963], rel=1e-3)  # From SciPy.


def test_data_that_will_lift_the_state_off_a_bound():
    stepper = AdaptiveStepper(ode(lambda t, y: t - 5 - 1e-9 * y, 1.0, bounds=(0, None)))
    assert integrate(stepper, 7.0, steady_state=1e-4).reason == "finished"
    assert values(stepper.u0) == pytest.approx([2], rel=0.01)
