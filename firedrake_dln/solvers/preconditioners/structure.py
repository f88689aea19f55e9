"""The groups into which an equation's fields fall, each with the preconditioner that suits it."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import permutations

from ..residual import RATE
from .base import Preconditioner, System
from .factors import Factors
from .field import Field
from .presb import Presb
from .saddle import Saddle


def groups_of(system: System, is_strong: bool) -> list[Preconditioner] | None:
    """Return preconditioners that cover each field once, or None if a field fits none.

    Cheap ones suit steps in which the mass matrix still counts. Strong ones suit any.
    """
    left = set(system.jacobian.layout.sparse)
    groups: list[Preconditioner] = []
    for find in (_pairs, _saddles, _fields):
        for group in find(system, is_strong):
            if left >= set(group.fields):
                groups.append(group)
                left -= set(group.fields)
    return None if left else sorted(groups, key=lambda group: min(group.fields))


def _evolving(system: System) -> set[int]:
    return {field for _, field in system.jacobian.keys(RATE)}


def _is_differential(system: System, key: tuple[int, int]) -> bool:
    return any(key in matrix.differential for _, matrix in system.jacobian.parts)


def _pairs(system: System, is_strong: bool) -> Iterator[Preconditioner]:
    jacobian, evolving = system.jacobian, _evolving(system)
    V, keys = jacobian.layout.V, jacobian.keys()
    for row, field in sorted(jacobian.keys(RATE)):
        for other in sorted(set(jacobian.layout.sparse) - evolving):
            rows = row, field if row == other else other
            is_like = V[field].ufl_element() == V[other].ufl_element() and V[field].mesh() is V[other].mesh()
            if is_like and row in (field, other) and {(i, j) for i in rows for j in (field, other)} <= keys:
                pair = Presb(system, rows, (field, other), is_strong)
                yield from [pair] if pair.suits() else []


def _saddles(system: System, is_strong: bool) -> Iterator[Preconditioner]:
    jacobian, evolving = system.jacobian, _evolving(system)
    V, keys = jacobian.layout.V, jacobian.keys()

    def constrains(u: int, p: int) -> bool:
        is_flux = u not in evolving and not _is_differential(system, (u, u))
        is_pressure = (p, p) not in keys or (u in evolving and p not in evolving)
        return {(u, u), (u, p), (p, u)} <= keys and V[u].value_size > V[p].value_size and (is_flux or is_pressure)

    # A scalar without a block of its own has the first claim.
    for u, p in sorted(permutations(jacobian.layout.sparse, 2), key=lambda pair: (pair[1], pair[1]) in keys):
        if constrains(u, p):
            is_steady = u not in evolving and _is_differential(system, (u, u))
            # The factors of a linear equation are exact, and each solves a step at once.
            is_cheap = not (is_strong or jacobian.is_exact) and u in evolving
            is_split = is_cheap or system.is_large((u, p))
            yield Saddle(system, u, p, is_strong or is_steady) if is_split else Factors(system, (u, p))


def _fields(system: System, is_strong: bool) -> Iterator[Preconditioner]:
    keys = system.jacobian.keys()
    for field in system.jacobian.layout.sparse:
        if (field, field) in keys:
            is_elliptic = (field, field) not in system.jacobian.keys(RATE) and _is_differential(system, (field, field))
            yield Field(system, field, is_strong or is_elliptic)
