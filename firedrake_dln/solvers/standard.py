"""A step solved by Firedrake's own solver, with the user's options."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import DEFAULT_DIRECT_SOLVER, PETSc
from irksome.backends.firedrake import create_variational_problem, invalidate_jacobian
from irksome.tools import getNullspace
from petsctools import flatten_parameters

from ..forms.expressions import involves
from ..forms.step import StepForm
from ..numerics.history import Array
from .assembly import value_of
from .boundary import Boundary
from .layout import Layout
from .options import NULLSPACE_KEYWORDS, PROBLEM_KEYWORDS, SOLVER_KEYWORDS
from .problem import Step, Work


def solver_keywords(form: StepForm, options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keywords of Firedrake's solver."""
    V = form.symbols.new.function_space()
    keywords = {name: options[name] for name in (*SOLVER_KEYWORDS, *NULLSPACE_KEYWORDS) if name in options}
    for name in NULLSPACE_KEYWORDS:
        if isinstance(keywords.get(name), list):  # Irksome's pairs of a field and its basis.
            keywords[name] = getNullspace(V, V, 1, list(keywords[name])) if len(V) > 1 else keywords[name][0][1]
    defaults: dict[str, Any] = {}
    if "bounds" in options:
        defaults = {"snes_type": "vinewtonrsls"}
    elif form.equation.in_trial_function and options.get("solver_parameters"):
        defaults = {"snes_type": "ksponly", "ksp_rtol": 1e-7}  # As Firedrake's linear solver, which Irksome picks.
    given = flatten_parameters(options.get("solver_parameters") or {})
    if "nullspace" in options and DEFAULT_DIRECT_SOLVER == "mumps" and not given.keys() & {"pc_type", "mat_type"}:
        defaults["mat_mumps_icntl_24"] = 1  # Else the default factorization divides by a pivot that is only rounding.
    keywords["solver_parameters"] = {**defaults, **given}
    return {**keywords, "appctx": dict(options["appctx"])}


def preconditioning_form(form: StepForm, options: Mapping[str, Any]) -> Any:
    """Return the Jacobian of the user's ``Fp``, if there is one."""
    return fd.derivative(form.residual_of(options["Fp"]), form.symbols.new) if "Fp" in options else None


def bound_functions(bounds: Any, V: Any) -> tuple[fd.Function, fd.Function]:
    """Return the lower and upper bound, from either of Irksome's spellings."""
    if isinstance(bounds, tuple | list) and len(bounds) == 3 and bounds[0] in ("stage", "last_stage"):
        bounds = bounds[1:]
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError('bounds must be (lower, upper) or ("stage", lower, upper), with None for no bound.')

    def as_function(bound: Any, default: float) -> fd.Function:
        if isinstance(bound, fd.Function) and bound.function_space() == V:
            return bound
        return fd.Function(V).assign(default if bound is None else bound)

    return as_function(bounds[0], PETSc.NINFINITY), as_function(bounds[1], PETSc.INFINITY)


class StandardSolver:
    """Wraps a ``NonlinearVariationalSolver`` whose unknown is the new level."""

    def __init__(
        self, form: StepForm, boundary: Boundary, layout: Layout, options: Mapping[str, Any], work: Work
    ) -> None:
        self._form, self._layout, self._boundary, self._work = form, layout, boundary, work
        self._boundary_values = fd.Function(layout.V)
        self._bounds = bound_functions(options["bounds"], layout.V) if "bounds" in options else None
        self._load, self._has_load = fd.Cofunction(layout.V.dual()), False
        self._keeps_jacobian = options.get("constant_jacobian", False)
        self._jacobian_weights = np.zeros(3)
        self._holds_dt = any(involves(term.integrand(), [form.equation.dt]) for term in form.equation.terms)
        problem = create_variational_problem(
            form.with_loads(form.integral_residual),
            form.symbols.new,
            bcs=boundary.for_solver(form, self._boundary_values, bool(options.get("restrict"))),
            Jp=preconditioning_form(form, options),
            **{name: options[name] for name in PROBLEM_KEYWORDS if name in options},
        )
        self.solver = fd.NonlinearVariationalSolver(
            problem, post_function_callback=self._add_load, **solver_keywords(form, options)
        )

    def solve(self, step: Step, guess: Array, load: Array | None = None) -> Array:
        """Return the new level."""
        layout, symbols = self._layout, self._form.symbols
        if self._keeps_jacobian:
            weights = np.array([step.weights.rate[2], step.weights.beta[2], value_of(symbols.dt) * self._holds_dt])
            if not np.allclose(weights, self._jacobian_weights, rtol=1e-12, atol=0):
                self.invalidate_jacobian()
                self._jacobian_weights = weights
        self._has_load = load is not None
        if load is not None:
            load = load.copy()
            load[self._boundary.rows] = 0
            layout.write(self._load, load)
        layout.write(self._boundary_values, step.boundary_values)
        layout.write(symbols.new, self.within_bounds(guess))
        try:
            self.solver.solve(bounds=self._bounds)
        finally:
            self._work.nonlinear += self.solver.snes.getIterationNumber()
            self._work.linear += self.solver.snes.getLinearSolveIterations()
        new = layout.read(symbols.new)
        if layout.anywhere(not np.isfinite(new).all()):
            raise fd.ConvergenceError("The solve gave values that are not finite. Try a smaller dt.")
        return new

    def within_bounds(self, values: Array) -> Array:
        """Return ``values`` clipped to the user's bounds."""
        return values if self._bounds is None else np.clip(values, *map(self._layout.read, self._bounds))

    def invalidate_jacobian(self) -> None:
        """Have the Jacobian assembled afresh at the next solve."""
        invalidate_jacobian(self.solver)

    def _add_load(self, _: PETSc.Vec, residual: PETSc.Vec) -> None:
        if self._has_load:
            with self._load.dat.vec_ro as load:
                # The coarse levels of a nonlinear multigrid call this too, and get their load from the fine residual.
                if residual.getSize() == load.getSize():
                    residual.axpy(1.0, load)
