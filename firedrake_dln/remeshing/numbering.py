"""A restricted space numbers its nodes in an order of its own. The transfers work in that of the unrestricted space."""

from __future__ import annotations

import firedrake as fd
import numpy as np

from .._dofs import cell_nodes, node_count, own_values, set_own_values
from ..solvers.layout import Space
from .bisection import Indices


def unrestricted(space: Space) -> Space:
    """Return the space of the same element, with no boundary left out and no mixed space round it."""
    return fd.FunctionSpace(space.mesh(), space.ufl_element())


def renumbering(source: Space, target: Space) -> Indices | slice:
    """Return where each own node of ``target`` stands in ``source``, a space of the same cells and nodes."""
    if (source.boundary_set or None) == (target.boundary_set or None):
        return slice(None)
    nodes = np.empty(node_count(target, with_halo=True), dtype=np.int64)
    nodes[cell_nodes(target, with_halo=True)] = cell_nodes(source, with_halo=True)
    return nodes[: node_count(target)]


def copy_values(source: fd.Function, target: fd.Function) -> None:
    """Overwrite a Function with the values of one of the same element, on the same mesh unless it is Real."""
    set_own_values(target, own_values(source)[renumbering(source.function_space(), target.function_space())])
