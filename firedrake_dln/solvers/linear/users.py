"""The linear solver that the user's options describe, inside our iteration."""

from __future__ import annotations

import firedrake as fd
from firedrake.petsc import PETSc

from ...numerics.history import Array
from ..firedrake_solver import FiredrakeSolver
from ..jacobian import BlockJacobian
from ..preconditioners.base import is_large
from ..problem import VerificationError
from ..setting import Setting
from .conservation import ConservationCorrection
from .tiers import HIDDEN_IF_LARGE, SOLVE_EVENT


def true_reduction(matrix: PETSc.Mat, right: PETSc.Vec, solution: PETSc.Vec) -> float:
    """Return the fraction of the right side that a solution leaves, apart from what no solution can remove."""
    left = right.duplicate()
    matrix.mult(solution, left)
    left.axpy(-1.0, right)
    if nullspace := matrix.getTransposeNullSpace() or matrix.getNullSpace():
        nullspace.remove(left)
    return float(left.norm() / (right.norm() or 1.0))


class UsersSolver:
    """The KSP of Firedrake's solver. It solves as tightly as the iteration needs, unless the user has set that."""

    def __init__(self, plain_solver: FiredrakeSolver, jacobian: BlockJacobian | None, setting: Setting) -> None:
        self._plain_solver, self.null_vectors, self._work = plain_solver, setting.given_null_vectors, setting.work
        self._has_tolerance = "ksp_rtol" in setting.parameters
        self._jacobian = jacobian
        self._conservation = None if jacobian is None else ConservationCorrection(jacobian, set())
        plain_solver.snes.ksp.setConvergenceHistory(length=10_000, reset=True)

    @property
    def has_matrix(self) -> bool:
        """Whether there has been a matrix to solve with."""
        return self._work.nonlinear > 0 and bool(self._plain_solver.snes.ksp.getSolution())

    def solve(self, right: Array, rtol: float) -> tuple[Array, float]:
        """Return the solution and its relative error, as far as the KSP's own norm shows it."""
        plain_solver, ksp = self._plain_solver, self._plain_solver.snes.ksp
        vector = plain_solver.vector(right)
        solution, tolerances = vector.duplicate(), ksp.getTolerances()
        with plain_solver.entered(), SOLVE_EVENT:
            ksp.setTolerances(rtol=None if self._has_tolerance else rtol)
            while True:
                ksp.setOperators(*plain_solver.snes.getJacobian()[:2])
                solution.zeroEntries()
                ksp.solve(vector, solution)
                self._work.linear += ksp.getIterationNumber()
                if (reason := ksp.getConvergedReason()) > 0 or not plain_solver.recovers():
                    break
            ksp.setTolerances(*tolerances)
        if reason < 0:
            name = next(name for name, value in vars(PETSc.KSP.ConvergedReason).items() if value == reason)
            raise fd.ConvergenceError(f"The linear solver of solver_parameters failed: {name}.")
        norms = ksp.getConvergenceHistory()
        is_measured = len(norms) > 1 and norms[0] > 0
        reduction = norms[-1] / norms[0] if is_measured else true_reduction(ksp.getOperators()[0], vector, solution)
        values = plain_solver.array(solution)
        if self._jacobian is not None and self._conservation is not None and self._jacobian.version:
            self._conservation.correct(right / self._jacobian.scale, values)
        return values, float(reduction)

    def remainder(self, right: Array, solution: Array) -> Array:
        """Return the residual of the linear system."""
        vector = self._plain_solver.vector(solution)
        product = vector.duplicate()
        with self._plain_solver.entered():
            self._plain_solver.snes.getJacobian()[0].mult(vector, product)
        return right - self._plain_solver.array(product)

    def escalate(self, is_stuck: bool, has_false_null: bool) -> bool:
        """Tell that there is no other method: this one is the user's choice."""
        return False

    def sees_slow_modes(self, hidden: float) -> bool:
        """Return True for a direct solve, or where none can be afforded. Else give up."""
        layout = self._plain_solver.layout
        is_direct = (
            self._plain_solver.snes.ksp.pc.getType() in ("lu", "cholesky") and not self._plain_solver.has_users_jacobian
        )
        if is_direct or self._plain_solver.is_default or (is_large(layout, layout.sparse) and hidden < HIDDEN_IF_LARGE):
            return True
        raise VerificationError("The equations are so ill-conditioned that only a direct solve can be trusted.")

    def start_over(self) -> None:
        """Do nothing: it learns nothing."""
