"""What every stepper offers. A stepper holds no state: it is a face of an `Integrator` and a `Control`."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import firedrake as fd
import ufl
from pyadjoint import stop_annotating

from .._dofs import value_of
from ..numerics import checks
from ..numerics.fields import Mask
from ..schemes.energy_balance import Balance
from ..schemes.scheme import Method
from ..solvers.assembly import assign
from ..solvers.layout import Layout, Space
from ..solvers.options import IGNORED, USED
from .firedrake_system import FiredrakeSystem, Variables
from .form_system import FormSystem
from .integrator import Integrator
from .loop import Candidate, Control, Trial, passing_step
from .protocol import Scalar, Snapshot, Stored
from .state import State

#: What can be set on step control. The last two are the constructor's spellings.
CONTROL_SETTINGS = ("tol", "rtol", "dt_min", "dt_max", "max_reject", "controller", "solve_share", "dtmin", "dtmax")
#: What counts only while a stepper is built.
_KEYWORDS = {
    *(*USED, *IGNORED, "adaptive_parameters", "backward_euler", "extra_solves", "theta", "max_order"),
    *("norm", "estimate", "build", "levels", "strictness", "indicator", "remesher", "max_cells"),
    *("safety_factor", "KI", "KP", "onscale_factor", "gamma0_params"),
} - {"appctx", "startup_parameters"}
#: What the stepper on a new mesh takes over.
_LASTING = {*CONTROL_SETTINGS, "t", "dt", "tolerance_share"}


class Core(NamedTuple):
    """What a stepper is a face of. ``model`` has the user's arguments, as Irksome's steppers show them."""

    integrator: Integrator
    control: Control
    model: Model


class Model(NamedTuple):
    """The user's arguments. ``F`` is None if the user's own solve takes the step."""

    F: ufl.BaseForm | None
    keywords: dict[str, Any]
    appctx: dict[str, Any]


def core_of(stepper: BaseStepper) -> Core:
    """Return what stands behind a stepper."""
    return stepper._core


def has_noise(stepper: object) -> bool:
    """Tell whether a stepper's form holds `WhiteNoise`."""
    return isinstance(stepper, BaseStepper) and core_of(stepper).integrator.system.has_noise


def refuse_noise(stepper: object, feature: str, reason: str) -> None:
    """Refuse a feature that noise would make wrong."""
    if has_noise(stepper):
        raise ValueError(f"{feature} cannot be used with WhiteNoise: {reason}")


class BaseStepper:
    """Setting an attribute takes effect at the next step, or raises ``AttributeError``."""

    _core: Core
    #: The arguments of a wrapper.
    _arguments: Mapping[str, object] = {}

    def __setattr__(self, name: str, value: object) -> None:
        if name in CONTROL_SETTINGS and not hasattr(self, name):
            raise AttributeError(f"{name} belongs to step control, and this stepper has none. Use AdaptiveStepper.")
        is_fixed = isinstance(member := getattr(type(self), name, None), property) and member.fset is None
        if is_fixed or name in _KEYWORDS:
            if "_core" in vars(self) and value is not self._given(name):  # A subclass may keep its own argument.
                raise AttributeError(f"{name} cannot be changed on a stepper. Build a new one.")
            if is_fixed:
                return
        is_same = name in ("t", "dt") and value is getattr(self, name)  # As after stepper.t += stepper.dt.
        super().__setattr__(name, value)
        if name in _LASTING and not is_same:
            self._integrator.settings.pop(name, None)  # The later of two spellings counts.
            self._integrator.settings[name] = getattr(self, name) if name == "dt" else value

    def _given(self, name: str) -> object:
        return {**self._core.model.keywords, **self._arguments}.get(name, getattr(self, name, None))

    # Stepping.

    def advance(self) -> tuple[float, float] | None:
        """Overwrite ``u0`` with the solution at ``t + dt``. It reads ``dt`` afresh and never moves ``t``.

        Raises
        ------
        firedrake.ConvergenceError
            If the solve fails. ``u0`` and the history are then as before.
        """
        step = self._passing_step()
        self._integrator.commit(step.state, step.attempt)
        if step.next_step is None or step.error is None:
            return None
        assign(self.dt, step.next_step)
        return step.error, step.state.last_step

    def _passing_step(self) -> Candidate:
        """A wrapper overrides this to add its check."""
        return passing_step(self._first_trial(self._integrator.present()))

    def _first_trial(self, state: State) -> Trial:
        step = checks.positive("dt", value_of(self.dt))
        return self._core.control.first_trial(state, checks.finite("t", value_of(self.t)), step)

    def restart(self) -> None:
        """Forget the history, as after a jump in the data. The next step is a midpoint step."""
        self._integrator.state = self._integrator.state.restarted()

    def set_history(self, u_previous: fd.Function, dt_previous: float, scalars: dict[str, float] | None = None) -> None:
        """Give the level before ``u0``, in place of the starting step. Set ``u0`` and ``t`` first.

        Parameters
        ----------
        u_previous : Function
            The solution at ``t - dt_previous``. It is copied.
        dt_previous : float
            How long before ``t`` it holds.
        scalars : dict of str to float, optional
            For a `FilteredStepper` with scalars, their values at that time.
        """
        self._integrator.set_history(u_previous, dt_previous, self._system.checked_scalars(scalars or {}))

    def interpolate(self, time: float, out: fd.Function | None = None) -> fd.Function:
        """Return the solution at a time within the last step, from a polynomial of the step's order.

        Parameters
        ----------
        time : float
            A time between the start and the end of the last step.
        out : Function, optional
            Receives the result. By default a new Function does.
        """
        out = fd.Function(self.V, name=self.u0.name()) if out is None else out
        self._integrator.interpolate(time, out)
        return out

    def rewind(self, time: float) -> None:
        """End the last step at ``time``, on its interpolant. Like `advance`, it does not move ``t``."""
        self._integrator.rewind(time)

    # The user's variables.

    @property
    def u0(self) -> fd.Function:
        """The solution."""
        return self._system.variables.u0

    @u0.setter
    def u0(self, u0: fd.Function) -> None:
        if Variables(u0, self.t, self.dt).u0.function_space() != self.V:
            raise ValueError("A new u0 must be a Function on the same function space. Else build a new stepper.")
        self._system.variables = replace(self._system.variables, u0=u0)

    @property
    def t(self) -> Scalar:
        """The time, which the caller moves."""
        return self._system.variables.t

    @t.setter
    def t(self, t: Scalar) -> None:
        self._system.variables = replace(self._system.variables, t=t)

    @property
    def dt(self) -> Scalar:
        """The next step."""
        return self._system.variables.dt

    @dt.setter
    def dt(self, dt: Scalar | float) -> None:
        self._system.variables = replace(self._system.variables, dt=dt)

    @property
    def scalars(self) -> dict[str, float]:
        """The present values of a `FilteredStepper`'s further unknowns. After an edit, call `restart`."""
        if (scalars := self._system.present_scalars) is None:
            raise AttributeError("Only a FilteredStepper has scalars.")
        return scalars

    @scalars.setter
    def scalars(self, scalars: dict[str, float]) -> None:
        if scalars.keys() != self.scalars.keys():
            raise ValueError(f"scalars needs a value for each of {sorted(self.scalars)}.")
        self._system.present_scalars = scalars

    @property
    def method(self) -> Method:
        """The scheme's parameters."""
        return self._system.method

    @property
    def V(self) -> Space:
        """The function space of ``u0``."""
        return self._system.layout.V

    @property
    def layout(self) -> Layout:
        """The passage between ``u0`` and a level."""
        return self._system.layout

    @property
    def algebraic_mask(self) -> Mask | None:
        """Marks the entries that no time derivative governs, or is None if there are none."""
        return self._system.algebraic

    # The run so far.

    @property
    def last_step(self) -> float:
        """The size of the last accepted step."""
        return self._integrator.state.last_step

    @property
    def num_steps(self) -> int:
        """The accepted steps so far."""
        return self._integrator.state.steps

    @num_steps.setter
    def num_steps(self, steps: int) -> None:
        self._integrator.state = replace(self._integrator.state, steps=steps)

    @property
    def num_rejections(self) -> int:
        """The attempts so far that were too inaccurate, or whose solve failed."""
        return self._core.control.rejections

    @property
    def longest_step(self) -> float | None:
        """The limit of a stepper that chooses its steps, or None if the caller does."""
        return self._core.control.longest_step

    def solver_stats(self) -> tuple[int, ...]:
        """Return the numbers of steps, of nonlinear iterations and of linear iterations so far.

        With ``stage_type="dirkimex"`` two zeros follow, for Irksome's solver of the mass matrix.
        """
        work, is_imex = self._system.work, self._core.model.keywords.get("stage_type") == "dirkimex"
        return self.num_steps, work.nonlinear, work.linear, *[0, 0] * is_imex

    def readings(self) -> dict[str, Any]:
        """Return what else a `Result` should hold of the run, by name."""
        state = self._integrator.state
        has_order = self.method.has_variable_order and len(state.history) > 1
        return {"order": state.history.newest.order} if has_order else {}

    # The energy.

    @property
    def has_energy(self) -> bool:
        """Whether `discrete_energy` has a value."""
        return self._system.has_energy

    @property
    def has_law(self) -> bool:
        """Whether the scheme has an energy law."""
        return self.has_energy and self._form.scheme.has_law

    def discrete_energy(self) -> float:
        """Return the energy in the scheme's energy law. It approximates the free energy.

        `ModifiedDLN` and `SAVDLN` never raise it between restarts, given constant data and no source.
        For `VariableOrder` it is the free energy itself, which a restart does not raise either.
        """
        if not self.has_energy:
            raise ValueError(
                "discrete_energy() needs the energy behind F. Write F with FreeEnergy(...).variation(u, v)."
            )
        return self._form.discrete_energy(self._integrator.present())

    def energy_balance(self) -> Balance | None:
        """Return the change of energy in the step just accepted beside the law's, or None if no law covers it."""
        if (attempt := self._integrator.last_attempt) is None or attempt.is_sliver:
            return None
        with stop_annotating():
            return self._form.scheme.energy_balance(self._form.one_leg, attempt.history)

    # Checkpoints.

    def description(self) -> Stored:
        """Return what a snapshot must have in common with this stepper."""
        return self._system.description()

    def snapshot(self) -> Snapshot:
        """Return the state, for a checkpoint."""
        snapshot = self._integrator.snapshot()
        return replace(snapshot, state={**snapshot.state, **self._core.control.stored(self._integrator.state)})

    def restore(self, snapshot: Snapshot) -> None:
        """Take up the state of a snapshot, ``u0`` included. It may come from a run with or without step control."""
        self._restore(snapshot, is_on_new_mesh=False)

    def take_over(self, snapshot: Snapshot) -> None:
        """Take up a snapshot whose levels were carried over from another mesh."""
        self._restore(snapshot, is_on_new_mesh=True)

    def _restore(self, snapshot: Snapshot, is_on_new_mesh: bool) -> None:
        self._integrator.restore(snapshot, is_on_new_mesh)
        self._integrator.state = self._core.control.restored(self._integrator.state, snapshot.state)

    @property
    def _integrator(self) -> Integrator:
        return self._core.integrator

    @property
    def _system(self) -> FiredrakeSystem:
        return self._core.integrator.system

    @property
    def _form(self) -> FormSystem:
        if not isinstance(system := self._system, FormSystem):
            raise AttributeError("Only the stepper of a form has that. A FilteredStepper knows nothing but your solve.")
        return system
