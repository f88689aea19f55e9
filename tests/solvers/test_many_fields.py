"""Many like fields, compact matrices and bounds by field, each against the plain way."""

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import Control, ReducedFunctional, taylor_test
from irksome import Dt
from support import *

from firedrake_dln import *
from firedrake_dln.solvers import blocks
from firedrake_dln.solvers.coupling import Coupling
from firedrake_dln.solvers.preconditioners.base import SMALL

pytestmark = any_ranks
COUNT = 5
#: Firedrake assembles all of it, and solves by its factors.
PLAIN = {"solver_parameters": TIGHT, "pre_apply_bcs": False}
both_spaces = pytest.mark.parametrize("is_mixed", [False, True], ids=["vector", "mixed"])


def fields(mesh, is_mixed, degree=1, count=COUNT):
    V = FunctionSpace(mesh, "CG", degree)
    return Function(MixedFunctionSpace([V] * count) if is_mixed else VectorFunctionSpace(mesh, "CG", degree, dim=count))


def columns(z):
    """The values of each component, however the space was written."""
    V = FunctionSpace(z.function_space()[0].mesh(), "CG", z.function_space()[0].ufl_element().degree())
    return np.array([values(Function(V).assign(z.sub(i))) for i in range(len(z))])


def grain_energy(z, kappa):
    squares = inner(z, z)
    wells = 0.25 + 0.75 * squares**2 - squares / 2 - sum(z[i] ** 4 for i in range(len(z))) / 2
    return FreeEnergy(Constant(kappa) / 2 * inner(grad(z), grad(z)) * dx, wells * dx(degree=4))


def waves(is_mixed):
    z = fields(mesh := UnitIntervalMesh(12), is_mixed)
    (x,), number = SpatialCoordinate(mesh), Constant(0.0)
    for i in range(COUNT):
        number.assign(i + 1)
        z.sub(i).assign(Function(FunctionSpace(mesh, "CG", 1)).interpolate(0.4 + 0.3 * cos(number * pi * x)))
    return z, TestFunction(z.function_space())


def grains(is_mixed):
    z, v = waves(is_mixed)
    return z, inner(Dt(z), v) * dx + grain_energy(z, 0.01).variation(z, v)


def reactions(is_mixed):
    """A cycle that keeps the total amount. Each species has its own diffusivity."""
    z, v = waves(is_mixed)
    F = sum(Constant(0.01 * (i + 1)) * z[i].dx(0) * v[i].dx(0) for i in range(COUNT)) + inner(Dt(z), v)
    F += sum(z[i] * z[(i + 2) % COUNT] * (v[i] - v[(i + 1) % COUNT]) for i in range(COUNT))
    return z, F * dx


def cross_diffusion(is_mixed):
    z, v = waves(is_mixed)
    return z, (inner(Dt(z), v) + 0.1 * inner(grad(z), grad(v)) + 0.05 * z[0].dx(0) * v[3].dx(0)) * dx + z[1] * v[
        2
    ] * ds(1)


@pytest.fixture(params=[10**9, 0], ids=["factors", "incomplete"])
def size_class(request, monkeypatch):
    monkeypatch.setitem(SMALL, 1, request.param)


def marched(build, is_mixed, method, has_wall=False, **keywords):
    z, F = build(is_mixed)
    bcs = [DirichletBC(z.function_space().sub(2), 0.1, 2)] if has_wall else []
    march(TimeStepper(F, method, *clock(), z, bcs=bcs, **keywords), uneven(6, 3.0))
    return columns(z)


@acceptance
@both_spaces
@pytest.mark.parametrize(
    ("build", "method"),
    [(grains, ModifiedDLN(1)), (reactions, DLN()), (cross_diffusion, DLN()), slow(grains, SAVDLN())],
)
def test_same_levels_as_the_plain_way(build, method, is_mixed, size_class):
    for has_wall in (False, True):
        expected = marched(build, False, method, has_wall, **PLAIN)
        assert marched(build, is_mixed, method, has_wall) == pytest.approx(expected, abs=1e-8)


@acceptance
@both_spaces
def test_like_fields_share_their_kernels_and_store_no_coupling(is_mixed, monkeypatch):
    forms, assembler = [], blocks.get_assembler
    monkeypatch.setattr(blocks, "get_assembler", lambda form, **k: forms.append(form) or assembler(form, **k))
    marched(grains, is_mixed, ModifiedDLN(1))
    assert [form.arguments()[0].ufl_shape for form in forms] == [(), ()]  # One mass and one stiffness matrix.


@acceptance(but=["factors-mixed"])
@both_spaces
def test_loose_solves_keep_the_total_of_reactions(is_mixed, size_class):
    z, F = reactions(is_mixed)
    total = sum(z[i] for i in range(COUNT)) * dx
    before = assemble(total)
    integrate(AdaptiveStepper(TimeStepper(F, DLN(), *clock(), z), 1e-2), 10.0)
    assert assemble(total) == pytest.approx(before, rel=1e-12)


@acceptance
def test_stiff_exchange_gets_its_matrix():
    def exchange(is_mixed):
        (z, v), pairs = waves(is_mixed), [(i, (i + 1) % COUNT) for i in range(COUNT)]
        rates = sum(1e5 * (z[i] ** 3 - z[j] ** 3) * (v[i] - v[j]) for i, j in pairs)
        return z, (inner(Dt(z), v) + 0.01 * inner(grad(z), grad(v)) + rates) * dx

    with counting("MatLUFactorSym") as counts:
        result = marched(exchange, False, VariableOrder(1))
    assert counts["MatLUFactorSym"] > 0 or COMM_WORLD.rank > 0
    assert result == pytest.approx(marched(exchange, False, VariableOrder(1), **PLAIN), abs=1e-7)


@acceptance
def test_wrong_coupling_costs_only_time(monkeypatch):
    expected, product = marched(grains, False, ModifiedDLN(1), **PLAIN), Coupling.product
    monkeypatch.setattr(Coupling, "product", lambda *arguments: -0.5 * product(*arguments))
    assert marched(grains, False, ModifiedDLN(1), audit=False) == pytest.approx(expected, abs=1e-8)
    with pytest.warns(RuntimeWarning, match="fast assembly of the Jacobian"):
        assert marched(grains, False, ModifiedDLN(1)) == pytest.approx(expected, abs=1e-8)


@acceptance
@both_spaces
def test_bounds_and_snes_on_many_fields(is_mixed):
    expected = marched(grains, False, ModifiedDLN(1), bounds=(0.2, 0.6), solver_parameters=TIGHT)
    assert marched(grains, is_mixed, ModifiedDLN(1), bounds=(0.2, 0.6)) == pytest.approx(expected, abs=1e-7)
    z, F = grains(False)
    march(stepper := TimeStepper(F, ModifiedDLN(1), *clock(), z), uneven(6, 3.0)[:3])
    stepper.solver.snes.setTolerances(rtol=1e-12)
    march(stepper, uneven(6, 3.0)[3:])
    assert columns(z) == pytest.approx(marched(grains, False, ModifiedDLN(1), **PLAIN), abs=1e-7)


@pytest.mark.slow
def test_fieldsplit_keeps_its_meaning():
    options = {"ksp_type": "gmres", "pc_type": "fieldsplit", "fieldsplit_pc_type": "lu", "ksp_rtol": 1e-12}
    z, F = reactions(True)
    march(stepper := TimeStepper(F, DLN(), *clock(), z, solver_parameters=options), uneven(6, 3.0))
    assert len(stepper.solver.snes.ksp.pc.getFieldSplitSubKSP()) == COUNT
    assert columns(z) == pytest.approx(marched(reactions, False, DLN(), **PLAIN), abs=1e-8)


@pytest.mark.slow
@both_spaces
def test_gradient_through_many_fields(is_mixed):
    z, F = grains(is_mixed)
    start = z.copy(deepcopy=True)
    with taping() as tape:
        z.assign(start)
        march(TimeStepper(F, DLN(), *clock(), z), uneven(3))
        reduced = ReducedFunctional(assemble(z[0] * z[3] ** 2 * dx), Control(start), tape=tape)
    assert taylor_test(reduced, start, start.copy(deepcopy=True)) > 1.9


@acceptance
def test_round_grain_shrinks_at_the_rate_of_its_curvature():
    """Fan and Chen's model: the area falls by 2π L κ. A quarter of the grain lies on the mesh."""

    def build(mesh):
        z, r = fields(mesh, False, degree=2), sqrt(inner(x := SpatialCoordinate(mesh), x))
        inside, v = (1 - tanh((r - 30) / 2)) / 2, TestFunction(z.function_space())
        z.interpolate(as_vector([0, inside, 0, 0, 1 - inside]))
        F = inner(Dt(z), v) / 1.5 * dx + grain_energy(z, 2.0).variation(z, v)
        return AdaptiveStepper(TimeStepper(F, VariableOrder(), *clock(), z), rtol=1e-4)

    def measure(_, z):
        areas.append(4 * assemble(z[1] ** 2 / inner(z, z) * dx(degree=4)))

    areas = []
    integrate(RemeshingStepper(build, SquareMesh(6, 6, 48), 3), 60.0, output=measure, output_times=[10, 60])
    assert (areas[0] - areas[1]) / 50 == pytest.approx(2 * pi * 1.5 * 2.0, rel=0.03)


@acceptance
def test_lumped_rule_drops_its_zeros_and_takes_them_back(monkeypatch):
    def run(**keywords):
        V = FunctionSpace(UnitSquareMesh(4, 4, quadrilateral=True), "CG", 2)
        (x, y), v, lumped, shear = (
            SpatialCoordinate(V.mesh()),
            TestFunction(V),
            dx(scheme="KMV", degree=2),
            Constant(0.0),
        )
        u = Function(V).interpolate(cos(3 * x) * y)
        F = (Dt(u) * v + 0.1 * inner(grad(u), grad(v)) + shear * u.dx(0) * v.dx(1) + u**3 * v) * lumped
        stepper, shares = (
            TimeStepper(F, DLN(), *clock(), u, bcs=DirichletBC(V, u.copy(deepcopy=True), 1), **keywords),
            [],
        )
        for value in (0.0, 0.05):
            shear.assign(value)
            march(stepper, uneven(3))
            shares.append(min(entries, default=0))
            entries.clear()
        return values(u), shares

    entries, take = [], blocks.Storage.take

    def counted(storage, assembled):
        take(storage, assembled)
        entries.append(storage.matrix.getInfo()["nz_used"])

    monkeypatch.setattr(blocks.Storage, "take", counted)
    result, sizes = run()
    assert sizes[0] == 81  # The mass matrix is diagonal.
    assert result == pytest.approx(run(**PLAIN)[0], abs=1e-9)


def falling(bounds):
    V, _ = interval(2, 1)
    z = Function(V * V)
    (a, b), (v, w) = split(z), TestFunctions(V * V)
    F = ((Dt(a) + a + 1) * v + (Dt(b) + b + 1) * w) * dx
    return TimeStepper(F, DLN(), *clock(0.02), z, bounds=bounds(V) if callable(bounds) else bounds)


@pytest.mark.parametrize(
    "bounds",
    [
        {1: (-0.25, 1)},
        {1: ("stage", -0.25, None), 0: (None, None)},
        {np.int64(1): [Constant(-0.25), None]},
        lambda V: {1: (Function(V).assign(-0.25), None)},
    ],
)
def test_bounds_by_field(bounds):
    integrate(stepper := falling(bounds), 1.0)
    assert values(stepper.u0) == pytest.approx(np.repeat([exp(-1) - 1, -0.25], 3), abs=1e-4)


def test_bound_of_one_field_may_change():
    floors = []
    integrate(stepper := falling(lambda V: floors.append(Function(V).assign(-0.1)) or {0: (floors[0], None)}), 0.5)
    floors[0].assign(-0.2)
    integrate(stepper, 1.0)
    assert values(stepper.u0)[:3] == pytest.approx(-0.2)


@pytest.mark.parametrize(
    "bounds",
    [
        {2: (0, 1)},
        {"c": (0, 1)},
        {1: 0},
        {1: (1, 0)},
        [(0, 1), (None, None)],
        [(0, 1), None],
        ([0, None], [1, None]),
        lambda V: (Function(V), None),
        lambda V: {0: (Function(FunctionSpace(V.mesh(), "CG", 3)), None)},
        lambda V: (as_vector([0, 1]), None),
    ],
)
def test_wrong_spelling_of_bounds_shows_the_right_one(bounds):
    with pytest.raises(ValueError, match=r"bounds=\{1: \(0, 1\)\}"):
        falling(bounds)


@pytest.mark.slow
def test_lumped_pair_whose_mobility_is_switched_on(monkeypatch):
    def run(**keywords):
        V = FunctionSpace(UnitSquareMesh(4, 4, quadrilateral=True), "CG", 2)
        (x, y), z, lumped = SpatialCoordinate(V.mesh()), Function(V * V), dx(scheme="KMV", degree=2)
        z.sub(0).interpolate(cos(3 * x) * y)
        (c, mu), (q, w), mobility = split(z), TestFunctions(V * V), Function(V)
        F = Dt(c) * q + mobility * inner(grad(mu), grad(q)) + (c**3 - mu) * w + 0.01 * inner(grad(c), grad(w))
        stepper = TimeStepper(F * lumped, DLN(), *clock(), z, **keywords)
        for reach in (0.3, 2.0):
            mobility.interpolate(conditional(x < Constant(reach), 0.01, 0))
            march(stepper, uneven(3, 0.1))
        return values(z)

    monkeypatch.setitem(SMALL, 2, 0)
    assert run() == pytest.approx(run(**PLAIN), abs=1e-8)
