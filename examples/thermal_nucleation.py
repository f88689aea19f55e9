"""A metastable phase fluctuates with Ornstein and Zernike's structure factor. A deeper quench lets it nucleate."""

import argparse

import numpy as np
from firedrake import *
from helpers.flags import parse
from helpers.pictures import new_figure, report, save, show_field
from irksome import Dt

from firedrake_dln import Event, FreeEnergy, Langevin, TimeStepper, WhiteNoise, integrate

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=96, help="along a side; each has the width 1")
parser.add_argument("--temperature", type=float, default=0.1)
parser.add_argument("--end-time", type=float, default=400.0, help="unless a fifth has transformed by then")
parser.add_argument("--seed", type=int, default=0)
args = parse(parser, picture="thermal_nucleation.png")
cells, kT, tilt, quench_time = args.cells, args.temperature, Constant(0.05), 40.0

mesh = PeriodicSquareMesh(cells, cells, cells, quadrilateral=True)
V, lumped = FunctionSpace(mesh, "CG", 1), dx(scheme="KMV", degree=1)  # That is the five-point stencil.
u, v = Function(V).assign(-1.0), TestFunction(V)
energy = FreeEnergy(inner(grad(u), grad(u)) / 2 * lumped, ((u**2 - 1) ** 2 / 4 - tilt * u) * lumped)
F = (Dt(u) - sqrt(2 * kT) * WhiteNoise(mesh, seed=args.seed)) * v * lumped + energy.variation(u, v)
stepper = TimeStepper(F, Langevin(), Constant(0.0), Constant(0.25), u)

nodes = Function(VectorFunctionSpace(mesh, "CG", 1)).interpolate(SpatialCoordinate(mesh)).dat.data_ro
places, fractions, spectra, curvatures = tuple(np.rint(nodes).astype(int).T % cells), {}, [], []


def measure(time: float, u: Function) -> None:
    """Keep the transformed fraction, and the spectrum between the first transient and the quench."""
    grid = np.zeros((cells, cells))
    grid[places] = u.dat.data_ro
    grid = mesh.comm.allreduce(grid)
    fractions[time] = np.mean(grid > 0)
    if 5 < time <= quench_time:
        spectra.append(abs(np.fft.fft2(grid - grid.mean())) ** 2 / cells**2)
        curvatures.append(np.mean(3 * grid**2 - 1))


integrate(stepper, quench_time, output=measure)
tilt.assign(0.295)
transformed = Event(conditional(u > 0, 1, 0) / cells**2 * lumped, 0.2)
result = integrate(stepper, args.end_time, output=measure, events=transformed, progress=True)
figure, (field_axes, fraction_axes, spectrum_axes) = new_figure(3)
show_field(field_axes, u, f"u at t = {result.t:g}")
fraction_axes.plot(list(fractions), list(fractions.values()))
fraction_axes.axvline(quench_time, color="grey", linewidth=0.5)
fraction_axes.set(xlabel="t", ylabel="transformed fraction")
report(repr(result))

# Each mode holds kT / 2. The fluctuations soften the well, so its curvature is their mean of W''.
sines = 4 * np.sin(np.pi * np.arange(cells) / cells) ** 2
squares, spectrum = (sines + sines[:, None]).ravel()[1:], np.mean(spectra, axis=0).ravel()[1:]
theory, shells = kT / (np.mean(curvatures) + squares), np.array_split(np.argsort(squares), 24)
waves, measured, expected = ([part[shell].mean() for shell in shells] for part in (squares**0.5, spectrum, theory))
report(f"the structure factor is within {abs(np.divide(measured, expected) - 1).max():.1%} of the theory")
spectrum_axes.semilogy(waves, measured, "o", label="measured")
spectrum_axes.semilogy(waves, expected, "k", label="kT / (<W''> + k²)")
spectrum_axes.set(xlabel="wave number k of the stencil", ylabel="structure factor", title="before the quench")
spectrum_axes.legend()
save(figure, args.picture)
