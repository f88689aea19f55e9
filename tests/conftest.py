import fcntl
import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings
from mpi4py import MPI

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("LOOPY_NO_CACHE", "1")  # PyOP2 caches the same kernels, so this only slows a cold run.
os.environ.setdefault("PYOP2_CFLAGS", "-O1")  # The tests compile for longer than they compute.
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("FIREDRAKE_DISABLE_OPTIONS_LEFT", "1")  # pytest's flags are not meant for PETSc.
gc.set_threshold(50_000, 20, 20)  # The form compiler makes millions of objects that live on.
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=200, database=None)
settings.load_profile("seeded")
KEPT_TO_THE_END = []


def pytest_collection():
    from compiler import precompile_headers

    precompile_headers()


def pytest_collection_finish():
    """Spare the collector a walk through all modules at each new mesh."""
    from firedrake.petsc import PETSc

    gc.freeze()
    # With no parallel object left, some ranks may free PETSc's communicator, and the others then hang as they exit.
    KEPT_TO_THE_END.append(PETSc.Vec().createMPI(1, comm=MPI.COMM_WORLD))


def pytest_itemcollected(item):
    """Mark what makes up the quick run, and hand the tests that suit any number of ranks to mpi-pytest."""
    acceptance, case = item.get_closest_marker("acceptance"), getattr(item, "callspec", None)
    is_quick = acceptance is None or (case is not None and case.id in acceptance.kwargs.get("but", ()))
    if is_quick and not item.get_closest_marker("slow") and item.path.parent.name != "acceptance":
        item.add_marker("quick")
    if MPI.COMM_WORLD.size > 1 and item.get_closest_marker("any_ranks") and not item.get_closest_marker("one_rank"):
        item.add_marker(pytest.mark.parallel(MPI.COMM_WORLD.size))


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """End the run if a test fails on some ranks: the others would wait for them for ever."""
    report = yield
    if MPI.COMM_WORLD.size > 1 and report.failed:
        print(f"\n{item.nodeid} failed on rank {MPI.COMM_WORLD.rank}:\n{report.longreprtext}", flush=True)
        MPI.COMM_WORLD.Abort(1)
    return report


@pytest.fixture(autouse=True, scope="module")
def one_partition(request):
    """The default partitioner shares out two equal meshes differently, and tests compare their values in order."""
    from firedrake.petsc import PETSc

    PETSc.Options().delValue("petscpartitioner_type")
    if MPI.COMM_WORLD.size > 1 and not getattr(request.module, "ANY_PARTITION", False):
        PETSc.Options()["petscpartitioner_type"] = "simple"


@pytest.fixture
def tmp_path(tmp_path):
    """One folder for all ranks."""
    return Path(MPI.COMM_WORLD.bcast(tmp_path))


@pytest.fixture(autouse=True)
def share_of_the_cores(request, tmp_path_factory):
    """Ranks that compete for a core wait a time slice at each reduction, and take forty times as long."""
    if "PYTEST_XDIST_WORKER" not in os.environ:
        yield
        return
    folder = tmp_path_factory.getbasetemp().parent
    with (folder / "cores.lock").open("w") as cores:
        with (folder / "queue.lock").open("w") as queue:  # While one test waits for all cores, no other starts.
            fcntl.flock(queue, fcntl.LOCK_EX)
            fcntl.flock(cores, fcntl.LOCK_EX if request.node.get_closest_marker("alone") else fcntl.LOCK_SH)
        yield
