"""The user's bounds, and the entries that they hold."""

from __future__ import annotations

from typing import Any

import firedrake as fd
import numpy as np
from firedrake.petsc import PETSc

from ..numerics.history import Array
from ..numerics.newton import ROUNDING
from .layout import Layout, Mask


class Bounds:
    """A lower and an upper bound, from either of Irksome's spellings. A Function may change between steps."""

    def __init__(self, bounds: Any, layout: Layout) -> None:
        if isinstance(bounds, tuple | list) and len(bounds) == 3 and bounds[0] in ("stage", "last_stage"):
            bounds = bounds[1:]
        if not isinstance(bounds, tuple | list) or len(bounds) != 2:
            raise ValueError('bounds must be (lower, upper) or ("stage", lower, upper), with None for no bound.')

        def as_function(bound: Any, default: float) -> fd.Function:
            if isinstance(bound, fd.Function) and bound.function_space() == layout.V:
                return bound
            return fd.Function(layout.V).assign(default if bound is None else bound)

        self._layout = layout
        self.functions = as_function(bounds[0], PETSc.NINFINITY), as_function(bounds[1], PETSc.INFINITY)

    def margin(self, values: Array, share: float) -> Array:
        """Return a share of each field's largest value."""
        return self._layout.spread(share * self._layout.peaks(values)[0])

    def clipped(self, values: Array) -> Array:
        """Return the nearest values within the bounds."""
        lower, upper = map(self._layout.read, self.functions)
        return np.minimum(np.maximum(values, lower), upper)

    def held(self, values: Array, residual: Array, margin: Array | float = 0.0) -> Mask:
        """Mark the entries that lie within a margin of a bound, and that the residual pushes beyond it."""
        lower, upper = map(self._layout.read, self.functions)
        slack = ROUNDING * np.abs(values) + margin
        return ((values - slack <= lower) & (residual > 0)) | ((values + slack >= upper) & (residual < 0))
