"""GMRES on the preconditioned residual, in a scaled norm, as CVODE uses it.

That residual estimates the error of the solution, so with a scale for each field no choice of units changes the work.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg.lapack import dgels

from .history import Array

#: PETSc's default.
RESTART = 30
#: A vector that loses this much in the orthogonalization gets a second one.
REORTHOGONALIZED = 1e-2
#: A new direction below this fraction of the operator is only the error of applying it.
INVARIANT = 1e-6


def gmres(
    operator: Callable[[Array], Array],
    first: Array,
    scales: Array | float,
    total: Callable[[Array], Array],
    rtol: float,
    limit: int,
) -> tuple[Array, float, int]:
    """Solve ``operator(x) = first``, where both hold the preconditioner.

    Parameters
    ----------
    operator, first
        The preconditioned matrix and right side.
    scales
        The size of each entry that counts as 1.
    total
        Adds numbers over the ranks.
    rtol, limit
        It stops once the residual is this fraction of the solution, or after this many iterations.

    Returns
    -------
    The solution, the fraction that the residual has reached, and the iterations.
    """

    def norm(vector: Array) -> float:
        return math.sqrt(total(np.array([vector @ vector]))[0])

    residual, solution, count = first / scales, np.zeros_like(first), 0
    basis = np.empty((min(limit, RESTART) + 1, first.size))
    size, settled = norm(residual), 0.0
    reached = math.inf if size else 0.0
    while reached > rtol and count < limit and math.isfinite(size):
        np.divide(residual, size, out=basis[0])
        hessenberg, right = np.zeros((RESTART + 1, RESTART)), np.zeros(RESTART + 1)
        right[0] = size
        for k in range(1, min(RESTART, limit - count) + 1):
            vector = np.divide(operator(basis[k - 1] * scales), scales, out=basis[k])
            for _ in range(2):
                parts = total(basis[:k] @ vector)
                vector -= parts @ basis[:k]
                hessenberg[:k, k - 1] += parts
                hessenberg[k, k - 1] = length = norm(vector)
                if length > REORTHOGONALIZED * math.hypot(*parts):
                    break
            count += 1
            if not math.isfinite(length):
                return first, math.inf, count
            vector *= 1 / (length or 1.0)
            weights = _least_squares(hessenberg[: k + 1, :k], right[: k + 1])
            left = right[: k + 1] - hessenberg[: k + 1, :k] @ weights
            size, reach = math.hypot(*left), max(math.hypot(*weights), settled)
            reached = size / reach if reach else math.inf
            if reached <= rtol or not length:
                break
        solution += weights @ basis[:k]
        residual = left @ basis[: k + 1]
        settled = norm(solution) if reached > rtol else 0.0
    # The last residual is itself a correction, for free. It makes exact what the preconditioner solves exactly.
    return (solution + residual) * scales, reached, count


def _least_squares(matrix: Array, right: Array) -> Array:
    """Solve by LAPACK's QR, which is far faster than NumPy's way, unless the matrix is singular."""
    _, solution, failure = dgels(matrix, right)
    return np.linalg.lstsq(matrix, right, rcond=None)[0] if failure else solution[:-1]


def ritz_values(
    operator: Callable[[Array], Array], first: Array, total: Callable[[Array], Array], count: int
) -> list[complex]:
    """Return the eigenvalues that at most ``count`` steps of Arnoldi's method find. ``total`` adds over the ranks."""
    basis, hessenberg, vector, size = np.empty((count, first.size)), np.zeros((count + 1, count)), first, 0
    length = math.sqrt(total(np.array([vector @ vector]))[0])
    while size < count and length > INVARIANT * np.abs(hessenberg).max():
        basis[size] = vector / length
        vector, size = operator(basis[size]), size + 1
        for _ in range(2):
            parts = total(basis[:size] @ vector)
            vector = vector - parts @ basis[:size]
            hessenberg[:size, size - 1] += parts
        hessenberg[size, size - 1] = length = math.sqrt(total(np.array([vector @ vector]))[0])
    return np.linalg.eigvals(hessenberg[:size, :size]).astype(complex).tolist() if np.isfinite(hessenberg).all() else []
