"""What the user has attached to a stepper, in ``appctx`` or as attributes, and what has changed in it."""

from __future__ import annotations

import hashlib
import io
import pickle
from collections.abc import Container, Hashable, Iterator, MutableMapping
from contextlib import suppress
from types import FunctionType, MethodType, ModuleType
from typing import NamedTuple, TypeVar

import numpy as np

from ..adaptive.wrapper import Wrapper
from ..stepping.base import BaseStepper, core_of

T = TypeVar("T")
#: The keys that lead to an entry, through dictionaries and the attributes of the user's own objects.
Path = tuple[Hashable, ...]
#: Stands for an entry that is not there.
MISSING = object()
#: Their objects belong to one mesh or hold no data of the user's, so nothing looks into them.
_LIBRARIES = {"firedrake", "firedrake_dln", "ufl", "finat", "pyadjoint", "irksome", "petsc4py", "mpi4py", "matplotlib"}
_DEEPEST = 6


class _Seen(NamedTuple):
    entry: object
    digest: bytes


class Attachments:
    """Remembers the entries as ``build`` has left them."""

    def __init__(self, stepper: BaseStepper) -> None:
        inner = stepper.stepper if isinstance(stepper, Wrapper) else stepper
        self._roots = {"appctx": core_of(stepper).model.appctx, "outer": vars(stepper), "inner": vars(inner)}
        self._first = {path: _Seen(entry, _digest(entry)) for path, entry in self._entries()}

    def of_kind(self, *kinds: type[T]) -> list[T]:
        """Return the entries of some classes, those in containers included."""
        entries = (seen.entry for seen in self._first.values() if members(seen.entry) is None)
        return list(
            {id(item): item for entry in entries for item in reached_from(entry) if isinstance(item, kinds)}.values()
        )

    def changed(self) -> dict[Path, object]:
        """Return the outermost entries that are new, replaced, `MISSING`, or have other contents."""
        now, changed = dict(self._entries()), dict[Path, object]()
        for path in {**self._first, **now}:
            entry, first = now.get(path, MISSING), self._first.get(path)
            is_same = first is not None and entry is first.entry and _digest(entry) == first.digest
            if not is_same and not any(path[:n] in changed for n in range(len(path))):
                changed[path] = entry
        return changed

    def first(self, path: Path) -> object:
        """Return the entry that ``build`` has put in a place, or `MISSING`."""
        return self._first[path].entry if path in self._first else MISSING

    def containers(self) -> list[tuple[Path, object]]:
        """Return those of its entries that are not plain values."""
        values = (int, float, complex, str, bytes, tuple, frozenset, type(None), np.generic)
        return [(path, seen.entry) for path, seen in self._first.items() if not isinstance(seen.entry, values)]

    def holder(self, path: Path) -> MutableMapping[Hashable, object] | None:
        """Return the dictionary in which an entry stands, if there is one."""
        holder = members(self._roots)
        for key in path[:-1]:
            holder = None if holder is None else members(holder.get(key))
        return holder

    def _entries(self) -> Iterator[tuple[Path, object]]:
        def below(path: Path, entry: object, ancestors: tuple[int, ...]) -> Iterator[tuple[Path, object]]:
            if len(path) < _DEEPEST and id(entry) not in ancestors:
                for key, member in list((members(entry) or {}).items()):
                    if path not in (("outer",), ("inner",)) or not str(key).startswith("_"):
                        yield (*path, key), member
                        yield from below((*path, key), member, (*ancestors, id(entry)))

        return below((), self._roots, ())


def name_of(path: Path) -> str:
    """Return how the user reaches an entry."""
    return ".".join(map(str, ("appctx" if path[0] == "appctx" else "stepper", *path[1:])))


def members(entry: object) -> MutableMapping[Hashable, object] | None:
    """Return a dictionary itself, or the attributes of an object of the user's own."""
    if isinstance(entry, dict):
        return entry
    is_plain = not (_is_opaque(entry) or isinstance(entry, list | set | MethodType)) and hasattr(entry, "__dict__")
    return vars(entry) if is_plain else None  # type: ignore[return-value]


def _is_opaque(entry: object) -> bool:
    is_code = isinstance(entry, type | ModuleType | FunctionType)
    return is_code or any(kind.__module__.partition(".")[0] in _LIBRARIES for kind in type(entry).__mro__)


class _Pickler(pickle.Pickler):
    """Walks through any object. It notes, and does not enter, what is opaque or among the ``known``."""

    def __init__(self, stream: io.BytesIO, known: Container[int] = ()) -> None:
        super().__init__(stream)
        self.reached: list[object] = []
        self._known = known

    def persistent_id(self, obj: object) -> int | None:
        if id(obj) not in self._known and not _is_opaque(obj):
            return None
        self.reached.append(obj)
        return id(obj)

    def walk(self, entry: object) -> None:
        with suppress(pickle.PicklingError, TypeError, AttributeError, RecursionError):  # As at an open file.
            self.dump(entry)


def reached_from(entry: object, known: Container[int] = ()) -> list[object]:
    """Return the objects of the libraries that an entry holds, and those whose ``id`` is known."""
    (pickler := _Pickler(io.BytesIO(), known)).walk(entry)
    return pickler.reached


def _digest(entry: object) -> bytes:
    """Return a fingerprint of a list, an array, a random generator or the like."""
    stream = io.BytesIO()
    if members(entry) is None:
        _Pickler(stream).walk(entry)
    return hashlib.blake2b(stream.getbuffer()).digest()
