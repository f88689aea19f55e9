"""The test that every accepted solve passes. It evaluates the true residual, and knows no Jacobian or preconditioner.

Each equation's residual is compared with what an error of the allowed size does to the equation's *leading term*: the
term in ``Dt`` if there is one, and else the terms in the equation's own field. Stiff terms thus never enlarge the
scale, and where they dissipate, the test bounds the error. A residual that rounding alone explains passes too.
"""

from __future__ import annotations

import math
import warnings
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ..forms.equation import Equation
from ..numerics.history import Array
from ..numerics.newton import UNDERFLOW, targets, weighted_norm
from .layout import Layout
from .problem import Candidate, NullVectors, Residual, Step, UnsolvableError
from .rounding import Rounding

#: The bound on the error may be this many times what a solve aims at. Under step control that is the tolerance.
MARGIN = 10
#: An equation is ill-conditioned if rounding can hide an error of more than the first fraction of its field. Above the
#: second not even a direct solve is trusted unseen.
HIDDEN, UNRESOLVED = 1e-7, 0.1
#: Near a steady state a solver with tolerances of its own may leave the first fraction of a field, but no more than the
#: second fraction of its largest change in a step: a field far from its origin would else never move.
STEADY, SLOWED = 1e-8, 1e-5
#: Discretized data may miss the solvability condition of a singular equation by this fraction.
INCOMPATIBLE = 1e-4


class Effort(IntEnum):
    """How a test finds the residual that rounding explains."""

    #: It measures that only if earlier samples say that it may matter.
    USUAL = 0
    MEASURED = 1
    #: It measures that as if each field had the largest size that it has had.
    AT_LARGEST = 2


class _LeadingTerm(NamedTuple):
    """What a change of some fields, of some sizes, does to the leading term in one field's equation."""

    row: int
    columns: list[int]
    sizes: Array
    values: Array


@dataclass(frozen=True, eq=False)
class Report:
    """The outcome of a test."""

    passed: bool
    #: Whether little more than rounding is left, so that no iteration could do better.
    is_rounding: bool
    #: For each of the two norms, the residual that each field's equation may have.
    allowed: Array
    #: For each field, the fraction of it that rounding can hide, where that is more than allowed. Else zero.
    hidden: Array
    #: An orthonormal basis of the residuals that no level can remove, or None if a claimed null vector is none.
    unsolvable: Array | None

    @property
    def has_false_null(self) -> bool:
        """Whether the linear solver projects out a vector that is not null."""
        return self.unsolvable is None


class Verification:
    """Tests whether a level solves the equations of a step."""

    def __init__(self, residual: Residual, equation: Equation, layout: Layout, boundary_rows: NDArray[np.intp]) -> None:
        self._residual, self._layout, self._u = residual, layout, equation.u
        self._rounding, self._has_warned = Rounding(residual, layout), False
        self._largest_changes = np.zeros(len(layout.fields))
        self._rate_rows = layout.mask(equation.rate_rows)
        self._rate_rows[boundary_rows] = False
        #: For each field's equation: the fields in its rate, and those that give its other rows their scale.
        self._rates, held = equation.fields_in_rows(only_under_dt=True), equation.fields_in_rows()
        #: The equations whose rates are all of other fields, and that lack their own: constraints on a rate.
        self._of_others = [i for i, rates in enumerate(self._rates) if rates and i not in held[i]]
        has_other_rows = layout.peaks(1.0 * ~self._rate_rows)[0] > 0
        self._leading = [[] if not has_other_rows[i] else [i] if i in h else h for i, h in enumerate(held)]

    def __call__(
        self,
        candidate: Candidate,
        residual: Array,
        null: NullVectors,
        fraction: float | None = None,
        effort: Effort = Effort.USUAL,
    ) -> Report:
        """Test a level, given its true residual with zeros in the active set.

        ``fraction`` is the allowed error over the step's change, in place of what the step asks.
        """
        step, change = candidate.step, candidate.new - candidate.step.current
        changes, sizes = self._layout.norms(change, candidate.new)
        if fraction is None:
            wanted = MARGIN * targets(step.accuracy, changes, sizes)
        else:
            wanted = fraction * changes + np.minimum(STEADY * sizes, SLOWED * self._largest_changes)
        if fraction is None or changes.all():
            terms = self._leading_terms(candidate, change, changes)
        else:  # A field that stands still needs some change to show its scale.
            change = change + STEADY * candidate.new * self._layout.spread(changes == 0)
            moved = Candidate(step, step.current + change, candidate.load)
            terms = self._leading_terms(moved, change, self._layout.norms(change)[0])
        if self._rounding.keep_up(candidate):
            (self._usual,) = self._norms(self._rounding.usual)
        scale = self._scale(terms, wanted)
        unsolvable: Array | None = null.left
        if len(null.left):
            residual, scale, unsolvable = self._solvable(candidate, residual, scale, self._scale(terms, sizes), null)
        found, allowed = self._norms(residual, scale)
        passed, hidden = bool((found <= allowed + UNDERFLOW).all()), np.zeros(len(sizes))
        rounding, is_rounding = self._usual, False
        may_be_rounding = (not passed or (self._usual > allowed).any()) and (found <= allowed + 100 * self._usual).all()
        if effort or may_be_rounding:
            sample = self._rounding.sample(candidate, at_largest=effort is Effort.AT_LARGEST)
            found, allowed, rounding, self._usual = self._norms(residual, scale, sample, self._rounding.usual)
            passed = bool((found <= allowed + rounding + UNDERFLOW).all())
            is_rounding = bool((found <= allowed / MARGIN**2 + rounding + UNDERFLOW).all())
            if (passed or effort) and (rounding[0] > allowed[0]).any():
                hidden = self._hidden(candidate, self._scale(terms, sizes), allowed[0], rounding[0])
        if passed:
            self._largest_changes = np.maximum(self._largest_changes, changes)
        return Report(
            passed and unsolvable is not None, is_rounding, allowed + rounding + UNDERFLOW, hidden, unsolvable
        )

    @property
    def row_sizes(self) -> Array:
        """A positive number for each free row, in proportion to its terms."""
        return self._rounding.usual

    def weighted_norms(self, report: Report, *residuals: Array) -> list[float]:
        """Return the norm of each residual over what a report allows."""
        solvable = (r if report.unsolvable is None else self._layout.without(report.unsolvable, r) for r in residuals)
        return [weighted_norm(norms, report.allowed) for norms in self._norms(*solvable)]

    def failure(self, candidate: Candidate, report: Report, residual: Array, cause: str) -> str:
        """Return a message that names the field whose equation is farthest from holding."""
        norms = (self._norms(residual)[0] / report.allowed).max(axis=0)
        field = int((report.hidden if report.passed else norms).argmax())
        miss = "is lost in rounding" if report.passed else f"is {norms[field]:.2g} times what is allowed"
        step = candidate.step.weights.step
        return f"For dt = {step:g} the residual of {self._name(field)} {miss}. {cause}"

    def _name(self, field: int) -> str:
        return f"field {field} of {self._u.name()!r}"

    def _norms(self, *vectors: Array) -> Array:
        """Return two norms of each vector, field by field: the plain one, and one in which all rows count alike."""
        norms = self._layout.norms(*(part for v in vectors for part in (v, v * self._rounding.weights)))
        return norms.reshape(len(vectors), 2, -1)

    def _leading_terms(self, candidate: Candidate, change: Array, changes: Array) -> list[_LeadingTerm]:
        fields, (inertia, rate) = self._layout.fields, self._residual.inertia(candidate)
        rates = self._layout.norms(rate)[0] / candidate.step.weights.rate[-1]
        if any(self._leading):
            inertia = inertia * self._rate_rows
        terms = [
            _LeadingTerm(i, held, rates[held], inertia[fields[i]])
            for i, held in enumerate(self._rates)
            if held and i not in self._of_others
        ]
        if self._of_others:  # Where such a constraint holds its term vanishes, but not that of the change's modulus.
            step = candidate.step
            still = Step(step.weights, (step.current,) * len(step.levels), step.boundary_values)
            moduli = self._residual.inertia(Candidate(still, step.current + np.abs(change), None))[0] * self._rate_rows
            terms += [
                _LeadingTerm(
                    i, self._rates[i], changes[self._rates[i]], np.nan_to_num(moduli[fields[i]], posinf=0, neginf=0)
                )
                for i in self._of_others
            ]
        for i, j in ((i, j) for i, leading in enumerate(self._leading) for j in leading):
            direction = np.zeros(len(change))
            # A constraint on other fields is blind to their change, but not to its modulus.
            direction[fields[j]] = change[fields[j]] if i == j else np.abs(change[fields[j]])
            response = self._residual.response(candidate, direction, (i, j))
            response[self._rate_rows[fields[i]] | ~np.isfinite(response)] = 0
            terms.append(_LeadingTerm(i, [j], changes[[j]], response))
        return terms

    def _scale(self, terms: list[_LeadingTerm], errors: Array) -> Array:
        """Return what errors of these sizes in the fields do to the leading terms."""
        scale = np.zeros(self._layout.size)
        for row, columns, sizes, values in terms:
            fractions = (error / size for error, size in zip(errors[columns], sizes, strict=True) if size)
            scale[self._layout.fields[row]] += min(fractions, default=0.0) * np.abs(values)
        return scale

    def _hidden(self, candidate: Candidate, whole: Array, allowed: Array, rounding: Array) -> Array:
        """Return the fraction of each field that its own rounding hides. That of others says only that it is small."""
        (wholes,), peaks = self._layout.norms(whole), self._rounding.peaks(candidate)
        hidden, limits = np.zeros(len(peaks)), np.where(wholes > 0, np.maximum(allowed, HIDDEN * wholes), math.inf)
        for row in np.flatnonzero(rounding > limits):
            if columns := self._rates[row] or [j for j in self._leading[row] if j == row]:
                own = self._rounding.effect(candidate, peaks * np.isin(np.arange(len(peaks)), columns))
                if (effect := self._layout.norms(own)[0, row]) > limits[row]:
                    hidden[columns] = np.maximum(hidden[columns], effect / wholes[row])
        return hidden

    def _solvable(
        self, candidate: Candidate, residual: Array, scale: Array, whole: Array, null: NullVectors
    ) -> tuple[Array, Array, Array | None]:
        """Excuse what no level can remove from an equation, once that has proved to be singular."""
        layout, spread = self._layout, math.sqrt(self._layout.V.dim())
        defects, rounding = layout.sum(np.array([null.left @ residual, np.abs(null.left) @ self._rounding.usual]))
        if (np.abs(defects) <= rounding).all():
            return residual, scale, null.left[:0]
        if not all(self._rounding.is_null(candidate, vector) for vector in null.right):
            return residual, scale, None
        unsolvable = defects @ null.left
        sizes, wholes = layout.norms(unsolvable, whole)
        if (is_small := sizes <= INCOMPATIBLE * wholes).all():  # Factors leave all of the defect in one row.
            return residual - unsolvable, scale + 2 * spread * np.abs(unsolvable), null.left
        message = (
            f"The equation of {self._name(int(is_small.argmin()))} has no solution: it is singular, and its data miss "
            "the solvability condition. Check that the sources and the fluxes through the boundary add up to zero."
        )
        if not null.is_given:
            raise UnsolvableError(f"{message} To have the excess projected out, pass nullspace.")
        if not (self._has_warned or null.is_left_given):
            self._has_warned = True
            warnings.warn(f"{message} The excess is projected out.", RuntimeWarning, stacklevel=2)
        return residual - unsolvable, scale, null.left
