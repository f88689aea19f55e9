"""Forms in many like fields, rewritten so that the form compiler sees each kind of term once."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from ufl import classes as nodes
from ufl.algorithms import expand_derivatives

from .._private import with_operands
from .expressions import Expr, Space, rewrite, selected_entry
from .quadrature import QUADRATURE_FAMILIES

#: From this many components on, the work and the code that grow with their square are worth avoiding.
MANY = 5
Pair = tuple[int, int]


def like_fields(V: Space) -> list[list[int]]:
    """Return the fields of a space in groups: many scalar ones of one element together, and each other one alone."""
    kinds: dict[Any, list[int]] = defaultdict(list)
    for i, space in enumerate(V):
        is_plain = not (space.value_shape or space.boundary_set or space.ufl_element().family() == "Real")
        kinds[(space.ufl_element(), space.mesh()) if is_plain else i].append(i)
    is_on_one_mesh = len({space.mesh() for space in V}) == 1
    return sorted(  # Then fields that all stand alone keep their order.
        g
        for fields in kinds.values()
        for g in ([fields] if len(fields) >= MANY and is_on_one_mesh else [[i] for i in fields])
    )


def in_groups(V: Space, groups: list[list[int]], grouped: Expr) -> Expr:
    """Return a function or an argument on the space of the groups as one on ``V``."""
    starts = np.cumsum([0, *(space.value_size for space in V)])
    order = [component for group in groups for i in group for component in range(starts[i], starts[i + 1])]
    return ufl.as_vector([grouped[place] for place in np.argsort(order).tolist()])


def expand_indices(expression: Expr) -> Expr:
    """Write a scalar expression, whose derivatives have been expanded, in single components.

    UFL's function of this name confuses the components of a ``variable``, and fails if Irksome is imported first.
    """
    done: dict[tuple[Any, ...], Expr] = {}

    def entry(node: Expr, index: tuple[int, ...], bound: Mapping[int, int]) -> Expr:
        if (key := (id(node), index, *(bound[i] for i in getattr(node, "ufl_free_indices", ())))) not in done:
            done[key] = computed(node, index, bound)
        return done[key]

    def computed(node: Expr, index: tuple[int, ...], bound: Mapping[int, int]) -> Expr:
        if isinstance(node, nodes.Zero):
            return ufl.zero()
        if not node.ufl_operands or isinstance(node, nodes.Grad):
            return node[index] if index else node
        if isinstance(node, nodes.IndexSum):
            summand, count = node.ufl_operands[0], node.index().count()
            return sum(entry(summand, index, {**bound, count: n}) for n in range(node.dimension()))
        if (selected := selected_entry(node, index, bound)) is not None:
            return entry(*selected)
        return with_operands(node, [entry(o, index if o.ufl_shape else (), bound) for o in node.ufl_operands])

    return entry(expression, (), {})


def component_terms(
    integral: ufl.Integral, arguments: tuple[Expr, Expr], scalar: Callable[[int, int], Expr]
) -> dict[Pair, ufl.Integral]:
    """Split a bilinear integral by the components of its arguments, and leave out the pairs that it does not couple.

    ``scalar(number, component)`` gives the argument that stands for a component. Like terms come out equal, so they
    share one kernel.
    """
    integrand = expand_indices(expand_derivatives(integral.integrand()))

    def block(pair: Pair) -> Expr:
        def rule(node: Expr) -> Expr | None:
            if (own := _component(node)) is None:
                return None
            if own[1] != pair[own[0]]:
                return ufl.zero()
            result, indices = scalar(*own), tuple(node.ufl_operands[1])[len(arguments[own[0]].ufl_shape) :]
            for _ in indices:
                result = nodes.Grad(result)
            return result[indices] if indices else result

        return rewrite(integrand, rule)

    pairs = sorted((dict(m)[0], dict(m)[1]) for m in _monomials(integrand, {}) if len(m) == 2)
    blocks = {pair: block(pair) for pair in pairs}
    return {pair: integral.reconstruct(integrand=b) for pair, b in blocks.items() if not isinstance(b, nodes.Zero)}


def _component(node: Expr) -> Pair | None:
    """Return which argument and which of its components a node is, or is a derivative of."""
    if not isinstance(node, nodes.Indexed):
        return None
    terminal, indices = node.ufl_operands
    while isinstance(terminal, nodes.Grad):
        (terminal,) = terminal.ufl_operands
    if not isinstance(terminal, nodes.Argument):
        return None
    shape = terminal.ufl_shape
    return terminal.number(), int(np.ravel_multi_index([int(i) for i in indices[: len(shape)]], shape))


def _monomials(node: Expr, done: dict[Expr, set[frozenset[Pair]]]) -> set[frozenset[Pair]]:
    """Return the sets of components that are multiplied with each other."""
    if node not in done:
        own = _component(node)
        parts = [_monomials(operand, done) for operand in node.ufl_operands] if own is None else []
        if own is not None:
            done[node] = {frozenset([own])}
        elif isinstance(node, nodes.Product):
            done[node] = {a | b for a in parts[0] for b in parts[1]}
        else:
            done[node] = {m for part in parts for m in part if m} or {frozenset()}
    return done[node]


def scalar_space(space: Space) -> Space | None:
    """Return the space of one component of a field, or None if its element mixes the components."""
    element = space.ufl_element()
    if space.block_size != space.value_size or space.boundary_set or element.family() in ("Real", *QUADRATURE_FAMILIES):
        return None
    return fd.FunctionSpace(space.mesh(), element.sub_elements[0] if space.value_shape else element)
