"""Scales that take the units out of a matrix."""

from __future__ import annotations

import numpy as np
from numpy.typing import NDArray

from .history import Array

#: How much more a diagonal entry counts than another, which may be a weak coupling of any size.
DIAGONAL_WEIGHT = 100.0
#: Numbers beyond this factor from 1 are rescaled before they are squared.
EXTREME = 1e80


def is_extreme(sizes: Array) -> NDArray[np.bool_]:
    """Mark the sizes whose squares may have underflowed or overflowed."""
    return (sizes < 1 / EXTREME) | (sizes > EXTREME)


def has_extreme(sizes: Array) -> bool:
    """Tell whether any of a few sizes is extreme. On so few, Python is faster than NumPy."""
    return any(size < 1 / EXTREME or size > EXTREME for size in sizes.ravel().tolist())


def units_of(peaks: Array) -> Array:
    """Return powers of two that bring extreme sizes near 1, and 1 for the others. Dividing by them is exact."""
    if not has_extreme(peaks):
        return np.ones(peaks.shape)
    return np.where(is_extreme(peaks) & np.isfinite(peaks), np.ldexp(1.0, np.frexp(peaks)[1].clip(-1000, 1000)), 1.0)


def equilibration(magnitudes: Array) -> tuple[Array, Array]:
    """Return the factors of the rows and the columns that bring the nonzero entries nearest to 1.

    They fit the logarithms by least squares (Curtis and Reid, 1972), so the scaled matrix is the same in any units.
    """
    height, width = magnitudes.shape
    rows, columns = np.nonzero(magnitudes)
    weights = np.where(rows == columns, DIAGONAL_WEIGHT, 1.0)
    equations = np.zeros((len(rows), height + width))
    equations[np.arange(len(rows)), rows] = equations[np.arange(len(rows)), height + columns] = weights
    logarithms = np.linalg.lstsq(equations, -weights * np.log(np.abs(magnitudes[rows, columns])), rcond=None)[0]
    return np.exp(logarithms[:height]), np.exp(logarithms[height:])


def solve_small(matrix: Array, right: Array) -> Array:
    """Solve a small dense system whose rows and columns have any units, in the least squares if it is singular.

    ``right`` is a vector, or has one in each column.
    """
    if not np.isfinite(matrix).all():
        return np.full((matrix.shape[1], *right.shape[1:]), np.nan)
    if matrix.shape == (1, 1) and matrix[0, 0]:
        return right / float(matrix[0, 0])
    rows, columns = equilibration(matrix)
    scaled = np.linalg.lstsq(rows[:, None] * matrix * columns, (rows * right.T).T, rcond=None)[0]
    solution: Array = (columns * scaled.T).T
    return solution
