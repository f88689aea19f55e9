"""Boundary data, and start values that do not fit them or leave algebraic fields at zero."""

import warnings

import numpy as np
import pytest
from catalogue import Heat, Stokes
from firedrake import *
from irksome import Dt
from support import *

from firedrake_dln import DLN, AdaptiveStepper, CahnHilliard, FreeEnergy, ModifiedDLN, TimeStepper, integrate

pytestmark = any_ranks
SECOND = pytest.approx(2, abs=0.2)


@both_solvers
@pytest.mark.parametrize("packed", [lambda bc: bc, lambda bc: [bc], lambda bc: (bc,)], ids=["one", "list", "tuple"])
def test_moving_data_hold_on_the_new_level(packed, solver):
    p = Heat()
    stepper = p.stepper(bcs=packed(p.bc), **solver)
    assert observed_order(stepper, p.error) == SECOND
    assert [assemble(p.u * ds(end)) for end in (2, 1)] == pytest.approx([2 * cos(2), cos(2)], abs=1e-12)


@acceptance(but=["field"])
@pytest.mark.parametrize("kind", ["field", "component"])
def test_data_on_a_part(kind):
    p = Heat()
    V = p.V * p.V if kind == "field" else VectorFunctionSpace(p.V.mesh(), "CG", 2, dim=2)
    z, v = Function(V).interpolate(as_vector([1, p.exact])), TestFunction(V)
    F = (inner(Dt(z), v) + inner(grad(z), grad(v)) + z[0] * v[0] - p.source * v[1]) * dx
    stepper = TimeStepper(F, DLN(), p.t, p.dt, z, bcs=DirichletBC(V.sub(1), p.exact, "on_boundary"))
    assert observed_order(stepper, lambda: norm(z - as_vector([exp(-p.t), p.exact]))) == SECOND
    assert assemble(abs(z[1] - p.exact) * ds) < 1e-12


def test_equation_bc():
    p = Heat()
    bc = EquationBC((p.u - p.exact) * p.v * ds == 0, p.u, (1, 2))
    assert observed_order(p.stepper(bcs=bc), p.error) == SECOND
    assert assemble(abs(p.u - p.exact) * ds) < 1e-9


@pytest.mark.parametrize("kind", ["Constant", "Function", "set_value"])
def test_data_that_the_user_updates(kind):
    p = Heat()
    data = Function(p.V).assign(1.0) if kind == "Function" else Constant(1.0)
    bc = DirichletBC(p.V, data, 1)
    stepper = p.stepper(bcs=bc)
    for value in (1.5, -2.0, 3.0):
        bc.set_value(Constant(value)) if kind == "set_value" else data.assign(value)
        march(stepper, [0.1])
        assert assemble(p.u * ds(1)) == pytest.approx(value)


@pytest.mark.parametrize("theta", THETAS)
def test_start_that_violates_the_data_does_not_oscillate(theta):
    V, _ = interval(64)
    u, v, bc = Function(V), TestFunction(V), DirichletBC(V, 1, "on_boundary")
    stepper = TimeStepper(Dt(u) * v * dx + inner(grad(u), grad(v)) * dx, DLN(theta), *clock(), u, bcs=bc)
    levels = march(stepper, [0.02] * 10, lambda: values(u))
    assert assemble(u * ds) == pytest.approx(2)
    assert levels[1:].max(axis=1) == pytest.approx(1, abs=1e-3)
    assert np.diff(levels, axis=0).min() > -1e-3
    assert levels[-1].min() == pytest.approx(1 - 4 / pi * exp(-(pi**2) * 0.2), abs=3e-3)


@acceptance
@pytest.mark.parametrize("theta", THETAS)
def test_stokes_is_divergence_free_and_second_order(theta):
    p = Stokes()
    stepper = p.stepper(DLN(theta))
    start = p.z.copy(deepcopy=True)
    assert observed_order(stepper, lambda: errornorm(p.velocity, p.z.sub(0)), (32, 64)) == SECOND
    assert abs(values(assemble(p.divergence))).max() < 1e-10
    p.z.assign(start)
    assert observed_order(stepper, p.pressure_error, (32, 64)) > 1.7


@acceptance
@pytest.mark.parametrize("theta", [0, *THETAS])
def test_wrong_starting_pressure_is_forgotten(theta):
    runs = []
    for wrong in (0, 1e3):
        p = Stokes()
        p.z.sub(1).interpolate(wrong * p.pressure)
        stepper = AdaptiveStepper(p.stepper(DLN(theta)), tol=1e-5)
        stepper.solve_share, errors = 1e-6, []  # What a loose solve leaves depends on its guess.
        result = integrate(stepper, 0.5, callbacks=lambda _, p=p, errors=errors: errors.append(p.pressure_error()))
        runs.append((result.step_sizes, values(p.z.sub(0))))
        assert max(errors[2:]) < 0.02
    assert runs[0][0] == pytest.approx(runs[1][0], rel=1e-4)
    assert runs[0][1] == pytest.approx(runs[1][1], abs=1e-8)


@pytest.mark.parametrize("theta", THETAS)
@stable_schemes
def test_chemical_potential_needs_no_start_value(scheme, theta):
    V, x = interval(16)
    z = Function(V * V)
    z.sub(0).interpolate(0.3 * cos(pi * x))
    stepper = TimeStepper(CahnHilliard(z, Constant(0.1)).form, scheme(theta), *clock(), z)
    march(stepper, [1e-3] * 4)
    c, w, mu = z.sub(0), TestFunction(V), Function(V)
    solve((mu - c**3 + c) * w * dx - 0.01 * inner(grad(c), grad(w)) * dx == 0, mu)
    assert errornorm(mu, z.sub(1)) < 2e-3 * norm(mu)


FIELDSPLIT = {
    "ksp_type": "fgmres",
    "ksp_rtol": 1e-11,
    "pc_type": "fieldsplit",
    "pc_fieldsplit_type": "schur",
    "fieldsplit_0": {"ksp_type": "preonly", "pc_type": "python", "pc_python_type": "firedrake.AssembledPC"},
    "fieldsplit_0_assembled_pc_type": "lu",
    "fieldsplit_1": {"ksp_type": "preonly", "pc_type": "python", "pc_python_type": "firedrake.MassInvPC"},
    "mat_type": "matfree",
}


@acceptance
def test_matrix_free_fieldsplit_with_irksomes_spelling_of_the_nullspace():
    direct, split_up = Stokes(), Stokes()
    march(direct.stepper(DLN()), uneven(4))
    stepper = split_up.stepper(DLN(), solver_parameters=FIELDSPLIT, nullspace=[(1, split_up.constant)])
    march(stepper, uneven(4))
    assert stepper.solver.snes.ksp.pc.getType() == "fieldsplit"
    assert values(split_up.z.sub(0)) == pytest.approx(values(direct.z.sub(0)), abs=1e-7)


def test_algebraic_field_in_an_energy_is_made_consistent():
    V, x = interval()
    z = Function(V * V)
    z.sub(0).interpolate(x)
    (u, w), (v, q) = split(z), TestFunctions(z.function_space())
    energy = FreeEnergy(w**2 / 2 * dx, None)
    F = Dt(u) * v * dx + energy.variation(w, v) + (w - u) * q * dx
    stepper = TimeStepper(F, ModifiedDLN(), *clock(), z)
    assert observed_order(stepper, lambda: norm(u - x * exp(-1)) + norm(w - x * exp(-1))) == SECOND


def test_constant_that_was_given_as_function_arg():
    p, data = Heat(), Constant(1.0)
    bc = DirichletBC(p.V, 0.0, 1)
    stepper = p.stepper(bcs=bc)
    bc.function_arg = data
    for value in (1.5, -2.0):
        data.assign(value)
        march(stepper, [0.1])
        assert assemble(p.u * ds(1)) == pytest.approx(value)


@any_ranks
@pytest.mark.parametrize("way", ["constant", "set_value", "constraint"])
def test_data_that_before_solve_sets_are_of_second_order(way):
    V, x = interval(4, 2)
    z, data, source = Function(V * FunctionSpace(V.mesh(), "R", 0)), Constant(0.0), Constant(0.0)
    (u, multiplier), (v, w) = split(z), TestFunctions(z.function_space())
    F = ((Dt(u) - source - multiplier) * v + u.dx(0) * v.dx(0)) * dx
    F += ((u - data) if way == "constraint" else multiplier) * w * dx
    bc = DirichletBC(z.function_space().sub(0), data, 1)

    def set_data(time):
        source.assign(cos(time))
        bc.set_value(sin(time)) if way == "set_value" else data.assign(sin(time))

    stepper = TimeStepper(F, DLN(), *clock(), z, bcs=None if way == "constraint" else bc, before_solve=set_data)
    march(stepper, uneven(20))
    assert norm(u - sin(1)) < 3e-4


@acceptance
@any_ranks
def test_bound_that_adds_mass_says_how_much():
    mesh = IntervalMesh(100, -6, 6)
    V, (x,) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    u, v = Function(V), TestFunction(V)

    def gain(measure):
        before = assemble(u.interpolate(max_value(1 - x**2 / 12, 0)) * dx)
        F = Dt(u) * v * measure + (u**2).dx(0) * v.dx(0) * dx
        integrate(TimeStepper(F, DLN(), *clock(0.01, 1.0), u, bounds=(0, None)), 2.0)
        return assemble(u * dx) - before

    with pytest.warns(RuntimeWarning, match="lumped mass") as caught:
        gained = gain(dx)
    assert gained / 10 < float(str(caught[-1].message).split()[6]) < 1.05 * gained
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert abs(gain(dx(scheme="KMV", degree=1))) < 1e-6
