"""The user's problem as every scheme sees it: discrete in space, and with the symbols of a step in time."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from .._dofs import share_values
from ..forms.equation import Equation
from ..forms.expressions import find
from ..forms.functionals import EnergyIntegrals
from ..forms.step import Symbols
from ..solvers.audit.audit import Audit
from ..solvers.boundary import Boundary
from ..solvers.bounds import data_in, functions_in
from ..solvers.layout import Layout, Mask
from ..solvers.problem import Step, Work
from ..solvers.step_solver import StepSolver
from ..taping.trace import Trace
from .noise import NoiseLoad


class Semidiscretization:
    """``F(t, u; v) = 0`` with its boundary conditions and the user's keywords.

    Attributes
    ----------
    algebraic : array of bool or None
        The entries that no time derivative governs.
    filtered : array of bool or None
        The entries whose past levels a step depends on. None stands for all.
    extrapolated : array of bool or None
        The entries that a step determines only at ``t_β``.
    noise : NoiseLoad or None
        Draws the terms of `WhiteNoise`.
    last_solve : (StepSolver, Step)
        What has made the newest level.
    """

    last_solve: tuple[StepSolver, Step]

    def __init__(
        self,
        F: ufl.BaseForm,
        t: fd.Constant | fd.Function,
        dt: fd.Constant | fd.Function,
        u: fd.Function,
        options: Mapping[str, Any],
        past_levels: int,
        trace: Trace,
        work: Work,
    ) -> None:
        self.options, self.trace, self.work = options, trace, work
        self.layout: Layout = trace.layout
        self.compiler_parameters, layout = options.get("form_compiler_parameters"), self.layout
        self.boundary = Boundary(options.get("bcs"), t, layout)
        driven = self.boundary.driven_components()
        forms = [F, options["Fexp"]] if "Fexp" in options else F
        self.equation = equation = Equation(forms, t, dt, u, self.compiler_parameters, driven)
        self.audit = Audit(options.get("audit", True), self.compiler_parameters)
        self._warn_of_views(u)
        self.symbols = Symbols(layout.V, past_levels)
        self.energy = EnergyIntegrals(equation, self.symbols)
        self.noise = NoiseLoad(equation, self.symbols, layout) if equation.noise_terms else None
        self.depends_on_time = self.boundary.has_equations or bool(driven) or equation.holds_time
        self.algebraic = layout.mask(equation.algebraic) if equation.algebraic else None
        self.filtered = ~layout.mask(equation.unfiltered) if equation.unfiltered else None
        self.extrapolated = None if self.filtered is None else ~self.filtered & ~self.boundary.mask

    @cached_property
    def evolving_fields(self) -> Mask:
        """Marks the fields that stand under a ``Dt``."""
        evolving = np.ones(self.layout.size) if self.algebraic is None else 1.0 * ~self.algebraic
        return self.layout.peaks(evolving)[0] > 0

    def coefficients(self) -> list[fd.Constant | fd.Function]:
        """Return the Functions and Constants in the form, the boundary data and the bounds."""
        bounds = functions_in(self.options.get("bounds", ()))
        return list(dict.fromkeys([*self.equation.coefficients(), *self.boundary.coefficients(), *bounds]))

    @cached_property
    def data_of_bounds(self) -> list[fd.Constant | fd.Function]:
        """The Functions and Constants that the bounds depend on, those in formulas included."""
        return list(dict.fromkeys(data_in(self.options.get("bounds", ()))))

    def _warn_of_views(self, u: fd.Function) -> None:
        """Only ``u`` itself, in ``F`` or in an ``EquationBC``, follows a solve."""
        data = [c for g in self.boundary.expressions() if g is not None for c in find(g, fd.Function)]
        in_form = [c for c in self.equation.written_coefficients() if c is not u]
        if self.layout.anywhere(any(share_values(c, u) for c in data + in_form)):
            warnings.warn(
                "F holds a view of the unknown, such as u.sub(i) or u.subfunctions[i], or Dirichlet data hold the "
                "unknown. Those keep their values from the start of the step, which is of first order, and no error "
                "estimate sees it. Use split(u) or u[i], and an EquationBC. For an explicit term, write irksome.lag.",
                RuntimeWarning,
                stacklevel=5,
            )

    def functional(self, integrals: list[ufl.Integral]) -> Callable[[], float]:
        """Return the sum of some integrals, to be assembled again and again."""
        return self.audit.functional(ufl.Form(integrals), "the energy")
