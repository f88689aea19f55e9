"""How well one mesh suits the solution, and the marks from which the next one is made."""

from __future__ import annotations

from functools import cache, partial

import firedrake as fd
import numpy as np
from pyadjoint import no_annotations

from ..numerics.history import Array
from .base_mesh import BaseMesh, corners_of, sizes_of
from .bisection import Indices
from .discretization import Built
from .indicators import (
    Estimate,
    Indicator,
    InterpolationError,
    UsersIndicator,
    WantedLevels,
    evolving_components,
    velocities,
)
from .nested_mesh import NestedMesh
from .tree import Marks, require_room

#: A new mesh costs as much as ten or twenty steps, so it is refined along the way that a front takes in this many.
STEPS_AHEAD = 40
#: The longest such way, and the distance of the marks along it, in cells of the size that is asked for.
CELLS_AHEAD, SPACING = 12, 1.5
#: An edit counts above the first share of its component, and is rough if its error is above the second share of itself.
NEGLIGIBLE_EDIT, ROUGH_EDIT = 1e-4, 0.03


class Marking:
    """Evaluates the error indicator of a stepper's solution.

    Attributes
    ----------
    excess : float
        The largest error of a cell that could be smaller, over the error allowed.
    wanted_cells : float
        About how many cells the solution needs, with no margin.
    """

    def __init__(
        self,
        stepper: Built,
        nested: NestedMesh | None,
        base: BaseMesh,
        levels: int,
        indicator: UsersIndicator | None,
        strictness: float,
    ) -> None:
        self._stepper, self._nested, self._base, mesh = stepper, nested, base, stepper.layout.V[0].mesh()
        self._dimension, self._last = base.dimension, base.dimension * levels
        if nested is None:  # A stored mesh that was made in another way.
            corners = corners_of(mesh)
            self._roots, self._centres = base.locate(corners.mean(axis=1))
            self._generations = np.round(self._dimension * np.log2(base.sizes[self._roots] / sizes_of(corners))).astype(
                int
            )
        else:
            self._roots, self._centres = nested.tree.roots[nested.nodes], nested.places.mean(axis=1)
            self._generations = nested.tree.generations[nested.nodes]
        left = np.maximum(self._last - self._generations, 0) / self._dimension
        self._can_shrink = left > 0
        self._default = cache(
            partial(InterpolationError, stepper, self._sizes(self._generations), left, levels, strictness)
        )
        self._indicator: Indicator = (
            self._default() if indicator is None else WantedLevels(stepper, indicator, levels, left)
        )
        self.cell_count = int(mesh.comm.allreduce(len(left)))

    @no_annotations
    def evaluate(self, ranges: Array) -> None:
        """Measure the present solution."""
        self._estimates, layout = self._indicator(ranges), self._stepper.layout
        excess = max((e.excess[self._can_shrink].max(initial=0.0) for e in self._estimates), default=0.0)
        self._wanted = [self._wanted_generations(estimate) for estimate in self._estimates]
        cells = np.exp2(np.max([0 * self._generations, *self._wanted], axis=0) - self._generations).sum()
        self.excess, self.wanted_cells = (
            float(layout.max(np.array([excess]))[0]),
            float(layout.sum(np.array([cells]))[0]),
        )

    @no_annotations
    def resolves(self, edit: Array) -> bool:
        """Tell whether a change of ``u0`` is negligible, or smooth on all cells that could be smaller."""
        layout, u0 = self._stepper.layout, self._stepper.u0
        present = layout.read(u0)
        amounts, sizes = layout.component_peaks(edit), layout.component_peaks(present)
        edited = [n for n in evolving_components(self._stepper) if amounts[n] > NEGLIGIBLE_EDIT * sizes[n]]
        layout.write(u0, edit)
        errors = [self._default().errors(n)[self._can_shrink].max(initial=0.0) / amounts[n] for n in edited]
        layout.write(u0, present)
        return not layout.anywhere(max(errors, default=0.0) > ROUGH_EDIT)

    @no_annotations
    def marks(self, max_cells: int, *, keeps_cells: bool) -> Marks:
        """Return what the solution needs, now and in the coming steps, on all ranks."""
        wanted = np.max([self._generations * keeps_cells, *self._wanted], axis=0)
        cells = self._stepper.layout.sum(np.array([np.exp2(wanted - self._generations).sum()]))[0]
        require_room(int(cells), max_cells)
        if self._nested is None:
            parts = [Marks(self._roots, self._centres, wanted)]
        else:
            parts = [self._nested.tree.marks(self._nested.nodes, wanted)]
        change = self._change_ahead()
        for estimate, generations in zip(self._estimates, self._wanted, strict=True):
            if change is not None and estimate.components:
                parts += self._ahead(velocities(self._stepper.u0, change, estimate.components), generations)
        return Marks.joined(self._stepper.layout.comm.allgather(Marks.joined(parts)))

    def _ahead(self, ways: Array, generations: Indices) -> list[Marks]:
        """Return copies of the cells' marks along the ways that their contours will take."""
        lengths, spacings = np.linalg.norm(ways, axis=1), SPACING * self._sizes(generations)
        cells = np.flatnonzero(generations > 0)
        parts, roots, places = [], self._roots[cells], self._centres[cells]
        for count in range(round(CELLS_AHEAD / SPACING)):
            goes = lengths[cells] > (count + 0.5) * spacings[cells]
            cells = cells[goes]
            roots, places = self._base.moved(
                roots[goes], places[goes], ways[cells] * (spacings[cells] / lengths[cells])[:, None]
            )
            parts.append(Marks(roots, places, generations[cells]))
        return parts

    def _sizes(self, generations: Indices) -> Array:
        return self._base.sizes[self._roots] * np.exp2(-generations / self._dimension)

    def _wanted_generations(self, estimate: Estimate) -> Indices:
        with np.errstate(divide="ignore"):
            more = np.ceil(self._dimension * np.log2(estimate.excess / estimate.aim) / estimate.order - 1e-6)
        return np.clip(self._generations + more, 0, self._last).astype(int)

    def _change_ahead(self) -> fd.Function | None:
        """Return how the solution would change over the coming steps, at its last rate."""
        layout, history = self._stepper.layout, self._stepper.snapshot().history
        if len(history) == 1:
            return None
        change, older = fd.Function(layout.V), history.levels[-min(3, len(history))]  # Two steps even out a zigzag.
        span = -history.offsets()[-min(3, len(history))]
        layout.write(change, (history.newest.values - older.values) * STEPS_AHEAD * self._stepper.last_step / span)
        return change
