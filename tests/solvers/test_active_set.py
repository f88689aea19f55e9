"""Cahn-Hilliard with a double obstacle, where clipping an entry disturbs the equations of its neighbours."""

import pytest
from firedrake import *
from irksome import Dt
from support import *

from firedrake_dln import *

pytestmark = [any_ranks, acceptance, pytest.mark.filterwarnings("error::RuntimeWarning")]
lumped = dx(scheme="KMV", degree=1)


def relax_drop(scheme, **keywords):
    mesh = UnitSquareMesh(12, 12)
    V, (x, y), width = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh), Constant(0.08)
    w = Function(V * V)
    (c, mu), test = split(w), TestFunction(V * V)
    distance = (0.5 - sqrt((x / 1.3) ** 2 + (1.3 * y) ** 2)) / width
    w.sub(0).interpolate(sin(max_value(-pi / 2, min_value(pi / 2, distance))))
    energy = FreeEnergy(width**2 / 2 * inner(grad(c), grad(c)) * dx, (1 - c**2) / 2 * lumped)
    F = (Dt(c) * test[1] - mu * test[0]) * lumped + inner(grad(mu), grad(test[1])) * dx + energy.variation(w, test)
    mass = assemble(c * dx)
    stepper = TimeStepper(F, scheme(), *clock(1e-4), w, bounds={0: (-1, 1)}, adaptive_parameters={}, **keywords)
    return integrate(stepper, 0.05), assemble(c * dx) - mass, assemble(energy.form)


@pytest.mark.parametrize("scheme", [VariableOrder, ModifiedDLN])
def test_default_solver_keeps_the_mass_and_needs_no_shorter_steps_than_snes(scheme):
    result, gain, energy = relax_drop(scheme)
    expected, _, expected_energy = relax_drop(scheme, solver_parameters=TIGHT)
    assert abs(gain) < 1e-11
    assert energy == pytest.approx(expected_energy, rel=1e-4)
    assert result.steps + result.rejections < 1.3 * (expected.steps + expected.rejections)
