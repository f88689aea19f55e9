"""A bubble rises through a heavier liquid: Cahn-Hilliard and Navier-Stokes, on a mesh that follows the bubble.

It is case 1 of Hysing and others, Int. J. Numer. Meth. Fluids 60 (2009), in the right half of their box. The densities
differ and gravity does work, so no energy law is promised.
"""

import argparse

import numpy as np
from firedrake import *
from helpers.flags import parse
from helpers.pictures import new_figure, report, save, show_mesh
from irksome import Dt

from firedrake_dln import DLN, AdaptiveStepper, FreeEnergy, RemeshingStepper, TimeStepper, integrate

#: What codes with a sharp interface agree on.
PUBLISHED = {"largest rise velocity": 0.2417, "least circularity": 0.9013, "centre of mass at t = 3": 1.081}

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--levels", type=int, default=3, help="each one halves the finest cells and the interface's width")
parser.add_argument("--end-time", type=float, default=3.0)
args = parse(parser, picture="rising_bubble.png")
epsilon = Constant(0.08 / 2**args.levels)


def inside(c: Function) -> Function:
    """Return a smooth step from 0 in the liquid, where c = -1, to 1 in the bubble."""
    c = max_value(min_value(c, 1), -1)
    return (2 + 3 * c - c**3) / 4


def build(mesh: Mesh) -> AdaptiveStepper:
    """The whole model on one mesh: the phase c, its chemical potential μ, the velocity u and the pressure p."""
    P2, (x, y) = FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)
    Z = P2 * P2 * VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
    z = Function(Z)
    z.sub(0).interpolate(tanh((0.25 - sqrt(x**2 + (y - 0.5) ** 2)) / (sqrt(2) * epsilon)))
    (c, mu, u, p), (q, w, v, r) = split(z), TestFunctions(Z)

    tension = 24.5 * 3 / (2 * sqrt(2))
    energy = FreeEnergy(
        tension * epsilon / 2 * inner(grad(c), grad(c)) * dx, tension / epsilon * (c**2 - 1) ** 2 / 4 * dx
    )
    density, viscosity, mobility = 1000 - 900 * inside(c), 10 - 9 * inside(c), 1e-3 * epsilon
    F = (Dt(c) * q - c * dot(u, grad(q)) + mobility * inner(grad(mu), grad(q)) - mu * w) * dx + energy.variation(c, w)
    F += density * inner(Dt(u) + dot(grad(u), u) + as_vector([0, 0.98]), v) * dx(degree=5)
    F += (2 * viscosity * inner(sym(grad(u)), grad(v)) + c * dot(grad(mu), v)) * dx(degree=5)
    F -= (p * div(v) + r * div(u)) * dx

    no_slip, free_slip = DirichletBC(Z.sub(2), 0, (3, 4)), DirichletBC(Z.sub(2).sub(0), 0, (1, 2))
    constant_pressure = MixedVectorSpaceBasis(Z, [*Z.subspaces[:3], VectorSpaceBasis(constant=True, comm=mesh.comm)])
    stepper = TimeStepper(
        F, DLN(), Constant(0.0), Constant(1e-3), z, bcs=[no_slip, free_slip], nullspace=constant_pressure
    )
    return AdaptiveStepper(stepper, tol=[3e-4, np.inf, 3e-4, np.inf])


rows = []


def measure(time: float, z: Function) -> None:
    """Keep the benchmark's figures, and the mass."""
    c, _, u, _ = z.subfunctions
    y, dq = SpatialCoordinate(c.function_space().mesh())[1], dx(degree=6)
    area, perimeter = assemble(inside(c) * dq), assemble(sqrt(inner(grad(inside(c)), grad(inside(c)))) * dq)
    rise, centre = (assemble(quantity * inside(c) * dq) / area for quantity in (u[1], y))
    rows.append((time, rise, sqrt(2 * pi * area) / perimeter, centre, assemble(c * dx)))


stepper = RemeshingStepper(build, RectangleMesh(4, 16, 0.5, 2), args.levels)
result = integrate(stepper, args.end_time, output=measure, output_times=np.linspace(0, 3, 61), progress=True)

times, rises, circularities, centres, masses = np.transpose(rows)
ours = dict(zip(PUBLISHED, (rises.max(), circularities.min(), centres[-1]), strict=True))
report(f"{result!r}\nthe mass has changed by {np.ptp(masses):.1e}")
for name, value in ours.items():
    report(f"{name}: {value:.4f}, published {PUBLISHED[name]} ({value / PUBLISHED[name] - 1:+.1%})")

figure, (shape, *panels) = new_figure(3)
show_mesh(shape, stepper.u0.sub(0), f"t = {result.t:g}", (-0.5, 0.5, centres[-1] - 0.5, centres[-1] + 0.5), mirrors="x")
for axes, values, name, time in zip(panels, (rises, circularities), PUBLISHED, (0.92, 1.9), strict=False):
    axes.plot(times, values, label="DLN")
    axes.plot(time, PUBLISHED[name], "ko", label="published")
    axes.set(xlabel="t", ylabel=name.split(maxsplit=1)[1])
    axes.legend()
save(figure, args.picture)
