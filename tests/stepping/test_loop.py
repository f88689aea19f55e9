"""The loop of a step, the schemes' formulas and step control, on equations in NumPy."""

import json
from dataclasses import replace

import numpy as np
import pytest
from catalogue import PROBLEMS
from firedrake import ConvergenceError
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy_system import BdfOde, Ode, controlled, start, steps_until
from scipy.integrate import solve_ivp
from support import THETAS, uneven

from firedrake_dln import StepControlError
from firedrake_dln.stepping.loop import Control, passing_step

both_kinds = pytest.mark.parametrize("kind", [Ode, BdfOde])


def logistic(t, y):
    return y * (1 - y)


def newest(state):
    return state.history.newest.values


def fixed_steps(system, state, steps):
    for step in steps:
        state = passing_step(Control(system).first_trial(state, state.time, step)).state
        yield state


@pytest.mark.parametrize("theta", THETAS)
def test_dln_has_order_two_on_uneven_steps(theta):
    ends = [[*fixed_steps(Ode(logistic, 1, theta), start([0.1]), uneven(n))][-1] for n in (32, 64)]
    coarse, fine = (abs(newest(state)[0] - 1 / (1 + 9 / np.e)) for state in ends)
    assert np.log2(coarse / fine) == pytest.approx(2, abs=0.1)


@settings(max_examples=50)
@given(st.floats(0.05, 1), st.lists(st.floats(-4, 3), min_size=3, max_size=20))
def test_g_norm_never_rises_on_any_steps(theta, exponents):
    system = Ode(lambda t, y: [30 * y[1] - y[0], -30 * y[0] - 100 * y[1]], 2, theta)
    histories = [state.history for state in fixed_steps(system, start([1, 1]), 10.0 ** np.array(exponents))]
    norms = [(1 + theta) * sum(h.newest.values**2) + (1 - theta) * sum(h.previous.values**2) for h in histories]
    rises = [b - a for a, b, h in zip(norms, norms[1:], histories[1:], strict=False) if len(h) > 2]
    assert max(rises, default=0) <= 1e-12


@both_kinds
@pytest.mark.parametrize("name", PROBLEMS)
def test_step_control_agrees_with_radau(kind, name):
    f, y, T = PROBLEMS[name]
    expected = solve_ivp(f, (0, T), y, "Radau", rtol=1e-9, atol=1e-13).y[:, -1]
    accepted = steps_until(controlled(kind(f, len(y)), [1e-10] * len(y), 1e-6), start(y), 1e-4, T)
    assert newest(accepted[-1].state) == pytest.approx(expected, rel=2e-3)


@both_kinds
def test_local_errors_meet_the_tolerance(kind):
    accepted = steps_until(controlled(kind(lambda t, y: 0 * y + np.cos(t), 1), 1e-6), start([0]), 0.1, 20)
    errors = np.diff([newest(step.state)[0] - np.sin(step.state.time) for step in accepted])
    assert 1e-7 < np.quantile(np.abs(errors), 0.9) < 1.5e-6


def test_variable_order_climbs_and_saves_steps():
    f, y, T = PROBLEMS["oscillator"]
    low, high = (steps_until(controlled(kind(f, 2), 1e-9), start(y), 1e-3, T) for kind in (Ode, BdfOde))
    assert high[-2].state.history.newest.order == 5 and len(high) < len(low) / 5


@both_kinds
def test_state_alone_decides_the_next_step(kind):
    f, y, _ = PROBLEMS["van der Pol"]
    control = controlled(kind(f, 2), 1e-4)
    whole = steps_until(control, start(y), 1e-3, 90)
    middle = whole[len(whole) // 3]
    other = controlled(kind(f, 2), 1e-4)
    stored = json.loads(json.dumps(control.stored(middle.state), default=float))
    for driver, state in ((control, middle.state), (other, other.restored(replace(middle.state, parts={}), stored))):
        again = steps_until(driver, state, middle.next_step, 90)
        assert [step.state.time for step in again] == [step.state.time for step in whole[len(whole) // 3 + 1 :]]
        assert (newest(again[-1].state) == newest(whole[-1].state)).all()


def test_check_turns_down_a_step_that_meets_the_tolerance():
    def short_enough(candidate):
        return candidate if candidate.trial.step <= 0.05 else replace(candidate.trial, step=candidate.trial.step / 2)

    accepted = steps_until(controlled(Ode(logistic, 1), 1.0), start([0.1]), 1.0, 1.0, [short_enough])
    assert max(step.state.last_step for step in accepted) <= 0.05 and accepted[-1].state.steps == len(accepted)
    assert newest(accepted[-1].state) == pytest.approx(1 / (1 + 9 / np.e), rel=1e-3)


@both_kinds
def test_failed_solve_is_retried_only_under_step_control(kind):
    system = kind(lambda t, y: y**2, 1)  # The solution is 1 / (1 - t).
    with pytest.raises(ConvergenceError):
        steps_until(Control(system), start([1]), 0.9, 0.9)
    assert newest(steps_until(controlled(system, 1e-6), start([1]), 0.9, 0.9)[-1].state) == pytest.approx(10, rel=2e-2)
    with pytest.raises(StepControlError) as failure:
        steps_until(controlled(system, rtol=1e-4), start([1]), 0.9, 2.0)
    assert failure.value.time == pytest.approx(1, abs=2e-2)
