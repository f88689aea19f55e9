"""What the user's bounds add to a quantity that the equation conserves."""

from __future__ import annotations

import warnings

import numpy as np

from ..forms.equation import Equation
from ..numerics.history import Array
from ..solvers.layout import Layout
from ..solvers.problem import Step
from ..solvers.step_solver import StepSolver

#: The share of the quantity that gets a warning, and the growth that gets another.
NOTABLE, GROWTH = 1e-4, 10


class BoundLosses:
    """Adds up the reaction of the bounds in the equations that hold only fluxes and sources besides their rate."""

    def __init__(self, equation: Equation, layout: Layout) -> None:
        self._layout, self._name = layout, equation.u.name()
        self._constants = {field: layout.constant(field) for field in equation.conserving_rows()}
        self._gained, self._reported = np.zeros((2, len(self._constants)))

    def note(self, solver: StepSolver, step: Step, new: Array) -> None:
        """Take note of an accepted step, and warn if the sum has become notable."""
        if not self._constants:
            return
        reaction, fields = solver.reaction(step, new), self._layout.fields
        stored = np.abs(solver.storage(step, new))
        sums = [[part[fields[i]] @ one for i, one in self._constants.items()] for part in (reaction, stored)]
        rates, sizes = self._layout.sum(np.array(sums))
        self._gained += step.weights.averaged_step * rates
        for n in np.flatnonzero(np.abs(self._gained) > np.maximum(NOTABLE * sizes, GROWTH * self._reported)):
            self._reported[n] = abs(self._gained[n])
            warnings.warn(
                f"The bounds have so far added {self._gained[n]:.2g} to the integral that the equation of field "
                f"{list(self._constants)[n]} of {self._name!r} conserves, which is about {sizes[n]:.2g}: at a bound "
                "that equation gives way. Unless the bound is an obstacle that supplies mass, drop it, refine the "
                "mesh, or keep the field within it by a lumped mass: on P1, write the Dt term with "
                'dx(scheme="KMV", degree=1).',
                RuntimeWarning,
                stacklevel=4,
            )
