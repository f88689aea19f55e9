"""Accepted steps on the tape of ``firedrake.adjoint``.

A scheme repeats an accepted step with the layout, boundary and solver of this module, which record what they do.
"""

from __future__ import annotations

import weakref
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import firedrake as fd
import numpy as np
import pyadjoint
import scipy.sparse.linalg
import ufl
from firedrake.adjoint_utils.checkpointing import maybe_disk_checkpoint

from .._private import boundary_expression
from ..forms.expressions import Expr, find, substitute, substituted_form
from ..forms.step import StepForm
from ..numerics.history import Array, Terms
from .assembly import set_constant
from .boundary import Boundary, boundary_part
from .host import linearized_forms, solver_keywords
from .layout import Layout
from .problem import Step


def _flat(function: Any) -> Array:
    return np.concatenate([dat.data_ro.reshape(-1) for dat in function.dat])


def _filled(space: Any, values: Array) -> Any:
    function = fd.Function(space)
    Layout(space).write(function, values)
    return function


class _LinearMap(pyadjoint.Block):  # type: ignore[misc]
    """A sum of sparse matrices, each applied to the values of a Function."""

    def __init__(self, space: Any, terms: Iterable[tuple[Any, fd.Function]]) -> None:
        super().__init__()
        self._space = space
        self._matrices = []
        for matrix, function in terms:
            self._matrices.append(matrix)
            self.add_dependency(function)

    def _apply(self, functions: list[Any]) -> Any:
        products = [m @ _flat(f) for m, f in zip(self._matrices, functions, strict=True) if f is not None]
        return _filled(self._space, np.sum(products, axis=0)) if products else None

    def recompute_component(self, inputs: list[Any], *_: Any) -> Any:
        return maybe_disk_checkpoint(self._apply(inputs))

    def evaluate_tlm_component(self, inputs: list[Any], tlm_inputs: list[Any], *_: Any) -> Any:
        return self._apply(tlm_inputs)

    def evaluate_adj_component(self, inputs: list[Any], adjoints: list[Any], variable: Any, i: int, *_: Any) -> Any:
        return _filled(variable.output.function_space().dual(), self._matrices[i].T @ _flat(adjoints[0]))

    def evaluate_hessian_component(
        self, inputs: list[Any], hessians: list[Any], adjoints: list[Any], variable: Any, i: int, *_: Any
    ) -> Any:
        return self.evaluate_adj_component(inputs, hessians, variable, i)


class TapedLayout(Layout):
    """Keeps, for each array, a twin Function that carries its past on the tape."""

    def __init__(self, V: Any) -> None:
        super().__init__(V)
        self._twins: dict[int, fd.Function] = {}

    def read(self, function: Any) -> Array:
        """Return a copy of the values, and record it."""
        return self.mapped([(self._matrix(1.0), function)])

    def write(self, function: Any, values: Array) -> None:
        """Overwrite a Function, and record it."""
        self._record(function, [(self._matrix(1.0), self._twin(values))])

    def combine(self, terms: Terms) -> Array:
        """Return a weighted sum, and record it."""
        return self.mapped([(self._matrix(weight), self._twin(values)) for weight, values in terms])

    def mapped(self, terms: list[tuple[Any, fd.Function]]) -> Array:
        """Return a sum of products of a sparse matrix and a Function, and record it."""
        twin = fd.Function(self.V)
        values = self._record(twin, terms)
        self._twins[id(values)] = twin
        weakref.finalize(values, self._twins.pop, id(values), None)
        return values

    def _record(self, function: fd.Function, terms: list[tuple[Any, fd.Function]]) -> Array:
        block = _LinearMap(self.V, terms)
        pyadjoint.get_working_tape().add_block(block)
        values: Array = np.sum([matrix @ _flat(source) for matrix, source in terms], axis=0)
        super().write(function, values)
        block.add_output(function.create_block_variable())
        return values

    def _twin(self, values: Array) -> fd.Function:
        return self._twins[id(values)] if id(values) in self._twins else _filled(self.V, values)

    def _matrix(self, weight: Any) -> Any:
        return scipy.sparse.linalg.LinearOperator(
            (self.size, self.size), matvec=lambda x: weight * x, rmatvec=lambda x: weight * x, dtype=float
        )


class _Refusal(pyadjoint.Block):  # type: ignore[misc]
    """Stands for an operation that is not on the tape. It raises an error if a derivative has to pass through it."""

    def __init__(self, source: fd.Function, message: str) -> None:
        super().__init__()
        self._message = message
        self.add_dependency(source)

    def _refuse(self, *_: Any) -> Any:
        raise NotImplementedError(self._message)

    def recompute_component(self, inputs: list[Any], variable: Any, *_: Any) -> Any:
        return self._refuse() if variable.is_functional_dependency else variable.saved_output

    evaluate_adj_component = evaluate_tlm_component = evaluate_hessian_component = _refuse


def refuse_derivatives(source: fd.Function, result: fd.Function, message: str) -> None:
    """Record that ``result`` follows from ``source`` in a way that the tape cannot differentiate."""
    block = _Refusal(source, message)
    pyadjoint.get_working_tape().add_block(block)
    block.add_output(result.create_block_variable())


class _Reals:
    """Stand-ins for Constants, whose changes the tape does not see: a replay would use their last value throughout."""

    def __init__(self, mesh: Any) -> None:
        self._space = fd.FunctionSpace(mesh, "R", 0)
        self._reals: dict[fd.Constant, list[fd.Function]] = {}

    def mapping(self, expressions: Iterable[Expr]) -> dict[Expr, Expr]:
        """Return what to put for each Constant in ``expressions``."""
        mapping = {}
        for constant in (node for expression in expressions for node in find(expression, fd.Constant)):
            if constant not in self._reals:
                self._reals[constant] = [fd.Function(self._space) for _ in constant.values()]
            parts = np.empty(len(self._reals[constant]), dtype=object)
            for i, real in enumerate(self._reals[constant]):
                parts[i] = real
            shaped = parts.reshape(constant.ufl_shape).tolist()
            mapping[constant] = ufl.as_tensor(shaped) if constant.ufl_shape else shaped
        return mapping

    def update(self, also_fixed: Iterable[Any]) -> None:
        """Record the present values."""
        reals = [real for parts in self._reals.values() for real in parts]
        values = [float(value) for constant in self._reals for value in constant.values()]
        block = _FixedValues(self._space, values, [*self._reals, *also_fixed])
        pyadjoint.get_working_tape().add_block(block)
        for real, value in zip(reals, values, strict=True):
            set_constant(real, value)
            block.add_output(real.create_block_variable())


class _FixedValues(pyadjoint.Block):  # type: ignore[misc]
    """Numbers that every replay repeats. It refuses a control among their sources, whose gradient would be zero."""

    def __init__(self, space: Any, values: list[float], sources: list[Any]) -> None:
        super().__init__()
        self._space, self._values = space, values
        for source in sources:
            self.add_dependency(source)

    def _refuse(self, variables: Iterable[Any]) -> None:
        if any(variable.is_control or variable.is_control_dependent for variable in variables):
            raise NotImplementedError(
                "A DLN step cannot be differentiated with respect to t, dt or a Constant. "
                'Make a parameter a Function in FunctionSpace(mesh, "R", 0).'
            )

    def recompute_component(self, inputs: list[Any], variable: Any, i: int, *_: Any) -> Any:
        self._refuse(variable for variable in self.get_dependencies() if variable.is_control)
        return fd.Function(self._space, val=self._values[i])

    def evaluate_adj(self, markings: bool = False) -> None:
        self._refuse(self.get_dependencies() if markings else ())

    evaluate_tlm = evaluate_hessian = evaluate_adj


def _refuse_what_cannot_be_taped(form: StepForm, boundary: Boundary, options: Mapping[str, Any]) -> None:
    loads = form.equation.loads
    obstacles = {
        "bounds": "bounds" in options,
        "an EquationBC": boundary.has_equations,
        "before_solve": "before_solve" in options,
        "boundary data that it cannot see": any(boundary_expression(bc) is None for bc in boundary.dirichlet),
        "a point source": bool(form.couplings) or not all(isinstance(load, fd.Cofunction) for _, load in loads),
        "a Cofunction whose weight is no plain number": any(
            find(ufl.as_ufl(w), (fd.Constant, fd.Function)) for w, _ in loads
        ),
    }
    for name, present in obstacles.items():
        if present:
            raise NotImplementedError(f"firedrake.adjoint cannot tape a step with {name}. Stop annotating first.")


class TapedSolver:
    """Solves for the new level less its Dirichlet values, since Firedrake replays moving boundary data wrongly."""

    records = True

    def __init__(
        self,
        form: StepForm,
        boundary: Boundary,
        layout: TapedLayout,
        options: Mapping[str, Any],
        verify: Callable[[Step, Array], None],
    ) -> None:
        equation, symbols, self._verify = form.equation, form.symbols, verify
        _refuse_what_cannot_be_taped(form, boundary, options)
        self._boundary, self.layout, self._time = boundary, layout, fd.Constant(0.0)
        self._t, self._user_times = equation.t, (equation.t, equation.dt)
        self._free, self._lift = fd.Function(layout.V), fd.Function(layout.V)
        self._inside = np.ones(layout.size)
        self._inside[boundary.rows] = 0
        self._reals = _Reals(layout.V[0].mesh())

        def taped(weak_form: ufl.Form) -> ufl.Form:
            mapping = self._reals.mapping(integral.integrand() for integral in weak_form.integrals())
            return substituted_form(weak_form.integrals(), {**mapping, symbols.new: self._free + self._lift})

        with pyadjoint.stop_annotating():
            residual: ufl.BaseForm = taped(form.integral_residual)
            if equation.loads:  # They lack the factor that the constraints otherwise get.
                unscaled = taped(symbols.in_levels(form.evolution + form.constraints))
                residual = ufl.FormSum((unscaled, 1), *((load, weight) for weight, load in equation.loads))
            Jp = linearized_forms(form, options).get("Jp")
            problem = fd.NonlinearVariationalProblem(
                residual,
                self._free,
                bcs=boundary.for_solver(form, None),
                Jp=Jp and taped(Jp),
                form_compiler_parameters=options.get("form_compiler_parameters"),
            )
            self._solver = fd.NonlinearVariationalSolver(problem, **solver_keywords(layout.V, options, {}))

    def within_bounds(self, values: Array) -> Array:
        """Return ``values``: there are no bounds."""
        return values

    def boundary_values(self, time: float) -> Array:
        """Return the Dirichlet values, recording how they depend on the user's Functions."""
        layout, boundary = self.layout, self._boundary
        with pyadjoint.stop_annotating():
            values = boundary.values(time)
            self._time.assign(time)
        expressions = [substitute(boundary_expression(bc), {self._t: self._time}) for bc in boundary.dirichlet]
        reals = self._reals.mapping(expressions)  # All their Constants count, so that one that is a control is refused.
        expressions = [substitute(g, reals) if find(g, fd.Function) else g for g in expressions]
        self._reals.update(self._user_times)
        unset = 1 - self._inside
        terms = []
        for bc, g in reversed(list(zip(boundary.dirichlet, expressions, strict=True))):  # The last condition wins.
            selection = scipy.sparse.diags(unset) @ self._selection(bc)
            if find(g, fd.Function):
                terms.append((selection, fd.Function(bc.function_space().collapse()).interpolate(g)))
            else:
                rows = selection @ np.ones(selection.shape[1])
                terms.append((scipy.sparse.diags(rows), _filled(layout.V, values)))
            unset = unset * (selection @ np.ones(selection.shape[1]) == 0)
        return layout.mapped(terms) if terms else values

    def _selection(self, bc: Any) -> Any:
        """Return the matrix that carries the values of a condition's own space to their rows."""
        plain = Layout(self.layout.V)
        numbers = _filled(plain.V, np.arange(plain.size, dtype=float))
        with pyadjoint.stop_annotating():
            marker = fd.Function(plain.V)
            bc.set(marker, 1.0)
            rows = boundary_part(bc, numbers).dat.data_ro.reshape(-1).astype(int)
        marks = plain.read(marker)[rows]
        return scipy.sparse.csr_matrix((marks, (rows, np.arange(len(rows)))), shape=(plain.size, len(rows)))

    def solve(self, step: Step, guess: Array, load: Array | None = None) -> Array:
        """Return the new level. It starts from the current one, as a replay with other controls must."""
        layout = self.layout
        self._reals.update(self._user_times)
        layout.write(self._lift, step.boundary_values)
        layout.write(self._free, layout.combine([(self._inside, step.current)]))
        self._solver.solve()
        new = layout.combine([(1.0, layout.read(self._free)), (1.0, step.boundary_values)])
        with pyadjoint.stop_annotating():
            self._verify(step, new)
        return new
