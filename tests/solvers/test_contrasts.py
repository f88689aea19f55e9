"""Models with terms of very different sizes, nearly singular fields, and coefficients that come and go."""

import warnings

import numpy as np
import pytest
from catalogue import ode
from firedrake import *
from irksome import Dt
from support import *

from firedrake_dln import DLN, AdaptiveStepper, FreeEnergy, RichardsonStepper, StepControlError, TimeStepper, integrate
from firedrake_dln.solvers.preconditioners.base import SMALL

pytestmark = any_ranks
LU = {"ksp_type": "preonly", "pc_type": "lu"}
every_control = pytest.mark.parametrize("tol", [None, 1e-3], ids=["fixed", "adaptive"])


def built(F, t, dt, u, tol=None, **keywords):
    stepper = TimeStepper(F, DLN(), t, dt, u, **keywords)
    return stepper if tol is None else AdaptiveStepper(stepper, tol)


def square(cells):
    mesh = UnitSquareMesh(cells, cells)
    return FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)


@pytest.fixture
def iteratively(monkeypatch):
    """Solve a small problem as a large one is solved."""
    monkeypatch.setitem(SMALL, 2, 0)


@pytest.mark.filterwarnings("ignore:The solver that you have set up")
@pytest.mark.parametrize("options", [None, LU, {"snes_rtol": 1e-8}], ids=["default", "ksp", "snes"])
@pytest.mark.parametrize(("contact", "tol"), [(1e4, 1e-3), (1e12, None), (1e12, 1e-3)])
def test_contact_that_opens(contact, tol, options):
    V, _ = square(8)
    u, v, (t, dt) = Function(V), TestFunction(V), clock(0.02)
    F = ((Dt(u) - 1) * v + inner(grad(u), grad(v))) * dx + conditional(t < 1, Constant(contact), 0) * u * v * ds(1)
    integrate(built(F, t, dt, u, tol, solver_parameters=options), 2.0, stop_times=[1])
    # The first mode of the cooled slab, and then the source alone.
    assert assemble(u * dx) == pytest.approx(1 / 3 - 32 / pi**4 * exp(-(pi**2) / 4) + 1, abs=0.01)


@acceptance(but=["False-adaptive"])
@every_control
@pytest.mark.parametrize("is_algebraic", [False, True])
def test_nonlinear_penalty_that_is_taken_away(is_algebraic, tol):
    V, x = interval(8, 1)
    z, K, (t, dt) = Function(V * V), Constant(1e10), clock(0.02)
    (u, p), (v, q) = split(z), TestFunctions(V * V)
    held, test = (p, q) if is_algebraic else (u, v)
    F = ((Dt(u) - 1) * v + (p - u) * q + K * conditional(x < 0.5, 1, 0) * (held + held**3) * test) * dx
    stepper = built(F, t, dt, z, tol)
    integrate(stepper, 0.5)
    before = values(z.sub(0))
    K.assign(0.0)
    stepper.restart()
    integrate(stepper, 1.0)
    assert values(z) == pytest.approx(np.tile(before + 0.5, 2), abs=1e-4)


@acceptance
def test_drag_that_melts():
    V, _ = interval(8, 1)
    z, (t, dt) = Function(V * V), clock(0.01)
    (heat, w), (q, v) = split(z), TestFunctions(V * V)
    F = ((Dt(heat) - 1) * q + (Dt(w) - 1 + 1e6 * (1 - min_value(heat, 1)) ** 2 * w) * v) * dx
    integrate(AdaptiveStepper(built(F, t, dt, z), 1e-4, dtmax=0.01), 2.0)
    # What the force builds up while the drag fades is Γ(4/3) (3e-6)^(1/3).
    assert values(z.sub(1)) == pytest.approx(1 + 0.8930 * 3e-6 ** (1 / 3), abs=2e-3)


@every_control
@pytest.mark.parametrize(
    ("cells", "power", "screening"), [(1000, 1, 1e-4), (400, 4, 1.0), (1000, 1, 1e-7)], ids=["weak", "graded", "weaker"]
)
def test_screened_potential_keeps_its_mean(cells, power, screening, tol):
    V, _ = interval(cells, 1)
    V.mesh().coordinates.dat.data[:] **= power
    z, (t, dt) = Function(V * V), clock(0.02)
    (u, p), (v, q) = split(z), TestFunctions(V * V)
    z.sub(0).assign(1.0)
    F = ((Dt(u) + u) * v + p.dx(0) * q.dx(0) + (Constant(screening) * p - u) * q) * dx
    integrate(built(F, t, dt, z, tol), 0.5)
    assert assemble(p * dx) == pytest.approx(exp(-0.5) / screening, rel=1e-3 if tol is None else 2e-2)


@every_control
def test_inclusion_behind_a_robin_wall(tol):
    V, x = interval(1000, 1)
    z, (t, dt) = Function(V * V), clock(0.02)
    (u, p), (v, q) = split(z), TestFunctions(V * V)
    z.sub(0).assign(1.0)
    F = ((Dt(u) + u) * v + conditional(x > 0.5, 1e9, 1) * p.dx(0) * q.dx(0) - u * q) * dx + p * q * ds(1)
    integrate(built(F, t, dt, z, tol), 0.5)
    # p = u (1 + x - x² / 2) up to the inclusion, and constant in it.
    assert assemble(p * dx) == pytest.approx(exp(-0.5) * (1 + 5 / 48 + 3 / 16), rel=1e-3 if tol is None else 2e-2)


def stokes_with_an_inflow(strength, **keywords):
    V, (_, y) = square(4)
    Z = VectorFunctionSpace(V.mesh(), "CG", 2) * V
    z, (t, dt) = Function(Z, name="flow"), clock(0.05)
    (u, p), (v, q) = split(z), TestFunctions(Z)
    F = (inner(Dt(u), v) + inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    bcs = [
        DirichletBC(Z.sub(0), 0, (2, 3, 4)),
        DirichletBC(Z.sub(0), y * (1 - y) * as_vector([Constant(strength), 1]), 1),
    ]
    if keywords.pop("with_nullspace", False):
        keywords["nullspace"] = [(1, VectorSpaceBasis(constant=True, comm=z.comm))]
    return built(F, t, dt, z, bcs=bcs, **keywords)


@acceptance(but=["default-adaptive"])
@every_control
@pytest.mark.parametrize("options", [None, LU], ids=["default", "ksp"])
def test_inflow_without_an_outflow_has_no_solution(options, tol):
    stepper = stokes_with_an_inflow(1.0, tol=tol, solver_parameters=options)
    with pytest.raises((ConvergenceError, StepControlError), match="field 1 of 'flow' has no solution|linear solver"):
        integrate(stepper, 0.1)
    assert float(stepper.t) == 0 and not values(stepper.u0).any()


def test_excess_is_projected_out_on_request_or_if_it_is_tiny():
    with pytest.warns(RuntimeWarning, match="no solution.*projected out"):
        integrate(stokes_with_an_inflow(1.0, with_nullspace=True), 0.1)
    leaking, closed = stokes_with_an_inflow(1e-7), stokes_with_an_inflow(0.0)
    for stepper in (leaking, closed):
        integrate(stepper, 0.2)
    assert values(leaking.u0.sub(0)) == pytest.approx(values(closed.u0.sub(0)), abs=1e-6)


@acceptance
@pytest.mark.filterwarnings("ignore:The solver that you have set up")
@every_control
@pytest.mark.parametrize("options", [None, {"ksp_type": "gmres", "pc_type": "bjacobi"}], ids=["default", "ksp"])
@pytest.mark.parametrize("rate", [1e6, 1e9])
def test_fast_reaction(rate, options, tol, iteratively):
    V, (x, _) = square(16)
    z, (t, dt), K = Function(V * V), clock(0.05), Constant(rate)
    (a, b), (v, w) = split(z), TestFunctions(V * V)
    for part in z.subfunctions:
        part.interpolate(1 + cos(pi * x) / 2)
    F = (inner(Dt(z), as_vector([v, w])) + 0.1 * inner(grad(z), grad(as_vector([v, w]))) + K * (a - b) * (v - w)) * dx
    integrate(built(F, t, dt, z, tol, solver_parameters=options), 1.0)
    assert norm(a - 1 - exp(-0.1 * pi**2) * cos(pi * x) / 2) < 3e-3


@pytest.mark.parametrize(("contrast", "tol"), [(1e6, 1e-4), (1e10, 1e-4), (1e6, None), (1e10, None)])
def test_conductivity_that_is_far_larger_in_one_direction(contrast, tol, iteratively):
    V, (_, y) = square(16)
    u, v, (t, dt) = Function(V).interpolate(1 + cos(pi * y) / 2), TestFunction(V), clock(0.05)
    F = (Dt(u) * v + Constant(contrast) * u.dx(0) * v.dx(0) + 0.1 * u.dx(1) * v.dx(1)) * dx
    integrate(built(F, t, dt, u, tol), 1.0)
    assert norm(u - 1 - exp(-0.1 * pi**2) * cos(pi * y) / 2) < 2e-3
    assert assemble(u * dx) == pytest.approx(1, abs=1e-6)


def with_gauge(cells, weight=1):
    V, x = interval(cells)
    z = Function(V * V * FunctionSpace(V.mesh(), "R", 0))
    (u, phi, mean), (v, q, w) = split(z), TestFunctions(z.function_space())
    z.sub(0).interpolate(1 + cos(pi * x))
    F = (weight * Dt(u) * v + (u + phi).dx(0) * v.dx(0) + phi.dx(0) * q.dx(0) + (mean - u) * q + phi * w) * dx
    return F, z, x


@pytest.mark.parametrize("tol", [None, 1e-6])
def test_potential_with_a_gauge(tol):
    F, z, x = with_gauge(32)
    integrate(built(F, *clock(1e-3), z, tol), 0.1)
    assert values(z.sub(2)) == pytest.approx([1], abs=1e-8)
    assert norm(z[0] - 1 - exp(-(pi**2 + 1) * 0.1) * cos(pi * x)) < 1e-4


@acceptance
@pytest.mark.parametrize("cells", [20, 35, 50, 80])
def test_ohta_kawasaki(cells):
    V, x = interval(cells)
    z = Function(V * V * V * FunctionSpace(V.mesh(), "R", 0))
    (c, mu, phi, mean), (q, w, s, r) = split(z), TestFunctions(z.function_space())
    z.sub(0).interpolate(0.1 + 0.3 * cos(3 * pi * x))
    F = (Dt(c) * q + mu.dx(0) * q.dx(0) + (c**3 - c + 100 * phi - mu) * w + 0.03**2 * c.dx(0) * w.dx(0)) * dx
    F += (phi.dx(0) * s.dx(0) + (mean - c) * s + phi * r) * dx
    result = integrate(built(F, *clock(1e-4), z, 1e-5), 0.1)
    assert result.steps < 400 and result.step_rejections.sum() < 30
    assert values(z.sub(3)) == pytest.approx([0.1], abs=1e-5)


@acceptance
@pytest.mark.parametrize("options", [None, LU], ids=["default", "ksp"])
def test_enthalpy_is_kept_under_step_control(options):
    V, x = interval(64, 1)
    T, v = Function(V).interpolate(8 * exp(-25 * x**2) - 0.2), TestFunction(V)
    enthalpy, rule = T + 2.5 * tanh(T / 0.02), dx(degree=4)
    before = assemble(enthalpy * rule)
    F = (Dt(enthalpy) * v + T.dx(0) * v.dx(0)) * rule
    integrate(built(F, *clock(1e-3), T, 1e-3, solver_parameters=options), 0.2)
    assert assemble(enthalpy * rule) == pytest.approx(before, abs=1e-9)


@acceptance(but=["DG-1-integral"])
@pytest.mark.parametrize(("family", "degree", "variant"), [("DG", 1, "integral"), ("CG", 3, "integral")])
def test_mass_is_kept_in_a_modal_basis(family, degree, variant, iteratively):
    mesh = UnitSquareMesh(8, 8)
    V, (x, y), n = FunctionSpace(mesh, family, degree, variant=variant), SpatialCoordinate(mesh), FacetNormal(mesh)
    u, v = Function(V).interpolate(exp(-20 * (x**2 + y**2))), TestFunction(V)
    fluxes = dot(avg(grad(u)), jump(v, n)) + dot(avg(grad(v)), jump(u, n)) - 100 * jump(u) * jump(v)
    before = assemble(u * dx)
    integrate(built((Dt(u) * v + inner(grad(u), grad(v))) * dx - fluxes * dS, *clock(1e-4), u, 1e-3), 0.02)
    assert assemble(u * dx) == pytest.approx(before, abs=1e-11)


@every_control
def test_source_that_is_switched_off(tol):
    V, _ = interval(4, 1)
    z, (t, dt) = Function(V * V), clock(0.01)
    (c, voltage), (v, q) = split(z), TestFunctions(V * V)
    z.assign(1.0)
    F = ((Dt(c) + c) * v + (voltage - conditional(t < 0.1, 1, 0)) * q) * dx
    integrate(built(F, t, dt, z, tol and 1e-7), 3.0)
    assert values(z) == pytest.approx([exp(-3)] * 5 + [0] * 5, abs=1e-4)


@acceptance(but=["<lambda>1"])
@one_rank
@pytest.mark.parametrize("right_side", [lambda y: -ln(1 + y), lambda y: 1 - exp(y), lambda y: sin(y + pi)])
def test_decay_below_the_rounding_of_a_constant(right_side):
    V, x = interval(8, 1)
    u, v = Function(V).interpolate(1 + x), TestFunction(V)
    march(built((Dt(u) - right_side(u)) * v * dx, *clock(), u), [0.5] * 100)
    assert abs(values(u)).max() < 1e-14


@acceptance
def test_field_decays_into_underflow():
    V, x = interval(8, 1)
    u, v = Function(V).interpolate(1e-100 * (1 + x)), TestFunction(V)
    stepper = built((Dt(u) + 2 * u + u**3) * v * dx + u.dx(0) * v.dx(0) * dx, *clock(), u)
    march(stepper, [0.8] * 800)
    assert abs(values(u)).max() < 1e-120


@acceptance
@one_rank
def test_richardson_retries_a_step_whose_half_fails():
    def van_der_pol(t, y):
        return as_vector([y[1], ((1 - y[0] ** 2) * y[1] - y[0]) / 1e-6])

    stepper = RichardsonStepper(AdaptiveStepper(ode(van_der_pol, [2.0, -0.66], 1e-6), 1e-3, rtol=1e-3))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # The two runs jump at different times.
        integrate(stepper, 2.0)
    assert values(stepper.u0) == pytest.approx([1.706168, -0.892810], rel=0.2)  # Hairer and Wanner's VDPOL.


@acceptance(but=["False-adaptive"])
@pytest.mark.filterwarnings("ignore:The bounds have so far")
@every_control
@pytest.mark.parametrize("is_swapped", [False, True])
def test_thin_film_on_a_bound_runs_or_names_its_mobility(is_swapped, tol):
    V, x = interval(40, 1)
    z, lower = Function(V * V), Function(V * V)
    (h, p), (v, q) = split(z), TestFunctions(V * V)[:: -1 if is_swapped else 1]
    z.sub(0).interpolate(max_value(1 - 16 * (x - 0.5) ** 2, 0) ** 2 / 10)
    lower.sub(1).assign(-1e20)
    F = (Dt(h) * v + h * p.dx(0) * v.dx(0) + h.dx(0) * q.dx(0) - p * q) * dx
    try:
        integrate(built(F, *clock(1e-5), z, tol, bounds=(lower, None)), 5e-4)
    except (ConvergenceError, StepControlError) as error:
        assert "mobility" in str(error)
    assert values(z.sub(0)).min() >= 0 and assemble(h * dx) == pytest.approx(2 / 75, rel=0.02)


def test_vanishing_mobility_on_a_bound():
    V, x = interval(40, 1)
    z, (t, dt) = Function(V * V), clock(1e-3)
    (h, p), (v, q) = split(z), TestFunctions(V * V)
    z.sub(0).interpolate(max_value(1 - 16 * (x - 0.5) ** 2, 0))
    lower = Function(V * V)
    lower.sub(1).assign(-1e20)
    F = (Dt(h) * v + h * p.dx(0) * v.dx(0) + (p - h) * q) * dx
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        integrate(built(F, t, dt, z, bounds=(lower, None)), 0.02)
    assert values(z.sub(0)).min() >= 0 and assemble(h * dx) == pytest.approx(1 / 3, rel=0.02)


@acceptance
@every_control
@stable_schemes
def test_gradient_flow_with_a_rigid_inclusion(scheme, tol):
    def mean(rigidity):
        V, x = interval(16, 1)
        u, v = Function(V).interpolate(0.1 + 0.4 * cos(pi * min_value(2 * x, 1))), TestFunction(V)
        energy = FreeEnergy(
            conditional(x > 0.5, Constant(rigidity), 0.01) * u.dx(0) ** 2 * dx, (u**2 - 1) ** 2 / 4 * dx
        )
        stepper = TimeStepper(Dt(u) * v * dx + energy.variation(u, v), scheme(), *clock(0.05), u)
        integrate(stepper if tol is None else AdaptiveStepper(stepper, tol / 100), 1.0)
        return assemble(u * dx)

    # The solution converges as the rigidity grows.
    assert mean(1e9) == pytest.approx(mean(1e4), abs=2e-4)


def test_absolute_tolerance_near_a_steady_state_raises_no_alarm():
    V, x = interval(8, 1)
    u, v = Function(V).interpolate(1 + cos(pi * x)), TestFunction(V)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        integrate(
            built(Dt(u) * v * dx + u.dx(0) * v.dx(0) * dx, *clock(0.05), u, solver_parameters={"snes_atol": 1e-9}), 4.0
        )
    assert values(u) == pytest.approx(1, abs=1e-7)
