"""The five problems on which time is compared with accuracy. Each is ``M u' + K u + N(u) = 0``."""

from dataclasses import dataclass, field
from functools import cache

import numpy as np
from coarsening import EPSILON, random_start
from firedrake import *
from irksome import Dt
from pfhub_1b_spinodal import spinodal
from pfhub_2b_ripening import ripening

from firedrake_dln import AllenCahn


@dataclass
class Problem:
    """``F`` is the whole equation. PETSc TS gets its three parts, so that it assembles no linear term twice."""

    u: Function
    F: Form
    T: float
    mass: Form
    stiffness: Form
    nonlinear: Form
    #: The fields whose error counts, and the conditions, whose data are zero.
    judged: tuple[int, ...] = (0,)
    bcs: list = field(default_factory=list)

    def __post_init__(self) -> None:
        self._start = self.u.copy(deepcopy=True)

    def reset(self) -> None:
        """Put the start value back."""
        self.u.assign(self._start)

    def error(self, reference: Function) -> float:
        """Return the relative L² distance from a reference."""
        pairs = [(reference.subfunctions[i], self.u.subfunctions[i]) for i in self.judged]
        return float(np.linalg.norm([errornorm(*p) for p in pairs]) / np.linalg.norm([norm(p[0]) for p in pairs]))


@cache
def allen_cahn() -> Problem:
    """Allen-Cahn."""
    u = random_start(100)
    w, v = TrialFunction(u.function_space()), TestFunction(u.function_space())
    stiffness = EPSILON**2 * inner(grad(w), grad(v)) * dx
    return Problem(u, AllenCahn(u, EPSILON).form, 20.0, w * v * dx, stiffness, (u**3 - u) * v * dx)


@cache
def pfhub_1b() -> Problem:
    """PFHub 1b."""
    z, model = spinodal(50)
    (c, mu), (q, w), value = TrialFunctions(z.function_space()), TestFunctions(z.function_space()), variable(z[0])
    # With these test functions no diagonal block is singular, which suits a factorization.
    stiffness = (5 * inner(grad(mu), grad(q)) + mu * w - 2 * inner(grad(c), grad(w))) * dx
    force = diff(5 * (value - 0.3) ** 2 * (0.7 - value) ** 2, value)
    return Problem(z, model.form, 100.0, c * q * dx, stiffness, -force * w * dx)


@cache
def pfhub_2b() -> Problem:
    """PFHub 2b."""
    z, F, energy = ripening(32)
    (c, mu, *etas), (q, w, *tests) = TrialFunctions(z.function_space()), TestFunctions(z.function_space())
    mass = (c * q + sum(eta * v / 5 for eta, v in zip(etas, tests, strict=True))) * dx
    stiffness = (5 * inner(grad(mu), grad(q)) + mu * w - 3 * inner(grad(c), grad(w))) * dx
    stiffness += sum(3 * inner(grad(eta), grad(v)) for eta, v in zip(etas, tests, strict=True)) * dx
    return Problem(
        z, F, 10.0, mass, stiffness, derivative(energy.potential, z, as_vector([-w, 0, *tests])), (0, 2, 3, 4, 5)
    )


@cache
def brusselator() -> Problem:
    """Brusselator."""
    V = FunctionSpace(UnitSquareMesh(50, 50), "CG", 2)
    z, (x, y) = Function(V * V), SpatialCoordinate(V.mesh())
    z.sub(0).interpolate(1 - cos(pi * y) / 2)
    z.sub(1).interpolate(3.5 - 2.5 * cos(pi * x))
    (a, b), trial, test = split(z), TrialFunction(V * V), TestFunction(V * V)
    reaction = ((4.4 * a - 1 - a**2 * b) * test[0] + (a**2 * b - 3.4 * a) * test[1]) * dx
    F = (inner(Dt(z), test) + 0.01 * inner(grad(z), grad(test))) * dx + reaction
    return Problem(z, F, 10.0, inner(trial, test) * dx, 0.01 * inner(grad(trial), grad(test)) * dx, reaction, (0, 1))


@cache
def navier_stokes() -> Problem:
    """Navier-Stokes."""
    mesh = UnitSquareMesh(48, 48)
    Z, (x, y) = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    z, (w, r), (v, q), walls = Function(Z), TrialFunctions(Z), TestFunctions(Z), [DirichletBC(Z.sub(0), 0, (1, 2, 3))]
    # A pair of vortices runs into the bottom wall. The top is open.
    dipole = curl((x - 0.5) * exp(-((x - 0.5) ** 2 + (y - 0.45) ** 2) / 0.02))
    mass, constraint = inner(w, v) * dx, -(r * div(v) + q * div(w)) * dx
    solve(mass + constraint == inner(dipole, v) * dx, z, bcs=walls)
    z.sub(1).zero()
    u, p = split(z)
    convection = inner(dot(grad(u), u), v) * dx
    F = (inner(Dt(u), v) + 1e-3 * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx + convection
    return Problem(z, F, 2.0, mass, 1e-3 * inner(grad(w), grad(v)) * dx + constraint, convection, bcs=walls)


PROBLEMS = (allen_cahn, pfhub_1b, pfhub_2b, brusselator, navier_stokes)
