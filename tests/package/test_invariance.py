"""No result depends on the spelling, the units or the origins: a drawn model runs twice, with one of them changed."""

import re
import warnings
from dataclasses import dataclass
from random import Random

import numpy as np
import pytest
from firedrake import *
from irksome import Dt
from support import any_ranks, clock, slow, values

from firedrake_dln import *

pytestmark = any_ranks
QUICK, ALL = range(6), range(300)


@dataclass(frozen=True)
class Writing:
    """How a model is written down. The plain one has units of 1 and origins of 0."""

    space: str = "mixed"
    terms: str = "components"
    is_reversed: bool = False
    length: float = 1.0
    time: float = 1.0
    units: tuple = (1.0, 1.0)
    origins: tuple = (0.0, 0.0)
    start_time: float = 0.0
    energy_origin: float = 0.0


def drawn_change(random):
    def power(span):
        return 10 ** random.uniform(-span, span)

    spelling = {
        "space": random.choice(["mixed", "vector"]),
        "terms": random.choice(["components", "whole", "variable"]),
        "is_reversed": random.random() < 0.5,
    }
    units = {"length": power(9), "time": power(9), "units": (power(9), power(9))}
    origins = {
        "origins": tuple(random.choice([0, 0.5, -7, 300]) for _ in range(2)),
        "start_time": random.choice([0, -50, 1e4]),
        "energy_origin": random.choice([0, -0.25, 1e3]),
    }
    return Writing(**random.choice([spelling, units, origins, units | origins]))


class Model:
    """An order parameter u in a double well whose depth follows t and a second field w, which diffuses."""

    def __init__(self, random):
        choice = random.choice
        self.scheme = choice([VariableOrder] * 3 + [ModifiedDLN] * 2 + [DLN, SAVDLN, ConvexSplittingDLN])
        self.seed, self.mean = choice([1e-6, 1e-3, 0.4]), choice([0, 0, 0.1])
        self.depth, self.cooling = choice([(1, 0), (1, 0), (-0.5, 0.1), (-1, 0)])
        self.coupling, self.feedback, self.forcing = choice([0, 0.3]), choice([0, 0.5]), choice([0, 0, 1])
        self.second, self.diffusivity, self.wall = choice([0, 1]), choice([0.01, 1]), choice([None, None, 0, 1])
        self.step, self.end = 10 ** random.uniform(-4, 1), random.uniform(5, 25)
        self.tol = choice([None, None, 1e-5])

    def run(self, w):
        mesh = IntervalMesh(16, w.length)
        V = FunctionSpace(mesh, "CG", 2)
        z = Function(V * V if w.space == "mixed" else VectorFunctionSpace(mesh, "CG", 2, dim=2))
        order, (t, dt) = (1, 0) if w.is_reversed else (0, 1), clock(self.step * w.time, w.start_time * w.time)
        length, time, test = Constant(w.length), Constant(w.time), TestFunction(z.function_space())
        x, s = SpatialCoordinate(mesh)[0] / length, t / time - Constant(w.start_time)
        units, origins = map(Constant, w.units), map(Constant, w.origins)
        u, b = fields = [z[i] / unit - origin for i, unit, origin in zip(order, units, origins, strict=True)]
        v, q = tests = [test[i] / Constant(unit) for i, unit in zip(order, w.units, strict=True)]
        starts = Constant(self.mean) + Constant(self.seed) * cos(pi * x), Constant(self.second) * cos(2 * pi * x)
        for i, start, unit, origin in zip(order, starts, w.units, w.origins, strict=True):
            z.sub(i).dat.data_wo[:] = Function(V).interpolate(Constant(unit) * (start + Constant(origin))).dat.data_ro

        concave = -(u**2) / 2 * dx
        potential = (u**4 / 4 + Constant(w.energy_origin)) * dx + concave
        energy = FreeEnergy(0.005 * (length * u.dx(0)) ** 2 * dx, potential, concave)
        depth = Constant(self.depth) + Constant(self.cooling) * s + Constant(self.coupling) * b
        gain = Constant(self.feedback) * u**2 + Constant(self.forcing) * sin(s) * x
        if w.terms == "variable":
            y = variable(as_vector(fields))
            forces = diff((1 - depth) * y[0] ** 2 / 2 - gain * y[1], y)
        else:
            forces = as_vector([(1 - depth) * u, -gain])
        terms = [Constant(self.diffusivity) * length**2 * b.dx(0) * q.dx(0) * dx, energy.variation(z, test)]
        if w.terms == "components":
            terms += [(time * Dt(f) + forces[i]) * tests[i] * dx for i, f in enumerate(fields)]
        else:
            terms += [inner(time * Dt(as_vector(fields)) + forces, as_vector(tests)) * dx]
        wall = None if self.wall is None else Constant(w.units[1] * (self.wall + w.origins[1]))
        bcs = None if wall is None else DirichletBC(z.function_space().sub(order[1]), wall, 1)
        stepper = TimeStepper(sum(terms[::-1] if w.is_reversed else terms), self.scheme(), t, dt, z, bcs=bcs)

        tol = self.tol and [self.tol * w.units[i] * np.sqrt(w.length) for i in order]
        tol = self.tol if tol and w.units == (1, 1) and w.length == 1 else tol
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", RuntimeWarning)
            result = integrate(AdaptiveStepper(stepper, tol), (w.start_time + self.end) * w.time)
        nodes = [values(Function(V).interpolate(field)) for field in fields]
        return np.array(nodes), result.steps, {re.sub(r"-?\d[\d.e+-]*", "", str(note.message)) for note in caught}


@pytest.mark.acceptance(but=["2", "4"])
@pytest.mark.parametrize("seed", [seed if seed in QUICK else slow(seed) for seed in ALL])
def test_same_run_in_another_writing(seed):
    random = Random(seed)
    model, change = Model(random), drawn_change(random)
    (plain, steps, notes), (changed, other_steps, other_notes) = model.run(Writing()), model.run(change)
    assert notes == other_notes
    if not notes:
        scales = np.maximum(abs(plain).max(axis=1), [model.seed, model.second]) + 1e-9
        assert (abs(changed - plain).max(axis=1) < (0.05 if model.tol else 0.02) * scales).all()
    assert other_steps == pytest.approx(steps, rel=0.25, abs=10)


@pytest.mark.acceptance(but=["0"])
@pytest.mark.parametrize("seed", range(3))
def test_same_noisy_run_in_another_writing(seed):
    """The path is a function of t, so the time keeps its unit and its origin."""

    def run(w):
        mesh = IntervalMesh(16, w.length)
        V = FunctionSpace(mesh, "CG", 2)
        z = Function(V * V if w.space == "mixed" else VectorFunctionSpace(mesh, "CG", 2, dim=2))
        order, xi, length = (1, 0) if w.is_reversed else (0, 1), WhiteNoise(mesh, (2,), seed), Constant(w.length)
        for i, unit, origin in zip(order, w.units, w.origins, strict=True):
            z.sub(i).assign(unit * origin)
        units, origins, test = [*map(Constant, w.units)], map(Constant, w.origins), TestFunction(z.function_space())
        u = as_vector([z[i] / unit - origin for i, unit, origin in zip(order, units, origins, strict=True)])
        v = as_vector([test[i] / unit for i, unit in zip(order, units, strict=True)])
        noise = (variable if w.terms == "variable" else as_ufl)(sqrt(length) * (0.1 + u[0] / 20) * xi)
        force = Dt(u) + inner(u, u) * u - noise
        F = sum(force[i] * v[i] * dx for i in range(2)) if w.terms == "components" else inner(force, v) * dx
        integrate(TimeStepper(F + 0.01 * length**2 * inner(grad(u), grad(v)) * dx, Langevin(), *clock(), z), 1.0)
        return np.array([values(Function(V).interpolate(field)) for field in u])

    assert run(drawn_change(Random(seed + 4))) == pytest.approx(run(Writing()), abs=1e-6)


@pytest.mark.acceptance
@pytest.mark.parametrize("seed", [0, *map(slow, range(1, 6))])
def test_same_grains_on_a_simplex_in_another_writing(seed):
    """Three grains on two of three phases, with an obstacle whose height is a table in t."""

    def run(w):
        mesh = IntervalMesh(64, w.length)
        V, (t, dt) = FunctionSpace(mesh, "CG", 1), clock(0.5 * w.time, w.start_time * w.time)
        phi = Function(V * V * V if w.space == "mixed" else VectorFunctionSpace(mesh, "CG", 1, dim=3))
        x = Function(V).interpolate(SpatialCoordinate(mesh)[0]).dat.data_ro / w.length
        middle = (1 + np.sin(np.clip((0.15 - abs(x - 0.45)) / 0.04, -np.pi / 2, np.pi / 2))) / 2
        for i, part in zip((2, 0) if w.is_reversed else (0, 1), (1 - middle, middle), strict=True):
            phi.sub(i).dat.data_wo[:] = part
        v, time, width = TestFunction(phi.function_space()), Constant(w.time), Constant(0.04 * w.length)
        cooling = Tabulated([0, 10, 20, 30], [1.0, 1.2, 1.3, 1.1])(t / time - Constant(w.start_time))
        F = (inner(time * Dt(phi) - cooling * phi, v) + width**2 * inner(grad(phi), grad(v))) * dx
        stepper, grains = TimeStepper(F, VariableOrder(), t, dt, phi, bounds=Simplex()), Grains()
        record = {"squares": inner(phi, phi) / Constant(w.length) * dx}
        result = integrate(stepper, (w.start_time + 10) * w.time, callbacks=grains, record=record)
        return [*result.records["squares"], *(size / w.length for size in grains.sizes.values())]

    assert run(drawn_change(Random(seed))) == pytest.approx(run(Writing()), abs=1e-6)
