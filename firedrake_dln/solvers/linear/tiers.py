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
from ..preconditioners.base import SMALL, System
from ..preconditioners.boomer import suits_boomer
from ..preconditioners.factors import Factors
from ..preconditioners.gauss_seidel import BlockGaussSeidel
from ..preconditioners.structure import groups_of
from ..problem import SINGULAR_JACOBIAN, SingularError, Work
from ..residual import RATE
from .cg import ConjugateGradients, suits_cg
from .nullspace import Nullspace

logger = logging.getLogger("firedrake_dln")
SOLVE_EVENT, _SETUP_EVENT = PETSc.Log.Event("DLNLinearSolve"), PETSc.Log.Event("DLNLinearSetup")


class Tier(IntEnum):
    """The methods, from the cheapest to the most robust."""

    #: Conjugate gradients with Jacobi's preconditioner, for one field with a symmetric matrix.
    DIAGONAL = 0
    #: GMRES on the groups of fields, with incomplete factors inside; with classical multigrid, if all fields
    #: suit it; and with full factors or smoothed aggregation.
    CHEAP = 1
    MULTIGRID = 2
    STRONG = 3
    #: Factors of the whole matrix.
    WHOLE = 4


#: The iteration limit of each tier for one digit, above which the next tier is the cheaper one; where that would be a
#: large one; and where the preconditioner lacks a coupling.
LIMITS = {Tier.DIAGONAL: 18, Tier.CHEAP: 4, Tier.MULTIGRID: 5, Tier.STRONG: 8, Tier.WHOLE: 8}
LIMITS_IF_LARGE = {Tier.DIAGONAL: 18, Tier.CHEAP: 20, Tier.MULTIGRID: 20, Tier.STRONG: 100, Tier.WHOLE: 8}
LIMITS_IF_MATRIX_FREE = {Tier.CHEAP: 12, Tier.MULTIGRID: 12, Tier.STRONG: 20}
#: Where a constraint projects the matrix, no preconditioner is exact.
LIMITS_IF_PROJECTED = {Tier.CHEAP: 12, Tier.MULTIGRID: 12, Tier.STRONG: 40, Tier.WHOLE: 200}
#: Where multigrid suits the fields, it is the cheaper one sooner, at any size.
LIMITS_BEFORE_MULTIGRID = {Tier.DIAGONAL: 12, Tier.CHEAP: 4}
#: A solve with lagged factors costs this many cycles of multigrid, and in 2D they cost this many times √unknowns.
SOLVE_IN_CYCLES, FACTORS_IN_CYCLES = 3, 0.35
#: In 3D, factors cost one iteration for so many unknowns, and at least the second number. No solve may cost more.
UNKNOWNS_PER_ITERATION, FEWEST_FOR_FACTORS = 100, 100
#: Factors serve while the step stays within this factor.
SAME_STEP = 1.1
#: The lower tiers are tried again at a step this much shorter, which halves their iterations on a diffusion.
SHORTER_STEP = 4
#: They are also tried again after this many changes of the matrix, and then after that factor more each time.
FIRST_RETRY, RETRY_GROWTH = 32, 4
#: A large problem is factored only if rounding hides more than this fraction of a field.
HIDDEN_IF_LARGE = 1e-4
#: The scale of a field whose correction is zero, so that it has no say.
_UNWATCHED = 1e100


class PreconditionerTiers:
    """Solves with the present matrix. A preconditioner is lagged until that has cost as much as its set-up."""

    def __init__(self, system: System, nullspace: Nullspace, work: Work) -> None:
        self._system, self._nullspace, self._work = system, nullspace, work
        self._jacobian, self._layout = system.jacobian, system.jacobian.layout
        self._is_large, is_small = system.is_large(self._layout.sparse), not system.is_large(self._layout.sparse, SMALL)
        if self._jacobian.is_matrix_free:
            self._lowest = Tier.STRONG if is_small else Tier.CHEAP
        else:
            self._lowest = Tier.WHOLE if is_small else Tier.DIAGONAL if system.tangent is None else Tier.CHEAP
        self._has_multigrid = all(suits_boomer(self._layout.V[i]) for i in self._layout.sparse)
        self._tier, self._step_at_escalation = self._lowest, 0.0
        self._version_at_escalation, self._retry = 0, FIRST_RETRY
        #: The cycles that factors would have saved since the step has been about this long.
        self._extra_cycles, self._even_step = 0, 0.0
        self._preconditioner: BlockGaussSeidel | None = None
        self._cg: ConjugateGradients | None = None
        #: The version of the matrix that the preconditioner was made for, the iterations that its lag has cost, and
        #: the fewest that it has needed for a digit.
        self._version, self._extra_iterations, self._fewest = -1, math.inf, math.inf

    def solve(self, right: Array, rtol: float) -> tuple[Array, float]:
        """Return the solution and its relative error."""
        if self._tier > self._lowest:
            is_due = self._jacobian.version > self._version_at_escalation + self._retry
            self._retry *= RETRY_GROWTH if is_due else 1
            if is_due or self._step < self._step_at_escalation / SHORTER_STEP:
                self.start_over()
        right = self._projected(self._nullspace.solvable(right))
        while (result := self._try(right, rtol)) is None:
            if not self.escalate(is_stuck=True):
                raise SingularError(SINGULAR_JACOBIAN)
        return result

    def escalate(self, is_stuck: bool) -> bool:
        """Renew the preconditioner if it is old, and else escalate, to the factors of a large matrix only if stuck."""
        if self._preconditioner is not None and self._is_lagged:
            self.renew()
            return True
        if self._tier is Tier.WHOLE or (self._tier is Tier.STRONG and self._is_large and not is_stuck):
            return False
        skips = self._tier is Tier.CHEAP and not self._has_multigrid
        self._use(Tier(self._tier + 1 + skips))
        return True

    def sees_slow_modes(self, hidden: float) -> bool:
        """Tell whether the last solve was direct, or by multigrid where that must do, and else see to that."""
        wanted = Tier.STRONG if self._is_large and hidden < HIDDEN_IF_LARGE else Tier.WHOLE
        if self._tier < wanted:
            self._use(wanted)
        elif wanted is Tier.WHOLE and self._is_lagged:
            self.renew()
        else:
            return True
        return False

    def start_over(self) -> None:
        """Go back to the lowest tier, with a new preconditioner."""
        self.renew()
        if self._tier > self._lowest:
            self._use(self._lowest)

    def renew(self) -> None:
        """Set the preconditioner up afresh at the next solve."""
        self._extra_iterations = math.inf

    @property
    def _step(self) -> float:
        return 1 / self._jacobian.weights[RATE]

    @property
    def _is_lagged(self) -> bool:
        return self._version != self._jacobian.version

    def _use(self, tier: Tier) -> None:
        if self._layout.comm.rank == 0:
            logger.debug("linear solver %s from a step of about %g", tier.name.lower(), 2 * self._step)
        self._step_at_escalation, self._version_at_escalation = self._step, self._jacobian.version
        if tier is Tier.WHOLE:
            self._jacobian.assemble_coupling()
        self._tier, self._preconditioner, self._cg = tier, None, None
        self.renew()

    def _try(self, right: Array, rtol: float) -> tuple[Array, float] | None:
        """Solve on the present tier, or return None if that does not suit the matrix or reaches its iteration limit."""
        digits = max(-math.log10(rtol), 1.0)
        limits = LIMITS_IF_LARGE if self._is_large else LIMITS_IF_MATRIX_FREE if self._jacobian.coupling else LIMITS
        if self._has_multigrid and not self._jacobian.coupling:
            limits = limits | LIMITS_BEFORE_MULTIGRID
        if self._system.tangent is not None:
            limits = {tier: max(limits.get(tier, 0), limit) for tier, limit in LIMITS_IF_PROJECTED.items()}
        limit = math.ceil(limits[self._tier] * (digits + 1))
        if self._tier is Tier.STRONG and self._is_large and not self._system.lacks_memory:
            limit = min(limit, max(self._layout.V.dim() // UNKNOWNS_PER_ITERATION, FEWEST_FOR_FACTORS))
        if self._tier is Tier.DIAGONAL:
            return self._by_cg(right, rtol, limit)
        self._prepare()
        if self._preconditioner is None:
            return None
        with SOLVE_EVENT:
            return self._by_gmres(self._preconditioner, right, rtol, limit, digits)

    def _by_cg(self, right: Array, rtol: float, limit: int) -> tuple[Array, float] | None:
        if self._cg is None:
            if len(self._nullspace.right) or not suits_cg(self._jacobian):
                self._lowest = Tier.CHEAP
                return None
            self._cg = ConjugateGradients(self._jacobian, self._work)
        with SOLVE_EVENT:
            return self._cg.solve(right, rtol, limit)

    def _by_gmres(
        self, preconditioner: BlockGaussSeidel, right: Array, rtol: float, limit: int, digits: float
    ) -> tuple[Array, float] | None:
        def preconditioned(values: Array) -> Array:
            return self._layout.without(self._nullspace.right, self._projected(preconditioner(values)))

        first, (group, *others) = preconditioned(right), preconditioner.groups
        if isinstance(group, Factors) and not (others or self._jacobian.coupling or self._system.tangent):
            if not self._is_lagged:
                self._work.linear += 1
                return first, min(group.factorization.error, 1.0)
            limit, self._fewest = min(limit, math.ceil(group.setup_cost)), 0.0
        solution, error, count = gmres(
            lambda x: preconditioned(self._product(x)), first, self._scales(first), self._layout.sum, rtol, limit
        )
        self._work.linear += count
        if not error <= rtol:
            return None
        self._fewest = min(self._fewest, count / digits)
        if self._tier is Tier.MULTIGRID:
            self._note_cycles(count + 1)
        if self._is_lagged:
            self._extra_iterations += max(count - 1 - self._fewest * digits, 0)
        return solution, error

    def _note_cycles(self, count: int) -> None:
        """Turn to factors once they would have paid, as they do for many tight solves at one step size."""
        if not self._even_step / SAME_STEP < self._step < self._even_step * SAME_STEP:
            self._extra_cycles, self._even_step = 0, self._step
        self._extra_cycles += max(count - SOLVE_IN_CYCLES, 0)
        unknowns = max(space.dim() for space in self._layout.V)
        if not self._is_large and self._extra_cycles > FACTORS_IN_CYCLES * math.sqrt(unknowns):
            self._extra_cycles = 0
            self._use(Tier.STRONG)

    def _product(self, values: Array) -> Array:
        product = self._projected(self._jacobian.product(values))
        return self._nullspace.solvable(product) if self._nullspace.lacks_left else product

    def _projected(self, values: Array) -> Array:
        return values if self._system.tangent is None else self._system.tangent(values)

    def _scales(self, first: Array) -> Array | float:
        """Return the size of each entry's field in the preconditioned right side, which takes the units out."""
        if len(self._layout.fields) == 1:
            return 1.0
        sizes = self._layout.norms(first)[0]
        return self._layout.spread(np.where(sizes > 0, sizes, _UNWATCHED))

    def _prepare(self) -> None:
        """Set the preconditioner of this tier up afresh if that pays. It stays None if the tier has none."""
        self._preconditioner = self._preconditioner or self._new_preconditioner()
        if self._preconditioner is None or self._extra_iterations < self._preconditioner.setup_cost:
            return
        self._version, self._extra_iterations, self._fewest = self._jacobian.version, 0.0, math.inf
        try:
            with _SETUP_EVENT:
                self._preconditioner.set_up()
        except SingularError:
            self._preconditioner, self._extra_iterations = None, math.inf
            if self._tier is Tier.WHOLE:
                raise
        except MemoryError:
            self._preconditioner, self._extra_iterations = None, math.inf
            if self._is_large:
                raise
            self._system.set_up_for.clear()
            self._is_large = self._system.lacks_memory = True
            self._lowest = min(self._lowest, Tier.STRONG)
            self._use(Tier.STRONG)
            self._prepare()

    def _new_preconditioner(self) -> BlockGaussSeidel | None:
        fields, is_strong = self._layout.sparse, self._tier > Tier.CHEAP
        self._system.tries_boomer = self._tier is Tier.MULTIGRID
        if self._tier is Tier.WHOLE or (self._tier is Tier.STRONG and len(fields) == 1 and not self._is_large):
            return BlockGaussSeidel(self._system, [Factors(self._system, fields)])
        groups = groups_of(self._system, is_strong)
        return None if groups is None else BlockGaussSeidel(self._system, groups)
