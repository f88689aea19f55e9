"""All access to Firedrake's storage: the values of Functions, and the sets and maps that number them.

No other module touches PyOP2's data structures, and a test checks that. *Own* entries are those that this rank owns.
The *halo* is its copy of the entries next to them, which stand after its own.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from importlib import import_module
from typing import TypeAlias, TypeVar

import firedrake as fd
import numpy as np
from firedrake.assemble import ParloopFormAssembler
from firedrake.functionspaceimpl import WithGeometry
from firedrake.petsc import PETSc
from numpy.typing import ArrayLike, NDArray

Values = NDArray[np.float64]
Numbers = NDArray[np.int_]
Field: TypeAlias = fd.Function | fd.Cofunction
#: Whatever holds values.
Data: TypeAlias = Field | fd.Constant
_Filled = TypeVar("_Filled", bound=Data)


def field_values(function: Data) -> list[Values]:
    """Return read-only views of the own values of each field of a Function, a Cofunction or a Constant."""
    return [dat.data_ro for dat in function.dat]


def writable_field_values(function: Data) -> list[Values]:
    """Return views through which those values are about to be overwritten."""
    return [dat.data_wo for dat in function.dat]


def own_values(function: Field) -> Values:
    """Return a read-only view of the own values of a single field, with one row for each node."""
    return function.dat.data_ro


def set_own_values(function: Field, values: ArrayLike) -> None:
    """Overwrite a single field with one number, or with as many as it has own values."""
    data = function.dat.data_wo
    data[...] = np.reshape(values, data.shape) if np.ndim(values) else values


def flat(function: Data) -> Values:
    """Return a copy of the own values, field after field."""
    return np.concatenate([dat.data_ro.reshape(-1) for dat in function.dat])


def fill(function: _Filled, values: Values) -> _Filled:
    """Overwrite a Function, a Cofunction or a Constant with what `flat` gives, and return it."""
    start = 0
    for dat in function.dat:
        data = dat.data_wo
        data[...] = values[start : start + data.size].reshape(data.shape)
        start += data.size
    return function


def value_of(constant: fd.Constant | fd.Function) -> float:
    """Read a Constant or a Real function, far faster than ``float`` does."""
    return float(constant.dat.data_ro.item())


def set_constant(constant: fd.Constant | fd.Function, value: float) -> None:
    """Set a Constant or a Real function, off the adjoint's tape and faster than ``assign``."""
    constant.dat.data_wo[...] = value


def values_with_halo(function: Field) -> Values:
    """Return a read-only view of a single field, with its halo up to date. All ranks must call it."""
    return function.dat.data_ro_with_halos


def writable_values_with_halo(function: Field) -> Values:
    """Return a view through which a single field and its halo are about to be overwritten."""
    return function.dat.data_wo_with_halos


def as_vector(function: Field) -> AbstractContextManager[PETSc.Vec]:
    """Lend the values as a PETSc vector, to be read."""
    return function.dat.vec_ro


def as_writable_vector(function: Field) -> AbstractContextManager[PETSc.Vec]:
    """Lend the values as a PETSc vector, to be overwritten."""
    return function.dat.vec_wo


def cell_count(mesh: fd.MeshGeometry) -> int:
    """Return the number of own cells."""
    return int(mesh.cell_set.size)


def node_count(space: WithGeometry, *, with_halo: bool = False) -> int:
    """Return the number of own nodes."""
    return int(space.node_set.total_size if with_halo else space.node_set.size)


def cell_nodes(space: WithGeometry, *, with_halo: bool = False) -> Numbers:
    """Return the nodes of each own cell, as this rank numbers them."""
    nodes = space.cell_node_map()
    return nodes.values_with_halo if with_halo else nodes.values


def global_cell_nodes(space: WithGeometry) -> Numbers:
    """Return the nodes of each own cell of a scalar space, in the numbering that all ranks share."""
    return space.dof_dset.lgmap.indices[cell_nodes(space)]


def cell_closures(mesh: fd.MeshGeometry) -> Numbers:
    """Return the DMPlex points of each cell, the halo's included: from its vertices to itself."""
    return mesh.cell_closure


def neighbouring_cells(mesh: fd.MeshGeometry) -> Numbers:
    """Return the two cells at each interior facet, where this rank has both."""
    pairs = mesh.interior_facets.facet_cell.reshape(-1, 2)
    return pairs[(pairs >= 0).all(axis=1)]


def cells_of_subset(subdomain_data: object) -> Numbers | None:
    """Return the cells of a ``SubDomainData``, or None if it is something else."""
    return getattr(subdomain_data, "indices", None)


def labelled_entities(mesh: fd.MeshGeometry, integral_type: str, subdomain: int) -> Numbers:
    """Return this rank's cells or facets in a subdomain, the halo's included."""
    return mesh.measure_set(integral_type, subdomain).indices


def share_values(a: Data, b: Data) -> bool:
    """Tell whether one Function is a view of the other on this rank, or both are views of a third."""
    return any(np.may_share_memory(x, y) for x in field_values(a) for y in field_values(b))


def bare_kernels(
    assembler: ParloopFormAssembler, tensor: fd.Cofunction
) -> list[tuple[Callable[[], object], Values]] | None:
    """Return each compiled loop of an assembler with the values that it adds to. They exchange no halos.

    It returns None if PyOP2's internals have changed, and the caller then takes the public, slower way.
    """
    try:
        compiled = import_module("pyop2.global_kernel").compile_global_kernel
        return [
            (
                partial(compiled(loop.global_kernel, loop.comm), 0, loop.iterset.size, *loop.arglist),
                loop.arguments[0].data.data_wo,
            )
            for loop in assembler.parloops(tensor)
        ]
    except (ImportError, AttributeError):
        return None
