"""Assembly that is set up once, and a watch on the data that an assembled result depends on."""

from __future__ import annotations

from collections.abc import Collection, Iterable
from typing import Any

import firedrake as fd
import ufl
from firedrake.assemble import get_assembler
from pyadjoint import annotate_tape

from ..forms.expressions import Expr, find
from ..numerics.history import Array
from .layout import Layout


def value_of(constant: Any) -> float:
    """Read a Constant or a Real function, far faster than ``float`` does."""
    return float(constant.dat.data_ro.item())


def set_constant(constant: Any, value: float) -> None:
    """Set a Constant or a Real function, off the adjoint's tape and faster than ``assign``."""
    constant.dat.data_wo[...] = value


def assign(constant: Any, value: float) -> None:
    """Set the user's ``t`` or ``dt``, on the adjoint's tape if one is recording."""
    if annotate_tape():
        constant.assign(value)
    else:
        set_constant(constant, value)


class Functional:
    """A number that is assembled again and again."""

    def __init__(self, form: ufl.Form, parameters: Any = None) -> None:
        self._assembler = None if form.empty() else get_assembler(form, form_compiler_parameters=parameters)
        self._tensor = self._assembler and self._assembler.allocate()

    def __call__(self) -> float:
        """Assemble it."""
        if not self._assembler:
            return 0.0
        self._tensor.zero()
        self._assembler.execute_parloops(self._tensor)
        return float(self._tensor.data_ro.item())


class Vector:
    """A linear form that is assembled again and again."""

    def __init__(self, form: ufl.Form, layout: Layout, parameters: Any = None) -> None:
        self._layout = layout
        self._assembler = None if form.empty() else get_assembler(form, form_compiler_parameters=parameters)
        self._tensor = fd.Cofunction(layout.V.dual())

    def __call__(self) -> Array:
        """Assemble it into a new array."""
        if self._assembler:
            self._tensor.dat.zero()
            self._assembler.execute_parloops(self._tensor)  # Without the checks of assemble(), which small meshes feel.
        return self._layout.read(self._tensor)


class Watch:
    """Notices a change in the Functions, Constants or mesh of some expressions.

    It compares values, because a write through a kept view of the data leaves no other trace.
    """

    def __init__(self, expressions: Iterable[Expr], meshes: Iterable[Any], ignored: Collection[Expr] = ()) -> None:
        inputs = {node for expression in expressions for node in find(expression, (fd.Function, fd.Constant))}
        inputs = (inputs - set(ignored)) | {mesh.coordinates for mesh in meshes}
        self._dats = [dat for source in inputs for dat in source.dat]
        self._seen: list[Array] | None = None

    @classmethod
    def of_integrals(cls, integrals: Collection[Any], ignored: Collection[Expr] = ()) -> Watch:
        """Watch everything in ``integrals`` but ``ignored``."""
        return cls((i.integrand() for i in integrals), (i.ufl_domain() for i in integrals), ignored)

    def changed(self) -> bool:
        """Tell whether this rank's data have changed since the last call. The first call says yes."""
        now = [dat.data_ro for dat in self._dats]
        if self._seen is not None and all((a == b).all() for a, b in zip(now, self._seen, strict=True)):
            return False
        self._seen = [data.copy() for data in now]
        return True
