"""The free energy of single levels, and whether the data of an equation leave it a law."""

from __future__ import annotations

import ufl

from ..forms.energy import holds_energy
from ..forms.expressions import involves
from ..numerics.history import Array
from ..solvers.assembly import Vector, Watch
from .semidiscretization import Semidiscretization


class FreeEnergyOfLevels:
    """Assembles the free energy, once for each level while the data stand still."""

    def __init__(self, problem: Semidiscretization) -> None:
        self._layout, self._state = problem.layout, problem.symbols.explicit
        integrals = problem.energy.quadratic(self._state) + problem.energy.potential(self._state)
        self._functional, self._watch = problem.functional(integrals), Watch.of_integrals(integrals, [self._state])
        self._known: list[tuple[Array, float]] = []

    def __call__(self, *levels: Array) -> list[float]:
        """Return it for each level, with the present data."""
        if self._layout.anywhere(self._watch.changed()):
            self._known = []
        return [self._of(values) for values in levels]

    def _of(self, values: Array) -> float:
        energy = next((energy for level, energy in self._known if level is values), None)
        if energy is None:
            self._layout.write(self._state, values)
            energy = self._functional()
        self._known = [*(entry for entry in self._known[-2:] if entry[0] is not values), (values, energy)]
        return energy


class Sources:
    """Tells whether the terms without the unknown are anything but zero. They must not hold the time."""

    def __init__(self, problem: Semidiscretization) -> None:
        equation, self._layout, self._free = problem.equation, problem.layout, ~problem.boundary.mask
        terms = [
            term
            for term in equation.marked_terms
            if not (involves(f := term.integrand(), [equation.u]) or holds_energy(f) or equation.is_constraint(f))
        ]
        self._vector = Vector(ufl.Form(terms), problem.layout, problem.compiler_parameters)
        self._watch, self._has_loads, self._is_active = Watch.of_integrals(terms), bool(equation.loads), False

    def __call__(self) -> bool:
        """Tell whether there is a source now."""
        if self._layout.anywhere(self._watch.changed()):
            self._is_active = self._layout.anywhere(self._vector()[self._free].any())
        return self._has_loads or self._is_active
