"""A crack grows from a notch in a sheared strip, and does not heal when the load is taken away."""

import argparse

import numpy as np
from firedrake import *
from helpers.flags import parse
from helpers.pictures import new_figure, report, save, show_field, show_mesh
from irksome import Dt

from firedrake_dln import DLN, AdaptiveStepper, RemeshingStepper, TimeStepper, integrate

WIDTH, VISCOSITY, NOTCH = 0.02, 1.0, 0.25
PEAK_TIME, END_TIME = 1.0, 1.3


def strip(mesh: Mesh) -> AdaptiveStepper:
    """The model on one mesh: the displacement w out of its plane, and the damage d, from 0 to 1."""
    V, (x, y), t = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh), Constant(0.0)
    z = Function(V * V)
    (w, d), (v, q) = split(z), TestFunctions(V * V)
    z.sub(1).interpolate(exp(-sqrt(max_value(x - NOTCH, 0) ** 2 + (y - 0.5) ** 2) / WIDTH))
    # The largest strain energy so far drives the damage. A callback updates it, and it follows the mesh by itself.
    history = Function(FunctionSpace(mesh, "DG", 0))
    history.interpolate(conditional(And(x < NOTCH, abs(y - 0.5) < WIDTH / 2), 100 / WIDTH, 0))
    strain_energy = inner(grad(w), grad(w)) / 2
    F = ((1 - d) ** 2 + 1e-4) * inner(grad(w), grad(v)) * dx
    F += (
        (VISCOSITY * Dt(d) + d / WIDTH - 2 * (1 - d) * max_value(history, strain_energy)) * q
        + WIDTH * inner(grad(d), grad(q))
    ) * dx
    load = 0.95 * min_value(1, (END_TIME - t) / (END_TIME - PEAK_TIME))
    bcs = [DirichletBC(z.function_space().sub(0), sign * load, side) for sign, side in ((-1, 3), (1, 4))]
    stepper = TimeStepper(F, DLN(), t, Constant(1e-4), z, bcs=bcs, appctx={"history": history, "energy": strain_energy})
    return AdaptiveStepper(stepper, tol=[1e-2, 3e-4])


def remember(stepper: RemeshingStepper) -> None:
    """Raise the history field to the present strain energy."""
    history = stepper.appctx["history"]
    history.interpolate(max_value(history, stepper.appctx["energy"]))


def tip(z: Function) -> float:
    """Return the largest x at which the damage is above 0.9."""
    x = SpatialCoordinate(z.sub(1).function_space().mesh())[0]
    return z.comm.allreduce(
        Function(z.sub(1).function_space()).interpolate(conditional(z[1] > 0.9, x, 0)).dat.data_ro.max(), max
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--levels", type=int, default=4, help="above 16 × 8 cells; with fewer the mesh arrests the crack"
    )
    parser.add_argument("--even", action="store_true", help="use the even mesh of the finest level")
    args = parse(parser, picture="crack.png")

    if args.even:
        stepper = strip(RectangleMesh(16 * 2**args.levels, 8 * 2**args.levels, 2, 1, diagonal="crossed"))
    else:
        stepper = RemeshingStepper(strip, RectangleMesh(16, 8, 2, 1, diagonal="crossed"), args.levels)
    times, tips = np.linspace(0, END_TIME, 27), []
    result = integrate(
        stepper,
        END_TIME,
        callbacks=remember,
        output=lambda _, z: tips.append(tip(z)),
        output_times=times,
        progress=True,
    )
    report(f"{result!r}\nthe tip is at x = {tips[0]:.3f} at first, {max(tips):.3f} at most, {tips[-1]:.3f} at the end")

    figure, (field_axes, mesh_axes, tip_axes) = new_figure(3)
    show_field(field_axes, stepper.u0.sub(1), "the damage after unloading", colours="Reds")
    show_mesh(
        mesh_axes, 2 * stepper.u0.sub(1) - 1, "the mesh at the tip", (tips[-1] - 0.25, tips[-1] + 0.25, 0.25, 0.75)
    )
    tip_axes.plot(times, tips)
    tip_axes.axvline(PEAK_TIME, color="grey", linewidth=0.5)
    tip_axes.set(xlabel="t", ylabel="tip", title="the load falls from t = 1")
    save(figure, args.picture)
