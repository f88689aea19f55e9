"""Order, energy laws and agreement with Irksome, for each scheme."""

import numpy as np
import pytest
from catalogue import Phases
from firedrake import *
from irksome import Dt, GaussLegendre
from irksome.base_time_stepper import BaseTimeStepper
from support import *

from firedrake_dln import DLN, SAVDLN, AllenCahn, DLNTimeStepper, FreeEnergy, ModifiedDLN, TimeStepper

pytestmark = any_ranks


@pytest.fixture(scope="module")
def radau():
    p = Phases()
    return values(by_radau(p.model.form, p.t, p.dt, p.u, count=200))


@every_scheme
@pytest.mark.parametrize("theta", [0.2, *THETAS])
def test_second_order_toward_radau_on_the_same_form(scheme, theta, radau):
    p = Phases()

    def error():
        return np.abs(values(p.u) - radau).max()

    assert observed_order(p.stepper(scheme(theta)), error, (32, 64)) == pytest.approx(2, abs=0.15)
    assert error() < 3e-4


@every_scheme
def test_second_order_at_theta_zero(scheme, radau):
    p = Phases()
    stepper, errors = p.stepper(scheme(0)), []
    for count in (32, 64):
        # The secant is off centre when the step changes, and θ = 0 never damps the zigzag that rough steps then feed.
        steps = uneven(count) if scheme in (DLN, SAVDLN) else np.diff(np.geomspace(1, 3, count + 1)) / 2
        errors.append(np.abs(values(rerun(stepper, p.start, steps)) - radau).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.15)


@acceptance
@every_scheme
def test_second_order_with_a_source_and_moving_boundary_data(scheme):
    V, x = interval()
    t, dt = clock()
    exact = (1 + x**2) * cos(2 * t) / 2
    u = Function(V).interpolate(exact)
    source = -(1 + x**2) * sin(2 * t) - 0.01 * cos(2 * t) + exact**3 - exact
    stepper = TimeStepper(AllenCahn(u, 0.1, source).form, scheme(), t, dt, u, bcs=DirichletBC(V, exact, "on_boundary"))
    assert observed_order(stepper, lambda: errornorm(exact, u), (64, 128)) == pytest.approx(2, abs=0.15)


@both_solvers
def test_theta_one_is_irksomes_midpoint_rule(solver):
    p, steps = Phases(), random_steps(8, 0.01, 0.5)
    theirs = rerun(p.stepper(GaussLegendre(1), solver_parameters=TIGHT), p.start, steps)
    assert values(rerun(p.stepper(DLN(1), **solver), p.start, steps)) == pytest.approx(values(theirs), abs=1e-9)


def test_step_equals_the_form_written_by_hand():
    p, theta, k_old, k = Phases(), 2 / 3, 0.1, 0.3
    previous, new, v = Function(p.V).assign(0.9 * p.start), p.start.copy(deepcopy=True), TestFunction(p.V)
    e = (k - k_old) / (k + k_old)
    q = (1 - theta**2) / (1 + e * theta) ** 2
    beta = (1 + q - e**2 * theta * q - theta) / 4, (1 - q) / 2, (1 + q + e**2 * theta * q + theta) / 4
    a, c = ((1 + theta) / 2 * newer + (1 - theta) / 2 * older for older, newer in ((previous, p.start), (p.start, new)))
    stage = beta[0] * previous + beta[1] * p.start + beta[2] * new
    secant = (a + c) * (a**2 + c**2 - 2) / 4
    averaged_step = (1 + theta) / 2 * k + (1 - theta) / 2 * k_old
    F = ((c - a) / averaged_step + secant) * v * dx + 0.01 * inner(grad(stage), grad(v)) * dx
    solve(F == 0, new, solver_parameters=TIGHT)

    stepper = p.stepper(ModifiedDLN(theta))
    stepper.set_history(previous, k_old)
    march(stepper, [k])
    assert values(p.u) == pytest.approx(values(new), abs=1e-10)


@pytest.mark.parametrize("theta", [0.0, *THETAS])
@pytest.mark.parametrize("kind", ["modified", "sav"])
@both_solvers
@one_rank
def test_energy_law_is_an_equality(kind, theta, solver):
    p, steps = Phases(), random_steps(12, seed=1)
    stepper = p.stepper(ModifiedDLN(theta) if kind == "modified" else SAVDLN(theta, shift=0, relaxation=0), **solver)
    trial, test = TrialFunction(p.V), TestFunction(p.V)
    M, B = (assemble(a * dx).M.values for a in (trial * test, 0.01 * inner(grad(trial), grad(test))))
    record = march(stepper, steps, lambda: [stepper.discrete_energy(), getattr(stepper, "r", 0), *values(p.u)])
    energy, r, u = record[:, 0], record[:, 1], record[:, 2:]
    assert energy[0] == pytest.approx(assemble(replace(p.model.energy.form, {p.u: p.start})))
    for n in range(1, len(steps)):
        e = (steps[n] - steps[n - 1]) / (steps[n] + steps[n - 1])
        alpha = np.array([theta - 1, -2 * theta, theta + 1]) / 2
        gamma = -sqrt(theta * (1 - theta**2) / 2) / (1 + e * theta) * np.array([-(1 + e) / 2, 1, -(1 - e) / 2])
        u_alpha, u_gamma, r_gamma = alpha @ u[n - 1 : n + 2], gamma @ u[n - 1 : n + 2], gamma @ r[n - 1 : n + 2]
        loss = u_alpha @ M @ u_alpha / (alpha[2] * steps[n] - alpha[0] * steps[n - 1]) + u_gamma @ B @ u_gamma
        assert energy[n + 1] - energy[n] == pytest.approx(-loss - 2 * r_gamma**2, rel=1e-7, abs=1e-12)


@acceptance(but=["2D-SAVDLN"])
@stable_schemes
@pytest.mark.parametrize("mesh", [lambda: UnitSquareMesh(4, 4), lambda: UnitCubeMesh(2, 2, 2)], ids=["2D", "3D"])
def test_energy_falls_in_more_dimensions(scheme, mesh):
    u = Function(FunctionSpace(mesh(), "CG", 1))
    u.dat.data[:] = np.random.default_rng(0).uniform(-0.5, 0.5, u.dat.data.shape)
    stepper = TimeStepper(AllenCahn(u, 0.1).form, scheme(), *clock(), u)
    energies = march(stepper, random_steps(15, longest=3), stepper.discrete_energy)
    assert never_rises(energies[1:])
    assert energies[-1] < 0.9 * energies[0]


@stable_schemes
def test_energy_falls_under_step_control_with_loose_solves(scheme):
    p = Phases()
    stepper, energies = p.stepper(scheme(), adaptive_parameters={"tol": 1e-3}), []
    for _ in range(60):
        stepper.advance()
        energies.append(stepper.discrete_energy())
    assert never_rises(energies)


@acceptance(but=["1.0-ModifiedDLN", "0.6666666666666666-ModifiedDLN"])
@pytest.mark.parametrize("scheme", [ModifiedDLN, ConvexSplittingDLN, SAVDLN])
@pytest.mark.parametrize("theta", THETAS)
def test_order_on_the_papers_scalar_equation(scheme, theta):
    V = FunctionSpace(UnitIntervalMesh(1), "DG", 0)
    y, v = Function(V).assign(0.5), TestFunction(V)
    energy = FreeEnergy(None, (y**2 - 1) ** 2 / 4 * dx, concave=-(y**2) / 2 * dx)
    stepper = TimeStepper(Dt(y) * v * dx + energy.variation(y, v), scheme(theta), *clock(), y)
    exact = 1 / sqrt(1 + 3 * exp(-2))
    assert observed_order(stepper, lambda: abs(values(y)[0] - exact), (128, 256)) == pytest.approx(2, abs=0.15)


@every_scheme
def test_classes_follow_irksome(scheme):
    p = Phases()
    stepper = p.stepper(scheme())
    assert isinstance(stepper, DLNTimeStepper)
    assert isinstance(stepper, BaseTimeStepper)
    assert type(DLNTimeStepper(p.model.form, scheme(), p.t, p.dt, p.u)) is type(stepper)
    assert all(ours is given for ours, given in ((stepper.F, p.model.form), (stepper.t, p.t), (stepper.u0, p.u)))
    assert stepper.advance() is None
    assert float(p.t) == 0
    steps, nonlinear, linear = stepper.solver_stats()
    assert steps == 1
    assert min(nonlinear, linear) >= 1


def test_irksomes_method_gives_irksomes_stepper():
    assert type(Phases().stepper(GaussLegendre(1))).__module__.startswith("irksome")
