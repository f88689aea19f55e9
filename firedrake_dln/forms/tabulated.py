"""A function that is given by a table."""

from __future__ import annotations

from typing import Any

import numpy as np
import ufl
from numpy.typing import ArrayLike
from scipy.interpolate import CubicSpline
from ufl.classes import Conditional, Label, Variable

from ..numerics.history import Array
from .expressions import Expr, find

#: An argument may miss the table by this share of its range, as by rounding.
RANGE_ROUNDING = 1e-9


class PieceLabel(Label):
    """The label of a ``ufl.Variable`` that holds one number for each interval of a table, and picks the present one."""

    def __init__(self, spline: CubicSpline, numbers: Array) -> None:
        super().__init__()  # type: ignore[no-untyped-call]
        self.spline, self.knots, self._numbers = spline, spline.x, numbers

    def at(self, arguments: Array) -> Array:
        """Return the numbers that belong to some arguments."""
        return self._numbers[np.searchsorted(self.knots[1:-1], arguments, side="right")]


def piece_label(node: Expr) -> PieceLabel | None:
    """Return the label of a node, if it is such a variable."""
    is_piece = isinstance(node, Variable) and isinstance(node.ufl_operands[1], PieceLabel)
    return node.ufl_operands[1] if is_piece and isinstance(node.ufl_operands[0], Conditional) else None


def argument_of(piece: Expr) -> Expr:
    """Return what such a variable looks up."""
    return piece.ufl_operands[0].ufl_operands[0].ufl_operands[0]


def lookups(expression: Expr) -> list[tuple[Expr, float, float]]:
    """Return the argument of each table in an expression, with that table's range."""
    labelled = ((node, piece_label(node)) for node in find(expression, Variable))
    return list(dict.fromkeys((argument_of(n), *label.knots[[0, -1]].tolist()) for n, label in labelled if label))


def beyond_range(argument: Any, low: float, high: float) -> Any:
    """Return how far numbers or a UFL expression lie outside a range and its rounding. Inside that is negative."""
    return abs(argument - (low + high) / 2) - (0.5 + RANGE_ROUNDING) * (high - low)


class Tabulated:
    """The cubic spline through some data, with not-a-knot ends. It is twice differentiable.

    Called with a UFL expression it gives one, and with numbers it gives numbers. A stepper raises ``ValueError`` before
    it takes an argument out of the table's range. Elsewhere, as in ``assemble``, the last cubic goes on beyond it.

    Parameters
    ----------
    x : array
        At least four arguments, rising.
    y : array
        The function's values there.

    Examples
    --------
    >>> model = CahnHilliard(z, epsilon, potential=Tabulated(c_values, f_values))
    """

    def __init__(self, x: ArrayLike, y: ArrayLike) -> None:
        knots, values = _checked("x", x), _checked("y", y)
        if len(knots) != len(values) or len(knots) < 4:
            raise ValueError(f"x and y must have one length, of at least 4, but have {len(knots)} and {len(values)}.")
        if (is_wrong := np.diff(knots) <= 0).any():
            i = int(is_wrong.argmax())
            pair = f"x[{i}] = {knots[i]:g} and x[{i + 1}] = {knots[i + 1]:g}"
            if knots[i] == knots[i + 1]:
                raise ValueError(f"x must rise, but a value is repeated: {pair}. Keep one of them.")
            raise ValueError(f"x must rise, but is unsorted: {pair}. Sort x and y by numpy.argsort(x).")
        self._spline, self._knots = CubicSpline(knots, values), knots

    def __repr__(self) -> str:
        return f"Tabulated({len(self._knots)} points from {self._knots[0]:g} to {self._knots[-1]:g})"

    def __call__(self, argument: Any) -> Any:
        """Return the function of a scalar UFL expression, of a number or of an array."""
        if not isinstance(argument, ufl.classes.Expr):
            return self._of_numbers(np.asarray(argument, dtype=float))
        if argument.ufl_shape or argument.ufl_free_indices:
            raise ValueError("A Tabulated function takes a scalar. Call it with one component, as in f(u[0]).")
        start, value, *coefficients = (self._piece(argument, row) for row in (self._knots[:-1], *self._spline.c))
        for coefficient in coefficients:
            value = value * (argument - start) + coefficient
        return value

    def _of_numbers(self, arguments: Array) -> Array | float:
        if not (beyond_range(arguments, *self._knots[[0, -1]]) <= 0).all():
            raise ValueError(f"The arguments, from {arguments.min():g} to {arguments.max():g}, leave {self!r}.")
        values = self._spline(arguments)
        return values if arguments.ndim else float(values)

    def _piece(self, argument: Expr, numbers: Array) -> Expr:
        """UFL cannot index an array by a value, so a binary search finds the interval. Its derivative is zero."""

        def search(first: int, last: int) -> Expr:
            if last - first == 1:
                return ufl.as_ufl(float(numbers[first]))
            middle = (first + last) // 2
            is_below = ufl.lt(argument, float(self._knots[middle]))
            return ufl.conditional(is_below, search(first, middle), search(middle, last))

        return Variable(search(0, len(numbers)), PieceLabel(self._spline, numbers))


def _checked(name: str, data: ArrayLike) -> Array:
    try:
        values = np.array(np.ma.filled(np.ma.asarray(data, dtype=float), np.nan))
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must hold numbers: {error}.") from None
    if values.ndim != 1:
        raise ValueError(f"{name} must be a list of numbers, but has the shape {values.shape}. Flatten it.")
    if not (is_finite := np.isfinite(values)).all():
        raise ValueError(f"{name}[{is_finite.argmin()}] is not finite. Drop that point from x and y.")
    return values
