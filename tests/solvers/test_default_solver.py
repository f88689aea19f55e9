"""The default solver where it was not tuned: it must give what Firedrake's direct solver gives."""

import numpy as np
import pytest
from catalogue import Phases
from firedrake import *
from firedrake.petsc import PETSc
from irksome import Dt
from support import *
from sweep_models import Setting, cahn_hilliard

from firedrake_dln import DLN, AdaptiveStepper, AllenCahn, CahnHilliard, ModifiedDLN, TimeStepper, integrate
from firedrake_dln.solvers.preconditioners.base import LARGE
from firedrake_dln.solvers.preconditioners.factors import Factorization
from firedrake_dln.solvers.preconditioners.presb import Presb


def square(cells=60, degree=1, graded=False):
    mesh = UnitSquareMesh(cells, cells)
    if graded:
        mesh.coordinates.dat.data[:] **= 3
    x, y = SpatialCoordinate(mesh)
    return Function(FunctionSpace(mesh, "CG", degree)).interpolate(0.5 * cos(3 * pi * x) * cos(pi * y) + 0.2)


def distance_to_direct(u, F, method, steps):
    start = u.copy(deepcopy=True)
    # With pre_apply_bcs=False all assembly is Firedrake's, and all iteration is SNES's.
    solvers = ({}, {"solver_parameters": TIGHT, "pre_apply_bcs": False})
    ours, direct = (values(rerun(TimeStepper(F, method, *clock(), u, **solver), start, steps)) for solver in solvers)
    return abs(ours - direct).max()


@acceptance
@pytest.mark.parametrize(
    ("space", "epsilon", "longest"),
    [
        ({}, 0.01, 0.1),
        ({}, 3.0, 0.1),
        ({"graded": True}, 0.05, 0.1),
        ({"cells": 16, "degree": 4}, 0.05, 0.1),
        ({}, 0.05, 1.5),
    ],
    ids=["mild", "stiff", "graded", "degree 4", "large steps"],
)
def test_allen_cahn(space, epsilon, longest):
    u = square(**space)
    F = AllenCahn(u, Constant(epsilon)).form
    assert distance_to_direct(u, F, ModifiedDLN(), random_steps(6, longest / 10, longest)) < 1e-8


@acceptance
def test_matrix_that_is_not_symmetric():
    u = square()
    v = TestFunction(u.function_space())
    F = (Dt(u) + u.dx(0)) * v * dx + 0.01 * inner(grad(u), grad(v)) * dx
    assert distance_to_direct(u, F, DLN(), [0.001, 0.01, 0.1, 1.0]) < 1e-8


@acceptance
def test_stiff_diffusion_moves_a_large_problem_to_multigrid(monkeypatch):
    monkeypatch.setitem(LARGE, 2, 0)
    u = square(150)
    F = AllenCahn(u, Constant(3.0)).form
    assert distance_to_direct(u, F, ModifiedDLN(), [0.1] * 3) < 1e-8
    stepper = TimeStepper(F, ModifiedDLN(), *clock(), u)
    _, nonlinear, linear = np.diff(march(stepper, [0.1] * 3, stepper.solver_stats), axis=0)[-1]
    assert nonlinear < linear < 100  # Factors would take one for each solve, and Jacobi's preconditioner hundreds.


@acceptance
@pytest.mark.parametrize("large", [0, 10**6], ids=["multigrid", "factors"])
def test_cahn_hilliard_goes_by_blocks_and_keeps_its_mass(monkeypatch, large):
    monkeypatch.setitem(LARGE, 2, large)
    applied, apply = [], Presb.apply
    monkeypatch.setattr(Presb, "apply", lambda *arguments: applied.append(apply(*arguments)))
    c = square(40)
    z = Function(c.function_space() * c.function_space())
    z.sub(0).assign(c)
    F = CahnHilliard(z, Constant(0.05)).form
    assert distance_to_direct(z, F, ModifiedDLN(), [1e-3] * 3) < 1e-8
    assert 3 < len(applied) < 300
    integrate(TimeStepper(F, ModifiedDLN(), *clock(1e-3), z, adaptive_parameters={"tol": 1e-3}), 0.02)
    assert assemble(z[0] * dx) == pytest.approx(assemble(c * dx), rel=1e-11)


@acceptance
@any_ranks
def test_coupled_linear_fields_go_by_blocks():
    c = square(40)
    z = Function(c.function_space() * c.function_space())
    z.sub(0).assign(c)
    (a, b), (v, w) = split(z), TestFunctions(z.function_space())
    F = ((Dt(a) + b) * v + (Dt(b) - Dt(a) / 2 - a) * w + 0.01 * inner(grad(z), grad(as_vector([v, w])))) * dx
    stepper = TimeStepper(F, DLN(), *clock(), z)
    march(stepper, [0.02])  # The start's tiny steps may be solved directly.
    with counting("MatLUFactorSym") as counts:
        _, nonlinear, linear = np.diff(march(stepper, [0.02] * 2, stepper.solver_stats), axis=0)[-1]
    assert counts["MatLUFactorSym"] == 0
    assert nonlinear < linear < 20  # The whole matrix's factors would take one for each solve.
    assert distance_to_direct(z, F, DLN(), [0.02] * 3) < 1e-8


@any_ranks
def test_old_factors_hide_no_error_once_a_penalty_has_gone():
    V, x = interval(8, 1)
    u, v, penalty = Function(V), TestFunction(V), Constant(1e20)
    F = (Dt(u) - 1 + conditional(x < 0.5, penalty, 0) * u) * v * dx
    stepper = TimeStepper(F, DLN(), *clock(), u)
    march(stepper, [0.1] * 2)
    penalty.assign(0.0)
    before = values(u)
    stepper.restart()
    march(stepper, [0.1] * 2)
    assert values(u) == pytest.approx(before + 0.2)


@stable_schemes
def test_steps_far_beyond_newtons_reach(scheme):
    p = Phases()
    stepper = p.stepper(scheme())
    assert never_rises(march(stepper, [10.0, 100.0, 1e3, 10.0], stepper.discrete_energy))


@acceptance
def test_log_events_show_that_the_jacobian_is_kept():
    u = square()
    stepper = TimeStepper(
        AllenCahn(u, Constant(0.02)).form, ModifiedDLN(), *clock(0.01), u, adaptive_parameters={"tol": 1e-6}
    )
    with counting("DLNAttempt", "DLNResidual", "DLNLinearize", "DLNLinearSolve", "DLNEstimate") as counts:
        result = integrate(stepper, 3.0)
    assert min(counts["DLNAttempt"], counts["DLNEstimate"], counts["DLNLinearSolve"]) >= result.steps
    assert counts["DLNResidual"] < 2.5 * result.steps
    assert 0 < counts["DLNLinearize"] < result.steps / 5
    assert np.median(result.linear_iterations) < 15


@acceptance
@any_ranks
def test_mixed_heat_whose_step_grows_a_thousandfold():
    for keywords in ({}, {"solver_parameters": {"ksp_type": "preonly", "pc_type": "lu"}}):
        mesh = UnitSquareMesh(32, 32)
        z, (x, y) = Function(FunctionSpace(mesh, "RT", 1) * FunctionSpace(mesh, "DG", 0)), SpatialCoordinate(mesh)
        (flux, u), (w, v) = split(z), TestFunctions(z.function_space())
        mode = sin(pi * x) * sin(pi * y)
        z.sub(1).interpolate(mode)
        F = ((Dt(u) + div(flux) - 2 * pi**2 * mode) * v + inner(flux, w) - u * div(w)) * dx
        march(TimeStepper(F, DLN(), *clock(), z, **keywords), [1e-3] * 3 + [1.0] * 3)
        assert norm(u - mode) < 0.04 * norm(mode)


@acceptance
@any_ranks
@stable_schemes
def test_si_units_change_neither_the_result_nor_the_work(scheme):
    runs = []
    for units in ({}, {"length": 1e-7, "time": 3600.0, "density": 1e8}):
        setting = Setting(16, 2, 1, "none", **units)
        model = cahn_hilliard(setting)
        setting.dt.assign(1e-3 * float(setting.T))
        stepper = AdaptiveStepper(TimeStepper(model.F, scheme(), setting.t, setting.dt, model.u), rtol=1e-4)
        integrate(stepper, 5 * float(setting.T))
        runs.append((values(model.u.sub(0)), stepper.solver_stats()))
    assert runs[1][0] == pytest.approx(runs[0][0], abs=1e-4)
    assert runs[1][1] == pytest.approx(runs[0][1], rel=0.1)


@acceptance
@any_ranks
@three_ranks
@pytest.mark.parametrize(("cells", "margin"), [(16, 0.04), (40, 0.15)], ids=["factors", "incomplete factors"])
def test_several_ranks_iterate_as_little_as_one(cells, margin):
    def run(comm, **keywords):
        setting = Setting(cells, 2, 1, "none", comm=comm)
        model = cahn_hilliard(setting)
        stepper = TimeStepper(model.F, ModifiedDLN(), setting.t, setting.dt, model.u, **keywords)
        march(stepper, [0.02, 0.02, 0.03, 0.05, 0.05, 0.04])
        return stepper.solver_stats()[2], assemble(model.u[0] ** 3 * dx)

    (shared, moment), (alone, _) = run(COMM_WORLD), run(COMM_SELF)
    assert shared <= (1 + margin) * alone
    assert moment == pytest.approx(run(COMM_WORLD, solver_parameters=TIGHT)[1], rel=1e-7)


@any_ranks
@pytest.mark.parametrize("is_on_the_rate", [False, True])
def test_real_multiplier_needs_no_factors(is_on_the_rate):
    start = square()
    z = Function(start.function_space() * FunctionSpace(start.function_space().mesh(), "R", 0))
    z.sub(0).assign(start)
    (c, multiplier), (v, w), mass = split(z), TestFunctions(z.function_space()), assemble(start * dx)
    F = ((Dt(c) + c**3 - c - multiplier) * v + 1e-4 * inner(grad(c), grad(v))) * dx
    F += (Dt(c) if is_on_the_rate else c - Constant(mass)) * w * dx
    with counting("MatLUFactorSym") as counts:
        result = integrate(AdaptiveStepper(TimeStepper(F, DLN(), *clock(0.01), z)), 2.0)
    assert counts["MatLUFactorSym"] == 0 and result.nonlinear_iterations[1:].mean() < 1.5
    assert assemble(c * dx) == pytest.approx(mass, abs=1e-12)


@any_ranks
def test_escalation_is_undone_once_its_cause_has_passed():
    u, diffusivity = square(), Constant(1e3)
    v = TestFunction(u.function_space())
    x, _ = SpatialCoordinate(u.function_space().mesh())
    stepper = TimeStepper((Dt(u) - x) * v * dx + diffusivity * inner(grad(u), grad(v)) * dx, DLN(), *clock(), u)
    with counting("MatLUFactorNum") as stiff:
        march(stepper, uneven(4, 0.4))
    diffusivity.assign(1e-4)
    march(stepper, uneven(40, 4.0))
    with counting("MatLUFactorNum") as mild:
        march(stepper, uneven(40, 4.0))
    assert COMM_WORLD.allreduce(stiff["MatLUFactorNum"]) > 0 and mild["MatLUFactorNum"] == 0


@acceptance
@any_ranks
@pytest.mark.skipif(not PETSc.Sys.hasExternalPackage("hypre"), reason="This PETSc has no hypre.")
@pytest.mark.parametrize("unit", [1.0, -1e-9])
def test_stiff_diffusion_goes_by_multigrid(unit):
    u, (t, dt) = square(80, 2), clock()
    v, wave = TestFunction(u.function_space()), cos(pi * SpatialCoordinate(u.function_space().mesh())[0])
    F = Constant(unit) * ((Dt(u) - (pi**2 * cos(t) - sin(t)) * wave) * v + inner(grad(u), grad(v))) * dx
    stepper = TimeStepper(F, DLN(), t, dt, u.interpolate(wave))
    with counting("MatLUFactorSym") as counts:
        result = integrate(AdaptiveStepper(stepper), 2.0)
    assert errornorm(cos(2) * wave, u) < 1e-3
    assert counts["MatLUFactorSym"] == 0 and result.linear_iterations[1:].mean() < 10
    march(stepper, [0.1] * 12)
    assert np.diff(march(stepper, [0.1], stepper.solver_stats), axis=0)[0, 2] <= 2  # Even steps have got factors.


@any_ranks
@pytest.mark.parametrize("contrast", [1.0, 1e6])
def test_flow_with_a_viscous_drop(contrast, monkeypatch):
    mesh = UnitSquareMesh(20, 20)
    z, (x, y) = (
        Function(Z := VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)),
        SpatialCoordinate(mesh),
    )
    viscosity = Function(FunctionSpace(mesh, "DG", 0))
    viscosity.interpolate(conditional((x - 0.5) ** 2 + (y - 0.5) ** 2 < 0.04, Constant(contrast), 1) / 100)
    (u, p), (v, q), walls = split(z), TestFunctions(Z), DirichletBC(Z.sub(0), 0, (1, 3, 4))
    F = (inner(Dt(u) + dot(grad(u), u), v) + viscosity * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    F -= x * v[1] * dx
    start, ends, delayed, factor = z.copy(deepcopy=True), [], [], Factorization.factor

    def watched(self, blocks, fields, *others):
        factor(self, blocks, fields, *others)
        delayed.extend([self._pc.getFactorMatrix().getMumpsInfog(13)] if len(fields) > 1 else [])

    monkeypatch.setattr(Factorization, "factor", watched)
    for keywords in ({}, {"solver_parameters": {**TIGHT, "pc_factor_mat_solver_type": "mumps"}}):
        ends.append(values(rerun(TimeStepper(F, DLN(1), *clock(), z, bcs=walls, **keywords), start, [0.02])))
    assert ends[0] == pytest.approx(ends[1], abs=1e-7)
    # A mild flow needs no factors of its velocity. Those of the other must not put off their pivots.
    assert max(delayed) < Z.dim() / 10 if contrast > 1 else not delayed


@any_ranks
def test_component_that_is_zero_and_not_driven_stays_exactly_zero():
    """Else step control follows its rounding errors."""
    V = VectorFunctionSpace(mesh := UnitSquareMesh(32, 32), "CG", 1, dim=4)
    (x, y), v = SpatialCoordinate(mesh), TestFunction(V)
    u = Function(V).interpolate(as_vector([cos(x), 0, y**2, x * y]))
    coupling = Constant([[0.3, 0.2, 0.7, 0.1], [0, 0.1, 0, 0], [0.5, 0.9, 0.2, 0.3], [0.1, 0.4, 0.6, 0.2]])
    F = (inner(Dt(u) + dot(coupling, u), v) + 0.01 * inner(grad(u), grad(v))) * dx
    march(TimeStepper(F, DLN(), *clock(), u), uneven(4))
    assert not values(u)[1::4].any()
