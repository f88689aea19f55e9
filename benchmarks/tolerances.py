"""The global error against the tolerance and the work, with SciPy's Radau as the reference."""

import numpy as np
from firedrake import *
from irksome import Dt
from matplotlib.figure import Figure
from measure import finding
from scipy.integrate import solve_ivp

from firedrake_dln import DLN, AdaptiveStepper, TimeStepper, integrate


def robertson(y: object) -> list:
    """The stiff kinetics of three species."""
    slow, fast = 0.04 * y[0] - 1e4 * y[1] * y[2], 3e7 * y[1] ** 2
    return [-slow, slow - fast, fast]


PROBLEMS = {
    "oscillator (not stiff)": (lambda y: [y[1], -y[0]], [1.0, 0.0], 3.0),
    "Robertson (stiff)": (robertson, [1.0, 0.0, 0.0], 1e4),
}


def tolerances() -> None:
    """Four decades of tolerance, on a stiff and a non-stiff problem."""
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    by_tolerance, by_work = figure.subplots(1, 2, sharey=True)
    decades = 10.0 ** -np.arange(5, 10)
    for name, (right_side, start, T) in PROBLEMS.items():
        exact = solve_ivp(lambda _, y, f=right_side: f(y), (0, T), start, "Radau", rtol=1e-11, atol=1e-14).y[:, -1]
        y = Function(VectorFunctionSpace(UnitIntervalMesh(1), "DG", 0, dim=len(start)))
        F = inner(Dt(y) - as_vector(right_side(y)), TestFunction(y.function_space())) * dx
        errors, solves = [], []
        for tol in decades:
            stepper = AdaptiveStepper(
                TimeStepper(F, DLN(), Constant(0.0), Constant(0.1), y.assign(Constant(start))), tol
            )
            integrate(stepper, T)
            errors.append(np.linalg.norm(y.dat.data_ro - exact))
            solves.append(stepper.num_attempts)
        slope = np.polyfit(np.log(decades), np.log(errors), 1)[0]
        finding(f"{name}: slope of the global error against the tolerance", slope)
        by_tolerance.loglog(decades, errors, "o-", label=f"{name}: slope {slope:.2f}")
        by_work.loglog(solves, errors, "o-")
    by_tolerance.set(xlabel="tol", ylabel="error at the end")
    by_tolerance.legend()
    by_work.set(xlabel="solves")
    figure.savefig("tolerances.png", dpi=100)
