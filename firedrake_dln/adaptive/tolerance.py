"""The size of an error, measured against the user's tolerances."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np

from ..numerics import checks
from ..numerics.history import Array
from ..stepping.system import System

Norm = Callable[[fd.Function], float]
#: One number, or one for each field.
PerField = float | Sequence[float]
#: The default in a norm of the user's, which brings its own units.
IN_OWN_NORM = 1e-3


def ratio(numerator: Array, denominator: Array) -> Array:
    """Return the quotient, in which 0/0 counts as 0."""
    with np.errstate(all="ignore"):
        return np.where(numerator == 0, 0.0, numerator / denominator)


class Tolerance:
    """``tol + rtol * ‖u‖``, for the whole solution or for each field.

    Its arrays have one entry for the whole, or one for each field. Algebraic entries are left out. With ``tol=None``
    it allows anything, and leaves the test to the components' ranges.
    """

    def __init__(self, system: System, tol: PerField | None, rtol: PerField, norm: Norm | None) -> None:
        layout = system.layout
        self._layout, self._norm, self.has_own_norm = layout, norm, norm is not None
        if norm is not None and not callable(norm):
            raise TypeError(f"norm must be a callable that takes a Function and returns a float, not {norm!r}.")
        self.set(tol, rtol)
        self.field_norms = system.norms(system.algebraic)
        self._of_ones = self.field_norms(np.ones(layout.size)) / np.sqrt(np.bincount(layout.component_fields))

    def set(self, tol: PerField | None, rtol: PerField) -> None:
        """Check and take new tolerances."""
        relative = self._checked("rtol", rtol)
        given = tol if tol is not None else 0.0 if relative.any() else None if self._norm is None else IN_OWN_NORM
        absolute = np.array([math.inf]) if given is None else self._checked("tol", given)
        absolute, relative = np.broadcast_arrays(absolute, relative)
        if not (absolute + relative > 0).all():
            raise ValueError("tol must be positive, unless rtol is.")
        if len(absolute) > 1 and self._norm is not None:
            raise ValueError("With your own norm, tol and rtol must be single numbers. Weight the fields in the norm.")
        self.tol, self.rtol, self._absolute, self._relative = given, rtol, absolute, relative
        self.given_tol = tol
        #: The number of entries; and the fields that an infinite tolerance leaves out.
        self.count, self.is_default = len(absolute), given is None
        self.left_out = np.resize(np.isinf(absolute + relative) & (not self.is_default), len(self._layout.fields))

    @property
    def is_relative(self) -> bool:
        """Whether `allowed` depends on the size."""
        return bool(self._relative.any())

    def allowed(self, size: Array) -> Array:
        """Return the error that is allowed beside a solution of this size."""
        with np.errstate(invalid="ignore"):
            allowed: Array = self._absolute + np.where(np.isinf(self._relative), math.inf, self._relative * size)
        return allowed

    def measure(self, values: Array) -> Array:
        """Return the size in the user's norm."""
        if self._norm is not None:  # The maximum makes all ranks decide alike, even if the user's norm is local.
            value = float(self._norm(self.field_norms.load(values)))
            return self._layout.max(np.array([math.inf if math.isnan(value) else value]))
        return self.grouped(self.field_norms(values))

    def of_constants(self, numbers: Array) -> Array:
        """Return about the L² size of components with these constant values. It needs no communication."""
        fields = self._layout.component_fields
        return self.grouped(self._of_ones * [math.hypot(*numbers[fields == i]) for i in range(len(self._of_ones))])

    def nodal(self, *arrays: Array) -> list[Array]:
        """Return the size of each array in the Euclidean norm, which needs no assembly."""
        return [self.grouped(norms) for norms in self._layout.norms(*map(self.field_norms.kept, arrays))]

    def grouped(self, norms: Array) -> Array:
        """Return the norms of the fields as one for each entry."""
        return norms if len(self._absolute) > 1 else np.array([math.hypot(*norms)])

    def _checked(self, name: str, value: PerField) -> Array:
        if not isinstance(value, Sequence | np.ndarray) or isinstance(value, str):
            return np.array([checks.non_negative(name, value)])
        if len(value) != len(self._layout.fields):
            raise ValueError(f"{name} has {len(value)} entries, but u0 has {len(self._layout.fields)} fields.")
        return np.array([entry if entry == math.inf else checks.non_negative(name, entry) for entry in value])
