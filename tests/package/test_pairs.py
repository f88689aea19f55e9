"""Each pair of features gives the right result, or is refused before the first step, as the manual's table says."""

import itertools
from functools import cache

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import Control, ReducedFunctional
from irksome import Dt
from support import ROOT, any_ranks, clock, taping, values

from firedrake_dln import *

pytestmark = any_ranks  # So each pair also meets two ranks.
SCHEMES = {s.__name__: s for s in (DLN, ModifiedDLN, ConvexSplittingDLN, SAVDLN, VariableOrder, Langevin)}
OTHERS = [
    *("step control", "RichardsonStepper", "RemeshingStepper", "bounds", "algebraic fields"),
    *("events", "output", "checkpoints", "resuming", "taping", "WhiteNoise"),
]
PAIRS = [*itertools.product(SCHEMES, OTHERS), *itertools.combinations(OTHERS, 2)]
END, OUTPUT_TIME, CROSSED, CEILING, DIFFUSIVITY = 1.0, 0.33, 0.17, 0.55, 0.01


def refused_pairs():
    page = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    rows = page.split("## Features that do not combine")[1].split("|---|---|---|\n")[1].split("\n\n")[0]
    cells = [row.replace("`", "").split("|")[1:3] for row in rows.splitlines()]
    return {frozenset((one.strip(), other.strip())) for one, others in cells for other in others.split(",")}


@cache
def by_finite_differences(is_bounded, diffusivity=DIFFUSIVITY):
    """The times and ∫u² of Allen-Cahn, by projected forward Euler."""
    x, times = (np.arange(200) + 0.5) / 200, np.linspace(0, END, 5001)
    u, squares = 0.1 + 0.4 * np.cos(np.pi * x), []
    for _ in times:
        squares.append(np.mean(u**2))
        u = u + times[1] * (diffusivity * 200**2 * np.diff(np.pad(u, 1, "edge"), 2) + u - u**3)
        u = np.minimum(u, CEILING if is_bounded else np.inf)
    return times, np.array(squares)


class Run:
    def __init__(self, features):
        self.features = features
        mesh = UnitIntervalMesh(8 if "RemeshingStepper" in features else 32)
        self.diffusivity = Function(FunctionSpace(mesh, "R", 0), val=DIFFUSIVITY)
        self.stepper = RemeshingStepper(self.build, mesh, 3) if "RemeshingStepper" in features else self.build(mesh)

    def build(self, mesh):
        features, V, (x,) = self.features, FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)
        z = Function(V * V if "algebraic fields" in features else V)
        z.subfunctions[0].interpolate(0.1 + 0.4 * cos(pi * x))
        (u, *double), (v, *tests) = split(z), TestFunctions(z.function_space())
        diffusivity = Function(FunctionSpace(mesh, "R", 0)).assign(self.diffusivity)
        energy = FreeEnergy(diffusivity / 2 * u.dx(0) ** 2 * dx, (u**2 - 1) ** 2 / 4 * dx, -(u**2) / 2 * dx)
        F = sum(
            ((w - 2 * u) * q * dx for w, q in zip(double, tests, strict=True)), Dt(u) * v * dx + energy.variation(u, v)
        )
        if "WhiteNoise" in features:  # Too faint to move the result. tests/noise has the statistics.
            F += 1e-6 * WhiteNoise(mesh) * v * dx
        ceiling = Function(z.function_space()).assign(9.0)
        ceiling.subfunctions[0].assign(CEILING)
        scheme = next((SCHEMES[name] for name in features if name in SCHEMES), None)
        scheme = scheme or (Langevin if "WhiteNoise" in features else ModifiedDLN)
        stepper = TimeStepper(F, scheme(), *clock(0.04), z, bounds=(None, ceiling) if "bounds" in features else None)
        stepper = AdaptiveStepper(stepper, 1e-5) if "step control" in features else stepper
        return RichardsonStepper(stepper) if "RichardsonStepper" in features else stepper

    def square(self, z):
        is_mixed, is_noisy = "algebraic fields" in self.features, "WhiteNoise" in self.features
        return ((z[0] if is_noisy else z[1] / 2) if is_mixed else z) ** 2 * dx

    def keywords(self, path, outputs):
        chosen = {
            "events": {"events": Event(self.square, CROSSED)},
            "output": {"output": lambda t, z: outputs.append(assemble(self.square(z))), "output_times": [OUTPUT_TIME]},
            "checkpoints": {"checkpoint": path, "checkpoint_interval": 0.5},
            "resuming": {"checkpoint": path, "resume": True},
        }
        return {name: value for feature in self.features for name, value in chosen.get(feature, {}).items()}


def test_table_names_only_features():
    assert refused_pairs() <= set(map(frozenset, PAIRS))


@pytest.mark.acceptance(but=["SAVDLN with taping", "VariableOrder with RichardsonStepper"])
@pytest.mark.parametrize("features", PAIRS, ids=" with ".join)
def test_pair(features, tmp_path):
    path, outputs, run = tmp_path / "run.h5", [], None
    if "resuming" in features:
        integrate(Run(features).stepper, 0.2, checkpoint=path)
    with taping("taping" in features) as tape:
        if frozenset(features) in refused_pairs():
            with pytest.raises((ValueError, TypeError, NotImplementedError), match="cannot"):
                run = Run(features)
                start = values(run.stepper.u0)
                integrate(run.stepper, END, **run.keywords(path, outputs))
            assert run is None or (float(run.stepper.t) == 0 and np.array_equal(values(run.stepper.u0), start))
            return
        run = Run(features)
        result = integrate(run.stepper, END, **run.keywords(path, outputs))
        J = assemble(run.square(run.stepper.u0))
        total = sum(outputs, J)

    times, squares = by_finite_differences("bounds" in features)
    end = np.interp(CROSSED, squares, times) if "events" in features else END
    end = np.ceil(end / 0.04) * 0.04 if set(features) == {"events", "WhiteNoise"} else end
    assert result.t == pytest.approx(end, rel=3e-3)
    measured = [OUTPUT_TIME, end] if "output" in features else [end]
    assert [*outputs, J] == pytest.approx(np.interp(measured, times, squares), rel=3e-3)
    if "checkpoints" in features:
        load_checkpoint(path, (loaded := Run(features)).stepper)
        assert assemble(loaded.square(loaded.stepper.u0)) == pytest.approx(J, rel=1e-9)
    if "taping" in features:
        slopes = (by_finite_differences(False, DIFFUSIVITY + 1e-6)[1] - squares) / 1e-6
        gradient = ReducedFunctional(total, Control(run.diffusivity), tape=tape).derivative()
        assert values(gradient) == pytest.approx([np.interp(measured, times, slopes).sum()], rel=1e-2)
