"""What users do between steps."""

import numpy as np
import pytest
from catalogue import Heat, Phases, ode
from firedrake import *
from irksome import Dt, RadauIIA
from support import *

from firedrake_dln import DLN, TimeStepper, integrate


@every_scheme
@pytest.mark.parametrize("edit", ["assign", "kept view"])
def test_edit_of_u_starts_afresh(scheme, edit):
    p, fresh = Phases(), Phases()
    stepper, view = p.stepper(scheme()), p.u.dat.data
    march(stepper, [0.1] * 4)
    if edit == "assign":
        p.u.assign(p.start)
    else:
        view[:] = values(p.start)
    march(stepper, [0.1] * 3)
    march(fresh.stepper(scheme()), [0.1] * 3)
    assert values(p.u) == pytest.approx(values(fresh.u), abs=1e-9)


@every_scheme
def test_restart_is_a_fresh_start(scheme):
    p, fresh = Phases(), Phases()
    stepper = p.stepper(scheme())
    march(stepper, [0.1] * 3)
    fresh.u.dat.data[:] = values(p.u)
    stepper.restart()
    march(stepper, [0.1] * 2)
    march(fresh.stepper(scheme()), [0.1] * 2)
    assert values(p.u) == pytest.approx(values(fresh.u), abs=1e-9)


@pytest.mark.parametrize("move", [lambda t: None, lambda t: t.assign(float(t) - 5)], ids=["never", "backward"])
def test_t_does_not_matter_to_an_autonomous_form(move):
    p, usual = Phases(step=0.1), Phases()
    stepper = p.stepper(DLN())
    for _ in range(5):
        stepper.advance()
        move(p.t)
    march(usual.stepper(DLN()), [0.1] * 5)
    assert values(p.u) == pytest.approx(values(usual.u), abs=1e-12)


def test_rewound_t_forgets_levels_of_other_times():
    stepper = ode(lambda t, y: 2 * t, 0.0)
    march(stepper, [0.25] * 4)
    stepper.t.assign(0.0)
    march(stepper, [0.25] * 4)
    assert values(stepper.u0) == pytest.approx([2.0])


def test_loop_written_for_irksomes_bdf():
    p = Heat(step=0.02)
    stepper = p.stepper(startup_parameters={"tableau": RadauIIA(1), "num_startup_steps": 4}, stage_type="value")
    stepper.startup()
    p.t.assign(stepper.startup_t)
    march(stepper, [0.02] * 9)
    assert float(p.t) == pytest.approx(0.2)
    assert p.error() < 2e-4


@both_solvers
def test_constant_jacobian_follows_dt(solver):
    kept, plain = Heat(), Heat()
    steps = [0.1, 0.1, 0.1, 0.03, 0.03, 0.03, 0.2, 0.2]
    keywords = {"solver_parameters": {**TIGHT, "snes_type": "ksponly"}} if solver else {}
    march(kept.stepper(constant_jacobian=True, **keywords), steps)
    march(plain.stepper(solver_parameters=TIGHT), steps)
    assert values(kept.u) == pytest.approx(values(plain.u), abs=1e-10)


@both_solvers
def test_coefficient_of_a_matrix_may_change(solver):
    rate = Constant(1.0)
    stepper = ode(lambda t, y: -rate * y, 1.0, method=DLN(1), **solver)
    march(stepper, [0.5])
    rate.assign(2.0)
    march(stepper, [0.5])
    assert values(stepper.u0) == pytest.approx([0.75 / 1.25 * 0.5 / 1.5])


@every_scheme
@pytest.mark.parametrize("sliver", [1e-16, 1e-12, 1e-8, 1e-5])
def test_sliver_of_a_step_costs_no_accuracy(scheme, sliver):
    p = Phases()
    stepper = p.stepper(scheme())
    fine = values(rerun(stepper, p.start, [1 / 200] * 200))
    usual = values(rerun(stepper, p.start, [0.05] * 20))
    broken = values(rerun(stepper, p.start, [0.05] * 9 + [0.05 - sliver, sliver] + [0.05] * 10))
    assert abs(broken - fine).max() < 1.5 * abs(usual - fine).max()


@stable_schemes
@pytest.mark.parametrize("theta", THETAS)
def test_jumps_of_dt_by_a_thousand(scheme, theta):
    p = Phases()
    stepper = p.stepper(scheme(theta))
    energies = march(stepper, [2e-3, 2e-3, 2, 2, 2e-3, 2, 2e-3, 2e-3, 2, 2], stepper.discrete_energy)
    assert never_rises(energies)
    assert abs(values(p.u)).max() < 3


@both_solvers
def test_failed_solve_changes_nothing(solver):
    poison = Constant(0.0)
    failing, clean = (ode(lambda t, y: -y + ln(1 + poison), 1.0, **solver) for _ in range(2))
    march(failing, [0.1] * 3)
    before, time = values(failing.u0), float(failing.t)
    poison.assign(-2.0)
    with pytest.raises(ConvergenceError):
        failing.advance()
    assert np.array_equal(values(failing.u0), before)
    assert (float(failing.t), float(failing.dt), failing.solver_stats()[0]) == (time, 0.1, 3)
    poison.assign(0.0)
    march(failing, [0.1] * 2)
    march(clean, [0.1] * 5)
    assert values(failing.u0) == pytest.approx(values(clean.u0), abs=1e-12)


def test_step_without_a_solution_raises():
    stepper = ode(lambda t, y: y**2, 1.0, step=2.0)
    with pytest.raises(ConvergenceError):
        stepper.advance()
    march(stepper, [0.01] * 10)
    assert values(stepper.u0) == pytest.approx([1 / 0.9], rel=1e-4)


def test_strang_splitting_with_two_steppers_on_one_u():
    first = ode(lambda t, y: y, 0.1, solver_parameters=TIGHT)
    y, t = first.u0, first.t
    F = (Dt(y) + y**2) * TestFunction(y.function_space()) * dx
    second = TimeStepper(F, DLN(), t, Constant(1.0), y, solver_parameters=TIGHT)
    errors = []
    for count in (10, 20):
        y.assign(0.1)
        for _ in range(count):
            for stepper, share in ((first, 0.5), (second, 1), (first, 0.5)):
                stepper.dt.assign(share / count)
                stepper.advance()
        errors.append(abs(values(y)[0] - 1 / (1 + 9 * exp(-1))))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.25)
    assert first.solver.options_prefix != second.solver.options_prefix


def test_time_that_is_moved_by_the_next_step_gets_one_warning():
    stepper = ode(lambda t, y: 1 + t - y, 0.0, adaptive_parameters={"tol": 1e-4})
    with pytest.warns(RuntimeWarning, match="step that advance.. returns") as caught:
        for _ in range(6):
            stepper.advance()
            stepper.t.assign(stepper.t + stepper.dt)
    assert len(caught) == 1


@pytest.mark.parametrize("interval", [1, 2, 5])
def test_edits_under_step_control_do_not_shorten_the_step(interval):
    def limiter(stepper):
        if stepper.num_steps % interval == 0:
            stepper.u0.dat.data[:] *= 1 + 1e-14

    plain, edited = (ode(lambda t, y: -y, 1.0, method=DLN(1), adaptive_parameters={"rtol": 1e-6}) for _ in range(2))
    assert integrate(edited, 3.0, callbacks=limiter).steps < 1.5 * integrate(plain, 3.0).steps
    assert values(edited.u0) == pytest.approx([exp(-3)], rel=2e-4)
