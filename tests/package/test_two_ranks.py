"""A few of the tests that suit any number of ranks, on two, so that the quick run needs no mpiexec of its own."""

import pytest
from support import ROOT, run_python

CASES = [
    "solvers/test_sparse_ranks.py::test_fixed_steps[cahn_hilliard-ModifiedDLN-blocks-no boundary]",
    "solvers/test_sparse_ranks.py::test_remeshing_from_two_cells",
    "remeshing/test_bisection.py",
]


@pytest.mark.alone
def test_a_few_tests_pass_on_two_ranks(monkeypatch):
    monkeypatch.delenv("PYTEST_XDIST_WORKER", raising=False)
    flags = "-q", "-n0", "-p", "no:cacheprovider", "-m", "parallel[match] and quick"
    assert " passed" in run_python("-m", "pytest", *flags, *CASES, ranks=2, cwd=ROOT / "tests").stdout
