"""Structural questions about UFL expressions, and substitution in them."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
import ufl
from ufl import classes as nodes
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_pre_traversal

from .._private import LAG_LABEL, TimeDerivative, with_operands

Expr = Any
Space: TypeAlias = fd.functionspaceimpl.WithGeometry
#: What holds values that a form reads.
Datum: TypeAlias = fd.Function | fd.Constant
CompilerParameters: TypeAlias = dict[str, Any] | None

_PRODUCTS = (nodes.Product, nodes.Inner, nodes.Dot, nodes.Outer, nodes.Cross)
# Linear in their first operand; any other operand is an index.
_WRAPPERS = (nodes.Indexed, nodes.IndexSum, nodes.ComponentTensor, nodes.Restricted, nodes.Conj, nodes.Real)
_LINEAR = (
    *_WRAPPERS,
    *(nodes.Variable, nodes.CompoundDerivative, nodes.Transposed, nodes.Trace, nodes.Sym, nodes.Skew),
    *(nodes.Deviatoric, nodes.Perp, nodes.CellAvg, nodes.FacetAvg, TimeDerivative),
)


def rewrite(expression: Expr, rule: Callable[[Expr], Expr | None]) -> Expr:
    """Replace the outermost nodes for which ``rule`` returns an expression."""
    done: dict[int, Expr] = {}

    def visit(node: Expr) -> Expr:
        if id(node) not in done:
            result = rule(node)
            if result is None:
                operands = [visit(operand) for operand in node.ufl_operands]
                untouched = all(new is old for new, old in zip(operands, node.ufl_operands, strict=True))
                result = node if untouched else with_operands(node, operands)
            done[id(node)] = result
        return done[id(node)]

    return visit(expression)


def substitute(expression: Expr, mapping: Mapping[Expr, Expr]) -> Expr:
    """Replace terminals. Unlike ``ufl.replace``, it passes through ``Dt``."""
    return rewrite(expression, lambda node: None if node.ufl_operands else mapping.get(node))


def map_integrals(integrals: Iterable[ufl.Integral], change: Callable[[Expr], Expr]) -> list[ufl.Integral]:
    """Apply ``change`` to each integrand, and drop those that become zero."""
    changed = (integral.reconstruct(integrand=change(integral.integrand())) for integral in integrals)
    return [integral for integral in changed if not isinstance(integral.integrand(), nodes.Zero)]


def substituted_form(integrals: Iterable[ufl.Integral], mapping: Mapping[Expr, Expr]) -> ufl.Form:
    """Return the form of ``integrals`` with terminals replaced."""
    return ufl.Form(map_integrals(integrals, lambda integrand: substitute(integrand, mapping)))


def expand_user_derivatives(expression: Expr) -> Expr:
    """Carry out ``derivative`` and ``diff``, which would lose their variable in a substitution."""
    pending = (nodes.CoefficientDerivative, nodes.VariableDerivative)
    return rewrite(
        expression, lambda node: expand_derivatives(with_outer_lags(node)) if isinstance(node, pending) else None
    )


def is_lag(node: Expr) -> bool:
    """Tell whether ``irksome.lag`` has made a node."""
    return isinstance(node, nodes.Variable) and node.ufl_operands[1] is LAG_LABEL


def with_outer_lags(expression: Expr) -> Expr:
    """Turn ``grad(lag(u))`` into ``lag(grad(u))``. UFL's differentiation would drop the lag from the first."""

    def rule(node: Expr) -> Expr | None:
        if not isinstance(node, nodes.CompoundDerivative) or not any(map(is_lag, find(node, nodes.Variable))):
            return None
        if not is_lag(operand := with_outer_lags(node.ufl_operands[0])):
            raise ValueError(
                f"In an energy, a derivative or a diff, UFL would drop the lag from {node}. "
                "Put it outside the derivative in space, as in lag(grad(u))."
            )
        return nodes.Variable(with_operands(node, operand.ufl_operands[:1]), LAG_LABEL)

    return rewrite(expression, rule)


def expressions_in(part: Any) -> list[Expr]:
    """Return the integrands and the operands of any part of a form, also those in the slots of an ``Interpolate``."""
    if isinstance(part, ufl.Form):
        return [integral.integrand() for integral in part.integrals()]
    if not isinstance(part, ufl.BaseForm):
        return [part] if isinstance(part, nodes.Expr) else []
    parts = part.argument_slots() if isinstance(part, ufl.Interpolate) else part.ufl_operands
    weights = map(ufl.as_ufl, part.weights()) if isinstance(part, ufl.FormSum) else ()
    return [*weights, *(expression for inner in parts for expression in expressions_in(inner))]


def without_variables(expression: Expr) -> Expr:
    """Unwrap each ``variable``. A zero inside one would stay a term of a block, without any argument."""
    return rewrite(
        expression, lambda node: without_variables(node.ufl_operands[0]) if isinstance(node, nodes.Variable) else None
    )


def find(expression: Expr, kind: type | tuple[type, ...]) -> list[Expr]:
    """Return the nodes of a kind."""
    return [node for node in unique_pre_traversal(expression) if isinstance(node, kind)]


def has_rate(integrand: Expr) -> bool:
    """Tell whether a term holds a ``Dt``."""
    return bool(find(integrand, TimeDerivative))


def involves(expression: Expr, terminals: Collection[Expr]) -> bool:
    """Tell whether any of ``terminals`` occurs."""
    wanted = set(terminals)
    return any(node in wanted for node in find(expression, nodes.Terminal))


def degrees(expression: Expr, variables: Collection[Expr]) -> tuple[float, float]:
    """Return the lowest and highest degree in ``variables``. The highest is infinite if it is no polynomial."""
    wanted = set(variables)
    done: dict[int, tuple[float, float]] = {}

    def of(node: Expr) -> tuple[float, float]:
        if not node.ufl_operands:
            return (math.inf, 0) if isinstance(node, nodes.Zero) else (1, 1) if node in wanted else (0, 0)
        if id(node) not in done:
            done[id(node)] = _degrees_of_operator(node, *zip(*map(of, node.ufl_operands), strict=True))
        return done[id(node)]

    return of(expression)


def _degrees_of_operator(node: Expr, lows: tuple[float, ...], highs: tuple[float, ...]) -> tuple[float, float]:
    """Return an operator's degrees, given those of its operands."""
    if not any(highs):
        return 0, 0
    if isinstance(node, nodes.Sum | nodes.ListTensor):
        return min(lows), max(highs)
    if isinstance(node, _PRODUCTS):
        return sum(lows), sum(highs)
    if isinstance(node, _LINEAR) or (isinstance(node, nodes.Division) and not highs[1]):
        return lows[0], highs[0]
    if isinstance(node, nodes.Conditional) and not highs[0]:
        return min(lows[1:]), max(highs[1:])
    if isinstance(node, nodes.Power) and isinstance(node.ufl_operands[1], nodes.RealValue):
        power = float(node.ufl_operands[1])
        if power > 0 and power.is_integer():
            return power * lows[0], power * highs[0]
    return 0, math.inf


def selected_entry(
    node: Expr, entry: tuple[int, ...], indices: Mapping[int, int]
) -> tuple[Expr, tuple[int, ...], Mapping[int, int]] | None:
    """Follow an entry through a node that only arranges entries, or return None for any other node.

    ``indices`` gives the values of free indices, by their count. The result is the operand, its entry and its indices.
    """
    first, *others = node.ufl_operands
    if isinstance(node, nodes.Indexed):
        return (
            first,
            tuple(int(i) if isinstance(i, nodes.FixedIndex) else indices[i.count()] for i in others[0]),
            indices,
        )
    if isinstance(node, nodes.ComponentTensor):
        return first, (), {**indices, **{i.count(): n for i, n in zip(others[0], entry, strict=True)}}
    if isinstance(node, nodes.ListTensor):
        return node.ufl_operands[entry[0]], entry[1:], indices
    return (first, entry, indices) if isinstance(node, nodes.Variable) else None


def summands(expression: Expr, variables: Collection[Expr]) -> list[Expr]:
    """Split into additive terms, multiplying out only by factors that are free of ``variables``."""
    operands = expression.ufl_operands
    if isinstance(expression, nodes.Sum):
        return [term for operand in operands for term in summands(operand, variables)]
    if not isinstance(expression, (*_PRODUCTS, *_WRAPPERS, nodes.Division)):
        return [expression]
    active = [i for i, operand in enumerate(operands) if involves(operand, variables)]
    if len(active) != 1 or (isinstance(expression, nodes.Division) and active != [0]):
        return [expression]
    (i,) = active
    parts = summands(operands[i], variables)
    if len(parts) == 1:
        return [expression]
    return [with_operands(expression, (*operands[:i], part, *operands[i + 1 :])) for part in parts]


def components(expression: Expr, terminal: Expr, *, only_under_dt: bool = False) -> set[int]:
    """Return the flat components of ``terminal`` that may occur. In doubt, a component counts."""
    numbers = np.arange(math.prod(terminal.ufl_shape)).reshape(terminal.ufl_shape)
    found: set[int] = set()
    seen: set[tuple[int, tuple[int, ...], bool]] = set()

    def visit(node: Expr, index: tuple[int, ...], counts: bool) -> None:
        if (id(node), index, counts) in seen:
            return
        seen.add((id(node), index, counts))
        operands = node.ufl_operands
        if not operands:
            if counts and node in {terminal}:
                found.update(np.ravel(numbers[index[: numbers.ndim]]).tolist())
        elif isinstance(node, nodes.Indexed):
            indices = list(operands[1])
            fixed = next((n for n, i in enumerate(indices) if not isinstance(i, nodes.FixedIndex)), len(indices))
            visit(operands[0], tuple(int(i) for i in indices[:fixed]), counts)
        elif isinstance(node, nodes.ListTensor) and index:
            visit(operands[index[0]], index[1:], counts)
        elif isinstance(node, TimeDerivative | nodes.Grad | nodes.Restricted | nodes.Variable):
            visit(operands[0], index[: len(operands[0].ufl_shape)], counts or isinstance(node, TimeDerivative))
        else:
            for operand in operands:
                visit(operand, (), counts)

    visit(expression, (), not only_under_dt)
    return found


def with_only_components(expression: Expr, terminal: Expr, kept: Collection[int]) -> Expr:
    """Put zero for all other flat components of ``terminal``."""
    entries = np.empty(terminal.ufl_shape, dtype=object)
    for n, index in enumerate(np.ndindex(terminal.ufl_shape)):
        entries[index] = terminal[index] if n in kept else ufl.zero()
    return substitute(expression, {terminal: ufl.as_tensor(entries.tolist())})


def without_derivatives(expression: Expr) -> Expr:
    """Put a tensor of ones for each derivative in space, so that only what occurs outside them is left."""

    def rule(node: Expr) -> Expr | None:
        is_derivative = isinstance(node, nodes.CompoundDerivative) and not node.ufl_free_indices
        return fd.Constant(np.ones(node.ufl_shape)) if is_derivative else None

    return rewrite(expression, rule)


def over_cell_boundaries(integrand: Expr, mesh: fd.MeshGeometry) -> ufl.Form:
    """Return the sum of the integrals over the boundary of each cell."""
    inner, outer = (
        (fd.dS_h(mesh) + fd.dS_v(mesh), fd.ds_tb(mesh) + fd.ds_v(mesh)) if mesh.extruded else (fd.dS(mesh), fd.ds(mesh))
    )
    return (integrand("+") + integrand("-")) * inner + integrand * outer


def holds_operator(expression: Expr) -> bool:
    """Tell whether there is an ``interpolate`` or an external operator, which no single kernel can evaluate."""
    return bool(find(expression, nodes.BaseFormOperator))
