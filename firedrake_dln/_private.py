"""Every use of a private name of UFL, Firedrake or Irksome. ``tests/test_package.py`` checks each."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import petsctools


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


def mark_command_line_options(names: Iterable[str]) -> None:
    """Let these options win over ``solver_parameters``, as those of the command line do."""
    petsctools.options._commandline_options = petsctools.get_commandline_options() | frozenset(names)
