"""Searches for each peer's best options, and writes them to tuned.json.

Its arguments name the problems, by default all. It varies one group of options at a time, and keeps a change
if that reaches the error sooner.
"""

import json
import math
import sys
from pathlib import Path

sys.path.insert(1, str(Path(__file__).parents[1] / "examples"))

from entrants import Entrant, Irksome, Ours, PetscTs, Run, time_to, timed  # noqa: E402
from firedrake import Function  # noqa: E402
from problems import PROBLEMS, Problem  # noqa: E402

TUNED = Path(__file__).with_name("tuned.json")
#: The errors at which the times are compared.
ERRORS = {"allen_cahn": (1e-3, 1e-5)}
#: A first candidate may take this many times as long as we do; that of a further peer this many times the best peer
#: so far; and a later candidate this many times the best of its peer.
FIRST_LIMIT, PEER_LIMIT, LIMIT = 8, 2.5, 1.2


def factors(package: str, lag: int) -> dict:
    """GMRES with lagged LU factors."""
    lagged = {"snes_lag_preconditioner": lag, "snes_lag_preconditioner_persists": True}
    return {"ksp_type": "gmres", "pc_type": "lu", "pc_factor_mat_solver_type": package, **lagged}


JACOBI, ILU = {"ksp_type": "cg", "pc_type": "jacobi"}, {"ksp_type": "gmres", "pc_type": "ilu"}
BY_BLOCKS = {
    **{"ksp_type": "gmres", "pc_type": "fieldsplit", "groups": [[0, 1], [2], [3], [4], [5]]},
    **{"fieldsplit_0_pc_type": "lu", "snes_lag_preconditioner": 10, "snes_lag_preconditioner_persists": True},
}
SCHUR = {
    **{"ksp_type": "gmres", "pc_type": "fieldsplit", "pc_fieldsplit_type": "schur"},
    **{"pc_fieldsplit_schur_precondition": "selfp", "snes_lag_preconditioner": 5},
    "snes_lag_preconditioner_persists": True,
    "fieldsplit_0": {"ksp_type": "preonly", "pc_type": "ilu"},
    "fieldsplit_1": {"ksp_type": "preonly", "pc_type": "lu"},
}
LINEAR_SOLVERS = {
    "allen_cahn": [JACOBI, {"ksp_type": "cg", "pc_type": "icc"}],
    "pfhub_1b": [factors("petsc", 10), factors("petsc", 30), ILU],
    "pfhub_2b": [BY_BLOCKS, ILU, factors("petsc", 30)],
    "brusselator": [ILU, factors("petsc", 20), {"ksp_type": "bcgs", "pc_type": "ilu"}],
    "navier_stokes": [SCHUR, factors("mumps", 20), factors("superlu_dist", 20)],
}
ONE_SOLVE, NEWTON = {"snes_type": "ksponly"}, {"snes_linesearch_type": "none", "snes_rtol": 1e-2}
#: IMEX needs the inverse of the mass matrix. Those of higher order begin with an explicit stage, which takes none.
IMEX = {"ts_type": "arkimex", "ts_arkimex_type": "l2", "ksp_rtol": 1e-5, **ONE_SOLVE}
IMPLICIT = {"ts_type": "arkimex", "ts_arkimex_fully_implicit": True, **NEWTON}


def choices(name: str) -> dict[str, tuple[type, list[list[dict]]]]:
    """For each peer, its class and the alternatives in each group of options. The search begins at the first ones."""
    linear, has_mass = LINEAR_SOLVERS[name], name in ("allen_cahn", "brusselator")
    orders = [{"ts_type": "bdf", "ts_bdf_order": order} for order in (4, 3, 5, 2)]
    tolerances, lags = [{"ksp_rtol": 1e-2}, {"ksp_rtol": 1e-3}], [{"lag": 20}, {"lag": 5}]
    stages = [*[IMEX] * has_mass, *({**IMPLICIT, "ksp_rtol": 1e-2, "ts_arkimex_type": kind} for kind in "43")]
    methods = [{"method": method} for method in ("GaussLegendre(1)", "BDF(3)", "GaussLegendre(2)")]
    kept = {"snes_lag_jacobian": 20, "snes_lag_jacobian_persists": True, "ksp_rtol": 1e-2, "mat_type": "aij"}
    newton = [{**kept, "snes_rtol": rtol, "snes_linesearch_type": "none"} for rtol in (1e-3, 1e-4)]
    for_irksome = [{"ksp_type": "gmres", **o, "snes_lag_preconditioner": 1} for o in linear if "groups" not in o]
    iterations = [ONE_SOLVE, NEWTON] if has_mass else [NEWTON, ONE_SOLVE]
    return {
        "BDF": (
            PetscTs,
            [
                linear,
                iterations,
                orders,
                tolerances,
                lags,
                [{"ts_atol": 1}, {"ts_atol": 0.01}],
            ],
        ),
        "ARKIMEX": (PetscTs, [stages, linear[:2], [{"ts_atol": 1}]]),
        "Irksome": (Irksome, [for_irksome, methods, newton]),
    }


def reference_for(problem: Problem, error: float) -> Function:
    """Return our solution at a far tighter tolerance. The peers converge to it, which checks it."""
    problem.reset()
    Ours()(problem, error * 3e-4)
    return problem.u.copy(deepcopy=True)


def calibrated(
    entrant: Entrant, problem: Problem, reference: Function, error: float, setting: float, limit: float
) -> tuple[float, list[float]]:
    """Return the time to an error, and the settings of the runs on either side of it."""
    runs: dict[float, Run] = {}
    for _ in range(6):
        runs[setting] = run = timed(entrant, problem, setting, reference, limit)
        passed, missed = ([s for s, r in runs.items() if (r.error <= error) == side] for side in (True, False))
        missed = [s for s in missed if math.isfinite(runs[s].error)]
        is_hopeless = run.error > error and run.seconds > limit / LIMIT and (len(runs) > 1 or math.isfinite(run.error))
        is_hopeless |= not math.isfinite(run.error) and len(runs) > 1
        if (passed and missed) or error / 1.5 < run.error <= error or is_hopeless:
            break
        wanted = error * (1.3 if run.error <= error else 0.7)
        factor = min(max(wanted / run.error, 1 / 30), 30) if math.isfinite(run.error) else 4
        setting = float(f"{setting * factor ** (1 / entrant.order):.2g}")
    around = [*sorted(passed, key=lambda s: -runs[s].error)[:1], *sorted(missed, key=lambda s: runs[s].error)[:1]]
    return time_to(error, runs.values()), around


def searched(
    kind: type, groups: list[list[dict]], problem: Problem, reference: Function, error: float, longest: float
) -> dict:
    """Return the best options that it finds, with their settings."""
    chosen, tried = [group[0] for group in groups], []
    best = {"seconds": math.inf, "settings": [problem.T / 150 if kind is Irksome else error / 30]}
    for n, group in enumerate(groups):
        for alternative in group:
            trial = [*chosen[:n], alternative, *chosen[n + 1 :]]
            if (options := {key: value for part in trial for key, value in part.items()}) in tried:
                continue
            tried.append(options)
            limit = min(longest, LIMIT * best["seconds"])
            seconds, settings = calibrated(kind(options), problem, reference, error, best["settings"][0], limit)
            print(f"  {seconds:.2f} s at {settings}: {alternative}", flush=True)
            if seconds < best["seconds"]:
                chosen, best = trial, {"seconds": round(seconds, 2), "settings": settings, "options": options}
    return best


if __name__ == "__main__":
    named = {build.__name__: build for build in PROBLEMS}
    for build in (named[name] for name in sys.argv[1:] or named):
        errors = ERRORS.get(build.__name__, (1e-3,))
        problem, found = build(), {}
        reference = reference_for(problem, min(errors))
        for error in errors:
            own, settings = calibrated(Ours(), problem, reference, error, error / 3, math.inf)
            found[str(error)] = peers = {"ours": {"settings": settings}}
            print(f"{build.__name__} to {error:g}: ours takes {own:.2f} s", flush=True)
            longest = FIRST_LIMIT * own
            for peer, (kind, groups) in choices(build.__name__).items():
                print(peer, flush=True)
                best = searched(kind, groups, problem, reference, error, longest)
                peers |= {peer: best} if math.isfinite(best["seconds"]) else {}
                longest = min(longest, max(PEER_LIMIT * best["seconds"], 2 * own))
        tuned = json.loads(TUNED.read_text(encoding="utf-8")) if TUNED.exists() else {}
        TUNED.write_text(json.dumps(tuned | {build.__name__: found}, indent=1) + "\n", encoding="utf-8")
