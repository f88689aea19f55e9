"""The solve with the sparse blocks, by the cheapest method that is seen to work.

It decides by iteration counts, never by the clock, so that every rank and every run decides alike.
"""

from __future__ import annotations

import logging
import math
from enum import IntEnum

import numpy as np
from firedrake.petsc import PETSc

from ...numerics.history import Array
from ...numerics.krylov import gmres
from ...numerics.newton import LOOSEST_SOLVE
from ..preconditioners.base import SMALL, System
from ..preconditioners.factors import Factors
from ..preconditioners.gauss_seidel import BlockGaussSeidel
from ..preconditioners.structure import groups_of
from ..problem import SINGULAR_JACOBIAN, SingularError, Work
from .nullspace import Nullspace

logger = logging.getLogger("firedrake_dln")
SOLVE_EVENT, _SETUP_EVENT = PETSc.Log.Event("DLNLinearSolve"), PETSc.Log.Event("DLNLinearSetup")


class Strength(IntEnum):
    """The methods, from the cheapest to the most robust."""

    #: Conjugate gradients with Jacobi's preconditioner, for one field with a symmetric matrix.
    DIAGONAL = 0
    #: GMRES on the groups of fields, with incomplete factors inside; and with full ones or multigrid.
    CHEAP = 1
    STRONG = 2
    #: Factors of the whole matrix.
    WHOLE = 3


#: The iterations for each digit above which the next level is the cheaper one; where that would be a large one;
#: and where the preconditioner lacks a coupling.
PATIENCE = {Strength.DIAGONAL: 18, Strength.CHEAP: 4, Strength.STRONG: 8, Strength.WHOLE: 8}
PATIENCE_IF_LARGE = {Strength.DIAGONAL: 18, Strength.CHEAP: 20, Strength.STRONG: 100, Strength.WHOLE: 8}
PATIENCE_IF_MATRIX_FREE = {Strength.CHEAP: 12, Strength.STRONG: 20}
#: Once the step is this much shorter than the one that needed a higher level, the lower ones get another chance.
SECOND_CHANCE = 4
#: A large problem is factored only if rounding hides more than this share of a field.
HIDDEN_IF_LARGE = 1e-4
#: The scale of a field that nothing is known of, so that it has no say.
_UNWATCHED = 1e100


class PreconditionerLevels:
    """Solves with the present matrix, while it keeps a costly preconditioner of an earlier one."""

    def __init__(self, system: System, nullspace: Nullspace, work: Work) -> None:
        self._system, self._nullspace, self._work = system, nullspace, work
        self._jacobian, self._layout = system.jacobian, system.jacobian.layout
        self._is_large = system.is_large(self._layout.sparse)
        self.strength = self._lowest = (
            Strength.DIAGONAL if system.is_large(self._layout.sparse, SMALL) else Strength.WHOLE
        )
        if self._jacobian.is_matrix_free:
            self.strength = self._lowest = Strength.CHEAP if self._lowest is Strength.DIAGONAL else Strength.STRONG
        self._step_at_escalation = 0.0
        self._preconditioner: BlockGaussSeidel | None = None
        self._cg: PETSc.KSP | None = None
        #: The version of the matrix that the preconditioner was made for, and the iterations that this has wasted.
        self._version, self._waste, self._least_effort = -1, math.inf, math.inf

    def solve(self, right: Array, rtol: float, scales: Array | None = None) -> tuple[Array, float]:
        """Return the solution and its relative error."""
        if self.strength > self._lowest and self._step < self._step_at_escalation / SECOND_CHANCE:
            self.start_over()
        right = self._nullspace.solvable(right)
        while (result := self._try(right, rtol, scales)) is None:
            if self._preconditioner is not None and self._version != self._jacobian.version:
                self._waste = math.inf
            elif not self._next_level():
                raise SingularError(SINGULAR_JACOBIAN)
        return result

    def escalate(self, is_stuck: bool) -> bool:
        """Renew the preconditioner if it is old, and else escalate, to the factors of a large matrix only if stuck."""
        if self._preconditioner is not None and self._version != self._jacobian.version:
            self._waste = math.inf
            return True
        return (is_stuck or not (self._is_large and self.strength is Strength.STRONG)) and self._next_level()

    def sees_slow_modes(self, hidden: float) -> bool:
        """Tell whether the last solve was direct, or by multigrid where that must do, and else see to that."""
        wanted = Strength.STRONG if self._is_large and hidden < HIDDEN_IF_LARGE else Strength.WHOLE
        if self.strength < wanted:
            self._step_at_escalation = self._step
            self._use(wanted)
        elif wanted is Strength.WHOLE and self._version != self._jacobian.version:
            self._waste = math.inf
        else:
            return True
        return False

    def start_over(self) -> None:
        """Go back to the lowest level, with a new preconditioner."""
        self._waste = math.inf
        if self.strength > self._lowest:
            self._use(self._lowest)

    def renew(self) -> None:
        """Set the preconditioner up afresh at the next solve."""
        self._waste = math.inf

    @property
    def _step(self) -> float:
        return 1 / self._jacobian.weights[0]

    def _next_level(self) -> bool:
        if self.strength is Strength.WHOLE:
            return False
        self._step_at_escalation = self._step
        self._use(Strength(self.strength + 1))
        return True

    def _use(self, strength: Strength) -> None:
        if self._layout.comm.rank == 0:
            logger.debug("linear solver %s from a step of about %g", strength.name.lower(), 2 * self._step)
        if strength is Strength.WHOLE:
            self._jacobian.assemble_coupling()
        self.strength, self._preconditioner, self._cg, self._waste = strength, None, None, math.inf

    def _try(self, right: Array, rtol: float, scales: Array | None) -> tuple[Array, float] | None:
        digits = max(-math.log10(rtol), 1.0)
        is_partial = self._jacobian.coupling is not None
        patience = PATIENCE_IF_LARGE if self._is_large else PATIENCE_IF_MATRIX_FREE if is_partial else PATIENCE
        limit = math.ceil(patience[self.strength] * (digits + 1))
        if self.strength is Strength.DIAGONAL:
            return self._by_cg(right, rtol, limit)
        if (preconditioner := self._prepared()) is None:
            return None
        is_old = self._version != self._jacobian.version
        with SOLVE_EVENT:
            first = self._preconditioned(preconditioner, right)
            whole = preconditioner.groups[0] if len(preconditioner.groups) == 1 and not is_partial else None
            if isinstance(whole, Factors) and not is_old:
                self._work.linear += 1
                return first, min(whole.factorization.error, 1.0)
            limit = min(limit, math.ceil(preconditioner.setup_cost)) if isinstance(whole, Factors) else limit
            solution, reduction, count = gmres(
                lambda x: self._preconditioned(preconditioner, self._product(x)),
                *(first, self._entry_scales(first, scales, rtol), self._layout.sum, rtol, limit),
            )
        self._work.linear += count
        if not reduction <= rtol:
            return None
        self._least_effort = 0.0 if isinstance(whole, Factors) else min(self._least_effort, count / digits)
        self._waste += max(count - 1 - self._least_effort * digits, 0) if is_old else 0
        return solution, reduction

    def _preconditioned(self, preconditioner: BlockGaussSeidel, right: Array) -> Array:
        return self._layout.without(self._nullspace.right, preconditioner(right))

    def _product(self, values: Array) -> Array:
        product = self._jacobian.product(values)
        return self._nullspace.solvable(product) if self._nullspace.lacks_left else product

    def _entry_scales(self, first: Array, scales: Array | None, rtol: float) -> Array | float:
        """Return the scale of each entry. A field without one counts as much as the field that is farthest off."""
        if len(self._layout.fields) == 1:
            return 1.0
        sizes = self._layout.norms(first)[0]
        if scales is not None and (known := scales > 0).any():
            # However far off one field is, the others are still solved for: their errors would feed back into it.
            farthest, loosest = np.max(sizes[known] / scales[known]) or 1.0, LOOSEST_SOLVE / rtol
            sizes = np.where(known, np.minimum(scales * farthest, np.maximum(sizes, scales) * loosest), sizes)
        return self._layout.spread(np.where(sizes > 0, sizes, _UNWATCHED))

    def _prepared(self) -> BlockGaussSeidel | None:
        """Return the preconditioner of this level, set up afresh if that pays, or None if the level has none."""
        if self._preconditioner is None:
            whole = [Factors(self._system, self._layout.sparse)]
            groups = (
                whole if self.strength is Strength.WHOLE else groups_of(self._system, self.strength is Strength.STRONG)
            )
            if groups is None:
                return None
            if len(self._layout.sparse) == 1 and self.strength is Strength.STRONG and not self._is_large:
                groups = whole
            self._preconditioner = BlockGaussSeidel(self._system, groups)
        if self._waste >= self._preconditioner.setup_cost:
            self._version, self._waste, self._least_effort = self._jacobian.version, 0.0, math.inf
            try:
                with _SETUP_EVENT:
                    self._preconditioner.set_up()
            except SingularError:
                self._preconditioner, self._waste = None, math.inf
                if self.strength is Strength.WHOLE:
                    raise
            except MemoryError:
                self._preconditioner, self._waste = None, math.inf
                if self._is_large:
                    raise
                self._system.set_up_for.clear()
                self._is_large = self._system.lacks_memory = True
                self._lowest = min(self._lowest, Strength.STRONG)
                self._use(Strength.STRONG)
                return self._prepared()
        return self._preconditioner

    def _by_cg(self, right: Array, rtol: float, limit: int) -> tuple[Array, float] | None:
        field, *others = self._layout.sparse
        matrix, entries = self._jacobian.blocks[field, field], self._layout.fields[field]
        if self._cg is None:
            if (
                others
                or len(self._nullspace.right)
                or not self._is_symmetric()
                or not matrix.getDiagonal().min()[1] > 0
            ):
                self._lowest = Strength.CHEAP
                return None
            self._cg = PETSc.KSP().create(self._layout.comm)
            self._cg.setType("cg")
            self._cg.getPC().setType("jacobi")
            self._cg.setNormType(PETSc.KSP.NormType.NATURAL)  # CG has it anyway, so it needs no reduction of its own.
            self._cg.setConvergenceHistory(length=400, reset=True)
            self._cg.setOperators(matrix)
            self._vectors = matrix.createVecs()
        with SOLVE_EVENT:
            self._vectors[0].array_w[:] = right[entries]
            self._cg.setTolerances(rtol=rtol, atol=0.0, max_it=limit)
            self._cg.solve(*self._vectors)
        self._work.linear += self._cg.getIterationNumber()
        norms = self._cg.getConvergenceHistory()
        if self._cg.getConvergedReason() < 0 and len(norms) and norms[-1] != 0:
            return None
        solution = np.zeros_like(right)
        solution[entries] = self._vectors[1].array_r
        return solution, float(norms[-1] / norms[0]) if len(norms) and norms[0] else 0.0

    def _is_symmetric(self) -> bool:
        """Tell by a probe that works in parallel too."""
        x, y = self._layout.noise(0), self._layout.noise(1)
        forward, backward = y * self._jacobian.product(x), x * self._jacobian.product(y)
        gap, size = self._layout.sum(np.array([forward.sum() - backward.sum(), forward @ forward]))
        return bool(abs(gap) <= 1e-9 * np.sqrt(size))
