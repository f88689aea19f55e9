"""PFHub benchmark 8a: a seed just below the critical radius of 5 dissolves, and one just above it grows."""

import argparse

from firedrake import *
from helpers.flags import parse, writable
from helpers.pictures import new_figure, report, save, save_energy_csv, show_field

from firedrake_dln import AdaptiveStepper, AllenCahn, TimeStepper, VariableOrder, integrate

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=125, help="Q2 cells along each side")
parser.add_argument("--side", type=float, default=100.0, help="of the periodic square")
parser.add_argument("--end-time", type=float, default=200.0)
args = parse(parser, picture="pfhub_8a.png")
tables = {seed: writable(f"free_energy_8a_{seed}.csv") for seed in (4.95, 5.0, 5.05)}

mesh = PeriodicSquareMesh(args.cells, args.cells, args.side, quadrilateral=True)
V = FunctionSpace(mesh, "CG", 2)
x, y = SpatialCoordinate(mesh)
distance = sqrt((x - args.side / 2) ** 2 + (y - args.side / 2) ** 2)
phi, drive = Function(V), sqrt(2) / 30
model = AllenCahn(phi, 1, potential=lambda p: p**2 * (1 - p) ** 2 - drive * p**3 * (10 - 15 * p + 6 * p**2))

figure, (field_axes, radius_axes, energy_axes) = new_figure(3)
results, radii = {}, {}
for seed in tables:
    phi.interpolate((1 - tanh((distance - seed) / sqrt(2))) / 2)
    stepper = AdaptiveStepper(TimeStepper(model.form, VariableOrder(), Constant(0.0), Constant(0.01), phi), tol=1e-5)
    radii[seed] = history = []
    results[seed] = result = integrate(
        stepper, args.end_time, callbacks=lambda _, to=history: to.append(sqrt(abs(assemble(phi * dx)) / pi))
    )
    report(f"seed {seed}: radius {history[-1]:.3f} at t = {result.t:g}, after {result.steps} steps")
    save_energy_csv(tables[seed], result)
    radius_axes.plot(result.times, history, label=f"seed {seed}")
    energy_axes.plot(result.times, result.energies)

show_field(field_axes, phi, f"seed {seed} at t = {result.t:g}")
radius_axes.set(xlabel="t", ylabel="radius of a disc of the same area")
radius_axes.legend()
energy_axes.set(xlabel="t", ylabel="free energy")
save(figure, args.picture)
