"""The iteration by SNES, for a user who addresses it."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import nullcontext

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from .._dofs import value_of
from .._private import assembling_with, can_enter
from ..numerics import newton
from ..numerics.history import Array
from .firedrake_solver import FiredrakeSolver, invalidate_jacobian, renew_lagged_jacobian
from .jacobian import BlockJacobian
from .problem import LinearSolver, Residual, Step
from .setting import Setting

#: A lagged Jacobian that SNES corrects is renewed once the step has changed by this fraction, as in CVODE.
LAGGED_CHANGE = 0.3


class Snes:
    """Solves a step with Firedrake's solver. Our residual, Jacobian and linear solver stand in where they are given."""

    def __init__(
        self,
        plain_solver: FiredrakeSolver,
        setting: Setting,
        residual: Residual | None = None,
        jacobian: BlockJacobian | None = None,
        linear: LinearSolver | None = None,
    ) -> None:
        self.plain_solver, self._parameters = plain_solver, setting.parameters
        self._bounds, self._work = setting.bounds, setting.work
        self._residual = residual if can_enter(plain_solver.solver) else None
        self._jacobian, self._linear = jacobian, linear
        #: Whether only the result of the iteration is the user's concern, and not how it gets there.
        self._may_lag = self._parameters.only_watch_snes and self._parameters.address_snes and self._bounds is None
        self._weights = np.zeros(3)
        self._lag = newton.JacobianLag()
        #: The residual at the start of the solve and before the last iteration, and the linear iterations until then.
        self._first_norm, self._last_norm, self._linear_before = 0.0, 0.0, 0
        plain_solver.precondition_with(None if linear is None else self)

    def invalidate_jacobian(self) -> None:
        """Have the Jacobian assembled afresh at the next solve."""
        self._weights = np.zeros(3)
        self._lag.outdate()

    def solve(self, step: Step, guess: Array, load: Array | None = None) -> Array:
        """Return the new level, from a guess that has the Dirichlet values."""
        plain_solver, layout, new = self.plain_solver, self.plain_solver.layout, self.plain_solver.form.symbols.new
        self._step, self._load = step, load
        plain_solver.set_data(step, load)
        stand_in = (
            nullcontext()
            if self._residual is None
            else assembling_with(plain_solver.solver, self._fill, self._linearize)
        )
        with plain_solver.explaining_errors(), stand_in:
            self._follow(step)
            while not self._converges(guess):
                self.invalidate_jacobian()
                self._follow(step)
        values = layout.read(new)
        if layout.anywhere(not np.isfinite(values).all()):
            raise fd.ConvergenceError("The solve gave values that are not finite.")
        return values

    def apply(self, pc: PETSc.PC, right: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Serve as the preconditioner, with a solve by our linear solver that is good enough to end the iteration."""
        snes, linear = self.plain_solver.snes, self._linear
        assert linear is not None
        needed = 0.0 if snes.getType() == "ksponly" else 0.5 * snes.getTolerances()[0] * self._first_norm
        rtol = max(needed / (right.norm() or 1.0), newton.TIGHTEST_SOLVE)
        if self._may_lag and self._jacobian is not None and not self._jacobian.is_exact:
            rtol = newton.linear_tolerance(0.5 / rtol, self._lag.rate, 1.0)
        else:
            rtol = min(rtol, newton.GOOD_RATE)
        try:
            values = linear.solve(self.plain_solver.array(right), rtol)[0]
        except fd.ConvergenceError:
            values = np.full(self.plain_solver.layout.size, np.nan)
        self.plain_solver.vector(values).copy(solution)

    def _converges(self, guess: Array) -> bool:
        """Run the solver. Return False if another try may succeed."""
        plain_solver, snes = self.plain_solver, self.plain_solver.snes
        plain_solver.layout.write(plain_solver.form.symbols.new, guess)
        self._first_norm = 0.0
        try:
            plain_solver.solver.solve_as_set_up(None if self._bounds is None else self._bounds.box.functions)
        except fd.ConvergenceError:
            if (
                snes.getConvergedReason() == PETSc.SNES.ConvergedReason.DIVERGED_LINE_SEARCH
                and plain_solver.has_stalled()
            ):
                return True
            if plain_solver.recovers():
                return False
            self.invalidate_jacobian()
            raise
        finally:
            self._work.nonlinear += snes.getIterationNumber()
            self._work.linear += 0 if plain_solver.has_our_preconditioner else snes.getLinearSolveIterations()
        return True

    def _follow(self, step: Step) -> None:
        """Renew a Jacobian that the user's options keep, if it was made for other weights."""
        plain_solver, parameters = self.plain_solver, self._parameters
        holds_dt = plain_solver.form.equation.holds_dt
        weights = np.array(
            [step.weights.rate[-1], step.weights.beta[-1], value_of(plain_solver.form.symbols.dt) * holds_dt]
        )
        lags = [int(parameters.get(f"snes_lag_{name}", 1)) for name in ("jacobian", "preconditioner")]
        is_corrected = min(lags) > 0 and max(lags) > 1 and plain_solver.snes.getType() != "ksponly"
        if not np.allclose(weights, self._weights, rtol=LAGGED_CHANGE if is_corrected else 1e-12, atol=0):
            self._weights = weights
            invalidate_jacobian(plain_solver.solver)
            if lags != [1, 1] or "ksp_reuse_preconditioner" in parameters:
                renew_lagged_jacobian(plain_solver.solver, plain_solver.spaces)

    def _fill(self, cofunction: fd.Cofunction) -> None:
        plain_solver, residual = self.plain_solver, self._residual
        assert residual is not None
        load = self._load if plain_solver.form.equation.loads else None  # Else Firedrake's solver adds it.
        plain_solver.layout.write(
            cofunction, residual(self._step, plain_solver.layout.read(plain_solver.form.symbols.new), load)
        )

    def _linearize(self, plainly: Callable[[], object]) -> None:
        plain_solver, jacobian = self.plain_solver, self._jacobian
        if jacobian is not None:
            self._note_progress(iteration := plain_solver.snes.getIterationNumber())
            if self._lag.is_due:
                state = plain_solver.layout.read(plain_solver.form.symbols.new)
                jacobian.linearize(self._step, state, precisely=iteration > 1 or not self._may_lag)
                self._lag.renew()
            jacobian.update(self._step)
        if jacobian is None or not plain_solver.take(jacobian):
            plainly()

    def _note_progress(self, iteration: int) -> None:
        """Lag the Jacobian by the rule of our own iteration, unless the user's options say how to iterate."""
        norm = self.plain_solver.snes.getFunctionNorm()
        rate = norm / (self._last_norm or math.inf) if iteration else 0.0
        if rate > newton.SLOW_RATE or not self._may_lag:
            self._lag.outdate()
        if iteration:
            self._lag.note(rate, self._work.linear - self._linear_before)
        self._first_norm, self._last_norm, self._linear_before = self._first_norm or norm, norm, self._work.linear
