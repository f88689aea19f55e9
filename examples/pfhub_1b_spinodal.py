"""PFHub benchmark 1b: spinodal decomposition under the Cahn-Hilliard equation, with no flux through the walls."""

import argparse

import numpy as np
from firedrake import *
from helpers.flags import parse, writable
from helpers.pictures import new_figure, report, save, save_energy_csv, show_field

from firedrake_dln import AdaptiveStepper, CahnHilliard, TimeStepper, VariableOrder, integrate

#: The lowest and highest energy at some times, among the public uploads to PFHub (NIST and CHiMaD).
PUBLIC_RANGE = {
    1: (318.83, 318.84),
    5: (316.99, 317.02),
    10: (304.08, 304.18),
    20: (203, 212),
    100: (115.6, 131.6),
    1000: (70, 74.4),
    10000: (38.6, 42.8),
}


def spinodal(cells: int = 80) -> tuple[Function, CahnHilliard]:
    """Return the start value and the model."""
    V = FunctionSpace(SquareMesh(cells, cells, 200, quadrilateral=True), "CG", 2)
    x, y = SpatialCoordinate(V.mesh())
    ripple = cos(0.105 * x) * cos(0.11 * y) + (cos(0.13 * x) * cos(0.087 * y)) ** 2
    ripple += cos(0.025 * x - 0.15 * y) * cos(0.07 * x - 0.02 * y)
    z = Function(V * V)
    z.sub(0).interpolate(0.5 + 0.01 * ripple)
    return z, CahnHilliard(z, sqrt(2), mobility=5, potential=lambda c: 5 * (c - 0.3) ** 2 * (0.7 - c) ** 2)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=80, help="Q2 cells along each side")
    parser.add_argument("--end-time", type=float, default=10_000)
    parser.add_argument("--tol", type=float, default=3e-3, help="the tolerance of each step's L2 error")
    parser.add_argument("--csv", type=writable, default="free_energy_1b.csv")
    args = parse(parser, picture="pfhub_1b.png")

    z, model = spinodal(args.cells)
    c, t, dt = z.sub(0), Constant(0.0), Constant(0.1)
    mass, energies = assemble(c * dx), {}

    def measure(time: float, field: Function) -> None:
        """Keep the energy at a time of the table."""
        energies[time] = assemble(replace(model.energy.form, {z: field}))

    stepper = AdaptiveStepper(TimeStepper(model.form, VariableOrder(), t, dt, z), args.tol)
    result = integrate(stepper, args.end_time, output=measure, output_times=PUBLIC_RANGE, progress=True)

    mass_change = abs(assemble(c * dx) / mass - 1)
    report(f"{result.steps} steps, {result.rejections} rejections; mass {mass:.4f}, changed by {mass_change:.1e}")
    for time, energy in energies.items():
        report(f"t = {time:<6g} energy {energy:8.3f}   public codes {PUBLIC_RANGE[time][0]} to {PUBLIC_RANGE[time][1]}")
    save_energy_csv(args.csv, result)

    figure, (field_axes, energy_axes) = new_figure(2)
    show_field(field_axes, c, f"c at t = {result.t:g}")
    energy_axes.loglog(result.times, result.energies, label="variable order")
    ranges = np.reshape([PUBLIC_RANGE[time] for time in energies], (-1, 2)).T
    energy_axes.plot(list(energies), ranges.T, "k_", label=["public codes", None])
    energy_axes.set(xlabel="t", ylabel="free energy")
    energy_axes.legend()
    save(figure, args.picture)
