"""A drop under the Allen-Cahn equation shrinks by its mean curvature: R² = R0² - 2 (d - 1) ε² t in d dimensions."""

import argparse

import numpy as np
from firedrake import *
from helpers.flags import parse
from helpers.pictures import new_figure, report, save

from firedrake_dln import AdaptiveStepper, AllenCahn, TimeStepper, VariableOrder, integrate

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--epsilon", type=float, default=0.03, help="the law holds as this goes to zero")
args = parse(parser, picture="mean_curvature.png")
epsilon, first_radius, cells = args.epsilon, 0.7, round(0.6 / args.epsilon)


def shrink(mesh: Mesh, axes: object) -> float:
    """Follow a drop round the origin, in one quadrant or octant. Return the relative error of its rate."""
    x, dimension = SpatialCoordinate(mesh), mesh.geometric_dimension
    u = Function(FunctionSpace(mesh, "CG", 2)).interpolate(tanh((first_radius - sqrt(dot(x, x))) / (sqrt(2) * epsilon)))
    speed = 2 * (dimension - 1) * epsilon**2
    times, squares = np.linspace(0, 0.6 * first_radius**2 / speed, 13), []

    def measure(_: float, field: Function) -> None:
        shell = (1 - field**2) ** 2  # It peaks at the interface.
        squares.append(assemble(shell * dot(x, x) * dx(degree=6)) / assemble(shell * dx(degree=6)))

    stepper = TimeStepper(AllenCahn(u, Constant(epsilon)).form, VariableOrder(), Constant(0.0), Constant(0.1), u)
    result = integrate(AdaptiveStepper(stepper, tol=1e-4), times[-1], output=measure, output_times=times, progress=True)
    error = -np.polyfit(times, squares, 1)[0] / speed - 1
    report(f"{dimension}D: {result.steps} steps; the rate of R² differs from the law's by {error:+.2%}")
    axes.plot(times, squares, "o", label="variable order")
    axes.plot(times, first_radius**2 - speed * times, "k", label="mean curvature flow")
    axes.set(xlabel="t", ylabel="R²", title="circle" if dimension == 2 else "sphere")
    axes.legend()
    return error


figure, (circle, sphere) = new_figure(2)
square = UnitSquareMesh(cells, cells, quadrilateral=True)
errors = shrink(square, circle), shrink(ExtrudedMesh(square, cells), sphere)
save(figure, args.picture)
