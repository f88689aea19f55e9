"""Derivatives through whole runs: Taylor tests, and differences of runs that no tape has seen."""

import itertools
import tracemalloc

import numpy as np
import pytest
from checkpoint_schedules import MixedCheckpointSchedule, Revolve, SingleMemoryStorageSchedule, StorageType
from firedrake import *
from firedrake.adjoint import *
from irksome import Dt, lag
from support import *

from firedrake_dln import *

pytestmark = any_ranks
METHODS = [DLN, ModifiedDLN, ConvexSplittingDLN, VariableOrder]
CONTROLS = ["start", "wall", "kappa", "well", "mobility"]


class Controls:
    """They live on a mesh of their own, as those of a model with an adaptive mesh must."""

    def __init__(self, cells=8):
        self.V, x = interval(cells)
        R = FunctionSpace(self.V.mesh(), "R", 0)
        self.start, self.well = Function(self.V).interpolate(0.6 * cos(pi * x)), Function(self.V).interpolate(1 + x / 3)
        self.wall, self.kappa, self.mobility = (Function(R, val=value) for value in (0.2, 0.01, 0.7))
        self.shape = 1 + sin(3 * x)

    def direction(self, control):
        """The start value stays as it is on the boundary, where a mismatch would change the start's damping."""
        direction = Function(control.function_space())
        if control.function_space() != self.V:
            return direction.assign(0.5 * float(control))
        return direction.interpolate(0.1 * self.shape * SpatialCoordinate(self.V.mesh())[0])


def on(mesh, control):
    if control.function_space().mesh() is mesh:
        return control
    if control.ufl_element().family() == "Real":
        return Function(FunctionSpace(mesh, "R", 0)).assign(control)
    return Function(FunctionSpace(mesh, "CG", 2)).interpolate(control)


def allen_cahn(p, mesh, method, sharpness=0.0):
    V, (t, dt), (x,) = FunctionSpace(mesh, "CG", 2), clock(0.05), SpatialCoordinate(mesh)
    u, well = (
        Function(V).interpolate(on(mesh, p.start) + Constant(sharpness) * x * tanh((x - 0.6) * 40)),
        on(mesh, p.well),
    )
    energy = FreeEnergy(
        on(mesh, p.kappa) / 2 * u.dx(0) ** 2 * dx, (u**4 / 4 - well * u**2 / 2) * dx, -well * u**2 / 2 * dx
    )
    F = Dt(u) * (v := TestFunction(V)) / on(mesh, p.mobility) * dx + energy.variation(u, v)
    return TimeStepper(F, method(), t, dt, u, bcs=DirichletBC(V, 0.6 + on(mesh, p.wall) * t, 1))


def cahn_hilliard(p, mesh, method, sharpness=0.0):
    V, (x,) = FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)
    z = Function(V * V).interpolate(as_vector([on(mesh, p.start) + Constant(sharpness) * tanh((x - 0.6) * 40), 0]))
    (c, mu), (q, w), well = split(z), TestFunctions(V * V), on(mesh, p.well)
    potential = (c**4 / 4 - well * c**2 / 2) * dx - on(mesh, p.wall) / 10 * c * ds(1)
    energy = FreeEnergy(on(mesh, p.kappa) / 2 * c.dx(0) ** 2 * dx, potential, -well * c**2 / 2 * dx)
    F = (Dt(c) * q + on(mesh, p.mobility) / 30 / (1 + c**2) * mu.dx(0) * q.dx(0) - mu * w) * dx + energy.variation(c, w)
    return TimeStepper(F, method(), *clock(0.05), z)


def misfit(stepper, end=0.5):
    """It holds output between the steps, an interpolated value, and the end."""
    parts = []

    def add(_, u):
        parts.append(assemble((1 + SpatialCoordinate(u.function_space().mesh())[0]) * inner(u, u) * dx))

    integrate(stepper, end, output=add, output_times=[0.0, 0.13, 0.31], record_energy=False)
    add(None, stepper.interpolate(end - 0.002))
    add(None, stepper.u0)
    return sum(parts)


def check_derivatives(p, run, names, untaped=None, agreement=1e-6, spacing=1e-4):
    """A run under step control is not smooth in its data. Its differences come from `untaped`, at short even steps."""
    controls = [getattr(p, name) for name in names]
    with taping() as tape:
        J = run()
    for name, control in zip(names, controls, strict=True):
        reduced, direction = ReducedFunctional(J, Control(control), tape=tape), p.direction(control)
        assert reduced(control) == pytest.approx(J, rel=1e-8)
        slope, before, sides = float(assemble(reduced.derivative()(direction))), control.copy(deepcopy=True), []
        assert reduced.tlm(direction) == pytest.approx(slope, rel=1e-7), name
        assert taylor_test(reduced, control, direction) > 1.9, name
        reduced(control)
        for sign in (1, -1):
            control.assign(before + sign * spacing * direction)
            sides.append((untaped or run)())
        control.assign(before)
        assert slope == pytest.approx((sides[0] - sides[1]) / (2 * spacing), rel=agreement), name
    return J, tape


QUICK = [(allen_cahn, ModifiedDLN, None), (allen_cahn, VariableOrder, 1e-6), (cahn_hilliard, DLN, None)]
CASES = itertools.product([allen_cahn, cahn_hilliard], METHODS, [None, 1e-6])


@acceptance
@pytest.mark.parametrize(("build", "method", "tol"), [case if case in QUICK else slow(*case) for case in CASES])
def test_each_control(build, method, tol):
    def run(tol=tol, step=0.05, method=method):
        (stepper := build(p, p.V.mesh(), method)).dt.assign(step)
        return misfit(stepper if tol is None else AdaptiveStepper(stepper, tol))

    check_derivatives(
        p := Controls(), run, CONTROLS, *(() if tol is None else (lambda: run(None, 0.0125, ModifiedDLN), 2e-3))
    )


@pytest.mark.parametrize(
    ("build", "method", "tol"),
    [slow(allen_cahn, ModifiedDLN, None), slow(cahn_hilliard, DLN, 1e-4), slow(allen_cahn, VariableOrder, 1e-5)],
)
def test_adaptive_mesh(build, method, tol):
    def run(tol=tol, step=0.05, method=method):
        def on_mesh(mesh):
            (stepper := build(p, mesh, method, sharpness=0.3)).dt.assign(step)
            return stepper if tol is None else AdaptiveStepper(stepper, tol)

        J = misfit(stepper := RemeshingStepper(on_mesh, p.V.mesh(), 4))
        assert len(stepper.readings()["remeshes"]) >= 1
        return J

    check_derivatives(
        p := Controls(), run, CONTROLS, *((None, 1e-4) if tol is None else (lambda: run(None, 0.005, DLN), 2e-2))
    )


@acceptance
def test_replay_on_adaptive_meshes_keeps_the_mass_of_another_start():
    p = Controls()
    with taping() as tape:
        stepper = RemeshingStepper(lambda mesh: cahn_hilliard(p, mesh, DLN, 0.3), p.V.mesh(), 4)
        before = assemble(stepper.u0[0] * dx)
        assert integrate(stepper, 0.5).remeshes
        change = assemble(stepper.u0[0] * dx) - before
    other = Function(p.V).assign(p.start + p.direction(p.start))
    assert ReducedFunctional(change, Control(p.start), tape=tape)(other) == pytest.approx(0, abs=1e-12)


def test_edit_and_changed_coefficient_on_an_adaptive_mesh():
    def build(mesh):
        V = FunctionSpace(mesh, "CG", 2)
        u, v, source = Function(V), TestFunction(V), Function(V)
        stepper = TimeStepper((Dt(u) * v + 1e-3 * u.dx(0) * v.dx(0) - source * v) * dx, DLN(), *clock(), u)
        stepper.source = source
        return stepper

    def seed(u):
        mesh = u.function_space().mesh()
        u.interpolate(u + on(mesh, p.wall) * exp(-(((SpatialCoordinate(mesh)[0] - 0.4) / 0.02) ** 2)))

    p = Controls()
    with taping() as tape:
        stepper = RemeshingStepper(build, p.V.mesh(), 4)
        stepper.source.interpolate(on(stepper.mesh, p.kappa))
        stepper.modify(seed)
        integrate(stepper, 1.0)
        mass = assemble(stepper.u0 * dx)
    gradients = ReducedFunctional(mass, [Control(p.kappa), Control(p.wall)], tape=tape).derivative()
    assert [values(g)[0] for g in gradients] == pytest.approx([1, 0.02 * sqrt(pi)], rel=1e-4)


def spreading_bump(mesh, control):
    """Far from the walls its ∫u² is w² √(π/2) / √(w² + 4 ∫κ dt), where κ is the control times a Constant."""
    V, (x,), factor = FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh), Constant(0.01)
    u, v = Function(V).interpolate(exp(-400 * (x - 0.5) ** 2)), TestFunction(V)
    F = (Dt(u) * v + on(mesh, control) * factor * u.dx(0) * v.dx(0)) * dx
    return TimeStepper(F, DLN(), *clock(0.005), u, appctx={"factor": factor})


def test_changed_constant_on_an_adaptive_mesh():
    p = Controls()
    with taping() as tape:
        integrate(stepper := RemeshingStepper(lambda mesh: spreading_bump(mesh, p.mobility), p.V.mesh(), 3), 0.1)
        stepper.appctx["factor"].assign(0.03)
        stepper.restart()
        assert integrate(stepper, 0.4).remeshes[-1].time > 0.1
        J = assemble(stepper.u0**2 * dx)
    reduced, scale = ReducedFunctional(J, Control(p.mobility), tape=tape), 0.05**2 * sqrt(pi / 2)
    assert values(reduced.derivative()) == pytest.approx([-0.02 * scale / (0.05**2 + 0.04 * 0.7) ** 1.5], rel=2e-3)
    assert reduced(p.wall) == pytest.approx(scale / sqrt(0.05**2 + 0.04 * 0.2), rel=2e-3)


def test_constant_as_a_control_is_refused_on_the_next_mesh_too():
    p, number = Controls(), AdjFloat(0.03)
    with taping() as tape:
        stepper = RemeshingStepper(lambda mesh: spreading_bump(mesh, p.mobility), p.V.mesh(), 3)
        stepper.appctx["factor"].assign(number)
        stepper.modify(lambda u: None)
        integrate(stepper, 0.01)
        J = assemble(stepper.u0**2 * dx)
    with pytest.raises(NotImplementedError, match="or a Constant"):
        ReducedFunctional(J, Control(number), tape=tape).derivative()


@pytest.mark.parametrize("which", ["base", "present"])
def test_shape_of_an_adaptive_mesh_is_refused(which):
    p = Controls()
    stepper = RemeshingStepper(lambda mesh: spreading_bump(mesh, p.mobility), p.V.mesh(), 3)
    mesh = p.V.mesh() if which == "base" else stepper.mesh
    shift = Function(mesh.coordinates.function_space())
    stretch = Function(shift.function_space()).assign(0.1 * mesh.coordinates)
    with taping() as tape:
        mesh.coordinates.assign(mesh.coordinates + shift)
        integrate(stepper, 0.01)
        J = assemble(stepper.u0**2 * dx)
    reduced = ReducedFunctional(J, Control(shift), tape=tape)
    for use in (reduced.derivative, lambda: reduced.tlm(stretch), lambda: reduced(stretch)):
        with pytest.raises(NotImplementedError, match="coordinates of an adaptive mesh"):
            use()


@acceptance
def test_what_an_adaptive_mesh_cannot_tape_is_refused():
    p, made = Controls(), []

    def build(mesh):
        made.append(Function(FunctionSpace(mesh, "R", 0), val=0.01))
        p.kappa = made[-1]
        return allen_cahn(p, mesh, ModifiedDLN, 0.3)

    with taping() as tape:
        stepper = RemeshingStepper(build, p.V.mesh(), 4)
        control, J = Control(made[-1]), misfit(stepper)
        with pytest.raises(NotImplementedError, match="remesher"):
            RemeshingStepper(build, p.V.mesh(), remesher=lambda _: None).advance()
    with pytest.raises(NotImplementedError, match="outside build"):
        ReducedFunctional(J, control, tape=tape).derivative()


@acceptance
@pytest.mark.parametrize(
    ("build", "method", "name"),
    [
        (allen_cahn, ModifiedDLN, "wall"),
        slow(allen_cahn, VariableOrder, "start"),
        slow(cahn_hilliard, ModifiedDLN, "kappa"),
        slow(cahn_hilliard, ConvexSplittingDLN, "well"),
    ],
)
def test_hessian(build, method, name):
    p = Controls()
    with taping() as tape:
        J = misfit(build(p, p.V.mesh(), method))
    control = getattr(p, name)
    direction = Function(control.function_space()).assign(4 * p.direction(control))
    rates = taylor_to_dict(ReducedFunctional(J, Control(control), tape=tape), control, direction)
    assert min(rates["R2"]["Rate"]) > 2.85


@acceptance
def test_step_that_has_replaced_one_of_bdf_is_the_one_on_the_tape():
    V, _ = interval()
    k, u, v = Function(FunctionSpace(V.mesh(), "R", 0), val=1.0), Function(V).assign(1.0), TestFunction(V)
    with taping() as tape:
        F = Dt(u) * v * dx + FreeEnergy(k * u**2 / 2 * dx, u**4 / 4 * dx).variation(u, v)
        squares = march(TimeStepper(F, VariableOrder(), *clock(), u), [1.5] * 8, lambda: assemble(u**2 * dx))
        J = assemble(u**2 * dx)
    assert never_rises(np.log(squares))
    reduced = ReducedFunctional(J, Control(k), tape=tape)
    assert reduced(k) == pytest.approx(J, rel=1e-6)
    assert taylor_test(reduced, k, Function(k.function_space(), val=0.01)) > 1.9


def stokes(scale, mesh):
    Z = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    z, (x, _), (t, dt) = Function(Z), SpatialCoordinate(mesh), clock()
    (u, p), (v, q) = split(z), TestFunctions(Z)
    F = (inner(Dt(u) + dot(grad(u), u), v) + scale * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    bcs = [DirichletBC(Z.sub(0), as_vector([scale * t * x * (1 - x), 0]), 4), DirichletBC(Z.sub(0), 0, (1, 2, 3))]
    return TimeStepper(F, DLN(), t, dt, z, bcs=bcs, nullspace=[(1, VectorSpaceBasis(constant=True, comm=mesh.comm))])


def scalar(form):
    def build(scale, mesh):
        V, (x, y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
        u, v = Function(V).interpolate(1 + x * y), TestFunction(V)
        return TimeStepper(form(scale, u, v) + inner(grad(u), grad(v)) * dx, DLN(), *clock(), u)

    build.__name__ = form.__name__
    return build


@scalar
def nonlinear_storage(scale, u, v):
    return Dt(u + scale * u**3) * v * dx


@scalar
def cofunction(scale, u, v):
    return Dt(u) * v * dx - 2 * assemble(scale**2 * v * ds(1))


@scalar
def lagged(scale, u, v):
    return (Dt(u) + scale * lag(u) * u) * v * dx


@scalar
def interpolated(scale, u, v):
    return (Dt(u) + scale * interpolate(u**2, u.function_space())) * v * dx


def real_field(scale, mesh):
    z = Function(FunctionSpace(mesh, "CG", 1) * FunctionSpace(mesh, "R", 0))
    (u, mean), (v, w), (x, _) = split(z), TestFunctions(z.function_space()), SpatialCoordinate(mesh)
    return TimeStepper(((Dt(u) + scale * mean**2 - x) * v + (mean - u) * w) * dx, DLN(), *clock(), z)


@acceptance(but=["cofunction"])
@pytest.mark.parametrize("build", [nonlinear_storage, cofunction, slow(stokes), slow(lagged), real_field])
def test_other_forms(build):
    def run():
        march(stepper := build(p.wall, mesh), uneven(4, 0.5))
        return assemble(sum(inner(part, part) for part in split(stepper.u0)) * dx)

    p, mesh = Controls(), UnitSquareMesh(3, 3)
    p.wall = Function(FunctionSpace(mesh, "R", 0), val=0.5)
    check_derivatives(p, run, ["wall"])


@acceptance
def test_operator_in_the_form_refuses_a_derivative():
    mesh = UnitSquareMesh(3, 3)
    scale = Function(FunctionSpace(mesh, "R", 0), val=0.5)
    with taping() as tape:
        march(stepper := interpolated(scale, mesh), [0.1])
        J = assemble(stepper.u0 * dx)
    with pytest.raises(NotImplementedError, match="holds interpolate"):
        ReducedFunctional(J, Control(scale), tape=tape).derivative()


def test_shape_of_the_domain():
    """On an interval of the length L, cos(π x / L) decays by exp(-π² t / L²)."""
    V, x = interval(16)
    u, v, mesh = Function(V).interpolate(cos(pi * x)), TestFunction(V), V.mesh()
    shift, stretch = Function(mesh.coordinates.function_space()), mesh.coordinates.copy(deepcopy=True)
    with taping() as tape:
        mesh.coordinates.assign(mesh.coordinates + shift)
        integrate(TimeStepper((Dt(u) * v + u.dx(0) * v.dx(0)) * dx, VariableOrder(), *clock(0.002), u), 0.05)
        J = assemble(u**2 * dx)
    reduced = ReducedFunctional(J, Control(shift), tape=tape)
    assert assemble(reduced.derivative()(stretch)) == pytest.approx(J * (1 + 4 * pi**2 * 0.05), rel=1e-4)
    assert min(taylor_to_dict(reduced, shift, stretch)["R2"]["Rate"]) > 2.85


@acceptance
def test_minimize_finds_a_parameter():
    p = Controls()
    integrate(truth := cahn_hilliard(p, p.V.mesh(), DLN), 0.3)
    p.mobility.assign(0.3)
    with taping() as tape:
        integrate(stepper := cahn_hilliard(p, p.V.mesh(), DLN), 0.3)
        J = assemble(1e4 * (stepper.u0[0] - truth.u0[0]) ** 2 * dx)
    assert float(minimize(ReducedFunctional(J, Control(p.mobility), tape=tape))) == pytest.approx(0.7, rel=1e-4)


@acceptance
@pytest.mark.parametrize("method", [ModifiedDLN, VariableOrder])
@pytest.mark.parametrize(
    "schedule",
    [
        lambda steps: Revolve(steps, 2),
        lambda steps: SingleMemoryStorageSchedule(),
        slow(lambda steps: MixedCheckpointSchedule(steps, 3, storage=StorageType.RAM)),
    ],
)
def test_checkpoint_schedule_gives_the_same_gradient(method, schedule):
    outcomes = []
    for chosen in (None, schedule(6)):
        p = Controls()
        with taping() as tape:
            if chosen is not None:
                tape.enable_checkpointing(chosen)
            stepper = allen_cahn(p, p.V.mesh(), method)
            for n in tape.timestepper(iter(range(6))):
                march(stepper, [0.05] * (7 if n == 3 else 1))
            reduced = ReducedFunctional(assemble(stepper.u0**4 * dx), [Control(p.start), Control(p.wall)], tape=tape)
            pause_annotation()
            first = reduced.derivative()
            other = reduced([Function(p.V).assign(p.start + p.direction(p.start)), p.mobility])
            outcomes.append(np.concatenate([*map(values, [*first, *reduced.derivative()]), [other]]))
    assert outcomes[1] == pytest.approx(outcomes[0], rel=1e-7, abs=1e-11)


@one_rank
@pytest.mark.slow
def test_memory_under_a_schedule_does_not_grow_with_the_steps():
    def peak(steps):
        V, x = interval(5000)
        start = Function(V * V).interpolate(as_vector([0.5 * cos(pi * x), 0]))
        with taping() as tape:
            tape.enable_checkpointing(Revolve(steps, 2), gc_timestep_frequency=5)
            z = Function(V * V).assign(start)
            stepper = TimeStepper(CahnHilliard(z, 0.1, mobility=0.01).form, DLN(), *clock(), z)
            tracemalloc.start()
            for _ in tape.timestepper(iter(range(steps))):
                march(stepper, [0.01])
            reduced = ReducedFunctional(assemble(z[0] ** 4 * dx), Control(start), tape=tape)
            pause_annotation()
            reduced.derivative()
        try:
            return tracemalloc.get_traced_memory()[1] / (8 * 2 * V.dim())
        finally:
            tracemalloc.stop()

    peak(4)  # The compiler's memory is not the run's.
    assert peak(60) - peak(20) < 20  # In levels. Without a schedule each step keeps four.
