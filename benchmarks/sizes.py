"""The time of a whole run against its unknowns, on a problem that a finer mesh makes stiffer."""

from functools import partial
from time import process_time

from firedrake import *
from irksome import Dt
from measure import finding, interleaved

from firedrake_dln import AdaptiveStepper, TimeStepper, VariableOrder, integrate


def diffusion(V: FunctionSpace) -> float:
    """Return the processor time in which a bump spreads, from building the stepper to the end."""
    u, v = Function(V), TestFunction(V)
    u.interpolate(exp(-40 * sum((x - 0.4) ** 2 for x in SpatialCoordinate(V.mesh()))))
    start, F = process_time(), (Dt(u) * v + inner(grad(u), grad(v))) * dx
    integrate(AdaptiveStepper(TimeStepper(F, VariableOrder(), Constant(0.0), Constant(1e-3), u)), 0.1)
    return process_time() - start


def sizes() -> None:
    """Diffusion with ten times the unknowns: in 2D from 44,000, and in 3D from 100,000."""
    for dimension, build, cells in ((2, UnitSquareMesh, (105, 333)), (3, UnitCubeMesh, (23, 50))):
        tiny, small, large = (FunctionSpace(build(*[count] * dimension), "CG", 2) for count in (4, *cells))
        diffusion(tiny)  # Fills the compiler's cache.
        rounds = interleaved({"small": partial(diffusion, small), "large": partial(diffusion, large)})
        label = f"{dimension}D, {large.dim():,} unknowns over {small.dim():,}: time"
        finding(label, [row["large"] / row["small"] for row in rounds], at_most=15)
