"""The linear solver for a user who names none."""

from __future__ import annotations

import numpy as np

from ...numerics.history import Array
from ...numerics.newton import ROUNDING
from ...numerics.scaling import units_of
from ..bases import given_null_vectors
from ..jacobian import BlockJacobian
from ..preconditioners.base import System
from ..problem import NullVectors
from ..setting import Setting
from .conservation import ConservationCorrection
from .nullspace import Nullspace
from .real_fields import RealSchurComplement
from .tiers import PreconditionerTiers


class DefaultSolver:
    """Solves with the sparse blocks, keeps what they conserve, and then eliminates the Real fields."""

    def __init__(self, jacobian: BlockJacobian, setting: Setting) -> None:
        options, work, bounds = setting.options, setting.work, setting.bounds
        self._tangent = (lambda v: bounds.tangent(v, jacobian.fixed)) if bounds and setting.tied_fields else None
        self._jacobian, self._nullspace = jacobian, Nullspace(jacobian, options)
        self._conservation = ConservationCorrection(jacobian, setting.tied_fields)
        self._given = given_null_vectors(options, jacobian.layout)
        system = System(jacobian, self._nullspace.pins, options.get("near_nullspace"), self._tangent)
        self._tiers = PreconditionerTiers(system, self._nullspace, work) if jacobian.layout.sparse else None
        self._reals = (
            RealSchurComplement(jacobian, self._nullspace, self._solve_sparse) if len(jacobian.layout.reals) else None
        )
        self._version = 0

    @property
    def has_matrix(self) -> bool:
        """Whether there has been a matrix to solve with."""
        return self._jacobian.version > 0

    @property
    def null_vectors(self) -> NullVectors:
        """What no solve determines, as far as it has been seen. Real fields take up what the sparse blocks leave."""
        count = None if self._reals is None else 0
        return NullVectors(self._nullspace.right[:count], self._nullspace.left[:count], *self._given[2:])

    def solve(self, right: Array, rtol: float) -> tuple[Array, float]:
        """Return the solution and its relative error."""
        jacobian, nullspace = self._jacobian, self._nullspace
        if jacobian.has_new_parts_since(self._version):
            self._version, rank = jacobian.version, len(nullspace.right)
            nullspace.update()
            if self._tiers is not None and len(nullspace.right) != rank:
                self._tiers.renew()
        unit = float(units_of(jacobian.layout.peaks(right).max(axis=1))[0])
        solution, error = self._solve(right / (unit * jacobian.scale), rtol)
        return solution if unit == 1 else unit * solution, error

    def _solve(self, right: Array, rtol: float) -> tuple[Array, float]:
        if self._reals is None:
            return self._solve_sparse(right, rtol)
        sparse = right.copy()
        sparse[self._jacobian.layout.reals] = 0
        solution, reduction = self._solve_sparse(sparse, rtol)
        solution, error = self._reals.complete(right, solution, rtol)
        return solution, max(reduction + error, ROUNDING)

    def remainder(self, right: Array, solution: Array) -> Array:
        """Return the residual of the linear system."""
        remainder = self._jacobian.remainder(right, solution)
        return remainder if self._tangent is None else self._tangent(remainder)

    def escalate(self, is_stuck: bool, has_false_null: bool) -> bool:
        """Turn to a more robust method, a costly one only if the present one is stuck. Tell whether there was one."""
        if self._tiers is not None and not has_false_null and self._tiers.escalate(is_stuck):
            return True
        if not has_false_null:
            return False
        self._nullspace.give_up()
        self._version = 0
        if self._reals is not None:
            self._reals = RealSchurComplement(self._jacobian, self._nullspace, self._solve_sparse)
        return True

    def sees_slow_modes(self, hidden: float) -> bool:
        """Tell whether its corrections show errors that rounding hides up to this fraction, and else see to it."""
        return self._tiers is None or self._tiers.sees_slow_modes(hidden)

    def start_over(self) -> None:
        """Forget what a failed iteration has taught."""
        if self._tiers is not None:
            self._tiers.start_over()

    def _solve_sparse(self, right: Array, rtol: float) -> tuple[Array, float]:
        if self._tiers is None:
            return np.zeros_like(right), 0.0
        solution, reduction = self._tiers.solve(right, rtol)
        if reduction > 100 * ROUNDING:  # A direct solve conserves by itself.
            self._conservation.correct(right, solution)
        return solution, reduction
