"""A step's residual and Jacobian, with as little assembly as possible."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc
from ufl.algorithms import expand_derivatives

from ..forms.expressions import degrees, involves, substituted_form
from ..forms.step import StepForm
from ..numerics.history import Array, combine
from .assembly import Vector, Watch
from .layout import Layout
from .problem import Step

_RESIDUAL, _JACOBIAN, _LINEARIZE = (PETSc.Log.Event(f"DLN{name}") for name in ("Residual", "Jacobian", "Linearize"))
_SAME_PATTERN = PETSc.Mat.Structure.SAME_NONZERO_PATTERN


class _Matrix:
    """A bilinear form in a sparsity pattern that all matrices of a step share, so that adding them is cheap."""

    def __init__(self, form: ufl.Form, integral_types: tuple[str, ...], parameters: Any) -> None:
        self.assembler = get_assembler(
            form, mat_type="aij", allocation_integral_types=integral_types, form_compiler_parameters=parameters
        )
        self.mat: PETSc.Mat = None

    def assemble(self, scratch: Any) -> None:
        """Go through ``scratch``, since a copy of a matrix is far cheaper than Firedrake's allocation of one."""
        with _LINEARIZE:
            assembled = self.assembler.assemble(tensor=scratch).petscmat
            if self.mat is None:
                self.mat = assembled.duplicate(PETSc.Mat.DuplicateOption.SHARE_NONZERO_PATTERN)
            assembled.copy(self.mat, _SAME_PATTERN)


class Operators:
    """Sorts a step's terms into three kinds.

    Terms that are linear in one of the step's unknowns become matrices, which are assembled again only if their
    coefficients change. Known terms are assembled at most once in a solve. Only the rest is assembled in each
    iteration, and its Jacobian only on request.
    """

    def __init__(self, form: StepForm, layout: Layout, rows: Any, parameters: Any) -> None:
        self._form, self._layout, self._rows = form, layout, rows
        unknowns, varying = form.symbols.unknowns, form.symbols.varying
        linear: list[list[Any]] = [[] for _ in unknowns]
        known, rest = [], []
        #: The unknowns in the rest. Combining the levels on arrays halves the time of its kernel.
        self._filled: set[int] = set()
        for term in form.evolution + form.constraints:
            integrand = term.integrand()
            held = [i for i, unknown in enumerate(unknowns) if involves(integrand, [unknown])]
            if not held:
                known.append(term)
            elif len(held) == 1 and degrees(integrand, unknowns) == (1, 1) and not involves(integrand, varying):
                linear[held[0]].append(term)
            else:
                rest.append(term)
                self._filled.update(held)

        types = tuple(sorted({term.integral_type() for term in form.evolution + form.constraints} | {"cell"}))
        trial = fd.TrialFunction(layout.V)
        self._matrices = {
            i: _Matrix(substituted_form(terms, {unknowns[i]: trial}), types, parameters)
            for i, terms in enumerate(linear)
            if terms
        }
        self._watch_matrices = Watch.of_integrals([term for terms in linear for term in terms], unknowns)
        self._known = Vector(ufl.Form(known), layout, parameters)
        self._watch_known = Watch.of_integrals(known)
        self._known_values = np.zeros(layout.size)
        self.has_rest = bool(rest)
        if rest:
            self._rest = Vector(ufl.Form(rest), layout, parameters)
            partial = {i: expand_derivatives(fd.derivative(ufl.Form(rest), unknowns[i], trial)) for i in self._filled}
            chain: Any = sum(form.symbols.slopes[i] * partial[i] for i in sorted(partial))
            self._rest_jacobian = _Matrix(chain, types, parameters)
        self._input, self._output = (layout.V.dof_dset.layout_vec.duplicate() for _ in range(2))

        self._sum = (self._rest_jacobian if rest else next(iter(self._matrices.values()))).assembler.allocate()
        self._sum.petscmat.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
        self._factors: dict[int, float] | None = None
        self._largest: dict[int, float] = {}
        self._global_rows = (rows + self._sum.petscmat.getOwnershipRange()[0]).astype(PETSc.IntType)
        self._has_rows = layout.anywhere(len(rows) > 0)

    @property
    def has_mass(self) -> bool:
        """Whether there is a constant matrix that multiplies the rate."""
        return 0 in self._matrices

    def update(self) -> bool:
        """Assemble what the user's data have outdated. Tell whether that includes a matrix."""
        changed = np.array([self._watch_matrices.changed(), self._watch_known.changed()], dtype=float)
        matrices_changed, known_changed = self._layout.max(changed)
        if matrices_changed:
            for matrix in self._matrices.values():
                matrix.assemble(self._sum)
            self._factors = None
        if known_changed:
            self._known_values = self._known()
        return bool(matrices_changed)

    def residual(self, step: Step, new: Array, load: Array | None) -> Array:
        """Return the residual, with zeros in the Dirichlet rows."""
        with _RESIDUAL:
            unknowns = self._unknowns(step, new)
            if self.has_rest:
                residual = self._rest()
                residual += self._known_values
            else:
                residual = self._known_values.copy()
            for weight, cofunction in self._form.equation.loads:
                residual += float(weight) * self._layout.read(cofunction)
            if load is not None:
                residual += load
            for i, matrix in self._matrices.items():
                residual += self.product(matrix.mat, unknowns[i])
            residual[self._rows] = 0
            return residual

    def mass_product(self, values: Array) -> Array:
        """Return the product with the matrix that multiplies the rate, with zeros in the Dirichlet rows."""
        product = self.product(self._matrices[0].mat, values).copy()
        product[self._rows] = 0
        return product

    def product(self, matrix: PETSc.Mat, values: Array) -> Array:
        """Return ``matrix @ values`` as a view, which the next product overwrites."""
        self._input.array_w[:] = values
        matrix.mult(self._input, self._output)
        product: Array = self._output.array_r
        return product

    def linearize(self, step: Step, new: Array) -> None:
        """Assemble the Jacobian of the terms that are in no matrix."""
        if self.has_rest:
            self._unknowns(step, new)
            self._rest_jacobian.assemble(self._sum)
            self._factors = None

    def jacobian(self, step: Step, extra_mass: float = 0.0) -> tuple[PETSc.Mat, bool]:
        """Return the sum of the matrices with this step's weights, and whether it differs from the last."""
        weights, total, old = step.weights, self._sum.petscmat, self._factors
        slopes = weights.rate[2] + extra_mass, weights.beta[2], 1.0, weights.lead
        factors = {i: slopes[i] for i in self._matrices}
        changed = [i for i in factors if old is None or abs(factors[i] - old[i]) > 1e-12 * factors[i]]
        if old is not None and not changed:
            return total, False
        with _JACOBIAN:
            if old is not None and all(factors[i] > self._largest[i] / 10 for i in changed):
                self._largest = {i: max(factors[i], self._largest[i]) for i in factors}
            else:  # Taking much away from a sum would leave its rounding errors.
                old, self._largest, changed = dict.fromkeys(factors, 0.0), factors, list(factors)
                self._rest_jacobian.mat.copy(total, _SAME_PATTERN) if self.has_rest else total.zeroEntries()
            for i in changed:
                total.axpy(factors[i] - old[i], self._matrices[i].mat, _SAME_PATTERN)
            total.stateIncrease()  # A parallel axpy does not, and PETSc would then keep the old factors.
            if self._has_rows:
                total.zeroRowsColumns(self._global_rows, diag=1.0)
        self._factors = old | {i: factors[i] for i in changed}
        return total, True

    def is_symmetric(self, matrix: PETSc.Mat) -> bool:
        """Tell whether ``matrix`` is symmetric, by a probe that works in parallel too."""
        x, y = np.random.default_rng(self._layout.comm.rank).standard_normal((2, self._layout.size))
        forward, backward = y * self.product(matrix, x), x * self.product(matrix, y)
        gap, size = self._layout.sum(np.array([forward.sum() - backward.sum(), forward @ forward]))
        return bool(abs(gap) <= 1e-9 * np.sqrt(size))

    def _unknowns(self, step: Step, new: Array) -> dict[int, Array]:
        """Return the values of the unknowns that occur, and fill in those of the rest."""
        rate, beta, current = step.weights.rate, step.weights.beta, step.current
        ahead, behind = new - current, step.previous - current
        terms = (
            [(rate[2], ahead), (rate[0], behind)],
            [(beta[2], ahead), (beta[0], behind), (1.0, current)],
            [(1.0, new)],
            [(step.weights.lead, ahead), (1.0, current)],
        )
        values = {i: combine(terms[i]) for i in self._filled | self._matrices.keys()}
        symbols = self._form.symbols.unknowns
        for i in self._filled:
            self._layout.write(symbols[i], values[i])
        return values
