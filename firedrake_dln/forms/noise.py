"""White noise as a UFL expression, and the terms of a form that hold it."""

from __future__ import annotations

from collections.abc import Collection
from numbers import Integral
from typing import Any, NoReturn

import firedrake as fd
import ufl
from ufl import classes as nodes

from .._private import with_operands
from .energy import energy_label
from .expressions import Expr, degrees, expand_user_derivatives, find, involves, is_lag, map_integrals, substitute

NEEDS_LANGEVIN = "Use Langevin(), the one method that keeps the variance of stiff modes."


class WhiteNoise(ufl.Coefficient):
    """Gaussian noise with ``<ξ(x, t) ξ(y, s)> = δ(x - y) δ(t - s)``, for a form that `Langevin` steps.

    It must enter linearly, in integrals over cells. Its factor may depend on ``x``, ``t`` and the unknown, which is
    taken at the start of each step, as Itô does.

    Parameters
    ----------
    mesh : Mesh
        Where it acts.
    shape : tuple of int
        That of a vector or a tensor, whose components are independent.
    seed : int
        It fixes the path, whatever the steps and the ranks. Each noise in a form needs its own.

    Examples
    --------
    >>> F = Dt(u) * v * dx + energy.variation(u, v) - sqrt(2 * kT) * WhiteNoise(mesh) * v * dx
    """

    _seed: int

    def __new__(cls, mesh: fd.MeshGeometry, shape: tuple[int, ...] = (), seed: int = 0) -> WhiteNoise:
        """Pass over UFL's, which looks at a function space."""
        return object.__new__(cls)

    def __init__(self, mesh: fd.MeshGeometry, shape: tuple[int, ...] = (), seed: int = 0) -> None:
        if not isinstance(mesh, fd.MeshGeometry):
            raise TypeError(f"WhiteNoise needs a Mesh, not a {type(mesh).__name__}. Pass V.mesh().")
        if not mesh.topological_dimension:
            raise ValueError("WhiteNoise needs cells with a volume. For particles, use DG0 on cells of the size 1.")
        if not (isinstance(shape, tuple | list) and all(isinstance(n, Integral) and n > 0 for n in shape)):
            raise ValueError(f"shape must be a tuple of positive whole numbers, such as (2,), not {shape!r}.")
        # UFL would silently drop the derivative of an element that is constant on each cell.
        self._mesh, self.seed, element = mesh, seed, fd.FiniteElement("CG", mesh.ufl_cell(), 1)
        super().__init__(ufl.FunctionSpace(mesh, fd.TensorElement(element, shape=tuple(shape)) if shape else element))  # type: ignore[no-untyped-call]

    @property
    def seed(self) -> int:
        """The number of the path. Another one counts from the next step on."""
        return self._seed

    @seed.setter
    def seed(self, seed: int) -> None:
        if not isinstance(seed, Integral) or isinstance(seed, bool) or seed < 0:
            raise ValueError(f"seed must be a whole number that is not negative, not {seed!r}.")
        if len(set(self._mesh.comm.allgather(int(seed)))) > 1:
            raise ValueError("seed must be the same on all ranks. Each part of the mesh gets its own noise anyway.")
        self._seed = int(seed)

    def __str__(self) -> str:
        return f"WhiteNoise(seed={self.seed})"

    def __getattr__(self, name: str) -> NoReturn:
        raise AttributeError(
            f"WhiteNoise has no {name}. It has no values outside a step, so it cannot be assembled, interpolated or "
            "used as data. Put it in the F of a stepper with Langevin()."
        )


def holds_noise(F: Any) -> bool:
    """Tell whether a form holds `WhiteNoise`."""
    form = getattr(F, "form", F)
    return isinstance(form, ufl.BaseForm) and any(isinstance(c, WhiteNoise) for c in form.coefficients())


def require_own_seeds(noises: Collection[WhiteNoise]) -> None:
    """Refuse noises that would be the same by mistake."""
    if len({noise.seed for noise in noises}) < len(noises):
        raise ValueError(
            "F holds two WhiteNoise objects with one seed. For independent noises give each its own seed, and for the "
            "same noise use one object twice."
        )


def separate_noise(form: ufl.Form) -> tuple[ufl.Form, dict[WhiteNoise, list[ufl.Integral]]]:
    """Return a form without its noise, and the terms of each noise."""
    noises = [c for c in form.coefficients() if isinstance(c, WhiteNoise)]
    if not noises:
        return form, {}
    require_own_seeds(noises)
    quiet: list[ufl.Integral] = []
    terms: dict[WhiteNoise, list[ufl.Integral]] = {noise: [] for noise in noises}
    zeros = {noise: ufl.zero(noise.ufl_shape) for noise in noises}
    for integral in form.integrals():
        if not involves(integral.integrand(), noises):
            quiet.append(integral)
            continue
        integral = integral.reconstruct(integrand=expand_user_derivatives(integral.integrand()))
        _check(integral, noises)
        quiet += map_integrals([integral], lambda integrand: substitute(integrand, zeros))
        for noise in noises:
            part = _linear_part(integral.integrand(), noise)
            terms[noise] += [] if isinstance(part, nodes.Zero) else [integral.reconstruct(integrand=part)]
    return ufl.Form(quiet), {noise: its_terms for noise, its_terms in terms.items() if its_terms}


def _check(integral: ufl.Integral, noises: list[WhiteNoise]) -> None:
    integrand = integral.integrand()
    if integral.integral_type() != "cell":
        raise ValueError("WhiteNoise fills the cells, and has no values on facets. Write its term with dx.")
    if any(noise.ufl_function_space().ufl_domain() != integral.ufl_domain() for noise in find(integrand, WhiteNoise)):
        raise ValueError("F integrates WhiteNoise over another mesh than its own. Make it on the mesh of that dx.")
    if any(involves(node, noises) for node in find(integrand, (nodes.Derivative, nodes.CellAvg, nodes.FacetAvg))):
        raise ValueError(
            "F holds a derivative or a cell_avg of WhiteNoise, which has none. Move it to the test function, as in "
            "inner(flux, grad(v)) * dx."
        )
    if any((energy_label(node) or is_lag(node)) and involves(node, noises) for node in find(integrand, nodes.Variable)):
        raise ValueError("WhiteNoise cannot stand in a FreeEnergy or in a lag. Add it to F as a term of its own.")
    if degrees(integrand, noises)[1] > 1:
        raise ValueError(
            "WhiteNoise enters F nonlinearly, and no power or function of it exists. Write its term as "
            "factor * noise * v * dx, with no noise in the factor."
        )


def _linear_part(expression: Expr, noise: WhiteNoise) -> Expr:
    """Return the summands that hold a noise, of an expression that is affine in all noises."""
    if not involves(expression, [noise]):
        return nodes.Zero(expression.ufl_shape, expression.ufl_free_indices, expression.ufl_index_dimensions)
    if not (operands := expression.ufl_operands):
        return expression
    if isinstance(expression, nodes.Variable):
        return _linear_part(operands[0], noise)
    first_summand = 1 if isinstance(expression, nodes.Conditional) else len(operands)
    first_summand = 0 if isinstance(expression, nodes.Sum | nodes.ListTensor) else first_summand
    parts = [
        _linear_part(x, noise) if i >= first_summand or involves(x, [noise]) else x for i, x in enumerate(operands)
    ]
    return with_operands(expression, parts)
