"""Command-line flags, which the examples share with PETSc."""

import argparse

from firedrake.petsc import PETSc


def parse(parser: argparse.ArgumentParser) -> argparse.Namespace:
    """Take the flags with two dashes, and leave those with one, such as ``-log_view``, to PETSc."""
    args, others = parser.parse_known_args()
    if unknown := [word for word in others if word.startswith("--")]:
        parser.error(f"unknown flag {unknown[0]}")
    PETSc.Options()["options_left"] = bool(others)  # Else PETSc warns of our flags as it ends.
    return args
