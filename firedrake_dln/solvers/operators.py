"""A step's residual and Jacobian, with as little assembly as possible."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc

from ..forms.expressions import degrees, involves, substituted_form
from ..forms.step import StepForm
from ..numerics.history import Array, combine
from .assembly import Vector, Watch
from .layout import Layout
from .problem import Step

_RESIDUAL, _JACOBIAN = PETSc.Log.Event("DLNResidual"), PETSc.Log.Event("DLNJacobian")


class _Matrix:
    """A bilinear form in a sparsity pattern that all matrices of a step share, so that adding them is cheap."""

    def __init__(self, form: ufl.Form, integral_types: tuple[str, ...], parameters: Any) -> None:
        self._assembler = get_assembler(
            form, mat_type="aij", allocation_integral_types=integral_types, form_compiler_parameters=parameters
        )
        self._tensor = self._assembler.allocate()
        self.mat = self._tensor.petscmat

    def assemble(self) -> None:
        with _JACOBIAN:
            self._assembler.assemble(tensor=self._tensor)


class Operators:
    """Sorts a step's terms into three kinds.

    Terms that are linear in the rate, in the stage or in the new level become matrices, which are assembled again
    only if their coefficients change. Known terms are assembled at most once in a solve. Only the rest is assembled
    in each iteration, and its Jacobian only on request.
    """

    def __init__(self, form: StepForm, layout: Layout, rows: Any, parameters: Any) -> None:
        self._form, self._layout, self._rows = form, layout, rows
        symbols = form.symbols
        linear: list[list[Any]] = [[] for _ in symbols.unknowns]
        known, rest = [], []
        varying = symbols.varying
        for term in form.evolution + form.constraints:
            integrand = term.integrand()
            held = [i for i, unknown in enumerate(symbols.unknowns) if involves(integrand, [unknown])]
            if not held:
                known.append(term)
            elif len(held) == 1 and degrees(integrand, symbols.unknowns) == (1, 1) and not involves(integrand, varying):
                linear[held[0]].append(term)
            else:
                rest.append(term)

        types = tuple(sorted({term.integral_type() for term in form.evolution + form.constraints} | {"cell"}))
        trial = fd.TrialFunction(layout.V)
        self._matrices = {
            i: _Matrix(substituted_form(terms, {symbols.unknowns[i]: trial}), types, parameters)
            for i, terms in enumerate(linear)
            if terms
        }
        self._watch_matrices = Watch.of_integrals([term for terms in linear for term in terms], symbols.unknowns)
        self._known = Vector(ufl.Form(known), layout, parameters)
        self._watch_known = Watch.of_integrals(known)
        self._known_values = np.zeros(layout.size)
        self.has_rest = bool(rest)
        if rest:
            rest_form = symbols.in_levels(rest)
            self._rest = Vector(rest_form, layout, parameters)
            self._rest_jacobian = _Matrix(fd.derivative(rest_form, symbols.new, trial), types, parameters)
        self._input, self._output = (layout.V.dof_dset.layout_vec.duplicate() for _ in range(2))
        self._jacobian: PETSc.Mat | None = None
        self._jacobian_factors: list[float] | None = None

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
                matrix.assemble()
            self._jacobian_factors = None
        if known_changed:
            self._known_values = self._known()
        return bool(matrices_changed)

    def residual(self, step: Step, new: Array, load: Array | None) -> Array:
        """Return the residual, with zeros in the Dirichlet rows."""
        with _RESIDUAL:
            if self.has_rest:
                self._layout.write(self._form.symbols.new, new)
                residual = self._rest()
                residual += self._known_values
            else:
                residual = self._known_values.copy()
            for weight, cofunction in self._form.equation.loads:
                residual += float(weight) * self._layout.read(cofunction)
            if load is not None:
                residual += load
            rate, beta = step.weights.rate, step.weights.beta
            ahead, behind = new - step.current, step.previous - step.current
            operands = (
                [(rate[2], ahead), (rate[0], behind)],
                [(beta[2], ahead), (beta[0], behind), (1.0, step.current)],
                [(1.0, new)],
            )
            for i, matrix in self._matrices.items():
                residual += self.product(matrix.mat, combine(operands[i]))
            residual[self._rows] = 0
            return residual

    def mass_product(self, values: Array) -> Array:
        """Return the product with the matrix that multiplies the rate, with zeros in the Dirichlet rows."""
        product = self.product(self._matrices[0].mat, values).copy()
        product[self._rows] = 0
        return product

    def product(self, matrix: PETSc.Mat, values: Array) -> Array:
        """Return ``matrix @ values`` as a view, which the next product overwrites."""
        self._input.array[:] = values
        matrix.mult(self._input, self._output)
        product: Array = self._output.array_r
        return product

    def linearize(self, new: Array) -> None:
        """Assemble the Jacobian of the terms that are in no matrix."""
        if self.has_rest:
            self._layout.write(self._form.symbols.new, new)
            self._rest_jacobian.assemble()
            self._jacobian_factors = None

    def jacobian(self, step: Step, extra_mass: float = 0.0) -> tuple[PETSc.Mat, bool]:
        """Return the sum of the matrices with this step's weights, and whether it differs from the last."""
        factors = [step.weights.rate[2] + extra_mass, step.weights.beta[2], 1.0]
        old = self._jacobian_factors
        if old and all(abs(a - b) <= 1e-12 * a for a, b in zip(factors, old, strict=True)):
            return self._jacobian, False
        with _JACOBIAN:
            parts = [(factors[i], matrix.mat) for i, matrix in self._matrices.items()]
            parts += [(1.0, self._rest_jacobian.mat)] if self.has_rest else []
            if self._jacobian is None:
                self._jacobian = parts[0][1].duplicate()
                self._jacobian.setOption(PETSc.Mat.Option.KEEP_NONZERO_PATTERN, True)
                self._global_rows = (self._rows + self._jacobian.getOwnershipRange()[0]).astype(PETSc.IntType)
                self._has_rows = self._layout.anywhere(len(self._rows) > 0)
            self._jacobian.zeroEntries()
            for factor, matrix in parts:
                self._jacobian.axpy(factor, matrix, structure=PETSc.Mat.Structure.SAME_NONZERO_PATTERN)
            if self._has_rows:
                self._jacobian.zeroRowsColumns(self._global_rows, diag=1.0)
        self._jacobian_factors = factors
        return self._jacobian, True

    def is_symmetric(self, matrix: PETSc.Mat) -> bool:
        """Tell whether ``matrix`` is symmetric, by a probe that works in parallel too."""
        x, y = np.random.default_rng(self._layout.comm.rank).standard_normal((2, self._layout.size))
        forward, backward = y * self.product(matrix, x), x * self.product(matrix, y)
        gap, size = self._layout.sum(np.array([forward.sum() - backward.sum(), forward @ forward]))
        return bool(abs(gap) <= 1e-9 * np.sqrt(size))
