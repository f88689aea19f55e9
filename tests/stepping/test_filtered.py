"""DLN as two filters round the user's own backward Euler solve."""

import numpy as np
import pytest
from catalogue import Heat, Phases
from firedrake import *
from support import *

from firedrake_dln import DLN, SAVDLN, AdaptiveStepper, FilteredStepper, integrate


class Matrices:
    """Backward Euler solves in NumPy, which share no code with the steppers."""

    def __init__(self, p):
        self.p, self.out, self.v = p, Function(p.V), TestFunction(p.V)
        trial = TrialFunction(p.V)
        self.M, self.K = (assemble(a * dx).M.values for a in (trial * self.v, inner(grad(trial), grad(self.v))))

    def result(self, array):
        self.out.dat.data[:] = array
        return self.out

    def allen_cahn(self, step):
        u, v = self.p.u, self.v  # It overwrites the user's u, as real codes do.
        F = ((u - step.u_old) / Constant(step.dt) + u**3 - u) * v * dx + 0.01 * inner(grad(u), grad(v)) * dx
        solve(F == 0, u, solver_parameters=TIGHT)
        return u

    def sav(self, step):
        star, old = step.u_extrapolated, values(step.u_old)
        force = values(assemble((star**3 - star) * self.v * dx)) / sqrt(assemble((star**2 - 1) ** 2 / 4 * dx))
        system = np.block([[self.M / step.dt + 0.01 * self.K, force[:, None]], [-force[None] / 2, np.ones((1, 1))]])
        *new, r = np.linalg.solve(system, [*self.M @ old / step.dt, step.scalars["r"] - force @ old / 2])
        step.scalars["r"] = r
        return self.result(new)

    def heat(self, step):
        p, rows = self.p, self.p.bc.nodes
        p.t.assign(step.t)
        matrix = self.M / step.dt + self.K
        right = self.M @ values(step.u_old) / step.dt + values(assemble(p.source * self.v * dx))
        matrix[rows] = np.eye(len(right))[rows]
        right[rows] = step.boundary_value(lambda time: cos(2 * time)) * values(self.out.interpolate(1 + p.x**2))[rows]
        return self.result(np.linalg.solve(matrix, right))


@pytest.mark.parametrize("theta", [0, *THETAS])
def test_equals_dln(theta):
    p, steps = Phases(), random_steps(8, 0.01, 0.5)
    filtered = rerun(FilteredStepper(Matrices(p).allen_cahn, DLN(theta), p.t, p.dt, p.u), p.start, steps)
    assert values(filtered) == pytest.approx(values(rerun(p.stepper(DLN(theta)), p.start, steps)), abs=1e-9)


@pytest.mark.parametrize("theta", THETAS)
def test_equals_sav(theta):
    p, steps = Phases(), uneven(8, 2.0)
    sav = p.stepper(SAVDLN(theta, shift=0, relaxation=0))
    filtered = FilteredStepper(Matrices(p).sav, DLN(theta), p.t, p.dt, p.u, scalars={"r": sav.r})
    expected, r = values(rerun(sav, p.start, steps)), sav.r
    assert values(rerun(filtered, p.start, steps)) == pytest.approx(expected, abs=1e-9)
    assert filtered.scalars["r"] == pytest.approx(r, abs=1e-9)


def test_equals_dln_with_moving_boundary_data():
    p, plain = Heat(), Heat()
    march(FilteredStepper(Matrices(p).heat, DLN(), p.t, p.dt, p.u), uneven(6))
    march(plain.stepper(), uneven(6))
    assert values(p.u) == pytest.approx(values(plain.u), abs=1e-9)


def test_under_step_control_a_failed_solve_is_retried():
    p = Heat(step=1.0)
    heat = Matrices(p).heat

    def fragile(step):
        if step.dt > 0.1:
            p.u.assign(np.nan)
            raise ConvergenceError("too long")
        return heat(step)

    result = integrate(AdaptiveStepper(FilteredStepper(fragile, DLN(), p.t, p.dt, p.u), tol=1e-6), 1.0)
    assert result.rejections >= 2
    assert p.error() < 2e-4


def test_solve_that_returns_nothing():
    p = Heat()
    with pytest.raises(TypeError, match="must return the Function"):
        FilteredStepper(lambda step: None, DLN(), p.t, p.dt, p.u).advance()
    assert p.error() == 0
