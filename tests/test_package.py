"""The package as a whole: its layers, its use of private names, its installation and its runner."""

import ast
import os
import shutil
import subprocess
import sys

import petsctools
import pytest
from firedrake import *
from firedrake.assemble import get_assembler
from support import ROOT, command, interval, values

import firedrake_dln
from firedrake_dln import _private

PACKAGE = ROOT / "firedrake_dln"
LAYERS = ["numerics", "forms", "solvers", "schemes", "adaptive", "driver"]


def nodes(paths, kind):
    trees = ((path, ast.parse(path.read_text(encoding="utf-8"))) for path in paths)
    return [(path.name, node) for path, tree in trees for node in ast.walk(tree) if isinstance(node, kind)]


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_go_one_way(layer):
    imports = nodes((PACKAGE / layer).glob("*.py"), ast.ImportFrom)
    used = {node.module.split(".")[0] for _, node in imports if node.level == 2}
    assert used <= {*LAYERS[: LAYERS.index(layer)], "_private"}


def test_numerics_know_no_firedrake():
    for _, node in nodes((PACKAGE / "numerics").glob("*.py"), ast.Import | ast.ImportFrom):
        assert not any(word in ast.unparse(node) for word in ("firedrake", "ufl", "petsc", "irksome"))


def test_private_names_of_others_stand_in_one_file():
    attributes = nodes(PACKAGE.rglob("*.py"), ast.Attribute)
    private = [(name, node) for name, node in attributes if node.attr.startswith("_") and not node.attr.endswith("__")]
    owners = ("self", "super()", "TwoStepStepper")
    assert {name for name, node in private if ast.unparse(node.value) not in owners} == {"_private.py"}


def test_private_names_still_mean_the_same(monkeypatch):
    V, x = interval()
    z = Function(V * V)
    assert _private.with_operands(sin(x), [2 * x]) == sin(2 * x)

    bc = DirichletBC(z.function_space().sub(1), x**2, 1)
    assert _private.boundary_expression(bc) == x**2
    assert _private.boundary_part(bc, z) is z.sub(1)
    identity = _private.boundary_identity(bc)
    bc.apply(z)
    assert _private.boundary_identity(bc) is identity
    bc.set_value(x)
    assert _private.boundary_identity(bc) is not identity

    form = x * TestFunction(V) * (dx + ds(2))
    tensor, assembler = Cofunction(V.dual()), get_assembler(form)
    for kernel, _ in _private.bare_kernels(assembler, tensor):
        kernel()
    assert values(tensor) == pytest.approx(values(assemble(form)))

    monkeypatch.setattr(petsctools.options, "_commandline_options", frozenset())
    _private.mark_command_line_options(["mine_ksp_type"])
    assert petsctools.get_commandline_options() == {"mine_ksp_type"}


def test_public_names_have_docstrings():
    assert [name for name in firedrake_dln.__all__ if not getattr(firedrake_dln, name).__doc__] == []


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_installed_package_runs_outside_the_checkout(source, tmp_path):
    copy, site = tmp_path / "copy", tmp_path / "site"
    shutil.copytree(PACKAGE, copy / "firedrake_dln", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    shutil.copy(ROOT / "examples" / "coarsening.py", tmp_path)
    environment = {**command()[1], "PYTHONPATH": str(site)}

    def run(*words, cwd=tmp_path):
        done = subprocess.run(words, cwd=cwd, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    pip, offline = (sys.executable, "-m", "pip"), ("--no-deps", "--no-build-isolation", "--no-index")
    if source == "wheel":
        run(*pip, "wheel", *offline, copy)
        (target,) = tmp_path.glob("*.whl")
    else:
        identity = ("-c", "user.name=test", "-c", "user.email=test@example.org")
        for words in (["init"], ["add", "."], [*identity, "commit", "-m", "copy"]):
            run("git", *words, cwd=copy)
        target = f"git+{copy.as_uri()}"
    run(*pip, "install", *offline, "--target", site, target)
    assert (site / "firedrake_dln" / "py.typed").exists()
    assert "finished at t = 1," in run(sys.executable, "coarsening.py", "--cells", "8", "--end-time", "1")


def test_runner_uses_the_active_python():
    path = os.pathsep.join([os.path.dirname(sys.executable), os.environ["PATH"]])
    call = [ROOT / "scripts" / "run", "python", "-c", "import sys; print(sys.prefix)"]
    done = subprocess.run(call, env={**os.environ, "PATH": path}, capture_output=True, text=True, check=True)
    assert done.stdout.strip() == sys.prefix


def test_runner_without_apt_points_to_firedrakes_guide(tmp_path):
    for tool in ("bash", "dirname", "grep", "cksum", "cut", "sed", "cat", "uname"):
        (tmp_path / tool).symlink_to(shutil.which(tool))
    environment = {"PATH": str(tmp_path), "HOME": str(tmp_path)}
    done = subprocess.run([ROOT / "scripts" / "run", "pytest"], env=environment, capture_output=True, text=True)
    assert done.returncode == 1
    assert "firedrakeproject.org/install" in done.stderr
    assert not (tmp_path / ".cache").exists()
