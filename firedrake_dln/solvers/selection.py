"""The choice among the tuned solver, Firedrake's own, and the one that tapes."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import cached_property
from typing import Any

import firedrake as fd

from ..forms.step import StepForm
from ..numerics.history import Array
from . import tuned
from .boundary import Boundary
from .layout import Layout
from .options import asks_for_firedrake_solver
from .problem import Step, Work
from .standard import StandardSolver
from .taping import TapedLayout, TapedSolver


class StepSolver:
    """Solves a step form with the solver that suits it, and with more robust ones if a fixed step fails."""

    def __init__(
        self, form: StepForm, boundary: Boundary, layout: Layout, options: Mapping[str, Any], work: Work
    ) -> None:
        self.form = form
        self._boundary, self._layout, self._options, self._work = boundary, layout, options, work
        self._is_taping = False
        self._solver: StandardSolver | tuned.TunedSolver
        if asks_for_firedrake_solver(options) or not tuned.supports(form, boundary):
            self._solver = StandardSolver(form, boundary, layout, options, work)
        else:
            self._solver = tuned.TunedSolver(form, boundary, layout, options.get("form_compiler_parameters"), work)

    def rebuild(self, form: StepForm) -> None:
        """Go over to another form of the same equation."""
        was_standard = isinstance(self._solver, StandardSolver)
        for cached in ("_taped_solver", "_line_search"):
            vars(self).pop(cached, None)
        StepSolver.__init__(self, form, self._boundary, self._layout, self._options, self._work)
        if was_standard:
            self.use_standard()

    def use_standard(self) -> fd.NonlinearVariationalSolver:
        """Return Firedrake's solver, and use it from now on."""
        if not isinstance(self._solver, StandardSolver):
            self._solver = StandardSolver(self.form, self._boundary, self._layout, self._options, self._work)
        return self._solver.solver

    def invalidate_jacobian(self) -> None:
        """Have the Jacobian assembled afresh at the next solve."""
        self._solver.invalidate_jacobian()

    @property
    def layout(self) -> Layout:
        """The layout through which a step must read, combine and write levels."""
        return self.taped_layout if self._is_taping else self._layout

    @cached_property
    def taped_layout(self) -> TapedLayout:
        """The layout that records."""
        return TapedLayout(self._layout.V)

    @property
    def is_taping(self) -> bool:
        """Whether an accepted step is being repeated for the tape."""
        return self._is_taping

    @contextmanager
    def taping(self) -> Iterator[None]:
        """Record what happens inside."""
        for name, present in (("bounds", "bounds" in self._options), ("an EquationBC", self._boundary.has_equations)):
            if present:
                raise NotImplementedError(f"firedrake.adjoint cannot tape a step with {name}. Stop annotating first.")
        self._is_taping = True
        try:
            yield
        finally:
            self._is_taping = False

    def boundary_values(self, time: float) -> Array:
        """Return the Dirichlet values at ``time``."""
        return self._taped_solver.boundary_values(time) if self._is_taping else self._boundary.values(time)

    def within_bounds(self, values: Array) -> Array:
        """Return ``values`` clipped to the user's bounds."""
        return self._solver.within_bounds(values) if isinstance(self._solver, StandardSolver) else values

    def solve(self, step: Step, guess: Array, load: Array | None = None) -> Array:
        """Return the level at which the residual plus ``load`` vanishes, or raise ``ConvergenceError``."""
        if self._is_taping:
            return self._taped_solver.solve(step)
        solver = self._solver
        if step.accuracy is not None:  # Under step control a shorter step is the cheapest cure.
            return solver.solve(step, guess, load)
        if guess is not step.current:
            with suppress(fd.ConvergenceError):
                return solver.solve(step, guess, load)
        if isinstance(solver, StandardSolver):
            return solver.solve(step, step.current, load)
        with suppress(fd.ConvergenceError):
            return solver.solve(step, step.current, load)
        with suppress(fd.ConvergenceError):
            return solver.solve_by_continuation(step, load)
        return self._line_search.solve(step, step.current, load)

    @cached_property
    def _line_search(self) -> StandardSolver:
        parameters = {"snes_linesearch_type": "bt", "snes_rtol": 1e-10}
        options = {**self._options, "solver_parameters": parameters, "constant_jacobian": False}
        return StandardSolver(self.form, self._boundary, self._layout, options, self._work)

    @cached_property
    def _taped_solver(self) -> TapedSolver:
        return TapedSolver(self.form, self._boundary, self.taped_layout, self._options)
