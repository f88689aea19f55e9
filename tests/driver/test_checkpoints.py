import shutil
import signal
import subprocess
import time

import h5py
import numpy as np
import pytest
from catalogue import Heat, Phases, ode
from firedrake import *
from irksome import Dt, GaussLegendre, RadauIIA, StageDerivativeNystromTimeStepper
from support import *

from firedrake_dln import *
from firedrake_dln.driver.storage import room_needed

pytestmark = any_ranks
LONG_RUN = ROOT / "tests" / "programs" / "long_run.py"


def adaptive(method, cells=16, **keywords):
    return AdaptiveStepper(Phases(cells).stepper(method, **keywords), 1e-6)


def after(steps):
    return lambda stepper: stepper.num_steps == steps


@acceptance(but=["9-default-ModifiedDLN"])
@every_scheme
@both_solvers
@pytest.mark.parametrize("steps", [1, 9])
def test_resumed_run_equals_the_unbroken_one(scheme, solver, steps, tmp_path):
    whole, resumed, path = adaptive(scheme(), **solver), adaptive(scheme(), **solver), tmp_path / "run.h5"
    expected = integrate(whole, 1.0)
    integrate(adaptive(scheme(), **solver), 1.0, checkpoint=path, callbacks=after(steps))
    result = integrate(resumed, 1.0, checkpoint=path, resume=True)
    assert values(resumed.u0) == pytest.approx(values(whole.u0), abs=1e-10 if solver else 1e-5)
    if solver:
        assert result.step_sizes == pytest.approx(expected.step_sizes, rel=1e-6)
        assert result.energies == pytest.approx(expected.energies, rel=1e-9)


def test_mixed_system_in_a_users_own_loop(tmp_path):
    def build():
        V, x = interval(16)
        z = Function(V * V)
        z.sub(0).interpolate(0.3 * cos(pi * x))
        return TimeStepper(CahnHilliard(z, Constant(0.1)).form, SAVDLN(), *clock(), z)

    whole, resumed = build(), build()
    march(whole, uneven(4, 0.1))
    save_checkpoint(tmp_path / "run.h5", whole)
    load_checkpoint(tmp_path / "run.h5", resumed)
    assert (float(resumed.t), float(resumed.dt), resumed.r) == (float(whole.t), float(whole.dt), whole.r)
    for stepper in (whole, resumed):
        march(stepper, [0.01])
    assert values(resumed.u0) == pytest.approx(values(whole.u0), abs=1e-8)


@acceptance
def test_format_1_still_opens(tmp_path):
    # Written by integrate(adaptive(SAVDLN(), solver_parameters=TIGHT), 1.0, checkpoint=..., callbacks=after(9)).
    source = ROOT / "tests" / "data" / "checkpoint_format_1.h5"
    path = COMM_WORLD.bcast(shutil.copy(source, tmp_path) if COMM_WORLD.rank == 0 else None)
    with h5py.File(source) as file:
        assert file["firedrake_dln"].attrs["format_version"] == 1
        record = file["firedrake_dln/record"][()]
    stepper, p = adaptive(SAVDLN(), solver_parameters=TIGHT), Phases()
    load_checkpoint(path, stepper)
    assert (stepper.num_steps, float(stepper.t)) == (9, record[-1, 0])
    assert stepper.discrete_energy() == pytest.approx(record[-1, 3], rel=1e-12)
    result = integrate(stepper, 1.0, checkpoint=path, resume=True)
    assert np.array_equal(result.times[:9], record[:, 0])
    assert values(stepper.u0) == pytest.approx(values(by_radau(p.model.form, p.t, p.dt, p.u)), abs=2e-4)


@pytest.fixture(scope="module")
def written(tmp_path_factory):
    path = tmp_path_factory.mktemp("checkpoint") / "run.h5"
    integrate(adaptive(ModifiedDLN(0.8)), 0.3, checkpoint=path)
    return path


def truncate(path):
    path.write_bytes(path.read_bytes()[:20_000])


def make_newer(path):
    with h5py.File(path, "r+") as file:
        file["firedrake_dln"].attrs["format_version"] = 99


def make_foreign(path):
    with CheckpointFile(str(path), "w") as file:
        file.save_function(Phases().u)


def corrupt_values(path):
    def spoil(name, node):
        if isinstance(node, h5py.Dataset) and name.endswith("level_2_field_0"):
            node[...] = 0.5 * node[...]

    with h5py.File(path, "r+") as file:
        file.visititems(spoil)


def refused(path, stepper, message):
    before, content = values(stepper.u0), path.read_bytes()
    with pytest.raises(CheckpointError, match=message):
        integrate(stepper, 1.0, checkpoint=path, resume=True)
    state = float(stepper.t), float(stepper.dt), stepper.num_steps
    return np.array_equal(values(stepper.u0), before) and state == (0, 0.01, 0) and path.read_bytes() == content


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (truncate, "truncated"),
        (make_newer, "format version 99"),
        (make_foreign, "not a checkpoint of firedrake_dln"),
        (corrupt_values, "damaged"),
        (lambda path: path.write_text("my notes"), "no HDF5 file"),
    ],
)
@one_rank
def test_bad_file(damage, message, written, tmp_path):
    path = Path(shutil.copy(written, tmp_path))
    damage(path)
    assert refused(path, adaptive(ModifiedDLN(0.8)), message)


@pytest.mark.parametrize(
    ("method", "cells", "message"),
    [
        (SAVDLN(0.8), 16, "scheme is ModifiedDLN"),
        (ModifiedDLN(1), 16, "theta is 0.8"),
        (ModifiedDLN(0.8), 8, "unknowns"),
    ],
)
@one_rank
def test_other_stepper(method, cells, message, written):
    assert refused(written, adaptive(method, cells), message)


@one_rank
def test_other_file_is_not_overwritten(tmp_path):
    path, stepper = tmp_path / "results.h5", adaptive(DLN())
    path.write_text("my results")
    with pytest.raises(CheckpointError, match="not overwritten"):
        integrate(stepper, 1.0, checkpoint=path)
    assert (path.read_text(), stepper.num_steps) == ("my results", 0)


def wait_for(condition, process):
    deadline = time.monotonic() + 300
    while not condition():
        assert process.poll() is None
        assert time.monotonic() < deadline
        time.sleep(0.001)


@acceptance
@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT], ids=lambda number: number.name)
@one_rank
def test_killed_run_goes_on(number, tmp_path):
    path, partial = tmp_path / "run.h5", tmp_path / "run.h5.partial"
    call, environment = command(LONG_RUN, path)

    def in_the_middle_of_a_write():
        try:
            return path.exists() and partial.stat().st_size > 0
        except FileNotFoundError:
            return False

    with subprocess.Popen(call, env=environment, stdout=subprocess.PIPE, text=True) as process:
        try:
            wait_for(in_the_middle_of_a_write, process)
            process.send_signal(number)
            printed = process.communicate(timeout=120)[0]
        finally:
            process.kill()
    stepper, whole = adaptive(SAVDLN()), adaptive(SAVDLN())
    load_checkpoint(path, stepper)
    assert printed.split() == ([] if number == signal.SIGKILL else ["interrupted", repr(float(stepper.t))])
    integrate(stepper, 0.5, checkpoint=path, resume=True)
    integrate(whole, 0.5)
    assert values(stepper.u0) == pytest.approx(values(whole.u0), abs=5e-5)


@acceptance
@one_rank
def test_write_that_runs_out_of_room_leaves_the_last_checkpoint(tmp_path):
    call, environment = command(LONG_RUN, tmp_path / "run.h5", "full")
    done = subprocess.run(call, env=environment, capture_output=True, text=True, timeout=300)
    assert "An earlier checkpoint there is intact" in done.stdout
    stepper = adaptive(SAVDLN())
    load_checkpoint(tmp_path / "run.h5", stepper)
    assert float(stepper.t) == 0.01
    assert [path.name for path in tmp_path.iterdir()] == ["run.h5"]


def second_order_in_time():
    V, x = interval()
    u, rate, v = Function(V).interpolate(cos(pi * x)), Function(V), TestFunction(V)
    return StageDerivativeNystromTimeStepper(
        (Dt(u, 2) * v + u.dx(0) * v.dx(0)) * dx, GaussLegendre(2), *clock(), u, rate
    )


def test_nystrom_stepper_resumes_with_its_velocity(tmp_path):
    whole, resumed = second_order_in_time(), second_order_in_time()
    integrate(whole, 1.0)
    integrate(second_order_in_time(), 0.5, checkpoint=tmp_path / "run.h5")
    integrate(resumed, 1.0, checkpoint=tmp_path / "run.h5", resume=True)
    assert values(resumed.u0) == pytest.approx(values(whole.u0), abs=1e-8)


def imex():
    p = Heat()
    return p.stepper(RadauIIA(2), stage_type="imex", Fexp=p.u * p.v * dx)


def at_points():
    y = Function(FunctionSpace(UnitIntervalMesh(4), "Quadrature", 2))
    return TimeStepper((Dt(y) - 1) * TestFunction(y.function_space()) * dx(degree=2), DLN(), *clock(), y)


@pytest.mark.parametrize(("build", "message"), [(imex, "carries its stages"), (at_points, "single points")])
def test_what_could_not_be_loaded_is_refused_before_the_first_step(build, message, tmp_path):
    stepper = build()
    with pytest.raises(CheckpointError, match=message):
        integrate(stepper, 1.0, checkpoint=tmp_path / "run.h5")
    assert (float(stepper.t), list(tmp_path.iterdir())) == (0, [])


@acceptance(but=["Morley-2-None"])
@pytest.mark.parametrize(
    ("family", "degree", "variant"),
    [
        ("Morley", 2, None),
        slow("HCT", 3, None),
        ("CG", 2, "alfeld"),
        slow("CG", 1, "iso"),
        slow("RT", 2, None),
        slow("Argyris", 5, None),
    ],
)
def test_any_element_loads(family, degree, variant, tmp_path):
    def build():
        u = Function(FunctionSpace(UnitSquareMesh(3, 3), family, degree, variant=variant))
        return FilteredStepper(lambda step: step.u_old, DLN(), *clock(), u)

    written, loaded = build(), build()
    written.u0.dat.data[:] = np.random.default_rng(COMM_WORLD.rank).standard_normal(written.u0.dat.data.shape)
    save_checkpoint(tmp_path / "run.h5", written)
    load_checkpoint(tmp_path / "run.h5", loaded)
    assert values(loaded.u0) == pytest.approx(values(written.u0), abs=1e-6)


@acceptance(but=["2D"])
@pytest.mark.parametrize("mesh", [lambda: UnitCubeMesh(8, 8, 8), lambda: UnitSquareMesh(40, 40)], ids=["3D", "2D"])
def test_room_that_is_checked_holds_the_mesh(mesh, tmp_path):
    u = Function(FunctionSpace(mesh(), "CG", 1))
    save_checkpoint(tmp_path / "run.h5", FilteredStepper(lambda step: step.u_old, DLN(), *clock(), u))
    assert 1 < room_needed(u.function_space(), 1) / (tmp_path / "run.h5").stat().st_size < 3


@one_rank
def test_link_stays_and_its_target_is_replaced(tmp_path):
    link, target, stepper = tmp_path / "link.h5", tmp_path / "scratch" / "run.h5", adaptive(DLN())
    link.symlink_to(target)
    for T in (0.1, 0.2):
        integrate(stepper, T, checkpoint=link)
    load_checkpoint(target, resumed := adaptive(DLN()))
    assert (link.is_symlink(), float(resumed.t)) == (True, 0.2)


@one_rank
def test_signal_during_the_last_write_is_not_lost(tmp_path):
    class Signalling(AdaptiveStepper):
        def snapshot(self):
            signal.raise_signal(signal.SIGUSR1)
            return super().snapshot()

    assert integrate(Signalling(Phases().stepper(DLN())), 0.1, checkpoint=tmp_path / "run.h5").reason == "interrupted"


def curved_square():
    mesh = UnitSquareMesh(3, 3)
    x, y = SpatialCoordinate(mesh)
    return Mesh(Function(VectorFunctionSpace(mesh, "CG", 2)).interpolate(as_vector([x + 0.2 * y**2, y + 0.1 * x**2])))


def oriented_sphere():
    mesh = UnitIcosahedralSphereMesh(1)
    mesh.init_cell_orientations(SpatialCoordinate(mesh))
    return mesh


def skewed_quadrilaterals():
    mesh = UnitSquareMesh(3, 3, quadrilateral=True)
    mesh.coordinates.dat.data[:, 0] *= 1 + mesh.coordinates.dat.data_ro[:, 1]
    return mesh


@acceptance
@pytest.mark.parametrize(
    "space",
    [
        lambda: RestrictedFunctionSpace(FunctionSpace(UnitSquareMesh(3, 3), "CG", 1), ["on_boundary"]),
        slow(lambda: FunctionSpace(curved_square(), "RT", 1)),
        lambda: FunctionSpace(oriented_sphere(), "RT", 1),
        slow(lambda: FunctionSpace(skewed_quadrilaterals(), "RTCF", 1)),
    ],
    ids=["restricted", "curved", "sphere", "skewed"],
)
def test_unusual_space_loads(space, tmp_path):
    def build():
        V = space()
        u, x = Function(V), SpatialCoordinate(V.mesh())
        source = sin(3 * x[0] + x[1]) * (as_vector([1, 2, 3][: len(x)]) if V.value_shape else 1)
        bcs = DirichletBC(V, 0, "on_boundary") if V.boundary_set else None
        return TimeStepper(inner(Dt(u) + u - source, TestFunction(V)) * dx, DLN(), *clock(), u, bcs=bcs)

    whole, resumed = build(), build()
    integrate(whole, 0.5)
    integrate(build(), 0.3, checkpoint=tmp_path / "run.h5")
    integrate(resumed, 0.5, checkpoint=tmp_path / "run.h5", resume=True)
    assert values(resumed.u0) == pytest.approx(values(whole.u0), abs=1e-9)


@acceptance
def test_hybridized_heat_with_a_trace(tmp_path):
    def build():
        mesh = UnitSquareMesh(4, 4)
        Z = FunctionSpace(mesh, "DG", 1) * FunctionSpace(mesh, "HDiv Trace", 1)
        z, n, (x, _) = Function(Z), FacetNormal(mesh), SpatialCoordinate(mesh)
        (u, trace), (v, w) = split(z), TestFunctions(Z)
        z.sub(0).interpolate(cos(pi * x))
        flux = -dot(grad(u), n) * (v - w) - dot(grad(v), n) * (u - trace) + 80 * (u - trace) * (v - w)
        F = (Dt(u) * v + inner(grad(u), grad(v))) * dx + (flux("+") + flux("-")) * dS + flux * ds
        return RichardsonStepper(AdaptiveStepper(TimeStepper(F, DLN(), *clock(1e-3), z), 1e-4))

    first, resumed = build(), build()
    integrate(first, 0.05, checkpoint=tmp_path / "run.h5")
    load_checkpoint(tmp_path / "run.h5", resumed)
    assert values(resumed.u0) == pytest.approx(values(first.u0), abs=1e-9)
    integrate(resumed, 0.1)
    assert (
        norm(
            resumed.u0[0]
            - exp(-0.1 * pi**2) * cos(pi * SpatialCoordinate(resumed.u0.sub(0).function_space().mesh())[0])
        )
        < 0.03
    )
    assert 0 < resumed.global_error < 2e-3


def test_controller_that_returns_numpy_numbers(tmp_path):
    class Own(PaperController):
        def after_acceptance(self, *arguments):
            return np.float32(super().after_acceptance(*arguments))

        def after_rejection(self, *arguments):
            return np.float32(super().after_rejection(*arguments))

    first, resumed = (
        AdaptiveStepper(Phases(step=1.0).stepper(DLN()), np.float32(1e-5), controller=Own()) for _ in "ab"
    )
    assert integrate(first, 2.0, checkpoint=tmp_path / "run.h5").rejections
    load_checkpoint(tmp_path / "run.h5", resumed)
    assert values(resumed.u0) == pytest.approx(values(first.u0))
    assert [path.name for path in tmp_path.iterdir()] == ["run.h5"]


def decay_until(T, step, path, **keywords):
    stepper = ode(lambda t, y: -y, 1.0, step)
    return integrate(stepper, T, checkpoint=path, resume=True, **keywords), stepper


@one_rank
@pytest.mark.filterwarnings("error")
def test_resumed_run_takes_the_programs_fixed_step(tmp_path):
    for T, step in ((1.0, 0.5), (2.0, 0.01), (3.0, 0.5)):
        result, _ = decay_until(T, step, tmp_path / "run.h5")
        assert result.step_sizes[result.times > T - 0.999] == pytest.approx(step)


@one_rank
def test_run_that_has_changed_its_fixed_step_goes_on_with_that(tmp_path, recwarn):
    decay_until(1.0, 0.5, path := tmp_path / "run.h5", callbacks=lambda stepper: stepper.dt.assign(0.25))
    assert decay_until(2.0, 0.5, path)[0].step_sizes[-1] == 0.25 and not recwarn
    with pytest.warns(RuntimeWarning, match="not with your dt = 0.1"):
        assert decay_until(3.0, 0.1, path)[0].step_sizes[-1] == 0.25
