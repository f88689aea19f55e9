"""The quadrature rule at whose points a noise is drawn.

Noise balances dissipation only if its covariance is integrated as the term that dissipates is: the ``Dt`` term for a
force, and the diffusion for a flux.
"""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from ufl import classes as nodes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor

from .energy import holds_energy
from .equation import Equation
from .expressions import Expr, components, find, involves, rewrite, without_derivatives
from .noise import WhiteNoise, has_rate
from .quadrature import AUTOMATIC


class NoiseRule(NamedTuple):
    """A degree, or one for each factor of an extruded cell; and a scheme, or None if any exact one will do."""

    degree: Any
    scheme: Any = None


def noise_rule(terms: list[ufl.Integral], equation: Equation) -> NoiseRule:
    """Return the one rule for all terms of a noise."""
    rules = [_rule_of(term, equation) for term in terms]
    if len(chosen := {rule for rule in rules if rule.scheme is not None}) > 1:
        raise ValueError(
            "One WhiteNoise stands in integrals with different quadrature rules. Give them the same rule, or use a "
            "WhiteNoise for each."
        )
    return (
        chosen.pop() if chosen else NoiseRule(_plain(np.max(np.broadcast_arrays(*(r.degree for r in rules)), axis=0)))
    )


def _rule_of(term: ufl.Integral, equation: Equation) -> NoiseRule:
    """Return the term's own rule, or else that of the terms which it balances, or else an exact one."""
    needed, integrand, test = _degree_of_square(term), term.integrand(), equation.test
    rows, is_flux = components(integrand, test), not involves(without_derivatives(integrand), [test])

    def is_balanced(other: Expr) -> bool:
        parts = find(other, nodes.CompoundDerivative) if is_flux else [other] * has_rate(other)
        return any(components(part, test) & rows for part in parts) and not holds_energy(other)

    cells = (i for i in equation.written.integrals() if i.integral_type() == "cell")
    balanced = [_named_rule(i, equation, needed) for i in cells if is_balanced(i.integrand())]
    if not term.metadata().keys() & {"quadrature_degree", "quadrature_rule"}:
        return next((rule for rule in balanced if rule.scheme is not None), _named_rule(term, equation, needed))
    own = _named_rule(term, equation, needed)
    if not is_flux and balanced and not any(own == rule or own.scheme is rule.scheme is None for rule in balanced):
        warnings.warn(
            "WhiteNoise has another quadrature rule than the Dt term of its equation, so short waves may get the wrong "
            "variance. Write both with the same dx.",
            RuntimeWarning,
            stacklevel=2,
        )
    return own


def _named_rule(integral: ufl.Integral, equation: Equation, needed: Any) -> NoiseRule:
    settings = {**fd.parameters["form_compiler"], **(equation.compiler_parameters or {}), **integral.metadata()}
    degree, scheme = settings.get("quadrature_degree"), settings.get("quadrature_rule")
    if degree in AUTOMATIC:
        degree = _plain(np.minimum(needed, settings.get("max_quadrature_degree", needed)))
    is_gauss = scheme in (*AUTOMATIC, "canonical")
    if is_gauss and np.all(np.greater_equal(degree, needed)):
        return NoiseRule(degree)
    return NoiseRule(degree, "default" if scheme in AUTOMATIC else scheme)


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
