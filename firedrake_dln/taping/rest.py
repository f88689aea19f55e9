"""Steps that step control has taken blindly. A component at rest shows it no error, though its tangent may move."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from weakref import WeakSet

import firedrake as fd
import numpy as np
from pyadjoint.block_variable import BlockVariable

from ..numerics.history import Array
from ..solvers.layout import Layout, Mask
from ..solvers.problem import Step

#: A component is at rest while a step changes it by no more than this share of its size.
AT_REST = 1e-10
#: At rest the steps grow until they span most of the run. If none exceeds this share of it, ``dtmax`` has chosen them.
LONG_REST_STEP = 0.05


class Rest:
    """Follows the taped solves of a run from each value that the user gives ``u0``, while a component has not moved.

    One that comes to rest by itself does not count, since its tangent has settled with it.
    """

    def __init__(self) -> None:
        self.duration, self.has_warned = 0.0, False
        self._own_versions: WeakSet[BlockVariable] = WeakSet()
        self._last: RestingSolve | None = None

    def note_output(self, function: fd.Function) -> None:
        """Take note that a Function's version on the tape is the stepper's work."""
        self._own_versions.add(function.block_variable)

    def note_input(self, u0: fd.Function) -> None:
        """Take note of the version that the next step goes on from."""
        if u0.block_variable not in self._own_versions:
            self._last = None

    def note_solve(self, step: Step, new: Array, layout: Layout) -> RestingSolve:
        """Take note of a solve that has gone on the tape."""
        last, count = self._last, len(layout.components)
        unmoved, longest = (np.full(count, True), np.zeros(count)) if last is None else (last.unmoved, last.longest)
        if unmoved.any():
            changes, sizes = (layout.component_peaks(values) for values in (new - step.current, new))
            unmoved = unmoved & (changes <= AT_REST * sizes)
        if step.is_controlled:  # Else the user has chosen the step.
            np.maximum(longest, unmoved * step.weights.step, out=longest)
        self.duration += step.weights.step
        self._last = RestingSolve(self, unmoved, longest, last is None)
        return self._last


@dataclass(frozen=True, eq=False)
class RestingSolve:
    """The components that are still at rest after one solve."""

    run: Rest
    unmoved: Mask
    #: The longest step of each component's rest. All solves of that rest share the array, so it covers later ones too.
    longest: Array
    is_first: bool

    def unresolved(self, layout: Layout) -> Mask | None:
        """Mark the entries on which a derivative is unsafe. Return None if there are none, or the user knows."""
        components = np.flatnonzero(self.unmoved & (self.longest > LONG_REST_STEP * self.run.duration))
        if self.run.has_warned or not len(components):
            return None
        entries = np.zeros(layout.size, dtype=bool)
        for n in components:
            entries[layout.components[n]] = True
        return entries

    def warn(self) -> None:
        """Tell the user that a derivative has passed through this rest."""
        self.run.has_warned = True
        warnings.warn(
            "The gradient may be far off. The control acts on a field that was at rest, where step control sees no "
            f"error at any tolerance, and took steps of up to {self.longest.max():.2g}. Tape the run again with a "
            f"dtmax below {LONG_REST_STEP * self.run.duration:.2g}, and check that halving it changes the gradient "
            "little.",
            RuntimeWarning,
            stacklevel=2,
        )
