"""The paper's first experiment: a travelling wave of the Allen-Cahn equation in 1D, with P2 elements."""

from firedrake import *
from helpers.studies import Experiment, Problem, Study, alternating_steps, constant_steps, main, random_steps

from firedrake_dln import AllenCahn

EPSILON = 0.01


def wave(h: float, T: float = 2.0) -> Problem:
    """The problem on [-2, 4], with cells of size h."""
    V = FunctionSpace(IntervalMesh(round(6 / h), -2, 4), "CG", 2)
    (x,) = SpatialCoordinate(V.mesh())
    t, u, speed = Constant(0.0), Function(V), 3 * EPSILON / sqrt(2)
    exact = (1 - tanh((x - speed * t) / (2 * sqrt(2) * EPSILON))) / 2
    return Problem(AllenCahn(u, EPSILON).form, t, u, DirichletBC(V, exact, "on_boundary"), exact, T)


# Each study ties the other resolution to its own, so that one kind of error shows.
WAVE = Experiment(
    name="wave_1d",
    studies={
        "time": Study(lambda k: wave(k**2), constant_steps, (0.04, 0.02, 0.01, 0.005), quick=2),
        "space": Study(wave, lambda h, T: constant_steps(h**2, T), (0.04, 0.02, 0.01, 0.005), quick=2),
        "alternating": Study(lambda k: wave(k**2), alternating_steps, (0.1, 0.05, 0.04, 0.02), quick=3),
        "random": Study(lambda k: wave(k**2), random_steps, (0.1, 0.05, 0.04, 0.02), quick=3),
    },
    adaptive_problem=lambda: wave(0.01, T=1.0),
    tolerances={"modified": 1e-6, "sav": 1e-7, "convex": 1e-7},
)

if __name__ == "__main__":
    main(WAVE, __doc__)
