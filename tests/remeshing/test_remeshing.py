"""Meshes that follow the solution, against exact solutions and against the even mesh of the finest level."""

import gc
import shutil
import weakref

import numpy as np
import pytest
from catalogue import Heat, Phases
from firedrake import *
from irksome import Dt
from support import *

from firedrake_dln import *
from firedrake_dln._private import share_point_locator

pytestmark, ANY_PARTITION = any_ranks, True
EPSILON = 0.01
SPEED = 5 * sqrt(2) * EPSILON * (0.5 - 0.2)


class Wave:
    """A front between two stable phases, whose hump is at 0.2, in any units of the field."""

    def __init__(self, method=None, step=0.01, unit=1.0, **keywords):
        self.t, self.dt = clock(step)
        self.method, self.keywords, self.unit = method or ModifiedDLN(), keywords, Constant(unit)

    def exact(self, mesh):
        return self.unit * (1 - tanh((SpatialCoordinate(mesh)[0] - 0.2 - SPEED * self.t) / (2 * sqrt(2) * EPSILON))) / 2

    def __call__(self, mesh):
        u = Function(FunctionSpace(mesh, "CG", 2)).interpolate(self.exact(mesh))
        F = AllenCahn(
            u, EPSILON, mobility=5, potential=lambda u: u**2 * (0.1 - 0.4 * u / self.unit + (u / self.unit) ** 2 / 4)
        ).form
        bcs = DirichletBC(u.function_space(), self.exact(mesh), "on_boundary")
        return TimeStepper(F, self.method, self.t, self.dt, u, bcs=bcs, **self.keywords)

    def error(self, stepper):
        return errornorm(self.exact(stepper.u0.function_space().mesh()), stepper.u0) / float(self.unit)


def adaptive_wave(scheme=ModifiedDLN, **keywords):
    wave = Wave(scheme(), adaptive_parameters={"tol": 1e-5})
    return wave, RemeshingStepper(wave, UnitIntervalMesh(8), 4, **keywords)


@acceptance(but=["ModifiedDLN"])
@pytest.mark.parametrize("scheme", [ModifiedDLN, SAVDLN])
def test_front_is_as_accurate_as_on_the_even_mesh(scheme):
    wave = Wave(scheme(), adaptive_parameters={"tol": 1e-5})
    even = wave(UnitIntervalMesh(128))
    expected, error = integrate(even, 12.0), wave.error(even)
    wave, stepper = adaptive_wave(scheme)
    result = integrate(stepper, 12.0)
    assert wave.error(stepper) < 2 * error
    assert result.steps < 1.1 * expected.steps
    assert result.rejections <= expected.rejections + len(result.remeshes) / 2
    assert len(result.remeshes) >= 3
    assert max(remesh.unknowns for remesh in result.remeshes) < 257 / 2
    assert max(abs(remesh.energy_change) for remesh in result.remeshes) < 1e-3 * abs(result.start_energy)
    assert never_rises(result.energies)


def test_units_of_the_field_change_nothing():
    results = [
        integrate(RemeshingStepper(Wave(step=0.1, unit=unit), UnitIntervalMesh(8), 4), 12.0) for unit in (1.0, 1e-9)
    ]
    assert [remesh[:2] for remesh in results[0].remeshes] == [remesh[:2] for remesh in results[1].remeshes] != []


@acceptance
def test_constant_in_the_energy_changes_no_mesh():
    def meshes(origin):
        def build(mesh):
            V, (x,) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
            u, v = Function(V).interpolate(1e-3 * (cos(3 * pi * x) + 0.5 * cos(31 * pi * x) + 0.3)), TestFunction(V)
            energy = FreeEnergy(0.01**2 / 2 * u.dx(0) ** 2 * dx, (u**4 / 4 - u**2 / 2 + Constant(origin)) * dx)
            return TimeStepper(Dt(u) * v * dx + energy.variation(u, v), ModifiedDLN(), *clock(), u)

        return [remesh[:2] for remesh in integrate(RemeshingStepper(build, UnitIntervalMesh(16), 6), 30.0).remeshes]

    plain = meshes(0.25)
    assert meshes(0.0) == plain == meshes(100.0)
    assert plain[-1][1] < 0.7 * 1025


@acceptance
def test_second_order_in_time_with_a_new_mesh_at_every_step():
    def remesher(stepper):
        return UnitIntervalMesh(5 + stepper.num_steps % 3)

    errors = []
    for step in (0.1, 0.05):
        t, dt = clock(step)

        def build(mesh, t=t, dt=dt):
            V, (x,) = FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)
            exact = (1 + x**2) * cos(2 * t)
            u, v = Function(V).interpolate(exact), TestFunction(V)
            F = Dt(u) * v * dx + inner(grad(u), grad(v)) * dx - (-2 * (1 + x**2) * sin(2 * t) - 2 * cos(2 * t)) * v * dx
            return TimeStepper(F, DLN(), t, dt, u, bcs=DirichletBC(V, exact, "on_boundary"))

        stepper = RemeshingStepper(build, UnitIntervalMesh(4), remesher=remesher)
        assert len(integrate(stepper, 1.0).remeshes) == round(1 / step)
        errors.append(errornorm((1 + SpatialCoordinate(stepper.mesh)[0] ** 2) * cos(2 * t), stepper.u0))
    fixed = Heat(step=0.05)
    integrate(fixed.stepper(), 1.0)
    assert errors[1] == pytest.approx(errornorm(fixed.exact, fixed.u), rel=1e-2)
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.2)


def bump(t, start=0.0, speed=0.0, offset=0):
    """A narrow bump that a source makes, and can move by far more than its width in a step."""

    def shape(mesh):
        return conditional(t > Constant(start), 1, 0) * exp(
            -(((SpatialCoordinate(mesh)[0] - 0.23 - Constant(speed) * t) / 0.02) ** 2)
        )

    def build(mesh):
        V = FunctionSpace(mesh, "CG", 2)
        u, v = Function(V).interpolate(shape(mesh) + offset), TestFunction(V)
        return TimeStepper((Dt(u) + u - shape(mesh)) * v * dx(degree=12), DLN(), t, Constant(0.25), u)

    return build


@acceptance(but=["appears"])
@pytest.mark.parametrize("case", [{"start": 0.5}, {"start": -1.0, "speed": 0.5}], ids=["appears", "leaps"])
def test_feature_in_a_coarse_region(case):
    even = bump(Constant(0.0), **case)(UnitIntervalMesh(128))
    stepper = RemeshingStepper(bump(Constant(0.0), **case), UnitIntervalMesh(8), 4)
    for run in (even, stepper):
        integrate(run, 1.0)
    assert errornorm(even.u0, Function(even.u0.function_space()).interpolate(stepper.u0)) < 5e-3 * norm(even.u0)


def drop(t, dt, epsilon, tol=1e-4, degree=2):
    def build(mesh):
        x = SpatialCoordinate(mesh)
        u = Function(FunctionSpace(mesh, "CG", degree)).interpolate(
            tanh((0.6 - sqrt(dot(x, x))) / (sqrt(2) * Constant(epsilon)))
        )
        return AdaptiveStepper(TimeStepper(AllenCahn(u, Constant(epsilon)).form, ModifiedDLN(), t, dt, u), tol)

    return build


@acceptance
@pytest.mark.parametrize("dimension", [2, slow(3)])
def test_drop_shrinks_by_its_curvature_on_balanced_meshes(dimension):
    epsilon, levels = (0.015, 4) if dimension == 2 else (0.03, 3)
    base = UnitSquareMesh(4, 4) if dimension == 2 else UnitCubeMesh(3, 3, 3)
    stepper, loads = RemeshingStepper(drop(*clock(), epsilon), base, levels), []
    volume = Event(lambda u: (1 + u) / 2 * dx, pi / (4 if dimension == 2 else 6) * 0.4**dimension)
    result = integrate(
        stepper, 1e4, events=volume, callbacks=lambda s: loads.append(COMM_WORLD.allgather(s.mesh.cell_set.size))
    )
    assert result.t == pytest.approx(
        (0.6**2 - 0.4**2) / (2 * (dimension - 1) * epsilon**2), rel=0.02 if dimension == 2 else 0.1
    )
    assert result.remeshes
    assert max(max(load) / np.mean(load) for load in loads) < 1.2
    assert assemble(1 * ds(2, domain=stepper.mesh)) == pytest.approx(1)


@acceptance
@stable_schemes
def test_cahn_hilliard_keeps_its_mass(scheme):
    def build(mesh):
        V, (x,) = FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)
        z = Function(V * V)
        z.sub(0).interpolate(0.3 * cos(pi * x) + 0.1 + tanh(20 * (0.4 - x)) / 2)
        return TimeStepper(
            CahnHilliard(z, Constant(0.02)).form, scheme(), *clock(1e-5), z, adaptive_parameters={"tol": 1e-4}
        )

    stepper = RemeshingStepper(build, UnitIntervalMesh(6), 4)
    mass = assemble(stepper.u0[0] * dx)
    result = integrate(stepper, 0.1)
    assert len(result.remeshes) >= 2
    assert assemble(stepper.u0[0] * dx) == pytest.approx(mass, abs=1e-12)
    assert max(abs(remesh.energy_change) for remesh in result.remeshes) < 1e-3 * result.start_energy
    assert result.rejections < 0.15 * result.steps


def test_graded_base_mesh_and_own_indicator():
    base = UnitIntervalMesh(8)
    base.coordinates.dat.data[:] **= 2
    stepper = RemeshingStepper(Wave(step=0.1), base, 3, indicator=lambda u: conditional(abs(u - 0.5) < 0.45, 1, 0))
    integrate(stepper, 8.0)
    sizes = Function(FunctionSpace(stepper.mesh, "DG", 0)).interpolate(CellVolume(stepper.mesh))
    assert PointEvaluator(stepper.mesh, [[0.2 + 8 * SPEED], [0.99]]).evaluate(sizes) == pytest.approx(
        [9 / 64 / 8, 15 / 64]
    )


def test_strictness_refines_more():
    assert adaptive_wave(strictness=30)[1].u0.function_space().dim() > adaptive_wave()[1].u0.function_space().dim()


def test_steady_state_is_found_across_meshes():
    def build(mesh):
        u = Function(FunctionSpace(mesh, "CG", 2)).interpolate(tanh(5 * (SpatialCoordinate(mesh)[0] - 0.4)))
        return AdaptiveStepper(
            TimeStepper(AllenCahn(u, Constant(0.01), Constant(0.0)).form, ModifiedDLN(), *clock(), u), 1e-4
        )

    result = integrate(RemeshingStepper(build, UnitIntervalMesh(8), 4), 100.0, steady_state=1e-4)
    assert (result.reason, len(result.remeshes) > 0) == ("steady_state", True)
    assert result.energies[-1] == pytest.approx(2 * sqrt(2) / 3 * 0.01, rel=1e-3)


@acceptance
def test_output_and_checkpoints(tmp_path):
    times = np.arange(0.0, 11, 2.5)
    keywords = {"output": tmp_path / "u.pvd", "output_times": times, "checkpoint": tmp_path / "run.h5", "resume": True}
    first = integrate(adaptive_wave(SAVDLN)[1], 6.0, **keywords)
    wave, resumed = adaptive_wave(SAVDLN)
    result = integrate(resumed, 10.0, **keywords)
    assert result.remeshes[: len(first.remeshes)] == first.remeshes != ()
    assert wave.error(resumed) < 3e-3
    assert (tmp_path / "u.pvd").read_text().count("timestep") == len(times)


@acceptance
@one_rank
def test_checkpoint_of_a_fixed_mesh_in_format_1(tmp_path):
    def build(mesh):
        u = Function(FunctionSpace(mesh, "CG", 2))
        return AdaptiveStepper(
            TimeStepper(AllenCahn(u, Constant(0.1), Constant(0.0)).form, SAVDLN(), *clock(), u), 1e-6
        )

    path, stepper, p = (
        shutil.copy(ROOT / "tests" / "data" / "checkpoint_format_1.h5", tmp_path),
        RemeshingStepper(build, UnitIntervalMesh(4), 3),
        Phases(),
    )
    integrate(stepper, 1.0, checkpoint=path, resume=True)
    assert errornorm(by_radau(p.model.form, p.t, p.dt, p.u), Function(p.V).interpolate(stepper.u0)) < 1e-3


def test_stored_mesh_without_a_tree_goes_on_adapting(tmp_path):
    # Written in format 2 by integrate(adaptive_wave(SAVDLN)[1], 4.0, checkpoint=...).
    (wave, stepper), path = adaptive_wave(SAVDLN), copy_of("checkpoint_format_2_remeshed.h5", tmp_path)
    result = integrate(stepper, 12.0, checkpoint=path, resume=True)
    assert (result.start_time, sum(remesh.time > 4 for remesh in result.remeshes) >= 2) == (0, True)
    assert wave.error(stepper) < 3e-3


@acceptance
def test_old_meshes_are_freed_and_new_ones_compile_nothing(monkeypatch):
    _, stepper = adaptive_wave()
    integrate(stepper, 4.0)
    old, signatures, signature = weakref.ref(stepper.mesh.topology), [], Form.signature
    monkeypatch.setattr(Form, "signature", lambda form: signatures.append(signature(form)) or signatures[-1])
    count = len(integrate(stepper, 8.0).remeshes)
    known = set(signatures)
    assert len(integrate(stepper, 12.0).remeshes) > count
    gc.collect()
    assert old() is None
    assert set(signatures) == known


def test_like_meshes_share_the_code_that_locates_points():
    meshes = [UnitSquareMesh(3, 3), UnitSquareMesh(5, 4), UnitSquareMesh(4, 4, quadrilateral=True)]
    for old, new in zip(meshes, meshes[1:], strict=False):
        share_point_locator(old, new)
    points = np.random.default_rng(0).random((20, 2))
    for mesh in meshes:
        x, y = SpatialCoordinate(mesh)
        u = Function(FunctionSpace(mesh, "CG", 2)).interpolate(x * y)
        assert PointEvaluator(mesh, points).evaluate(u) == pytest.approx(points.prod(axis=1))
    first, second, third = (mesh._c_locator(mesh.tolerance) for mesh in meshes)
    assert first is second is not third


@pytest.mark.parametrize(
    ("mesh", "message"),
    [
        (lambda: UnitSquareMesh(2, 2, quadrilateral=True), "quadrilateral"),
        (lambda: ExtrudedMesh(UnitIntervalMesh(2), 2), "extruded"),
        (lambda: PeriodicIntervalMesh(2, 1), "3 cells or more"),
    ],
)
def test_mesh_that_cannot_be_refined(mesh, message):
    with pytest.raises(ValueError, match=message):
        RemeshingStepper(Wave(), mesh(), 2)


@pytest.mark.parametrize("levels", [None, 0, -1, 2.5, True, "3", 99])
def test_bad_levels(levels):
    with pytest.raises(ValueError, match="levels must be"):
        RemeshingStepper(Wave(), UnitIntervalMesh(4), levels)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda mesh: Wave()(UnitIntervalMesh(4)), "ignores its mesh"),
        (lambda mesh: RichardsonStepper(Wave()(mesh)), "RichardsonStepper"),
        (lambda mesh: None, "must return a DLN stepper"),
    ],
)
def test_bad_build(build, message):
    with pytest.raises((TypeError, ValueError), match=message):
        RemeshingStepper(build, UnitIntervalMesh(4), 2)


@pytest.mark.parametrize("fault", ["fields", "limit"])
def test_failed_remesh_keeps_the_last_good_state(fault):
    t, builds = Constant(0.0), []

    def build(mesh):
        builds.append(Wave()(mesh) if fault == "fields" and float(t) else bump(t, 0.5, offset=2)(mesh))
        return builds[-1]

    stepper = RemeshingStepper(build, UnitIntervalMesh(8), 4, max_cells=12 if fault == "limit" else 999)
    with pytest.raises((ValueError, StepControlError), match="same fields|max_cells"):
        integrate(stepper, 1.0)
    assert (float(stepper.t), float(stepper.dt), stepper.num_steps) == (0.5, 0.25, 2)
    assert values(stepper.u0) == pytest.approx(2 * exp(-0.5), rel=5e-3)


def test_event_on_one_mesh_is_refused():
    _, stepper = adaptive_wave()
    with pytest.raises(ValueError, match="lambda u"):
        integrate(stepper, 1.0, events=Event(stepper.u0 * dx, 0.5))
    assert stepper.num_steps == 0


def test_savs_variable_follows_the_potential_to_a_coarser_mesh():
    def build(mesh):
        u = Function(FunctionSpace(mesh, "CG", 2)).interpolate(0.4 * cos(2 * pi * SpatialCoordinate(mesh)[0]) + 0.1)
        return TimeStepper(AllenCahn(u, Constant(0.1), Constant(0.0)).form, SAVDLN(relaxation=0), *clock(1e-3), u)

    coarse = UnitIntervalMesh(3)
    stepper = RemeshingStepper(build, UnitIntervalMesh(16), remesher=lambda s: coarse if s.num_steps == 2 else None)
    (remesh,) = integrate(stepper, 4e-3).remeshes
    assert abs(stepper.drift) < 1e-6 < abs(remesh.energy_change)
