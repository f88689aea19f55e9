"""The variables of earlier meshes, which the user may still hold and assign to in vain."""

from __future__ import annotations

import warnings
import zlib
from itertools import chain
from weakref import ref

import firedrake as fd

from .._dofs import flat
from ..forms.expressions import find
from ..stepping.protocol import Datum
from .discretization import Discretization


class Retired:
    """Watches them for as long as anything else keeps them alive. Each rank does so alone."""

    def __init__(self) -> None:
        self._watched: list[tuple[ref[Datum], int]] = []

    def add(self, old: Discretization, new: Discretization) -> None:
        """Watch what the new model does not share with the old one."""
        present = set(map(id, _data_of(new)))
        self._watched = [
            (held, sum_) for held, sum_ in self._watched if held() is not None and id(held()) not in present
        ]
        self._watched += [(ref(datum), _checksum(datum)) for datum in _data_of(old) if id(datum) not in present]

    def check(self) -> None:
        """Warn if one has changed."""
        for held, checksum in self._watched:
            if (datum := held()) is not None and _checksum(datum) != checksum:
                self._watched = []
                name = "a Constant" if isinstance(datum, fd.Constant) else f"the Function {datum.name()!r}"
                warnings.warn(
                    f"You have changed {name} of an earlier mesh, which has no effect. Ask for "
                    "stepper.t, stepper.dt, stepper.u0 and stepper.appctx anew after each step, or make Constants "
                    "outside build.",
                    RuntimeWarning,
                    stacklevel=5,
                )
                return


def _data_of(model: Discretization) -> list[Datum]:
    in_conditions = (find(data.present, fd.Function) for data in model.changes.boundary_data().values())
    return [*vars(model.system.variables).values(), *model.changes.coefficients.all, *chain(*in_conditions)]


def _checksum(datum: Datum) -> int:
    return zlib.adler32(flat(datum).data)
