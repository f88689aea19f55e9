"""The driver, and its parts in a user's own loop."""

import logging
import re

import numpy as np
import pytest
from catalogue import Phases, ode
from firedrake import *
from irksome import Dt, GaussLegendre, RadauIIA
from support import *

from firedrake_dln import *

pytestmark = any_ranks


def decay(tol=1e-7, **keywords):
    return AdaptiveStepper(ode(lambda t, y: -y, 1.0, **keywords), tol)


def recorder():
    seen = []
    return seen, lambda time, u: seen.append((time, values(u)[0]))


@pytest.mark.parametrize(("T", "steps"), [(0.0, 0), (0.03, 1), (1.0, 10), (1.05, 11), (1 + 1e-15, 10)])
def test_fixed_steps_land_on_the_end(T, steps):
    stepper = ode(lambda t, y: 2 * t, 0.0)
    result = integrate(stepper, T)
    assert (result.t, float(stepper.t), result.steps, result.reason) == (T, T, steps, "finished")
    assert values(stepper.u0) == pytest.approx([T**2])
    assert float(stepper.dt) == 0.1


@pytest.mark.parametrize(
    "keywords", [{"method": GaussLegendre(2)}, {"method": RadauIIA(2), "adaptive_parameters": {"tol": 1e-2}}]
)
def test_irksomes_steppers_are_driven_too(keywords):
    stepper, (seen, write) = ode(lambda t, y: -y, 1.0, **keywords), recorder()
    assert integrate(stepper, 1.03, output=write, output_times=[0.55]).t == 1.03
    assert values(stepper.u0) == pytest.approx([exp(-1.03)], abs=1e-5)
    assert seen == [(0.55, pytest.approx(exp(-0.55), abs=1e-4))]


@every_scheme
def test_output_is_delivered_once_and_changes_no_step(scheme):
    def run(**keywords):
        return integrate(AdaptiveStepper(Phases().stepper(scheme()), 1e-5), 2.0, **keywords)

    plain, (seen, write) = run(), recorder()
    near_steps = [np.nextafter(plain.times[5], side) for side in (0, 9)]
    times = sorted({*np.linspace(0, 2, 501), *near_steps, plain.times[7], np.nextafter(2, 0), np.nextafter(2, 9)})
    assert np.array_equal(run(output=write, output_times=times).step_sizes, plain.step_sizes)
    assert [time for time, _ in seen] == times


def test_output_is_as_accurate_as_the_steps():
    errors = []
    for step in (0.1, 0.05):
        seen, write = recorder()
        integrate(ode(lambda t, y: -y, 1.0, step), 1.0, output=write, output_times=np.linspace(0.3, 1, 37))
        errors.append(max(abs(value - exp(-time)) for time, value in seen))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.2)


@every_scheme
@pytest.mark.parametrize("tol", [1e-5, 8e-6, 6e-6])
def test_step_does_not_collapse_after_a_short_leg(scheme, tol):
    stepper = AdaptiveStepper(Phases().stepper(scheme()), tol)
    usual = integrate(stepper, 1.0).step_sizes[-3]
    for T in (1 + 1e-13, 1 + 1e-7):
        integrate(stepper, T)
    assert integrate(stepper, 2.0).step_sizes[1:-2].min() > usual / 3


def test_callback_ends_the_run():
    result = integrate(decay(), 9.0, callbacks=[lambda stepper: None, lambda stepper: float(stepper.t) > 1])
    assert result.reason == "callback"
    assert result.times[-2] <= 1 < result.t


def test_callback_changes_the_data_at_a_stop_time():
    source = Constant(0.0)
    stepper = AdaptiveStepper(ode(lambda t, y: source - y, 0.0), 1e-8)
    integrate(stepper, 3.0, stop_times=[2.0], callbacks=lambda s: source.assign(float(s.t) >= 2) and None)
    assert values(stepper.u0) == pytest.approx([1 - exp(-1)], abs=1e-5)


def test_steady_state():
    result = integrate(decay(1e-8), 100.0, steady_state=1e-3)
    assert (result.reason, result.t) == ("steady_state", pytest.approx(np.log(1e3), abs=0.15))


@pytest.mark.parametrize("kind", ["form", "callable"])
def test_event_is_located_within_the_step(kind):
    stepper = decay()
    functional = stepper.u0 * dx if kind == "form" else lambda u: values(u)[0]
    rising, later, half = Event(functional, 0.8, direction=1), Event(functional, 0.4999), Event(functional, 0.5)
    result = integrate(stepper, 9.0, events=[rising, later, half])
    assert (result.reason, result.event, result.times[-1]) == ("event", half, float(stepper.t))
    assert result.t == pytest.approx(np.log(2), abs=5e-5)
    assert values(stepper.u0) == pytest.approx([0.5], abs=1e-9)
    assert integrate(stepper, 2.0, events=half).reason == "finished"
    assert values(stepper.u0) == pytest.approx([exp(-2)], abs=2e-5)


def test_parts_work_in_a_users_own_loop():
    stepper, (seen, write) = decay(), recorder()
    output, is_steady, event = Output(write, [0, 0.5]), SteadyState(1e-9), Event(stepper.u0 * dx, 0.25)
    output.start(stepper)
    while True:
        _, used = stepper.advance()
        stepper.t.assign(float(stepper.t) + used)
        happened = event(stepper)
        output(stepper)
        if happened or is_steady(stepper):
            break
    assert float(stepper.t) == pytest.approx(np.log(4), abs=1e-4)
    assert np.array(seen) == pytest.approx(np.array([(0, 1), (0.5, exp(-0.5))]), abs=2e-5)


@one_rank
def test_result_holds_the_record(tmp_path):
    p = Phases(step=5.0)
    stepper = AdaptiveStepper(p.stepper(ModifiedDLN()), 1e-5)
    result = integrate(stepper, 2.0)
    assert np.cumsum(result.step_sizes) == pytest.approx(result.times)
    assert result.errors.max() <= 1e-5
    assert result.energies[-1] == stepper.discrete_energy() == pytest.approx(assemble(p.model.energy.form), rel=1e-2)
    assert (result.steps, result.nonlinear_iterations.sum(), result.linear_iterations.sum()) == stepper.solver_stats()
    assert result.rejections == stepper.num_rejections > 0

    result.save_csv(tmp_path / "run.csv")
    table = np.genfromtxt(tmp_path / "run.csv", delimiter=",", names=True)
    assert np.array_equal([table["time"], table["energy"]], [result.times, result.energies])
    assert np.array_equal(result.plot(tmp_path / "run.png").axes[0].lines[0].get_ydata(), result.energies)
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")


def test_paraview_output_goes_on_after_a_resume(tmp_path):
    keywords = {"output": tmp_path / "u.pvd", "output_times": [0, 0.25, 0.5, 1], "checkpoint": tmp_path / "run.h5"}
    for T in (0.5, 1.0):
        integrate(Phases(step=0.1).stepper(DLN()), T, resume=True, **keywords)
    entries = re.findall(r'timestep="([^"]+)" file="([^"]+)"', (tmp_path / "u.pvd").read_text())
    assert [float(time) for time, _ in entries] == [0, 0.25, 0.5, 1]
    assert len({name for _, name in entries if (tmp_path / name).exists()}) == 4


@pytest.mark.parametrize(
    "change", [lambda text: text.replace(b"\n", b"\r\n"), lambda text: text[:-9]], ids=["CRLF", "cut"]
)
@one_rank
def test_paraview_file_that_was_changed_is_left_alone(change, tmp_path):
    path = tmp_path / "u.pvd"
    integrate(Phases(step=0.1).stepper(DLN()), 0.1, output=path)
    path.write_bytes(changed := change(path.read_bytes()))
    with pytest.raises(ValueError, match="another output path"):
        Output(path, append=True)
    assert path.read_bytes() == changed


@one_rank
def test_quiet_unless_asked(capsys, caplog):
    import ipykernel  # noqa: F401  A script that imports it is still no notebook.

    integrate(decay(1e-3), 1.0)
    assert tuple(capsys.readouterr()) == ("", "")
    with caplog.at_level(logging.INFO, "firedrake_dln"):
        integrate(decay(1e-3), 1.0, progress=True)
    first, *_, last = capsys.readouterr().err.split("\n")[:-1]
    assert "compiling" in first
    assert re.fullmatch(r"100% [^\r]* steps \[00:\d\d, 00:00 left\]", last)
    assert "finished at t = 1" in caplog.text


def test_event_in_a_subfunction():
    V, _ = interval()
    z = Function(V * V).assign(1.0)
    stepper = TimeStepper(inner(Dt(z) + z, TestFunction(V * V)) * dx, DLN(), *clock(0.01), z)
    assert integrate(stepper, 2.0, events=Event(z.sub(0) * dx, 0.5)).t == pytest.approx(np.log(2), abs=1e-4)


@acceptance
def test_irksome_does_not_lengthen_its_first_step_past_the_end():
    V, _ = interval(8, 1)
    u, v = Function(V).assign(1.0), TestFunction(V)
    F = inner(Dt(u), v) * dx + inner(u, v) * dx
    stepper = TimeStepper(F, RadauIIA(3), *clock(0.01), u, bcs=[], adaptive_parameters={"tol": 1e-2})
    integrate(stepper, 0.1)
    assert values(stepper.u0) == pytest.approx(exp(-0.1), abs=1e-6)
    assert stepper.dt_max == 1


LAGGED = {"snes_type": "ksponly", "pc_type": "lu", "snes_lag_jacobian": -2, "snes_lag_jacobian_persists": True}


@pytest.mark.parametrize(
    "keywords", [{"constant_jacobian": True}, {"solver_parameters": LAGGED}], ids=["constant", "lagged"]
)
def test_irksomes_kept_jacobian_follows_a_cut_step(keywords):
    V, _ = interval()
    u, w, v = Function(V).assign(1.0), TrialFunction(V), TestFunction(V)
    stepper = TimeStepper((Dt(w) + 3 * w) * v * dx, GaussLegendre(2), *clock(0.2), u, **keywords)
    for T in (0.45, 1.0):
        integrate(stepper, T)
        assert values(u) == pytest.approx(exp(-3 * T), rel=1e-3)


def test_output_between_steps_keeps_the_bounds():
    p, seen = Phases(step=0.2), []
    integrate(
        p.stepper(DLN(), bounds=(-0.35, 0.6)),
        2.0,
        output=lambda t, u: seen.append(values(u)),
        output_times=np.linspace(0, 2, 99),
    )
    assert (np.min(seen), np.max(seen)) == (-0.35, 0.6)


def test_paraview_output_in_a_users_own_loop_is_appended(tmp_path):
    stepper = Phases(step=0.1).stepper(DLN())
    for _ in range(4):
        output = Output(tmp_path / "u.pvd", append=True)
        march(stepper, [0.1])
        output(stepper)
    COMM_WORLD.barrier()
    assert (tmp_path / "u.pvd").read_text().count("timestep") == 4


def test_summaries():
    stepper = RichardsonStepper(AdaptiveStepper(Phases().stepper(ModifiedDLN()), 1e-4))
    result = integrate(stepper, 1.0)
    assert f"finished at t = 1 after {result.steps} steps" in repr(result)
    assert f"global error {stepper.global_error:.2g}" in repr(result)
    assert re.search(f"ModifiedDLN.*33 unknowns, {result.steps} steps.*tol=0.0001", repr(stepper))
