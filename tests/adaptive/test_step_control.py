import numpy as np
import pytest
from catalogue import PROBLEMS, Phases, ode
from firedrake import *
from irksome import Dt
from scipy.integrate import solve_ivp
from support import *

from firedrake_dln import *

pytestmark = any_ranks


@pytest.mark.parametrize("theta", THETAS)
@pytest.mark.parametrize(
    ("right_side", "exact", "factor"),
    [(lambda t, y: exp(t), np.exp, 1.1), (lambda t, y: -y, lambda t: np.exp(-t), 1.5)],
    ids=["f(t)", "-u"],
)
def test_estimate_matches_the_true_local_error(theta, right_side, exact, factor):
    stepper, steps = ode(right_side, 1.0, method=DLN(theta)), 0.01 * 1.05 ** np.arange(30)
    levels = march(stepper, steps, lambda: values(stepper.u0)[0])
    time, step = float(stepper.t), 1.05 * steps[-1]
    stepper.dt.assign(step)
    estimate, used = AdaptiveStepper(stepper, tol=1.0).advance()
    assert (used, len(levels)) == (step, 31)

    stepper.u0.assign(exact(time))
    stepper.set_history(Function(stepper.u0.function_space()).assign(exact(time - steps[-1])), steps[-1])
    march(stepper, [step])
    assert 1 / factor < abs(values(stepper.u0)[0] - exact(time + step)) / estimate < factor


@pytest.fixture(scope="module")
def reference():
    p = Phases()
    return values(by_radau(p.model.form, p.t, p.dt, p.u, T=3.0, count=300))


def controlled(scheme, step=0.01, time=0.0, **control):
    p = Phases(step=step, time=time)
    return p, AdaptiveStepper(p.stepper(scheme()), **control)


@every_scheme
@pytest.mark.parametrize(("start", "control"), [(1.0, {"tol": 1e-6}), (0.0, {"rtol": 1e-6})], ids=["steady", "zero"])
def test_estimate_of_zero_lets_the_step_grow(scheme, start, control):
    p, stepper = controlled(scheme, dtmax=5.0, **control)
    p.u.assign(start)
    result = integrate(stepper, 25.0)
    assert (result.step_sizes.max(), result.rejections) == (5.0, 0)
    assert values(p.u) == pytest.approx(start, abs=1e-9)


def test_solution_that_is_linear_in_time():
    stepper = AdaptiveStepper(ode(lambda t, y: Constant(2.0), 0.0), tol=1e-9, dtmax=10)
    assert integrate(stepper, 100.0).steps < 25
    assert values(stepper.u0) == pytest.approx([200])


@acceptance(but=["ModifiedDLN"])
@every_scheme
def test_first_step_may_be_far_off(scheme, reference):
    errors, counts = [], []
    for first in (0.02, 20.0, 2e-8):
        p, stepper = controlled(scheme, first, tol=1e-6)
        counts.append(integrate(stepper, 3.0).steps)
        errors.append(abs(values(p.u) - reference).max())
    assert max(errors) < min(1.3 * errors[0], 1e-3)
    assert max(counts) < counts[0] + 25


@acceptance(but=["ge-ModifiedDLN"])
@every_scheme
@pytest.mark.parametrize("comparison", [gt, ge])
def test_source_that_switches_on_at_a_stop_time(scheme, comparison):
    p = Phases()
    p.u.assign(1.0)
    p.model = AllenCahn(p.u, p.epsilon, conditional(comparison(p.t, 50), 1.0, 0.0))
    result = integrate(AdaptiveStepper(p.stepper(scheme()), tol=1e-7), 51.0, stop_times=[50])
    expected = solve_ivp(lambda t, y: 1 + y - y**3, (0, 1), [1.0], rtol=1e-11, atol=1e-12).y[0, -1]
    assert 50 in result.times
    assert (result.times <= 50).sum() < 30
    assert values(p.u) == pytest.approx(expected, abs=3e-5)


@acceptance(but=["1.0"])
@pytest.mark.parametrize("theta", THETAS)
def test_jump_that_nobody_announced(theta):
    stepper = ode(lambda t, y: conditional(gt(t, 1), 1.0, 0.0) - y, 1.0, method=DLN(theta))
    result = integrate(AdaptiveStepper(stepper, tol=1e-7), 2.0)
    assert values(stepper.u0) == pytest.approx([exp(-2) + 1 - exp(-1)], abs=5e-3)
    assert result.steps < 400


@every_scheme
def test_tolerance_out_of_reach(scheme):
    p, stepper = controlled(scheme, 0.5, tol=1e-12, dtmin=0.1)
    with pytest.raises(StepControlError, match=r"t = 0: with dt = 0.1 the error estimate is .* lower dtmin") as caught:
        stepper.advance()
    assert (caught.value.time, caught.value.step) == (0, 0.1)
    assert caught.value.estimate > 1e-12
    assert np.array_equal(values(p.u), values(p.start))


@acceptance
@every_scheme
def test_blow_up_ends_the_run(scheme):
    V = FunctionSpace(UnitIntervalMesh(1), "DG", 0)
    y, v = Function(V).assign(1.0), TestFunction(V)
    energy = FreeEnergy(None, -(y**4) / 4 * dx, concave=-(y**4) / 4 * dx)
    stepper = TimeStepper(Dt(y) * v * dx + energy.variation(y, v), scheme(), *clock(), y)
    with pytest.raises(StepControlError, match="blows up") as caught:
        integrate(AdaptiveStepper(stepper, rtol=1e-4), 1.0)
    assert caught.value.time == float(stepper.t) == pytest.approx(0.5, abs=0.01)
    assert caught.value.result.reason == "failed"
    assert 1e3 < values(y)[0] < np.inf


@acceptance
def test_step_is_cut_after_a_solve_that_is_not_finite():
    stepper = AdaptiveStepper(ode(lambda t, y: -y * ln(y) - 5 * y, 1.0, step=50.0), tol=1e-6)
    assert integrate(stepper, 50.0).rejections >= 1
    assert values(stepper.u0) == pytest.approx([exp(-5)], abs=1e-5)


@acceptance
@every_scheme
def test_tolerance_for_each_field(scheme):
    V = FunctionSpace(UnitIntervalMesh(1), "DG", 0)
    z, errors = Function(V * V), []
    large, small = split(z)
    energy = FreeEnergy((0.01 * large**2 + 10 * small**2) / 2 * dx, small**4 * dx, concave=-(small**4) * dx)
    F = inner(Dt(z), TestFunction(V * V)) * dx + energy.variation(z, TestFunction(V * V))
    for control in ({"tol": 1.0}, {"tol": [1.0, 1e-12]}, {"rtol": [1e-6, 1e-6]}):
        z.sub(0).assign(1e6)
        z.sub(1).assign(1e-6)
        integrate(AdaptiveStepper(TimeStepper(F, scheme(), *clock(), z), **control), 0.3)
        errors.append(abs(values(z)[1] / (1e-6 * exp(-3)) - 1))
    assert max(errors[1:]) < 2e-3 < errors[0]


def test_own_norm():
    def steps(**control):
        return integrate(controlled(DLN, **control)[1], 3.0).steps

    assert steps(tol=1e-2, norm=lambda error: 1e3 * norm(error)) == pytest.approx(steps(tol=1e-5), abs=1)


@every_scheme
def test_late_times_take_the_same_steps(scheme):
    (early, first), (late, second) = controlled(scheme, tol=1e-6), controlled(scheme, time=1e9, tol=1e-6)
    assert integrate(second, 1e9 + 3).step_sizes == pytest.approx(integrate(first, 3.0).step_sizes, rel=1e-9)
    assert values(late.u) == pytest.approx(values(early.u), abs=1e-12)


def solved(name, tolerances, **keywords):
    right_side, start, T = PROBLEMS[name]
    expected = solve_ivp(right_side, (0, T), start, method="Radau", rtol=1e-11, atol=1e-14).y[:, -1]
    for tol in tolerances:
        stepper = AdaptiveStepper(ode(lambda t, y: as_vector(right_side(t, y)), start, **keywords), tol)
        result = integrate(stepper, T)
        yield np.linalg.norm(values(stepper.u0) - expected), result


@acceptance
@pytest.mark.parametrize("name", ["oscillator", "Robertson"])
@one_rank
def test_global_error_falls_with_the_tolerance_over_four_decades(name):
    tolerances = 10.0 ** -np.arange(5, 10)
    errors = [error for error, _ in solved(name, tolerances)]
    assert np.polyfit(np.log(tolerances), np.log(errors), 1)[0] == pytest.approx(2 / 3, abs=0.1)
    assert (np.diff(errors) < 0).all()


@acceptance
def test_kept_jacobian_does_not_disturb_a_stiff_run():
    runs = (solved("Robertson", [1e-6, 1e-7], **keywords) for keywords in ({}, {"solver_parameters": TIGHT}))
    for (error, result), (tight_error, tight_result) in zip(*runs, strict=True):
        assert result.steps == pytest.approx(tight_result.steps, rel=0.05)
        assert error == pytest.approx(tight_error, rel=0.25)


@acceptance
@pytest.mark.parametrize(("name", "bound"), [("Robertson", 3e-5), ("van der Pol", 1e-3)])
@one_rank
def test_stiff_classics_against_scipy(name, bound):
    ((error, result),) = solved(name, [1e-7])
    assert error < bound
    assert result.rejections < 0.1 * result.steps
    assert result.steps < 6300
