"""Events and output where a field jumps, is algebraic, or leaves the functional's domain."""

import numpy as np
import pytest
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
