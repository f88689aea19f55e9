"""The cost of one step, beside a peer's or the floor."""

from collections.abc import Callable
from functools import partial
from typing import Any

from coarsening import EPSILON, random_start
from firedrake import *
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc
from irksome import Dt, GaussLegendre
from measure import fastest, finding
from peers import EXPERT
from pfhub_1b_spinodal import spinodal
from travelling_wave import wave

from firedrake_dln import DLN, AdaptiveStepper, AllenCahn, ModifiedDLN, TimeStepper, integrate


def stepping(stepper: Any, count: int, steps: tuple[float, ...] = ()) -> Callable[[], None]:
    """Return an action that takes ``count`` steps, through the given sizes in turn. It has been warmed up."""

    def action(count: int = count) -> None:
        for i in range(count):
            if steps:
                stepper.dt.assign(steps[i % len(steps)])
            _, used = stepper.advance() or (0, stepper.dt.values()[0])
            stepper.t.assign(stepper.t.values()[0] + used)

    action(min(count, 4))
    return action


def compare(label: str, actions: dict[str, Callable[[], None]], count: int, rounds: int = 3) -> list[float]:
    """Print and return the milliseconds for each step."""
    times = {name: 1e3 * time / count for name, time in fastest(actions, rounds).items()}
    print(f"{label}: " + ", ".join(f"{name} {time:.3g} ms" for name, time in times.items()), flush=True)
    return list(times.values())


def floor(cells: int = 100) -> None:
    """An adaptive Allen-Cahn step against one assembly, one loose solve and a few vector updates."""
    u = random_start(cells)
    V = u.function_space()
    stepper = TimeStepper(AllenCahn(u, EPSILON).form, ModifiedDLN(), Constant(0.0), Constant(0.01), u)
    stepper = AdaptiveStepper(stepper, tol=1e-5, dtmax=0.1)
    integrate(stepper, 10.0)
    trial, test, force = TrialFunction(V), TestFunction(V), Cofunction(V.dual())
    matrix = assemble((trial * test + 0.05 * EPSILON**2 * inner(grad(trial), grad(test))) * dx).petscmat
    assembler, ksp, (x, y) = get_assembler((u**3 - u) * test * dx), PETSc.KSP().create(V.comm), matrix.createVecs()
    ksp.setOperators(matrix)
    ksp.setType("cg")
    ksp.getPC().setType("jacobi")
    ksp.setTolerances(rtol=1e-3)

    def bare() -> None:
        for _ in range(100):
            with assembler.assemble(tensor=force).dat.vec_ro as right:
                ksp.solve(right, x)
            for _ in range(4):
                y.axpy(0.5, x)

    step, least = compare("One Allen-Cahn step", {"ours": stepping(stepper, 100), "floor": bare}, 100)
    finding("one Allen-Cahn step over the floor", step / least, at_most=1.5)


def one_dimension() -> None:
    """A step on 1,200 unknowns, where Python's overhead rules."""

    def action(method: Any, **keywords: Any) -> Callable[[], None]:
        p = wave(0.01)
        p.u.interpolate(p.exact)
        bcs = [DirichletBC(p.u.function_space(), value, end) for end, value in ((1, 1.0), (2, 0.0))]
        return stepping(TimeStepper(p.F, method, p.t, Constant(0.01), p.u, bcs=bcs, **keywords), 300)

    actions = {
        "fixed": action(ModifiedDLN()),
        "adaptive": action(ModifiedDLN(), adaptive_parameters={"tol": 1e-6, "dtmax": 0.01}),
        "expert Irksome": action(GaussLegendre(1), solver_parameters=EXPERT),
    }
    fixed, adaptive, expert = compare("One step in 1D", actions, 300)
    finding("1D step, fixed: times faster than expert Irksome", expert / fixed, at_least=3)
    finding("1D step, adaptive: times faster than expert Irksome", expert / adaptive, at_least=3)


def general_form() -> None:
    """DLN against GaussLegendre(1) on Burgers' equation with the same solver options, while dt keeps changing."""

    def action(method: Any, parameters: dict) -> Callable[[], None]:
        V = VectorFunctionSpace(UnitSquareMesh(32, 32), "CG", 2)
        (x, y), t, v = SpatialCoordinate(V.mesh()), Constant(0.0), TestFunction(V)
        data = as_vector([sin(pi * x) * cos(t), y * sin(pi * y + t)])
        u = Function(V).interpolate(data)
        F = (inner(Dt(u) + dot(grad(u), u), v) + 0.02 * inner(grad(u), grad(v))) * dx
        stepper = TimeStepper(
            F, method, t, Constant(0.01), u, bcs=DirichletBC(V, data, 1), solver_parameters=parameters
        )
        return stepping(stepper, 10, (0.01, 0.013, 0.008))

    for name, parameters in {"LU": {"pc_type": "lu"}, "GMRES and ILU": {"ksp_type": "gmres", "pc_type": "ilu"}}.items():
        actions = {"DLN": action(DLN(), parameters), "GaussLegendre(1)": action(GaussLegendre(1), parameters)}
        dln, gauss = compare(f"Burgers with {name}", actions, 10)
        finding(f"general form, {name}: DLN step over GaussLegendre(1)", dln / gauss, at_most=1.1)


def allen_cahn(cells: int, degree: int = 2, epsilon: float = 0.02, grading: int = 1) -> tuple[Function, AllenCahn]:
    """A smooth start on the unit square."""
    mesh = UnitSquareMesh(cells, cells)
    mesh.coordinates.dat.data[:] **= grading
    x, y = SpatialCoordinate(mesh)
    u = Function(FunctionSpace(mesh, "CG", degree)).interpolate(0.2 + 0.5 * cos(5 * pi * x) * cos(3 * pi * y))
    return u, AllenCahn(u, Constant(epsilon))


def untuned() -> None:
    """The default solver against Firedrake's direct one, over the first ten fixed steps of a new stepper."""
    cases = {
        "stiff diffusion": (partial(allen_cahn, 64, epsilon=1.0), 0.1),
        "graded mesh": (partial(allen_cahn, 64, grading=3), 0.1),
        **{f"degree {degree}": (partial(allen_cahn, 120 // degree, degree), 0.1) for degree in (1, 2, 3, 4)},
        "large steps": (partial(allen_cahn, 64), 1.5),
        "mixed system": (partial(spinodal, 32), 1.0),
    }

    def run(build: Callable[[], Any], step: float, **keywords: Any) -> None:
        u, model = build()
        stepper = TimeStepper(model.form, ModifiedDLN(), Constant(0.0), Constant(step), u, **keywords)
        integrate(stepper, 10 * step, record_energy=False)

    direct = {"ksp_type": "preonly", "pc_type": "lu"}
    for name, case in cases.items():
        actions = {"default": partial(run, *case), "direct": partial(run, *case, solver_parameters=direct)}
        default, factored = compare(name, actions, 10, rounds=2)
        finding(f"{name}: default solver over the direct one", default / factored, at_most=1.2)
