"""Irksome's keywords: which of them shape the solver, which are ignored and which are refused."""

from __future__ import annotations

import difflib
from collections.abc import Collection, Mapping
from typing import Any

from firedrake.petsc import PETSc

#: Passed on to Firedrake's problem, and to its solver.
PROBLEM_KEYWORDS = ("form_compiler_parameters", "is_linear", "restrict", "constant_jacobian")
NULLSPACE_KEYWORDS = ("nullspace", "transpose_nullspace", "near_nullspace")
SOLVER_KEYWORDS = ("solver_parameters", "options_prefix", "pre_apply_bcs")
USED = ("bcs", "appctx", "Fp", "bounds", "startup_parameters", *PROBLEM_KEYWORDS, *NULLSPACE_KEYWORDS, *SOLVER_KEYWORDS)

#: These choose among formulations of Runge-Kutta stages, and DLN has only one.
IGNORED = (
    *("stage_type", "splitting", "bc_type", "basis_type", "use_collocation_update", "update_solver_parameters"),
    *("mass_parameters", "num_its_initial", "num_its_per_step"),
)
REFUSED = {
    "Fexp": "DLN is implicit in every term. Add Fexp to F, inside irksome.lag(...) if first order is enough for it",
    "aux_indices": "fields under no Dt are found by themselves. Write F without Dt on them, and drop the keyword",
    "sample_points": "DLN has no collocation polynomial. Use stepper.interpolate(time) after a step",
    "it_solver_parameters": "DLN has one solver. Use solver_parameters",
    "prop_solver_parameters": "DLN has one solver. Use solver_parameters",
}
_CHOICES = {"stage_type": ("deriv", "value", "dirk", "explicit", "imex", "dirkimex"), "bc_type": ("DAE", "ODE")}


def reject_unknown(names: Collection[str], known: Collection[str], kind: str) -> None:
    """Raise an error for the first name that is not known, with the nearest one that is."""
    for name in names:
        if name not in known:
            nearest = difflib.get_close_matches(str(name), known, n=1)
            hint = f"Did you mean {nearest[0]!r}?" if nearest else f"The known ones are {', '.join(sorted(known))}."
            raise ValueError(f"Unknown {kind} {name!r}. {hint}")


def checked_keywords(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keywords that have an effect."""
    reject_unknown(keywords, (*USED, *IGNORED, *REFUSED, "adaptive_parameters"), "keyword")
    given = {name: value for name, value in keywords.items() if value is not None}
    if "adaptive_parameters" in given:
        raise ValueError("adaptive_parameters is a keyword of TimeStepper. Call that, or use AdaptiveStepper(stepper).")
    for name, value in given.items():
        if name in REFUSED:
            raise ValueError(f"The keyword {name} is not supported: {REFUSED[name]}.")
        if name in _CHOICES:
            reject_unknown([value], _CHOICES[name], name)
    return {name: value for name, value in given.items() if name in USED}


def asks_for_firedrake_solver(options: Mapping[str, Any]) -> bool:
    """Tell whether the user has said anything about the solver that only Firedrake's own can obey."""
    if options.get("solver_parameters") or options.get("restrict") or not options.get("pre_apply_bcs", True):
        return True
    if any(name in options for name in ("Fp", "bounds", *NULLSPACE_KEYWORDS)):
        return True
    prefix = options.get("options_prefix")
    if prefix is None:
        return False
    prefix += "_" if prefix and not prefix.endswith("_") else ""
    starts = tuple(prefix + kind for kind in ("snes_", "ksp_", "pc_", "mat_", "pmat_"))
    return any(name.startswith(starts) for name in PETSc.Options().getAll())
