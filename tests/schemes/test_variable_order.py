"""VariableOrder: its order, its energy, its stability on waves, and the forms that it shares with DLN."""

import h5py
import numpy as np
import pytest
from catalogue import Heat, Phases, ode
from firedrake import *
from firedrake.adjoint import Control, ReducedFunctional, taylor_test
from flows import FLOWS
from hypothesis import given
from hypothesis import strategies as st
from irksome import Dt
from support import *

from firedrake_dln import *
from firedrake_dln.numerics import bdf, zero_stability
from firedrake_dln.numerics.coefficients import dln_weights
from firedrake_dln.numerics.history import History, Level

pytestmark = any_ranks
grids = st.lists(st.floats(0.3, 3), min_size=7, max_size=7)


def sampled(function, steps):
    times = np.cumsum([0, *steps])
    return History(tuple(Level(np.array([function(t)]), k) for t, k in zip(times, [0, *steps], strict=True))), times


@one_rank
def test_weights_on_an_even_grid_are_the_published_ones():
    """Hairer, Nørsett and Wanner, Solving Ordinary Differential Equations I, section III.1."""
    history, _ = sampled(float, [1.0] * 6)
    assert bdf.bdf_weights(history, 1.0, 2).rate == pytest.approx([1 / 2, -2, 3 / 2])
    assert bdf.bdf_weights(history, 1.0, 5).rate == pytest.approx([-1 / 5, 5 / 4, -10 / 3, 5, -5, 137 / 60])


@one_rank
@given(grids, st.integers(1, 5))
def test_estimates_are_the_defect_on_a_polynomial(steps, order):
    history, times = sampled(lambda t: (t - 4) ** (order + 1), steps)
    before, step = History(history.levels[:-1]), steps[-1]
    rate = history.combined(bdf.bdf_weights(before, step, order).rate)[0]
    defect = step * ((order + 1) * (times[-1] - 4) ** order - rate)
    assert history.combined(bdf.error_weights(history, order))[0] == pytest.approx(defect, rel=1e-5)
    assert before.combined(bdf.error_weights(before, order, step))[0] == pytest.approx(defect, rel=1e-5)


@one_rank
@pytest.mark.parametrize("order", [3, 4, 5])
def test_stability_limits_are_where_an_oscillation_grows_by_one_percent(order):
    rate = np.array(bdf.bdf_weights(sampled(float, [1.0] * 6)[0], 1.0, order).rate[::-1])
    limit = bdf.STABILITY_LIMITS[order]
    below, above = (abs(np.roots(rate - 1j * z * np.eye(order + 1)[0])).max() for z in (limit, limit + 0.02))
    assert below < 1.01 < above


@pytest.mark.parametrize("max_order", [1, 2, 3, 4, 5])
def test_order_at_the_users_own_steps(max_order):
    errors = []
    for count in (20, 40):
        p = Heat(step=0.5 / count)
        result = integrate(p.stepper(VariableOrder(max_order)), 0.5)
        errors.append(p.error())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(max_order, abs=0.4)
    assert result.orders.max() == max_order == np.median(result.orders)


def saw(ratio, teeth, count, longest=1.0):
    return np.resize(longest / ratio ** np.arange(teeth - 1.0, -1, -1), count)


def drawn_steps(seed, count):
    """Log-uniform steps, mild or wild. Most repeat after a few, since it is resonance that makes BDF unstable."""
    random = np.random.default_rng(seed)
    shortest, period = random.choice([0.5, 0.3, 0.1, 0.03, 1e-3, 1e-8]), random.choice([2, 3, 4, 5, 8, count])
    return np.resize(random_steps(period, shortest, seed=seed), count)


SAWS = [saw(ratio, teeth, 150) for ratio in (1.3, 2, 3, 9) for teeth in (2, 3, 4, 8)]
SEQUENCES = [*SAWS, saw(1.3, 50, 150), saw(1e8, 2, 150), *(drawn_steps(seed, 150) for seed in range(30))]


def admitted_run(steps, eigenvalues, max_order=5, kicks=0):
    """Solves u' = λ u from 1 at the highest admitted order. With `kicks`, from 0, and solve j adds 1 to entry j."""
    history, levels, orders = History((Level(np.full(len(eigenvalues), 0j if kicks else 1 + 0j)),)), [], []

    def solved(weights):
        factors = [rate - beta * eigenvalues for rate, beta in zip(weights.rate, weights.beta, strict=True)]
        past = history.last_values(len(factors) - 1)
        new = -sum(factor * u for factor, u in zip(factors, past, strict=False)) / factors[-1]
        levels.append(new + (np.arange(kicks) == len(levels) if kicks else 0))
        level = Level(levels[-1], weights.step, order=weights.order)
        return zero_stability.with_amplification(history.trimmed().extended(level), weights)

    for step in steps:
        history = zero_stability.thinned(history, step)
        order = min(max_order, history.newest.order + 1, len(history))
        if (weights := zero_stability.admitted_weights(history, step, order)) is None:
            history = solved(dln_weights(1.0, zero_stability.MIDPOINT_SHARE * step, 0.0))
            weights = bdf.bdf_weights(history, step - history.newest.step, 2)
        history = solved(weights)
        orders.append(weights.order)
    return np.array(levels), np.array(orders)


@one_rank
def test_perturbations_keep_the_documented_bound_on_any_steps():
    for steps in SEQUENCES:
        increments = np.diff(admitted_run(steps, np.zeros(100), kicks=100)[0], axis=0, prepend=0)
        age = np.arange(len(increments))[:, None] - np.arange(100)
        assert (abs(increments) <= 9000 * 0.945**age + 1e-9).all()


@acceptance(but=["3-40"])
@one_rank
@pytest.mark.parametrize(("max_order", "angle"), [(5, 40), (4, 40), (3, 40), (2, 90)])
def test_no_damped_mode_grows_on_any_steps(max_order, angle):
    eigenvalues = -np.outer(np.logspace(-1, 9, 150), np.exp(1j * np.radians([0, angle]))).ravel()
    for steps in SEQUENCES:
        assert abs(admitted_run(steps, eigenvalues, max_order)[0][-30:]).max() <= 1 + 1e-6


@one_rank
@pytest.mark.parametrize(
    "steps",
    [1.05 ** np.arange(200), 0.8 ** np.arange(60), 2 + np.sin(np.arange(200) / 4), np.resize([1] * 39 + [0.2], 200)],
    ids=["growing", "shrinking", "swaying", "lone short steps"],
)
def test_smooth_steps_keep_the_highest_order(steps):
    assert (admitted_run(steps, np.zeros(1))[1][4:] == 5).all()


WILD = {
    "saw": saw(9, 8, 160, 1e-2),
    "alternating": saw(1e8, 2, 61, 1e-2)[1:],
    "tripling": saw(3, 4, 100, 1e-2),
    "random": random_steps(150, 1e-8, 1e-2),
}


class Modes:
    """u' = -λ u for a slow λ and stiff ones, one in each cell."""

    def __init__(self, method):
        V = FunctionSpace(UnitIntervalMesh(16), "DG", 0)
        self.rates = Function(V).interpolate(10 ** (1 + 8 * (SpatialCoordinate(V.mesh())[0] - 1 / 32)))
        self.u = Function(V).assign(1.0)
        self.stepper = TimeStepper((Dt(self.u) + self.rates * self.u) * TestFunction(V) * dx, method, *clock(), self.u)

    def error(self):
        return abs(values(self.u) - np.exp(-float(self.stepper.t) * values(self.rates))).max()


@acceptance(but=["alternating-5"])
@pytest.mark.parametrize("max_order", [2, 3, 5])
@pytest.mark.parametrize("name", WILD)
def test_slow_and_stiff_modes_are_accurate_on_wild_steps(name, max_order):
    p = Modes(VariableOrder(max_order))
    march(p.stepper, WILD[name] / 2)
    assert p.error() < 3e-4  # The size of DLN's error in the slow modes.


@acceptance(but=["alternating"])
@pytest.mark.parametrize("name", WILD)
def test_data_in_time_are_followed_on_wild_steps(name):
    p = Heat()
    assert march(p.stepper(VariableOrder()), WILD[name], p.error).max() < 1e-5


@pytest.mark.parametrize("share", [0.1, 1e-2, 1e-8])
def test_short_steps_now_and_then_cost_no_accuracy(share):
    p = Heat()
    march(p.stepper(VariableOrder()), 0.02 * np.resize([1] * 7 + [share], 45))
    assert p.error() < 1e-8  # One step of order 2 would leave 1e-6.


@pytest.mark.parametrize("name", WILD)
def test_oscillation_is_accurate_on_wild_steps(name):
    stepper = ode(lambda t, y: as_vector([y[1], -y[0]]), [1.0, 0.0], method=VariableOrder())
    march(stepper, 5 * WILD[name])
    assert values(stepper.u0) == pytest.approx([cos(float(stepper.t)), -sin(float(stepper.t))], abs=5e-4)


@pytest.mark.parametrize("way", ["in t", "by hand", "before_solve"])
def test_multiplier_is_accurate_on_wild_steps(way):
    V, _ = interval(2, 1)
    z, (t, dt), data = Function(V * V), clock(), Constant(0.0)
    (y, force), (v, q) = split(z), TestFunctions(V * V)
    F = ((Dt(y) - force) * v + (y - (sin(t) if way == "in t" else data)) * q) * dx
    keywords = {"before_solve": lambda time: data.assign(sin(time))} if way == "before_solve" else {}
    stepper = TimeStepper(F, VariableOrder(), t, dt, z, **keywords)
    for n, step in enumerate(WILD["saw"][:64]):
        if way == "by hand":
            data.assign(sin(float(t) + step))
        march(stepper, [step])
        assert n < 16 or values(z) == pytest.approx(np.repeat([sin(float(t)), cos(float(t))], 3), abs=3e-4)


@acceptance
def test_gradient_on_wild_steps():
    V, _ = interval()
    k, u, v = Function(FunctionSpace(V.mesh(), "R", 0), val=3.0), Function(V).assign(1.0), TestFunction(V)
    steps = WILD["saw"][:40]
    with taping() as tape:
        march(TimeStepper((Dt(u) + k * u) * v * dx, VariableOrder(), *clock(), u), steps)
        J = assemble(u**2 * dx)
    reduced, T = ReducedFunctional(J, Control(k), tape=tape), steps.sum()
    assert values(reduced.derivative()) == pytest.approx(-2 * T * exp(-6 * T), rel=1e-3)
    assert taylor_test(reduced, k, Function(k.function_space(), val=0.1)) > 1.9


def test_checkpoint_on_wild_steps_keeps_the_orders(tmp_path):
    whole, resumed, steps = Heat(), Heat(), WILD["tripling"]
    first, second = whole.stepper(VariableOrder()), resumed.stepper(VariableOrder())
    march(first, steps[:30])
    save_checkpoint(tmp_path / "run.h5", first)
    load_checkpoint(tmp_path / "run.h5", second)
    orders = [march(s, steps[30:50], lambda s=s: s.readings()["order"]) for s in (first, second)]
    assert np.array_equal(*orders) and orders[0].min() < 5
    assert values(resumed.u) == pytest.approx(values(whole.u), abs=1e-10)


def test_own_steps_and_step_control_take_turns():
    p = Heat(step=1e-3)
    stepper = p.stepper(VariableOrder())
    march(stepper, [1e-3] * 8)
    integrate(AdaptiveStepper(stepper, 1e-6), 0.009)
    march(stepper, [1e-15, 1e-3, 1e-11, 1e-19, 1e-3, 1e-3])
    assert p.error() < 1e-7


@acceptance
@pytest.mark.parametrize("tol", [1e-4, 1e-8])
def test_a_tolerance_gives_no_more_error_than_with_modified_dln(tol):
    p = Phases()
    reference, runs = by_radau(p.model.form, p.t, p.dt, p.u, T=2.0, count=400), []
    for method in (VariableOrder(), ModifiedDLN()):
        p = Phases()
        steps = integrate(AdaptiveStepper(p.stepper(method), tol), 2.0).steps
        runs.append((np.abs(values(p.u) - values(reference)).max(), steps))
    assert runs[0][0] < 1.2 * runs[1][0]
    assert runs[0][1] < (1.3 if tol > 1e-5 else 0.3) * runs[1][1]


def test_output_and_events_have_the_order_of_the_step():
    stepper, errors = AdaptiveStepper(ode(lambda t, y: y * (1 - y), 0.1, method=VariableOrder()), 1e-10), []

    def compare(t, y):
        errors.append(abs(values(y)[0] - 1 / (1 + 9 * exp(-t))))

    event = Event(stepper.u0 * dx, 0.8)
    result = integrate(stepper, 9.0, output=compare, output_times=np.linspace(0, 3.5, 200), events=event)
    assert result.step_sizes.max() ** 3 > 1e-5  # A parabola would be off by far more.
    assert max(errors) < 1e-8
    assert result.t == pytest.approx(np.log(36), abs=1e-7)


def free_energies(flow, steps, restarts=()):
    stepper, seen = TimeStepper(flow.F, VariableOrder(), *clock(), flow.u), []
    for n, step in enumerate(steps):
        march(stepper, [step])
        seen.append((assemble(flow.energy.form), assemble(flow.conserved) if flow.conserved else 0.0))
        assert stepper.discrete_energy() == pytest.approx(seen[-1][0], rel=1e-12, abs=1e-15)
        if n in restarts:
            stepper.restart()
    return np.transpose(seen)


@acceptance
@pytest.mark.parametrize("build", FLOWS)
def test_free_energy_never_rises_on_wild_steps_and_across_restarts(build):
    energies, masses = free_energies(build(), random_steps(60, longest=1.0), restarts=(7, 8, 30))
    assert np.diff(energies).max() <= 1e-12 * np.abs(energies).max()
    assert energies[-1] < energies[0] - 1e-4
    assert np.ptp(masses) < 1e-11


@acceptance
@pytest.mark.parametrize("tol", [1e-1, 1e-3, 1e-6])
@pytest.mark.parametrize("build", FLOWS)
def test_free_energy_never_rises_under_step_control(build, tol):
    flow = build()
    stepper = AdaptiveStepper(TimeStepper(flow.F, VariableOrder(), *clock(), flow.u), tol, dtmax=5.0)
    energies = []
    integrate(stepper, 100.0, callbacks=lambda _: energies.append(assemble(flow.energy.form)), stop_times=[1, 40])
    assert np.diff(energies).max() <= 1e-12 * np.abs(energies).max()


class Decay:
    """Long steps carry plain BDF past the minimum of this energy."""

    def __init__(self, has_energy=True, source=0.0, **keywords):
        V, _ = interval()
        self.u, v, self.source = Function(V).assign(1.0), TestFunction(V), Constant(source)
        self.stiffness = Constant(1.0)
        self.energy = FreeEnergy(self.stiffness * self.u**2 / 2 * dx, self.u**4 / 4 * dx)
        force = self.energy.variation(self.u, v) if has_energy else derivative(self.energy.form, self.u, v)
        F = (Dt(self.u) - self.source) * v * dx + force
        self.stepper = TimeStepper(F, VariableOrder(), *clock(), self.u, **keywords)

    def levels(self, before_step=lambda time: None):
        seen = []
        for _ in range(14):
            before_step(float(self.stepper.t) + 1.5)
            march(self.stepper, [1.5])
            seen.append(values(self.u)[0])
        return np.array(seen)

    def largest_growth(self, tol=0.1, span=30.0):
        energies = [assemble(self.energy.form)]
        # The full estimate would follow the decay so closely that no step could raise the energy.
        stepper, end = AdaptiveStepper(self.stepper, tol, dtmax=2.0, estimate="paper"), float(self.stepper.t) + span
        integrate(stepper, end, callbacks=lambda _: energies.append(assemble(self.energy.form)))
        self.attempts = stepper.num_attempts
        return max(np.divide(energies[1:], energies[:-1]))


def test_plain_bdf_would_raise_the_energy():
    assert Decay(has_energy=False).largest_growth() > 1.5
    assert Decay().largest_growth() < 1


def test_source_lifts_the_law_at_no_cost_and_its_end_restores_it():
    p = Decay(source=9.0)
    with counting("DLNAttempt") as counts:
        assert p.largest_growth(1e-4, 0.3) > 1
    assert counts["DLNAttempt"] <= p.attempts  # No step has been solved twice.
    p.source.assign(0.0)
    assert p.largest_growth() < 1


def test_idle_before_solve_changes_nothing():
    levels = Decay(before_solve=lambda time: None).levels()
    assert never_rises(np.log(levels**2))
    assert np.array_equal(levels, Decay().levels())
    assert Decay(before_solve=lambda time: None).largest_growth() < 1


@pytest.mark.parametrize("method", [ModifiedDLN(), VariableOrder()], ids=repr)
def test_idle_before_solve_keeps_the_warning_of_a_rise(method):
    V, _ = interval()
    u, v = Function(V).assign(1.0), TestFunction(V)
    F = -Dt(u) * v * dx + FreeEnergy(u**2 / 2 * dx, None).variation(u, v)
    with pytest.warns(RuntimeWarning, match="energy law is lost"):
        integrate(TimeStepper(F, method, *clock(), u, before_solve=lambda time: None), 0.5)


@pytest.mark.parametrize(("name", "usual"), [("source", 0.0), ("stiffness", 1.0)])
def test_switch_in_before_solve_is_a_switch_between_steps(name, usual):
    def switch(p, time):
        getattr(p, name).assign(usual + (6.1 < time < 9.1))

    by_hand, hooked = Decay(), Decay(before_solve=lambda time: switch(hooked, time))
    assert hooked.levels() == pytest.approx(by_hand.levels(lambda time: switch(by_hand, time)), rel=1e-7)


def test_law_holds_again_after_before_solve_has_moved_the_boundary_values():
    V, _ = interval()
    u, v, data = Function(V), TestFunction(V), Constant(0.0)
    energy = FreeEnergy(u**2 / 2 * dx, u**4 / 4 * dx)

    def set_data(time):
        data.assign(0.1 * (0.1 < time < 1.2) + 0.1 * (time > 2.7) + (time > 5.7))

    F, bc = Dt(u) * v * dx + energy.variation(u, v), DirichletBC(V, data, 1)
    stepper = TimeStepper(F, VariableOrder(2), *clock(), u, bcs=bc, before_solve=set_data)
    for count in (1, 2, 12):
        stepper.restart()  # The midpoint step has the old values at its middle, and the new ones at its end.
        energies = march(stepper, [1.5] * count, lambda: assemble(energy.form))
    assert never_rises(energies[1:])


def test_data_that_before_solve_keeps_changing_lift_the_law_as_the_time_does():
    hooked = Decay(before_solve=lambda time: hooked.stiffness.assign(1 + time / 10))
    V, _ = interval()
    u, v, (t, dt) = Function(V).assign(1.0), TestFunction(V), clock()
    F = Dt(u) * v * dx + FreeEnergy((1 + t / 10) * u**2 / 2 * dx, u**4 / 4 * dx).variation(u, v)
    in_time = march(TimeStepper(F, VariableOrder(), t, dt, u), [1.5] * 14, lambda: values(u)[0])[1:]
    assert not never_rises(np.log(in_time**2))
    assert hooked.levels() == pytest.approx(in_time, rel=1e-6)
    hooked.stepper.energy_balance()
    assert float(hooked.stiffness) == pytest.approx(1 + float(t) / 10)


def test_form_without_a_law_keeps_its_order():
    V, x = interval()
    u, v = Function(V).assign(0.1), TestFunction(V)
    F = (Dt(u) - 2 * u) * v * dx + FreeEnergy(u**2 / 2 * dx, None).variation(u, v)
    with pytest.warns(RuntimeWarning, match="Terms of F besides the variation do work"):
        integrate(TimeStepper(F, VariableOrder(), *clock(0.02), u), 1.0, check_energy=True)
    assert values(u) == pytest.approx(0.1 * np.e, rel=1e-6)  # Order 2 would leave 3e-5.


def advection(V, start):
    u = Function(V).interpolate(start)
    return (Dt(u) + u.dx(0)) * TestFunction(V) * dx, u


def wave(V, start):
    z = Function(V * V)
    z.sub(0).interpolate(start)
    (u, p), (v, q) = split(z), TestFunctions(V * V)
    return ((Dt(u) - p) * v + Dt(p) * q + u.dx(0) * q.dx(0)) * dx, z


@acceptance(but=["wave-0.001"])
@pytest.mark.parametrize("rtol", [1e-3, 1e-5])
@pytest.mark.parametrize("build", [advection, wave])
def test_waves_lower_the_order_and_not_the_step(build, rtol):
    V = FunctionSpace(PeriodicUnitIntervalMesh(400), "CG", 2)
    start, results = exp(-2 * sin(pi * SpatialCoordinate(V.mesh())[0]) ** 2), []
    for method in (DLN(), VariableOrder()):
        F, u = build(V, start)
        results.append(integrate(AdaptiveStepper(TimeStepper(F, method, *clock(1e-3), u), rtol=rtol), 1.0))
    assert results[1].steps <= 1.5 * results[0].steps
    assert np.median(results[1].orders) == 2
    assert errornorm(start, u.subfunctions[0]) < rtol * results[1].steps


def test_resolved_oscillation_keeps_a_high_order():
    stepper = AdaptiveStepper(ode(lambda t, y: as_vector([y[1], -y[0]]), [1.0, 0.0], method=VariableOrder()), 1e-8)
    assert np.median(integrate(stepper, 10.0).orders) == 5
    assert values(stepper.u0) == pytest.approx([cos(10), -sin(10)], abs=2e-6)


@acceptance
@both_solvers
def test_nonlinear_storage_is_conserved(solver):
    V, x = interval()
    u, v, (t, dt) = Function(V).interpolate(1 + cos(pi * x) / 2), TestFunction(V), clock(0.01)
    F, mass = (Dt(u**3) * v + u.dx(0) * v.dx(0)) * dx, assemble(u**3 * dx)
    reference = by_radau(F, t, dt, u, T=0.5, count=200)
    assert integrate(TimeStepper(F, VariableOrder(), t, dt, u, **solver), 0.5).orders.max() == 5
    assert assemble(u**3 * dx) == pytest.approx(mass, rel=1e-9)
    assert errornorm(reference, u) < 1e-7


@pytest.mark.parametrize("first_step", [0.01, 0.012, 0.02])
def test_constraint_and_its_multiplier_have_the_full_order(first_step):
    V, _ = interval(2, 1)
    z, (t, dt) = Function(V * V), clock(first_step)
    (y, force), (v, q) = split(z), TestFunctions(V * V)
    F = ((Dt(y) - force) * v + (y - sin(t)) * q) * dx
    result = integrate(AdaptiveStepper(TimeStepper(F, VariableOrder(), t, dt, z), 1e-8), 2.0)
    assert values(z) == pytest.approx(np.repeat([sin(2), cos(2)], 3), abs=1e-6)
    assert result.steps < 60


def test_resumed_run_takes_the_steps_of_an_unbroken_one(tmp_path):
    def run(T, **keywords):
        p = Phases()
        return integrate(AdaptiveStepper(p.stepper(VariableOrder(), solver_parameters=TIGHT), 1e-6), T, **keywords), p.u

    whole, u = run(3.0)
    run(3.0, checkpoint=tmp_path / "run.h5", callbacks=lambda stepper: stepper.num_steps == 20)
    resumed, v = run(3.0, checkpoint=tmp_path / "run.h5", resume=True)
    assert whole.orders[19] == 5 and np.array_equal(resumed.orders, whole.orders)
    assert values(v) == pytest.approx(values(u), abs=1e-9)


def test_format_4_opens(tmp_path):
    """The file holds the heat equation at t = 0.4, after 20 steps."""
    p, path = Heat(step=0.02), copy_of("checkpoint_format_4.h5", tmp_path)
    with h5py.File(ROOT / "tests" / "data" / "checkpoint_format_4.h5", "r") as file:
        assert file["firedrake_dln"].attrs["format_version"] == 4
    result = integrate(p.stepper(VariableOrder()), 0.5, checkpoint=path, resume=True)
    assert result.steps == 25 and (result.orders[15:] == 5).all()
    assert p.error() < 1e-7


@one_rank
def test_orders_in_a_result(tmp_path):
    for method, has_column in ((VariableOrder(), True), (DLN(), False)):
        result = integrate(Heat(step=0.02).stepper(method), 0.2)
        result.save_csv(tmp_path / "steps.csv")
        assert result.orders[-1] == (5 if has_column else 2)
        assert ("order" in (tmp_path / "steps.csv").read_text(encoding="utf-8")) == has_column


@pytest.mark.parametrize("max_order", [0, 6, 2.5, True, "3"])
def test_bad_order(max_order):
    with pytest.raises(ValueError, match="whole number from 1 to 5"):
        VariableOrder(max_order)


def test_wave_that_sets_in_at_the_users_own_steps():
    V = FunctionSpace(PeriodicUnitIntervalMesh(64), "CG", 1)
    (x,), v, (t, dt) = SpatialCoordinate(V.mesh()), TestFunction(V), clock()
    u = Function(V).interpolate(exp(-50 * (x - 0.5) ** 2))
    F = (Dt(u) + (1 + tanh((t - 1) / 0.1)) / 2 * u.dx(0)) * v * dx
    norms = march(TimeStepper(F, VariableOrder(), t, dt, u), [0.02] * 150, lambda: norm(u))
    assert norms.max() < 1.01 * norms[0]


def test_penalty_does_not_hide_that_advection_oscillates():
    V, x = interval(100, 1)
    u, v = Function(V).interpolate(sin(pi * x) ** 4), TestFunction(V)
    F = ((Dt(u) + u.dx(0)) * v + 1e-6 * u.dx(0) * v.dx(0)) * dx + 1e12 * u * v * ds
    before = norm(u)
    integrate(TimeStepper(F, VariableOrder(), *clock(0.01), u), 2.0)
    assert norm(u) < 1.01 * before  # Between two walls the equation keeps or loses its norm.
