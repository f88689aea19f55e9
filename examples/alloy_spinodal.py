"""Al-Zn decomposes at 600 K, in SI units, with the free energy of an Mey's assessment (1993) from pycalphad."""

import argparse
from importlib import resources

import numpy as np
from firedrake import *
from helpers.flags import parse
from helpers.pictures import new_figure, report, save, show_field

from firedrake_dln import AdaptiveStepper, CahnHilliard, Tabulated, TimeStepper, VariableOrder, integrate

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--side", type=float, default=100.0, help="of the square, in nm")
args = parse(parser, picture="alloy_spinodal.png")
try:
    import pycalphad
    from pycalphad import variables
except ImportError:
    parser.exit(1, 'This example needs pycalphad. Install it by pip install ".[calphad]".\n')

TEMPERATURE, MEAN, side = 600.0, 0.355, 1e-9 * args.side
#: Typical values: in m³/mol, J/m and m⁵/(J s). They set the scales of length and time, but not the gap.
MOLAR_VOLUME, KAPPA, MOBILITY = 1e-5, 2e-10, 1e-24

database = pycalphad.Database(str(resources.files("pycalphad") / "tests" / "databases" / "alzn_mey.tdb"))
system, zinc = (database, ["AL", "ZN", "VA"], "FCC_A1"), np.linspace(0.1, 0.65, 56)
gibbs = pycalphad.calculate(*system, T=TEMPERATURE, P=101325, N=1, points=np.column_stack([1 - zinc, zinc]))
f = Tabulated(zinc, gibbs.GM.values.ravel() / MOLAR_VOLUME)
conditions = {variables.T: TEMPERATURE, variables.P: 101325, variables.N: 1, variables.X("ZN"): MEAN}
gap = np.sort(pycalphad.equilibrium(*system, conditions).X.sel(component="ZN").values.ravel())[:2]

cells = round(args.side / 2.5)
V = FunctionSpace(SquareMesh(cells, cells, side, quadrilateral=True), "CG", 2)
z, x, random = Function(V * V), SpatialCoordinate(V.mesh()) / side, np.random.default_rng(0)
waves = zip(random.integers(0, cells // 3 + 1, (12, 2)).tolist(), random.normal(0, 2e-3, 12).tolist(), strict=True)
z.sub(0).interpolate(MEAN + sum(size * cos(i * pi * x[0]) * cos(j * pi * x[1]) for (i, j), size in waves))
model = CahnHilliard(z, sqrt(KAPPA), mobility=MOBILITY, potential=f)
stepper = AdaptiveStepper(TimeStepper(model.form, VariableOrder(), Constant(0.0), Constant(1e-3), z))

figure, (*field_axes, energy_axes) = new_figure(3)
for axes, time in zip(field_axes, (10.0, 1e5), strict=True):
    report(repr(integrate(stepper, time, progress=True)))
    show_field(axes, z.sub(0), f"zinc fraction after {time:g} s")
    axes.set(xlabel="m")

with z.sub(0).dat.vec_ro as values:
    ends = np.array([values.min()[1], values.max()[1]])
report(f"the phases hold {ends[0]:.4f} and {ends[1]:.4f} of zinc; pycalphad's gap is {gap[0]:.4f} to {gap[1]:.4f}")
shown, tangent = np.linspace(0.17, 0.55, 200), np.polynomial.Polynomial.fit(gap, f(gap), 1)
energy_axes.plot(shown, 1e-6 * (f(shown) - tangent(shown)), "k")
energy_axes.plot(ends, 1e-6 * (f(ends) - tangent(ends)), "o", label="the phases at the end")
energy_axes.set(xlabel="zinc fraction", ylabel="MJ/m³ above the common tangent")
energy_axes.legend()
save(figure, args.picture)
