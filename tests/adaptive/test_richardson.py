"""The error of a whole run, against exact solutions and Radau IIA."""

import shutil
import warnings

import numpy as np
import pytest
from catalogue import Heat, Phases, Stokes, ode
from coarsening import EPSILON, random_start
from firedrake import *
from support import *

from firedrake_dln import *

pytestmark = any_ranks
RIGHT = pytest.approx(1, abs=0.25)
controls = pytest.mark.parametrize("control", [None, {"tol": 3e-6}], ids=["fixed", "adaptive"])


@pytest.fixture(scope="module")
def reference():
    p = Phases()
    return values(by_radau(p.model.form, p.t, p.dt, p.u, T=2.0, count=200))


def distance(u, expected):
    """The L² distance from values that were gathered on a mesh like that of u."""
    other, counts = Function(u.function_space()), u.comm.allgather(u.dat.data_ro.size)
    other.dat.data[:] = np.split(expected, np.cumsum(counts))[u.comm.rank]
    return errornorm(other, u)


@acceptance(but=["stops-adaptive-ModifiedDLN"])
@every_scheme
@controls
@pytest.mark.parametrize("stops", [(), (0.7, 1.3)], ids=["plain", "stops"])
def test_allen_cahn(scheme, control, stops, reference):
    stepper = RichardsonStepper(Phases(step=0.05).stepper(scheme(), adaptive_parameters=control))
    result = integrate(stepper, 2.0, stop_times=stops)
    error = distance(stepper.u0, reference)
    assert result.steps >= 30
    assert stepper.global_error / error == RIGHT
    assert result.global_errors[-1] == stepper.global_error
    assert distance(stepper.extrapolated(), reference) < error / 5


@acceptance(but=["fixed"])
@controls
def test_heat_with_moving_boundary_data(control):
    p = Heat(step=0.02)
    stepper = RichardsonStepper(p.stepper(adaptive_parameters=control))
    integrate(stepper, 0.5)
    stepper.restart()
    integrate(stepper, 1.1)
    assert stepper.global_error / errornorm(p.exact, p.u) == RIGHT


@acceptance
@controls
@pytest.mark.parametrize("scheme", [slow(DLN), ModifiedDLN, slow(ConvexSplittingDLN), SAVDLN])
def test_cahn_hilliard(scheme, control):
    V, x = interval(16)
    z, (t, dt) = Function(V * V), clock(0.002)
    z.sub(0).interpolate(0.3 * cos(pi * x))
    F = CahnHilliard(z, Constant(0.1)).form
    expected = by_radau(F, t, dt, z, T=0.2, count=200)
    stepper = RichardsonStepper(TimeStepper(F, scheme(), t, dt, z, adaptive_parameters=control))
    result = integrate(stepper, 0.2)
    assert stepper.global_error / errornorm(expected, z) == RIGHT
    assert assemble(z[0] * dx) == pytest.approx(0, abs=1e-12)
    assert scheme not in (ModifiedDLN, SAVDLN) or never_rises(result.energies)


@acceptance
@controls
def test_navier_stokes(control):
    p = Stokes()
    p.dt.assign(0.02)
    (u, _), (v, _) = split(p.z), TestFunctions(p.Z)
    p.F += inner(dot(grad(u), u) - dot(grad(p.velocity), p.velocity), v) * dx
    stepper = RichardsonStepper(p.stepper(DLN(), adaptive_parameters=control))
    integrate(stepper, 1.0)
    assert stepper.global_error / np.hypot(errornorm(p.velocity, p.z.sub(0)), p.pressure_error()) == RIGHT


def test_filtered_stepper():
    u = ode(lambda t, y: -y, 1.0).u0
    stepper = RichardsonStepper(
        FilteredStepper(lambda step: u.assign(step.u_old / (1 + step.dt)), DLN(), *clock(0.03), u)
    )
    integrate(stepper, 1.0)
    assert stepper.global_error / abs(values(u)[0] - exp(-1)) == RIGHT


@pytest.mark.parametrize(("theta", "order"), [(1, 4), (2 / sqrt(5), 3)])
def test_order_of_the_extrapolated_field(theta, order):
    errors = []
    for step in (0.04, 0.02):
        stepper = RichardsonStepper(ode(lambda t, y: -(y**2), 1.0, step, DLN(theta)))
        integrate(stepper, 1.0)
        errors.append(abs(values(stepper.extrapolated())[0] - 0.5))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.2)


@acceptance
def test_default_solves_do_not_spoil_the_extrapolated_field():
    def run(**settings):
        u = random_start(30)
        stepper = TimeStepper(AllenCahn(u, EPSILON).form, ModifiedDLN(), Constant(0.0), Constant(0.01), u, **settings)
        integrate(both := RichardsonStepper(AdaptiveStepper(stepper, rtol=1e-3)), 10.0)
        return both

    default, tight = run(), run(solver_parameters={"snes_rtol": 1e-10, "ksp_type": "cg", "pc_type": "jacobi"})
    assert distance(default.extrapolated(), values(tight.extrapolated())) < 0.01 * tight.global_error


def test_runs_that_have_drifted_apart_get_one_warning():
    stepper = RichardsonStepper(ode(lambda t, y: as_vector([y[1], -y[0]]), [1.0, 0.0], 0.5))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        integrate(stepper, 5.0)
    with pytest.warns(RuntimeWarning, match="cannot be trusted") as caught:
        integrate(stepper, 100.0)
    assert len(caught) == 1


def time_of_the_warning(unit=1.0, origin=0.0, beside=0.0, resumed_in=None):
    """An oscillator in two components, beside a third at rest."""

    def two_runs():
        centre = Constant(origin)
        start = [origin + unit, origin, beside]
        return RichardsonStepper(ode(lambda t, y: as_vector([y[1] - centre, centre - y[0], 0]), start, 0.5))

    keywords = {} if resumed_in is None else {"checkpoint": resumed_in / "run.h5", "resume": True}
    if keywords:
        integrate(two_runs(), 10.0, **keywords)
    with pytest.warns(RuntimeWarning, match="cannot be trusted") as caught:
        integrate(two_runs(), 50.0, **keywords)
    return str(caught[0].message).split()[3]


@acceptance
def test_warning_depends_on_no_unit_no_origin_and_no_resume(tmp_path):
    changes = [{"origin": 1e9}, {"beside": 300.0}, {"unit": 1e-12, "beside": 1.0}]
    changes.append({"beside": 300.0, "resumed_in": tmp_path})
    assert {time_of_the_warning(**change) for change in changes} == {time_of_the_warning()}


@pytest.mark.filterwarnings("error::RuntimeWarning")
@controls
@pytest.mark.parametrize(
    ("right_side", "start"),
    [
        (lambda t, y: as_vector([-y[0], -y[1], y[1] - 3 * y[0]]), [0.1, 0.3, 0.0]),
        (lambda t, y: as_vector([-y[0], y[0] - y[1], y[1] - y[2], y[2] - y[3], y[3]]), [1.0, 0.0, 0.0, 0.0, 0.0]),
    ],
    ids=["only rounding", "chain from rest"],
)
def test_no_false_alarm(right_side, start, control):
    integrate(RichardsonStepper(ode(right_side, start, 0.05, adaptive_parameters=control)), 5.0)


def test_output_events_and_the_record(tmp_path):
    stepper, seen = RichardsonStepper(AdaptiveStepper(ode(lambda t, y: -y, 1.0), 1e-6)), []
    stepper.dt_max = 0.02
    result = integrate(
        stepper,
        2.0,
        output=lambda t, y: seen.append(values(y)[0] - exp(-t)),
        output_times=np.linspace(0, 1, 99),
        events=Event(stepper.u0 * dx, 0.5),
    )
    assert result.step_sizes.max() == 0.02
    assert np.abs(seen).max() < 1e-5
    assert stepper.global_error / abs(0.5 - exp(-result.t)) == RIGHT
    result.save_csv(tmp_path / "run.csv")
    COMM_WORLD.barrier()
    assert np.array_equal(
        np.genfromtxt(tmp_path / "run.csv", delimiter=",", names=True)["global_error"], result.global_errors
    )
    assert "global error" in [axes.get_ylabel() for axes in result.plot(tmp_path / "run.png").axes]


def two_runs():
    return RichardsonStepper(AdaptiveStepper(Phases().stepper(SAVDLN(), solver_parameters=TIGHT), 1e-6))


def test_resumed_run_equals_the_unbroken_one(tmp_path):
    expected = integrate(two_runs(), 1.0)
    integrate(two_runs(), 1.0, checkpoint=tmp_path / "run.h5", callbacks=lambda stepper: stepper.num_steps == 9)
    result = integrate(two_runs(), 1.0, checkpoint=tmp_path / "run.h5", resume=True)
    assert result.global_errors == pytest.approx(expected.global_errors, rel=1e-4)


@one_rank
def test_format_2_still_opens(reference, tmp_path):
    # Written by integrate(two_runs(), 1.0, checkpoint=..., callbacks=lambda stepper: stepper.num_steps == 20).
    path, stepper = shutil.copy(ROOT / "tests" / "data" / "checkpoint_format_2.h5", tmp_path), two_runs()
    result = integrate(stepper, 2.0, checkpoint=path, resume=True)
    assert (result.start_time, np.isfinite(result.global_errors).all()) == (0, True)
    assert stepper.global_error / distance(stepper.u0, reference) == RIGHT


def test_checkpoint_of_one_run_is_refused():
    with pytest.raises(CheckpointError, match="number of runs is 1 there"):
        load_checkpoint(ROOT / "tests" / "data" / "checkpoint_format_1.h5", two_runs())


def test_edit_is_refused_and_nothing_is_lost():
    stepper = RichardsonStepper(ode(lambda t, y: -y, 7.0))
    stepper.u0.assign(1.0)
    integrate(stepper, 0.5)
    stepper.u0.assign(2.0)
    with pytest.raises(ValueError, match="edited"):
        stepper.advance()
    stepper = RichardsonStepper(stepper.stepper)
    integrate(stepper, 3.5)
    assert stepper.global_error / abs(values(stepper.u0)[0] - 2 * exp(-3)) == RIGHT


def test_failed_half_step_takes_the_whole_one_back():
    u, fails = ode(lambda t, y: -y, 1.0).u0, []

    def backward_euler(step):
        if fails and step.dt < 0.04:
            raise ConvergenceError(fails.pop())
        return u.assign(step.u_old / (1 + step.dt))

    stepper = RichardsonStepper(FilteredStepper(backward_euler, DLN(), *clock(0.1), u))
    integrate(stepper, 1.0)
    fails.append("once")
    with pytest.raises(ConvergenceError):
        stepper.advance()
    integrate(stepper, 3.0)
    assert stepper.global_error / abs(values(u)[0] - exp(-3)) == RIGHT


def test_taping_is_refused():
    stepper = RichardsonStepper(ode(lambda t, y: -y, 1.0))
    with taping(), pytest.raises(NotImplementedError, match="cannot tape"):
        stepper.advance()
