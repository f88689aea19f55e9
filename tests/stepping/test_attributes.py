"""An attribute that is set on any stepper takes effect, or raises an error."""

import numpy as np
import pytest
from firedrake import *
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
