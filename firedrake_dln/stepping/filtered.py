"""DLN as two filters round a backward Euler solve that the user already has."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from typing import Any

import firedrake as fd
import numpy as np

from .._dofs import value_of
from ..numerics import checks
from ..numerics.coefficients import Weights
from ..numerics.history import Array, History, Level, combine, combine_scalars
from ..schemes.dln import DLN
from ..solvers.boundary import holding
from .base import Model
from .estimates import Estimates
from .firedrake_system import FiredrakeSystem, Variables
from .multistep import MultistepStepper
from .protocol import Scalar, Stored
from .state import Attempt, State


class BackwardEulerStep:
    """The backward Euler solve that a `FilteredStepper` asks for.

    Attributes
    ----------
    u_old : Function
        The value to start from.
    dt : float
        The step.
    t : float
        The time at the end of the step, for sources.
    scalars : dict of str to float
        The old values of the extra scalars. Overwrite them with the new ones.
    """

    def __init__(
        self,
        u_old: fd.Function,
        scalars: dict[str, float],
        weights: Weights,
        time: float,
        extrapolate: Callable[[], fd.Function],
        is_probe: bool = False,
    ) -> None:
        self.u_old, self.scalars = u_old, scalars
        self.dt, self.t = weights.backward_euler_step, time + weights.stage_offset
        self._weights, self._time, self._extrapolate, self._is_probe = weights, time, extrapolate, is_probe

    @property
    def u_extrapolated(self) -> fd.Function:
        """A second-order guess of the result, at which to evaluate explicit terms."""
        return self._extrapolate()

    def boundary_value(self, data: Callable[[float], Any]) -> Any:
        """Return the Dirichlet value that this solve must impose, where ``data(t)`` is that of the equation."""
        if self._is_probe:
            return data(self.t)
        weights = self._weights
        times = self._time - weights.previous_step, self._time, self._time + weights.step
        first, second, third = (weight * data(time) for weight, time in zip(weights.beta, times, strict=True))
        return first + second + third


class _ProbingEstimates(Estimates):
    """Has the ``f_u u''`` term from one more of the user's solves."""

    def __init__(self, probe: Callable[[Attempt], Array | None]) -> None:
        self._probe = probe

    def stage_error(self, attempt: Attempt) -> Array | None:
        return self._probe(attempt)


BackwardEuler = Callable[[BackwardEulerStep], fd.Function]


class FilteredSystem(FiredrakeSystem):
    """The system of the user's solve. ``present_scalars`` is the dictionary that the user sees."""

    def __init__(
        self, solve: BackwardEuler, method: DLN, variables: Variables, scalars: Mapping[str, float], probes: bool
    ) -> None:
        super().__init__(method, variables)
        self.present_scalars: dict[str, float] = _finite(scalars)
        self._backward_euler, self._theta, self._is_explicit = solve, method.theta, False
        self.estimates = _ProbingEstimates(self._stage_error) if probes else Estimates()
        self._old, self._extrapolated = fd.Function(self.layout.V), fd.Function(self.layout.V)

    def _stage_error(self, attempt: Attempt) -> Array | None:
        """Return how far the last attempt's result would move, were the solve's result on the solution's own curve."""
        history = attempt.history
        weights, past = (
            History(history.levels[:-1]).next_weights(self._theta, history.newest.step),
            history.levels[-3:-1],
        )
        before = list(zip(weights.prefilter, past, strict=True))
        curve = combine(history.weighted(history.parabola(weights.stage_offset - weights.step)))
        self.layout.write(
            self._old, combine([*((w, level.values) for w, level in before), (-1.0, self.estimates.curvature(attempt))])
        )
        self.layout.write(self._extrapolated, curve)
        request = BackwardEulerStep(
            self._old, combine_scalars(before), weights, attempt.time, lambda: self._extrapolated, True
        )
        try:
            return (curve - self._call(request)) / weights.beta[2]
        except fd.ConvergenceError:
            return None

    def scalars(self, values: Array) -> dict[str, float]:
        """Return the user's present scalars."""
        return dict(self.present_scalars)

    def checked_scalars(self, scalars: Mapping[str, float]) -> dict[str, float]:
        """Return the scalars that the user gives for a past level."""
        if scalars.keys() != self.present_scalars.keys():
            raise ValueError(f"set_history needs the previous value of each scalar: {sorted(self.present_scalars)}.")
        return _finite(scalars)

    def note_commit(self, state: State, attempt: Attempt | None) -> None:
        """Show the user the new scalars."""
        self.present_scalars.update(state.history.newest.scalars)

    def description(self) -> Stored:
        """Return what a snapshot must have in common with this system."""
        return {**super().description(), "scheme": "FilteredStepper", "scalars": sorted(self.present_scalars)}

    def step(self, state: State, time: float, step: float, accuracy: Array | None) -> History:
        """Return the history after a step from ``time``."""
        history = state.history
        weights, line = history.next_weights(self._theta, step), history.extrapolation(step)
        result = self._solve(history, weights, time, line or [(1.0, history.newest)])
        if line is None and self._is_explicit:  # With nothing to extrapolate, a first solve keeps the order at 2.
            result = self._solve(history, weights, time, [(1.0, result.newest)])
        return result

    def _solve(self, history: History, weights: Weights, time: float, future: list[tuple[float, Level]]) -> History:
        layout, beta, past = self.layout, weights.beta, (history.previous, history.newest)

        def extrapolate() -> fd.Function:
            self._is_explicit = True
            parts = [*zip(beta[:2], past, strict=True), *((beta[2] * weight, level) for weight, level in future)]
            layout.write(self._extrapolated, combine((weight, level.values) for weight, level in parts))
            return self._extrapolated

        before = list(zip(weights.prefilter, past, strict=True))
        layout.write(self._old, combine((weight, level.values) for weight, level in before))
        request = BackwardEulerStep(self._old, combine_scalars(before), weights, time, extrapolate)
        stage = Level(self._call(request), scalars=request.scalars)
        after = list(zip(weights.postfilter, (*past, stage), strict=True))
        values = combine((weight, level.values) for weight, level in after)
        return history.extended(Level(values, weights.step, weights.theta, combine_scalars(after)))

    def _call(self, request: BackwardEulerStep) -> Array:
        u0, t, dt = self.written_in.u0, self.written_in.t, self.written_in.dt
        saved = self.layout.read(u0)
        self.work.nonlinear += 1
        try:
            with holding(t, value_of(t)), holding(dt, value_of(dt)):
                result = self._backward_euler(request)
            if not isinstance(result, fd.Function) or result.function_space() != self.layout.V:
                raise TypeError("backward_euler must return the Function that holds its result, on the space of u0.")
            values = self.layout.read(result)
        finally:
            self.layout.write(u0, saved)
        if self.layout.anywhere(not (np.isfinite(values).all() and all(map(math.isfinite, request.scalars.values())))):
            raise fd.ConvergenceError("backward_euler gave values that are not finite. Check its data, u0 and dt.")
        return values


def _finite(scalars: Mapping[str, float]) -> dict[str, float]:
    return {name: checks.finite(name, value) for name, value in scalars.items()}


class FilteredStepper(MultistepStepper):
    """Turns a backward Euler solver into DLN: second order, and G-stable on any steps.

    Parameters
    ----------
    backward_euler : callable
        Takes a `BackwardEulerStep`, solves it, and returns the Function that holds the result. It may overwrite
        ``u0``, ``t`` and ``dt``: they are put back. It raises ``firedrake.ConvergenceError`` if it fails.
    method : DLN
        Gives θ.
    t, dt, u0
        As for `TimeStepper`.
    scalars : dict of str to float, optional
        The start values of further unknowns, such as SAV's ``r``, which are filtered like ``u0``.
    extra_solves : bool
        Whether step control may call ``backward_euler`` once more in about every sixteenth step, to see the whole local
        error. Without that it has the paper's estimate, which can be far too small.

    Attributes
    ----------
    scalars : dict of str to float
        Their present values. After an edit, call `restart`.
    """

    def __init__(
        self,
        backward_euler: BackwardEuler,
        method: DLN,
        t: Scalar,
        dt: Scalar,
        u0: fd.Function,
        *,
        scalars: Mapping[str, float] | None = None,
        extra_solves: bool = False,
    ) -> None:
        if not callable(backward_euler):
            raise TypeError("backward_euler must be a callable that takes a BackwardEulerStep and returns a Function.")
        if not isinstance(method, DLN):
            raise TypeError(f"FilteredStepper takes DLN(theta), not {method!r}: your own solve treats the potential.")
        system = FilteredSystem(backward_euler, method, Variables(u0, t, dt), scalars or {}, extra_solves)
        keywords = {"backward_euler": backward_euler, "extra_solves": extra_solves}
        super().__init__(system, Model(None, keywords, {"stepper": self}))

    def twin(self) -> MultistepStepper:
        """Return a new stepper for the same equation, on the same ``u0``, ``t`` and ``dt``."""
        first, keywords = self._system.written_in, self._core.model.keywords
        solve, probes = keywords["backward_euler"], keywords["extra_solves"]
        assert isinstance(self.method, DLN)
        twin = FilteredStepper(
            solve, self.method, first.t, first.dt, first.u0, scalars=self.scalars, extra_solves=probes
        )
        return self._on_same_variables(twin)
