"""The cost of the audit: in a long run, and in the start with an empty compiler cache."""

import json
import os
import sys
import tempfile
from statistics import median
from time import process_time

import numpy as np
from firedrake import *
from firedrake.petsc import PETSc
from irksome import Dt
from measure import finding, in_own_process

from firedrake_dln import AdaptiveStepper, FreeEnergy, ModifiedDLN, TimeStepper, VariableOrder, integrate

ROUNDS, LONG_RUN = 3, 600
#: The number of order parameters, whether their space is mixed, the cells along an edge, and the method.
MODELS = {
    "1 field": (1, False, 64, "VariableOrder"),
    "20 fields in a vector space": (20, False, 16, "ModifiedDLN"),
    "20 fields in a mixed space": (20, True, 16, "ModifiedDLN"),
}


def processor_time() -> float:
    """The seconds that this process and the compilers that it has called have computed."""
    return process_time() + sum(os.times()[2:4])


def worker(count: int, is_mixed: bool, cells: int, method: str, steps: int, audits: list[bool]) -> None:
    """Let grains grow from noise, once for each setting of the audit. Print the time of each run."""
    mesh, times = SquareMesh(cells, cells, cells), []
    V = FunctionSpace(mesh, "CG", 2)
    z = Function(MixedFunctionSpace([V] * count) if is_mixed else VectorFunctionSpace(mesh, "CG", 2, dim=count))
    for audit in audits:
        for i, part in enumerate(z.subfunctions):
            part.dat.data_wo[...] = np.random.default_rng(i).uniform(0, 0.2, part.dat.data_ro.shape)
        start, v = processor_time(), TestFunction(z.function_space())
        squares = sum(z[i] ** 2 for i in range(count))
        wells = 0.75 * squares**2 - squares / 2 - sum(z[i] ** 4 for i in range(count)) / 2
        energy = FreeEnergy(inner(grad(z), grad(z)) / 2 * dx, wells * dx(degree=4))
        F, scheme = (
            inner(Dt(z), v) * dx + energy.variation(z, v),
            {"ModifiedDLN": ModifiedDLN}.get(method, VariableOrder),
        )
        stepper = AdaptiveStepper(
            TimeStepper(F, scheme(), Constant(0.0), Constant(1e-3), z, audit=audit), rtol=1e-5, dtmax=0.1
        )
        integrate(stepper, 1e9, callbacks=lambda stepper: stepper.num_steps == steps)
        times.append(processor_time() - start)
    PETSc.Sys.Print(json.dumps(times))


def audit() -> None:
    """Runs with the audit over runs without it: long ones, and cold starts."""
    for name, model in MODELS.items():
        starts: dict[bool, list[float]] = {False: [], True: []}
        for is_on in (False, True) * ROUNDS:
            with tempfile.TemporaryDirectory() as folder:
                names = ("PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME")
                caches = {name: f"{folder}/{name}" for name in names}
                starts[is_on] += in_own_process(__file__, [*model, 1, [is_on]], environment=caches)
        _, *runs = in_own_process(__file__, [*model, LONG_RUN, [True, *(False, True) * ROUNDS]])
        for label, without, under, limit in (
            ("cold start", starts[False], starts[True], 1.2),
            (f"{LONG_RUN} steps", runs[::2], runs[1::2], 1.03),
        ):
            ratios = np.divide(under, without)
            print(
                f"{name}, {label}: {median(without):.1f} s, times {ratios.min():.3f} to {ratios.max():.3f}", flush=True
            )
            finding(f"{name}, {label}: with the audit over without", median(ratios), at_most=limit)


if __name__ == "__main__":
    worker(*json.loads(sys.argv[1]))
