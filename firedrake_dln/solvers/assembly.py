"""Assembly that is set up once, and a watch on the data that an assembled result depends on."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterable
from functools import cached_property
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from firedrake.assemble import get_assembler
from pyadjoint import annotate_tape

from .._dofs import bare_kernels, field_values, set_constant, writable_field_values
from ..forms.components import MANY
from ..forms.expressions import (
    CompilerParameters,
    Datum,
    Expr,
    expand_user_derivatives,
    find,
    map_integrals,
    substituted_form,
)
from ..forms.step import Symbols
from ..numerics.coefficients import Weights
from ..numerics.history import Array, History
from .grouping import Grouping
from .layout import Layout, is_real


def set_weights(symbols: Symbols, weights: Weights, time: float) -> None:
    """Give the symbols the weights and the times of a step from ``time``."""
    unused = len(symbols.rates) - len(weights.rate)
    times = [time + offset for offset in (*weights.times[:1] * unused, *weights.times)]
    values = (*[0.0] * unused, *weights.rate, *[0.0] * unused, *weights.beta, *times)
    scalars = weights.lead, weights.is_instant, time + weights.stage_offset
    for constant, value in zip(symbols.constants, (*values, *scalars), strict=False):  # The last is the user's dt.
        set_constant(constant, value)


def set_level_times(symbols: Symbols, history: History) -> None:
    """Let the past levels that know their times have those, in place of sums of steps."""
    for constant, level in zip(symbols.times[-2::-1], history.levels[::-1], strict=False):
        if level.time is not None:
            set_constant(constant, level.time)


def assign(constant: Datum, value: float) -> None:
    """Set the user's ``t`` or ``dt``, on the adjoint's tape if one is recording."""
    if annotate_tape():
        constant.assign(value)
    else:
        set_constant(constant, value)


class _CachedAssembler:
    """On one rank it calls the compiled loops itself: PyOP2's bookkeeping costs as much as a few thousand cells."""

    def __init__(self, form: Any, parameters: CompilerParameters = None, *, is_plain: bool = False) -> None:
        """``is_plain`` leaves the form and the loops to Firedrake."""
        self._is_simple = not is_plain and isinstance(form, ufl.Form) and not form.base_form_operators()
        #: For each Function of many like fields: their grouping, and the copy that the kernel reads.
        self._copies: dict[fd.Function, tuple[Grouping, fd.Function]] = {}
        self._grouping: Grouping | None = None
        form = self._grouped(form) if self._is_simple else form
        self._assembler = None if form.empty() else get_assembler(form, form_compiler_parameters=parameters)
        self._tensor: Any = self._assembler.allocate() if self._assembler and self._is_simple else None
        # PyOP2 has work to do after a loop that adds to a halo, or to a Real field.
        self._may_be_bare = self._is_simple and all(i.ufl_domain().comm.size == 1 for i in form.integrals())
        self._may_be_bare &= not any(is_real(space) for v in form.arguments() for space in v.function_space())

    def _grouped(self, form: ufl.Form) -> ufl.Form:
        """Write many like fields as one vector. Firedrake would compile and run a kernel for each test function."""
        mapping = {}
        for terminal in (*form.arguments(), *form.coefficients()):
            if len(V := terminal.function_space()) < MANY or (grouping := Grouping(V)).is_trivial:
                continue
            if isinstance(terminal, fd.Function):
                self._copies[terminal] = grouping, (stand_in := fd.Function(grouping.space))
            else:
                self._grouping, stand_in = grouping, fd.TestFunction(grouping.space)
            mapping[terminal] = grouping.expression(stand_in)
        return substituted_form(map_integrals(form.integrals(), expand_user_derivatives), mapping) if mapping else form

    def _copy_inputs(self) -> None:
        for function, (grouping, copy) in self._copies.items():
            grouping.write(copy, field_values(function))

    @cached_property
    def _kernels(self) -> list[tuple[Callable[[], object], Array]] | None:
        return bare_kernels(self._assembler, self._tensor) if self._may_be_bare else None

    def _assembled(self) -> Any:
        assembler: Any = self._assembler
        return assembler.assemble(tensor=self._tensor)


class Functional(_CachedAssembler):
    """A number that is assembled again and again."""

    def __call__(self) -> float:
        """Assemble it."""
        if not self._assembler:
            return 0.0
        self._copy_inputs()
        if self._kernels is None:
            return float(self._assembled())
        total = 0.0
        for kernel, part in self._kernels:
            part[...] = 0
            kernel()
            total += part.item()
        return total


class Vector(_CachedAssembler):
    """A linear form that is assembled again and again."""

    def __init__(
        self, form: Any, layout: Layout, parameters: CompilerParameters = None, *, is_plain: bool = False
    ) -> None:
        super().__init__(form, parameters, is_plain=is_plain)
        self._layout = layout

    def __call__(self) -> Array:
        """Assemble it into a new array."""
        if not self._assembler:
            return np.zeros(self._layout.size)
        arrays = self.arrays()
        return np.concatenate(arrays, axis=None) if self._grouping is None else self._grouping.flat(arrays)

    def arrays(self) -> list[Array]:
        """Assemble a form that is not empty, and return views of its fields, which the next call overwrites."""
        self._copy_inputs()
        if self._kernels is None:
            return field_values(self._assembled())
        for data in self._arrays:
            data[...] = 0
        for kernel, _ in self._kernels:
            kernel()
        return self._arrays

    @cached_property
    def _arrays(self) -> list[Array]:
        return writable_field_values(self._tensor)


class Watch:
    """Notices a change in the Functions, Constants or mesh of some expressions.

    It compares values, because a write through a kept view of the data leaves no other trace.
    """

    def __init__(
        self, expressions: Iterable[Expr], meshes: Iterable[fd.MeshGeometry], ignored: Collection[Expr] = ()
    ) -> None:
        inputs = {node for expression in expressions for node in find(expression, (fd.Function, fd.Constant))}
        inputs = (inputs - set(ignored)) | {part.coordinates for mesh in meshes for part in mesh}
        self._inputs = list(inputs)
        self._seen: list[Array] | None = None

    @classmethod
    def of_integrals(cls, integrals: Collection[ufl.Integral], ignored: Collection[Expr] = ()) -> Watch:
        """Watch everything in ``integrals`` but ``ignored``."""
        meshes = {mesh for i in integrals for mesh in (i.ufl_domain(), *i.extra_domain_integral_type_map())}
        return cls((i.integrand() for i in integrals), meshes, ignored)

    def changed(self) -> bool:
        """Tell whether this rank's data have changed since the last call. The first call says yes."""
        now = [values for source in self._inputs for values in field_values(source)]
        if self._seen is not None and all((a == b).all() for a, b in zip(now, self._seen, strict=True)):
            return False
        self._seen = [data.copy() for data in now]
        return True
