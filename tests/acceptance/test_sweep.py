"""Seeded draws of a whole run, against Firedrake's plain direct solve and against Radau IIA, both without units."""

import numpy as np
import pytest
import sweep_models as models
from firedrake import *
from irksome import RadauIIA
from support import THETAS, any_ranks, march, slow, values

from firedrake_dln import (
    DLN,
    SAVDLN,
    AdaptiveStepper,
    ConvexSplittingDLN,
    ModifiedDLN,
    TimeStepper,
    VariableOrder,
    integrate,
)
from firedrake_dln.solvers.preconditioners.base import LARGE, SMALL

pytestmark = any_ranks
MODELS = [
    models.allen_cahn,
    models.cahn_hilliard,
    models.bounded,
    models.mass_keeping,
    models.flow,
    models.mixed_heat,
    models.elastic,
    models.transport,
]
FACTORS = {"pc_type": "lu", "pc_factor_mat_solver_type": "mumps"}
OPTIONS = [
    *[None] * 4,
    {"snes_rtol": 1e-10},
    {"ksp_type": "preonly", **FACTORS},
    {"ksp_type": "gmres", **FACTORS, "snes_rtol": 1e-10, "snes_lag_preconditioner": 3},
]
PLAIN = {"snes_rtol": 1e-12, "snes_atol": 1e-14, "snes_stol": 1e-13}
END = 0.5
THRESHOLDS = [(10**9, 10**9), (0, 10**9), (0, 0)]
#: Length, time, the field and the energy density, in a microstructure and in the Earth's mantle.
SI_UNITS = [[1e-7, 3600.0, 1.0, 1e8], [1e6, 1e14, 1e3, 1e5]]


class Draw:
    """The short sweep keeps to one kind of mesh and few schemes, so that it compiles little."""

    def __init__(self, seed, is_long):
        rng = np.random.default_rng([seed, is_long])

        def one(items):
            return items[rng.integers(len(items))]

        self.build = MODELS[seed % len(MODELS)]
        dimensions = (2, 3) if self.build in (models.flow, models.mixed_heat) else (1, 2, 2, 3)
        dimension, degree = (one(dimensions), one([1, 2])) if is_long else (2, 1)
        self.space = (
            one({1: [3, 40], 2: [4, 9], 3: [2, 3]}[dimension]),
            dimension,
            degree,
            one(["none", "fixed", "moving"]),
        )
        self.thresholds = one(THRESHOLDS)
        schemes = (
            [DLN, ModifiedDLN, ConvexSplittingDLN, SAVDLN]
            if is_long
            else [ModifiedDLN, SAVDLN]
            if seed % len(MODELS) < 2
            else [ModifiedDLN]
        )
        self.scheme, self.theta, self.options = one(schemes), one(THETAS), one(OPTIONS)
        if self.scheme is SAVDLN and self.build is models.bounded:
            self.scheme = ModifiedDLN
        if self.build is models.mass_keeping and self.options and "pc_type" in self.options:
            self.options = None  # Firedrake has no matrix with a Real block.
        # SNES and the user's factors have thresholds of their own, which depend on the units.
        has_units = self.options is None and rng.random() < 0.8
        self.units = (10.0 ** rng.integers([-8, -6, -4, -4], [5, 8, 5, 9]) if has_units else np.ones(4)).tolist()
        self.rtol = one([None, None, 1e-4, 1e-5])
        steps = np.repeat(np.exp(rng.uniform(0, 1.5, 6)), rng.integers(1, 5, 6))
        self.steps = steps * END / steps.sum()
        #: The references cost the most, so they serve the default solver in more runs: whole factors, and its blocks.
        self.runs = [(self.units, self.thresholds, self.options)]
        self.runs += [(SI_UNITS[0], THRESHOLDS[0], None), (one(SI_UNITS), one(THRESHOLDS[1:]), None)]

    def __repr__(self):
        return repr(vars(self))

    def stepper(self, method=None, units=(1.0, 1.0, 1.0, 1.0), **keywords):
        setting = models.Setting(*self.space, *units)
        model = self.build(setting)
        method = method or (self.scheme if model.has_energy else DLN)(self.theta)
        return model, TimeStepper(model.F, method, setting.t, setting.dt, model.u, **model.keywords, **keywords)

    def plain(self, steps):
        """pre_apply_bcs=False leaves all assembly to Firedrake, and all iteration to SNES."""
        model, stepper = self.stepper(solver_parameters=PLAIN, pre_apply_bcs=self.build is models.bounded)
        march(stepper, steps)
        return outcome(model)

    def radau(self):
        model, stepper = self.stepper(
            RadauIIA(2), solver_parameters={**PLAIN, "mat_mumps_icntl_24": 1, "mat_mumps_icntl_14": 400}
        )
        march(stepper, [END / 20] * 20)
        return outcome(model)


def outcome(model):
    return np.concatenate([values(model.u.subfunctions[i]) / model.units[i] for i in model.compared])


def distance(a, b):
    return np.linalg.norm(a - b) / np.linalg.norm(b)


@pytest.mark.parametrize(
    ("seed", "is_long"), [*((seed, False) for seed in range(24)), *(slow(seed, True) for seed in range(160))]
)
def test_draw(seed, is_long, monkeypatch):
    draw = Draw(seed, is_long)
    whole, halved = draw.plain(draw.steps), draw.plain(np.repeat(draw.steps / 2, 2))
    best = (4 * halved - whole) / 3
    # Irksome bounds its stages and not its levels, and has no default solver for a Real field.
    has_peer = draw.build not in (models.bounded, models.mass_keeping) and (is_long or draw.build is models.allen_cahn)
    radau = draw.radau() if has_peer else None
    for run in draw.runs:
        units, thresholds, options = run
        for limits, limit in zip((SMALL, LARGE), thresholds, strict=True):
            monkeypatch.setitem(limits, draw.space[1], limit)
        model, stepper = draw.stepper(units=units, solver_parameters=options)
        mass, time = model.conserved and assemble(model.conserved), units[1]
        if draw.rtol is None:
            march(stepper, time * draw.steps)
            assert distance(outcome(model), whole) < 1e-7, (run, draw)
            bound = 2 * distance(whole, best)
        else:
            result = integrate(AdaptiveStepper(stepper, rtol=[draw.rtol] * len(model.units)), END * time)
            bound = 2 * draw.rtol * result.steps + distance(halved, best)
            assert distance(outcome(model), best) < bound, (run, draw)
            assert result.steps < 20 * draw.rtol ** (-1 / 3), (run, draw)
        if mass:
            assert assemble(model.conserved) == pytest.approx(mass, rel=1e-9), (run, draw)
        if has_peer:
            assert distance(outcome(model), radau) < bound + 1e-5, (run, draw)

    # The order that it chooses depends on the noise of the solves, so it has no plain twin. The limit is its reference.
    model, stepper = draw.stepper(VariableOrder(), units=(units := draw.units), solver_parameters=draw.options)
    mass, rtol = model.conserved and assemble(model.conserved), draw.rtol or 1e-5
    result = integrate(AdaptiveStepper(stepper, rtol=[rtol] * len(model.units)), END * units[1])
    assert distance(outcome(model), best) < 2 * rtol * result.steps + distance(halved, best), draw
    assert result.steps < 20 * rtol ** (-1 / 3), draw
    if mass:
        assert assemble(model.conserved) == pytest.approx(mass, rel=1e-9), draw
