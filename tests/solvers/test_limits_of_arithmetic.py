"""Where rounding, underflow, a domain or the memory sets a limit, a step is right or its error names the cause."""

import numpy as np
import pytest
from catalogue import ode
from firedrake import *
from firedrake.petsc import PETSc
from irksome import Dt
from support import *

from firedrake_dln import (
    DLN,
    SAVDLN,
    AdaptiveStepper,
    FreeEnergy,
    StepControlError,
    TimeStepper,
    VariableOrder,
    integrate,
)
from firedrake_dln.solvers.preconditioners import base, factors

pytestmark = any_ranks
both_methods = pytest.mark.parametrize("method", [DLN(), VariableOrder()], ids=["DLN", "VariableOrder"])


def heat(u, method, step, **keywords):
    v = TestFunction(u.function_space())
    return TimeStepper(Dt(u) * v * dx + inner(grad(u), grad(v)) * dx, method, *clock(step), u, **keywords)


@acceptance(but=["2000-1000000.0-DLN", "2000-1000000000000.0-VariableOrder"])
@both_methods
@pytest.mark.parametrize(("cells", "step"), [(2000, 1e6), (2000, 1e12), (2000, 1e16), (100, 1e15), (32, 1e20)])
def test_huge_steps_keep_the_mean_or_fail(method, cells, step):
    V, x = interval(cells)
    u = Function(V).interpolate(1 + cos(pi * x))
    try:
        integrate(heat(u, method, step), 10 * step)
    except ConvergenceError as error:
        assert step > 1e6 and "rounding" in str(error) and "smaller dt" in str(error)
    assert assemble(u * dx) == pytest.approx(1, abs=1e-4)


@both_methods
def test_huge_steps_reach_a_steady_state_that_is_regular(method):
    V, x = interval(100)
    u = Function(V).interpolate(x**2)
    integrate(heat(u, method, 1e20, bcs=DirichletBC(V, x, "on_boundary")), 4e21)
    assert errornorm(x, u) < 1e-9


@both_methods
@pytest.mark.parametrize("rtol", [None, 1e-5])
@pytest.mark.parametrize("amplitude", [1e-160, 1e-240, 1e160])
@pytest.mark.filterwarnings("ignore:overflow")
def test_amplitude_plays_no_part(method, rtol, amplitude):
    V, x = interval(32)
    u = Function(V).interpolate(Constant(amplitude) * cos(pi * x))
    stepper = heat(u, method, 0.01)
    integrate(stepper if rtol is None else AdaptiveStepper(stepper, rtol=rtol), 0.1)
    assert values(u).max() / amplitude == pytest.approx(exp(-0.1 * pi**2), rel=2e-3)


def test_amplitude_that_underflows_gets_a_warning():
    V, x = interval(32)
    with pytest.warns(RuntimeWarning, match="Rescale it"):
        heat(Function(V).interpolate(Constant(1e-300) * cos(pi * x)), DLN(), 0.01).advance()


def test_loose_snes_does_not_freeze_a_field_far_from_its_origin():
    V, x = interval(32)
    u = Function(V).interpolate(Constant(1e5) + 1e-3 * cos(pi * x))
    with pytest.warns(RuntimeWarning, match="default solver has taken it again"):
        integrate(heat(u, DLN(), 0.002, solver_parameters={"snes_atol": 1e-2}), 0.1)
    assert values(u).max() - 1e5 == pytest.approx(1e-3 * exp(-0.1 * pi**2), rel=1e-2)


def drag(force, size=2, **keywords):
    push = Constant([force] + [0.0] * (size - 1))
    return ode(lambda t, w: push - sqrt(dot(w, w)) * w, [0.0] * size, 0.01, VariableOrder(), **keywords)


@one_rank
@pytest.mark.parametrize("size", [2, 5])
@pytest.mark.parametrize("force", [1.0, 0.0])
@pytest.mark.parametrize("tol", [None, 1e-6])
def test_drag_from_rest(force, tol, size):
    stepper = drag(force, size)
    integrate(stepper if tol is None else AdaptiveStepper(stepper, tol), 1.0)
    assert values(stepper.u0)[0] == pytest.approx(force * np.tanh(1), abs=1e-4)


@one_rank
def test_root_from_zero():
    stepper = ode(lambda t, y: 1 - sqrt(y), 0.0, 0.01)
    integrate(AdaptiveStepper(stepper, 1e-7), 2 * np.log(2) - 1)
    assert values(stepper.u0)[0] == pytest.approx(0.25, abs=1e-4)


@one_rank
def test_undefined_derivative_in_the_jacobian_of_firedrake_is_named():
    with pytest.raises(ConvergenceError, match=r"derivative of the term .*sqrt.* is 0/0") as caught:
        drag(1.0, solver_parameters={"mat_type": "matfree", "ksp_type": "gmres", "pc_type": "none"}).advance()
    assert "smaller dt" not in str(caught.value)


@pytest.mark.parametrize("tol", [None, 1e-4])
def test_start_value_outside_the_domain_is_named_at_once(tol):
    V, _ = interval()
    z = Function(V * V, name="z")
    z.sub(0).assign(0.5)
    (c, a), (q, p) = split(z), TestFunctions(V * V)
    stepper = TimeStepper((Dt(c) + a) * q * dx + (ln(a) - ln(c)) * p * dx, DLN(), *clock(), z)
    stepper = stepper if tol is None else AdaptiveStepper(stepper, tol)
    with pytest.raises(StepControlError if tol else ConvergenceError, match=r"ln.*field 1 of 'z'.*\[0, 0\]") as caught:
        stepper.advance()
    assert "smaller dt" not in str(caught.value) and stepper.num_rejections <= 1
    z.sub(1).assign(1.0)
    integrate(stepper, 1.0)
    assert assemble(c * dx) == pytest.approx(0.5 / np.e, rel=1e-2)


def test_start_value_outside_the_domain_of_the_potential_is_named():
    V, _ = interval()
    u, v = Function(V, name="c").assign(-1.0), TestFunction(V)
    F = Dt(u) * v * dx + FreeEnergy(None, u * ln(u) * dx).variation(u, v)
    with pytest.raises(ConvergenceError, match=r"field 0 of 'c', whose values lie in \[-1, -1\]"):
        TimeStepper(F, SAVDLN(), *clock(), u).advance()


@one_rank
def test_data_that_end_are_named():
    with pytest.raises(ConvergenceError, match=r"At t = 3 the term .*sqrt") as caught:
        ode(lambda t, y: sqrt(1 - t), 0.0, 3.0).advance()
    assert "smaller dt" not in str(caught.value)


def test_equation_that_loses_its_solution_in_time_does_not_blame_the_step():
    V, _ = interval()
    z, (t, dt) = Function(V * V).assign(1.0), clock(3.0)
    (c, a), (q, p) = split(z), TestFunctions(V * V)
    with pytest.raises(ConvergenceError, match="ends at t = 3 fails too") as caught:
        TimeStepper((Dt(c) + a) * q * dx + (a**2 - 1 + t) * p * dx, DLN(), t, dt, z).advance()
    assert "smaller dt" not in str(caught.value) and float(t) == 0


@acceptance
def test_algebraic_equation_without_a_solution_does_not_blame_the_step():
    V, _ = interval()
    z = Function(V * V).assign(1.0)
    (c, a), (q, p) = split(z), TestFunctions(V * V)
    with pytest.raises(ConvergenceError, match="shorter steps fail too"):
        TimeStepper((Dt(c) + a) * q * dx + (a**2 + 1) * p * dx, DLN(), *clock(), z).advance()


@acceptance
def test_iteration_that_leaves_the_domain_names_the_term():
    V, _ = interval(8, 1)
    u, v = Function(V).assign(1e-3), TestFunction(V)
    F = ((Dt(u) + 0.01 * sqrt(u)) * v + inner(grad(u), grad(v))) * dx
    with pytest.raises(ConvergenceError, match=r"Where the iteration leads, the term .*sqrt.* lie in \[-") as caught:
        TimeStepper(F, DLN(), *clock(1e-3), u, bcs=DirichletBC(V, 1, 1)).advance()
    assert "smaller dt" not in str(caught.value)


@pytest.mark.parametrize("cause", ["coefficient 'porosity'", "Dirichlet data of field 0", "no equation for field 1"])
def test_bad_data_are_named(cause):
    V, _ = interval()
    z, porosity = Function(V * V), Function(V, name="porosity").assign(np.nan if "porosity" in cause else 1.0)
    (c, a), (q, p) = split(z), TestFunctions(V * V)
    F = (Dt(c) + porosity * c + a - 1) * q * dx + (0 if "equation" in cause else (a - c) * p * dx)
    bc = DirichletBC(z.function_space().sub(0), Constant(np.nan if "Dirichlet" in cause else 0.0), 1)
    with pytest.raises(ConvergenceError, match=cause):
        TimeStepper(F, DLN(), *clock(), z, bcs=bc).advance()


def test_dirichlet_data_outside_the_bounds_get_a_warning():
    V, _ = interval()
    with pytest.warns(RuntimeWarning, match="up to 1 outside its bounds"):
        heat(Function(V), DLN(), 0.1, bcs=DirichletBC(V, 2, 1), bounds=(0, 1)).advance()


@one_rank
def test_step_that_is_too_long_is_blamed():
    with pytest.raises(ConvergenceError, match="Try a smaller dt"):
        ode(lambda t, y: y**2, 1.0, 10.0).advance()


def without_room_for_factors(monkeypatch):
    """Have PETSc's own error raised on the first rank, which holds the factors."""

    class Crowded(PETSc.PC):
        def setUp(self):
            if COMM_WORLD.rank == 0:
                raise PETSc.Error(55)

    monkeypatch.setattr(factors.Factorization, "_new_solver", lambda _, whole: Crowded().create(COMM_SELF))


def test_multigrid_stands_in_for_factors_that_do_not_fit(monkeypatch):
    without_room_for_factors(monkeypatch)
    V = FunctionSpace(UnitSquareMesh(16, 16), "CG", 2)
    u = Function(V).interpolate(cos(pi * SpatialCoordinate(V.mesh())[0]))
    integrate(heat(u, DLN(), 0.01), 0.1)
    assert values(u).max() == pytest.approx(exp(-0.1 * pi**2), rel=2e-3)


def test_lack_of_memory_comes_with_advice(monkeypatch):
    without_room_for_factors(monkeypatch)
    monkeypatch.setattr(base.System, "is_large", lambda *_: False)
    V, x = interval()
    with pytest.raises(MemoryError, match="lean solver"):
        heat(Function(V).interpolate(x), DLN(), 0.01).advance()


@both_methods
def test_algebraic_field_that_falls_to_zero_is_not_lost_in_rounding(method):
    V, x = interval(6, 1)
    z = Function(V * V).interpolate(as_vector([1 + x, 1]))
    (a, c), (p, q) = split(z), TestFunctions(V * V)
    stepper = TimeStepper((8 * a * p + (Dt(c) + c + a) * q) * dx, method, *clock(), z)
    stepper.set_history(Function(V * V).assign(exp(0.02) * z), 0.02)
    march(stepper, [0.03, 0.02, 0.035, 0.02])
    assert values(z) == pytest.approx(np.repeat([0, exp(-0.105)], 7), abs=1e-4)
