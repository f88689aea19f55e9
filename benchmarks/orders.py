"""VariableOrder against PETSc's BDF of each order, against Irksome, and against modified DLN."""

from collections.abc import Callable
from functools import partial
from typing import Any

from contests import FinalField
from entrants import Run
from entrants import time_to as time_between_runs
from firedrake import *
from irksome import GaussLegendre
from matplotlib.figure import Figure
from measure import Entrant, finding
from peers import EXPERT, irksome_fixed, ours, petsc_ts
from pfhub_1b_spinodal import spinodal

from firedrake_dln import ModifiedDLN, VariableOrder


def curves(entrants: list[tuple[Entrant, list[float]]], build: Callable[[], Any], rounds: int = 2) -> None:
    """Run each entrant at each of its settings, in turn, so that a slow spell of the machine hits them alike."""
    for _ in range(rounds):
        for entrant, settings in entrants:
            for setting in settings:
                entrant.run(build, setting)
    for entrant, _ in entrants:
        runs = (
            f"{setting:g}: {error:.1e} in {time:.2f} s, {steps} steps"
            for setting, (time, error, steps) in entrant.runs.items()
        )
        print(f"{entrant.name}\n  " + "\n  ".join(runs), flush=True)


def time_to(error: float, entrant: Entrant) -> float:
    """Interpolate the time to an error between the runs. Beyond the most accurate one it is infinite."""
    return time_between_runs(error, (Run(*run) for run in entrant.runs.values()))


def variable_order(cells: int = 100) -> None:
    """The Allen-Cahn benchmark at each error from 1e-2 to 1e-6."""
    exact = {"ts_type": "bdf", "ts_bdf_order": 5, "ksp_rtol": 1e-6, "snes_type": "newtonls", "snes_rtol": 1e-6}
    petsc_ts(exact)(reference := FinalField(cells), 1e-10)
    build, own = partial(FinalField, cells, reference), Entrant("VariableOrder()", ours(VariableOrder(), "rtol"), 0, 1)
    tolerances = {
        2: [1e-3, 1e-4],
        3: [3e-3, 1e-3, 1e-4, 1e-5],
        4: [3e-3, 1e-3, 1e-4, 1e-5],
        5: [3e-3, 3e-4, 2e-5, 1e-6, 5e-8],
    }
    peers = [
        (
            Entrant(
                f"PETSc TS BDF{q}",
                petsc_ts({"ts_type": "bdf", "ts_bdf_order": q, "ksp_rtol": 1e-2 if q < 5 else 3e-3}),
                0,
                1,
            ),
            settings,
        )
        for q, settings in tolerances.items()
    ]
    modified = Entrant("ModifiedDLN()", ours(ModifiedDLN(), "rtol"), 0, 1)
    irksome = [
        (Entrant("expert Irksome", irksome_fixed(GaussLegendre(1), EXPERT), 0.0945, 2), 2),
        (Entrant("default Irksome", irksome_fixed(GaussLegendre(1), None), 0.0915, 2), 50),
    ]
    entrants = [(own, [3e-2, 1e-2, 3e-3, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7]), *peers, (modified, [3e-3, 3e-4, 5e-5])]
    curves([*entrants, (irksome[0][0], [irksome[0][0].setting])], build)
    curves([(irksome[1][0], [irksome[1][0].setting])], build, rounds=1)
    for error in (1e-2, 1e-3, 1e-4, 1e-5, 1e-6):
        best = min(time_to(error, peer) for peer, _ in peers)
        finding(f"Allen-Cahn to {error:g}: times faster than the best PETSc TS", best / time_to(error, own), at_least=1)
    finding("Allen-Cahn to 0.001: times faster than ModifiedDLN()", time_to(1e-3, modified) / time_to(1e-3, own))
    for peer, target in irksome:
        finding(
            f"Allen-Cahn to 0.001: times faster than {peer.name}", peer.seconds / time_to(1e-3, own), at_least=target
        )

    figure = Figure(figsize=(8, 4.2), layout="constrained")
    axes = figure.subplots()
    for entrant in (*(entrant for entrant, _ in entrants), *(peer for peer, _ in irksome)):
        times, errors, _ = zip(*entrant.runs.values(), strict=True)
        axes.loglog(errors, times, "o-" if entrant in (own, modified) else "s--", label=entrant.name)
    axes.set(xlabel="error", ylabel="seconds", title="Allen-Cahn")
    figure.legend(loc="outside right upper", fontsize="small")
    figure.savefig("variable_order.png", dpi=100)


class Spinodal:
    """PFHub 1b to t = 1,000. Its error is the relative L² distance of the concentration from a reference."""

    T, output = 1000.0, {}

    def __init__(self, reference: Any = None) -> None:
        (self.u, model), self.reference = spinodal(64), reference
        self.F = model.form

    def error(self) -> float:
        """Measure the finished run."""
        reference = Function(self.u.sub(0).function_space().collapse(), val=self.reference.u.dat[0].data_ro)
        return errornorm(reference, self.u.sub(0)) / norm(reference)


def variable_order_on_pfhub() -> None:
    """PFHub 1b to t = 1,000, at a field error of 3e-4."""
    ours(VariableOrder(), "rtol")(reference := Spinodal(), 3e-7)
    own, modified = (Entrant(repr(m), ours(m, "rtol"), 0, 1) for m in (VariableOrder(), ModifiedDLN()))
    curves([(own, [4e-5, 1e-5]), (modified, [3e-5, 1e-5])], partial(Spinodal, reference), rounds=1)
    finding(
        "PFHub 1b to 1,000: times faster than ModifiedDLN()", time_to(3e-4, modified) / time_to(3e-4, own), at_least=1.8
    )
