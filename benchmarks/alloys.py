"""What a table, a simplex and the remapping of grains cost."""

import json
import runpy
import sys
import tempfile
from functools import partial
from pathlib import Path
from time import process_time
from unittest.mock import patch

sys.path.insert(1, str(Path(__file__).parents[1] / "examples"))

import numpy as np  # noqa: E402
from audits import processor_time  # noqa: E402
from firedrake import *  # noqa: E402
from irksome import Dt  # noqa: E402
from measure import finding, in_own_process, interleaved, seconds  # noqa: E402
from step_costs import stepping  # noqa: E402

from firedrake_dln import *  # noqa: E402


def worker(is_table: bool) -> None:
    """Print the time to the fifth step of Allen-Cahn with a logarithmic potential, and that of a later step."""
    V = FunctionSpace(UnitSquareMesh(64, 64), "CG", 2)
    (x, y), knots = SpatialCoordinate(V.mesh()), np.linspace(0.01, 0.99, 100)
    u = Function(V).interpolate(0.5 + 0.2 * cos(9 * x) * cos(7 * y))

    def formula(c: Function, log: object = ln) -> object:
        return c * log(c) + (1 - c) * log(1 - c) + 2.5 * c * (1 - c)

    start, potential = processor_time(), Tabulated(knots, formula(knots, np.log)) if is_table else formula
    F = AllenCahn(u, 0.02, potential=potential).form
    stepper = AdaptiveStepper(TimeStepper(F, VariableOrder(), Constant(0.0), Constant(0.01), u))
    integrate(stepper, 20.0, callbacks=lambda s: s.num_steps == 5)
    middle, steps = processor_time(), integrate(stepper, 20.0).steps
    print(json.dumps({"cold start": middle - start, "step": (processor_time() - middle) / steps}))


def table() -> None:
    """A potential with 100 knots over its formula, with an empty compiler cache."""

    def cold(is_table: bool) -> dict[str, float]:
        with tempfile.TemporaryDirectory() as folder:
            names = ("PYOP2_CACHE_DIR", "FIREDRAKE_TSFC_KERNEL_CACHE_DIR", "XDG_CACHE_HOME")
            return in_own_process(__file__, [is_table], environment={name: f"{folder}/{name}" for name in names})

    rounds = interleaved({"table": partial(cold, True), "formula": partial(cold, False)})
    for key in ("cold start", "step"):
        finding(f"a table over a formula: {key}", [r["table"][key] / r["formula"][key] for r in rounds], at_most=2)


def simplex() -> None:
    """Fixed steps of a junction on the simplex, over those with a smooth energy and no constraint."""
    mesh, epsilon, lumped = UnitSquareMesh(96, 96, quadrilateral=True), 0.03, dx(scheme="KMV", degree=1)
    upper, right = (
        (1 + sin(max_value(-pi / 2, min_value(pi / 2, (z - 0.5) / epsilon)))) / 2 for z in SpatialCoordinate(mesh)
    )
    for count in (3, 10):
        V, actions = VectorFunctionSpace(mesh, "CG", 1, dim=count), {}
        for name, bounds in (("free", None), ("simplex", Simplex())):
            parts = [upper, (1 - upper) * right, (1 - upper) * (1 - right), *[0] * (count - 3)]
            phi, v = Function(V).interpolate(as_vector(parts)), TestFunction(V)
            squares = inner(phi, phi)
            wells = (1 - squares) / 2 if bounds else 3 * squares**2 - 2 * squares - 2 * sum(p**4 for p in phi)
            energy = FreeEnergy(epsilon**2 / 2 * inner(grad(phi), grad(phi)) * dx, wells * lumped)
            F = inner(Dt(phi), v) * lumped + energy.variation(phi, v)
            integrate(stepper := TimeStepper(F, VariableOrder(), Constant(0.0), Constant(0.3), phi, bounds=bounds), 3.0)
            actions[name] = partial(seconds, stepping(stepper, 8))
        ratios = [row["simplex"] / row["free"] for row in interleaved(actions)]
        finding(f"{count} phases: a step on the simplex over a free one", ratios, at_most=2.5)


def grains() -> None:
    """The share of Grains in the run of examples/polycrystal.py. The two take turns in every step."""
    spent, call, start = [], Grains.__call__, process_time()

    def timed(self: Grains, stepper: AdaptiveStepper) -> None:
        before = process_time()
        call(self, stepper)
        spent.append(process_time() - before)

    with patch.object(Grains, "__call__", timed), patch.object(sys, "argv", ["polycrystal"]):
        runpy.run_path(str(Path(__file__).parents[1] / "examples" / "polycrystal.py"))
    finding("200 grains: the share of Grains in the run", sum(spent) / (process_time() - start), at_most=0.1)


if __name__ == "__main__":
    worker(*json.loads(sys.argv[1]))
