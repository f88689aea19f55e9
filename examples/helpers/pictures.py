"""Printing and drawing for the examples, on any number of ranks."""

from itertools import product
from typing import Any

import numpy as np
from firedrake import COMM_WORLD, Function, PointEvaluator, SpatialCoordinate, VectorFunctionSpace, as_vector
from matplotlib.figure import Figure
from mpi4py import MPI
from ufl.domain import extract_unique_domain


def report(text: str) -> None:
    """Print on rank 0."""
    if COMM_WORLD.rank == 0:
        print(text, flush=True)


def new_figure(panels: int) -> tuple[Figure, Any]:
    """Return a figure with a row of axes."""
    figure = Figure(figsize=(4.2 * panels, 3.6), layout="constrained")
    return figure, figure.subplots(1, panels)


def show_field(axes: Any, u: Function, title: str, pixels: int = 200, colours: str = "RdBu_r") -> None:
    """Draw a scalar field on a rectangle. Call it on every rank."""
    mesh = u.function_space().mesh()
    corners = mesh.coordinates.dat.data_ro
    low, high = corners.min(axis=0), corners.max(axis=0)
    mesh.comm.Allreduce(MPI.IN_PLACE, low, MPI.MIN)
    mesh.comm.Allreduce(MPI.IN_PLACE, high, MPI.MAX)
    centres = (np.arange(pixels) + 0.5) / pixels
    x, y = np.meshgrid(*(a + (b - a) * centres for a, b in zip(low, high, strict=True)))
    values = PointEvaluator(mesh, np.column_stack([x.ravel(), y.ravel()])).evaluate(u).reshape(x.shape)
    shown = axes.imshow(values, origin="lower", cmap=colours, extent=(low[0], high[0], low[1], high[1]))
    axes.figure.colorbar(shown, ax=axes, shrink=0.8)
    axes.set_title(title)


def show_mesh(axes: Any, u: Any, title: str, window: tuple[float, ...], mirrors: str = "") -> None:
    """Draw a field from -1 to 1 under its triangles, mirrored at the axes x = 0 and y = 0. Call it on every rank."""
    mesh = extract_unique_domain(u)
    corners = Function(VectorFunctionSpace(mesh, "DG", 1, dim=3, variant="equispaced"))
    own = corners.interpolate(as_vector([*SpatialCoordinate(mesh), u])).dat.data_ro[corners.cell_node_map().values]
    x, y, values = np.concatenate(mesh.comm.allgather(own)).reshape(-1, 3).T
    triangles = np.arange(len(x)).reshape(-1, 3)
    for across, up in product(*([1, -1] if axis in mirrors else [1] for axis in "xy")):
        axes.tripcolor(across * x, up * y, triangles, values, shading="gouraud", cmap="RdYlBu_r", vmin=-1.6, vmax=1.6)
    axes.triplot(x, y, triangles, color="k", linewidth=0.15)
    axes.set(title=title, xlim=window[:2], ylim=window[2:], aspect="equal")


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


def save_csv(path: str, columns: list[str], rows: Any) -> None:
    """Write a table on rank 0."""
    if COMM_WORLD.rank == 0:
        np.savetxt(path, rows, fmt="%.12g", delimiter=",", header=",".join(columns), comments="")
    report(f"saved {path}")


def save_energy_csv(path: str, result: Any) -> None:
    """Write the columns that PFHub asks for."""
    rows = [(result.start_time, result.start_energy), *zip(result.times, result.energies, strict=True)]
    save_csv(path, ["time", "free_energy"], rows)
