"""Every use of a private name or an internal of UFL, Firedrake or PyOP2. ``tests/test_package.py`` checks each."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import Any

import petsctools
from pyop2.global_kernel import compile_global_kernel


def with_operands(node: Any, operands: Sequence[Any]) -> Any:
    """Return a UFL operator of the same kind on other operands."""
    return node._ufl_expr_reconstruct_(*operands)


def boundary_expression(bc: Any) -> Any:
    """Return the value of a ``DirichletBC`` as the user wrote it."""
    return bc._original_arg


def boundary_identity(bc: Any) -> Any:
    """Return an object that is replaced whenever a ``DirichletBC`` is given another value."""
    return getattr(bc, "_function_arg", None)


def boundary_part(bc: Any, function: Any) -> Any:
    """Return the field or component of ``function`` on which ``bc`` acts."""
    for index in bc._indices:
        function = function.sub(index)
    return function


def bare_kernels(assembler: Any, tensor: Any) -> list[tuple[Callable[[], Any], Any]]:
    """Return each compiled loop of an assembler, with the data that it adds to. They exchange no halos."""
    return [
        (
            partial(compile_global_kernel(loop.global_kernel, loop.comm), 0, loop.iterset.size, *loop.arglist),
            loop.arguments[0].data,
        )
        for loop in assembler.parloops(tensor)
    ]


def mark_command_line_options(names: Iterable[str]) -> None:
    """Let these options win over ``solver_parameters``, as those of the command line do."""
    petsctools.options._commandline_options = petsctools.get_commandline_options() | frozenset(names)
