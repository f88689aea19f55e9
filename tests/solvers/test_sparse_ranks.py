"""On three ranks, one of which owns no boundary or no cell, a run equals that of each rank by itself."""

import pytest
import sweep_models as models
from firedrake import *
from support import *

from firedrake_dln import *
from firedrake_dln.solvers.preconditioners.base import SMALL

pytestmark = [any_ranks, three_ranks]
few_cells = pytest.mark.parametrize("cells", [2, 9], ids=["no cell", "no boundary"])


def stepper_on(comm, build, scheme, cells):
    setting = models.Setting(cells, 1, 2, "moving", comm=comm)
    model = build(setting)
    return TimeStepper(model.F, scheme(), setting.t, setting.dt.assign(0.02), model.u, **model.keywords)


def moments(u):
    return [assemble(part * SpatialCoordinate(part.function_space().mesh())[0] ** 2 * dx) for part in u.subfunctions]


@acceptance(but=["cahn_hilliard-ModifiedDLN-blocks-no boundary"])
@few_cells
@pytest.mark.parametrize("small", [0, 10**9], ids=["blocks", "factors"])
@pytest.mark.parametrize(
    ("build", "scheme"),
    [
        (models.allen_cahn, SAVDLN),
        (models.bounded, ModifiedDLN),
        (models.cahn_hilliard, ModifiedDLN),
        (models.mass_keeping, SAVDLN),
    ],
)
def test_fixed_steps(build, scheme, small, cells, monkeypatch):
    monkeypatch.setitem(SMALL, 1, small)
    shared, alone = (stepper_on(comm, build, scheme, cells) for comm in (COMM_WORLD, COMM_SELF))
    for stepper in (shared, alone):
        march(stepper, uneven(5, 0.3))
    assert moments(shared.u0) == pytest.approx(moments(alone.u0), rel=1e-7)


@acceptance
@few_cells
def test_step_control_with_both_runs_and_a_checkpoint(cells, tmp_path):
    def both(comm):
        return RichardsonStepper(AdaptiveStepper(stepper_on(comm, models.allen_cahn, ModifiedDLN, cells), 1e-4))

    shared, alone, path = both(COMM_WORLD), both(COMM_SELF), tmp_path / "run.h5"
    integrate(both(COMM_WORLD), 0.5, checkpoint=path, callbacks=lambda s: s.num_steps == 3)
    assert integrate(shared, 0.5, checkpoint=path, resume=True).steps == integrate(alone, 0.5).steps
    assert shared.global_error == pytest.approx(alone.global_error, rel=0.05)
    assert moments(shared.extrapolated()) == pytest.approx(moments(alone.extrapolated()), abs=alone.global_error / 10)


def test_remeshing_from_two_cells():
    def build(mesh):
        (x,) = SpatialCoordinate(mesh)
        u = Function(FunctionSpace(mesh, "CG", 2)).interpolate(tanh(30 * (x - 0.3)))
        return TimeStepper(AllenCahn(u, Constant(0.02), Constant(0.1)).form, ModifiedDLN(), *clock(0.5), u)

    shared, alone = (RemeshingStepper(build, UnitIntervalMesh(2, comm=comm), 6) for comm in (COMM_WORLD, COMM_SELF))
    remeshes = [[remesh[:2] for remesh in integrate(stepper, 30.0).remeshes] for stepper in (shared, alone)]
    assert remeshes[0] == remeshes[1] != []
    assert moments(shared.u0) == pytest.approx(moments(alone.u0), rel=1e-7)
