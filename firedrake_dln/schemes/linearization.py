"""Questions about the equation itself near a level, whatever the scheme: which modes grow, and what the data do."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property

import numpy as np

from .._dofs import own_values, set_constant, value_of
from ..forms.expressions import Expr, involves
from ..forms.signals import Signals, at_nodes
from ..numerics.coefficients import backward_euler_weights
from ..numerics.growth import MOST_VECTORS, VECTORS, Mode, fastest_mode
from ..numerics.history import Array
from ..solvers.assembly import Watch, set_weights
from ..solvers.component_norms import ComponentNorms
from ..solvers.problem import Step
from ..solvers.residual import AVERAGE, NEW, RATE, STAGE
from .one_leg import OneLegStep
from .scheme import Scheme

#: The size of a perturbation, relative to each component; and the tolerance of the solves that carry it.
PERTURBATION, SOLVE_TOLERANCE = 1e-7, 1e-2
#: A perturbation is at least this many times what rounding does to the component.
ABOVE_ROUNDING = 1e3
#: The strides of the places at which data are sampled, as irrational shares of the mesh's box.
STRIDES = np.sqrt([2.0, 3.0, 7.0])


class Linearization:
    """Differences of the true residual, carried by the matrix of the last solve. The step's data stay as they were.

    Each method returns None if the solver has no matrix to ask.
    """

    def __init__(self, scheme: Scheme, one_leg: OneLegStep) -> None:
        self._scheme, self._one_leg, self._problem = scheme, one_leg, scheme.problem
        self._layout, self._symbols = scheme.problem.layout, scheme.problem.symbols
        #: The Dirichlet data, which ``set_value`` may replace, and the formulas in them and in ``F``.
        self._known_signals: tuple[list[Expr], Signals] | None = None
        self._known_compliance: tuple[Step, Array] | None = None

    def growing_mode(
        self,
        level: Array,
        time: float,
        sizes: Array,
        *,
        is_thorough: bool,
        step: float | None = None,
        ignored: Sequence[int] = (),
    ) -> Mode | None:
        """Return the mode that grows fastest, with its eigenvalue in the equation's time.

        Parameters
        ----------
        level, time
            Where the equation is linearized.
        sizes
            The size of each component.
        is_thorough
            If not, the search takes half the solves and trusts the step's matrix, so it only raises a suspicion.
        step
            The time scale round which it looks. By default that of the last step, whose matrix is at hand.
        ignored
            Components that take no part.
        """
        problem, solver = self._problem, self._one_leg.solver
        if not solver.can_respond:
            return None
        free = ~problem.boundary.mask if problem.algebraic is None else ~(problem.boundary.mask | problem.algebraic)
        takes_part = self.components.spread(np.where(np.isin(np.arange(len(sizes)), ignored), 0.0, 1.0))
        with self._borrowed_symbols(), self._matrix_for(level, time, step) as last:
            units = self._units(sizes, is_thorough)
            weights, rate = last.weights, last.rate(level - last.current)
            is_implicit = not (self._scheme.is_explicit or problem.equation.has_lag)
            needs_force = is_thorough or not (is_implicit and solver.has_present_matrix)
            base = self._residual(last, level, level, time, rate) if needs_force else None
            still = Step(weights, (level,) * len(last.levels), level)

            def scaled(vector: Array) -> tuple[Array, float]:
                size = PERTURBATION / (self._layout.max(np.array([np.abs(vector * free).max(initial=0.0)]))[0] or 1.0)
                return size * units * vector, size

            def carried(residual: Array, size: float) -> Array:
                response = solver.response(residual, SOLVE_TOLERANCE)
                return np.full(len(level), np.nan) if response is None else takes_part * response / (-size * units)

            def mass(vector: Array) -> Array:
                change, size = scaled(vector)
                self._load_symbols(last, level, time)
                return carried(solver.inertia(still, level + change), size)

            def images(vector: Array) -> tuple[Array, Array]:
                if base is None:  # The two products add up to the vector, so one gives the other.
                    return vector - (inertia := mass(vector)), inertia
                change, size = scaled(vector)
                force = self._residual(last, level, level + change, time, rate) - base
                force = carried(force * np.where(self._evolution_rows, weights.beta[-1], 1.0), size)
                return force, mass(vector) if is_thorough or not is_implicit else vector - force

            first, most = mass(self._layout.noise() * free * takes_part), MOST_VECTORS if is_thorough else VECTORS
            counted = self._layout.counted_once(~problem.boundary.mask)
            mode = fastest_mode(images, first, counted, free, self._layout.sum, self._layout.components, most)
        if mode is None:
            return None
        return Mode(mode.eigenvalue / weights.backward_euler_step, mode.parts, mode.is_confirmed)

    def effects(self, times: Sequence[float], states: Sequence[Array], weights: Array, level: Array) -> list[Array]:
        """Return how far weighted sums of ``F``, at some times and states, would move the last step's result.

        Each row of ``weights`` is a sum, and ``level`` is that result. Sums that cannot be carried are left out.
        """
        if not self._one_leg.solver.can_respond:
            return []
        boundary, last, solver = self._problem.boundary, self._one_leg.last, self._one_leg.solver
        rate, effects = last.rate(level - last.current), []
        with self._borrowed_symbols():
            states = [np.where(boundary.mask, boundary.values(t), u) for t, u in zip(times, states, strict=True)]
            forces = [self._residual(last, level, u, t, rate) for t, u in zip(times, states, strict=True)]
            for force, on_boundary in zip(weights @ forces, weights @ states, strict=True):
                if (effect := solver.response(force)) is None:
                    continue
                if "bounds" in self._problem.options:  # The matrix holds entries that these data may lift off a bound.
                    effect = np.where(effect == 0, -force * self._compliance(level, times[-1]), effect)
                effects.append(np.where(boundary.mask, on_boundary, effect))
        return effects

    def resting_sides(self, old: Array, new: Array) -> Array | None:
        """Return 1 where both levels lie on the lower bound and -1 on the upper, or None if that is nowhere."""
        return self._one_leg.solver.resting_sides(old, new)

    def drifts(self, times: Sequence[float], states: Sequence[Array], level: Array) -> Array:
        """Return how far ``F``, at some times and states, would move each entry in the last step without bounds."""
        boundary, last, solver = self._problem.boundary, self._one_leg.last, self._one_leg.solver
        rate, forces = last.rate(level - last.current), []
        with self._borrowed_symbols():
            for time, state in zip(times, states, strict=True):
                given = self._load_state(last, np.where(boundary.mask, boundary.values(time), state), time, rate)
                forces.append(solver.probe_without_bounds(last, level, self._scheme.explicit_force(), given))
            return np.nan_to_num(-self._compliance(level, times[-1]) * np.array(forces), posinf=0.0, neginf=0.0)

    def held_back(self, level: Array, time: float) -> Array | float:
        """Return the root mean square by which the bounds have held back each component in the last step."""
        if self.resting_sides(level, level) is None:
            return 0.0
        return self.components(self.drifts([time], [level], level)[0])[0].sizes[0]

    def solve_error(self, level: Array, time: float, left: Array) -> Array | None:
        """Return about how far rounding, and an error that solves have ``left``, move the result of the last step."""
        solver = self._one_leg.solver
        if not solver.can_respond:
            return None
        last = self._one_leg.last
        rate = last.rate(level - last.current)
        with self._borrowed_symbols():
            moved, base = (self._residual(last, level, state, time, rate) for state in (level + left, level))
            effect = np.nan_to_num(last.weights.beta[-1] * (moved - base), posinf=0.0, neginf=0.0)
            return solver.response(effect + solver.usual_rounding * self._layout.noise())

    def rounding(self) -> Array:
        """Return the root mean square by which rounding may move each component in the last solve, or zeros."""
        solver = self._one_leg.solver
        effect = solver.response(solver.usual_rounding * self._layout.noise()) if solver.can_respond else None
        sizes = np.zeros(len(self.components.fields)) if effect is None else self.components(effect)[0].sizes[0]
        return np.nan_to_num(sizes, posinf=0.0)

    @cached_property
    def components(self) -> ComponentNorms:
        """The norms of the unknown's components."""
        return ComponentNorms(self._layout, self._problem.algebraic)

    @cached_property
    def holds_time(self) -> bool:
        """Whether ``t`` stands in a term with the unknown."""
        equation = self._problem.equation
        return any(involves(part, [equation.u]) and involves(part, [equation.t]) for part in equation.expressions())

    def has_moved(self, *, has_moving_state: bool) -> bool:
        """Tell whether the linearization has changed since the last call: by its data, or by a state that moves."""
        is_nonlinear = not self._one_leg.solver.form.is_linear or self._scheme.is_explicit
        return self._layout.anywhere(self._coefficients.changed()) or bool(has_moving_state and is_nonlinear)

    def sampled_data(self, times: Array) -> Array | None:
        """Return the data that are formulas in ``t``, or None if there are none.

        Each row of ``times`` gets a place of its own. The result has the shape of ``times`` for each formula.
        """
        if not self._signals:
            return None
        return self._signals(times, self._places(len(times)), {})

    def sampled_step(self, times: Array, fractions: Array, old: Array, new: Array) -> Array | None:
        """Return those data, and the formulas that are no polynomials in the unknown, on its way between two levels.

        ``fractions`` tell how far it has come at each of ``times``. Each row gets a node of its own, of this rank.
        """
        data, u, count = self.sampled_data(times), self._problem.equation.u, len(times)
        if not self._nonlinearities:
            return data
        start, end = (at_nodes(u, [level[field] for field in self._layout.fields], count) for level in (old, new))
        values = self._nonlinearities(times, self._places(count), {u: start + fractions * (end - start)})
        return values if data is None else np.concatenate([data, values])

    @property
    def unsampled(self) -> tuple[bool, bool]:
        """Whether ``F`` has nonlinear functions of ``t``, and of the unknown, that `sampled_step` leaves out."""
        return not self._signals.is_complete, not self._nonlinearities.is_complete

    def force(self, time: float, state: Array, level: Array) -> Array:
        """Return ``F`` at a time and a state, with the rate of the last step, whose result is ``level``."""
        boundary, last = self._problem.boundary, self._one_leg.last
        with self._borrowed_symbols():
            state = np.where(boundary.mask, boundary.values(time), state)
            return self._residual(last, level, state, time, last.rate(level - last.current))

    def _places(self, count: int) -> Array:
        low, high = self._box
        return low + (high - low) * (np.outer(range(count), STRIDES[: len(low)]) % 1)

    def _units(self, sizes: Array, is_thorough: bool) -> Array:
        """Return the size of each entry. A component that has always been zero takes that of its field."""
        sizes = np.where(sizes > 0, sizes, self.components.largest_in_field(sizes))
        sizes = np.where(sizes > 0, sizes, 1.0)
        least = ABOVE_ROUNDING / PERTURBATION * self.rounding() if is_thorough else 0.0
        return self.components.spread(np.maximum(sizes, least))

    @cached_property
    def _coefficients(self) -> Watch:
        equation = self._problem.equation
        parts = [part for part in equation.expressions() if involves(part, [equation.u])]
        watch = Watch(parts, [], [equation.u, equation.dt])
        watch.changed()
        return watch

    @property
    def _signals(self) -> Signals:
        data, equation = [g for g in self._problem.boundary.expressions() if g is not None], self._problem.equation
        data = [g for g in data if involves(g, [equation.t])]
        if self._known_signals is None or list(map(id, self._known_signals[0])) != list(map(id, data)):
            self._known_signals = data, Signals([*equation.expressions(), *data], equation.t)
        return self._known_signals[1]

    @cached_property
    def _nonlinearities(self) -> Signals:
        equation = self._problem.equation
        return Signals(equation.expressions(), equation.t, equation.u)

    @cached_property
    def _box(self) -> tuple[Array, Array]:
        mesh = self._layout.V[0].mesh()
        places = own_values(mesh.coordinates).reshape(-1, mesh.geometric_dimension)
        low, high = self._layout.max(np.array([(sign * places).max(axis=0, initial=-np.inf) for sign in (-1, 1)]))
        return -low, high

    @cached_property
    def _evolution_rows(self) -> Array:
        return np.where(self._layout.mask(self._problem.equation.constraint_rows), 0.0, 1.0)

    def _residual(self, step: Step, level: Array, state: Array, time: float, rate: Array) -> Array:
        """Return ``F`` at ``time``, with ``state`` for each approximation of it. The bounds hold as on ``level``."""
        given = self._load_state(step, state, time, rate)
        return self._one_leg.solver.probe(step, level, self._scheme.explicit_force(), given)

    def _load_state(self, step: Step, state: Array, time: float, rate: Array) -> dict[int, Array]:
        self._load_symbols(step, state, time)
        return {RATE: rate, STAGE: state, AVERAGE: state, NEW: state}

    def _compliance(self, level: Array, time: float) -> Array:
        """Return about how far a unit force moves each entry in the last step, by its mass alone; or 0 without one."""
        last, solver = self._one_leg.last, self._one_leg.solver
        if self._known_compliance is not None and self._known_compliance[0] is last:
            return self._known_compliance[1]
        still = Step(last.weights, (level,) * len(last.levels), level)
        self._load_symbols(last, level, time)
        # The row sums vanish at the vertices of quadratic elements, so random vectors are tried too.
        changes = np.ones(len(level)), *map(self._layout.noise, range(3))
        masses = np.fmax.reduce([np.abs(solver.inertia(still, level + change)) for change in changes])
        self._known_compliance = last, np.where(masses > 0, 1 / masses, 0.0)
        return self._known_compliance[1]

    def _load_symbols(self, step: Step, state: Array, time: float) -> None:
        symbols = self._symbols
        for symbol in (*symbols.past, symbols.explicit, symbols.old_average):
            self._layout.write(symbol, state)
        set_weights(symbols, step.weights, time - step.weights.step)
        set_constant(symbols.stage_time, time)

    @contextmanager
    def _matrix_for(self, level: Array, time: float, step: float | None) -> Iterator[Step]:
        """Give the step whose matrix the solver holds: one of the size ``step``, if it can assemble that."""
        solver = self._one_leg.solver
        if step is None or not solver.owns_matrix:
            yield self._one_leg.last
            return
        still = Step(backward_euler_weights(step), (level, level), level)
        self._load_symbols(still, level, time)
        with solver.linearized(still, level):
            yield still

    @contextmanager
    def _borrowed_symbols(self) -> Iterator[None]:
        symbols, layout = self._symbols, self._layout
        functions = {f: layout.read(f) for f in (*symbols.past, symbols.explicit, symbols.old_average, symbols.new)}
        numbers = [value_of(constant) for constant in symbols.constants]
        try:
            with np.errstate(all="ignore"):
                yield
        finally:
            for function, values in functions.items():
                layout.write(function, values)
            for constant, number in zip(symbols.constants, numbers, strict=True):
                set_constant(constant, number)
