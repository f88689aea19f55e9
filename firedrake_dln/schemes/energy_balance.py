"""A step's change of energy, beside what its scheme should dissipate."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from .._dofs import value_of
from ..forms.expressions import Expr, degrees, find, substitute
from ..forms.functionals import EnergyIntegrals
from ..forms.law import roles_of
from ..forms.step import StepForm
from ..numerics.coefficients import Weights
from ..numerics.history import Array, combine
from ..solvers.assembly import Functional, Vector
from ..solvers.layout import Layout, Mask

#: A gap counts if it is above this share of the dissipation, plus this share of the energy.
GAP, ENERGY_FLOOR = 1e-4, 1e-10
CAUSES = {
    "scaled": "F holds the variation times a factor. Leave it as it is, and divide the Dt term by the mobility",
    "negative": "The energy's quadratic part is below zero. Move its negative terms to the potential",
    "source": "F holds a source, which does work. If it is the force of an energy, write that into the potential",
    "loose": "The solves are too loose. Tighten the solver_parameters, or drop them",
    "boundary": "The boundary data do work, since they move or drive a flow",
    "backward": "A term that should dissipate gives energy. Check the sign of each mobility and viscosity",
    "constraint": "A multiplier does work, since its constraint is nonlinear and holds on the levels alone. That gap "
    "is of third order in the step",
    "other": "Terms of F besides the variation do work: a reaction, a transport without its counterpart, convection "
    "that is not skew-symmetric, or a Dt term that does not fit the kinetic energy",
}


@dataclass(frozen=True)
class Balance:
    """The law says that ``change`` is ``-dissipation``. ``cause`` is None if it holds, and else says why not."""

    change: float
    dissipation: float
    cause: str | None

    @property
    def gap(self) -> float:
        """By how much the energy has changed more than it should."""
        return self.change + self.dissipation


class EnergyBalance:
    """Draws up the balance of steps, for any model. The symbols must hold the step's known data."""

    def __init__(
        self, form: StepForm, energy: EnergyIntegrals, layout: Layout, parameters: Any, dirichlet: Mask
    ) -> None:
        self._symbols, self._layout, self._dirichlet, self._roles = form.symbols, layout, dirichlet, roles_of(form)
        roles, self._state, self._has_loads = self._roles, fd.Function(layout.V), bool(form.equation.loads)
        self._dissipation, self._sources, self._storage, self._potentials = (
            Vector(ufl.Form(terms), layout, parameters)
            for terms in (roles.dissipation, roles.sources, roles.storage, roles.potentials)
        )
        self._quadratic = Functional(ufl.Form(energy.quadratic(self._state)), parameters)
        self._potential = Functional(ufl.Form(energy.potential(self._state)), parameters)
        self._has_nonlinear_constraints = any(
            degrees(t.integrand(), [form.symbols.new])[1] > 1 for t in form.constraints
        )
        self._scales = dict.fromkeys(roles.transported, 1.0)

    def __call__(
        self, weights: Weights, levels: list[Array], stage: Array, residual: Array, work: float | None, is_bounded: bool
    ) -> Balance:
        """Return the balance of the step through three levels. ``work`` stands in for the change of the potential."""
        layout, step, lead = self._layout, weights.averaged_step, weights.lead
        rate = combine([(weights.rate[2], levels[2] - levels[1]), (weights.rate[0], levels[0] - levels[1])])
        averages = [combine([(lead, newer), (1 - lead, older)]) for older, newer in (levels[:2], levels[1:])]
        for symbol, values in zip(self._symbols.unknowns, (rate, stage, levels[2], averages[1]), strict=True):
            layout.write(symbol, values)
        factors = {row: _number(factor) for row, (_, factor) in self._roles.varied.items()}
        partners = step * self._partners(rate, stage, factors)

        quadratics, potentials = (
            [self._at(self._quadratic, u) for u in levels],
            [self._at(self._potential, u) for u in averages],
        )
        change = float(np.dot(weights.alpha, quadratics)) + (potentials[1] - potentials[0] if work is None else work)
        floor = ENERGY_FLOOR * max(map(abs, quadratics + potentials))
        physical, numerical = (
            layout.dot(self._dissipation(), partners),
            self._square(combine(zip(weights.gamma, levels, strict=True))),
        )
        gap, limit = change + physical + numerical, GAP * (abs(physical) + abs(numerical)) + floor
        cause = None
        if min(numerical, self._square(step * rate) if weights.theta < 1 else 0.0) < -floor:
            cause = "negative"
        elif physical < -limit:
            cause = "backward"
        elif gap > limit or (gap < -limit and not is_bounded):  # A bound's reaction takes energy, and never gives any.
            cause = self._cause(gap, partners, residual, factors)
        return Balance(change, physical + numerical, cause and CAUSES[cause])

    def _cause(self, gap: float, partners: Array, residual: Array, factors: dict[int, float]) -> str:
        layout = self._layout
        if any(not math.isclose(abs(factor), 1) for factor in factors.values()):
            return "scaled"
        shares = {"source": -layout.dot(self._sources(), partners) / gap, "loose": layout.dot(residual, partners) / gap}
        if max(shares.values()) > 0.4:
            return max(shares, key=shares.__getitem__)
        if self._has_nonlinear_constraints:
            return "constraint"
        on_boundary, anywhere = layout.peaks(partners * self._dirichlet, partners)
        return "source" if self._has_loads else "boundary" if (on_boundary > 1e-8 * anywhere).any() else "other"

    def _partners(self, rate: Array, stage: Array, factors: dict[int, float]) -> Array:
        layout, roles, partners = self._layout, self._roles, np.zeros(self._layout.size)
        for row, (column, _) in roles.varied.items():
            partners[layout.entries(row)] = math.copysign(1, factors[row]) * rate[layout.entries(column)]
        for row, column in roles.moving.items():
            partners[layout.entries(row)] = stage[layout.entries(column)]
        storage, potentials = self._storage(), self._potentials()
        for row, (other, potential) in roles.transported.items():
            rows, others, mu = layout.entries(row), layout.entries(other), stage[layout.entries(potential)]
            stored, taken, size = layout.sum(
                np.array(
                    [storage[rows] @ mu, potentials[others] @ partners[others], np.abs(storage[rows]) @ np.abs(mu)]
                )
            )
            if abs(stored) > 1e-8 * size:
                self._scales[row] = -taken / stored
            partners[rows] = self._scales[row] * mu
        return partners

    def _at(self, functional: Functional, values: Array) -> float:
        self._layout.write(self._state, values)
        return functional()

    def _square(self, values: Array) -> float:
        """Return ``b(values, values)``, without any linear or constant terms of the quadratic part."""
        return sum(weight * self._at(self._quadratic, sign * values) for weight, sign in ((1, 1), (1, -1), (-2, 0)))


def _number(factor: Expr) -> float:
    reals = {
        real: ufl.as_ufl(value_of(real)) for real in find(factor, fd.Function) if real.ufl_element().family() == "Real"
    }
    try:
        return float(substitute(factor, reals))
    except (TypeError, ValueError):
        return math.nan
