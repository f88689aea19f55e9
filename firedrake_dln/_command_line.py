"""Gives PETSc its command line, whatever was imported first.

Irksome starts PETSc without it, so ``import irksome`` before ``import firedrake`` would lose every option.
"""

from __future__ import annotations

import sys

import firedrake
from firedrake.petsc import PETSc

#: PETSc reads these only as it starts.
_TOO_LATE = ("log_view", "log_trace", "info", "options_file", "malloc_debug", "start_in_debugger", "fp_trap")


def _is_name(word: str) -> bool:
    return word.startswith("-") and word[1:2].isalpha()


def restore_command_line() -> None:
    """Insert the options of ``sys.argv`` if PETSc has seen none of them, and warn of those for which it is too late."""
    words = sys.argv[1:]
    given = {
        word[1:]: value if value is not None and not _is_name(value) and not value.startswith("--") else None
        for word, value in zip(words, [*words[1:], None], strict=False)
        if _is_name(word)
    }
    options = PETSc.Options()
    late = [name for name in given if name in _TOO_LATE]
    known = options.getAll()
    if not given or any(name in known for name in given):
        return
    for name, value in given.items():
        if name not in late:
            options[name] = value
    if late:
        firedrake.logging.warning(
            f"PETSc ignores -{late[0]}, because irksome was imported before firedrake. Swap them."
        )
