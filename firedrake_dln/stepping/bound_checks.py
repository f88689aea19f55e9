"""Bounds that would not do what the user means."""

from __future__ import annotations

import warnings

import numpy as np

from ..forms.law import varied_rows
from ..numerics.history import Array
from ..schemes.semidiscretization import Semidiscretization
from ..solvers.layout import Mask
from ..solvers.problem import Step
from ..solvers.step_solver import StepSolver

#: The relative change of a field that shows the sign of its rate.
SIGN_PROBE = 1e-6


def check_bounds(problem: Semidiscretization, solver: StepSolver) -> None:
    """Refuse a bound in ``t``. Warn of one on unknowns that are no values, or that sets aside a conservation law."""
    if any(datum is problem.equation.t for datum in problem.data_of_bounds):
        raise ValueError("A bound cannot hold t. Give it as a Constant or a Function, and set that in before_solve.")
    rates = problem.equation.fields_in_rows(only_under_dt=True)
    if any(not set(rates[field]) & solver.tied_fields for field in solver.tied_fields):
        raise ValueError(
            "Simplex cannot be used on a field whose own equation has no Dt, as in Cahn-Hilliard: the sum of the "
            "chemical potentials would be undetermined. Write one component as 1 less the others, and bound the rest."
        )
    layout, is_bounded = problem.layout, _bounded_entries(solver)
    for field, V in enumerate(layout.V):
        if layout.anywhere(is_bounded[layout.fields[field]].any()) and (
            V.block_size != V.value_size or layout.anywhere(not np.allclose(layout.constant(field), 1))
        ):
            _warn(
                f"Bounds hold for the degrees of freedom, and those of field {field} are not its values. "
                "To bound the field itself, use Lagrange or Bernstein elements."
            )
    varied = varied_rows(problem.equation).items()
    if any(row != column and layout.anywhere(is_bounded[layout.entries(column)].any()) for row, (column, _) in varied):
        _warn(
            "At a bound the equation of the field's own test function gives way, so the mass is not kept. "
            "Swap the test functions: write variation(c, q) with that of c, and the Dt term with that of μ."
        )


def warn_of_negated_rates(solver: StepSolver, step: Step, new: Array) -> None:
    """Warn if a bounded field's ``Dt`` term is negative, since the bound then holds what should leave it."""
    layout, is_bounded, peaks = solver.layout, _bounded_entries(solver), solver.layout.peaks(new)[0]
    for field, entries in enumerate(layout.fields):
        if layout.anywhere(is_bounded[entries].any()):
            change = np.zeros(layout.size)
            change[entries] = SIGN_PROBE * (peaks[field] or 1.0) * is_bounded[entries]
            with np.errstate(all="ignore"):
                response = solver.inertia(step, new + change) - solver.inertia(step, new)
            if layout.sum(np.array([change @ response]))[0] < 0:
                _warn(
                    f"The Dt term of field {field} is negative, so its bounds hold it where it should leave them. "
                    "Change the sign of its equation."
                )


def _bounded_entries(solver: StepSolver) -> Mask:
    huge = np.full(solver.layout.size, 1e100)
    return solver.outside_bounds(huge) | solver.outside_bounds(-huge)


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=5)
