"""A run's whole state in one ``CheckpointFile``. ``docs/checkpoints.md`` describes the format."""

from __future__ import annotations

import json
import math
import shutil
import warnings
from collections.abc import Iterator
from os import PathLike
from pathlib import Path
from weakref import WeakSet

import firedrake as fd
import h5py
import numpy as np
from pyadjoint import annotate_tape, get_working_tape, stop_annotating

from .._dofs import own_values, set_constant, value_of
from ..numerics.history import Array, History, Level
from ..remeshing.stepper import RemeshingStepper
from ..solvers.layout import Layout, Space
from ..stepping.protocol import Snapshot, Stepper, Stored
from ..taping.solve_block import SolveBlock
from . import storage, stored_changes
from .files import on_first_rank, replace_durably
from .irksome_adapter import drivable
from .result import COLUMNS

FORMAT_VERSION = 7
_UNREADABLE = (OSError, RuntimeError, ValueError, KeyError, fd.DofNotDefinedError)
_GROUP = "firedrake_dln"
#: The layouts whose values have been seen to come back from a file.
_PROVEN: WeakSet[Layout] = WeakSet()


class CheckpointError(RuntimeError):
    """A checkpoint cannot be written or loaded. The stepper, ``u``, ``t`` and the last good file are as before."""


def save_checkpoint(path: str | PathLike[str], stepper: object) -> None:
    """Write all that the run needs to go on. Call it on every rank, once ``t`` has moved.

    The file appears whole or not at all.

    Parameters
    ----------
    path : path
        An earlier checkpoint there is replaced. Any other file is refused.
    stepper
        Any stepper.

    Raises
    ------
    CheckpointError
        If the file cannot be written.
    """
    write(Path(path), drivable(stepper), {}, np.empty((0, len(COLUMNS))))


def load_checkpoint(path: str | PathLike[str], stepper: object) -> None:
    """Put ``u0``, ``t``, ``dt`` and the stepper's state back to a checkpoint, on any number of ranks.

    Parameters
    ----------
    path : path
        The file.
    stepper
        Built as in the run that wrote it: the same mesh, function space, scheme and θ.

    Raises
    ------
    CheckpointError
        If the file is damaged, foreign or does not fit the stepper. Nothing has changed then.
    """
    has_taped_steps = annotate_tape() and any(isinstance(b, SolveBlock) for b in get_working_tape().get_blocks())
    read(Path(path), drivable(stepper))
    if has_taped_steps:
        warnings.warn(
            f"The values from {path} are constants on the tape, so a gradient misses the steps that led to them. "
            "To include those, go on without loading.",
            RuntimeWarning,
            stacklevel=2,
        )


def check_writable(path: Path, stepper: Stepper) -> None:
    """Make sure that this stepper's checkpoint can go to ``path`` without loss."""
    try:
        stepper.description()
        storage.require_storable(stepper.layout.V)
    except NotImplementedError as error:
        raise CheckpointError(f"Cannot write {path}: {str(error).rstrip('.')}.") from None

    def check() -> None:
        if path.exists():
            try:
                _read_header(path)
            except CheckpointError as error:
                raise CheckpointError(f"{error} It is not overwritten: remove it, or choose another path.") from None
        try:
            path.resolve().parent.mkdir(parents=True, exist_ok=True)
            _partial(path).touch()
            _partial(path).unlink()
        except OSError as error:
            raise CheckpointError(f"Cannot write a checkpoint to {path}: {error}. Choose another path.") from error

    on_first_rank(stepper.layout.comm, check)
    _prove_loadable(path, stepper.layout)


def write(path: Path, stepper: Stepper, run: Stored, record: Array) -> None:
    """Write a checkpoint, with what `integrate` knows of the run."""
    layout, partial = stepper.layout, _partial(path)
    check_writable(path, stepper)
    with stop_annotating():
        snapshot = stepper.snapshot()
        histories = {"": snapshot.history} | ({} if snapshot.companion is None else {"companion_": snapshot.companion})
        arrays = {
            name: values for prefix, history in histories.items() for name, values in _named_arrays(history, prefix)
        }
        moved = {
            m: x for m, x in layout.first_places.items() if layout.anywhere((own_values(m.coordinates) != x).any())
        }
        header = {
            "description": snapshot.description,
            "space": _describe_space(layout.V),
            "meshes": [space.mesh().name for space in layout.V],
            "t": value_of(stepper.t),
            "dt": value_of(stepper.dt),
            **{f"{prefix}levels": [_describe_level(level) for level in h.levels] for prefix, h in histories.items()},
            "norms": {name: storage.norms(layout, values) for name, values in arrays.items()},
            "state": snapshot.state,
            "run": run,
        }
        functions: dict[str, fd.Function] = {}
        if isinstance(stepper, RemeshingStepper):
            changes, functions = stored_changes.described(stepper.discretization.changes)
            header |= changes
        if moved:
            with storage.moved_to(moved):
                header["moved"] = {"meshes": [mesh.name for mesh in moved], "space": _describe_space(layout.V)}
        try:
            # A parallel write that runs out of room can hang, so it must not begin.
            needed = storage.room_needed(layout.V, len(arrays)) + record.nbytes
            needed += sum(storage.room_needed(function.function_space(), 1) for function in functions.values())
            if on_first_rank(layout.comm, lambda: shutil.disk_usage(partial.parent).free) < needed:
                raise OSError(f"the disk has less than the {needed / 1e6:.1f} MB that it needs")
            storage.save_fields(partial, layout, arrays, moved)
            for name, function in functions.items():
                storage.require_storable(function.function_space())
                own = Layout(function.function_space())
                storage.save_fields(partial, own, {name: own.read(function)}, {}, "a")
            on_first_rank(layout.comm, lambda: _seal(partial, path.resolve(), header, record))
        except _UNREADABLE as error:
            cause = " ".join(str(error).split())[:200]
            raise CheckpointError(f"Cannot write {path}: {cause}. An earlier checkpoint there is intact.") from error
        finally:
            if layout.comm.rank == 0:
                partial.unlink(missing_ok=True)


def read(path: Path, stepper: Stepper) -> tuple[Stored, Array]:
    """Load a checkpoint, and return what `integrate` knew of the run."""
    comm = stepper.layout.comm
    header, record = on_first_rank(comm, lambda: _read_header(path))
    with stop_annotating():
        # One run may go on from the better of two, but not two from one.
        stored = {"the number of runs": 1, **header["description"]}
        _require_same(path, stored, {"the number of runs": stored["the number of runs"], **stepper.description()})
        model = None
        if isinstance(stepper, RemeshingStepper):
            try:
                nested = stepper.mesh_of(header["state"].get("tree"))
                model = stepper.built_on(where=nested or storage.load_mesh(path, header["meshes"][0], comm))
            except _UNREADABLE as error:
                raise CheckpointError(f"{path} is damaged, or does not fit this stepper: {error}") from error
        elif header.get("coefficients"):
            raise CheckpointError(f"{path} holds coefficients that only a RemeshingStepper takes up. Resume with one.")
        arrays, places = _checked_fields(path, header, (stepper if model is None else model.stepper).layout)
        if isinstance(stepper, RemeshingStepper) and model is not None:
            try:
                stored_changes.take_up(path, header, stepper.discretization, model)
            except _UNREADABLE as error:
                raise CheckpointError(f"{path} is damaged, or does not fit this stepper: {error}") from error

    def history(prefix: str) -> History:
        levels = enumerate(header[f"{prefix}levels"])
        return History(
            tuple(
                Level(arrays[f"{prefix}level_{i}"], stage=arrays.get(f"{prefix}stage_{i}"), **level)
                for i, level in levels
            )
        )

    storage.move(places)
    if isinstance(stepper, RemeshingStepper) and model is not None:
        stepper.adopt(discretization=model)
    set_constant(stepper.t, header["t"])
    set_constant(stepper.dt, header["dt"])
    companion = history("companion_") if "companion_levels" in header else None
    stepper.restore(Snapshot(header["description"], history(""), header["state"], companion))
    if annotate_tape():  # The tape begins anew at these values.
        stepper.u0.create_block_variable()
    # Earlier formats lack some of the readings.
    return header["run"], np.pad(record, [(0, 0), (0, len(COLUMNS) - record.shape[1])], constant_values=math.nan)


def _checked_fields(path: Path, header: Stored, layout: Layout) -> tuple[dict[str, Array], storage.Places]:
    """Return the stored arrays, and the coordinates that go with them."""
    moved = header.get("moved", {"meshes": []})
    first_places = layout.first_places if moved["meshes"] else {}
    with storage.moved_to(first_places):
        space = _describe_space(layout.V)
        stands_as_at_first = bool(moved["meshes"]) and _difference(moved["space"], space) is None
    with storage.moved_to(first_places if stands_as_at_first else {}):
        if not stands_as_at_first:
            _require_same(path, header["space"], _describe_space(layout.V))
        try:
            names = moved["meshes"] if stands_as_at_first else []
            arrays, places = storage.load_fields(path, layout, list(header["norms"]), header["meshes"], names)
        except _UNREADABLE as error:
            raise CheckpointError(f"{path} is damaged, or is of another mesh: its fields cannot be read.") from error
    with storage.moved_to(places):
        for name, values in arrays.items():
            if not np.allclose(storage.norms(layout, values), header["norms"][name], rtol=1e-7, atol=0):
                raise CheckpointError(f"{path} is damaged, or is of another mesh: {name} has not its stored norm.")
    return arrays, places


def _prove_loadable(path: Path, layout: Layout) -> None:
    """Write random values and read them back, once, unless Firedrake stores these elements as they are."""
    if layout in _PROVEN or storage.is_native(layout.V):
        return
    values, partial = layout.noise(), _partial(path)
    try:
        with stop_annotating():
            storage.save_fields(partial, layout, {"trial": values}, {})
            loaded = storage.load_fields(partial, layout, ["trial"], [space.mesh().name for space in layout.V], [])[0]
        if not np.all(np.less_equal(*layout.norms(1e6 * (loaded["trial"] - values), values))):
            raise ValueError("they come back with other values")
    except (*_UNREADABLE, NotImplementedError) as error:
        raise CheckpointError(
            f"Cannot write {path}: the fields of u0 could not be loaded again ({' '.join(str(error).split())[:200]}). "
            "Save them in a Lagrange or DG space with a CheckpointFile of your own."
        ) from error
    finally:
        layout.comm.barrier()
        if layout.comm.rank == 0:
            partial.unlink(missing_ok=True)
    _PROVEN.add(layout)


def _partial(path: Path) -> Path:
    path = path.resolve()  # A link stays, and its target is replaced.
    return path.with_name(path.name + ".partial")


def _named_arrays(history: History, prefix: str) -> Iterator[tuple[str, Array]]:
    for i, level in enumerate(history.levels):
        yield f"{prefix}level_{i}", level.values
        if level.stage is not None:
            yield f"{prefix}stage_{i}", level.stage


def _describe_level(level: Level) -> Stored:
    numbers = {name: getattr(level, name) for name in ("step", "theta", "order", "stage_lag")}
    return {**numbers, "scalars": dict(level.scalars)}


def _describe_space(V: Space) -> Stored:
    described: Stored = {"the number of fields": len(V)}
    for i, space in enumerate(V):
        element, mesh = space.ufl_element(), space.mesh()
        x, size, dx = fd.SpatialCoordinate(mesh), fd.CellVolume(mesh), fd.dx(domain=mesh, degree=2)
        described |= {
            f"the element of field {i}": f"{element.family()} {element.degree()} of shape {space.value_shape}",
            f"the number of unknowns of field {i}": int(space.dim()),
            f"the mesh of field {i} (volume, moments)": [fd.assemble(f * dx) for f in (1, fd.dot(x, x), size)],
        }
    return described


def _difference(stored: Stored, present: Stored) -> str | None:
    def same(a: object, b: object) -> bool:
        if isinstance(a, list) and isinstance(b, list):
            return len(a) == len(b) and all(map(same, a, b))
        return math.isclose(a, b, rel_tol=1e-9) if isinstance(a, float) and isinstance(b, float) else bool(a == b)

    names = (name for name, value in stored.items() if not same(value, present.get(name)))
    return next((f"{name} is {stored[name]} there, and {present.get(name)} here" for name in names), None)


def _require_same(path: Path, stored: Stored, present: Stored) -> None:
    if (difference := _difference(stored, present)) is not None:
        raise CheckpointError(
            f"{path} does not fit this stepper: {difference}. Build the stepper as in the run that wrote the file."
        )


def _seal(partial: Path, path: Path, header: Stored, record: Array) -> None:
    """Add the header, which marks the file as whole, and move the file into place."""
    with h5py.File(partial, "r+") as file:
        group = file.create_group(_GROUP)
        group.attrs["format_version"] = FORMAT_VERSION
        group["header"] = json.dumps(header, default=_plain_number)
        group["record"] = record
    _read_header(partial)
    replace_durably(partial, path)


def _plain_number(value: object) -> object:
    """Return a NumPy scalar, as a user's controller or norm may give, as one that JSON can hold."""
    return np.asarray(value).item()


def _read_header(path: Path) -> tuple[Stored, Array]:
    if not path.is_file():
        raise CheckpointError(f"There is no checkpoint file at {path}.")
    if not h5py.is_hdf5(path):
        raise CheckpointError(f"{path} is not a checkpoint: it is no HDF5 file.")
    try:
        with h5py.File(path, "r") as file:
            if _GROUP not in file:
                raise CheckpointError(f"{path} is an HDF5 file, but not a checkpoint of firedrake_dln.")
            group = file[_GROUP]
            if (version := int(group.attrs["format_version"])) > FORMAT_VERSION:
                raise CheckpointError(
                    f"{path} has format version {version}, and this release reads up to {FORMAT_VERSION}. "
                    "Upgrade firedrake_dln."
                )
            return json.loads(group["header"][()]), group["record"][()]
    except (OSError, KeyError, ValueError) as error:
        raise CheckpointError(f"{path} is truncated or damaged ({error}).") from None
