"""An iterate of Newton's method: a level within the bounds, with its residual and its active set."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ..numerics.history import Array
from ..numerics.newton import targets
from .layout import Mask
from .problem import Candidate, Residual, UndefinedError
from .setting import Setting

#: A field that was zero and falls below this fraction of an earlier iterate is tried as zero: no iteration gets there.
VANISHED = 1e-6


@dataclass(frozen=True, eq=False)
class Iterate:
    """A level with its residual, and the correction that led to it."""

    candidate: Candidate
    #: Zero in the entries that push against a bound.
    residual: Array
    #: Those entries, and the ones that the correction has taken across a bound: the next correction leaves them alone.
    active: Mask | None
    #: By field: the size of the correction, the error that may be left, the size of the level, and its largest so far.
    corrections: Array
    targets: Array
    sizes: Array
    largest: Array

    @property
    def free_residual(self) -> Array:
        """The residual, with zeros in the active set."""
        return self.residual if self.active is None else np.where(self.active, 0.0, self.residual)


class Iterates:
    """Evaluates iterates. Where the residual is not finite it raises ``UndefinedError``."""

    def __init__(self, residual: Residual, setting: Setting) -> None:
        self._residual, self._layout, self._bounds = residual, setting.layout, setting.bounds

    def first(self, guess: Candidate) -> Iterate:
        """Return the iterate of a guess within the bounds."""
        changes, sizes = self._layout.norms(guess.new - guess.step.current, guess.new)
        return self._evaluated(guess, changes, sizes, 0 * sizes, sizes)

    def again(self, iterate: Iterate) -> Iterate:
        """Return an iterate with its residual assembled anew."""
        return replace(self.first(iterate.candidate), corrections=iterate.corrections)

    def corrected(self, iterate: Iterate, update: Array) -> Iterate:
        """Return the iterate that subtracting an update leads to."""
        (step, old, load), layout, largest = iterate.candidate, self._layout, iterate.largest
        new = self._clipped(wanted := old - update)
        crossed = None if self._bounds is None else self._bounds.active_set(new, new - wanted)
        changes, sizes, corrections = layout.norms(new - step.current, new, update)
        if (has_vanished := (sizes < VANISHED * largest) & (sizes == changes)).any():
            new = self._clipped(np.where(layout.spread(has_vanished), step.boundary_values, new))
            (changes, sizes), largest = layout.norms(new - step.current, new), largest * ~has_vanished
        result = self._evaluated(Candidate(step, new, load), changes, sizes, corrections, np.maximum(largest, sizes))
        if self._bounds is None or crossed is None or result.active is None:
            return result
        return replace(result, active=self._bounds.determined(result.active | crossed))

    def _evaluated(
        self, candidate: Candidate, changes: Array, sizes: Array, corrections: Array, largest: Array
    ) -> Iterate:
        residual = self._residual(*candidate)
        if self._layout.anywhere(not math.isfinite(residual.sum())) or not np.isfinite(sizes).all():
            raise UndefinedError.at(candidate.step, candidate.new)
        active = None
        if self._bounds is not None:
            residual = self._bounds.forces(candidate.new, residual)
            active = self._bounds.determined(self._bounds.active_set(candidate.new, residual))
            residual[active] = 0
        allowed = targets(candidate.step.accuracy, changes, sizes)
        return Iterate(candidate, residual, active, corrections, allowed, sizes, largest)

    def _clipped(self, values: Array) -> Array:
        return values if self._bounds is None else self._bounds.clipped(values)
