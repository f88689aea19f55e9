"""The solver of a step, from three choices that are made apart: the assembly, the iteration and the linear solver."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import DEFAULT_DIRECT_SOLVER

from .._private import can_enter
from ..forms.step import StepForm
from ..numerics.history import Array
from ..numerics.newton import LOOSEST_SOLVE
from .blocks import Workspace
from .boundary import Boundary
from .bounds import Bounds
from .continuation import continued
from .host import Host, HostJacobian, PlainResidual
from .jacobian import BlockJacobian
from .layout import Layout
from .linear.default import DefaultSolver
from .linear.nullspace import given_vectors, orthonormal, without
from .linear.users import UsersSolver
from .loads import Loads
from .newton import Newton
from .options import Parameters
from .problem import LinearSolver, SingularError, Step, Work
from .residual import KeptResidual
from .snes import Snes

#: A level meets its constraints if it misses them by less than a relative change of this size does.
SHAKE = 1e-9


class StepSolver:
    """Solves a step form.

    Parameters
    ----------
    form
        The step's equations.
    rough
        Returns equations with nearly the same Jacobian that are cheaper to assemble, or ``form`` itself.
    boundary, layout, options, work
        The user's conditions and keywords, and where the iterations are counted.
    """

    records = False

    def __init__(
        self,
        form: StepForm,
        rough: Callable[[], StepForm],
        boundary: Boundary,
        layout: Layout,
        options: Mapping[str, Any],
        work: Work,
    ) -> None:
        self.form, self.layout = form, layout
        self._boundary, self._options, self._work = boundary, options, work
        self._parameters = parameters = Parameters(options)
        parameters.refuse_split_stages(layout.V)
        self._bounds = Bounds(options["bounds"], layout) if "bounds" in options else None
        self._loads = Loads(form, layout)
        self._workspace = Workspace(layout, options.get("form_compiler_parameters"))
        # Firedrake's vectors then differ from ours, or its residual does.
        self._is_restricted = bool(options.get("restrict")) or any(space.boundary_set for space in layout.V)
        self._is_restricted |= not options.get("pre_apply_bcs", True)

        is_plain = form.has_operators or boundary.has_equations or self._is_restricted
        self._kept: KeptResidual | None = None
        self._jacobian: BlockJacobian | None = None
        if not is_plain and parameters.get("mat_type") != "matfree":
            self._kept = KeptResidual(form, self._workspace, boundary.mask)
            formats = {parameters.get(name, "aij") for name in ("mat_type", "pmat_type")}
            if (
                formats == {"aij"}
                and not options.keys() & {"J", "Jp"}
                and not (parameters.address_ksp and len(layout.reals))
            ):
                self._jacobian = BlockJacobian(form, rough, self._kept, self._workspace, boundary.mask)

        self._default: DefaultSolver | None = None
        if self._jacobian is not None and not parameters.address_ksp and parameters.keep_newton:
            self._default = DefaultSolver(self._jacobian, options, work)

        self._iteration = self._snes if self._needs_snes() else self._newton()

    @property
    def uses_snes(self) -> bool:
        """Whether SNES iterates."""
        return isinstance(self._iteration, Snes)

    def hand_to_snes(self) -> Host:
        """Return Firedrake's solver, and let it iterate from now on."""
        self._iteration = self._snes
        return self.host

    def invalidate_jacobian(self) -> None:
        """Have the Jacobian assembled afresh at the next solve."""
        self._iteration.invalidate_jacobian()

    def boundary_values(self, time: float) -> Array:
        """Return an array that holds the Dirichlet values at ``time``."""
        return self._boundary.values(time)

    def within_bounds(self, values: Array) -> Array:
        """Return ``values`` clipped to the user's bounds."""
        return values if self._bounds is None else self._bounds.clipped(values)

    def solve(self, step: Step, guess: Array, load: Array | None = None) -> Array:
        """Return the level at which the residual plus ``load`` vanishes, or raise ``ConvergenceError``."""
        load = self._loads.added_to(load)
        self._refresh(self._kept)
        # A loose solve keeps what the equation conserves only with the help of our Jacobian.
        solved = step if self._jacobian is not None else replace(step, accuracy=None)
        try:
            return self._iteration.solve(solved, self._start(step, guess), load)
        except SingularError:
            if not len(self.layout.reals):
                raise
        except fd.ConvergenceError:
            if step.accuracy is not None:  # Under step control a shorter step is the cheapest cure.
                raise
            if guess is step.current and self.uses_snes:
                raise
            return self._solve_stubbornly(step, guess is not step.current, load)
        # Only the Real fields make this matrix regular, in a way that we have not recognised.
        return self._line_search.solve(step, self._start(step, guess), load)

    def probe(
        self, step: Step, new: Array, load: Array | None = None, given: Mapping[int, Array] | None = None
    ) -> Array:
        """Return the residual of the last step, with some of its unknowns overruled."""
        self._refresh(self._probing_residual)
        residual = self._probing_residual(step, new, self._loads.added_to(load), given)
        residual[self._boundary.equation_rows] = 0
        if self._bounds is not None:
            residual[self._bounds.held(new, residual)] = 0
        return residual

    def meets_constraints(self, step: Step) -> bool:
        """Tell whether the present level solves the equations that hold on a level, as far as rounding lets it."""
        values, rows = step.current, self.layout.mask(self.form.equation.constraint_rows)
        own, shaken = (self.probe(step, new) * rows for new in (values, values * (1 + SHAKE * self.layout.noise())))
        left, effect = self.layout.norms(own, shaken - own)
        return bool((left <= effect).all())

    def response(self, residual: Array) -> Array | None:
        """Return roughly how far a residual moves the last solve's result, or None if there is no matrix to ask."""
        linear = self._probing_solver()
        if linear is None or self.layout.anywhere(not np.isfinite(residual).all()):
            return None
        if self._jacobian is not None:
            residual = np.where(self._jacobian.fixed, 0.0, residual)
        with suppress(fd.ConvergenceError), np.errstate(all="ignore"):
            return -linear.solve(residual, LOOSEST_SOLVE)[0]
        return None

    def _refresh(self, residual: KeptResidual | None) -> None:
        if residual is not None and residual.refresh() and residual is self._kept and not self.uses_snes:
            self.invalidate_jacobian()

    @cached_property
    def _probing_residual(self) -> KeptResidual:
        return self._kept or KeptResidual(self.form, self._workspace, self._boundary.mask, keeps_matrices=False)

    def _probing_solver(self) -> LinearSolver | None:
        if self._default is not None and (self._bounds is None or not self.uses_snes):
            return self._default if self._default.has_matrix else None
        is_whole = not self._is_restricted and (self._bounds is None or not self.uses_snes)
        is_usable = is_whole and self._parameters.keep_newton and can_enter(self.host.solver)
        return self._users if is_usable and self._users.has_matrix else None

    def _needs_snes(self) -> bool:
        if (
            self._parameters.address_snes
            or self._is_restricted
            or (self._bounds is not None and self._jacobian is None)
        ):
            return True
        return self._default is None and not can_enter(self.host.solver)

    def _newton(self) -> Newton | Snes:
        if self._kept is not None and self._jacobian is not None and self._default is not None:
            return Newton(self._kept, self._jacobian, self._default, self.layout, self._bounds, self._work)
        residual, jacobian = self._kept or PlainResidual(self.host), HostJacobian(self.host, self._jacobian)
        return Newton(residual, jacobian, self._users, self.layout, self._bounds, self._work)

    @cached_property
    def _users(self) -> UsersSolver:
        return UsersSolver(self.host, self._jacobian, "ksp_rtol" in self._parameters, self._work)

    @cached_property
    def _snes(self) -> Snes:
        linear = self._default if self._bounds is None and can_enter(self.host.solver) else None
        return Snes(self.host, self._parameters, self._bounds, self._work, self._kept, self._jacobian, linear)

    @cached_property
    def host(self) -> Host:
        """Firedrake's solver of the step."""
        defaults: dict[str, Any] = {}
        if self._bounds is not None:
            defaults = {"snes_type": "vinewtonrsls"}
        elif self.form.equation.in_trial_function and self._parameters:
            defaults = {"snes_type": "ksponly", "ksp_rtol": 1e-7}  # As Firedrake's linear solver, which Irksome picks.
        return self._new_host(self._options, defaults)

    @cached_property
    def _line_search(self) -> Snes:
        defaults = {
            "snes_linesearch_type": "bt",
            "snes_rtol": 1e-10,
            "snes_type": "vinewtonrsls" if self._bounds else "newtonls",
        }
        host = self._new_host({**self._options, "constant_jacobian": False}, defaults)
        return Snes(host, self._parameters, self._bounds, self._work)

    def _new_host(self, options: Mapping[str, Any], defaults: dict[str, Any]) -> Host:
        if len(self.layout.reals) and not self._parameters.address_ksp:
            defaults = {**real_block_parameters(self.layout), **defaults}
        return Host(self.form, self._boundary, self.layout, options, defaults)

    @cached_property
    def _given_null(self) -> Array:
        return orthonormal(list(given_vectors(self._options.get("nullspace"), self.layout)), self.layout)

    def _start(self, step: Step, guess: Array) -> Array:
        """Return a copy of a guess, within the bounds and with the Dirichlet values."""
        # No solve corrects a guess within the nullspace, so predictions would feed on each other there.
        if len(null := self._given_null if self._default is None else self._default.free_directions):
            guess = step.current + without(null, guess - step.current, self.layout)
        start, rows = self.within_bounds(guess).copy(), self._boundary.rows
        start[rows] = step.boundary_values[rows]
        return start

    def _solve_stubbornly(self, step: Step, was_predicted: bool, load: Array | None) -> Array:
        """Try ever more robust ways on a fixed step, from the present level."""
        start = self._start(step, step.current)
        if self.uses_snes:
            return self._iteration.solve(step, start, load)
        if was_predicted:
            with suppress(fd.ConvergenceError):
                return self._iteration.solve(step, start, load)
        if self._kept is not None and self._jacobian is not None and self._default is not None and self._bounds is None:
            with suppress(fd.ConvergenceError), np.errstate(all="ignore"):
                near = continued(step, start, load, self._kept, self._jacobian, self._default, self._work)
                return self._iteration.solve(step, near, load)
        return self._line_search.solve(step, start, load)


def real_block_parameters(layout: Layout) -> dict[str, Any]:
    """Return options that eliminate the Real fields, which no single matrix of Firedrake can hold."""
    if not layout.sparse:
        return {"mat_type": "matfree", "ksp_type": "gmres", "pc_type": "none"}
    reals = [i for i in range(len(layout.fields)) if i not in layout.sparse]
    return {
        **{"mat_type": "matfree", "ksp_type": "fgmres", "pc_type": "fieldsplit", "pc_fieldsplit_type": "schur"},
        **{f"pc_fieldsplit_{n}_fields": ",".join(map(str, fields)) for n, fields in enumerate((layout.sparse, reals))},
        **{"fieldsplit_0_ksp_type": "preonly", "fieldsplit_0_pc_type": "python", "fieldsplit_1_pc_type": "none"},
        **{"fieldsplit_0_pc_python_type": "firedrake.AssembledPC", "fieldsplit_0_assembled_pc_type": "lu"},
        "fieldsplit_0_assembled_pc_factor_mat_solver_type": DEFAULT_DIRECT_SOLVER,
    }
