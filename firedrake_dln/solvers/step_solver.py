"""The solver of a step, from three choices that are made apart: the assembly, the iteration and the linear solver."""

from __future__ import annotations

import logging
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from .._private import can_enter
from ..forms.step import StepForm
from ..numerics.coefficients import backward_euler_weights
from ..numerics.history import Array
from ..numerics.newton import LOOSEST_SOLVE
from .audit.audit import Audit
from .audit.jacobian import jacobian_mismatch
from .audit.residuals import ResidualAudit
from .blocks import Workspace
from .boundary import Boundary
from .bounds import Bounds
from .choices import Choices, choose, is_restricted
from .continuation import continued
from .firedrake_solver import FiredrakeJacobian, FiredrakeSolver, PlainResidual, real_block_parameters
from .jacobian import BlockJacobian
from .layout import Layout, Mask
from .linear.default import DefaultSolver
from .linear.nullspace import given_null_vectors
from .linear.users import UsersSolver
from .loads import Loads
from .newton import Newton
from .options import METHOD_KEYWORDS, Parameters
from .problem import (
    Candidate,
    LinearSolver,
    NullVectors,
    Residual,
    SingularError,
    Step,
    UnsolvableError,
    VerificationError,
    Work,
)
from .residual import KeptResidual
from .snes import Snes
from .verification import Verification
from .verified import LevelCheck, VerifiedSnes

logger = logging.getLogger("firedrake_dln")
AUDIT_EVENT = PETSc.Log.Event("DLNAudit")

#: A level meets its constraints if it misses them by less than a relative change of this size does.
SHAKE = 1e-9
#: Step control solves its first step whole, and in two halves.
FIRST_STEP_SOLVES = 3


class StepSolver:
    """Solves a step form. Every level that it returns has passed verification.

    Parameters
    ----------
    form
        The step's equations.
    rough
        Returns equations with nearly the same Jacobian that are cheaper to assemble, or ``form`` itself.
    boundary, layout, options, work
        The user's conditions and keywords, and where the iterations are counted.
    audit, residual_audit
        The problem's audit, and the comparison of this solver's residual with its reference.
    """

    def __init__(
        self,
        form: StepForm,
        rough: Callable[[], StepForm],
        boundary: Boundary,
        layout: Layout,
        options: Mapping[str, Any],
        work: Work,
        audit: Audit,
        residual_audit: ResidualAudit,
    ) -> None:
        self.layout, self.audit, self._residual_audit = layout, audit, residual_audit
        self._rough, self.boundary, self.options, self._work = rough, boundary, options, work
        self._parameters = parameters = Parameters(options)
        parameters.refuse_split_stages(layout.V)
        bounds = options.get("bounds")
        self._bounds = bounds if bounds is None or isinstance(bounds, Bounds) else Bounds(bounds, layout)
        #: Whether an equation conserves other fields than its own, and so must hold even where those are at a bound.
        self._conserves_within_bounds = self._bounds is not None and any(
            set(form.equation.fields_in_rows(only_under_dt=True)[i]) != {i} for i in form.equation.conserving_rows()
        )
        self._loads, self._share = Loads(form, layout), parameters.allowed_share(form.is_linear)
        self._is_users = bool(options.keys() & METHOD_KEYWORDS)
        self._given_null, self._has_warned = given_null_vectors(options, layout), False
        self._set_up(form.plain() if audit.has_failed else form)

    def _set_up(self, form: StepForm) -> None:
        self.form, layout, boundary, options, work = form, self.layout, self.boundary, self.options, self._work
        #: The successful solves so far, and whether a matrix has been assembled since the last audit.
        self._solves, self._has_new_matrices = 0, False
        for built in ("_fallback", "_users", "_snes", "plain_solver", "_line_search"):
            vars(self).pop(built, None)
        self.choices = choices = choose(form, boundary, layout, options)
        is_all_ours = choices == ("matrices", "Newton", "default")
        self._workspace = Workspace(layout, options.get("form_compiler_parameters"), is_compact=is_all_ours)
        self._terms = KeptResidual(form, self._workspace, boundary.mask, choices.assembly != "Firedrake")
        self._jacobian: BlockJacobian | None = None
        self._default: DefaultSolver | None = None
        if choices.assembly == "matrices":
            self._jacobian = BlockJacobian(form, self._rough, self._terms, self._workspace, boundary.mask)
            if choices.linear_solver == "default":
                self._default = DefaultSolver(self._jacobian, options, work)
        if choices.linear_solver == "KSP" and not can_enter(self.plain_solver.solver):
            self.choices = Choices(choices.assembly, "SNES", "KSP")
        self._residual: Residual = self._terms
        unseen = np.zeros(layout.size, dtype=bool)
        if boundary.has_equations and can_enter(self.plain_solver.solver) and not is_restricted(layout, options):
            self._residual = PlainResidual(self.plain_solver, self._terms)
        else:
            unseen[boundary.equation_rows] = True
        self._verification = Verification(self._residual, form.equation, layout, boundary.equation_rows)
        self._check = LevelCheck(self._residual, self._verification, self._bounds, unseen, self.null_vectors)
        self._iteration = self._snes if self.uses_snes else self._newton()
        if layout.comm.rank == 0:
            logger.debug("%s", self.choices)

    @property
    def uses_snes(self) -> bool:
        """Whether SNES iterates."""
        return self.choices.iteration == "SNES"

    def hand_to_snes(self) -> FiredrakeSolver:
        """Return Firedrake's solver, and let it iterate from now on."""
        self._iteration, self.choices = self._snes, Choices(self.choices.assembly, "SNES", self.choices.linear_solver)
        self._is_users = True
        if self._jacobian is not None:
            self._jacobian.assemble_coupling()
        return self.plain_solver

    def invalidate_jacobian(self) -> None:
        """Have the Jacobian assembled afresh at the next solve."""
        self._iteration.invalidate_jacobian()

    def boundary_values(self, time: float) -> Array:
        """Return an array that holds the Dirichlet values at ``time``."""
        return self.boundary.values(time)

    def within_bounds(self, values: Array, earlier: Sequence[Array] = ()) -> Array:
        """Return ``values`` clipped to the user's bounds, widened to admit some earlier levels."""
        return values if self._bounds is None else self._bounds.clipped(values, earlier)

    def outside_bounds(self, values: Array) -> Mask:
        """Mark the entries that lie outside the user's bounds."""
        return self.within_bounds(values) != values

    def keep_bounds(self) -> None:
        """Have the bounds stay at their present values, until the next call."""
        assert self._bounds is not None
        self._bounds.keep_present()

    def solve(self, step: Step, guess: Array, load: Array | None = None) -> Array:
        """Return the level at which the residual plus ``load`` vanishes, or raise ``ConvergenceError``."""
        self._refresh()
        try:
            new = self._solve_or_fall_back(step, guess, load)
        except fd.ConvergenceError:
            if self._passes_audit(step, guess):
                raise
        else:
            if self._passes_audit(step, new):
                self._solves += 1
                return new
        return self.solve(step, guess, load)

    def follow_audit(self) -> None:
        """Leave the assembly to Firedrake if any audit of the problem has failed."""
        if self.audit.has_failed and not self.form.is_plain:
            used_snes = self.uses_snes
            self._set_up(self.form.plain())
            if used_snes:
                self.hand_to_snes()

    def _passes_audit(self, step: Step, new: Array) -> bool:
        """Audit the assembly near a level, if that is due. Tell whether the solve that led there stands."""
        audit, is_first, fault = self.audit, not self._solves, None
        if audit.has_failed and not self.form.is_plain:
            return False
        is_due = audit.is_due(self._solves)
        if (is_due or (audit.is_on and self._has_new_matrices)) and (is_first or not self.form.is_plain):
            with AUDIT_EVENT, audit.attempting():
                fault = self._residual_audit(self._audited_residual, step, new, is_first)
                if fault is None and is_due and self._jacobian is not None:
                    fault = jacobian_mismatch(audit, self._jacobian, self._audited_residual, self.form, step, new)
            self._refresh_terms()
            self._has_new_matrices = False
        if fault is not None and self.form.is_plain:
            raise RuntimeError(
                f"Even without its shortcuts firedrake_dln does not reproduce Firedrake's assembly of {fault}, so the "
                "step is not taken. Please report the form. If that assembly is random, pass audit=False."
            )
        if fault is not None and not audit.has_failed:
            audit.fail(fault, is_first)
        return self.form.is_plain or not audit.has_failed

    def _audited_residual(self, step: Step, new: Array, given: Mapping[int, Array]) -> Array:
        self._refresh_terms()
        return self._terms(step, new, None, given)

    def _solve_or_fall_back(self, step: Step, guess: Array, load: Array | None) -> Array:
        # A loose solve keeps what the equation conserves only with our Jacobian's help, which shifts a whole field:
        # that needs a linear storage term, and no bounds.
        is_exposed = self._jacobian is None or self.form.has_nonlinear_storage or self._conserves_within_bounds
        if step.accuracy is not None and is_exposed:
            step = replace(step, accuracy=np.zeros_like(step.accuracy))
        try:
            return self._solve(step, guess, self._load(step, load))
        except VerificationError as error:
            if not self._is_users:
                raise
            failure = str(error)
        except fd.ConvergenceError as error:
            # A user who has set only SNES's tolerances has not chosen the method that has failed.
            is_ours = self.uses_snes and self._default is not None and self._parameters.only_watch_snes
            if not is_ours or step.accuracy is not None or isinstance(error, UnsolvableError):
                raise
            return self._fallback.solve(step, guess, load)
        new = self._fallback.solve(step, guess, load)
        if not self._has_warned:
            self._has_warned = True
            warnings.warn(
                f"The solver that you have set up gave a wrong step, so the default solver has taken it again. "
                f"{failure} The options must solve with the whole Jacobian. Tighten them, or drop them.",
                RuntimeWarning,
                stacklevel=2,
            )
        return new

    def verify(self, step: Step, new: Array, load: Array | None = None) -> None:
        """Raise ``VerificationError`` unless a sum of results of `solve` is as good as each of them must be."""
        self._refresh()
        self._check(Candidate(step, new, self._load(step, load)), self._share if self.uses_snes else None, math.inf)

    def probe(
        self, step: Step, new: Array, load: Array | None = None, given: Mapping[int, Array] | None = None
    ) -> Array:
        """Return the residual of the last step, with some of its unknowns overruled."""
        residual = self.probe_without_bounds(step, new, load, given)
        if self._bounds is not None:
            residual[self._bounds.held(new, residual)] = 0
        return residual

    def probe_without_bounds(
        self, step: Step, new: Array, load: Array | None, given: Mapping[int, Array] | None
    ) -> Array:
        """Return that residual together with the reaction of the bounds."""
        self._refresh()
        residual = self._terms(step, new, self._load(step, load), given)
        residual[self.boundary.equation_rows] = 0
        return residual

    def resting_sides(self, old: Array, new: Array) -> Array | None:
        """Return 1 where both levels lie on the lower bound and -1 on the upper, or None if that is nowhere."""
        if self._bounds is None:
            return None
        sides = self._bounds.sides(new)
        sides *= sides == self._bounds.sides(old)
        return sides if self.layout.anywhere(bool(sides.any())) else None

    def changes_contact(self, levels: Sequence[Array]) -> bool:
        """Tell whether an entry has reached or left a bound between these levels."""
        assert self._bounds is not None
        first, *others = (self._bounds.sides(level) for level in levels)
        return self.layout.anywhere(any((sides != first).any() for sides in others))

    def reaction(self, step: Step, new: Array) -> Array:
        """Return the residual in the rows that a bound holds, with zeros in the others."""
        assert self._bounds is not None
        residual = self._terms(step, new, self._load(step, None))
        return residual * self._bounds.held(new, residual)

    def storage(self, step: Step, new: Array) -> Array:
        """Return about what stands under ``Dt`` at a level, row by row."""
        weights, zero = backward_euler_weights(step.weights.averaged_step / step.weights.lead), 0 * new
        with np.errstate(all="ignore"):
            stored = weights.step * self.inertia(Step(weights, (zero, zero), zero), new)
        return np.nan_to_num(stored, posinf=0.0, neginf=0.0)

    def inertia(self, step: Step, new: Array) -> Array:
        """Return the terms in ``Dt`` of a step whose data the symbols hold."""
        return self._terms.inertia(Candidate(step, new, None))[0]

    def meets_constraints(self, step: Step) -> bool:
        """Tell whether the present level solves the equations that hold on a level, as far as rounding lets it."""
        values, rows = step.current, self.layout.mask(self.form.equation.constraint_rows)
        own, shaken = (self.probe(step, new) * rows for new in (values, values * (1 + SHAKE * self.layout.noise())))
        left, effect = self.layout.norms(own, shaken - own)
        return bool((left <= effect).all())

    def response(self, residual: Array, rtol: float = LOOSEST_SOLVE) -> Array | None:
        """Return roughly how far a residual moves the last solve's result, or None if there is no matrix to ask."""
        linear = self._probing_solver()
        if linear is None or self.layout.anywhere(not np.isfinite(residual).all()):
            return None
        if self._jacobian is not None:
            residual = np.where(self._jacobian.fixed, 0.0, residual)
        with suppress(fd.ConvergenceError), np.errstate(all="ignore"):
            return -linear.solve(residual, rtol)[0]
        return None

    @property
    def can_respond(self) -> bool:
        """Whether `response` has a matrix to ask."""
        return self._probing_solver() is not None

    @property
    def owns_matrix(self) -> bool:
        """Whether `linearized` can be used."""
        return self._default is not None and self.can_respond

    @property
    def has_present_matrix(self) -> bool:
        """Whether the matrix is surely that of the last result: it never changes, or the run has just begun."""
        return self._jacobian is not None and (self._jacobian.is_exact or self._solves <= FIRST_STEP_SOLVES)

    @property
    def usual_rounding(self) -> Array:
        """About the residual that rounding leaves in each row."""
        return self._verification.row_sizes

    @contextmanager
    def linearized(self, step: Step, level: Array) -> Iterator[None]:
        """Let `response` use the matrix of another step, whose data the symbols hold. The next solve gets a new one."""
        assert self._jacobian is not None and self._default is not None
        try:
            self._jacobian.linearize(step, level, False)
            self._jacobian.update(step, self._jacobian.fixed)
            yield
        finally:
            self._default.start_over()
            self.invalidate_jacobian()

    def _load(self, step: Step, load: Array | None) -> Array | None:
        if step.constraint_shift is not None:
            load = step.constraint_shift if load is None else load + step.constraint_shift
        return self._loads.added_to(load)

    def _refresh(self) -> None:
        self.follow_audit()
        self._refresh_terms()

    def _refresh_terms(self) -> None:
        if self._terms.refresh():
            self._has_new_matrices = True
            if self._jacobian is not None:
                self._jacobian.note_new_parts()
            if not self.uses_snes:
                self.invalidate_jacobian()

    def _solve(self, step: Step, guess: Array, load: Array | None) -> Array:
        try:
            return self._iteration.solve(step, self._start(step, guess), load)
        except UnsolvableError:
            raise
        except SingularError:
            if not len(self.layout.reals):
                raise
        except fd.ConvergenceError as error:
            if step.accuracy is not None or (guess is step.current and self.uses_snes):
                raise  # Under step control a shorter step is the cheapest cure.
            return self._solve_stubbornly(step, guess is not step.current, load, error)
        # Only the Real fields make this matrix regular, in a way that we have not recognised.
        return self._line_search.solve(step, self._start(step, guess), load)

    def null_vectors(self) -> NullVectors:
        """Return what no solve determines, as far as that has been seen."""
        has_own = self._default is not None and self._default.has_matrix
        return self._default.null_vectors if self._default is not None and has_own else self._given_null

    @cached_property
    def _fallback(self) -> StepSolver:
        """The solver of a user who has passed no options."""
        options = {name: value for name, value in self.options.items() if name not in METHOD_KEYWORDS}
        options |= {} if self._bounds is None else {"bounds": self._bounds}
        return StepSolver(
            self.form, self._rough, self.boundary, self.layout, options, self._work, self.audit, self._residual_audit
        )

    def _probing_solver(self) -> LinearSolver | None:
        if self._default is not None and (self._bounds is None or not self.uses_snes):
            return self._default if self._default.has_matrix else None
        is_whole = not is_restricted(self.layout, self.options) and (self._bounds is None or not self.uses_snes)
        is_usable = is_whole and self._parameters.keep_newton and can_enter(self.plain_solver.solver)
        return self._users if is_usable and self._users.has_matrix else None

    def _newton(self) -> Newton:
        parts = self._verification, self.layout, self._bounds, self._work
        if self._jacobian is not None and self._default is not None:
            return Newton(self._residual, self._jacobian, self._default, *parts)
        return Newton(self._residual, FiredrakeJacobian(self.plain_solver, self._jacobian), self._users, *parts)

    @cached_property
    def _users(self) -> UsersSolver:
        return UsersSolver(
            self.plain_solver, self._jacobian, self._given_null, "ksp_rtol" in self._parameters, self._work
        )

    @cached_property
    def _snes(self) -> VerifiedSnes:
        linear = self._default if self._bounds is None and can_enter(self.plain_solver.solver) else None
        residual = None if self.choices.assembly == "Firedrake" else self._terms
        snes = Snes(self.plain_solver, self._parameters, self._bounds, self._work, residual, self._jacobian, linear)
        return VerifiedSnes(snes, self._check, self._share, has_plain_residual=residual is None)

    @cached_property
    def plain_solver(self) -> FiredrakeSolver:
        """Firedrake's solver of the step."""
        defaults: dict[str, Any] = {}
        if self._bounds is not None:
            defaults = {"snes_type": "vinewtonrsls"}
        elif self.form.equation.in_trial_function and self._parameters:
            defaults = {"snes_type": "ksponly", "ksp_rtol": 1e-7}  # As Firedrake's linear solver, which Irksome picks.
        return self._new_firedrake_solver(self.options, defaults)

    @cached_property
    def _line_search(self) -> VerifiedSnes:
        defaults = {
            "snes_linesearch_type": "bt",
            "snes_rtol": 1e-10,
            "snes_type": "vinewtonrsls" if self._bounds else "newtonls",
        }
        plain_solver = self._new_firedrake_solver({**self.options, "constant_jacobian": False}, defaults)
        snes = Snes(plain_solver, self._parameters, self._bounds, self._work)
        return VerifiedSnes(snes, self._check, self._share, has_plain_residual=True)

    def _new_firedrake_solver(self, options: Mapping[str, Any], defaults: dict[str, Any]) -> FiredrakeSolver:
        if len(self.layout.reals) and not self._parameters.address_ksp:
            defaults = {**real_block_parameters(self.layout), **defaults}
        return FiredrakeSolver(self.form, self.boundary, self.layout, options, defaults)

    def _start(self, step: Step, guess: Array) -> Array:
        """Return a copy of a guess, within the bounds and with the Dirichlet values."""
        # No solve corrects a guess within the nullspace, so predictions would feed on each other there.
        if len(null := self.null_vectors().right):
            guess = step.current + self.layout.without(null, guess - step.current)
        start, rows = self.within_bounds(guess).copy(), self.boundary.rows
        start[rows] = step.boundary_values[rows]
        if self._bounds is not None and self.boundary.dirichlet:
            self._bounds.warn_of_conflict(start)
        # No solve corrects a gap between the ranks' copies of a Real field either.
        if len(reals := self.layout.reals):
            start[reals] = self.layout.comm.bcast(start[reals])
        return start

    def _solve_stubbornly(self, step: Step, was_predicted: bool, load: Array | None, error: Exception) -> Array:
        """Try ever more robust ways on a fixed step, from the present level."""
        start = self._start(step, step.current)
        if self.uses_snes:
            return self._iteration.solve(step, start, load)
        if was_predicted:
            with suppress(fd.ConvergenceError):
                return self._iteration.solve(step, start, load)
        if self._jacobian is not None and self._default is not None and self._bounds is None:
            with suppress(fd.ConvergenceError), np.errstate(all="ignore"):
                near = continued(step, start, load, self._terms, self._jacobian, self._default, self._work)
                return self._iteration.solve(step, near, load)
        try:
            return self._line_search.solve(step, start, load)
        except fd.ConvergenceError as last:
            raise error from last
