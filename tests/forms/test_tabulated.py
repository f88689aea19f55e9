"""A table as a function. A spline through a cubic is that cubic, which gives exact references."""

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import Control, ReducedFunctional
from irksome import Dt
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline
from support import *

from firedrake_dln import *

pytestmark = any_ranks
KNOTS = np.array([-1.3, -1.0, -0.4, 0.1, 0.5, 1.0, 1.3])
WELL = Tabulated(KNOTS, (KNOTS**2 - 1) ** 2 / 4)
SPLINE = CubicSpline(KNOTS, (KNOTS**2 - 1) ** 2 / 4)


def test_values_and_derivatives_are_scipys():
    V, x = interval(26, 1)
    c = variable(Function(V).interpolate(2.6 * x - 1.3))
    f, points = WELL(c), values(c.ufl_operands[0])
    found = Function(VectorFunctionSpace(V.mesh(), "CG", 1, dim=3))
    found.interpolate(as_vector([f, diff(f, c), diff(diff(f, c), c)]))
    assert pytest.approx(np.array([SPLINE(points, n) for n in range(3)]), abs=1e-13) == values(found).reshape(-1, 3).T
    assert WELL(points) == pytest.approx(SPLINE(points)) and WELL(1.0) == 0


def uniform(start, method, **keywords):
    V, _ = interval(4, 1)
    u = Function(V).assign(start)
    energy = FreeEnergy(inner(grad(u), grad(u)) / 2 * dx, WELL(u) * dx, -(u**2) * dx)
    F = Dt(u) * TestFunction(V) * dx + energy.variation(u, TestFunction(V))
    return TimeStepper(F, method, *clock(0.02), u, **keywords)


def exact(start, end=2.0):
    return solve_ivp(lambda _, y: -SPLINE(y, 1), (0, end), [start], rtol=1e-11, atol=1e-13).y[0, -1]


@acceptance(but=["VariableOrder"])
@pytest.mark.parametrize(
    "scheme", [VariableOrder, ModifiedDLN, *map(slow, (DLN, SAVDLN, ConvexSplittingDLN, Langevin))]
)
def test_each_scheme_follows_the_table_and_keeps_its_law(scheme, recwarn):
    stepper = AdaptiveStepper(uniform(0.2, scheme()), 1e-7)
    result = integrate(stepper, 2.0, check_energy=scheme is ModifiedDLN)
    assert values(stepper.u0) == pytest.approx(exact(0.2), rel=1e-4)
    assert never_rises(result.energies) and not recwarn


@acceptance
def test_gradient_through_a_table():
    stepper = uniform(0.2, DLN())
    start = stepper.u0.copy(deepcopy=True)
    with taping() as tape:
        stepper.u0.assign(start)
        integrate(stepper, 2.0)
        J = assemble(stepper.u0 * dx)
    slope = values(ReducedFunctional(J, Control(start), tape=tape).derivative()).sum()
    assert slope == pytest.approx(SPLINE(exact(0.2), 1) / SPLINE(0.2, 1), rel=1e-3)


@pytest.mark.parametrize("place", ["field", "start", "time", "wall"])
def test_argument_that_leaves_the_range(place):
    (V, _), (t, dt), line = interval(4, 1), clock(0.3), Tabulated([0, 0.2, 0.5, 1], [1, 1.1, 1.2, 1.3])
    u, v = Function(V).assign(-0.1 * (place == "start")), TestFunction(V)
    source = {"time": line(t), "wall": 1}.get(place, line(u))
    stepper = TimeStepper(
        (Dt(u) - source) * v * dx, DLN(), t, dt, u, bcs=DirichletBC(V, line(t), 1) if place == "wall" else None
    )
    with pytest.raises(ValueError, match=r"leaves its range \[0, 1\]"):
        integrate(stepper, 2.0)
    assert float(t) == pytest.approx({"field": 0.6, "start": 0}.get(place, 0.9)) and (
        place != "field" or values(u).max() < 1
    )


@pytest.mark.parametrize(
    ("x", "y", "cause"),
    [
        ([0, 2, 1, 3], [0] * 4, "unsorted"),
        ([0, 1, 1, 3], [0] * 4, "repeated"),
        ([0, 1, 2, 3], [0, np.nan, 0, 0], r"y\[1\] is not finite"),
        ([0, 1, 2, np.inf], [0] * 4, r"x\[3\] is not finite"),
        ([0, 1, 2, 3], [0] * 5, "one length"),
        ([[0, 1, 2, 3]], [0] * 4, "shape"),
    ],
)
def test_bad_data(x, y, cause):
    with pytest.raises(ValueError, match=cause):
        Tabulated(x, y)


def test_numbers_out_of_range():
    with pytest.raises(ValueError, match="leave"):
        WELL([0.0, 1.4])
