"""The start of a run, from a value that may miss its boundary data or a constraint."""

from __future__ import annotations

import warnings
from contextlib import suppress
from dataclasses import dataclass, replace

import firedrake as fd
import numpy as np

from ..numerics.coefficients import backward_euler_weights
from ..numerics.history import Array, History
from ..numerics.newton import ROUNDING
from ..schemes.one_leg import OneLegStep
from ..schemes.scheme import Scheme
from ..solvers.boundary import VIOLATION
from ..solvers.layout import Mask
from .state import State

#: The share of a step in which nothing evolves, but all that is inconsistent jumps.
INSTANT = 1e-6
#: A change in the first instant is a jump if it is this many times that in the second.
JUMP = 10
#: A rough start takes this many backward Euler steps, since the midpoint rule would carry its stiff modes along.
DAMPING_STEPS = 4
_UNDAMPED = (
    "The solution misses its Dirichlet data, and Langevin() damps nothing, so it will overshoot near the boundary. "
    "Start from a smooth field that meets the data, ramp the data, or take some short steps first."
)


def _is_jump(first: Array, second: Array, size: Array) -> Mask:
    """Mark the fields that jump, given their changes in the first and the second instant."""
    return first > JUMP * second + 100 * ROUNDING * size


@dataclass(frozen=True, eq=False)
class _Plan:
    """What was found out about one start value. The halves of an attempt follow the same plan."""

    state: State
    instant: float
    #: The entries that take the value at which they settle, and those values.
    settling: Mask | None
    settled: Array | None
    is_rough: bool
    has_guess: bool = False


class Start:
    """Takes the first step. It makes the start value consistent, and damps one that is rough."""

    def __init__(self, scheme: Scheme, one_leg: OneLegStep) -> None:
        self._scheme, self._one_leg, problem = scheme, one_leg, scheme.problem
        self._boundary, self._layout, self._trace, equation = (
            problem.boundary,
            problem.layout,
            problem.trace,
            problem.equation,
        )
        self._algebraic, self._unfiltered = (
            self._layout.mask(equation.algebraic),
            self._layout.mask(equation.unfiltered),
        )
        self._has_filtered = equation.algebraic != equation.unfiltered
        self._has_algebraic = bool(equation.algebraic)
        self._has_plain_mass = equation.has_plain_mass and not self._boundary.has_equations
        self._has_constraints = bool(equation.constraint_rows)
        #: Whether the bounds are known at the start. What ``before_solve`` sets is known only within a step.
        self._clips = "bounds" in problem.options and not (problem.data_of_bounds and "before_solve" in problem.options)
        self._plan: _Plan | None = None

    def __call__(self, state: State, time: float, step: float, accuracy: Array | None) -> History:
        """Return the history after the step from a single level."""
        if self._plan is None or self._plan.state is not state:
            self._plan = self._examined(state, time, step)
        try:
            return self._first_step(self._plan, time, step, accuracy)
        except fd.ConvergenceError:
            if not self._finds_guess(self._plan, time):
                raise
        return self._first_step(self._plan, time, step, accuracy)

    def _first_step(self, plan: _Plan, time: float, step: float, accuracy: Array | None) -> History:
        history, trace, values = plan.state.history, self._trace, plan.state.history.newest.values
        if plan.settling is not None and plan.settled is not None:
            values = trace.where(plan.settling, plan.settled, values)
        if self._has_algebraic and self._boundary.dirichlet:
            values = trace.where(
                self._algebraic & self._boundary.mask, trace.boundary_values(self._boundary, time), values
            )
        if self._clips:  # Else the jump onto the bounds would stay in the history, as a rate.
            clipped = np.where(self._boundary.mask, values, self._one_leg.solver.within_bounds(values))
            values = clipped if self._layout.anywhere((clipped != values).any()) else values
        if values is not history.newest.values:
            history = history.with_newest(values=values, scalars=self._scheme.scalars(values))
        scheme, damps = self._scheme, plan.is_rough and not self._scheme.takes_noise
        pieces = [step / DAMPING_STEPS] * DAMPING_STEPS if damps else [step]
        if accuracy is None and not plan.state.follows_start:
            pieces = max(pieces, scheme.first_steps(step), key=len)
        for i, piece in enumerate(pieces):
            is_damping = damps and i < DAMPING_STEPS
            weights = backward_euler_weights(piece) if is_damping else scheme.weights(history, piece, accuracy)
            history = scheme.advance(self._one_leg, history, weights, time + sum(pieces[:i]), accuracy)
        return history

    def _examined(self, state: State, time: float, step: float) -> _Plan:
        values = state.history.newest.values
        # Our own level meets the constraints. If every step is a start, as under operator splitting, the step does.
        is_own = values is state.imposed
        may_miss = self._has_constraints and not is_own and not state.follows_start
        may_jump = not self._has_plain_mass or (may_miss and not self._one_leg.meets_constraints(values, time, step))
        data_time, imposed = (time + INSTANT * step, None) if self._data_switch(time, step) else (time, state.imposed)
        # Step control restarts at a jump in the data, which an entry without a rate must follow at once.
        is_rough = self._boundary.is_violated(values, data_time, imposed) or (is_own and not self._has_plain_mass)
        # Any change of those data would be damped, so a gradient in them is right only if this run is too.
        is_rough |= self._boundary.is_at_rest_on_a_function(values, time)
        plan = _Plan(state, INSTANT * step, None, None, is_rough or state.is_rough)
        may_follow = imposed is None and not plan.is_rough
        if self._scheme.takes_noise:  # Damping would lower the variance, and a program may restart in every step.
            may_follow = self._misses_walls(values, data_time) or self._trace.is_on
        follows_data = may_follow and self._has_small_jump(values, data_time)
        try:
            return (
                self._settled(plan, time, may_jump, follows_data)
                if may_jump or follows_data or self._has_filtered
                else plan
            )
        except fd.ConvergenceError:
            # The user's solver may not suit so short a step. Damping serves nearly as well.
            return replace(plan, is_rough=True)

    def _misses_walls(self, values: Array, time: float) -> bool:
        """Tell whether a field under ``Dt`` misses its Dirichlet data, and warn if that shows beside its range."""
        if not self._boundary.dirichlet:
            return False
        layout, data, is_wall = self._layout, self._boundary.values(time), self._boundary.mask & ~self._algebraic
        gaps, sizes = layout.peaks((values - data) * is_wall, values)
        ends = [[(sign * values[field]).max(initial=-np.inf) for field in layout.fields] for sign in (1, -1)]
        gaps -= 100 * ROUNDING * sizes
        if (gaps > VIOLATION * layout.max(np.array(ends)).sum(axis=0)).any():
            warnings.warn(_UNDAMPED, RuntimeWarning, stacklevel=2)
        return bool((gaps > 0).any())

    def _data_switch(self, time: float, step: float) -> bool:
        """Tell whether the Dirichlet data jump just after ``time``, as those with ``t > time`` do."""
        if not self._boundary.dirichlet:
            return False
        now, first, second = (self._boundary.values(time + n * INSTANT * step) for n in range(3))
        jump, drift, size = self._layout.peaks(first - now, second - first, first)
        return bool(_is_jump(jump, drift, size).any())

    def _has_small_jump(self, values: Array, time: float) -> bool:
        """Tell whether a level misses the Dirichlet data, or may in a replay. A step would delay the jump."""
        if not self._boundary.dirichlet:
            return False
        size, gap = self._layout.peaks(values, (values - self._boundary.values(time)) * self._boundary.mask)
        return self._trace.is_on or bool((gap > 100 * ROUNDING * size).any())

    def _finds_guess(self, plan: _Plan, time: float) -> bool:
        """After a failed step, solve for the algebraic fields, which were only a guess. Tell if that is new."""
        if plan.has_guess or not self._has_algebraic:
            return False
        self._plan = plan = replace(plan, has_guess=True)
        with suppress(fd.ConvergenceError):
            _, second, settled = self._instants(plan, time)
            settling = self._unfiltered if plan.settling is None else self._unfiltered | plan.settling
            self._plan = replace(plan, settling=settling, settled=self._trace.where(self._unfiltered, second, settled))
        return self._plan is not plan

    def _settled(self, plan: _Plan, time: float, may_jump: bool, follows_data: bool) -> _Plan:
        values, free = plan.state.history.newest.values, ~self._algebraic & ~self._boundary.mask
        first, second, settled = self._instants(plan, time)
        jump, drift, size = self._layout.peaks(
            (settled - values) * free, (second - first) * free, np.maximum(abs(values), abs(settled))
        )
        jumps = _is_jump(jump, drift, size) & may_jump
        settling: Mask | None = None
        if follows_data or jumps.any():
            settling = ~self._unfiltered
        elif self._has_filtered:
            settling = self._algebraic & ~self._unfiltered
        return replace(
            plan,
            settling=settling,
            settled=settled,
            is_rough=plan.is_rough or bool((jumps & (jump > VIOLATION * size)).any()),
        )

    def _instants(self, plan: _Plan, time: float) -> tuple[Array, Array, Array]:
        """Return the levels after one instant and after two, and their extrapolation back to ``time``."""
        weights = replace(backward_euler_weights(plan.instant), is_instant=True)
        history = self._one_leg(plan.state.history, weights, time)
        first, second = history.newest.values, self._one_leg(history, weights, time + plan.instant).newest.values
        return first, second, self._trace.combine([(2.0, first), (-1.0, second)])
