"""What the tape cannot follow. It is refused, so that no gradient lacks a part in silence."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import NoReturn
from weakref import WeakKeyDictionary, ref

import firedrake as fd
import numpy as np
import pyadjoint
import ufl
from pyadjoint.block_variable import BlockVariable

from .._dofs import fill, flat
from .._private import boundary_expression
from ..forms.expressions import find
from ..forms.step import StepForm
from ..solvers.boundary import Boundary
from .blocks import LinearBlock


def refuse_what_cannot_be_taped(form: StepForm, boundary: Boundary, options: Mapping[str, object]) -> None:
    """Raise ``NotImplementedError`` if a step has a part that the tape would miss."""
    loads = form.equation.loads
    obstacles = {
        "WhiteNoise": bool(form.equation.noise_terms),
        "bounds": "bounds" in options,
        "an EquationBC": boundary.has_equations,
        "before_solve": "before_solve" in options,
        "boundary data that it cannot see": any(map(_is_hidden, boundary.dirichlet)),
        "a point source": bool(form.couplings) or not all(isinstance(load, fd.Cofunction) for _, load in loads),
        "a Cofunction whose weight is no plain number": any(
            find(ufl.as_ufl(w), (fd.Constant, fd.Function)) for w, _ in loads
        ),
    }
    for name, present in obstacles.items():
        if present:
            raise NotImplementedError(f"firedrake.adjoint cannot tape a step with {name}. Stop annotating first.")


def _is_hidden(bc: fd.DirichletBC) -> bool:
    """A replay evaluates data that hold a Function again, without the code that a subclass runs."""
    data = boundary_expression(bc)
    return data is None or (type(bc).apply is not fd.DirichletBC.apply and bool(find(data, fd.Function)))


class _Refusal(pyadjoint.Block):  # type: ignore[misc]
    """Stands for an operation that is not on the tape. It raises an error if a derivative has to pass through it."""

    def __init__(self, source: fd.Function, message: str) -> None:
        super().__init__()
        self._message = message
        self.add_dependency(source)

    def _refuse(self, *_: object) -> NoReturn:
        raise NotImplementedError(self._message)

    def recompute_component(self, inputs: list[fd.Function], variable: BlockVariable, *_: object) -> fd.Function:
        return self._refuse() if variable.is_functional_dependency else variable.saved_output

    evaluate_adj_component = evaluate_tlm_component = evaluate_hessian_component = _refuse


def refuse_derivatives(source: fd.Function, result: fd.Function, message: str) -> None:
    """Record that ``result`` follows from ``source`` in a way that the tape cannot differentiate."""
    block = _Refusal(source, message)
    pyadjoint.get_working_tape().add_block(block)
    block.add_output(result.create_block_variable())


class _SameControls(pyadjoint.Block):  # type: ignore[misc]
    """Raises an error if a control reaches a Function but not its successor, which has been made afresh."""

    def __init__(self, old: fd.Function, new: fd.Function) -> None:
        super().__init__()
        self.add_dependency(old)
        self.add_dependency(new)

    def recompute(self, markings: bool = False) -> None:
        self.evaluate_adj(self.get_dependencies()[0].is_control)

    def evaluate_adj(self, markings: bool = False) -> None:
        old, new = self.get_dependencies()
        if markings and (old.is_control or (old.is_control_dependent and not new.is_control_dependent)):
            raise NotImplementedError(
                "The control is a Function that build has made for one mesh alone, so the derivative would miss the "
                "other meshes. Make the control outside build, and assign or interpolate it there."
            )

    evaluate_tlm = evaluate_hessian = evaluate_adj


def require_same_controls(old: fd.Function, new: fd.Function) -> None:
    """Record that ``new`` stands for ``old`` from now on, without following from it."""
    pyadjoint.get_working_tape().add_block(_SameControls(old, new))


class FixedShape:
    """A mesh whose coordinates follow from those of a base mesh, in a way that is not on the tape."""

    _MESSAGE = (
        "firedrake.adjoint cannot follow the coordinates of an adaptive mesh, or of its base mesh, as a control. "
        "Use a fixed mesh for a shape derivative."
    )

    def __init__(self, mesh: fd.MeshGeometry, base: fd.MeshGeometry) -> None:
        self.base, self._mesh = base, ref(mesh)
        self._coordinates = flat(mesh.coordinates), flat(base.coordinates)

    def refuse_controls_among(self, variables: Iterable[BlockVariable]) -> None:
        """Refuse a derivative in which either mesh depends on the control."""
        meshes = (v for v in variables if v.output is self.base or v.output is self._mesh())
        if any(variable.is_control or variable.is_control_dependent for variable in meshes):
            raise NotImplementedError(self._MESSAGE)

    def require_unmoved(self) -> None:
        """Refuse a replay that has moved either mesh."""
        pairs = zip((self._mesh(), self.base), self._coordinates, strict=True)
        if self.base.comm.allreduce(any(not np.array_equal(flat(mesh.coordinates), x) for mesh, x in pairs if mesh)):
            raise NotImplementedError(self._MESSAGE)


#: Such meshes. They may be made before the tape begins to record, so each solve looks its own up here.
FIXED_SHAPES: WeakKeyDictionary[fd.MeshGeometry, FixedShape] = WeakKeyDictionary()


class NewestLevel(LinearBlock):
    """Reads ``u0`` beside older levels. Were it the control, they would stay behind, and make a kink."""

    def evaluate_adj(self, markings: bool = False) -> None:
        """Pass the adjoint on, unless ``u0`` is the control."""
        self._refuse_control()
        super().evaluate_adj(markings)

    def evaluate_tlm(self, markings: bool = False) -> None:
        """Pass the tangent on, unless ``u0`` is the control."""
        self._refuse_control()
        super().evaluate_tlm(markings)

    def recompute(self, markings: bool = False) -> None:
        """Read it again, unless it is the control."""
        self._refuse_control()
        super().recompute(markings)

    def _refuse_control(self) -> None:
        if self.get_dependencies()[0].is_control:
            raise NotImplementedError(
                "The control is u0 in the middle of a run, but the next step also depends on earlier levels, which "
                "would not follow it. Call stepper.restart() where you take the control."
            )


class _CopiedConstant(pyadjoint.Block):  # type: ignore[misc]
    """Firedrake's own block cannot replay the assignment of one Constant to another."""

    def recompute_component(self, inputs: list[fd.Constant], *_: object) -> fd.Constant:
        return fd.Constant(inputs[0].values().reshape(inputs[0].ufl_shape))

    def evaluate_adj(self, markings: bool = False) -> None:
        refuse_controls_among(self.get_dependencies() if markings else ())

    evaluate_tlm = evaluate_hessian = evaluate_adj


def copy_constant(source: fd.Constant, target: fd.Constant) -> None:
    """Overwrite a Constant with another. The tape refuses a control that reaches it in this way."""
    fill(target, flat(source))
    if pyadjoint.annotate_tape():
        block = _CopiedConstant()
        block.add_dependency(source)
        pyadjoint.get_working_tape().add_block(block)
        block.add_output(target.create_block_variable())


def refuse_controls_among(variables: Iterable[BlockVariable]) -> None:
    """Refuse a control among numbers that every replay repeats, since its gradient would be zero."""
    if any(variable.is_control or variable.is_control_dependent for variable in variables):
        raise NotImplementedError(
            "A DLN step cannot be differentiated with respect to t, dt or a Constant. "
            'Make a parameter a Function in FunctionSpace(mesh, "R", 0).'
        )
