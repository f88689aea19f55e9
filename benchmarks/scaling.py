"""The memory of a large problem and of a long run. Each is its own process."""

import json
import sys
from time import perf_counter

from firedrake import *
from firedrake.petsc import PETSc
from measure import finding, in_own_process, megabytes

from firedrake_dln import AdaptiveStepper, AllenCahn, ModifiedDLN, TimeStepper, integrate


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
    PETSc.Sys.Print(json.dumps(figures))


def measured(dimension: int, cells: int, side: float, steps: int, ranks: int = 1) -> dict[str, float]:
    """Run the worker in a process of its own."""
    figures = in_own_process(__file__, [dimension, cells, side, steps], ranks)
    print(
        f"{dimension}D, side {side:.3g}, {figures['unknowns']} unknowns, {ranks} rank(s): {figures['ms']:.3g} ms and "
        f"{figures['iterations']:.1f} linear iterations a step, peak {figures['peak']:.0f} MB",
        flush=True,
    )
    return figures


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
