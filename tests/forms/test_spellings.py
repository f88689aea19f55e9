"""However a term is spelled, the equation that is solved is the one that Firedrake assembles."""

import numpy as np
import pytest
from catalogue import surface_reaction
from firedrake import *
from firedrake.adjoint import Control, ReducedFunctional
from irksome import Dt, lag
from plain_firedrake import by_firedrake, gradient_and_difference, midpoint_steps
from support import *

from firedrake_dln import DLN, FreeEnergy, TimeStepper, VariableOrder

pytestmark = [any_ranks, pytest.mark.filterwarnings("error::RuntimeWarning")]


@acceptance
def test_block_in_which_the_compiler_finds_no_cell_term():
    V, x = interval(degree=1)
    z = Function(V * V).interpolate(as_vector([1 + cos(x), 2 + cos(2 * x)]))
    w, mass, expected = TestFunction(V * V), assemble((z[0] + z[1]) * dx), by_firedrake(surface_reaction, z)
    assert midpoint_steps(inner(Dt(z), w) * dx + surface_reaction(z, w), z) == pytest.approx(expected, rel=1e-8)
    assert assemble((z[0] + z[1]) * dx) == pytest.approx(mass, rel=1e-10)


@acceptance
def test_gradient_with_a_facet_term_in_one_field():
    mesh = UnitIntervalMesh(6)
    (x,), D = SpatialCoordinate(mesh), FunctionSpace(mesh, "DG", 1)
    k = Function(FunctionSpace(mesh, "R", 0), val=1.0)

    def run():
        z = Function(D * D).interpolate(as_vector([1 + cos(3 * x), x * x]))
        (a, b), (p, q) = split(z), TestFunctions(D * D)
        F = (Dt(a) * p + Dt(b) * q + k * a * (p - q) + b.dx(0) * q.dx(0)) * dx + 20 * jump(b) * jump(q) * dS
        midpoint_steps(F, z)
        return assemble((1 + x) * b * b * dx)

    gradient, difference = gradient_and_difference(run, k)
    assert gradient == pytest.approx(difference, rel=1e-6)


@acceptance(but=["vector"])
@pytest.mark.parametrize("is_mixed", [True, False], ids=["mixed", "vector"])
def test_variable_of_many_fields(is_mixed):
    V, _ = interval(4, 1)
    W = MixedFunctionSpace([V] * 5) if is_mixed else VectorFunctionSpace(V.mesh(), "CG", 1, dim=5)
    z = Function(W).interpolate(Constant(np.arange(1.0, 6)))
    s = variable(z)
    midpoint_steps(inner(Dt(z) + diff(inner(s, s) / 2, s), TestFunction(W)) * dx, z, [0.5])
    assert [assemble(z[i] * dx) for i in range(5)] == pytest.approx(0.6 * np.arange(1, 6))


@acceptance
def test_gradient_with_a_real_field():
    V, x = interval(6, 1)
    R = FunctionSpace(V.mesh(), "R", 0)
    k = Function(R, val=0.5)

    def run():
        z = Function(V * R)
        z.sub(0).interpolate(cos(pi * x) + 1)
        (u, r), (v, s) = split(z), TestFunctions(V * R)
        midpoint_steps((Dt(u) * v + k * inner(grad(u), grad(v)) + Dt(r) * s - u * s) * dx, z)
        return assemble((u * u + r * r) * dx)

    gradient, difference = gradient_and_difference(run, k)
    assert gradient == pytest.approx(difference, rel=1e-6)


def rough(x):
    return conditional(x < 0.42, 1.0, 0.2)


def in_space(mesh, family):
    return Function(FunctionSpace(mesh, family, 3)).interpolate(Constant(2.0))


#: Sources for the two equations of P2 × DG0, on which the choice of the rule shows.
SOURCES = {
    "a cap": lambda m, x, v, q: x**6 * q * dx(metadata={"max_quadrature_degree": 1}),
    "one degree for each equation": lambda m, x, v, q: rough(x) * q * dx + x**4 * v * dx,
    "one term in both equations": lambda m, x, v, q: rough(x) * (q + v) * dx,
    "a subdomain with the lower degree": lambda m, x, v, q: rough(x) * q * ds(3) + x**4 * q * ds,
    "a subdomain with the higher degree": lambda m, x, v, q: rough(x) * q * ds + x**4 * q * ds((3, 1)),
    "a float as the power": lambda m, x, v, q: x**6.0 * q * dx + x**6 * v * dx,
    "a macro element": lambda m, x, v, q: (
        Function(FunctionSpace(m, "CG", 1, variant="iso")).assign(1) * q * dx + rough(x) * (q + v) * dx(degree=2)
    ),
    "Quadrature": lambda m, x, v, q: in_space(m, "Quadrature") * q * dx + rough(x) * (q + v) * dx,
    "Boundary Quadrature": lambda m, x, v, q: in_space(m, "Boundary Quadrature") * v * ds + rough(x) * v * ds(3),
}


@acceptance(but=["a macro element-None"])
@pytest.mark.parametrize(
    ("name", "parameters"),
    [*((name, None) for name in SOURCES), ("one degree for each equation", {"max_quadrature_degree": 4})],
)
def test_quadrature_is_that_of_firedrake(name, parameters):
    mesh = UnitSquareMesh(3, 2)
    z = Function(FunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "DG", 0))
    (a, b), (v, q) = split(z), TestFunctions(z.function_space())
    source = SOURCES[name](mesh, SpatialCoordinate(mesh)[0], v, q)
    midpoint_steps((Dt(a) * v + Dt(b) * q) * dx - source, z, [1.0], form_compiler_parameters=parameters)
    left = assemble((a * v + b * q) * dx - source, form_compiler_parameters=parameters)
    assert values(left) == pytest.approx(0, abs=1e-10)


def test_energy_has_the_quadrature_of_firedrake():
    mesh = UnitSquareMesh(3, 2)
    x = SpatialCoordinate(mesh)[0]
    u = Function(FunctionSpace(mesh, "CG", 1)).interpolate(x)
    potential = u**6 * dx(metadata={"max_quadrature_degree": 1}) + rough(x) * u * ds + u**6 * ds(3)
    assert assemble(FreeEnergy(None, potential).form) == pytest.approx(assemble(potential), rel=1e-12)


IRKSOME_FIRST = """
from irksome import Dt, lag
from firedrake import *
from firedrake_dln import DLN, TimeStepper
z = Function(VectorFunctionSpace(UnitIntervalMesh(4), "CG", 1, dim=5)).assign(1)
TimeStepper(inner(Dt(z) + z, TestFunction(z.function_space())) * dx, DLN(), Constant(0), Constant(0.5), z).advance()
print(assemble(z[4] * dx))
"""


@acceptance
@one_rank
def test_many_fields_when_irksome_is_imported_first():
    assert float(run_python("-c", IRKSOME_FIRST).stdout) == pytest.approx(0.6)


def at_a_point(V):
    return FunctionSpace(VertexOnlyMesh(V.mesh(), [[0.3]]), "DG", 0)


@pytest.mark.parametrize("spelling", ["interpolate", "action"])
def test_time_inside_a_load(spelling):
    V, _ = interval(4, 1)
    u, v, (t, dt), P = Function(V), TestFunction(V), clock(), at_a_point(V)
    strength = t * TestFunction(P) * dx(P.mesh())
    source = (
        action(adjoint(interpolate(TrialFunction(V), P)), strength)
        if spelling == "action"
        else interpolate(v, strength)
    )
    march(TimeStepper(Dt(u) * v * dx + source, DLN(), t, dt, u), [0.1, 0.2])
    assert assemble(u * dx) == pytest.approx(-(0.3**2) / 2)


def test_unknown_in_the_second_argument_of_interpolate_gets_a_warning():
    V, _ = interval(4, 1)
    u, v, P = Function(V).assign(1.0), TestFunction(V), at_a_point(V)
    sink = interpolate(v, interpolate(u, P) * TestFunction(P) * dx(P.mesh()))
    with pytest.warns(RuntimeWarning, match="of first order"):
        midpoint_steps(Dt(u) * v * dx + sink, u, [0.01])
    assert assemble(u * dx) == pytest.approx(0.99)


@pytest.mark.parametrize("spelling", ["derivative", "diff", "energy"])
def test_lag_under_a_gradient_survives_differentiation(spelling):
    V, x = interval(4, 1)
    z, (p, q) = Function(V * V).interpolate(as_vector([1, x])), TestFunctions(V * V)
    (a, b), s = split(z), variable(z[0])
    weight = inner(grad(lag(b)), grad(lag(b))) / 2
    force = {
        "derivative": lambda: derivative(weight * a**2 * dx, a, p),
        "diff": lambda: diff(weight * s**2, s) * p * dx,
        "energy": lambda: FreeEnergy(None, weight * a**2 * dx).variation(a, p),
    }[spelling]()
    midpoint_steps((Dt(a) * p + (Dt(b) + 10 * b) * q) * dx + force, z, [0.1])
    assert values(z.sub(0)) == pytest.approx(0.95 / 1.05)
    with pytest.raises(ValueError, match=r"as in lag\(grad\(u\)\)"):
        FreeEnergy(None, (a * lag(b)).dx(0) ** 2 * dx)


@pytest.mark.parametrize("method", [DLN(), VariableOrder()], ids=repr)
def test_taped_edit_of_size_zero(method):
    V, _ = interval(4, 1)
    u, impulse = Function(V).assign(1.0), Function(V)
    stepper = TimeStepper((Dt(u) + u) * TestFunction(V) * dx, method, *clock(), u)
    with taping() as tape:
        control = Control(impulse)
        march(stepper, [0.025] * 20)
        u.assign(u + impulse)
        march(stepper, [0.025] * 20)
        reduced = ReducedFunctional(assemble(u * dx), control, tape=tape)
    assert values(reduced.derivative()).sum() == pytest.approx(exp(-0.5), rel=1e-3)


def test_gradient_in_dirichlet_data_at_zero():
    V, _ = interval()
    g, v = Function(FunctionSpace(V.mesh(), "R", 0)), TestFunction(V)

    def run():
        u = Function(V)
        F = Dt(u) * v * dx + inner(grad(u), grad(v)) * dx
        march(TimeStepper(F, DLN(), *clock(), u, bcs=DirichletBC(V, g, "on_boundary")), [0.01] * 10)
        return assemble(u * dx)

    gradient, difference = gradient_and_difference(run, g)
    assert gradient == pytest.approx(difference, rel=1e-6)
    assert gradient == pytest.approx(1 - 8 / pi**2 * exp(-0.1 * pi**2), rel=3e-3)


def sum_over_cells(F, k):
    """What gives the functional of one step of `Dt(u) + F(u, v)` on DG0."""

    def run():
        V = FunctionSpace(k.function_space().mesh(), "DG", 0)
        u, v = Function(V).assign(0.5), TestFunction(V)
        midpoint_steps(Dt(u) * v * dx + F(u, v), u, [0.1])
        return assemble(u * dx)

    return run


@acceptance
def test_gradient_beside_a_macro_element():
    mesh = UnitIntervalMesh(2)
    (x,), k = SpatialCoordinate(mesh), Function(FunctionSpace(mesh, "R", 0), val=1.0)
    split_cell = Function(FunctionSpace(mesh, "CG", 1, variant="iso")).assign(1)
    run = sum_over_cells(lambda u, v: (k * sin(19 * u * x) + split_cell * u * u) * v * dx, k)
    gradient, difference = gradient_and_difference(run, k)
    assert gradient == pytest.approx(difference, rel=1e-6)


@acceptance
def test_subdomains_that_overlap():
    mesh = UnitIntervalMesh(4)
    (x,), D = SpatialCoordinate(mesh), FunctionSpace(mesh, "DG", 0)
    mesh = RelabeledMesh(mesh, [Function(D).interpolate(conditional(c, 1, 0)) for c in (x < 0.75, x > 0.25)], [11, 12])
    k = Function(FunctionSpace(mesh, "R", 0), val=1.0)
    run = sum_over_cells(lambda u, v: -k * v * dx - v * dx(11) - k * v * dx(12), k)
    assert run() == pytest.approx(0.5 + 0.1 * 2.5)
    assert gradient_and_difference(run, k)[0] == pytest.approx(0.1 * 1.75)


def test_whole_domain_beside_a_subdomain_that_meets_a_submesh():
    mesh = UnitIntervalMesh(6)
    (x,), D = SpatialCoordinate(mesh), FunctionSpace(mesh, "DG", 0)
    mesh = RelabeledMesh(mesh, [Function(D).interpolate(conditional(x < 0.66, 1, 0))], [11])
    part = Submesh(mesh, 1, 11)
    z = Function(FunctionSpace(mesh, "DG", 0) * FunctionSpace(part, "DG", 0))
    z.sub(0).assign(1.0)
    (a, b), (p, q) = split(z), TestFunctions(z.function_space())
    shared = Measure("dx", mesh, intersect_measures=(Measure("dx", part),))(11)
    midpoint_steps(Dt(a) * p * dx(mesh) + Dt(b) * q * dx(part) + (a - b) * (p - q) * shared, z, [0.1])
    assert values(z.sub(1)) == pytest.approx(1 / 11)
    assert sorted(values(z.sub(0))) == pytest.approx([10 / 11] * 4 + [1] * 2)


def test_facets_that_overlap_are_refused():
    mesh = UnitSquareMesh(2, 2)
    mesh = RelabeledMesh(mesh, [Function(FunctionSpace(mesh, "HDiv Trace", 0)).assign(1)], [7])
    u, v = Function(FunctionSpace(mesh, "CG", 1)), TestFunction(FunctionSpace(mesh, "CG", 1))
    with pytest.raises(ValueError, match=r"subdomains \[1, 7\] overlap"):
        TimeStepper(Dt(u) * v * dx + u * v * ds + v * ds(1) + v * ds(7), DLN(), *clock(), u)


@pytest.mark.parametrize("place", ["subfunction", "component", "boundary"])
def test_view_of_the_unknown_gets_a_warning(place):
    V, _ = interval(4, 1)
    W = VectorFunctionSpace(V.mesh(), "CG", 1, dim=2) if place == "component" else V * V
    z, w = Function(W), TestFunction(W)
    bcs = [DirichletBC(W.sub(1), z[0], 1)] if place == "boundary" else []
    with pytest.warns(RuntimeWarning, match="view of the unknown"):
        TimeStepper((inner(Dt(z), w) + (z[0] if bcs else z.sub(0)) * w[1]) * dx, DLN(), *clock(), z, bcs=bcs)


@acceptance
def test_shape_gradient_with_dirichlet_data_in_x():
    def run():
        mesh = UnitIntervalMesh(4)
        V, (x,), (t, dt) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh), clock()
        shift = Function(mesh.coordinates.function_space())
        control = Control(shift)
        mesh.coordinates.assign(mesh.coordinates + shift)
        u, v = Function(V).assign(1.0), TestFunction(V)
        F = (Dt(u) - x) * v * dx + inner(grad(u), grad(v)) * dx
        march(TimeStepper(F, DLN(), t, dt, u, bcs=DirichletBC(V, 1 + t * x, "on_boundary")), [0.1, 0.2])
        return assemble(u * dx), control

    with taping() as tape:
        reduced = ReducedFunctional(*run(), tape=tape)
    assert values(reduced.derivative()).sum() == pytest.approx(0.3)  # The solution is 1 + t x.


def test_condition_that_sets_its_own_function_is_not_taped():
    V, _ = interval()
    u, g, (t, dt) = Function(V), Function(V), clock()

    class Ramp(DirichletBC):
        def apply(self, *arguments, **keywords):
            g.dat.data_wo[:] = float(t)
            super().apply(*arguments, **keywords)

    stepper = TimeStepper(Dt(u) * TestFunction(V) * dx, DLN(), t, dt, u, bcs=Ramp(V, g, 1))
    with taping(), pytest.raises(NotImplementedError, match="boundary data that it cannot see"):
        stepper.advance()
