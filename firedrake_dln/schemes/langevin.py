"""The trapezoidal rule, for equations with noise.

It damps nothing, so each mode of a linear equation keeps its variance at any step. The midpoint rule does so too, but
the midpoint lacks the variance of the stiff modes, and a nonlinear force must feel that.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import ufl

from ..forms.expressions import Expr, degrees, substitute
from ..numerics.history import Array, History
from ..solvers.residual import AVERAGE, STAGE
from .scheme import Method, Scheme


class LangevinScheme(Scheme):
    """The midpoint rule, with the mean of each nonlinear term at the two ends. At θ = 1 those are the averages."""

    uses_averages = takes_noise = True

    def stage_rule(self, term: Expr) -> Expr:
        """Return that mean. An instant, whose ``β`` is 1, takes the later end alone."""
        s = self.problem.symbols
        if degrees(term, [s.stage])[1] <= 1:
            return term
        old, new = (substitute(term, {s.stage: self._with_multipliers(end)}) for end in (s.old_average, s.new_average))
        return (1 - s.beta_new) * old + s.beta_new * new

    def evaluate_on_solution(self, history: History, unknowns: dict[int, Array]) -> None:
        """Put the solution in the middle of the step for both ends."""
        unknowns[AVERAGE] = unknowns[STAGE]
        self.problem.layout.write(self.problem.symbols.old_average, unknowns[STAGE])

    def _with_multipliers(self, end: Expr) -> Expr:
        """Return a level with the components that exist only at ``t_β``."""
        stage, unfiltered = self.problem.symbols.stage, self.problem.equation.unfiltered
        if not unfiltered:
            return end
        entries = [(stage if n in unfiltered else end)[i] for n, i in enumerate(np.ndindex(stage.ufl_shape))]
        return ufl.as_tensor(np.reshape(entries, stage.ufl_shape).tolist())


@dataclass(frozen=True)
class Langevin(Method):
    """The trapezoidal rule, which gives a form with `WhiteNoise` the right variance in each mode, at any step."""

    scheme = LangevinScheme
