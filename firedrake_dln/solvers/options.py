"""Irksome's keywords: which of them shape the solver, which are ignored and which are refused."""

from __future__ import annotations

import difflib
import re
import warnings
from collections.abc import Collection, Mapping
from typing import Any

from firedrake.petsc import PETSc
from petsctools import flatten_parameters

from .layout import Space

#: Passed on to Firedrake's problem, and to its solver.
PROBLEM_KEYWORDS = ("form_compiler_parameters", "is_linear", "restrict")
NULLSPACE_KEYWORDS = ("nullspace", "transpose_nullspace", "near_nullspace")
SOLVER_KEYWORDS = ("solver_parameters", "options_prefix", "pre_apply_bcs")
#: They say how to solve, and not what.
METHOD_KEYWORDS = (
    *("solver_parameters", "options_prefix"),
    *("J", "Jp", "constant_jacobian", "pre_apply_bcs", "restrict", "is_linear"),
)
USED = (
    *("bcs", "appctx", "Fexp", "Fp", "J", "Jp", "bounds", "startup_parameters", "constant_jacobian"),
    *("before_solve", "audit"),
    *(*PROBLEM_KEYWORDS, *NULLSPACE_KEYWORDS, *SOLVER_KEYWORDS),
)

#: These choose among formulations of Runge-Kutta stages, and DLN has only one.
IGNORED = (
    *("stage_type", "splitting", "bc_type", "basis_type", "use_collocation_update", "update_solver_parameters"),
    *("mass_parameters", "num_its_initial", "num_its_per_step", "aux_indices", "scheme_J", "scheme_Jp"),
)
REFUSED = {
    "sample_points": "DLN has no collocation polynomial. Use stepper.interpolate(time) after a step",
    "it_solver_parameters": "DLN has one solver. Use solver_parameters",
    "prop_solver_parameters": "DLN has one solver. Use solver_parameters",
}
_CHOICES = {"stage_type": ("deriv", "value", "dirk", "explicit", "imex", "dirkimex"), "bc_type": ("DAE", "ODE")}
_ITERATION = ("snes_", "npc_", "fas_", "adaptor_")
#: The range of the error that verification allows a solve by SNES, over the step's change.
STRICTEST_FRACTION, LOOSEST_FRACTION = 1e-4, 0.1
ONE_STAGE = (
    "The solver options split Runge-Kutta stages, but a DLN step has one stage, on the space of u0. Pass the options "
    "of one backward Euler step, such as those under fieldsplit_0, or none for the default solver."
)


def reject_unknown(names: Collection[str], known: Collection[str], kind: str) -> None:
    """Raise an error for the first name that is not known, with the nearest one that is."""
    for name in names:
        if name not in known:
            nearest = difflib.get_close_matches(str(name), known, n=1)
            hint = f"Did you mean {nearest[0]!r}?" if nearest else f"The known ones are {', '.join(sorted(known))}."
            raise ValueError(f"Unknown {kind} {name!r}. {hint}")


def checked_keywords(keywords: Mapping[str, Any]) -> dict[str, Any]:
    """Return the keywords that have an effect. ``Fp`` is the older name of ``Jp``."""
    reject_unknown(keywords, (*USED, *IGNORED, *REFUSED, "adaptive_parameters"), "keyword")
    given = {name: value for name, value in keywords.items() if value is not None}
    if "adaptive_parameters" in given:
        raise ValueError("adaptive_parameters is a keyword of TimeStepper. Call that, or use AdaptiveStepper(stepper).")
    for name, value in given.items():
        if name in REFUSED:
            raise ValueError(f"The keyword {name} is not supported: {REFUSED[name]}.")
        if name in _CHOICES:
            reject_unknown([value], _CHOICES[name], name)
    if "Fp" in given and given.setdefault("Jp", given["Fp"]) is not given["Fp"]:
        raise ValueError("Fp and Jp are two names for the form of the preconditioner. Give one of them.")
    if not (isinstance(audit := given.get("audit", True), bool) or audit == "always"):
        raise ValueError(f'audit must be True, False or "always", not {audit!r}.')
    if not callable(given.get("before_solve", print)):
        raise TypeError("before_solve must be a callable that takes the time at which a solve evaluates F.")
    if given.get("stage_type") == "explicit" and given.get("solver_parameters"):
        warnings.warn(
            'stage_type="explicit" is ignored: DLN is implicit, so solver_parameters apply to the whole Jacobian and '
            "not to a mass matrix alone. Drop both keywords for the default solver.",
            RuntimeWarning,
            stacklevel=4,
        )
    return {name: value for name, value in given.items() if name in (*USED, "stage_type")}


class Parameters(dict[str, Any]):
    """The user's PETSc options, from ``solver_parameters`` and from the command line, by what they address."""

    def __init__(self, options: Mapping[str, Any]) -> None:
        super().__init__(flatten_parameters(options.get("solver_parameters") or {}))
        if (prefix := options.get("options_prefix")) is not None:
            prefix += "_" if prefix and not prefix.endswith("_") else ""
            starts = tuple(prefix + kind for kind in (*_ITERATION, "ksp_", "pc_", "mat_", "pmat_"))
            given = PETSc.Options().getAll()
            self.update({name[len(prefix) :]: value for name, value in given.items() if name.startswith(starts)})

    @property
    def address_snes(self) -> bool:
        """Whether any of them is for the nonlinear solver."""
        return any(name.startswith(_ITERATION) for name in self)

    @property
    def address_ksp(self) -> bool:
        """Whether any of them is for the linear solver or its matrix."""
        return not all(name.startswith(_ITERATION) for name in self)

    @property
    def keep_newton(self) -> bool:
        """Whether SNES stays Newton's method, with one whole linear solve in an iteration."""
        composed = any(name.startswith(_ITERATION[1:]) for name in self)
        return self.get("snes_type", "newtonls") in ("newtonls", "newtontr", "ksponly") and not composed

    @property
    def only_watch_snes(self) -> bool:
        """Whether they say no more of SNES than when it has converged and what it prints."""
        harmless = re.compile(r"snes_(rtol|atol|monitor.*|converged_reason.*|view.*)")
        return all(harmless.fullmatch(name) for name in self if name.startswith(_ITERATION))

    def allowed_fraction(self, is_linear: bool) -> float:
        """Return the error, over the step's change, that a solve by SNES may leave, given how loose it is set."""
        rtol = float(self.get("snes_rtol", 1e-8))
        if self.get("snes_type") == "ksponly" or self.get("snes_convergence_test") == "skip":
            rtol = float(self.get("ksp_rtol", 1e-7)) if is_linear else 1.0
        return min(max(100 * rtol, STRICTEST_FRACTION), LOOSEST_FRACTION)

    def refuse_split_stages(self, V: Space) -> None:
        """Raise an error if the options split the unknown into more parts than it has."""
        parts = len(V) if len(V) > 1 else V[0].block_size
        for name, value in self.items():
            is_about_subspaces = name.endswith(("vanka_exclude_subspaces", "patch_exclude_subspaces"))
            if is_about_subspaces and any(int(field) >= len(V) for field in re.findall(r"\d+", str(value))):
                raise ValueError(f"{name} names the fields {value}, but u0 has {len(V)}. {ONE_STAGE}")
        for prefix in ("", "aux_", "assembled_"):
            if self.get(prefix + "pc_type") == "fieldsplit":
                lists = (
                    str(value)
                    for name, value in self.items()
                    if re.fullmatch(prefix + r"pc_fieldsplit_\d+_fields", name)
                )
                if parts == 1 or any(int(field) >= parts for text in lists for field in re.findall(r"\d+", text)):
                    raise ValueError(ONE_STAGE)
