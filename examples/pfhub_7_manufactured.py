"""PFHub benchmark 7: the orders in space and time, on a manufactured solution of the Allen-Cahn equation."""

import argparse

from firedrake import *
from helpers.flags import parse, writable
from helpers.pictures import new_figure, report, save, save_energy_csv, show_convergence, show_field
from irksome import Dt, expand_time_derivatives

from firedrake_dln import AllenCahn, ModifiedDLN, Result, TimeStepper, integrate

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, nargs="+", default=[80, 120, 160], help="Q2 cells along x, for space")
parser.add_argument("--steps", type=int, nargs="+", default=[20, 40, 80], help="numbers of steps, for time")
parser.add_argument("--end-time", type=float, default=8.0)
parser.add_argument("--csv", type=writable, default="free_energy_7.csv")
args = parse(parser, picture="pfhub_7.png")
KAPPA = 4e-4


def run(cells: int, steps: int) -> tuple[Function, float, Result]:
    """Return the field at the end, its L² error, and the record of the run."""
    mesh = PeriodicRectangleMesh(cells, cells // 2, 1, 0.5, direction="x", quadrilateral=True)
    V, (x, y), t = FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh), Constant(0.0)
    height = 0.25 + 0.0075 * t * sin(8 * pi * x) + 0.03 * sin(22 * pi * x + 0.0625 * pi * t)
    exact = (1 - tanh((y - height) / sqrt(2 * KAPPA))) / 2
    rate = expand_time_derivatives(Dt(exact), t=t, timedep_coeffs=())
    source = rate + 4 * exact * (exact - 1) * (exact - 0.5) - KAPPA * div(grad(exact))

    eta = Function(V).interpolate(exact)
    model = AllenCahn(eta, sqrt(KAPPA), source, potential=lambda eta: eta**2 * (1 - eta) ** 2)
    bcs = [DirichletBC(V, 1, 3), DirichletBC(V, 0, 4)]
    rule = {"quadrature_degree": 8}  # The estimate for this source would be far higher.
    dt = Constant(args.end_time / steps)
    stepper = TimeStepper(model.form, ModifiedDLN(), t, dt, eta, bcs=bcs, form_compiler_parameters=rule)
    result = integrate(stepper, args.end_time)
    error = sqrt(assemble((eta - exact) ** 2 * dx(degree=8)))
    report(f"{cells:4} cells, {steps:4} steps: L2 error {error:.3e}")
    return eta, error, result


fine_steps = 4 * args.steps[-1]
in_space = [run(cells, fine_steps) for cells in args.cells]
eta, _, result = in_space[-1]
# Against a run with far shorter steps on the same mesh, the error in space cancels.
finest = in_space[0][0]
in_time = [Function(finest.function_space(), val=run(args.cells[0], n)[0].dat.data_ro_with_halos) for n in args.steps]

figure, (field_axes, space_axes, time_axes) = new_figure(3)
show_field(field_axes, eta, f"η at t = {result.t:g}")
space_order = show_convergence(space_axes, [1 / n for n in args.cells], [row[1] for row in in_space], "h")
time_errors = [errornorm(finest, field) for field in in_time]
time_order = show_convergence(time_axes, [args.end_time / n for n in args.steps], time_errors, "k")
report(f"order in space: {space_order:.2f} (theory 3)\norder in time: {time_order:.2f} (theory 2)")
save_energy_csv(args.csv, result)
save(figure, args.picture)
