"""Many order parameters: the start with an empty compiler cache, the cost of a step, and the memory."""

import json
import sys
import tempfile
from functools import partial
from time import perf_counter

from firedrake import *
from firedrake.petsc import PETSc
from irksome import Dt
from measure import finding, in_own_process, interleaved, megabytes

from firedrake_dln import AdaptiveStepper, FreeEnergy, ModifiedDLN, TimeStepper, integrate


def worker(count: int, is_mixed: bool, cells: int, steps: int) -> None:
    """Grow grains from stripes. Print the time to the end of the first step, that of a later one, and the memory."""
    mesh = SquareMesh(cells, cells, cells)
    V, (x, y) = FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)
    z = Function(MixedFunctionSpace([V] * count) if is_mixed else VectorFunctionSpace(mesh, "CG", 2, dim=count))
    shift = Constant(0.0)
    stripes = interpolate(exp(count**2 / 10 * (cos(pi * (x + 6 * sin(y / 6)) / (4 * count) + shift) - 1)), V)
    for i in range(count):
        shift.assign(2 * pi * i / count)
        z.sub(i).assign(assemble(stripes))
    memory, start, times = megabytes("VmRSS"), perf_counter(), []
    squares = sum(z[i] ** 2 for i in range(count))
    wells = 0.75 * squares**2 - squares / 2 - sum(z[i] ** 4 for i in range(count)) / 2
    energy, v = FreeEnergy(inner(grad(z), grad(z)) / 2 * dx, wells * dx(degree=4)), TestFunction(z.function_space())
    stepper = TimeStepper(
        inner(Dt(z), v) * dx + energy.variation(z, v), ModifiedDLN(), Constant(0.0), Constant(0.05), z
    )

    def note(_: object) -> bool:
        times.append(perf_counter())
        return len(times) == steps + 5

    result = integrate(AdaptiveStepper(stepper, rtol=1e-3), 1e9, callbacks=note)
    figures = {"first": times[0] - start, "step": (times[-1] - times[4]) / steps, "MB": megabytes("VmHWM") - memory}
    PETSc.Sys.Print(json.dumps(figures | {"t": result.t, "linear": result.linear_iterations.mean()}))


def measured(count: int, is_mixed: bool) -> dict[str, float]:
    """Run the worker with an empty cache for the start, and again with that cache for the rest."""
    with tempfile.TemporaryDirectory() as folder:
        names = ("PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME")
        caches = {name: f"{folder}/{name}" for name in names}
        cold, warm = (in_own_process(__file__, [count, is_mixed, 64, steps], environment=caches) for steps in (1, 25))
    figures = warm | {"first": cold["first"]}
    print(count, "mixed" if is_mixed else "vector", ", ".join(f"{k} {v:.3g}" for k, v in figures.items()), flush=True)
    return figures


def like_fields() -> None:
    """A step of six order parameters in a mixed space, over one in a vector space."""
    rounds = interleaved({m: partial(in_own_process, __file__, [6, m == "mixed", 64, 40]) for m in ("mixed", "vector")})
    finding(
        "6 fields: step, mixed over vector", [r["mixed"]["step"] / r["vector"]["step"] for r in rounds], at_most=1.2
    )


def many_fields() -> None:
    """5 and 20 order parameters, as a vector space and as a mixed one."""
    runs = {(count, is_mixed): measured(count, is_mixed) for count in (5, 20) for is_mixed in (False, True)}
    for name, key in (("cold start", "first"), ("step", "step")):
        for count in (5, 20):
            finding(
                f"{count} fields: {name}, mixed over vector",
                runs[count, True][key] / runs[count, False][key],
                at_most=1.5,
            )
    for is_mixed, space in enumerate(("vector", "mixed")):
        for name, key in (("step", "step"), ("memory", "MB")):
            finding(
                f"{space} space: {name} of 20 fields over 5",
                runs[20, is_mixed][key] / runs[5, is_mixed][key],
                at_most=6,
            )


if __name__ == "__main__":
    worker(*json.loads(sys.argv[1]))
