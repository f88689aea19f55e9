"""File operations on rank 0, whose outcome all ranks share."""

from __future__ import annotations

import os
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

from mpi4py import MPI

T = TypeVar("T")


def on_first_rank(comm: MPI.Intracomm, action: Callable[[], T]) -> T:
    """Run ``action`` on rank 0. Every rank returns its result, or raises its exception."""
    result, failure = None, None
    if comm.rank == 0:
        try:
            result = action()
        except Exception as error:
            failure = error
    shared: tuple[T, Exception | None] = comm.bcast((result, failure))
    if shared[1] is not None:
        raise failure or shared[1]
    return shared[0]


def replace_durably(source: Path, target: Path) -> None:
    """Put ``source`` in the place of ``target`` in one step, once all of it is on the disk."""
    with source.open("r+b") as file:
        os.fsync(file.fileno())
    os.replace(source, target)
    folder = os.open(target.parent, os.O_RDONLY)
    try:
        os.fsync(folder)
    finally:
        os.close(folder)
