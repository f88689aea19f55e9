"""estimate_error beside the true error."""

import numpy as np
import pytest
from firedrake import *
from irksome import Dt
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
