"""Sabotage of the fast assembly: the audit warns once, and the result is still that of plain Firedrake."""

import numpy as np
import pytest
import ufl
from catalogue import Heat, Phases, surface_reaction
from firedrake import *
from irksome import Dt
from plain_firedrake import by_firedrake, gradient_and_difference, midpoint_steps
from support import *

from firedrake_dln import (
    DLN,
    AdaptiveStepper,
    FreeEnergy,
    ModifiedDLN,
    RemeshingStepper,
    TimeStepper,
    VariableOrder,
    integrate,
)
from firedrake_dln.forms import components, equation, quadrature
from firedrake_dln.forms.expressions import find, involves
from firedrake_dln.forms.step import StepForm
from firedrake_dln.schemes.secant import Secant
from firedrake_dln.solvers import assembly, blocks, grouping, jacobian, storage
from firedrake_dln.solvers.audit import audit

pytestmark = any_ranks


@contextmanager
def one_mismatch(what):
    with pytest.warns(RuntimeWarning, match=f"fast assembly of {what}") as caught:
        yield caught
    assert sum("audit" in str(warning.message) for warning in caught) == 1


def share_matrices_by_measures(monkeypatch):
    """On several ranks PETSc itself refuses the missing entries."""
    shared = {}

    def scratch(workspace, form, assembler):
        key = workspace, form.arguments(), frozenset(i.integral_type() for i in form.integrals())
        return shared.setdefault(key, assembler.allocate())

    monkeypatch.setattr(blocks.Workspace, "scratch", scratch)


def keep_variables(monkeypatch):
    monkeypatch.setattr(blocks, "without_variables", lambda integrand: integrand)


def drop_an_entry(monkeypatch, is_active=lambda: True):
    def take(self, assembled, take=storage.Storage.take):
        take(self, assembled)
        if is_active():
            if COMM_WORLD.rank == COMM_WORLD.size - 1:
                self.matrix.setValue(*[self.matrix.getOwnershipRange()[0] + 1] * 2, 0.0)
            self.matrix.assemble()

    monkeypatch.setattr(storage.Storage, "take", take)


def drop_a_block(monkeypatch):
    monkeypatch.setattr(
        blocks, "_split", lambda *a, split=blocks._split: {key: f for key, f in split(*a).items() if key != (0, 1)}
    )


def drop_terms(monkeypatch, is_dropped):
    monkeypatch.setattr(
        equation, "summands", lambda *a, split=equation.summands: [t for t in split(*a) if not is_dropped(t)]
    )


def drop_the_diffusion(monkeypatch):
    drop_terms(monkeypatch, lambda term: find(term, ufl.classes.Grad))


def two_species(cells=8):
    V, x = interval(cells, 1)
    z = Function(V * V).interpolate(as_vector([1 + cos(x), 2 + cos(2 * x)]))
    return z, TestFunction(V * V)


@acceptance
@pytest.mark.parametrize(
    "sabotage",
    [pytest.param(share_matrices_by_measures, marks=one_rank), drop_an_entry, drop_a_block, drop_the_diffusion],
)
@both_solvers
def test_steps_are_right(sabotage, solver, monkeypatch):
    sabotage(monkeypatch)
    z, w = two_species()
    expected, start, F = by_firedrake(surface_reaction, z), z.copy(True), inner(Dt(z), w) * dx + surface_reaction(z, w)
    with one_mismatch("F"):
        assert midpoint_steps(F, z, **solver) == pytest.approx(expected, rel=1e-7)
    if not solver:
        assert midpoint_steps(F, z.assign(start), audit=False) != pytest.approx(expected, rel=1e-3)


def test_term_that_a_smooth_start_hides(monkeypatch):
    drop_the_diffusion(monkeypatch)
    V, x = interval()
    u, v, (t, dt) = Function(V).assign(1.0), TestFunction(V), clock()
    F = (Dt(u) - conditional(t > 0.1, x, 0)) * v * dx + inner(grad(u), grad(v)) * dx
    with one_mismatch("F"):
        TimeStepper(F, DLN(), t, dt, u).advance()


def test_term_whose_coefficient_is_zero_at_first(monkeypatch):
    rate = Constant(0.0)
    drop_terms(monkeypatch, lambda term: involves(term, [rate]))
    V, _ = interval()
    u = Function(V).assign(1.0)
    stepper = TimeStepper((Dt(u) + rate * u) * TestFunction(V) * dx, DLN(1), *clock(), u)
    with one_mismatch("F"):
        march(stepper, [0.5])
    assert float(rate) == 0
    rate.assign(1.0)
    march(stepper, [0.5])
    assert values(u) == pytest.approx(0.6)


@acceptance
def test_variable_of_many_fields(monkeypatch):
    keep_variables(monkeypatch)
    monkeypatch.setattr(components, "expand_indices", ufl.algorithms.expand_indices)
    V, _ = interval(4, 1)
    z = Function(MixedFunctionSpace([V] * 5)).interpolate(Constant(np.arange(1.0, 6)))
    s = variable(z)
    with one_mismatch("F in the rows of field 1"):
        midpoint_steps(inner(Dt(z) + diff(inner(s, s) / 2, s), TestFunction(z.function_space())) * dx, z, [0.5])
    assert [assemble(z[i] * dx) for i in range(5)] == pytest.approx(0.6 * np.arange(1, 6))


def test_cap_on_the_degree_that_is_ignored(monkeypatch):
    monkeypatch.setattr(quadrature._Rules, "_settings", lambda *_: {})
    V, x = interval(2, 1)
    u, v = Function(V), TestFunction(V)
    source = x**6 * v * dx(metadata={"max_quadrature_degree": 1})
    with one_mismatch("F"):
        midpoint_steps(Dt(u) * v * dx - source, u, [1.0])
    assert assemble(u * dx) == pytest.approx((0.25**6 + 0.75**6) / 2)


@acceptance(but=["SAVDLN(theta=0.8944271909999159, shift=None, relaxation=0.95)"])
@pytest.mark.parametrize("method", [ModifiedDLN(), ConvexSplittingDLN(), SAVDLN(), VariableOrder()], ids=repr)
def test_every_scheme_goes_on_under_step_control(method, monkeypatch):
    sound, broken = Phases(), Phases()
    expected = integrate(AdaptiveStepper(sound.stepper(method), 1e-5), 1.0)
    drop_an_entry(monkeypatch)
    with one_mismatch("F"):
        result = integrate(AdaptiveStepper(broken.stepper(method), 1e-5), 1.0)
    assert values(broken.u) == pytest.approx(values(sound.u), abs=1e-3)
    assert result.energies[-1] == pytest.approx(expected.energies[-1], rel=1e-3)


@acceptance
def test_constraint_and_equation_in_one_integral(monkeypatch):
    def run():
        z, w = two_species()
        t, dt = clock()
        F = ((Dt(z[0]) + z[1]) * w[0] + (z[1] - z[0] * cos(t)) * w[1]) * dx
        march(TimeStepper(F, DLN(), t, dt, z), uneven(4))
        return values(z)

    expected = run()
    drop_a_block(monkeypatch)
    with one_mismatch("F"):
        assert run() == pytest.approx(expected, rel=1e-7)


@acceptance
def test_matrix_of_a_changed_coefficient(monkeypatch):
    z, w = two_species()
    rate = Constant(1.0)
    drop_an_entry(monkeypatch, lambda: float(rate) == 2)
    stepper = TimeStepper(inner(Dt(z), w) * dx + rate * surface_reaction(z, w), DLN(1), *clock(), z)
    march(stepper, [0.05] * 2)
    rate.assign(2.0)
    expected = by_firedrake(lambda z, w: rate * surface_reaction(z, w), z)
    with one_mismatch("F"):
        march(stepper, [0.05] * 2)
    assert values(z) == pytest.approx(expected, rel=1e-7)


@pytest.mark.parametrize("setting", [True, "always"])
def test_change_of_a_coefficient_that_is_overlooked(setting, monkeypatch):
    monkeypatch.setattr(audit, "PERIOD", 4)
    V, _ = interval()
    u, rate = Function(V).assign(1.0), Constant(1.0)
    stepper = TimeStepper((Dt(u) + rate * u) * TestFunction(V) * dx, DLN(1), *clock(), u, audit=setting)
    march(stepper, [0.5])
    monkeypatch.setattr(assembly.Watch, "changed", lambda _: False)
    rate.assign(0.0)
    with one_mismatch("F") as caught:
        march(stepper, [0.5] * 5)
    assert ("earlier steps may be wrong" in str(caught[0].message)) == (setting is True)
    assert values(u) == pytest.approx(0.6 if setting == "always" else 0.6**4)


def test_new_mesh(monkeypatch):
    meshes = []

    def build(mesh):
        meshes.append(mesh)
        V, (x,) = FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)
        u, v = Function(V).interpolate(exp(-200 * (x - 0.5) ** 2)), TestFunction(V)
        return TimeStepper(Dt(u) * v * dx + inner(grad(u), grad(v)) * dx, DLN(), *clock(2e-3), u)

    stepper = RemeshingStepper(build, UnitIntervalMesh(8), 3)
    mass, count = assemble(stepper.u0 * dx), len(meshes)
    drop_an_entry(monkeypatch, lambda: len(meshes) > count)
    with pytest.warns(RuntimeWarning, match="fast assembly of F"):
        assert integrate(stepper, 0.1).remeshes
    assert assemble(stepper.u0 * dx) == pytest.approx(mass, rel=1e-8)


@acceptance
def test_finer_secant_rule(monkeypatch):
    def run():
        V, x = interval()
        u, v = Function(V).interpolate(x), TestFunction(V)
        F = Dt(u) * v * dx + FreeEnergy(inner(grad(u), grad(u)) / 20 * dx, cos(6 * u) * dx(degree=4)).variation(u, v)
        march(stepper := TimeStepper(F, ModifiedDLN(), *clock(), u), [0.02] * 2)
        assert stepper.scheme.secant.points > 4
        return values(u)

    expected = run()

    def set_up(self, *arguments, set_up=Secant.solve):
        drop_an_entry(monkeypatch, lambda: self.points > 4)
        return set_up(self, *arguments)

    monkeypatch.setattr(Secant, "solve", set_up)
    with one_mismatch("F"):
        assert run() == pytest.approx(expected, abs=1e-8)


@acceptance
@pytest.mark.parametrize("step", [0.05, 5.0])
def test_jacobian_without_its_nonlinear_terms(step, monkeypatch):
    def force(z, w):
        return inner(z, z) * inner(z, w) * dx

    monkeypatch.setattr(jacobian.BlockJacobian, "_derivatives", lambda *_: [])
    z, w = two_species()
    expected = by_firedrake(force, z, [step])
    with one_mismatch("the Jacobian"):
        assert midpoint_steps(inner(Dt(z), w) * dx + force(z, w), z, [step]) == pytest.approx(expected, rel=1e-7)


@acceptance
def test_energy_of_fields_that_are_grouped_wrongly(monkeypatch):
    V, _ = interval(4, 1)
    z = Function(MixedFunctionSpace([V] * 5)).assign(1.0)
    energy = FreeEnergy(sum((i + 1) * z[i] ** 2 for i in range(5)) * dx, None)
    w = TestFunction(z.function_space())
    stepper = TimeStepper(inner(Dt(z), w) * dx + energy.variation(z, w), VariableOrder(), *clock(), z)
    monkeypatch.setattr(
        grouping.Grouping, "write", lambda s, to, fields, f=grouping.Grouping.write: f(s, to, fields[::-1])
    )
    with one_mismatch("the energy"):
        result = integrate(stepper, 0.2)
    assert result.energies[-1] == pytest.approx(assemble(energy.form), rel=1e-12)
    assert assemble(z[4] * dx) == pytest.approx(exp(-2), rel=0.05)


@acceptance
@pytest.mark.parametrize("cause", [pytest.param("shared matrices", marks=one_rank), "an entry"])
def test_gradient_is_right(cause, monkeypatch):
    mesh = UnitIntervalMesh(6)
    (x,), D = SpatialCoordinate(mesh), FunctionSpace(mesh, "DG", 1)
    k, is_adjoint = Function(FunctionSpace(mesh, "R", 0), val=1.0), []
    if cause == "an entry":
        drop_an_entry(monkeypatch, lambda: is_adjoint == [True])
    else:
        share_matrices_by_measures(monkeypatch)
        keep_variables(monkeypatch)

    def run():
        is_adjoint.append(False)
        z = Function(D * D).interpolate(as_vector([1 + cos(3 * x), x * x]))
        (a, b), (p, q) = split(z), TestFunctions(D * D)
        F = (Dt(a) * p + Dt(b) * q + k * a * (p - q) + b.dx(0) * q.dx(0)) * dx + 20 * jump(b) * jump(q) * dS
        midpoint_steps(F, z)
        is_adjoint[-1] = True
        return assemble((1 + x) * b * b * dx)

    with one_mismatch("the transposed Jacobian"):
        gradient, difference = gradient_and_difference(run, k)
    assert gradient == pytest.approx(difference, rel=1e-6)


@acceptance
def test_fault_that_is_no_shortcut_is_an_error(monkeypatch):
    monkeypatch.setattr(StepForm, "_rate_of", lambda *a, rate=StepForm._rate_of: 2 * rate(*a))
    p = Heat()
    start = values(p.u)
    stepper = p.stepper()
    with one_mismatch("F"):
        for _ in range(2):
            with pytest.raises(RuntimeError, match="step is not taken"):
                stepper.advance()
    assert (values(p.u) == start).all()


@acceptance
@pytest.mark.parametrize("start", [0.0, 1e-13])
def test_constants_that_cancel_raise_no_alarm(start):
    V, x = interval()
    u, v = Function(V).assign(start), TestFunction(V)
    F = (Dt(u) + Constant(0.7) * (u + sin(x) ** 2 + cos(x) ** 2) - 0.7 + (1 + u) ** 4 - 1) * v * dx
    assert midpoint_steps(F, u, audit="always") == pytest.approx(0, abs=1e-13)


def test_unknown_setting_is_refused():
    with pytest.raises(ValueError, match='audit must be True, False or "always"'):
        Heat().stepper(audit="on")


@acceptance(but=["the rule"])
@pytest.mark.parametrize("cause", ["a term", "the rule"])
def test_gradient_of_a_run_that_firedrake_has_assembled(cause, monkeypatch):
    V, x = interval(2, 1)
    k = Function(FunctionSpace(V.mesh(), "R", 0), val=0.4)
    if cause == "a term":
        drop_the_diffusion(monkeypatch)
    else:
        monkeypatch.setattr(quadrature, "_highest", lambda _: 9)

    def run():
        u, v = Function(V), TestFunction(V)
        midpoint_steps((Dt(u) - exp(-100 * (x - k) ** 2)) * v * dx + inner(grad(u), grad(v)) * dx, u)
        return assemble(u * dx)

    with pytest.warns(RuntimeWarning, match="fast assembly of F|gradient takes another") as caught:
        gradient, difference = gradient_and_difference(run, k)
    is_flagged = any("gradient takes another quadrature rule" in str(warning.message) for warning in caught)
    assert (gradient == pytest.approx(difference, rel=1e-5), is_flagged) == (cause == "a term", cause == "the rule")


@acceptance
def test_first_solve_that_fails_does_not_use_up_the_audit(monkeypatch):
    drop_terms(monkeypatch, lambda term: find(term, ufl.classes.Sin))
    V, _ = interval()
    u = Function(V).assign(-1.0)
    stepper = TimeStepper((Dt(u) + ln(u) + sin(u)) * TestFunction(V) * dx, DLN(1), *clock(1e-3), u)
    with pytest.raises(ConvergenceError):
        stepper.advance()
    u.assign(1.0)
    with one_mismatch("F"):
        stepper.advance()
    assert values(u) == pytest.approx(1 - 1e-3 * np.sin(1), abs=1e-5)
