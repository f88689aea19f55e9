"""Timing, the search for an entrant's loosest setting, and the table of ratios."""

import gc
import json
import math
import os
import subprocess
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from statistics import median
from time import perf_counter
from typing import Any

from firedrake import COMM_WORLD, ConvergenceError
from firedrake.petsc import PETSc
from matplotlib.figure import Figure

#: The rounds of a comparison. In each, all entrants run in turn, so that a slow spell of the machine hits them alike.
ROUNDS = 5
#: What each benchmark found: a label, the figure, the target, and whether it is met.
FINDINGS: list[tuple[str, str, str, bool | None]] = []


def finding(
    label: str, values: float | list[float], *, at_least: float | None = None, at_most: float | None = None
) -> None:
    """Note a figure, or the median and the range of one for each round, beside its target if it has one."""
    value = median(values) if isinstance(values, list) else values
    text = f"{value:.3g}" + (f" ({min(values):.3g} to {max(values):.3g})" if isinstance(values, list) else "")
    if at_least is not None:
        FINDINGS.append((label, text, f"≥ {at_least:g}", value >= at_least))
    elif at_most is not None:
        FINDINGS.append((label, text, f"≤ {at_most:g}", value <= at_most))
    else:
        FINDINGS.append((label, text, "", None))


def seconds(action: Callable[[], Any]) -> float:
    """Time one call."""
    gc.collect()
    start = perf_counter()
    action()
    return perf_counter() - start


def megabytes(entry: str) -> float:
    """The ranks' total resident size, now (VmRSS) or at its peak (VmHWM). getrusage counts the parent too."""
    status = dict(line.split(":", 1) for line in Path("/proc/self/status").read_text(encoding="utf-8").splitlines())
    return COMM_WORLD.allreduce(int(status[entry].split()[0]) / 1024)


def in_own_process(script: str, arguments: list, ranks: int = 1, environment: dict | None = None) -> dict[str, float]:
    """Run a script that takes its arguments and prints its figures as JSON."""
    launcher = ["mpiexec", "-n", str(ranks)] if ranks > 1 else []
    # The child must not join this process's MPI session.
    inherited = {
        k: v for k, v in os.environ.items() if "ALLOW_RUN" in k or not k.startswith(("OMPI_", "PMIX_", "ORTE_"))
    }
    call = [*launcher, sys.executable, script, json.dumps(arguments)]
    return json.loads(
        subprocess.run(call, env=inherited | (environment or {}), check=True, stdout=subprocess.PIPE).stdout
    )


def interleaved(measures: Mapping[str, Callable[[], Any]]) -> list[dict[str, Any]]:
    """Take all measures in turn, in each of the rounds."""
    return [{name: measure() for name, measure in measures.items()} for _ in range(ROUNDS)]


def fastest(actions: Mapping[str, Callable[[], Any]], rounds: int = 3) -> dict[str, float]:
    """Time the actions in turn, so that a slow spell of the machine hits them alike, and keep each one's best."""
    times = [{name: seconds(action) for name, action in actions.items()} for _ in range(rounds)]
    return {name: min(row[name] for row in times) for name in actions}


@dataclass
class Entrant:
    """A solver with one knob, a step or a tolerance, on which its error depends like ``setting ** order``."""

    name: str
    #: Takes the problem and the setting, solves to the end, and returns the number of steps.
    solve: Callable[[Any, float], int]
    setting: float
    order: float
    #: The seconds, error and steps of each setting that was tried.
    runs: dict[float, tuple[float, float, int]] = field(default_factory=dict)

    @property
    def seconds(self) -> float:
        """The time at the chosen setting."""
        return self.runs[self.setting][0]

    def run(self, build: Callable[[], Any], setting: float) -> float:
        """Solve a fresh problem, and return the error. The time includes the construction of the stepper."""
        problem, steps = build(), []
        try:
            time = seconds(lambda: steps.append(self.solve(problem, setting)))
        except (ConvergenceError, PETSc.Error):  # A peer's solver may diverge at too loose a setting.
            self.runs[setting] = math.inf, math.inf, 0
        else:
            self.runs[setting] = min(time, self.runs.get(setting, [math.inf])[0]), problem.error(), steps[0]
        return self.runs[setting][1]

    def calibrate(self, build: Callable[[], Any], target: float) -> None:
        """Choose the loosest setting whose error is at most ``target``, to within about 5% of the work."""
        setting = self.setting
        for _ in range(8):
            error = self.run(build, setting)
            print(f"{self.name} at {setting:g}: error {error:.2e}", file=sys.stderr, flush=True)
            passed = max((s for s, run in self.runs.items() if run[1] <= target), default=0.0)
            failed = min((s for s in self.runs if s > passed), default=math.inf)
            if 0.88 * target <= error <= target or (passed and (failed / passed) ** self.order < 1.12):
                break
            setting *= min(max(0.96 * target / error, 0.25), 4) ** (1 / self.order)
            setting = float(f"{setting if passed < setting < failed else math.sqrt(passed * failed):.3g}")
        if not passed:
            raise RuntimeError(f"{self.name} reaches the error {target:g} at none of {sorted(self.runs)}.")
        self.setting = passed


def contest(
    title: str,
    entrants: list[Entrant],
    build: Callable[[], Any],
    target: float,
    picture: str,
    gains: tuple = (0.3, 1, 3),
    patience: float = 30,
) -> None:
    """Bring each entrant to the target error, time them side by side, and draw work against precision.

    The picture has ``gains`` times that error, for the entrants that take less than ``patience`` seconds.
    """
    print(f"\n### {title}\n", flush=True)
    for entrant in entrants:
        entrant.calibrate(build, target)
    for limit in (30, 15):  # A first run may have compiled, which only the slow ones do not feel.
        for entrant in (entrant for entrant in entrants if entrant.seconds < limit):
            entrant.run(build, entrant.setting)
    print("| entrant | setting | steps | error | seconds |\n|---|---|---|---|---|")
    figure = Figure(figsize=(9, 4.5), layout="constrained")
    axes = figure.subplots()
    for number, entrant in enumerate(entrants):
        time, error, steps = entrant.runs[entrant.setting]
        print(f"| {entrant.name} | {entrant.setting:g} | {steps} | {error:.1e} | {time:.2f} |", flush=True)
        shown = [entrant.setting * gain ** (1 / entrant.order) for gain in (gains if time < patience else [1])]
        for setting in set(shown) - set(entrant.runs):
            entrant.run(build, setting)
        times, errors, _ = zip(*(entrant.runs[setting] for setting in shown), strict=True)
        style = "o-" if "DLN" in entrant.name else "s--"
        axes.loglog(
            errors, times, style, color=f"C{number}", fillstyle="full" if number < 10 else "none", label=entrant.name
        )
    axes.axvline(target, color="grey", linewidth=0.5)
    axes.set(title=title, xlabel="error", ylabel="seconds")
    axes.tick_params(axis="x", which="minor", labelsize="x-small")
    figure.legend(loc="outside right upper", fontsize="small")
    figure.savefig(picture, dpi=100)
