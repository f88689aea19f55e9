"""How scripts/run chooses an environment, and how a set-up resumes. Nothing here installs a package."""

import os
import runpy
import shutil
import signal
import subprocess
import sys

import pytest
from support import ROOT

RUN = ROOT / "scripts" / "run"


@pytest.fixture
def bare_machine(tmp_path):
    """Returns a call of scripts/run with only the shell's tools on the path: no Python, apt or conda."""
    for tool in (
        "bash",
        "dirname",
        "grep",
        "cksum",
        "cut",
        "sed",
        "cat",
        "uname",
        "mkdir",
        "flock",
        "rm",
        "tail",
        "id",
    ):
        (tmp_path / tool).symlink_to(shutil.which(tool))

    def run(**variables):
        environment = {"PATH": str(tmp_path), "HOME": str(tmp_path), **variables}
        # A job in the background inherits an ignored SIGINT, which no shell can then trap.
        own = {"start_new_session": True, "preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL)}
        return subprocess.run([RUN, "pytest"], env=environment, capture_output=True, text=True, **own)

    return run


def test_active_python_comes_first():
    path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    environment = {**os.environ, "PATH": path, "FIREDRAKE_DLN_SETUP": "source"}
    call = [RUN, "python", "-c", "import sys; print(sys.prefix)"]
    assert subprocess.run(call, env=environment, capture_output=True, text=True).stdout.strip() == sys.prefix


@pytest.mark.parametrize(
    ("command", "tools"),
    [
        ("python examples/heat.py", set()),
        ("pytest -q", {"pytest"}),
        ("mpiexec -n 2 python -m pytest", {"pytest"}),
        ("ruff check .", {"ruff", "mypy"}),
        ("python -m sphinx . build", {"sphinx"}),
    ],
)
def test_a_command_gets_only_its_own_tools(command, tools):
    requirements = runpy.run_path(ROOT / "scripts" / "install_requirements.py")["requirements"]
    names = {requirement.name for requirement in requirements(command.split())}
    assert names >= {"irksome", "matplotlib"} and names & {"pytest", "ruff", "mypy", "sphinx"} == tools


def test_without_conda_and_apt_it_points_to_firedrakes_guide(bare_machine, tmp_path):
    done = bare_machine()
    assert done.returncode == 1
    assert "Building from source instead" in done.stderr and "firedrakeproject.org/install" in done.stderr
    assert not (tmp_path / ".cache").exists()


@pytest.mark.parametrize(
    ("choice", "tries_conda", "tries_source"), [("", True, True), ("conda", True, False), ("source", False, True)]
)
def test_solve_that_fails(choice, tries_conda, tries_source, bare_machine, tmp_path):
    (tmp_path / "mamba").symlink_to(shutil.which("false"))
    done = bare_machine(FIREDRAKE_DLN_SETUP=choice)
    assert done.returncode == 1
    assert ("could not create the environment" in done.stderr) == tries_conda
    assert ("needs apt" in done.stderr) == tries_source


def test_interrupted_solve_starts_no_other_build(bare_machine, tmp_path):
    (tmp_path / "mamba").write_text("#!/bin/sh\ntrap 'exit 1' INT\nkill -INT 0\n")
    (tmp_path / "mamba").chmod(0o755)
    done = bare_machine()
    assert done.returncode != 0 and "conda-forge" in done.stderr and "from source" not in done.stderr


def test_unknown_choice(bare_machine):
    done = bare_machine(FIREDRAKE_DLN_SETUP="pip")
    assert done.returncode == 2 and "conda or source" in done.stderr


def test_set_up_resumes_and_runs_each_stage_once(tmp_path):
    script = f"""
        set -euo pipefail; folder={tmp_path}; source {ROOT}/scripts/stages.sh
        first() {{ sleep 0.2; echo first >>$folder/done; }}
        second() {{ [ -z "${{CUT:-}}" ]; sleep 0.2; echo second >>$folder/done; }}
        begin_build; stage first one; stage second two; finish_build
    """
    assert subprocess.run(["bash", "-c", script], env={**os.environ, "CUT": "1"}).returncode == 1
    assert [run.wait() for run in [subprocess.Popen(["bash", "-c", script]) for _ in range(2)]] == [0, 0]
    assert (tmp_path / "done").read_text().split() == ["first", "second"]
