"""BDF of order 1 to 5, with a free energy that never rises.

No BDF above order 2 has an energy law. Modified DLN at θ = 1 has one in the free energy itself:

    E(u[n+1]) - E(u[n]) = -‖u[n+1] - u[n]‖² / k.

So a BDF step stands only if ``E`` has not risen, and else that step is taken in its place.

Nor is BDF stable on all sequences of steps, and the user's own may be any. There `zero_stability` limits the order,
and TR-BDF2 takes the steps on which it admits none.
"""

from __future__ import annotations

import logging
import math
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral

import firedrake as fd
import numpy as np

from ..numerics import bdf
from ..numerics.bdf import HIGHEST_ORDER
from ..numerics.coefficients import Weights, dln_weights, lagrange_weights
from ..numerics.controllers import MultistepController
from ..numerics.history import Array, History
from ..numerics.order_selection import best_weights, needs_midpoint_rule
from ..numerics.zero_stability import MIDPOINT_SHARE, admitted_weights, thinned, with_amplification
from ..solvers.assembly import Watch
from .before_solve import changes_data
from .energy_balance import Balance
from .free_energy import FreeEnergyOfLevels, Sources
from .modified import ModifiedDLN, ModifiedScheme
from .one_leg import OneLegStep
from .oscillations import Oscillations
from .predictor import LONG_STEP
from .scheme import Method, Scheme

logger = logging.getLogger("firedrake_dln")
#: A change of the energy below the first share of it is rounding. A rise by modified DLN above the second share of
#: the largest energy shows that the law does not cover the form.
SAME_ENERGY, NO_LAW = 1e-13, 1e-9
#: The predictor of one of the user's steps does not reach back over a step this many times shorter.
PREDICTOR_REACH = 20
#: A first step of the user's is taken in so many pieces, each longer by this factor, while the order climbs.
FIRST_PIECES, PIECE_GROWTH = 10, 1.5


class VariableOrderScheme(Scheme):
    """Starts by the midpoint rule, and then takes the order whose estimated error is least."""

    controller = MultistepController()
    #: Its steps grow sooner than those of modified DLN, so each must be better for a run to end as near.
    tolerance_share = 0.6

    def set_up(self) -> None:
        """Prepare the test of the energy, if there is one."""
        self.has_law = bool(self.problem.equation.energies)
        self._data = Watch(self.problem.equation.coefficients(), [], [self.problem.equation.u, self.problem.equation.t])
        self._is_uncovered, self._largest, self._oscillations = False, 0.0, Oscillations(self.problem)
        self._has_inertia = any(not energy.kinetic.empty() for energy in self.problem.equation.energies)
        #: The last history whose BDF step has been replaced, with the one that this step gave.
        self._replaced: tuple[History, History] | None = None
        equation = self.problem.equation
        constraints = [f for term in equation.terms if equation.is_constraint(f := term.integrand())]
        #: The data of what holds on each level.
        self._end_data = Watch([*constraints, *self.problem.boundary.coefficients()], [], [equation.u, equation.t])
        self._end_data.changed()

    def weights(self, history: History, step: float, accuracy: Array | None) -> Weights:
        """Return those of the best order, or the midpoint rule's if no BDF will do."""
        if needs_midpoint_rule(history, accuracy) and self.method.max_order > 1:
            return dln_weights(1.0, step, 0.0)
        highest = self._oscillations.highest_order(step, history.newest.order, self.method.max_order)
        if self.must_damp and accuracy is not None:  # Above order 2 a stiff mode may keep 0.7 of itself in each step.
            highest = min(highest, 2)
        return best_weights(history, step, accuracy, highest, self.problem.layout, self.problem.evolving_fields)

    def first_steps(self, step: float) -> list[float]:
        """Return pieces that grow, so that the low orders of the start leave next to no error."""
        pieces = PIECE_GROWTH ** np.arange(FIRST_PIECES if self.method.max_order > 2 else 1)
        return (pieces * step / pieces.sum()).tolist()

    def predictor(self, one_leg: OneLegStep, history: History, weights: Weights, is_controlled: bool) -> Array:
        """Return the polynomial through one more level than the step uses."""
        if weights.is_instant or (not is_controlled and weights.step > 1.5 * LONG_STEP * history.newest.step):
            return history.newest.values
        nodes = history.offsets()[-weights.order - 1 :]
        while not is_controlled and len(nodes) > 1 and PREDICTOR_REACH * min(np.diff(nodes)) < weights.step:
            nodes = nodes[1:]
        return self.problem.trace.combine(history.weighted(lagrange_weights(nodes, weights.step)))

    def advance(
        self, one_leg: OneLegStep, history: History, weights: Weights, time: float, accuracy: Array | None
    ) -> History:
        """Take the step. Where the midpoint rule stands in for BDF, BDF2 ends the step, to damp stiff modes."""
        if accuracy is not None:
            return self._tested_step(one_leg, history, weights, time, accuracy)
        history = thinned(history, weights.step)
        # Data that the user has set for the end of the step do not hold within it.
        is_set_by_hand = self.problem.layout.anywhere(self._end_data.changed())
        if "bounds" in self.problem.options and len(history) > 1:
            is_set_by_hand |= self.problem.layout.anywhere(one_leg.solver.outside_bounds(history.newest.values).any())
            if weights.is_fully_implicit and weights.order > 1:
                weights = self._across_kinks(one_leg, history, weights)
        if len(history) > 1 and not weights.is_fully_implicit and not is_set_by_hand:
            first = MIDPOINT_SHARE * weights.step
            history = self._tested_step(one_leg, history, dln_weights(1.0, first, 0.0), time, None)
            weights, time = bdf.bdf_weights(history, weights.step - first, 2), time + first
        history = self._tested_step(one_leg, history, weights, time, None)
        self._end_data.changed()  # What before_solve sets is right at any time.
        return history

    def _across_kinks(self, one_leg: OneLegStep, history: History, weights: Weights) -> Weights:
        """Return weights that do not turn the push of a bound into a rate, which would throw the solution off it."""
        solver, step, levels = one_leg.solver, weights.step, history.last_values(weights.order)
        midpoint = dln_weights(1.0, step, 0.0)
        *were_outside, is_outside = map(solver.outside_bounds, levels)
        if self.problem.layout.anywhere((np.any(were_outside, axis=0) & ~is_outside).any()):
            return midpoint
        if weights.order > 2 and solver.changes_contact(levels):
            return admitted_weights(history, step, 2) or midpoint
        return weights

    def _tested_step(
        self, one_leg: OneLegStep, history: History, weights: Weights, time: float, accuracy: Array | None
    ) -> History:
        """Take the BDF step, or else the one that lowers the energy."""
        self._time, self._stage_time = time, time + weights.stage_offset
        try:
            proposed = _step_by(one_leg, history, weights, time, accuracy)
        except fd.ConvergenceError:
            # Step control has a cheaper cure.
            if accuracy is not None or not self._is_law_in_force(
                history, self.problem.boundary.values(time + weights.step)
            ):
                raise
            return _step_by(self._stable_step, history, dln_weights(1.0, weights.step, 0.0), time, None)
        # Only now has before_solve set this step's data.
        has_law = self._is_law_in_force(history, one_leg.last.boundary_values)
        if has_law and not self._has_inertia:  # A gradient flow has a real spectrum.
            self._oscillations.rule_out()
        elif len(history) > 2 and self.method.max_order > 2 and weights.is_fully_implicit:
            error = self.local_error(proposed) if accuracy is None and weights.order > 2 else None
            self._oscillations.follow(one_leg, proposed.newest.values, error)
        return self._not_rising(history, proposed, time, accuracy) if has_law else proposed

    def _not_rising(self, history: History, proposed: History, time: float, accuracy: Array | None) -> History:
        before, after = self._energy(history.newest.values, proposed.newest.values)
        self._largest, limit = max(self._largest, abs(before)), before + SAME_ENERGY * abs(before)
        if after <= limit:
            return proposed
        if math.isfinite(after) and changes_data(self.problem, self._stage_time, time + proposed.newest.step / 2):
            return proposed  # Data that change within the step do work, like those that hold the time.
        last_solve = self.problem.last_solve
        stable, energy = self._lowest_stable_step(history, proposed.newest.step, time, accuracy, limit)
        self._is_uncovered = energy > limit + NO_LAW * self._largest
        if math.isfinite(after) and (self._is_uncovered or after <= energy):
            self.problem.last_solve = last_solve
            return proposed
        if self.problem.layout.comm.rank == 0:
            logger.debug("BDF raises the energy at t = %g, so modified DLN takes that step", time)
        self._replaced = stable, proposed
        return stable

    @property
    def has_source(self) -> bool:
        """Whether data do work: those that hold the time, or a term without the unknown."""
        return super().has_source or self._sources()

    def discrete_energy(self, history: History) -> float:
        """Return the free energy itself."""
        return self._energy(history.newest.values)[0]

    def energy_balance(self, one_leg: OneLegStep, history: History) -> Balance | None:
        """Return the balance of modified DLN over the last step, since the law rests on that scheme."""
        weights = dln_weights(1.0, history.newest.step, 0.0)
        balance = self._stable_step.energy_balance(self._stable_step(History(history.levels[:-1]), weights, self._time))
        if (before_solve := self.problem.options.get("before_solve")) is not None:
            before_solve(self._stage_time)  # A check must leave the data as the step has left them.
        return balance

    def local_error(self, history: History) -> Array | None:
        """Return the estimate of BDF. A step that has replaced one of BDF is farther off by at most their distance."""
        if self._replaced is not None and history is self._replaced[0]:
            error = self.local_error(proposed := self._replaced[1])
            return None if error is None else np.abs(error) + np.abs(history.newest.values - proposed.newest.values)
        return history.combined(bdf.error_weights(history, history.newest.order))

    def _is_law_in_force(self, history: History, boundary_values: Array) -> bool:
        if not self.has_law or self.has_source:
            return False
        layout, boundary, values = self.problem.layout, self.problem.boundary, history.newest.values
        if len(history) == 1:
            self._is_uncovered, self._largest = False, 0.0
        if self._is_uncovered:
            self._is_uncovered = not layout.anywhere(self._data.changed())
        if boundary.dirichlet and not self._is_uncovered:  # Boundary values that have moved do work.
            gap, size = layout.peaks((boundary_values - values) * boundary.mask, values)
            return bool((gap <= 10 * SAME_ENERGY * size).all())
        return not self._is_uncovered

    def _lowest_stable_step(
        self, history: History, step: float, time: float, accuracy: Array | None, limit: float
    ) -> tuple[History, float]:
        """Return modified DLN's step and its energy. It is solved tightly if the energy exceeds ``limit`` otherwise."""
        for share in (None,) if accuracy is None else (accuracy, np.zeros_like(accuracy)):
            stable = _step_by(self._stable_step, history, dln_weights(1.0, step, 0.0), time, share)
            if (energy := self._energy(stable.newest.values)[0]) <= limit:
                break
        return stable, energy

    @cached_property
    def _stable_step(self) -> OneLegStep:
        return OneLegStep(ModifiedScheme(ModifiedDLN(1.0), self.problem))

    @cached_property
    def _energy(self) -> FreeEnergyOfLevels:
        return FreeEnergyOfLevels(self.problem)

    @cached_property
    def _sources(self) -> Sources:
        return Sources(self.problem)


def _step_by(one_leg: OneLegStep, history: History, weights: Weights, time: float, accuracy: Array | None) -> History:
    result = one_leg(history, weights, time, accuracy)
    return with_amplification(result, weights) if accuracy is None else result


@dataclass(frozen=True)
class VariableOrder(Method):
    """Backward differentiation of the order that the error estimates favour, for any form.

    With a `FreeEnergy` in a form that the energy law covers, the free energy itself never rises: a step that would
    raise it is taken by ``ModifiedDLN(1)``. Your own steps may be any: where they vary too much for BDF, the order
    falls, down to a one-step method of order 2.

    Parameters
    ----------
    max_order : int
        From 1 to 5.
    """

    scheme, has_variable_order = VariableOrderScheme, True
    max_order: int = HIGHEST_ORDER

    def __post_init__(self) -> None:
        order = self.max_order
        if not isinstance(order, Integral) or isinstance(order, bool) or not 1 <= int(order) <= HIGHEST_ORDER:
            raise ValueError(f"max_order must be a whole number from 1 to {HIGHEST_ORDER}, not {order!r}.")
        object.__setattr__(self, "max_order", int(order))

    @property
    def past_levels(self) -> int:
        """The most levels that a step starts from, and at least two."""
        return max(self.max_order, 2)
