"""How well one mesh suits the solution, and what the next one must offer."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np

from ..numerics.history import Array
from .indicators import Indicator, InterpolationError, Need, UsersIndicator, WantedLevels, velocities
from .refinement import Cells, Refiner, Requests

#: A new mesh costs as much as ten or twenty steps, so it is refined along the way that a front takes in this many.
STEPS_AHEAD = 40
#: The longest such way, and the distance of the requests along it, in cells of the size that is asked for.
CELLS_AHEAD, SPACING = 12, 1.5


class Survey:
    """Looks at a stepper's solution on its mesh.

    Attributes
    ----------
    excess : float
        The largest error of a cell that could be smaller, over the error allowed.
    wanted_cells : float
        About how many cells the solution needs, with no margin.
    """

    def __init__(self, stepper: Any, refiner: Refiner, indicator: UsersIndicator | None, strictness: float) -> None:
        self._stepper, self._levels, mesh = stepper, refiner.levels, stepper.layout.V[0].mesh()
        self._cells, self._dimension = Cells.of(mesh), mesh.topological_dimension
        self._base_sizes = refiner.base_sizes(self._cells.centres)
        self._level = np.log2(self._base_sizes / self._cells.sizes)
        left = np.maximum(refiner.levels - self._level, 0.0)
        #: Cells that were split only to keep the mesh conforming can end a part of a level short.
        self._can_shrink = left > 0.4
        self._indicator: Indicator = (
            InterpolationError(stepper, self._cells, left, strictness)
            if indicator is None
            else WantedLevels(stepper, indicator, refiner.levels, left)
        )
        self.cell_count = int(mesh.comm.allreduce(len(self._level)))

    def look(self, ranges: Array) -> None:
        """Measure the present solution."""
        self._needs, layout = self._indicator(ranges), self._stepper.layout
        excess = max((need.excess[self._can_shrink].max(initial=0.0) for need in self._needs), default=0.0)
        levels = np.max([0 * self._level, *map(self._wanted_levels, self._needs)], axis=0)
        self.excess = float(layout.max(np.array([excess]))[0])
        self.wanted_cells = float(layout.sum(np.array([np.exp2(self._dimension * (levels - self._level)).sum()]))[0])

    def requests(self, *, keeps_cells: bool) -> Requests:
        """Return what the solution of the last look needs, now and in the coming steps."""
        cells, rate = self._cells, self._change_ahead()
        parts = [Requests(cells.centres, 1e-3 * cells.radii, np.floor(self._level + 0.01) * keeps_cells)]
        for need in self._needs:
            levels = self._wanted_levels(need)
            chosen = levels > 0
            centres, radii, levels = cells.centres[chosen], cells.radii[chosen], levels[chosen]
            parts.append(Requests(centres, radii, levels))
            if rate is None or not need.fields:
                continue
            way = velocities(self._stepper.u0, rate, need.fields)[chosen]
            length, spacing = np.linalg.norm(way, axis=1), SPACING * self._base_sizes[chosen] * 0.5**levels
            for count in range(1, round(CELLS_AHEAD / SPACING) + 1):
                goes = length > (count - 0.5) * spacing
                ahead = centres[goes] + way[goes] * (count * spacing[goes] / length[goes])[:, None]
                parts.append(Requests(ahead, np.minimum(radii[goes], spacing[goes]), levels[goes]))
        return Requests.joined(parts)

    def _wanted_levels(self, need: Need) -> Array:
        with np.errstate(divide="ignore"):
            return np.clip(np.ceil(self._level + np.log2(need.excess) / need.order - 1e-6), 0, self._levels)

    def _change_ahead(self) -> fd.Function | None:
        """Return how the solution would change over the coming steps, at its last rate."""
        layout, history = self._stepper.layout, self._stepper.snapshot().history
        if len(history) == 1:
            return None
        change, older = fd.Function(layout.V), history.levels[-min(3, len(history))]  # Two steps even out a zigzag.
        span = -history.offsets()[-min(3, len(history))]
        layout.write(change, (history.newest.values - older.values) * STEPS_AHEAD * self._stepper.last_step / span)
        return change
