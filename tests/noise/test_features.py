"""A seed fixes one path, each feature works with noise or is refused, and bad input names its cause."""

import warnings

import numpy as np
import pytest
from firedrake import *
from irksome import Dt, GaussLegendre
from support import TIGHT, acceptance, any_ranks, clock, interval, march, taping, values

from firedrake_dln import *

pytestmark = any_ranks
ANY_PARTITION = True


def noisy(mesh=None, method=None, step=0.1, seed=0, degree=2, **keywords):
    u = Function(FunctionSpace(mesh or UnitIntervalMesh(8), "CG", degree))
    model = AllenCahn(u, Constant(0.1), temperature=Constant(0.01), seed=seed)
    return TimeStepper(model.form, method or Langevin(), *clock(step), u, **keywords)


def moments(u):
    x = SpatialCoordinate(u.function_space().mesh())
    return [assemble(f * dx) for f in (u, u**2, u * x[0])]


def after(stepper, end=1.0, **keywords):
    integrate(stepper, end, **keywords)
    return moments(stepper.u0)


@acceptance(but=["periodic"])
@pytest.mark.parametrize("case", ["periodic", "quadrilaterals", "tetrahedra", "cubic", "lumped"])
def test_same_path_on_any_ranks_in_any_numbering_and_in_any_units(case):
    def run(comm, reorder, unit, origin):
        keywords = {"comm": comm, "reorder": reorder}
        if case == "periodic":
            mesh = PeriodicUnitSquareMesh(4, 3, **keywords)
        else:
            is_flat = case == "quadrilaterals"
            mesh = (
                UnitSquareMesh(4, 3, quadrilateral=True, **keywords) if is_flat else UnitCubeMesh(1, 1, 1, **keywords)
            )
        mesh.coordinates.dat.data[:] = unit * (mesh.coordinates.dat.data + origin)
        V = FunctionSpace(mesh, "CG", {"cubic": 3, "lumped": 1}.get(case, 2))
        measure = dx(scheme="KMV", degree=1) if case == "lumped" else dx
        u, v, volume = Function(V), TestFunction(V), unit**mesh.topological_dimension
        integrate(
            TimeStepper((Dt(u) - Constant(volume**0.5) * WhiteNoise(mesh)) * v * measure, Langevin(), *clock(), u), 0.2
        )
        return np.sort(values(u))

    assert run(COMM_WORLD, True, 3e-7, 40) == pytest.approx(run(COMM_SELF, False, 1, 0), abs=1e-6)


def test_same_path_for_any_steps_and_across_a_checkpoint(tmp_path):
    V, _ = interval()
    u, xi = Function(V), WhiteNoise(V.mesh(), seed=5)
    stepper, ends = TimeStepper((Dt(u) - xi) * TestFunction(V) * dx, Langevin(), *clock(), u), []
    for seed, steps in ((5, [1.0]), (5, [0.1] * 10), (5, [1 / 3, 1e-7, 2 / 3 - 1e-7]), (6, [1.0])):
        u.assign(0.0), stepper.t.assign(0.0)
        xi.seed = seed
        march(stepper, steps)
        ends.append(values(u))
    assert ends[1] == pytest.approx(ends[0], abs=1e-8) == ends[2] and abs(ends[3] - ends[0]).max() > 1
    integrate(noisy(), 0.5, checkpoint=tmp_path / "run.h5")
    assert after(noisy(), checkpoint=tmp_path / "run.h5", resume=True) == pytest.approx(after(noisy()), abs=1e-9)


@acceptance
@pytest.mark.parametrize("keywords", [{"solver_parameters": TIGHT}, {"solver_parameters": {"mat_type": "matfree"}}])
def test_same_result_by_other_solvers(keywords):
    assert after(noisy(**keywords)) == pytest.approx(after(noisy()), abs=1e-6)


def test_trapezoidal_rule_outlasts_a_failed_audit():
    stepper = noisy()
    with pytest.warns(RuntimeWarning):
        stepper.scheme.problem.audit.fail("a test", True)
    assert after(stepper) == pytest.approx(after(noisy()), abs=1e-9)


def test_output_and_stop_times_end_a_step_and_the_energy_rises_in_silence():
    outputs, plain = {}, noisy()
    with warnings.catch_warnings():
        warnings.simplefilter("error", RuntimeWarning)
        keywords = {"output_times": iter([0.25, 0.45, 0.6]), "stop_times": [0.45]}
        result = integrate(noisy(), 0.6, output=lambda t, u: outputs.update({t: moments(u)}), **keywords)
    levels = march(plain, [0.1, 0.1, 0.05, 0.1, 0.1, 0.1, 0.05], lambda: moments(plain.u0))
    assert np.array(list(outputs.values())) == pytest.approx(levels[[3, 5, 7]], abs=1e-9)
    assert np.diff(result.energies).max() > 0
    for action in (plain.interpolate, plain.rewind):
        with pytest.raises(ValueError, match="variance"):
            action(0.58)


def test_event_ends_the_run_at_the_first_level_beyond_its_value():
    plain, stepper = noisy(), noisy()
    squares = march(plain, [0.1] * 20, lambda: assemble(plain.u0**2 * dx))
    result = integrate(stepper, 2.0, events=Event(stepper.u0**2 * dx, value := squares.max() / 2))
    first = int(np.argmax(squares > value))
    assert (result.reason, result.steps) == ("event", first)
    assert assemble(stepper.u0**2 * dx) == pytest.approx(squares[first])


def test_potential_without_a_rate_is_the_mean_over_the_step():
    V, _ = interval()
    z = Function(V * V)
    stepper = TimeStepper(
        CahnHilliard(z, 0.1, potential=lambda c: c**2, temperature=0.01).form, Langevin(), *clock(), z
    )
    weight = Function(V).interpolate(SpatialCoordinate(V.mesh())[0] ** 2)
    forces = (2 * z[0] * weight + 0.01 * z[0].dx(0) * weight.dx(0)) * dx, z[1] * weight * dx
    of_levels, stored = march(stepper, [0.1] * 5, lambda: [assemble(force) for force in forces]).T
    assert stored[1:] == pytest.approx((of_levels[1:] + of_levels[:-1]) / 2, abs=1e-9)


@pytest.mark.parametrize(
    "method", [DLN(), DLN(1), ModifiedDLN(1), SAVDLN(shift=1.0), VariableOrder(), GaussLegendre(1)]
)
def test_other_methods_are_refused(method):
    with pytest.raises(ValueError, match=r"Langevin\(\)"):
        noisy(method=method)


@pytest.mark.parametrize("origin", [0, 300])
def test_start_that_misses_a_wall_gets_a_warning(origin):
    V, _ = interval()
    u = Function(V).assign(origin)
    F = AllenCahn(u, 1.0, potential=lambda c: 0 * c, temperature=1e-8).form
    with pytest.warns(RuntimeWarning, match="overshoot"):
        TimeStepper(F, Langevin(), *clock(), u, bcs=DirichletBC(V, Constant(origin + 0.1), 1)).advance()


def test_start_value_of_the_potential_does_not_matter():
    V, x = interval()
    z, ends = Function(V * V), []
    F, wall = CahnHilliard(z, 0.1, potential=lambda c: c**2, temperature=0.01).form, DirichletBC((V * V).sub(1), 0.5, 1)
    for guess in (0.0, 0.5):
        z.sub(0).interpolate(cos(20 * x)), z.sub(1).assign(guess)
        TimeStepper(F, Langevin(), *clock(), z, bcs=wall).advance()
        ends.append(values(z.sub(0)))
    assert ends[0] == pytest.approx(ends[1], abs=1e-8)


def test_time_that_stands_still_is_refused():
    stepper = noisy()
    stepper.advance()
    before = values(stepper.u0)
    with pytest.raises(ValueError, match="move t"):
        stepper.advance()
    assert np.array_equal(values(stepper.u0), before)
    stepper.u0.assign(0.5)
    with pytest.warns(RuntimeWarning, match="move t"):
        stepper.advance()


def test_features_that_are_refused():
    stepper = noisy()
    for action in (
        lambda: noisy(adaptive_parameters={"tol": 1e-3}),
        lambda: noisy(bounds=(-1, 1)),
        lambda: RichardsonStepper(stepper),
        lambda: RemeshingStepper(noisy, UnitIntervalMesh(4), 2),
        lambda: estimate_error(noisy, UnitIntervalMesh(4), 1.0),
        lambda: integrate(stepper, 1.0, steady_state=1e-3),
    ):
        with pytest.raises(ValueError, match="cannot be used with WhiteNoise"):
            action()
    with taping(), pytest.raises(NotImplementedError, match="WhiteNoise"):
        stepper.advance()
    with pytest.raises(ValueError, match="energy law"):
        integrate(stepper, 1.0, check_energy=True)
    assert stepper.num_steps == 0 and not values(stepper.u0).any()


BAD_TERMS = {
    "nonlinearly": lambda u, v, xi: xi**2 * v * dx,
    "nonlinear": lambda u, v, xi: conditional(xi > 0, 1, 0) * v * dx,
    "derivative": lambda u, v, xi: xi.dx(0) * v * dx,
    "facets": lambda u, v, xi: xi * v * ds,
    "holds a Dt": lambda u, v, xi: Dt(u) * xi * v * dx,
    "FreeEnergy": lambda u, v, xi: FreeEnergy(None, xi * u * dx).variation(u, v),
    "one seed": lambda u, v, xi: (xi + WhiteNoise(u.function_space().mesh())) * v * dx,
    "different quadrature": lambda u, v, xi: xi * v.dx(0) * dx(degree=0) + xi * v.dx(0) * dx(scheme="KMV", degree=1),
}


@pytest.mark.parametrize("cause", BAD_TERMS)
def test_bad_terms(cause):
    V, _ = interval()
    u, v = Function(V), TestFunction(V)
    with pytest.raises(ValueError, match=cause):
        TimeStepper(Dt(u) * v * dx + BAD_TERMS[cause](u, v, WhiteNoise(V.mesh())), Langevin(), *clock(), u)


def test_bad_values():
    V, _ = interval()
    u, v, kT = Function(V), TestFunction(V), Constant(0.01)
    for temperature in (-1, Constant(-1), np.nan):
        with pytest.raises(ValueError, match="temperature must be"):
            AllenCahn(u, 0.1, temperature=temperature)
    for keywords in ({"seed": -1}, {"seed": 0.5}, {"shape": 2}):
        with pytest.raises(ValueError, match=f"{next(iter(keywords))} must be"):
            WhiteNoise(V.mesh(), **keywords)
    with pytest.raises(AttributeError, match="Langevin"):
        assemble(WhiteNoise(V.mesh()) * v * dx)
    with pytest.warns(RuntimeWarning, match="same dx"):
        TimeStepper(Dt(u) * v * dx + WhiteNoise(V.mesh()) * v * dx(degree=1), Langevin(), *clock(), u)
    for friction in (1, 1 + u**2, tanh(SpatialCoordinate(V.mesh())[0])):
        F = Dt(u) * v * dx(scheme="KMV", degree=1) + (friction * u - WhiteNoise(V.mesh())) * v * dx
        with pytest.warns(RuntimeWarning, match="name that rule"):
            TimeStepper(F, Langevin(), *clock(), u)
    with pytest.warns(RuntimeWarning, match="too cold"):
        TimeStepper(Dt(u) * v * (dx + ds) + WhiteNoise(V.mesh()) * v * dx, Langevin(), *clock(), u)
    model = AllenCahn(u, Constant(0.1), temperature=kT)
    stepper = TimeStepper(model.form + WhiteNoise(V.mesh(), seed=1) * v * dx, Langevin(), *clock(), u)
    model.noise.seed = 1
    with pytest.raises(ValueError, match="one seed"):
        stepper.advance()
    stepper = TimeStepper(AllenCahn(u, Constant(0.1), temperature=kT).form, Langevin(), *clock(), u)
    kT.assign(-1)
    with pytest.raises(ValueError, match="negative"):
        stepper.advance()
    assert not values(u).any()
