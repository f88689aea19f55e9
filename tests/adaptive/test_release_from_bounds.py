"""A solution that rests on a bound shows no error, although its equation may lift it off within the step."""

import numpy as np
import pytest
from catalogue import ode
from firedrake import *
from irksome import Dt
from scipy.integrate import solve_ivp
from support import *

from firedrake_dln import *

pytestmark = [any_ranks, pytest.mark.filterwarnings("error::RuntimeWarning")]
both_kinds = pytest.mark.parametrize("scheme", [VariableOrder, DLN])


@pytest.mark.parametrize("side", [1.0, -1.0], ids=["lower", "upper"])
@pytest.mark.parametrize("tol", [None, 1e-6])
def test_release_late_in_a_step(side, tol):
    sign, bounds = Constant(side), (0, None) if side > 0 else (None, 0)
    stepper = AdaptiveStepper(ode(lambda t, y: sign * (t - 5) - y, side, 0.02, bounds=bounds), tol)
    integrate(stepper, 5.5)
    assert side * assemble(stepper.u0 * dx) == pytest.approx(np.exp(-0.5) - 0.5, rel=0.02)


@acceptance
def test_release_by_another_component():
    stepper = AdaptiveStepper(ode(lambda t, y: as_vector([1, y[0] - 5]), (0.0, 0.0), bounds=(0, None)))
    integrate(stepper, 5.5)
    assert assemble(stepper.u0[1] * dx) == pytest.approx(0.125, rel=0.01)


@both_kinds
def test_release_in_each_period_beside_a_cell_that_moves(scheme):
    V, (t, dt) = FunctionSpace(UnitIntervalMesh(2), "DG", 0), clock(0.01)
    u, loaded, seen = Function(V), Function(V).interpolate(2 * SpatialCoordinate(V.mesh())[0] - 0.5), []
    F = (Dt(u) + loaded * (u + 0.9 - sin(t)) + (1 - loaded) * (u - 3) / 30) * TestFunction(V) * dx
    stepper = AdaptiveStepper(TimeStepper(F, scheme(), t, dt, u, bounds=(0, 5)), 1e-5)
    times = 1.9 + 2 * np.pi * np.arange(6)
    integrate(stepper, 40.0, output=lambda t, u: seen.append(assemble(2 * loaded * u * dx)), output_times=times)
    exact = solve_ivp(lambda t, y: np.sin(t) - 0.9 - y, [np.arcsin(0.9), 1.9], [0], rtol=1e-8, atol=1e-10).y[0, -1]
    assert seen == pytest.approx([exact] * 6, rel=0.02)


@acceptance
@both_kinds
@pytest.mark.parametrize("degree", [1, 2])
def test_irreversible_damage_under_a_growing_cyclic_load(scheme, degree):
    V, (t, dt) = FunctionSpace(UnitSquareMesh(2, 2), "CG", degree), clock(0.01)
    u, reached = Function(V), Function(V)
    F = (0.1 * Dt(u) + u + 1 - t / 10 * sin(t)) * TestFunction(V) * dx
    stepper = AdaptiveStepper(TimeStepper(F, scheme(), t, dt, u, bounds=(reached, None)))
    result = integrate(stepper, 30.0, callbacks=[lambda _: reached.assign(u) is None])
    exact = solve_ivp(lambda t, y: np.maximum(t * np.sin(t) - 10 - 10 * y, 0), [0, 30], [0], max_step=0.01).y[0, -1]
    assert assemble(u * dx) == pytest.approx(exact, rel=0.01)
    assert result.steps < 600


def test_rest_under_a_load_that_never_lifts_is_cheap():
    stepper = AdaptiveStepper(ode(lambda t, y: sin(t) - 10 - y, 0.0, bounds=(0, None)))
    assert integrate(stepper, 1e3).steps < 30
    assert assemble(stepper.u0 * dx) == 0
