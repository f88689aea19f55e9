"""PFHub benchmark 8b: 25 nuclei grow on a periodic square, and the solid fraction follows Avrami's law."""

import argparse

import numpy as np
from firedrake import *
from helpers.flags import parse, writable
from helpers.pictures import new_figure, report, save, save_energy_csv, show_mesh

from firedrake_dln import AdaptiveStepper, AllenCahn, RemeshingStepper, TimeStepper, VariableOrder, integrate

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--side", type=float, default=500.0, help="of the square; the nuclei keep their density")
parser.add_argument("--end-time", type=float, default=200.0)
parser.add_argument("--csv", type=writable, default="free_energy_8b.csv")
args = parse(parser, picture="pfhub_8b.png")
side, drive = args.side, 1 / (3 * sqrt(2))
centres = np.random.default_rng(0).uniform(0, side, (round(25 * (side / 500) ** 2), 2))


def build(mesh: Mesh) -> AdaptiveStepper:
    """The model on one mesh. Each nucleus has the radius 2.2, where the critical one is 1."""
    V = FunctionSpace(mesh, "CG", 2)
    nodes = Function(VectorFunctionSpace(mesh, "CG", 2)).interpolate(SpatialCoordinate(mesh)).dat.data_ro
    distances = (np.hypot(*((nodes - centre + side / 2) % side - side / 2).T) for centre in centres)
    phi = Function(V)
    phi.dat.data[:] = np.minimum(sum((1 - np.tanh((r - 2.2) / np.sqrt(2))) / 2 for r in distances), 1)
    model = AllenCahn(phi, 1, potential=lambda p: p**2 * (1 - p) ** 2 - drive * p**3 * (10 - 15 * p + 6 * p**2))
    return AdaptiveStepper(TimeStepper(model.form, VariableOrder(), Constant(0.0), Constant(0.01), phi), tol=2e-2)


stepper = RemeshingStepper(build, PeriodicSquareMesh(round(side / 25), round(side / 25), side), levels=4)
times, fractions = np.linspace(0, args.end_time, 41)[1:], []
figure, (field_axes, fraction_axes, avrami_axes) = new_figure(3)


def measure(time: float, phi: Function) -> None:
    """Keep the solid fraction, and draw the field once."""
    fractions.append(assemble(phi * dx) / side**2)
    if len(fractions) == 8:
        show_mesh(field_axes, 2 * phi - 1, f"φ at t = {time:g}", (0, side, 0, side))


result = integrate(stepper, args.end_time, output=measure, output_times=times, progress=True)
# Avrami's law is Y = 1 - exp(-K tⁿ), with n = 2 for nuclei that are all there at the start.
solid = np.array(fractions)
fitted = (solid > 0.05) & (solid < 0.9)
extended = -np.log(1 - solid[fitted])
exponent, offset = np.polyfit(np.log(times[fitted]), np.log(extended), 1)
report(f"{result!r}\nsolid fraction {solid[-1]:.3f}, Avrami exponent {exponent:.2f}")

fraction_axes.plot(times, solid)
fraction_axes.set(xlabel="t", ylabel="solid fraction Y")
avrami_axes.loglog(times[fitted], extended, "o", times[fitted], np.exp(offset) * times[fitted] ** exponent, "k")
avrami_axes.set(xlabel="t", ylabel="-ln(1 - Y)", title=f"exponent {exponent:.2f}")
avrami_axes.tick_params(axis="x", which="minor", labelsize="x-small")
save_energy_csv(args.csv, result)
save(figure, args.picture)
