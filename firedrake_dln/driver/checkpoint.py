"""A run's whole state in one ``CheckpointFile``. ``docs/checkpoints.md`` describes the format."""

from __future__ import annotations

import json
import math
import shutil
from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

import firedrake as fd
import h5py
import numpy as np
from pyadjoint import stop_annotating

from ..numerics.history import Array, History, Level
from ..schemes.base import Snapshot
from ..solvers.assembly import set_constant, value_of
from .files import on_first_rank, replace_durably
from .foreign import drivable
from .result import COLUMNS
from .transfer import Transfer

FORMAT_VERSION = 1
_GROUP = "firedrake_dln"


class CheckpointError(RuntimeError):
    """A checkpoint cannot be written or loaded. The stepper, ``u``, ``t`` and the last good file are as before."""


def save_checkpoint(path: str | PathLike[str], stepper: Any) -> None:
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


def load_checkpoint(path: str | PathLike[str], stepper: Any) -> None:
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
    read(Path(path), drivable(stepper))


def check_writable(path: Path, comm: Any) -> None:
    """Make sure that a checkpoint can go to ``path`` without loss."""

    def check() -> None:
        if path.exists():
            try:
                _read_header(path)
            except CheckpointError as error:
                raise CheckpointError(f"{error} It is not overwritten: remove it, or choose another path.") from None
        try:
            path.parent.mkdir(parents=True, exist_ok=True)
            _partial(path).touch()
            _partial(path).unlink()
        except OSError as error:
            raise CheckpointError(f"Cannot write a checkpoint to {path}: {error}. Choose another path.") from error

    on_first_rank(comm, check)


def write(path: Path, stepper: Any, run: Mapping[str, Any], record: Array) -> None:
    """Write a checkpoint, with what `integrate` knows of the run."""
    layout, partial = stepper.layout, _partial(path)
    check_writable(path, layout.comm)
    with stop_annotating():
        snapshot = stepper.snapshot()
        arrays = _named_arrays(snapshot.history)
        header = {
            "description": snapshot.description,
            "space": _describe_space(layout.V),
            "meshes": [space.mesh().name for space in layout.V],
            "t": value_of(stepper.t),
            "dt": value_of(stepper.dt),
            "levels": [_describe_level(level) for level in snapshot.history.levels],
            "norms": {name: _norms(layout, values) for name, values in arrays.items()},
            "state": snapshot.state,
            "run": run,
        }
        try:
            # A parallel write that runs out of room can hang, so it must not begin.
            needed = 8 * layout.V.dim() * (len(arrays) + 20) + record.nbytes
            if on_first_rank(layout.comm, lambda: shutil.disk_usage(path.parent).free) < needed:
                raise OSError(f"the disk has less than the {needed / 1e6:.0f} MB that it needs")
            with fd.CheckpointFile(str(partial), "w", comm=layout.comm) as file:
                function = fd.Function(layout.V)
                for name, values in arrays.items():
                    layout.write(function, values)
                    for i, part in enumerate(function.subfunctions):
                        file.save_function(part, name=f"{name}_field_{i}")
            on_first_rank(layout.comm, lambda: _seal(partial, path, header, record))
        except (OSError, RuntimeError, ValueError) as error:
            if layout.comm.rank == 0:
                partial.unlink(missing_ok=True)
            cause = " ".join(str(error).split())[:200]
            raise CheckpointError(f"Cannot write {path}: {cause}. An earlier checkpoint there is intact.") from error


def read(path: Path, stepper: Any) -> tuple[dict[str, Any], Array]:
    """Load a checkpoint, and return what `integrate` knew of the run."""
    layout = stepper.layout
    header, record = on_first_rank(layout.comm, lambda: _read_header(path))
    with stop_annotating():
        _require_same(path, header["description"], stepper.description())
        _require_same(path, header["space"], _describe_space(layout.V))
        try:
            arrays = _load_arrays(path, header, layout)
        except (OSError, RuntimeError, ValueError, KeyError, fd.DofNotDefinedError) as error:
            raise CheckpointError(f"{path} is damaged, or is of another mesh: its fields cannot be read.") from error
        for name, values in arrays.items():
            if not np.allclose(_norms(layout, values), header["norms"][name], rtol=1e-7, atol=0):
                raise CheckpointError(f"{path} is damaged, or is of another mesh: {name} has not its stored norm.")
    levels = (
        Level(arrays[f"level_{i}"], stage=arrays.get(f"stage_{i}"), **level) for i, level in enumerate(header["levels"])
    )
    set_constant(stepper.t, header["t"])
    set_constant(stepper.dt, header["dt"])
    stepper.restore(Snapshot(header["description"], History(tuple(levels)), header["state"]))
    return header["run"], record


def _partial(path: Path) -> Path:
    return path.with_name(path.name + ".partial")


def _named_arrays(history: History) -> dict[str, Array]:
    arrays = {f"level_{i}": level.values for i, level in enumerate(history.levels)}
    return arrays | {f"stage_{i}": level.stage for i, level in enumerate(history.levels) if level.stage is not None}


def _describe_level(level: Level) -> dict[str, Any]:
    return {"step": level.step, "theta": level.theta, "scalars": dict(level.scalars), "stage_lag": level.stage_lag}


def _describe_space(V: Any) -> dict[str, Any]:
    description: dict[str, Any] = {"the number of fields": len(V)}
    for i, space in enumerate(V):
        element, mesh = space.ufl_element(), space.mesh()
        x, size, dx = fd.SpatialCoordinate(mesh), fd.CellVolume(mesh), fd.dx(domain=mesh, degree=2)
        description |= {
            f"the element of field {i}": f"{element.family()} {element.degree()} of shape {space.value_shape}",
            f"the number of unknowns of field {i}": int(space.dim()),
            f"the mesh of field {i} (volume, moments)": [fd.assemble(f * dx) for f in (1, fd.dot(x, x), size)],
        }
    return description


def _norms(layout: Any, values: Array) -> list[float]:
    function = fd.Function(layout.V)
    layout.write(function, values)
    return [float(fd.norm(part)) for part in function.subfunctions]


def _require_same(path: Path, stored: Mapping[str, Any], present: Mapping[str, Any]) -> None:
    def same(a: Any, b: Any) -> bool:
        if isinstance(a, list) and isinstance(b, list):
            return len(a) == len(b) and all(map(same, a, b))
        return math.isclose(a, b, rel_tol=1e-9) if isinstance(a, float) and isinstance(b, float) else bool(a == b)

    for name, value in stored.items():
        if not same(value, present.get(name)):
            raise CheckpointError(
                f"{path} does not fit this stepper: {name} is {value} there, and {present.get(name)} here. "
                "Build the stepper as in the run that wrote the file."
            )


def _seal(partial: Path, path: Path, header: Mapping[str, Any], record: Array) -> None:
    """Add the header, which marks the file as whole, and move the file into place."""
    with h5py.File(partial, "r+") as file:
        group = file.create_group(_GROUP)
        group.attrs["format_version"] = FORMAT_VERSION
        group["header"] = json.dumps(header)
        group["record"] = record
    _read_header(partial)
    replace_durably(partial, path)


def _read_header(path: Path) -> tuple[dict[str, Any], Array]:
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


def _load_arrays(path: Path, header: Mapping[str, Any], layout: Any) -> dict[str, Array]:
    function, arrays, transfers = fd.Function(layout.V), {}, {}
    with fd.CheckpointFile(str(path), "r", comm=layout.comm) as file:
        meshes = {name: file.load_mesh(name) for name in dict.fromkeys(header["meshes"])}
        for name in header["norms"]:
            for i, part in enumerate(function.subfunctions):
                stored = file.load_function(meshes[header["meshes"][i]], f"{name}_field_{i}")
                if i not in transfers:
                    transfers[i] = Transfer(stored.function_space(), part.function_space())
                transfers[i](stored, part)
            arrays[name] = layout.read(function)
    return arrays
