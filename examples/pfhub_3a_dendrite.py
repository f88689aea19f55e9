"""PFHub benchmark 3a: a crystal grows into an undercooled melt, on a mesh that follows it."""

import argparse

import numpy as np
from firedrake import *
from helpers.flags import parse, writable
from helpers.pictures import new_figure, report, save, save_csv, show_mesh
from irksome import Dt

from firedrake_dln import AdaptiveStepper, RemeshingStepper, TimeStepper, VariableOrder, integrate

#: The tip and the solid area at some times, from finite differences, extrapolated from three spacings.
REFERENCE = {100: (36.4, 812), 250: (66.3, 1893), 500: (113.6, 4128), 1000: (197.7, 9740), 1500: (274.7, 16400)}
DIFFUSIVITY, COUPLING = 10, 10 / 0.6267


def anisotropy(phi: Function) -> tuple:
    """Return ``1 + 0.05 cos 4ψ`` and its derivative, where ψ is the direction of ∇φ. It fades where φ is flat."""
    x, y = grad(phi)
    fourth = (x**2 + y**2) ** 2 + 1e-10
    return 1 + 0.05 * (x**4 - 6 * x**2 * y**2 + y**4) / fourth, -0.8 * x * y * (x**2 - y**2) / fourth


def crystal(mesh: Mesh, degree: int = 2) -> AdaptiveStepper:
    """The whole model on one mesh: the phase φ, and the temperature U."""
    V = FunctionSpace(mesh, "CG", degree)
    z, x = Function(V * V), SpatialCoordinate(mesh)
    z.sub(0).interpolate(-tanh((sqrt(dot(x, x)) - 8) / sqrt(2)))
    z.sub(1).assign(-0.3)
    (phi, U), (v, w) = split(z), TestFunctions(z.function_space())
    a, slope = anisotropy(phi)
    force = (phi - COUPLING * U * (1 - phi**2)) * (1 - phi**2)
    flux = a**2 * grad(phi) + a * slope * perp(grad(phi))
    F = ((a**2 * Dt(phi) - force) * v + inner(flux, grad(v))) * dx(degree=2 * degree)
    F += ((Dt(U) - Dt(phi) / 2) * w + DIFFUSIVITY * inner(grad(U), grad(w))) * dx
    return AdaptiveStepper(TimeStepper(F, VariableOrder(), Constant(0.0), Constant(0.01), z))


def tip_and_area(z: Function) -> tuple[float, float]:
    """Return where φ changes its sign on the x axis, and the solid area."""
    phi, mesh = z.sub(0), z.sub(0).function_space().mesh()
    x, y = (
        Function(phi.function_space()).interpolate(coordinate).dat.data_ro for coordinate in SpatialCoordinate(mesh)
    )
    near = (y < 1e-9) & (abs(phi.dat.data_ro) < 0.9)
    places, phases = np.hstack(mesh.comm.allgather([x[near], phi.dat.data_ro[near]]))
    return np.interp(0, np.arctanh(np.sort(phases)), places[np.argsort(phases)]), assemble((phi + 1) / 2 * dx)


def free_energy(z: Function) -> float:
    """Return PFHub's free energy."""
    phi, U = split(z)
    bulk = -(phi**2) / 2 + phi**4 / 4 + COUPLING * U * phi * (1 - 2 / 3 * phi**2 + phi**4 / 5)
    return assemble((anisotropy(phi)[0] ** 2 * inner(grad(phi), grad(phi)) / 2 + bulk) * dx(degree=4))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--end-time", type=float, default=1500)
    parser.add_argument("--accurate", action="store_true", help="cubic elements, in place of quadratic ones")
    parser.add_argument("--csv", type=writable, default="pfhub_3a.csv")
    args = parse(parser, picture="pfhub_3a.png")

    rows = []

    def measure(time: float, z: Function) -> None:
        """Keep PFHub's columns."""
        tip, area = tip_and_area(z)
        rows.append((time, free_energy(z), area / 960**2, tip))

    base = SquareMesh(12, 12, 960, diagonal="crossed")  # Diagonals that all lean one way would steer the crystal.
    stepper = RemeshingStepper(lambda mesh: crystal(mesh, 3 if args.accurate else 2), base, levels=5)
    result = integrate(stepper, args.end_time, output=measure, output_times=np.arange(0, 1501, 50), progress=True)

    report(repr(result))
    errors = {}
    for time, _, fraction, tip in rows:
        if time in REFERENCE:
            area = fraction * 960**2
            errors[time] = tip_error, area_error = np.divide((tip, area), REFERENCE[time]) - 1
            report(f"t = {time:<5g} tip {tip:6.1f} ({tip_error:+.1%})   area {area:6.0f} ({area_error:+.1%})")
    save_csv(args.csv, ["time", "free_energy", "solid_fraction", "tip_position"], rows)

    figure, (whole, close, history) = new_figure(3)
    tip = rows[-1][3]
    show_mesh(whole, stepper.u0.sub(0), f"the crystal at t = {result.t:g}", (-1.2 * tip, 1.2 * tip) * 2, mirrors="xy")
    show_mesh(close, stepper.u0.sub(0), "its tip", (tip - 60, tip + 40, -50, 50), mirrors="xy")
    history.plot([row[0] for row in rows], [row[3] for row in rows], label="variable order")
    history.plot(list(errors), [REFERENCE[time][0] for time in errors], "ko", label="reference")
    history.set(xlabel="t", ylabel="tip")
    history.legend()
    save(figure, args.picture)
