"""The subdomains on which Firedrake's assembly of a term would depend on the other terms in its form."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from .._dofs import cells_of_subset, labelled_entities, writable_values_with_halo


def subdomains_of(integral: Any) -> tuple[int, ...]:
    """Return the numbers of an integral's subdomains, or none for the whole."""
    named = integral.subdomain_id()
    return () if isinstance(named, str) else named if isinstance(named, tuple) else (named,)


def with_indicators(integrals: Iterable[Any]) -> list[Any]:
    """Turn ``subdomain_data``, and subdomains that overlap, into indicators.

    Firedrake would apply the first to all cell integrals of a form. In an overlap it would count each integral over
    the whole once for each subdomain.
    """
    integrals = [_indicated(i, [cells_of_subset(i.subdomain_data())]) if _has_data(i) else i for i in integrals]
    for mesh, kind in dict.fromkeys((i.ufl_domain(), i.integral_type()) for i in integrals):
        alike = [n for n, i in enumerate(integrals) if (i.ufl_domain(), i.integral_type()) == (mesh, kind)]
        named = sorted({number for n in alike for number in subdomains_of(integrals[n])})
        if len(named) < 2 or all(subdomains_of(integrals[n]) for n in alike):
            continue
        entities = {number: labelled_entities(mesh, kind, number) for number in named}
        if not mesh.comm.allreduce(bool((np.bincount(np.concatenate([*entities.values()])) > 1).any())):
            continue
        if kind != "cell" or mesh.extruded:
            raise ValueError(
                f"Some of the subdomains {named} overlap, and there Firedrake would count the {kind} integrals over "
                "the whole more than once. Name the subdomains in those integrals too, or use labels that are disjoint."
            )
        for n in alike:
            if numbers := subdomains_of(integrals[n]):
                whole = integrals[n].reconstruct(subdomain_id="everywhere")
                integrals[n] = _indicated(whole, [entities[number] for number in numbers])
    return integrals


def _has_data(integral: Any) -> bool:
    if integral.subdomain_data() is None:
        return False
    is_of_cells = integral.integral_type() == "cell" and cells_of_subset(integral.subdomain_data()) is not None
    if not is_of_cells or integral.ufl_domain().extruded:
        raise ValueError(
            "subdomain_data must be a SubDomainData of cells, on a mesh that is not extruded. "
            "Multiply the term by an indicator, such as conditional(x < 0.5, 1, 0)."
        )
    return True


def _indicated(integral: Any, sets_of_cells: list[Any]) -> Any:
    mesh = integral.ufl_domain()
    indicator = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    counts = writable_values_with_halo(indicator)
    counts[:] = np.bincount(np.concatenate(sets_of_cells), minlength=len(counts))
    measure = ufl.Measure("dx", mesh, integral.subdomain_id(), integral.metadata())
    return (indicator * integral.integrand() * measure).integrals()[0]
