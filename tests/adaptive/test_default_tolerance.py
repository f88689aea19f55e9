"""The tolerance that needs no units, one that is too large, and data or starts that step control could miss."""

import h5py
import numpy as np
import pytest
from catalogue import PROBLEMS, Phases, in_a_box, ode
from firedrake import *
from irksome import Dt
from scipy.integrate import quad
from support import *

from firedrake_dln import *

pytestmark = [any_ranks, pytest.mark.filterwarnings("error::RuntimeWarning")]
both_kinds = pytest.mark.parametrize("scheme", [VariableOrder, DLN])


@acceptance
def test_box_of_a_micron():
    unit, small = in_a_box(1.0), in_a_box(1.28e-6)
    expected = by_radau(unit.F, unit.t, unit.dt, unit.u0, T=3.0, count=100)
    unit.dt.assign(1e-3)
    assert integrate(small, 3.0).steps == pytest.approx(integrate(unit, 3.0).steps, abs=1)
    assert values(small.u0) == pytest.approx(values(expected), abs=2e-3)
    assert small.tol == pytest.approx(unit.tol * np.sqrt(1.28e-6), rel=0.01)


@pytest.mark.parametrize("control", [{"tol": 1e-5}, {"rtol": 2.0}], ids=["tol", "rtol"])
def test_tolerance_above_the_range_gets_a_better_value(control):
    with pytest.warns(RuntimeWarning, match=r"too large to mean anything.* pass tol=[67]e-11 alone"):
        integrate(in_a_box(1e-12, **control), 3.0)


def test_tolerance_can_be_set_after_the_default():
    stepper = in_a_box(1.0)
    stepper.rtol = 1e-3
    assert (stepper.tol, stepper.rtol) == (0, 1e-3)


@acceptance
@both_kinds
def test_field_that_holds_only_rounding_needs_no_short_steps(scheme):
    V, x = interval(8)
    z, (t, dt) = Function(V * V), clock(0.01)
    z.sub(0).interpolate(1 + cos(pi * x))
    (a, b), (p, q) = split(z), TestFunctions(V * V)
    F = (Dt(a) + a) * p * dx + (Dt(b) + b - (exp(ln(a + 1)) - 1 - a)) * q * dx
    assert integrate(AdaptiveStepper(TimeStepper(F, scheme(), t, dt, z)), 2.0).steps < 60
    assert values(z.sub(0)).max() == pytest.approx(2 * exp(-2), rel=0.01)


@both_kinds
@pytest.mark.parametrize("power", [1, 4])
@pytest.mark.parametrize("control", [{}, {"rtol": 1e-5}], ids=["default", "rtol"])
def test_field_that_leaves_zero_at_an_unannounced_time(scheme, power, control):
    exponent = Constant(power)
    stepper = ode(lambda t, y: conditional(t > 1.3, abs(t - 1.3) ** exponent, 0), 0.0, method=scheme())
    integrate(AdaptiveStepper(stepper, **control), 3.3)
    assert values(stepper.u0) == pytest.approx([2 ** (power + 1) / (power + 1)], rel=0.01)


@acceptance
@one_rank
@pytest.mark.parametrize("control", [{"rtol": [1e-4] * 3}, slow({})], ids=["rtol", "default"])
def test_robertson_from_fields_at_zero(control):
    V = FunctionSpace(UnitIntervalMesh(1), "DG", 0)
    z = Function(V * V * V)
    z.sub(0).assign(1)
    F = inner(Dt(z) - as_vector(PROBLEMS["Robertson"][0](0, z)), TestFunction(z.function_space())) * dx
    integrate(AdaptiveStepper(TimeStepper(F, VariableOrder(), *clock(1e-6), z), **control), 1e11)
    # The reference solution of the test set for IVP solvers, University of Bari.
    assert values(z)[0] == pytest.approx(2.083340e-8, rel=0.01 if control else 0.1)


@acceptance(but=["VariableOrder"])
@both_kinds
def test_fast_transient_after_a_late_stop_time(scheme):
    def right_side(t, y):
        rate = conditional(t < 3.5e11, 1e-13, 1.0)
        return as_vector([-rate * y[0], rate * y[0] - 1e-11 * y[1]])

    stepper = AdaptiveStepper(ode(right_side, [1.0, 0.0], 1.0, scheme()), 1e-6)
    integrate(stepper, 5e11, stop_times=[3.5e11])
    before = np.exp(-0.035) + (np.exp(-0.035) - np.exp(-3.5)) / 99
    assert values(stepper.u0)[1] == pytest.approx(before * np.exp(-1.5), rel=1e-3)


@both_kinds
@pytest.mark.parametrize("step", [2.0, 4.0])
def test_first_step_of_whole_periods(scheme, step):
    stepper, w = AdaptiveStepper(ode(lambda t, y: 2 * sin(2 * pi * t) - y, 0.0, step, scheme()), 1e-4), 2 * np.pi
    integrate(stepper, 4.0)
    assert values(stepper.u0) == pytest.approx([2 * w * (np.exp(-4) - 1) / (1 + w * w)], abs=3e-3)


@acceptance(but=["False-tol-VariableOrder"])
@both_kinds
@pytest.mark.parametrize("control", [{}, {"tol": 1e-5}], ids=["default", "tol"])
@pytest.mark.parametrize("is_square", [False, True])
def test_short_pulse_in_a_long_step(scheme, control, is_square):
    def pulse(t):
        return conditional(lt(abs(t - 57.3), 0.2), 1.0, 0.0) if is_square else exp(-(((t - 57.3) / 0.2) ** 2))

    stepper = AdaptiveStepper(ode(lambda t, y: pulse(t) - y / 100, 0.0, method=scheme()), **control)
    integrate(stepper, 100.0)
    expected = quad(lambda t: float(pulse(t)) * np.exp((t - 100) / 100), 56, 59, points=[57.1, 57.5])[0]
    assert values(stepper.u0) == pytest.approx([expected], rel=0.01)


@pytest.mark.parametrize("lead", [2.0, 1.0, 0.3, 0.1])
def test_kink_late_in_the_last_step(lead):
    stepper = AdaptiveStepper(ode(lambda t, y: max_value(t - Constant(10 - lead), 0), 0.0, step=0.01))
    integrate(stepper, 10.0)
    assert values(stepper.u0) == pytest.approx(lead**2 / 2, rel=0.02)


@pytest.mark.parametrize("scheme", [DLN, VariableOrder])
@pytest.mark.parametrize(("low", "high"), [(5.0, 7.0), (6.3, 6.5), (9.0, 11.0)])
def test_reaction_in_a_window_of_a_steadily_rising_temperature(scheme, low, high):
    def right_side(t, y):
        return as_vector([1, -conditional(And(y[0] > Constant(low), y[0] < Constant(high)), y[1], 0)])

    stepper = AdaptiveStepper(ode(right_side, [0.0, 1.0], 0.01, scheme()))
    integrate(stepper, 10.0)
    assert values(stepper.u0)[1] == pytest.approx(np.exp(low - min(high, 10)), rel=0.01)


@acceptance(but=["constant-VariableOrder"])
@pytest.mark.parametrize("scheme", [DLN, VariableOrder])
@pytest.mark.parametrize("is_field", [False, True], ids=["constant", "function"])
def test_latent_heat_as_an_apparent_capacity(scheme, is_field):
    """Of the 10 units of heat that enter, 3 melt the slab."""
    V, _ = interval(16, 1)
    T, v, melting = Function(V), TestFunction(V), Function(V).assign(5.0) if is_field else Constant(5.0)
    capacity = 1 + 3 / (0.2 * sqrt(pi)) * exp(-(((T - melting) / 0.2) ** 2))
    F = (capacity * Dt(T) * v + 10 * T.dx(0) * v.dx(0)) * dx - v * ds(1)
    integrate(AdaptiveStepper(TimeStepper(F, scheme(), *clock(0.01), T)), 10.0)
    assert assemble(T * dx) == pytest.approx(7, rel=0.01)


@acceptance
def test_pulse_at_a_wall_and_in_a_source_that_holds_x():
    V, x = interval(16)
    u, v, (t, dt) = Function(V), TestFunction(V), clock(0.1)
    source = exp(-dot(r := as_vector([x - 0.5, (t - 31) / 0.1]), r))
    F = Dt(u) * v * dx + 1e-3 * u.dx(0) * v.dx(0) * dx - source * v * dx
    bc = DirichletBC(V, exp(-(((t - 13) / 0.1) ** 2)), 1)
    # The run's error is up to 75 tolerances, by where the steps meet a pulse. Missing one costs over 1e-3.
    integrate(AdaptiveStepper(TimeStepper(F, VariableOrder(), t, dt, u, bcs=bc), 2e-6), 40.0)
    result = values(u)
    integrate(
        AdaptiveStepper(TimeStepper(F, VariableOrder(), t.assign(0), dt, u.assign(0), bcs=bc), 1e-6, dtmax=0.1), 40.0
    )
    assert result == pytest.approx(values(u), abs=2e-4)


def test_pulse_in_a_small_part_of_the_domain():
    V, x = interval(50, 1)
    u, v, (t, dt) = Function(V), TestFunction(V), clock(1.0)
    F = (Dt(u) - conditional(And(abs(x - 0.5) < 0.04, abs(t - 6) < 0.5), 1, 0)) * v * dx
    integrate(AdaptiveStepper(TimeStepper(F, VariableOrder(), t, dt, u)), 10.0)
    assert assemble(u * dx) == pytest.approx(0.08, rel=0.01)


@both_kinds
def test_start_after_a_long_rest_resolves_its_transient(scheme):
    V, _ = interval(16)
    u, v, (t, dt) = Function(V), TestFunction(V), clock(0.01)
    wall = DirichletBC(V, conditional(t >= 50, 1, 0), 1)
    stepper = TimeStepper(Dt(u) * v * dx + inner(grad(u), grad(v)) * dx, scheme(), t, dt, u, bcs=wall)
    result = integrate(AdaptiveStepper(stepper), 1e6, stop_times=[50], events=Event(u * dx, 0.5))
    assert result.t - 50 == pytest.approx(0.1967, rel=0.01)  # From the Fourier series.


@acceptance
def test_format_5_opens(tmp_path):
    """The file holds Allen-Cahn at t = 1, under the default tolerance."""
    path, whole, resumed = copy_of("checkpoint_format_5.h5", tmp_path), Phases(), Phases()
    with h5py.File(ROOT / "tests" / "data" / "checkpoint_format_5.h5", "r") as file:
        assert file["firedrake_dln"].attrs["format_version"] == 5
    result = integrate(AdaptiveStepper(resumed.stepper(VariableOrder())), 2.0, checkpoint=path, resume=True)
    assert 1.0 in result.times
    expected = by_radau(whole.model.form, whole.t, whole.dt, whole.u, T=2.0)
    assert values(resumed.u) == pytest.approx(values(expected), abs=2e-3)


@acceptance(but=["tensor"])
@pytest.mark.parametrize("kind", ["tensor", "RT", "normal", "dS"])
def test_window_in_a_formula_that_only_assembly_can_evaluate(kind):
    """Each value rises at the rate 1, but for a tenth of that between 0.6 and 0.7."""
    mesh = UnitSquareMesh(2, 2, quadrilateral=True)
    if kind in ("tensor", "RT"):
        V = TensorFunctionSpace(mesh, "DG", 0) if kind == "tensor" else FunctionSpace(mesh, "RTCF", 1)
        u, v = Function(V), TestFunction(V)
        value, test, measure = (tr(u), v[0, 0], dx) if kind == "tensor" else (u[0], v[0], dx)
        F = inner(Dt(u), v) * dx
    else:  # Each cell has two outer sides and two inner ones, of twice its area each.
        V, n = FunctionSpace(mesh, "DG", 0), FacetNormal(mesh)
        u, v = Function(V), TestFunction(V)
        value, test, measure = (u * dot(n, n), v / 4, ds) if kind == "normal" else (avg(u), avg(v) / 2, dS)
        F = Dt(u) * v * dx
    F -= conditional(abs(value - 0.65) < 0.05, 0.1, 1.0) * test * measure
    integrate(AdaptiveStepper(TimeStepper(F, VariableOrder(), *clock(0.01), u)), 2.0)
    assert assemble((value if measure is dx else u) * dx) == pytest.approx(1.1, rel=0.01)


@acceptance
def test_pulse_as_wide_as_a_cell():
    (V, x), (t, dt) = interval(8, 1), clock(0.01)
    u, v, h = Function(V), TestFunction(V), CellDiameter(V.mesh())
    laser = exp(-(((t - 1.3) / 0.02) ** 2) - ((x - 0.5) / h) ** 2) / (0.02 * h * pi)
    integrate(AdaptiveStepper(TimeStepper(Dt(u) * v * dx - laser * v * dx(degree=6), VariableOrder(), t, dt, u)), 2.0)
    assert assemble(u * dx) == pytest.approx(1, rel=0.01)


@acceptance
@both_kinds
@pytest.mark.parametrize("peak", [6.75, 10.0, 13.0])
def test_passing_instability_of_a_drifting_field(scheme, peak):
    (V, x), (t, dt) = interval(8, 1), clock(0.01)
    u, v = Function(V).interpolate(1e-5 * cos(pi * x)), TestFunction(V)
    seed, F = np.ptp(values(u)), (Dt(u) - 1 - 5 * exp(-((t - Constant(peak)) ** 2)) * (u - t)) * v * dx
    integrate(AdaptiveStepper(TimeStepper(F, scheme(), t, dt, u)), 20.0)
    assert np.log(np.ptp(values(u)) / seed) == pytest.approx(5 * np.sqrt(np.pi), rel=0.1)
