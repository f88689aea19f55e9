"""DLN with a scalar auxiliary variable ``r ≈ sqrt(potential + shift)``, which makes the step linear."""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl
from ufl.algorithms import expand_derivatives

from .._dofs import set_constant
from ..forms.energy import Part
from ..forms.expressions import Expr, degrees, involves, substitute, substituted_form
from ..forms.step import StepForm
from ..numerics import checks
from ..numerics.history import Array, History, Level, combine
from ..numerics.newton import TIGHT, targets
from ..solvers.assembly import Watch
from ..solvers.problem import Step, VerificationError
from ..solvers.residual import STAGE
from .energy_balance import Balance
from .one_leg import OneLegStep
from .scheme import Scheme, ThetaMethod

#: The default shift, over the potential at the start; and at least over the work of its force in the first step.
SHIFT_OVER_POTENTIAL, SHIFT_OVER_WORK = 6, 20
#: The steps for which the second solve's result serves, while all that it corrects is less than a solve may leave.
RESPONSE_LIFE = 8
MOST_COUPLED_SOLVES = 30
_NOT_COUPLED = "SAV's iteration for r did not converge. Tighten the solver_parameters, if you have passed any."


class SAVScheme(Scheme):
    """Solves for two values of ``r_β``, and takes the combination that fits the equation for ``r``.

    A level's scalars are ``r``, the ``shift`` that it was computed with, the true ``potential``, and the ``slip``
    between the two that its step added.
    """

    method: SAVDLN
    needs_energy = is_explicit = has_law = True
    can_be_taped = False
    #: It takes more steps than modified DLN, so each must be better for a run to end as near.
    tolerance_share = 0.45

    def r(self, history: History) -> float:
        """Return the auxiliary variable."""
        return history.newest.scalars["r"]

    def drift(self, history: History) -> float:
        """Return ``r / sqrt(potential + shift) - 1``."""
        return _share_of_force(history.newest) - 1

    def relative_error(self, history: History) -> float:
        """Return what the local error of ``r`` does to the step."""
        change, size = self._layout.norms(history.newest.values - history.previous.values, history.newest.values)
        share = np.max(change / (size + change + 1e-300), where=self.problem.evolving_fields, initial=0.0)
        return history.newest.scalars["slip"] * float(share)

    def note_acceptance(self) -> None:
        """Take note that the accepted levels have the present data."""
        self._data_changed = False

    def on_new_mesh(self, history: History) -> History:
        """Let ``r²`` follow the potential, so that its drift stays as it was."""

        def followed(level: Level) -> Level:
            scalars, potential = level.scalars, self._potential(level.values)
            r = math.copysign(math.sqrt(max(scalars["r"] ** 2 + potential - scalars["potential"], 0.0)), scalars["r"])
            return replace(level, scalars={**scalars, "r": r, "potential": potential})

        return History(tuple(map(followed, history.levels)))

    def set_up(self) -> None:
        """Prepare the potential, its force, and its slope in the equation for ``r``."""
        for name in ("bounds", "restrict"):
            if self.problem.options.get(name):
                raise ValueError(f"SAVDLN combines two solves, and cannot take {name}. Use ModifiedDLN().")
        s, layout, audit = self.problem.symbols, self.problem.layout, self.problem.audit
        self._symbols, self._layout = s, layout
        potential = self.problem.energy.potential(s.explicit)
        self._explicit_potential = self.problem.functional(potential)
        self._watch = Watch.of_integrals(potential, [s.explicit])
        self._data_changed = False
        self._response, self._response_age, self._response_step = np.zeros(layout.size), 0, 0.0

        # F may test the potential in another equation than that of its field, as in Cahn-Hilliard.
        marked = StepForm(self.problem.equation, s, only_marked=True, is_plain=True)
        force = substituted_form(marked.evolution, {s.stage: s.explicit})
        slope = (
            expand_derivatives(fd.derivative(ufl.Form(potential), s.explicit, self.problem.equation.test))
            if potential
            else force
        )
        self._force = audit.vector(force, layout, "SAV's force")
        self._slope = None if force.signature() == slope.signature() else audit.vector(slope, layout, "SAV's slope")

    def energy_rule(self, part: Part, variation: Expr) -> Expr:
        """Return zero: the potential reaches the solver as a load."""
        return ufl.zero()

    def explicit_force(self) -> Array:
        """Return the potential's force."""
        return self._force()

    def evaluate_on_solution(self, history: History, unknowns: dict[int, Array]) -> Array:
        """Return the force at the solution itself."""
        self._layout.write(self._symbols.explicit, unknowns[STAGE])
        return self._force() * _share_of_force(history.previous)  # The drift so far is no error of this step.

    def energy_balance(self, one_leg: OneLegStep, history: History) -> Balance | None:
        """Return the balance in which the change of ``r²`` stands for that of the potential."""
        r_stage, force, r_change = self._last_coupling
        return one_leg.energy_balance(history, r_stage * force, 2 * r_stage * r_change)

    def term_rule(self, term: Expr) -> Expr:
        """Evaluate a mobility at ``u_*``, where that makes its term linear."""
        s = self._symbols
        if degrees(term, s.unknowns)[1] <= 1:
            return term
        frozen = substitute(term, {s.stage: self._with_explicit_fields})
        return frozen if degrees(frozen, s.unknowns)[1] == 1 and involves(frozen, s.unknowns) else term

    @cached_property
    def _with_explicit_fields(self) -> Expr:
        s, algebraic = self._symbols, self.problem.equation.algebraic
        if not algebraic:
            return s.explicit
        entries = [(s.stage if n in algebraic else s.explicit)[i] for n, i in enumerate(np.ndindex(s.stage.ufl_shape))]
        return ufl.as_tensor(np.reshape(entries, s.stage.ufl_shape).tolist())

    @cached_property
    def _g_norm(self) -> Callable[[], float]:
        return self.problem.functional(self.problem.energy.g_norm(self._symbols.previous, self._symbols.current))

    @cached_property
    def _g_norm_fall(self) -> Callable[[], float]:
        s = self._symbols
        return self.problem.functional(
            self.problem.energy.g_norm(s.previous, s.current) + self.problem.energy.g_norm(s.current, s.new, -1)
        )

    def _potential(self, values: Array | None = None) -> float:
        """Return the potential of ``values``, which then stay in the symbol ``explicit``, or else of that symbol."""
        if values is not None:
            self._layout.write(self._symbols.explicit, values)
        potential = self._explicit_potential()
        if not math.isfinite(potential):
            raise fd.ConvergenceError("The step leaves the range in which the potential is defined.")
        return potential

    def _safe_shift(self, shift: float, potential: float) -> float:
        if self.method.shift is None:
            return max(shift, -2 * potential) if potential < -0.75 * shift else shift
        if potential + shift < 0:
            raise ValueError(
                f"The potential's integral is {potential:g}, so shift={shift:g} leaves a negative number under SAV's "
                "root. Pass a larger shift, or leave it out to have it chosen."
            )
        return shift

    def scalars(self, values: Array) -> dict[str, float]:
        """Return ``r`` at its true value."""
        potential = self._potential(values)
        first = SHIFT_OVER_POTENTIAL * abs(potential) if self.method.shift is None else self.method.shift
        shift = self._safe_shift(first, potential)
        return {
            "r": math.sqrt(potential + shift),
            "shift": shift,
            "potential": potential,
            "slip": 0.0,
        }

    def _for_present_data(self, history: History) -> History:
        """Set ``r`` afresh if the potential has changed under it, by a Constant or by the time."""
        self._data_changed |= self._layout.anywhere(self._watch.changed())
        if not self._data_changed:
            return history
        explicit = self._layout.read(self._symbols.explicit)
        levels = list(history.levels)
        for i in range(-min(2, len(levels)), 0):
            fresh = self.scalars(levels[i].values)
            if abs(fresh["potential"] - levels[i].scalars["potential"]) > 1e-12 * fresh["r"] ** 2:
                levels[i] = replace(levels[i], scalars=fresh)
        self._layout.write(self._symbols.explicit, explicit)
        return History(tuple(levels))

    def discrete_energy(self, history: History) -> float:
        """Return ``G[n]`` plus the θ-weighted mean of ``r² - shift``."""
        history, lead = self._for_present_data(history), (1 + self.method.theta) / 2
        set_constant(self._symbols.lead, lead)
        for symbol, values in zip(self._symbols.past, history.last_values(2), strict=True):
            self._layout.write(symbol, values)
        older, newer = (
            level.scalars["r"] ** 2 - level.scalars["shift"] for level in (history.previous, history.newest)
        )
        return self._g_norm() + lead * newer + (1 - lead) * older

    def solve(self, one_leg: OneLegStep, history: History, step: Step, predictor: Array) -> History:
        """Solve for the new level and for ``r`` together."""
        history, self._solver = self._for_present_data(history), one_leg.solver
        past = history.previous.scalars, history.newest.scalars
        potential = self._potential()
        shift = self._safe_shift(max(scalars["shift"] for scalars in past), potential)
        if len(history) == 1 and self.method.shift is None:
            shift = self._first_shift(step, predictor, shift)
        # A larger shift adds the same to r², which leaves the discrete energy as it is.
        r_previous, r = (math.copysign(math.sqrt(s["r"] ** 2 + (shift - s["shift"])), s["r"]) for s in past)
        root = math.sqrt(potential + shift) or math.inf  # On a pure phase without a shift there is no force.
        force = self._force() / root
        alpha, beta = step.weights.alpha, step.weights.beta
        slope = (force if self._slope is None else self._slope() / root) / (2 * alpha[2])
        known = alpha[0] * (self._layout.dot(slope, step.previous - step.current) - (r_previous - r) / alpha[2]) + r

        def r_new(new: Array) -> float:
            return alpha[2] * self._layout.dot(slope, new - step.current) + known

        def r_stage(new: Array) -> float:
            return beta[2] * r_new(new) + beta[1] * r + beta[0] * r_previous

        reference = max(r**2, potential + shift)
        new, r_beta = self._coupled_solve(step, predictor, force, r_stage, math.sqrt(reference) or 1.0)
        # The energy law needs the very number that the force was scaled by. Under a huge force r_new(new) cancels.
        r_next = (r_beta - beta[1] * r - beta[0] * r_previous) / beta[2]
        self._last_coupling = r_beta, force, float(np.dot(alpha, (r_previous, r, r_next)))
        scalars = self._relaxed(step, new, shift, r_previous, r, r_next)
        drift_before = past[1]["r"] ** 2 - past[1]["shift"] - past[1]["potential"]
        mismatch = r_next**2 - shift - scalars["potential"] - drift_before
        scalars["slip"] = min(abs(mismatch) / (2 * reference), 1.0) if reference else 0.0
        return history.extended(step.level(new, scalars))

    def _first_shift(self, step: Step, guess: Array, shift: float) -> float:
        """Return a shift that ``r`` can pay the first step's work from, even if the potential happens to be zero."""
        explicit, potential, force = self._layout.read(self._symbols.explicit), self._potential(), self._force()
        slope = force if self._slope is None else self._slope()
        change = self._solver.solve(step, guess, force) - step.current
        # Only the work over which the force is about constant counts: a step far too long overshoots.
        while SHIFT_OVER_WORK * abs(work := self._layout.dot(slope, change)) > shift:
            self._layout.write(self._symbols.explicit, explicit + change)
            if abs(self._explicit_potential() - potential - work) <= abs(work) / 2:
                shift = SHIFT_OVER_WORK * abs(work)
            change /= 4
        self._layout.write(self._symbols.explicit, explicit)
        return shift

    def _coupled_solve(
        self,
        step: Step,
        guess: Array,
        force: Array,
        r_stage: Callable[[Array], float],
        scale: float,
    ) -> tuple[Array, float]:
        """Return the level ``x`` that the load ``r_stage(x) * force`` gives, and that number."""
        value = r_stage(guess)
        if self._solver.form.is_linear:
            return self._superposed(step, self._solver.solve(step, guess, value * force), force, r_stage, value, scale)
        step = replace(step, accuracy=None)
        new, gain = self._solver.solve(step, guess, value * force), 0.0
        implied = r_stage(new)
        for _ in range(MOST_COUPLED_SOLVES):  # The secant method.
            change = (implied - value) / (1 - gain)
            if abs(change) <= TIGHT * scale / max(1 - gain, 1) ** 0.5:
                return new, value
            value += change
            new = self._solver.solve(step, new, value * force)
            implied, before = r_stage(new), implied
            gain = (implied - before) / change if abs(change) > 1e-7 * scale else gain
        raise fd.ConvergenceError(_NOT_COUPLED)

    def _superposed(
        self, step: Step, new: Array, force: Array, r_stage: Callable[[Array], float], value: float, scale: float
    ) -> tuple[Array, float]:
        """Add to the level for one ``value`` the fitting multiple of the response to the force, and verify the sum."""
        for _ in range(MOST_COUPLED_SOLVES):
            implied = r_stage(new)
            self._respond(step, new, force, value, abs(implied - value), scale)
            gain = (r_stage(combine([(1.0, new), (scale, self._response)])) - implied) / scale
            change = (implied - value) / (1 - gain)
            new, value = combine([(1.0, new), (change, self._response)]), value + change
            with suppress(VerificationError):
                self._solver.verify(step, new, value * force)
                return new, value
            new, self._response_age = self._solver.solve(step, new, value * force), RESPONSE_LIFE
        raise fd.ConvergenceError(_NOT_COUPLED)

    def _respond(self, step: Step, new: Array, force: Array, value: float, miss: float, scale: float) -> None:
        """Find how the level follows ``r_β``. That enters only by the ``miss``, so it may be that much rougher."""
        self._response_age += 1
        change, effect = self._layout.norms(new - step.current, miss * self._response)
        is_recent = self._response_age < RESPONSE_LIFE and step.weights.step < 2 * self._response_step
        may_keep = is_recent and not self._solver.uses_snes  # The user's tolerances rule there.
        if step.accuracy is not None and may_keep and (effect <= targets(step.accuracy, change, 0 * change)).all():
            return
        accuracy = TIGHT * change if step.accuracy is None else step.accuracy
        rough, guess = replace(step, accuracy=accuracy / max(miss / scale, 1e-14)), new + scale * self._response
        self._response = (self._solver.solve(rough, guess, (value + scale) * force) - new) / scale
        self._response_age, self._response_step = 0, step.weights.step

    def _relaxed(
        self, step: Step, new: Array, shift: float, r_previous: float, r: float, r_new: float
    ) -> dict[str, float]:
        """Return the new level's scalars, with ``r`` as near its true value as the step's dissipation pays for."""
        potential = self._potential(new)
        true_square, lead = max(potential + shift, 0.0), step.weights.lead
        if self.method.relaxation:
            allowed = r_new**2
            if true_square > allowed:
                self._layout.write(self._symbols.new, new)
                dissipation = self._g_norm_fall() + lead * (r**2 - r_new**2) + (1 - lead) * (r_previous**2 - r**2)
                allowed += self.method.relaxation * max(dissipation, 0.0) / lead
            r_new = math.sqrt(min(true_square, allowed))
        return {"r": r_new, "shift": shift, "potential": potential}


def _share_of_force(level: Level) -> float:
    """Return ``r`` over its true value."""
    r, root = level.scalars["r"], math.sqrt(max(level.scalars["potential"] + level.scalars["shift"], 0))
    return r / root if root else math.inf if r else 1.0


@dataclass(frozen=True)
class SAVDLN(ThetaMethod):
    """DLN for a gradient flow, with a discrete energy that never rises. Each step is two linear solves.

    Parameters
    ----------
    theta : float
        In [0, 1].
    shift : float, optional
        The constant C0 under the root. By default it is chosen at the start, and raised if the potential falls far.
    relaxation : float
        The share, in [0, 1], of a step's dissipation that may be spent to move ``r`` back to its true value.
        ``shift=0, relaxation=0`` is the paper's scheme.
    """

    scheme = SAVScheme
    shift: float | None = None
    relaxation: float = 0.95

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "relaxation", checks.fraction("relaxation", self.relaxation))
        if self.shift is not None:
            object.__setattr__(self, "shift", checks.finite("shift", self.shift))
