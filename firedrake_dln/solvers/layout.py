"""The passage between Functions and the flat arrays on which levels are combined."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from itertools import accumulate, pairwise
from typing import Any, TypeAlias

import firedrake as fd
import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray
from pyadjoint import stop_annotating

from .._dofs import field_values, fill, flat
from ..numerics.history import Array
from ..numerics.scaling import is_extreme, units_of

Mask = NDArray[np.bool_]
Space: TypeAlias = fd.functionspaceimpl.WithGeometry


def is_real(space: Space) -> bool:
    """Tell whether a space holds one number, or one tensor, for the whole mesh."""
    return bool(space.ufl_element().family() == "Real")


def is_trace(space: Space) -> bool:
    """Tell whether a space has values on the facets alone."""
    return bool(space.ufl_element().family() == "HDiv Trace")


def has_nodal_values(space: Space) -> bool:
    """Tell whether the unknowns of a space are the field's values at points."""
    element = space.ufl_element()
    families = ("Lagrange", "Discontinuous Lagrange", "Q", "DQ")
    return element.family() in families and "integral" not in (element.variant() or "")


class Layout:
    """A rank's own degrees of freedom of a space, field after field. Every rank holds a copy of a Real field."""

    def __init__(self, V: Space) -> None:
        self.V = V
        self.comm: MPI.Intracomm = V.comm
        #: The coordinates that each mesh had when the stepper was built. A checkpoint finds its way back by them.
        self.first_places: dict[Any, Array] = {}
        self._parallel = self.comm.size > 1
        self._sizes = [values.size for values in field_values(fd.Function(V))]
        self.fields = [slice(*ends) for ends in pairwise([0, *accumulate(self._sizes)])]
        self.size = sum(self._sizes)
        #: The entries of each scalar component, and its field. An element that mixes its components counts as one.
        blocks = [(i, n, space.block_size) for i, space in enumerate(V) for n in range(space.block_size)]
        self.components = [slice(self.fields[i].start + n, self.fields[i].stop, count) for i, n, count in blocks]
        self.component_fields = np.array([i for i, _, _ in blocks])
        #: The numbers of the fields that are not Real, and the entries of those that are.
        self.sparse = tuple(i for i, space in enumerate(V) if not is_real(space))
        self.reals = np.flatnonzero(self.spread(np.array([is_real(space) for space in V])))
        self._shares = np.array([float(i in self.sparse or self.comm.rank == 0) for i in range(len(V))])

    def read(self, function: fd.Function | fd.Cofunction) -> Array:
        """Return a copy of the values of a Function or Cofunction."""
        return flat(function)

    def write(self, function: fd.Function | fd.Cofunction, values: Array) -> None:
        """Overwrite a Function."""
        fill(function, values)

    def spread(self, numbers: NDArray[Any]) -> NDArray[Any]:
        """Return an array that holds each field's number in all of that field's entries."""
        return np.repeat(numbers, self._sizes)

    def noise(self, seed: int = 0) -> Array:
        """Return random entries of about 1, with the same Real ones on every rank."""
        values = np.random.default_rng([seed, self.comm.rank]).standard_normal(self.size)
        values[self.reals] = np.random.default_rng(seed).standard_normal(len(self.reals))
        return values

    def uniform_noise(self, seed: int) -> Array:
        """Return random entries in [0, 1), with the same Real ones on every rank."""
        values = np.random.default_rng([seed, self.comm.rank]).random(self.size)
        if len(self.reals):
            values[self.reals] = np.random.default_rng(seed).random(len(self.reals))
        return values

    def without(self, basis: Array, vector: Array) -> Array:
        """Return a vector less its part in an orthonormal basis."""
        return vector - self.sum(basis @ vector) @ basis if len(basis) else vector

    def row_sizes(self, sizes: Array, vector: Array) -> Array:
        """Return the scale on which a product with ``vector`` counts as zero, given the usual size of each row.

        In the equation of a field that the vector leaves alone, a whole row may be rounding, so its largest counts.
        """
        own, largest = self.peaks(vector, sizes)
        return np.maximum(sizes, self.spread(np.where(own > 0, 0.0, largest)))

    def constant(self, field: int) -> Array:
        """Return the coefficients of a field whose components are all 1, or plain ones if its element mixes them."""
        space = self.V[field]
        if has_nodal_values(space) or is_real(space) or space.block_size != space.value_size:
            return np.ones(self._sizes[field])
        with stop_annotating():
            one, function = fd.Constant(np.ones(space.value_shape)), fd.Function(space.collapse())
            try:
                function.interpolate(one)
            except NotImplementedError:
                function.project(one, solver_parameters={"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-15})
        return flat(function)

    def mask(self, components: Collection[int]) -> Mask:
        """Mark the degrees of freedom that belong to the given components alone."""
        mask = np.zeros(self.size, dtype=bool)
        first = 0
        for space, field in zip(self.V, self.fields, strict=True):
            chosen = [first + i in components for i in range(space.value_size)]
            first += space.value_size
            if space.block_size == space.value_size:
                mask[field].reshape(-1, space.block_size)[:] = chosen
            else:  # Such an element mixes its components in each degree of freedom.
                mask[field] = all(chosen)
        return mask

    def entries(self, component: int) -> slice:
        """Return where a component stands. If its element mixes components, that is its whole field."""
        for space, field in zip(self.V, self.fields, strict=True):
            if component < space.value_size:
                return (
                    slice(field.start + component, field.stop, space.value_size)
                    if space.block_size == space.value_size
                    else field
                )
            component -= space.value_size
        raise IndexError(component)

    def counted_once(self, weights: NDArray[Any]) -> Array:
        """Return weights for a sum over the ranks, with zeros for all but one copy of a Real field."""
        return weights * self.spread(self._shares)

    def dot(self, a: Array, b: Array) -> float:
        """Return the Euclidean product."""
        return float(self.sum(self._products(a, b)).sum())

    def norms(self, *arrays: NDArray[Any]) -> Array:
        """Return the Euclidean norm of each array (rows) in each field (columns), in one reduction."""
        norms = self._plain_norms(arrays)
        if is_extreme(norms).any() and ((units := units_of(self.peaks(*arrays))) != 1).any():
            return units * self._plain_norms([a / self.spread(unit) for a, unit in zip(arrays, units, strict=True)])
        return norms

    def peaks(self, *arrays: NDArray[Any]) -> Array:
        """Return the largest size of an entry of each array (rows) in each field (columns), in one reduction."""
        return self.max(np.array([[np.abs(a[field]).max(initial=0.0) for field in self.fields] for a in arrays]))

    def component_peaks(self, values: Array) -> Array:
        """Return the largest size of an entry of each component."""
        return self.max(np.array([np.abs(values[entries]).max(initial=0.0) for entries in self.components]))

    def sum(self, numbers: Array) -> Array:
        """Return the sums over all ranks."""
        return self._reduced(numbers, MPI.SUM)

    def max(self, numbers: Array) -> Array:
        """Return the maxima over all ranks."""
        return self._reduced(numbers, MPI.MAX)

    def anywhere(self, flag: bool | np.bool_) -> bool:
        """Tell whether ``flag`` is true on any rank, so that all ranks decide alike."""
        return bool(self.max(np.array([float(flag)]))[0] if self._parallel else flag)

    def _plain_norms(self, arrays: Sequence[NDArray[Any]]) -> Array:
        return np.sqrt(self.sum(np.array([self._products(a, a) for a in arrays])))

    def _products(self, a: Array, b: Array) -> Array:
        products: Array = self._shares * [a[field] @ b[field] for field in self.fields]
        return products

    def _reduced(self, numbers: Array, operation: MPI.Op) -> Array:
        if self._parallel:
            self.comm.Allreduce(MPI.IN_PLACE, numbers, operation)
        return numbers
