"""The test that a level keeps the argument of each `Tabulated` function within its table."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property

import firedrake as fd
import ufl
from pyadjoint import stop_annotating

from .._dofs import fill, set_constant
from ..forms.expressions import Expr, components, find
from ..forms.tabulated import beyond_range, lookups
from ..numerics.history import Array
from ..schemes.semidiscretization import Semidiscretization
from ..solvers.assembly import Functional
from ..solvers.audit.reference import BackwardEuler


class TableRanges:
    """Looks at the quadrature points of the terms that hold a table, and at the boundary for Dirichlet data."""

    def __init__(self, problem: Semidiscretization) -> None:
        self._problem, equation = problem, problem.equation
        self._excesses: list[tuple[float, float, bool, Functional]] = []
        for (argument, low, high), measures in self._lookups().items():
            excess = ufl.max_value(beyond_range(argument, low, high) / (high - low), 0)
            integrals = [i.reconstruct(integrand=_on_both_sides(excess, i)) for i in measures]
            is_guess = bool(components(argument, equation.u) & equation.algebraic)
            functional = Functional(self._plain(ufl.Form(integrals)), problem.compiler_parameters)
            self._excesses.append((low, high, is_guess, functional))

    def check(self, old: Array, new: Array, time: float, step: float) -> None:
        """Raise ``ValueError`` if the level at ``time`` leaves a table. The same level twice stands for a start."""
        if not self._excesses:
            return
        plain = self._plain
        fill(plain.old, old)
        fill(plain.new, new)
        constants = plain.new_time, plain.old_time, plain.step, plain.inverse_step
        for constant, value in zip(constants, (time, time - step * (old is not new), step, 1 / step), strict=True):
            set_constant(constant, value)
        for low, high, is_guess, excess in self._excesses:
            with stop_annotating():
                is_outside = not (is_guess and old is new) and excess() > 0
            if is_outside:
                raise ValueError(
                    f"At t = {time:.6g} the argument of a Tabulated function leaves its range [{low:g}, {high:g}], so "
                    "the step is not taken. Extend the table, or refine the mesh if the field overshoots there."
                )

    @cached_property
    def _plain(self) -> BackwardEuler:
        equation = self._problem.equation
        return BackwardEuler(equation.u, equation.t, equation.dt)

    def _lookups(self) -> dict[tuple[Expr, float, float], list[ufl.Integral]]:
        """Return each argument and range, with an integral for each of the measures under which it stands."""
        found: dict[tuple[Expr, float, float], dict[str, ufl.Integral]] = {}
        for term, integrand in self._places():
            for lookup in lookups(integrand):
                found.setdefault(lookup, {})[repr((term.integral_type(), term.subdomain_id(), term.metadata()))] = term
        return {lookup: list(terms.values()) for lookup, terms in found.items()}

    def _places(self) -> Iterator[tuple[ufl.Integral, Expr]]:
        equation = self._problem.equation
        for term in (*equation.terms, *(term for terms in equation.noise_terms.values() for term in terms)):
            yield term, term.integrand()
        boundary = self._problem.boundary
        for bc, data in zip(boundary.dirichlet, boundary.expressions(), strict=True):
            if data is not None and lookups(data):
                mesh, where = bc.function_space().mesh(), bc.sub_domain
                named = {"top": fd.ds_t, "bottom": fd.ds_b, "on_boundary": fd.ds_v if mesh.extruded else fd.ds}
                measure = named[where](mesh) if isinstance(where, str) else named["on_boundary"](where, domain=mesh)
                yield from ((term, data) for term in (1 * measure).integrals())


def _on_both_sides(excess: Expr, term: ufl.Integral) -> Expr:
    is_open = term.integral_type().startswith("interior_facet") and not find(excess, ufl.classes.Restricted)
    return excess("+") + excess("-") if is_open else excess
