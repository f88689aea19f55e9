"""The size of an error, measured against the user's tolerances."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np

from ..numerics import checks
from ..numerics.history import Array
from ..solvers.assembly import Functional
from ..solvers.layout import Layout

Norm = Callable[[fd.Function], float]


class FieldNorms:
    """The L² norm of each field, without the entries that no time derivative governs."""

    def __init__(self, layout: Layout, algebraic: Any) -> None:
        self._layout = layout
        self._kept = None if algebraic is None else 1.0 * ~algebraic
        self._function = fd.Function(layout.V)
        #: Marks the fields that count.
        self.counted = (
            np.ones(len(layout.fields), dtype=bool) if self._kept is None else layout.norms(self._kept)[0] > 0
        )
        parts = self._function.subfunctions
        self._squares = [Functional(fd.inner(part, part) * fd.dx(part.function_space().mesh())) for part in parts]

    def load(self, values: Array) -> fd.Function:
        """Return a Function, which the next call overwrites, of the entries that count."""
        self._layout.write(self._function, values if self._kept is None else values * self._kept)
        return self._function

    def __call__(self, values: Array) -> Array:
        """Return the norms."""
        self.load(values)
        return np.sqrt(
            [square() if counts else 0.0 for square, counts in zip(self._squares, self.counted, strict=True)]
        )


@dataclass(frozen=True, eq=False)
class Verdict:
    """An error estimate, and the same divided by the tolerance: at most 1 is good enough."""

    estimate: float
    scaled: float
    #: The tolerance of each field in the Euclidean norm, as far as this error shows it.
    nodal_tolerance: Array | None = None


class Tolerance:
    """``tol + rtol * ‖u‖``, for the whole solution or for each field."""

    def __init__(self, layout: Layout, algebraic: Any, tol: Any, rtol: Any, norm: Norm | None) -> None:
        self._layout, self._norm = layout, norm
        if norm is not None and not callable(norm):
            raise TypeError(f"norm must be a callable that takes a Function and returns a float, not {norm!r}.")
        self.set(tol, rtol)
        self.field_norms = FieldNorms(layout, algebraic)

    def set(self, tol: Any, rtol: Any) -> None:
        """Check and take new tolerances."""
        absolute, relative = np.broadcast_arrays(self._checked("tol", tol), self._checked("rtol", rtol))
        if not (absolute + relative > 0).all():
            raise ValueError("tol must be positive, unless rtol is.")
        if len(absolute) > 1 and self._norm is not None:
            raise ValueError("With your own norm, tol and rtol must be single numbers. Weight the fields in the norm.")
        self.tol, self.rtol, self._absolute, self._relative = tol, rtol, absolute, relative

    def judge(self, error: Array, new: Array, relative_error: float) -> Verdict:
        """Measure the error of the level ``new``. ``relative_error`` is a further one, as a share of the level."""
        own = self._measure(error)
        size = self._measure(new) if relative_error or self._relative.any() else 0 * own
        errors, allowed = np.maximum(own, relative_error * size), self._absolute + self._relative * size
        with np.errstate(all="ignore"):
            scaled = float(np.where(errors == 0, 0, errors / allowed).max())
            nodal = self._layout.norms(error, new)
            conversion = (nodal[0] if len(own) > 1 else np.linalg.norm(nodal[0] * self.field_norms.counted)) / own
            # An algebraic field follows the others, and needs only to stay sane.
            nodal_tolerance = np.where(self.field_norms.counted, np.nan_to_num(conversion * allowed), nodal[1])
        if math.isnan(scaled):
            return Verdict(math.inf, math.inf)
        return Verdict(float(np.linalg.norm(errors)), scaled, nodal_tolerance)

    def _measure(self, values: Array) -> Array:
        if self._norm is not None:  # The maximum makes all ranks decide alike, even if the user's norm is local.
            value = float(self._norm(self.field_norms.load(values)))
            return self._layout.max(np.array([math.inf if math.isnan(value) else value]))
        norms = self.field_norms(values)
        return norms if len(self._absolute) > 1 else np.array([math.hypot(*norms)])

    def _checked(self, name: str, value: Any) -> Array:
        if not isinstance(value, Sequence | np.ndarray) or isinstance(value, str):
            return np.array([checks.non_negative(name, value)])
        if len(value) != len(self._layout.fields):
            raise ValueError(f"{name} has {len(value)} entries, but u0 has {len(self._layout.fields)} fields.")
        return np.array([entry if entry == math.inf else checks.non_negative(name, entry) for entry in value])
