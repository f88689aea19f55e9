"""Every way to write F that Irksome takes."""

import numpy as np
import pytest
from catalogue import Heat, ode
from firedrake import *
from irksome import Dt, GaussLegendre, MeshConstant, lag
from support import *

from firedrake_dln import *

pytestmark = any_ranks
SECOND = pytest.approx(2, abs=0.2)


def stiffness(u, v):
    return inner(grad(u), grad(v))


@acceptance(but=["repeated summand"])
@pytest.mark.parametrize(
    "rewritten",
    [
        lambda u, v, f: (Dt(u) + u - f) * v * dx + u * v * dx + stiffness(u, v) * dx,
        lambda u, v, f: (Dt(u) * v + u * v + u * v - f * v + stiffness(u, v)) * dx,
        lambda u, v, f: (Dt(u) / 2 + Dt(u) / 2 - f) * v * dx + derivative((u**2 + stiffness(u, u) / 2) * dx, u, v),
    ],
    ids=["one integrand", "repeated summand", "derivative"],
)
def test_spellings_of_one_equation_agree(rewritten):
    p = Heat()
    start, u, v = p.u.copy(deepcopy=True), p.u, p.v
    apart = Dt(u) * v * dx + 2 * u * v * dx + stiffness(u, v) * dx - p.source * v * dx
    expected = values(rerun(p.stepper(F=apart), start, uneven(5)))
    assert values(rerun(p.stepper(F=rewritten(u, v, p.source)), start, uneven(5))) == pytest.approx(expected, abs=1e-9)


@acceptance(but=["c(t) u"])
@pytest.mark.parametrize("stored", [lambda u, t: exp(u), lambda u, t: (2 + sin(3 * t)) * u], ids=["g(u)", "c(t) u"])
def test_quantity_under_dt_is_conserved_at_second_order(stored):
    V, x = interval()
    t, dt = clock()
    u, v = Function(V).interpolate(cos(pi * x) + 0.5), TestFunction(V)
    start, dq = u.copy(deepcopy=True), dx(degree=6)
    stepper = TimeStepper(Dt(stored(u, t)) * v * dq + 0.1 * stiffness(u, v) * dq, DLN(), t, dt, u)
    assert np.ptp(march(stepper, random_steps(10, longest=0.3), lambda: assemble(stored(u, t) * dq))) < 1e-10
    coarse, middle, fine = (values(rerun(stepper, start, uneven(count))) for count in (16, 32, 64))
    assert np.log2(np.linalg.norm(coarse - middle) / np.linalg.norm(middle - fine)) == SECOND


@acceptance(but=["mixed"])
@pytest.mark.parametrize("kind", ["mixed", "vector", "tensor"])
def test_dt_on_one_part(kind):
    mesh = UnitIntervalMesh(2)
    P1 = FunctionSpace(mesh, "CG", 1)
    V = {
        "mixed": P1 * P1,
        "vector": VectorFunctionSpace(mesh, "CG", 1, dim=2),
        "tensor": TensorFunctionSpace(mesh, "CG", 1, shape=(1, 2)),
    }[kind]
    z, t = Function(V).assign(1.0), Constant(0.0)
    (a, b), (v, w) = ((f[0, 0], f[0, 1]) if kind == "tensor" else (f[0], f[1]) for f in (z, TestFunction(V)))
    stepper = TimeStepper((Dt(a) + b) * v * dx + (b - a**2) * w * dx, DLN(), t, Constant(0.1), z)
    assert observed_order(stepper, lambda: norm(a - 0.5) + norm(b - 0.25), counts=(32, 64)) == SECOND


@acceptance
def test_dt_under_grad_and_on_the_boundary():
    p = Heat()
    rate = -2 * (1 + p.x**2) * sin(2 * p.t)
    extra = stiffness(Dt(p.u) - rate, p.v) * dx + (Dt(p.u) - rate) * p.v * ds - 2 * cos(2 * p.t) * p.v * ds(2)
    assert observed_order(p.stepper(F=p.F + extra, bcs=None), p.error) == SECOND


def trial_function(V, x, u, v, t, dt):
    w = TrialFunction(V)
    return Dt(w) * v * dx + stiffness(w, v) * dx - x * t * v * dx


def lagged(V, x, u, v, t, dt):
    return Dt(u) * v * dx + (1 + lag(u) ** 2) * stiffness(u, v) * dx


def cofunction(V, x, u, v, t, dt):
    return Dt(u) * v * dx + stiffness(u, v) * dx - 2 * assemble(x * v * dx)


def stabilised(V, x, u, v, t, dt):
    return Dt(u) * v * dx + dt * stiffness(u, v) * dx


@acceptance(but=["trial_function-snes"])
@both_solvers
@pytest.mark.parametrize("form", [trial_function, lagged, cofunction, stabilised])
def test_form_means_what_it_means_in_irksome(form, solver):
    V, x = interval()
    u, (t, dt) = Function(V).interpolate(cos(pi * x)), clock()
    F, start = form(V, x, u, TestFunction(V), t, dt), u.copy(deepcopy=True)
    theirs = rerun(TimeStepper(F, GaussLegendre(1), t, dt, u, solver_parameters=TIGHT), start, uneven(4, 0.2))
    ours = rerun(TimeStepper(F, DLN(1), t, dt, u, **solver), start, uneven(4, 0.2))
    assert values(ours) == pytest.approx(values(theirs), abs=1e-9)


def test_dt_in_the_form_is_the_users():
    stepper = ode(lambda t, y: 0 * y, 0.0)
    y, dt = stepper.u0, stepper.dt
    stepper = TimeStepper((Dt(y) - dt) * TestFunction(y.function_space()) * dx, DLN(2 / 3), stepper.t, dt, y)
    _, first, second = march(stepper, [0.1, 0.4], lambda: values(y)[0])
    assert (5 / 6 * second - 2 / 3 * first) / (5 / 6 * 0.4 + 1 / 6 * 0.1) == pytest.approx(0.4)
    assert float(dt) == 0.4


def upwind():
    V = FunctionSpace(PeriodicUnitIntervalMesh(8), "DG", 1)
    u, v = Function(V).interpolate(sin(2 * pi * SpatialCoordinate(V.mesh())[0])), TestFunction(V)
    n = FacetNormal(V.mesh())[0]
    return u, (Dt(u) * v - u * v.dx(0)) * dx + (avg(u) * jump(v * n) + jump(u) * jump(v) / 2) * dS


def extruded():
    V = FunctionSpace(ExtrudedMesh(UnitIntervalMesh(3), 3), "CG", 1)
    u, v = Function(V).interpolate(SpatialCoordinate(V.mesh())[1]), TestFunction(V)
    return u, (Dt(u) * v + stiffness(u, v)) * dx + u * v * ds_t


def mixed_heat():
    mesh = UnitSquareMesh(3, 3)
    z = Function(FunctionSpace(mesh, "RT", 1) * FunctionSpace(mesh, "DG", 0))
    z.sub(1).interpolate(SpatialCoordinate(mesh)[0])
    (flux, u), (w, v) = split(z), TestFunctions(z.function_space())
    return z, (Dt(u) * v + 0.05 * div(flux) * v + inner(flux, w) - u * div(w)) * dx


def eddy_current():
    V = FunctionSpace(UnitSquareMesh(3, 3), "N1curl", 1)
    x, y = SpatialCoordinate(V.mesh())
    u, v = Function(V).interpolate(as_vector([y**2, x])), TestFunction(V)
    return u, (inner(Dt(u), v) + 0.05 * inner(curl(u), curl(v))) * dx


@acceptance
@pytest.mark.parametrize("problem", [upwind, slow(extruded), slow(mixed_heat), eddy_current])
def test_other_elements_and_meshes_converge_to_irksome(problem):
    (u, F), (t, dt) = problem(), clock()
    reference = values(by_radau(F, t, dt, u, T=0.25, count=100))
    stepper = TimeStepper(F, DLN(), t, dt, u)
    assert observed_order(stepper, lambda: np.linalg.norm(values(u) - reference), (32, 64), T=0.25) == SECOND


@pytest.mark.parametrize("kind", ["Constant", "MeshConstant", "Real"])
def test_kinds_of_t_and_dt(kind):
    V, _ = interval()
    real = FunctionSpace(V.mesh(), "R", 0)
    make = {"Constant": Constant, "MeshConstant": MeshConstant(V.mesh()).Constant}
    t, dt = (make.get(kind, lambda value: Function(real, val=value))(value) for value in (0.0, 0.1))
    u, v = Function(V), TestFunction(V)
    stepper = TimeStepper((Dt(u) - 2 * t) * v * dx, DLN(), t, dt, u, bcs=DirichletBC(V, t**2, 1))
    march(stepper, uneven(5))
    assert values(u) == pytest.approx(1, abs=1e-10)


def test_real_block():
    V, x = interval()
    z, t = Function(V * FunctionSpace(V.mesh(), "R", 0)), Constant(0.0)
    z.sub(0).interpolate(x)
    (u, multiplier), (v, w) = split(z), TestFunctions(z.function_space())
    F = (Dt(u) + u - multiplier) * v * dx + (u - 0.5) * w * dx
    stepper = TimeStepper(F, DLN(), t, Constant(0.1), z)
    assert observed_order(stepper, lambda: norm(u - 0.5 - (x - 0.5) * exp(-1))) == SECOND


def test_nonlinear_storage_beside_a_field_without_a_tolerance():
    V, _ = interval(2, 1)
    z = Function(V * V).assign(1.0)
    (a, b), (v, w) = split(z), TestFunctions(V * V)
    stepper = TimeStepper(((Dt(a**2) + a**2) * v + (Dt(b) + b) * w) * dx, DLN(), *clock(), z)
    integrate(AdaptiveStepper(stepper, [1e-6, np.inf]), 1.0)
    assert values(z) == pytest.approx(np.repeat([exp(-0.5), exp(-1)], 3), rel=1e-3)
