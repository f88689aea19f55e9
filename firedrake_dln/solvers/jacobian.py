"""A step's Jacobian as a weighted sum of cached matrices, so that a new step size assembles nothing."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives

from ..forms.expressions import involves, map_integrals
from ..forms.step import StepForm
from ..numerics.history import Array
from .bases import NEGLIGIBLE
from .blocks import BlockMatrix, Key, Workspace, have_same_pattern
from .coupling import Coupling, coupling_terms
from .layout import Mask
from .problem import Step
from .residual import ASSEMBLY_EVENT, AVERAGE, NEW, RATE, STAGE, CachedResidual, sorted_terms
from .storage import SAME_PATTERN

_SUM_EVENT = PETSc.Log.Event("DLNJacobian")
#: The relative change of a weight that the sum follows. The part in ``u_θ`` is always that of an earlier state anyway.
_FOLLOWED = {RATE: 1e-12, STAGE: 1e-12, AVERAGE: 0.05}
#: Taking more than this factor away from a sum would leave its rounding errors.
_CANCELLATION = 10
#: The Jacobian is taken this fraction of a field away from a state where it is undefined, or this far from zero.
NUDGE, NUDGE_OF_ZERO = 1e-8, 1e-30
Part = tuple[int, BlockMatrix]
SUBSET_PATTERN = PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN


class BlockJacobian:
    """The Jacobian over ``β2``, which is the matrix of a backward Euler step, with unit rows for fixed entries.

    Attributes
    ----------
    blocks, columns, rows
        As in a `BlockMatrix`. Each field has a diagonal block, if only of zeros. Like fields may share one.
    scale : float
        ``β2``.
    fixed : array of bool
        The Dirichlet rows, and the active set.
    version : int
        Counts the changes of the sum. Whatever is computed from it notes this number, to tell later if it is stale.
    """

    is_cached = True

    def __init__(
        self,
        form: StepForm,
        approximate: Callable[[], StepForm],
        residual: CachedResidual,
        workspace: Workspace,
        dirichlet: Mask,
    ) -> None:
        self.workspace, self.layout = workspace, workspace.layout
        self._form, self._approximate, self._residual, self._dirichlet = form, approximate, residual, dirichlet
        self._constant = [(STAGE if i == NEW else i, matrix) for i, matrix in residual.matrices.items()]
        self.lagged_parts: list[Part] = []
        self.is_exact = not sorted_terms(form)[2]
        self.blocks: dict[Key, PETSc.Mat] = {}
        self.columns, self.rows = np.zeros((2, len(self.layout.reals), self.layout.size))
        self.scale, self.fixed, self.version = 1.0, dirichlet, 0
        self.fixed_fields = self._fields_of(dirichlet)
        self.weights: dict[int, float] = {}
        #: The first version that has the present parts and fixed entries.
        self._first_of_parts, self._largest_rate = 1, 0.0
        #: For each part's block: its matrix when it joined the sum, and how its pattern lies in that of the sum.
        self._structures: dict[tuple[int, Key], tuple[PETSc.Mat, int]] = {}
        #: The derivative of a coupling among many fields, if that is in no block. `product` applies it too.
        self.coupling: Coupling | None = None
        self.is_matrix_free = workspace.is_compact and not len(self.layout.reals) and bool(coupling_terms(form))
        self._nudge: Array | None = None
        self._twins: dict[Key, Key] = {}
        self._lagged: dict[tuple[StepForm, bool], tuple[list[Part], Coupling | None]] = {}

    @property
    def parts(self) -> list[Part]:
        """Each matrix of the sum, with the unknown whose weight it takes."""
        return self._constant + self.lagged_parts

    @property
    def is_nudged(self) -> bool:
        """Whether it was taken beside the state, since it is undefined there."""
        return self._nudge is not None

    def note_new_parts(self) -> None:
        """Take note that a part has been assembled again, so that the next `update` sums them afresh."""
        self._first_of_parts = self.version + 1

    def has_new_parts_since(self, version: int) -> bool:
        """Tell whether more than the weights has changed since a version."""
        return version < self._first_of_parts

    def keys(self, unknown: int | None = None) -> set[Key]:
        """Return the blocks that the equation has, or those that hold one unknown."""
        return {key for kind, matrix in self.parts if unknown in (None, kind) for key in matrix.blocks}

    def linearize(self, step: Step, new: Array, precisely: bool) -> None:
        """Assemble the derivatives of the terms that are in no matrix."""
        if not self.is_exact:
            self._state, before, self._nudge = (step, new, precisely), self.lagged_parts, None
            self.lagged_parts, self.coupling = self._derivatives_of(self._form if precisely else self._approximate_form)
            self._assemble_at(step, new)
            if not self._is_finite():  # As the derivative of sqrt(w·w) w is at rest. Any state beside it serves.
                peaks = self.layout.peaks(new)[0]
                self._nudge = self.layout.spread(np.where(peaks > 0, NUDGE * peaks, NUDGE_OF_ZERO))
                self._nudge *= self.layout.uniform_noise(0)
                self._assemble_at(step, new)
            if self.lagged_parts or before:
                self.note_new_parts()

    def _assemble_at(self, step: Step, new: Array) -> None:
        with ASSEMBLY_EVENT:
            self._residual.fill(step, self._nudged(new))
            for _, matrix in self.lagged_parts:
                matrix.assemble()
        self.follow(step, new)

    def _nudged(self, new: Array) -> Array:
        return new if self._nudge is None else new + np.copysign(self._nudge, new)

    def _is_finite(self) -> bool:
        ones, parts = np.ones(self.layout.size), [self.coupling, *(matrix for _, matrix in self.lagged_parts)]
        return not self.layout.anywhere(not np.isfinite([p.product(ones).sum() for p in parts if p is not None]).all())

    def follow(self, step: Step, new: Array) -> None:
        """Move the part that needs no assembly to a new state."""
        if self.coupling is not None:
            self._state = step, new, self._state[2]
            self._residual.fill(step, self._nudged(new))
            self.coupling.linearize({STAGE: 1.0, AVERAGE: step.weights.lead / step.weights.beta[-1]})

    def assemble_coupling(self) -> None:
        """Keep the coupling in the blocks from now on, since a factorization needs it there."""
        self.is_matrix_free = False
        if self.coupling is not None:
            self.linearize(*self._state)
            self._sum_afresh(self.weights)

    def update(self, step: Step, active: Mask | None = None, extra_mass: float = 0.0) -> None:
        """Take the weights of a step, and fix the active set besides the Dirichlet rows."""
        self.scale = scale = step.weights.beta[-1]
        weights = {RATE: (step.weights.rate[-1] + extra_mass) / scale, STAGE: 1.0, AVERAGE: step.weights.lead / scale}
        fixed = self._dirichlet if active is None else self._dirichlet | active
        is_refixed = fixed is not self.fixed and self.layout.anywhere((fixed != self.fixed).any())
        self.fixed = fixed
        if is_refixed:
            self.fixed_fields = self._fields_of(fixed)
            self.note_new_parts()
        if self.has_new_parts_since(self.version) or weights[RATE] < self._largest_rate / _CANCELLATION:
            self._sum_afresh(weights)
        elif changed := {
            i: w for i, w in weights.items() if self._has_part(i) and abs(w - self.weights[i]) > _FOLLOWED[i] * w
        }:
            with _SUM_EVENT:
                self._largest_rate = max(self._largest_rate, weights[RATE])
                self._add(changed, set())

    def _sum_afresh(self, weights: dict[int, float]) -> None:
        with _SUM_EVENT:
            self._largest_rate, self.weights = weights[RATE], dict.fromkeys(weights, 0.0)
            self._clear()
            self._add(weights, set(self.blocks))

    def _has_part(self, unknown: int) -> bool:
        """Tell whether any part takes the weight of an unknown."""
        return any(kind == unknown for kind, _ in self.parts)

    def product(self, values: Array) -> Array:
        """Return the product with the sparse blocks and the coupling as a view, which the next one overwrites."""
        product = self.workspace.product(self.blocks, values)
        if self.coupling is not None:
            free = ~self.fixed if self.fixed_fields else None
            product += self.coupling.product(values) if free is None else free * self.coupling.product(free * values)
        return product

    def remainder(self, right: Array, solution: Array) -> Array:
        """Return the residual of a linear system with the whole Jacobian, with zeros in the fixed rows."""
        product, reals = self.product(solution), self.layout.reals
        if len(reals):
            product += solution[reals] @ self.columns
            product[reals] += self.layout.sum(self.rows @ solution)
        return np.where(self.fixed, 0.0, right - self.scale * product)

    def mass_product(self, values: Array) -> Array:
        """Return the product with the matrix that multiplies the rate, with zeros in the fixed rows."""
        product = np.zeros(self.layout.size)
        for kind, matrix in self.parts:
            product += matrix.product(values) if kind == RATE else 0.0
        product[self.fixed] = 0
        return product

    def is_symmetric(self, *, mass_alone: bool = False) -> bool:
        """Tell whether the sparse blocks, or those of the rate, are symmetric on two random vectors."""
        layout, product = self.layout, self.mass_product if mass_alone else self.product
        scales = np.zeros(layout.size)
        for field in layout.sparse:  # Else a few large rows, as of a penalty, would hide all others.
            sizes = np.abs(self.diagonal(field, RATE if mass_alone else None))
            np.divide(1.0, np.sqrt(sizes), out=scales[layout.fields[field]], where=sizes > 0)
        if layout.anywhere((scales == 0)[~self.fixed].sum() > len(layout.reals)):
            return False
        x, y = (np.where(self.fixed, 0.0, scales * layout.noise(seed)) for seed in range(2))
        forward, backward = y * product(x), x * product(y)
        gap, size = layout.sum(np.array([forward.sum() - backward.sum(), forward @ forward]))
        return bool(abs(gap) <= 10 * NEGLIGIBLE * np.sqrt(size))

    def diagonal(self, field: int, unknown: int | None = None) -> Array:
        """Return the diagonal of a field's block, or the part of it that holds one unknown."""
        total = np.zeros(self.layout.fields[field].stop - self.layout.fields[field].start)
        for kind, matrix in self.parts:
            if unknown in (None, kind) and (field, field) in matrix.blocks:
                total += self.weights[kind] * matrix.blocks[field, field].getDiagonal().array_r
        return total

    @cached_property
    def _approximate_form(self) -> StepForm:
        return self._approximate()

    def _derivatives_of(self, form: StepForm) -> tuple[list[Part], Coupling | None]:
        if (key := (form, self.is_matrix_free)) not in self._lagged:
            coupled = coupling_terms(form) if self.is_matrix_free else []
            rest = [term for term in sorted_terms(form)[2] if not any(term is other for other in coupled)]
            self._lagged[key] = (
                list(self._derivatives(form, rest)),
                Coupling(form, coupled, self.workspace) if coupled else None,
            )
        return self._lagged[key]

    def _derivatives(self, form: StepForm, rest: list[ufl.Integral]) -> Iterator[Part]:
        symbols, trial = form.symbols, fd.TrialFunction(self.layout.V)
        constraints = {id(term) for term in form.constraints}

        def derivative(unknown: int, of_constraints: bool = False) -> list[ufl.Integral]:
            symbol = symbols.unknowns[unknown]
            terms = [t for t in rest if (id(t) in constraints) == of_constraints and involves(t.integrand(), [symbol])]
            varied = expand_derivatives(fd.derivative(ufl.Form(terms), symbol, trial)) if terms else None
            return list(varied.integrals()) if isinstance(varied, ufl.Form) else []

        # Outside constraints the new level stands only in Dt(g(u)), and so goes with the rate.
        stored = map_integrals(derivative(NEW), lambda term: term / symbols.rate_new)
        parts = {
            RATE: derivative(RATE) + stored,
            STAGE: derivative(STAGE) + derivative(NEW, True),
            AVERAGE: derivative(AVERAGE),
        }
        return ((kind, BlockMatrix(ufl.Form(terms), self.workspace)) for kind, terms in parts.items() if terms)

    def _fields_of(self, entries: Mask) -> set[int]:
        return set(np.flatnonzero(self.layout.peaks(1.0 * entries)[0]).tolist())

    def _equal_blocks(self) -> dict[Key, Key]:
        """Return each evolving field's block that has the very parts of an earlier one, with that one."""
        firsts: dict[tuple[int, ...], Key] = {}
        keys = [key for key in sorted(self.keys(RATE)) if key[0] == key[1] and key[0] not in self.fixed_fields]
        parts = {key: tuple(id(matrix.blocks.get(key)) for _, matrix in self.parts) for key in keys}
        return {key: first for key in keys if (first := firsts.setdefault(parts[key], key)) != key}

    def _clear(self) -> None:
        """Set the sum to zero, in a sparsity that holds all parts."""
        before, self._twins = self._twins, self._equal_blocks()
        for key in before.keys() | self._twins.keys():
            self.blocks.pop(key, None)
            self._structures = {k: structure for k, structure in self._structures.items() if k[1] != key}
        fresh = [
            (matrix, key)
            for _, matrix in self.parts
            for key, block in matrix.blocks.items()
            if self._structures.get((id(matrix), key), [None])[0] is not block and key not in self._twins
        ]
        for matrix, key in fresh:
            block = matrix.blocks[key]
            if key not in self.blocks:
                self.blocks[key] = block.duplicate()
            elif not have_same_pattern(self.blocks[key], block):
                self.blocks[key].axpy(1.0, block, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
                self._structures = {
                    k: (part, SUBSET_PATTERN if k[1] == key else s) for k, (part, s) in self._structures.items()
                }
            size, whole = (mat.getInfo()["nz_used"] for mat in (block, self.blocks[key]))
            self._structures[id(matrix), key] = block, SAME_PATTERN if size == whole else SUBSET_PATTERN
        self.blocks |= {key: self.blocks[first] for key, first in self._twins.items()}
        for i in self.layout.sparse:
            if (i, i) not in self.blocks:
                self.blocks[i, i] = diagonal_matrix(np.zeros(self.layout.size)[self.layout.fields[i]], self.layout.comm)
        for block in self.blocks.values():
            block.zeroEntries()
        self.columns[:], self.rows[:] = 0.0, 0.0

    def _add(self, weights: dict[int, float], touched: set[Key]) -> None:
        """Bring some weights of the sum to new values."""
        for kind, matrix in self.parts:
            if kind in weights:
                change = weights[kind] - self.weights[kind]
                for key, block in matrix.blocks.items():
                    if key not in self._twins:
                        self.blocks[key].axpy(change, block, self._structures[id(matrix), key][1])
                touched |= matrix.blocks.keys()
                self.columns += change * matrix.columns
                self.rows += change * matrix.rows
        self.weights |= weights
        for key in sorted(touched):
            if self.fixed_fields & set(key):
                self._fix(key)
            self.blocks[key].stateIncrease()  # A parallel axpy does not, and PETSc would then keep old factors.
        if self.fixed_fields and len(self.layout.reals):
            fixed = self.fixed[self.layout.reals]
            self.columns[:, self.fixed] = self.rows[:, self.fixed] = self.columns[fixed] = self.rows[fixed] = 0.0
            self.columns[fixed, self.layout.reals[fixed]] = 1.0
        self.version += 1

    def _fix(self, key: Key) -> None:
        block, (rows, columns) = self.blocks[key], (self.fixed[self.layout.fields[i]] for i in key)
        if key[0] == key[1]:
            size = block.getDiagonal().norm(PETSc.NormType.NORM_1) / block.getSize()[0] if key in self.keys() else 0.0
            block.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
            block.zeroRowsColumns(
                (np.flatnonzero(rows) + block.getOwnershipRange()[0]).astype(PETSc.IntType), size or 1.0
            )
        else:
            right, left = block.createVecs()
            left.array_w[:], right.array_w[:] = ~rows, ~columns
            block.diagonalScale(left, right)


def diagonal_matrix(entries: Array, comm: PETSc.Comm) -> PETSc.Mat:
    """Return a sparse matrix that stores just its diagonal, zeros included."""
    size, first = len(entries), comm.scan(len(entries)) - len(entries)
    starts = np.arange(size + 1, dtype=PETSc.IntType)
    return PETSc.Mat().createAIJ(((size, None), (size, None)), csr=(starts, starts[:-1] + first, entries), comm=comm)
