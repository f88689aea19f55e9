"""The user's model on one mesh, and what the user has changed in it since ``build`` returned."""

from __future__ import annotations

import copy
from dataclasses import dataclass

import firedrake as fd
import numpy as np

from .._private import boundary_expression, boundary_identity
from ..adaptive.stepper import AdaptiveStepper
from ..forms.expressions import Expr
from ..stepping.base import core_of
from ..stepping.firedrake_system import FiredrakeSystem
from ..stepping.multistep import MultistepStepper
from .coefficients import Coefficients
from .nested_mesh import NestedMesh

#: What ``build`` returns.
Built = MultistepStepper | AdaptiveStepper


class Changes:
    """Finds the coefficients, the Dirichlet data and the entries of ``appctx`` that have changed."""

    def __init__(self, stepper: Built, first_constant: int) -> None:
        core = core_of(stepper)
        self.coefficients, self._appctx = Coefficients(core, first_constant), core.model.appctx
        self.conditions = core.integrator.system.dirichlet_conditions()
        self._identities = [boundary_identity(bc) for bc in self.conditions]
        self._entries = {key: (entry, _shallow_copy(entry)) for key, entry in self._appctx.items()}

    def boundary_data(self) -> dict[int, Expr]:
        """Return, by their numbers, the data of the conditions that have been given others."""
        pairs = enumerate(zip(self.conditions, self._identities, strict=True))
        changed = {n: bc for n, (bc, first) in pairs if boundary_identity(bc) is not first}
        # A subclass with its own ``apply`` sets its data itself.
        return {n: boundary_expression(bc) for n, bc in changed.items() if type(bc).apply is fd.DirichletBC.apply}

    def entries(self) -> dict[str, object]:
        """Return the entries of ``appctx`` that are new, or are containers with other items."""
        first = self._entries
        return {key: now for key, now in self._appctx.items() if key not in first or not _is_as(now, *first[key])}


def _shallow_copy(entry: object) -> object:
    return copy.copy(entry) if isinstance(entry, list | dict | set | np.ndarray) else entry


def _is_as(entry: object, first: object, contents: object) -> bool:
    def items(container: object) -> object:
        if isinstance(container, np.ndarray):
            return container.tobytes()
        parts = container.values() if isinstance(container, dict) else container
        return list(map(id, parts)) if isinstance(container, list | dict | set) else None  # type: ignore[call-overload]

    return entry is first and items(entry) == items(contents)


@dataclass(eq=False)
class Discretization:
    """The user's model on one mesh. ``nested`` is None if that mesh comes from elsewhere."""

    stepper: Built
    nested: NestedMesh | None
    changes: Changes

    @property
    def mesh(self) -> fd.MeshGeometry:
        """The mesh."""
        return self.stepper.layout.V[0].mesh()

    @property
    def system(self) -> FiredrakeSystem:
        """The equation with its scheme."""
        return core_of(self.stepper).integrator.system
