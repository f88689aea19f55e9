"""Flows that reach the steppers through FreeEnergy alone."""

import logging
import re
from types import SimpleNamespace as Flow

import numpy as np
import pytest
from firedrake import *
from irksome import Dt
from scipy.optimize import brentq
from support import *

from firedrake_dln import *

pytestmark = any_ranks


def gradient(u, weight=0.01):
    return weight / 2 * inner(grad(u), grad(u)) * dx


def pair(start):
    V, x = interval(8)
    z = Function(V * V)
    z.sub(0).interpolate(start(x))
    return z, split(z), TestFunctions(z.function_space())


def relaxing(u, energy, conserved=None):
    v = TestFunction(u.function_space())
    return Flow(u=u, F=inner(Dt(u), v) * dx + energy.variation(u, v), energy=energy, conserved=conserved)


def cahn_hilliard(**keywords):
    z, (c, _), _ = pair(lambda x: 0.3 * cos(pi * x) + 0.1)
    model = CahnHilliard(z, 0.1, **{"mobility": 0.1, **keywords})
    return Flow(u=z, F=model.form, energy=model.energy, conserved=c * dx)


def variable_mobility():
    return cahn_hilliard(mobility=lambda c: 0.1 / (1 + c**2))


def wall():
    z, (c, mu), (q, w) = pair(lambda x: 0.3 * cos(pi * x))
    energy = FreeEnergy(gradient(c), (c**2 - 1) ** 2 / 4 * dx + 0.002 * (c**3 / 3 - c) * ds(1))
    F = Dt(c) * q * dx + 0.01 * inner(grad(mu), grad(q)) * dx + energy.variation(c, w) - mu * w * dx
    return Flow(u=z, F=F, energy=energy, conserved=c * dx)


def ginzburg_landau():
    V = VectorFunctionSpace(UnitIntervalMesh(8), "CG", 1, dim=2)
    (x,) = SpatialCoordinate(V.mesh())
    u = Function(V).interpolate(as_vector([0.5 * cos(pi * x), 0.3 * cos(2 * pi * x)]))
    model = AllenCahn(u, 0.1, mobility=2.0)
    return Flow(u=u, F=model.form, energy=model.energy, conserved=None)


def grains():
    z, (a, b), _ = pair(lambda x: 0.5 + 0.3 * cos(pi * x))
    z.sub(1).assign(0.4)
    wells = (a**2 - 1) ** 2 / 4 + (b**2 - 1) ** 2 / 4 + 1.5 * a**2 * b**2
    return relaxing(z, FreeEnergy(gradient(a) + gradient(b), wells * dx))


def mixing_energy(c):
    return c * ln(c) + (1 - c) * ln(1 - c) + 2.5 * c * (1 - c)


def flory_huggins():
    z, (c, _), _ = pair(lambda x: 0.5 + 0.2 * cos(pi * x))
    model = CahnHilliard(z, 0.1, mobility=0.1, potential=mixing_energy)
    return Flow(u=z, F=model.form, energy=model.energy, conserved=c * dx)


def slope_selection():
    h, (height, curvature), (v, q) = pair(lambda x: 0.2 * cos(pi * x) + 1)
    energy = FreeEnergy(0.01 * curvature**2 / 2 * dx, 0.3 * (height.dx(0) ** 2 - 1) ** 2 / 4 * dx)
    F = Dt(height) * v * dx + energy.variation(height, v) + 0.01 * inner(grad(curvature), grad(v)) * dx
    return Flow(u=h, F=F + (inner(grad(height), grad(q)) - curvature * q) * dx, energy=energy, conserved=height * dx)


def swift_hohenberg():
    z, (u, w), (v, q) = pair(lambda x: 0.3 * cos(2 * pi * x))
    energy = FreeEnergy(w**2 / 2 * dx, (u**4 / 4 - 0.3 * u**2 / 2) * dx)
    F = Dt(u) * v * dx + energy.variation(u, v) + (w * v - 0.02 * inner(grad(w), grad(v))) * dx
    return Flow(u=z, F=F + (u * q - 0.02 * inner(grad(u), grad(q)) - w * q) * dx, energy=energy, conserved=None)


FLOWS = [
    cahn_hilliard,
    slow(variable_mobility),
    slow(wall),
    slow(ginzburg_landau),
    slow(grains),
    flory_huggins,
    slow(slope_selection),
    slow(swift_hohenberg),
]


@pytest.mark.parametrize("build", FLOWS)
def test_order_energy_and_conservation(build):
    flow, (t, dt) = build(), clock()
    start, first = flow.u.copy(deepcopy=True), flow.u.subfunctions[0]
    reference = values(by_radau(flow.F, t, dt, flow.u, T=0.5, count=100).subfunctions[0])
    for scheme in (ModifiedDLN, SAVDLN):
        flow.u.assign(start)
        stepper = TimeStepper(flow.F, scheme(), t, dt, flow.u)
        order = observed_order(stepper, lambda: np.linalg.norm(values(first) - reference), (32, 64), T=0.5)
        assert order == pytest.approx(2, abs=0.25)
        assert stepper.discrete_energy() == pytest.approx(assemble(flow.energy.form), rel=2e-3, abs=2e-5)

        def observe(stepper=stepper):
            return stepper.discrete_energy(), assemble(flow.conserved) if flow.conserved else 0

        flow.u.assign(start)
        energies, masses = march(stepper, random_steps(20, longest=0.3), observe).T
        assert never_rises(energies[1:])
        assert energies[-1] < energies[1] - 1e-4
        assert np.ptp(masses) < 1e-11


def test_energy_law_of_a_logarithm_is_an_equality():
    V, x = interval()
    u = Function(V).interpolate(0.5 + 0.45 * cos(pi * x))
    stepper = TimeStepper(AllenCahn(u, 0.1, potential=mixing_energy).form, ModifiedDLN(1), *clock(), u)
    for step in random_steps(8, 0.05, 1.0):
        before = u.copy(deepcopy=True)
        energies = march(stepper, [step], stepper.discrete_energy)
        assert energies[1] - energies[0] == pytest.approx(-(errornorm(before, u) ** 2) / step, rel=1e-8, abs=1e-12)


@stable_schemes
@one_rank
def test_step_that_leaves_the_logarithms_range_is_retried(scheme, caplog):
    V, x = interval()
    u = Function(V).interpolate(0.7 + 0.1 * cos(pi * x))
    stepper = TimeStepper(AllenCahn(u, 0.1, potential=mixing_energy).form, scheme(), *clock(50.0), u)
    with caplog.at_level(logging.DEBUG, "firedrake_dln"):
        integrate(AdaptiveStepper(stepper, tol=1e-5), 50.0)
    assert re.search("rejected dt = 50 .*(range|Newton)", caplog.text)
    assert values(u) == pytest.approx(brentq(lambda c: np.log(c / (1 - c)) + 2.5 * (1 - 2 * c), 0.6, 0.99), abs=1e-4)


@stable_schemes
def test_energy_with_x_a_wall_and_a_constant_that_changes(scheme):
    V, x = interval()
    u, depth = Function(V).assign(0.5), Constant(1.0)
    flow = relaxing(
        u, FreeEnergy(gradient(u), (u**2 - depth) ** 2 / 4 * (1 + x) * dx + 0.01 * (u**2 - depth) ** 2 * ds)
    )
    stepper = TimeStepper(flow.F, scheme(), *clock(), u, adaptive_parameters={"tol": 1e-5})
    assert stepper.discrete_energy() == pytest.approx(0.75**2 * (1.5 / 4 + 0.02))
    integrate(stepper, 10.0)
    depth.assign(4.0)
    assert stepper.discrete_energy() == pytest.approx(9 * (1.5 / 4 + 0.02), rel=1e-3)
    integrate(stepper, 15.0)
    assert values(u) == pytest.approx(2, abs=1e-3)


@pytest.mark.parametrize("method", [SAVDLN(), SAVDLN(shift=0, relaxation=0)], ids=["default", "paper"])
def test_sav_stays_on_a_pure_phase(method):
    p = Phases()
    p.u.assign(-1.0)
    march(p.stepper(method), [0.5] * 4)
    assert values(p.u) == pytest.approx(-1, abs=1e-12)


@pytest.mark.parametrize("control", [None, {"tol": 1e-5}])
def test_sav_reaches_a_pure_phase(control):
    p = Phases(step=0.1)
    p.u.interpolate(0.6 + 0.8 * cos(2 * pi * p.x))
    stepper = p.stepper(SAVDLN(), adaptive_parameters=control)
    integrate(stepper, 40.0)
    assert values(p.u) == pytest.approx(1, abs=1e-4)
    assert abs(stepper.drift) < 1e-4


def test_sav_with_a_potential_that_turns_negative():
    V, _ = interval()
    u = Function(V).assign(0.1)
    F = AllenCahn(u, 0.1, potential=lambda u: u**4 / 4 - 9 * u**2 / 2).form
    result = integrate(TimeStepper(F, SAVDLN(), *clock(0.01), u), 2.0)
    assert values(u) == pytest.approx(3, abs=1e-5)
    assert never_rises(result.energies)
    assert result.energies[-1] == pytest.approx(-81 / 4, rel=1e-3)
    u.assign(0.1)
    with pytest.raises(ValueError, match="shift"):
        TimeStepper(F, SAVDLN(shift=0), *clock(0.01), u).advance()


@pytest.mark.parametrize("theta", THETAS)
@pytest.mark.parametrize("relaxation", [0.5, 1.0])
def test_relaxation_never_raises_the_energy(theta, relaxation):
    stepper = Phases().stepper(SAVDLN(theta, shift=0, relaxation=relaxation))
    assert never_rises(march(stepper, random_steps(40, longest=5), stepper.discrete_energy))


def test_step_control_sees_the_drift_of_r():
    p = Phases()
    stepper = AdaptiveStepper(p.stepper(SAVDLN(shift=0, relaxation=0)), tol=1e-4)
    integrate(stepper, 6.0)
    assert stepper.drift == pytest.approx(stepper.r / sqrt(assemble(p.model.energy.potential)) - 1, abs=1e-12)
    assert abs(stepper.drift) < 0.02
