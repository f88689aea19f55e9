"""Phase separation and coarsening under the Allen-Cahn equation, from a random start, as in the paper."""

import argparse

import numpy as np
from firedrake import *
from firedrake.petsc import PETSc
from helpers.flags import parse
from matplotlib.figure import Figure

from firedrake_dln import (
    DLN,
    SAVDLN,
    AdaptiveStepper,
    AllenCahn,
    CheckpointError,
    ConvexSplittingDLN,
    ModifiedDLN,
    Output,
    Result,
    TimeStepper,
    integrate,
)

SCHEMES = {"modified": ModifiedDLN, "sav": SAVDLN, "convex": ConvexSplittingDLN, "dln": DLN}
EPSILON = 0.1


def lattice(V: FunctionSpace) -> tuple[int, tuple[np.ndarray, ...]]:
    """The P2 nodes form a square lattice. Return its width, and the row and column of each node of this rank."""
    width = round(V.dim() ** 0.5)
    x, y = (Function(V).interpolate(coordinate).dat.data_ro for coordinate in SpatialCoordinate(V.mesh()))
    return width, tuple(np.rint(coordinate * width / (2 * pi)).astype(int) % width for coordinate in (y, x))


def random_start(cells: int = 100, seed: int = 0) -> Function:
    """Noise on the periodic square. It is drawn for the whole lattice, so it does not depend on the partition."""
    V = FunctionSpace(PeriodicSquareMesh(cells, cells, 2 * pi), "CG", 2)
    width, nodes = lattice(V)
    u = Function(V, name="u")
    u.dat.data[:] = np.random.default_rng(seed).uniform(-0.05, 0.05, (width, width))[nodes]
    return u


def image(u: Function) -> np.ndarray:
    """Gather the nodal values of all ranks."""
    width, nodes = lattice(u.function_space())
    pixels = np.zeros((width, width))
    pixels[nodes] = u.dat.data_ro
    return u.comm.allreduce(pixels)


def draw(snapshots: dict[float, np.ndarray], result: Result, path: str) -> None:
    """Save the snapshots, above the energy and the step size."""
    figure = Figure(figsize=(11, 5.4), layout="constrained")
    top, bottom = figure.subfigures(2, height_ratios=(1, 1.1))
    for axes, (time, pixels) in zip(top.subplots(1, len(snapshots), squeeze=False)[0], snapshots.items(), strict=True):
        shown = axes.imshow(pixels, origin="lower", cmap="RdBu_r", vmin=-1, vmax=1)
        axes.set(title=f"t = {time:.4g}", xticks=[], yticks=[])
    top.colorbar(shown, ax=top.axes, label="u", shrink=0.8)
    energy, step = bottom.subplots(1, 2)
    energy.semilogx(result.times, result.energies)
    energy.set(xlabel="t", ylabel="energy")
    step.loglog(result.times, result.step_sizes)
    step.set(xlabel="t", ylabel="step size")
    figure.savefig(path, dpi=100)


def main() -> None:
    """Run the simulation that the flags describe."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.ArgumentDefaultsHelpFormatter)
    parser.add_argument("--scheme", choices=SCHEMES, default="modified", help="the DLN scheme")
    parser.add_argument("--theta", type=float, default=1.0, help="the method's parameter, in [0, 1]")
    stepping = parser.add_mutually_exclusive_group()
    stepping.add_argument("--tol", type=float, default=1e-6, help="the tolerance of each step's L2 error")
    stepping.add_argument("--dt", type=float, help="a constant step, in place of step control")
    parser.add_argument("--dtmax", type=float, default=0.1, help="the longest step under step control")
    parser.add_argument("--estimate", choices=("full", "paper"), default="full", help="of each step's error")
    parser.add_argument("--cells", type=int, default=100, help="cells along each side")
    parser.add_argument("--end-time", type=float, default=320.0, help="where the run ends")
    parser.add_argument("--seed", type=int, default=0, help="of the random start")
    parser.add_argument("--paraview", metavar="FILE.pvd", help="write the field there, at 101 even times")
    parser.add_argument("--checkpoint", metavar="FILE.h5", help="written every ten minutes, on Ctrl-C and at the end")
    parser.add_argument("--resume", action="store_true", help="go on from the checkpoint, if it exists")
    args = parse(parser, picture="coarsening.png")
    if args.cells < 3 or not args.end_time > 0:
        parser.error("--cells must be at least 3, and --end-time must be positive")

    u = random_start(args.cells, args.seed)
    t, dt = Constant(0.0), Constant(0.01 if args.dt is None else args.dt)
    model = AllenCahn(u, EPSILON)
    snapshots = {}

    def keep(time: float, field: Function) -> None:
        snapshots[time] = image(field)

    try:
        stepper = TimeStepper(model.form, SCHEMES[args.scheme](args.theta), t, dt, u)
        if args.dt is None:
            stepper = AdaptiveStepper(stepper, tol=args.tol, dtmin=1e-5, dtmax=args.dtmax, estimate=args.estimate)
        frames = np.linspace(0, args.end_time, 101)
        result = integrate(
            stepper,
            args.end_time,
            output=args.paraview,
            output_times=frames if args.paraview else None,
            callbacks=Output(keep, [args.end_time / share for share in (80, 32, 8, 3.2)]),
            progress=True,
            checkpoint=args.checkpoint,
            resume=args.resume,
        )
    except (ValueError, CheckpointError) as error:
        parser.error(str(error))

    keep(result.t, u)
    energy = assemble(model.energy.form)
    PETSc.Sys.Print(f"{result.reason} at t = {result.t:g}, with {u.function_space().dim()} unknowns")
    PETSc.Sys.Print(f"steps: {result.steps}\nrejections: {result.rejections}\nfinal energy: {energy:.8g}")
    if u.comm.rank == 0:
        draw(snapshots, result, args.picture)
        print(f"saved {args.picture}")


if __name__ == "__main__":
    main()
