"""Steps and derivatives that share no code with the package, to compare with."""

from firedrake import *
from firedrake.adjoint import Control, ReducedFunctional
from support import *

from firedrake_dln import DLN, TimeStepper


def midpoint_steps(F, z, steps=(0.05, 0.05), **keywords):
    march(TimeStepper(F, DLN(1), *clock(), z, **keywords), steps)
    return values(z)


def by_firedrake(force, z, steps=(0.05, 0.05)):
    """The midpoint rule for `Dt(z) + force(z) = 0`, in plain Firedrake. It leaves z alone."""
    old, new, w = z.copy(deepcopy=True), z.copy(deepcopy=True), TestFunction(z.function_space())
    for step in steps:
        solve(inner(new - old, w) / Constant(step) * dx + force((new + old) / 2, w) == 0, new, solver_parameters=TIGHT)
        old.assign(new)
    return values(new)


def gradient_and_difference(run, k):
    """The derivative of `run()` in the Real function k, by the tape and by a central difference of plain runs."""
    with taping() as tape:
        control = Control(k)
        reduced = ReducedFunctional(run(), control, tape=tape)
    gradient, centre, ends = values(reduced.derivative())[0], float(k), []
    for shift in (1e-4, -1e-4):
        k.assign(centre + shift)
        ends.append(run())
    return gradient, (ends[0] - ends[1]) / 2e-4
