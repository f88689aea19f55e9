"""Classical algebraic multigrid by hypre, for a diffusive scalar field."""

from __future__ import annotations

from firedrake.petsc import PETSc
from petsctools import OptionsManager

from ..layout import Space

#: By dimension, the unknowns of a field above which it is tried before that field's factors or smoothed aggregation.
WORTH_MULTIGRID = {1: float("inf"), 2: 20_000, 3: 4_000}
#: About how many cycles a set-up costs.
BOOMER_COST = 10
#: The choices for a sparse hierarchy that hypre's manual gives. One symmetric pair of sweeps makes a cycle.
_OPTIONS = {
    "coarsen_type": "HMIS",
    "interp_type": "ext+i",
    "P_max": 4,
    "no_CF": True,
    "relax_type_down": "l1-Gauss-Seidel",
    "relax_type_up": "backward-l1-Gauss-Seidel",
}


def suits_boomer(space: Space) -> bool:
    """Tell whether a field is continuous, scalar and large enough, and PETSc has hypre."""
    dimension = max(space.mesh().topological_dimension, 1)
    is_nodal = space.value_size == 1 and space.ufl_element().family() in ("Lagrange", "Q")
    return bool(is_nodal and space.dim() > WORTH_MULTIGRID[dimension] and PETSc.Sys.hasExternalPackage("hypre"))


def boomer(matrix: PETSc.Mat, dimension: int) -> PETSc.PC:
    """Return one cycle for a matrix."""
    # In 3D an entry has more neighbours, so fewer must count as strong, or the coarse matrices fill in.
    options = {**_OPTIONS, "strong_threshold": 0.25 if dimension < 3 else 0.5}
    manager = OptionsManager({"pc_type": "hypre", "pc_hypre_boomeramg": options}, None)
    pc = PETSc.PC().create(matrix.comm)
    pc.setOperators(matrix)
    manager.set_from_options(pc)
    pc.setUp()
    return pc
