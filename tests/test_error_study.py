"""estimate_error beside the true error."""

import pytest
from firedrake import *
from irksome import Dt, expand_time_derivatives
from support import *

from firedrake_dln import *

pytestmark, ANY_PARTITION = any_ranks, True


def within_a_factor_of_2(estimate, error):
    return 0.5 < estimate / error < 2


def heat(step, t=None):
    def build(mesh):
        V, x = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
        u, v = Function(V).interpolate(cos(2 * pi * x[0])), TestFunction(V)
        F = (Dt(u) * v + 0.05 * inner(grad(u), grad(v))) * dx
        return TimeStepper(F, DLN(), Constant(0.0) if t is None else t, Constant(step), u)

    return build


@pytest.mark.parametrize(
    ("mesh", "step", "advice"),
    [
        (lambda: UnitIntervalMesh(12), 0.01, "Refine"),
        (lambda: PeriodicUnitIntervalMesh(200), 0.125, "shorten"),
        (lambda: UnitSquareMesh(12, 2, quadrilateral=True), 0.01, "Refine"),
    ],
)
def test_heat_tells_time_from_space(mesh, step, advice):
    t = Constant(0.0)
    study = estimate_error(heat(step, t), mesh := mesh(), 1.0)
    error = errornorm(exp(-0.2 * pi**2) * cos(2 * pi * SpatialCoordinate(mesh)[0]), study.u)
    assert study.total == pytest.approx(error, rel=0.25) == max(study.time, study.space)
    assert advice in str(study) and float(t) == 1


def test_quantity():
    study = estimate_error(heat(0.05), UnitIntervalMesh(16), 1.0, quantity=lambda u: u**2 * dx)
    assert study.total == pytest.approx(abs(assemble(study.u**2 * dx) - exp(-0.4 * pi**2) / 2), rel=0.1)


@every_scheme
@pytest.mark.parametrize("levels", [None, 2])
def test_travelling_wave_of_the_paper(scheme, levels):
    epsilon, t = 0.01, Constant(0.0)

    def exact(mesh):
        return (1 - tanh((SpatialCoordinate(mesh)[0] - 3 * epsilon / sqrt(2) * t) / (2 * sqrt(2) * epsilon))) / 2

    def build(mesh):
        u = Function(FunctionSpace(mesh, "CG", 2)).interpolate(exact(mesh))
        bcs = DirichletBC(u.function_space(), exact(mesh), "on_boundary")
        return AdaptiveStepper(TimeStepper(AllenCahn(u, epsilon).form, scheme(), t, Constant(0.01), u, bcs=bcs), 1e-5)

    study = estimate_error(build, IntervalMesh(200 if levels is None else 50, -2, 4), 2.0, levels)
    assert within_a_factor_of_2(study.total, errornorm(exact(study.u.function_space().mesh()), study.u, degree_rise=4))


def manufactured(mesh):
    V, (x, y), t = FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh), Constant(0.0)
    exact = 0.05 * exp(-0.1 * t) * sin(x) * sin(y)
    u = Function(V).interpolate(exact)
    F = AllenCahn(u, 0.01, source=(2e-4 - 1.1) * exact + exact**3).form
    return TimeStepper(F, SAVDLN(), t, Constant(0.2), u, bcs=DirichletBC(V, 0, "on_boundary"), appctx={"exact": exact})


def pfhub_7(mesh):
    V, (x, y), t = FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh), Constant(0.0)
    height = 0.25 + 0.0075 * t * sin(8 * pi * x) + 0.03 * sin(22 * pi * x + 0.0625 * pi * t)
    exact = (1 - tanh((y - height) / sqrt(8e-4))) / 2
    source = expand_time_derivatives(Dt(exact), t=t, timedep_coeffs=()) - 4e-4 * div(grad(exact))
    u = Function(V).interpolate(exact)
    F = AllenCahn(
        u, 0.02, source + 4 * exact * (exact - 1) * (exact - 0.5), potential=lambda u: u**2 * (1 - u) ** 2
    ).form
    keywords = {
        "bcs": [DirichletBC(V, 1, 3), DirichletBC(V, 0, 4)],
        "form_compiler_parameters": {"quadrature_degree": 8},
    }
    return TimeStepper(F, ModifiedDLN(), t, Constant(0.2), u, appctx={"exact": exact}, **keywords)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "mesh", "T", "levels"),
    [
        (manufactured, lambda: SquareMesh(20, 20, 2 * pi), 2.0, None),
        (manufactured, lambda: SquareMesh(5, 5, 2 * pi), 2.0, 2),
        (pfhub_7, lambda: PeriodicRectangleMesh(64, 32, 1, 0.5, direction="x", quadrilateral=True), 8.0, None),
        (pfhub_7, lambda: PeriodicRectangleMesh(8, 4, 1, 0.5, direction="x"), 8.0, 3),
    ],
)
def test_manufactured_solutions(build, mesh, T, levels):
    steppers = []
    study = estimate_error(lambda mesh: steppers.append(build(mesh)) or steppers[-1], mesh(), T, levels)
    (exact,) = (stepper.appctx["exact"] for stepper in steppers if stepper.u0 is study.u)
    assert within_a_factor_of_2(study.total, sqrt(assemble((exact - study.u) ** 2 * dx(degree=8))))


@pytest.mark.slow
def test_shrinking_circle():
    """The reference is the same equation along the radius, in 1D."""

    def build(mesh):
        x, V = SpatialCoordinate(mesh), FunctionSpace(mesh, "CG", 2)
        u, v = Function(V).interpolate(tanh((0.5 - sqrt(dot(x, x))) / (sqrt(2) * 0.01))), TestFunction(V)
        F = ((Dt(u) + u**3 - u) * v + 1e-4 * inner(grad(u), grad(v))) * (x[0] if len(x) == 1 else 1) * dx
        return AdaptiveStepper(TimeStepper(F, DLN(), *clock(), u), 1e-8 if len(x) == 1 else 1e-4)

    integrate(radial := build(UnitIntervalMesh(1000)), 400.0)
    area = assemble((1 + radial.u0) / 2 * pi / 2 * SpatialCoordinate(radial.u0.function_space().mesh())[0] * dx)
    study = estimate_error(build, UnitSquareMesh(8, 8), 400.0, 3, lambda u: (1 + u) / 2 * dx)
    assert within_a_factor_of_2(study.total, abs(assemble((1 + study.u) / 2 * dx) - area))


def test_runs_that_are_far_apart():
    def build(mesh):
        u = Function(FunctionSpace(mesh, "CG", 1)).interpolate(exp(-(((SpatialCoordinate(mesh)[0] - 0.3) / 0.04) ** 2)))
        return TimeStepper((Dt(u) + u.dx(0)) * TestFunction(u.function_space()) * dx, DLN(), *clock(), u)

    with pytest.warns(RuntimeWarning, match="too far apart"):
        assert "too far apart" in str(estimate_error(build, PeriodicUnitIntervalMesh(32), 1.0))


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"quantity": 3}, "quantity must"),
        ({"mesh": lambda: ExtrudedMesh(UnitIntervalMesh(2), 2)}, "extruded"),
        ({"levels": 0}, "levels must"),
    ],
)
def test_bad_input(keywords, message):
    keywords = {"mesh": lambda: UnitIntervalMesh(4), **keywords}
    with pytest.raises((TypeError, ValueError), match=message):
        estimate_error(heat(0.1), T=1.0, **{**keywords, "mesh": keywords["mesh"]()})
