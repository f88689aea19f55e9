import fcntl
import os

import pytest
from hypothesis import settings

os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("LOOPY_NO_CACHE", "1")  # PyOP2 caches the same kernels, so this only slows a cold run.
os.environ.setdefault("MPLBACKEND", "Agg")
os.environ.setdefault("FIREDRAKE_DISABLE_OPTIONS_LEFT", "1")  # pytest's flags are not meant for PETSc.
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=200, database=None)
settings.load_profile("seeded")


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
