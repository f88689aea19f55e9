"""A step's residual, with as little assembly as possible."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import NamedTuple

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from ..forms.expressions import degrees, involves, substituted_form
from ..forms.step import StepForm
from ..numerics.history import Array, combine
from .assembly import Vector, Watch
from .blocks import BlockMatrix, Key, Workspace
from .layout import Mask
from .problem import Candidate, Step

RESIDUAL_EVENT, ASSEMBLY_EVENT = PETSc.Log.Event("DLNResidual"), PETSc.Log.Event("DLNLinearize")
#: The step's unknowns, in the order of ``Symbols.unknowns``.
RATE, STAGE, NEW, AVERAGE = range(4)


def sorted_terms(form: StepForm) -> tuple[dict[int, list[ufl.Integral]], list[ufl.Integral], list[ufl.Integral]]:
    """Return the terms that are a constant matrix times one unknown, by that unknown; the known ones; and the rest."""
    unknowns, varying = form.symbols.unknowns, form.symbols.varying
    linear: dict[int, list[ufl.Integral]] = {}
    known, rest = [], []
    for term in form.evolution + form.constraints:
        integrand = term.integrand()
        held = [i for i, unknown in enumerate(unknowns) if involves(integrand, [unknown])]
        if not held:
            known.append(term)
        elif len(held) == 1 and degrees(integrand, unknowns) == (1, 1) and not involves(integrand, varying):
            linear.setdefault(held[0], []).append(term)
        else:
            rest.append(term)
    return linear, known, rest


class _Evaluation(NamedTuple):
    candidate: Candidate
    residual: Array
    #: The discrete time derivative and its product with the mass matrix, if there is one.
    rate: Array | None
    inertia: Array | None


class CachedResidual:
    """Sorts a step's terms into three kinds.

    Terms that are linear in one of the step's unknowns become matrices, which are assembled again only if their
    coefficients change. Known terms are assembled at most once in a solve. Only the rest is assembled each time.

    Attributes
    ----------
    matrices : dict
        The matrix that multiplies each unknown.
    """

    def __init__(self, form: StepForm, workspace: Workspace, fixed: Mask, caches_matrices: bool = True) -> None:
        self._layout = layout = workspace.layout
        self._symbols, self._rows, unknowns = form.symbols.unknowns, np.flatnonzero(fixed), form.symbols.unknowns
        linear, known, rest = sorted_terms(form) if caches_matrices else ({}, [], form.evolution + form.constraints)
        trial = fd.TrialFunction(layout.V)
        self.matrices = {
            i: BlockMatrix(substituted_form(terms, {unknowns[i]: trial}), workspace, by_components=True)
            for i, terms in linear.items()
        }
        self._form, self._workspace, self.by_kernels = form, workspace, False
        self._linear_terms, self._rest_terms = [term for terms in linear.values() for term in terms], rest
        self._parts: list[Array] = []
        #: The last evaluation, which verification asks for next.
        self._last: _Evaluation | None = None
        self._watch_matrices = Watch.of_integrals(self._linear_terms, unknowns)
        self._known, self._watch_known = (
            Vector(ufl.Form(known), layout, workspace.parameters),
            Watch.of_integrals(known),
        )
        self._known_values = np.zeros(layout.size)
        parts = [ufl.Form(rest), *form.couplings] if rest else form.couplings
        self._rest = [Vector(part, layout, workspace.parameters, is_plain=form.is_plain) for part in parts]
        #: The unknowns in the rest. Combining the levels on arrays halves the time of its kernel.
        held = [term.integrand() for term in rest] + form.couplings
        self._filled = {i for i, unknown in enumerate(unknowns) if any(involves(part, [unknown]) for part in held)}
        constraints = form.equation.constraint_rows
        self._constraints = np.flatnonzero(layout.mask(constraints)) if constraints else None

    def refresh(self) -> bool:
        """Assemble what the user's data have outdated. Tell whether that includes a matrix."""
        self._last = None
        changed = np.array([self._watch_matrices.changed(), self._watch_known.changed()], dtype=float)
        matrices_changed, known_changed = self._layout.max(changed)
        if matrices_changed:
            with ASSEMBLY_EVENT:
                for matrix in self.matrices.values():
                    matrix.assemble()
        if known_changed:
            self._known_values = self._known()
        return bool(matrices_changed)

    def __call__(self, step: Step, new: Array, load: Array | None, given: Mapping[int, Array] | None = None) -> Array:
        """Return the residual plus ``load``, with zeros in the Dirichlet rows. ``given`` overrules some unknowns."""
        evaluation = self._evaluate(Candidate(step, new, load), given)
        self._last = None if given or self.by_kernels else evaluation
        return evaluation.residual.copy()

    def _evaluate(self, candidate: Candidate, given: Mapping[int, Array] | None = None) -> _Evaluation:
        step, new, load = candidate
        with RESIDUAL_EVENT:
            unknowns = self.fill(step, new, given)
            self._parts = [self._known_values, *(part() for part in self._rest)]
            matrices = self.matrices
            if self.by_kernels and matrices:
                for i in matrices:
                    self._layout.write(self._symbols[i], unknowns[i])
                self._parts.append(self._linear())
                matrices = {}
            inertia = matrices[RATE].product(unknowns[RATE]).copy() if RATE in matrices else None
            residual = self._parts[0].copy() if inertia is None else inertia + self._parts[0]
            for part in self._parts[1:]:
                residual += part
            for i in matrices.keys() - {RATE}:
                residual += matrices[i].product(unknowns[i])
            if self._constraints is not None:
                residual[self._constraints] *= step.weights.beta[-1]
            if load is not None:
                residual += load
                self._parts.append(load)
            residual[self._rows] = 0
            return _Evaluation(candidate, residual, unknowns.get(RATE), inertia)

    def _cached_of(self, candidate: Candidate) -> _Evaluation | None:
        last = None if self.by_kernels else self._last
        return last if last and all(a is b for a, b in zip(last.candidate, candidate, strict=True)) else None

    def difference(self, candidate: Candidate, change: Array) -> Array:
        """Return what a change of the level adds to the residual."""
        moved = self._evaluate(Candidate(candidate.step, candidate.new + change, candidate.load))
        return moved.residual - (self._cached_of(candidate) or self._evaluate(candidate)).residual

    def term_sizes(self) -> Array:
        """Return the sum of the moduli of the assembled parts of the last residual."""
        sizes: Array = np.abs(self._parts).sum(axis=0)
        sizes[self._rows] = 0
        return sizes

    def inertia(self, candidate: Candidate) -> tuple[Array, Array]:
        """Return the terms in ``Dt``, and the discrete time derivative."""
        (step, new, _), (terms, is_homogeneous), cached = candidate, self._rate_terms, self._cached_of(candidate)
        if cached is not None and cached.rate is not None and cached.inertia is not None:
            rate, inertia = cached.rate, cached.inertia
        else:
            rate = step.rate(new - step.current)
            inertia = self.matrices[RATE].product(rate).copy() if RATE in self.matrices else np.zeros(len(new))
        if terms is not None:
            self.fill(step, new)
            inertia = inertia + terms()
            if not is_homogeneous:
                self.fill(step, new, {RATE: 0 * new, NEW: step.current})
                inertia -= terms()
        inertia[self._rows] = 0
        return inertia, rate

    def response(self, candidate: Candidate, direction: Array, block: Key) -> Array:
        """Return what a change of one field adds to one field's equation. ``block`` is the equation and the field."""
        layout, rows, weights = self._layout, self._layout.fields[block[0]], candidate.step.weights
        if block in self._assembled_blocks:
            return -self.difference(candidate, -direction)[rows]
        # The rows in which the new level itself stands are scaled by the same weight as its part in the stage.
        factors = {RATE: weights.rate[-1], STAGE: weights.beta[-1], NEW: weights.beta[-1], AVERAGE: weights.lead}
        response = np.zeros(layout.size)
        for i, matrix in self.matrices.items():
            if not set(block) <= set(layout.sparse):
                response += factors[i] * matrix.product(direction)
            elif block in matrix.blocks:
                response += factors[i] * self._workspace.product({block: matrix.blocks[block]}, direction)
        response[self._rows] = 0
        return response[rows]

    @cached_property
    def _linear(self) -> Vector:
        return Vector(ufl.Form(self._linear_terms), self._layout, self._workspace.parameters)

    @cached_property
    def _rate_terms(self) -> tuple[Vector | None, bool]:
        """The assembled terms that hold a rate, and whether they vanish with it."""
        s, constraints = self._form.symbols, {id(term) for term in self._form.constraints}
        terms = [t for t in self._rest_terms if id(t) not in constraints and involves(t.integrand(), [s.rate, s.new])]
        vector = Vector(ufl.Form(terms), self._layout, self._workspace.parameters, is_plain=self._form.is_plain)
        return vector if terms else None, all(degrees(term.integrand(), [s.rate])[0] >= 1 for term in terms)

    @cached_property
    def _assembled_blocks(self) -> set[Key]:
        """The pairs of an equation and a field that meet in a term without a matrix."""
        equation, fields = self._form.equation, range(len(self._layout.fields))
        if self._form.couplings:
            return {(i, j) for i in fields for j in fields}
        return {
            (i, j)
            for integrand in (self._form.origins[id(term)].integrand() for term in self._rest_terms)
            for i in equation.fields_of(integrand, equation.test)
            for j in equation.fields_of(integrand, equation.u)
        }

    def fill(self, step: Step, new: Array, given: Mapping[int, Array] | None = None) -> dict[int, Array]:
        """Return the values of the unknowns that occur, and write those of the rest into their symbols."""
        change = new - step.current
        formulas: dict[int, Callable[[Array], Array]] = {
            RATE: step.rate,
            STAGE: step.stage,
            NEW: lambda _: new,
            AVERAGE: lambda change: combine([(step.weights.lead, change), (1.0, step.current)]),
        }
        values = {i: formulas[i](change) for i in self._filled | self.matrices.keys()} | dict(given or {})
        for i in self._filled:
            self._layout.write(self._symbols[i], values[i])
        return values
