"""The solver of a step: its route, the fallbacks where that fails, and the audit of its assembly."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from .._private import can_enter
from ..forms.step import StepForm
from ..numerics.coefficients import backward_euler_weights
from ..numerics.history import Array
from ..numerics.newton import LOOSEST_SOLVE
from .audit.audit import SENSITIVITY, Audit
from .audit.jacobian import jacobian_mismatch
from .audit.residuals import ResidualAudit
from .boundary import Boundary
from .choices import Choices
from .exposed import ExposedSolver
from .firedrake_solver import FiredrakeSolver
from .layout import Layout, Mask
from .loads import Loads
from .problem import Candidate, NullVectors, SingularError, Step, UnsolvableError, VerificationError, Work
from .route import Route
from .setting import Setting

AUDIT_EVENT = PETSc.Log.Event("DLNAudit")
#: Step control solves its first step whole, and in two halves.
FIRST_STEP_SOLVES = 3
#: Returns the new level, given a step, a start with its Dirichlet values, and the whole load.
Method = Callable[[Step, Array, Array | None], Array]
_TAKEN_AGAIN = (
    "The solver that you have set up gave a wrong step, so the default solver has taken it again. "
    "{} The options must solve with the whole Jacobian. Tighten them, or drop them."
)
_IRREPRODUCIBLE = (
    "Even without its shortcuts firedrake_dln does not reproduce Firedrake's assembly of {}, so the "
    "step is not taken. Please report the form. If that assembly is random, pass audit=False."
)
_CHANGES_LOST = (
    "The step's form has changed, and with this version of Firedrake your changes to stepper.solver are lost. "
    "Pass them as solver_parameters."
)


class StepSolver:
    """Solves a step form. Every level that it returns has passed verification.

    Parameters
    ----------
    form
        The step's equations.
    approximate
        Returns equations with nearly the same Jacobian that are cheaper to assemble, or ``form`` itself.
    boundary, layout, options, work
        The user's conditions and keywords, and where the iterations are counted.
    audit, residual_audit
        The problem's audit, and the comparison of this solver's residual with its reference.
    """

    def __init__(
        self,
        form: StepForm,
        approximate: Callable[[], StepForm],
        boundary: Boundary,
        layout: Layout,
        options: Mapping[str, Any],
        work: Work,
        audit: Audit,
        residual_audit: ResidualAudit,
    ) -> None:
        self.boundary, self.layout, self.options, self.audit = boundary, layout, options, audit
        self._setting, self._residual_audit = Setting(boundary, layout, options, work), residual_audit
        self._bounds, self._loads = self._setting.bounds, Loads(form, layout)
        #: Whether an equation conserves other fields than its own, and so must hold even where those are at a bound.
        self._conserves_within_bounds = self._bounds is not None and any(
            set(form.equation.fields_in_rows(only_under_dt=True)[i]) != {i} for i in form.equation.conserving_rows()
        )
        self._exposed: ExposedSolver | None = None
        self._has_warned = False
        self.set_form(form, approximate)

    def set_form(self, form: StepForm, approximate: Callable[[], StepForm]) -> None:
        """Solve another step form of the same equation from now on. What the user has set on `exposed` stays."""
        self.form, self._approximate = form.plain() if self.audit.has_failed else form, approximate
        #: The successful solves so far, and whether a matrix has been assembled since the last audit.
        self._solves, self._has_new_matrices = 0, False
        self._default_solver: StepSolver | None = None
        is_changed = self.is_changed()
        if self._exposed is not None and not can_enter(self._exposed.plain_solver.solver):
            self._exposed = None
            if is_changed:
                warnings.warn(_CHANGES_LOST, RuntimeWarning, stacklevel=2)
        if self._exposed is None:
            self._route = Route(self.form, approximate, self._setting)
            return
        self._exposed.plain_solver.set_form(self.form)
        self._route = Route(self.form, approximate, self._setting, self._exposed.plain_solver)
        if is_changed:
            self._route.hand_to_snes()
        else:
            self._exposed = self._route.expose()

    @property
    def choices(self) -> Choices:
        """How a step is solved."""
        return self._route.choices

    @property
    def uses_snes(self) -> bool:
        """Whether SNES iterates."""
        return self._route.uses_snes

    @property
    def plain_solver(self) -> FiredrakeSolver:
        """Firedrake's solver of the step."""
        return self._route.plain_solver

    def exposed(self) -> FiredrakeSolver:
        """Return `plain_solver` for the user to change. SNES iterates from the first solve after a change."""
        self._exposed = self._exposed or self._route.expose()
        return self._exposed.plain_solver

    def invalidate_jacobian(self) -> None:
        """Have the Jacobian assembled afresh at the next solve."""
        self._route.iteration.invalidate_jacobian()

    def null_vectors(self) -> NullVectors:
        """Return what no solve determines, as far as that has been seen."""
        return self._route.null_vectors()

    def solve(self, step: Step, guess: Array, load: Array | None = None) -> Array:
        """Return the level at which the residual plus ``load`` vanishes, or raise ``ConvergenceError``."""
        self._refresh()
        if not self.uses_snes and self.is_changed():
            self._route.hand_to_snes()
        iterations = self._setting.work.nonlinear
        try:
            new = self._solve_or_fall_back(self._conserving(step), guess, load)
        except fd.ConvergenceError:
            if self._passes_audit(step, guess):
                raise
        else:
            if self._passes_audit(step, new):
                self._solves += 1
                if self._exposed is not None and not self.uses_snes:
                    self._exposed.report(self._setting.work.nonlinear - iterations)
                return new
        return self.solve(step, guess, load)

    def verify(self, step: Step, new: Array, load: Array | None = None) -> None:
        """Raise ``VerificationError`` unless a sum of results of `solve` is as good as each of them must be."""
        self._refresh()
        fraction = self._route.snes_fraction if self.uses_snes else None
        self._route.check(Candidate(step, new, self._load(step, load)), fraction, math.inf)

    def follow_audit(self) -> None:
        """Leave the assembly to Firedrake if any audit of the problem has failed."""
        if self.audit.has_failed and not self.form.is_plain:
            self.set_form(self.form, self._approximate)

    def boundary_values(self, time: float) -> Array:
        """Return an array that holds the Dirichlet values at ``time``."""
        return self.boundary.values(time)

    def within_bounds(self, values: Array, earlier: Sequence[Array] = ()) -> Array:
        """Return ``values`` clipped to the user's bounds, widened to admit some earlier levels."""
        return values if self._bounds is None else self._bounds.clipped(values, earlier)

    def outside_bounds(self, values: Array) -> Mask:
        """Mark the entries that lie outside the user's bounds."""
        return self.within_bounds(values) != values

    @property
    def tied_fields(self) -> set[int]:
        """The fields that lie on a simplex."""
        return self._setting.tied_fields

    def require_admissible(self, values: Array) -> None:
        """Refuse a start value that the bounds would not just clip."""
        if self._bounds is not None:
            self._bounds.require_admissible(values, "u0")

    def keep_bounds(self) -> None:
        """Have the bounds stay at their present values, until the next call."""
        assert self._bounds is not None
        self._bounds.box.keep_present()

    def probe(
        self, step: Step, new: Array, load: Array | None = None, given: Mapping[int, Array] | None = None
    ) -> Array:
        """Return the residual of the last step, with some of its unknowns overruled."""
        residual = self.probe_without_bounds(step, new, load, given)
        if self._bounds is not None:
            residual[self._bounds.active_set(new, residual)] = 0
        return residual

    def probe_without_bounds(
        self, step: Step, new: Array, load: Array | None, given: Mapping[int, Array] | None
    ) -> Array:
        """Return that residual together with the reaction of the bounds."""
        self._refresh()
        residual = self._route.terms(step, new, self._load(step, load), given)
        residual[self.boundary.equation_rows] = 0
        return residual if self._bounds is None else self._bounds.forces(new, residual)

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
        """Return the residual in the rows of the active set, with zeros in the others."""
        assert self._bounds is not None
        residual = self._bounds.forces(new, self._route.terms(step, new, self._load(step, None)))
        return residual * self._bounds.active_set(new, residual)

    def storage(self, step: Step, new: Array) -> Array:
        """Return about what stands under ``Dt`` at a level, row by row."""
        weights, zero = backward_euler_weights(step.weights.averaged_step / step.weights.lead), 0 * new
        with np.errstate(all="ignore"):
            stored = weights.step * self.inertia(Step(weights, (zero, zero), zero), new)
        return np.nan_to_num(stored, posinf=0.0, neginf=0.0)

    def inertia(self, step: Step, new: Array) -> Array:
        """Return the terms in ``Dt`` of a step whose data the symbols hold."""
        return self._route.terms.inertia(Candidate(step, new, None))[0]

    def meets_constraints(self, step: Step) -> bool:
        """Tell whether the present level solves the equations that hold on a level, as far as rounding lets it."""
        values, rows = step.current, self.layout.mask(self.form.equation.constraint_rows)
        own, shaken = (
            self.probe(step, new) * rows for new in (values, values * (1 + SENSITIVITY * self.layout.noise()))
        )
        left, effect = self.layout.norms(own, shaken - own)
        return bool((left <= effect).all())

    def response(self, residual: Array, rtol: float = LOOSEST_SOLVE) -> Array | None:
        """Return roughly how far a residual moves the last solve's result, or None if there is no matrix to ask."""
        linear, jacobian = self._route.linear_solver(), self._route.jacobian
        if linear is None or self.layout.anywhere(not np.isfinite(residual).all()):
            return None
        if jacobian is not None:
            residual = np.where(jacobian.fixed, 0.0, residual)
        with suppress(fd.ConvergenceError), np.errstate(all="ignore"):
            return -linear.solve(residual, rtol)[0]
        return None

    @property
    def can_respond(self) -> bool:
        """Whether `response` has a matrix to ask."""
        return self._route.linear_solver() is not None

    @property
    def owns_matrix(self) -> bool:
        """Whether `linearized` can be used."""
        return self._route.default is not None and self.can_respond

    @property
    def has_present_matrix(self) -> bool:
        """Whether the matrix is surely that of the last result: it never changes, or the run has just begun."""
        jacobian = self._route.jacobian
        return jacobian is not None and (jacobian.is_exact or self._solves <= FIRST_STEP_SOLVES)

    def has_real_spectrum(self) -> bool:
        """Tell whether the matrix that `response` asks is evidently that of a self-adjoint equation for one scalar."""
        jacobian = self._route.jacobian
        is_scalar = self.owns_matrix and len(self.layout.components) == self.layout.V.value_size == 1
        return is_scalar and jacobian is not None and jacobian.is_symmetric() and jacobian.is_symmetric(mass_alone=True)

    @property
    def usual_rounding(self) -> Array:
        """About the residual that rounding leaves in each row."""
        return self._route.verification.row_sizes

    @contextmanager
    def linearized(self, step: Step, level: Array) -> Iterator[None]:
        """Let `response` use the matrix of another step, whose data the symbols hold. The next solve gets a new one."""
        jacobian, default = self._route.jacobian, self._route.default
        assert jacobian is not None and default is not None
        try:
            jacobian.linearize(step, level, False)
            jacobian.update(step, jacobian.fixed)
            yield
        finally:
            default.start_over()
            self.invalidate_jacobian()

    def _solve_or_fall_back(self, step: Step, guess: Array, load: Array | None) -> Array:
        whole_load, errors = self._load(step, load), list[Exception]()
        for method, start in self._methods(step, guess, errors):
            try:
                return method(step, self._start(step, start), whole_load)
            except UnsolvableError:
                raise
            except fd.ConvergenceError as error:
                errors.append(error)
        return self._by_default_solver(step, guess, load, errors)

    def _methods(self, step: Step, guess: Array, errors: list[Exception]) -> Iterator[tuple[Method, Array]]:
        """Yield the iteration and then its fallbacks, each with its start. ``errors`` grows as they fail."""
        route, is_tied = self._route, bool(self.tied_fields)
        yield route.iteration.solve, guess
        if isinstance(errors[0], SingularError):
            # Real fields may make the matrix regular in a way that we have not recognised.
            if len(self.layout.reals) and not is_tied:
                yield route.by_line_search, guess
            return
        if step.is_controlled:  # A shorter step is the cheapest cure.
            return
        if guess is not step.current:
            yield route.iteration.solve, step.current
        if not (route.uses_snes or is_tied):
            if route.default is not None and self._bounds is None:
                yield route.by_continuation, step.current
            yield route.by_line_search, step.current

    def _by_default_solver(self, step: Step, guess: Array, load: Array | None, errors: list[Exception]) -> Array:
        """The last fallback, for where the user's settings may be at fault. Else raise the first error."""
        wrong = next((error for error in errors if isinstance(error, VerificationError)), None)
        if wrong is not None:
            may_help = self._setting.names_method or self.is_changed()
        else:  # A user who has set only SNES's tolerances has not chosen the method that has failed.
            is_ours = self._route.default is not None and self._setting.parameters.only_watch_snes
            may_help = self.uses_snes and is_ours and not step.is_controlled
        if not may_help:
            raise errors[0]
        if self._default_solver is None:
            conditions = self.boundary, self.layout, self._setting.without_method(), self._setting.work
            self._default_solver = StepSolver(
                self.form, self._approximate, *conditions, self.audit, self._residual_audit
            )
        new = self._default_solver.solve(step, guess, load)
        if wrong is not None and not self._has_warned:
            self._has_warned = True
            warnings.warn(_TAKEN_AGAIN.format(wrong), RuntimeWarning, stacklevel=2)
        return new

    def _conserving(self, step: Step) -> Step:
        """Return the step with a tight tolerance, if a loose solve would lose what the equation conserves.

        The correction for that needs our Jacobian and a linear storage term. It shifts a whole field, past any bound.
        """
        is_corrected = not (
            self._route.jacobian is None or self.form.has_nonlinear_storage or self._conserves_within_bounds
        )
        return step if step.accuracy is None or is_corrected else replace(step, accuracy=np.zeros_like(step.accuracy))

    def _start(self, step: Step, guess: Array) -> Array:
        """Return a copy of a guess, within the bounds and with the Dirichlet values."""
        # No solve corrects a guess within the nullspace, so predictions would feed on each other there.
        if len(null := self.null_vectors().right):
            guess = step.current + self.layout.without(null, guess - step.current)
        start, rows = self.within_bounds(guess).copy(), self.boundary.rows
        start[rows] = step.boundary_values[rows]
        if self._bounds is not None and self.boundary.dirichlet:
            self._bounds.check_dirichlet_data(start)
        # No solve corrects a gap between the ranks' copies of a Real field either.
        if len(reals := self.layout.reals):
            start[reals] = self.layout.comm.bcast(start[reals])
        return start

    def _load(self, step: Step, load: Array | None) -> Array | None:
        if step.constraint_shift is not None:
            load = step.constraint_shift if load is None else load + step.constraint_shift
        return self._loads.added_to(load)

    def is_changed(self) -> bool:
        """Tell whether the user has changed the solver that `exposed` has given."""
        return self._exposed is not None and self._exposed.is_changed()

    def _refresh(self) -> None:
        self.follow_audit()
        self._has_new_matrices |= self._route.refresh()

    def _passes_audit(self, step: Step, new: Array) -> bool:
        """Audit the assembly near a level, if that is due. Tell whether the solve that led there stands."""
        audit = self.audit
        if audit.has_failed and not self.form.is_plain:
            return False
        if (fault := self._audited(step, new)) is not None:
            if self.form.is_plain:
                raise RuntimeError(_IRREPRODUCIBLE.format(fault))
            if not audit.has_failed:
                audit.fail(fault, not self._solves)
        return self.form.is_plain or not audit.has_failed

    def _audited(self, step: Step, new: Array) -> str | None:
        """Return what differs from Firedrake's assembly, if an audit is due and finds anything."""
        audit, route, is_first, fault = self.audit, self._route, not self._solves, None
        is_due = audit.is_due(self._solves)
        if not (is_due or (audit.is_on and self._has_new_matrices)) or (self.form.is_plain and not is_first):
            return None

        def residual(step: Step, new: Array, given: Mapping[int, Array]) -> Array:
            route.refresh()
            return route.terms(step, new, None, given)

        with AUDIT_EVENT, audit.attempting():
            fault = self._residual_audit(residual, step, new, is_first)
            if fault is None and is_due and route.jacobian is not None:
                fault = jacobian_mismatch(audit, route.jacobian, residual, self.form, step, new)
        route.refresh()
        self._has_new_matrices = False
        return fault
