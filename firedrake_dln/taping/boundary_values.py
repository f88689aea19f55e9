"""Dirichlet values on the tape, with their dependence on the user's Functions."""

from __future__ import annotations

import firedrake as fd
import numpy as np
import pyadjoint
import ufl
from pyadjoint.block_variable import BlockVariable

from .._dofs import Numbers, fill, flat, set_constant
from .._private import boundary_expression
from ..forms.expressions import Expr, find, substitute
from ..numerics.history import Array
from ..solvers.boundary import Boundary, boundary_part
from ..solvers.layout import Layout, Space, is_real
from .blocks import ArrayBlock, Input, LinearBlock, Term, record_image
from .refusals import refuse_controls_among


class _Selection:
    """Carries some entries of one array to some entries of another."""

    def __init__(self, rows: Numbers, columns: Numbers, shape: tuple[int, int]) -> None:
        self._rows, self._columns, self._shape = rows, columns, shape

    def apply(self, values: Array) -> Array:
        image = np.zeros(self._shape[0])
        image[self._rows] = values[self._columns]
        return image

    def transposed(self, values: Array) -> Array:
        image = np.zeros(self._shape[1])
        image[self._columns] = values[self._rows]
        return image


class _Numbers(pyadjoint.Block):  # type: ignore[misc]
    """Numbers that every replay repeats. It refuses a control among their sources."""

    def __init__(self, space: Space, values: list[float], sources: list[fd.Constant]) -> None:
        super().__init__()
        self._space, self._values = space, values
        for source in sources:
            self.add_dependency(source)

    def recompute_component(self, inputs: list[Input], variable: BlockVariable, i: int, *_: object) -> fd.Function:
        refuse_controls_among(variable for variable in self.get_dependencies() if variable.is_control)
        return fd.Function(self._space, val=self._values[i])

    def evaluate_adj(self, markings: bool = False) -> None:
        refuse_controls_among(self.get_dependencies() if markings else ())

    evaluate_tlm = evaluate_hessian = evaluate_adj


class _Values(LinearBlock):
    """The terms, and fixed values in the other Dirichlet rows."""

    def __init__(self, layout: Layout, terms: list[Term], rows: Numbers, fixed: Array) -> None:
        super().__init__(layout.V, terms)
        self._rows, self._fixed, self._size = rows, fixed, layout.size

    def value(self, inputs: list[Input]) -> Array:
        values = super().value(inputs) if self._terms else np.zeros(self._size)
        values[self._rows] = self._fixed
        return values

    def recompute(self, markings: bool = False) -> None:
        super().recompute(markings and bool(self._terms))  # A checkpoint schedule may have dropped them.


class TapedBoundary:
    """Records the values at a time. Firedrake's own block would replay moving data with their last value."""

    def __init__(self, boundary: Boundary, layout: Layout, t: Expr) -> None:
        self._boundary, self._layout, self._t, self._time = boundary, layout, t, fd.Constant(0.0)
        self._real_space = fd.FunctionSpace(layout.V[0].mesh(), "R", 0)
        self._reals: dict[fd.Constant, list[fd.Function]] = {}
        self._copies: dict[fd.Function, fd.Function] = {}
        self._parts: list[tuple[fd.DirichletBC, Numbers, _Selection, fd.Function]] = []
        numbers, is_set = fill(fd.Function(layout.V), np.arange(layout.size, dtype=float)), np.zeros(layout.size, bool)
        for bc in boundary.dirichlet[::-1]:  # The last condition wins.
            marker, rows = fd.Function(layout.V), flat(boundary_part(bc, numbers)).astype(int)
            bc.set(marker, 1.0)
            columns = np.flatnonzero((layout.read(marker) != 0)[rows] & ~is_set[rows])
            is_set[rows[columns]] = True
            selection = _Selection(rows[columns], columns, (layout.size, len(rows)))
            self._parts.append((bc, rows[columns], selection, fd.Function(bc.function_space().collapse())))

    def block(self, time: float, values: Array) -> ArrayBlock:
        """Record what the data at ``time`` depend on. Return the block, not yet on the tape, that gives ``values``."""
        set_constant(self._time, time)
        # As a Function, the coordinates are on the tape, and may be the control. Firedrake does not tape those of an
        # extruded mesh, and a subclass may set other values than its expression gives.
        places = {ufl.SpatialCoordinate(mesh): mesh.coordinates for mesh in self._layout.V.mesh() if not mesh.extruded}
        expressions = [
            substitute(boundary_expression(bc), {self._t: self._time} | (places if type(bc) is fd.DirichletBC else {}))
            for bc, *_ in self._parts
        ]
        reals = self._record_numbers([c for g in expressions for c in find(g, fd.Constant)])
        sources: list[fd.Function] = []
        functions = dict.fromkeys(f for g in expressions for f in find(g, fd.Function))
        reals |= {f: self._own_copy(f) for f in functions if is_real(f.function_space())}
        terms, fixed = [], [np.empty(0, dtype=int)]
        for (_, rows, selection, function), g in zip(self._parts, expressions, strict=True):
            if find(g, fd.Function):
                terms.append(Term(1.0, (selection,), len(sources)))
                sources.append(function.interpolate(substitute(g, reals)))
            else:
                fixed.append(rows)
        block = _Values(self._layout, terms, np.concatenate(fixed), values[np.concatenate(fixed)])
        for source in sources:
            block.add_dependency(source)
        return block

    def _own_copy(self, real: fd.Function) -> fd.Function:
        """Firedrake cannot interpolate the tangent of a Real function that was assigned from another mesh."""
        if real not in self._copies:
            self._copies[real] = fd.Function(real.function_space())
        record_image((), real, fill(self._copies[real], flat(real)))
        return self._copies[real]

    def _record_numbers(self, constants: list[fd.Constant]) -> dict[Expr, Expr]:
        """Return stand-ins for Constants, whose changes the tape does not see."""
        mapping, constants = {}, list(dict.fromkeys(constants))
        for constant in constants:
            if constant not in self._reals:
                self._reals[constant] = [fd.Function(self._real_space) for _ in constant.values()]
            parts = np.empty(len(self._reals[constant]), dtype=object)
            for i, real in enumerate(self._reals[constant]):
                parts[i] = real
            shaped = parts.reshape(constant.ufl_shape).tolist()
            mapping[constant] = ufl.as_tensor(shaped) if constant.ufl_shape else shaped
        values = [float(value) for constant in constants for value in constant.values()]
        block = _Numbers(self._real_space, values, constants)
        pyadjoint.get_working_tape().add_block(block)
        for real, value in zip((real for c in constants for real in self._reals[c]), values, strict=True):
            set_constant(real, value)
            block.add_output(real.create_block_variable())
        return mapping
