"""One small gradient flow of each kind."""

from types import SimpleNamespace as Flow

from firedrake import *
from irksome import Dt
from support import interval, slow

from firedrake_dln import *


def gradient(u, weight=0.01):
    return weight / 2 * inner(grad(u), grad(u)) * dx


def pair(start):
    V, x = interval(8)
    z = Function(V * V)
    z.sub(0).interpolate(start(x))
    return z, split(z), TestFunctions(z.function_space())


def relaxing(u, energy, conserved=None):
    v = TestFunction(u.function_space())
    return Flow(u=u, F=inner(Dt(u), v) * dx + energy.variation(u, v), energy=energy, conserved=conserved)


def cahn_hilliard(**keywords):
    z, (c, _), _ = pair(lambda x: 0.3 * cos(pi * x) + 0.1)
    model = CahnHilliard(z, 0.1, **{"mobility": 0.1, **keywords})
    return Flow(u=z, F=model.form, energy=model.energy, conserved=c * dx)


def variable_mobility():
    return cahn_hilliard(mobility=lambda c: 0.1 / (1 + c**2))


def wall():
    z, (c, mu), (q, w) = pair(lambda x: 0.3 * cos(pi * x))
    energy = FreeEnergy(gradient(c), (c**2 - 1) ** 2 / 4 * dx + 0.002 * (c**3 / 3 - c) * ds(1))
    F = Dt(c) * q * dx + 0.01 * inner(grad(mu), grad(q)) * dx + energy.variation(c, w) - mu * w * dx
    return Flow(u=z, F=F, energy=energy, conserved=c * dx)


def ginzburg_landau():
    V = VectorFunctionSpace(UnitIntervalMesh(8), "CG", 1, dim=2)
    (x,) = SpatialCoordinate(V.mesh())
    u = Function(V).interpolate(as_vector([0.5 * cos(pi * x), 0.3 * cos(2 * pi * x)]))
    model = AllenCahn(u, 0.1, mobility=2.0)
    return Flow(u=u, F=model.form, energy=model.energy, conserved=None)


def grains():
    z, (a, b), _ = pair(lambda x: 0.5 + 0.3 * cos(pi * x))
    z.sub(1).assign(0.4)
    wells = (a**2 - 1) ** 2 / 4 + (b**2 - 1) ** 2 / 4 + 1.5 * a**2 * b**2
    return relaxing(z, FreeEnergy(gradient(a) + gradient(b), wells * dx))


def mixing_energy(c):
    return c * ln(c) + (1 - c) * ln(1 - c) + 2.5 * c * (1 - c)


def flory_huggins():
    z, (c, _), _ = pair(lambda x: 0.5 + 0.2 * cos(pi * x))
    model = CahnHilliard(z, 0.1, mobility=0.1, potential=mixing_energy)
    return Flow(u=z, F=model.form, energy=model.energy, conserved=c * dx)


def slope_selection():
    h, (height, curvature), (v, q) = pair(lambda x: 0.2 * cos(pi * x) + 1)
    energy = FreeEnergy(0.01 * curvature**2 / 2 * dx, 0.3 * (height.dx(0) ** 2 - 1) ** 2 / 4 * dx)
    F = Dt(height) * v * dx + energy.variation(height, v) + 0.01 * inner(grad(curvature), grad(v)) * dx
    return Flow(u=h, F=F + (inner(grad(height), grad(q)) - curvature * q) * dx, energy=energy, conserved=height * dx)


def swift_hohenberg():
    z, (u, w), (v, q) = pair(lambda x: 0.3 * cos(2 * pi * x))
    energy = FreeEnergy(w**2 / 2 * dx, (u**4 / 4 - 0.3 * u**2 / 2) * dx)
    F = Dt(u) * v * dx + energy.variation(u, v) + (w * v - 0.02 * inner(grad(w), grad(v))) * dx
    return Flow(u=z, F=F + (u * q - 0.02 * inner(grad(u), grad(q)) - w * q) * dx, energy=energy, conserved=None)


FLOWS = [
    cahn_hilliard,
    slow(variable_mobility),
    slow(wall),
    slow(ginzburg_landau),
    slow(grains),
    flory_huggins,
    slow(slope_selection),
    slow(swift_hohenberg),
]
