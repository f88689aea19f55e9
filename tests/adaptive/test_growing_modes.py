"""Step control follows an instability from far below the tolerance. The onsets are those of linear theory."""

import numpy as np
import pytest
from catalogue import ode
from firedrake import *
from irksome import Dt
from pfhub_2b_ripening import ripening
from scipy.integrate import solve_ivp
from scipy.optimize import brentq
from support import *

from firedrake_dln import *

pytestmark = [any_ranks, pytest.mark.filterwarnings("error::RuntimeWarning")]
SCHEMES = [VariableOrder, ModifiedDLN, *map(slow, (DLN, SAVDLN, ConvexSplittingDLN))]
WAVE = 6 * np.pi / 40


class Alloy:
    """Cahn-Hilliard round c = 0.5, where the potential's curvature is -2 (depth + cooling t)."""

    def __init__(self, depth, cooling, seed, cells=64, length=40.0, time=0.0, step=0.01):
        V = FunctionSpace(IntervalMesh(cells, length), "CG", 2)
        self.z, (self.t, self.dt), self.length = Function(V * V), clock(step, time), length
        (c, mu), (q, w), self.depth = split(self.z), TestFunctions(V * V), Constant(depth)
        x = Function(V).interpolate(SpatialCoordinate(V.mesh())[0]).dat.data_ro
        self.z.sub(0).dat.data_wo[:] = 0.5 + seed(x)
        concave = -(self.depth + Constant(cooling) * self.t) * (c - 0.5) ** 2 * dx
        energy = FreeEnergy(c.dx(0) ** 2 * dx, 5 * (c - 0.5) ** 4 * dx + concave, concave)
        self.F = (Dt(c) * q + 5 * mu.dx(0) * q.dx(0) - mu * w) * dx + energy.variation(c, w)

    def onset(self, method, control, deviation=0.02 / 2**0.5, **keywords):
        stepper = AdaptiveStepper(TimeStepper(self.F, method, self.t, self.dt, self.z), **control)
        event = Event((self.z[0] - 0.5) ** 2 * dx, self.length * deviation**2, 1)
        result = integrate(stepper, 1000.0, events=event, **keywords)
        assert result.reason == "event"
        return result.t


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(("control", "step"), [({"rtol": 1e-3}, 0.01), ({}, 500.0)], ids=["rtol", "long first step"])
def test_quench(scheme, control, step):
    alloy = Alloy(0.4, 0.0, lambda x: 1e-6 * np.cos(WAVE * x), step=step)
    rate = 5 * WAVE**2 * (0.8 - 2 * WAVE**2)
    assert alloy.onset(scheme(), control, steady_state=1e-4) == pytest.approx(np.log(2e4) / rate, rel=0.05)


@acceptance(but=["default-ModifiedDLN"])
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("control", [{"tol": 1e-5}, {}], ids=["tol", "default"])
def test_cooling_into_the_spinodal(scheme, control):
    expected = brentq(lambda t: 5 * WAVE**2 * (t**2 / 200 - 2 * WAVE**2 * t) - np.log(20), 50, 200)
    alloy = Alloy(0.0, 1 / 200, lambda x: 1e-3 * np.cos(WAVE * x))
    assert alloy.onset(scheme(), control) == pytest.approx(expected, rel=0.05)


def cooled_noise(start):
    """An alloy with many small waves, and the time at which their deviation reaches 2e-3 in exact arithmetic."""
    waves, amplitudes = np.arange(1, 120) * np.pi / 200, 5e-5 * np.random.default_rng(0).standard_normal(119)

    def deviation(t):
        grown = amplitudes * np.exp(5 * waves**2 * (t - start) * ((t + start) / 200 - 2 * waves**2))
        return np.linalg.norm(grown) / np.sqrt(2)

    alloy = Alloy(0.0, 1 / 200, lambda x: np.cos(np.outer(x, waves)) @ amplitudes, 128, 200.0, start)
    return alloy, brentq(lambda t: deviation(t) - 2e-3, 60, 200)


@acceptance(but=["rtol-ModifiedDLN"])
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("control", [{"rtol": 1e-4}, {}], ids=["rtol", "default"])
def test_cooling_from_noise_whose_short_waves_die_first(scheme, control):
    alloy, expected = cooled_noise(-55.0)
    assert alloy.onset(scheme(), control, 2e-3) == pytest.approx(expected, rel=0.05)


def test_rounding_that_overtakes_the_noise_gets_a_warning():
    alloy, expected = cooled_noise(-100.0)
    with pytest.warns(RuntimeWarning, match="rounding errors may set the onset"):
        assert 110 < alloy.onset(VariableOrder(), {"tol": 1e-5}, 2e-3) < 0.95 * expected


def test_quench_by_a_callback_after_an_anneal():
    alloy = Alloy(0.0, 0.0, lambda x: 1e-3 * np.cos(WAVE * x))

    def quench(stepper):
        alloy.depth.assign(0.4 if float(alloy.t) >= 20 else 0.0)

    expected = 20 + (np.log(20) + 20 * 10 * WAVE**4) / (5 * WAVE**2 * (0.8 - 2 * WAVE**2))
    onset = alloy.onset(VariableOrder(), {"tol": 1e-4}, callbacks=quench, stop_times=[20])
    assert onset == pytest.approx(expected, rel=0.05)


def test_seed_that_has_decayed_to_rounding_gets_a_warning():
    alloy = Alloy(-0.5, 1 / 200, lambda x: 1e-3 * np.cos(WAVE * x))
    with pytest.warns(RuntimeWarning, match="rounding errors may set the onset"):
        integrate(AdaptiveStepper(TimeStepper(alloy.F, VariableOrder(), alloy.t, alloy.dt, alloy.z), 1e-5), 300.0)


@pytest.mark.parametrize(("gain", "end"), [(60.0, 3.0), (61.0, 3.0), (60.0, 1.8)])
def test_rest_that_becomes_unstable_between_two_searches_gets_a_warning(gain, end):
    """By the end, the mode has grown by at least 19 e-foldings since t = 1."""
    stepper = AdaptiveStepper(ode(lambda t, y: Constant(gain) * ((t - 1) * y - y**3), 0.1, step=1e-3))
    with pytest.warns(RuntimeWarning, match="rounding errors may set the onset"):
        integrate(stepper, end)


@pytest.mark.parametrize("control", [{"tol": 1e-5}, {}], ids=["tol", "default"])
@pytest.mark.parametrize("start", [5.0, 50.0, 100.0, 300.0])
def test_instability_that_begins_late_in_the_last_step(start, control):
    def right_side(t, y):
        return as_vector([-1, -min_value(y[0], 0) * y[1]])

    stepper = AdaptiveStepper(ode(right_side, [start, 1e-8], step=0.01), **control)
    integrate(stepper, start + 4)
    assert np.log(values(stepper.u0)[1] / 1e-8) == pytest.approx(4**2 / 2, rel=0.05)


def test_steps_that_may_not_follow_the_mode_get_a_warning():
    alloy = Alloy(0.4, 0.0, lambda x: 1e-9 * np.cos(WAVE * x), step=8.0)
    stepper = AdaptiveStepper(TimeStepper(alloy.F, ModifiedDLN(), alloy.t, alloy.dt, alloy.z), 1e-3, dtmin=8.0)
    with pytest.warns(RuntimeWarning, match="onset may be late"):
        for _ in range(3):
            alloy.t.assign(float(alloy.t) + stepper.advance()[1])


@acceptance
@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("is_vector", [False, True], ids=["mixed", "vector"])
def test_ramp_through_a_bifurcation_that_another_field_drives(scheme, is_vector):
    V, x = interval(8, 1)
    z = Function(VectorFunctionSpace(V.mesh(), "CG", 1, dim=2) if is_vector else V * V)
    z.sub(0).assign(1e-7)
    z.sub(1).assign(-1.0)
    (u, a), (v, b), (t, dt) = split(z), split(TestFunction(z.function_space())), clock(0.01)
    energy = FreeEnergy(u.dx(0) ** 2 * dx, (u**4 / 4 - u**2 / 2) * dx, -(u**2) / 2 * dx)
    F = (Dt(u) * v + (1 - a) * u * v + (Dt(a) - 0.05) * b) * dx + energy.variation(u, v)
    result = integrate(AdaptiveStepper(TimeStepper(F, scheme(), t, dt, z), 1e-3), 99.0, events=Event(u * dx, 0.05))
    assert result.t == pytest.approx(brentq(lambda t: t**2 / 40 - t - np.log(5e5), 20, 99), rel=0.05)


@acceptance
def test_turing_pattern_while_the_mean_relaxes():
    V, x = interval(32)
    z, (t, dt), wave = Function(V * V), clock(0.01), 2 * np.pi
    z.sub(0).interpolate(2.3 + 1e-8 * cos(wave * x))
    z.sub(1).assign(2.0)
    (u, w), (p, q), slow, fast = split(z), TestFunctions(V * V), 0.02, 0.2

    def rates(u, w):
        return [2 - 5 * u + u * u * w, 4 * u - u * u * w]

    def with_mode(t, y):
        u, w = y[:2]
        slopes = np.array([[2 * u * w - 5 - slow * wave**2, u * u], [4 - 2 * u * w, -u * u - fast * wave**2]])
        return [*rates(u, w), *slopes @ y[2:]]

    F = (
        (Dt(u) - rates(u, w)[0]) * p
        + (Dt(w) - rates(u, w)[1]) * q
        + slow * u.dx(0) * p.dx(0)
        + fast * w.dx(0) * q.dx(0)
    )
    theory = solve_ivp(with_mode, (0, 99), [2.3, 2, 1, 0], rtol=1e-9, atol=1e-12, events=lambda t, y: abs(y[2]) - 1e6)
    stepper = AdaptiveStepper(TimeStepper(F * dx, VariableOrder(), t, dt, z), rtol=1e-3)
    result = integrate(stepper, 99.0, events=Event(u.dx(0) ** 2 * dx, (0.01 * wave) ** 2 / 2))
    assert result.t == pytest.approx(theory.t_events[0][0], rel=0.05)


@pytest.mark.parametrize("scheme", [VariableOrder, DLN])
def test_mode_beside_a_large_motion_of_the_same_field(scheme):
    V = FunctionSpace(UnitIntervalMesh(8), "DG", 0)
    (x,), u, v, (t, dt) = SpatialCoordinate(V.mesh()), Function(V), TestFunction(V), clock(0.01)
    is_left = conditional(x < 1 / 8, 1.0, 0.0)
    u.interpolate(1e-9 * is_left)
    F = (Dt(u) - is_left * (u - u**3) - (1 - is_left) * x) * v * dx
    stepper = AdaptiveStepper(TimeStepper(F, scheme(), t, dt, u), 1e-3)
    assert integrate(stepper, 99.0, events=Event(8 * is_left * u * dx, 0.1)).t == pytest.approx(np.log(1e8), rel=0.05)


@acceptance
@pytest.mark.parametrize("scheme", SCHEMES)
def test_nucleus_near_its_critical_size(scheme):
    """The bump of u'' = u - 2 u³ is sech(x), and its unstable mode sech² grows at the rate 3."""
    V = FunctionSpace(IntervalMesh(160, 0.0, 16.0), "CG", 3)
    (x,), v, (t, dt) = SpatialCoordinate(V.mesh()), TestFunction(V), clock(0.01)
    u = Function(V).interpolate((1 + 1e-6) / cosh(x))
    energy = FreeEnergy((u.dx(0) ** 2 + u**2) / 2 * dx, -(u**4) / 2 * dx, -(u**4) / 2 * dx)
    stepper = AdaptiveStepper(TimeStepper(Dt(u) * v * dx + energy.variation(u, v), scheme(), t, dt, u), 1e-3)
    event = Event(u / cosh(x) ** 2 * dx(degree=8), (1 + 1e-2) * np.pi / 4)
    result = integrate(stepper, np.inf, events=event, steady_state=1e-4)
    assert (result.reason, result.t) == ("event", pytest.approx(np.log(1e4) / 3, rel=0.05))


def test_own_backward_euler_solver_follows_a_seed():
    y = ode(lambda t, y: y, 1e-9).u0

    def backward_euler(step):
        return y.assign(step.u_old / (1 - step.dt))

    stepper = AdaptiveStepper(FilteredStepper(backward_euler, DLN(), *clock(), y), 1e-3)
    assert integrate(stepper, 99.0, events=Event(y * dx, 0.1)).t == pytest.approx(np.log(1e8), rel=0.05)


@acceptance(but=["True-default-DLN(theta=1.0)"])
@pytest.mark.parametrize("method", [VariableOrder(), DLN(), DLN(1)], ids=repr)
@pytest.mark.parametrize("control", [{"tol": 1e-5}, {}], ids=["tol", "default"])
@pytest.mark.parametrize("is_insulated", [False, True])
def test_decay_to_rest_is_cheap(method, control, is_insulated):
    V, x = interval(32)
    u, v = Function(V).interpolate(1 + cos(pi * x) if is_insulated else sin(pi * x)), TestFunction(V)
    bcs = None if is_insulated else DirichletBC(V, 0, "on_boundary")
    stepper = TimeStepper(Dt(u) * v * dx + inner(grad(u), grad(v)) * dx, method, *clock(1e-3), u, bcs=bcs)
    assert integrate(AdaptiveStepper(stepper, **control), 1e6).steps < 250
    assert values(u) == pytest.approx(float(is_insulated), abs=1e-6)


def test_paper_estimate_follows_no_seed():
    stepper = AdaptiveStepper(ode(lambda t, y: y, 1e-30), 1e-3, estimate="paper")
    with pytest.warns(RuntimeWarning, match="too large to mean anything"):
        assert integrate(stepper, 50.0).step_sizes.max() > 10


@pytest.mark.parametrize("scheme", [VariableOrder, slow(DLN)])
def test_slowly_growing_oscillation_round_a_drifting_state(scheme):
    def right_side(t, y):
        a, b = y[0] - t / 50, y[1] - t / 50
        return as_vector([1 / 50 + 0.2 * a - 3 * b, 1 / 50 + 3 * a + 0.2 * b])

    stepper = AdaptiveStepper(ode(right_side, [1e-6, 0.0], 0.01, scheme()))
    integrate(stepper, 20.0)
    assert np.log(np.hypot(*values(stepper.u0) - 0.4) / 1e-6) == pytest.approx(0.2 * 20, rel=0.05)


def test_wave_feigns_no_growth():
    V, x = interval(48)
    z, counts = Function(V * V), []
    (u, w), (p, q) = split(z), TestFunctions(V * V)
    F = ((Dt(u) - w) * p + Dt(w) * q + u.dx(0) * q.dx(0)) * dx
    for estimate in ("full", "paper"):
        z.assign(0).sub(0).interpolate(cos(pi * x))
        counts.append(integrate(AdaptiveStepper(TimeStepper(F, DLN(), *clock(0.01), z), estimate=estimate), 2.0).steps)
    assert counts[0] < 2 * counts[1]


@acceptance
def test_loose_solves_of_an_algebraic_field_feign_no_growth():
    """The energy's curvature bounds every rate by about 1,000, so no mode needs a step below 1e-4."""
    z, F, _ = ripening(24)
    stepper = AdaptiveStepper(TimeStepper(F, VariableOrder(), *clock(0.01), z))
    result = integrate(stepper, 20.0, record_energy=False, callbacks=[lambda stepper: float(stepper.t) > 0.02])
    assert np.diff(result.times).min() > 1e-4


def test_absent_species_hides_no_other_mode():
    def right_side(t, y):
        gap = y[1] - t / 10
        return as_vector([2 * y[0] * (1 - y[0]), 0.1 + gap - gap**3])

    stepper = AdaptiveStepper(ode(right_side, [0.0, 1e-8], method=VariableOrder()))
    with pytest.warns(RuntimeWarning, match="rate of 2, but its seed was zero"):
        result = integrate(stepper, 60.0, events=Event((stepper.u0[1] - stepper.t / 10) * dx, 0.1))
    assert result.t == pytest.approx(np.log(1e7), rel=0.05)
