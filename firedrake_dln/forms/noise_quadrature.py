"""The quadrature rule at whose points a noise is drawn.

Noise balances dissipation only if its covariance is integrated as the term that dissipates is: the diffusion for a
flux, and for a force the ``Dt`` term, or else the friction.
"""

from __future__ import annotations

import math
import warnings
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl import classes as nodes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.checks import is_cellwise_constant

from .._private import TimeDerivative
from .energy import holds_energy
from .equation import Equation
from .expressions import Expr, components, degrees, find, has_rate, involves, rewrite, summands, without_derivatives
from .noise import WhiteNoise
from .quadrature import AUTOMATIC
from .subdomains import subdomains_of

#: The degrees of the rules for tetrahedra that no numbering of the vertices changes. That depends on the ranks.
SYMMETRIC_DEGREES = (0, 1, 2, 5)
_KINKS = nodes.Conditional, nodes.Abs, nodes.MinValue, nodes.MaxValue


class NoiseRule(NamedTuple):
    """A degree, or one for each factor of an extruded cell; and a scheme, or None if any exact one will do."""

    degree: Any
    scheme: Any = None


def noise_rule(terms: list[ufl.Integral], equation: Equation) -> NoiseRule:
    """Return the one rule for all terms of a noise."""
    parts = [term.reconstruct(integrand=part) for term in terms for part in summands(term.integrand(), [equation.test])]
    rules = [_rule_of(part, equation) for part in parts]
    highest = _plain(np.max(np.broadcast_arrays(*(rule.degree for rule in rules)), axis=0))
    rule = next((rule for rule in rules if rule.scheme is not None), NoiseRule(highest))
    is_exact = not is_lumped(rule) and rule.degree == highest
    if not all(other == rule or (other.scheme is None and is_exact) for other in rules):
        raise ValueError(
            "One WhiteNoise stands in terms with different quadrature rules. Give them the same rule, or use a "
            "WhiteNoise for each."
        )
    if not (isinstance(rule.scheme, str | None) or _is_macro(rule)):
        raise ValueError(
            'WhiteNoise needs a quadrature rule by name. For Gauss-Lobatto, write dx(scheme="KMV", degree=p).'
        )
    if (mesh := terms[0].ufl_domain()).comm.size > 1 and _is_lopsided(rule, mesh):
        _warn(
            "The points of the quadrature rule of WhiteNoise depend on the ranks, and so does its path. Its statistics "
            "do not. For one path, write it and the term that it balances with dx(degree=5)."
        )
    return rule


def _rule_of(term: ufl.Integral, equation: Equation) -> NoiseRule:
    """Return the term's own rule, or else that of the terms which it balances, or else an exact one."""
    needed, integrand = _degree_of_square(term), term.integrand()
    own, (first, second) = _named_rule(term, equation, needed), _dissipating(term, equation)
    has_kinks = any(map(_varying, find(integrand, _KINKS)))

    def rules(terms: list[ufl.Integral]) -> list[NoiseRule]:
        found = []
        for other in terms:
            rule = _named_rule(other, equation, needed)
            # Gauss's rules of any high degree agree on a polynomial, and nearly so on a smooth function.
            pointwise = NoiseRule(rule.degree, rule.scheme or "default")
            is_smooth = not (has_kinks or _is_macro(rule)) and _is_lopsided(pointwise, term.ufl_domain())
            is_exact = rule.scheme in (None, "default") and _is_exact(other, rule.degree, is_smooth)
            found.append(NoiseRule(needed) if is_exact else pointwise)
        return list(dict.fromkeys(found))

    balanced = rules(first or second)
    if term.metadata().keys() & {"quadrature_degree", "quadrature_rule"}:
        if (pointwise := NoiseRule(own.degree, own.scheme or "default")) in balanced:
            return pointwise
        if macro := [rule for rule in balanced if rule.degree == own.degree and _is_macro(rule)]:
            return macro[0]
        others, is_exact = balanced + rules(second), own.scheme is None
        is_matched = (NoiseRule(needed) if is_exact else own) in others
        is_matched |= not (has_kinks or is_lumped(own)) and any(
            not (is_lumped(rule) or _is_polynomial(i.integrand())) for i in first + second for rule in rules([i])
        )
        # Any rule is exact for a constant, such as a flux on linear elements.
        if is_matched or not balanced or balanced == [NoiseRule(0)]:
            return own
    else:
        # No form tells a friction from a reaction. Rules that only a smooth factor keeps apart do no harm.
        frictions = [
            rule
            for i in second
            for rule in rules([i])
            if any(map(is_lumped, [rule, *balanced])) or (rule.scheme and (has_kinks or _is_polynomial(i.integrand())))
        ]
        if len({*balanced, *frictions}) <= 1:
            return balanced[0] if balanced else own
    _warn(
        "The terms that WhiteNoise may balance do not all have its quadrature rule, so short waves may get the wrong "
        'variance. Write it with the same dx as its friction or diffusion, and name that rule, as in dx(scheme="KMV", '
        "degree=1) or dx(degree=2). Several such terms need a WhiteNoise each."
    )
    return balanced[0] if len(balanced) == 1 and not term.metadata() else own


def _dissipating(term: ufl.Integral, equation: Equation) -> tuple[list[ufl.Integral], list[ufl.Integral]]:
    """Return the terms that a noise's term balances, and those that may be a friction."""
    test, u, region = equation.test, equation.u, set(subdomains_of(term))
    rows = components(term.integrand(), test)
    others = [
        other
        for other in equation.marked_terms
        if other.integral_type() == "cell"
        and involves(other.integrand(), [u])
        and (not region or region & set(subdomains_of(other) or region))
    ]

    def meets(parts: list[Expr], terminal: Expr) -> bool:
        return any(components(part, terminal) & rows for part in parts)

    if not involves(without_derivatives(term.integrand()), [test]):
        fluxes = [i for i in others if meets(find(i.integrand(), nodes.CompoundDerivative), test)]
        return [i for i in fluxes if not holds_energy(i.integrand())] or fluxes, []
    others = [i for i in others if not holds_energy(i.integrand())]
    plain = [(i, [without_derivatives(i.integrand())]) for i in others if not has_rate(i.integrand())]
    frictions = [i for i, parts in plain if meets(parts, test) and involves(parts[0], [u])]
    return [i for i in others if has_rate(i.integrand()) and meets([i.integrand()], test)], frictions


def _named_rule(integral: ufl.Integral, equation: Equation, needed: Any) -> NoiseRule:
    settings = {**fd.parameters["form_compiler"], **(equation.compiler_parameters or {}), **integral.metadata()}
    degree, scheme = settings.get("quadrature_degree"), settings.get("quadrature_rule")
    if degree in AUTOMATIC:
        degree = _plain(np.minimum(needed, settings.get("max_quadrature_degree", needed)))
    if scheme in (*AUTOMATIC, "canonical") and np.all(np.greater_equal(degree, needed)):
        return NoiseRule(degree)
    return NoiseRule(degree, "default" if scheme in AUTOMATIC else scheme)


def _varying(expression: Expr) -> list[Expr]:
    terminals = find(expression, (nodes.FormArgument, nodes.GeometricQuantity))
    return [node for node in terminals if not (is_cellwise_constant(node) or isinstance(node, WhiteNoise))]


def _is_polynomial(integrand: Expr) -> bool:
    return degrees(integrand, _varying(integrand))[1] < math.inf


def _is_exact(term: ufl.Integral, degree: Any, is_smooth: bool) -> bool:
    """Tell whether Gauss's rule of a degree integrates a term: a polynomial, or else a smooth one nearly."""
    integrand = rewrite(term.integrand(), lambda n: n.ufl_operands[0] if isinstance(n, TimeDerivative) else None)
    estimate = estimate_total_polynomial_degree(expand_derivatives(integrand))
    return (_is_polynomial(integrand) or is_smooth) and bool(np.all(np.greater_equal(degree, estimate)))


def is_lumped(rule: NoiseRule) -> bool:
    """Tell whether a rule has its points at the nodes of an element."""
    return rule.scheme not in (None, "default", "canonical") and not _is_macro(rule)


def _is_macro(rule: NoiseRule) -> bool:
    cell = getattr(rule.scheme, "ref_el", None)
    return cell is not None and bool(cell.is_macrocell())


def _is_lopsided(rule: NoiseRule, mesh: fd.MeshGeometry) -> bool:
    cell = mesh.ufl_cell().sub_cells[0] if mesh.extruded else mesh.ufl_cell()
    if rule.scheme == "canonical":
        return cell in (ufl.triangle, ufl.tetrahedron) and np.max(rule.degree) > 1
    is_gauss = rule.scheme == "default" or _is_macro(rule)
    return is_gauss and cell == ufl.tetrahedron and rule.degree not in SYMMETRIC_DEGREES


def _warn(message: str) -> None:
    warnings.warn(message, RuntimeWarning, stacklevel=2)


def _degree_of_square(term: ufl.Integral) -> Any:
    """Return the degree of the covariance's integrand. In that a root has the degree of what is under it."""

    def degree(keeps_radicands: bool) -> Any:
        def rule(node: Expr) -> Expr | None:
            if isinstance(node, WhiteNoise):
                return fd.Constant(np.ones(node.ufl_shape))
            is_half = isinstance(node, nodes.Power) and node.ufl_operands[1] == ufl.as_ufl(0.5)
            if not (is_half or isinstance(node, nodes.Sqrt)):
                return None
            return node.ufl_operands[0] if keeps_radicands else ufl.as_ufl(1.0)

        return estimate_total_polynomial_degree(expand_derivatives(rewrite(term.integrand(), rule)))

    return _plain(np.add(np.add(degree(True), degree(False)), compute_integrand_scaling_factor(term)[1]))


def _plain(degree: Any) -> Any:
    return tuple(degree.tolist()) if np.ndim(degree) else int(degree)
