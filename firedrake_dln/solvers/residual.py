"""A step's residual, with as little assembly as possible."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc

from ..forms.expressions import degrees, involves, substituted_form
from ..forms.step import StepForm
from ..numerics.history import Array, combine
from .assembly import Vector, Watch
from .blocks import BlockMatrix, Workspace
from .layout import Mask
from .problem import Step

RESIDUAL_EVENT, ASSEMBLY_EVENT = PETSc.Log.Event("DLNResidual"), PETSc.Log.Event("DLNLinearize")
#: The step's unknowns, in the order of ``Symbols.unknowns``.
RATE, STAGE, NEW, AVERAGE = range(4)


def sorted_terms(form: StepForm) -> tuple[dict[int, list[Any]], list[Any], list[Any]]:
    """Return the terms that are a constant matrix times one unknown, by that unknown; the known ones; and the rest."""
    unknowns, varying = form.symbols.unknowns, form.symbols.varying
    linear: dict[int, list[Any]] = {}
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


class KeptResidual:
    """Sorts a step's terms into three kinds.

    Terms that are linear in one of the step's unknowns become matrices, which are assembled again only if their
    coefficients change. Known terms are assembled at most once in a solve. Only the rest is assembled each time.

    Attributes
    ----------
    matrices : dict
        The matrix that multiplies each unknown.
    version : int
        Counts their assemblies.
    """

    def __init__(self, form: StepForm, workspace: Workspace, fixed: Mask, keeps_matrices: bool = True) -> None:
        self._layout = layout = workspace.layout
        self._symbols, self._rows, unknowns = form.symbols.unknowns, np.flatnonzero(fixed), form.symbols.unknowns
        linear, known, rest = sorted_terms(form) if keeps_matrices else ({}, [], form.evolution + form.constraints)
        trial = fd.TrialFunction(layout.V)
        self.matrices = {
            i: BlockMatrix(substituted_form(terms, {unknowns[i]: trial}), workspace) for i, terms in linear.items()
        }
        self.version = 0
        self._watch_matrices = Watch.of_integrals([term for terms in linear.values() for term in terms], unknowns)
        self._known, self._watch_known = (
            Vector(ufl.Form(known), layout, workspace.parameters),
            Watch.of_integrals(known),
        )
        self._known_values = np.zeros(layout.size)
        parts = [ufl.Form(rest), *form.couplings] if rest else form.couplings
        self._rest = [Vector(part, layout, workspace.parameters) for part in parts]
        #: The unknowns in the rest. Combining the levels on arrays halves the time of its kernel.
        held = [term.integrand() for term in rest] + form.couplings
        self._filled = {i for i, unknown in enumerate(unknowns) if any(involves(part, [unknown]) for part in held)}
        constraints = form.equation.constraint_rows
        self._constraints = np.flatnonzero(layout.mask(constraints)) if constraints else None

    def refresh(self) -> bool:
        """Assemble what the user's data have outdated. Tell whether that includes a matrix."""
        changed = np.array([self._watch_matrices.changed(), self._watch_known.changed()], dtype=float)
        matrices_changed, known_changed = self._layout.max(changed)
        if matrices_changed:
            with ASSEMBLY_EVENT:
                for matrix in self.matrices.values():
                    matrix.assemble()
            self.version += 1
        if known_changed:
            self._known_values = self._known()
        return bool(matrices_changed)

    def __call__(self, step: Step, new: Array, load: Array | None, given: Mapping[int, Array] | None = None) -> Array:
        """Return the residual plus ``load``, with zeros in the Dirichlet rows. ``given`` overrules some unknowns."""
        with RESIDUAL_EVENT:
            unknowns = self.fill(step, new, given)
            residual = self._known_values.copy()
            for part in self._rest:
                residual += part()
            for i, matrix in self.matrices.items():
                residual += matrix.product(unknowns[i])
            if self._constraints is not None:
                residual[self._constraints] *= step.weights.beta[2]
            if load is not None:
                residual += load
            residual[self._rows] = 0
            return residual

    def fill(self, step: Step, new: Array, given: Mapping[int, Array] | None = None) -> dict[int, Array]:
        """Return the values of the unknowns that occur, and write those of the rest into their symbols."""
        rate, beta, current = step.weights.rate, step.weights.beta, step.current
        ahead, behind = new - current, step.previous - current
        terms = {
            RATE: [(rate[2], ahead), (rate[0], behind)],
            STAGE: [(beta[2], ahead), (beta[0], behind), (1.0, current)],
            NEW: [(1.0, new)],
            AVERAGE: [(step.weights.lead, ahead), (1.0, current)],
        }
        values = {i: combine(terms[i]) for i in self._filled | self.matrices.keys()} | dict(given or {})
        for i in self._filled:
            self._layout.write(self._symbols[i], values[i])
        return values
