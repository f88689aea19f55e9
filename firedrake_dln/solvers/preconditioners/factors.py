"""LU factors, which count as exact only once they have solved a problem whose solution is known."""

from __future__ import annotations

import math
from collections.abc import Collection

import numpy as np
from firedrake.petsc import DEFAULT_DIRECT_SOLVER, PETSc

from ...numerics.history import Array
from ...numerics.scaling import equilibration
from ..blocks import Blocks, Key, joined
from ..layout import Mask
from ..memory import ADVICE, explaining_lack_of_memory
from ..problem import SINGULAR_JACOBIAN, SingularError
from .base import System
from .gathered import Gathered

#: Factors without pivoting are given up if they leave this fraction of a residual. With it the matrix is singular.
UNSOUND, SINGULAR = 1e-9, 1e-4
#: MUMPS's extra workspace, in percent of its own estimate: at first, and at most.
FIRST_WORKSPACE, MOST_WORKSPACE = 100, 25_600
#: MUMPS's error codes, in INFOG(1).
_OUT_OF_WORKSPACE, _ALLOCATION_FAILED = (-8, -9, -14, -15, -17, -20), -13
#: About how many solves one factorization by MUMPS costs.
PIVOTING_COST = 25
#: PETSc's own factors work on one rank, but solve five times faster than those of MUMPS. So they win up to this many.
FEW_RANKS = 4


def lacks_workspace(pc: PETSc.PC) -> bool:
    """Tell whether a factorization has failed only because MUMPS underestimated its pivoting."""
    return _mumps_status(pc) in _OUT_OF_WORKSPACE


def _mumps_status(pc: PETSc.PC) -> int:
    return int(pc.getFactorMatrix().getMumpsInfog(1)) if pc.getFactorSolverType() == "mumps" else 0


class Factorization:
    """Factors of some blocks, scaled so that the units of the fields play no part.

    They are PETSc's own, or those of MUMPS for a large matrix, on many ranks, or where pivoting is needed.

    Attributes
    ----------
    error : float
        The relative error with which they solved for a random vector.
    cost : float
        About how many solves the factorization costs.
    """

    def __init__(self, is_large: bool) -> None:
        self._pc: PETSc.PC | None = None
        self._gathered: Gathered | None = None
        self._whole: PETSc.Mat | None = None
        self._pattern: list[float] = []
        self._mirrors: Blocks = {}
        self._pivots, self._workspace = is_large, FIRST_WORKSPACE
        self.error, self.cost = math.inf, float(PIVOTING_COST)

    def factor(
        self, blocks: Blocks, fields: tuple[int, ...], present: Collection[Key], fixed: Mask, pins: Mask
    ) -> None:
        """Factor the blocks among ``fields``. Those that are not ``present`` hold no more than fixed rows."""
        pattern = [block.getInfo()["nz_used"] for key, block in blocks.items() if set(key) <= set(fields)]
        if pattern != self._pattern:
            self._whole, self._pc, self._pattern = None, None, pattern
            # PETSc's ordering needs a symmetric pattern, or else the factors fill in tenfold.
            lone = [(i, j) for i, j in blocks if {i, j} <= set(fields) and (j, i) not in blocks]
            self._mirrors = {(j, i): blocks[i, j].transpose(PETSc.Mat()).duplicate() for i, j in lone}
        self._whole = whole = joined({**blocks, **self._mirrors}, fields, self._whole)
        self._right, self._solution = whole.createVecs()
        self._scale(blocks, fields, present)
        diagonal = whole.getDiagonal()
        entries = diagonal.array
        entries[pins] += np.where(entries[pins] < 0, -1.0, 1.0)
        entries[fixed] = 1.0
        whole.setDiagonal(diagonal)
        whole.stateIncrease()
        self._pivots |= whole.comm.size > FEW_RANKS or any((i, i) not in present for i in fields)
        if self._pivots:
            self._scale_entries(whole)
        while (left := self._try(whole)) > (SINGULAR if self._pivots else UNSOUND):
            failed, self._pc = self._pc, None  # MUMPS does not recover from a failure.
            if not self._pivots:
                self._pivots = True
            elif math.isinf(left) and lacks_workspace(failed) and self._workspace < MOST_WORKSPACE:
                self._workspace *= 4
            else:
                raise SingularError(SINGULAR_JACOBIAN)

    def __call__(self, right: Array) -> Array:
        """Return the solution."""
        np.multiply(right, self._rows, out=self._right.array_w)
        self._solve()
        solution: Array = self._solution.array_r * self._columns
        return solution

    def _solve(self) -> None:
        assert self._pc is not None
        if self._gathered is None:
            self._pc.apply(self._right, self._solution)
        else:
            self._gathered.solve(self._pc, self._right, self._solution)

    def _new_solver(self, whole: PETSc.Mat) -> PETSc.PC:
        self._gathered = Gathered(whole) if whole.comm.size > 1 and not self._pivots else None
        matrix = whole if self._gathered is None else self._gathered.matrix
        pc = PETSc.PC().create(matrix.comm)
        pc.setType("lu" if matrix.getSize()[0] else "none")
        pc.setOperators(matrix)
        pc.setFactorSolverType(DEFAULT_DIRECT_SOLVER if self._pivots else "petsc")
        if self._pivots and pc.getFactorSolverType() == "mumps":
            pc.setFactorSetUpSolverType()
            pc.getFactorMatrix().setMumpsIcntl(14, self._workspace)
        return pc

    def _scale(self, blocks: Blocks, fields: tuple[int, ...], present: Collection[Key]) -> None:
        def magnitude(key: Key) -> float:
            return float(blocks[key].norm() / math.sqrt(blocks[key].getSize()[0])) if key in present else 0.0

        magnitudes = np.array([[magnitude((i, j)) for j in fields] for i in fields])
        if not np.isfinite(magnitudes).all():
            raise SingularError("The Jacobian holds values that are not finite.")
        sizes = [blocks[i, i].getLocalSize()[0] for i in fields]
        self._rows, self._columns = (np.repeat(factors, sizes) for factors in equilibration(magnitudes))
        self._right.array_w[:], self._solution.array_w[:] = self._rows, self._columns
        assert self._whole is not None
        self._whole.diagonalScale(self._right, self._solution)

    def _scale_entries(self, whole: PETSc.Mat) -> None:
        """Bring the diagonal to 1, and then the rows without one. Under a contrast MUMPS would delay most pivots."""
        sizes = np.abs(whole.getDiagonal().array_r)
        self._rescale(whole, np.where(sizes > 0, sizes, 1.0) ** -0.5)
        starts, _, values = whole.getValuesCSR()
        peaks = np.maximum.reduceat(np.append(np.abs(values), 0.0), starts[:-1])
        self._rescale(whole, 1 / np.where((sizes == 0) & (peaks > 0), peaks, 1.0))

    def _rescale(self, whole: PETSc.Mat, factors: Array) -> None:
        self._right.array_w[:] = factors
        whole.diagonalScale(self._right, self._right)
        self._rows, self._columns = self._rows * factors, self._columns * factors

    def _try(self, whole: PETSc.Mat) -> float:
        """Factor, solve for a known vector, and return the fraction of the residual that is left."""
        if self._pc is None:
            self._pc = self._new_solver(whole)
        elif self._gathered is not None:
            self._gathered.update()
        comm, is_too_large = whole.comm.tompi4py(), False
        try:
            with explaining_lack_of_memory():
                self._pc.setUp()
            is_too_large = _mumps_status(self._pc) == _ALLOCATION_FAILED
        except MemoryError:  # Perhaps on the first rank alone.
            is_too_large = True
        if comm.allreduce(is_too_large):
            self._pc.destroy()
            raise MemoryError(ADVICE)
        if comm.allreduce(abs(self._pc.getFailedReason())):
            return math.inf
        known, left = whole.createVecs()
        known.array_w[:] = np.random.default_rng(whole.comm.rank).standard_normal(known.getLocalSize())
        whole.mult(known, self._right)
        self._solve()
        whole.mult(self._solution, left)
        self.error = (self._solution - known).norm() / known.norm()
        if self._pivots:
            self.cost = PIVOTING_COST
        else:
            # Its cost in solves grows with the length of the factors' rows.
            entries = comm.bcast(self._pc.getFactorMatrix().getInfo()["nz_used"] if comm.rank == 0 else None)
            self.cost = 2 + 0.4 * entries / whole.getSize()[0]
        return float(np.nan_to_num((left - self._right).norm() / (self._right.norm() or math.nan), nan=math.inf))


class Factors:
    """Solves for some fields together, by their factors."""

    def __init__(self, system: System, fields: tuple[int, ...]) -> None:
        self._system, self.fields = system, fields
        self._entries = np.concatenate([np.arange(system.entries(i).start, system.entries(i).stop) for i in fields])
        self.factorization = Factorization(system.is_large(fields))

    @property
    def setup_cost(self) -> float:
        """About how many applications one `set_up` costs."""
        return self.factorization.cost

    def set_up(self) -> None:
        """Factor the present matrix."""
        jacobian, entries = self._system.jacobian, self._entries
        self.factorization.factor(
            jacobian.blocks, self.fields, jacobian.keys(), jacobian.fixed[entries], self._system.pins[entries]
        )

    def apply(self, right: Array, solution: Array) -> None:
        """Write its own fields of ``solution``."""
        solution[self._entries] = self.factorization(right[self._entries])
