"""The subdomains on which Firedrake's assembly of a term would depend on the other terms in its form."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

import firedrake as fd
import numpy as np
import ufl

from .._dofs import cells_of_subset, labelled_entities, writable_values_with_halo


def subdomains_of(integral: ufl.Integral) -> tuple[int, ...]:
    """Return the numbers of an integral's subdomains, or none for the whole."""
    named = integral.subdomain_id()
    return () if isinstance(named, str) else named if isinstance(named, tuple) else (named,)


def with_indicators(integrals: Iterable[ufl.Integral]) -> list[ufl.Integral]:
    """Return integrals that add up to the same however they are grouped into forms.

    Firedrake applies a ``subdomain_data`` to all cell integrals of a form. It counts an integral over the whole twice
    where two named subdomains overlap, and not at all where a measure with other ``intersect_measures`` names one.
    """
    integrals = [_restricted(i) if _has_data(i) else i for i in integrals]
    for mesh, kind in dict.fromkeys((i.ufl_domain(), i.integral_type()) for i in integrals):
        alike = [i for i in integrals if (i.ufl_domain(), i.integral_type()) == (mesh, kind)]
        wholes = [i for i in alike if not subdomains_of(i)]
        named = tuple(sorted({number for i in alike for number in subdomains_of(i)}))
        is_crossed = len({tuple(i.extra_domain_integral_type_map().items()) for i in alike}) > 1
        if not wholes or len(named) < (1 if is_crossed else 2):
            continue
        entities = np.concatenate([labelled_entities(mesh, kind, number) for number in named])
        if not (is_crossed or mesh.comm.allreduce(len(np.unique(entities)) < len(entities))):
            continue
        if kind != "cell" or mesh.extruded:
            raise ValueError(
                f"The subdomains {list(named)} overlap, or their measures differ in intersect_measures. There "
                f"Firedrake would miscount the {kind} integrals over the whole. Name the subdomains in those too."
            )
        outside = _of_counts(mesh, entities, lambda counts: counts == 0)
        share = _of_counts(mesh, entities, lambda counts: 1 / np.maximum(counts, 1))
        integrals = [i for i in integrals if not any(i is whole for whole in wholes)]
        integrals += [i.reconstruct(integrand=outside * i.integrand()) for i in wholes]
        integrals += [i.reconstruct(integrand=share * i.integrand(), subdomain_id=named) for i in wholes]
    return integrals


def _has_data(integral: ufl.Integral) -> bool:
    if integral.subdomain_data() is None:
        return False
    is_of_cells = integral.integral_type() == "cell" and cells_of_subset(integral.subdomain_data()) is not None
    if not is_of_cells or integral.ufl_domain().extruded:
        raise ValueError(
            "subdomain_data must be a SubDomainData of cells, on a mesh that is not extruded. "
            "Multiply the term by an indicator, such as conditional(x < 0.5, 1, 0)."
        )
    return True


def _restricted(integral: ufl.Integral) -> ufl.Integral:
    mesh = integral.ufl_domain()
    indicator = _of_counts(mesh, cells_of_subset(integral.subdomain_data()), lambda counts: counts > 0)
    measure = ufl.Measure("dx", mesh, integral.subdomain_id(), integral.metadata())
    return (indicator * integral.integrand() * measure).integrals()[0]


def _of_counts(mesh: fd.MeshGeometry, cells: Any, value: Callable[[Any], Any]) -> fd.Function:
    """Return the DG0 function whose value follows from how often a cell is listed."""
    function = fd.Function(fd.FunctionSpace(mesh, "DG", 0))
    values = writable_values_with_halo(function)
    values[:] = value(np.bincount(cells, minlength=len(values)))
    return function
