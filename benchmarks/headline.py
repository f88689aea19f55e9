"""Time to a given error on five problems, against the peers that tuning.py has found best."""

import json
from statistics import median

from entrants import Entrant, Irksome, Ours, PetscTs, Run, time_to, timed
from matplotlib.figure import Figure
from measure import ROUNDS, finding, interleaved
from problems import PROBLEMS, Problem, allen_cahn
from tuning import TUNED, calibrated, reference_for

#: By problem and error, the target against the best peer. The others have the last one.
TARGETS, TARGET = {("allen_cahn", 1e-3): 1.2, ("allen_cahn", 1e-5): 1.0}, 1.5
#: A peer is timed in every round if it has come within this factor of the best one.
CLOSE = 1.3
#: The longest step, to 2%, at which the midpoint rule with exact solves has an error below 1e-3.
DEFAULT_IRKSOME_STEP = 0.0915


def entrants_of(tuned: dict) -> dict[str, tuple[Entrant, list[float]]]:
    """Return each peer with its settings, the fastest first."""
    peers = sorted((name for name in tuned if name != "ours"), key=lambda name: tuned[name]["seconds"])
    kinds = {name: Irksome if name == "Irksome" else PetscTs for name in peers}
    return {name: (kinds[name](tuned[name]["options"]), tuned[name]["settings"]) for name in peers}


def race(name: str, problem: Problem, tuned: dict) -> dict[str, list[Run]]:
    """Note the ratios of one problem, and return each entrant's runs."""
    reference, curves = reference_for(problem, min(map(float, tuned))), {}
    for key, of_error in tuned.items():
        error, peers = float(key), entrants_of(of_error)
        own = calibrated(Ours(), problem, reference, error, of_error["ours"]["settings"][0], float("inf"))[1]
        fastest = min((of_error[peer]["seconds"] for peer in peers), default=0.0)
        rivals = [peer for peer in peers if of_error[peer]["seconds"] < CLOSE * fastest]
        shown = ["Irksome"] if (name, error) == ("allen_cahn", 1e-3) and "Irksome" in peers else []
        entrants, rounds = {"ours": (Ours(), own), **peers}, []
        for number in range(ROUNDS):
            taking_part = ["ours", *rivals, *shown] if number else entrants
            runs = {
                who: [timed(entrants[who][0], problem, s, reference) for s in entrants[who][1]] for who in taking_part
            }
            rounds.append({who: time_to(error, its_runs) for who, its_runs in runs.items()})
            for who, its_runs in runs.items():
                curves.setdefault(entrants[who][0].name, []).extend(its_runs)
        for who, (entrant, settings) in entrants.items():
            seconds = median(row[who] for row in rounds if who in row)
            print(f"{name} to {error:g}: {entrant.name} at {settings} takes {seconds:.2f} s", flush=True)
        if rivals:
            ratios = [min(row[peer] for peer in rivals) / row["ours"] for row in rounds]
            label = f"{name} to {error:g}: times faster than {entrants[rivals[0]][0].name}"
            finding(label, ratios, at_least=TARGETS.get((name, error), TARGET))
        for peer in shown:
            ratios = [row[peer] / row["ours"] for row in rounds]
            finding(f"{name} to {error:g}: times faster than {entrants[peer][0].name}", ratios, at_least=3)
    return curves


def irksome_defaults() -> None:
    """Allen-Cahn against Irksome's midpoint rule with no options, which is slow enough to stand apart."""
    problem, tuned = allen_cahn(), json.loads(TUNED.read_text(encoding="utf-8"))["allen_cahn"]["0.001"]
    reference, peer = reference_for(problem, 1e-3), Irksome({"method": "GaussLegendre(1)"})
    own = calibrated(Ours(), problem, reference, 1e-3, tuned["ours"]["settings"][0], float("inf"))[1]
    measures = {
        "ours": lambda: time_to(1e-3, [timed(Ours(), problem, setting, reference) for setting in own]),
        "peer": lambda: time_to(1e-3, [timed(peer, problem, DEFAULT_IRKSOME_STEP, reference)]),
    }
    ratios = [row["peer"] / row["ours"] for row in interleaved(measures)]
    finding("allen_cahn to 0.001: times faster than Irksome with no options", ratios)


def headline() -> None:
    """Five problems against tuned PETSc TS and Irksome, with the work-precision picture."""
    tuned, figure = json.loads(TUNED.read_text(encoding="utf-8")), Figure(figsize=(11, 6.5), layout="constrained")
    *panels, spare = figure.subplots(2, 3).flat
    spare.set_visible(False)
    for build, axes in zip(PROBLEMS, panels, strict=True):
        for name, runs in race(build.__name__, build(), tuned[build.__name__]).items():
            by_steps = {run.steps: [r for r in runs if r.steps == run.steps] for run in runs if run.steps}
            points = sorted((same[0].error, median(r.seconds for r in same)) for same in by_steps.values())
            kind = next(n for n, word in enumerate(("Variable", "TS BDF", "ARKIMEX", "Irksome")) if word in name)
            axes.loglog(*zip(*points, strict=True), "s--" if kind else "o-", color=f"C{kind}", label=name)
        for error in tuned[build.__name__]:
            axes.axvline(float(error), color="grey", linewidth=0.5)
        axes.set(title=build.__doc__.rstrip("."), xlabel="error", ylabel="seconds")
        axes.tick_params(which="minor", labelsize="xx-small")
        axes.legend(fontsize="small")
    figure.savefig("work_precision.png", dpi=100)
