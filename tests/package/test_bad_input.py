"""Bad input gets an error that names it, and changes nothing."""

import numpy as np
import pytest
from catalogue import Heat, Phases
from firedrake import *
from irksome import Dt, GaussLegendre
from support import *

from firedrake_dln import *
from firedrake_dln.stepping.firedrake_system import require_real_scalars


@every_scheme
@pytest.mark.parametrize("theta", [-0.1, 1.1, np.nan, "2/3", None])
def test_bad_theta(scheme, theta):
    with pytest.raises((ValueError, TypeError), match="theta"):
        scheme(theta)


@pytest.mark.parametrize("step", [0.0, -0.1, np.nan, np.inf])
@pytest.mark.parametrize("control", [None, {"tol": 1e-3}])
@pytest.mark.parametrize("call", [lambda stepper: stepper.advance(), lambda stepper: integrate(stepper, 1.0)])
def test_bad_dt(step, control, call):
    p = Phases(step=step)
    with pytest.raises(ValueError, match="dt must be"):
        call(p.stepper(ModifiedDLN(), adaptive_parameters=control))
    assert np.array_equal(values(p.u), values(p.start))
    assert float(p.t) == 0


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"solver_paramters": {}}, "solver_paramters.*Did you mean 'solver_parameters'"),
        ({"adaptive_parameters": {"dt_max": 1}}, "dt_max.*Did you mean 'dtmax'"),
        ({"adaptive_parameters": {"tol": -1}}, "tol must be"),
        ({"adaptive_parameters": {"tol": 0}}, "tol must be positive"),
        ({"adaptive_parameters": {"tol": [1e-3, 1e-3]}}, "2 entries"),
        ({"adaptive_parameters": {"dtmin": 1, "dtmax": 0.1}}, "dtmin.*dtmax"),
        ({"adaptive_parameters": {"controller": "paper"}}, "controller"),
        ({"adaptive_parameters": {"norm": "H1"}}, "norm must be a callable"),
        ({"adaptive_parameters": {"estimate": "true"}}, "estimate must be"),
        ({"stage_type": "derivative"}, "stage_type"),
        ({"bcs": [0.0]}, "bcs must hold"),
        ({"bounds": (0,)}, "bounds must be"),
    ],
)
def test_bad_keywords(keywords, message):
    p = Phases()
    with pytest.raises((ValueError, TypeError), match=message):
        p.stepper(DLN(), **keywords)
    assert np.array_equal(values(p.u), values(p.start))


@pytest.mark.parametrize("scheme", [ModifiedDLN, ConvexSplittingDLN, SAVDLN])
def test_energy_scheme_without_an_energy(scheme):
    p = Heat()
    with pytest.raises(ValueError, match=f"{scheme.__name__} needs the energy.*FreeEnergy"):
        p.stepper(scheme())
    assert p.error() == 0


def test_discrete_energy_without_an_energy():
    with pytest.raises(ValueError, match="FreeEnergy"):
        Heat().stepper().discrete_energy()


def test_convex_splitting_without_a_concave_part():
    p = Heat()
    with pytest.raises(ValueError, match="concave"):
        p.stepper(ConvexSplittingDLN(), AllenCahn(p.u, 0.1, potential=lambda u: u**4).form)


@pytest.mark.parametrize(
    ("form", "message"),
    [
        (lambda u, v: Dt(u, 2) * v * dx + u * v * dx, "second time derivative"),
        (lambda u, v: u * v * dx, "no Dt"),
        (lambda u, v: Dt(u) * dx, "no test function"),
        (lambda u, v: Dt(u) * v * dx == 0, "== 0"),
        (lambda u, v: Dt(u) * TestFunction(FunctionSpace(u.function_space().mesh(), "CG", 1)) * dx, "another function"),
    ],
)
def test_bad_forms(form, message):
    p = Heat()
    with pytest.raises((ValueError, TypeError), match=message):
        p.stepper(F=form(p.u, p.v))


@pytest.mark.parametrize("density", [lambda u: u**4, lambda u: sqrt(1 + u.dx(0) ** 2), lambda u: u * u.dx(0) ** 2])
def test_quadratic_part_that_is_not_quadratic(density):
    p = Heat()
    with pytest.raises(ValueError, match="not quadratic"):
        FreeEnergy(density(p.u) * dx, p.u**4 * dx)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: p.stepper(DLN), "with brackets"),
        (lambda p: TimeStepper(p.model.form, DLN(), 0.0, p.dt, p.u), "t must be"),
        (lambda p: FreeEnergy(p.u**2, None), "measure"),
        (lambda p: FreeEnergy(None, p.u * TestFunction(p.V) * dx), "test or trial"),
        (lambda p: p.model.energy.variation(p.start, TestFunction(p.V)), "does not depend"),
        (lambda p: FreeEnergy(p.u**2 * dx, None, kinetic=p.u**3 * dx), "`kinetic` part is not quadratic"),
        (lambda p: RichardsonStepper(p.stepper(GaussLegendre(1))), "wraps a fixed or adaptive DLN stepper"),
        (lambda p: CahnHilliard(p.u, 0.1), "two fields"),
        (lambda p: AllenCahn(p.u, 0.1, potential=p.u**4), "Python function"),
        (lambda p: SAVDLN(relaxation=2), "relaxation"),
        (lambda p: AdaptiveStepper(p.stepper(GaussLegendre(1))), "adaptive_parameters"),
        (lambda p: p.stepper(DLN()).set_history(p.start, -1), "dt_previous"),
        (lambda p: p.stepper(DLN()).interpolate(5.0), "outside"),
        (lambda p: integrate(p.stepper(DLN()), -1), "lies before"),
        (lambda p: integrate(p.stepper(DLN()), np.nan), "T must be finite"),
        (lambda p: integrate(p.model, 1), "Expected a stepper"),
        (lambda p: integrate(p.stepper(DLN()), 1, output_times=[0.5]), "needs output"),
        (lambda p: integrate(p.stepper(DLN()), 1, output="u.txt"), r"\.pvd"),
        (lambda p: integrate(p.stepper(DLN()), 1, stop_times=0.5), "list of times"),
        (lambda p: integrate(p.stepper(DLN()), 1, resume=True), "need checkpoint"),
        (lambda p: integrate(p.stepper(DLN()), 1, events=[p.u * dx]), "events"),
        (lambda p: Event(p.u), "functional"),
    ],
)
def test_bad_calls(call, message):
    p = Phases()
    with pytest.raises((ValueError, TypeError), match=message):
        call(p)
    assert np.array_equal(values(p.u), values(p.start))
    assert (float(p.t), float(p.dt)) == (0, 0.01)


def test_start_value_that_is_not_finite():
    p = Phases()
    p.u.dat.data[3] = np.nan
    with pytest.raises(ValueError, match="not finite"):
        p.stepper(DLN()).advance()


def test_complex_scalars_are_refused():
    with pytest.raises(NotImplementedError, match="real scalars"):
        require_real_scalars(np.complex128)
