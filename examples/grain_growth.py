"""Grain growth after Fan and Chen: twelve order parameters on a periodic mesh that follows the grain boundaries."""

import argparse

import numpy as np
from firedrake import *
from helpers.flags import parse
from helpers.pictures import new_figure, report, save, show_mesh
from irksome import Dt

from firedrake_dln import AdaptiveStepper, FreeEnergy, RemeshingStepper, TimeStepper, VariableOrder, integrate

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--orientations", type=int, default=12, help="the number of order parameters")
parser.add_argument("--grains", type=int, default=24)
parser.add_argument("--side", type=float, default=192.0)
parser.add_argument("--end-time", type=float, default=400.0)
args = parse(parser, picture="grain_growth.png")
count, side, KAPPA, MOBILITY = args.orientations, args.side, 2.0, 1.0
centres = np.random.default_rng(1).uniform(0, side, (args.grains, 2))


def distances(points: np.ndarray) -> np.ndarray:
    """Return the distance of each point (rows) from each centre (columns), across the periodic seams too."""
    return np.linalg.norm((points[:, None] - centres + side / 2) % side - side / 2, axis=2)


# Grains of one orientation would merge, so each takes the one whose nearest grain so far is farthest away.
orientations = np.full(len(centres), -1)
for grain, gaps in enumerate(distances(centres)):
    orientations[grain] = np.argmax([gaps[orientations == i].min(initial=np.inf) for i in range(count)])


def build(mesh: Mesh) -> AdaptiveStepper:
    """The model on one mesh. It starts from the Voronoi cells of the centres."""
    V = VectorFunctionSpace(mesh, "CG", 2, dim=count)
    eta, v = Function(V), TestFunction(V)
    nodes = Function(VectorFunctionSpace(mesh, "CG", 2)).interpolate(SpatialCoordinate(mesh)).dat.data_ro
    shares = np.exp(-0.6 * distances(nodes))
    eta.dat.data[:] = shares / shares.sum(axis=1, keepdims=True) @ np.eye(count)[orientations]

    # This is Σ (η⁴/4 - η²/2) + 1.5 Σ Σ η² η² over all pairs, in terms whose number grows only like that of the fields.
    squares = inner(eta, eta)
    wells = 0.25 + 0.75 * squares**2 - squares / 2 - sum(eta[i] ** 4 for i in range(count)) / 2
    energy = FreeEnergy(KAPPA / 2 * inner(grad(eta), grad(eta)) * dx, wells * dx(degree=4))
    F = inner(Dt(eta), v) / MOBILITY * dx + energy.variation(eta, v)
    return AdaptiveStepper(TimeStepper(F, VariableOrder(), Constant(0.0), Constant(0.05), eta), rtol=1e-3)


def draw(axes: object, time: float, eta: Function) -> None:
    """Colour each grain by its orientation."""
    pixels = (np.arange(400) + 0.5) * side / 400
    points = np.stack(np.meshgrid(pixels, pixels), axis=2).reshape(-1, 2)
    largest = PointEvaluator(eta.function_space().mesh(), points).evaluate(eta).argmax(axis=1)
    colours = {"cmap": "Paired", "vmin": -0.5, "vmax": count - 0.5}  # The same after an orientation has died out.
    axes.imshow(largest.reshape(400, 400), origin="lower", interpolation="none", extent=(0, side) * 2, **colours)
    axes.set_title(f"orientations at t = {time:g}")


stepper = RemeshingStepper(build, PeriodicSquareMesh(round(side / 16), round(side / 16), side), levels=3)
figure, (first_axes, last_axes, mesh_axes, energy_axes) = new_figure(4)
draw(first_axes, 0, stepper.u0)
result = integrate(stepper, args.end_time, progress=True)
report(repr(result))

draw(last_axes, result.t, stepper.u0)
show_mesh(mesh_axes, 4 * inner(stepper.u0, stepper.u0) - 3, "the mesh at the end", (0, side, 0, side))
energy_axes.plot(result.times, result.energies)
energy_axes.set(xlabel="t", ylabel="free energy")
save(figure, args.picture)
