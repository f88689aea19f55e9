"""Coupled systems with no solver options, beside Irksome. Each run is its own process, for its memory and its ranks."""

import json
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from time import perf_counter
from typing import Any

sys.path.insert(1, str(Path(__file__).parents[1] / "examples"))

from cliffs import cavity  # noqa: E402
from firedrake import *  # noqa: E402
from firedrake.petsc import PETSc  # noqa: E402
from irksome import Dt, GaussLegendre  # noqa: E402
from measure import finding, in_own_process, interleaved, megabytes  # noqa: E402
from pfhub_1b_spinodal import spinodal  # noqa: E402
from pfhub_2b_ripening import ripening  # noqa: E402

from firedrake_dln import AdaptiveStepper, CahnHilliard, FreeEnergy, ModifiedDLN, TimeStepper, integrate  # noqa: E402

SCHUR = {
    **{"snes_rtol": 1e-4, "ksp_type": "fgmres", "ksp_rtol": 1e-3, "pc_type": "fieldsplit", "mat_type": "aij"},
    **{"pc_fieldsplit_type": "schur", "pc_fieldsplit_schur_precondition": "selfp"},
    "fieldsplit_0": {"ksp_type": "preonly", "pc_type": "sor"},
    "fieldsplit_1": {"ksp_type": "preonly", "pc_type": "gamg"},
}


def stepper_for(F: Form, z: Function, step: float, is_peer: bool, **keywords: Any) -> Any:
    """Ours under step control, or Irksome's midpoint rule with its default options."""
    stepper = TimeStepper(
        F, GaussLegendre(1) if is_peer else ModifiedDLN(), Constant(0.0), Constant(step), z, **keywords
    )
    return stepper if is_peer else AdaptiveStepper(stepper, rtol=1e-3)


def flow_3d(cells: int, is_peer: bool) -> Any:
    """The cavity in the unit cube."""
    return cavity(
        UnitCubeMesh(*[cells] * 3), **({"method": GaussLegendre(1), "solver_parameters": SCHUR} if is_peer else {})
    )


def grains(cells: int, is_peer: bool) -> Any:
    """PFHub 2b."""
    z, F, _ = ripening(cells)
    return stepper_for(F, z, 0.01, is_peer)


def separation(cells: int, is_peer: bool) -> Any:
    """PFHub 1b."""
    z, model = spinodal(cells)
    return stepper_for(model.form, z, 0.1, is_peer)


def separation_3d(cells: int, is_peer: bool) -> Any:
    """Cahn-Hilliard in a cube that grows with its cells."""
    V = FunctionSpace(CubeMesh(*[cells] * 3, 2.0 * cells), "CG", 1)
    z, (x, y, height) = Function(V * V), SpatialCoordinate(V.mesh())
    z.sub(0).interpolate(0.5 + 0.1 * cos(0.3 * x + sin(0.2 * y)) * cos(0.25 * y + sin(0.1 * x)) * cos(0.2 * height))
    model = CahnHilliard(z, sqrt(2), mobility=5, potential=lambda c: 5 * (c - 0.3) ** 2 * (0.7 - c) ** 2)
    return stepper_for(model.form, z, 0.1, is_peer)


def two_phases(cells: int, is_peer: bool) -> Any:
    """An oval drop relaxes under Cahn-Hilliard and Navier-Stokes."""
    mesh = UnitSquareMesh(cells, cells)
    P2, (x, y) = FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)
    Z = P2 * P2 * VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    z = Function(Z)
    z.sub(0).interpolate(tanh((0.25 - sqrt(2 * (x - 0.5) ** 2 + (y - 0.5) ** 2 / 2)) / 0.03))
    (c, mu, u, p), (q, w, v, r) = split(z), TestFunctions(Z)
    energy = FreeEnergy(0.02 * inner(grad(c), grad(c)) / 2 * dx, (c**2 - 1) ** 2 / 4 / 0.02 * dx)
    F = (Dt(c) * q - c * dot(u, grad(q)) + 1e-4 * inner(grad(mu), grad(q)) - mu * w) * dx + energy.variation(c, w)
    F += (inner(Dt(u), v) + (inner(dot(grad(u), u), v) - inner(dot(grad(v), u), u)) / 2 + c * dot(v, grad(mu))) * dx
    F += (0.05 * inner(grad(u), grad(v)) - p * div(v) - r * div(u)) * dx
    nullspace = [(3, VectorSpaceBasis(constant=True, comm=mesh.comm))]
    return stepper_for(F, z, 1e-3, is_peer, bcs=DirichletBC(Z.sub(2), 0, "on_boundary"), nullspace=nullspace)


def worker(name: str, cells: int, steps: int, is_peer: bool) -> None:
    """Print the time of the first step, and of each of some steps after the third."""
    start = perf_counter()
    stepper, times = globals()[name](cells, is_peer), []
    built = {"built": perf_counter() - start, "MB when built": megabytes("VmHWM")}

    def note(_: Any) -> bool:
        times.append(perf_counter())
        return len(times) == (steps + 3 if steps else 1)

    result = integrate(stepper, 1e9, callbacks=note, record_energy=False)
    figures = {"first": times[0] - start, "step": (times[-1] - times[2]) / steps if steps else 0, "t": result.t}
    figures |= {
        "unknowns": stepper.u0.function_space().dim(),
        "MB": megabytes("VmHWM"),
        "rejections": result.rejections,
    }
    figures |= built | {"nonlinear": result.nonlinear_iterations.mean(), "linear": result.linear_iterations.mean()}
    PETSc.Sys.Print(json.dumps(figures))


def measured(name: str, cells: int, steps: int, is_peer: bool = False, **keywords: Any) -> dict[str, float]:
    """Run the worker, and show its figures."""
    figures = in_own_process(__file__, [name, cells, steps, is_peer], **keywords)
    print(
        name,
        "Irksome" if is_peer else "ours",
        ", ".join(f"{key} {value:.3g}" for key, value in figures.items()),
        flush=True,
    )
    return figures


def coupled() -> None:
    """A step of 3D flow, of PFHub 2b and of two-phase flow, against Irksome's."""
    for name, cells, steps in (("flow_3d", 12, 20), ("grains", 50, 40), ("two_phases", 48, 30)):
        ours, peer = measured(name, cells, steps), measured(name, cells, 2, is_peer=True)
        finding(f"{name}: a step, times faster than Irksome's", peer["step"] / ours["step"])


def large_flow() -> None:
    """3D flow with 400,000 unknowns."""
    finding("3D flow, 400,000 unknowns: peak GB", measured("flow_3d", 25, 2)["MB"] / 1024, at_most=6)


def large_separation() -> None:
    """Cahn-Hilliard in 3D with a million unknowns. Nearly all before the first step is Firedrake's mesh."""
    large = measured("separation_3d", 79, 3)
    finding("Cahn-Hilliard, a million unknowns: peak GB", large["MB"] / 1024, at_most=3)
    finding("Cahn-Hilliard, a million unknowns: GB before the first step", large["MB when built"] / 1024)
    finding("Cahn-Hilliard, a million unknowns: the start over the mesh's time", large["first"] / large["built"])


def cold_start() -> None:
    """The first step of PFHub 2b, with an empty compiler cache."""
    times = []
    for is_peer in (False, True):
        with tempfile.TemporaryDirectory() as folder:
            caches = {
                name: f"{folder}/{name}"
                for name in ("PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME")
            }
            times.append(measured("grains", 50, 0, is_peer, environment=caches)["first"])
    finding("PFHub 2b, cold: first step over Irksome's", times[0] / times[1], at_most=1)


def two_ranks() -> None:
    """Cahn-Hilliard at 200,000 unknowns on one rank and on two, and what the machine gives to two separate runs."""

    def step(ranks: int = 1) -> float:
        return measured("separation", 160, 40, ranks=ranks)["step"]

    def side_by_side() -> float:
        with ThreadPoolExecutor() as pool:
            return max(pool.map(step, (1, 1)))

    rounds = interleaved({"one": step, "two": lambda: step(2), "both": side_by_side})
    finding("2 ranks, times faster than 1", [row["one"] / row["two"] for row in rounds], at_least=1.7)
    finding("2 separate runs at once, times faster than in turn", [2 * row["one"] / row["both"] for row in rounds])


if __name__ == "__main__":
    worker(*json.loads(sys.argv[1]))
