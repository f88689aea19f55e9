"""Irksome's keywords, and the user's own solvers."""

import inspect

import irksome
import numpy as np
import pytest
from catalogue import Heat, Phases
from firedrake import *
from firedrake.petsc import PETSc
from irksome import Dt
from irksome.pc import IRKAuxiliaryOperatorPC
from support import *

from firedrake_dln import DLN, SAVDLN, AdaptiveStepper, AllenCahn, ModifiedDLN, TimeStepper, integrate
from firedrake_dln.solvers.options import IGNORED, REFUSED, USED


def test_each_of_irksomes_keywords_is_sorted_and_documented():
    module = inspect.getmodule(irksome.TimeStepper)
    theirs = {*module.valid_base_kwargs, *module.valid_multistep_kwargs}
    theirs = theirs.union(*module.valid_kwargs_per_stage_type.values())
    ours = {*USED, *IGNORED, *REFUSED, "adaptive_parameters"}
    assert theirs <= ours
    page = (ROOT / "docs" / "irksome.md").read_text(encoding="utf-8")
    assert [name for name in [*ours, *module.valid_adapt_parameters] if f"`{name}`" not in page] == []


@pytest.mark.parametrize("name", REFUSED)
def test_refused_by_name(name):
    with pytest.raises(ValueError, match=name):
        Heat().stepper(**{name: object()})


@pytest.mark.parametrize(
    "keywords",
    [
        {"stage_type": "dirk", "splitting": irksome.tools.IA, "bc_type": "ODE"},
        {"restrict": True},
        {"pre_apply_bcs": False},
        {"is_linear": True, "solver_parameters": TIGHT},
    ],
    ids=lambda keywords: next(iter(keywords)),
)
def test_keywords_that_leave_the_result_alone(keywords):
    p, plain = Heat(), Heat()
    march(p.stepper(**keywords), uneven(4))
    march(plain.stepper(), uneven(4))
    assert values(p.u) == pytest.approx(values(plain.u), abs=1e-9)


@acceptance
@every_scheme
def test_solver_parameters_are_obeyed(scheme):
    p = Phases()
    stepper = p.stepper(scheme(), solver_parameters={"ksp_type": "richardson", "pc_type": "none", "ksp_max_it": 1})
    with pytest.raises(ConvergenceError):
        stepper.advance()
    assert stepper.solver.snes.ksp.getType() == "richardson"


def test_options_prefix_reads_petscs_options():
    options = PETSc.Options()
    options["mine_ksp_type"], options["mine_pc_type"] = "bcgs", "jacobi"
    try:
        stepper = Heat().stepper(options_prefix="mine")
        stepper.advance()
        assert stepper.solver_stats()[2] > 3
        assert stepper.solver.snes.ksp.getType() == "bcgs"
    finally:
        del options["mine_ksp_type"], options["mine_pc_type"]


def test_changes_to_the_solver_count():
    stepper, seen = Heat().stepper(), []
    stepper.solver.snes.setMonitor(lambda snes, iteration, size: seen.append(size))
    stepper.advance()
    assert seen[-1] < 1e-8 * seen[0]


@both_solvers
def test_form_compiler_parameters(solver):
    V = FunctionSpace(UnitIntervalMesh(1), "DG", 0)
    u, (x,) = Function(V), SpatialCoordinate(V.mesh())
    F, rule = (Dt(u) - x**2) * TestFunction(V) * dx, {"quadrature_degree": 1}
    TimeStepper(F, DLN(), *clock(1.0), u, form_compiler_parameters=rule, **solver).advance()
    assert values(u) == pytest.approx([1 / 4])


def test_fp_makes_the_preconditioner():
    counts = []
    for with_diffusion in (1.0, 1e-9):
        p = Heat()
        Fp = Dt(p.u) * p.v * dx + Constant(with_diffusion) * inner(grad(p.u), grad(p.v)) * dx
        stepper = p.stepper(Fp=Fp, solver_parameters={"ksp_type": "gmres", "pc_type": "lu", "ksp_rtol": 1e-10})
        march(stepper, [0.02] * 2)
        counts.append(stepper.solver_stats()[2])
        assert p.error() < 1e-3
    assert counts[0] == 2
    assert counts[1] > 10


class Auxiliary(IRKAuxiliaryOperatorPC):
    def getNewForm(self, pc, u0, test):
        appctx = self.get_appctx(pc)
        appctx["calls"].append(appctx["stepper"])
        return Dt(u0) * test * dx + 0.01 * inner(grad(u0), grad(test)) * dx, None


KRYLOV = {"snes_rtol": 1e-11, "ksp_type": "gmres", "ksp_rtol": 1e-11}
SOLVERS = {
    "multigrid": {**KRYLOV, "pc_type": "mg", "mg_levels": {"ksp_type": "chebyshev", "pc_type": "jacobi"}},
    "matrix-free": {**KRYLOV, "mat_type": "matfree", "pc_type": "jacobi"},
    "python": {**KRYLOV, "pc_type": "python", "pc_python_type": f"{__name__}.Auxiliary", "aux_pc_type": "lu"},
}


@acceptance(but=["python-SAVDLN"])
@pytest.mark.parametrize("scheme", [DLN, ModifiedDLN, SAVDLN])
@pytest.mark.parametrize("name", SOLVERS)
def test_own_preconditioners(name, scheme):
    V = FunctionSpace(MeshHierarchy(UnitIntervalMesh(4), 2)[-1], "CG", 2)
    start, calls = Function(V).interpolate(0.4 * cos(2 * pi * SpatialCoordinate(V.mesh())[0])), []
    u, (t, dt) = Function(V), clock()
    F, bcs = AllenCahn(u, Constant(0.1), Constant(0.0)).form, None if name == "python" else DirichletBC(V, 0.4 + t, 1)
    expected = rerun(TimeStepper(F, scheme(), t, dt, u, bcs=bcs), start, uneven(4))
    stepper = TimeStepper(F, scheme(), t, dt, u, bcs=bcs, solver_parameters=SOLVERS[name], appctx={"calls": calls})
    assert values(rerun(stepper, start, uneven(4))) == pytest.approx(values(expected), abs=1e-8)
    assert stepper.solver.snes.ksp.pc.getType() == SOLVERS[name]["pc_type"]
    assert set(calls) == ({stepper} if name == "python" else set())


@pytest.mark.parametrize("scheme", [DLN, ModifiedDLN])
def test_bounds_hold_on_the_new_level(scheme):
    p = Phases()
    lower, upper = (Function(p.V).assign(bound) for bound in (-0.35, 0.6))
    stepper = p.stepper(scheme(), bounds=("stage", lower, upper), solver_parameters={"snes_type": "vinewtonrsls"})
    levels = march(stepper, uneven(12, 3.0), lambda: values(p.u))
    assert (levels.min(), levels.max()) == pytest.approx((-0.35, 0.6), abs=1e-12)


def test_sav_refuses_bounds():
    with pytest.raises(ValueError, match="bounds"):
        Phases().stepper(SAVDLN(), bounds=(0, 1))


@pytest.mark.parametrize("gains", [{}, {"KI": 1 / 15, "KP": 0.13}])
def test_adaptive_parameters(gains):
    p = Heat(step=1e-3)
    parameters = {"tol": 1e-5, "dtmin": 1e-9, "dtmax": 0.02, "max_reject": 10, "safety_factor": 0.9, **gains}
    stepper = p.stepper(adaptive_parameters={**parameters, "onscale_factor": 1.2, "gamma0_params": {}})
    steps = []
    while float(p.t) < 1:
        stepper.dt_max = min(0.02, 1 - float(p.t))
        error, used = stepper.advance()
        assert 0 <= error <= 1e-5
        steps.append(used)
        p.t.assign(float(p.t) + used)
    assert (float(p.t), max(steps)) == pytest.approx((1, 0.02))
    assert p.error() < 1e-3
    assert stepper.solver_stats()[0] == len(steps)


@acceptance
@pytest.mark.parametrize("order", ["irksome, firedrake_dln, firedrake", "firedrake_dln, irksome, firedrake"])
def test_import_order_keeps_the_command_line(order):
    program = f"""
import {order}
from catalogue import Heat
from support import *
p = Heat()
stepper = p.stepper(options_prefix="mine", solver_parameters={{"ksp_type": "gmres", "ksp_rtol": 1e-12}})
march(stepper, [0.1] * 2)
print(stepper.solver.snes.ksp.getType(), p.error())
"""
    p = Heat()
    march(p.stepper(), [0.1] * 2)
    solver, error = run_python("-c", program, "-mine_ksp_type", "bcgs").stdout.split()
    assert (solver, float(error)) == ("bcgs", pytest.approx(p.error()))


def test_no_change_of_dt_compiles(monkeypatch):
    p = Phases()
    steppers = [
        p.stepper(scheme(), **solver) for scheme in (DLN, SAVDLN) for solver in ({}, {"solver_parameters": TIGHT})
    ]
    for stepper in steppers:
        march(stepper, [0.1] * 3)
    signatures, signature = [], Form.signature
    monkeypatch.setattr(Form, "signature", lambda form: signatures.append(signature(form)) or signatures[-1])
    for stepper in steppers:
        march(stepper, [0.1] * 3)
    known = set(signatures)
    for stepper in steppers:
        march(stepper, np.linspace(0.01, 0.2, 5))
    assert set(signatures) <= known
    assemble(p.u**7 * dx)
    assert not set(signatures) <= known


def heat_from(start, **keywords):
    V, x = interval(8, 1)
    u, v = Function(V).interpolate(start(x)), TestFunction(V)
    bcs = DirichletBC(V, 1, 1) if keywords.pop("is_heated", False) else None
    return TimeStepper(Dt(u) * v * dx + u.dx(0) * v.dx(0) * dx, DLN(), *clock(0.02), u, bcs=bcs, **keywords)


@any_ranks
@pytest.mark.parametrize("lagged", ["jacobian", "preconditioner"])
def test_lag_for_ever_follows_the_weights(lagged):
    plain = {"snes_type": "ksponly", "ksp_type": "preonly", "pc_type": "lu"}
    lag = {**plain, f"snes_lag_{lagged}": -2, f"snes_lag_{lagged}_persists": True}
    steppers = [heat_from(lambda x: 0 * x, is_heated=True, solver_parameters=parameters) for parameters in (plain, lag)]
    for stepper in steppers:
        march(stepper, [0.02] * 5 + [0.05] * 3)
    assert values(steppers[1].u0) == pytest.approx(values(steppers[0].u0), abs=1e-10)


@any_ranks
@pytest.mark.parametrize("lagged", ["jacobian", "preconditioner"])
def test_lag_with_bounds_that_hold(lagged):
    plain = {"snes_rtol": 1e-12, "ksp_type": "gmres", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
    V, x = interval(8, 1)
    u, v, start = Function(V), TestFunction(V), Function(V).interpolate(cos(pi * x))
    F, obstacle = Dt(u) * v * dx + u.dx(0) * v.dx(0) * dx, Function(V).interpolate(0.9 * cos(pi * x) - 0.1)
    steps = [0.02] * 5 + [0.08] * 3
    ends = [
        values(
            rerun(TimeStepper(F, DLN(), *clock(), u, solver_parameters=options, bounds=(obstacle, None)), start, steps)
        )
        for options in (plain, {**plain, f"snes_lag_{lagged}": 3})
    ]
    assert (ends[0] - values(obstacle)).min() == pytest.approx(0, abs=1e-12)
    assert ends[1] == pytest.approx(ends[0], abs=1e-10)


@any_ranks
def test_snes_with_bounds_reaches_a_steady_state():
    """Near it the first residual is so small that no relative tolerance can be met."""
    V, x = interval(8, 1)
    u, v = Function(V).interpolate(x), TestFunction(V)
    F, bcs = Dt(u) * v * dx + 100 * u.dx(0) * v.dx(0) * dx - 200 * v * dx, DirichletBC(V, x, "on_boundary")
    stepper = TimeStepper(F, DLN(0.5), *clock(), u, bcs=bcs, solver_parameters={"snes_rtol": 1e-10}, bounds=(0, 2))
    march(stepper, [0.002] * 40)
    assert values(u) == pytest.approx(values(Function(V).interpolate(x * (2 - x))), abs=1e-5)


def test_options_for_a_mass_matrix_get_warnings():
    parameters = {"snes_type": "ksponly", "ksp_type": "preonly", "pc_type": "jacobi"}
    with pytest.warns(RuntimeWarning, match="DLN is implicit"):
        stepper = heat_from(lambda x: x**2, stage_type="explicit", solver_parameters=parameters)
    with pytest.warns(RuntimeWarning, match="whole Jacobian"):
        stepper.advance()


@any_ranks
def test_steady_state_without_a_tolerance_on_the_update():
    stepper = heat_from(lambda x: 300 + cos(pi * x), solver_parameters={"snes_stol": 0})
    stepper.dt.assign(0.1)
    integrate(stepper, 5.0)
    assert values(stepper.u0) == pytest.approx(300, abs=1e-8)


def test_what_irksomes_demos_read_from_a_stepper():
    p, plain = Heat(), Heat()
    stepper = p.stepper()
    stepper.solver.solve()
    plain.stepper().advance()
    assert values(stepper.stages) == pytest.approx(values(plain.u))
    assert (p.error(), stepper.num_stages, stepper.problem.u) == (0, 1, stepper.stages)


@pytest.mark.parametrize(
    "parameters",
    [
        {"pc_type": "fieldsplit"},
        {"pc_type": "python", "pc_python_type": "irksome.RanaLD", "aux": {"pc_type": "fieldsplit"}},
    ],
)
def test_options_that_split_stages(parameters):
    with pytest.raises(ValueError, match="one stage"):
        Heat().stepper(solver_parameters={"ksp_type": "gmres", **parameters}).advance()


def test_explicit_form_is_added():
    apart, together = Heat(), Heat()
    march(apart.stepper(Fexp=apart.u * apart.v * dx, aux_indices=[0]), uneven(4))
    march(together.stepper(F=together.F + together.u * together.v * dx), uneven(4))
    assert values(apart.u) == pytest.approx(values(together.u), abs=1e-10)


@pytest.mark.parametrize("name", ["J", "Jp"])
def test_forms_for_the_jacobian_change_the_work_and_not_the_result(name):
    p, plain = Heat(), Heat()
    krylov = {"ksp_type": "gmres", "pc_type": "lu"}
    other = Dt(p.u) * p.v * dx + 0.9 * inner(grad(p.u), grad(p.v)) * dx
    steppers = p.stepper(**{name: other}, solver_parameters=krylov), plain.stepper(solver_parameters=krylov)
    for stepper in steppers:
        march(stepper, uneven(4))
    assert values(p.u) == pytest.approx(values(plain.u), abs=1e-8)
    assert steppers[0].solver_stats()[2] > 2 * steppers[1].solver_stats()[2]


def test_what_irksomes_demos_ask_of_other_methods():
    assert DLN().num_stages == ModifiedDLN.num_stages == 1
    stepper = Heat().stepper(stage_type="dirkimex", mass_parameters={})
    assert integrate(stepper, 0.2).steps == 2
    steps, nonlinear, linear, *of_mass = stepper.solver_stats()
    assert (steps, of_mass) == (2, [0, 0]) and linear >= nonlinear >= 2
    for wrapped in (stepper, AdaptiveStepper(stepper)):
        with pytest.raises(AttributeError, match="set_history"):
            _ = wrapped.us
    with pytest.raises(ValueError, match="names the fields 1,3.*one stage"):
        Heat().stepper(solver_parameters={"mg_levels": {"pc_vanka_exclude_subspaces": "1,3"}})
