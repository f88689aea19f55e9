"""What programs and preconditioners that were written for Irksome expect of a stepper."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import ufl
from irksome import BackwardEuler
from pyadjoint import stop_annotating

from .._dofs import value_of
from ..numerics import checks
from ..schemes.one_leg import OneLegStep
from ..schemes.semidiscretization import Semidiscretization
from ..solvers.boundary import Boundary


class IrksomeInterface:
    """The members of Irksome's steppers. A step is one backward Euler solve, whose one stage is the new level."""

    butcher_tableau = BackwardEuler()
    num_stages = 1
    startup_parameters: Any = None
    _one_leg: OneLegStep
    _problem: Semidiscretization
    # The stepper has these.
    t: Any
    dt: Any
    advance: Any
    attempt: Any
    num_steps: int

    @property
    def solver(self) -> fd.NonlinearVariationalSolver:
        """Firedrake's solver of one step. Once you change it, its SNES iterates, so that the change counts."""
        with stop_annotating():
            solver = self._one_leg.solver.exposed().solver
        solver.on_call = self._solve_stages
        return solver

    @property
    def problem(self) -> fd.NonlinearVariationalProblem:
        """Firedrake's problem of one step."""
        with stop_annotating():
            return self._one_leg.solver.plain_solver.problem

    @property
    def stages(self) -> fd.Function:
        """The unknown of `problem`. After a step it holds the new level, and nothing reads it."""
        return self._one_leg.solver.form.symbols.new

    @property
    def us(self) -> Any:
        """Irksome's multistep methods list their levels here. DLN has `set_history` for that."""
        raise AttributeError(
            "A DLN stepper has no list `us` of levels, and starts by itself. To give it a second level, set u0 and t, "
            "and call stepper.set_history(u_previous, dt_previous)."
        )

    def solver_stats(self) -> tuple[int, ...]:
        """Return the numbers of steps, of nonlinear iterations and of linear iterations so far.

        With ``stage_type="dirkimex"`` two zeros follow, for Irksome's solver of the mass matrix.
        """
        work, is_imex = self._problem.work, self._problem.options.get("stage_type") == "dirkimex"
        return self.num_steps, work.nonlinear, work.linear, *[0, 0] * is_imex

    def invalidate_jacobian(self) -> None:
        """Have the Jacobian assembled afresh. A change of ``dt`` does not need this."""
        self._one_leg.solver.invalidate_jacobian()

    def startup(self) -> None:
        """Act as Irksome's BDF2 does: given ``startup_parameters``, take one step. ``startup_t`` is the time reached.

        No program needs this, since the first `advance` starts the method.
        """
        time = value_of(self.t)
        if self.startup_parameters is not None:
            self.advance()
            time += value_of(self.dt)
        is_constant = isinstance(self.t, fd.Constant)
        self.startup_t = fd.Constant(time) if is_constant else fd.Function(self.t.function_space(), val=time)

    def get_form_and_bcs(self, stages: Any, F: Any = None, bcs: Any = None, tableau: Any = None) -> tuple[Any, Any]:
        """Return one step's residual for ``F`` in the unknown ``stages``, and its boundary conditions."""
        form = self._one_leg.solver.form
        residual = form.integral_residual if F is None else form.residual_of(F)
        conditions = self._problem.boundary if bcs is None else Boundary(bcs, self.t, self._problem.layout)
        return ufl.replace(residual, {form.symbols.new: stages}), conditions.for_solver(form, None)

    def _solve_stages(self) -> fd.Function:
        attempt = self.attempt(checks.positive("dt", value_of(self.dt)))
        self._problem.layout.write(self.stages, attempt.history.newest.values)
        return self.stages
