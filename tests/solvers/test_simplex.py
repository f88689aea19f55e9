"""Phase fractions that stay on the simplex."""

import numpy as np
import pytest
from firedrake import *
from irksome import Dt
from scipy.optimize import minimize
from support import *

from firedrake_dln import *

LUMPED = dx(scheme="KMV", degree=1)


def miss(phi):
    """How far the nodal values are from the simplex."""
    rows = np.column_stack([part.dat.data_ro for part in phi.subfunctions])
    return max(phi.comm.allgather(max(-1e3 * rows.min(initial=0), abs(rows.sum(axis=1) - 1).max(initial=0))))


def obstacle(phi, epsilon, measure=LUMPED):
    energy = FreeEnergy(epsilon / 2 * inner(grad(phi), grad(phi)) * dx, (1 - inner(phi, phi)) / (2 * epsilon) * measure)
    v = TestFunction(phi.function_space())
    return epsilon * inner(Dt(phi), v) * measure + energy.variation(phi, v)


@pytest.mark.parametrize("seed", range(6))
def test_step_solves_the_quadratic_programme(seed):
    """A midpoint step of a linear gradient flow minimizes a quadratic, here by SciPy's SLSQP."""
    random, V = np.random.default_rng(seed), VectorFunctionSpace(UnitIntervalMesh(4), "CG", 1, dim=4)
    phi, force, v, w, step = Function(V), Function(V), TestFunction(V), TrialFunction(V), 10 ** random.uniform(-2, 0)
    shares = random.random((5, 4)) * (random.random((5, 4)) < 0.5) + np.eye(4)[random.integers(4, size=5)]
    phi.dat.data[:], force.dat.data[:] = shares / shares.sum(axis=1)[:, None], random.normal(0, 1 / step, (5, 4))
    root = random.normal(size=(4, 4))
    stiffness = inner(dot(Constant(root @ root.T), w.dx(0)), v.dx(0)) * dx
    M, K = (assemble(form, mat_type="aij").petscmat[:, :] for form in (inner(w, v) * dx, stiffness))
    old, A = values(phi), M + step * K / 2
    b = (M - step * K / 2) @ old + step * M @ values(force)
    sums = {"type": "eq", "fun": lambda x: x.reshape(5, 4).sum(axis=1) - 1}
    keywords = {"jac": lambda x: A @ x - b, "bounds": [(0, None)] * 20, "constraints": sums, "tol": 1e-15}
    expected = minimize(lambda x: x @ (A @ x / 2 - b), old, method="SLSQP", **keywords).x
    F = inner(Dt(phi) - force, v) * dx + replace(stiffness, {w: phi})
    TimeStepper(F, DLN(), *clock(step), phi, bounds=Simplex()).advance()
    assert values(phi) == pytest.approx(expected, abs=1e-6) and miss(phi) < 1e-13


@any_ranks
@acceptance
@pytest.mark.parametrize("count", [3, slow(10)])
def test_triple_junction(count):
    """With angles of 120°, the upper phase gains the area π/3 in a unit of time, less an error of the order of ε."""
    mesh, epsilon = UnitSquareMesh(64, 64, quadrilateral=True), Constant(0.03)
    phi, (x, y), misses = Function(VectorFunctionSpace(mesh, "CG", 1, dim=count)), SpatialCoordinate(mesh), []
    upper, right = ((1 + sin(max_value(-pi / 2, min_value(pi / 2, (z - 0.5) / epsilon)))) / 2 for z in (y, x))
    phi.interpolate(as_vector([upper, (1 - upper) * right, *[0] * (count - 3), (1 - upper) * (1 - right)]))
    stepper = TimeStepper(obstacle(phi, epsilon), VariableOrder(), *clock(1e-5), phi, bounds=Simplex())
    keywords = {"record": {"area": phi[0] * dx}, "callbacks": lambda _: misses.append(miss(phi))}
    result = integrate(AdaptiveStepper(stepper, 1e-3), 0.1, **keywords)
    rate = np.diff(np.interp([0.05, 0.1], result.times, result.records["area"]))[0] / 0.05
    assert 0.92 < rate < pi / 3 and max(misses) < 1e-12 and never_rises(result.energies)
    # The arms of the upper phase bend away from the junction, so only the area's rate tells the angle exactly.
    assert 180 - 2 * np.degrees(rate / 2) == pytest.approx(120, abs=8)


def three_phases(mesh, method=None, is_mixed=False, **keywords):
    """The middle phase has the lowest bulk energy, and pushes both others back at the speed π ε Δf / (4 σ) = 0.4."""
    P1, (x,) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh)
    phi = Function(P1 * P1 * P1 if is_mixed else VectorFunctionSpace(mesh, "CG", 1, dim=3))
    left, right = ((1 + sin(max_value(-pi / 2, min_value(pi / 2, z / 0.04)))) / 2 for z in (0.35 - x, x - 0.65))
    for i, part in enumerate((left, 1 - left - right, right)):
        phi.sub(i).dat.data[:] = Function(P1).interpolate(max_value(part, 0)).dat.data_ro
    F = obstacle(phi, Constant(0.04)) - pi / 10 * TestFunction(phi.function_space())[1] * LUMPED
    return TimeStepper(F, method or VariableOrder(), *clock(0.002), phi, bounds=Simplex(), **keywords)


@any_ranks
@acceptance(but=["fixed"])
@pytest.mark.parametrize("feature", ["fixed", "mixed", "control", "modified", "Richardson", "remeshing", "resuming"])
def test_front_has_its_speed_and_stays_on_the_simplex(feature, tmp_path):
    def build(mesh):
        method = ModifiedDLN() if feature in ("modified", "Richardson") else None
        stepper = three_phases(mesh, method, feature == "mixed")
        stepper = AdaptiveStepper(stepper) if feature in ("control", "mixed", "modified") else stepper
        return RichardsonStepper(stepper) if feature == "Richardson" else stepper

    misses, keywords = [], {"checkpoint": tmp_path / "run.h5", "resume": True} if feature == "resuming" else {}
    if feature == "resuming":
        integrate(build(UnitIntervalMesh(128)), 0.1, **keywords)
    is_remeshed = feature == "remeshing"
    stepper = RemeshingStepper(build, UnitIntervalMesh(16), 3) if is_remeshed else build(UnitIntervalMesh(128))
    keywords |= {"output": lambda _, phi: misses.append(miss(phi)), "output_times": np.linspace(0.1, 0.3, 37)}
    result = integrate(stepper, 0.3, callbacks=lambda s: misses.append(miss(s.u0)), **keywords)
    assert (assemble(stepper.u0[1] * dx) - 0.3) / 0.6 == pytest.approx(0.4, rel=0.02)
    assert max(misses) < 1e-12 and bool(result.remeshes) == is_remeshed


def test_cahn_hilliard_is_refused():
    V = VectorFunctionSpace(UnitIntervalMesh(4), "CG", 1, dim=3)
    z = Function(V * V)
    (c, mu), (w, q) = split(z), TestFunctions(V * V)
    F = (inner(Dt(c), q) + inner(c - mu, w) + inner(grad(mu), grad(q))) * dx
    with pytest.raises(ValueError, match="Cahn-Hilliard"):
        TimeStepper(F, DLN(), *clock(), z, bounds={0: Simplex()})


@any_ranks
def test_what_is_refused():
    mesh = UnitIntervalMesh(128)
    stepper = three_phases(mesh)
    stepper.u0.assign(0.9 * stepper.u0)
    before, V = values(stepper.u0), stepper.V
    with pytest.raises(ValueError, match="u0 must lie on the simplex"):
        integrate(stepper, 0.1)
    assert np.array_equal(values(stepper.u0), before) and float(stepper.t) == 0
    with pytest.raises(ValueError, match="Dirichlet data must lie"):
        three_phases(mesh, bcs=DirichletBC(V, 0, 1)).advance()
    for keywords in ({"bcs": DirichletBC(V.sub(0), 1, 1)}, {"solver_parameters": TIGHT}, {"method": SAVDLN()}):
        with pytest.raises(ValueError, match="cannot"):
            three_phases(mesh, **keywords)
    u = Function(FunctionSpace(mesh, "CG", 1))
    with pytest.raises(ValueError, match="two or more components"):
        TimeStepper(Dt(u) * TestFunction(u.function_space()) * dx, DLN(), *clock(), u, bounds=Simplex())
