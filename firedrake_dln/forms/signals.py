"""Formulas in ``t``, ``x`` and the unknown, which NumPy samples far more densely than a step does."""

from __future__ import annotations

import math
import operator
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import firedrake as fd
import numpy as np
import scipy.special
import ufl
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering

from .._dofs import field_values
from .._private import TimeDerivative
from ..numerics.history import Array
from .expressions import Expr, degrees, find, involves, selected_entry
from .tabulated import argument_of, lookups, piece_label

kinds = ufl.classes
_FUNCTIONS: dict[type, Any] = {
    **{
        kinds.Sum: operator.add,
        kinds.Product: operator.mul,
        kinds.Division: np.divide,
        kinds.Power: np.float_power,
        kinds.Abs: np.abs,
    },
    **{kinds.Sqrt: np.sqrt, kinds.Exp: np.exp, kinds.Ln: np.log, kinds.Erf: scipy.special.erf, kinds.Atan2: np.arctan2},
    **{
        kinds.Sin: np.sin,
        kinds.Cos: np.cos,
        kinds.Tan: np.tan,
        kinds.Asin: np.arcsin,
        kinds.Acos: np.arccos,
        kinds.Atan: np.arctan,
    },
    **{
        kinds.Sinh: np.sinh,
        kinds.Cosh: np.cosh,
        kinds.Tanh: np.tanh,
        kinds.MinValue: np.minimum,
        kinds.MaxValue: np.maximum,
    },
    **{
        kinds.LT: np.less,
        kinds.LE: np.less_equal,
        kinds.GT: np.greater,
        kinds.GE: np.greater_equal,
        kinds.EQ: np.equal,
    },
    **{kinds.NE: np.not_equal, kinds.AndCondition: np.logical_and, kinds.OrCondition: np.logical_or},
    **{kinds.NotCondition: np.logical_not, kinds.Conditional: np.where, kinds.Conj: np.real, kinds.Real: np.real},
}
_OF_TENSORS = (
    kinds.Indexed,
    kinds.ComponentTensor,
    kinds.IndexSum,
    kinds.ListTensor,
    kinds.Dot,
    kinds.Inner,
    kinds.Variable,
)
_LEAVES = kinds.ScalarValue, kinds.Zero, kinds.MultiIndex, kinds.Label, kinds.SpatialCoordinate, fd.Constant
_NONLINEAR = (
    kinds.MathFunction,
    kinds.BesselFunction,
    kinds.Atan2,
    kinds.Abs,
    kinds.Conditional,
    kinds.MinValue,
    kinds.MaxValue,
    kinds.Division,
    kinds.Power,
)
_ARITHMETIC = kinds.Sum, kinds.Product, *_OF_TENSORS


def at_nodes(function: fd.Function, fields: Sequence[Array], count: int) -> Array:
    """Return values of a Function's fields at some of this rank's nodes, by component and node, with a third axis.

    Fields of one space get the same nodes.
    """
    parts = []
    for space, values in zip(function.function_space(), fields, strict=True):
        rows = values.reshape(-1, space.block_size)
        chosen = (np.arange(count) * np.sqrt(11) % 1 * len(rows)).astype(int)
        parts.append(rows[chosen].T if len(rows) else np.zeros((space.value_size, count)))
    return np.concatenate(parts)[..., None]


class Signals:
    """Parts of some expressions that hold ``t``: the largest with and without ``x``, and each function within those.

    With the unknown ``u`` they are instead the parts that are no polynomials in it. These may hold Functions.

    Attributes
    ----------
    is_complete : bool
        False if a nonlinear function of ``t``, or of ``u``, holds what NumPy cannot evaluate, such as a gradient.
    """

    def __init__(self, expressions: Iterable[Expr], t: Expr, u: fd.Function | None = None) -> None:
        self._t, search = t, _Search(t, u)
        for expression in expressions:
            if involves(expression, [t if u is None else u]):
                search.visit(expression, True)
        self.is_complete = search.is_complete
        # A condition is no expression of its own, to UFL.
        whole = (
            ufl.conditional(node, 1.0, 0.0) if isinstance(node, kinds.Condition) else node for node in search.found
        )
        self._formulas = [apply_algebra_lowering(node) for node in whole]

    def __bool__(self) -> bool:
        return bool(self._formulas)

    def __call__(self, times: Array, points: Array, functions: Mapping[Expr, Array]) -> Array:
        """Return their values, by signal, point and that point's times. What is not finite counts as zero.

        ``functions`` gives values in the shape of `at_nodes`, to those that are not to be taken as they stand.
        """
        sampler, shape = _Sampler(self._t, times, points, functions), times.shape
        with np.errstate(all="ignore"):
            entries = [sampler.signal(node, index) for node in self._formulas for index in np.ndindex(node.ufl_shape)]
        return np.nan_to_num([np.broadcast_to(entry, shape) for entry in entries], posinf=0.0, neginf=0.0)


class _Search:
    """Collects the formulas of `Signals`, in the order in which it meets them."""

    def __init__(self, t: Expr, u: fd.Function | None) -> None:
        self._t, self._u, self.is_complete = t, u, True
        self.found: dict[Expr, None] = {}
        self._formulas: dict[Expr, bool] = {}
        #: One piece of each table with each argument, which stands for the table's slope.
        self._tables: dict[tuple[int, Expr], Expr] = {}
        self._visited: set[tuple[Expr, bool]] = set()

    def visit(self, node: Expr, is_largest: bool) -> None:
        """Search an expression. ``is_largest`` says that it counts even if it is only arithmetic."""
        t, u = self._t, self._u
        # A step of any length keeps what is stored under Dt.
        is_skipped = (not node.ufl_operands and node is not t) or (u is not None and isinstance(node, TimeDerivative))
        # The pieces of a table jump, but not the function that they make up.
        if label := piece_label(node):
            self.is_complete &= self._is_formula(node)
            if u is not None and self._is_formula(node) and involves(node, [u]):
                self.found.setdefault(self._tables.setdefault((id(label.spline), argument_of(node)), node))
            self.visit(argument_of(node), False)
            return
        if is_skipped or (node, is_largest) in self._visited:
            return
        self._visited.add((node, is_largest))
        if not self._is_formula(node) or _free_indices(node):
            if isinstance(node, _NONLINEAR) and math.isinf(degrees(node, [t if u is None else u])[1]):
                self.is_complete = False
        elif involves(node, [t]) if u is None else math.isinf(degrees(node, [u])[1]):
            # A derivative's test function splits a table's polynomial into parts that jump.
            is_whole = is_largest and not (u is not None and lookups(node))
            if is_whole or (node.ufl_operands and not isinstance(node, _ARITHMETIC)):
                self.found[node] = None
            is_largest = is_largest and u is None and bool(find(node, kinds.SpatialCoordinate))
        else:
            return
        for operand in node.ufl_operands:
            self.visit(operand, is_largest)

    def _is_formula(self, node: Expr) -> bool:
        if isinstance(node, fd.Function):
            has_components = all(space.block_size == space.value_size for space in node.function_space())
            return has_components and (self._u is not None or node.ufl_element().family() == "Real")
        if node not in self._formulas:
            is_known = type(node) in _FUNCTIONS or isinstance(node, _OF_TENSORS + _LEAVES)
            self._formulas[node] = is_known and all(map(self._is_formula, node.ufl_operands))
        return self._formulas[node]


def _free_indices(node: Expr) -> tuple[int, ...]:
    return () if isinstance(node, kinds.Condition) else node.ufl_free_indices


class _Sampler:
    """Evaluates one entry of an expression."""

    def __init__(self, t: Expr, times: Array, points: Array, functions: Mapping[Expr, Array]) -> None:
        self._t, self._times, self._points, self._known = t, times, points, dict[Any, Any]()
        self._functions = dict(functions)

    def __call__(self, node: Expr, entry: tuple[int, ...], indices: Mapping[int, int]) -> Any:
        key = id(node), entry, tuple(indices[i] for i in _free_indices(node))
        if key not in self._known:
            self._known[key] = self._value(node, entry, indices)
        return self._known[key]

    def signal(self, node: Expr, entry: tuple[int, ...]) -> Any:
        """Return an entry of a whole formula. A piece of a table stands for its slope."""
        label = piece_label(node)
        return self(node, entry, {}) if label is None else label.spline(self(argument_of(node), (), {}), 1)

    def _value(self, node: Expr, entry: tuple[int, ...], indices: Mapping[int, int]) -> Any:
        operands = node.ufl_operands
        if node is self._t:
            return self._times
        if isinstance(node, kinds.SpatialCoordinate):
            return self._points[:, entry[0], None]
        if isinstance(node, fd.Constant):
            return field_values(node)[0].reshape(node.ufl_shape)[entry]
        if isinstance(node, fd.Function):
            if node not in self._functions:
                self._functions[node] = at_nodes(node, field_values(node), len(self._times))
            return self._functions[node][np.ravel_multi_index(entry, node.ufl_shape) if entry else 0]
        if not operands:
            return 0.0 if isinstance(node, kinds.Zero) else float(node)
        if label := piece_label(node):
            return label.at(self(argument_of(node), (), indices))
        if isinstance(node, kinds.IndexSum):
            index = operands[1][0].count()
            return sum(self(operands[0], entry, {**indices, index: n}) for n in range(node.dimension()))
        if (selected := selected_entry(node, entry, indices)) is not None:
            return self(*selected)
        return _FUNCTIONS[type(node)](
            *(self(o, () if isinstance(o, kinds.Condition) else entry, indices) for o in operands)
        )
