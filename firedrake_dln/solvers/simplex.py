"""The constraint that some components are not negative and add up to 1, at every node."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..numerics.history import Array
from .layout import Layout, Mask

#: A sum this near to 1 is left as it is, so that a projection of a projection changes nothing.
SUM_ROUNDING = 2e-14
#: The user's values may miss the simplex by this much.
START_ROUNDING = 1e-10


@dataclass(frozen=True)
class Simplex:
    """As ``bounds``, keeps the components of a field non-negative and their sum at 1, at every node.

    Write ``F`` for all components as if they were free: the solver supplies the multipliers. ``bounds=Simplex()``
    covers all components of the unknown, and ``bounds={0: Simplex()}`` those of one field of a mixed space.
    """


class SimplexConstraint:
    """A `Constraint` on the components of some fields, which have the same nodes."""

    def __init__(self, layout: Layout, fields: Sequence[int]) -> None:
        self._layout, self.fields, entries = layout, set(fields), layout.like_components(fields)
        if entries is None or len(entries) < 2:
            raise ValueError(
                "Simplex needs two or more components with the same Lagrange or DG element. Give it a vector field, as "
                "in bounds={0: Simplex()}."
            )
        #: One row for each component. Sums over the components are then sums of long rows, which NumPy does fast.
        self._entries = entries
        #: The last fixed entries, the free ones, and their weights in a node's mean.
        self._face: tuple[Mask, Array, Array] | None = None

    def clipped(self, values: Array, earlier: Sequence[Array] = ()) -> Array:
        """Return the nearest values on the simplex, by Michelot's method. A zero stays zero."""
        rows = values[self._entries]
        is_off = (rows < 0).any(axis=0) | (np.abs(rows.sum(axis=0) - 1) > SUM_ROUNDING)
        rows = rows[:, is_off]
        is_kept = (rows > 0) | (rows == rows.max(axis=0))
        for _ in rows:
            shifted = rows - ((rows * is_kept).sum(axis=0) - 1) / np.maximum(is_kept.sum(axis=0), 1)
            if not (is_negative := is_kept & (shifted < 0)).any():
                break
            is_kept &= ~is_negative
        result = values.copy()
        result[self._entries[:, is_off]] = np.where(is_kept | np.isnan(rows), shifted, 0.0)
        return result

    def forces(self, values: Array, residual: Array) -> Array:
        """Return the residual with the multiplier of the sum, which the components that are free to move balance."""
        rows, is_zero = residual[self._entries], values[self._entries] <= 0
        is_free = np.ones(rows.shape, dtype=bool)
        for _ in rows:
            forces = rows - _mean(rows, is_free)
            if not (is_pressed := is_free & is_zero & (forces > 0)).any():
                break
            is_free &= ~is_pressed
        return self._with(residual, forces)

    def active_set(self, values: Array, forces: Array, margin: Array | float = 0.0) -> Mask:
        """Mark the zeros that the forces push below zero."""
        is_active = np.zeros(len(values), dtype=bool)
        is_active[self._entries] = ((values <= margin) & (forces > 0))[self._entries]
        return is_active

    def determined(self, active: Mask) -> Mask:
        """Return an active set with each node's last free component, which the sum leaves no freedom."""
        rows, result = active[self._entries], active.copy()
        result[self._entries] = rows | (rows.sum(axis=0) >= len(rows) - 1)
        return result

    def tangent(self, vector: Array, fixed: Mask) -> Array:
        """Return the part of a vector that keeps the sums and the fixed entries."""
        if self._face is None or self._face[0] is not fixed:  # A linear solve asks in each iteration.
            free: Array = (~fixed[self._entries]).astype(float)
            self._face = fixed, free, free / np.maximum(free.sum(axis=0), 1)
        (_, free, shares), rows = self._face, vector.take(self._entries)
        rows -= np.einsum("ij,ij->j", rows, shares)
        rows *= free
        return self._with(vector, rows)

    def require_admissible(self, values: Array, name: str) -> None:
        """Refuse values off the simplex. No nearest point is a safe guess of what the user has meant."""
        rows = values[self._entries]
        below, off = self._layout.max(np.array([a.max(initial=0.0) for a in (-rows, np.abs(rows.sum(axis=0) - 1))]))
        if max(below, off) > START_ROUNDING:
            raise ValueError(
                f"{name} must lie on the simplex, but the least component is {-below:.3g} and their sum misses 1 by up "
                f"to {off:.3g}. Interpolate components that are not negative, divided by their sum."
            )

    def require_whole_nodes(self, dirichlet: Mask) -> None:
        """Refuse Dirichlet data for only some components of a node."""
        rows = dirichlet[self._entries]
        if self._layout.anywhere((rows.any(axis=0) != rows.all(axis=0)).any()):
            raise ValueError("Simplex cannot be used with a DirichletBC on some of its components. Give all of them.")

    def _with(self, vector: Array, rows: Array) -> Array:
        result = vector.copy()
        result[self._entries] = rows
        return result


def _mean(rows: Array, is_counted: Mask) -> Array:
    return (rows * is_counted).sum(axis=0) / np.maximum(is_counted.sum(axis=0), 1)
