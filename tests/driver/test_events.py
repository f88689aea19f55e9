"""Events and output where a field jumps, is algebraic, or leaves the functional's domain."""

import numpy as np
import pytest
from catalogue import ode
from firedrake import *
from irksome import Dt
from support import *

from firedrake_dln import DLN, AdaptiveStepper, Event, RemeshingStepper, RichardsonStepper, TimeStepper, integrate

pytestmark = any_ranks
CONTROLS = {
    "fixed": lambda stepper: stepper,
    "adaptive": lambda stepper: AdaptiveStepper(stepper, 1e-4),
    "richardson": lambda stepper: RichardsonStepper(AdaptiveStepper(stepper, 1e-4)),
}
every_control = pytest.mark.parametrize("control", CONTROLS.values(), ids=CONTROLS)


def battery(voltage, step=0.01):
    """A charge that falls from 1 by 0.1 in a unit of time, and an algebraic voltage."""
    V, _ = interval(4, 1)
    z, (t, dt) = Function(V * V).assign(1.0), clock(step)
    (c, measured), (v, q) = split(z), TestFunctions(V * V)
    return TimeStepper(((Dt(c) + 0.1) * v + (measured - voltage(t, c)) * q) * dx, DLN(), t, dt, z)


@every_control
@pytest.mark.parametrize("in_two_runs", [False, True])
def test_jump_at_a_stop_time_is_a_crossing(in_two_runs, control):
    stepper = control(battery(lambda t, c: 2 - conditional(t > 1, 1, 0), 0.1))
    if in_two_runs:
        integrate(stepper, 1.0, stop_times=[1])
    result = integrate(stepper, 2.0, events=Event(stepper.u0[1] * dx, 1.5), stop_times=[1])
    assert (result.reason, result.t) == ("event", pytest.approx(1, abs=1e-5))
    assert values(stepper.u0.sub(1)) == pytest.approx(1, abs=1e-4)


def test_crossing_that_falls_into_a_remesh():
    def build(mesh):
        V = FunctionSpace(mesh, "CG", 1)
        u = Function(V).interpolate(SpatialCoordinate(mesh)[0] ** 2)
        return TimeStepper(Dt(u) * TestFunction(V) * dx, DLN(), *clock(), u)

    stepper = RemeshingStepper(
        build, UnitIntervalMesh(8), remesher=lambda s: UnitIntervalMesh(4) if s.num_steps == 3 else None
    )
    result = integrate(stepper, 1.0, events=Event(lambda u: CellDiameter(u.function_space().mesh()) * dx, 0.2))
    assert (result.reason, result.t) == ("event", pytest.approx(0.3, abs=1e-5))


@pytest.mark.parametrize("tol", [1e-3, 1e-7])
def test_algebraic_field_is_of_second_order_from_the_start(tol):
    stepper, seen = AdaptiveStepper(battery(lambda t, c: c), tol), []
    times = [0.002, 0.1, 1, 3]
    event = Event(stepper.u0[1] * dx, 0.5)
    result = integrate(stepper, 9.0, events=event, output=lambda t, z: seen.append(values(z)[-1]), output_times=times)
    assert result.t == pytest.approx(5, abs=1e-6)
    assert seen == pytest.approx(1 - 0.1 * np.array(times), abs=1e-8)


def test_step_that_ends_outside_the_functionals_domain():
    stepper = battery(lambda t, c: c, step=4.0)
    c = stepper.u0[0]
    integrate(stepper, 4.0)
    result = integrate(stepper, 16.0, events=Event(ln(c / (1 - c)) * dx, ln(1 / 9)))
    assert result.t == pytest.approx(9, abs=1e-8)
    with pytest.raises(ValueError, match="must be finite"):
        integrate(stepper, 16.0, events=Event(ln(c / (1 - c)) * dx, 5))


@acceptance(but=["new event-adaptive"])
@every_control
@pytest.mark.parametrize("is_new", [False, True], ids=["same event", "new event"])
def test_run_goes_on_to_the_next_crossing(is_new, control):
    V, _ = interval(4, 1)
    z, (t, dt) = Function(V * V), clock(0.02)
    (c, measured), (v, q) = split(z), TestFunctions(V * V)
    stepper = control(TimeStepper(((Dt(c) - cos(t)) * v + (measured - 300 - c) * q) * dx, DLN(), t, dt, z))
    event = Event(measured * dx, 300.5)
    for expected in (pi / 6, 5 * pi / 6, 13 * pi / 6, 17 * pi / 6):
        event = Event(measured * dx, 300.5) if is_new else event
        assert integrate(stepper, 10.0, events=event).t == pytest.approx(expected, abs=0.02)
        if not is_new:
            stepper.restart()


def ramp(step, start=0.0, time=0.0):
    """u' = 1, which every step solves exactly."""
    stepper = ode(lambda t, y: Constant(1.0), start, step)
    stepper.t.assign(time)
    return stepper


def mean(u):
    return float(values(u)[0])


def event_times(stepper, event, T, after=lambda: None):
    times = []
    while len(times) < 12 and (result := integrate(stepper, T, events=event())).reason == "event":
        times.append(result.t)
        after()
    return times


@every_control
def test_two_roots_in_one_step(control):
    stepper = control(ramp(20.0))
    event = Event((stepper.u0 - 2.5) * (stepper.u0 - 5) * dx)
    assert event_times(stepper, lambda: event, 20.0) == pytest.approx([2.5, 5], abs=1e-6)


@pytest.mark.parametrize("roots", [(2.5, 2.5001), (1, 2, 19), (3, 3.01, 3.02), (0.001, 7, 7.5, 8, 16)], ids=str)
@pytest.mark.parametrize("direction", [0, 1, -1])
@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1e-200, 0), (1e9, 3e11)])
@pytest.mark.parametrize("is_new", [False, True], ids=["same event", "new event"])
def test_each_root_that_counts_is_met_in_turn(roots, direction, unit, origin, is_new):
    def new():
        return Event(lambda u: origin + unit * np.prod(np.array(roots) - mean(u)), origin, direction)

    same, expected = new(), {0: roots, -1: roots[::2], 1: roots[1::2]}[direction]
    assert event_times(ramp(20.0), new if is_new else lambda: same, 20.0) == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("time", [0.0, 1e6])
def test_functional_of_time_with_whole_periods_in_a_step(time):
    stepper = ramp(4.0, time=time)
    event = Event(lambda u: np.sin(2 * np.pi * (float(stepper.t) - time)), 0.999, direction=-1)
    expected = time + 0.5 - np.arcsin(0.999) / (2 * np.pi) + np.arange(4)
    assert event_times(stepper, lambda: event, time + 4) == pytest.approx(expected, abs=1e-6, rel=0)


def test_peak_of_which_the_first_samples_see_only_the_tail():
    event = Event(lambda u: np.exp(-((mean(u) - 5) ** 2)), np.exp(-1))
    assert event_times(ramp(20.0), lambda: event, 20.0) == pytest.approx([4, 6], abs=1e-6)


def test_roots_at_the_very_start_of_a_step():
    assert integrate(ramp(0.5), 2.0, events=Event(mean, 1 + 1e-12)).t == pytest.approx(1, abs=1e-6)
    event = Event(lambda u: (mean(u) - 2.5) * (mean(u) - 5))
    assert integrate(ramp(1e6), 1e6, events=event).t == pytest.approx(2.5, abs=0.01)


def test_reset_after_each_event_with_a_far_longer_step():
    stepper, event = ramp(1e4), Event(mean, 1.0)
    assert event_times(stepper, lambda: event, 1e4, lambda: stepper.u0.assign(0))[:3] == pytest.approx([1, 2, 3], 1e-3)


def test_bounce_is_no_crossing():
    speed = Constant(1.0)
    stepper, event = ode(lambda t, y: speed, 0.5, 10.0), Event(lambda u: mean(u) * (1 - mean(u)))
    times = event_times(stepper, lambda: event, 3.0, lambda: (speed.assign(-float(speed)), stepper.restart()))
    assert times == pytest.approx([0.5, 1.5, 2.5], abs=1e-6)


def test_rest_on_the_value_is_no_crossing():
    stepper = ode(lambda t, y: Constant(0.0), 0.7)
    assert integrate(stepper, 3.0, events=Event(lambda u: mean(u) - 0.7)).reason == "finished"


def test_ordinary_step_takes_five_evaluations():
    calls = []
    result = integrate(ode(lambda t, y: -y, 1.0), 3.0, events=Event(lambda u: calls.append(0) or mean(u) ** 2, 2.0))
    assert len(calls) == 5 * result.steps


def test_functional_that_cannot_be_followed_gets_a_warning():
    with pytest.warns(RuntimeWarning, match="may have been missed"):
        integrate(ramp(1.0), 1.0, events=Event(lambda u: np.sin(1e5 * mean(u)), 1.01))
