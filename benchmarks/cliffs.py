"""What one more keyword costs: a step with it over a step without, under step control."""

from functools import partial
from typing import Any

import numpy as np
from coarsening import EPSILON, random_start
from firedrake import *
from irksome import Dt
from measure import finding, interleaved, seconds
from step_costs import stepping

from firedrake_dln import DLN, AdaptiveStepper, AllenCahn, FreeEnergy, ModifiedDLN, TimeStepper, integrate


def coarsening(constraint: str = "", **keywords: Any) -> AdaptiveStepper:
    """Allen-Cahn on 40,000 unknowns, once the phases have separated. A multiplier may hold the mass or its rate."""
    u = random_start(100)
    V = u.function_space()
    integrate(
        AdaptiveStepper(
            TimeStepper(AllenCahn(u, EPSILON).form, ModifiedDLN(), Constant(0.0), Constant(0.01), u), rtol=1e-2
        ),
        8.0,
    )
    F = AllenCahn(u, EPSILON).form
    if constraint:
        mean, z = Constant(assemble(u * dx) / (2 * pi) ** 2), Function(V * FunctionSpace(V.mesh(), "R", 0))
        z.sub(0).assign(u)
        u, (c, multiplier), (v, w) = z, split(z), TestFunctions(z.function_space())
        F = variation(c, v) + (Dt(c) - multiplier) * v * dx + (Dt(c) if constraint == "rate" else c - mean) * w * dx
    stepper = AdaptiveStepper(TimeStepper(F, ModifiedDLN(), Constant(0.0), Constant(0.01), u, **keywords), rtol=1e-4)
    integrate(stepper, 1e9, callbacks=lambda s: s.num_steps == 15)
    return stepper


def variation(c: Any, v: Any) -> Form:
    """The variation of the Allen-Cahn energy in one field of a mixed space."""
    return FreeEnergy(EPSILON**2 / 2 * inner(grad(c), grad(c)) * dx, (c**2 - 1) ** 2 / 4 * dx).variation(c, v)


def cavity(mesh: Mesh, is_closed: bool = True, method: Any = None, **keywords: Any) -> Any:
    """Navier-Stokes with Taylor-Hood elements and the viscosity 0.01, under a lid that starts smoothly."""
    Z, x = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    z, t, walls = Function(Z), Constant(0.0), 2 * len(x)
    (u, p), (v, q) = split(z), TestFunctions(Z)
    F = (inner(Dt(u) + dot(grad(u), u), v) + 0.01 * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
    lid = as_vector([np.prod([4 * x[i] * (1 - x[i]) for i in range(len(x) - 1)]) * tanh(2 * t), *[0] * (len(x) - 1)])
    bcs = [
        DirichletBC(Z.sub(0), lid, walls),
        DirichletBC(Z.sub(0), 0, list(range(1, walls if is_closed else walls - 1))),
    ]
    if is_closed:
        keywords["nullspace"] = [(1, VectorSpaceBasis(constant=True, comm=mesh.comm))]
    stepper = TimeStepper(F, method or DLN(), t, Constant(0.02), z, bcs=bcs, **keywords)
    return stepper if method else AdaptiveStepper(stepper, 1e-4)


def cliffs() -> None:
    """A solver option, bounds, a Real multiplier and a nullspace, each against the plain problem."""
    cases = {
        "CG with Jacobi": ({"solver_parameters": {"ksp_type": "cg", "pc_type": "jacobi"}}, 1.5),
        "snes_rtol": ({"solver_parameters": {"snes_rtol": 1e-4}}, 2),
        "bounds": ({"bounds": (-0.98, 0.98)}, 3),
        "a Real multiplier of the mass": ({"constraint": "mass"}, 2),
        "a Real multiplier of its rate": ({"constraint": "rate"}, 2),
    }
    steppers = {name: coarsening(**keywords) for name, (keywords, _) in {"plain": ({}, 1), **cases}.items()}
    rounds = interleaved({name: partial(seconds, stepping(stepper, 30)) for name, stepper in steppers.items()})
    for name, (_, target) in cases.items():
        finding(f"Allen-Cahn with {name}: times slower", [row[name] / row["plain"] for row in rounds], at_most=target)
    steppers = {name: cavity(UnitSquareMesh(56, 56), name == "closed") for name in ("open", "closed")}
    rounds = interleaved({name: partial(seconds, stepping(stepper, 10)) for name, stepper in steppers.items()})
    finding("Navier-Stokes with a nullspace: times slower", [r["closed"] / r["open"] for r in rounds], at_most=1.2)


def loose_tolerances() -> None:
    """Coarsening to t = 320 at ever looser tolerances."""

    def run(rtol: float) -> None:
        u = random_start(100)
        stepper = TimeStepper(AllenCahn(u, EPSILON).form, ModifiedDLN(), Constant(0.0), Constant(0.01), u)
        result = integrate(AdaptiveStepper(stepper, rtol=rtol), 320.0, record_energy=False)
        print(f"rtol {rtol:g}: {result!r}")

    times = [seconds(lambda rtol=rtol: run(rtol)) for rtol in (3e-4, 7e-4, 1.5e-3, 3.6e-3, 1e-2, 3e-2, 1e-1)]
    print("seconds:", np.round(times, 2))
    finding("a looser tolerance over the fastest tighter one", max(times / np.minimum.accumulate(times)), at_most=1.3)
