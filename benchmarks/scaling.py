"""Time and memory against the size of the problem, the ranks and the length of the run. Each is its own process."""

import json
import sys
from time import perf_counter
from unittest.mock import patch

from firedrake import *
from firedrake.petsc import PETSc
from measure import finding, in_own_process, megabytes

from firedrake_dln import AdaptiveStepper, AllenCahn, ModifiedDLN, TimeStepper, integrate
from firedrake_dln.solvers.assembly import Functional
from firedrake_dln.solvers.layout import Layout


def worker(dimension: int, cells: int, side: float, steps: int) -> None:
    """Step from a smooth field with many interfaces, and print the figures of the steps after the first 20."""
    mesh = (IntervalMesh, SquareMesh, CubeMesh)[dimension - 1](*[cells] * dimension, side)
    x = SpatialCoordinate(mesh)
    u = Function(FunctionSpace(mesh, "CG", 2))
    u.interpolate(tanh(2 * sum(cos((2 + i) * x[i] + sin(x[(i + 1) % dimension])) for i in range(dimension))))
    stepper = TimeStepper(AllenCahn(u, 0.1).form, ModifiedDLN(), Constant(0.0), Constant(0.01), u)
    stepper = AdaptiveStepper(stepper, rtol=1e-4, dtmax=0.1)
    integrate(stepper, 1e9, callbacks=lambda s: s.num_steps == 20)
    marks = []

    def mark(_: AdaptiveStepper) -> bool:
        if (stepper.num_steps - 20) % (steps // 10) == 0:
            marks.append(megabytes("VmRSS"))
        return stepper.num_steps == 20 + steps

    start = perf_counter()
    result = integrate(stepper, 1e9, callbacks=mark)
    figures = {"ms": 1e3 * (perf_counter() - start) / steps, "peak": megabytes("VmHWM"), "growth": marks[-1] - marks[0]}
    figures |= {"unknowns": u.function_space().dim(), "iterations": result.linear_iterations.mean()}
    PETSc.Sys.Print(json.dumps(figures | {"reductions": reductions_in_a_step(stepper)}))


def reductions_in_a_step(stepper: AdaptiveStepper) -> float:
    """Count those in PETSc's solves, in the functionals and on the package's own arrays, over ten more steps."""
    PETSc.Log.begin()
    with (
        patch.object(Layout, "_reduced", autospec=True, side_effect=Layout._reduced) as arrays,
        patch.object(Functional, "__call__", autospec=True, side_effect=Functional.__call__) as functionals,
    ):
        end = stepper.num_steps + 10
        integrate(stepper, 1e9, callbacks=lambda s: s.num_steps == end)
    in_petsc = PETSc.Log.Event("DLNAttempt").getPerfInfo()["numReductions"]
    return (arrays.call_count + functionals.call_count + in_petsc) / 10


def measured(dimension: int, cells: int, side: float, steps: int, ranks: int = 1) -> dict[str, float]:
    """Run the worker in a process of its own."""
    figures = in_own_process(__file__, [dimension, cells, side, steps], ranks)
    print(
        f"{dimension}D, side {side:.3g}, {figures['unknowns']} unknowns, {ranks} rank(s): {figures['ms']:.3g} ms and "
        f"{figures['iterations']:.1f} linear iterations a step, peak {figures['peak']:.0f} MB",
        flush=True,
    )
    return figures


def sizes() -> None:
    """Ten times the unknowns, and two ranks."""
    measured(2, 10, 2 * pi, 10)  # Fills the compiler's cache.
    small = measured(2, 100, 2 * pi, 100)
    wide, fine, parallel = (
        measured(2, 316, side, 100, ranks) for side, ranks in ((6.32 * pi, 1), (2 * pi, 1), (6.32 * pi, 2))
    )
    finding("10 times the unknowns at the same ε/h: time", wide["ms"] / small["ms"], at_most=12)
    finding("10 times the unknowns at the same ε/h: memory", wide["peak"] / small["peak"], at_most=12)
    finding("10 times the unknowns at the same ε: time", fine["ms"] / small["ms"], at_most=20)
    finding("2 ranks at 400,000 unknowns: times faster than 1", wide["ms"] / parallel["ms"], at_least=1.6)
    finding("global reductions in a step", parallel["reductions"])


def three_dimensions() -> None:
    """A million unknowns in 3D."""
    finding("3D, a million unknowns: peak GB", measured(3, 50, pi, 10)["peak"] / 1024, at_most=4)


def memory() -> None:
    """The growth of the memory over 20,000 steps, of which the record of the steps takes 1.1 MB on each rank."""
    for ranks in (1, 2):
        growth = measured(1, 600, 20 * pi, 20_000, ranks)["growth"] / ranks
        finding(f"20,000 steps on {ranks} rank(s): growth in MB for each rank", growth, at_most=2)


if __name__ == "__main__":
    worker(*json.loads(sys.argv[1]))
