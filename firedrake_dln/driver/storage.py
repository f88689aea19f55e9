"""The fields of a checkpoint, in a ``CheckpointFile``."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from weakref import WeakKeyDictionary

import firedrake as fd
from mpi4py import MPI

from .._dofs import own_values, set_own_values
from ..forms.quadrature import QUADRATURE_FAMILIES
from ..numerics.history import Array
from ..remeshing.transfer import Samples, Transfer, needs_samples
from ..solvers.layout import Layout, Space
from ..stepping.norms import squared_norm

#: The coordinates of some meshes.
Places = dict[fd.MeshGeometry, Array]
#: The bytes that a file takes at most for each point of a mesh's topology, and for its bookkeeping.
BYTES_FOR_A_POINT, OVERHEAD = 100, 200_000
_SAMPLES: WeakKeyDictionary[Layout, list[Samples | None]] = WeakKeyDictionary()


def meshes_of(V: Space) -> list[fd.MeshGeometry]:
    """Return the distinct meshes of a space."""
    return list(dict.fromkeys(space.mesh() for space in V))


def require_storable(V: Space) -> None:
    """Refuse a space whose values could not be loaded again."""
    for space in V:
        if space.ufl_element().family() in QUADRATURE_FAMILIES or space.mesh().topological_dimension == 0:
            raise NotImplementedError(
                "a field that has values at single points alone, as in a Quadrature space or on a VertexOnlyMesh, "
                "cannot be stored. Use a DG space for it"
            )
    if len({mesh.name for mesh in meshes_of(V)}) < len(meshes_of(V)):
        raise NotImplementedError("two meshes of u0 have the same name. Give each its own, by name=")


def is_native(V: Space) -> bool:
    """Tell whether a file holds the very unknowns of a space, on one mesh."""
    return len(meshes_of(V)) == 1 and not any(map(_is_embedded, V))


def room_needed(V: Space, count: int) -> int:
    """Return a bound on the bytes of ``count`` functions with their meshes."""
    values = sum((Samples.space_for(space) if _is_embedded(space) else space).dim() for space in V)
    points = V.comm.allreduce(sum(mesh.topology_dm.getChart()[1] for mesh in meshes_of(V)))
    coordinates = sum(mesh.coordinates.function_space().dim() for mesh in meshes_of(V))
    return int(8 * (values * (count + 1) + 3 * coordinates) + BYTES_FOR_A_POINT * points * len(V) + OVERHEAD)


def norms(layout: Layout, values: Array) -> list[float]:
    """Return the L² norm of each field, by which a file's damage shows."""
    function = fd.Function(layout.V)
    layout.write(function, values)
    return [math.sqrt(fd.assemble(squared_norm(part))) for part in function.subfunctions]


def save_fields(path: Path, layout: Layout, arrays: Mapping[str, Array], first_places: Places, mode: str = "w") -> None:
    """Write the arrays. ``first_places`` holds the coordinates that each moved mesh had at first."""
    function = fd.Function(layout.V)
    if layout not in _SAMPLES:
        _SAMPLES[layout] = [
            Samples(space) if needs_samples(space) or space.boundary_set else None for space in layout.V
        ]
    samples = _SAMPLES[layout]
    with fd.CheckpointFile(str(path), mode, comm=layout.comm) as file:
        for name, values in arrays.items():
            layout.write(function, values)
            for i, (part, sample) in enumerate(zip(function.subfunctions, samples, strict=True)):
                file.save_function(part if sample is None else sample.of(part), name=f"{name}_field_{i}")
        for mesh, places in first_places.items():
            set_own_values(first := fd.Function(mesh.coordinates.function_space()), places)
            file.save_function(first, name=_first(mesh.name))


def load_mesh(path: Path, name: str, comm: MPI.Intracomm) -> fd.MeshGeometry:
    """Return a stored mesh."""
    with fd.CheckpointFile(str(path), "r", comm=comm) as file:
        return file.load_mesh(name)


def load_fields(
    path: Path, layout: Layout, names: list[str], mesh_names: list[str], moved: list[str]
) -> tuple[dict[str, Array], Places]:
    """Return the arrays, and the coordinates to which each mesh must move. Those in ``moved`` stand as at first."""
    function, places = fd.Function(layout.V), {}
    with fd.CheckpointFile(str(path), "r", comm=layout.comm) as file:
        meshes = {name: file.load_mesh(name) for name in dict.fromkeys(mesh_names)}
        stored = {
            name: [file.load_function(meshes[mesh], f"{name}_field_{i}") for i, mesh in enumerate(mesh_names)]
            for name in names
        }
        for name in moved:
            mesh, own = meshes[name], layout.V[mesh_names.index(name)].mesh()
            last = mesh.coordinates.copy(deepcopy=True)
            set_own_values(mesh.coordinates, own_values(file.load_function(mesh, _first(name))))
            target = fd.Function(own.coordinates.function_space())
            Transfer(last.function_space(), target.function_space())(last, target)
            places[own] = own_values(target).copy()
    transfers = [
        Transfer(source.function_space(), space) for source, space in zip(stored[names[0]], layout.V, strict=True)
    ]
    arrays = {}
    for name, sources in stored.items():
        for transfer, source, part in zip(transfers, sources, function.subfunctions, strict=True):
            transfer(source, part)
        arrays[name] = layout.read(function)
    return arrays, places


def move(places: Places) -> None:
    """Give meshes other coordinates."""
    for mesh, coordinates in places.items():
        set_own_values(mesh.coordinates, coordinates)


@contextmanager
def moved_to(places: Places) -> Iterator[None]:
    """Give meshes other coordinates for a moment."""
    before = {mesh: own_values(mesh.coordinates).copy() for mesh in places}
    move(places)
    try:
        yield
    finally:
        move(before)


def _first(mesh_name: str) -> str:
    return f"first_coordinates_of_{mesh_name}"


def _is_embedded(space: Space) -> bool:
    is_native = space.ufl_element().family() in fd.embedding.native_elements_for_checkpointing
    return needs_samples(space) or bool(space.boundary_set) or not is_native
