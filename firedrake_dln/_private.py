"""Every use of a private name or an internal of UFL, Firedrake or Irksome. A test checks each.

Where a name of Firedrake is missing, a function says so, and its caller takes the public, slower way.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from functools import partial
from typing import Any, TypeVar

import firedrake as fd
import irksome
import ufl
from finat.element_factory import create_element
from finat.quadrature import AbstractQuadratureRule
from finat.ufl import FiniteElementBase
from firedrake import dmhooks
from firedrake.assemble import ParloopFormAssembler
from firedrake.functionspaceimpl import WithGeometry
from firedrake.matrix import MatrixBase
from tsfc.kernel_interface.common import set_quad_rule
from ufl.classes import Expr

from ._dofs import fill, flat

Node = TypeVar("Node", bound=Expr | ufl.BaseForm)
_ANY = ufl.as_ufl(1.0)
#: The node that ``irksome.Dt`` makes, and the label of those that ``irksome.lag`` makes.
TimeDerivative: Any = type(irksome.Dt(_ANY))
LAG_LABEL = irksome.lag(_ANY).ufl_operands[1]
BaseTimeStepper: Any = next(
    base for base in irksome.StageValueTimeStepper.__mro__ if base.__name__ == "BaseTimeStepper"
)


def with_operands(node: Node, operands: Sequence[Expr]) -> Node:
    """Return a UFL operator of the same kind on other operands."""
    return node._ufl_expr_reconstruct_(*operands)  # type: ignore[no-untyped-call]


def boundary_expression(bc: fd.DirichletBC) -> Expr | None:
    """Return what a ``DirichletBC`` evaluates now, whichever way it was set, or None if that cannot be told."""
    update = getattr(bc, "_function_arg_update", None)
    if update is None:
        return boundary_identity(bc)
    evaluator = getattr(getattr(update, "func", update), "__self__", None)
    return getattr(evaluator, "operand", getattr(evaluator, "source", None))


def boundary_original(bc: fd.DirichletBC) -> object:
    """Return what ``restore`` would give a ``DirichletBC``, or None."""
    return getattr(bc, "_original_arg", None)


def boundary_identity(bc: fd.DirichletBC) -> Expr | None:
    """Return an object that is replaced whenever a ``DirichletBC`` is given another value, or None."""
    return getattr(bc, "_function_arg", None)


def compiled_integral_types(assembler: ParloopFormAssembler) -> frozenset[str] | None:
    """Return the kinds of integral that the form compiler has left of a form, or None if that cannot be told."""
    try:
        return frozenset(kernel.kinfo.integral_type for kernel, _ in assembler.local_kernels)
    except AttributeError:
        return None


def can_enter(solver: fd.NonlinearVariationalSolver) -> bool:
    """Tell whether `inside_solver` and `assembling_with` work."""
    context = getattr(solver, "_ctx", None)
    names = ("_assemble_residual", "_assemble_jac", "set_function", "set_jacobian")
    return hasattr(dmhooks, "add_hooks") and all(hasattr(context, name) for name in names)


@contextmanager
def inside_solver(solver: fd.NonlinearVariationalSolver, spaces: Sequence[WithGeometry]) -> Iterator[None]:
    """Let the SNES and KSP of ``solver`` work outside its ``solve``. ``spaces`` are those of the coefficients."""
    context, own = solver._ctx, solver.snes.getDM()
    context.set_function(solver.snes)
    context.set_jacobian(solver.snes)
    hooks = [dmhooks.add_hooks(dm, solver, appctx=context) for dm in (*(V.dm for V in spaces if V.dm != own), own)]
    with ExitStack() as stack:
        for manager in (solver.inserted_options(), *hooks):
            stack.enter_context(manager)
        yield


@contextmanager
def assembling_with(
    solver: fd.NonlinearVariationalSolver,
    residual: Callable[[fd.Cofunction], object],
    jacobian: Callable[[Callable[[], MatrixBase]], object],
) -> Iterator[None]:
    """Replace the assembly on the finest level. ``residual`` fills a Cofunction; ``jacobian`` gets Firedrake's way."""
    context = solver._ctx
    plain = context._assemble_residual, context._assemble_jac
    context._assemble_residual = lambda tensor, **_: residual(tensor)
    context._assemble_jac = lambda tensor: jacobian(partial(plain[1], tensor))
    try:
        yield
    finally:
        context._assemble_residual, context._assemble_jac = plain


def take_assembly(solver: fd.NonlinearVariationalSolver, source: fd.NonlinearVariationalSolver) -> None:
    """Let a solver assemble the residual and the Jacobian of another, which has the same unknown and conditions."""
    own, other = solver._ctx, source._ctx
    # A restricted unknown and the lifted Dirichlet data are Functions of each solver's own.
    pairs = [(getattr(own, name, None), getattr(other, name, None)) for name in ("_x", "_bc_residual")]

    def at_own_state(assemble: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
        for state, copy in pairs:
            if copy is not state:
                fill(copy, flat(state))
        return assemble(*arguments, **keywords)

    own._assemble_residual = partial(at_own_state, other._assemble_residual)
    own._assemble_jac = partial(at_own_state, other._assemble_jac)


def keep_jacobian(problem: fd.NonlinearVariationalProblem) -> None:
    """Have a nonlinear problem's Jacobian assembled only once. Without the name it is assembled every time."""
    problem._constant_jacobian = True


def distribution_of(mesh: fd.MeshGeometry) -> dict[str, Any]:
    """Return the parameters with which a mesh was shared out, or else Firedrake's default overlap."""
    default = {"overlap_type": (fd.DistributedMeshOverlapType.FACET, 1)}
    return {**default, **getattr(mesh.topology, "_distribution_parameters", {})}


def share_point_locator(old: fd.MeshGeometry, new: fd.MeshGeometry) -> None:
    """Spare a mesh the generation of code that finds a point's cell. Without the name it generates its own."""
    if old.ufl_coordinate_element() == new.ufl_coordinate_element() and not (old.extruded or new.extruded):
        vars(new).setdefault("_c_locator_cache", vars(old).setdefault("_c_locator_cache", {}))


def is_view(function: fd.Function) -> bool:
    """Tell whether a Function is a part of another or a mesh's coordinates. The tape renews those at each use."""
    return bool(getattr(function, "_ad_floating_active", False))


def is_macro_element(element: FiniteElementBase) -> bool:
    """Tell whether an element is a polynomial only on the parts of a split cell."""
    return element.family() != "Real" and bool(create_element(element).complex.is_macrocell())


def rule_of_kernel(
    metadata: Mapping[str, Any], integral: ufl.Integral, functions: Sequence[Expr]
) -> AbstractQuadratureRule:
    """Return the quadrature rule that the form compiler makes for an integral whose kernel holds these functions."""
    parameters = dict(metadata)
    set_quad_rule(parameters, integral.ufl_domain().ufl_cell(), integral.integral_type(), functions)
    rule = parameters["quadrature_rule"]
    rule.ufl_signature = repr(rule)  # Else UFL warns that it has none.
    return rule
