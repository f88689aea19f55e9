"""The assembly, the iteration and the linear solver of one form, put together as ``choices.py`` has chosen them."""

from __future__ import annotations

import logging
from collections.abc import Callable
from functools import cached_property

import numpy as np

from .._private import can_enter
from ..forms.step import StepForm
from ..numerics.history import Array
from .blocks import Workspace
from .choices import choose
from .continuation import continued
from .exposed import ExposedSolver
from .firedrake_solver import FiredrakeJacobian, FiredrakeSolver, PlainResidual
from .jacobian import BlockJacobian
from .linear.default import DefaultSolver
from .linear.users import UsersSolver
from .newton import Newton
from .problem import LinearSolver, NullVectors, Residual, Step
from .residual import CachedResidual
from .setting import Setting
from .snes import Snes
from .verification import Verification
from .verified import LevelCheck, VerifiedSnes

logger = logging.getLogger("firedrake_dln")


class Route:
    """Owns all that is cached for one form. Another form gets another route.

    Parameters
    ----------
    form, approximate
        As for ``StepSolver``.
    setting
        The user's conditions and keywords.
    plain_solver
        Firedrake's solver of ``form``, if one exists already.

    Attributes
    ----------
    terms : CachedResidual
        The residual, without the rows of an ``EquationBC``.
    jacobian : BlockJacobian or None
        Our Jacobian, unless Firedrake assembles it.
    default : DefaultSolver or None
        Our linear solver, unless a KSP solves.
    """

    def __init__(
        self,
        form: StepForm,
        approximate: Callable[[], StepForm],
        setting: Setting,
        plain_solver: FiredrakeSolver | None = None,
    ) -> None:
        self.form, self._setting, self._plain_solver = form, setting, plain_solver
        layout, options, fixed = setting.layout, setting.options, setting.boundary.mask
        self.choices = choices = choose(form, setting)
        is_all_ours = choices == ("matrices", "Newton", "default")
        self._require_own_solver(is_all_ours and not setting.boundary.has_equations)
        workspace = Workspace(layout, options.get("form_compiler_parameters"), is_compact=is_all_ours)
        self.terms = CachedResidual(form, workspace, fixed, choices.assembly != "Firedrake")
        self.jacobian: BlockJacobian | None = None
        self.default: DefaultSolver | None = None
        if choices.assembly == "matrices":
            self.jacobian = BlockJacobian(form, approximate, self.terms, workspace, fixed)
            if choices.linear_solver == "default":
                self.default = DefaultSolver(self.jacobian, setting)
        if choices.linear_solver == "KSP" and not self._can_enter:
            self.choices = choices.with_snes()
        self._set_up_verification()
        self.iteration = self.snes if self.uses_snes else self._newton()
        if layout.comm.rank == 0:
            logger.debug("%s", self.choices)

    @property
    def uses_snes(self) -> bool:
        """Whether SNES iterates."""
        return self.choices.iteration == "SNES"

    def hand_to_snes(self) -> None:
        """Let SNES iterate from now on."""
        self._require_own_solver(False)
        self.iteration, self.choices = self.snes, self.choices.with_snes()
        if self.jacobian is not None:
            self.jacobian.assemble_coupling()

    def expose(self) -> ExposedSolver:
        """Return Firedrake's solver for the user to change, with our linear solver in it as SNES would run it."""
        return ExposedSolver(self.snes.plain_solver, uses_ksp=self.default is None)

    def refresh(self) -> bool:
        """Assemble what the user's data have outdated. Tell whether that includes a matrix."""
        if not self.terms.refresh():
            return False
        if self.jacobian is not None:
            self.jacobian.note_new_parts()
        if not self.uses_snes:
            self.iteration.invalidate_jacobian()
        return True

    def null_vectors(self) -> NullVectors:
        """Return what no solve determines, as far as that has been seen."""
        if self.default is not None and self.default.has_matrix:
            return self.default.null_vectors
        return self._setting.given_null_vectors

    def linear_solver(self) -> LinearSolver | None:
        """Return the solver of the last solve's matrix, if that can be used outside the iteration."""
        setting = self._setting
        if setting.bounds is not None and self.uses_snes:  # Only SNES knows its active set.
            return None
        if self.default is not None:
            return self.default if self.default.has_matrix else None
        is_usable = not setting.is_restricted and setting.parameters.keep_newton and self._can_enter
        return self._users if is_usable and self._users.has_matrix else None

    def by_continuation(self, step: Step, start: Array, load: Array | None) -> Array:
        """Solve from the state that pseudo-transient continuation leads to."""
        assert self.jacobian is not None and self.default is not None
        with np.errstate(all="ignore"):
            near = continued(step, start, load, self.terms, self.jacobian, self.default, self._setting.work)
        return self.iteration.solve(step, near, load)

    def by_line_search(self, step: Step, start: Array, load: Array | None) -> Array:
        """Solve by Firedrake's assembly and SNES, with backtracking."""
        return self._line_search.solve(step, start, load)

    @property
    def plain_solver(self) -> FiredrakeSolver:
        """Firedrake's solver of the step, with the user's options."""
        if self._plain_solver is None:
            setting, defaults = self._setting, dict[str, object]()
            if setting.bounds is not None:
                defaults = {"snes_type": "vinewtonrsls"}
            elif self.form.equation.in_trial_function and setting.parameters:
                # As Firedrake's linear solver, which Irksome picks.
                defaults = {"snes_type": "ksponly", "ksp_rtol": 1e-7}
            self._plain_solver = FiredrakeSolver(self.form, setting, setting.options, defaults)
        return self._plain_solver

    @cached_property
    def snes(self) -> VerifiedSnes:
        """The iteration by the SNES of `plain_solver`."""
        linear = self.default if self._setting.bounds is None and self._can_enter else None
        residual = None if self.choices.assembly == "Firedrake" else self.terms
        snes = Snes(self.plain_solver, self._setting, residual, self.jacobian, linear)
        return VerifiedSnes(snes, self.check, self.snes_fraction, has_plain_residual=residual is None)

    @property
    def snes_fraction(self) -> float:
        """The error, over the step's change, that a solve by SNES may leave."""
        return self._setting.parameters.allowed_fraction(self.form.is_linear)

    @property
    def _can_enter(self) -> bool:
        return can_enter(self.plain_solver.solver)

    def _require_own_solver(self, is_ours: bool) -> None:
        if self._setting.tied_fields and not is_ours:
            raise ValueError(
                "Simplex cannot be used with PETSc's solvers, which do not know it. Leave stepper.solver as it is, and "
                "drop solver_parameters, J, restrict, and any EquationBC or interpolate in F."
            )

    def _set_up_verification(self) -> None:
        setting, rows = self._setting, self._setting.boundary.equation_rows
        self._residual: Residual = self.terms
        unseen = np.zeros(setting.layout.size, dtype=bool)
        if setting.boundary.has_equations and self._can_enter and not setting.is_restricted:
            self._residual = PlainResidual(self.plain_solver, self.terms)
        else:
            unseen[rows] = True
        self.verification = Verification(self._residual, self.form.equation, setting.layout, rows)
        self.check = LevelCheck(self._residual, self.verification, setting.bounds, unseen, self.null_vectors)

    def _newton(self) -> Newton:
        if self.jacobian is not None and self.default is not None:
            return Newton(self._residual, self.jacobian, self.default, self.verification, self._setting)
        jacobian = FiredrakeJacobian(self.plain_solver, self.jacobian)
        return Newton(self._residual, jacobian, self._users, self.verification, self._setting)

    @cached_property
    def _users(self) -> UsersSolver:
        return UsersSolver(self.plain_solver, self.jacobian, self._setting)

    @cached_property
    def _line_search(self) -> VerifiedSnes:
        setting = self._setting
        kind = "newtonls" if setting.bounds is None else "vinewtonrsls"
        defaults = {"snes_type": kind, "snes_linesearch_type": "bt", "snes_rtol": 1e-10}
        plain_solver = FiredrakeSolver(self.form, setting, {**setting.options, "constant_jacobian": False}, defaults)
        return VerifiedSnes(Snes(plain_solver, setting), self.check, self.snes_fraction, has_plain_residual=True)
