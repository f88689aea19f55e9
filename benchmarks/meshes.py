"""Adaptive meshes against the even mesh of their finest level, which has the same error."""

import json
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

sys.path.insert(1, str(Path(__file__).parents[1] / "examples"))

import numpy as np
from crack import END_TIME, remember, strip, tip
from firedrake import *
from firedrake.petsc import PETSc
from measure import finding, in_own_process, megabytes, seconds
from pfhub_3a_dendrite import REFERENCE, crystal, tip_and_area

from firedrake_dln import AdaptiveStepper, AllenCahn, RemeshingStepper, TimeStepper, VariableOrder, integrate


def drop(epsilon: float, radius: float) -> Callable[[Mesh], AdaptiveStepper]:
    """A drop round the origin, which shrinks by its curvature."""

    def build(mesh: Mesh) -> AdaptiveStepper:
        x, width = SpatialCoordinate(mesh), Constant(epsilon)
        u = Function(FunctionSpace(mesh, "CG", 2)).interpolate(
            tanh((Constant(radius) - sqrt(dot(x, x))) / (sqrt(2) * width))
        )
        return AdaptiveStepper(TimeStepper(AllenCahn(u, width).form, VariableOrder(), Constant(0.0), Constant(0.1), u))

    return build


def both(
    label: str, build: Callable, mesh: Callable, cells: int, levels: int, T: float, error: Callable, most: float = 1 / 3
) -> tuple[float, float]:
    """Run on both meshes, and return the even one's time and unknowns over the adaptive one's."""
    PETSc.Log.begin()
    integrate(RemeshingStepper(build, mesh(cells), levels), T / 50)  # Fills the compiler's cache.
    events, runs = [PETSc.Log.Event(name) for name in ("DLNRemesh", "DLNSurvey")], []
    before = sum(event.getPerfInfo()["time"] for event in events)

    def run(make: Callable[[], Any]) -> None:
        stepper = make()
        unknowns = stepper.u0.function_space().dim()
        result = integrate(stepper, T, record_energy=False)
        unknowns = max([unknowns, *(remesh.unknowns for remesh in result.remeshes)])
        runs.append((unknowns, result.steps, result.rejections, len(result.remeshes), error(stepper.u0)))

    times = [seconds(lambda: run(lambda: RemeshingStepper(build, mesh(cells), levels)))]
    share = (sum(event.getPerfInfo()["time"] for event in events) - before) / times[0]
    times.append(seconds(lambda: run(lambda: build(mesh(cells * 2**levels)))))
    for name, time, figures in zip(("adaptive", "even"), times, runs, strict=True):
        print(
            "{}, {}: {:.1f} s, {} unknowns, {} steps, {} rejections, {} remeshes, error {:+.2%}".format(
                label, name, time, *figures
            ),
            flush=True,
        )
    finding(f"{label}: share of the run that remeshing takes", share, at_most=most)
    return times[1] / times[0], runs[1][0] / runs[0][0]


def shrinkage_error(epsilon: float, radius: float, T: float) -> Callable[[Function], float]:
    """The relative error in the fall of R², against mean curvature flow."""

    def error(u: Function) -> float:
        dimension = u.function_space().mesh().geometric_dimension
        square = (assemble((1 + u) / 2 * dx) / (pi / 4 if dimension == 2 else pi / 6)) ** (2 / dimension)
        return (radius**2 - square) / (2 * (dimension - 1) * epsilon**2 * T) - 1

    return error


def dendrite() -> None:
    """PFHub 3a to t = 250. The even mesh has 2.4 million unknowns, and takes some minutes."""
    faster, _ = both(
        "dendrite",
        crystal,
        lambda n: SquareMesh(n, n, 960, diagonal="crossed"),
        12,
        5,
        250.0,
        lambda z: tip_and_area(z)[0] / REFERENCE[250][0] - 1,
    )
    finding("dendrite: times faster than the even mesh", faster, at_least=10)


def circle() -> None:
    """A circle with ε = 0.005 shrinks from the radius 0.5 to 0.39."""
    faster, _ = both(
        "circle", drop(0.005, 0.5), lambda n: UnitSquareMesh(n, n), 8, 5, 2000.0, shrinkage_error(0.005, 0.5, 2000)
    )
    finding("circle: times faster than the even mesh", faster, at_least=3)


def sphere() -> None:
    """A sphere with ε = 0.015 shrinks from the radius 0.5 to 0.4."""
    faster, fewer = both(
        "sphere",
        drop(0.015, 0.5),
        lambda n: UnitCubeMesh(n, n, n),
        5,
        3,
        100.0,
        shrinkage_error(0.015, 0.5, 100),
        1 / 2,
    )
    finding("sphere: times faster than the even mesh", faster, at_least=3)
    finding("sphere: times fewer unknowns than the even mesh", fewer, at_least=4)


def crack() -> None:
    """The example's crack, on four levels and on the even mesh."""
    runs = {
        "adaptive": lambda: RemeshingStepper(strip, RectangleMesh(16, 8, 2, 1, diagonal="crossed"), 4),
        "even": lambda: strip(RectangleMesh(256, 128, 2, 1, diagonal="crossed")),
    }
    integrate(runs["adaptive"](), 0.2, callbacks=remember)  # Fills the compiler's cache.

    def run(name: str) -> None:
        result = integrate(stepper := runs[name](), END_TIME, callbacks=remember)
        print(f"crack, {name}: {result.steps} steps, tip at {tip(stepper.u0):.3f}", flush=True)

    finding(
        "crack: times faster than the even mesh",
        seconds(lambda: run("even")) / seconds(lambda: run("adaptive")),
        at_least=1,
    )


def many_meshes() -> None:
    """The growth of the memory from the 50th to the 250th new mesh."""
    for ranks in (1, 2):
        growth = in_own_process(__file__, [], ranks)["growth"]
        finding(f"200 remeshes on {ranks} ranks: growth in MB a rank", growth / ranks, at_most=5)


if __name__ == "__main__":
    stepper, marks = RemeshingStepper(drop(0.05, 0.8), UnitSquareMesh(4, 4), 3), []
    for _ in range(125):  # Each call of modify makes two meshes.
        integrate(stepper, float(stepper.t) + 0.1)
        stepper.modify(lambda u: None)
        marks.append(megabytes("VmRSS"))
    if COMM_WORLD.rank == 0:
        print(json.dumps({"growth": np.median(marks[-5:]) - np.median(marks[20:25])}))
