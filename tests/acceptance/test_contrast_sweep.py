"""Seeded draws of models with large contrasts and jumping coefficients.

Fixed steps are compared with DLN written out by hand for Firedrake's direct solver, and adaptive ones with Irksome's
Radau IIA. Neither shares any code with the package.
"""

import numpy as np
import pytest
from firedrake import *
from irksome import Dt, RadauIIA
from irksome import TimeStepper as IrksomeStepper
from support import THETAS, any_ranks, march, slow, values

from firedrake_dln import DLN, AdaptiveStepper, TimeStepper, integrate
from firedrake_dln.solvers.preconditioners.base import LARGE, SMALL

pytestmark = [any_ranks, pytest.mark.filterwarnings("ignore:The solver that you have set up")]
HALF = 0.25
#: A fixed number of Newton's iterations, since rounding defeats any tolerance at these contrasts.
DIRECT = {"snes_convergence_test": "skip", "snes_max_it": 9, "snes_linesearch_type": "basic", "mat_mumps_icntl_14": 800}
OPTIONS = [
    *[None] * 4,
    {"snes_rtol": 1e-8},
    {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "mumps"},
    {"ksp_type": "gmres", "pc_type": "bjacobi", "ksp_gmres_restart": 300},
]
THRESHOLDS = [(10**9, 10**9), (0, 10**9), (0, 0)]


def diffusion(u, v):
    return inner(grad(u), grad(v))


# A model takes the fields, their test functions, the place, the contrast, and the time derivative of a function of z.


def layers(z, v, x, K, rate):
    return (rate(lambda z: z[0]) + z[0] ** 3) * v[0] * dx + conditional(x[0] > 0.5, 0.1 + K, 0.1) * diffusion(
        z[0], v[0]
    ) * dx


def fibres(z, v, x, K, rate):
    return (rate(lambda z: z[0]) * v[0] + K * z[0].dx(0) * v[0].dx(0) + 0.1 * diffusion(z[0], v[0])) * dx


def contact(z, v, x, K, rate):
    bulk = ((rate(lambda z: z[0]) - 1) * v[0] + 0.1 * diffusion(z[0], v[0])) * dx
    return bulk + K * (z[0] - 1.5) * (1 + 0.1 * z[0] ** 2) * v[0] * ds(1)


def reactions(z, v, x, K, rate):
    slow_terms = sum(rate(lambda z, i=i: z[i]) * v[i] + (0.05 + 0.1 * i) * diffusion(z[i], v[i]) for i in range(2))
    return (slow_terms + 0.3 * z[0] * z[1] * v[0] + K * (z[0] - z[1]) * (v[0] - v[1])) * dx


def screened(z, v, x, K, rate):
    charge = (rate(lambda z: z[0]) + z[1] / (1 + K)) * v[0] + 0.1 * diffusion(z[0] + z[1], v[0])
    return (charge + diffusion(z[1], v[1]) + (z[1] / (1 + K) - z[0]) * v[1]) * dx


def gauged(z, v, x, K, rate):
    """The reference has no Real field. It puts the mean for the multiplier, and lets MUMPS find the null vector."""
    multiplier, gauge = (z[2], z[1] * v[2]) if len(v) == 3 else (1, 0)
    charge = rate(lambda z: z[0]) * v[0] + 0.1 * diffusion(z[0], v[0]) + diffusion(z[1], v[0])
    return (
        charge + conditional(x[0] > 0.5, 1 + K**0.5, 1) * diffusion(z[1], v[1]) + (multiplier - z[0]) * v[1] + gauge
    ) * dx


def melting(z, v, x, K, rate):
    enthalpy = rate(lambda z: z[0] + 0.3 * tanh((z[0] - 1) / 0.2))
    return (enthalpy * v[0] + (0.1 + 0.02 * ln(1 + K)) * diffusion(z[0], v[0])) * dx(degree=4)


MODELS = {layers: 1, fibres: 1, contact: 1, reactions: 2, screened: 2, gauged: 2, melting: 1}


class Draw:
    """The short sweep keeps to one kind of mesh, so that it compiles little."""

    def __init__(self, seed, is_long):
        rng = np.random.default_rng([seed, is_long, 17])

        def one(items):
            return items[rng.integers(len(items))]

        self.model = list(MODELS)[seed % len(MODELS)]
        self.dimension, self.degree = (one([1, 2, 2, 3]), one([1, 2])) if is_long else (2, 1)
        self.cells = one({1: [10, 200], 2: [6, 12], 3: [4]}[self.dimension])
        contrast = 10 ** rng.uniform(2, 10 if self.model is not screened else 8)
        self.contrasts = one([(contrast, contrast), (contrast, 0.0), (0.0, contrast), (contrast, contrast**0.5)])
        self.theta, self.thresholds, self.rtol = one(THETAS), one(THRESHOLDS), one([None, None, 1e-4])
        self.options = one(OPTIONS if self.model is not gauged else OPTIONS[:5])
        self.restarts = self.rtol is not None or bool(rng.integers(2))
        steps = np.exp(rng.uniform(0, 1.5, 5))
        self.steps = steps * HALF / steps.sum()

    def __repr__(self):
        return repr(vars(self))

    def setting(self, is_ours):
        mesh = (UnitIntervalMesh, UnitSquareMesh, UnitCubeMesh)[self.dimension - 1](*[self.cells] * self.dimension)
        spaces, x = [FunctionSpace(mesh, "CG", self.degree)] * MODELS[self.model], SpatialCoordinate(mesh)
        Z = MixedFunctionSpace(spaces + [FunctionSpace(mesh, "R", 0)] * (is_ours and self.model is gauged))
        z = Function(Z)
        for part in z.subfunctions[: 2 if self.model is reactions else 1]:
            part.interpolate(1 + 0.3 * cos(pi * x[self.dimension - 1]) + 0.2 * cos(pi * x[0]))
            part.assign(part / assemble(part * dx))
        return z, as_vector(TestFunctions(Z)), x, Constant(self.contrasts[0])

    def form(self, z, v, x, K):
        fields = as_vector(split(z))
        return self.model(fields, v, x, K, lambda g: Dt(g(fields)))

    @property
    def direct(self):
        return {**DIRECT, "mat_mumps_icntl_24": int(self.model is gauged)}

    def ours(self):
        z, v, x, K = self.setting(is_ours=True)
        t, dt = Constant(0.0), Constant(1e-3)
        stepper = TimeStepper(self.form(z, v, x, K), DLN(self.theta), t, dt, z, solver_parameters=self.options)
        stepper = stepper if self.rtol is None else AdaptiveStepper(stepper, rtol=self.rtol)
        for half, contrast in enumerate(self.contrasts, 1):
            K.assign(contrast)
            if self.restarts:
                stepper.restart()
            march(stepper, self.steps) if self.rtol is None else integrate(stepper, half * HALF)
        return values(z.subfunctions[0]), stepper.num_steps

    def by_hand(self):
        new, v, x, K = self.setting(is_ours=False)
        levels = [new.copy(deepcopy=True), new.copy(deepcopy=True), new]
        fields, alpha, beta = [as_vector(split(level)) for level in levels], Constant([0] * 3), Constant([0] * 3)
        stage = sum(beta[i] * fields[i] for i in range(3))
        F = self.model(stage, v, x, K, lambda g: sum(alpha[i] * g(fields[i]) for i in range(3)))
        solver, last = NonlinearVariationalSolver(NonlinearVariationalProblem(F, new), solver_parameters=self.direct), 0
        for contrast in self.contrasts:
            K.assign(contrast)
            last *= not self.restarts
            for step in self.steps:
                theta, e = self.theta if last else 1.0, (step - last) / (step + last)
                q = (1 - theta**2) / (1 + e * theta) ** 2
                beta.assign(
                    [(1 + q - e**2 * theta * q - theta) / 4, (1 - q) / 2, (1 + q + e**2 * theta * q + theta) / 4]
                )
                alpha.assign(np.array([theta - 1, -2 * theta, theta + 1]) / ((1 + theta) * step + (1 - theta) * last))
                solver.solve()
                levels[0].assign(levels[1])
                levels[1].assign(new)
                last = step
        return values(new.subfunctions[0])

    def by_radau(self):
        z, v, x, K = self.setting(is_ours=False)
        options = {**self.direct, "snes_max_it": 5}
        stepper = IrksomeStepper(
            self.form(z, v, x, K),
            RadauIIA(2),
            Constant(0.0),
            Constant(1.0),
            z,
            solver_parameters=options,
        )
        for contrast in self.contrasts:
            K.assign(contrast)
            march(stepper, np.diff(HALF * np.linspace(0, 1, 13) ** 2))
        return values(z.subfunctions[0])


@pytest.mark.parametrize(
    ("seed", "is_long"), [*((seed, False) for seed in range(21)), *(slow(seed, True) for seed in range(210))]
)
def test_draw(seed, is_long, monkeypatch):
    draw = Draw(seed, is_long)
    for limits, limit in zip((SMALL, LARGE), draw.thresholds, strict=True):
        monkeypatch.setitem(limits, draw.dimension, limit)
    found, steps = draw.ours()
    expected = draw.by_hand() if draw.rtol is None else draw.by_radau()
    # Rounding leaves a share of the contrast, and SNES is held to a share of each step's change.
    bound = 1e-7 + 1e-15 * max(draw.contrasts) + 1e-4 * (draw.options == OPTIONS[4]) if draw.rtol is None else 3e-3
    assert np.linalg.norm(found - expected) < bound * np.linalg.norm(expected), draw
    assert steps < 1000, draw
