"""The user's ``before_solve``, and the data that it sets for what holds at the end of a step."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

from ..solvers.assembly import Watch
from ..solvers.bounds import data_in
from ..solvers.problem import Step
from ..solvers.step_solver import StepSolver
from .semidiscretization import Semidiscretization


class BeforeSolve:
    """Calls the user's function at ``t_β``. If that sets boundary data, a constraint or a bound, also at the end."""

    def __init__(self, function: Callable[[float], object], solver: StepSolver) -> None:
        self._function, self._sets_end_data = function, False
        symbols = solver.form.symbols
        self._constraints = Watch.of_integrals(solver.form.constraints, (*symbols.unknowns, *symbols.varying))
        self._bounds, self._sets_bounds = Watch(data_in(solver.options.get("bounds", ())), []), False

    def __call__(self, step: Step, time: float, solver: StepSolver) -> Step:
        """Return the step from ``time``, with the data of its end. All other data are left at ``t_β``."""
        layout, rows = solver.layout, solver.form.equation.constraint_rows
        stage_time, end_time = time + step.weights.stage_offset, time + step.weights.step
        self._bounds.changed()
        if not self._sets_end_data:
            self._constraints.changed()
            self._function(stage_time)
            self._note_bounds(solver)
            has_changed = (solver.boundary_values(end_time) != step.boundary_values).any()
            self._sets_end_data = layout.anywhere(has_changed or self._constraints.changed()) or self._sets_bounds
            if not self._sets_end_data:
                return step
        self._function(end_time)
        self._note_bounds(solver)
        if self._sets_bounds:
            solver.keep_bounds()
        step = replace(step, boundary_values=solver.boundary_values(end_time))
        if not rows:
            self._function(stage_time)
            return step
        at_end = solver.probe(step, step.current)
        self._function(stage_time)
        return replace(step, constraint_shift=(at_end - solver.probe(step, step.current)) * layout.mask(rows))

    def _note_bounds(self, solver: StepSolver) -> None:
        if "bounds" in solver.options and not self._sets_bounds:
            self._sets_bounds = solver.layout.anywhere(self._bounds.changed())


def changes_data(problem: Semidiscretization, present: float, other: float) -> bool:
    """Tell whether ``before_solve`` sets other data at another time than the ``present`` one, where it leaves them."""
    if (function := problem.options.get("before_solve")) is None:
        return False
    watch = Watch(
        problem.coefficients() + problem.data_of_bounds,
        [problem.layout.V.mesh()],
        [problem.equation.u, problem.equation.t],
    )
    watch.changed()
    function(other)
    has_changed = problem.layout.anywhere(watch.changed())
    function(present)
    return has_changed
