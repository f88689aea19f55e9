"""An attribute that is set on any stepper takes effect, or raises an error."""

from contextlib import nullcontext

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import Control, ReducedFunctional
from irksome import Dt
from support import *

from firedrake_dln import *

pytestmark = any_ranks


def heat(mesh, **keywords):
    """The solution is exp(-π² t) cos(πx)."""
    V, (x,) = FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)
    u, v = Function(V).interpolate(cos(pi * x)), TestFunction(V)
    return TimeStepper(Dt(u) * v * dx + inner(grad(u), grad(v)) * dx, DLN(), *clock(0.01), u, **keywords)


def on_changing_meshes(build):
    return RemeshingStepper(
        build,
        UnitIntervalMesh(8),
        remesher=lambda s: UnitIntervalMesh(9 + s.num_steps % 2) if s.num_steps < 4 else None,
    )


def adaptive(mesh):
    return AdaptiveStepper(heat(mesh), 1e-2)


WRAPPERS = {
    "bare": lambda build: build(UnitIntervalMesh(8)),
    "Richardson": lambda build: RichardsonStepper(build(UnitIntervalMesh(8))),
    "remeshing": on_changing_meshes,
}
every_wrapper = pytest.mark.parametrize("wrap", WRAPPERS.values(), ids=WRAPPERS)


@every_wrapper
@pytest.mark.parametrize("is_number", [False, True])
def test_new_dt_and_t_last(wrap, is_number):
    stepper, t = wrap(heat), Constant(5.0)
    stepper.dt, stepper.t = 0.02 if is_number else Constant(0.02), t
    dt = stepper.dt
    assert integrate(stepper, 5.06).step_sizes == pytest.approx([0.02] * 3)
    dt.assign(0.005)
    assert integrate(stepper, 5.1).steps == 8 and float(t) == 5.1
    assert values(stepper.u0).max() == pytest.approx(exp(-0.1 * pi**2), rel=5e-3)


@every_wrapper
def test_new_u0_is_the_solution(wrap):
    stepper = wrap(heat)
    stepper.u0 = Function(stepper.V).assign(2 * stepper.u0)
    integrate(stepper, 0.1)
    assert values(stepper.u0).max() == pytest.approx(2 * exp(-0.1 * pi**2), rel=5e-3)
    with pytest.raises(ValueError, match="same function space"):
        stepper.u0 = Function(interval(3)[0])


@every_wrapper
@pytest.mark.parametrize("name", ["dtmax", "dt_max"])
@pytest.mark.parametrize("is_inside", [False, True])
def test_limit_holds_in_either_spelling(wrap, name, is_inside):
    stepper = wrap(adaptive)
    setattr(stepper.stepper if is_inside and not isinstance(stepper, AdaptiveStepper) else stepper, name, 2e-3)
    assert integrate(stepper, 0.02).step_sizes.max() == pytest.approx(2e-3)


@every_wrapper
def test_tolerance_share_acts_like_the_tolerance(wrap):
    shared, plain = wrap(adaptive), wrap(adaptive)
    shared.tolerance_share, plain.tol = 1e-4, 1e-6
    assert integrate(shared, 0.1).steps == pytest.approx(integrate(plain, 0.1).steps, rel=0.15)


@every_wrapper
@pytest.mark.parametrize("name", ["F", "bcs", "method", "solver_parameters", "levels", "last_step", "tol", "dtmax"])
def test_what_cannot_take_effect_is_refused(wrap, name):
    with pytest.raises(AttributeError, match=name):
        setattr(wrap(heat), name, 1.5)


@every_wrapper
def test_attributes_of_the_users_own_are_kept(wrap):
    def tagged(mesh):
        stepper = heat(mesh, bcs=(bcs := []))
        stepper.label, stepper.bcs = "inner", bcs
        return AdaptiveStepper(stepper)

    stepper = wrap(tagged)
    stepper.note = "outer"
    integrate(stepper, 0.01)
    assert (stepper.label, stepper.bcs, stepper.note) == ("inner", [], "outer") and not hasattr(stepper, "lable")


def test_older_richardson_keeps_its_error():
    first = RichardsonStepper(heat(UnitIntervalMesh(8)))
    integrate(first, 0.05)
    error = errornorm(exp(-0.05 * pi**2) * cos(pi * SpatialCoordinate(first.V.mesh())[0]), first.u0)
    estimate, second = first.global_error, RichardsonStepper(first.stepper)
    assert second.global_error == 0
    integrate(second, 0.1)
    with pytest.warns(RuntimeWarning, match="only up to t = 0.05"):
        assert first.global_error == estimate and 0.2 * error < estimate < error


@pytest.mark.parametrize("wrap", [lambda s: s, AdaptiveStepper, RichardsonStepper], ids=["bare", "control", "two"])
def test_interrupted_step_leaves_no_trace(wrap):
    def interrupt(time):
        calls.append(time)
        if len(calls) == 8:
            raise KeyboardInterrupt

    results, calls = [], []
    for _ in ("interrupted", "whole"):
        stepper = wrap(heat(UnitIntervalMesh(8), before_solve=interrupt, solver_parameters=TIGHT))
        try:
            integrate(stepper, 0.1)
        except KeyboardInterrupt:
            assert 0 < float(stepper.t) < 0.1
            integrate(stepper, 0.1)
        results.append(np.sort(values(stepper.u0)))
    assert results[0] == pytest.approx(results[1], abs=1e-11)


def decay(**keywords):
    """Dt(c u) = f - u, from 1."""
    V = FunctionSpace(UnitIntervalMesh(4), "CG", 1)
    u, c, f = Function(V).assign(1.0), Function(FunctionSpace(V.mesh(), "R", 0), val=1.0), Constant(0.0)
    F = (Dt(c * u) + u - f) * TestFunction(V) * dx
    return TimeStepper(F, DLN(), *clock(0.05), u, appctx={"c": c, "f": f}, **keywords)


def filtered():
    """u' = a - rate u, with the scalar a."""
    u = Function(FunctionSpace(UnitIntervalMesh(4), "CG", 1)).assign(1.0)

    def solve(step):
        return u.assign((step.u_old + step.dt * step.scalars["a"]) / (1 + step.dt * stepper.rate))

    stepper = FilteredStepper(solve, DLN(), *clock(0.02), u, scalars={"a": 0.0})
    stepper.rate = 1.0
    return stepper


@pytest.mark.parametrize("wrapper", [AdaptiveStepper, RichardsonStepper])
def test_users_own_attribute_is_set_where_it_lives(wrapper):
    stepper = wrapper(filtered())
    stepper.rate = 3.0
    integrate(stepper, 0.5)
    assert values(stepper.u0) == pytest.approx(exp(-1.5), rel=2e-2)


def test_wrappers_argument_cannot_be_taken_back():
    with pytest.raises(AttributeError, match="norm"):
        AdaptiveStepper(decay(), norm=norm).norm = None


def test_data_in_a_variable_that_the_step_would_not_move_are_refused():
    V, _ = interval(4)
    u, v, bc = Function(V), TestFunction(V), DirichletBC(V, 0.0, 1)
    stepper = TimeStepper((Dt(u) - 1) * v * dx, DLN(), *clock(), u, bcs=bc)
    stepper.t = Constant(0.0)
    bc.set_value(stepper.t)
    with pytest.raises(ValueError, match=r"t\.assign"):
        stepper.advance()
    stepper = TimeStepper((Dt(u) - 1) * v * dx, DLN(), *clock(), u, bounds=(u, None))
    stepper.u0 = Function(V)
    with pytest.raises(ValueError, match=r"u0\.assign"):
        stepper.advance()


def test_new_dt_is_no_control():
    with taping() as tape:
        stepper = decay()
        stepper.dt = Function(stepper.appctx["c"].function_space(), val=0.1)
        control = Control(stepper.dt)
        stepper.advance()
        J = assemble(stepper.u0 * dx)
    with pytest.raises(NotImplementedError, match="t, dt or a Constant"):
        ReducedFunctional(J, control, tape=tape).derivative()


def test_rewind_is_taped():
    with taping() as tape:
        stepper = decay()
        control = Control(stepper.appctx["c"])
        integrate(stepper, 0.2)
        stepper.rewind(0.16)
        stepper.t.assign(0.16)
        integrate(stepper, 0.51)
        J = assemble(stepper.u0 * dx)
    reduced = ReducedFunctional(J, control, tape=tape)
    assert values(reduced.derivative()) == pytest.approx(0.51 * exp(-0.51), rel=2e-3)  # Of exp(-t / c).
    assert reduced(Function(stepper.appctx["c"].function_space(), val=1.0)) == pytest.approx(J)


@pytest.mark.parametrize("wrap", [lambda s: s, RichardsonStepper], ids=["bare", "two"])
def test_jump_after_a_rewind_by_more_than_a_step(wrap):
    integrate(stepper := wrap(decay()), 0.5)
    stepper.rewind(0.42)
    stepper.t.assign(0.42)
    stepper.appctx["c"].assign(2.0)
    integrate(stepper, 1.0)
    assert values(stepper.u0) == pytest.approx(exp(-0.42 - 0.29) / 2, rel=2e-3)


@one_rank
def test_edit_whose_meaning_depends_on_a_jump_gets_a_warning(tmp_path):
    integrate(stepper := decay(), 0.1)
    stepper.appctx["c"].assign(2.0)
    save_checkpoint(tmp_path / "run.h5", stepper)
    load_checkpoint(tmp_path / "run.h5", stepper)
    stepper.u0.assign(stepper.u0 + 0.1)
    with pytest.warns(RuntimeWarning, match="already followed"):
        stepper.advance()
    with taping(), pytest.warns(RuntimeWarning, match="edited on the tape"):
        integrate(stepper := decay(), 0.1)
        stepper.appctx["c"].assign(2.0)
        stepper.u0.assign(stepper.u0 + Constant(0.0))
        stepper.advance()


def test_richardson_refuses_an_edit_of_a_scalar():
    integrate(stepper := RichardsonStepper(filtered()), 0.1)
    stepper.scalars["a"] = 0.2
    stepper.restart()
    with pytest.raises(ValueError, match="scalar"):
        stepper.advance()


def test_richardson_follows_a_history_that_is_given_inside():
    integrate(stepper := RichardsonStepper(inner := decay()), 0.5)
    inner.appctx["f"].assign(2.0)
    inner.set_history(Function(inner.V).assign(2 + (inner.u0 - 2) * exp(0.05)), 0.05)
    integrate(stepper, 1.0)
    error = abs(values(stepper.u0)[0] - 2 - (exp(-0.5) - 2) * exp(-0.5))
    assert stepper.global_error == pytest.approx(error, rel=0.25)


@pytest.mark.parametrize("restarts", [False, True])
def test_richardson_warns_of_data_that_keep_jumping(restarts, recwarn):
    def stairs(stepper):
        stepper.appctx["f"].assign(float(stepper.t))
        if restarts:
            stepper.restart()

    integrate(RichardsonStepper(decay()), 0.5, callbacks=stairs)
    assert any("first order" in str(warning.message) for warning in recwarn) != restarts


@pytest.mark.parametrize("restarts", [False, True])
def test_control_in_the_middle_of_a_run_needs_a_restart(restarts):
    integrate(stepper := decay(), 0.5)
    with taping() as tape:
        control = Control(stepper.u0)
        if restarts:
            stepper.restart()
        integrate(stepper, 1.0)
        reduced = ReducedFunctional(assemble(stepper.u0 * dx), control, tape=tape)
    with nullcontext() if restarts else pytest.raises(NotImplementedError, match="restart"):
        assert values(reduced.derivative()).sum() == pytest.approx(exp(-0.5), rel=1e-3)


@one_rank
def test_loading_after_taped_steps_gets_a_warning(tmp_path):
    with taping():
        integrate(stepper := decay(), 0.1, checkpoint=tmp_path / "run.h5")
        with pytest.warns(RuntimeWarning, match="misses the steps"):
            load_checkpoint(tmp_path / "run.h5", stepper)


@one_rank
def test_restart_outlasts_a_resume(tmp_path):
    stepper = decay()
    for T in (0.5, 1.0):
        integrate(stepper, T, checkpoint=tmp_path / "run.h5", resume=True)
        stepper.appctx["f"].assign(2.0)
        stepper.restart()
    assert values(stepper.u0) == pytest.approx(2 + (exp(-0.5) - 2) * exp(-0.5), abs=3e-4)


class Inlet(DirichletBC):
    pass


def behind_a_wall(data, kind=DirichletBC):
    """Heat from rest. After a wall has been at 1 for a time s, the mass is `mass_after(s)`."""
    V, (t, dt) = interval(16)[0], clock(0.01)
    u, v, bc = Function(V), TestFunction(V), kind(V, data(t), 1)
    return TimeStepper(Dt(u) * v * dx + inner(grad(u), grad(v)) * dx, DLN(), t, dt, u, bcs=bc), bc


def mass_after(time):
    waves = (np.arange(200) + 0.5) * np.pi
    return 1 - (2 / waves**2 * np.exp(-(waves**2) * time)).sum()


@pytest.mark.parametrize("is_on", [lambda t: t >= 0.2, lambda t: t > 0.2], ids=[">=", ">"])
def test_switch_of_a_wall_has_order_two_in_either_spelling(is_on):
    stepper, _ = behind_a_wall(lambda t: conditional(is_on(t), 1, 0))
    integrate(stepper, 0.5, stop_times=[0.2])
    assert assemble(stepper.u0 * dx) == pytest.approx(mass_after(0.3), abs=3e-4)


@pytest.mark.parametrize("way", ["set_value", "subclass"])
def test_step_control_finds_a_pulse_in_any_condition(way):
    def pulse(t):
        return conditional(abs(t - 5.1) < 0.1, 1, 0)

    stepper, bc = behind_a_wall(pulse, Inlet) if way == "subclass" else behind_a_wall(lambda t: 0.0)
    integrate(stepper := AdaptiveStepper(stepper, 1e-5), 0.1)
    if way == "set_value":
        bc.set_value(pulse(stepper.t))
    integrate(stepper, 6.0)
    assert assemble(stepper.u0 * dx) == pytest.approx(mass_after(1.0) - mass_after(0.8), rel=2e-2)
