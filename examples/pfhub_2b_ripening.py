"""PFHub benchmark 2b: Ostwald ripening, with one conserved field and four that are not, in one energy."""

import argparse

from firedrake import *
from helpers.flags import parse, writable
from helpers.pictures import new_figure, report, save, save_energy_csv, show_field
from irksome import Dt

from firedrake_dln import AdaptiveStepper, FreeEnergy, ModifiedDLN, TimeStepper, integrate

#: The energy from a cosine spectral solver, whose runs at 200² and 300² points agree to 0.003%.
REFERENCE = {0: 9023.5, 1: 3498.8, 5: 2789.3, 10: 2151.2, 20: 1434.6}


def ripening(cells: int) -> tuple[Function, Form, FreeEnergy]:
    """Return the start value, the equations and the energy."""
    V = FunctionSpace(SquareMesh(cells, cells, 200, quadrilateral=True), "CG", 2)
    z, (x, y) = Function(MixedFunctionSpace([V] * 6)), SpatialCoordinate(V.mesh())
    ripple = cos(0.105 * x) * cos(0.11 * y) + (cos(0.13 * x) * cos(0.087 * y)) ** 2
    z.sub(0).interpolate(0.5 + 0.05 * (ripple + cos(0.025 * x - 0.15 * y) * cos(0.07 * x - 0.02 * y)))
    for field, i in enumerate(map(Constant, (1, 2, 3, 4)), start=2):
        waves = cos(0.01 * i * x - 4) * cos((0.007 + 0.01 * i) * y)
        waves += cos((0.11 + 0.01 * i) * x) * cos((0.11 + 0.01 * i) * y)
        slanted = cos((0.046 + 0.001 * i) * x + (0.0405 + 0.001 * i) * y)
        slanted *= cos((0.031 + 0.001 * i) * x - (0.004 + 0.001 * i) * y)
        z.sub(field).interpolate(0.1 * (waves + 1.5 * slanted**2) ** 2)

    (c, mu, *etas), (q, w, *tests) = split(z), TestFunctions(z.function_space())
    h = sum(eta**3 * (6 * eta**2 - 15 * eta + 10) for eta in etas)
    squares = sum(eta**2 for eta in etas)
    wells = sum(eta**2 * (1 - eta) ** 2 + 5 * eta**2 * (squares - eta**2) for eta in etas)
    energy = FreeEnergy(
        quadratic=sum(3 / 2 * inner(grad(field), grad(field)) for field in (c, *etas)) * dx,
        potential=(2 * (c - 0.3) ** 2 * (1 - h) + 2 * (0.7 - c) ** 2 * h + wells) * dx(degree=4),
    )
    F = (Dt(c) * q + 5 * inner(grad(mu), grad(q)) - mu * w) * dx
    F += sum(Dt(eta) * v / 5 for eta, v in zip(etas, tests, strict=True)) * dx
    return z, F + energy.variation((c, *etas), (w, *tests)), energy


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cells", type=int, default=64, help="Q2 cells along each side")
    parser.add_argument("--end-time", type=float, default=1000)
    parser.add_argument("--rtol", type=float, default=3e-4, help="the tolerance of each step's relative error")
    parser.add_argument("--csv", type=writable, default="free_energy_2b.csv")
    args = parse(parser, picture="pfhub_2b.png")

    z, F, energy = ripening(args.cells)
    energies = {}

    def measure(time: float, field: Function) -> None:
        """Keep the energy at a time of the table."""
        energies[time] = assemble(replace(energy.form, {z: field}))

    stepper = AdaptiveStepper(TimeStepper(F, ModifiedDLN(), Constant(0.0), Constant(0.01), z), rtol=args.rtol)
    result = integrate(stepper, args.end_time, output=measure, output_times=REFERENCE, progress=True)

    report(repr(result))
    for time, value in energies.items():
        report(f"t = {time:<3g} energy {value:7.1f} ({value / REFERENCE[time] - 1:+.2%})")
    save_energy_csv(args.csv, result)

    figure, (matter, grains, history) = new_figure(3)
    show_field(matter, z.sub(0), f"c at t = {result.t:g}")
    numbers = Function(z.sub(0).function_space()).interpolate(sum(i * z[i + 1] ** 2 for i in (1, 2, 3, 4)))
    show_field(grains, numbers, "the kind of each grain", colours="viridis")
    history.loglog(result.times, result.energies, label="modified DLN")
    history.plot(list(energies)[1:], [REFERENCE[time] for time in energies][1:], "ko", label="reference")
    history.set(xlabel="t", ylabel="free energy")
    history.legend()
    save(figure, args.picture)
