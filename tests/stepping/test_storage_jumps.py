"""What stands under Dt is continuous when its data jump."""

import warnings

import numpy as np
import pytest
from checkpoint_schedules import Revolve
from firedrake import *
from firedrake.adjoint import Control, ReducedFunctional, taylor_test
from irksome import Dt
from support import any_ranks, clock, interval, march, rerun, slow, taping, values

from firedrake_dln import *

pytestmark = any_ranks
WAYS = ["<", "<=", "Constant", "Function"]


class Tank:
    """Dt(c u) = Δu - k u from 1, where c goes from 1 to 2. Without the sink u goes from 1 to 0.5."""

    def __init__(self, way, method=None, tol=None, mesh=None, at=1.0, sink=0.0, step=0.1, **keywords):
        V = FunctionSpace(mesh or UnitIntervalMesh(4), "CG", 1)
        self.u, v, (self.t, dt), self.at = Function(V).assign(1), TestFunction(V), clock(step), at
        condition = (lt if way == "<" else le)(self.t, Constant(at))
        self.c = {"Constant": Constant(1.0), "Function": Function(V).assign(1)}.get(way, conditional(condition, 1, 2))
        concave = [Constant(0.0) * self.u**2 * dx] * isinstance(method, ConvexSplittingDLN)
        energy = FreeEnergy(self.u.dx(0) ** 2 / 2 * dx, Constant(sink) * self.u**2 / 2 * dx, *concave)
        F = Dt(self.c * self.u) * v * dx + energy.variation(self.u, v)
        self.stepper = TimeStepper(F, method or DLN(), self.t, dt, self.u, **keywords)
        self.stepper = self.stepper if tol is None else AdaptiveStepper(self.stepper, tol)

    def switch(self, _=None):
        if isinstance(self.c, Constant | Function) and float(self.t) >= self.at:
            self.c.assign(2.0)

    def run(self, end=2.0, stops=True, stepper=None, **keywords):
        stop_times = [self.at] if stops else []
        integrate(stepper or self.stepper, end, stop_times=stop_times, callbacks=[self.switch], **keywords)
        return values(self.u)


@pytest.mark.acceptance(but=["DLN-Function"])
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("method", [DLN, VariableOrder, *map(slow, [ModifiedDLN, ConvexSplittingDLN, SAVDLN])])
def test_each_way_to_jump(way, method):
    for tol in (None, 1e-6):
        for stops in (True, False):
            p = Tank(way, method(), tol)
            p.run(stops=stops)  # A long step may leave the callback no turn until the end.
            assert p.run(3.0) == pytest.approx(0.5, rel=1e-7), (tol, stops)


@pytest.mark.acceptance(but=["DLN-<"])
@pytest.mark.parametrize("way", ["<", "<="])
@pytest.mark.parametrize("method", [DLN, VariableOrder])
def test_rounding_of_the_time_does_not_flip_a_condition(way, method):
    for at in (0.0, 0.1, 0.3, 0.1 * 3, 0.6, 0.7, 0.8):
        march((p := Tank(way, method(), at=at)).stepper, [0.1] * 12)
        assert values(p.u) == pytest.approx(1 if (way, at) == ("<", 0) else 0.5, rel=1e-7), at


@pytest.mark.acceptance(but=["<"])
@pytest.mark.parametrize("way", ["<", "<=", "Constant"])
def test_order_two_across_a_stop_time(way):
    errors = [np.abs(Tank(way, sink=1.0, step=step).run() - np.exp(-1.5) / 2).max() for step in (0.05, 0.025)]
    assert np.log2(errors[0] / errors[1]) > 1.9


def test_coefficient_that_changes_in_every_step():
    p = Tank("Function")
    (x,) = SpatialCoordinate(p.u.function_space().mesh())
    for n in range(1, 9):
        march(p.stepper, [0.1])
        assert assemble(p.c * p.u * dx) == pytest.approx(1, rel=1e-10)
        p.c.interpolate(1 + n * x / 4)


def test_a_start_value_is_not_carried():
    p = Tank("Constant", sink=1.0)
    p.c.assign(4.0)
    for c, start in (4.0, 1.0), (2.0, 1.0), (1.0, 0.0), (3.0, 1.0):
        p.c.assign(c)
        assert values(rerun(p.stepper, start, [0.02] * 5)) == pytest.approx(start * np.exp(-0.1 / c), rel=1e-4)
    p.c.assign(1.0)
    p.u.assign(3.0)
    march(p.stepper, [0.01])
    assert values(p.u) == pytest.approx(3 * np.exp(-0.01), rel=1e-6)


def test_turning_the_time_back_begins_a_new_run():
    p = Tank("Constant")
    for c in (1.0, 2.0):
        p.c.assign(c)
        assert values(rerun(p.stepper, p.u, [0.1] * 3)) == pytest.approx(1)
    p.stepper.advance()  # A loop that leaves t alone goes on.
    p.c.assign(4.0)
    p.stepper.advance()
    assert values(p.u) == pytest.approx(0.5)


def after_jump(form, new=2.0):
    V = FunctionSpace(UnitIntervalMesh(4), "DG", 0)
    u, c = Function(V).assign(1), Function(V).assign(1)
    march(stepper := TimeStepper(form(c, u) * TestFunction(V) * dx, DLN(), *clock(), u), [0.1] * 2)
    c.assign(new)
    march(stepper, [0.1] * 2)
    return values(u)


def test_what_stands_under_dt_decides():
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        assert after_jump(lambda c, u: c * Dt(u)) == pytest.approx(1)
        assert after_jump(lambda c, u: Dt(u + c * u**3), 12.0) == pytest.approx(0.5)
        assert after_jump(lambda c, u: Dt(u) + Dt(c), 1.25) == pytest.approx(0.75)
    with pytest.warns(RuntimeWarning, match="path of the jump"):
        assert after_jump(lambda c, u: c * Dt(u) + u * Dt(c)) == pytest.approx(0.5)


def test_jump_without_a_solution():
    with pytest.raises(ConvergenceError, match="Data under Dt have jumped"):
        after_jump(lambda c, u: Dt(u**2 + c), 5.0)


@pytest.mark.acceptance
def test_dirichlet_data_and_an_algebraic_field_as_on_a_steep_ramp():
    def run(is_ramp):
        V, x = interval(8, 1)
        z, (t, dt), share = Function(V * V), clock(1e-3), Constant(0.0)
        z.subfunctions[0].interpolate(1 + x)
        (u, q), (v, w) = split(z), TestFunctions(z.function_space())
        c = 1 + (1 + x) * (max_value(0, min_value(1, (t - 0.1) / 1e-7)) if is_ramp else share)
        F = (Dt(c * u) * v + q.dx(0) * v.dx(0) + (q - u - u**3 / 9) * w) * dx
        stepper = TimeStepper(F, VariableOrder(), t, dt, z, bcs=DirichletBC(z.function_space().sub(0), 1, 1))
        integrate(stepper := AdaptiveStepper(stepper, 1e-7), 0.1)
        share.assign(1.0)
        integrate(stepper, 0.12, stop_times=[0.1 + 1e-7] * is_ramp)
        return values(z)

    assert run(False) == pytest.approx(run(True), abs=5e-5)


def test_ending_a_step_within_a_jump_is_warned_of():
    march((p := Tank("<", at=0.15)).stepper, [0.1] * 2)
    with pytest.warns(RuntimeWarning, match="stop time"):
        p.stepper.rewind(0.17)


def test_before_solve_is_warned_of():
    p = Tank("Constant", before_solve=lambda time: p.c.assign(1 + time))
    with pytest.warns(RuntimeWarning, match="before_solve changes a coefficient under Dt"):
        p.stepper.advance()


@pytest.mark.acceptance(but=["None-Function"])
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("tol", [None, 1e-5])
def test_richardson(way, tol):
    p = Tank(way, tol=tol, sink=1.0)
    error = np.abs(p.run(stepper=(stepper := RichardsonStepper(p.stepper))) - np.exp(-1.5) / 2).max()
    assert error < 2e-4 and stepper.global_error == pytest.approx(error, rel=0.2)


@pytest.mark.acceptance(but=["True-Function"])
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("has_two_runs", [False, True])
def test_resuming_at_the_stop_time(way, has_two_runs, tmp_path):
    def tank():
        p = Tank(way)
        return p, RichardsonStepper(p.stepper) if has_two_runs else p.stepper

    p, stepper = tank()
    assert p.run(1.0, stepper=stepper, checkpoint=(path := tmp_path / "run.h5")) == pytest.approx(1)
    for is_set_first in (True, False):
        p, stepper = tank()
        if is_set_first:
            p.t.assign(1.0)
            p.switch()
        load_checkpoint(path, stepper)
        p.switch()
        assert p.run(stepper=stepper) == pytest.approx(0.5)


@pytest.mark.parametrize("way", ["Constant", "Function"])
def test_jump_after_loading(way, tmp_path):
    march((p := Tank(way)).stepper, [0.5] * 2)
    save_checkpoint(path := tmp_path / "run.h5", p.stepper)
    load_checkpoint(path, (p := Tank(way)).stepper)
    p.switch()
    assert p.run() == pytest.approx(0.5)

    (p := Tank(way)).c.assign(2.0)
    load_checkpoint(path, p.stepper)
    if way == "Constant":
        assert p.run() == pytest.approx(0.5)
    else:
        with pytest.raises(ValueError, match="other values than when the checkpoint"):
            p.run()


@pytest.mark.acceptance(but=["<"])
@pytest.mark.parametrize("way", WAYS)
def test_new_mesh_at_the_jump(way):
    def build(mesh):
        tanks.append(Tank(way, mesh=mesh, at=0.2))
        return tanks[-1].stepper

    tanks = []
    stepper = RemeshingStepper(build, UnitIntervalMesh(4), remesher=lambda s: UnitIntervalMesh(4 + len(tanks)))
    integrate(stepper, 0.4, stop_times=[0.2], callbacks=[lambda _: tanks[-1].switch()])
    assert values(stepper.u0) == pytest.approx(0.5)


@pytest.mark.acceptance
def test_adaptive_mesh():
    def build(mesh):
        V, (x,) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
        u, v = Function(V).interpolate(2 + tanh((x - 0.5) * 40)), TestFunction(V)
        return TimeStepper((Dt(capacity(u)) * v + u.dx(0) * v.dx(0)) * dx, DLN(), *clock(2e-3), u)

    def capacity(u):
        return (1 + c * SpatialCoordinate(u.function_space().mesh())[0] ** 2) * u

    c = Constant(0.0)
    stepper = RemeshingStepper(build, UnitIntervalMesh(8), 5)
    mass = assemble(stepper.u0 * dx)
    integrate(stepper, 0.04, callbacks=[lambda s: c.assign(s.num_steps / 10)])
    stepper.advance()
    assert stepper.readings()["remeshes"] and assemble(capacity(stepper.u0) * dx) == pytest.approx(mass, rel=1e-9)
    c.assign(9.0)
    with taping(), pytest.raises(NotImplementedError, match="coefficient under Dt on an adaptive mesh"):
        stepper.modify(lambda u: None)


@pytest.mark.parametrize(("new", "has_schedule"), [(2.0, False), (1.0, False), (2.0, True)])
def test_gradient(new, has_schedule):
    """J = ∫u = start c⁻ / c⁺. A jump of size zero has a derivative too."""
    p = Tank("Function")
    controls = [Function(p.u.function_space()).assign(value) for value in (3.0, 1.0, new)]
    with taping() as tape:
        if has_schedule:
            tape.enable_checkpointing(Revolve(4, 2))
        for n in tape.timestepper(iter(range(4))):
            if n == 0:
                p.u.assign(controls[0])
            if n in (0, 2):
                p.c.assign(1.0 * controls[1 + n // 2] + 0 * controls[0])
            march(p.stepper, [0.1])
            J = assemble(p.u * dx) if n == 3 else None
    reduced = ReducedFunctional(J, [Control(control) for control in controls], tape=tape)
    assert [values(part).sum() for part in reduced.derivative()] == pytest.approx([1 / new, 3 / new, -3 / new**2])
    others = [Function(p.u.function_space()).assign(value) for value in (2.0, 3.0, 4.0)]
    assert reduced(others) == pytest.approx(1.5)
    if not has_schedule:
        (x,) = SpatialCoordinate(p.u.function_space().mesh())
        assert taylor_test(reduced, others, [Function(c).interpolate(x**n) for n, c in enumerate(others)]) > 1.9


@pytest.mark.acceptance(but=["Constant"])
@pytest.mark.parametrize("way", ["<=", "Constant"])
def test_gradient_across_a_stop_time(way):
    p = Tank(way, tol=1e-5, at=0.2)
    with taping() as tape:
        control = Control(p.u)
        p.run(0.4)
        J = assemble(p.u * dx)
    reduced = ReducedFunctional(J, control, tape=tape)
    assert values(reduced.derivative()).sum() == pytest.approx(0.5)
    assert reduced(Function(p.u).assign(3.0)) == pytest.approx(1.5)
