"""Firedrake's solver in the user's hands. Our iteration goes on until the user changes what only SNES obeys."""

from __future__ import annotations

from firedrake.petsc import PETSc

from .firedrake_solver import FiredrakeSolver

#: Firedrake sets these callbacks anew in each solve.
_OF_FIREDRAKE = ("__function__", "__jacobian__", "__objective__")


class ExposedSolver:
    """Compares the solver's settings with those that it was handed out with.

    Parameters
    ----------
    plain_solver
        The solver, set up for SNES.
    uses_ksp
        Whether our iteration solves with its KSP. Changes to that then count without SNES.
    """

    def __init__(self, plain_solver: FiredrakeSolver, uses_ksp: bool) -> None:
        self.plain_solver, self._uses_ksp = plain_solver, uses_ksp
        self._first, self._is_changed = self._settings(), False

    def is_changed(self) -> bool:
        """Tell whether the user has changed a setting, on any rank."""
        self._is_changed = self._is_changed or self.plain_solver.layout.anywhere(self._settings() != self._first)
        return self._is_changed

    def report(self, iterations: int) -> None:
        """Let the SNES tell of a solve that our iteration has made."""
        self.plain_solver.snes.setIterationNumber(iterations)
        self.plain_solver.snes.setConvergedReason(PETSc.SNES.ConvergedReason.CONVERGED_FNORM_RELATIVE)

    def _settings(self) -> str:
        """Return them as text, in which a callback stands by its identity."""
        solver, snes = self.plain_solver.solver, self.plain_solver.snes
        ksp, search = snes.ksp, snes.getLineSearch()
        options = {**solver.parameters, **PETSc.Options(solver.options_prefix).getAll()}
        settings = [
            {name: value for name, value in options.items() if name.startswith(("snes_", "npc_", "ksp_", "pc_"))},
            {name: value for name, value in snes.getDict().items() if name not in _OF_FIREDRAKE},
            (snes.getType(), snes.getTolerances(), snes.getDivergenceTolerance(), snes.getNormSchedule()),
            (snes.getMaxFunctionEvaluations(), snes.getMaxStepFailures(), snes.getMaxKSPFailures()),
            (snes.getUseEW(), snes.getUseMF(), snes.getUseFD(), snes.hasNPC(), snes.getErrorIfNotConverged()),
            (search.getType(), search.getTolerances(), search.getOrder(), ksp.handle, ksp.getTolerances()),
        ]
        if not self._uses_ksp:
            pc = ksp.pc
            context = pc.getPythonContext() if pc.getType() == "python" else None
            settings.append((ksp.getType(), ksp.getDict(), pc.handle, pc.getType(), context))
        return repr(settings)
