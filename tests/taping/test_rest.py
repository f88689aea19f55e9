"""Step control sees the solution alone. Where that is at rest, a gradient is right or comes with a warning."""

import warnings

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import Control, ReducedFunctional
from irksome import Dt
from support import any_ranks, clock, interval, taping, values

from firedrake_dln import *

pytestmark = any_ranks
END = 3.0
#: For each place of the control: the growth rate, and the derivative of the second field at the end.
PLACES = {
    "start": (1.0, np.exp(END)),
    "decay": (-1.0, np.exp(-END)),
    "source": (0.0, (1 - np.cos(3 * END)) / 3),
    "kick": (1.0, np.exp(END - 1)),
}


def taped(place, value=0.0, method=VariableOrder, level=0.0, neighbour=0.0, tol=1e-6, **control):
    """Two fields that do not meet. The second rests at `level` unless the control moves it."""
    V, _ = interval(4, 1)
    z, (v, q), (t, dt) = Function(V * V), TestFunctions(V * V), clock(0.01)
    m, (a, b) = Function(FunctionSpace(V.mesh(), "R", 0), val=value), split(z)
    source = Constant(float(place == "source"))
    growth = Constant(PLACES[place][0]) * (b - Constant(level))
    F = ((Dt(a) - Constant(neighbour) * t) * v + (Dt(b) - growth - source * m * sin(3 * t)) * q) * dx
    with taping() as tape:
        z.interpolate(as_vector([0, Constant(level) + (m if place in ("start", "decay") else 0)]))
        stepper = AdaptiveStepper(TimeStepper(F, method(), t, dt, z), tol, **control)
        if place == "kick":
            integrate(stepper, 1.0)
            z.assign(Function(V * V).interpolate(z + as_vector([0, m])))
        integrate(stepper, END)
        J = assemble(b * dx)
    return ReducedFunctional(J, Control(m), tape=tape), Function(m.function_space(), val=1.0)


@pytest.mark.parametrize("sweep", ["adjoint", "tangent"])
@pytest.mark.parametrize(
    "case",
    [
        *({"place": place} for place in PLACES),
        {"place": "start", "method": DLN, "tol": None},
        {"place": "start", "level": 300.0},
        {"place": "source", "neighbour": 1.0},
    ],
    ids=str,
)
def test_gradient_at_rest_gets_a_warning(case, sweep):
    reduced, direction = taped(**case)
    with pytest.warns(RuntimeWarning, match="gradient.*dtmax"):
        reduced.derivative() if sweep == "adjoint" else reduced.tlm(direction)


@pytest.mark.parametrize("case", [{"dtmax": 0.02}, {"value": 1.0}, {"value": 1e-9, "tol": None}], ids=str)
@pytest.mark.parametrize("place", PLACES)
def test_gradient_on_steps_that_resolve_it_is_right_and_gets_none(place, case):
    reduced, direction = taped(place, **case)
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        slopes = [*values(reduced.derivative()), reduced.tlm(direction)]
    assert slopes == pytest.approx([PLACES[place][1]] * 2, rel=0.03)


@pytest.mark.parametrize("place", PLACES)
def test_gradient_below_the_tolerance_is_right_or_gets_a_warning(place):
    with warnings.catch_warnings(record=True, action="always") as caught:
        (slope,) = values(taped(place, 1e-9)[0].derivative())
    assert slope == pytest.approx(PLACES[place][1], rel=0.05) or any("dtmax" in str(c.message) for c in caught)


def test_rest_on_which_the_control_does_not_act_gets_no_warning():
    """A source sets in at t = 1, and the control is the rate at which the field then decays."""
    V, _ = interval(4, 1)
    u, k, (t, dt) = Function(V), Function(FunctionSpace(V.mesh(), "R", 0), val=1.0), clock(0.01)
    with taping() as tape:
        F = (Dt(u) + k * u - conditional(t < 1, 0, 1)) * TestFunction(V) * dx
        integrate(AdaptiveStepper(TimeStepper(F, VariableOrder(), t, dt, u), 1e-6), 2.0, stop_times=[1.0])
        J = assemble(u * dx)
    with warnings.catch_warnings(action="error", category=RuntimeWarning):
        slope = values(ReducedFunctional(J, Control(k), tape=tape).derivative())
    assert slope == pytest.approx([2 / np.e - 1], rel=1e-3)
