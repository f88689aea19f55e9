"""A system of ordinary equations in NumPy, on which the schemes' formulas and step control run without a compiler."""

import numpy as np
from firedrake import ConvergenceError
from mpi4py import MPI

from firedrake_dln.adaptive.control import Settings, StepControl
from firedrake_dln.adaptive.tolerance import Tolerance
from firedrake_dln.numerics import bdf, order_selection
from firedrake_dln.numerics.coefficients import dln_weights
from firedrake_dln.numerics.controllers import MultistepController
from firedrake_dln.numerics.fields import Fields
from firedrake_dln.numerics.history import History, Level, combine
from firedrake_dln.stepping.estimates import Estimates
from firedrake_dln.stepping.loop import passing_step
from firedrake_dln.stepping.state import State
from firedrake_dln.stepping.system import System


class Ode(System):
    """y' = f(t, y) by DLN: the pre-filter, a backward Euler solve and the post-filter. Each entry is a field."""

    depends_on_time = True

    def __init__(self, f, size, theta=2 / 5**0.5):
        self.f, self.theta, self.estimates = f, theta, Estimates()
        self.layout = Fields([1] * size, [1] * size, [False] * size, MPI.COMM_SELF)

    def weights(self, history, step, accuracy):
        return history.next_weights(self.theta, step)

    def step(self, state, time, step, accuracy):
        weights = self.weights(state.history, step, accuracy)
        past = state.history.last_values(len(weights.prefilter))
        old = combine(zip(weights.prefilter, past, strict=True))
        stage = self.backward_euler(old, weights.backward_euler_step, time + weights.stage_offset)
        new = combine(zip(weights.postfilter, (*past, stage), strict=True))
        return state.history.extended(Level(new, step, weights.theta, order=weights.order))

    def backward_euler(self, old, step, time):
        y, eye = old, np.eye(len(old))
        for _ in range(12):
            jacobian = np.array([np.imag(self.f(time, y + 1e-30j * e)) / 1e-30 for e in eye]).T
            change = np.linalg.solve(eye - step * jacobian, old + step * np.array(self.f(time, y)) - y)
            y = y + change
            if (np.abs(change) <= 1e-12 * np.abs(y) + 1e-20).all():
                return y
        raise ConvergenceError("Newton's method has not converged.")


class BdfEstimates(Estimates):
    controller = MultistepController()

    def local_error(self, attempt):
        return attempt.history.combined(bdf.error_weights(attempt.history, attempt.history.newest.order))

    def has_stage_error(self, attempt):
        return False


class BdfOde(Ode):
    """The same by the weights of `VariableOrder`."""

    def __init__(self, f, size):
        super().__init__(f, size)
        self.estimates = BdfEstimates()

    def weights(self, history, step, accuracy):
        if order_selection.needs_midpoint_rule(history, accuracy):
            return dln_weights(1.0, step, 0.0)
        return order_selection.best_weights(history, step, accuracy, 5, self.layout, np.full(self.layout.size, True))


def start(y):
    return State(History((Level(np.array(y, dtype=float)),)), time=0.0)


def controlled(system, tol=None, rtol=0.0, **settings):
    return StepControl(system, Settings(Tolerance(system, tol, rtol, None), system.estimates.controller, **settings))


def steps_until(control, state, step, T, checks=()):
    """Return each accepted candidate."""
    accepted = []
    while state.time < T * (1 - 1e-12):
        accepted.append(passing_step(control.first_trial(state, state.time, min(step, T - state.time)), checks))
        state, step = accepted[-1].state, accepted[-1].next_step or step
    return accepted
