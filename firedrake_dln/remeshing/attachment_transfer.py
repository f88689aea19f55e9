"""The passage of the user's changed attachments to the model on a new mesh."""

from __future__ import annotations

import copy
import warnings
from collections import deque
from collections.abc import Callable

import firedrake as fd
import numpy as np
import ufl

from .._dofs import field_values
from ..stepping.protocol import Datum
from .attachments import MISSING, Path, name_of, reached_from
from .discretization import Discretization

#: What works on one mesh alone, whichever that is.
_SOLVERS = (fd.NonlinearVariationalSolver, fd.LinearSolver, fd.interpolation.Interpolator, fd.projection.ProjectorBase)


class AttachmentTransfer:
    """Puts the new model's objects in the place of the old one's, wherever a changed entry refers to them.

    ``successors`` has those of the variables and coefficients, and ``image`` carries any other Function.
    """

    def __init__(
        self, old: Discretization, new: Discretization, successors: dict[Datum, Datum], image: Callable[[Datum], Datum]
    ) -> None:
        self._old, self._image = old, image
        self._before, self._after = old.changes.attachments, new.changes.attachments
        pairs = [*successors.items(), *zip(old.changes.conditions, new.changes.conditions, strict=False)]
        pairs += [(old.stepper, new.stepper), (old.mesh, new.mesh), (old.stepper.V, new.stepper.V)]
        pairs += [(entry, self._after.first(path)) for path, entry in self._before.containers()]
        self._successors = {id(a): b for a, b in pairs if a is not b and b is not MISSING}

    def carry(self) -> None:
        """Carry each entry that has changed, or warn that it belongs to the old mesh."""
        for path, entry in self._before.changed().items():
            holder = self._after.holder(path)
            if holder is None or self._is_shared(path) or self._is_view(entry):
                continue
            if entry is MISSING:
                holder.pop(path[-1], None)
            elif isinstance(entry, fd.Function) and isinstance(path[-1], str):  # Else it is one of many records.
                holder[path[-1]] = self._image(entry)
            elif (carried := self._carried(path, entry)) is MISSING:
                warnings.warn(
                    f"{name_of(path)} belongs to the old mesh, so the new one does not get it. Make it in build, and "
                    "keep values on the mesh in a Function.",
                    RuntimeWarning,
                    stacklevel=2,
                )
            elif not (entry is self._before.first(path) and _refilled(holder.get(path[-1]), carried)):
                holder[path[-1]] = carried

    def _is_shared(self, path: Path) -> bool:
        """Tell whether an entry, or what holds it, was made outside ``build``."""
        places = (path[:n] for n in range(2, len(path)))
        now = self._before.holder(path)
        is_same = now is not None and path[-1] in now and now[path[-1]] is self._after.first(path)
        return is_same or any(self._before.first(place) is self._after.first(place) for place in places)

    def _is_view(self, entry: object) -> bool:
        data = [self._old.stepper.u0, *self._old.changes.coefficients.all]
        return isinstance(entry, np.ndarray) and any(
            np.may_share_memory(entry, a) for d in data for a in field_values(d)
        )

    def _carried(self, path: Path, entry: object) -> object:
        """Return the entry itself if nothing in it has a successor, else a copy, and `MISSING` if there can be none."""
        first = self._after.first(path)
        if isinstance(entry, np.ndarray) and isinstance(first, np.ndarray):
            return entry if getattr(self._before.first(path), "shape", None) == first.shape else MISSING
        successors = {key: new for key, new in self._successors.items() if key != id(entry) or new is not first}
        reached = reached_from(entry, successors)
        if any(self._is_on_old_mesh(part) for part in reached if id(part) not in successors):
            return MISSING
        if not any(id(part) in successors for part in reached):
            return entry
        try:
            return copy.deepcopy(entry, {**{id(part): part for part in reached}, **successors})
        except (TypeError, copy.Error):
            return MISSING

    def _is_on_old_mesh(self, part: object) -> bool:
        """A Function that the user has recorded stays valid on its own mesh, but a form in the old ``u0`` does not."""
        if isinstance(part, fd.Function | fd.Constant | fd.Cofunction):
            return False
        if isinstance(part, ufl.Form | ufl.classes.Expr):
            return self._old.mesh in ufl.domain.extract_domains(part)
        return isinstance(part, _SOLVERS)


def _refilled(target: object, source: object) -> bool:
    """Give a container the contents of another, since closures of ``build`` may hold it. Tell whether that works."""
    if type(target).__qualname__ != type(source).__qualname__:  # Each call of build may define its class anew.
        return False
    if isinstance(target, np.ndarray) and isinstance(source, np.ndarray) and target.shape == source.shape:
        target[...] = source
    elif isinstance(target, list | deque) and isinstance(source, list | deque):
        target.clear()
        target.extend(source)
    elif isinstance(target, set) and isinstance(source, set):
        target.clear()
        target.update(source)
    elif isinstance(target, np.random.Generator) and isinstance(source, np.random.Generator):
        target.bit_generator.state = source.bit_generator.state
    elif slots := [name for name in getattr(type(source), "__slots__", ()) if hasattr(source, name)]:
        for name in slots:
            object.__setattr__(target, name, getattr(source, name))
    else:
        return False
    return True
