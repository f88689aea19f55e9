"""Recovers χ and κ of a Flory-Huggins mixture from five noisy snapshots, by the adjoint of the whole run."""

import argparse

import numpy as np
from firedrake import *
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, minimize, pause_annotation
from helpers.flags import parse
from helpers.pictures import new_figure, report, save, show_field
from irksome import Dt

from firedrake_dln import FreeEnergy, TimeStepper, VariableOrder, integrate

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--cells", type=int, default=24, help="P2 cells along each side")
parser.add_argument("--noise", type=float, default=0.02, help="the standard deviation at each node of a snapshot")
args = parse(parser, picture="fit_free_energy.png")

TRUTH, GUESS = {"χ": 2.6, "κ": 2e-3}, {"χ": 2.2, "κ": 3e-3}
TIMES = np.linspace(0, 0.2, 6)[1:]
V = FunctionSpace(UnitSquareMesh(args.cells, args.cells), "CG", 2)
x, y = SpatialCoordinate(V.mesh())
ripple = cos(3 * pi * x) * cos(2 * pi * y) + cos(pi * x) * cos(4 * pi * y) / 2 + cos(5 * pi * x) * cos(pi * y) / 2
start = Function(V * V).interpolate(as_vector([0.5 + 0.08 * ripple, 0]))


def simulate(chi: object, kappa: object, step: float, output: object) -> None:
    """Run the mixture, and hand each snapshot to ``output``."""
    z = Function(V * V).assign(start)
    (c, mu), (q, w) = split(z), TestFunctions(V * V)
    mixing = c * ln(c) + (1 - c) * ln(1 - c) + chi * c * (1 - c)
    energy = FreeEnergy(kappa / 2 * inner(grad(c), grad(c)) * dx, mixing * dx(degree=4))
    F = (Dt(c) * q + 0.2 * inner(grad(mu), grad(q)) - mu * w) * dx + energy.variation(c, w)
    stepper = TimeStepper(F, VariableOrder(), Constant(0.0), Constant(step), z)
    integrate(stepper, TIMES[-1], output=output, output_times=TIMES)


def measure(time: float, z: Function) -> None:
    """Keep a snapshot with noise."""
    data[time] = Function(V).assign(z.sub(0))
    data[time].dat.data[:] += random.normal(0, args.noise, len(data[time].dat.data))


# The data come from shorter steps than those of the fit.
data, random = {}, np.random.default_rng(V.comm.rank)
simulate(Constant(TRUTH["χ"]), Constant(TRUTH["κ"]), 0.001, measure)

# The controls are the parameters over their first guess, so that both are of size 1.
factors, misfits = [Function(FunctionSpace(V.mesh(), "R", 0), val=1.0) for _ in GUESS], []
parameters = [guess * factor for guess, factor in zip(GUESS.values(), factors, strict=True)]
continue_annotation()
simulate(*parameters, 0.005, lambda time, z: misfits.append(assemble((z[0] - data[time]) ** 2 * dx)))
misfit = sum(misfits) / len(TIMES) / 0.02**2
pause_annotation()

history = []
reduced = ReducedFunctional(
    misfit,
    [Control(factor) for factor in factors],
    eval_cb_post=lambda value, tried: history.append([value, *map(float, tried)]),
)
best = minimize(reduced, "L-BFGS-B", bounds=[[0.8, 0.4], [1.3, 2.0]], options={"ftol": 1e-7})
found = {name: GUESS[name] * float(factor) for name, factor in zip(GUESS, best, strict=True)}
errors = {name: found[name] / TRUTH[name] - 1 for name in found}
for name, value in found.items():
    report(f"{name} = {value:.4g}, where the data had {TRUTH[name]:g} ({errors[name]:+.2%})")

figure, (data_axes, fit_axes, convergence) = new_figure(3)
show_field(data_axes, data[TIMES[-1]], f"the data at t = {TIMES[-1]:g}")
fit = Function(V)
simulate(Constant(found["χ"]), Constant(found["κ"]), 0.005, lambda _, z: fit.assign(z.sub(0)))
show_field(fit_axes, fit, "the fit")
values, *tried = np.transpose(history)
convergence.semilogy(values, "k", label="misfit")
for name, factor in zip(GUESS, tried, strict=True):
    convergence.semilogy(np.abs(GUESS[name] * factor / TRUTH[name] - 1), "o-", label=f"relative error of {name}")
convergence.set(xlabel="evaluation")
convergence.legend()
save(figure, args.picture)
