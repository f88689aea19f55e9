"""Carries stored fields onto the user's own copy of the mesh, which may be partitioned and numbered otherwise."""

from __future__ import annotations

from typing import Any

import firedrake as fd
from firedrake.embedding import get_embedding_dg_element, get_embedding_method_for_checkpointing


class Transfer:
    """Copies a Function of one field between two meshes with the same cells.

    It samples inside each cell, where even a discontinuous field has one value, so it is exact to rounding.
    """

    def __init__(self, source_space: Any, target_space: Any) -> None:
        self._source = fd.Function(source_space)
        element = target_space.ufl_element()
        self._is_real = element.family() == "Real"
        if not self._is_real:
            broken = fd.FunctionSpace(target_space.mesh(), get_embedding_dg_element(element, target_space.value_shape))
            self._sampling = fd.interpolate(self._source, broken)
            self._interpolates = get_embedding_method_for_checkpointing(element) == "interpolate"

    def __call__(self, source: fd.Function, target: fd.Function) -> None:
        """Overwrite ``target``."""
        if self._is_real:
            target.dat.data_wo[...] = source.dat.data_ro
            return
        self._source.dat.data_wo[...] = source.dat.data_ro
        sampled = fd.assemble(self._sampling)
        if self._interpolates:
            target.interpolate(sampled)
        else:
            target.project(sampled, solver_parameters={"ksp_type": "preonly", "pc_type": "lu"})
