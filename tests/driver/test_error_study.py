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


@acceptance(but=["<lambda>-0.01-Refine0"])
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


@acceptance(but=["None-ModifiedDLN"])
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


def wave(step, unit=1.0, origin=0.0, beside=None):
    """A wave of period 1. With `beside` it is one component of a vector, whose other is at rest."""

    def build(mesh):
        start = Constant(origin) + Constant(unit) * sin(2 * pi * (x := SpatialCoordinate(mesh)[0]))
        if beside is None:
            u = Function(FunctionSpace(mesh, "CG", 2)).interpolate(start)
            F = (Dt(u) + u.dx(0)) * TestFunction(u.function_space()) * dx
        else:
            u = Function(VectorFunctionSpace(mesh, "CG", 2, dim=2))
            u.interpolate(as_vector([start, Constant(beside) * cos(2 * pi * x)]))
            F = inner(Dt(u) + as_vector([u[0].dx(0), 0]), TestFunction(u.function_space())) * dx
        return TimeStepper(F, VariableOrder(), *clock(step), u)

    return build


@acceptance
@pytest.mark.parametrize(
    ("step", "unit", "origin", "beside"), [(1, 1, 300, None), (12, 1e-20, 0, None), (1, 1e-6, 0, 1e3)]
)
def test_wave_that_the_halved_run_damps_away_too(step, unit, origin, beside):
    with pytest.warns(RuntimeWarning, match="too far apart"):
        study = estimate_error(wave(step, unit, origin, beside), PeriodicUnitIntervalMesh(16), 12.0)
    u = study.u if beside is None else study.u[0]
    exact = Constant(origin) + Constant(unit) * sin(2 * pi * SpatialCoordinate(study.u.function_space().mesh())[0])
    assert beside or within_a_factor_of_2(study.total, sqrt(assemble((u - exact) ** 2 * dx)))


def test_wave_that_is_too_fast_to_follow(monkeypatch):
    monkeypatch.setattr("firedrake_dln.driver.reruns.MOST_STEPS", 0)
    with pytest.warns(RuntimeWarning, match="given up"):
        assert "trusted" in str(estimate_error(wave(1e3), PeriodicUnitIntervalMesh(16), 1e4))


@acceptance
def test_growing_mode_that_the_halved_run_misses_too():
    """A spinodal under cooling. Its mode decays to 2e-8, and by linear theory has grown to 0.02 at t = 94.5."""

    def build(mesh):
        V, t = FunctionSpace(mesh, "CG", 2), Constant(0.0)
        (c, mu), (q, w) = split(z := Function(V * V)), TestFunctions(V * V)
        z.sub(0).interpolate(0.5 + 1e-3 * cos(6 * pi / 40 * SpatialCoordinate(mesh)[0]))
        potential = 20 * (c - 0.5) ** 3 - t / 100 * (c - 0.5)
        F = (Dt(c) * q + 5 * inner(grad(mu), grad(q)) + 2 * inner(grad(c), grad(w)) + (potential - mu) * w) * dx
        return TimeStepper(F, VariableOrder(), t, Constant(100.0), z)

    with pytest.warns(RuntimeWarning, match="too far apart"):
        study = estimate_error(build, IntervalMesh(32, 40.0), 300.0)
    assert np.abs(values(study.u.sub(0)) - 0.5).max() < 0.01
    assert study.total > 1  # The phases lie at 0.5 ± 0.39, on a length of 40.


def diffusion(start, method, step, tol=None, source=lambda t: 0):
    def build(mesh):
        V, (t, dt) = FunctionSpace(mesh, "CG", 1), clock(step)
        u, v = Function(V).interpolate(start(SpatialCoordinate(mesh)[0])), TestFunction(V)
        stepper = TimeStepper((Dt(u) * v + 0.05 * inner(grad(u), grad(v)) - source(t) * v) * dx, method, t, dt, u)
        return stepper if tol is None else AdaptiveStepper(stepper, tol)

    return build


ORDINARY = {
    "decay to zero": (diffusion(lambda x: cos(2 * pi * x), DLN(), 0.01, 1e-5), 30.0),
    "decay to 300": (diffusion(lambda x: 300 + cos(2 * pi * x), VariableOrder(), 0.25), 30.0),
    "rough, fixed": (diffusion(lambda x: conditional(x < 0.5, 1, 0), DLN(), 0.02), 1.0),
    "rough, adaptive": (diffusion(lambda x: conditional(x < 0.5, 1, 0), VariableOrder(), 0.01, 1e-4), 1.0),
    "zero": (diffusion(lambda x: Constant(0.0), DLN(), 0.1), 1.0),
    "at rest": (diffusion(lambda x: Constant(0.7), VariableOrder(), 0.1), 1.0),
    "switched on": (diffusion(lambda x: Constant(0.0), DLN(), 0.05, source=lambda t: conditional(t > 0.3, 1, 0)), 1.0),
}


@acceptance(but=["at rest"])
@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize(("build", "T"), ORDINARY.values(), ids=ORDINARY)
def test_no_false_alarm(build, T):
    assert estimate_error(build, UnitIntervalMesh(32), T).total < 0.02


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_component_that_holds_only_rounding():
    def build(mesh):
        u = Function(VectorFunctionSpace(mesh, "DG", 0, dim=3)).assign(Constant([0.1, 0.3, 0.0]))
        F = inner(Dt(u) + as_vector([u[0], u[1], 3 * u[0] - u[1]]), TestFunction(u.function_space())) * dx
        return TimeStepper(F, DLN(), *clock(0.05), u)

    study = estimate_error(build, UnitIntervalMesh(2), 2.0)
    assert within_a_factor_of_2(study.total, errornorm(Constant([0.1 * exp(-2), 0.3 * exp(-2), 0]), study.u))
