"""The start of a run, from a value that may miss its boundary data or a constraint."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

import firedrake as fd
import numpy as np

from ..forms.equation import Equation
from ..numerics.coefficients import Weights, backward_euler_weights
from ..numerics.history import Array, History
from ..numerics.newton import ROUNDING
from ..solvers.boundary import VIOLATION, Boundary
from ..solvers.layout import Layout, Mask
from ..solvers.problem import Solver

#: The share of a step in which nothing evolves, but all that is inconsistent jumps.
INSTANT = 1e-6
#: A change in the first instant is a jump if it is this many times that in the second.
JUMP = 10
#: A rough start takes this many backward Euler steps, since the midpoint rule would carry its stiff modes along.
DAMPING_STEPS = 4
#: Takes a history, the weights of a step and its time, and returns the history after it.
TakeStep = Callable[[History, Weights, float], History]


@dataclass(frozen=True, eq=False)
class _Plan:
    """What was found out about one start value. Each attempt from it, and the tape, follow the same plan."""

    start: History
    instant: float
    #: The entries that take the value at which they settle, and those values.
    settling: Mask | None
    settled: Array | None
    is_rough: bool
    has_guess: bool = False


class Start:
    """Makes a start value consistent, and tells whether it needs damping."""

    def __init__(self, equation: Equation, boundary: Boundary, layout: Layout) -> None:
        self._boundary, self._layout = boundary, layout
        self._algebraic, self._unfiltered = layout.mask(equation.algebraic), layout.mask(equation.unfiltered)
        self._has_filtered = equation.algebraic != equation.unfiltered
        self._has_algebraic = bool(equation.algebraic)
        self._has_plain_mass = equation.has_plain_mass and not boundary.has_equations
        self._has_constraints = bool(equation.constraint_rows)
        self._plan: _Plan | None = None
        #: The last level that was accepted, or the first boundary data; and whether it came from a start.
        self._last: Array | None = None
        self._follows_start = False

    def note(self, values: Array | None, *, follows_start: bool = False) -> None:
        """Take note of the last boundary data imposed, as part of a level. None says that the data may have jumped."""
        self._last, self._follows_start, self._plan = values, follows_start, None

    def plan(
        self, start: History, time: float, step: float, take_step: TakeStep, meets_constraints: Callable[[], bool]
    ) -> None:
        """Examine a start value, unless that has been done."""
        if self._plan is not None and self._plan.start is start:
            return
        values, instant = start.newest.values, INSTANT * step
        # Our own level meets the constraints. If every step is a start, as under operator splitting, the step does.
        is_own = values is self._last
        may_miss = self._has_constraints and not is_own and not self._follows_start
        may_jump = not self._has_plain_mass or (may_miss and not meets_constraints())
        # Step control restarts at a jump in the data, which an entry without a rate must follow at once.
        is_rough = self._boundary.is_violated(values, time, self._last) or (is_own and not self._has_plain_mass)
        plan = _Plan(start, instant, None, None, is_rough)
        if may_jump or self._has_filtered:
            try:
                plan = self._settled(plan, time, take_step, may_jump)
            except fd.ConvergenceError:
                # The user's solver may not suit so short a step. Damping serves nearly as well.
                plan = replace(plan, is_rough=True)
        self._plan = plan

    def finds_guess(self, time: float, take_step: TakeStep) -> bool:
        """After a failed step, solve for the algebraic fields, which were only a guess. Tell if that is new."""
        plan = self._plan
        assert plan is not None
        if plan.has_guess or not self._has_algebraic:
            return False
        self._plan = plan = replace(plan, has_guess=True)
        with suppress(fd.ConvergenceError):
            first, second = self._instants(plan.start, time, plan.instant, take_step)
            settling = self._unfiltered if plan.settling is None else self._unfiltered | plan.settling
            self._plan = replace(
                plan, settling=settling, settled=np.where(self._unfiltered, second, 2 * first - second)
            )
        return self._plan is not plan

    def _settled(self, plan: _Plan, time: float, take_step: TakeStep, may_jump: bool) -> _Plan:
        values, free = plan.start.newest.values, ~self._algebraic & ~self._boundary.mask
        first, second = self._instants(plan.start, time, plan.instant, take_step)
        settled = 2 * first - second
        jump, drift, size = self._layout.peaks(
            (settled - values) * free, (second - first) * free, np.maximum(abs(values), abs(settled))
        )
        jumps = (jump > JUMP * drift + 100 * ROUNDING * size) & may_jump
        settling = (
            ~self._unfiltered if jumps.any() else self._algebraic & ~self._unfiltered if self._has_filtered else None
        )
        return replace(
            plan,
            settling=settling,
            settled=settled,
            is_rough=plan.is_rough or bool((jumps & (jump > VIOLATION * size)).any()),
        )

    def consistent(self, history: History, time: float, take_step: TakeStep, solver: Solver) -> Array:
        """Return the start value, with those entries corrected that would have an effect."""
        plan, values = self._plan, history.newest.values
        assert plan is not None

        def replaced(entries: Mask, by: Array) -> Array:
            return solver.layout.combine([(1.0 - entries, values), (1.0 * entries, by)])

        if plan.settling is not None and plan.settled is not None:
            settled = plan.settled
            if solver.records:
                first, second = self._instants(history, time, plan.instant, take_step)
                settled = solver.layout.combine([(2.0, first), (-1.0, second)])
            values = replaced(plan.settling, settled)
        if self._has_algebraic and self._boundary.dirichlet:
            values = replaced(self._algebraic & self._boundary.mask, solver.boundary_values(time))
        return values

    def damping_weights(self, step: float) -> list[Weights]:
        """Return the steps that stand in for the first one, if the start is rough."""
        assert self._plan is not None
        return [backward_euler_weights(step / DAMPING_STEPS)] * DAMPING_STEPS if self._plan.is_rough else []

    @staticmethod
    def _instants(start: History, time: float, instant: float, take_step: TakeStep) -> tuple[Array, Array]:
        weights = replace(backward_euler_weights(instant), is_instant=True)
        first = take_step(start, weights, time)
        return first.newest.values, take_step(first, weights, time + instant).newest.values
