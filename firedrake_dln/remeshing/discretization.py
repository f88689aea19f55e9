"""The user's model on one mesh, and what the user has changed in it since ``build`` returned."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import firedrake as fd

from .._private import boundary_expression, boundary_identity, boundary_original
from ..adaptive.stepper import AdaptiveStepper
from ..forms.expressions import Expr
from ..solvers.boundary import has_plain_data
from ..stepping.base import core_of
from ..stepping.firedrake_system import FiredrakeSystem
from ..stepping.multistep import MultistepStepper
from .attachments import Attachments
from .coefficients import Coefficients
from .nested_mesh import NestedMesh

#: What ``build`` returns.
Built = MultistepStepper | AdaptiveStepper


class BoundaryData(NamedTuple):
    """What ``restore`` would give a condition, or None if that is as built; and what it imposes."""

    original: object
    present: Expr


class Changes:
    """Finds the coefficients, the Dirichlet data and the attachments that have changed."""

    def __init__(self, stepper: Built, first_constant: int) -> None:
        system, self.attachments = core_of(stepper).integrator.system, Attachments(stepper)
        self.coefficients = Coefficients(
            system, self.attachments.of_kind(fd.Function, fd.Constant, fd.Cofunction), first_constant
        )
        attached = [
            bc
            for bc in self.attachments.of_kind(fd.DirichletBC)
            if bc.function_space().mesh() in list(system.layout.V.mesh())
        ]
        self.conditions = list({id(bc): bc for bc in (*system.dirichlet_conditions(), *attached)}.values())
        self._set: set[int] = set()
        self._first = [(boundary_original(bc), boundary_identity(bc)) for bc in self.conditions]

    def boundary_data(self) -> dict[int, BoundaryData]:
        """Return, by their numbers, the data of the conditions that have been given others."""
        changed = {}
        for number, (bc, (original, identity)) in enumerate(zip(self.conditions, self._first, strict=True)):
            now = boundary_original(bc)
            is_changed = now is not original or boundary_identity(bc) is not identity
            is_changed |= number in self._set
            if is_changed and has_plain_data(bc):  # Else a subclass sets its data itself.
                self._set.add(number)  # It may be given its first data again.
                changed[number] = BoundaryData(None if now is original else now, boundary_expression(bc))
        return changed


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
