"""The part that each term of ``F`` plays in the energy law.

The law comes from testing each equation with its *partner*: the rate of the field whose variation it holds, the
velocity whose kinetic energy it changes, or the chemical potential of the field that it transports. Terms that hold
their equation's partner dissipate, and all other terms must cancel or be the variation.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, field

import firedrake as fd
import ufl

from .energy import Part, energy_label
from .equation import Equation
from .expressions import Expr, components, degrees, find, involves, map_integrals, rewrite
from .step import StepForm


@dataclass
class Roles:
    """The partners of the equations, by components, and the terms at ``t_β`` by what they do."""

    #: For each row that holds a variation: the varied component, and the factor before the variation.
    varied: dict[int, tuple[int, Expr]] = field(default_factory=dict)
    #: For each row that holds the rate of a velocity: that component.
    moving: dict[int, int] = field(default_factory=dict)
    #: For each row that holds the rate of a field that is varied elsewhere: that other row, and its potential.
    transported: dict[int, tuple[int, int]] = field(default_factory=dict)
    dissipation: list[ufl.Integral] = field(default_factory=list)
    sources: list[ufl.Integral] = field(default_factory=list)
    #: The two terms that tie a transported field to its potential, and so fix the scale of its equation.
    storage: list[ufl.Integral] = field(default_factory=list)
    potentials: list[ufl.Integral] = field(default_factory=list)


def varied_rows(equation: Equation) -> dict[int, tuple[int, Expr]]:
    """Return for each row that holds a variation the varied component, and the factor before the variation."""
    varied: dict[int, tuple[int, Expr]] = {}
    for term in equation.marked_terms:
        for label in filter(None, map(energy_label, find(term.integrand(), ufl.classes.Variable))):
            if label.part in (Part.QUADRATIC, Part.POTENTIAL):
                factor = rewrite(term.integrand(), lambda node: ufl.as_ufl(1.0) if energy_label(node) else None)
                for part, direction in label.pairs:
                    pairs = zip(
                        sorted(components(direction, equation.test)), sorted(components(part, equation.u)), strict=False
                    )
                    varied |= {row: (column, factor) for row, column in pairs}
    return varied


def roles_of(form: StepForm) -> Roles:
    """Sort the equations and the terms of a step."""
    equation, roles = form.equation, Roles(varied_rows(form.equation))
    u, test = equation.u, equation.test
    plain = [t for t in equation.marked_terms if not any(map(energy_label, find(t.integrand(), ufl.classes.Variable)))]
    _sort_rate_rows(equation, plain, roles)
    for term in plain:
        integrand = term.integrand()
        rows, at_stage = components(integrand, test), map_integrals([term], form.at_stage)
        rates, held = components(integrand, u, only_under_dt=True), components(integrand, u)
        partners = {roles.moving[r] for r in rows & roles.moving.keys()} | {
            roles.transported[r][1] for r in rows & roles.transported.keys()
        }
        if not involves(integrand, [u]):
            roles.sources += at_stage
        elif rates & {roles.varied[row][0] for row in rows & roles.varied.keys()} or (
            not rates and _is_odd(integrand, u, held & partners)
        ):
            roles.dissipation += at_stage
        elif rates and rows & roles.transported.keys():
            roles.storage += at_stage
        elif held & {potential for _, potential in roles.transported.values()} and rows & roles.varied.keys():
            roles.potentials += at_stage
    return roles


def _sort_rate_rows(equation: Equation, plain: list[ufl.Integral], roles: Roles) -> None:
    """Find the rows that hold a rate but no variation: those of moving fields, and of transported ones."""
    u, test = equation.u, equation.test
    kinetic = _all(components(i.integrand(), u) for energy in equation.energies for i in energy.kinetic.integrals())
    row_of = {column: row for row, (column, _) in roles.varied.items()}
    sparse = {
        n
        for n, space in enumerate(s for s in u.function_space() for _ in range(s.value_size))
        if space.ufl_element().family() != "Real"
    }

    def potentials_in(row: int) -> list[int]:
        held = _all(components(t.integrand(), u) for t in plain if row in components(t.integrand(), test))
        return sorted(held & equation.unfiltered & sparse)

    for term in plain:
        columns = sorted(components(term.integrand(), u, only_under_dt=True))
        for row, column in zip(sorted(components(term.integrand(), test)), columns, strict=False):
            if column in kinetic and row not in roles.varied:
                roles.moving[row] = column
            elif column in row_of and row not in roles.varied and (mus := potentials_in(row_of[column])):
                roles.transported[row] = row_of[column], mus[min(columns.index(column), len(mus) - 1)]


def _is_odd(integrand: Expr, u: Expr, chosen: set[int]) -> bool:
    """Tell whether a term holds some components, and not as a square, as convection does: that has no sign."""
    if not chosen:
        return False
    scale = fd.Constant(1.0)

    def scaled(node: Expr) -> Expr | None:
        is_part = isinstance(node, ufl.classes.Indexed) and node.ufl_operands[0] is u
        return scale * node if (is_part or node is u) and components(node, u) <= chosen else node if is_part else None

    degree = degrees(rewrite(integrand, scaled), [scale])[1]
    return math.isinf(degree) or degree % 2 == 1


def _all(sets: Iterable[set[int]]) -> set[int]:
    return set().union(*sets)
