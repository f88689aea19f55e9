"""The values that the data in the terms with ``Dt`` had when the newest level was made."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property

import firedrake as fd
import numpy as np
from pyadjoint import annotate_tape

from .._dofs import cell_nodes, fill, flat, values_with_halo
from ..forms.jump import RateTerms
from ..numerics.history import Array
from ..solvers.layout import Layout, has_nodal_values, is_real
from ..taping.blocks import record_earlier
from .protocol import Datum

#: Sums over the cells agree to this share on any number of ranks.
SAME_SUMS = 1e-11


@dataclass(frozen=True, eq=False)
class DataValues:
    """The data at one moment: their values, and what stood for them on the tape."""

    values: Mapping[Datum, Array]
    versions: Mapping[Datum, object] = field(default_factory=dict)
    #: The fingerprint of each Function whose values a checkpoint lacks, and that the user has yet to set.
    awaited: Mapping[Datum, list[float]] = field(default_factory=dict)


class StoredData:
    """Reads the data, and tells which of those under ``Dt`` have changed. All ranks call each method.

    Attributes
    ----------
    watched : list
        The data whose change is a jump.
    """

    def __init__(self, terms: RateTerms, layout: Layout) -> None:
        self.watched, self._stored, self._layout = list(terms.stored), terms.stored, layout
        self._all = [*terms.stored, *terms.weights]

    def present(self) -> DataValues:
        """Return the data as they are."""
        versions = {c: c.block_variable for c in self._all if annotate_tape() and isinstance(c, fd.Function)}
        return DataValues({c: flat(c) for c in self._all}, versions)

    def changed(self, old: DataValues, is_taped: bool) -> list[Datum]:
        """Return those that have changed. On the tape a change of size zero counts, since it has a derivative."""
        for function, wanted in old.awaited.items():
            if not _agree(fingerprint(function), wanted):
                raise ValueError(
                    f"The Function {function.name()!r} stands under Dt, and has other values than when the checkpoint "
                    "was written. Without those, what stands under Dt cannot be kept. Give it the values that it had "
                    "then. To change it there, do so after load_checkpoint."
                )
        renewed = {c for c, version in old.versions.items() if is_taped and c.block_variable is not version}
        return self.differing({**old.values, **{c: flat(c) for c in old.awaited}}, renewed)

    def differing(self, values: Mapping[Datum, Array], also: Collection[Datum] = ()) -> list[Datum]:
        """Return the watched data that have not these values."""
        flags = [c in also or not _equal(flat(c), values[c]) for c in self.watched]
        anywhere = self._layout.max(np.array(flags, dtype=float)) if flags else np.empty(0)
        return [c for c, flag in zip(self.watched, anywhere, strict=True) if flag]

    @cached_property
    def copies(self) -> dict[Datum, Datum]:
        """A coefficient for the old value of each datum."""
        return {
            c: fd.Function(c.function_space()) if isinstance(c, fd.Function) else fd.Constant(np.zeros(c.ufl_shape))
            for c in self._all
        }

    def load_copies(self, old: DataValues | None, is_taped: bool) -> None:
        """Give the copies the old values, or else the present ones."""
        ignored = set(self._stored) - set(self.watched)
        for c, copy in self.copies.items():
            own = DataValues({}) if old is None or c in ignored or c in old.awaited else old
            fill(copy, own.values[c] if c in own.values else flat(c))
            if is_taped and isinstance(c, fd.Function):
                # Values from before the tape began are the present version's, unless they have changed since.
                is_same = not self._layout.anywhere(not _equal(flat(c), flat(copy)))
                present = c.block_variable if is_same else None
                record_earlier(c, own.versions.get(c, present), copy)

    def described(self) -> list[dict[str, list[float]]]:
        """Return what a checkpoint keeps of the present data under ``Dt``."""
        return [{"values": flat(c).tolist()} if _is_number(c) else {"sums": fingerprint(c)} for c in self._stored]

    def restored(self, described: list[dict[str, list[float]]]) -> DataValues:
        """Return the data that a checkpoint describes. The user may set them before it is loaded, or after."""
        data, present = self.present(), self.described()
        shapes = [[[(kind, len(v)) for kind, v in entry.items()] for entry in side] for side in (present, described)]
        # Another program may write the same data as plain numbers, or make them in another order.
        if shapes[0] != shapes[1] or sorted(map(str, present)) == sorted(map(str, described)):
            return data
        values, awaited = dict(data.values), {}
        for c, now, then in zip(self._stored, present, described, strict=True):
            if "values" in then:
                values[c] = np.array(then["values"])
            elif not _agree(now["sums"], then["sums"]):
                awaited[c] = then["sums"]
        return DataValues(values, awaited=awaited)


def fingerprint(function: fd.Function) -> list[float]:
    """Return moments of a Function that do not depend on the ranks, and need no kernel."""
    sums = []
    for part in function.subfunctions:
        space = part.function_space()
        if is_real(space):
            sums += flat(part).tolist()
            continue
        coordinates = space.mesh().coordinates
        x = values_with_halo(coordinates)[cell_nodes(coordinates.function_space())].mean(axis=1)
        values = values_with_halo(part)[cell_nodes(space)]
        values = values if has_nodal_values(space) else np.abs(values)  # Signs follow the numbering.
        # No term is negative, so each sum is accurate relative to itself.
        weights = np.column_stack([np.ones(len(x)), np.maximum(x, 0), np.maximum(-x, 0)])
        cells = np.column_stack(
            [np.maximum(sign * values, 0).sum(axis=1).reshape(len(x), space.block_size) for sign in (1, -1)]
        )
        sums += space.comm.allreduce(cells.T @ weights).ravel().tolist()
    return sums


def _is_number(datum: Datum) -> bool:
    return isinstance(datum, fd.Constant) or all(map(is_real, datum.function_space()))


def _equal(a: Array, b: Array) -> bool:
    return bool((a == b).all()) or np.array_equal(a, b, equal_nan=True)


def _agree(a: list[float], b: list[float]) -> bool:
    return np.allclose(a, b, rtol=SAME_SUMS, atol=0, equal_nan=True)
