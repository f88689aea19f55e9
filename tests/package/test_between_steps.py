"""What a user does between steps has one effect under every wrapper, across a resume, on any ranks and on the tape.

The model is ``Dt(c u) = D u'' - k u + s(x) + a t`` with a wall at x = 0, so a Fourier series tells that effect.
"""

import dataclasses
import re
from collections.abc import Callable
from dataclasses import dataclass
from itertools import count

import numpy as np
import pytest
from firedrake import *
from firedrake.adjoint import Control, ReducedFunctional
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from irksome import Dt
from support import acceptance, any_ranks, slow, taping, values

from firedrake_dln import *

# Step control warns of a `t` that has leapt, since that is mostly a slip in the user's loop.
pytestmark = [any_ranks, pytest.mark.filterwarnings("error::RuntimeWarning", "ignore:t has moved")]
# A resumed program sets again what the checkpoint says that it lacks.
pytestmark += [pytest.mark.filterwarnings("ignore:The run that wrote")]
ANY_PARTITION = True
STEP, TOL, DTMAX, PAUSE, LAST = 0.02, 1e-4, 0.04, 0.1, 0.3
DIFFUSIVITY, DECAY, DRIFT, WIDTH = 0.02, 0.3, 0.2, 0.05
#: Each action that does anything moves a result by over ten times this share.
ACCURACY = 0.01
WAVES = (np.arange(4000) + 0.5) * np.pi


class Series:
    """The exact solution, as the wall's value plus sines. It has the user's data as attributes."""

    def __init__(self, diffusivity=DIFFUSIVITY, height=1.0):
        self.diffusivity, self.decay, self.drift, self.capacity = diffusivity, DECAY, DRIFT, 1.0
        self.t = self.wall = self.source = self.dose = 0.0
        self.modes = 2 * height * WIDTH * np.sqrt(np.pi) * np.exp(-((WAVES * WIDTH / 2) ** 2)) * np.sin(WAVES / 2)
        self.first, self.one = 1.0 * (WAVES < 2), 2 / WAVES

    def run(self, span):
        rates = (self.diffusivity * WAVES**2 + self.decay) / self.capacity
        slope = self.drift * self.one / self.capacity / rates
        force = self.source * self.first + (self.drift * self.t - self.decay * self.wall) * self.one
        level = (force / self.capacity - slope) / rates
        self.modes, self.t = level + slope * span + (self.modes - level) * np.exp(-rates * span), self.t + span

    def add(self, name, size):
        if name == "wall":
            self.modes = self.modes - size * self.one
        if name == "capacity":
            self.modes = (self.modes + self.wall * self.one) / (1 + size / self.capacity) - self.wall * self.one
        setattr(self, name, getattr(self, name) + (size * self.first if name == "modes" else size))

    def results(self):
        mean = self.modes @ (1 / WAVES)
        square = self.wall**2 + 2 * self.wall * mean + self.modes @ self.modes / 2
        return np.array([self.wall + mean, square, self.dose * 2 / np.pi, self.t])


@dataclass(frozen=True)
class Setting:
    """The wrappers, and how the run is driven."""

    method: type = DLN
    is_controlled: bool = False
    wrapper: str | None = None
    #: Whether the run stops and resumes just "before" or just "after" each action.
    resumes: str | None = None
    #: Whether `modify` asks for a new mesh after each action, before any step has seen that.
    modifies: bool = False
    #: How the scalar data are written.
    datum: str = "Constant"
    height: float = 1.0

    @property
    def has_meshes(self):
        return self.wrapper in ("levels", "indicator", "remesher")


def real(mesh, value):
    return Function(FunctionSpace(mesh, "R", 0)).assign(value)


def wave(mesh):
    return sin(pi / 2 * SpatialCoordinate(mesh)[0])


class Program:
    """A user's program. It reaches the data that `build` makes through `appctx`."""

    def __init__(self, setting, base=None, diffusivity=DIFFUSIVITY):
        self.setting, self.diffusivity, self.drift = setting, diffusivity, Constant(DRIFT)
        base, sizes = base or base_mesh(setting), count(49)
        if setting.wrapper in ("levels", "indicator"):
            indicator = self.moving_patch if setting.wrapper == "indicator" else None
            self.stepper = RemeshingStepper(self.build, base, 3, indicator=indicator)
        elif setting.wrapper == "remesher":
            self.stepper = RemeshingStepper(
                self.build, base, remesher=lambda s: UnitIntervalMesh(next(sizes)) if s.num_steps % 8 == 7 else None
            )
        else:
            self.stepper = RichardsonStepper(self.build(base)) if setting.wrapper else self.build(base)

    def moving_patch(self, u):
        """It calls for new meshes all along, which the solution itself does not."""
        (x,) = SpatialCoordinate(u.function_space().mesh())
        return conditional(
            cos(2 * pi * (x - Constant(0.1 * float(self.stepper.t if hasattr(self, "stepper") else 0)))) > 0.6, 1, 0.6
        )

    def build(self, mesh):
        setting, V, (x,) = self.setting, FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)
        datum = {"Constant": Constant, "Function": lambda value: real(mesh, value), "number": float}[setting.datum]
        u, v = Function(V).interpolate(Constant(setting.height) * exp(-(((x - 0.5) / WIDTH) ** 2))), TestFunction(V)
        t, dt = real(mesh, 0.0) if setting.datum == "Function" else Constant(0.0), datum(STEP)
        c, k, D, s = datum(1.0), datum(DECAY), real(mesh, self.diffusivity), Function(V)
        F = ((Dt(c * u) + k * u - s - self.drift * t) * v + D * u.dx(0) * v.dx(0)) * dx
        bc = DirichletBC(V, wall := datum(0.0), 1)
        data = {"capacity": c, "decay": k, "diffusivity": D, "source": s, "dose": Function(V), "wall": wall, "bc": bc}
        stepper = TimeStepper(F, setting.method(), t, dt, u, bcs=bc, appctx=data)
        return AdaptiveStepper(stepper, TOL, dtmax=DTMAX) if setting.is_controlled else stepper

    @property
    def mesh(self):
        return self.stepper.u0.function_space().mesh()

    def here(self, size):
        """A control has to be brought to the present mesh."""
        return real(self.mesh, size) if isinstance(size, Function) else Constant(size)

    def add_wave(self, function, size):
        function.interpolate(function + self.here(size) * wave(self.mesh))

    def add_number(self, datum, size):
        datum.assign(datum + self.here(size) if isinstance(size, Function) else float(datum) + size)

    def results(self):
        u, dose = self.stepper.u0, self.stepper.appctx["dose"]
        return [assemble(u * dx), assemble(u**2 * dx), assemble(dose * dx), float(self.stepper.t)]


def base_mesh(setting):
    return UnitIntervalMesh({"levels": 8, "indicator": 12}.get(setting.wrapper, 64))


@dataclass(frozen=True)
class Action:
    do: Callable
    #: The attribute of the series that grows by the action's size, and a size that has a clear effect.
    changes: str | None = None
    size: float = 0.0
    #: What a program must do again when it resumes: on a fixed "mesh", or "always".
    is_repeated: str | None = None
    #: What must hold of the result of the steps that follow.
    holds: Callable = lambda result, setting: True
    needs_control: bool = False
    #: If the action may be refused, the error must name this.
    refusal: str | None = None


def growing(name, size, add=Program.add_number):
    return Action(lambda p, size: add(p, p.stepper.appctx[name], size), name, size, "mesh")


def setting_of(name, value, **keywords):
    return Action(lambda p, _: setattr(p.stepper, name, value()), **keywords)


def takes_short_step(result, setting):
    return result.step_sizes[0] < 0.26 * STEP and (setting.is_controlled or np.allclose(result.step_sizes, STEP / 4))


def limit_of_steps(name, **keywords):
    keywords |= {"is_repeated": "always", "needs_control": True}
    return setting_of(name, lambda: STEP / 4, holds=lambda r, _: r.step_sizes.max() < 0.251 * STEP, **keywords)


ACTIONS = {
    "nothing": Action(lambda p, _: None),
    "restart": Action(lambda p, _: p.stepper.restart()),
    "edit": Action(lambda p, size: p.add_wave(p.stepper.u0, size), "modes", 0.2),
    "decay": growing("decay", 1.5),
    "capacity": growing("capacity", 0.5),
    "diffusivity": growing("diffusivity", 0.04),
    "source": growing("source", 0.5, Program.add_wave),
    "wall": growing("wall", 0.5),
    "dose": growing("dose", 0.5, Program.add_wave),
    "outer Constant": Action(lambda p, size: p.add_number(p.drift, size), "drift", 1.0, "always"),
    "set_value": Action(lambda p, size: p.stepper.appctx["bc"].set_value(p.here(size)), "wall", 0.5, "always"),
    "assign t": Action(lambda p, size: p.add_number(p.stepper.t, size), "t", 1.0),
    "replace t": Action(
        lambda p, size: setattr(p.stepper, "t", Constant(float(p.stepper.t) + size)), "t", 1.0, refusal="assign"
    ),
    "assign dt": Action(lambda p, _: p.stepper.dt.assign(STEP / 4), holds=takes_short_step),
    "replace dt": setting_of("dt", lambda: Constant(STEP / 4), holds=takes_short_step, refusal="assign"),
    "dt_max": limit_of_steps("dt_max"),
    "dtmax": limit_of_steps("dtmax", refusal="dt_max"),
    "tol": setting_of(
        "tol", lambda: TOL / 30, is_repeated="always", holds=lambda r, _: r.errors.max() <= TOL / 30, needs_control=True
    ),
}
#: The actions whose size can be a control.
DIFFERENTIABLE = ("edit", "decay", "capacity", "diffusivity", "source", "wall", "set_value")


@dataclass(frozen=True)
class Move:
    """An action, its share of the usual size, and whether the user calls `restart` after it."""

    name: str
    share: float = 1.0
    restarts: bool = False

    @property
    def action(self):
        return ACTIONS[self.name]

    @property
    def size(self):
        return self.share * self.action.size


def exact(moves, sizes=None, **keywords):
    series = Series(**keywords)
    for move, size in zip(moves, sizes or [move.size for move in moves], strict=True):
        series.run(PAUSE)
        if move.action.changes:
            series.add(move.action.changes, size)
    series.run(LAST)
    return series.results().tolist()


def resumed(program, done, path):
    """Stop, and go on in a new program, which sets again what the manual says that a checkpoint does not store."""
    save_checkpoint(path, program.stepper)
    program = Program(program.setting)
    if program.setting.has_meshes:
        load_checkpoint(path, program.stepper)
    for move in done:
        if move.action.is_repeated == "always" or (move.action.is_repeated and not program.setting.has_meshes):
            move.action.do(program, move.size)
    if not program.setting.has_meshes:
        load_checkpoint(path, program.stepper)
    return program


def played(program, moves, path=None, sizes=None, **keywords):
    """Return the program at its end, and the result of each stretch of steps."""
    setting, results = program.setting, [integrate(program.stepper, PAUSE, **keywords)]
    for n, move in enumerate(moves):
        program = resumed(program, moves[:n], path) if setting.resumes == "before" else program
        move.action.do(program, sizes[n] if sizes else move.size)
        if move.restarts:
            program.stepper.restart()
        if setting.modifies:
            program.stepper.modify(lambda u: None)
        program = resumed(program, moves[: n + 1], path) if setting.resumes == "after" else program
        end = float(program.stepper.t) + (PAUSE if n + 1 < len(moves) else LAST)
        results.append(integrate(program.stepper, end, **keywords))
        assert move.action.holds(results[-1], setting), f"{move.name} has had no effect"
    return program, results


def is_fair_refusal(error, setting, moves, is_taped=False):
    causes = [move.action.refusal for move in moves if move.action.refusal]
    names = {move.name for move in moves}
    causes += ["RichardsonStepper"] * (setting.wrapper == "Richardson" and "edit" in names)
    causes += ["under Dt"] * (is_taped and setting.has_meshes and "capacity" in names)
    return any(re.search(cause, str(error)) for cause in causes)


def check_effect(setting, moves, path):
    try:
        program, _ = played(Program(setting), moves, path / "run.h5")
    except (AttributeError, TypeError, ValueError) as error:
        if not is_fair_refusal(error, setting, moves):
            raise
        return
    assert program.results() == pytest.approx(exact(moves), rel=ACCURACY, abs=1e-12)


def check_tape(setting, moves):
    """The controls are the diffusivity and the size of each move that can be one."""
    base, chosen = base_mesh(setting), [n for n, move in enumerate(moves) if move.name in DIFFERENTIABLE]
    start = np.array([DIFFUSIVITY, *(moves[n].size for n in chosen)])
    controls, setting = [real(base, value) for value in start], dataclasses.replace(setting, datum="Function")

    def sizes(numbers):
        return [numbers[1 + chosen.index(n)] if n in chosen else move.size for n, move in enumerate(moves)]

    def square(numbers):
        return exact(moves, sizes(numbers), diffusivity=numbers[0])[1]

    try:
        with taping() as tape:
            J = played(Program(setting, base, controls[0]), moves, sizes=sizes(controls))[0].results()[1]
    except (AttributeError, TypeError, ValueError, NotImplementedError) as error:
        if not is_fair_refusal(error, setting, moves, is_taped=True):
            raise
        return
    assert float(J) == pytest.approx(square(start), rel=ACCURACY)
    reduced = ReducedFunctional(J, [Control(control) for control in controls], tape=tape)
    slopes = [(square(start + shift) - square(start - shift)) / 2e-6 for shift in 1e-6 * np.eye(len(start))]
    assert [values(part)[0] for part in reduced.derivative()] == pytest.approx(slopes, rel=3 * ACCURACY, abs=1e-3 * J)
    other = start + 0.1 * np.array([DIFFUSIVITY, *(moves[n].action.size for n in chosen)])
    assert reduced([real(base, value) for value in other]) == pytest.approx(square(other), rel=ACCURACY)


SETTINGS = {
    "plain": Setting(VariableOrder),
    "plain DLN": Setting(DLN),
    "step control": Setting(VariableOrder, True),
    "Richardson": Setting(DLN, False, "Richardson"),
    "Richardson, step control": Setting(DLN, True, "Richardson"),
    "levels": Setting(VariableOrder, True, "levels"),
    "indicator": Setting(DLN, False, "indicator"),
    "indicator, step control": Setting(VariableOrder, True, "indicator"),
    "levels, modified": Setting(DLN, False, "levels", modifies=True),
    "remesher": Setting(DLN, False, "remesher"),
    "resumed before": Setting(DLN, False, None, "before"),
    "resumed after": Setting(VariableOrder, True, None, "after"),
    "Richardson, resumed after": Setting(DLN, True, "Richardson", "after"),
    "levels, resumed after": Setting(DLN, True, "levels", "after"),
}
TAPED = ["plain", "plain DLN", "step control", "indicator", "indicator, step control", "levels, modified"]


def grid(where, quick, names=ACTIONS):
    return [
        pytest.param(SETTINGS[place], name, id=f"{place}: {name}", marks=() if place in quick else acceptance)
        for place in where
        for name in names
        if SETTINGS[place].is_controlled or not ACTIONS[name].needs_control
    ]


def usual(name, share=1.0):
    """The manual asks for a restart where the data jump."""
    return Move(name, share, restarts=ACTIONS[name].changes not in (None, "modes", "capacity", "dose", "t"))


@pytest.mark.parametrize("name", [name for name, action in ACTIONS.items() if action.changes])
def test_each_action_has_an_effect_that_would_be_missed(name):
    assert exact([Move(name)]) != pytest.approx(exact([Move("nothing")]), rel=10 * ACCURACY)


@pytest.mark.parametrize("place", ["indicator", "indicator, step control", "remesher"])
def test_new_meshes_follow_the_action(place):
    _, results = played(Program(SETTINGS[place]), [Move("nothing")])
    assert results[-1].remeshes[-1].time > PAUSE


@pytest.mark.parametrize(("setting", "name"), grid(SETTINGS, ["plain", "Richardson, step control", "indicator"]))
def test_action(setting, name, tmp_path):
    check_effect(setting, [usual(name)], tmp_path)


@pytest.mark.parametrize(("setting", "name"), grid(TAPED, []))
def test_action_on_the_tape(setting, name):
    check_tape(setting, [usual(name)])


@pytest.mark.parametrize("size", [0.0, 1e-9])
@pytest.mark.parametrize(("setting", "name"), grid(TAPED, ["plain"], DIFFERENTIABLE))
def test_control_of_zero(setting, name, size):
    check_tape(setting, [usual(name, size)])


def record(setting, moves=(Move("nothing"),), **keywords):
    program, results = played(Program(setting), moves, **keywords)
    return [*program.results(), *(n for r in results for n in (*r.step_sizes, *(m.unknowns for m in r.remeshes)))]


UNBROKEN = [
    pytest.param(setting, id=place, marks=() if place == "step control" else acceptance)
    for place, setting in SETTINGS.items()
    if not setting.resumes
]


@pytest.mark.parametrize("datum", ["Function", "number"])
@pytest.mark.parametrize("setting", UNBROKEN)
def test_kind_of_a_datum_changes_nothing(setting, datum):
    assert record(dataclasses.replace(setting, datum=datum)) == pytest.approx(record(setting), rel=1e-3)


@acceptance
@pytest.mark.parametrize("datum", ["Function", "number"])
@pytest.mark.parametrize("place", ["plain", "step control"])
def test_kind_of_a_datum_changes_little_from_rest(place, datum):
    program, _ = played(
        Program(dataclasses.replace(SETTINGS[place], datum=datum, height=0.0)), moves := [Move("nothing")]
    )
    assert program.results() == pytest.approx(exact(moves, height=0.0), rel=ACCURACY)


@pytest.mark.parametrize("setting", UNBROKEN)
def test_doing_nothing_changes_nothing(setting):
    def rewrite(stepper):
        for name in ("capacity", "decay", "diffusivity", "source"):
            stepper.appctx[name].assign(1.0 * stepper.appctx[name])
        stepper.u0.assign(stepper.u0 + 0.0)
        stepper.dt.assign(float(stepper.dt))
        stepper.t.assign(float(stepper.t))

    plain = record(setting)
    for keywords in ({"callbacks": lambda _: None}, {"output": lambda t, u: None}, {"callbacks": rewrite}):
        assert record(setting, **keywords) == pytest.approx(plain, rel=1e-6)


@st.composite
def programs(draw, is_taped):
    wrapper = draw(st.sampled_from([None, "indicator", *([] if is_taped else ["Richardson", "levels", "remesher"])]))
    method = draw(st.sampled_from([DLN] if wrapper == "Richardson" else [DLN, VariableOrder]))
    resumes = None if is_taped else draw(st.sampled_from([None, "before", "after"]))
    setting = Setting(method, draw(st.booleans()), wrapper, resumes)
    names = [name for name, action in ACTIONS.items() if setting.is_controlled or not action.needs_control]
    names.remove(draw(st.sampled_from(["wall", "set_value"])))  # Either would undo the other.
    chosen = draw(st.lists(st.sampled_from(names), min_size=2, max_size=3, unique=True))
    return setting, [usual(name, draw(st.sampled_from([1.0, 0.5, 1e-9, 0.0]))) for name in chosen]


@pytest.mark.parametrize("is_taped", [False, True], ids=["off the tape", "on the tape"])
@pytest.mark.parametrize("draws", [3, slow(100)])
def test_drawn_actions(draws, is_taped, tmp_path):
    # Shrinking would take many more runs, and a draw is short enough to read.
    @settings(max_examples=draws, phases=[Phase.generate], suppress_health_check=list(HealthCheck))
    @given(programs(is_taped))
    def check(drawn):
        check_tape(*drawn) if is_taped else check_effect(*drawn, tmp_path)

    check()
