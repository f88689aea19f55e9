"""Adaptive meshes beyond a Lagrange field on a box: other domains, elements and equations, and the user's own state."""

import numpy as np
import pytest
from firedrake import *
from firedrake.mesh import plex_from_cell_list
from irksome import Dt
from support import *

from firedrake_dln import *

pytestmark, ANY_PARTITION = any_ranks, True


def heat(start, conductivity=1.0, step=1e-3, degree=2, walls=False, **keywords):
    def build(mesh):
        V = FunctionSpace(mesh, "CG", degree)
        u, v = Function(V).interpolate(start(SpatialCoordinate(mesh))), TestFunction(V)
        F = Dt(u) * v * dx + Constant(conductivity) * inner(grad(u), grad(v)) * dx
        return TimeStepper(
            F, DLN(), *clock(step), u, bcs=DirichletBC(V, 0, "on_boundary") if walls else None, **keywords
        )

    return build


def bump(x, centre, width):
    return exp(-sum((x[i] - Constant(c)) ** 2 for i, c in enumerate(centre)) / Constant(width) ** 2)


def test_bodies_that_touch_exchange_nothing():
    places = np.r_[np.linspace(0, 1, 5), np.linspace(1, 2, 5)][:, None]
    plex = plex_from_cell_list(1, [[i, i + 1] for i in range(9) if i != 4], places, COMM_WORLD)

    def build(mesh):
        stepper = heat(lambda x: 0 * x[0])(mesh)
        (x,), cells = SpatialCoordinate(mesh), FunctionSpace(mesh, "DG", 0)
        is_left = Function(cells).interpolate(conditional(x < 1, 1, 0))
        stepper.u0.interpolate(is_left * (1 + bump([x], [0.9], 0.02)) + (1 - is_left) * bump([x], [1.5], 0.02))
        return stepper

    def masses():
        (x,) = SpatialCoordinate(stepper.mesh)
        return [assemble(conditional(side, stepper.u0, 0) * dx) for side in (x < 1, x > 1)]

    stepper = RemeshingStepper(build, Mesh(plex), 6)
    before = masses()
    assert integrate(stepper, 0.05).remeshes
    assert masses() == pytest.approx(before, abs=1e-12)
    assert before == pytest.approx([1 + 0.02 * sqrt(pi), 0.02 * sqrt(pi)], abs=1e-5)


def test_unrelated_meshes_keep_the_sides_of_a_slit_apart():
    def two_bodies(n):
        places = np.r_[np.linspace(0, 1, n + 1), np.linspace(1, 2, n + 1)][:, None]
        return Mesh(plex_from_cell_list(1, [[i, i + 1] for i in range(2 * n + 1) if i != n], places, COMM_WORLD))

    def build(mesh):
        stepper, cells = heat(lambda x: 0 * x[0])(mesh), FunctionSpace(mesh, "DG", 0)
        stepper.u0.interpolate(Function(cells).interpolate(conditional(SpatialCoordinate(mesh)[0] < 1, 1, 0)))
        return stepper

    stepper = RemeshingStepper(build, two_bodies(4), remesher=lambda s: two_bodies(7 - s.num_steps))
    integrate(stepper, 3e-3)
    assert errornorm(conditional(SpatialCoordinate(stepper.mesh)[0] < 1, 1, 0), stepper.u0) < 1e-9


@acceptance
@pytest.mark.parametrize(
    ("family", "keywords"), [("RT", {}), slow("N1curl", {}), slow("RTCF", {"quadrilateral": True})]
)
def test_unrelated_meshes_keep_a_divergence_or_a_curl_at_zero(family, keywords):
    potential, derivative = (grad, curl) if family == "N1curl" else (curl, div)

    def build(mesh):
        V, stream = FunctionSpace(mesh, family, 1), Function(FunctionSpace(mesh, "CG", 1))
        B = Function(V).interpolate(potential(stream.interpolate(bump(SpatialCoordinate(mesh), [0.5, 0.5], 0.2))))
        return TimeStepper(inner(Dt(B) + B, TestFunction(V)) * dx, DLN(), *clock(0.01), B)

    stepper = RemeshingStepper(
        build, UnitSquareMesh(16, 16, **keywords), remesher=lambda s: UnitSquareMesh(9, 8, **keywords)
    )
    stepper.advance()
    assert norm(derivative(stepper.u0)) < 1e-10 and norm(stepper.u0) == pytest.approx(sqrt(pi), rel=0.15)


@acceptance
def test_front_crosses_a_periodic_seam():
    def build(mesh):
        V, (x,) = FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)
        u, v = Function(V).interpolate(bump([x], [0.8], 0.03)), TestFunction(V)
        return AdaptiveStepper(TimeStepper((Dt(u) + u.dx(0)) * v * dx, DLN(), *clock(1e-3), u), 1e-6)

    stepper = RemeshingStepper(build, PeriodicUnitIntervalMesh(8), 5)
    assert stepper.u0.function_space().dim() < 200
    assert integrate(stepper, 0.4).remeshes
    assert errornorm(bump(SpatialCoordinate(stepper.mesh), [0.2], 0.03), stepper.u0) < 2e-3


@acceptance
@pytest.mark.parametrize(("family", "degree"), [("RT", 1), slow("RT", 2), slow("N1curl", 1)])
def test_magnetic_field_is_resolved_and_stays_free_of_divergence(family, degree):
    potential, derivative = (curl, div) if family == "RT" else (grad, curl)

    def exact(mesh):
        return bump(SpatialCoordinate(mesh), [0.5, 0.5], 0.05)

    def build(mesh):
        V = FunctionSpace(mesh, family, degree)
        B = Function(V).interpolate(potential(Function(FunctionSpace(mesh, "CG", degree)).interpolate(exact(mesh))))
        return TimeStepper(inner(Dt(B) + B, TestFunction(V)) * dx, DLN(), *clock(0.01), B)

    stepper = RemeshingStepper(build, UnitSquareMesh(4, 4), 4)
    start = potential(exact(stepper.mesh))
    assert errornorm(start, stepper.u0) < 0.25**degree * norm(stepper.u0)
    stepper.modify(lambda B: None)
    integrate(stepper, 0.05)
    assert norm(derivative(stepper.u0)) < 1e-9


@acceptance
@pytest.mark.parametrize(("power", "method"), [(0, DLN), (2, DLN), (2, VariableOrder)])
def test_closed_column_keeps_its_water(power, method):
    def build(mesh):
        V, (x,) = FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)
        h, v = Function(V).interpolate(-2 + 0.9 * tanh((x - 0.8) / 0.02)), TestFunction(V)
        F = (Dt(0.4 * exp(2 * h)) * v + exp(2 * h) * (h.dx(0) + 1) * v.dx(0)) * x ** Constant(power) * dx(degree=6)
        return AdaptiveStepper(TimeStepper(F, method(), *clock(1e-5), h), 1e-3)

    def water():
        return assemble(0.4 * exp(2 * stepper.u0) * SpatialCoordinate(stepper.mesh)[0] ** power * dx(degree=6))

    stepper = RemeshingStepper(build, UnitIntervalMesh(16), 5)
    before = water()
    assert len(integrate(stepper, 0.1).remeshes) >= 2
    assert water() == pytest.approx(before, rel=1e-9)


@acceptance
@pytest.mark.parametrize("dimension", [1, slow(2)])
def test_decaying_solution_gains_from_each_level(dimension):
    def exact(x):
        def along(x):
            weights = [2 * 0.02 * sqrt(pi) * exp(-((n * pi) ** 2) * (0.1 + 1e-4)) * sin(n * pi / 2) for n in (1, 3, 5)]
            return sum(weight * sin(n * pi * x) for weight, n in zip(weights, (1, 3, 5), strict=True))

        return np.prod([along(x[i]) for i in range(dimension)])

    errors = []
    for levels in (2, 3, 4):
        build = heat(
            lambda x: bump(x, [0.5] * dimension, 0.02), step=1e-6, walls=True, adaptive_parameters={"rtol": 3e-6}
        )
        stepper = RemeshingStepper(build, (UnitIntervalMesh, UnitSquareMesh)[dimension - 1](*[4] * dimension), levels)
        integrate(stepper, 0.1)
        errors.append(errornorm(exact(SpatialCoordinate(stepper.mesh)), stepper.u0) / norm(stepper.u0))
    assert errors[0] > errors[1] > errors[2] < 1e-3


class Ratchet:
    """A field that follows a moving source, and that its lower bound, or a history field, keeps from falling again."""

    def __init__(self, way):
        self.way, self.t = way, Constant(0.0)

    def __call__(self, mesh):
        V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
        self.source = exp(-(((x[0] - 0.2 - self.t) / 0.05) ** 2))
        u, v, memory, count = Function(V).interpolate(self.source), TestFunction(V), Function(V), Constant(0.0)
        target = self.source if self.way == "bound" else max_value(self.source, memory)
        F = (1e-3 * Dt(u) + (1 + 1e-20 * count) * u - target) * v * dx(scheme="KMV", degree=1)
        stepper = TimeStepper(
            F, DLN(), self.t, Constant(0.004), u, bounds=(memory, None) if self.way == "bound" else None
        )
        stepper.appctx.update(memory=memory, count=count)
        return stepper

    @staticmethod
    def remember(stepper):
        stepper.appctx["memory"].assign(stepper.u0)
        stepper.appctx["count"].assign(float(stepper.appctx["count"]) + 1)


@acceptance(but=["bound"])
@pytest.mark.parametrize("way", ["bound", "history"])
def test_state_that_a_callback_updates_is_carried_and_stored(way, tmp_path):
    keywords = {"callbacks": Ratchet.remember, "checkpoint": tmp_path / "run.h5", "resume": True}
    first = integrate(RemeshingStepper(Ratchet(way), UnitIntervalMesh(8), 5), 0.3, **keywords)
    stepper = RemeshingStepper(Ratchet(way), UnitIntervalMesh(8), 5)
    result = integrate(stepper, 0.6, **keywords)
    assert len(result.remeshes) > len(first.remeshes) > 0
    assert assemble(stepper.u0 * dx) == pytest.approx(0.6 + 0.05 * sqrt(pi), rel=0.02)
    assert float(stepper.appctx["count"]) == result.steps
    with pytest.raises(CheckpointError, match="RemeshingStepper"):
        load_checkpoint(tmp_path / "run.h5", Ratchet(way)(UnitIntervalMesh(8)))


def test_format_3_still_opens(tmp_path):
    # Written by integrate(stepper, 0.3, callbacks=Ratchet.remember, checkpoint=...), with this same stepper.
    stepper, path = (
        RemeshingStepper(Ratchet("bound"), UnitIntervalMesh(8), 5),
        copy_of("checkpoint_format_3.h5", tmp_path),
    )
    result = integrate(stepper, 0.6, callbacks=Ratchet.remember, checkpoint=path, resume=True)
    assert (result.steps, float(stepper.appctx["count"])) == (150, 150)
    assert assemble(stepper.u0 * dx) == pytest.approx(0.6 + 0.05 * sqrt(pi), rel=0.02)


def nucleate(u):
    u.interpolate(u + bump(SpatialCoordinate(u.function_space().mesh()), [0.76], 0.004))


def test_modify_inserts_a_nucleus_at_full_resolution():
    stepper = RemeshingStepper(heat(lambda x: bump(x, [0.2], 0.05), 1e-4), UnitIntervalMesh(8), 7)
    integrate(stepper, 0.01)
    mass = assemble(stepper.u0 * dx)
    with pytest.raises(ZeroDivisionError):
        stepper.modify(lambda u: (u.assign(0.0), 1 / 0))
    stepper.modify(nucleate)
    integrate(stepper, 0.02)
    assert assemble(stepper.u0 * dx) - mass == pytest.approx(0.004 * sqrt(pi), rel=1e-4)
    assert stepper.u0.function_space().dim() < 400


def test_edit_on_coarse_cells_gets_a_warning():
    stepper = RemeshingStepper(heat(lambda x: bump(x, [0.2], 0.05), 1e-4), UnitIntervalMesh(8), 7)
    integrate(stepper, 0.01)
    nucleate(stepper.u0)
    with pytest.warns(RuntimeWarning, match="stepper.modify"):
        integrate(stepper, 0.02)


def relabeled(tmp_path):
    mesh = UnitSquareMesh(4, 4)
    return RelabeledMesh(mesh, [Function(FunctionSpace(mesh, "DG", 0)).assign(1)], [7])


def submesh(tmp_path):
    mesh = RectangleMesh(8, 4, 2, 1)
    is_left = Function(FunctionSpace(mesh, "DG", 0)).interpolate(conditional(SpatialCoordinate(mesh)[0] < 1, 1, 0))
    return Submesh(RelabeledMesh(mesh, [is_left], [7]), 2, 7)


def stored(tmp_path):
    with CheckpointFile(str(tmp_path / "mesh.h5"), "w") as file:
        file.save_mesh(UnitSquareMesh(4, 4))
    with CheckpointFile(str(tmp_path / "mesh.h5"), "r") as file:
        return file.load_mesh()


def tilted(tmp_path):
    mesh = UnitSquareMesh(4, 4)
    x, y = SpatialCoordinate(mesh)
    return Mesh(Function(VectorFunctionSpace(mesh, "CG", 1, dim=3)).interpolate(as_vector([x, y, Constant(1.0)])))


@acceptance
@pytest.mark.parametrize("base", [relabeled, submesh, stored, tilted, lambda _: PeriodicUnitSquareMesh(4, 4)])
def test_base_mesh_of_any_origin(base, tmp_path):
    def build():
        return RemeshingStepper(heat(lambda x: bump(x, [0.5, 0.5], 0.05), 0.05, 2e-3), base(tmp_path), 4)

    assert integrate(build(), 0.03, checkpoint=tmp_path / "run.h5").remeshes
    integrate(stepper := build(), 0.05, checkpoint=tmp_path / "run.h5", resume=True)
    exact = 0.05**2 / 0.0125 * bump(SpatialCoordinate(stepper.mesh), [0.5, 0.5], sqrt(0.0125))
    assert errornorm(exact, stepper.u0) < 5e-3 * norm(stepper.u0)


@acceptance
@pytest.mark.parametrize("is_tensor", [True, slow(False)], ids=["symmetric tensor", "RT on a sphere"])
def test_other_values(is_tensor):
    def start(mesh):
        x = SpatialCoordinate(mesh)
        return (
            bump(x, [0.5, 0.5], 0.1) * as_matrix([[1, 2], [2, 3]])
            if is_tensor
            else bump(x, [0, 0, 1], 0.4) * cross(CellNormal(mesh), as_vector([1, 0, 0]))
        )

    def build(mesh):
        V = TensorFunctionSpace(mesh, "CG", 2, symmetry=True) if is_tensor else FunctionSpace(mesh, "RT", 2)
        u = Function(V).project(start(mesh))
        return TimeStepper(inner(Dt(u) + u, TestFunction(V)) * dx, DLN(), *clock(0.02), u)

    base = UnitSquareMesh(4, 4) if is_tensor else UnitIcosahedralSphereMesh(1)
    if not is_tensor:
        base.init_cell_orientations(SpatialCoordinate(base))
    stepper = RemeshingStepper(build, base, 3)
    integrate(stepper, 0.1)
    stepper.modify(lambda u: None)
    integrate(stepper, 0.2)
    assert norm(exp(-0.2) * start(stepper.mesh) - stepper.u0) < (0.01 if is_tensor else 0.15) * norm(stepper.u0)


@acceptance
def test_bump_drifts_in_a_restricted_space():
    def exact(mesh, t):
        square = 0.1**2 + 4 * 0.005 * t
        return Constant(0.1**2 / square) * bump(SpatialCoordinate(mesh), [0.35 + t, 0.5], sqrt(square))

    def build(mesh):
        V = RestrictedFunctionSpace(FunctionSpace(mesh, "CG", 1), boundary_set=["on_boundary"])
        u, v = Function(V).interpolate(exact(mesh, 0.0)), TestFunction(V)
        F = (Dt(u) * v + u.dx(0) * v + 0.005 * inner(grad(u), grad(v))) * dx
        return TimeStepper(F, DLN(), *clock(0.01), u, bcs=DirichletBC(V, 0, "on_boundary"))

    stepper = RemeshingStepper(build, UnitSquareMesh(8, 8), 3)
    assert integrate(stepper, 0.25).remeshes
    assert errornorm(exact(stepper.mesh, 0.25), stepper.u0) < 0.01 * norm(stepper.u0)


def dilute_pulse(kind, amplitude):
    """A narrow pulse drifts in the last component, beside others that are smooth and of size 1."""

    def pulse(mesh, t):
        square = 2e-4 + 4e-4 * t
        return Constant(amplitude * sqrt(2e-4 / square)) * bump(SpatialCoordinate(mesh), [0.3 + t], sqrt(square))

    def build(mesh):
        V, (x,) = FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)
        spaces = {
            "mixed": lambda: V * V,
            "vector": lambda: VectorFunctionSpace(mesh, "CG", 2, dim=2),
            "symmetric": lambda: TensorFunctionSpace(mesh, "CG", 2, shape=(2, 2), symmetry=True),
        }
        z, start = Function(spaces[kind]()), [1 + x, pulse(mesh, 0.0)]
        z.interpolate(as_matrix([[x, x], start]) if kind == "symmetric" else as_vector(start))
        w = TestFunction(z.function_space())
        c, q = z[last], w[last]
        return TimeStepper((inner(Dt(z), w) + c.dx(0) * (q + 1e-4 * q.dx(0))) * dx, DLN(), *clock(2e-4), z)

    last = (1, 1) if kind == "symmetric" else 1
    stepper = RemeshingStepper(build, UnitIntervalMesh(16), 5)
    meshes, exact = [remesh[:2] for remesh in integrate(stepper, 0.05).remeshes], pulse(stepper.mesh, 0.05)
    return norm(stepper.u0[last] - exact) / norm(exact), meshes


@acceptance(but=["vector-0.0001"])
@pytest.mark.parametrize(("kind", "amplitude"), [("vector", 1e-4), ("vector", 1e-8), ("symmetric", 1e-4)])
def test_dilute_component_is_resolved_as_in_a_mixed_space(kind, amplitude):
    error, meshes = dilute_pulse(kind, amplitude)
    assert error < 1e-3
    if kind == "vector":
        assert meshes == dilute_pulse("mixed", amplitude)[1] != []


@acceptance
def test_cross_flow_that_should_vanish_refines_nothing():
    def build(mesh):
        Z = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
        z, (_, y), (t, dt) = Function(Z), SpatialCoordinate(mesh), clock(0.05)
        (u, p), (v, q) = split(z), TestFunctions(Z)
        z.sub(0).interpolate(profile := as_vector([exp(-0.1 * pi**2 * t) * sin(pi * y), 0]))
        F = (inner(Dt(u), v) + 0.1 * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
        return TimeStepper(F, DLN(), t, dt, z, bcs=DirichletBC(Z.sub(0), profile, (1, 3, 4)))

    stepper = RemeshingStepper(build, UnitSquareMesh(4, 4), 3)
    assert not integrate(stepper, 0.3).remeshes
    assert assemble(stepper.u0[0] * dx) == pytest.approx(2 / pi * exp(-0.03 * pi**2), rel=1e-3)


@acceptance
def test_two_species_in_a_plane_are_no_vector_in_space():
    def build(mesh):
        V, x = VectorFunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)
        c, w = Function(V).interpolate(as_vector([sin(3 * x[0]), 1e-6 * bump(x, [0.5, 0.5], 0.05)])), TestFunction(V)
        F = (inner(Dt(c) + dot(grad(c), Constant([1, 0])), w) + 1e-3 * inner(grad(c), grad(w))) * dx
        return TimeStepper(F, DLN(), *clock(), c)

    stepper = RemeshingStepper(build, UnitSquareMesh(4, 4), 4)
    exact = 1e-6 * bump(SpatialCoordinate(stepper.mesh), [0.5, 0.5], 0.05)
    assert norm(stepper.u0[1] - exact) < 5e-3 * norm(exact)


def test_mesh_that_before_solve_moves_is_refused():
    def build(mesh):
        first = mesh.coordinates.dat.data_ro.copy()

        def stretch(time):
            mesh.coordinates.dat.data_wo[...] = first * (1 + time)

        return heat(lambda x: bump(x, [0.2], 0.05), before_solve=stretch)(mesh)

    stepper = RemeshingStepper(build, UnitIntervalMesh(8), 3)
    with pytest.raises(ValueError, match="coordinates"):
        stepper.advance()
    assert stepper.num_steps == 0


@acceptance
@pytest.mark.parametrize("seed", [*range(4), *map(slow, range(4, 40))])
def test_draw_against_the_even_mesh(seed):
    """A front with a drawn scheme, storage term, domain and contrast."""
    rng = np.random.default_rng([seed, 18])
    dimension, is_periodic = 1 + (seed >= 4 and seed % 3 == 0), seed % 2
    scheme = [DLN, ModifiedDLN, SAVDLN, ConvexSplittingDLN][seed % 4 if seed < 4 else rng.integers(4)]
    radius, width, capacity, unit = (
        rng.uniform(0.15, 0.3),
        rng.uniform(0.012, 0.02),
        10 ** rng.uniform(0, 2),
        10 ** rng.uniform(-6, 6),
    )
    levels, control = 6 - dimension, {"adaptive_parameters": {"rtol": 1e-5}} if rng.random() < 0.7 else {}

    def build(mesh):
        V, x, U = FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh), Constant(unit)
        distance = sqrt(sum((x[i] - 0.5) ** 2 for i in range(dimension)))
        u, v = (
            Function(V).interpolate(U * tanh((Constant(radius) - distance) / Constant(sqrt(2) * width))),
            TestFunction(V),
        )
        c = u / U
        energy = FreeEnergy(
            Constant(width**2 / 2) * inner(grad(c), grad(c)) * dx,
            ((c**2 - 1) ** 2 / 4 + 0.2 * (c**3 / 3 - c)) * dx,
            -(c**2) / 2 * dx,
        )
        F = conditional(x[0] < 0.25, Constant(capacity), 1) * Dt(u) / U**2 * v * dx + energy.variation(u, v)
        return TimeStepper(F, scheme(), *clock(0.1), u, **control)

    kinds = [[UnitIntervalMesh, UnitSquareMesh], [PeriodicUnitIntervalMesh, PeriodicUnitSquareMesh]]
    mesh = kinds[is_periodic][dimension - 1]
    even, adaptive = build(mesh(*[4 * 2**levels] * dimension)), RemeshingStepper(build, mesh(*[4] * dimension), levels)
    for stepper in (even, adaptive):
        integrate(stepper, 20.0)
    volumes = [assemble((1 + stepper.u0 / unit) / 2 * dx) for stepper in (even, adaptive)]
    assert volumes[1] == pytest.approx(volumes[0], rel=4e-3)
