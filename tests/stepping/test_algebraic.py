"""Fields and entries without a rate converge too, from any start."""

import numpy as np
import pytest
from firedrake import *
from irksome import Dt
from scipy.integrate import solve_ivp
from support import *

from firedrake_dln import *

pytestmark = any_ranks


@pytest.mark.parametrize("control", [None, {"tol": 1e-5}], ids=["fixed", "adaptive"])
@pytest.mark.parametrize("theta", [2 / sqrt(5), 1])
def test_conductor_beside_air_under_a_sudden_load(theta, control):
    V, x = interval(8, 1)
    u, v = Function(V), TestFunction(V)
    F = conditional(x < 0.5, 1, 0) * Dt(u) * v * dx + u.dx(0) * v.dx(0) * dx - v * ds(2)
    slopes, slope = [], 2 * conditional(x > 0.5, u.dx(0), 0) * dx
    stepper = TimeStepper(F, DLN(theta), *clock(0.01), u, adaptive_parameters=control)
    integrate(stepper, 0.06, callbacks=lambda _: slopes.append(assemble(slope)))
    assert slopes == pytest.approx([1] * len(slopes), abs=1e-6)


def creep(load, rate):
    V, _ = interval(8, 1)
    z, (t, dt) = Function(V * V), clock()
    (u, e), (v, m) = split(z), TestFunctions(z.function_space())
    return TimeStepper((Dt(e) - Constant(rate) * (u - e)) * m * dx + (u - e - load(t)) * v * dx, DLN(), t, dt, z)


@acceptance(but=["ramp-1e-09"])
@pytest.mark.parametrize("tol", [1e-5, 1e-9])
@pytest.mark.parametrize(
    ("load", "rate", "exact"),
    [(lambda t: t, 1.0, 1.5), (lambda t: sin(10 * t), 1e-4, sin(10) + 1e-5 * (1 - cos(10)))],
    ids=["ramp", "wave"],
)
def test_algebraic_field_under_a_load(load, rate, exact, tol):
    stepper, seen = AdaptiveStepper(creep(load, rate), tol), []
    integrate(
        stepper,
        1.0,
        output=lambda t, z: seen.append(values(z)[0] - values(z)[-1] - load(t)),
        output_times=np.linspace(0.1, 1, 19),
    )
    assert values(stepper.u0.sub(0)) == pytest.approx(exact, abs=100 * tol)
    assert np.abs(seen).max() < 10 * tol ** (2 / 3)


@pytest.mark.slow
def test_multiplier_that_no_other_field_feels():
    V, _ = interval(8, 1)
    errors = []
    for tol in (1e-4, 1e-7):
        z, (t, dt) = Function(V * V), clock()
        (u, p), (v, q) = split(z), TestFunctions(z.function_space())
        F = (Dt(u) + p - sin(10 * t)) * v * dx + u * q * dx
        integrate(TimeStepper(F, DLN(), t, dt, z, adaptive_parameters={"tol": tol}), 1.0)
        errors.append(abs(values(z.sub(1)) - sin(10)).max())
    assert errors[1] < min(errors[0] / 20, 1e-7 ** (2 / 3))


def test_nonlinear_algebraic_field_from_a_wrong_start():
    V, _ = interval(8, 1)
    z, (t, dt) = Function(V * V).assign(1.0), clock()
    z.sub(1).assign(3.0)
    (u, w), (v, q) = split(z), TestFunctions(z.function_space())
    integrate(
        TimeStepper((Dt(u) + w) * v * dx + (w**3 - u) * q * dx, DLN(), t, dt, z, adaptive_parameters={"tol": 1e-7}), 0.5
    )
    exact = solve_ivp(lambda t, y: -np.cbrt(y), (0, 0.5), [1.0], rtol=1e-11).y[0, -1]
    assert values(z)[[0, -1]] == pytest.approx([exact, np.cbrt(exact)], abs=1e-5)
