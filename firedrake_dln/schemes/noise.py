"""The load that white noise puts on a step.

At a quadrature point of the weight ``w`` the noise is ``ΔW / (k √w)``, with a Brownian motion for each point. The
covariance of the load is then the quadrature of ``factor² φi φj``, for any element.
"""

from __future__ import annotations

import math
import warnings

import firedrake as fd
import numpy as np
import ufl
from finat.quadrature import make_quadrature
from finat.ufl import FiniteElementBase
from mpi4py import MPI

from .._dofs import cell_nodes, fill, flat, own_values
from ..forms.equation import Equation
from ..forms.expressions import Space, components, has_rate, involves, substituted_form, without_derivatives
from ..forms.noise import WhiteNoise, require_own_seeds
from ..forms.noise_quadrature import SYMMETRIC_DEGREES, NoiseRule, is_lumped, noise_rule
from ..forms.step import Symbols
from ..numerics.brownian import BrownianPath, Keys, keys_of
from ..numerics.coefficients import Weights
from ..numerics.history import Array
from ..solvers.assembly import Vector, Watch
from ..solvers.layout import Layout, has_nodal_values

#: A point is told by its place, in bins of this share of the closest spacing. Both this and the offset of the bins are
#: irrational, so that no regular mesh puts a point on an edge, where rounding would decide.
BIN, BIN_OFFSET = 1 / (8 * math.e), 1 / math.pi
#: Points are moved this share of the way to their cell's centre, since neighbouring cells may have one in common.
INWARD = 1 / math.e


class NoiseField:
    """One noise at the points of a rule.

    Attributes
    ----------
    function : Function
        Its mean over the last interval that was asked for.
    metadata : dict
        The rule, for a measure.
    """

    def __init__(self, noise: WhiteNoise, mesh: fd.MeshGeometry, rule: NoiseRule) -> None:
        self._noise, self._shape, (degree, scheme) = noise, noise.ufl_shape, rule
        # The numbering of a cell's vertices depends on the ranks. Gauss's rules are symmetric on all other cells.
        is_lopsided = scheme is None and mesh.ufl_cell() == ufl.tetrahedron and degree > 2
        if is_lopsided:
            degree = SYMMETRIC_DEGREES[-1] if degree <= SYMMETRIC_DEGREES[-1] else degree + degree % 2
        self.metadata = {"quadrature_degree": degree, "quadrature_rule": scheme or "default"}
        element = _element_at(mesh.ufl_cell(), NoiseRule(degree, scheme or "default"))
        self._points = drawn_at = fd.FunctionSpace(mesh, element)
        space = fd.TensorFunctionSpace(mesh, element, shape=self._shape) if self._shape else self._points
        self.function, self._geometry = fd.Function(space), Watch([], [mesh])
        self._spreading: tuple[Space, Array] | None = None
        if is_lopsided and degree > SYMMETRIC_DEGREES[-1]:
            drawn_at = fd.FunctionSpace(mesh, "DG", degree // 2, variant="equispaced")
            self._spreading = drawn_at, _orthonormal_values(drawn_at, degree)
        self._follow_mesh()
        self._keys = _keys(drawn_at, self._spacing(), math.prod(self._shape))
        self._path = BrownianPath(self._keys, noise.seed)

    def draw(self, time: float, step: float) -> None:
        """Give `function` the mean over a step."""
        self._follow_mesh()
        if self._path.seed != self._noise.seed:
            self._path = BrownianPath(self._keys, self._noise.seed)
        values = self._path.increment(time, step).reshape(-1, math.prod(self._shape))
        if self._spreading is not None:
            drawn, (space, matrix) = values, self._spreading
            values = np.empty((len(self._scales), values.shape[1]))
            values[cell_nodes(self._points)] = matrix @ drawn[cell_nodes(space)]
        values *= self._scales[:, None] / step
        fill(self.function, values.ravel())

    def _follow_mesh(self) -> None:
        mesh = self._points.mesh()
        if mesh.comm.allreduce(self._geometry.changed()):
            weights = flat(fd.assemble(fd.TestFunction(self._points) * fd.dx(mesh, metadata=self.metadata)))
            if mesh.comm.allreduce(not (weights > 0).all()):
                raise ValueError("WhiteNoise needs a quadrature rule whose weights are positive. Choose another one.")
            self._scales = weights**-0.5

    def _spacing(self) -> float:
        """Return about the least thickness of the volume that a point stands for."""
        mesh = self._points.mesh()
        x, cells = fd.SpatialCoordinate(mesh), fd.FunctionSpace(mesh, "DG", 0)
        spokes, test = x - _centres(mesh), fd.TestFunction(cells)
        moments, volumes = (flat(fd.assemble(f * test * fd.dx)) for f in (fd.inner(spokes, spokes), 1))
        widths = flat(fd.Function(self._points).interpolate(fill(fd.Function(cells), np.sqrt(moments / volumes))))
        thickness = self._scales**-2 / widths ** (mesh.topological_dimension - 1)
        return float(mesh.comm.allreduce(thickness.min(initial=math.inf), MPI.MIN))


def _element_at(cell: ufl.AbstractCell, rule: NoiseRule) -> FiniteElementBase:
    """Return an element whose nodes are the points of a rule, and that no two cells share."""
    if cell == ufl.hexahedron:  # Firedrake has no Quadrature element there.
        degree, variant = (rule.degree, "gll") if is_lumped(rule) else (rule.degree // 2, "gl")
        return fd.FiniteElement("DQ", cell, degree, variant=variant)
    element = fd.FiniteElement("Quadrature", cell, rule.degree, quad_scheme=rule.scheme)
    return fd.BrokenElement(element) if is_lumped(rule) else element


def _orthonormal_values(space: Space, degree: int) -> Array:
    """Return the orthonormal basis that is nearest to the nodal one, at a rule's points and times its weights' roots.

    That basis is as symmetric as the nodes are. Noise in it has the covariance of white noise on the polynomials.
    """
    element = space.finat_element.fiat_equivalent
    rule = make_quadrature(element.get_reference_element(), degree)
    (values,) = element.tabulate(0, rule.point_set.points).values()
    left, _, right = np.linalg.svd(np.sqrt(rule.weights)[:, None] * values.T, full_matrices=False)
    return left @ right


def _centres(mesh: fd.MeshGeometry) -> fd.Function:
    return fd.Function(fd.VectorFunctionSpace(mesh, "DG", 0)).interpolate(fd.SpatialCoordinate(mesh))


def _keys(space: Space, spacing: float, count: int) -> Keys:
    """Return a key for each component at each node, from its place in the mesh, which no partition or unit changes."""
    mesh = space.mesh()
    x = fd.SpatialCoordinate(mesh)
    centres = _centres(mesh)
    inside = fd.Function(fd.VectorFunctionSpace(mesh, space.ufl_element())).interpolate(x + INWARD * (centres - x))
    places = own_values(inside).reshape(-1, mesh.geometric_dimension)
    low = np.min(mesh.comm.allgather(places.min(axis=0, initial=math.inf)), axis=0)
    # The width is a power of two of the mesh's extent, so that the rounding of the spacing does not show in it.
    extent = mesh.comm.allreduce((places - low).max(initial=spacing), MPI.MAX)
    width = extent * BIN * 2.0 ** max(math.floor(math.log2(spacing / extent) + BIN_OFFSET), -50)
    bins = np.repeat(((places - low) / width + BIN_OFFSET).astype(np.int64), count, axis=0)
    return keys_of(np.column_stack([bins, np.resize(np.arange(count), len(bins))]))


class NoiseLoad:
    """Fills the equation's load with all terms of noise: at ``t_β``, and on the level from which the step starts."""

    def __init__(self, equation: Equation, symbols: Symbols, layout: Layout) -> None:
        self._layout, self._load, self._fields = layout, equation.noise_load, list[NoiseField]()
        known = {equation.u: symbols.current, equation.t: symbols.stage_time, equation.dt: symbols.dt}
        known[fd.TrialFunction(layout.V)] = symbols.current
        self._noises, integrals = list(equation.noise_terms), []
        for noise, terms in equation.noise_terms.items():
            for term in terms:
                _check(term, equation)
            self._fields.append(field := NoiseField(noise, terms[0].ufl_domain(), noise_rule(terms, equation)))
            form = substituted_form(terms, {**known, noise: field.function})
            integrals += [i.reconstruct(metadata={**i.metadata(), **field.metadata}) for i in form.integrals()]
        self._vector = Vector(ufl.Form(integrals), layout, equation.compiler_parameters, is_plain=True)

    def update(self, time: float, weights: Weights) -> None:
        """Draw the load of a step whose data the symbols hold. An instant has none."""
        require_own_seeds(self._noises)
        values = np.zeros(self._layout.size)
        if not weights.is_instant:
            for field in self._fields:
                field.draw(time, weights.step)
            values = self._vector()
        if self._layout.anywhere(not np.isfinite(values).all()):
            raise ValueError(
                f"At t = {time:.6g} the factor of WhiteNoise is not finite. Check that no temperature or mobility "
                "under a root is negative. Noise takes a field out of its usual range, so write "
                "max_value(mobility, 0)."
            )
        self._layout.write(self._load, values)


def _check(term: ufl.Integral, equation: Equation) -> None:
    integrand, test = term.integrand(), equation.test
    if has_rate(integrand) or components(integrand, equation.u) & equation.unfiltered:
        raise ValueError(
            "The factor of WhiteNoise holds a Dt, or a field that has none, and neither has a value at the start of a "
            "step. Write the factor in x, t and the fields under Dt."
        )
    if components(integrand, test) & equation.constraint_rows:
        raise ValueError(
            "WhiteNoise stands in a constraint, which must hold at each moment. Put it in an equation with a Dt, or in "
            "that of a flux."
        )
    rows, rates = components(integrand, test), (i for i in equation.terms if has_rate(i.integrand()))
    if any(i.integral_type() != "cell" and components(i.integrand(), test) & rows for i in rates):
        warnings.warn(
            "F has a Dt term on facets, where WhiteNoise cannot act. If that term is a friction, the field is too cold "
            "near those facets. Model the wall as a thin layer of cells.",
            RuntimeWarning,
            stacklevel=2,
        )
    spaces = (equation.u.function_space()[i] for i in equation.fields_of(integrand, test))
    is_broken = any(has_nodal_values(V) and V.ufl_element().sobolev_space == ufl.L2 for V in spaces)
    if is_broken and not involves(without_derivatives(integrand), [test]):
        warnings.warn(
            "A flux of WhiteNoise on DG elements acts within each cell alone, so it does not balance the terms on the "
            "facets. For the right equilibrium use continuous elements, or a mixed method with the flux as a field.",
            RuntimeWarning,
            stacklevel=2,
        )
