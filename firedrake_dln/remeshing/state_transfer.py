"""The passage of a run from one mesh to the next."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import firedrake as fd

from .._private import share_point_locator
from ..numerics.history import Array, History
from ..solvers.assembly import value_of
from ..solvers.layout import Space
from .coefficients import Coefficients
from .conservation import Conservation, Integrals
from .nested_mesh import NestedMesh
from .nested_transfer import NestedTransfers
from .projection import FieldTransfer
from .transfer import between_unrelated


@dataclass(eq=False)
class Discretization:
    """The user's model on one mesh. ``nested`` is None if that mesh comes from elsewhere."""

    stepper: Any
    nested: NestedMesh | None
    coefficients: Coefficients

    @property
    def mesh(self) -> fd.MeshGeometry:
        """The mesh."""
        return self.stepper.layout.V[0].mesh()


class StateTransfer:
    """Takes fields from one discretization to another: by the trees if both have one, and else by locating points."""

    def __init__(self, old: Discretization, new: Discretization) -> None:
        self._old, self._new = old, new
        self._nested = NestedTransfers(old.nested, new.nested) if old.nested and new.nested else None
        if self._nested is None:
            share_point_locator(old.mesh, new.mesh)
        before, after = old.stepper.layout.V, new.stepper.layout.V
        self._source, self._target = fd.Function(before), fd.Function(after)
        self._transfers = [
            self._between(a, b, new.stepper.dirichlet_conditions(i))
            for i, (a, b) in enumerate(zip(before, after, strict=True))
        ]

    def carry(self) -> None:
        """Give the new stepper the state of the old one, and the coefficients that the user has changed."""
        old, new, snapshot = self._old.stepper, self._new.stepper, self._old.stepper.snapshot()
        for number, source in self._old.coefficients.changed().items():
            target = self._new.coefficients.like(number, source)
            if isinstance(source, fd.Constant):
                target.assign(source)
                continue
            for a, b in zip(source.subfunctions, target.subfunctions, strict=True):
                self._between(a.function_space(), b.function_space())(a, b)
        # Boundary data may have more detail on the new mesh. That is the same for all levels, and so no motion.
        carried = self.transferred(old.with_boundary_values(snapshot.history.newest.values))
        newest = new.with_boundary_values(carried)
        free = new.with_boundary_values(carried + 1) == carried + 1
        before, after = (self._integrals(side) for side in (self._old, self._new))
        conserving = Conservation(after, new, newest, free, None if self._nested is None else self._nested.coarsened)
        history, levels = snapshot.history.trimmed(), []
        for level, offset in zip(history.levels, history.offsets(), strict=True):
            time, values = value_of(old.t) + offset, self.transferred(level.values) + (newest - carried)
            stage = None if level.stage is None else self.transferred(level.stage)
            levels.append(replace(level, values=conserving(values, time, before(level.values, time)[0]), stage=stage))
        new.take_over(replace(snapshot, history=History(tuple(levels))))

    def transferred(self, values: Array) -> Array:
        """Return a level on the new mesh, with no correction."""
        self._old.stepper.layout.write(self._source, values)
        parts = zip(self._transfers, self._source.subfunctions, self._target.subfunctions, strict=True)
        for transfer, source, target in parts:
            transfer(source, target)
        return self._new.stepper.layout.read(self._target)

    def _integrals(self, side: Discretization) -> Integrals:
        if self._nested is None or side.nested is None:
            return Integrals(side.stepper, None, 1)
        tree = side.nested.tree
        return Integrals(side.stepper, tree.base.bodies[tree.roots[side.nested.nodes]], int(tree.base.bodies.max()) + 1)

    def _between(self, source: Space, target: Space, bcs: Any = ()) -> FieldTransfer:
        if self._nested is not None:
            return self._nested.between(source, target, bcs)
        return between_unrelated(source.collapse(), target.collapse(), bcs)
