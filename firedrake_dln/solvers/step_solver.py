"""The solver of a step, from three choices that are made apart: the assembly, the iteration and the linear solver."""

from __future__ import annotations

import logging
import warnings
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
from ..numerics.coefficients import backward_euler_weights
from ..numerics.history import Array
from ..numerics.newton import LOOSEST_SOLVE
from .blocks import Workspace
from .boundary import Boundary
from .bounds import Bounds
from .choices import Choices, choose, is_restricted
from .continuation import continued
from .host import Host, HostJacobian, PlainResidual
from .jacobian import BlockJacobian
from .layout import Layout
from .linear.default import DefaultSolver
from .linear.nullspace import given_null_vectors
from .linear.users import UsersSolver
from .loads import Loads
from .newton import Newton
from .options import Parameters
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
from .verification import Report, Verification

logger = logging.getLogger("firedrake_dln")

#: A level meets its constraints if it misses them by less than a relative change of this size does.
SHAKE = 1e-9
#: Firedrake's direct solve is trusted where rounding can hide up to this share of a field.
HIDDEN_IF_DIRECT = 0.1
#: The keywords that say how to solve, and not what.
_OF_THE_SOLVER = (
    "solver_parameters",
    "options_prefix",
    "J",
    "Jp",
    "constant_jacobian",
    "pre_apply_bcs",
    "restrict",
    "is_linear",
)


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
        self._rough, self._boundary, self._options, self._work = rough, boundary, options, work
        self._parameters = parameters = Parameters(options)
        parameters.refuse_split_stages(layout.V)
        self._bounds = Bounds(options["bounds"], layout) if "bounds" in options else None
        self._loads = Loads(form, layout)
        self._workspace = Workspace(layout, options.get("form_compiler_parameters"))
        self._is_users = bool(parameters) or any(name in options for name in _OF_THE_SOLVER[2:])
        self._given_null, self._has_warned = given_null_vectors(options, layout), False
        self.choices = choices = choose(form, boundary, layout, options)
        self._terms = KeptResidual(form, self._workspace, boundary.mask, choices.assembly != "Firedrake")
        self._jacobian: BlockJacobian | None = None
        self._default: DefaultSolver | None = None
        if choices.assembly == "matrices":
            self._jacobian = BlockJacobian(form, rough, self._terms, self._workspace, boundary.mask)
            if choices.linear_solver == "default":
                self._default = DefaultSolver(self._jacobian, options, work)
        if choices.linear_solver == "KSP" and not can_enter(self.host.solver):
            self.choices = Choices(choices.assembly, "SNES", "KSP")
        self._residual: Residual = self._terms
        if boundary.has_equations and can_enter(self.host.solver) and not is_restricted(layout, options):
            self._residual = PlainResidual(self.host, self._terms)
        self._verification = Verification(self._residual, form.equation, layout, boundary.equation_rows)
        self._iteration = self._snes if self.uses_snes else self._newton()
        if layout.comm.rank == 0:
            logger.debug("%s", self.choices)

    @property
    def uses_snes(self) -> bool:
        """Whether SNES iterates."""
        return self.choices.iteration == "SNES"

    def hand_to_snes(self) -> Host:
        """Return Firedrake's solver, and let it iterate from now on."""
        self._iteration, self.choices = self._snes, Choices(self.choices.assembly, "SNES", self.choices.linear_solver)
        self._is_users = True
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
        self._refresh()
        if self._jacobian is None:  # A loose solve keeps what the equation conserves only with our Jacobian's help.
            step = replace(step, accuracy=None if step.accuracy is None else 0 * step.accuracy)
        elif step.accuracy is not None and self.form.has_nonlinear_storage:
            step = replace(step, accuracy=0 * step.accuracy)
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
        """Raise ``VerificationError`` unless a level that was found elsewhere is as good as `solve` must make it."""
        self._refresh()
        self._verified(Candidate(step, new, self._load(step, load)), self.uses_snes)

    def verify_loosely(self, step: Step, new: Array) -> None:
        """Do the same for a level that Firedrake's own solver has found."""
        self._refresh()
        self._verified(Candidate(step, new, self._load(step, None)), is_by_snes=True)

    def probe(
        self, step: Step, new: Array, load: Array | None = None, given: Mapping[int, Array] | None = None
    ) -> Array:
        """Return the residual of the last step, with some of its unknowns overruled."""
        self._refresh()
        residual = self._terms(step, new, self._load(step, load), given)
        residual[self._boundary.equation_rows] = 0
        if self._bounds is not None:
            residual[self._bounds.held(new, residual)] = 0
        return residual

    def reaction(self, step: Step, new: Array, load: Array | None = None) -> Array:
        """Return the residual in the rows that a bound holds, with zeros in the others."""
        assert self._bounds is not None
        residual = self._terms(step, new, self._load(step, load))
        return residual * self._bounds.held(new, residual)

    def storage(self, step: Step, new: Array) -> Array:
        """Return about what stands under ``Dt`` at a level, row by row."""
        weights, zero = backward_euler_weights(step.weights.averaged_step / step.weights.lead), 0 * new
        with np.errstate(all="ignore"):
            stored = weights.step * self._terms.inertia(Candidate(Step(weights, zero, zero, zero), new, None))
        return np.nan_to_num(stored, posinf=0.0, neginf=0.0)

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

    def _load(self, step: Step, load: Array | None) -> Array | None:
        if step.constraint_shift is not None:
            load = step.constraint_shift if load is None else load + step.constraint_shift
        return self._loads.added_to(load)

    def _refresh(self) -> None:
        if self._terms.refresh():
            if self._jacobian is not None:
                self._jacobian.note_new_parts()
            if not self.uses_snes:
                self.invalidate_jacobian()

    def _solve(self, step: Step, guess: Array, load: Array | None) -> Array:
        try:
            return self._iterate(self._iteration, step, self._start(step, guess), load)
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
        return self._iterate(self._line_search, step, self._start(step, guess), load)

    def _iterate(self, iteration: Newton | Snes, step: Step, start: Array, load: Array | None) -> Array:
        """Return a verified level. Newton's method verifies as it goes, and SNES gets a second try."""
        new = iteration.solve(step, start, load)
        if isinstance(iteration, Newton):
            return new
        try:
            return self._verified(Candidate(step, new, load), is_by_snes=True)
        except VerificationError as error:
            iteration.invalidate_jacobian()
            self._residual.by_kernels = True
            try:
                new = iteration.solve(step, new, load)
                return self._verified(Candidate(step, new, load), is_by_snes=True)
            except fd.ConvergenceError:
                raise error from None

    def _verified(self, candidate: Candidate, is_by_snes: bool) -> Array:
        share = self._parameters.allowed_share(self.form.is_linear) if is_by_snes else None
        with np.errstate(all="ignore"):
            residual = self._residual(*candidate)
            if self._residual is self._terms:
                residual[self._boundary.equation_rows] = 0
            if self._bounds is not None:
                residual[self._bounds.held(candidate.new, residual)] = 0
            report = self._verification(candidate, residual, self._null_vectors, share)
            if not report.passed:
                report = self._verification(candidate, residual, self._null_vectors, share, effort=1)
            if not report.passed or (report.hidden.any() and not self._may_trust(report)):
                cause = "Its terms differ by many orders of magnitude." if report.passed else "The solve stopped early."
                raise VerificationError(self._verification.failure(candidate, report, residual, cause))
        return candidate.new

    def _may_trust(self, report: Report) -> bool:
        """Tell whether rounding hides little enough, or the level comes from a direct solve with a true residual."""
        is_direct = self.host.snes.ksp.pc.getType() in ("lu", "cholesky") and self.choices.assembly == "Firedrake"
        return bool(report.hidden.max() < (HIDDEN_IF_DIRECT if is_direct else 0.0))

    @property
    def _null_vectors(self) -> NullVectors:
        return (
            self._default.null_vectors if self._default is not None and self._default.has_matrix else self._given_null
        )

    @cached_property
    def _fallback(self) -> StepSolver:
        """The solver of a user who has passed no options."""
        options = {name: value for name, value in self._options.items() if name not in _OF_THE_SOLVER}
        return StepSolver(self.form, self._rough, self._boundary, self.layout, options, self._work)

    def _probing_solver(self) -> LinearSolver | None:
        if self._default is not None and (self._bounds is None or not self.uses_snes):
            return self._default if self._default.has_matrix else None
        is_whole = not is_restricted(self.layout, self._options) and (self._bounds is None or not self.uses_snes)
        is_usable = is_whole and self._parameters.keep_newton and can_enter(self.host.solver)
        return self._users if is_usable and self._users.has_matrix else None

    def _newton(self) -> Newton:
        parts = self._verification, self.layout, self._bounds, self._work
        if self._jacobian is not None and self._default is not None:
            return Newton(self._residual, self._jacobian, self._default, *parts)
        return Newton(self._residual, HostJacobian(self.host, self._jacobian), self._users, *parts)

    @cached_property
    def _users(self) -> UsersSolver:
        return UsersSolver(self.host, self._jacobian, self._given_null, "ksp_rtol" in self._parameters, self._work)

    @cached_property
    def _snes(self) -> Snes:
        linear = self._default if self._bounds is None and can_enter(self.host.solver) else None
        residual = None if self.choices.assembly == "Firedrake" else self._terms
        return Snes(self.host, self._parameters, self._bounds, self._work, residual, self._jacobian, linear)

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

    def _start(self, step: Step, guess: Array) -> Array:
        """Return a copy of a guess, within the bounds and with the Dirichlet values."""
        # No solve corrects a guess within the nullspace, so predictions would feed on each other there.
        if len(null := self._null_vectors.right):
            guess = step.current + self.layout.without(null, guess - step.current)
        start, rows = self.within_bounds(guess).copy(), self._boundary.rows
        start[rows] = step.boundary_values[rows]
        if len(
            reals := self.layout.reals
        ):  # No solve corrects a gap between the ranks' copies, and predictions grow it.
            start[reals] = self.layout.comm.bcast(start[reals])
        return start

    def _solve_stubbornly(self, step: Step, was_predicted: bool, load: Array | None, error: Exception) -> Array:
        """Try ever more robust ways on a fixed step, from the present level."""
        start = self._start(step, step.current)
        if self.uses_snes:
            return self._iterate(self._iteration, step, start, load)
        if was_predicted:
            with suppress(fd.ConvergenceError):
                return self._iteration.solve(step, start, load)
        if self._jacobian is not None and self._default is not None and self._bounds is None:
            with suppress(fd.ConvergenceError), np.errstate(all="ignore"):
                near = continued(step, start, load, self._terms, self._jacobian, self._default, self._work)
                return self._iteration.solve(step, near, load)
        try:
            return self._iterate(self._line_search, step, start, load)
        except fd.ConvergenceError as last:
            raise error from last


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
