"""What a user changes during a run reaches each new mesh, and no work is forgotten."""

from dataclasses import dataclass
from functools import cached_property

import h5py
import numpy as np
import pytest
from firedrake import *
from irksome import Dt
from support import *

from firedrake_dln import *

pytestmark = any_ranks


def bump(mesh):
    V, (x,) = FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)
    u, v, bc = Function(V).interpolate(exp(-400 * (x - 0.5) ** 2)), TestFunction(V), DirichletBC(V, 0.0, 1)
    F = Dt(u) * v * dx + 0.02 * inner(grad(u), grad(v)) * dx
    data = {"bc": bc, "dose": Function(V), "fields": [Function(V)], "total": Constant(0.0), "count": 0, "log": []}
    return TimeStepper(F, DLN(), *clock(0.01), u, bcs=bc, appctx=data)


def adaptive_mesh():
    return RemeshingStepper(bump, UnitIntervalMesh(8), 4)


def accumulate(stepper):
    data = stepper.appctx
    for field in (data["dose"], data["fields"][0], data.setdefault("late", Function(stepper.V))):
        field.assign(field + Constant(stepper.last_step) * stepper.u0)
    data["total"].assign(float(data["total"]) + stepper.last_step)
    data["count"] += 1
    data["log"].append(stepper.num_steps)


def test_appctx_outlasts_a_mesh():
    stepper = adaptive_mesh()
    assert integrate(stepper, 0.3, callbacks=accumulate).remeshes
    data = stepper.appctx
    doses = [assemble(field * dx) for field in (data["dose"], data["fields"][0], data["late"])]
    assert doses == pytest.approx([0.3 * sqrt(pi / 400)] * 3, rel=1e-3)  # Next to no mass has left.
    assert (float(data["total"]), data["count"], data["log"]) == (pytest.approx(0.3), 30, list(range(1, 31)))


class Thermostat:
    def __init__(self, V):
        self.integral, self.gains, self.heat, self.random = 0.0, {"rows": [[0]]}, Function(V), np.random.default_rng(1)
        self.action, self.first = lambda: None, True


def test_objects_of_the_users_own_outlast_a_mesh():
    def build(mesh):
        stepper = bump(mesh)
        stepper.appctx["thermostat"], stepper.draws = Thermostat(stepper.V), []
        return AdaptiveStepper(stepper, dtmax=0.01)

    def steer(stepper):
        own = stepper.appctx["thermostat"]
        own.integral += stepper.last_step
        own.gains["rows"][0][0] += 1
        own.heat.assign(own.heat + Constant(stepper.last_step))
        stepper.draws.append(own.random.random())
        if stepper.num_steps == 1:
            del own.first

    result = integrate(stepper := RemeshingStepper(build, UnitIntervalMesh(8), 4), 0.3, callbacks=steer)
    own = stepper.appctx["thermostat"]
    assert result.remeshes and not hasattr(own, "first") and own.gains == {"rows": [[result.steps]]}
    assert (own.integral, assemble(own.heat * dx)) == pytest.approx((0.3, 0.3))
    assert own.heat.function_space() == stepper.V
    assert stepper.draws == np.random.default_rng(1).random(result.steps).tolist()


@dataclass(slots=True)
class Slots:
    value: float


class Controller:
    def __init__(self, u):
        self.u, self.mode, self.records = u, None, []

    def mass(self):
        return assemble(self.u * dx)

    @cached_property
    def form(self):
        return self.u * dx


def heated(mesh):
    """The mass grows at the sum of three rates, which only a closure reads."""
    u, source, rates = Function(FunctionSpace(mesh, "CG", 1)), Constant(0.0), ([0.0], np.zeros(1), Slots(0.0))
    F = (Dt(u) - source) * TestFunction(u.function_space()) * dx
    data = {"list": rates[0], "array": rates[1], "slots": rates[2], "own": Controller(u), "view": u.dat.data_ro}

    def heat(_):
        source.assign(rates[0][0] + rates[1][0] + rates[2].value)

    return TimeStepper(F, DLN(), *clock(0.1), u, appctx=data, before_solve=heat)


def on_ever_new_meshes():
    return RemeshingStepper(heated, UnitIntervalMesh(4), remesher=lambda s: UnitIntervalMesh(5 + s.num_steps))


@pytest.mark.filterwarnings("error")
def test_closures_and_methods_see_the_changes_on_each_mesh():
    data = (stepper := on_ever_new_meshes()).appctx
    data["list"][0], data["array"][0], data["slots"].value, data["own"].mode = 1.0, 2.0, 4.0, data["own"].mass
    data["cycle"] = {"parent": data}
    integrate(stepper, 0.3, callbacks=lambda s: s.appctx["own"].records.append(s.u0.copy(deepcopy=True)))
    own = stepper.appctx["own"]
    assert own.mode() == pytest.approx(2.1) and stepper.appctx["cycle"]["parent"] is stepper.appctx
    assert [record.function_space().dim() for record in own.records] == [6, 7, 8]
    assert np.shares_memory(stepper.appctx["view"], stepper.u0.dat.data_ro) or not len(stepper.appctx["view"])


def test_form_of_the_old_mesh_stays_behind():
    stepper, masses = on_ever_new_meshes(), []
    stepper.appctx["list"][0] = 1.0
    with pytest.warns(RuntimeWarning, match="appctx.own.form belongs to the old mesh"):
        integrate(stepper, 0.3, callbacks=lambda s: masses.append(assemble(s.appctx["own"].form)))
    assert masses == pytest.approx([0.1, 0.2, 0.3])


def test_history_that_a_coarser_mesh_loses_gets_a_warning():
    stepper = adaptive_mesh()
    stepper.appctx["dose"].interpolate(stepper.u0 * sin(200 * SpatialCoordinate(stepper.mesh)[0]))
    with pytest.warns(RuntimeWarning, match="too coarse for the Function"):
        stepper.dt.assign(0.2)
        integrate(stepper, 8.0)


def test_change_to_the_solver_is_not_lost_in_silence():
    stepper = adaptive_mesh()
    stepper.solver.snes.setTolerances(rtol=1e-11)
    with pytest.warns(RuntimeWarning, match="Make the change in build"):
        integrate(stepper, 0.3)


WALLS = {
    "number": lambda s: 1.0,
    "Constant": lambda s: Constant(1.0),
    "formula": lambda s: cos(SpatialCoordinate(s.V.mesh())[0]),
    "appctx": lambda s: s.appctx["dose"].assign(1.0),
    "Function": lambda s: Function(s.V).assign(1.0),
}


def with_warm_wall(stepper, wall="number", T=0.3, **keywords):
    integrate(stepper, 0.05)
    stepper.appctx["bc"].set_value(WALLS[wall](stepper))
    stepper.restart()
    return integrate(stepper, T, **keywords)


@pytest.fixture(scope="module")
def mass_on_even_mesh():
    with_warm_wall(stepper := bump(UnitIntervalMesh(128)))
    return assemble(stepper.u0 * dx)


@pytest.mark.parametrize("wall", WALLS)
def test_new_boundary_data_outlast_a_mesh(wall, mass_on_even_mesh, recwarn):
    result = with_warm_wall(stepper := adaptive_mesh(), wall)
    assert result.remeshes[-1].time >= 0.05 and assemble(stepper.u0 * ds(1)) == pytest.approx(1)
    assert assemble(stepper.u0 * dx) == pytest.approx(mass_on_even_mesh, rel=1e-3)
    assert not recwarn


@one_rank
@pytest.mark.parametrize("wall", ["number", "formula"])
def test_new_boundary_data_outlast_a_resume(wall, mass_on_even_mesh, tmp_path):
    with_warm_wall(adaptive_mesh(), wall, 0.2, checkpoint=(path := tmp_path / "run.h5"))
    stepper = adaptive_mesh()
    if wall == "formula":
        with pytest.warns(RuntimeWarning, match="Set it as it was"):
            load_checkpoint(path, adaptive_mesh())
        stepper.appctx["bc"].set_value(WALLS[wall](stepper))
    integrate(stepper, 0.3, checkpoint=path, resume=True)
    assert assemble(stepper.u0 * dx) == pytest.approx(mass_on_even_mesh, rel=1e-3)


@pytest.mark.parametrize("control", [None, {"tol": 1e-2}], ids=["fixed", "controlled"])
def test_work_of_a_step_that_is_taken_again_counts(control):
    def front(mesh):
        V, (x,), (t, dt) = FunctionSpace(mesh, "CG", 1), SpatialCoordinate(mesh), clock(0.1)
        u = Function(V)

        def solve(step):  # A source that is switched on far from any fine cell.
            solves.append(step.t)
            return u.interpolate(step.u_old + Constant(step.dt * (step.t > 0.2)) * exp(-400 * (x - 0.5) ** 2))

        stepper = FilteredStepper(solve, DLN(), t, dt, u)
        return stepper if control is None else AdaptiveStepper(stepper, dtmax=0.1, estimate="paper", **control)

    solves = []
    result = integrate(stepper := RemeshingStepper(front, UnitIntervalMesh(8), 3), 0.5)
    assert result.remeshes and result.nonlinear_iterations.sum() == len(solves) > result.steps
    assert control is None or (stepper.num_attempts == len(solves) and result.rejections > 0)


def test_format_6_opens(mass_on_even_mesh, tmp_path):
    """The file holds the run with a warm wall at t = 0.2, with a dose of 2."""
    with h5py.File(ROOT / "tests" / "data" / "checkpoint_format_6.h5", "r") as file:
        assert file["firedrake_dln"].attrs["format_version"] == 6
    path = copy_of("checkpoint_format_6.h5", tmp_path)
    assert integrate(stepper := adaptive_mesh(), 0.3, checkpoint=path, resume=True).steps == 25
    assert assemble(stepper.u0 * dx) == pytest.approx(mass_on_even_mesh, rel=1e-3)
    assert assemble(stepper.appctx["dose"] * dx) == pytest.approx(2)


def test_homogenized_condition_can_be_restored_on_a_later_mesh():
    integrate(stepper := adaptive_mesh(), 0.02)
    stepper.appctx["bc"].set_value(1.0)
    stepper.appctx["bc"].homogenize()
    assert integrate(stepper, 0.3).remeshes and assemble(stepper.u0 * ds(1)) == 0
    stepper.appctx["bc"].restore()
    integrate(stepper, 0.31)
    assert assemble(stepper.u0 * ds(1)) == pytest.approx(1)


def test_condition_that_only_appctx_holds_outlasts_a_mesh():
    def build(mesh):
        stepper = bump(mesh)
        stepper.appctx["spare"] = [DirichletBC(stepper.V, 0.0, 2)]
        return stepper

    stepper = RemeshingStepper(build, UnitIntervalMesh(8), 4)
    stepper.appctx["spare"][0].set_value(3.0)
    assert integrate(stepper, 0.3).remeshes
    stepper.appctx["spare"][0].apply(field := Function(stepper.V))
    assert assemble(field * ds(2)) == pytest.approx(3)


@pytest.mark.parametrize("held", [lambda s: s.t, lambda s: s.appctx["total"]], ids=["t", "Constant"])
def test_change_of_an_earlier_meshs_variable_gets_a_warning(held, recwarn):
    variable = held(stepper := adaptive_mesh())
    assert integrate(stepper, 0.3).remeshes and not recwarn
    variable.assign(7.0)
    with pytest.warns(RuntimeWarning, match="earlier mesh"):
        stepper.advance()


@one_rank
def test_resume_tells_what_it_replaces_and_what_it_lacks(tmp_path):
    def resumed(stepper):
        integrate(stepper, float(first.t), checkpoint=path, resume=True)
        return float(stepper.appctx["total"])

    first, second, path = adaptive_mesh(), adaptive_mesh(), tmp_path / "run.h5"
    integrate(first, 0.03, callbacks=accumulate, checkpoint=path)
    first.appctx["total"].assign(5.0)
    assert resumed(first) == 5  # It stands where the file does, so the change is the later one.
    second.appctx["total"].assign(6.0)
    lacks = pytest.warns(RuntimeWarning, match="appctx.count, appctx.late, appctx.log")
    with lacks, pytest.warns(RuntimeWarning, match="has replaced"):
        assert resumed(second) == 5


@one_rank
def test_first_value_again_counts_as_a_change_and_a_rollback_warns(tmp_path):
    stepper, path = adaptive_mesh(), tmp_path / "run.h5"
    stepper.appctx["total"].assign(1.0)
    integrate(stepper, 0.01, checkpoint=path)
    stepper.appctx["total"].assign(0.0)
    integrate(stepper, 0.02, checkpoint=path, resume=True)
    assert float(stepper.appctx["total"]) == 0
    integrate(stepper, 0.03)
    stepper.appctx["dose"].assign(1.0)
    with pytest.warns(RuntimeWarning, match="has replaced"):
        load_checkpoint(path, stepper)


def test_view_and_time_follow_the_mesh():
    def build(mesh):
        V = FunctionSpace(mesh, "CG", 1)
        z, (t, dt) = Function(V * V), (Function(FunctionSpace(mesh, "R", 0), val=value) for value in (0.0, 0.1))
        return TimeStepper(inner(Dt(z) - as_vector([1, 2]), TestFunction(V * V)) * dx, DLN(), t, dt, z, appctx={"t": t})

    stepper = RemeshingStepper(build, UnitIntervalMesh(4), remesher=lambda s: UnitIntervalMesh(5 + s.num_steps))
    stepper.appctx["second"] = stepper.u0.sub(1)
    for _ in range(3):
        stepper.advance()
        stepper.t += stepper.dt
    assert (assemble(stepper.appctx["second"] * dx), float(stepper.appctx["t"])) == pytest.approx((0.6, 0.3))


def test_change_on_a_mesh_of_points_is_not_lost_in_silence():
    def build(mesh):
        stepper = heated(mesh)
        stepper.appctx["rates"] = Function(FunctionSpace(VertexOnlyMesh(mesh, [[0.3]]), "DG", 0))
        return stepper

    stepper = RemeshingStepper(build, UnitIntervalMesh(4), remesher=lambda s: UnitIntervalMesh(5))
    stepper.appctx["rates"].assign(1.0)
    with pytest.warns(RuntimeWarning, match="VertexOnlyMesh"):
        stepper.advance()
