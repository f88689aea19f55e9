"""The energy law of coupled models, with each dissipation written by hand; and the check that users run."""

import warnings
from types import SimpleNamespace as Model

import numpy as np
import pytest
from catalogue import Phases
from firedrake import *
from irksome import Dt
from support import *

from firedrake_dln import *

pytestmark = any_ranks


def gradient(c):
    return 0.01 * inner(grad(c), grad(c)) / 2 * dx


def well(c):
    return (c**2 - 1) ** 2 / 4 * dx


def two_phase_flow():
    mesh = UnitSquareMesh(4, 4)
    P1, (x, y) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    Z = P1 * P1 * VectorFunctionSpace(mesh, "CG", 2) * P1
    z = Function(Z)
    z.sub(0).interpolate(tanh(5 * (0.6 - x - 0.8 * y**2)))
    (c, mu, u, p), (q, w, v, r) = split(z), TestFunctions(Z)
    energy = FreeEnergy(gradient(c), well(c), kinetic=inner(u, u) / 2 * dx)
    F = (Dt(c) * q - c * dot(u, grad(q)) + 0.01 * inner(grad(mu), grad(q)) - mu * w) * dx + energy.variation(c, w)
    F += (inner(Dt(u), v) + (inner(dot(grad(u), u), v) - inner(dot(grad(v), u), u)) / 2 + c * dot(v, grad(mu))) * dx
    F += (0.01 * inner(grad(u), grad(v)) - p * div(v) - r * div(u)) * dx
    return Model(
        z=z, F=F, energy=energy, keywords={"bcs": DirichletBC(Z.sub(2), 0, "on_boundary")},
        dissipation=lambda rate, stage: 0.01 * sum(inner(grad(part), grad(part)) for part in split(stage)[1:3]) * dx,
    )  # fmt: skip


def ripening():
    V, x = interval(8, 1)
    z = Function(V * V * V)
    z.sub(0).interpolate(0.4 * cos(pi * x))
    z.sub(2).interpolate(0.3 + 0.2 * x)
    (c, mu, eta), (q, w, v) = split(z), TestFunctions(z.function_space())
    energy = FreeEnergy(gradient(c) + gradient(eta), well(eta) + (c - eta**2) ** 2 * dx)
    # The equation of μ has the other sign, and that of c a factor.
    F = (Dt(c) * q / 0.1 + inner(grad(mu), grad(q)) + mu * w + Dt(eta) * v / 5) * dx
    F += energy.variation(eta, v) - energy.variation(c, w)
    return Model(
        z=z,
        F=F,
        energy=energy,
        keywords={},
        dissipation=lambda rate, stage: (0.1 * stage[1].dx(0) ** 2 + rate[2] ** 2 / 5) * dx,
    )


def mass_keeping():
    V, x = interval(8, 1)
    z = Function(V * FunctionSpace(V.mesh(), "R", 0))
    z.sub(0).interpolate(0.2 + 0.4 * cos(pi * x))
    (u, multiplier), (v, w) = split(z), TestFunctions(z.function_space())
    energy = FreeEnergy(gradient(u), well(u))
    F = (Dt(u) - multiplier) * v * dx + energy.variation(u, v) + (u - 0.2) * w * dx
    return Model(z=z, F=F, energy=energy, keywords={}, dissipation=lambda rate, stage: rate[0] ** 2 * dx)


def elastic():
    V, x = interval(8, 1)
    z = Function(V * V)
    z.sub(0).interpolate(0.2 + 0.4 * cos(pi * x))
    (c, d), (v, w) = split(z), TestFunctions(z.function_space())
    energy = FreeEnergy(gradient(c), well(c) + (2 + c) * (d.dx(0) - 0.3 * c) ** 2 * dx)
    F = Dt(c) * v * dx + energy.variation((c, d), (v, w))
    keywords = {"bcs": DirichletBC(z.function_space().sub(1), 0, "on_boundary")}
    return Model(z=z, F=F, energy=energy, keywords=keywords, dissipation=lambda rate, stage: rate[0] ** 2 * dx)


MODELS = [two_phase_flow, ripening, mass_keeping, elastic]


@acceptance
@pytest.mark.parametrize("theta", [2 / 3, 1.0])
@pytest.mark.parametrize("build", MODELS)
def test_law_is_an_equality_on_random_steps(build, theta):
    model, steps = build(), random_steps(8, 0.01, 0.3)
    z, stepper = model.z, TimeStepper(model.F, ModifiedDLN(theta), *clock(), model.z, **model.keywords)
    rate, stage, skew = (Function(z.function_space()) for _ in range(3))
    dissipation, square = (
        model.dissipation(rate, stage),
        2 * replace(model.energy.quadratic + model.energy.kinetic, {z: skew}),
    )
    levels, energies = [], []
    for n, k in enumerate(steps):
        energies.append(march(stepper, [k], stepper.discrete_energy)[-1])
        levels.append(z.copy(deepcopy=True))
        if n < 2:
            continue
        e = (k - steps[n - 1]) / (k + steps[n - 1])
        gamma = -sqrt(theta * (1 - theta**2) / 2) / (1 + e * theta) * np.array([-(1 + e) / 2, 1, -(1 - e) / 2])
        averaged = (1 + theta) / 2 * k + (1 - theta) / 2 * steps[n - 1]
        for target, weights in ((rate, np.array([theta - 1, -2 * theta, theta + 1]) / (2 * averaged)), (skew, gamma)):
            for i, dat in enumerate(target.dat):
                dat.data[...] = sum(
                    weight * level.dat[i].data_ro for weight, level in zip(weights, levels[-3:], strict=True)
                )
        stepper.layout.write(
            stage, stepper.snapshot().history.newest.stage if build is not elastic else stepper.layout.read(z)
        )
        assert energies[-1] - energies[-2] == pytest.approx(
            -averaged * assemble(dissipation) - assemble(square), rel=1e-7, abs=1e-13
        )
    assert build is not two_phase_flow or assemble(model.energy.kinetic) > 1e-6


@acceptance
@pytest.mark.parametrize("control", [None, {"tol": 1e-4}], ids=["fixed", "adaptive"])
@pytest.mark.parametrize(
    ("build", "scheme"), [*((build, ModifiedDLN) for build in MODELS), (ripening, SAVDLN), slow(mass_keeping, SAVDLN)]
)
def test_check_raises_no_false_alarm(build, scheme, control):
    model = build()
    stepper = TimeStepper(model.F, scheme(), *clock(), model.z, adaptive_parameters=control, **model.keywords)
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        result = integrate(stepper, 2.0, check_energy=True, stop_times=[1.0])
    assert np.isfinite(result.energy_gaps).sum() >= result.steps - 2
    assert np.nanmax(abs(result.energy_gaps)) < 1e-6 * np.ptp(result.energies)


LOOSE = {"solver_parameters": {"pc_type": "jacobi", "snes_rtol": 0.9, "ksp_type": "gmres", "ksp_rtol": 0.8}}


@acceptance
@pytest.mark.parametrize(
    ("cause", "knobs"),
    [
        ("times a factor", {"factor": 3.0}),
        ("source", {"source": 0.1}),
        ("below zero", {"hump": 1.0}),
        ("too loose", {}),
        ("boundary data", {"inflow": 0.3}),
        ("besides the variation", {"wind": 0.2}),
        ("sign of each mobility", {"mass": -1.0}),
    ],
)
def test_check_names_the_cause(cause, knobs):
    V, x = interval(8, 1)
    u, v, (t, dt) = Function(V).interpolate(0.4 * cos(pi * x)), TestFunction(V), clock(0.02)
    k = {
        name: Constant(value)
        for name, value in {"factor": 1, "mass": 1, "source": 0, "hump": 0, "inflow": 0, "wind": 0, **knobs}.items()
    }
    energy = FreeEnergy(gradient(u) - k["hump"] * u**2 * dx, well(u))
    F = (k["mass"] * Dt(u) + k["wind"] * u.dx(0) - k["source"] * x) * v * dx + k["factor"] * energy.variation(u, v)
    stepper = TimeStepper(
        F, ModifiedDLN(), t, dt, u, bcs=DirichletBC(V, 0.4 + k["inflow"] * t, 1), **({} if knobs else LOOSE)
    )
    with pytest.warns(RuntimeWarning, match=f"energy law is lost.*{cause}") as caught:
        integrate(stepper, 0.2, check_energy=True)
    assert len(caught) == 1


def test_check_refuses_a_scheme_without_a_law():
    with pytest.raises(ValueError, match="ModifiedDLN"):
        integrate(Phases().stepper(DLN()), 1.0, check_energy=True)


@pytest.mark.parametrize("theta", THETAS)
@pytest.mark.parametrize("is_conserved", [False, True])
def test_double_obstacle_dissipates_at_least_what_the_law_says(is_conserved, theta):
    V, x = interval(32, 1)
    z = Function(V * V if is_conserved else V)
    z.subfunctions[0].interpolate(0.1 + 0.6 * cos(pi * x))
    c, q = split(z)[0], TestFunctions(z.function_space())[0]
    F = FreeEnergy(gradient(c), (1 - c**2) / 2 * dx).variation(c, q)
    lower, upper = (Function(z.function_space()).assign(sign * np.inf) for sign in (-1, 1))
    lower.subfunctions[0].assign(-1)
    upper.subfunctions[0].assign(1)
    if is_conserved:
        mu, w = split(z)[1], TestFunctions(z.function_space())[1]
        F += (Dt(c) * w + 0.1 * mu.dx(0) * w.dx(0) - mu * q) * dx
    else:
        F += Dt(c) * q * dx
    stepper, steps = (
        TimeStepper(F, ModifiedDLN(theta), *clock(), z, bounds=(lower, upper)),
        iter(random_steps(999, 0.01, 0.3)),
    )
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        result = integrate(stepper, 3.0, check_energy=True, callbacks=lambda s: s.dt.assign(next(steps)) and None)
    assert never_rises(result.energies)
    assert np.nanmin(result.energy_gaps) < -1e-6
    assert 1 - 1e-14 < abs(values(z.subfunctions[0])).max() <= 1
    assert not is_conserved or assemble(c * dx) == pytest.approx(0.1, abs=1e-10)


def test_bounds_that_would_lose_mass_get_a_warning():
    V, _ = interval(16)
    z = Function(V * V)
    with pytest.warns(RuntimeWarning, match="Swap the test functions"):
        TimeStepper(CahnHilliard(z, Constant(0.1)).form, ModifiedDLN(), *clock(), z, bounds=(-1, 1))


@acceptance
@pytest.mark.parametrize("seeds", [range(25), slow(range(25, 300))], ids=["short", "long"])
def test_sav_under_a_huge_extrapolated_potential(seeds):
    V, _ = interval(16, 1)
    u, v = Function(V), TestFunction(V)
    energy = FreeEnergy(0.005 * u.dx(0) ** 2 * dx, u**2 * (u**2 - 1) ** 2 * dx)
    stepper = TimeStepper(Dt(u) * v * dx + energy.variation(u, v), SAVDLN(2 / 3), *clock(), u)
    for seed in seeds:
        rng = np.random.default_rng(seed)
        u.dat.data_wo[:] = rng.uniform(-1, 1, V.dim())[: len(u.dat.data_ro)]
        assert never_rises(march(stepper, 10 ** rng.uniform(-4, 2, 30), stepper.discrete_energy)), seed


def thin_film(source):
    V, x = interval(40, 1)
    z = Function(V * V)
    (h, p), (q, w) = split(z), TestFunctions(V * V)
    z.sub(0).interpolate(max_value(1 - 16 * (x - 0.5) ** 2, 0) ** 2 / 10 - 0.01 * (source == 0))
    energy = FreeEnergy(h.dx(0) ** 2 / 2 * dx, None)
    F = ((Dt(h) - source * x) * q + (h + source) * p.dx(0) * q.dx(0) - p * w) * dx + energy.variation(h, w)
    return TimeStepper(F, ModifiedDLN(), *clock(1e-5), z, adaptive_parameters={"tol": 1e-4})


@acceptance
def test_energy_that_rises_gets_one_warning_unless_there_is_a_source():
    with pytest.warns(RuntimeWarning, match="sign of each mobility") as caught:
        result = integrate(thin_film(0), 1.0, callbacks=lambda stepper: stepper.num_steps == 40)
    assert len(caught) == 1 and np.diff(result.energies).max() > 0
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        stepper = thin_film(1.0)
        stepper.dt.assign(0.01)
        assert np.diff(integrate(stepper, 0.5).energies).max() > 0


@acceptance
def test_warning_of_a_norm_constraint_shows_the_gap_and_its_cause():
    V, x = interval(8, 1)
    z = Function(V * FunctionSpace(V.mesh(), "R", 0))
    (u, multiplier), (v, w) = split(z), TestFunctions(z.function_space())
    z.sub(0).interpolate(1 + cos(pi * x))
    z.sub(0).assign(z.sub(0) / norm(z.sub(0)))
    energy = FreeEnergy(u.dx(0) ** 2 / 2 * dx, u**4 / 4 * dx)
    F = ((Dt(u) - multiplier * u) * v + (u**2 - 1) * w) * dx + energy.variation(u, v)
    with pytest.warns(RuntimeWarning, match=r"a gap of -?\d.*constraint is nonlinear"):
        integrate(TimeStepper(F, ModifiedDLN(), *clock(0.1), z), 0.5, check_energy=True)
