"""The paper's second experiment: a manufactured solution of the Allen-Cahn equation in 2D."""

from firedrake import *
from helpers.studies import Experiment, Problem, Study, constant_steps, main, random_steps

from firedrake_dln import AllenCahn

EPSILON = 0.01


def manufactured(cells: int, T: float, degree: int = 2) -> Problem:
    """The problem on [0, 2π]²."""
    V = FunctionSpace(SquareMesh(cells, cells, 2 * pi), "CG", degree)
    x, y = SpatialCoordinate(V.mesh())
    t, u = Constant(0.0), Function(V)
    exact = 0.05 * exp(-0.1 * t) * sin(x) * sin(y)
    model = AllenCahn(u, EPSILON, source=(2 * EPSILON**2 - 1.1) * exact + exact**3)
    return Problem(model.form, t, u, DirichletBC(V, 0, "on_boundary"), exact, T, h1_is_seminorm=True)


def fine_in_space(_: float) -> Problem:
    """P5 on 18 cells a side has the time error of the paper's P2 on 500, with a hundredth of the unknowns."""
    return manufactured(18, T=4.0, degree=5)


MANUFACTURED = Experiment(
    name="manufactured_2d",
    studies={
        "time": Study(fine_in_space, constant_steps, (0.4, 0.2, 0.1, 0.05), quick=4),
        "space": Study(
            lambda cells: manufactured(cells, T=1.0),
            lambda _, T: constant_steps(0.01, T),
            (20, 40, 60, 80, 100),
            quick=2,
            size=lambda cells: 2 * pi / cells,
        ),
        # The paper's rows end at 0.1, where the slope has not settled yet.
        "random": Study(fine_in_space, random_steps, (0.4, 0.3, 0.2, 0.1, 0.05, 0.025, 0.0125), quick=7),
    },
    adaptive_problem=lambda: manufactured(50, T=1.0),
    tolerances={"modified": 1e-8, "sav": 1e-9},
)

if __name__ == "__main__":
    main(MANUFACTURED, __doc__)
