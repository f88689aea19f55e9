"""Bounds that change during a run, or that the start value misses."""

import numpy as np
import pytest
from catalogue import ode
from firedrake import *
from irksome import Dt
from support import *

from firedrake_dln import *

pytestmark = [any_ranks, pytest.mark.filterwarnings("ignore:The bounds have so far")]
both_kinds = pytest.mark.parametrize("scheme", [VariableOrder, DLN])


def mean(u):
    return assemble(u * dx)


@both_solvers
@pytest.mark.parametrize("spelling", [lambda top: (None, top), lambda top: {0: (0, 2 * top - top)}])
def test_bound_follows_its_constant(spelling, solver):
    top = Constant(1.0)
    stepper = ode(lambda t, y: 1 - y, 0.0, bounds=spelling(top), **solver)
    integrate(stepper, 0.1)
    top.assign(0.25)
    integrate(stepper, 1.0)
    assert mean(stepper.u0) == pytest.approx(0.25)


@acceptance
def test_constant_of_a_bound_is_carried_to_new_meshes():
    def build(mesh):
        V, (x,), top = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh), Constant(2.0)
        u, v = Function(V).interpolate(exp(-100 * (x - 0.3) ** 2)), TestFunction(V)
        F = (Dt(u) + u.dx(0) - u) * v * dx + 0.01 * u.dx(0) * v.dx(0) * dx
        return AdaptiveStepper(TimeStepper(F, DLN(), *clock(0.01), u, bounds=(None, top), appctx={"top": top}))

    stepper = RemeshingStepper(build, UnitIntervalMesh(16), 3)
    stepper.appctx["top"].assign(0.5)
    assert integrate(stepper, 0.3).remeshes[-1].time > 0.1
    assert float(stepper.appctx["top"]) == 0.5


def test_bound_in_the_time_is_refused():
    V, (t, dt) = FunctionSpace(UnitIntervalMesh(2), "DG", 0), clock()
    u = Function(V)
    with pytest.raises(ValueError, match="before_solve"):
        TimeStepper(Dt(u) * TestFunction(V) * dx, DLN(), t, dt, u, bounds=(2 * t, None))


def on_rising_floor(scheme, **keywords):
    """The solution is y = t."""
    floor = Constant(0.0)
    return ode(lambda t, y: -1 - y, 0.0, method=scheme(), bounds=(floor, None), before_solve=floor.assign, **keywords)


@both_kinds
@both_solvers
def test_bound_from_before_solve_holds_at_the_end_of_the_step_and_output_follows_it(scheme, solver):
    seen, times = [], [0.25, 0.41, 1.0]
    integrate(on_rising_floor(scheme, **solver), 1.0, output=lambda t, y: seen.append(mean(y)), output_times=times)
    assert seen == pytest.approx(times)


@both_kinds
def test_event_on_a_moving_bound(scheme):
    stepper = AdaptiveStepper(on_rising_floor(scheme))
    assert integrate(stepper, 1.0, events=Event(stepper.u0 * dx, 0.55)).t == pytest.approx(0.55)
    assert mean(stepper.u0) == pytest.approx(0.55)


@both_kinds
def test_start_outside_the_bounds_jumps_onto_them(scheme):
    stepper = ode(lambda t, y: 1 - y, -1.0, 0.05, scheme(), bounds=(0, None))
    integrate(stepper, 1.0)
    assert mean(stepper.u0) == pytest.approx(1 - np.exp(-1), rel=2e-3)


@both_kinds
def test_jump_of_a_bound_at_a_restart(scheme):
    floor = Constant(0.0)
    stepper = ode(lambda t, y: 1 - y, 0.0, 0.05, scheme(), bounds=(floor, None))
    integrate(stepper, 0.2)
    floor.assign(0.5)
    stepper.restart()
    integrate(stepper, 1.2)
    assert mean(stepper.u0) == pytest.approx(1 - 0.5 * np.exp(-1), rel=2e-3)


@acceptance
def test_bound_on_unknowns_that_are_no_values_warns():
    V = FunctionSpace(UnitIntervalMesh(4), "Hermite", 3)
    u = Function(V)
    with pytest.warns(RuntimeWarning, match="Bernstein"):
        TimeStepper(Dt(u) * TestFunction(V) * dx, DLN(), *clock(), u, bounds=(None, 0.3))


@both_kinds
def test_jump_of_a_bound_between_fixed_steps_leaves_no_momentum(scheme):
    floor, seen = Constant(0.0), []
    stepper = ode(lambda t, y: -y, 0.1, 0.02, scheme(), bounds=(floor, None))
    integrate(stepper, 0.2)
    floor.assign(1.0)
    integrate(stepper, 0.5, callbacks=lambda s: seen.append(mean(s.u0)))
    assert seen == pytest.approx(np.ones(15))


@both_kinds
@pytest.mark.parametrize("decay", [0.0, 20.0])
def test_fixed_steps_do_not_bounce_off_a_bound(scheme, decay):
    rate, seen = Constant(decay), []
    stepper = ode(lambda t, y: -30 * exp(-rate * t), 1.0, 0.05, scheme(), bounds=(0, None))
    integrate(stepper, 1.0, callbacks=lambda s: seen.append(mean(s.u0)))
    assert max(seen[2:]) == 0


def test_negated_equation_warns():
    V = FunctionSpace(UnitIntervalMesh(2), "DG", 0)
    u = Function(V)
    stepper = TimeStepper((1 - u - Dt(u)) * TestFunction(V) * dx, DLN(), *clock(), u, bounds=(0, None))
    with pytest.warns(RuntimeWarning, match="sign"):
        stepper.advance()
