"""A step with thermal noise over one without."""

from functools import partial

from coarsening import EPSILON, random_start
from firedrake import *
from measure import finding, interleaved, seconds
from pfhub_1b_spinodal import spinodal
from step_costs import stepping

from firedrake_dln import AllenCahn, CahnHilliard, Langevin, TimeStepper, integrate


def allen_cahn(is_noisy: bool) -> tuple[Function, Form]:
    """The paper's coarsening problem."""
    u = random_start(100)
    return u, AllenCahn(u, EPSILON, temperature=1e-4 * is_noisy).form


def cahn_hilliard(is_noisy: bool) -> tuple[Function, Form]:
    """PFHub 1b."""
    z, _ = spinodal(64)
    keywords = {"mobility": 5, "potential": lambda c: 5 * (c - 0.3) ** 2 * (0.7 - c) ** 2}
    return z, CahnHilliard(z, sqrt(2), temperature=1e-3 * is_noisy, **keywords).form


def noise() -> None:
    """Steps of Langevin() with and without noise, once the phases have separated."""
    for build, step in ((allen_cahn, 0.2), (allen_cahn, 1 / 7), (cahn_hilliard, 0.2)):
        actions = {}
        for name in ("quiet", "noisy"):
            u, F = build(name == "noisy")
            integrate(stepper := TimeStepper(F, Langevin(), Constant(0.0), Constant(step), u), 60 * step)
            actions[name] = partial(seconds, stepping(stepper, 15))
        ratios = [row["noisy"] / row["quiet"] for row in interleaved(actions)]
        finding(f"{build.__name__} at dt = {step:.3g}: a noisy step over a quiet one", ratios, at_most=1.5)
