"""Grains on few order parameters, against one order parameter for each grain and against exact rates."""

import h5py
import numpy as np
import pytest
from firedrake import *
from irksome import Dt
from support import *

from firedrake_dln import *

pytestmark = any_ranks
#: On a ring, the walls between six grains. The sixth lies across the seam, and the fourth is so narrow that it dies.
WALLS, LENGTH = np.array([8.0, 24, 40, 56, 58.5, 78]), 96.0


def fan_chen(eta, mobilities=None, method=None, step=0.1, **keywords):
    count, v, squares = len(eta), TestFunction(eta.function_space()), inner(eta, eta)
    wells = 0.25 + 0.75 * squares**2 - squares / 2 - sum(eta[i] ** 4 for i in range(count)) / 2
    energy = FreeEnergy(inner(grad(eta), grad(eta)) / 2 * dx, wells * dx(degree=4))
    rate = Dt(eta) if mobilities is None else elem_div(Dt(eta), Constant(mobilities))
    F = inner(rate, v) * dx + energy.variation(eta, v)
    return TimeStepper(F, method or VariableOrder(), *clock(step), eta, **keywords)


def ring(parameters=(0, 1, 2, 0, 2, 1), mesh=None, count=None, is_mixed=False, **keywords):
    """By default the two neighbours of the narrow grain share an order parameter."""
    mesh, count = mesh or PeriodicIntervalMesh(192, LENGTH), count or max(parameters) + 1
    V = FunctionSpace(mesh, "CG", 1)
    eta = Function(MixedFunctionSpace([V] * count) if is_mixed else VectorFunctionSpace(mesh, "CG", 1, dim=count))
    x, ends = Function(V).interpolate(SpatialCoordinate(mesh)[0]).dat.data_ro, [*WALLS, WALLS[0] + LENGTH]
    for parameter, low, high in zip(parameters, ends, ends[1:], strict=False):
        part = sum(np.tanh((y - low) / 1.2) - np.tanh((y - high) / 1.2) for y in (x - LENGTH, x, x + LENGTH)) / 2
        eta.sub(parameter).dat.data[:] += part
    return fan_chen(eta, **keywords)


@pytest.fixture(scope="module")
def one_for_each():
    """The energy, and the sum of the squares, with six order parameters and no callback."""
    result = integrate(stepper := ring(range(6)), 20.0)
    sizes = [assemble(stepper.u0[i] * dx) for i in range(6)]
    return result.energies[-1], sorted(sizes)[1:]


@acceptance(but=["plain"])
@pytest.mark.parametrize("feature", ["plain", "mixed", "control", "remeshing", "resuming", "bounds"])
def test_same_grains_as_with_an_order_parameter_each(feature, one_for_each, tmp_path):
    def build(mesh=None):
        stepper = ring(mesh=mesh, count=4, is_mixed=feature == "mixed", bounds=(0, 1) if feature == "bounds" else None)
        return AdaptiveStepper(stepper) if feature in ("control", "remeshing") else stepper

    grains, keywords = Grains(), {"checkpoint": tmp_path / "run.h5", "resume": True} if feature == "resuming" else {}
    stepper = RemeshingStepper(build, PeriodicIntervalMesh(24, LENGTH), 3) if feature == "remeshing" else build()
    grains(stepper)
    first = grains.sizes
    if feature == "resuming":
        integrate(stepper, 15.0, callbacks=grains, **keywords)
        stepper, grains = build(), Grains()
    result = integrate(stepper, 20.0, callbacks=grains, **keywords)
    assert len(first) == 6 and set(first) - set(grains.sizes) == {min(first, key=first.get)} and grains.count == 5
    assert all(size == pytest.approx(first[number], abs=1.5) for number, size in grains.sizes.items())
    assert result.energies[-1] == pytest.approx(one_for_each[0], rel=2e-3 if feature == "remeshing" else 1e-5)
    assert sorted(grains.sizes.values()) == pytest.approx(one_for_each[1], abs=0.05)
    largest = max(grains.sizes, key=grains.sizes.get)
    assert assemble(conditional(eq(grains.labels, largest), 1, 0) * dx) == pytest.approx(grains.sizes[largest], abs=1)


def test_without_it_two_grains_merge(one_for_each):
    assert integrate(ring(count=4), 20.0).energies[-1] == pytest.approx(0.8 * one_for_each[0], rel=1e-3)


def growing(second):
    """Two particles that grow toward each other. The first is on the order parameter 0."""
    V = VectorFunctionSpace(IntervalMesh(120, 60.0), "CG", 1, dim=2)
    eta, v, (x,) = Function(V), TestFunction(V), SpatialCoordinate(V.mesh())
    bumps = [(1 - tanh(abs(x - centre) - 6)) / 2 for centre in (14, 46)]
    eta.interpolate(bumps[0] * unit_vector(0, 2) + bumps[1] * unit_vector(second, 2))
    wells = sum(2 * e**2 * (1 - e) ** 2 - 0.3 * e**2 * (3 - 2 * e) for e in eta) + 4 * eta[0] ** 2 * eta[1] ** 2
    F = inner(Dt(eta), v) * dx + FreeEnergy(inner(grad(eta), grad(eta)) / 2 * dx, wells * dx).variation(eta, v)
    return TimeStepper(F, VariableOrder(), *clock(0.25), eta)


def test_move_in_mid_run_keeps_the_order_and_the_energy():
    moved = integrate(growing(0), 20.0, callbacks=Grains(), record={"first": lambda eta: eta[0] * dx})
    apart = integrate(growing(1), 20.0)
    step = np.diff(moved.records["first"]).argmin()
    assert step > 20 and moved.records["first"][step + 1] < 0.55 * moved.records["first"][step]
    assert moved.energies == pytest.approx(apart.energies, abs=1e-4) and never_rises(moved.energies)
    assert moved.orders[step : step + 3].min() >= 3


def test_too_few_order_parameters():
    stepper = ring((0, 1, 0, 1, 0, 1), count=2)
    before = values(stepper.u0)
    with pytest.raises(RuntimeError, match=r"2 order parameters cannot .* takes about 3"):
        integrate(stepper, 20.0, callbacks=Grains())
    assert np.array_equal(values(stepper.u0), before)


def test_merger_between_two_calls_is_reported():
    stepper, grains = growing(0), Grains()
    grains(stepper)
    integrate(stepper, 40.0)
    with pytest.raises(RuntimeError, match="grains 1 and 2 have merged"):
        grains(stepper)
    stepper.u0.assign(1.001 * stepper.u0)
    grains(stepper)  # An edit may put any grains in place of the old ones.
    assert list(grains.sizes) == [3]


def test_last_particle_dissolves_and_the_record_is_of_the_same_step():
    stepper, grains, counts = growing(1), Grains(), []
    stepper.u0.interpolate(as_vector([exp(-((SpatialCoordinate(stepper.V.mesh())[0] - 30) ** 2) / 0.05), 0]))
    keywords = {"callbacks": [grains, lambda _: counts.append(grains.count)], "record": {"n": lambda _: grains.count}}
    stepper.dt.assign(0.02)
    assert integrate(stepper, 6.0, **keywords).records["n"].tolist() == counts
    assert (counts[0], counts[-1], grains.sizes) == (1, 0, {}) and values(stepper.u0).max() < 0.01
    stepper.u0.assign(0.5 * stepper.u0)  # An edit does not make a grain of what is left.
    grains(stepper)
    assert grains.count == 0


@pytest.mark.parametrize(("onset", "step"), [(-1, 1e-10), (0.25, 0.1)])
def test_force_on_one_order_parameter_is_found_at_a_tiny_step_and_when_it_comes_later(onset, step):
    plain, (t, dt) = growing(1), clock(step)
    F = plain.F + conditional(t > Constant(onset), 0.02, 0) * plain.u0[0] * TestFunction(plain.V)[0] * dx
    with pytest.raises(ValueError, match="tells its order parameters apart"):
        integrate(TimeStepper(F, DLN(), t, dt, plain.u0), 5 * step, callbacks=Grains())
    assert float(t) == pytest.approx(0.2 * (onset > 0))  # Before the step that would feel it.


def test_grain_that_an_edit_puts_beside_its_like_is_a_new_one():
    stepper, grains = growing(1), Grains()
    integrate(stepper, 0.5, callbacks=grains)
    (x,), eta = SpatialCoordinate(stepper.V.mesh()), stepper.u0
    eta.interpolate(eta + (1 - tanh(abs(x - 26.5) - 2)) / 2 * unit_vector(0, 2))
    integrate(stepper, 3.0, callbacks=grains)
    assert list(grains.sizes) == [1, 2, 3]


def test_numbers_do_not_depend_on_the_numbering_of_the_mesh():
    def sizes(**keywords):
        mesh = UnitSquareMesh(8, 8, **keywords)
        right, top = (
            conditional(x > limit, 1, 0) for x, limit in zip(SpatialCoordinate(mesh), (0.3, 0.6), strict=True)
        )
        parts = [a * b for a in (right, 1 - right) for b in (top, 1 - top)]
        eta = Function(VectorFunctionSpace(mesh, "CG", 1, dim=4)).interpolate(as_vector(parts))
        (grains := Grains())(TimeStepper(inner(Dt(eta), TestFunction(eta.function_space())) * dx, DLN(), *clock(), eta))
        return grains.sizes

    assert sizes() == pytest.approx(sizes(reorder=False, comm=COMM_SELF))


def test_wall_and_overshoot_change_neither_numbers_nor_sizes_and_two_sets_keep_apart():
    V = VectorFunctionSpace(IntervalMesh(50, 50.0), "CG", 1, dim=2)
    z, (x,), sets = Function(V * V), SpatialCoordinate(V.mesh()), [Grains(0), Grains(1)]
    for field, wall in zip(z.subfunctions, (20.5, 30.5), strict=True):
        field.interpolate(conditional(x < wall, as_vector([1.3, 0]), as_vector([0, 1.3])))
    F = 0
    for eta, v in zip(split(z), TestFunctions(V * V), strict=True):
        force = (3 * inner(eta, eta) - 1) * eta - 2 * elem_pow(eta, as_vector([3, 3]))
        F += (inner(Dt(eta) + force, v) + inner(grad(eta), grad(v))) * dx(degree=4)
    walls = DirichletBC((V * V).sub(0), 0, "on_boundary")
    integrate(TimeStepper(F, VariableOrder(), *clock(), z, bcs=walls), 8.0, callbacks=sets)
    for grains, eta in zip(sets, z.subfunctions, strict=True):
        assert grains.sizes == pytest.approx({n + 1: assemble(eta[n] * dx) for n in range(2)}, rel=0.01)


def test_sizes_are_whole_when_grains_must_stay_close():
    stepper, grains = growing(0), Grains()
    (x,) = SpatialCoordinate(stepper.V.mesh())
    middle = (1 - tanh((abs(x - 30) - 6) / 3)) / 2
    stepper.u0.interpolate(as_vector([1 - middle, middle]))
    grains(stepper)
    assert grains.count == 3 and sum(grains.sizes.values()) == pytest.approx(60, abs=0.01)


def test_nucleus_in_the_middle_of_a_grain_leaves_it_its_number():
    mesh, grains = SquareMesh(30, 30, 30.0), Grains()
    x, eta = SpatialCoordinate(mesh) - Constant([15, 15]), Function(VectorFunctionSpace(mesh, "CG", 1, dim=2))
    stepper = TimeStepper(inner(Dt(eta), TestFunction(eta.function_space())) * dx, DLN(), *clock(), eta)
    parent, nucleus = exp(-((inner(x, x) / 100) ** 2)), conditional(inner(x, x) < 10, 1, 0)
    for state in ([parent, 0], [parent * (1 - nucleus), nucleus]):
        eta.interpolate(as_vector(state))
        grains(stepper)
    assert list(grains.sizes) == [1, 2] and grains.sizes[1] > 5 * grains.sizes[2]


def test_what_is_refused():
    eta = ring(count=4).u0
    for stepper, grains, cause in (
        (fan_chen(eta, [1, 1, 1, 1.01]), Grains(), "tells its order parameters apart"),
        (fan_chen(eta, bounds=(None, Constant([1, 1, 1, 2]))), Grains(), "tells its order parameters apart"),
        (RichardsonStepper(fan_chen(eta, method=DLN())), Grains(), "RichardsonStepper"),
        (fan_chen(Function(eta).interpolate(eta + Constant([1] * 4))), Grains(), "must be 0 outside"),
        (fan_chen(Function(eta).assign(-eta)), Grains(), "positive"),
        (fan_chen(eta), Grains(1), "field 1"),
    ):
        with pytest.raises(ValueError, match=cause):
            integrate(stepper, 1.0, callbacks=grains)
        assert stepper.num_steps == 0
    with taping(), pytest.raises(NotImplementedError, match="Grains"):
        integrate(fan_chen(eta), 1.0, callbacks=Grains())


def test_format_7_opens(one_for_each, tmp_path):
    """The file holds the ring at t = 15, when its narrow grain, number 5, has died."""
    with h5py.File(ROOT / "tests" / "data" / "checkpoint_format_7.h5", "r") as file:
        assert file["firedrake_dln"].attrs["format_version"] == 7
    keywords = {"checkpoint": copy_of("checkpoint_format_7.h5", tmp_path), "resume": True}
    result = integrate(ring(count=4), 20.0, callbacks=(grains := Grains()), record={"t": lambda _: 0}, **keywords)
    assert result.energies[-1] == pytest.approx(one_for_each[0], rel=1e-5) and set(grains.sizes) == {1, 2, 3, 4, 6}
    assert result.records["t"] == pytest.approx(result.times * (np.arange(200) < 150))
