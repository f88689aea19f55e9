"""The package as a whole: its layers, its use of private names, and its installation."""

import ast
import graphlib
import re
import shutil
import subprocess
import sys

import pytest
from catalogue import Heat
from firedrake import *
from firedrake.assemble import get_assembler
from support import ROOT, acceptance, command, interval, march, run_python, uneven, values

import firedrake_dln
from firedrake_dln import _dofs, _private

PACKAGE = ROOT / "firedrake_dln"
LAYERS = ["numerics", "forms", "solvers", "taping", "schemes", "stepping", "adaptive", "remeshing", "grains", "driver"]


def nodes(paths, kind):
    trees = ((path, ast.parse(path.read_text(encoding="utf-8"))) for path in paths)
    return [(path.name, node) for path, tree in trees for node in ast.walk(tree) if isinstance(node, kind)]


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_go_one_way(layer):
    used = {
        node.module.split(".")[0]
        for path in (PACKAGE / layer).rglob("*.py")
        for _, node in nodes([path], ast.ImportFrom)
        if node.level == len(path.relative_to(PACKAGE).parts)
    }
    assert used <= {*LAYERS[: LAYERS.index(layer)], "_dofs", "_private"}


def test_no_import_circle():
    def imported(path):
        package = path.relative_to(PACKAGE).parts
        for _, node in nodes([path], ast.ImportFrom):
            for module in [node.module] if node.module else [alias.name for alias in node.names]:
                yield ".".join([*package[: -node.level], module]) if node.level else ""

    graph = {".".join(p.relative_to(PACKAGE).with_suffix("").parts): {*imported(p)} for p in PACKAGE.rglob("*.py")}
    order = list(graphlib.TopologicalSorter(graph).static_order())
    assert order.index("schemes.one_leg") < order.index("schemes.scheme")


def test_numerics_know_no_firedrake():
    for _, node in nodes((PACKAGE / "numerics").glob("*.py"), ast.Import | ast.ImportFrom):
        assert not any(word in ast.unparse(node) for word in ("firedrake", "ufl", "petsc", "irksome"))


def test_private_names_of_others_stand_in_one_file():
    attributes = nodes(PACKAGE.rglob("*.py"), ast.Attribute)
    private = [(name, node) for name, node in attributes if node.attr.startswith("_") and not node.attr.endswith("__")]
    foreign = [(name, node.attr) for name, node in private if ast.unparse(node.value) not in ("self", "super()")]
    assert {name for name, member in foreign if (name, member) != ("base.py", "_core")} == {"_private.py"}


def test_one_file_touches_the_storage_of_firedrake():
    storage = re.compile(r"dat|M|data_[rw]o.*|vec_[rw]o|(cell|node|dof)_(d?set|node_map|closure)|\w+terior_facets")
    attributes = nodes(PACKAGE.rglob("*.py"), ast.Attribute)
    assert {name for name, node in attributes if storage.fullmatch(node.attr)} == {"_dofs.py"}
    assert [path.name for path in PACKAGE.rglob("*.py") if "pyop2" in path.read_text(encoding="utf-8")] == ["_dofs.py"]


def test_private_names_still_mean_the_same():
    V, x = interval()
    z = Function(V * V)
    assert _private.with_operands(sin(x), [2 * x]) == sin(2 * x)

    bc = DirichletBC(z.function_space().sub(1), x**2, 1)
    assert _private.boundary_expression(bc) == x**2
    identity = _private.boundary_identity(bc)
    bc.apply(z)
    assert _private.boundary_identity(bc) is identity
    bc.set_value(x)
    assert _private.boundary_identity(bc) is not identity

    form = x * TestFunction(V) * (dx + ds(2))
    tensor, assembler = Cofunction(V.dual()), get_assembler(form)
    for kernel, _ in _dofs.bare_kernels(assembler, tensor):
        kernel()
    assert values(tensor) == pytest.approx(values(assemble(form)))

    cancelled = dot(as_vector([TrialFunction(V), 0]), as_vector([0, TestFunction(V)])) * dx
    assert not cancelled.empty() and _private.compiled_integral_types(get_assembler(cancelled)) == set()
    assert _private.compiled_integral_types(assembler) == {"cell", "exterior_facet"}
    assert _private.can_enter(
        NonlinearVariationalSolver(NonlinearVariationalProblem(inner(z, TestFunction(V * V)) * dx, z))
    )
    assert _private.is_view(z.sub(1)) and _private.is_view(V.mesh().coordinates) and not _private.is_view(z)
    macro = FunctionSpace(V.mesh(), "CG", 1, variant="iso")
    assert _private.is_macro_element(macro.ufl_element()) and not _private.is_macro_element(V.ufl_element())
    rule = _private.rule_of_kernel({"quadrature_degree": 1}, form.integrals()[0], [TestFunction(macro)])
    assert sorted(rule.point_set.points.ravel()) == pytest.approx([0.25, 0.75])
    overlap = (DistributedMeshOverlapType.VERTEX, 2)
    assert (
        _private.distribution_of(UnitIntervalMesh(4, distribution_parameters={"overlap_type": overlap}))["overlap_type"]
        == overlap
    )


MISSING_NAMES = """
import sys, firedrake, irksome
module, sys.modules["pyop2.global_kernel"] = sys.modules["pyop2.global_kernel"], None
from firedrake_dln import _dofs, _private
sys.modules["pyop2.global_kernel"] = module  # PyOP2 itself needs it.
_dofs.import_module = lambda name: __import__(name + "_has_moved")
from catalogue import Heat
from support import *
_private.dmhooks = None
_private.boundary_expression.__code__ = _private.boundary_identity.__code__ = (lambda bc: None).__code__
for keywords in ({}, {"solver_parameters": {"ksp_type": "gmres", "ksp_rtol": 1e-12}}):
    p = Heat()
    march(p.stepper(**keywords), uneven(4))
    print(p.error())
"""


@acceptance
def test_missing_private_names_take_the_public_way():
    p = Heat()
    march(p.stepper(), uneven(4))
    assert [float(error) for error in run_python("-c", MISSING_NAMES).stdout.split()] == pytest.approx([p.error()] * 2)


def test_version_is_the_one_that_is_cited():
    assert f"version: {firedrake_dln.__version__}" in (ROOT / "CITATION.cff").read_text(encoding="utf-8").splitlines()


def test_public_names_have_docstrings():
    assert [name for name in firedrake_dln.__all__ if not getattr(firedrake_dln, name).__doc__] == []


@acceptance
@pytest.mark.parametrize("source", ["wheel", pytest.param("git", marks=pytest.mark.slow)])
def test_installed_package_runs_outside_the_checkout(source, tmp_path):
    copy, site = tmp_path / "copy", tmp_path / "site"
    shutil.copytree(PACKAGE, copy / "firedrake_dln", ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("setup.cfg", "pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    shutil.copy(ROOT / "examples" / "coarsening.py", tmp_path)
    shutil.copytree(ROOT / "examples" / "helpers", tmp_path / "helpers")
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
