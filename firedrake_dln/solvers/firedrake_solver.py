"""Firedrake's own solver of a step. It holds the user's options, and all that their preconditioners ask for."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import DEFAULT_DIRECT_SOLVER, PETSc
from petsctools import flatten_parameters

from .._dofs import as_vector, as_writable_vector
from .._private import can_enter, inside_solver, keep_jacobian, take_assembly
from ..forms.step import StepForm
from ..numerics.history import Array
from .bases import as_basis
from .blocks import have_same_pattern, joined
from .jacobian import BlockJacobian
from .layout import Layout, Mask, Space
from .options import NULLSPACE_KEYWORDS, ONE_STAGE, PROBLEM_KEYWORDS, SOLVER_KEYWORDS
from .preconditioners.factors import FIRST_WORKSPACE, MOST_WORKSPACE, lacks_workspace
from .problem import Candidate, Step
from .residual import CachedResidual
from .setting import Setting
from .storage import SAME_PATTERN

#: An update below this fraction of each field is rounding, so no further one can lower the residual.
STALLED = 1e-12


def solver_keywords(V: Space, options: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keywords of Firedrake's solver."""
    keywords = {name: options[name] for name in SOLVER_KEYWORDS if name in options}
    keywords |= {name: as_basis(options[name], V) for name in NULLSPACE_KEYWORDS if name in options}
    given = {**defaults, **flatten_parameters(options.get("solver_parameters") or {})}
    if "nullspace" in options and DEFAULT_DIRECT_SOLVER == "mumps" and given.get("pc_type", "lu") == "lu":
        given.setdefault("mat_mumps_icntl_24", 1)  # Else the factorization divides by a pivot that is only rounding.
    return {**keywords, "solver_parameters": given, "appctx": dict(options["appctx"])}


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


def linearized_forms(form: StepForm, options: Mapping[str, Any]) -> dict[str, ufl.Form]:
    """Return the step's versions of the user's ``J`` and ``Jp``."""
    return {
        name: fd.derivative(form.residual_of(options[name]), form.symbols.new)
        for name in ("J", "Jp")
        if name in options
    }


def invalidate_jacobian(solver: fd.NonlinearVariationalSolver) -> None:
    """Have a constant Jacobian assembled again."""
    fd.LinearVariationalSolver.invalidate_jacobian(solver)


def renew_lagged_jacobian(solver: fd.NonlinearVariationalSolver, spaces: list[Space]) -> None:
    """Assemble the Jacobian and set up its preconditioner now, whatever lag the options ask for."""
    snes = solver.snes
    if not can_enter(solver):
        with solver.inserted_options():
            snes.setFromOptions()  # That starts the lag afresh.
    elif snes.getSolution():
        with inside_solver(solver, spaces):
            matrix, preconditioner, (assemble, *_) = snes.getJacobian()
            assemble(snes, snes.getSolution(), matrix, preconditioner)
            if snes.getType() == PETSc.SNES.Type.VINEWTONRSLS:
                snes.ksp.reset()  # It solves with the part that no bound holds, which only SNES knows.
                return
            snes.ksp.pc.setReusePreconditioner(False)
            snes.ksp.setOperators(matrix, preconditioner)
            snes.ksp.setUp()


class _Solver(fd.NonlinearVariationalSolver):  # type: ignore[misc]
    """A user's own call of ``solve`` needs the data of a step, so it goes through the stepper."""

    on_call: Callable[[], fd.Function] | None = None

    def solve(self, bounds: tuple[fd.Function, fd.Function] | None = None) -> fd.Function:
        """Solve the next step, and leave its result in the stepper's ``stages``."""
        return self.solve_as_set_up(bounds) if self.on_call is None else self.on_call()

    def solve_as_set_up(self, bounds: tuple[fd.Function, fd.Function] | None) -> fd.Function:
        """Solve with the data that the symbols hold."""
        return super().solve(bounds=bounds)


class FiredrakeSolver:
    """A ``NonlinearVariationalSolver`` whose unknown is the new level."""

    def __init__(
        self, form: StepForm, setting: Setting, options: Mapping[str, Any], defaults: Mapping[str, Any]
    ) -> None:
        """``options`` stand in for the user's keywords, and ``defaults`` for PETSc options that those lack."""
        self.layout = layout = setting.layout
        if len(layout.reals) and not setting.parameters.address_ksp:
            defaults = {**real_block_parameters(layout), **defaults}
        self._boundary, self._options, self._defaults = setting.boundary, options, defaults
        self._boundary_values, self._scratch = fd.Function(layout.V), fd.Function(layout.V)
        self.has_users_jacobian, self.is_default = "J" in options, not setting.parameters
        self._load, self._has_load = fd.Cofunction(layout.V.dual()), False
        #: A restricted problem has a residual of another size, so only the form can carry a load to it.
        self._load_is_in_form = bool(form.equation.loads)
        self._preconditioner: object | None = None
        self.solver = self._solver_of(form)
        self.snes: PETSc.SNES = self.solver.snes
        # SNES's own test of the update ends the iteration at rounding, but its methods for bounds have none.
        if setting.bounds is not None or float(setting.parameters.get("snes_stol", 1.0)) < STALLED:
            self.snes.setMonitor(self._stop_at_rounding)

    def set_form(self, form: StepForm) -> None:
        """Assemble another step form of the same equation from now on. The SNES stays, with all that is set on it."""
        take_assembly(self.solver, self._solver_of(form))
        invalidate_jacobian(self.solver)

    def _solver_of(self, form: StepForm) -> _Solver:
        """Make a form the present one, and return a new solver of it."""
        self.form, options = form, self._options
        # Firedrake cannot make a matrix-free operator of a sum that holds a Cofunction's derivative.
        jacobian = {"J": fd.derivative(form.residual, form.symbols.new)} if self._load_is_in_form else {}
        self.problem = fd.NonlinearVariationalProblem(
            form.residual + self._load if self._load_is_in_form else form.residual,
            form.symbols.new,
            bcs=self._boundary.for_solver(form, self._boundary_values, bool(options.get("restrict"))),
            **(jacobian | linearized_forms(form, options)),
            **{name: options[name] for name in PROBLEM_KEYWORDS if name in options},
        )
        if options.get("constant_jacobian"):
            keep_jacobian(self.problem)
        self.spaces = list(dict.fromkeys(c.function_space() for c in form.integral_residual.coefficients()))
        #: Our Jacobian in one piece, and the version and scale of its last copy. No version means another pattern.
        self._whole: PETSc.Mat | None = None
        self._copied: int | None = -1
        self._scale = 0.0
        keywords = solver_keywords(self.layout.V, options, self._defaults)
        return _Solver(self.problem, post_function_callback=self._add_load, **keywords)

    @property
    def has_our_preconditioner(self) -> bool:
        """Whether the KSP applies what `precondition_with` was given."""
        pc = self.snes.ksp.pc
        return bool(pc.getType() == "python" and pc.getPythonContext() is self._preconditioner)

    def precondition_with(self, context: object | None) -> None:
        """Give the KSP a Python preconditioner, or with None that of the options. One that the user has set stays."""
        pc = self.snes.ksp.pc
        if context is self._preconditioner or (self._preconditioner is not None and not self.has_our_preconditioner):
            return
        self._preconditioner = context
        if context is None:
            with self.entered():
                pc.setFromOptions()
        else:
            pc.setType("python")
            pc.setPythonContext(context)

    def has_stalled(self) -> bool:
        """Tell whether the last update of SNES was only rounding."""
        update, solution = self.snes.getSolutionUpdate(), self.snes.getSolution()
        if solution.getSize() != self.layout.V.dim():
            return bool(update.norm() <= STALLED * solution.norm())
        updates, sizes = self.layout.norms(self.array(update), self.array(solution))
        return bool((updates <= STALLED * sizes).all())

    def set_data(self, step: Step, load: Array | None) -> None:
        """Give the forms a step's Dirichlet values, and a load."""
        self._has_load = load is not None
        if load is not None:
            load = load.copy()
            load[self._boundary.rows] = 0
            self.layout.write(self._load, load)
        self.layout.write(self._boundary_values, step.boundary_values)

    @contextmanager
    def entered(self) -> Iterator[None]:
        """Let the SNES and its KSP work outside Firedrake's ``solve``."""
        with self.explaining_errors(), inside_solver(self.solver, self.spaces):
            yield

    @contextmanager
    def explaining_errors(self) -> Iterator[None]:
        """Name the likely cause if PETSc cannot set up a split."""
        try:
            yield
        except PETSc.Error as error:
            if "PCFieldSplitSetDefaults" in str(error):
                raise ValueError(ONE_STAGE) from error
            raise

    def recovers(self) -> bool:
        """Clear a failed factorization, which PETSc would keep, and tell whether another try may succeed."""
        pc, option = self.snes.ksp.pc, "mat_mumps_icntl_14"
        if pc.getType() not in ("lu", "cholesky") or not self.layout.anywhere(pc.getFailedReason() != 0):
            return False
        workspace = int(self.solver.parameters.get(option, FIRST_WORKSPACE))
        is_widened = lacks_workspace(pc) and workspace < MOST_WORKSPACE
        if is_widened:
            self.solver.set_default_parameter(option, workspace)
            self.solver.parameters[option] = 4 * max(workspace, FIRST_WORKSPACE)
        operators = pc.getOperators()
        pc.reset()
        pc.setFailedReason(0)
        pc.setOperators(*operators)
        return is_widened

    def vector(self, values: Array) -> PETSc.Vec:
        """Return an array as a new vector."""
        self.layout.write(self._scratch, values)
        with as_vector(self._scratch) as vector:
            return vector.copy()

    def array(self, vector: PETSc.Vec) -> Array:
        """Return a vector as a new array."""
        if not len(self.layout.reals):
            return np.array(vector.array_r)
        with as_writable_vector(self._scratch) as target:
            vector.copy(target)
        return self.layout.read(self._scratch)

    def take(self, jacobian: BlockJacobian) -> bool:
        """Copy our Jacobian into the solver's matrix. Tell whether that was possible."""
        matrix, fields = self.snes.getJacobian()[0], self.layout.sparse
        if self._copied is None or len(self.layout.reals):
            return False
        if self._copied != jacobian.version or self._scale != jacobian.scale:
            whole = jacobian.blocks[0, 0]
            if len(fields) > 1:
                self._whole = whole = joined(jacobian.blocks, fields, self._whole)
            if self._copied == -1 and not have_same_pattern(matrix, whole):
                self._copied = None
                return False
            whole.copy(matrix, SAME_PATTERN)
            matrix.scale(jacobian.scale)
            matrix.stateIncrease()
            self._copied, self._scale = jacobian.version, jacobian.scale
        return True

    def _stop_at_rounding(self, snes: PETSc.SNES, iteration: int, _: float) -> None:
        is_newton = snes.getType() in ("newtonls", "vinewtonrsls")
        if iteration and snes.getConvergedReason() <= 0 and is_newton and self.has_stalled():
            snes.setConvergedReason(PETSc.SNES.ConvergedReason.CONVERGED_SNORM_RELATIVE)

    def _add_load(self, _: PETSc.Vec, residual: PETSc.Vec) -> None:
        if self._has_load and not self._load_is_in_form:
            with as_vector(self._load) as load:
                # The coarse levels of a nonlinear multigrid call this too, and get their load from the fine residual.
                if residual.getSize() == load.getSize():
                    residual.axpy(1.0, load)


class PlainResidual:
    """The residual as Firedrake assembles it, with the rows of an ``EquationBC``. ``terms`` knows all other rows."""

    def __init__(self, plain_solver: FiredrakeSolver, terms: CachedResidual) -> None:
        self._plain_solver, self.by_kernels, self.inertia = plain_solver, False, terms.inertia

    def term_sizes(self) -> Array:
        """Return zeros, as it has no parts."""
        return np.zeros(self._plain_solver.layout.size)

    def difference(self, candidate: Candidate, change: Array) -> Array:
        """Return what a change of the level adds to the residual."""
        step, new, load = candidate
        return self(step, new + change, load) - self(step, new, load)

    def response(self, candidate: Candidate, direction: Array, block: tuple[int, int]) -> Array:
        """Return what a change of one field adds to one field's equation."""
        return -self.difference(candidate, -direction)[self._plain_solver.layout.fields[block[0]]]

    def __call__(self, step: Step, new: Array, load: Array | None) -> Array:
        """Return the residual plus ``load``, with zeros in the Dirichlet rows."""
        plain_solver = self._plain_solver
        plain_solver.set_data(step, load)
        state = plain_solver.vector(new)
        residual = state.duplicate()
        with plain_solver.entered():
            plain_solver.snes.computeFunction(state, residual)
        return plain_solver.array(residual)


class FiredrakeJacobian:
    """The matrices of Firedrake's solver: a copy of our cached Jacobian if they can take one, else assembled afresh."""

    def __init__(self, plain_solver: FiredrakeSolver, cached: BlockJacobian | None) -> None:
        self._plain_solver, self._cached = plain_solver, cached
        self.is_cached = cached is not None
        self.is_exact = (
            (plain_solver.form.is_linear and not plain_solver.has_users_jacobian) if cached is None else cached.is_exact
        )
        self._weights: tuple[float, float] | None = None
        self._state: Array | None = None

    def linearize(self, step: Step, new: Array, precisely: bool) -> None:
        """Take note of the state. Preconditioners that assemble forms of their own read it from the symbol."""
        self._state = new
        self._plain_solver.layout.write(self._plain_solver.form.symbols.new, new)
        if self._cached is not None:
            self._cached.linearize(step, new, precisely)

    def follow(self, step: Step, new: Array) -> None:
        """Do nothing: all of it is assembled."""

    def update(self, step: Step, active: Mask | None = None) -> None:
        """Bring the matrices up to date."""
        plain_solver = self._plain_solver
        if self._cached is not None:
            self._cached.update(step, active)
            if plain_solver.take(self._cached):
                return
            if active is not None:
                raise NotImplementedError("bounds cannot be combined with these options. Add snes_type: vinewtonrsls.")
            self._cached, self.is_cached = None, False
        if self._weights != (weights := (step.weights.rate[-1], step.weights.beta[-1])):
            self._weights = weights
            invalidate_jacobian(plain_solver.solver)
        if self._state is not None:
            with plain_solver.entered():
                plain_solver.snes.computeJacobian(
                    plain_solver.vector(self._state), *plain_solver.snes.getJacobian()[:2]
                )
            self._state = None
