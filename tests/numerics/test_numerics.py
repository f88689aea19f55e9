"""The layer of plain numbers: weights, estimates, history and controllers."""

import math
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from firedrake_dln.numerics import newton
from firedrake_dln.numerics.coefficients import DEFAULT_THETA, dln_weights
from firedrake_dln.numerics.controllers import DefaultController, PaperController, PIController
from firedrake_dln.numerics.estimate import error_constant, error_weights, prediction_weights
from firedrake_dln.numerics.history import History, Level
from firedrake_dln.numerics.krylov import gmres
from firedrake_dln.numerics.scaling import equilibration

floats = partial(st.floats, allow_subnormal=False)  # Firedrake's kernels flush them to zero.
thetas = floats(0, 1)
ratios = floats(-3, 3).map(lambda exponent: 10**exponent)
mild_steps = st.lists(floats(0.3, 3), min_size=5, max_size=5)


def sampled(function, steps, theta):
    times = np.cumsum([0, *steps])
    levels = (Level(np.array([function(time)]), step, theta) for time, step in zip(times, [0, *steps], strict=True))
    return History(tuple(levels)), times


def applied(weights, history):
    return sum(weight * array[0] for weight, array in history.weighted(weights))


@given(thetas, ratios, st.tuples(*[floats(-1, 1)] * 3))
def test_g_stability_identity(theta, ratio, z):
    weights = dln_weights(theta, ratio, 1.0)
    e = (ratio - 1) / (ratio + 1)
    gamma = -math.sqrt(theta * (1 - theta**2) / 2) / (1 + e * theta) * np.array([-(1 + e) / 2, 1, -(1 - e) / 2])
    older, newer = ((1 + theta) / 4 * z[i + 1] ** 2 + (1 - theta) / 4 * z[i] ** 2 for i in (0, 1))
    product = np.dot(weights.alpha, z) * np.dot(weights.beta, z)
    assert product == pytest.approx(newer - older + np.dot(gamma, z) ** 2, rel=1e-9, abs=1e-9)


@given(thetas, ratios)
def test_order_conditions(theta, ratio):
    weights, times = dln_weights(theta, ratio, 1.0), np.array([-1.0, 0.0, ratio])
    assert sum(weights.beta) == pytest.approx(1)
    assert np.dot(weights.beta, times) == pytest.approx(weights.stage_offset, abs=1e-9)
    for power, slope in enumerate([0, 1, 2 * weights.stage_offset]):
        assert np.dot(weights.rate, times**power) == pytest.approx(slope, rel=1e-8, abs=1e-8)


@given(thetas, ratios, st.tuples(*[floats(-1, 1)] * 3))
def test_filters_turn_the_step_into_backward_euler(theta, ratio, z):
    weights = dln_weights(theta, ratio, 1.0)
    euler = (np.dot(weights.beta, z) - np.dot(weights.prefilter, z[:2])) / weights.backward_euler_step
    assert euler == pytest.approx(np.dot(weights.rate, z), rel=1e-7, abs=1e-7)


@pytest.mark.parametrize(("theta", "factor"), [(0, 1), (2 / 3, 0.63), (DEFAULT_THETA, 0.38), (1, 1)])
def test_damping_of_stiff_modes(theta, factor):
    assert abs(np.roots(dln_weights(theta, 1, 1).beta[::-1])).max() == pytest.approx(factor, abs=0.005)


def test_error_constant_of_the_midpoint_rule():
    assert error_constant(dln_weights(1, 1, 1)) == pytest.approx(-1 / 24)


@pytest.mark.parametrize(("theta", "D"), [(1, 1), (DEFAULT_THETA, 1.0556), (2 / 3, 1.1944)])
def test_prediction_misses_a_cubic_by_the_known_constant(theta, D):
    history, times = sampled(lambda time: time**3 / 6, [1] * 4, theta)
    miss = (times[-1] + 1) ** 3 / 6 - applied(prediction_weights(history, 1.0), history)
    assert miss == pytest.approx(D, abs=1e-4)


@given(thetas, mild_steps)
def test_estimate_is_the_truncation_error_on_any_cubic(theta, steps):
    def cubic(time):
        return time**3 / 6 - 2 * time**2 + time

    history, times = sampled(cubic, steps, theta)
    weights = dln_weights(theta, steps[-1], steps[-2])
    stage = times[-2] + weights.stage_offset
    defect = (stage**2 / 2 - 4 * stage + 1 - np.dot(weights.rate, cubic(times[-3:]))) / weights.rate[2]
    assert applied(error_weights(history), history) == pytest.approx(defect, rel=1e-6, abs=1e-9)


@given(mild_steps, floats(0, 1))
def test_interpolation_is_exact_on_parabolas(steps, share):
    history, times = sampled(lambda time: time**2 - time, steps, 1.0)
    time = times[-1] - share * steps[-1]
    value = sum(weight * level.values[0] for weight, level in history.interpolation(time - times[-1]))
    assert value == pytest.approx(time**2 - time, abs=1e-9)


@pytest.mark.parametrize(("error", "factor"), [(0, 1.5), (1, 0.8), (0.512, 1), (1e9, 0.2)])
def test_paper_controller(error, factor):
    assert PaperController().after_acceptance([(2.0, error)]) == pytest.approx(2 * factor)


@pytest.mark.parametrize("controller", [DefaultController(), PaperController(), PIController()])
@pytest.mark.parametrize("first", [1e-4, 0.99])
def test_controllers_settle_just_below_the_tolerance(controller, first):
    outcomes, step = [], first
    for _ in range(200):
        outcomes.append((step, step**3))
        step = controller.after_acceptance(outcomes[-8:])
    assert 0.25 < step**3 < 0.9
    assert max(error for _, error in outcomes) <= 1
    assert controller.after_rejection(1.0, 1.001) < 0.95


@given(floats(1e-3, 1e6), floats(0, 0.49))
def test_error_that_newton_leaves_is_the_sum_of_the_corrections_to_come(correction, contraction):
    to_come = correction * sum(contraction**n for n in range(1, 400))
    assert newton.error_left(correction, contraction) == pytest.approx(to_come)


@given(floats(0.02, 0.9))
def test_slow_iterations_pay_for_a_new_jacobian(rate):
    lag = newton.JacobianLag()
    lag.renew()
    for _ in range(newton.JACOBIAN_COST):
        assert not lag.is_due
        lag.note(rate, 1)
    assert lag.is_due


@given(floats(0, 1e20), st.none() | floats(0, 1), floats(1, 1e9))
def test_linear_tolerance_stays_in_its_range(error, rate, understatement):
    tolerance = newton.linear_tolerance(error, rate, understatement)
    assert newton.TIGHTEST_SOLVE <= tolerance <= newton.LOOSEST_SOLVE


@given(st.integers(0, 999), st.integers(1, 50), ratios)
def test_gmres_solves_in_any_units(seed, size, unit):
    rng = np.random.default_rng(seed)
    matrix, known = np.eye(size) + 0.4 * rng.standard_normal((size, size)) / math.sqrt(size), rng.standard_normal(size)
    scales = unit ** rng.integers(-3, 4, size)
    solution, share, _ = gmres(
        lambda x: matrix @ (x / scales) * scales, matrix @ known * scales, scales, lambda x: x, 1e-9, 500
    )
    assert share <= 1e-9
    assert solution / scales == pytest.approx(known, abs=1e-6)


@given(st.integers(0, 999))
def test_equilibrated_matrix_has_no_units(seed):
    rng = np.random.default_rng(seed)
    plain = rng.uniform(0.1, 1, (4, 4)) * (np.eye(4) + rng.integers(0, 2, (4, 4)))
    scaled = plain * np.outer(*10.0 ** rng.integers(-12, 12, (2, 4)))
    first, second = (np.outer(*equilibration(matrix)) * matrix for matrix in (plain, scaled))
    assert second == pytest.approx(first, rel=1e-6)
