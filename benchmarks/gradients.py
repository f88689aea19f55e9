"""The cost of taping, replaying and differentiating a run, in untaped runs, and beside Irksome."""

from typing import Any

from firedrake import *
from firedrake.adjoint import Control, ReducedFunctional, continue_annotation, pause_annotation, set_working_tape
from irksome import GaussLegendre
from measure import fastest, finding, seconds

from firedrake_dln import AllenCahn, CahnHilliard, ModifiedDLN, TimeStepper, integrate


class Separation:
    """Smooth data that separate. The controls are the start value and the width of the interfaces."""

    def __init__(self, fields: int, unknowns: int, method: Any, steps: int, **keywords: Any) -> None:
        cells = round((unknowns / fields) ** 0.5 / 2)
        mesh = SquareMesh(cells, cells, cells / 16)
        V, (x, y) = FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)
        self.start = Function(V if fields == 1 else V * V)
        self.start.subfunctions[0].interpolate(0.5 * cos(7 * x + sin(3 * y)) * cos(6 * y))
        self.u, self.epsilon = Function(self.start), Function(FunctionSpace(mesh, "R", 0), val=0.06)
        self.form = (
            AllenCahn(self.u, self.epsilon) if fields == 1 else CahnHilliard(self.u, self.epsilon, mobility=0.01)
        ).form
        self.method, self.keywords, self.end = method, keywords, 0.05 * steps

    def run(self) -> Any:
        """Return the functional."""
        self.u.assign(self.start)
        stepper = TimeStepper(self.form, self.method, Constant(0.0), Constant(0.05), self.u, **self.keywords)
        integrate(stepper, self.end, record_energy=False)
        return assemble(split(self.u)[0] ** 4 * dx)

    def tape(self) -> None:
        """Run on a new tape."""
        with set_working_tape() as tape:
            continue_annotation()
            functional = self.run()
            pause_annotation()
        self.reduced = ReducedFunctional(functional, [Control(self.start), Control(self.epsilon)], tape=tape)

    def times(self, rounds: int) -> dict[str, float]:
        """Time each part. The first gradient of a tape also builds the adjoint's forms and its solver."""
        parts = {
            "run": self.run,
            "taped run": self.tape,
            "replay": lambda: self.reduced([self.start, self.epsilon]),
            "first gradient": lambda: self.reduced.derivative(),
            "gradient": lambda: self.reduced.derivative(),
        }
        return fastest(parts, rounds)


def gradients() -> None:
    """Allen-Cahn and Cahn-Hilliard at 5,000 and 100,000 unknowns: 40 even steps, and step control."""
    for fields, name in ((1, "Allen-Cahn"), (2, "Cahn-Hilliard")):
        for unknowns in (5_000, 100_000):
            label, times = f"{name}, {unknowns:,} unknowns", Separation(fields, unknowns, ModifiedDLN(), 40).times(2)
            for part, target in (("taped run", 2), ("replay", 2), ("first gradient", 4), ("gradient", 4)):
                finding(f"{label}: {part}, in runs", times[part] / times["run"], at_most=target)
            peer = Separation(fields, unknowns, GaussLegendre(1), steps := 40 if unknowns < 10_000 else 4)
            peer.tape()
            peer_time = min(seconds(peer.reduced.derivative) for _ in range(2)) * 40 / steps
            finding(f"{label}: gradient, times faster than Irksome's", peer_time / times["gradient"], at_least=10)
        times = Separation(fields, 5_000, ModifiedDLN(), 40, adaptive_parameters={"rtol": 1e-5, "tol": 0}).times(2)
        for part in ("taped run", "replay", "gradient"):
            finding(f"{name} under step control: {part}, in runs", times[part] / times["run"])
