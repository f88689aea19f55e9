"""Flows that reach the steppers through FreeEnergy alone."""

import numpy as np
import pytest
from catalogue import Phases
from firedrake import *
from flows import FLOWS, gradient, mixing_energy, relaxing
from scipy.optimize import brentq
from support import *

from firedrake_dln import *

pytestmark = any_ranks


@acceptance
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


@acceptance(but=["ModifiedDLN"])
@stable_schemes
@one_rank
def test_step_that_leaves_the_logarithms_range_is_retried(scheme):
    V, x = interval()
    u = Function(V).interpolate(0.7 + 0.1 * cos(pi * x))
    stepper = TimeStepper(AllenCahn(u, 0.1, potential=mixing_energy).form, scheme(), *clock(50.0), u)
    with pytest.raises(ConvergenceError):
        stepper.attempt(50.0, accuracy=np.array([1e-6]))
    assert integrate(AdaptiveStepper(stepper, tol=1e-5), 50.0).rejections > 0
    assert values(u) == pytest.approx(brentq(lambda c: np.log(c / (1 - c)) + 2.5 * (1 - 2 * c), 0.6, 0.99), abs=1e-4)


@acceptance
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


@acceptance(but=["None"])
@pytest.mark.parametrize("control", [None, {"tol": 1e-5}])
def test_sav_reaches_a_pure_phase(control):
    p = Phases(step=0.1)
    p.u.interpolate(0.6 + 0.8 * cos(2 * pi * p.x))
    stepper = p.stepper(SAVDLN(), adaptive_parameters=control)
    integrate(stepper, 40.0)
    assert values(p.u) == pytest.approx(1, abs=1e-4)
    assert abs(stepper.drift) < 1e-4


@acceptance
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


def test_source_of_cahn_hilliard_adds_its_mass():
    V, x = interval()
    z = Function(V * V)
    z.sub(0).interpolate(0.1 * cos(pi * x))
    march(TimeStepper(CahnHilliard(z, Constant(0.1), Constant(0.3)).form, DLN(), *clock(), z), [0.01] * 3)
    assert assemble(z[0] * dx) == pytest.approx(0.3 * 0.03, rel=1e-6)
