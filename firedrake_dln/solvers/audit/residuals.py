"""The audits of a solver's residual: that of a step, and the linear one of a tangent or an adjoint."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property, partial
from typing import Protocol

import firedrake as fd
import numpy as np
import ufl

from ..._dofs import fill, flat, set_constant, value_of
from ...forms.equation import Equation
from ...forms.expressions import Datum
from ...forms.step import StepForm, Symbols
from ...numerics.coefficients import Weights
from ...numerics.history import Array
from ..assembly import set_weights
from ..layout import Layout, Mask
from ..problem import Step
from ..residual import AVERAGE, STAGE
from .audit import ROUGHNESS, Audit, restoring
from .reference import BackwardEuler, Reference, directional_derivative

#: Returns the solver's residual without loads, for a step, a level, and values that overrule some unknowns.
OurResidual = Callable[[Step, Array, Mapping[int, Array]], Array]
#: Stiff terms hide those in ``Dt``, unless the rate is this much faster than in the step.
FASTER = 1e6


class ResidualAudit(Protocol):
    """Compares a solver's residual with its reference."""

    def __call__(self, ours: OurResidual, step: Step, new: Array, is_thorough: bool) -> str | None:
        """Return what differs near a level, or None. A thorough audit looks at noisy states too."""


class StepResidualAudit:
    """Compares a step's residual with the user's ``F``, on a backward Euler step whose explicit values are its result.

    There every scheme's treatment of the energy is the plain variation, so one reference serves them all.

    Parameters
    ----------
    left_out : callable
        Returns the force that the scheme passes as a load, at the value in the symbol ``explicit``, or None.
    """

    def __init__(
        self,
        audit: Audit,
        equation: Equation,
        symbols: Symbols,
        layout: Layout,
        fixed: Mask,
        left_out: Callable[[], Array | None],
    ) -> None:
        self._audit, self._equation, self._symbols, self._layout = audit, equation, symbols, layout
        self._fixed, self._left_out = fixed, left_out

    def __call__(self, ours: OurResidual, step: Step, new: Array, is_thorough: bool) -> str | None:
        """Return what differs near a level, or None. A thorough audit looks at noisy states too."""
        audit, symbols, plain, size = self._audit, self._symbols, self._plain, step.weights.step
        levels, time = (fill(plain.new, new), fill(plain.old, step.current)), value_of(symbols.time)
        set_constant(plain.old_time, time)
        set_constant(plain.new_time, time + size)
        set_constant(plain.step, value_of(symbols.dt))

        def mismatch(inverse_step: float) -> str | None:
            weights = Weights((0.0, 0.0, size), (0.0, -inverse_step, inverse_step), (0.0, 0.0, 1.0), order=1)
            set_constant(plain.inverse_step, inverse_step)
            set_weights(symbols, weights, time)
            return audit.mismatch(partial(self._residual, ours, weights), self._reference, levels, self._fixed)

        with restoring([*symbols.unknowns, *symbols.varying]):
            place = mismatch(1 / size)
            # An external operator is the user's own code, which may refuse a state that no run reaches.
            if place is None and is_thorough and not self._equation.has_operators:
                with audit.disturbing([*levels, *self._data_at_zero()], ROUGHNESS, fills_zeros=True):
                    place = mismatch(0.0) or mismatch(FASTER / size)
        return None if place is None else f"F{place} of {self._equation.u.name()!r}"

    def _residual(self, ours: OurResidual, weights: Weights) -> Array:
        symbols, new, old = self._symbols, flat(self._plain.new), flat(self._plain.old)
        for symbol in symbols.past:
            fill(symbol, old)
        for symbol in (symbols.explicit, symbols.old_average):
            fill(symbol, new)
        residual, force = ours(Step(weights, (old, old), old), new, {STAGE: new, AVERAGE: new}), self._left_out()
        return residual if force is None else residual + force

    def _data_at_zero(self) -> list[Datum]:
        """Return the data that hide their terms, until the user or a gradient moves them."""
        equation = self._equation
        data = [c for c in equation.written_coefficients() if c not in {equation.u, equation.t, equation.dt}]
        is_set = self._layout.max(np.array([float(flat(c).any()) for c in data]))
        return [c for c, flag in zip(data, is_set, strict=True) if not flag]

    @cached_property
    def _plain(self) -> BackwardEuler:
        return BackwardEuler(self._equation.u, self._equation.t, self._equation.dt)

    @cached_property
    def _reference(self) -> Reference:
        equation, plain = self._equation, self._plain
        return Reference(plain(equation.written), self._audit.parameters, [plain(c) for c in equation.couplings])


class FormAudit:
    """Compares a residual with Firedrake's assembly of the same form, for equations that are no step of ``F``."""

    def __init__(self, audit: Audit, form: StepForm, fixed: Mask, name: str) -> None:
        self._audit, self._form, self._fixed, self._name = audit, form, fixed, name
        self._reference = Reference(form.integral_residual, audit.parameters)

    def __call__(self, ours: OurResidual, step: Step, new: Array, is_thorough: bool) -> str | None:
        """Return what differs near a level, or None. A thorough audit looks at a noisy one too."""
        audit, level = self._audit, self._form.symbols.new
        if audit.has_failed or self._form.equation.has_operators:  # Firedrake assembles it then.
            return None
        mismatch = partial(audit.mismatch, lambda: ours(step, flat(level), {}), self._reference, [level], self._fixed)
        with restoring(self._form.symbols.unknowns):
            fill(level, new)
            place = mismatch()
            if place is None and is_thorough:
                with audit.disturbing([level], ROUGHNESS, fills_zeros=True):
                    place = mismatch()
        return None if place is None else self._name + place


class LinearizationAudit:
    """Compares the operator of a tangent or an adjoint solve with UFL's derivative of the step's whole residual.

    Parameters
    ----------
    residual : ufl.Form
        The step's residual, in the placeholders of ``symbols``.
    """

    def __init__(self, audit: Audit, residual: ufl.Form, symbols: Symbols, fixed: Mask, transposed: bool) -> None:
        self._audit, self._residual, self._symbols = audit, residual, symbols
        self._fixed, self._transposed = fixed, transposed
        self._x = fd.Function(symbols.new.function_space())

    def __call__(self, ours: OurResidual, step: Step, new: Array, is_thorough: bool) -> str | None:
        """Return what differs near a solution, or None. A thorough audit looks at a noisy one too."""
        audit, inputs = self._audit, [fill(self._x, new)]
        mismatch = partial(audit.mismatch, lambda: ours(step, flat(self._x), {}), self._reference, inputs, self._fixed)
        place = mismatch()
        if place is None and is_thorough:
            with audit.disturbing(inputs, ROUGHNESS, fills_zeros=True):
                place = mismatch()
        return None if place is None else f"the {'transposed ' * self._transposed}Jacobian of a gradient{place}"

    @cached_property
    def _reference(self) -> Reference:
        s = self._symbols
        weights = [weight / s.beta_new for weight in (s.rate_new, s.beta_new, 1.0, s.lead)]
        form = directional_derivative(self._residual, s.unknowns, weights, self._x, self._transposed)
        return Reference(form, self._audit.parameters)
