"""Sabotage: whatever a shortcut of the solver gets wrong, a step is right or raises an error."""

import logging

import pytest
from catalogue import Heat, Phases
from firedrake import *
from firedrake.adjoint import Control, ReducedFunctional
from irksome import Dt
from support import *

from firedrake_dln import DLN, SAVDLN, AdaptiveStepper, ModifiedDLN, StepControlError, TimeStepper, integrate
from firedrake_dln.schemes.sav import SAVScheme
from firedrake_dln.solvers.jacobian import BlockJacobian
from firedrake_dln.solvers.linear.nullspace import Nullspace
from firedrake_dln.solvers.preconditioners.base import SMALL
from firedrake_dln.solvers.preconditioners.factors import Factors
from firedrake_dln.solvers.preconditioners.field import Field

pytestmark = [any_ranks, pytest.mark.filterwarnings("ignore:The solver that you have set up")]
every_control = pytest.mark.parametrize("tol", [None, 1e-4], ids=["fixed", "adaptive"])
OPTIONS = {"default": None, "snes": {"snes_rtol": 1e-8}, "ksp": {"ksp_type": "gmres", "pc_type": "bjacobi"}}
every_solver = pytest.mark.parametrize("options", OPTIONS.values(), ids=OPTIONS)


class Screened:
    """A field with a penalty that fades, and a screened potential with a small mean. Its solution is known."""

    def __init__(self, penalty=0.0, mean=1e-3):
        mesh = UnitSquareMesh(8, 8)
        V, (x, _) = FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)
        self.z, (self.t, self.dt) = Function(V * V, name="z"), clock(0.02)
        (u, p), (v, q) = split(self.z), TestFunctions(V * V)
        self.mean, self.mode = Constant(mean), cos(pi * x)
        self.z.sub(0).interpolate(self.mean + self.mode)
        stiff = conditional(self.t < 0.05, Constant(penalty), 0) * (u - (self.mean + self.mode) * exp(-self.t))
        self.F = ((Dt(u) + u + stiff) * v + inner(grad(p), grad(q)) + (0.01 * p - u) * q) * dx

    def run(self, tol, **keywords):
        stepper = TimeStepper(self.F, DLN(), self.t, self.dt, self.z, **keywords)
        integrate(stepper if tol is None else AdaptiveStepper(stepper, tol, max_reject=6), 0.5, stop_times=[0.05])
        u, p = split(self.z)
        assert norm(u - exp(-0.5) * (self.mean + self.mode)) < 2e-3
        assert norm(p - exp(-0.5) * (100 * self.mean + self.mode / (pi**2 + 0.01))) < 2e-3


@acceptance(but=["snes-fixed"])
@every_control
@every_solver
def test_frozen_jacobian(options, tol, monkeypatch):
    linearize, calls = BlockJacobian.linearize, []

    def only_once(jacobian, *arguments, **keywords):
        if jacobian not in calls:
            linearize(jacobian, *arguments, **keywords)
        calls.append(jacobian)

    monkeypatch.setattr(BlockJacobian, "linearize", only_once)
    model = Screened(penalty=1e8)
    if tol is None:  # A fixed step falls back on a new solver, whose first Jacobian is right.
        model.run(tol, solver_parameters=options)
        return
    with pytest.raises(StepControlError, match=r"field 0 of 'z'|DIVERGED"):
        model.run(tol, solver_parameters=options)
    assert float(model.t) == 0.05 and norm(model.z[0] - exp(-0.05) * (model.mean + model.mode)) < 2e-3


@acceptance(but=["blocks-1000000.0-adaptive"])
@every_control
@pytest.mark.parametrize("factor", [1e-9, 0.0, 1e6])
@pytest.mark.parametrize("kinds", [(Field,), (Field, Factors)], ids=["blocks", "factors too"])
def test_preconditioner_that_is_wrong_in_some_rows(kinds, factor, tol, monkeypatch):
    monkeypatch.setitem(SMALL, 2, 0)
    calls = []
    for kind in kinds:

        def wrongly(self, right, solution, apply=kind.apply):
            apply(self, right, solution)
            solution[: len(solution) // 5] *= factor
            calls.append(type(self))

        monkeypatch.setattr(kind, "apply", wrongly)
    try:
        Screened().run(tol)
    except (ConvergenceError, StepControlError):
        assert Factors in kinds
    assert Field in calls


@every_control
@pytest.mark.parametrize("mean", [0.03, 1e-4])
def test_false_null_vector(mean, tol, monkeypatch):
    claims = []
    monkeypatch.setattr(Nullspace, "_is_null", lambda *arguments: claims.append(arguments) or True)
    Screened(mean=mean).run(tol and tol / 10)
    assert claims


@acceptance(but=["ksp-adaptive", "snes-adaptive"])
@every_control
@every_solver
def test_nullspace_that_the_user_claims_falsely(options, tol):
    model = Screened()
    model.run(tol, solver_parameters=options, nullspace=[(1, VectorSpaceBasis(constant=True, comm=model.z.comm))])


def test_wrong_response_of_sav(monkeypatch):
    def run():
        p = Phases()
        march(p.stepper(SAVDLN()), uneven(6, 2.0))
        return values(p.u)

    def wrongly(stepper, *arguments, respond=SAVScheme._respond):
        respond(stepper, *arguments)
        stepper._response = 0.5 * stepper._response

    expected = run()
    monkeypatch.setattr(SAVScheme, "_respond", wrongly)
    assert run() == pytest.approx(expected, abs=1e-8)


@every_scheme
def test_absolute_tolerance_that_stops_snes_at_once(scheme):
    loose, plain = Phases(), Phases()
    with pytest.warns(RuntimeWarning, match="default solver has taken it again"):
        march(loose.stepper(scheme(), solver_parameters={"snes_atol": 1e3}), uneven(4))
    march(plain.stepper(scheme()), uneven(4))
    assert values(loose.u) == pytest.approx(values(plain.u), abs=1e-7)


def test_taped_solve_and_its_replay_are_verified():
    loose, plain = Phases(), Phases()
    with taping() as tape, pytest.warns(RuntimeWarning, match="default solver has taken it again"):
        control = Control(loose.u)
        march(loose.stepper(ModifiedDLN(), solver_parameters={"snes_atol": 1e3}), uneven(4))
        reduced = ReducedFunctional(assemble(loose.u**4 * dx), control, tape=tape)
    for factor in (1.0, 0.5):
        end = rerun(plain.stepper(ModifiedDLN()), start := Function(plain.V).assign(factor * plain.start), uneven(4))
        assert reduced(Function(loose.V, val=start.dat)) == pytest.approx(assemble(end**4 * dx), rel=1e-7)


@pytest.mark.parametrize(
    ("keywords", "shown"),
    [
        ({}, "assembly: matrices, iteration: Newton, linear solver: default"),
        ({"solver_parameters": {"snes_rtol": 1e-9}}, "assembly: matrices, iteration: SNES, linear solver: default"),
        ({"solver_parameters": {"mat_type": "matfree"}}, "assembly: Firedrake, iteration: Newton, linear solver: KSP"),
    ],
)
def test_choices_are_shown(keywords, shown, caplog):
    with caplog.at_level(logging.DEBUG, "firedrake_dln"):
        assert shown in repr(Heat().stepper(**keywords))
    assert COMM_WORLD.rank or shown in caplog.text
