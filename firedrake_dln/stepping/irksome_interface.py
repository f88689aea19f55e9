"""What programs and preconditioners that were written for Irksome expect of a stepper."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NoReturn

import firedrake as fd
import ufl
from irksome import BackwardEuler
from pyadjoint import stop_annotating

from .._dofs import value_of
from ..numerics import checks
from ..solvers.boundary import Boundary
from .base import BaseStepper


class IrksomeInterface(BaseStepper):
    """The members of Irksome's steppers. A step is one backward Euler solve, whose one stage is the new level."""

    @property
    def butcher_tableau(self) -> BackwardEuler:
        """The tableau that a preconditioner should assume."""
        return BackwardEuler()

    @property
    def num_stages(self) -> int:
        """One."""
        return 1

    @property
    def F(self) -> ufl.BaseForm | None:
        """The user's form."""
        return self._core.model.F

    @property
    def orig_bcs(self) -> Any:
        """The user's ``bcs``."""
        return self._core.model.keywords.get("bcs", ())

    @property
    def nullspace(self) -> Any:
        """The user's ``nullspace``."""
        return self._core.model.keywords.get("nullspace")

    @property
    def appctx(self) -> dict[str, Any]:
        """The user's ``appctx``, with the stepper under ``"stepper"``."""
        return self._core.model.appctx

    @appctx.setter
    def appctx(self, appctx: Mapping[str, Any]) -> None:
        entries = {**appctx, "stepper": self.appctx["stepper"]}
        self.appctx.clear()  # The solver holds this very dictionary.
        self.appctx.update(entries)

    @property
    def startup_parameters(self) -> Any:
        """Anything but None has `startup` take a step."""
        return self._core.model.keywords.get("startup_parameters")

    @startup_parameters.setter
    def startup_parameters(self, parameters: Any) -> None:
        self._core.model.keywords["startup_parameters"] = parameters

    @property
    def solver(self) -> fd.NonlinearVariationalSolver:
        """Firedrake's solver of one step. Once you change it, its SNES iterates, so that the change counts."""
        with stop_annotating():
            solver = self._form.one_leg.solver.exposed().solver
        solver.on_call = self._solve_stages
        return solver

    @property
    def problem(self) -> fd.NonlinearVariationalProblem:
        """Firedrake's problem of one step."""
        with stop_annotating():
            return self._form.one_leg.solver.plain_solver.problem

    @property
    def stages(self) -> fd.Function:
        """The unknown of `problem`. After a step it holds the new level, and nothing reads it."""
        return self._form.problem.symbols.new

    @property
    def us(self) -> NoReturn:
        """Irksome's multistep methods list their levels here. DLN has `set_history` for that."""
        raise AttributeError(
            "A DLN stepper has no list `us` of levels, and starts by itself. To give it a second level, set u0 and t, "
            "and call stepper.set_history(u_previous, dt_previous)."
        )

    @property
    def num_nonlinear_iterations(self) -> int:
        """The nonlinear iterations so far."""
        return self.solver_stats()[1]

    @property
    def num_linear_iterations(self) -> int:
        """The linear iterations so far."""
        return self.solver_stats()[2]

    def invalidate_jacobian(self) -> None:
        """Have the Jacobian assembled afresh. A change of ``dt`` does not need this."""
        self._system.invalidate_jacobian()

    def startup(self) -> None:
        """Act as Irksome's BDF2 does: given ``startup_parameters``, take one step. ``startup_t`` is the time reached.

        No program needs this, since the first `advance` starts the method.
        """
        time = value_of(self.t)
        if self.startup_parameters is not None:
            self.advance()
            time += self.last_step
        is_constant = isinstance(self.t, fd.Constant)
        self.startup_t = fd.Constant(time) if is_constant else fd.Function(self.t.function_space(), val=time)

    def get_form_and_bcs(
        self, stages: fd.Function, F: ufl.Form | None = None, bcs: Any = None, tableau: object = None
    ) -> tuple[ufl.Form, list[fd.bcs.BCBase]]:
        """Return one step's residual for ``F`` in the unknown ``stages``, and its boundary conditions."""
        system = self._form
        form = system.one_leg.solver.form
        residual = form.integral_residual if F is None else form.residual_of(F)
        conditions = system.problem.boundary if bcs is None else Boundary(bcs, system.written_in.t, system.layout)
        return ufl.replace(residual, {form.symbols.new: stages}), conditions.for_solver(form, None)

    def _solve_stages(self) -> fd.Function:
        step = checks.positive("dt", value_of(self.dt))
        attempt = self._system.attempt(self._integrator.present(), value_of(self.t), step)
        self.layout.write(self.stages, attempt.history.newest.values)
        return self.stages
