"""Verification of the levels that our own iteration has not found: those of SNES, and of SAV's sum."""

from __future__ import annotations

from collections.abc import Callable

import firedrake as fd
import numpy as np

from ..numerics.history import Array
from .bounds import Bounds
from .layout import Mask
from .problem import Candidate, NullVectors, Residual, Step, VerificationError
from .snes import Snes
from .verification import UNRESOLVED, Effort, Verification

#: SNES takes an entry that is near a bound for one on it. Within this fraction of the field that does no harm.
AT_BOUND = 1e-7


class LevelCheck:
    """Evaluates a level's residual, and has it verified. ``unseen`` marks the rows that ``residual`` lacks."""

    def __init__(
        self,
        residual: Residual,
        verification: Verification,
        bounds: Bounds | None,
        unseen: Mask,
        null_vectors: Callable[[], NullVectors],
    ) -> None:
        self.residual, self._verification, self._bounds = residual, verification, bounds
        self._unseen, self._null_vectors = unseen, null_vectors

    def __call__(self, candidate: Candidate, fraction: float | None, most_hidden: float = UNRESOLVED) -> Array:
        """Return the level, or raise ``VerificationError``. ``fraction`` is as for `Verification`."""
        with np.errstate(all="ignore"):
            residual = self.residual(*candidate)
            residual[self._unseen] = 0
            if self._bounds is not None:
                residual = self._bounds.forces(candidate.new, residual)
                residual[
                    self._bounds.active_set(candidate.new, residual, self._bounds.margin(candidate.new, AT_BOUND))
                ] = 0
            report = self._verification(candidate, residual, self._null_vectors(), fraction)
            if not report.passed:
                report = self._verification(candidate, residual, self._null_vectors(), fraction, Effort.MEASURED)
            if not report.passed or report.hidden.max() > most_hidden:
                cause = "Its terms differ by many orders of magnitude." if report.passed else "The solve stopped early."
                raise VerificationError(self._verification.failure(candidate, report, residual, cause))
        return candidate.new


class VerifiedSnes:
    """SNES, with a second try from a level that fails verification."""

    def __init__(self, snes: Snes, check: LevelCheck, fraction: float, has_plain_residual: bool) -> None:
        self._snes, self._check, self._fraction, self._has_plain_residual = snes, check, fraction, has_plain_residual
        self.plain_solver, self.invalidate_jacobian = snes.plain_solver, snes.invalidate_jacobian

    def solve(self, step: Step, guess: Array, load: Array | None = None) -> Array:
        """Return the new level, from a guess that has the Dirichlet values."""
        new, residual = self._snes.solve(step, guess, load), self._check.residual
        try:
            return self._verified(Candidate(step, new, load))
        except VerificationError as error:
            self.invalidate_jacobian()
            was_by_kernels, residual.by_kernels = residual.by_kernels, True
            try:
                return self._verified(Candidate(step, self._snes.solve(step, new, load), load))
            except fd.ConvergenceError:
                raise error from None
            finally:
                residual.by_kernels = was_by_kernels

    def _verified(self, candidate: Candidate) -> Array:
        is_direct = self.plain_solver.snes.ksp.pc.getType() in ("lu", "cholesky")
        is_plain = self._has_plain_residual or self._check.residual.by_kernels
        return self._check(candidate, self._fraction, UNRESOLVED if is_direct and is_plain else 0.0)
