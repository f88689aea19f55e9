"""The passage of the user's own data from one mesh to the next."""

from __future__ import annotations

import warnings
from collections.abc import Callable

import firedrake as fd
import ufl
from pyadjoint import annotate_tape, stop_annotating

from ..forms.expressions import Expr, find, substitute
from ..solvers.layout import Layout, Space
from ..stepping.norms import squared_norm
from ..stepping.protocol import Datum
from ..taping.blocks import record_image
from ..taping.refusals import copy_constant, require_same_controls
from .attachment_transfer import AttachmentTransfer
from .discretization import Discretization
from .linear_maps import FieldTransfers
from .projection import FieldTransfer

#: A transfer that changes the square of a Function's norm by this share gets a warning.
LOST = 5e-3


def _views(function: fd.Function) -> list[fd.Function]:
    """Return the parts of a Function that ``sub`` and ``subfunctions`` give."""
    space = function.function_space()
    components = range(space.block_size) if len(space) == 1 and space.value_shape and space.block_size > 1 else ()
    return [*function.subfunctions, *map(function.sub, components)]


class DataTransfer:
    """Gives a model that has just been built what the user has changed in the last one."""

    def __init__(
        self, old: Discretization, new: Discretization, between: Callable[[Space, Space], FieldTransfer]
    ) -> None:
        self._old, self._new, self._between = old, new, between
        #: What stands for each of the old model's variables and coefficients.
        self._images: dict[Datum, Datum] = {}
        for sides in (
            (vars(m.system.written_in).values() for m in (old, new)),
            (m.changes.coefficients.all for m in (old, new)),
        ):
            self._images.update(zip(*sides, strict=False))

        for source, target in list(self._images.items()):
            if isinstance(source, fd.Function) and isinstance(target, fd.Function):
                self._images.update(zip(_views(source), _views(target), strict=False))

    def carry(self) -> None:
        """Carry the coefficients, the attachments and the Dirichlet data."""
        self._carry_coefficients()
        AttachmentTransfer(self._old, self._new, self._images, self._image).carry()
        if self._old.system.has_changed_solver() and not self._new.system.has_changed_solver():
            warnings.warn(
                "Your change to stepper.solver is lost, since a new mesh has a new solver. Make the change in build.",
                RuntimeWarning,
                stacklevel=2,
            )
        for number, (original, data) in self._old.changes.boundary_data().items():
            if data is None or len(self._new.changes.conditions) != len(self._old.changes.conditions):
                raise ValueError(
                    "A DirichletBC has been given other data, which cannot be carried to a new mesh. Let build make "
                    "the same conditions each time, with a Constant or a Function that you assign to."
                )
            condition = self._new.changes.conditions[number]
            if original is not None:
                condition.set_value(self._formula(original) if isinstance(original, ufl.classes.Expr) else original)
            condition.function_arg = self._formula(data)

    def _carry_coefficients(self) -> None:
        old, new = self._old.changes.coefficients, self._new.changes.coefficients
        if old.has_stranded(new):
            warnings.warn(
                "A field that build has made on another mesh, such as a VertexOnlyMesh, has changed, and the next mesh "
                "cannot follow that. Multiply it by a Constant, and change that.",
                RuntimeWarning,
                stacklevel=2,
            )
        for number, source in (changed := old.changed()).items():
            self._copy(source, new.like(number, source))
        for number, pair in enumerate(zip(old.all, new.all, strict=False) if annotate_tape() else ()):
            if number not in changed and not isinstance(pair[0], fd.Constant):
                require_same_controls(*pair)

    def _formula(self, data: Expr) -> Expr:
        geometry = [
            x for x in find(data, ufl.classes.GeometricQuantity) if self._old.mesh in ufl.domain.extract_domains(x)
        ]
        images = {datum: self._image(datum) for datum in find(data, (fd.Function, fd.Constant))}
        return substitute(data, {**images, **{x: type(x)(self._new.mesh) for x in geometry}})

    def _is_unknown(self, datum: Datum) -> bool:
        """Tell whether it is a Function on the old mesh that has no successor yet."""
        is_on_mesh = isinstance(datum, fd.Function) and self._old.mesh in list(datum.function_space().mesh())
        return is_on_mesh and datum not in self._images

    def _image(self, datum: Datum) -> Datum:
        if self._is_unknown(datum):
            spaces = [fd.FunctionSpace(self._new.mesh, space.ufl_element()) for space in datum.function_space()]
            space = spaces[0] if len(spaces) == 1 else fd.MixedFunctionSpace(spaces)
            self._images[datum] = fd.Function(space, name=datum.name())
            self._copy(datum, self._images[datum])
        return self._images.get(datum, datum)

    def _copy(self, source: Datum, target: Datum) -> None:
        if isinstance(source, fd.Constant):
            copy_constant(source, target)
            return
        with stop_annotating():
            pairs = list(zip(source.subfunctions, target.subfunctions, strict=True))
            transfers = [self._between(a.function_space(), b.function_space()) for a, b in pairs]
            for transfer, pair in zip(transfers, pairs, strict=True):
                transfer(*pair)
            before, after = (sum(fd.assemble(squared_norm(pair[side])) for pair in pairs) for side in (0, 1))
        if abs(after - before) > LOST * before:
            name = "" if source.name().startswith("function_") else f" {source.name()!r}"  # Else each mesh would warn.
            warnings.warn(
                f"The new mesh is too coarse for the Function{name} that has changed during the run. "
                "The mesh follows u0 alone, so pass an indicator that keeps the cells where that Function varies.",
                RuntimeWarning,
                stacklevel=2,
            )
        if annotate_tape():
            layouts = (Layout(f.function_space()) for f in (source, target))
            record_image((FieldTransfers(transfers, *layouts),), source, target)
