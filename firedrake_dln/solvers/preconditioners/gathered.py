"""A copy of a distributed matrix on the first rank, for a solver that knows only one."""

from __future__ import annotations

from firedrake.petsc import PETSc


class Gathered:
    """Holds the copy, and carries vectors to it and back.

    Attributes
    ----------
    matrix : PETSc.Mat
        A sequential matrix: all of it on the first rank, and empty on the others.
    """

    def __init__(self, source: PETSc.Mat) -> None:
        self._source = source
        self._scatter, self._right = PETSc.Scatter.toZero(source.createVecRight())
        self._solution = self._right.duplicate()
        self._rows = PETSc.IS().createStride(self._right.getSize(), first=0, step=1, comm=source.comm)
        self._copy = source.createSubMatrix(self._rows, self._rows)
        self.matrix = self._copy.getDiagonalBlock()

    def update(self) -> None:
        """Follow the values of the source, whose pattern must be as it was."""
        self._source.createSubMatrix(self._rows, self._rows, submat=self._copy)
        self.matrix.stateIncrease()

    def solve(self, pc: PETSc.PC, right: PETSc.Vec, solution: PETSc.Vec) -> None:
        """Apply a solver for `matrix` to distributed vectors."""
        self._scatter.scatter(right, self._right)
        pc.apply(self._right, self._solution)
        self._scatter.scatter(self._solution, solution, mode=PETSc.ScatterMode.REVERSE)
