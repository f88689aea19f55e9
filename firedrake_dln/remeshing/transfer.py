"""Carries one field onto another mesh of the same domain, which may be partitioned and numbered otherwise."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import finat.ufl
import firedrake as fd
import numpy as np
import ufl
from firedrake.embedding import get_embedding_dg_element, get_embedding_method_for_checkpointing
from firedrake.petsc import DEFAULT_DIRECT_SOLVER, PETSc

from .._dofs import as_vector, as_writable_vector, cell_nodes, flat, node_count, set_own_values
from ..forms.expressions import over_cell_boundaries
from ..solvers.layout import Space, has_nodal_values, is_real, is_trace
from .numbering import copy_values, unrestricted
from .projection import FieldTransfer, Projection

#: The samples in a cell for each function of an element that is no polynomial there.
OVERSAMPLING = 3
#: A node is evaluated this share of the way into its cell, so that it stays on its own side of a slit.
INWARD = 1e-10


def needs_samples(space: Space) -> bool:
    """Tell whether Firedrake's own embedding in a discontinuous space would lose something.

    That is so for macro elements, derivatives as unknowns, traces, and Piola maps that are not constant in a flat cell.
    """
    element, mapping, mesh = space.finat_element, space.ufl_element().mapping(), space.mesh()
    is_flat = mesh.is_piecewise_linear_simplex_domain() and mesh.topological_dimension == mesh.geometric_dimension
    return not is_real(space) and (
        element.complex.is_macrocell()
        or mapping in ("custom", "physical")
        or element.mapping == "physical"
        or _is_mapped(element)
        or is_trace(space)
        or (mapping != "identity" and not is_flat)
    )


def _is_mapped(element: object) -> bool:
    return hasattr(getattr(element, "base_element", element), "basis_transformation")


class Samples:
    """The values of a field at points inside each cell, from which it follows by least squares.

    For a trace they are those of the polynomial that has the same moments in the cell as the trace has on its boundary.
    """

    def __init__(self, space: Space) -> None:
        self._space, self.space = space, self.space_for(space)

    @staticmethod
    def space_for(space: Space) -> Space:
        """Return the discontinuous space whose nodes are the points."""
        element = get_embedding_dg_element(space.ufl_element(), space.value_shape)
        if is_trace(space):
            element = element.reconstruct(
                degree=space.ufl_element().embedded_superdegree + space.mesh().topological_dimension
            )
        samples = fd.FunctionSpace(space.mesh(), element)
        wanted = OVERSAMPLING * space.finat_element.space_dimension() * space.finat_element.complex.is_macrocell()
        while samples.finat_element.space_dimension() < wanted:
            element = element.reconstruct(degree=element.degree() + 1)
            samples = fd.FunctionSpace(space.mesh(), element)
        return samples

    def of(self, function: fd.Function) -> fd.Function:
        """Return the samples of a field."""
        if not is_trace(self._space):
            return fd.Function(self.space).interpolate(function)
        samples = fd.Function(self.space)
        with as_vector(function) as given, as_writable_vector(samples) as result:
            self._matrix.mult(given, result)
        return samples

    def recover(self, samples: fd.Function, function: fd.Function) -> None:
        """Overwrite ``function`` with the field that fits the samples best."""
        matrix, solver = self._least_squares
        right = matrix.createVecRight()
        with as_vector(samples) as given, as_writable_vector(function) as solution:
            matrix.multTranspose(given, right)
            solver.solve(right, solution)

    @cached_property
    def _matrix(self) -> PETSc.Mat:
        trial, test = fd.TrialFunction(self._space.collapse()), fd.TestFunction(self.space)
        if not is_trace(self._space):
            return fd.assemble(fd.interpolate(trial, self.space)).petscmat
        mesh = self.space.mesh()
        moments = fd.assemble(over_cell_boundaries(fd.inner(trial, test), mesh), mat_type="aij").petscmat
        mass = fd.Tensor(fd.inner(fd.TrialFunction(self.space), test) * fd.dx(mesh))
        return fd.assemble(mass.inv, mat_type="aij").petscmat.matMult(moments)

    @cached_property
    def _least_squares(self) -> tuple[PETSc.Mat, PETSc.KSP]:
        matrix = self._matrix
        solver = PETSc.KSP().create(matrix.comm)
        solver.setOperators(matrix.transposeMatMult(matrix))
        solver.setType("preonly")
        solver.pc.setType("lu")
        solver.pc.setFactorSolverType(DEFAULT_DIRECT_SOLVER)
        return matrix, solver


class Transfer:
    """Samples inside each cell, where even a discontinuous field has one value. On the same cells that is exact."""

    def __init__(self, source_space: Space, target_space: Space) -> None:
        self._source, self._target_space = fd.Function(source_space), unrestricted(target_space)
        if not is_real(target_space):
            self._samples = Samples(self._target_space)
            self._sampling = fd.interpolate(self._source, self._samples.space)

    def __call__(self, source: fd.Function, target: fd.Function) -> None:
        """Overwrite ``target``."""
        if is_real(self._target_space):
            copy_values(source, target)
            return
        copy_values(source, self._source)
        sampled, result = fd.assemble(self._sampling), fd.Function(self._target_space)
        if needs_samples(self._target_space):
            self._samples.recover(sampled, result)
        elif get_embedding_method_for_checkpointing(target.ufl_element()) == "interpolate":
            result.interpolate(sampled)
        else:
            result.project(sampled, solver_parameters={"ksp_type": "preonly", "pc_type": "lu"})
        copy_values(result, target)


def between_unrelated(source: Space, target: Space, bcs: Sequence[fd.DirichletBC] = ()) -> FieldTransfer:
    """Return the transfer of a field between two meshes that share no tree."""
    element, is_flat = source.ufl_element(), not source.mesh().extruded
    if is_flat and element.sobolev_space in (ufl.HDiv, ufl.HCurl):
        return Projection(source, target, bcs, Transfer)
    if element.family() not in ("Lagrange", "Q") or source.block_size != source.value_size:
        return Transfer(source, target)
    if not is_flat or not has_nodal_values(source):
        return lambda old, new: new.interpolate(old)
    mesh, nodes = target.mesh(), cell_nodes(target)
    broken = fd.VectorFunctionSpace(
        mesh, finat.ufl.BrokenElement(element.sub_elements[0] if element.sub_elements else element)
    )
    places = flat(fd.Function(broken).interpolate(fd.SpatialCoordinate(mesh))).reshape(-1, mesh.geometric_dimension)
    places, points = (
        places[cell_nodes(broken)],
        np.empty((node_count(target, with_halo=True), mesh.geometric_dimension)),
    )
    points[nodes] = places + INWARD * (places.mean(axis=1, keepdims=True) - places)
    evaluator = fd.PointEvaluator(source.mesh(), points[: node_count(target)], redundant=False)

    def evaluate(old: fd.Function, new: fd.Function) -> None:
        set_own_values(new, evaluator.evaluate(old))

    return evaluate
