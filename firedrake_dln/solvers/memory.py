"""PETSc's lack of memory, as an error that says what to do."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from firedrake.petsc import PETSc

#: PETSc's error code.
OUT_OF_MEMORY = 55
ADVICE = (
    "There is not enough memory to solve a step. Allow the run more, spread it over more machines, coarsen the mesh, "
    'or choose a lean solver, such as solver_parameters={"ksp_type": "gmres", "pc_type": "bjacobi"}.'
)


@contextmanager
def explaining_lack_of_memory() -> Iterator[None]:
    """Raise ``MemoryError`` in place of PETSc's bare error code."""
    try:
        yield
    except PETSc.Error as error:
        if error.ierr != OUT_OF_MEMORY:
            raise
        raise MemoryError(ADVICE) from error
