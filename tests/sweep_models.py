"""The models of the sweep. Each is written in any units, through Constants, so that a draw compiles nothing new."""

from dataclasses import dataclass, field

import numpy as np
from firedrake import *
from irksome import Dt

from firedrake_dln import FreeEnergy


@dataclass
class Model:
    u: Function
    F: object
    #: The unit of each field.
    units: list
    keywords: dict = field(default_factory=dict)
    has_energy: bool = True
    #: The fields to compare. A multiplier is only as good as a difference quotient.
    compared: tuple = (0,)
    conserved: object = None


class Setting:
    """A mesh and a clock in some units. `x` and `s` are the place and the time without units."""

    def __init__(
        self, cells, dimension, degree, boundary, length=1.0, time=1.0, size=1.0, density=1.0, comm=COMM_WORLD
    ):
        self.mesh = (IntervalMesh, SquareMesh, CubeMesh)[dimension - 1](*[cells] * dimension, length, comm=comm)
        self.L, self.T, self.U, self.E = map(Constant, (length, time, size, density))
        self.t, self.dt, self.boundary, self.size = Constant(0.0), Constant(time), boundary, size
        self.x, self.s = SpatialCoordinate(self.mesh) / self.L, self.t / self.T
        self.V = FunctionSpace(self.mesh, "CG", degree)
        self.wave = 0.1 + 0.4 * cos(pi * self.x[0]) * cos(pi * self.x[dimension - 1])

    def energy(self, c, extra=0):
        c = c / self.U
        quadratic = self.E * (0.02 * self.L**2 * inner(grad(c), grad(c)) / 2 + extra) * dx
        return FreeEnergy(quadratic, self.E * (c**2 - 1) ** 2 / 4 * dx, -self.E * c**2 / 2 * dx)

    def bcs(self, V, start):
        rate = Constant({"none": 0.0, "fixed": 0.0, "moving": 1.0}[self.boundary])
        return [] if self.boundary == "none" else [DirichletBC(V, start * (1 + rate * sin(self.s) ** 2), 1)]


def allen_cahn(s):
    u, v = Function(s.V).interpolate(s.U * s.wave), TestFunction(s.V)
    F = s.E * s.T / s.U**2 * Dt(u) * v * dx + s.energy(u).variation(u, v)
    return Model(u, F, [s.size], {"bcs": s.bcs(s.V, s.U * s.wave)})


def bounded(s):
    model = allen_cahn(s)
    model.keywords["bounds"] = tuple(Function(s.V).assign(bound * s.size) for bound in (-0.32, 0.7))
    return model


def mass_keeping(s):
    z = Function(s.V * FunctionSpace(s.mesh, "R", 0))
    z.sub(0).interpolate(s.U * s.wave)
    (u, multiplier), (v, w) = split(z), TestFunctions(z.function_space())
    mean = Constant(assemble(u * dx) / assemble(Constant(1.0) * dx(s.mesh)))
    F = (s.E * s.T / s.U**2 * Dt(u) - multiplier) * v * dx + s.energy(u).variation(u, v) + (u - mean) * w * dx
    return Model(z, F, [s.size, float(s.E) / s.size], conserved=u * dx)


def cahn_hilliard(s):
    z = Function(s.V * s.V)
    z.sub(0).interpolate(s.U * s.wave)
    (c, mu), (q, w) = split(z), TestFunctions(z.function_space())
    mobility = 0.05 * s.L**2 * s.U**2 / (s.E * s.T)
    F = (Dt(c) * q + mobility * inner(grad(mu), grad(q)) - mu * w) * dx + s.energy(c).variation(c, w)
    bcs = s.bcs(z.function_space().sub(0), s.U * s.wave)
    return Model(z, F, [s.size, float(s.E) / s.size], {"bcs": bcs}, conserved=None if bcs else c * dx)


def elastic(s):
    """A phase field that swells, with the displacement as an algebraic field."""
    z = Function(s.V * VectorFunctionSpace(s.mesh, "CG", 1))
    z.sub(0).interpolate(s.U * s.wave)
    (c, d), (v, w) = split(z), TestFunctions(z.function_space())
    strain = sym(grad(d)) - 0.3 * c / s.U * Identity(len(d))
    F = s.E * s.T / s.U**2 * Dt(c) * v * dx + s.energy(c, inner(strain, strain)).variation((c, d), (v, w))
    Z = z.function_space()
    return Model(
        z,
        F,
        [s.size, float(s.L)],
        {"bcs": [DirichletBC(Z.sub(1), 0, 2), *s.bcs(Z.sub(0), s.U * s.wave)]},
        compared=(0, 1),
    )


def flow(s):
    """A lid that starts smoothly. Without Dirichlet data on the far wall there is no nullspace."""
    Z = VectorFunctionSpace(s.mesh, "CG", 2) * FunctionSpace(s.mesh, "CG", 1)
    z, speed, x = Function(Z), s.L / s.T, s.x
    (u, p), (v, q) = split(z), TestFunctions(Z)
    F = (
        s.E * inner(Dt(u) + dot(grad(u), u), v)
        + 0.02 * s.E * s.L * speed * inner(grad(u), grad(v))
        - p * div(v)
        - q * div(u)
    )
    bump = np.prod([4 * x[i] * (1 - x[i]) for i in range(1, len(u))])
    lid = as_vector([0, speed * bump * sin(2 * s.s) ** 2, 0][: len(u)])
    walls = [wall for wall in range(2, 2 * len(u) + 1) if wall > 2 or s.boundary != "none"]
    keywords = {"bcs": [DirichletBC(Z.sub(0), lid, 1), DirichletBC(Z.sub(0), 0, walls)]}
    if s.boundary != "none":
        keywords["nullspace"] = MixedVectorSpaceBasis(Z, [Z.sub(0), VectorSpaceBasis(constant=True, comm=s.mesh.comm)])
    return Model(z, F * dx, [float(s.L) / float(s.T), float(s.E) * (float(s.L) / float(s.T)) ** 2], keywords, False)


def mixed_heat(s):
    z = Function(FunctionSpace(s.mesh, "DG", 0) * FunctionSpace(s.mesh, "RT", 1))
    z.sub(0).interpolate(s.U * (s.wave + 1) * np.prod([sin(pi * x) for x in s.x]))
    (u, flux), (v, w) = split(z), TestFunctions(z.function_space())
    F = ((s.E * Dt(u) + div(flux)) * v + s.T / (0.05 * s.E * s.L**2) * inner(flux, w) - u * div(w)) * dx
    return Model(z, F, [s.size, s.size * float(s.E) * float(s.L) / float(s.T)], has_energy=False)


def transport(s):
    u, v = Function(s.V).interpolate(s.U * s.wave), TestFunction(s.V)
    F = (s.T * Dt(u) + 0.5 * s.L * u.dx(0) + u**3 / s.U**2) * v * dx + 0.05 * s.L**2 * inner(grad(u), grad(v)) * dx
    return Model(u, F, [s.size], {"bcs": s.bcs(s.V, s.U * s.wave)}, False)
