"""The marks, loops and processes that many tests share."""

import os
import shutil
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import continue_annotation, pause_annotation, set_working_tape
from firedrake.petsc import PETSc
from irksome import RadauIIA

from firedrake_dln import DLN, SAVDLN, ConvexSplittingDLN, ModifiedDLN, TimeStepper

ROOT = Path(__file__).parents[1]
THETAS = (2 / 3, 2 / sqrt(5), 1.0)
TIGHT = {"snes_rtol": 1e-13, "snes_atol": 1e-13, "snes_stol": 1e-13, "ksp_type": "preonly", "pc_type": "lu"}
every_scheme = pytest.mark.parametrize("scheme", [DLN, ModifiedDLN, ConvexSplittingDLN, SAVDLN])
stable_schemes = pytest.mark.parametrize("scheme", [ModifiedDLN, SAVDLN])
both_solvers = pytest.mark.parametrize("solver", [{}, {"solver_parameters": TIGHT}], ids=["default", "snes"])

#: Under mpiexec such a test runs on all ranks, unless it is for one alone.
any_ranks, one_rank, three_ranks = pytest.mark.any_ranks, pytest.mark.one_rank, pytest.mark.three_ranks
#: Left out of the quick run, and run by .ci/run. The cases whose ids are listed in `but` stay in the quick run.
acceptance = pytest.mark.acceptance


def slow(*arguments):
    return pytest.param(*arguments, marks=pytest.mark.slow)


def interval(cells=8, degree=2):
    V = FunctionSpace(UnitIntervalMesh(cells), "CG", degree)
    return V, SpatialCoordinate(V.mesh())[0]


def clock(step=0.1, time=0.0):
    return Constant(time), Constant(step)


def values(u):
    """The values of all ranks, field after field."""
    fields = zip(u.dat, u.function_space(), strict=True)
    parts = [
        u.comm.allgather(dat.data_ro.ravel())[: 1 if V.ufl_element().family() == "Real" else None] for dat, V in fields
    ]
    return np.concatenate([share for part in parts for share in part])


def uneven(count, T=1.0):
    steps = np.resize([1.0, 2.0, 0.7, 1.5], count)
    return steps * T / steps.sum()


def random_steps(count, shortest=1e-3, longest=1.0, seed=0):
    return np.exp(np.random.default_rng(seed).uniform(np.log(shortest), np.log(longest), count))


def march(stepper, steps, observe=None):
    """Irksome's usual loop. Returns what `observe` gave before the first step and after each."""
    seen = [observe()] if observe else []
    for step in steps:
        stepper.dt.assign(step)
        stepper.advance()
        stepper.t.assign(float(stepper.t) + step)
        if observe:
            seen.append(observe())
    return np.array(seen)


def rerun(stepper, start, steps):
    """Take the steps from `start` at t = 0, and return a copy of the result."""
    stepper.u0.assign(start)
    stepper.t.assign(0.0)
    march(stepper, steps)
    return stepper.u0.copy(deepcopy=True)


def observed_order(stepper, error, counts=(16, 32), T=1.0):
    """The order on uneven steps. `error` measures the stepper's own u0 at the end."""
    start, errors = stepper.u0.copy(deepcopy=True), []
    for count in counts:
        rerun(stepper, start, uneven(count, T))
        errors.append(error())
    return np.log2(errors[-2] / errors[-1])


def by_radau(F, t, dt, u, T=1.0, count=40, **keywords):
    """Irksome's solution of the very same form, which leaves u and t as they were."""
    start = u.copy(deepcopy=True)
    result = rerun(TimeStepper(F, RadauIIA(2), t, dt, u, **keywords), start, [T / count] * count)
    u.assign(start)
    t.assign(0.0)
    return result


@contextmanager
def taping(is_on=True):
    with set_working_tape() as tape:
        if is_on:
            continue_annotation()
        try:
            yield tape
        finally:
            pause_annotation()


@contextmanager
def counting(*names):
    """How often this rank has entered each of PETSc's log events, once the block has ended."""
    PETSc.Log.begin()
    events, counts = {name: PETSc.Log.Event(name) for name in names}, {}
    before = {name: event.getPerfInfo()["count"] for name, event in events.items()}
    yield counts
    counts.update({name: event.getPerfInfo()["count"] - before[name] for name, event in events.items()})


def never_rises(energies):
    return np.diff(energies).max() <= 1e-10 * np.abs(energies).max()


def copy_of(fixture, folder):
    """The path of a copy of a stored file, which a run may then overwrite."""
    return COMM_WORLD.bcast(shutil.copy(ROOT / "tests" / "data" / fixture, folder) if COMM_WORLD.rank == 0 else None)


def command(*arguments, ranks=1):
    """The call of Python, and an environment free of this process's own MPI session."""
    environment = {
        name: value for name, value in os.environ.items() if not name.startswith(("OMPI_", "PMIX_", "ORTE_"))
    }
    environment |= {"OMPI_ALLOW_RUN_AS_ROOT": "1", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1"}
    environment |= {"OMPI_MCA_rmaps_base_oversubscribe": "1", "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe"}
    environment["PYTHONPATH"] = os.pathsep.join([str(ROOT), str(ROOT / "tests")])
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, *map(str, arguments)], environment


def run_python(*arguments, ranks=1, cwd=None, timeout=400):
    call, environment = command(*arguments, ranks=ranks)
    done = subprocess.run(call, env=environment, cwd=cwd, capture_output=True, text=True, timeout=timeout)
    assert done.returncode == 0, done.stdout + done.stderr
    return done
