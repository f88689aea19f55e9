"""The energy of the coarsening run, under step control at three values of θ and with the constant step 0.01."""

import argparse

import numpy as np
from coarsening import EPSILON, random_start
from firedrake import *
from helpers.flags import parse
from helpers.pictures import new_figure, report, save

from firedrake_dln import SAVDLN, AdaptiveStepper, AllenCahn, ModifiedDLN, TimeStepper, integrate

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--scheme", choices=("modified", "sav"), default="modified")
parser.add_argument("--cells", type=int, default=100)
parser.add_argument("--end-time", type=float, default=30.0, help="the paper runs to 320")
args = parse(parser, picture="coarsening_energies.png")

scheme = {"modified": ModifiedDLN, "sav": SAVDLN}[args.scheme]
results = {}
for label, theta in {"constant step 0.01": 1, "θ = 2/3": 2 / 3, "θ = 2/√5": 2 / sqrt(5), "θ = 1": 1}.items():
    u = random_start(args.cells)
    stepper = TimeStepper(AllenCahn(u, EPSILON).form, scheme(theta), Constant(0.0), Constant(0.01), u)
    if results:
        stepper = AdaptiveStepper(stepper, tol=1e-6, dtmin=1e-5, dtmax=0.1)
    results[label] = integrate(stepper, args.end_time, progress=True)

figure, (energy_axes, gap_axes) = new_figure(2)
constant, gaps = results["constant step 0.01"], {}
for (label, result), style in zip(results.items(), ("k-", "C0--", "C1-.", "C2:"), strict=True):
    # Before its first step the constant run has nothing to compare with.
    beside = np.interp(result.times, constant.times, constant.energies, left=np.nan)
    gap = (result.energies - beside) / constant.start_energy
    gaps[label] = np.nanmax(abs(gap))
    report(f"{label:20} {result.steps:6} steps {result.rejections:4} rejections, largest gap {gaps[label]:.1e}")
    energy_axes.semilogx(result.times, result.energies, style, label=f"{label}: {result.steps} steps")
    gap_axes.semilogx(result.times, gap, style)
energy_axes.set(xlabel="t", ylabel="discrete energy")
energy_axes.legend(loc="lower left", fontsize="small")
gap_axes.set(xlabel="t", ylabel="gap to the constant step / starting energy")
save(figure, args.picture)
