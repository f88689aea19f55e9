"""Printing and drawing for the examples, on any number of ranks."""

from typing import Any

import numpy as np
from firedrake import COMM_WORLD, Function, PointEvaluator
from matplotlib.figure import Figure
from mpi4py import MPI


def report(text: str) -> None:
    """Print on rank 0."""
    if COMM_WORLD.rank == 0:
        print(text, flush=True)


def new_figure(panels: int) -> tuple[Figure, Any]:
    """Return a figure with a row of axes."""
    figure = Figure(figsize=(4.2 * panels, 3.6), layout="constrained")
    return figure, figure.subplots(1, panels)


def show_field(axes: Any, u: Function, title: str, pixels: int = 200) -> None:
    """Draw a scalar field on a rectangle. Call it on every rank."""
    mesh = u.function_space().mesh()
    corners = mesh.coordinates.dat.data_ro
    low, high = corners.min(axis=0), corners.max(axis=0)
    mesh.comm.Allreduce(MPI.IN_PLACE, low, MPI.MIN)
    mesh.comm.Allreduce(MPI.IN_PLACE, high, MPI.MAX)
    centres = (np.arange(pixels) + 0.5) / pixels
    x, y = np.meshgrid(*(a + (b - a) * centres for a, b in zip(low, high, strict=True)))
    values = PointEvaluator(mesh, np.column_stack([x.ravel(), y.ravel()])).evaluate(u).reshape(x.shape)
    shown = axes.imshow(values, origin="lower", cmap="RdBu_r", extent=(low[0], high[0], low[1], high[1]))
    axes.figure.colorbar(shown, ax=axes, shrink=0.8)
    axes.set_title(title)


def show_convergence(axes: Any, sizes: Any, errors: Any, label: str) -> float:
    """Draw errors against a step or a mesh size, and return the fitted order."""
    order = float(np.polyfit(np.log(sizes), np.log(errors), 1)[0])
    axes.loglog(sizes, errors, "o-")
    axes.set(xlabel=label, ylabel="L² error", title=f"order {order:.2f}")
    axes.set_xticks(sizes, [f"{size:.3g}" for size in sizes])
    axes.set_xticks([], minor=True)
    return order


def save(figure: Figure, path: str) -> None:
    """Write the picture on rank 0."""
    if COMM_WORLD.rank == 0:
        figure.savefig(path, dpi=100)
    report(f"saved {path}")


def save_energy_csv(path: str, result: Any) -> None:
    """Write the columns that PFHub asks for, on rank 0."""
    if COMM_WORLD.rank == 0:
        rows = [(result.start_time, result.start_energy), *zip(result.times, result.energies, strict=True)]
        np.savetxt(path, rows, fmt="%.12g", delimiter=",", header="time,free_energy", comments="")
    report(f"saved {path}")
