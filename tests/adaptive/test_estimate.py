"""The default estimate beside the true local error: that of one step from the exact solution."""

import numpy as np
import pytest
from catalogue import ode
from firedrake import *
from irksome import Dt, lag
from manufactured_solution import MANUFACTURED
from support import *
from travelling_wave import wave

from firedrake_dln import *

pytestmark = any_ranks


def median_ratio(build, set_exact, T, **control):
    """Run, and repeat each step from the exact solution. `set_exact(time)` puts that in u0."""
    stepper = build()
    set_exact(0.0)
    result, ratios, u = integrate(AdaptiveStepper(stepper, **control), T), [], stepper.u0
    for n in np.unique(np.linspace(4, result.steps - 2, 9).astype(int)):
        earlier, now, later = result.times[n - 2 : n + 1]
        previous, exact = (set_exact(time).copy(deepcopy=True) for time in (earlier, later))
        set_exact(now)
        stepper.t.assign(now)
        stepper.set_history(previous, now - earlier)
        march(stepper, [later - now])
        ratios.append(errornorm(exact, u) / result.errors[n])
    return np.median(ratios)


def relaxing(rate, method):
    """u' = -rate (u - g) + g', with the solution g."""
    V, _ = interval(2, 1)
    u, v, (t, dt), rate = Function(V), TestFunction(V), clock(0.01), Constant(rate)
    g = exp(-t / 5)
    energy = FreeEnergy(rate * 0.9 * u**2 / 2 * dx, rate * 0.1 * u**2 / 2 * dx, concave=-rate * 0.1 * u**2 / 2 * dx)
    F = (Dt(u) - (rate - 0.2) * g) * v * dx + energy.variation(u, v)

    def backward_euler(step):
        k, a = step.dt, float(rate)
        return u.assign((step.u_old + k * (a - 0.2) * exp(-step.t / 5)) / (1 + k * a))

    if method is FilteredStepper:
        return u, lambda: FilteredStepper(backward_euler, DLN(), t, dt, u, extra_solves=True)
    return u, lambda: TimeStepper(F, method(), t, dt, u)


@acceptance(but=["f(t)-FilteredStepper"])
@pytest.mark.parametrize("method", [DLN, ModifiedDLN, ConvexSplittingDLN, SAVDLN, FilteredStepper])
@pytest.mark.parametrize("rate", [0, 0.2, 1, 10, 100], ids=["f(t)", "-u", "1", "10", "100"])
def test_stiff_family(rate, method):
    u, build = relaxing(rate, method)
    assert 1 / 3 < median_ratio(build, lambda time: u.assign(exp(-time / 5)), 5.0, tol=1e-6) < 3


def test_papers_estimate_keeps_its_blind_spot():
    u, build = relaxing(10, DLN)
    assert median_ratio(build, lambda time: u.assign(exp(-time / 5)), 5.0, tol=1e-7, estimate="paper") > 50


@one_rank
@pytest.mark.parametrize("scheme", [slow(DLN), ModifiedDLN, slow(ConvexSplittingDLN), SAVDLN])
@pytest.mark.parametrize("name", ["wave", slow("manufactured")])
def test_papers_problems(name, scheme):
    p = wave(0.002) if name == "wave" else MANUFACTURED.studies["time"].problem(0.4)

    def set_exact(time):
        p.t.assign(time)
        return p.u.interpolate(p.exact)

    def build():
        return TimeStepper(p.F, scheme(), p.t, Constant(0.01), p.u, bcs=p.bcs)

    assert 1 / 3 < median_ratio(build, set_exact, 2.0, tol=1e-6 if name == "wave" else 1e-5) < 3


@one_rank
def test_sav_is_as_accurate_as_modified_dln_at_the_same_tolerance():
    errors = []
    for scheme in (ModifiedDLN, SAVDLN):
        p = wave(0.002)
        stepper = TimeStepper(p.F, scheme(), p.t, Constant(0.01), p.u.interpolate(p.exact), bcs=p.bcs)
        integrate(AdaptiveStepper(stepper, 1e-6), 2.0)
        errors.append(errornorm(p.exact, p.u))
    assert errors[1] < 1.6 * errors[0]


def test_filtered_stepper_calls_no_further_solve_unless_asked():
    u, _ = relaxing(1, DLN)
    calls = []

    def backward_euler(step):
        calls.append(step)
        return u.assign(step.u_old / (1 + step.dt))

    stepper = AdaptiveStepper(FilteredStepper(backward_euler, DLN(), *clock(), u.assign(1.0)), 1e-6)
    integrate(stepper, 1.0)
    assert len(calls) == stepper.num_attempts


@pytest.mark.parametrize("wrapper", [AdaptiveStepper, RichardsonStepper])
def test_lag_gets_a_warning_that_names_it(wrapper):
    with pytest.warns(RuntimeWarning, match="irksome.lag"):
        wrapper(ode(lambda t, y: -lag(y), 1.0))
