"""The error that the examples' models end with when no tolerance is given, on meshes of a few thousand nodes."""

import numpy as np
from coarsening import EPSILON, random_start
from firedrake import *
from measure import finding
from pfhub_1b_spinodal import spinodal
from pfhub_2b_ripening import ripening
from pfhub_3a_dendrite import crystal

from firedrake_dln import DLN, AdaptiveStepper, AllenCahn, ModifiedDLN, TimeStepper, VariableOrder, integrate


def coarsening() -> tuple[Form, Function, float]:
    """The paper's noise, to t = 20."""
    u = random_start(48)
    return AllenCahn(u, EPSILON).form, u, 20.0


def drop() -> tuple[Form, Function, float]:
    """A circle that loses 60% of its area."""
    V = FunctionSpace(UnitSquareMesh(20, 20, quadrilateral=True), "CG", 2)
    x = SpatialCoordinate(V.mesh())
    u = Function(V).interpolate(tanh((0.7 - sqrt(dot(x, x))) / (sqrt(2) * 0.03)))
    return AllenCahn(u, Constant(0.03)).form, u, 163.0


def pfhub_1b() -> tuple[Form, Function, float]:
    """Spinodal decomposition, to t = 100."""
    z, model = spinodal(40)
    return model.form, z, 100.0


def pfhub_2b() -> tuple[Form, Function, float]:
    """Ostwald ripening, to t = 20."""
    z, F, _ = ripening(32)
    return F, z, 20.0


def dendrite() -> tuple[Form, Function, float]:
    """PFHub 3a in a small box, to t = 100."""
    stepper = crystal(SquareMesh(32, 32, 48))
    return stepper.F, stepper.u0, 100.0


def error_in_ranges(u: Function, reference: Function) -> float:
    """Return the first field's root mean square error, over the spread of its values."""
    values, exact = (f.subfunctions[0].dat.data_ro for f in (u, reference))
    return float(np.sqrt(np.mean((values - exact) ** 2)) / exact.std())


def default_tolerance() -> None:
    """The error with no tolerance given, against a run at rtol=1e-7."""
    for model in (coarsening, drop, pfhub_1b, pfhub_2b, dendrite):
        second_order, runs = DLN() if model is dendrite else ModifiedDLN(), []
        for method, tolerance in ((VariableOrder(), {"rtol": 1e-7}), (VariableOrder(), {}), (second_order, {})):
            F, u, T = model()
            stepper = AdaptiveStepper(TimeStepper(F, method, Constant(0.0), Constant(0.01), u), **tolerance)
            steps = integrate(stepper, T, record_energy=False).steps
            runs.append(u)
            if not tolerance:
                label = f"{model.__name__}, {type(method).__name__}: error in %, after {steps} steps"
                finding(label, 100 * error_in_ranges(u, runs[0]), at_most=1)
