"""The derivatives of a step's residual ``R``. Each form is compiled once, and serves every step on the tape."""

from __future__ import annotations

import warnings
from collections import defaultdict, deque
from collections.abc import Callable, Mapping, Sequence
from typing import TypeAlias

import firedrake as fd
import numpy as np
import ufl
from irksome import Dt
from ufl.algorithms import expand_derivatives

from .._dofs import fill
from ..forms.equation import Equation
from ..forms.expressions import Expr, involves, map_integrals, substitute, substituted_form
from ..forms.quadrature import pin_quadrature
from ..forms.step import StepForm, Symbols
from ..numerics.coefficients import Weights, backward_euler_weights
from ..numerics.history import Array, combine
from ..solvers.assembly import set_weights
from ..solvers.audit.reference import Reference
from ..solvers.audit.residuals import LinearizationAudit
from ..solvers.layout import Layout
from ..solvers.problem import Step, Work
from ..solvers.step_solver import StepSolver
from .blocks import space_of

#: A Function in the step's form, or a mesh, whose coordinates are then meant.
Variable: TypeAlias = fd.Function | fd.MeshGeometry
#: The solutions from which the next is predicted, and the share below which their loads count as dependent.
KEPT_SOLUTIONS, DEPENDENT = 3, 1e-12


class StepDerivatives:
    """Differentiates ``R`` at the values that its Functions hold, the placeholders of the unknowns among them."""

    def __init__(self, solver: StepSolver) -> None:
        self._solver, self._layout, self._audit = solver, solver.layout, solver.audit
        self._boundary, self._options = solver.boundary, solver.options
        self._multiplier = fd.Function(self._layout.V)
        self._directions: dict[Variable, fd.Function] = {}
        self._solved: dict[bool, deque[tuple[Array, Array]]] = defaultdict(lambda: deque(maxlen=KEPT_SOLUTIONS))
        self._is_set_up = False

    def _set_up(self, form: StepForm) -> None:
        self._form, self._integrals = form, form.scaled(form.evolution, form.constraints)
        if form.is_plain:
            self._integrals = self._with_fixed_rules(self._integrals)
        self._lagrangian = substituted_form(self._integrals, {form.equation.test: self._multiplier}).integrals()
        self._vectors: dict[tuple[str | Variable, ...], Callable[[], Array]] = {}
        self._linear_solvers: dict[bool, StepSolver] = {}

    def _with_fixed_rules(self, integrals: list[ufl.Integral]) -> list[ufl.Integral]:
        """Firedrake would choose another quadrature rule for each derivative than for the residual."""
        pinned, audit = pin_quadrature(integrals, self._audit.parameters), self._audit
        ours, reference = (Reference(ufl.Form(terms), audit.parameters) for terms in (pinned, integrals))
        if audit.mismatch(ours, reference, self._form.symbols.unknowns) is not None:
            warnings.warn(
                "The gradient takes another quadrature rule than the run, and is off by that rule's error. "
                "Give each measure in F its degree, as in dx(degree=4).",
                RuntimeWarning,
                stacklevel=2,
            )
        return pinned

    def solve(self, weights: Weights, right: Array, *, transposed: bool) -> Array:
        """Solve with the Jacobian or its transpose, with zeros in the Dirichlet rows. The result is verified."""
        if transposed not in self._linear_solvers:
            self._linear_solvers[transposed] = self._linear_solver(transposed)
        zero, solver = np.zeros(len(right)), self._linear_solvers[transposed]
        load = np.where(self._boundary.mask, 0.0, -right / weights.beta[-1])
        if not self._layout.anywhere(load.any()):
            return zero
        step = Step(backward_euler_weights(weights.backward_euler_step), (zero, zero), zero)
        set_weights(solver.form.symbols, step.weights, 0.0)
        solution = solver.solve(step, self._predictor(load, solved := self._solved[transposed]), load)
        solved.append((load, solution))
        return solution

    def _predictor(self, load: Array, solved: Sequence[tuple[Array, Array]]) -> Array:
        """Return the combination of the last solutions whose loads come nearest to this one."""
        if not solved:
            return np.zeros(len(load))
        loads = np.array([earlier for earlier, _ in solved])
        products = self._layout.sum(np.column_stack([loads @ loads.T, loads @ load]))
        weights = np.linalg.lstsq(products[:, :-1], products[:, -1], rcond=DEPENDENT)[0]
        return combine(zip(weights.tolist(), (solution for _, solution in solved), strict=True))

    def tangent(self, directions: Mapping[Variable, Array]) -> Array:
        """Return the derivative of ``R`` as its variables move in some directions."""
        if (key := ("tangent", *directions)) not in self._vectors:
            self._vectors[key] = self._audit.vector(self._along(self._integrals, directions), self._layout, "a tangent")
        self._set(directions)
        return self._vectors[key]()

    def gradient(self, multiplier: Array, variable: Variable, along: Mapping[Variable, Array] | None = None) -> Array:
        """Return the gradient of ``multiplier · R`` in a variable; with ``along``, that of `tangent` in its place."""
        if (key := ("gradient", variable, *(along or ()))) not in self._vectors:
            terms = self._along(self._lagrangian, along).integrals() if along else self._lagrangian
            form = _derivative(terms, variable, fd.TestFunction(space_of(variable)))
            self._vectors[key] = self._audit.vector(ufl.Form(form), Layout(space_of(variable)), "a gradient")
        self._layout.write(self._multiplier, multiplier)
        self._set(along or {})
        return self._vectors[key]()

    def _along(self, integrals: Sequence[ufl.Integral], variables: Mapping[Variable, Array]) -> ufl.Form:
        for variable in variables:  # In order, since the Functions' numbers shape the code on each rank.
            if variable not in self._directions:
                self._directions[variable] = fd.Function(space_of(variable))
        return ufl.Form([term for v in variables for term in _derivative(integrals, v, self._directions[v])])

    def _set(self, directions: Mapping[Variable, Array]) -> None:
        for variable, values in directions.items():
            fill(self._directions[variable], values)

    def prepare(self) -> None:
        """Follow the solver's present form, and refuse one whose derivatives are no integrals."""
        if self._solver.form.equation.has_operators:
            raise NotImplementedError(
                "firedrake.adjoint cannot differentiate a step whose F holds interpolate or an external operator. "
                "Write that term as a plain expression, or as a further field."
            )
        if not self._is_set_up or self._solver.form is not self._form:
            self._is_set_up = True
            self._set_up(self._solver.form)

    def _linear_solver(self, transposed: bool) -> StepSolver:
        """Write the Jacobian over ``β`` as a backward Euler step, which the default solver takes like any other."""
        form, V, s = self._form, self._layout.V, self._form.symbols
        x, test, trial = (
            fd.Function(V, name="adjoint" if transposed else "tangent"),
            form.equation.test,
            fd.TrialFunction(V),
        )

        def linearized(
            terms: list[ufl.Integral], unknown: Expr, value: Expr, factor: Expr | float = 1
        ) -> list[ufl.Integral]:
            arguments = {test: value, trial: test} if transposed else {trial: value}
            varied = [part for term in terms for part in _derivative([term], unknown, trial)]
            # As a variable, a term stays in one piece.
            return map_integrals(varied, lambda term: ufl.variable(factor * substitute(term, arguments)))

        integrals = linearized(form.evolution, s.rate, Dt(x)) + linearized(form.evolution, s.new, Dt(x), 1 / s.rate_new)
        integrals += linearized(form.evolution, s.stage, x) + linearized(form.constraints, s.new, x)
        integrals += linearized(form.evolution, s.new_average, x, s.lead / s.beta_new)
        equation = Equation(ufl.Form(integrals), fd.Constant(0.0), fd.Constant(0.0), x, self._audit.parameters)
        linear = StepForm(equation, Symbols(V, also_varying=(*s.unknowns, *s.varying)))
        names = ["nullspace", "transpose_nullspace"]
        given = [self._options.get(name) for name in names]
        options = dict(zip(names, given[::-1] if transposed and given[1] is not None else given, strict=True))
        options |= {name: self._options.get(name) for name in ("appctx", "near_nullspace", "form_compiler_parameters")}
        options = {name: value for name, value in options.items() if value is not None}
        audit = LinearizationAudit(self._audit, ufl.Form(self._integrals), s, self._boundary.mask, transposed)
        return StepSolver(linear, lambda: linear, self._boundary, self._layout, options, Work(), self._audit, audit)


def _derivative(integrals: Sequence[ufl.Integral], variable: Variable, direction: Expr) -> list[ufl.Integral]:
    if isinstance(variable, fd.MeshGeometry):
        return list(fd.derivative(ufl.Form(list(integrals)), fd.SpatialCoordinate(variable), direction).integrals())
    if not (terms := [term for term in integrals if involves(term.integrand(), [variable])]):
        return []
    varied = expand_derivatives(fd.derivative(ufl.Form(terms), variable, direction))
    return list(varied.integrals()) if isinstance(varied, ufl.Form) else []
