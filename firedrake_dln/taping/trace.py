"""How each array of a step came about, so that an accepted step can go on the tape without being taken again.

A step combines arrays and solves through a `Trace`. While the tape records, the trace notes each array as a linear
combination of *nodes*: values that a block will produce. Only the nodes that an accepted step needs become blocks.
"""

from __future__ import annotations

import weakref
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
from pyadjoint import annotate_tape, get_working_tape, stop_annotating

from .._dofs import fill, flat
from ..numerics.history import Array, History, Terms, combine
from ..solvers.boundary import Boundary
from ..solvers.layout import Layout, Mask
from ..solvers.problem import Step
from ..solvers.step_solver import StepSolver
from .blocks import ArrayBlock, LinearBlock, LinearMap, Term, known
from .boundary_values import TapedBoundary
from .derivatives import StepDerivatives
from .refusals import NewestLevel
from .rest import Rest
from .solve_block import SolveBlock, SolveInputs


class _Node:
    """Values on the tape. Until they are needed, ``block`` holds the way to put them there."""

    def __init__(self, holder: fd.Function, values: Array, block: Callable[[], ArrayBlock] | None) -> None:
        self._holder, self.values, self._block = holder, values.copy(), block
        self._variable: Any = None

    def record(self) -> None:
        """Put it on the tape, unless it is there."""
        if self._variable is None:
            block, self._block = None if self._block is None else self._block(), None
            self._produce(block)

    def renew(self) -> None:
        """Copy it into the tape's present timestep. A schedule drops the inputs of one before it runs its adjoint."""
        self.record()
        if self._timestep != get_working_tape().latest_timestep:
            self.precede(copy := LinearBlock(self._holder.function_space(), [Term(1.0, (), 0)]))
            self._produce(copy)

    def _produce(self, block: ArrayBlock | None) -> None:
        self._variable = fill(self._holder, self.values).create_block_variable()
        if block is not None:
            get_working_tape().add_block(block)
            block.add_output(self._variable)
        self._timestep = get_working_tape().latest_timestep

    def precede(self, block: ArrayBlock) -> None:
        """Make it the next dependency of a block."""
        if self._variable.checkpoint is None:  # pyadjoint then takes it from the Function.
            fill(self._holder, self.values)
        self._holder.block_variable = self._variable
        block.add_dependency(self._holder)


@dataclass(frozen=True, eq=False)
class _Entries:
    """Keeps the entries that a mask marks, or the others."""

    mask: Mask
    is_marked: bool

    def apply(self, values: Array) -> Array:
        return np.where(self.mask == self.is_marked, values, 0.0)

    transposed = apply


class Trace:
    """The operations on the arrays of one stepper. Off the tape they only compute."""

    def __init__(self, layout: Layout, t: Any) -> None:
        self.layout, self._t = layout, t
        self.is_on, self.rest = False, Rest()
        #: The user's present ``t`` and ``dt``, which no control may reach.
        self.clock: tuple[fd.Constant | fd.Function, ...] = ()
        #: The past level that the user has given, if any.
        self.users_level: Array | None = None
        self._terms: dict[int, list[Term]] = {}
        self._symbols: dict[fd.Function, Array] = {}
        self._derivatives: dict[StepSolver, StepDerivatives] = {}
        self._boundary: TapedBoundary | None = None

    @contextmanager
    def following(self, is_on: bool | None = None) -> Iterator[None]:
        """Keep Firedrake's own operations off the tape, and follow ours: by default, if the tape records."""
        self.is_on = annotate_tape() if is_on is None else is_on
        try:
            with stop_annotating():
                yield
        finally:
            self.is_on = False
            self._symbols.clear()

    def begin(self, history: History, u0: fd.Function) -> None:
        """Take note that the newest level is ``u0``, which the user may have made a control or edited."""
        if self.is_on:
            self.rest.note_input(u0)
            has_own_past = len(history) > 1 and history.previous.values is not self.users_level
            self.note_read(history.newest.values, u0, NewestLevel if has_own_past else LinearBlock)
            for values in history.arrays():
                if id(values) not in self._terms:  # The tape has not seen it made.
                    self._note_node(values, None)

    def note_read(self, values: Array, function: fd.Function, kind: type[LinearBlock] = LinearBlock) -> None:
        """Take note that an array holds the values that a Function has when it goes on the tape."""

        def block() -> ArrayBlock:
            copy = kind(self.layout.V, [Term(1.0, (), 0)])
            copy.add_dependency(function)
            return copy

        self._note_node(values, block)

    def combine(self, terms: Terms) -> Array:
        """Return a weighted sum."""
        values = combine(terms := list(terms))
        if self.is_on:
            self._note(values, (Term(w * t.weight, *t[1:]) for w, part in terms if w for t in self.terms_of(part)))
        return values

    def where(self, mask: Mask, marked: Array, others: Array) -> Array:
        """Return the marked entries of one array, and the others of another."""
        values = np.where(mask, marked, others)
        if self.is_on:
            sides = (_Entries(mask, True), marked), (_Entries(mask, False), others)
            self._note(values, (Term(t.weight, (*t.maps, m), t.source) for m, a in sides for t in self.terms_of(a)))
        return values

    def note_image(self, values: Array, parts: Iterable[tuple[LinearMap, Trace, Array]]) -> None:
        """Take note that an array is a sum of maps of others, each from some trace, plus what a replay keeps fixed."""
        if not self.is_on:
            return
        nodes: dict[_Node, int] = {}
        parts = list(parts)
        self.rest = next((trace.rest for _, trace, _ in parts if trace is not self), self.rest)  # It is the same run.
        sources = ((m, term) for m, trace, array in parts for term in trace.terms_of(array))
        terms = _numbered([Term(t.weight, (*t.maps, m), t.source) for m, t in sources], nodes)
        offset = values - known(terms, [node.values for node in nodes])

        def block() -> ArrayBlock:
            image = LinearBlock(self.layout.V, terms, offset)
            _depend(image, nodes)
            return image

        self._note_node(values, block)

    def write(self, symbol: fd.Function, values: Array) -> None:
        """Give a symbol of the step's form its value."""
        self.layout.write(symbol, values)
        if self.is_on:
            self._symbols[symbol] = values

    def boundary_values(self, boundary: Boundary, time: float) -> Array:
        """Return an array that holds the Dirichlet values at ``time``."""
        values = boundary.values(time)
        if not self.is_on:
            return values
        if not boundary.dirichlet:
            self._note(values, [])
            return values
        self._boundary = taped = self._boundary or TapedBoundary(boundary, self.layout, self._t)
        self._note_node(copy := values.copy(), lambda: taped.block(time, values))
        return copy

    def solve(self, solver: StepSolver, step: Step, predictor: Array) -> Array:
        """Return the new level. On the tape the solve is tight, since a derivative assumes that the equations hold."""
        if not self.is_on:
            return solver.solve(step, predictor)
        new = solver.solve(
            step if step.accuracy is None else replace(step, accuracy=np.zeros_like(step.accuracy)), predictor
        )
        symbols, held = solver.form.symbols, solver.form.coefficients
        written = {s: self.terms_of(values) for s, values in self._symbols.items() if s in {*symbols.past, *held}}
        levels, boundary = [self.terms_of(level) for level in step.levels], self.terms_of(step.boundary_values)
        # A predictor that is itself the result of a discarded solve is not worth that solve in each replay.
        start, weights = self.terms_of(predictor), step.weights
        start = levels[-1] if len(start) == 1 else start
        constants = {c: flat(c) for c in (*symbols.constants, *held) if isinstance(c, fd.Constant)}
        if solver not in self._derivatives:
            self._derivatives[solver] = StepDerivatives(solver)

        def block() -> ArrayBlock:
            nodes: dict[_Node, int] = {}
            inputs = SolveInputs(
                weights,
                [_numbered(terms, nodes) for terms in levels],
                _numbered(boundary, nodes),
                _numbered(start, nodes),
                {symbol: _numbered(terms, nodes) for symbol, terms in written.items()},
                constants,
            )
            for node in nodes:
                node.renew()
            solve = SolveBlock(solver, self._derivatives[solver], inputs, self.rest.note_solve(step, new, self.layout))
            _depend(solve, nodes)
            solve.depend_on_users_data(self.clock)
            return solve

        self._note_node(new, block)
        return new

    def deliver(self, function: fd.Function, values: Array, kept: Iterable[Array] = ()) -> None:
        """Overwrite one of the user's Functions. If the tape records, all that led to the values goes on it.

        ``kept`` are arrays that later steps may need. A checkpoint schedule then stores them too.
        """
        if not annotate_tape():
            self.layout.write(function, values)
            return
        nodes: dict[_Node, int] = {}
        block = LinearBlock(self.layout.V, _numbered(self.terms_of(values), nodes))
        for array in kept:
            _numbered(self.terms_of(array), nodes)
        _depend(block, nodes)
        get_working_tape().add_block(block)
        self.layout.write(function, values)
        block.add_output(function.create_block_variable())
        self.rest.note_output(function)

    def record(self, values: Array) -> None:
        """Put the nodes of an array on the tape now."""
        for term in self.terms_of(values):
            term.source.record()

    @cached_property
    def _holder(self) -> fd.Function:
        """All nodes are versions of this one Function, so that the tape holds only what its schedule keeps."""
        return fd.Function(self.layout.V)

    def terms_of(self, values: Array) -> list[Term]:
        """Return an array as a combination of nodes."""
        if id(values) not in self._terms:
            raise NotImplementedError("firedrake.adjoint cannot tape this step: it uses an array that is not traced.")
        return self._terms[id(values)]

    def _note_node(self, values: Array, block: Callable[[], ArrayBlock] | None) -> None:
        self._note(values, [Term(1.0, (), _Node(self._holder, values, block))])

    def _note(self, values: Array, terms: Iterable[Term]) -> None:
        sums: dict[tuple[tuple[LinearMap, ...], _Node], float] = defaultdict(float)
        for weight, maps, node in terms:
            sums[maps, node] += weight
        if id(values) not in self._terms:
            weakref.finalize(values, _forget, weakref.ref(self), id(values))
        self._terms[id(values)] = [Term(weight, *key) for key, weight in sums.items()]

    def forget(self, key: int) -> None:
        """Drop what is known of an array that is gone."""
        self._terms.pop(key, None)


def _forget(trace: weakref.ref[Trace], key: int) -> None:
    if (alive := trace()) is not None:
        alive.forget(key)


def _depend(block: ArrayBlock, nodes: Iterable[_Node]) -> None:
    for node in nodes:
        node.record()
    for node in nodes:
        node.precede(block)


def _numbered(terms: list[Term], nodes: dict[_Node, int]) -> list[Term]:
    """Return the terms with numbers for their nodes, which join ``nodes`` if they are new."""
    return [Term(weight, maps, nodes.setdefault(node, len(nodes))) for weight, maps, node in terms]
