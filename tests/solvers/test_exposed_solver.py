"""``stepper.solver``: looking at it changes nothing, and a change to it lasts."""

import logging

import pytest
from catalogue import Phases
from firedrake import *
from firedrake.adjoint import Control, ReducedFunctional
from irksome import Dt
from support import *

from firedrake_dln import FreeEnergy, ModifiedDLN, TimeStepper
from firedrake_dln.solvers import blocks

pytestmark = any_ranks
KEYWORDS = {
    "default": {},
    "ksp": {"solver_parameters": {"ksp_type": "gmres", "pc_type": "jacobi"}},
    "snes": {"solver_parameters": {"snes_rtol": 1e-9}},
    "matfree": {"solver_parameters": {"mat_type": "matfree", "ksp_type": "gmres", "pc_type": "none"}},
    "restrict": {"restrict": True},
    "lifted": {"pre_apply_bcs": False},
    "bounds": {"bounds": (-2, 2)},
}
#: The secant of the first step is short enough for four points, and those of the others are not.
STEPS = [1e-5, 1e-5, 0.02, 0.02, 0.02]


def washboard(**keywords):
    V, x = interval(8, 1)
    u, v = Function(V).interpolate(0.3 + x), TestFunction(V)
    energy = FreeEnergy(0.01 * u.dx(0) ** 2 * dx, cos(6 * u) * dx(degree=4))
    F = Dt(u) * v * dx + energy.variation(u, v)
    return TimeStepper(F, ModifiedDLN(), *clock(), u, bcs=DirichletBC(V, 0.3, 1), **keywords)


def look(stepper):
    assert hasattr(stepper, "solver")
    snes = stepper.solver.snes
    return snes.getTolerances(), snes.getLineSearch().getType(), snes.ksp.pc.getType(), dict(stepper.solver.parameters)


@acceptance(but=["default"])
@pytest.mark.parametrize("keywords", KEYWORDS.values(), ids=KEYWORDS)
def test_looking_changes_nothing(keywords):
    watched, plain = washboard(**keywords), washboard(**keywords)
    march(watched, STEPS, lambda: len(look(watched)))
    march(plain, STEPS)
    assert (repr(watched), watched.solver_stats()) == (repr(plain), plain.solver_stats())
    assert values(watched.u0) == pytest.approx(values(plain.u0), abs=1e-13)


@acceptance(but=["default"])
@pytest.mark.parametrize("keywords", KEYWORDS.values(), ids=KEYWORDS)
def test_changes_outlast_a_finer_secant(keywords, caplog, recwarn):
    stepper, plain, seen = washboard(**keywords), washboard(), []
    solver = stepper.solver
    solver.snes.setMonitor(lambda snes, iteration, size: seen.append(size))
    solver.snes.setTolerances(rtol=1e-11, max_it=33)
    with caplog.at_level(logging.INFO, "firedrake_dln"):
        counts = march(stepper, STEPS, lambda: len(seen))
    assert COMM_WORLD.rank or "Gauss points" in caplog.text
    assert counts[-1] > counts[-2] > counts[-3]
    assert stepper.solver is solver and solver.snes.getTolerances()[3] == 33
    assert not [warning for warning in recwarn if warning.category is RuntimeWarning]
    march(plain, STEPS)
    assert values(stepper.u0) == pytest.approx(values(plain.u0), abs=1e-8)


def test_preconditioner_of_the_user_outlasts_a_finer_secant():
    stepper = washboard()
    stepper.solver.snes.ksp.setType("gmres")
    stepper.solver.snes.ksp.pc.setType("jacobi")
    *_, before, after = march(stepper, STEPS, stepper.solver_stats)
    assert stepper.solver.snes.ksp.pc.getType() == "jacobi"
    assert after[2] - before[2] > 2 * (after[1] - before[1])  # Factors would take one iteration for each solve.


def with_option(solver):
    solver.parameters["snes_lag_preconditioner"] = 2
    with solver.inserted_options():
        solver.snes.setFromOptions()
    del PETSc.Options()[solver.options_prefix + "snes_lag_preconditioner"]


CHANGES = {
    "type": lambda solver: solver.snes.setType("newtontr"),
    "tolerance": lambda solver: setattr(solver.snes, "rtol", 1e-10),
    "history": lambda solver: solver.snes.setConvergenceHistory(),
    "update": lambda solver: solver.snes.setUpdate(lambda snes, iteration: None),
    "line search": lambda solver: solver.snes.getLineSearch().setType("cp"),
    "ksp monitor": lambda solver: solver.snes.ksp.setMonitor(lambda ksp, iteration, size: None),
    "option": with_option,
    "one rank": lambda solver: COMM_WORLD.rank or solver.snes.setMonitor(lambda snes, iteration, size: None),
}


@pytest.mark.parametrize("change", CHANGES.values(), ids=CHANGES)
def test_change_through_an_earlier_look_lets_snes_iterate(change):
    stepper = Phases().stepper(ModifiedDLN())
    solver = stepper.solver
    march(stepper, [0.01] * 2)
    assert "iteration: Newton" in repr(stepper)
    change(solver)
    march(stepper, [0.01])
    assert "iteration: SNES" in repr(stepper)


def test_snes_reports_the_last_solve_of_our_iteration():
    stepper = Phases().stepper(ModifiedDLN())
    snes = stepper.solver.snes
    *_, before, after = march(stepper, [0.01] * 4, stepper.solver_stats)
    assert snes.getIterationNumber() == after[1] - before[1] and snes.getConvergedReason() > 0


def test_monitor_outlasts_a_failed_audit(monkeypatch):
    plain = Phases()
    march(plain.stepper(ModifiedDLN()), [0.01] * 3)
    product = blocks.BlockMatrix.product
    monkeypatch.setattr(blocks.BlockMatrix, "product", lambda matrix, x: 1.01 * product(matrix, x))
    p, seen = Phases(), []
    stepper = p.stepper(ModifiedDLN())
    stepper.solver.snes.setMonitor(lambda snes, iteration, size: seen.append(size))
    with pytest.warns(RuntimeWarning, match="audit has found"):
        counts = march(stepper, [0.01] * 3, lambda: len(seen))
    assert counts[-1] > counts[-2]
    assert values(p.u) == pytest.approx(values(plain.u), abs=1e-7)


@acceptance
@one_rank
def test_tape_follows_a_finer_secant():
    def final(start):
        stepper = washboard()
        return assemble(rerun(stepper, Function(stepper.u0.function_space(), val=start), STEPS) ** 4 * dx)

    stepper = washboard()
    start, direction = values(stepper.u0), Function(stepper.u0.function_space()).assign(1.0)
    with taping() as tape:
        control = Control(stepper.u0)
        march(stepper, STEPS)
        reduced = ReducedFunctional(assemble(stepper.u0**4 * dx), control, tape=tape)
    slope = (final(start + 1e-5) - final(start - 1e-5)) / 2e-5
    assert assemble(reduced.derivative()(direction)) == pytest.approx(slope, rel=1e-5)
