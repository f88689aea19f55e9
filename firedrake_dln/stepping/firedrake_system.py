"""What the systems on a Firedrake function space share: the user's variables, the tape, and the L² norm."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from numpy.typing import DTypeLike
from pyadjoint import annotate_tape

from .._dofs import field_values, own_values
from ..numerics.fields import Mask
from ..numerics.history import Array, History, Terms
from ..schemes.scheme import Method
from ..solvers.layout import Layout, is_real
from ..solvers.memory import explaining_lack_of_memory
from ..solvers.problem import Work
from ..taping.trace import Trace
from .norms import FieldNorms
from .protocol import Datum, Scalar, Stored
from .state import Attempt, State
from .system import System

_ATTEMPT = PETSc.Log.Event("DLNAttempt")


def require_real_scalars(scalar_type: DTypeLike) -> None:
    """Refuse a build of Firedrake whose numbers are not real and of double precision."""
    if np.dtype(scalar_type) != np.float64:
        raise NotImplementedError(
            f"firedrake_dln needs a Firedrake with real scalars of double precision, but this one has "
            f"{np.dtype(scalar_type)}. Use a real build, with the real and imaginary parts as two fields."
        )


@dataclass(frozen=True, eq=False)
class Variables:
    """The user's ``u0``, ``t`` and ``dt``. A number for ``dt`` becomes a Constant."""

    u0: fd.Function
    t: Scalar
    dt: Scalar

    def __post_init__(self) -> None:
        if not isinstance(self.u0, fd.Function):
            raise TypeError(f"u0 must be the Function that holds the solution, not a {type(self.u0).__name__}.")
        require_real_scalars(field_values(self.u0)[0].dtype)
        if isinstance(self.dt, int | float):
            object.__setattr__(self, "dt", fd.Constant(self.dt))
        for name, value in (("t", self.t), ("dt", self.dt)):
            is_number = is_real(value.function_space()) if isinstance(value, fd.Function) else False
            if not (is_number or isinstance(value, fd.Constant)) or value.ufl_shape:
                raise TypeError(f"{name} must be a scalar Constant or Real function, not {value!r}. Use Constant(...).")


class FiredrakeSystem(System):
    """By default it knows nothing of the equation, as when the user's own solve takes the step.

    Attributes
    ----------
    variables : Variables
        Those that the stepper has now.
    written_in : Variables
        Those that it was built with, and that the user's forms hold.
    work : Work
        The iterations so far.
    """

    layout: Layout
    has_energy = has_lag = False
    #: The scalars that the user sees and may edit, if the user has given any.
    present_scalars: dict[str, float] | None = None

    def __init__(self, method: Method, variables: Variables) -> None:
        self.method, self.variables, self.written_in = method, variables, variables
        self.layout = Layout(V := variables.u0.function_space())
        self.layout.first_places = {space.mesh(): own_values(space.mesh().coordinates).copy() for space in V}
        self.trace, self.work = Trace(self.layout, variables.t), Work()

    def __str__(self) -> str:
        return ""

    def norms(self, left_out: Mask | None) -> FieldNorms:
        """Return the L² norms."""
        return FieldNorms(self.layout, left_out)

    @abstractmethod
    def scalars(self, values: Array) -> dict[str, float]:
        """Return the scalars of a level that no step has made."""

    def checked_scalars(self, scalars: Mapping[str, float]) -> dict[str, float] | None:
        """Return the scalars that the user gives for a past level, or None if they are the system's own."""
        if scalars:
            raise ValueError("Only a FilteredStepper takes scalars.")
        return None

    def description(self) -> Stored:
        """Return what a snapshot must have in common with this system."""
        return {"scheme": type(self.method).__name__, **vars(self.method)}

    # What the user does between steps, and what a checkpoint keeps.

    def without_past(self, state: State) -> State:
        """Return a state whose newest level is a start value, which no earlier step bears on."""
        return state

    def has_new_data(self, state: State) -> bool:
        """Tell whether data under ``Dt`` have changed since the last step."""
        return False

    def rewound(self, before: State, after: State) -> State:
        """Return the state ``after``, whose last step ends earlier than ``before``."""
        return after

    def stored(self, state: State, time: float) -> tuple[State, Stored]:
        """Return the state as a checkpoint can hold it, and the system's own part of that."""
        return state, {}

    def restored(self, state: State, stored: Stored, is_on_new_mesh: bool) -> State:
        """Return a state with the part that `stored` has described."""
        return state

    def note_commit(self, state: State, attempt: Attempt | None) -> None:
        """Take note of the new state, and of the attempt that has led to it, if any."""

    def invalidate_jacobian(self) -> None:
        """Have the Jacobian assembled afresh."""

    # What a new mesh needs to know.

    def coefficients(self) -> list[Datum]:
        """Return the Functions and Constants in the form, the boundary data and the bounds."""
        return []

    def data_of_bounds(self) -> list[Datum]:
        """Return those that the bounds depend on, in formulas too."""
        return []

    def has_changed_solver(self) -> bool:
        """Tell whether the user has changed ``stepper.solver``."""
        return False

    def dirichlet_conditions(self) -> list[fd.DirichletBC]:
        """Return the Dirichlet conditions."""
        return []

    def boundary_level(self, time: float) -> Array:
        """Return an array that holds the Dirichlet values at a time."""
        return np.zeros(self.layout.size)

    def with_boundary_values(self, values: Array, time: float) -> Array:
        """Return ``values`` with the Dirichlet data at a time."""
        return values

    def stored_terms(self, u: fd.Function) -> list[ufl.Integral]:
        """Return what stands under ``Dt``, times its weight and its test function, with ``u`` for the unknown."""
        return list((fd.inner(u, fd.TestFunction(self.layout.V)) * fd.dx).integrals())

    @contextmanager
    def _solving(self, start: History | None = None) -> Iterator[None]:
        if annotate_tape():
            self._require_tapeable()
            self.trace.clock = self.variables.t, self.variables.dt
        with self.trace.following(), _ATTEMPT, explaining_lack_of_memory():
            if start is not None:
                self.trace.begin(start, self.variables.u0)
            yield

    def _combine(self, terms: Terms) -> Array:
        return self.trace.combine(terms)

    def _require_tapeable(self) -> None:
        raise NotImplementedError(
            f"firedrake.adjoint cannot tape {self.description()['scheme']}. Use TimeStepper with DLN() or "
            "ModifiedDLN(), or step inside `with stop_annotating():`."
        )
