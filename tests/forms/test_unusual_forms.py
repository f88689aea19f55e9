"""Forms that are more than integrals of polynomials: whatever Irksome can step, we step."""

import numpy as np
import pytest
from firedrake import *
from irksome import Dt, GaussLegendre
from support import *

from firedrake_dln import *

pytestmark = any_ranks


def unknown(start=0.0):
    V, x = interval(8, 1)
    return V, x, Function(V).assign(start), TestFunction(V)


def midpoint_rules_agree(F, t, u, **keywords):
    start, dt = u.copy(deepcopy=True), Constant(0.1)
    theirs = rerun(TimeStepper(F, GaussLegendre(1), t, dt, u, **keywords), start, uneven(4, 0.4))
    ours = rerun(TimeStepper(F, DLN(1), t, dt, u), start, uneven(4, 0.4))
    return values(ours) == pytest.approx(values(theirs), abs=1e-7) and not np.allclose(values(ours), values(start))


@both_solvers
@pytest.mark.parametrize("kind", ["Constant", "Real"])
def test_weight_of_a_cofunction_is_read_at_the_stage(kind, solver):
    V, _, u, v = unknown()
    t = Constant(0.0) if kind == "Constant" else Function(FunctionSpace(V.mesh(), "R", 0))
    F = Dt(u) * v * dx + FormSum((assemble(v * dx), -(1 + t)))
    integrate(TimeStepper(F, DLN(), t, Constant(0.1), u, **solver), 1.0)
    assert values(u) == pytest.approx(1.5)


@pytest.mark.parametrize("scheme", [SAVDLN, ModifiedDLN])
def test_real_field_in_a_potential(scheme):
    V, *_ = unknown()
    z = Function(V * FunctionSpace(V.mesh(), "R", 0))
    z.sub(1).assign(0.5)
    (u, a), test = split(z), TestFunction(z.function_space())
    F = inner(Dt(z), test) * dx + FreeEnergy(u**2 * dx, (a**2 - 1) ** 2 / 4 * dx).variation(z, test)
    integrate(TimeStepper(F, scheme(), *clock(0.02), z), 1.0)
    assert float(z.sub(1)) == pytest.approx(1 / sqrt(1 + 3 * exp(-2)), abs=1e-4)


def test_subdomain_data_restricts_its_own_term_alone():
    V, x, u, v = unknown(1.0)
    left = conditional(x < 0.5, 1.0, 0.0)
    rest = Dt(u) * v * dx + u.dx(0) * v.dx(0) * dx
    start, terms = u.copy(deepcopy=True), (u * v * dx(subdomain_data=SubDomainData(x < 0.5)), left * u * v * dx)
    ours, indicated = (values(rerun(TimeStepper(rest + term, DLN(), *clock(), u), start, [0.1] * 4)) for term in terms)
    assert ours == pytest.approx(indicated)


def test_point_source():
    V, _, u, v = unknown()
    t, dt = clock()
    wells = Cofunction(FunctionSpace(VertexOnlyMesh(V.mesh(), [[0.3]]), "DG", 0).dual()).assign(1.0)
    integrate(
        TimeStepper(Dt(u) * v * dx + u.dx(0) * v.dx(0) * dx + Interpolate(-2 * t * v, wells), DLN(), t, dt, u), 0.7
    )
    assert assemble(u * dx) == pytest.approx(0.49)


def interpolated(V, x, u, v):
    return interpolate(u**2, V) * v * dx


def at_quadrature_points(V, x, u, v):
    return Function(FunctionSpace(V.mesh(), "Quadrature", 3)).interpolate(1 + x) * u * v * dx(degree=3)


def with_sign(V, x, u, v):
    return sign(u + 1) * v * dx


def with_switch(V, x, u, v):
    return conditional(u > 5, 0, 1) * v * dx


@acceptance(but=["with_switch"])
@pytest.mark.parametrize("term", [interpolated, at_quadrature_points, with_sign, with_switch])
def test_term_means_what_it_means_in_irksome(term):
    V, x, u, v = unknown()
    u.interpolate(0.5 + x)
    assert midpoint_rules_agree(Dt(u) * v * dx + u.dx(0) * v.dx(0) * dx + term(V, x, u, v), Constant(0.0), u)


def test_external_operator():
    V, x, u, v = unknown(1.0)
    square = point_expr(lambda a: a**2, function_space=V)(u)
    integrate(TimeStepper(Dt(u) * v * dx + square * v * dx, DLN(), *clock(0.02), u), 0.2)
    assert values(u) == pytest.approx(1 / 1.2, abs=1e-4)


@pytest.mark.parametrize("control", [None, {"tol": 1e-6}])
def test_unknown_on_a_vertex_only_mesh(control):
    P = FunctionSpace(VertexOnlyMesh(UnitIntervalMesh(8), [[0.3], [0.8]]), "DG", 0)
    y = Function(P).assign(1.0)
    integrate(
        TimeStepper((Dt(y) + y**2) * TestFunction(P) * dx, DLN(), *clock(0.02), y, adaptive_parameters=control), 1.0
    )
    assert values(y) == pytest.approx([0.5, 0.5], abs=1e-4)


def bulk_and_surface():
    mesh = UnitSquareMesh(4, 4)
    wall = Submesh(mesh, 1, 1)
    z = Function(FunctionSpace(mesh, "CG", 1) * FunctionSpace(wall, "CG", 1))
    z.sub(0).assign(1.0)
    (u, s), (v, w) = split(z), TestFunctions(z.function_space())
    on_wall = Measure("dx", wall, intersect_measures=(Measure("ds", mesh),))
    F = (Dt(u) * v + inner(grad(u), grad(v))) * dx(mesh) + Dt(s) * w * dx(wall) + (u - s) * (v - w) * on_wall
    return TimeStepper(F, DLN(), *clock(), z, adaptive_parameters={"tol": 1e-4})


@acceptance
def test_fields_on_a_mesh_and_its_submesh(tmp_path):
    keywords = {
        "output": tmp_path / "z.pvd",
        "output_times": [0, 1, 10],
        "checkpoint": tmp_path / "z.h5",
        "resume": True,
    }
    integrate(bulk_and_surface(), 1.0, **keywords)
    stepper = bulk_and_surface()
    assert integrate(stepper, 10.0, **keywords).start_time == 0
    assert sum(assemble(part * dx) for part in stepper.u0.subfunctions) == pytest.approx(1, abs=1e-10)
    assert values(stepper.u0) == pytest.approx(0.5, abs=1e-3)
    assert [path.read_text().count("timestep") for path in tmp_path.glob("*.pvd")] == [3, 3]


@acceptance
def test_potential_with_kinks_in_its_second_derivative():
    V, x, u, _ = unknown()
    start = u.interpolate(0.5 + 0.4 * cos(pi * x)).copy(deepcopy=True)
    F = AllenCahn(
        u, 0.05, potential=lambda c: c * (1 - c) + 50 * (max_value(c - 1, 0) ** 2 + min_value(c, 0) ** 2)
    ).form
    plain = values(rerun(TimeStepper(F, DLN(), *clock(), u), start, [0.02] * 50))
    u.assign(start)
    assert never_rises(integrate(TimeStepper(F, ModifiedDLN(), *clock(0.02), u), 1.0).energies)
    assert values(u) == pytest.approx(plain, abs=5e-3)


def test_sav_from_a_start_without_any_potential():
    _, _, u, v = unknown()
    F = Dt(u) * v * dx + FreeEnergy(u**2 / 2 * dx, -u * dx).variation(u, v)
    assert never_rises(integrate(TimeStepper(F, SAVDLN(), *clock(0.02), u), 1.0).energies)
    assert values(u) == pytest.approx(1 - exp(-1), abs=2e-4)


@pytest.mark.parametrize("theta", [2 / sqrt(5), 1])
def test_mesh_that_is_moved_to_the_time_of_each_solve(theta, tmp_path):
    def build(step):
        V, _, u, v = unknown(1.0)
        mesh, first = V.mesh(), V.mesh().coordinates.dat.data_ro.copy()

        def stretch(time):
            mesh.coordinates.dat.data_wo[...] = first * (1 + time)

        # A wall loses heat from a rod of the length 1 + t, which conducts so well that 1 / u = 1 + ln(1 + t).
        F = Dt(u) * v * dx + 1e6 * u.dx(0) * v.dx(0) * dx + u**2 * v * ds(2)
        return TimeStepper(F, DLN(theta), *clock(step), u, before_solve=stretch)

    errors = []
    for step in (0.1, 0.05):
        stepper = build(step)
        integrate(stepper, 1.0)
        errors.append(abs(values(stepper.u0).mean() - 1 / (1 + np.log(2))))
    assert np.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.2)
    integrate(build(0.05), 0.5, checkpoint=tmp_path / "run.h5")
    resumed = build(0.05)
    assert integrate(resumed, 1.0, checkpoint=tmp_path / "run.h5", resume=True).steps == 20
    assert values(resumed.u0) == pytest.approx(values(stepper.u0), abs=1e-8)
