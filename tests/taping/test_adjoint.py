import itertools

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import *
from irksome import Dt, GaussLegendre
from support import *

from firedrake_dln import DLN, SAVDLN, AllenCahn, ConvexSplittingDLN, Event, ModifiedDLN, TimeStepper, integrate


@pytest.fixture(autouse=True)
def tape():
    with set_working_tape() as tape:
        continue_annotation()
        yield tape
        pause_annotation()


class Model:
    def __init__(self, method, **keywords):
        V, x = interval()
        R = FunctionSpace(V.mesh(), "R", 0)
        self.t, self.dt = clock()
        self.start, self.epsilon = Function(V).interpolate(0.5 * cos(pi * x)), Function(R, val=0.2)
        self.inflow, self.u = Function(R, val=0.3), Function(V).assign(self.start)
        F = AllenCahn(self.u, self.epsilon, source=self.t * x).form
        bcs = DirichletBC(V, 0.5 + self.inflow * self.t, 1)
        self.stepper = TimeStepper(F, method, self.t, self.dt, self.u, bcs=bcs, **keywords)

    def functional(self):
        return assemble(self.u**4 * dx)


def check(J, control):
    pause_annotation()
    reduced = ReducedFunctional(J, Control(control))
    assert reduced(control) == pytest.approx(J, rel=1e-9)
    direction = Function(control.function_space()).assign(0.05)
    assert taylor_test(reduced, control, direction) > 1.9
    return reduced


@acceptance(but=["DLN-start", "ModifiedDLN-start"])
@pytest.mark.parametrize(
    ("scheme", "control"),
    [*itertools.product([DLN, ModifiedDLN], ["start", "epsilon", "inflow"]), slow(ConvexSplittingDLN, "start")],
)
def test_replay_and_taylor_test_on_uneven_steps(scheme, control):
    model = Model(scheme())
    march(model.stepper, uneven(5))
    J = model.functional()
    reduced = check(J, getattr(model, control))

    other = Model(scheme())
    getattr(other, control).assign(getattr(other, control) * 1.001)
    other.u.assign(other.start)
    march(other.stepper, uneven(5))
    moved = Function(getattr(model, control).function_space(), val=values(getattr(other, control)))
    assert reduced(moved) == pytest.approx(other.functional(), rel=1e-7)


@acceptance
def test_only_accepted_steps_reach_the_tape(tape):
    model = Model(ModifiedDLN(), adaptive_parameters={"tol": 1e-3})
    model.dt.assign(1.0)
    result = integrate(model.stepper, 1.0)
    assert result.rejections > 0
    solves = [block for block in tape.get_blocks() if "Solve" in type(block).__name__]
    assert len(solves) == result.steps + 1  # The start is two half steps.
    check(model.functional(), model.start)


def test_set_history_is_on_the_tape():
    model = Model(DLN(2 / 3))
    previous = Function(model.u.function_space()).assign(0.9 * model.start)
    model.stepper.set_history(previous, 0.1)
    march(model.stepper, uneven(3))
    check(model.functional(), previous)


def test_sav_refuses():
    model = Model(SAVDLN())
    with pytest.raises(NotImplementedError, match="ModifiedDLN"):
        model.stepper.advance()
    assert np.array_equal(values(model.u), values(model.start))


def test_events_refuse():
    model = Model(DLN())
    with pytest.raises(NotImplementedError, match="events"):
        integrate(model.stepper, 1.0, events=Event(model.u * dx, 0.1))


def test_step_size_as_a_control_refuses():
    V, x = interval()
    t, dt = (Function(FunctionSpace(V.mesh(), "R", 0), val=value) for value in (0.0, 0.1))
    u, control = Function(V).interpolate(x), Control(dt)
    TimeStepper(AllenCahn(u, 0.1).form, DLN(), t, dt, u).advance()
    with pytest.raises(NotImplementedError, match="with respect to t, dt"):
        ReducedFunctional(assemble(u**4 * dx), control).derivative()


def test_constant_in_boundary_data_as_a_control_refuses():
    V, x = interval()
    u, (t, dt), c = Function(V).interpolate(x), clock(), Constant(0.3)
    control = Control(c)
    march(TimeStepper(AllenCahn(u, 0.1).form, DLN(), t, dt, u, bcs=DirichletBC(V, c * t, 1)), [0.1] * 2)
    with pytest.raises(NotImplementedError, match="or a Constant"):
        ReducedFunctional(assemble(u**4 * dx), control).derivative()


def decay(method, **keywords):
    V, _ = interval(4, 1)
    k, u, (t, dt) = Function(FunctionSpace(V.mesh(), "R", 0), val=1.0), Function(V).assign(1.0), clock(0.04)
    return k, TimeStepper((Dt(u) + k * u) * TestFunction(V) * dx, method, t, dt, u, **keywords)


@any_ranks
@pytest.mark.parametrize("keywords", [{}, {"adaptive_parameters": {"tol": 1e-5}}], ids=["fixed", "adaptive"])
def test_output_between_the_steps_is_taped(keywords):
    (k, stepper), parts = decay(DLN(), **keywords), []
    integrate(stepper, 1.0, output=lambda t, u: parts.append(assemble(u * dx)), output_times=[0, 0.5, 1])
    parts.append(assemble(stepper.interpolate(0.99) * dx))
    gradient = check(sum(parts), k).derivative()
    assert values(gradient) == pytest.approx([-sum(t * exp(-t) for t in (0.5, 1, 0.99))], rel=1e-3)


def test_output_between_irksomes_steps_refuses_a_gradient():
    (k, stepper), parts = decay(GaussLegendre(1)), []
    integrate(stepper, 0.2, output=lambda t, u: parts.append(assemble(u * dx)), output_times=[0.1, 0.2])
    J = sum(parts)
    pause_annotation()
    assert values(ReducedFunctional(parts[1], Control(k)).derivative()) == pytest.approx([-0.2 * exp(-0.2)], rel=1e-3)
    with pytest.raises(NotImplementedError, match="not taped"):
        ReducedFunctional(J, Control(k)).derivative()
