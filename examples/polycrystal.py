"""Two hundred grains on twelve order parameters. Their mean area grows linearly, by von Neumann's law."""

import argparse

import numpy as np
from firedrake import *
from helpers.flags import parse
from helpers.pictures import new_figure, report, save, show_field
from irksome import Dt
from scipy.spatial import KDTree

from firedrake_dln import AdaptiveStepper, FreeEnergy, Grains, TimeStepper, VariableOrder, integrate

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--grains", type=int, default=200)
parser.add_argument("--order-parameters", type=int, default=12)
parser.add_argument("--end-time", type=float, default=250.0)
args = parse(parser, picture="polycrystal.png")
count, side, KAPPA, MOBILITY = args.order_parameters, round(22 * args.grains**0.5), 2.0, 1.0

mesh = PeriodicSquareMesh(side, side, side, quadrilateral=True)
V, lumped = VectorFunctionSpace(mesh, "CG", 1, dim=count), dx(scheme="KMV", degree=1)
eta, v = Function(V), TestFunction(V)

# The start is the Voronoi cells of random centres. Each takes the parameter whose nearest cell so far is farthest.
centres, parameters = np.random.default_rng(1).uniform(0, side, (args.grains, 2)), np.full(args.grains, -1)
tree, grid = KDTree(centres, boxsize=side), np.indices((side, side)).reshape(2, -1).T[::3]
distances, nearest = tree.query(grid, count + 4)
gaps = np.full((args.grains, args.grains), np.inf)
np.minimum.at(gaps, (nearest[:, :1], nearest), distances - distances[:, :1])
for grain, row in enumerate(np.minimum(gaps, gaps.T)):
    parameters[grain] = np.argmax([row[parameters == i].min(initial=np.inf) for i in range(count)])
nodes = Function(VectorFunctionSpace(mesh, "CG", 1)).interpolate(SpatialCoordinate(mesh)).dat.data_ro
eta.dat.data[:] = np.eye(count)[parameters[tree.query(nodes % side)[1]]]

# Fan and Chen's energy, in terms whose number grows only like that of the order parameters.
squares = inner(eta, eta)
wells = 0.25 + 0.75 * squares**2 - squares / 2 - sum(eta[i] ** 4 for i in range(count)) / 2
energy = FreeEnergy(KAPPA / 2 * inner(grad(eta), grad(eta)) * lumped, wells * lumped)
F = inner(Dt(eta), v) / MOBILITY * lumped + energy.variation(eta, v)
stepper = AdaptiveStepper(TimeStepper(F, VariableOrder(), Constant(0.0), Constant(0.01), eta), rtol=2e-3)

grains, cells = Grains(), Function(VectorFunctionSpace(mesh, "DG", 0)).interpolate(SpatialCoordinate(mesh))


def sides() -> dict[int, int]:
    """Return the number of each grain's neighbours."""
    labels = np.zeros((side, side))
    labels[tuple(cells.dat.data_ro.astype(int).T)] = grains.labels.dat.data_ro
    labels = mesh.comm.allreduce(labels).astype(int)
    pairs = np.vstack([np.column_stack([labels.ravel(), np.roll(labels, 1, axis).ravel()]) for axis in (0, 1)])
    pairs = np.unique(np.sort(pairs[(pairs[:, 0] != pairs[:, 1]) & pairs.all(axis=1)], axis=1), axis=0)
    return dict(enumerate(np.bincount(pairs.ravel(), minlength=max(grains.sizes) + 1)))


grains(stepper)
first_count = grains.count
times, counts, rates, before = np.linspace(0, args.end_time, 26)[1:], [], {}, ({}, {})
for time in times:
    integrate(stepper, time, callbacks=grains, record_energy=False)
    counts.append(grains.count)
    (old_sizes, old_sides), (sizes, now) = before, (before := (grains.sizes, sides()))
    for number in sizes.keys() & old_sizes.keys():
        if now[number] == old_sides[number] and time > times[2]:
            rates.setdefault(now[number], []).append((sizes[number] - old_sizes[number]) / times[0])

areas, shown = side**2 / np.array(counts), sorted(n for n in rates if len(rates[n]) > 4)
means, law = np.array([np.mean(rates[n]) for n in shown]), (np.array(shown) - 6) * pi * MOBILITY * KAPPA / 3
line, slope = np.polyfit(times[5:], areas[5:], 1), means @ law / (law @ law)
report(f"{grains.count} of {first_count} grains are left, and their rates are {slope:.2f} times von Neumann's")

figure, (grain_axes, area_axes, law_axes) = new_figure(3)
colours = grains.labels
colours.dat.data[:] = np.random.default_rng(0).random(2 * args.grains)[colours.dat.data_ro.astype(int)]
show_field(grain_axes, colours, f"{grains.count} grains at t = {args.end_time:g}", 400, "turbo")
grain_axes.images[0].colorbar.remove()
area_axes.plot(times, areas, "o", times[5:], np.polyval(line, times[5:]), "k")
area_axes.set(xlabel="t", ylabel="mean area")
law_axes.plot(shown, means, "o", label="measured")
law_axes.plot(shown, law, "k", label="(n - 6) π L κ / 3")
law_axes.set(xlabel="sides n", ylabel="rate of the area")
law_axes.legend()
save(figure, args.picture)
