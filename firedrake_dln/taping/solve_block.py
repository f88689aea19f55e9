"""One implicit solve on the tape. A replay uses the stepper's own solver, and so is verified like the first run."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

import firedrake as fd
import numpy as np

from .._dofs import fill, flat
from ..numerics.coefficients import Weights
from ..numerics.history import Array
from ..solvers.problem import Step
from ..solvers.step_solver import StepSolver
from .blocks import ArrayBlock, Input, Term, add_transposed, evaluated, known
from .derivatives import StepDerivatives, Variable
from .refusals import FIXED_SHAPES, refuse_controls_among
from .rest import RestingSolve


@dataclass(frozen=True, eq=False)
class SolveInputs:
    """What a solve has read. A term's source is the number of a dependency."""

    weights: Weights
    levels: list[list[Term]]
    boundary_values: list[Term]
    predictor: list[Term]
    #: The known symbols, and the value of each Constant.
    symbols: Mapping[fd.Function, list[Term]]
    constants: Mapping[fd.Constant, Array]


class SolveBlock(ArrayBlock):
    """The level at which a step's residual vanishes. Its first dependencies are those that the terms name."""

    def __init__(
        self, solver: StepSolver, derivatives: StepDerivatives, inputs: SolveInputs, rest: RestingSolve
    ) -> None:
        super().__init__(solver.layout.V)
        self._solver, self._derivatives, self._inputs, self._rest = solver, derivatives, inputs, rest

    def depend_on_users_data(self, clock: Iterable[fd.Constant | fd.Function]) -> None:
        """Add the Functions, Cofunctions, meshes and numbers of the equation as further dependencies."""
        form, self._traced = self._solver.form, len(self.get_dependencies())
        own, equation = {*form.symbols.unknowns, *form.symbols.varying}, form.equation
        functions = [c for c in form.coefficients if isinstance(c, fd.Function) and c not in own]
        loads = [load for _, load in equation.loads]
        self._numbers = self._traced + len(functions) + len(loads) + len(form.meshes)
        numbers = [c for c in self._inputs.constants if c not in own]
        for source in (*functions, *loads, *form.meshes, *numbers, equation.t, equation.dt, *clock):
            self.add_dependency(source)
        self._shapes = [FIXED_SHAPES[mesh] for mesh in form.meshes if mesh in FIXED_SHAPES]
        for shape in self._shapes:
            self.add_dependency(shape.base)
        first = self._traced + len(functions)
        self._loads = {first + n: float(weight) for n, (weight, _) in enumerate(equation.loads)}

    def recompute(self, markings: bool = False) -> None:
        """Replay the solve, unless one of its numbers is the control."""
        refuse_controls_among(v for v in self.get_dependencies()[self._numbers :] if v.is_control)
        super().recompute(markings)

    def evaluate_adj(self, markings: bool = False) -> None:
        """Pass the adjoint on, unless one of its numbers depends on the control."""
        if markings:
            self._refuse_fixed_inputs()
        super().evaluate_adj(markings)

    def evaluate_tlm(self, markings: bool = False) -> None:
        """Pass the tangent on, unless one of its numbers depends on the control."""
        if markings:
            self._refuse_fixed_inputs()
        super().evaluate_tlm(markings)

    def _refuse_fixed_inputs(self) -> None:
        for shape in self._shapes:
            shape.refuse_controls_among(self.get_dependencies())
        refuse_controls_among(self.get_dependencies()[self._numbers :])

    def tangents(self) -> list[Array | None]:
        """Return the tangent of each dependency but the numbers."""
        variables = self.get_dependencies()[: self._numbers]
        return [None if v.tlm_value is None else flat(v.tlm_value) for v in variables]

    def value(self, inputs: list[Input]) -> Array:
        """Solve again."""
        for shape in self._shapes:
            shape.require_unmoved()
        with self._restored(inputs) as (step, sources):
            return self._solver.solve(step, known(self._inputs.predictor, sources))

    def tangent(self, inputs: list[Input], tangents: list[Array | None]) -> Array | None:
        """Solve the linearized step."""
        layout = self._solver.layout
        with self._linearized(inputs):
            given = evaluated(self._inputs.boundary_values, tangents)
            new = np.zeros(layout.size) if given is None else given * self._solver.boundary.mask
            if (current := evaluated(self._inputs.levels[-1], tangents)) is not None:
                new = new + self._undetermined(current)
            change = self._derivatives.tangent(self._directions(tangents, new))
            for number, weight in self._loads.items():
                if (load := tangents[number]) is not None:
                    change += weight * self._row_scales() * load
            new = new - self._derivatives.solve(self._inputs.weights, change, transposed=False)
        if (entries := self._rest.unresolved(layout)) is not None and layout.anywhere(new[entries].any()):
            self._rest.warn()
        return new

    def pullback(self, inputs: list[Input], wanted: set[int], adjoint: Array, second: Array | None) -> dict[int, Array]:
        """Solve the transposed step, and for a Hessian solve it again."""
        derivatives, variables = self._derivatives, self._variables()
        boundary = [term for term in self._inputs.boundary_values if term.source in wanted]
        needed = [v for v, (of_new, terms) in variables.items() if any(t.source in wanted for t in terms) or of_new]
        curvatures: dict[Variable, Array] = {}
        with self._linearized(inputs):
            multiplier, right = self._multiplier(adjoint), adjoint
            if second is not None:
                new = self.get_outputs()[0].tlm_value
                if along := self._directions(self.tangents(), None if new is None else flat(new)):
                    curvatures = {v: derivatives.gradient(multiplier, v, along) for v in needed}
                right = second + sum(variables[v][0] * part for v, part in curvatures.items() if variables[v][0])
                multiplier = self._multiplier(right)
            sums: dict[int, Array] = {}
            for variable in needed:
                of_new, terms = variables[variable]
                if (terms := [t for t in terms if t.source in wanted]) or boundary:
                    gradient = derivatives.gradient(multiplier, variable)
                    add_transposed(terms, gradient + curvatures[variable] if curvatures else gradient, sums)
                    right = right + of_new * gradient if of_new and boundary else right
            if second is None and self._control_acts_at_rest(wanted, multiplier):
                self._rest.warn()
        add_transposed(boundary, right * self._solver.boundary.mask, sums)
        if len(self._solver.null_vectors().right):
            add_transposed(self._inputs.levels[-1], self._undetermined(right), sums)
        return sums | {n: weight * self._row_scales() * multiplier for n, weight in self._loads.items() if n in wanted}

    def _control_acts_at_rest(self, wanted: set[int], multiplier: Array) -> bool:
        """Tell whether the gradient has a part from the start value or the data of a component that is at rest."""
        layout, inputs = self._solver.layout, self._inputs
        if (entries := self._rest.unresolved(layout)) is None or not layout.anywhere(multiplier[entries].any()):
            return False
        has_walls = layout.anywhere((entries & self._solver.boundary.mask).any())
        terms = [*(inputs.levels[-1] if self._rest.is_first else ()), *(inputs.boundary_values if has_walls else ())]
        if wanted & {*self._loads, *(term.source for term in terms)}:
            return True
        data = (self.get_dependencies()[n].output for n in range(self._traced, self._numbers) if n in wanted)
        return any(layout.anywhere(self._derivatives.gradient(multiplier * entries, datum).any()) for datum in data)

    def _multiplier(self, adjoint: Array) -> Array:
        return -self._derivatives.solve(self._inputs.weights, adjoint - self._undetermined(adjoint), transposed=True)

    def _undetermined(self, values: Array) -> Array:
        """Return the part in the nullspace, which the new level takes over from the last one."""
        return values - self._solver.layout.without(self._solver.null_vectors().right, values)

    def _row_scales(self) -> Array:
        constraints = self._solver.layout.mask(self._solver.form.equation.constraint_rows)
        return np.where(constraints, self._inputs.weights.beta[-1], 1.0)

    def _variables(self) -> dict[Variable, tuple[float, list[Term]]]:
        """Return what ``R`` holds: each as a multiple of the new level, plus terms in the dependencies."""
        form, levels, weights = self._solver.form, self._inputs.levels, self._inputs.weights
        average = (*[0.0] * (len(levels) - 1), 1 - weights.lead, weights.lead)
        formulas = weights.rate, weights.beta, (*[0.0] * len(levels), 1.0), average
        variables = {
            unknown: (ws[-1], [Term(w * t.weight, *t[1:]) for w, ts in zip(ws, levels, strict=False) if w for t in ts])
            for unknown, ws in zip(form.symbols.unknowns, formulas, strict=True)
        }
        variables |= {symbol: (0.0, terms) for symbol, terms in self._inputs.symbols.items()}
        variables = {variable: formula for variable, formula in variables.items() if variable in set(form.coefficients)}
        users = (n for n in range(self._traced, self._numbers) if n not in self._loads)
        return variables | {self.get_dependencies()[n].output: (0.0, [Term(1.0, (), n)]) for n in users}

    def _directions(self, tangents: list[Array | None], new: Array | None) -> dict[Variable, Array]:
        directions = {
            variable: evaluated([*terms, *[Term(of_new, (), -1)] * bool(of_new)], [*tangents, new])
            for variable, (of_new, terms) in self._variables().items()
        }
        return {variable: values for variable, values in directions.items() if values is not None}

    @contextmanager
    def _restored(self, inputs: list[Input]) -> Iterator[tuple[Step, list[Array | None]]]:
        """Let the form's coefficients hold the values of this solve, and the user's hold theirs again afterwards."""
        recorded, layout = self._inputs, self._solver.layout
        sources: list[Array | None] = [flat(source) for source in inputs[: self._traced]]
        pairs = list(zip(self.get_dependencies(), inputs, strict=True))[self._traced : self._numbers]
        data = {**recorded.constants, **{v.output: flat(saved) for v, saved in pairs if saved is not v.output}}
        before = {target: flat(target) for target in data}
        try:
            for target, values in data.items():
                fill(target, values)
            for symbol, terms in recorded.symbols.items():
                layout.write(symbol, known(terms, sources))
            boundary_values = evaluated(recorded.boundary_values, sources)
            levels = tuple(known(terms, sources) for terms in recorded.levels)
            yield Step(recorded.weights, levels, 0 * levels[0] if boundary_values is None else boundary_values), sources
        finally:
            for target, values in before.items():
                fill(target, values)

    @contextmanager
    def _linearized(self, inputs: list[Input]) -> Iterator[None]:
        """Let the placeholders of the unknowns hold the solution too."""
        new = flat(self.get_outputs()[0].saved_output)
        with self._restored(inputs) as (step, _):
            change = new - step.current
            values = step.rate(change), step.stage(change), new, step.current + step.weights.lead * change
            for symbol, part in zip(self._solver.form.symbols.unknowns, values, strict=True):
                self._solver.layout.write(symbol, part)
            self._derivatives.prepare()
            yield
