"""One rank against two."""

import json
import re

import numpy as np
import pytest
from support import ROOT, run_python

pytestmark = pytest.mark.alone


def test_ranks_agree(tmp_path):
    program = ROOT / "tests" / "programs" / "parallel.py"
    runs = [run_python(program, tmp_path, ranks=ranks) for ranks in (1, 2)]
    one, two, other_rank = (json.loads((tmp_path / f"{name}.json").read_text()) for name in ("1_0", "2_0", "2_1"))
    assert two == other_rank
    assert runs[1].stderr.count(" 6 steps") == 1
    assert two["callback"] == 1
    assert abs(two["mass change"]) < 1e-12
    assert two["dropped vectors still held"] < 15
    assert "solve failed" in two["failure"]

    one["resumed"] = one["SAVDLN tight"]
    for name in ("ModifiedDLN tight", "SAVDLN tight", "resumed"):
        for figure in ("steps", "energy", "moment"):
            assert two[name][figure] == pytest.approx(one[name][figure], rel=1e-6)
    for name in ("ModifiedDLN default", "SAVDLN default", "Cahn-Hilliard default"):
        # Incomplete factors follow the partition, and with them the error that a solve leaves.
        assert len(two[name]["steps"]) == pytest.approx(len(one[name]["steps"]), rel=0.05)
        assert two[name]["energy"] == pytest.approx(one[name]["energy"], abs=1e-4)

    (tmp_path / "1.h5").unlink()
    run_python(program, tmp_path)
    back = json.loads((tmp_path / "1_0.json").read_text())["resumed"]
    assert back["steps"] == pytest.approx(one["resumed"]["steps"], rel=1e-6)


def test_coarsening_example_does_not_depend_on_the_partition(tmp_path):
    figures = []
    for ranks in (1, 2):
        done = run_python(
            ROOT / "examples" / "coarsening.py", "--cells", 30, "--end-time", 5, ranks=ranks, cwd=tmp_path
        )
        figures.append([float(number) for number in re.findall(r"(?:steps|final energy): (\S+)", done.stdout)])
    assert np.shape(figures) == (2, 2)
    assert figures[1][0] == pytest.approx(figures[0][0], rel=0.02)
    assert figures[1][1] == pytest.approx(figures[0][1], rel=1e-4)


def test_factors_follow_a_change_of_the_step():
    errors = run_python(ROOT / "tests" / "programs" / "changing_step.py", ranks=2).stdout.split()
    assert [float(error) for error in errors] == pytest.approx([1.7e-4] * 2, rel=0.1)
