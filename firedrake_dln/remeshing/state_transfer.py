"""The passage of a run from one mesh to the next."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import firedrake as fd
from pyadjoint import annotate_tape, no_annotations

from .._dofs import value_of
from .._private import share_point_locator
from ..numerics.history import Array, History
from ..solvers.layout import Space
from .conservation import Conservation, Integrals
from .data_transfer import DataTransfer
from .discretization import Discretization
from .linear_maps import Correction, FieldTransfers
from .nested_transfer import NestedTransfers
from .projection import FieldTransfer
from .transfer import between_unrelated


class StateTransfer:
    """Takes fields from one discretization to another: by the trees if both have one, and else by locating points."""

    @no_annotations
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
        """Give the new stepper the state of the old one, and the data that the user has changed."""
        old, new, is_taped = self._old, self._new, annotate_tape()
        self.carry_data()
        with old.system.trace.following(), new.system.trace.following(is_taped):
            snapshot = old.stepper.snapshot()
            old.system.trace.begin(history := snapshot.history.trimmed(), old.stepper.u0)
            history = self._carried(history)
            new.stepper.take_over(replace(snapshot, history=history))
        if is_taped:
            new.system.trace.deliver(new.stepper.u0, history.newest.values, history.arrays())

    def carry_data(self) -> None:
        """Give it those data alone."""
        DataTransfer(self._old, self._new, self._between).carry()

    def _carried(self, history: History) -> History:
        old, new, trace = self._old.stepper, self._new.stepper, self._new.system.trace
        # Boundary data may have more detail on the new mesh. That is the same for all levels, and so no motion.
        carried = self._traced(old.with_boundary_values(history.newest.values))
        newest = new.with_boundary_values(carried)
        detail, free = trace.combine([(1.0, newest), (-1.0, carried)]), ~new.dirichlet_mask
        before, after = (self._integrals(side) for side in (self._old, self._new))
        conserving = Conservation(after, new, newest, free, None if self._nested is None else self._nested.coarsened)
        levels = []
        for level, offset in zip(history.levels, history.offsets(), strict=True):
            time, plain = value_of(old.t) + offset, trace.combine([(1.0, self._traced(level.values)), (1.0, detail)])
            time = time if level.time is None else level.time
            values = conserving(plain, time, before(level.values, time)[0]).copy()
            if trace.is_on:  # A replay keeps the correction's shape, and its linearization.
                responses = conserving.responses(gradients := after.gradients(values, time))
                of_plain = Correction(1.0, responses, -gradients, new.layout)
                of_old = Correction(0.0, responses, before.gradients(level.values, time), new.layout)
                trace.note_image(values, [(of_plain, trace, plain), (of_old, self._old.system.trace, level.values)])
            levels.append(
                replace(level, values=values, stage=None if level.stage is None else self._traced(level.stage))
            )
        return History(tuple(levels))

    def _traced(self, values: Array) -> Array:
        old, new, image = self._old.system, self._new.system, self.transferred(values)
        if new.trace.is_on:
            new.trace.note_image(image, [(FieldTransfers(self._transfers, old.layout, new.layout), old.trace, values)])
        return image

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

    def _between(self, source: Space, target: Space, bcs: Sequence[fd.DirichletBC] = ()) -> FieldTransfer:
        if self._nested is not None:
            return self._nested.between(source, target, bcs)
        return between_unrelated(source.collapse(), target.collapse(), bcs)
