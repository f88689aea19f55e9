"""What the paper's two convergence experiments share: error norms, step sequences, tables and plots."""

import argparse
import csv
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from firedrake import *
from firedrake.assemble import get_assembler
from matplotlib.figure import Figure

from firedrake_dln import SAVDLN, AdaptiveStepper, ConvexSplittingDLN, ModifiedDLN, TimeStepper, integrate
from helpers.flags import parse
from helpers.pictures import report, save

THETAS = {"2/3": 2 / 3, "2/sqrt(5)": 2 / sqrt(5), "1": 1.0}
SCHEMES = {
    "modified": ModifiedDLN,
    "sav": lambda theta: SAVDLN(theta, shift=0, relaxation=0),
    "convex": ConvexSplittingDLN,
}
NORMS = ("max_l2", "l2_l2", "l2_h1")


@dataclass
class Problem:
    """An equation on one mesh, with its exact solution."""

    F: Any
    t: Constant
    u: Function
    bcs: DirichletBC
    exact: Any
    end_time: float
    h1_is_seminorm: bool = False


@dataclass
class Study:
    """A sequence of runs. The first ``quick`` resolutions run by default."""

    problem: Callable[[float], Problem]
    steps: Callable[[float, float], Sequence[float]]
    resolutions: Sequence[float]
    quick: int
    #: Turns a resolution into the step or mesh size against which the order is fitted.
    size: Callable[[float], float] = float


@dataclass
class Experiment:
    """One of the paper's problems, with all its studies."""

    name: str
    studies: dict[str, Study]
    adaptive_problem: Callable[[], Problem]
    #: For each scheme. The paper's estimate misses an extrapolation's error, so a scheme with one needs a tighter one.
    tolerances: dict[str, float]


def constant_steps(k: float, T: float) -> list[float]:
    """Steps of size k."""
    return [k] * round(T / k)


def alternating_steps(k: float, T: float) -> list[float]:
    """Steps k, 2k, k, …, of which the last is cut to end at T."""
    times = np.cumsum(np.resize([k, 2 * k], round(T / k)))
    return np.diff([0, *times[times < T - k / 100], T]).tolist()


def random_steps(k: float, T: float) -> list[float]:
    """Seeded steps, uniform in [k, 2k] and then scaled a little to end at T."""
    steps = np.random.default_rng(0).uniform(k, 2 * k, round(T / (1.5 * k)))
    return (steps * T / steps.sum()).tolist()


@dataclass
class Errors:
    """The paper's three norms, summed up level by level."""

    problem: Problem
    rows: list[tuple[float, float, float]] = field(default_factory=list)

    def __post_init__(self) -> None:
        error = self.problem.u - self.problem.exact
        measure = dx(degree=2 * self.problem.u.ufl_element().degree() + 4)
        self._squares = [get_assembler(inner(e, e) * measure) for e in (error, grad(error))]

    def add(self, step: float) -> None:
        """Measure the level that a step of this size has just reached."""
        self.rows.append((step, *(float(square.assemble()) for square in self._squares)))

    def norms(self) -> dict[str, float]:
        """The largest L² error, and the L² and H¹ errors in the ℓ² norm over time."""
        steps, l2, seminorm = np.transpose(self.rows)
        h1 = seminorm if self.problem.h1_is_seminorm else l2 + seminorm
        return dict(zip(NORMS, np.sqrt([l2.max(), steps @ l2, steps @ h1]).tolist(), strict=True))


def started(problem: Problem, method: Any, first_step: float) -> tuple[Any, Errors]:
    """Return a stepper whose first two levels are exact, as in the paper."""
    t, u, errors = problem.t, problem.u, Errors(problem)
    t.assign(0.0)
    previous = u.interpolate(problem.exact).copy(deepcopy=True)
    errors.add(0.0)
    t.assign(first_step)
    u.interpolate(problem.exact)
    errors.add(0.0)  # The paper's sums over time begin with the first computed level.
    stepper = TimeStepper(problem.F, method, t, Constant(first_step), u, bcs=problem.bcs)
    stepper.set_history(previous, first_step)
    return stepper, errors


def run_steps(problem: Problem, method: Any, steps: Sequence[float]) -> dict[str, float]:
    """Take the given steps, and return the errors."""
    stepper, errors = started(problem, method, steps[0])
    for step, time in zip(steps[1:], np.cumsum(steps)[1:], strict=True):
        stepper.dt.assign(step)
        stepper.advance()
        problem.t.assign(time)
        errors.add(step)
    return {**errors.norms(), "steps": len(steps), "rejections": 0, "solves": len(steps)}


def run_adaptive(problem: Problem, method: Any, tolerance: float) -> dict[str, float]:
    """Run with the paper's estimate and limits. ``solves`` includes the extra ones that judge a start."""
    stepper, errors = started(problem, method, 1e-3)
    stepper = AdaptiveStepper(stepper, tolerance, dtmin=1e-5, dtmax=0.1, estimate="paper")
    result = integrate(stepper, problem.end_time, callbacks=lambda s: errors.add(s.last_step), record_energy=False)
    return {**errors.norms(), "steps": result.steps, "rejections": result.rejections, "solves": stepper.num_attempts}


def run_study(study: Study, scheme: str, theta: str, resolution: float) -> dict[str, float]:
    """Run one row of a convergence table."""
    problem = study.problem(resolution)
    return run_steps(problem, SCHEMES[scheme](THETAS[theta]), study.steps(resolution, problem.end_time))


def fitted_order(study: Study, rows: dict[float, dict[str, float]]) -> float:
    """The slope of ``max_l2`` over the three finest rows."""
    sizes, errors = zip(
        *[(study.size(resolution), row["max_l2"]) for resolution, row in rows.items()][-3:], strict=True
    )
    return float(np.polyfit(np.log(sizes), np.log(errors), 1)[0])


def published(table: str, **keys: Any) -> dict[str, float]:
    """Return the figures of the paper's row with these keys, or nothing if it has no such row."""
    with (Path(__file__).parents[1] / "data" / f"published_{table}.csv").open(encoding="utf-8") as file:
        for row in csv.DictReader(file):
            if all(type(value)(row[key]) == value for key, value in keys.items()):
                return {name: float(row[name]) for name in (*NORMS, "steps", "rejections") if name in row}
    return {}


def print_row(*cells: str) -> None:
    """Print a line of a Markdown table."""
    report("| " + " | ".join(f"{cell:9}" for cell in cells) + " |")


def print_heading(title: str, *columns: str) -> None:
    """Start a table."""
    report(f"\n### {title}\n")
    print_row(*columns)
    print_row(*["-" * max(len(column), 9) for column in columns])


def beside(ours: dict[str, float], paper: dict[str, float]) -> list[str]:
    """Our norms, each followed by the paper's."""
    return [f"{row[name]:.2e}" if row else "" for name in NORMS for row in (ours, paper)]


_NORM_COLUMNS = [column for name in NORMS for column in (name, "paper")]


def convergence_table(experiment: Experiment, name: str, scheme: str, thetas: list[str], full: bool, axes: Any) -> None:
    """Print and plot one study of one scheme."""
    study = experiment.studies[name]
    print_heading(f"{experiment.name}, {name}, {scheme}", "θ", "resolution", *_NORM_COLUMNS, "order")
    for colour, theta in enumerate(thetas):
        rows, keys = {}, {"problem": experiment.name, "scheme": scheme, "study": name, "theta": theta}
        for resolution in study.resolutions if full else study.resolutions[: study.quick]:
            rows[resolution] = run_study(study, scheme, theta, resolution)
            paper = published("convergence", **keys, resolution=float(resolution))
            order = f"{fitted_order(study, rows):.2f}" if len(rows) > 1 else ""
            print_row(theta, f"{resolution:g}", *beside(rows[resolution], paper), order)
            if paper:
                axes.plot(study.size(resolution), paper["max_l2"], f"C{colour}o", fillstyle="none", markersize=9)
        sizes = [study.size(resolution) for resolution in rows]
        axes.loglog(
            sizes, [row["max_l2"] for row in rows.values()], f"C{colour}.-", label=f"θ = {theta}: order {order}"
        )
    axes.set(title=f"{name}, {scheme}", xlabel="h" if name == "space" else "k", ylabel="max_l2")
    axes.set_xticks(sizes, [f"{size:.2g}" for size in sizes])
    axes.set_xticks([], minor=True)
    axes.legend(fontsize="small")


def adaptive_table(experiment: Experiment, scheme: str, thetas: list[str], full: bool, axes: Any) -> None:
    """Print and plot the adaptive runs of one scheme, with 1,000 constant steps beside them."""
    tolerance = experiment.tolerances[scheme]
    title = f"{experiment.name}, adaptive at tolerance {tolerance:g}, {scheme}"
    print_heading(title, "θ", "stepping", *_NORM_COLUMNS, "steps/rejections", "paper", "solves")
    problem = experiment.adaptive_problem()
    for position, theta in enumerate(thetas):
        method = SCHEMES[scheme](THETAS[theta])
        rows = {"adaptive": run_adaptive(problem, method, tolerance)}
        if full or theta == thetas[-1]:
            rows["constant"] = run_steps(problem, method, constant_steps(problem.end_time / 1000, problem.end_time))
        for stepping, ours in rows.items():
            paper = published("adaptive", problem=experiment.name, scheme=scheme, theta=theta, stepping=stepping)
            counts = [f"{row['steps']:.0f}/{row['rejections']:.0f}" if row else "" for row in (ours, paper)]
            print_row(theta, stepping, *beside(ours, paper), *counts, str(ours["solves"]))
            if stepping == "adaptive":
                solves = ours["solves"], paper.get("steps", 0) + paper.get("rejections", 0)
                bars = axes.bar([position - 0.2, position + 0.2], solves, 0.4, color=["C0", "C7"])
    axes.set(title=f"adaptive, {scheme}", xlabel="θ", ylabel="solves")
    axes.set_xticks(range(len(thetas)), thetas)
    axes.legend(bars, ["ours", "paper"])


def main(experiment: Experiment, description: str) -> None:
    """Run the studies that the command line selects."""
    names = [*experiment.studies, "adaptive"]
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("--all", action="store_true", help="run every row, not only the coarse ones")
    parser.add_argument("--study", nargs="+", choices=names, default=names)
    parser.add_argument("--scheme", nargs="+", choices=experiment.tolerances, default=list(experiment.tolerances))
    parser.add_argument("--theta", nargs="+", choices=THETAS, default=list(THETAS))
    args = parse(parser, picture=f"{experiment.name}.png")
    figure = Figure(figsize=(3.6 * len(args.study), 0.4 + 3 * len(args.scheme)), layout="constrained")
    figure.suptitle(f"{experiment.name} (rings: the paper)")
    panels = figure.subplots(len(args.scheme), len(args.study), squeeze=False)
    for done, ((column, row), axes) in enumerate(np.ndenumerate(panels.T)):
        report(f"\n(table {done + 1} of {panels.size})")
        if args.study[column] == "adaptive":
            adaptive_table(experiment, args.scheme[row], args.theta, args.all, axes)
        else:
            convergence_table(experiment, args.study[column], args.scheme[row], args.theta, args.all, axes)
    save(figure, args.picture)
