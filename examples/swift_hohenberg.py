"""Stripes under the Swift-Hohenberg equation, whose energy holds a second derivative: w = u + Δu is a field."""

import argparse

from firedrake import *
from helpers.flags import parse
from helpers.pictures import new_figure, report, save, show_field
from irksome import Dt

from firedrake_dln import AdaptiveStepper, FreeEnergy, TimeStepper, VariableOrder, integrate

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=48, help="Q2 cells along each side; a stripe needs about six")
parser.add_argument("--end-time", type=float, default=200.0)
args = parse(parser, picture="swift_hohenberg.png")

mesh = SquareMesh(args.cells, args.cells, args.cells, quadrilateral=True)
V = FunctionSpace(mesh, "CG", 2)
x, y = SpatialCoordinate(mesh)
z = Function(V * V)
z.sub(0).interpolate(0.1 * sin(x * y / 20 + cos(x)) * cos(0.7 * y - sin(x / 3)))
(u, w), (v, q) = split(z), TestFunctions(z.function_space())

# The energy is ∫ (u + Δu)² / 2 + u⁴ / 4 - 0.3 u² / 2. Its first term varies along with w.
energy = FreeEnergy(quadratic=w**2 / 2 * dx, potential=(u**4 / 4 - 0.3 * u**2 / 2) * dx)
F = Dt(u) * v * dx + energy.variation(u, v) + (w * v - inner(grad(w), grad(v))) * dx
F += (u * q - inner(grad(u), grad(q)) - w * q) * dx

stepper = AdaptiveStepper(TimeStepper(F, VariableOrder(), Constant(0.0), Constant(0.01), z), tol=1e-3)
result = integrate(stepper, args.end_time, progress=True)
report(f"{result.steps} steps, {result.rejections} rejections; final energy {result.energies[-1]:.4f}")

figure, (field_axes, energy_axes) = new_figure(2)
show_field(field_axes, z.sub(0), f"u at t = {result.t:g}")
energy_axes.semilogx(result.times, result.energies)
energy_axes.set(xlabel="t", ylabel="energy")
save(figure, args.picture)
