"""Matrices that are stored as one block for each pair of fields."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import cache, partial

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import FormAssembler, get_assembler
from firedrake.formmanipulation import ExtractSubBlock
from firedrake.petsc import PETSc
from ufl.domain import extract_domains

from .._private import compiled_integral_types
from ..forms.components import MANY, component_terms, like_fields, scalar_space
from ..forms.expressions import (
    CompilerParameters,
    Expr,
    find,
    involves,
    map_integrals,
    substituted_form,
    without_variables,
)
from ..numerics.history import Array
from .assembly import Functional, Vector
from .layout import Layout, Space
from .storage import SAME_PATTERN, Storage, interlaced

Key = tuple[int, int]
Blocks = Mapping[Key, PETSc.Mat]


class Workspace:
    """What the matrices on one space share: vectors for products, and one allocated matrix for each sparsity."""

    def __init__(self, layout: Layout, parameters: CompilerParameters, is_compact: bool) -> None:
        """``is_compact`` lets matrices drop entries of Firedrake's sparsity, which its own solver would need."""
        self.layout, self.parameters, self.is_compact = layout, parameters, is_compact
        self._input, self._output = np.zeros(layout.size), np.zeros(layout.size)
        self._inputs, self._outputs = (
            {i: PETSc.Vec().createWithArray(array[layout.fields[i]], comm=layout.comm) for i in layout.sparse}
            for array in (self._input, self._output)
        )
        self._scratch: dict[object, fd.matrix.Matrix] = {}

    def product(self, blocks: Blocks, values: Array, *, transposed: bool = False) -> Array:
        """Return the product of the blocks and ``values`` as a view, which the next product overwrites."""
        self._input[:], self._output[:] = values, 0.0
        for (i, j), block in blocks.items():
            if transposed:
                block.multTransposeAdd(self._inputs[i], self._outputs[j], self._outputs[j])
            else:
                block.multAdd(self._inputs[j], self._outputs[i], self._outputs[i])
        return self._output

    def scratch(self, form: ufl.Form, assembler: FormAssembler) -> fd.matrix.Matrix:
        """Return a matrix to assemble ``form`` into. A copy of one is far cheaper than Firedrake's allocation."""
        # The sparsity comes from the kernels, not from the form: the compiler drops integrals that vanish in a block.
        kinds = compiled_integral_types(assembler)
        if kinds is None or len(extract_domains(form)) > 1:  # Across meshes it depends on the subdomains too.
            return assembler.allocate()
        key = form.arguments(), kinds
        if key not in self._scratch:
            self._scratch[key] = assembler.allocate()
        return self._scratch[key]


class BlockMatrix:
    """A bilinear form, assembled block by block.

    Attributes
    ----------
    blocks : dict
        The sparse blocks that are not empty, by the numbers of their test and trial field.
    columns, rows : array
        The dense column and row of each Real entry. Only the columns hold the entries between Real ones.
    differential : set
        The blocks that hold a derivative of the trial function.
    """

    def __init__(self, form: ufl.Form, workspace: Workspace, *, by_components: bool = False) -> None:
        """``by_components`` looks into many like components. That pays for the short forms of linear terms."""
        self._workspace, layout = workspace, workspace.layout
        self.blocks: dict[Key, PETSc.Mat] = {}
        self.columns, self.rows = np.zeros((2, len(layout.reals), layout.size))
        self.differential: set[Key] = set()
        self._fillers: list[Callable[[], None]] = []
        #: What holds each distinct form. Like fields often have equal ones.
        self._storages: dict[tuple[ufl.Integral, ...], Storage] = {}
        #: For each block: its storage, or one for each component.
        self._sources: dict[Key, list[Storage]] = {}
        form = ufl.Form(map_integrals(form.integrals(), without_variables))
        for key, parts in {} if form.empty() else _split(form, workspace, by_components).items():
            if not set(key) <= set(layout.sparse):
                self._add_border(key, *parts)
            elif any(storages := [self._storage_of(part) for part in parts]):
                if not all(storages):  # Interlacing needs a matrix for each component.
                    storages = [self._storage_of(ExtractSubBlock().split(form, key))]
                self._sources[key] = [storage for storage in storages if storage]
                derivatives = (
                    n for part in parts for i in part.integrals() for n in find(i.integrand(), ufl.classes.Derivative)
                )
                if any(involves(node, parts[0].arguments()[1:]) for node in derivatives):
                    self.differential.add(key)

    def assemble(self) -> None:
        """Assemble all blocks afresh."""
        for fill in self._fillers:
            fill()
        for key, (first, *others) in self._sources.items():
            self.blocks[key] = interlaced([s.matrix for s in (first, *others)]) if others else first.matrix

    def product(self, values: Array) -> Array:
        """Return the product with ``values`` as a view, which the next product overwrites."""
        layout, product = self._workspace.layout, self._workspace.product(self.blocks, values)
        if len(layout.reals):
            product += values[layout.reals] @ self.columns
            product[layout.reals] += layout.sum(self.rows @ values)
        return product

    def _storage_of(self, form: ufl.Form) -> Storage | None:
        """Return what will hold a form, or None if the form compiler leaves nothing of it."""
        if (key := tuple(form.integrals())) not in self._storages:
            assembler = get_assembler(form, mat_type="aij", form_compiler_parameters=self._workspace.parameters)
            if compiled_integral_types(assembler) == frozenset():
                return None
            self._storages[key] = storage = Storage(self._workspace.is_compact and _may_be_lumped(form))
            scratch = cache(partial(self._workspace.scratch, form, assembler))
            self._fillers.append(lambda: storage.take(assembler.assemble(tensor=scratch()).petscmat))
        return self._storages[key]

    def _add_border(self, key: Key, form: ufl.Form) -> None:
        layout, parameters = self._workspace.layout, self._workspace.parameters
        (test, trial), (i, j) = form.arguments(), key

        def units(argument: fd.Argument, field: int) -> list[tuple[int, fd.Constant]]:
            """Return each Real entry of a field, by its number among all of them, with its basis function."""
            first, shape = int(np.searchsorted(layout.reals, layout.fields[field].start)), argument.ufl_shape
            basis = np.eye(int(np.prod(shape)))
            return [(first + n, fd.Constant(unit.reshape(shape))) for n, unit in enumerate(basis)]

        def fill(target: Array, source: Callable[[], Array | float]) -> None:
            target[...] = source()

        def add(target: Array, mapping: dict[fd.Argument, Expr], space: Space | None) -> None:
            part = substituted_form(form.integrals(), mapping)
            source = Functional(part, parameters) if space is None else Vector(part, Layout(space), parameters)
            self._fillers.append(partial(fill, target, source))

        if i in layout.sparse:
            for n, unit in units(trial, j):
                add(self.columns[n, layout.fields[i]], {trial: unit}, test.function_space())
        elif j in layout.sparse:
            for n, unit in units(test, i):
                space = trial.function_space()
                add(self.rows[n, layout.fields[j]], {test: unit, trial: fd.TestFunction(space)}, space)
        else:
            for m, row_unit in units(test, i):
                for n, unit in units(trial, j):
                    entry = layout.reals[m]
                    add(self.columns[n, entry : entry + 1], {test: row_unit, trial: unit}, None)


def _may_be_lumped(form: ufl.Form) -> bool:
    """Tell whether the user has chosen a rule, whose points may be the nodes."""
    return any(i.metadata().get("quadrature_rule", "default") != "default" for i in form.integrals())


def _split(form: ufl.Form, workspace: Workspace, by_components: bool) -> dict[Key, list[ufl.Form]]:
    """Return the form of each block that is not empty, or one for each of many components that it keeps apart."""
    V, arguments = workspace.layout.V, form.arguments()
    keys = [(i, j) for i in range(len(V)) for j in range(len(V))]
    forms: dict[Key, list[ufl.Form]] = {}
    has_many = len(like_fields(V)) < len(V) or any(space.value_size >= MANY for space in V)
    if by_components and has_many and len(set(V.mesh())) == 1:
        owners, spaces = [i for i, space in enumerate(V) for _ in range(space.value_size)], [scalar_space(W) for W in V]

        def scalar(number: int, component: int) -> fd.Argument:
            return fd.Argument(spaces[owners[component]] or fd.FunctionSpace(V[0].mesh(), "DG", 0), number)

        terms: dict[Key, dict[Key, list[ufl.Integral]]] = defaultdict(lambda: defaultdict(list))
        for integral in form.integrals():
            for (m, n), term in component_terms(integral, arguments, scalar).items():
                terms[owners[m], owners[n]][m, n].append(term)
        keys = sorted(terms)
        for (i, j), pairs in terms.items():
            is_apart = (
                i == j
                and workspace.is_compact
                and MANY <= V[i].value_size == sum(m == n for m, n in pairs) == len(pairs)
            )
            if spaces[i] and spaces[j] and (is_apart or V[i].value_shape == V[j].value_shape == ()):
                forms[i, j] = [ufl.Form(pairs[pair]) for pair in sorted(pairs)]
    splitter = ExtractSubBlock()
    for key in keys:
        forms[key] = forms.get(key) or [splitter.split(form, key)]
    return {
        key: forms[key] for key in keys if all(isinstance(f, ufl.Form) and len(f.arguments()) == 2 for f in forms[key])
    }


def joined(blocks: Blocks, fields: tuple[int, ...], reused: PETSc.Mat | None = None) -> PETSc.Mat:
    """Return the blocks among some fields as one new matrix, or in the one that an earlier call returned."""
    first = blocks[fields[0], fields[0]]
    if len(fields) == 1:
        return first.duplicate(copy=True) if reused is None else first.copy(reused, SAME_PATTERN)
    nest = PETSc.Mat().createNest([[blocks.get((i, j)) for j in fields] for i in fields], comm=first.comm)
    whole = nest.convert("aij", out=PETSc.Mat() if reused is None else reused)
    nest.destroy()
    whole.stateIncrease()
    return whole


def have_same_pattern(a: PETSc.Mat, b: PETSc.Mat) -> bool:
    """Tell whether two matrices store the same entries."""
    same = a.getInfo()["nz_used"] == b.getInfo()["nz_used"]
    same = same and all(map(np.array_equal, a.getValuesCSR()[:2], b.getValuesCSR()[:2]))
    return not a.comm.tompi4py().allreduce(not same)
