"""The paper's tables, through the example scripts that print them."""

import pytest
from coarsening import EPSILON, random_start
from firedrake import Constant
from helpers.studies import (
    NORMS,
    SCHEMES,
    THETAS,
    constant_steps,
    fitted_order,
    published,
    run_adaptive,
    run_steps,
    run_study,
)
from manufactured_solution import MANUFACTURED
from support import slow
from travelling_wave import WAVE

from firedrake_dln import SAVDLN, AdaptiveStepper, AllenCahn, ModifiedDLN, TimeStepper, integrate

EXPERIMENTS = {"wave": WAVE, "manufactured": MANUFACTURED}
PUBLISHED = [(scheme, theta) for scheme in ("modified", "sav") for theta in THETAS]


@pytest.mark.parametrize(("scheme", "theta"), PUBLISHED)
@pytest.mark.parametrize(
    ("problem", "study", "resolution"),
    [
        ("wave", "time", 0.04),
        ("wave", "space", 0.04),
        ("wave", "alternating", 0.1),
        ("wave", "alternating", 0.05),
        ("manufactured", "time", 0.4),
        *(slow("wave", study, resolution) for study in ("time", "space") for resolution in (0.02, 0.01)),
        *(slow("wave", "alternating", resolution) for resolution in (0.04, 0.02)),
        *(slow("manufactured", "time", resolution) for resolution in (0.2, 0.1, 0.05)),
    ],
)
def test_exact_rows(problem, study, resolution, scheme, theta):
    experiment = EXPERIMENTS[problem]
    ours = run_study(experiment.studies[study], scheme, theta, resolution)
    paper = published(
        "convergence", problem=experiment.name, scheme=scheme, study=study, theta=theta, resolution=resolution
    )
    assert {name: ours[name] for name in NORMS} == pytest.approx(paper, rel=0.02)


@pytest.mark.parametrize(
    ("problem", "study", "resolutions", "order", "scheme", "theta"),
    [
        ("wave", "random", (0.1, 0.05, 0.04), 2, "sav", "2/3"),
        ("wave", "alternating", (0.05, 0.04), 2, "convex", "2/sqrt(5)"),
        *(slow("wave", "random", (0.05, 0.04, 0.02), 2, scheme, theta) for scheme in SCHEMES for theta in THETAS),
        *(slow("manufactured", "space", (60, 80, 100), 3, *row) for row in PUBLISHED),
        *(slow("manufactured", "random", (0.05, 0.025, 0.0125), 2, *row) for row in PUBLISHED),
    ],
)
def test_orders(problem, study, resolutions, order, scheme, theta):
    study = EXPERIMENTS[problem].studies[study]
    rows = {resolution: run_study(study, scheme, theta, resolution) for resolution in resolutions}
    assert fitted_order(study, rows) == pytest.approx(order, abs=0.15)


def adaptive_solves(experiment, expected):
    problem, ours, theirs = experiment.adaptive_problem(), 0, 0
    for scheme, theta in PUBLISHED:
        row = run_adaptive(problem, SCHEMES[scheme](THETAS[theta]), experiment.tolerances[scheme])
        paper = published("adaptive", problem=experiment.name, scheme=scheme, theta=theta, stepping="adaptive")
        assert [row[name] for name in NORMS] == pytest.approx([(expected or paper)[name] for name in NORMS], rel=0.1)
        assert row["solves"] < paper["steps"] + paper["rejections"]
        ours, theirs = ours + row["solves"], theirs + paper["steps"] + paper["rejections"]
    return ours, theirs


def test_adaptive_wave():
    ours, theirs = adaptive_solves(WAVE, None)
    assert ours <= theirs / 4


@pytest.mark.slow
def test_all_adaptive_rows_take_a_quarter_of_the_papers_solves():
    constant = run_steps(MANUFACTURED.adaptive_problem(), SCHEMES["modified"](1), constant_steps(1e-3, 1))
    ours, theirs = map(sum, zip(adaptive_solves(WAVE, None), adaptive_solves(MANUFACTURED, constant), strict=True))
    assert theirs == 2842
    assert ours <= theirs / 4


def coarsen(method, cells, T, **keywords):
    u = random_start(cells)
    stepper = TimeStepper(AllenCahn(u, EPSILON).form, method, Constant(0.0), Constant(0.01), u)
    return integrate(AdaptiveStepper(stepper, tol=1e-6, dtmin=1e-5, **keywords), T)


@pytest.mark.parametrize(("cells", "T"), [(40, 40.0), slow(100, 320.0)])
def test_modified_dln_does_not_ring(cells, T):
    default, midpoint = (coarsen(method, cells, T, dtmax=0.5) for method in (ModifiedDLN(), ModifiedDLN(1)))
    assert default.rejections <= 0.05 * (default.steps + default.rejections)
    assert default.steps <= 1.5 * midpoint.steps


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scheme", "estimate", "steps"),
    [(ModifiedDLN, "full", 5794), (ModifiedDLN, "paper", 5794), (SAVDLN, "paper", 5896)],
)
def test_coarsening_takes_fewer_steps_than_the_paper(scheme, estimate, steps):
    result = coarsen(scheme(1), 100, 320.0, dtmax=0.1, estimate=estimate)
    assert result.steps < steps
    assert (result.energies[1:] - result.energies[:-1]).max() < 1e-9
