"""The linear parts of a run on the tape: filters, interpolation, boundary values and transfers between meshes."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import firedrake as fd
import pyadjoint
from firedrake.adjoint_utils.checkpointing import CheckpointFunction, maybe_disk_checkpoint
from pyadjoint.block_variable import BlockVariable

from .._dofs import Data, Field, fill, flat
from ..numerics.history import Array, combine
from ..solvers.layout import Space

#: The saved value of a block's dependency.
Input: TypeAlias = Data | fd.MeshGeometry
#: The dependencies that a derivative is wanted for, with their numbers.
Relevant: TypeAlias = list[tuple[int, BlockVariable]]


class LinearMap(Protocol):
    """A map between the values of two Functions. Many blocks share one, so that the tape holds no array of its own."""

    def apply(self, values: Array) -> Array:
        """Return the image."""

    def transposed(self, values: Array) -> Array:
        """Return the image under the transpose."""


class Term(NamedTuple):
    """A weight times some maps, the first of them applied first, on the value that has a number or a key."""

    weight: float
    maps: tuple[LinearMap, ...]
    source: Any


def evaluated(terms: Iterable[Term], sources: Sequence[Array | None]) -> Array | None:
    """Return the sum of the terms, in which None stands for zero."""
    parts = []
    for weight, maps, source in terms:
        if (values := sources[source]) is not None:
            for linear_map in maps:
                values = linear_map.apply(values)
            parts.append((weight, values))
    return combine(parts) if parts else None


def known(terms: Iterable[Term], sources: Sequence[Array | None]) -> Array:
    """Return the sum of terms whose sources are all there."""
    values = evaluated(terms, sources)
    assert values is not None
    return values


def add_transposed(terms: Iterable[Term], values: Array, sums: dict[int, Array]) -> None:
    """Add to each source's sum what the transpose of its terms makes of ``values``."""
    for weight, maps, source in terms:
        part = values
        for linear_map in maps[::-1]:
            part = linear_map.transposed(part)
        sums[source] = weight * part + sums[source] if source in sums else weight * part


class ArrayBlock(pyadjoint.Block):  # type: ignore[misc]
    """A block with one output, whose subclasses work on arrays. They get the dependencies by their numbers."""

    def __init__(self, space: Space) -> None:
        super().__init__()
        self._space = space

    def value(self, inputs: list[Input]) -> Array:
        """Return the output."""
        raise NotImplementedError

    def tangent(self, inputs: list[Input], tangents: list[Array | None]) -> Array | None:
        """Return the tangent of the output."""
        raise NotImplementedError

    def pullback(self, inputs: list[Input], wanted: set[int], adjoint: Array, second: Array | None) -> dict[int, Array]:
        """Return the adjoint of each wanted input. Given the output's second-order adjoint, return theirs."""
        raise NotImplementedError

    def tangents(self) -> list[Array | None]:
        """Return the tangent of each dependency."""
        return [None if v.tlm_value is None else flat(v.tlm_value) for v in self.get_dependencies()]

    def recompute_component(self, inputs: list[Input], *_: object) -> fd.Function | CheckpointFunction:
        """Serve pyadjoint's replay."""
        return maybe_disk_checkpoint(fill(fd.Function(self._space), self.value(inputs)))

    def evaluate_tlm_component(self, inputs: list[Input], *_: object) -> fd.Function | None:
        """Serve pyadjoint's tangent."""
        tangent = self.tangent(inputs, self.tangents())
        return None if tangent is None else fill(fd.Function(self._space), tangent)

    def prepare_evaluate_adj(
        self, inputs: list[Input], adjoints: list[Field | None], relevant: Relevant
    ) -> dict[int, Array]:
        """Serve pyadjoint's gradient."""
        return self.pullback(inputs, {i for i, _ in relevant}, flat(adjoints[0]), None)

    def prepare_evaluate_hessian(
        self, inputs: list[Input], seconds: list[Field], adjoints: list[Field | None], relevant: Relevant
    ) -> dict[int, Array]:
        """Serve pyadjoint's Hessian."""
        second = flat(seconds[0])
        adjoint = 0 * second if adjoints[0] is None else flat(adjoints[0])
        return self.pullback(inputs, {i for i, _ in relevant}, adjoint, second)

    def evaluate_adj_component(
        self,
        inputs: list[Input],
        adjoints: list[Field | None],
        variable: BlockVariable,
        i: int,
        prepared: dict[int, Array],
    ) -> Field | None:
        """Hand over one input's adjoint."""
        return _added(variable.adj_value, variable, prepared.get(i))

    def evaluate_hessian_component(
        self,
        inputs: list[Input],
        seconds: list[Field],
        adjoints: list[Field | None],
        variable: BlockVariable,
        i: int,
        relevant: Relevant,
        prepared: dict[int, Array],
    ) -> Field | None:
        """Hand over one input's second-order adjoint."""
        return _added(variable.hessian_value, variable, prepared.get(i))


def _added(total: object, variable: BlockVariable, part: Array | None) -> Field | None:
    """Add to a sum that is there, which Firedrake's ``+=`` takes milliseconds for. Else return its first part."""
    if part is not None and isinstance(total, fd.Function | fd.Cofunction):
        fill(total, flat(total) + part)
    elif part is not None:
        return fill(fd.Function(space_of(variable.output).dual()), part)
    return None


def space_of(source: Field | fd.MeshGeometry) -> Space:
    """Return the space of a Function or a Cofunction, or of a mesh's coordinates."""
    return (source.coordinates if isinstance(source, fd.MeshGeometry) else source).function_space()


class LinearBlock(ArrayBlock):
    """A sum of terms in its dependencies, plus an offset."""

    def __init__(self, space: Space, terms: list[Term], offset: Array | None = None) -> None:
        super().__init__(space)
        self._terms, self._offset = terms, offset

    def value(self, inputs: list[Input]) -> Array:
        """Return the sum."""
        used = {term.source for term in self._terms}
        total = known(self._terms, [flat(source) if i in used else None for i, source in enumerate(inputs)])
        return total if self._offset is None else total + self._offset

    def tangent(self, inputs: list[Input], tangents: list[Array | None]) -> Array | None:
        """Return the sum for the tangents."""
        return evaluated(self._terms, tangents)

    def pullback(self, inputs: list[Input], wanted: set[int], adjoint: Array, second: Array | None) -> dict[int, Array]:
        """Apply the transpose."""
        sums: dict[int, Array] = {}
        add_transposed((t for t in self._terms if t.source in wanted), adjoint if second is None else second, sums)
        return sums


def record_earlier(source: fd.Function, version: BlockVariable | None, copy: fd.Function) -> None:
    """Record that ``copy`` holds what ``source`` held in an earlier version on the tape, if there is one."""
    if version is None:
        copy.create_block_variable()
        return
    present, values = source.block_variable, flat(source)
    fill(source, flat(copy)).block_variable = version  # pyadjoint may take a version's values from the Function.
    try:
        record_image((), source, copy)
    finally:
        fill(source, values).block_variable = present


def record_image(maps: tuple[LinearMap, ...], source: fd.Function, target: fd.Function) -> None:
    """Record that ``target`` now holds the image of ``source``."""
    block = LinearBlock(target.function_space(), [Term(1.0, maps, 0)])
    block.add_dependency(source)
    pyadjoint.get_working_tape().add_block(block)
    block.add_output(target.create_block_variable())
