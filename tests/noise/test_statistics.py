"""Equilibria, growth and orders against exact values. Each bound is about four standard errors of its sample."""

import numpy as np
import pytest
from firedrake import *
from firedrake import mesh as mesh_module
from irksome import Dt
from support import acceptance, clock, march, values

from firedrake_dln import *

LUMPED = dx(scheme="KMV", degree=1)


def rings(count, nodes, length):
    """Many separate rings in one mesh, as samples of one. Returns P1, and what sorts a field's values by ring."""
    cells = np.arange(count * nodes).reshape(count, nodes)
    pairs = np.stack([cells, np.roll(cells, -1, axis=1)], axis=-1).reshape(-1, 2)
    plex = mesh_module.plex_from_cell_list(1, pairs, cells.reshape(-1, 1).astype(float), COMM_WORLD)
    W = VectorFunctionSpace(open_rings := Mesh(plex), "DG", 1, variant="equispaced")
    x = Function(W).interpolate(SpatialCoordinate(open_rings))
    ends = x.dat.data.reshape(-1, 2)
    is_seam = abs(ends[:, 0] - ends[:, 1]) > 1.5
    ends[is_seam, ends[is_seam].argmin(axis=1)] += nodes
    order = np.argsort(open_rings.coordinates.dat.data_ro.ravel())
    x.dat.data[:] *= length / nodes
    return FunctionSpace(Mesh(x), "CG", 1), lambda u: u.subfunctions[0].dat.data_ro[order].reshape(count, nodes)


def symbols(nodes, length):
    """The eigenvalues of P1's mass and stiffness matrices on a ring."""
    width, cosines = length / nodes, np.cos(2 * np.pi * np.arange(nodes // 2 + 1) / nodes)
    return width * (2 + cosines) / 3, 2 * (1 - cosines) / width


def spectrum(samples):
    return np.mean(abs(np.fft.rfft(samples)) ** 2, axis=-2) / samples.shape[-1]


@pytest.mark.parametrize("is_conserved", [False, True], ids=["Allen-Cahn", "Cahn-Hilliard-Cook"])
def test_variance_of_each_mode_at_a_step_far_beyond_the_stiffest(is_conserved):
    (V, by_ring), (mass, stiffness), kT = rings(1000, 8, 8.0), symbols(8, 8.0), 0.3
    u = Function(V * V if is_conserved else V)
    model = (CahnHilliard if is_conserved else AllenCahn)(u, 1.0, potential=lambda c: c**2 / 2, temperature=kT)
    step = 0.2 if is_conserved else 3.0  # The stiffest mode's time is 1/156, or 1/13.
    samples = march(TimeStepper(model.form, Langevin(), *clock(), u), [step] * 900, lambda: by_ring(u))[60:]
    modes = slice(int(is_conserved), None)
    assert spectrum(samples).mean(axis=0)[modes] == pytest.approx(kT / (mass + stiffness)[modes], rel=0.03)
    assert not is_conserved or abs(samples.mean(axis=-1)).max() < 1e-14


def test_restarts_that_miss_the_boundary_values_keep_equipartition():
    V = FunctionSpace(IntervalMesh(400, 40.0), "CG", 1)
    u, v, wall = Function(V), TestFunction(V), Function(V)
    energy = FreeEnergy((u.dx(0) ** 2 + u**2) / 2 * dx, None)
    F = (Dt(u) - sqrt(2) * WhiteNoise(V.mesh())) * v * dx + energy.variation(u, v)
    stepper = TimeStepper(F, Langevin(), *clock(0.02), u, bcs=DirichletBC(V, wall, 1))
    with pytest.warns(RuntimeWarning, match="overshoot"):
        result = integrate(stepper, 3.0, callbacks=lambda _: (wall.assign(0.05 - wall), stepper.restart())[1])
    assert result.energies[75:].mean() / 400 == pytest.approx(0.5, rel=0.05)


def by_transfer_matrix(nodes, kT):
    """The mean of u² on a ring of length 1 with the energy ∫ 0.005 u'² + (u² - 1)² / 4, lumped."""
    u, width = np.linspace(-2.5, 2.5, 801), 1 / nodes
    well = width * (u**2 - 1) ** 2 / 8
    sizes, vectors = np.linalg.eigh(np.exp(-(0.005 / width * (u - u[:, None]) ** 2 + well + well[:, None]) / kT))
    weights = (sizes / sizes.max()) ** nodes
    return u**2 @ vectors**2 @ weights / weights.sum()


def test_double_well_against_the_transfer_matrix():
    (V, by_ring), kT = rings(40, 32, 1.0), 0.02
    u, v = Function(V).assign(1.0), TestFunction(V)
    energy = FreeEnergy(0.005 * u.dx(0) ** 2 * dx, (u**2 - 1) ** 2 / 4 * LUMPED)
    F = (Dt(u) - sqrt(2 * kT) * WhiteNoise(V.mesh())) * v * LUMPED + energy.variation(u, v)
    squares = march(TimeStepper(F, Langevin(), *clock(), u), [0.2] * 1200, lambda: np.mean(by_ring(u) ** 2))
    assert squares[300:].mean() == pytest.approx(by_transfer_matrix(32, kT), rel=0.02)


@acceptance
def test_friction_that_depends_on_the_field_keeps_the_equilibrium():
    V = FunctionSpace(IntervalMesh(4000, 4000.0), "DG", 0)
    u, v = Function(V), TestFunction(V)
    friction = 1 / (1 + tanh(u) / 2)
    F = (friction * Dt(u) + u - sqrt(2 * friction) * WhiteNoise(V.mesh())) * v * dx
    samples = march(TimeStepper(F, Langevin(), *clock(), u), [0.04] * 500, lambda: values(u))[150:]
    assert (samples.mean(), samples.var()) == pytest.approx((0, 1), abs=0.03)  # Itô's drift would give a mean of -0.3.


@acceptance
def test_early_growth_in_a_quench_follows_cook():
    (V, by_ring), (mass, stiffness), kT, end = rings(1500, 16, 16.0), symbols(16, 16.0), 1e-8, 6.0
    z = Function(V * V)
    integrate(TimeStepper(CahnHilliard(z, 1.0, temperature=kT).form, Langevin(), *clock(0.05), z), end)
    curvature = (stiffness - mass)[1:]
    cook = -kT / curvature * np.expm1(-2 * end * stiffness[1:] * curvature / mass[1:] ** 2)
    assert cook.max() > 30 * kT and spectrum(by_ring(z))[1:] == pytest.approx(cook, rel=4 * np.sqrt(2 / 1500))


@pytest.mark.parametrize(("is_additive", "order"), [(True, 1.0), (False, 0.5)])
def test_strong_order_on_one_path(is_additive, order):
    """du = -u dt + dW against a fine sum on the same path, and du = u dW against Itô's exp(W - t / 2)."""
    V = FunctionSpace(IntervalMesh(3000, 3000.0), "DG", 0)
    u, v, xi, growth, damping = Function(V), TestFunction(V), WhiteNoise(V.mesh()), Constant(0.0), Constant(0.0)
    F = (Dt(u) + damping * u - (1 + growth * u) * xi) * v * dx
    stepper, errors = TimeStepper(F, Langevin(), *clock(), u), []
    W = march(stepper, [0.002] * 500, lambda: values(u))
    weights = np.exp(np.arange(0.001, 1, 0.002) - 1)
    exact = weights @ np.diff(W, axis=0) if is_additive else np.exp(W[-1] - 0.5) - 1
    (damping if is_additive else growth).assign(1.0)
    for count in (10, 40):
        u.assign(0.0), stepper.t.assign(0.0)
        march(stepper, [1 / count] * count)
        errors.append(abs(values(u) - exact).mean())
    assert np.log(errors[0] / errors[1]) / np.log(4) == pytest.approx(order, abs=0.1)


@acceptance
def test_noise_that_the_user_draws():
    (V, by_ring), random, kT, step = rings(64, 8, 8.0), np.random.default_rng(0), 0.01, 0.1
    u, v, xi = Function(V), TestFunction(V), Function(V)

    def draw(_):
        xi.dat.data[:] = random.standard_normal(512) * np.sqrt(2 * kT / step)

    F = (Dt(u) + u - xi) * v * LUMPED + 2 * u.dx(0) * v.dx(0) * dx
    samples = march(TimeStepper(F, Langevin(), *clock(), u, before_solve=draw), [step] * 600, lambda: by_ring(u))
    exact = kT * np.mean(1 / (1 + 8 * np.sin(np.pi * np.arange(8) / 8) ** 2))
    assert samples[30:].var() == pytest.approx(exact, rel=0.03)
