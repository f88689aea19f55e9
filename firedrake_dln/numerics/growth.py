"""The search for a growing mode of ``M u' + J u = 0``, by Davidson's method on the preconditioned pencil.

Both matrices act through the inverse of the step's matrix. That may be out of date, or lack the explicit terms: it then
slows the search, but does not move the eigenvalues.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import eig

from .history import Array

#: The vectors of a search. It goes on to the second number while a mode seems to grow but has not converged.
VECTORS, MOST_VECTORS = 6, 14
#: A residual below the first share of the growth ends the search, and one below the second confirms the growth.
CONVERGED, CONFIRMED = 0.1, 0.5
#: Finite differences cannot tell growth below the first share of the frequency, or the second of the inverse step.
LEAST_GROWTH, LEAST_STEP_GROWTH = 1e-3, 1e-4
#: Larger eigenvalues, in units of the inverse step, belong to algebraic equations.
INFINITE = 1e6


class Mode(NamedTuple):
    """An eigenvalue with a positive real part, and the real and imaginary parts of its vector."""

    eigenvalue: complex
    parts: Array
    is_confirmed: bool


def fastest_mode(
    images: Callable[[Array], tuple[Array, Array]],
    first: Array,
    weights: Array,
    evolves: NDArray[np.bool_],
    total: Callable[[Array], Array],
    components: Sequence[slice],
    most_vectors: int = MOST_VECTORS,
) -> Mode | None:
    """Return the growing mode that limits the step most, if one is found.

    Parameters
    ----------
    images
        Takes a vector, and returns its preconditioned products with ``J`` and with ``M``.
    first, weights
        The vector to start from, and the factor of each entry in the norm.
    evolves
        Marks the entries that are not algebraic. The search measures only these, and the confirmation all.
    total
        Adds numbers over the ranks.
    components
        The entries of each component of the unknown.
    most_vectors
        The limit of the search. At no more than `VECTORS` nothing is confirmed.
    """
    # Rows that are never written take no memory.
    all_basis, all_rows = np.empty((most_vectors, first.size)), np.empty((2 * most_vectors, first.size))
    projections, gram = np.zeros((most_vectors, 2 * most_vectors)), np.zeros((2 * most_vectors, 2 * most_vectors))
    basis, vector, squares = all_basis[:0], first, (weights * evolves) ** 2
    growing: list[_RitzPair] = []
    for size in range(1, most_vectors + 1):
        if (vector := _orthonormal(vector, basis, squares, total)) is None:  # type: ignore[assignment]
            break
        basis, rows, new = all_basis[:size], all_rows[: 2 * size], slice(2 * size - 2, 2 * size)
        basis[-1], (rows[-2], rows[-1]) = vector, images(vector)
        weighted = [part * squares for part in (rows[-2], rows[-1], vector)]
        products = total(np.concatenate([*(rows @ w for w in weighted), *(basis @ w for w in weighted[:2])]))
        if not np.isfinite(products).all():
            return None
        of_rows, of_basis = products[: 6 * size].reshape(3, -1), products[6 * size :].reshape(2, -1)
        gram[new, : 2 * size], gram[: 2 * size, new] = of_rows[:2], of_rows[:2].T
        projections[size - 1, : 2 * size], projections[:size, new] = of_rows[2], of_basis.T
        pairs = _ritz_pairs(projections[:size, : 2 * size], gram[: 2 * size, : 2 * size])
        growing = [p for p in pairs if p.value.real > max(LEAST_GROWTH * abs(p.value), LEAST_STEP_GROWTH)]
        is_settled = all(p.is_within(CONVERGED) for p in growing)
        if size >= VECTORS and is_settled:
            break
        open_pairs = [p for p in pairs if p.residual > LEAST_GROWTH * CONVERGED * max(abs(p.value), 1.0)]
        target = max(open_pairs, key=lambda p: p.value.real, default=None)
        vector = rows[-1] if target is None else (target.combination.real + target.combination.imag) @ rows

    def norms(vector: Array) -> Array:
        return np.sqrt(total(np.array([np.linalg.norm((vector * weights)[part]) ** 2 for part in components])))

    growing.sort(key=lambda p: (p.is_within(CONFIRMED), abs(p.value)), reverse=True)

    def mode_of(pair: _RitzPair, is_confirmed: bool) -> Mode:
        return Mode(pair.value, np.array([pair.vector.real, pair.vector.imag]) @ basis, is_confirmed)

    candidates = (mode_of(p, True) for p in growing if most_vectors > VECTORS and p.is_within(CONFIRMED))
    confirmed = next((mode for mode in candidates if _holds_in_each_component(mode, images, norms, components)), None)
    return confirmed or (mode_of(growing[0], False) if growing else None)


def _holds_in_each_component(
    mode: Mode,
    images: Callable[[Array], tuple[Array, Array]],
    norms: Callable[[Array], Array],
    components: Sequence[slice],
) -> bool:
    """Tell whether the residual is small beside each component's own part, once those where it is not are dropped.

    A small residual in one norm proves nothing: in a wave, a displacement too small to count can feign any growth of
    the velocity. Nor does a sum of the search's images, in which the errors of the solves may cancel the residual.
    This test does not depend on the components' units.
    """
    parts, is_kept = mode.parts.copy(), np.full(len(components), True)
    while is_kept.any():
        force, inertia = images(parts[0])
        if mode.eigenvalue.imag:
            force, inertia = (a + 1j * b for a, b in zip((force, inertia), images(parts[1]), strict=True))
        residuals, sizes = norms(force + mode.eigenvalue * inertia), norms(inertia)
        is_off = is_kept & ~(residuals <= CONFIRMED * mode.eigenvalue.real * sizes)
        if not is_off.any():
            return bool(sizes[is_kept].any())
        is_kept &= ~is_off
        for i in np.flatnonzero(is_off).tolist():
            parts[:, components[i]] = 0
    return False


class _RitzPair(NamedTuple):
    value: complex
    vector: Array
    #: The weights of the images in the residual, and the change of the value that would cancel a residual of that size.
    combination: Array
    residual: float

    def is_within(self, share: float) -> bool:
        return self.residual <= share * self.value.real


def _ritz_pairs(projections: Array, gram: Array) -> list[_RitzPair]:
    """Return the finite ones. The images of ``J`` and of ``M`` take turns in the columns."""
    values, vectors = eig(-projections[:, ::2], projections[:, 1::2])
    pairs = []
    for value, vector in zip(values, vectors.T, strict=True):
        if abs(value) < INFINITE and value.imag >= 0:
            combination = np.ravel([vector, value * vector], order="F")
            left, unit = abs(combination.conj() @ gram @ combination), abs(vector.conj() @ gram[1::2, 1::2] @ vector)
            pairs.append(_RitzPair(complex(value), vector, combination, math.sqrt(left / unit) if unit else math.inf))
    return pairs


def _orthonormal(vector: Array, basis: Array, squares: Array, total: Callable[[Array], Array]) -> Array | None:
    """Return what a vector adds to a basis, or None if that is only rounding. ``squares`` weigh the product."""
    lengths = []
    for _ in range(3):
        weighted = vector * squares
        *parts, square = total(np.append(basis @ weighted, weighted @ vector))
        lengths.append(math.sqrt(square))
        vector = vector - np.array(parts) @ basis
    return vector / lengths[-1] if 1e-6 * lengths[0] < lengths[-1] < math.inf else None
