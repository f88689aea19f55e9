"""The transfer of a field whose unknowns are not its values, given a transfer between DG spaces."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import DEFAULT_DIRECT_SOLVER

from .._dofs import as_vector, values_with_halo, writable_values_with_halo
from ..solvers.layout import Space
from .numbering import copy_values, unrestricted

#: Overwrites its second argument with the first, which lives on the old mesh.
FieldTransfer = Callable[[fd.Function, fd.Function], None]
#: The weight of the divergence or curl in a projection, over the square of the domain's size; and its iterations.
PENALTY, MOST_ITERATIONS = 1e3, 12
#: The matrix is positive definite. Pivoting would only make MUMPS run out of workspace.
_DIRECT = {
    "ksp_type": "preonly",
    "pc_type": "lu",
    "pc_factor_mat_solver_type": DEFAULT_DIRECT_SOLVER,
    "mat_mumps_cntl_1": 0.0,
}


class Projection:
    """The L² projection, through a DG space that holds the old field.

    In H(div) and H(curl) it is constrained to the best divergence or curl, by an augmented Lagrangian.
    """

    def __init__(
        self,
        source: Space,
        target: Space,
        bcs: Sequence[fd.DirichletBC],
        between_dg_spaces: Callable[[Space, Space], FieldTransfer],
    ) -> None:
        element, mesh, target = source.ufl_element(), target.mesh(), unrestricted(target)
        self._is_pointwise = element.family() == "Quadrature"
        degree = element.degree() // 2 if self._is_pointwise else element.embedded_superdegree
        self._derivative = {ufl.HDiv: fd.div, ufl.HCurl: fd.curl}.get(element.sobolev_space)
        shapes = [
            source.value_shape,
            *([self._derivative(fd.TestFunction(source)).ufl_shape] if self._derivative else []),
        ]
        self._old, self._new = (
            [fd.Function(_broken(space.mesh(), degree, shape)) for shape in shapes] for space in (source, target)
        )
        self._transfers = [
            between_dg_spaces(a.function_space(), b.function_space()) for a, b in zip(self._old, self._new, strict=True)
        ]
        self._result, self._update = fd.Function(target), fd.Function(target)
        self._bcs = [fd.DirichletBC(target, 0, bc.sub_domain) for bc in bcs] if self._derivative else []
        if self._is_pointwise:
            return
        test, trial = fd.TestFunction(target), fd.TrialFunction(target)
        matrix, residual = fd.inner(trial, test), fd.inner(self._new[0] - self._result, test)
        if (d := self._derivative) is not None:
            weight = fd.Constant(PENALTY * fd.assemble(1 * fd.dx(mesh)) ** (2 / mesh.topological_dimension))
            self._multiplier = fd.Function(self._new[1].function_space())
            matrix += weight * fd.inner(d(trial), d(test))
            residual += weight * fd.inner(self._multiplier + self._new[1] - d(self._result), d(test))
        problem = fd.LinearVariationalProblem(
            matrix * fd.dx(mesh), residual * fd.dx(mesh), self._update, self._bcs, constant_jacobian=True
        )
        self._solver = fd.LinearVariationalSolver(problem, solver_parameters=_DIRECT)

    def __call__(self, old: fd.Function, new: fd.Function) -> None:
        """Overwrite ``new``."""
        if self._is_pointwise:
            element = old.ufl_element()
            rule = {"quadrature_degree": element.degree(), "quadrature_rule": element.quadrature_scheme()}
            self._old[0].project(old, form_compiler_parameters=rule)
            self._transfers[0](self._old[0], self._new[0])
            new.interpolate(self._new[0])
            return
        parts = [old, *([self._derivative(old)] if self._derivative else [])]
        for part, before, after, transfer in zip(parts, self._old, self._new, self._transfers, strict=True):
            transfer(before.interpolate(part), after)
        self._result.zero()
        if self._bcs:  # Imposed afterwards, they would spoil the divergence.
            nodes = np.concatenate([bc.nodes for bc in self._bcs])
            self._update.interpolate(self._new[0])
            writable_values_with_halo(self._result)[nodes] = values_with_halo(self._update)[nodes]
        if self._derivative is not None:
            self._multiplier.zero()
        for _ in range(MOST_ITERATIONS):
            self._solver.solve()
            self._result += self._update
            if self._derivative is None or _norm(self._update) <= 1e-14 * _norm(self._result):
                break
            self._multiplier.interpolate(self._multiplier + self._new[1] - self._derivative(self._result))
        copy_values(self._result, new)


def _norm(function: fd.Function) -> float:
    with as_vector(function) as vector:
        return float(vector.norm())


def _broken(mesh: fd.MeshGeometry, degree: int, shape: tuple[int, ...]) -> Space:
    family = "DG" if mesh.ufl_cell().is_simplex else "DQ"
    return (
        fd.TensorFunctionSpace(mesh, family, degree, shape=shape) if shape else fd.FunctionSpace(mesh, family, degree)
    )
