"""A linear solver that finds out by itself which preconditioner suits the matrix.

It decides by iteration counts, never by the clock, so that every rank and every run decides alike.
"""

from __future__ import annotations

import logging
import math
from collections.abc import Callable
from enum import Enum
from typing import Any

import firedrake as fd
from firedrake.petsc import DEFAULT_DIRECT_SOLVER, PETSc

from ..numerics.history import Array
from .block import SquareBlockPreconditioner
from .problem import Work

logger = logging.getLogger("firedrake_dln")
_SOLVE, _SETUP = PETSc.Log.Event("DLNLinearSolve"), PETSc.Log.Event("DLNLinearSetup")


class Method(Enum):
    """The preconditioners, from the cheapest to the most robust."""

    JACOBI = "jacobi"
    MULTIGRID = "gamg"
    BLOCK = "python"
    DIRECT = "lu"


#: By dimension: the unknowns below which a factorization always wins, and above which multigrid beats it.
_SMALL = {1: math.inf, 2: 3_000, 3: 1_000}
_LARGE = {1: math.inf, 2: 1_000_000, 3: 20_000}
#: By dimension: about how many solves one factorization or multigrid set-up costs.
_SETUP_COST = {1: 3, 2: 20, 3: 40}
#: The iterations for each digit above which the next method is the cheaper one.
_PATIENCE = {Method.JACOBI: 18, Method.MULTIGRID: 20, Method.BLOCK: 30, Method.DIRECT: 8}


class LinearSolver:
    """Solves with the current matrix, while it keeps a costly preconditioner of an earlier one."""

    def __init__(
        self, V: Any, is_saddle: bool, has_rows: bool, is_symmetric: Callable[[PETSc.Mat], bool], work: Work
    ) -> None:
        self._comm, self._work, self._is_symmetric = V.comm, work, is_symmetric
        dimension = max(space.mesh().topological_dimension for space in V)
        self._V, self._is_large, self._usual_setup_cost = V, V.dim() > _LARGE[dimension], _SETUP_COST[dimension]
        self._setup_cost = self._usual_setup_cost
        self._first_method = Method.JACOBI
        if is_saddle or V.dim() < _SMALL[dimension]:
            is_pair = len(V) == 2 and V[0].ufl_element() == V[1].ufl_element() and V[0].mesh() is V[1].mesh()
            by_blocks = is_pair and V.dim() > _SMALL[dimension] and not has_rows
            self._first_method = Method.BLOCK if by_blocks else Method.DIRECT
        self.method = self._first_method
        self._right, self._solution = (V.dof_dset.layout_vec.duplicate() for _ in range(2))
        self._ksp: PETSc.KSP | None = None
        self._matrix: PETSc.Mat | None = None
        self._definite: bool | None = None
        self._pivots = self._comm.size > 1
        self._outdated = False
        self._waste = 0.0
        self._least_effort = math.inf
        self._step = self._step_at_escalation = 0.0

    def set_matrix(self, matrix: PETSc.Mat, step: float) -> None:
        """Take note of new entries, made for a step of this size."""
        self._matrix, self._step, self._outdated = matrix, step, True
        if self.method is not self._first_method and step < self._step_at_escalation / 4:
            self._use(self._first_method)

    def renew(self) -> None:
        """Have the preconditioner set up afresh at the next solve."""
        self._waste = math.inf

    def doubt(self) -> None:
        """Move to a more robust method, unless the last solve shows that the factors are sound."""
        if self.method is Method.DIRECT:
            matrix: Any = self._matrix
            miss = matrix @ self._solution - self._right
            if self._outdated or miss.norm() <= 1e-8 * self._right.norm():
                return
        self._escalate()

    def _escalate(self) -> bool:
        """Move to a more robust method, and tell whether there was one."""
        if self.method is Method.DIRECT:
            if self._pivots:
                return False
            self._pivots = True
        else:
            self._step_at_escalation = self._step
        by_multigrid = self.method is Method.JACOBI and self._is_large and self._definite
        self._use(Method.MULTIGRID if by_multigrid else Method.DIRECT)
        return True

    def solve(self, right: Array, rtol: float) -> tuple[Array, float]:
        """Return the solution, as a view that the next solve overwrites, and the residual's reduction."""
        self._right.array[:] = right
        while (reduction := self._try(rtol)) is None:
            if self._outdated and self.method is not Method.JACOBI:
                self.renew()
            elif not self._escalate():
                self._use(self.method)  # MUMPS does not recover from a failed factorization.
                raise fd.ConvergenceError("The Jacobian is singular. Check the boundary conditions, or pass nullspace.")
        return self._solution.array_r, reduction

    def _use(self, method: Method) -> None:
        if self._comm.rank == 0:
            logger.debug("preconditioner %s from dt = %g", method.name.lower(), self._step)
        self.method, self._definite, self._setup_cost = method, None, self._usual_setup_cost
        if self._ksp is not None:
            self._ksp.destroy()
        self._ksp = None

    def _try(self, rtol: float) -> float | None:
        if self._ksp is None:
            self._ksp = self._create()
            self.renew()
        ksp = self._ksp
        if self._outdated and self.method is Method.JACOBI:
            self._outdated = False
        elif self.method is not Method.JACOBI and self._waste >= self._setup_cost:
            with _SETUP:
                ksp.getPC().setReusePreconditioner(False)
                ksp.getPC().setUp()
                ksp.getPC().setReusePreconditioner(True)
            self._outdated, self._waste, self._least_effort = False, 0.0, math.inf
            if self.method is Method.DIRECT and not self._pivots:  # Its cost in solves grows with the rows' length.
                factors = ksp.getPC().getFactorMatrix()
                self._setup_cost = math.ceil(2 + 0.4 * factors.getInfo()["nz_used"] / factors.getSize()[0])
        with _SOLVE:
            if self.method is Method.DIRECT and not self._outdated:
                return self._apply_factors(ksp.getPC())
            return self._iterate(ksp, rtol)

    def _apply_factors(self, pc: PETSc.PC) -> float | None:
        if self._comm.allreduce(abs(pc.getFailedReason())):
            return None
        pc.apply(self._right, self._solution)
        self._work.linear += 1
        return 0.0

    def _iterate(self, ksp: PETSc.KSP, rtol: float) -> float | None:
        digits = max(-math.log10(rtol), 1.0)
        patience = _PATIENCE[self.method]
        if self.method is Method.BLOCK and not self._is_large:  # Factors of the whole system are a cheap way out.
            patience = _PATIENCE[Method.DIRECT]
        limit = math.ceil(patience * (digits + 1))
        limit = min(limit, self._setup_cost) if self.method is Method.DIRECT else limit
        ksp.setTolerances(rtol=rtol, max_it=limit)
        ksp.solve(self._right, self._solution)
        count = ksp.getIterationNumber()
        self._work.linear += count
        if ksp.getConvergedReason() < 0:
            return None
        if self.method is Method.DIRECT:
            self._waste += max(count - 1, 0)
        elif self.method is not Method.JACOBI:
            self._least_effort = min(self._least_effort, count / digits)
            self._waste += max(count - 1 - self._least_effort * digits, 0)
        norms = ksp.getConvergenceHistory()
        return float(norms[-1] / norms[0]) if len(norms) and norms[0] else 0.0

    def _create(self) -> PETSc.KSP:
        matrix: Any = self._matrix
        blocks = SquareBlockPreconditioner(self._V, self._is_large) if self.method is Method.BLOCK else None
        if blocks is not None and not blocks.suits(matrix):
            self.method = self._first_method = Method.DIRECT
        ksp = PETSc.KSP().create(self._comm)
        ksp.setOperators(matrix)
        ksp.setConvergenceHistory(length=400, reset=True)
        pc = ksp.getPC()
        pc.setType(self.method.value)
        if self.method is Method.DIRECT:
            ksp.setType("fgmres")
            pc.setFactorSolverType(DEFAULT_DIRECT_SOLVER if self._pivots else "petsc")
        elif self.method is Method.BLOCK:
            ksp.setType("fgmres")
            pc.setPythonContext(blocks)
        else:
            self._definite = self._is_symmetric(matrix) and matrix.getDiagonal().min()[1] > 0
            ksp.setType("cg" if self._definite else "gmres")
            if self._definite:  # CG has this norm anyway, so it needs no reduction of its own.
                ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        return ksp
