"""The quadrature rule that Firedrake would choose for each term of a form, written into that term's measure.

Firedrake chooses one rule for all terms that share an equation, a subdomain and their metadata. With it written down,
terms can be assembled apart, or differentiated, and still add up to what ``assemble`` gives for the whole form.
"""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from firedrake.formmanipulation import ExtractSubBlock
from ufl import classes as nodes
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives, extract_elements, extract_sub_elements
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.checks import is_cellwise_constant

from .._private import is_macro_element, rule_of_kernel
from .expressions import Expr, components, degrees, find, with_only_components
from .subdomains import subdomains_of

#: The families whose functions have values at the points of their own rule alone.
QUADRATURE_FAMILIES = ("Quadrature", "Boundary Quadrature")
AUTOMATIC = ("auto", "default", None, -1, "-1")
#: The cells or facets outside all subdomains that the form names.
_ELSEWHERE = "otherwise"


@dataclass(frozen=True)
class _Rule:
    #: One degree, or one for each factor of an extruded cell.
    degree: Any
    #: That of a Quadrature element. None leaves the measure's own.
    scheme: Any = None
    #: The macro elements in the kernel, on whose parts of a cell the rule is repeated.
    macro_elements: frozenset[Any] = frozenset()


class _Part(NamedTuple):
    """What one integral adds to one equation."""

    integral: ufl.Integral
    degree: Any
    element_rules: set[_Rule]
    macro_elements: frozenset[Any]


def pin_quadrature(
    integrals: Iterable[ufl.Integral],
    parameters: Mapping[str, Any] | None = None,
    split: Callable[[Expr], list[Expr]] = lambda integrand: [integrand],
    compiled: Callable[[Expr], Expr] = lambda integrand: integrand,
) -> list[ufl.Integral]:
    """Return the terms of some integrals, each with its rule.

    Parameters
    ----------
    integrals, parameters
        A functional or a linear form, and the parameters of the form compiler.
    split
        Takes an integrand apart into terms.
    compiled
        Returns an integrand as the form compiler would see it, without ``Dt``.
    """
    rules = _Rules(list(integrals), {**fd.parameters["form_compiler"], **(parameters or {})}, compiled)
    return [pinned for i in rules.integrals for term in split(i.integrand()) for pinned in rules.pinned(i, term)]


class _Rules:
    def __init__(
        self, integrals: list[ufl.Integral], parameters: Mapping[str, Any], compiled: Callable[[Expr], Expr]
    ) -> None:
        self.integrals, self._parameters, self._compiled = integrals, parameters, compiled
        self._has_macro_elements = any(_macro_elements(i.integrand()) for i in integrals)
        self._has_element_rules = self._has_macro_elements or any(_element_rules(i.integrand()) for i in integrals)
        # If every rule is exact it does not matter which, and the costly split into equations is spared.
        is_exact = all(self._is_exact(i, i.integrand()) for i in integrals if self._is_open(i))
        tests = [a for i in integrals[:1] for a in find(i.integrand(), nodes.Argument) if len(a.function_space()) > 1]
        self._test = None if is_exact or not tests else tests[0]
        self._parts: dict[tuple[Any, ...], list[_Part]] = defaultdict(list)
        for integral in integrals:
            if self._is_open(integral) or self._has_element_rules:
                for field, part in self._by_equation(integral):
                    self._parts[_kind(integral), field].append(part)

    def pinned(self, integral: ufl.Integral, term: Expr) -> list[ufl.Integral]:
        """Return integrals that add up to one term of ``integral``."""
        if not self._is_open(integral):
            return [integral.reconstruct(integrand=term)]
        named = {s for other in self.integrals if _kind(other) == _kind(integral) for s in subdomains_of(other)}
        regions: tuple[Any, ...] = subdomains_of(integral) or (_ELSEWHERE, *sorted(named))
        fields_with: dict[tuple[_Rule, ...], list[int]] = defaultdict(list)
        for field in self._fields_of(term):
            if any(part.integral is integral for part in self._parts[_kind(integral), field]):
                fields_with[tuple(self._rule(integral, field, region) for region in regions)].append(field)
        found = {rule for rules in fields_with for rule in rules}
        if len(found) > 1 and self._is_exact(integral, term):
            found = {_Rule(_highest(rule.degree for rule in found))}
        if len(found) <= 1:
            return [_with_rule(integral, term, rule, integral.subdomain_id()) for rule in found]
        return [
            piece
            for rules, fields in fields_with.items()
            for piece in _by_region(integral, self._in_fields(term, fields), dict(zip(regions, rules, strict=True)))
        ]

    def _settings(self, integral: ufl.Integral) -> dict[str, Any]:
        return {**self._parameters, **integral.metadata()}

    def _is_open(self, integral: ufl.Integral) -> bool:
        settings = self._settings(integral)
        has_choice = settings.get("quadrature_degree") in AUTOMATIC or self._has_macro_elements
        return has_choice and isinstance(settings.get("quadrature_rule", ""), str)

    def _is_exact(self, integral: ufl.Integral, term: Expr) -> bool:
        """Tell whether any rule that Firedrake may choose integrates a term exactly."""
        settings, term = self._settings(integral), self._compiled(term)
        is_default = settings.get("quadrature_rule", "auto") in AUTOMATIC and "max_quadrature_degree" not in settings
        if self._has_element_rules or not is_default or not integral.ufl_domain().is_piecewise_linear_simplex_domain():
            return False
        kinds = nodes.FormArgument, nodes.GeometricQuantity
        varying = [node for node in find(term, kinds) if not is_cellwise_constant(node)]
        # UFL underestimates the degree of u**3.0.
        powers = (node for node in find(term, nodes.Power) if not isinstance(node.ufl_operands[1], nodes.IntValue))
        return degrees(term, varying)[1] < math.inf and not any(degrees(p, varying)[1] for p in powers)

    def _components(self, field: int) -> range:
        assert self._test is not None
        sizes = [space.value_size for space in self._test.function_space()]
        return range(sum(sizes[:field]), sum(sizes[: field + 1]))

    def _fields_of(self, term: Expr) -> list[int]:
        if self._test is None:
            return [0]
        held = components(term, self._test)
        return [i for i in range(len(self._test.function_space())) if held.intersection(self._components(i))]

    def _in_fields(self, term: Expr, fields: list[int]) -> Expr:
        if fields == self._fields_of(term):
            return term
        return with_only_components(term, self._test, {c for field in fields for c in self._components(field)})

    def _by_equation(self, integral: ufl.Integral) -> Iterable[tuple[int, _Part]]:
        whole = ufl.Form([integral.reconstruct(integrand=self._compiled(integral.integrand()))])
        for field in self._fields_of(integral.integrand()):
            form = expand_derivatives(whole if self._test is None else ExtractSubBlock().split(whole, (field,)))
            for own in form.integrals() if isinstance(form, ufl.Form) else ():
                degree = np.add(estimate_total_polynomial_degree(own), compute_integrand_scaling_factor(own)[1])
                yield field, _Part(integral, degree, _element_rules(own.integrand()), _macro_elements(own.integrand()))

    def _rule(self, integral: ufl.Integral, field: int, region: Any) -> _Rule:
        parts = [p for p in self._parts[_kind(integral), field] if region in (subdomains_of(p.integral) or [region])]
        settings, macro_elements = self._settings(integral), frozenset().union(*(p.macro_elements for p in parts))
        scheme = settings.get("quadrature_rule") if macro_elements else None
        rule = _Rule(settings.get("quadrature_degree"), None if scheme in AUTOMATIC else scheme, macro_elements)
        if rule.degree not in AUTOMATIC:
            return rule
        # An element's rule holds for the whole kernel, whatever the metadata of the term that it stands in.
        of_elements = [{own for p in parts if p.integral is integral for own in p.element_rules}]
        of_elements.append({own for part in parts for own in part.element_rules})
        for rules in filter(None, of_elements):
            return replace(max(rules, key=repr), macro_elements=macro_elements)
        degree = _highest(part.degree for part in parts if part.integral.metadata() == integral.metadata())
        cap = settings.get("max_quadrature_degree")
        return replace(rule, degree=cap if cap is not None and np.any(np.greater(degree, cap)) else degree)


def _kind(integral: ufl.Integral) -> tuple[Any, ...]:
    return integral.ufl_domain(), integral.integral_type(), *integral.extra_domain_integral_type_map().items()


def _element_rules(integrand: Expr) -> set[_Rule]:
    elements = (e for e in extract_sub_elements(extract_elements(integrand)) if e.family() in QUADRATURE_FAMILIES)
    return {_Rule(element.degree(), element.quadrature_scheme() or "default") for element in elements}


def _macro_elements(integrand: Expr) -> frozenset[Any]:
    elements = extract_sub_elements(extract_elements(integrand))
    return frozenset(element for element in elements if not element.sub_elements and is_macro_element(element))


def _highest(candidates: Iterable[Any]) -> Any:
    degree = np.max(np.broadcast_arrays(*candidates), axis=0).tolist()
    return tuple(degree) if isinstance(degree, list) else degree


def _with_rule(integral: ufl.Integral, term: Expr, rule: _Rule, subdomain: Any) -> ufl.Integral:
    metadata = {**integral.metadata(), "quadrature_degree": rule.degree}
    metadata |= {} if rule.scheme is None else {"quadrature_rule": rule.scheme}
    if rule.macro_elements:
        spaces = (ufl.FunctionSpace(integral.ufl_domain(), element) for element in rule.macro_elements)
        metadata["quadrature_rule"] = rule_of_kernel(metadata, integral, [ufl.Argument(V, 0) for V in spaces])
    return integral.reconstruct(integrand=term, metadata=metadata, subdomain_id=subdomain)


def _by_region(integral: ufl.Integral, term: Expr, rules: dict[Any, _Rule]) -> list[ufl.Integral]:
    """No measure stands for the rest of the domain, so each subdomain with another rule gets a correction."""
    if (usual := rules.pop(_ELSEWHERE, None)) is None:
        return [_with_rule(integral, term, rule, region) for region, rule in rules.items()]
    pieces = [_with_rule(integral, term, usual, "everywhere")]
    for region, rule in rules.items():
        if rule != usual:
            pieces += [_with_rule(integral, term, rule, region), _with_rule(integral, -term, usual, region)]
    return pieces
