"""A grammar of semi-discrete equations, and each scheme's step on them in plain Firedrake.

A term is a Python function of the unknown, so the reference is written by calling it, and substitutes nothing.
"""

from itertools import accumulate
from random import Random
from types import SimpleNamespace

import numpy as np
from firedrake import *
from firedrake.assemble import get_assembler
from irksome import Dt, lag
from scipy.optimize import newton_krylov
from support import values

from firedrake_dln import DLN, SAVDLN, ConvexSplittingDLN, FreeEnergy, ModifiedDLN, VariableOrder

SHIFT, PREVIOUS_STEP, STEPS = 3.0, 0.02, (0.03, 0.02, 0.035)


def drawn_mesh(random):
    kind = random.choice(["interval"] * 13 + ["triangles"] * 6 + ["quadrilaterals"])
    mesh = UnitIntervalMesh(6) if kind == "interval" else UnitSquareMesh(3, 2, quadrilateral=kind != "triangles")
    x, cells = SpatialCoordinate(mesh)[0], FunctionSpace(mesh, "DG", 0)
    marks = [Function(cells).interpolate(conditional(side, 1, 0)) for side in (x < 0.34, x > 0.66)]
    return RelabeledMesh(mesh, marks, [11, 12])


def drawn_space(random, mesh):
    def scalar():
        return random.choice([("CG", 1), ("CG", 1), ("CG", 2), ("DG", 0), ("DG", 1)])

    def field():
        kind = random.choice(["scalar"] * 8 + ["vector", "vector", "tensor", "Real", "Real", "RT", "RT", "RT", "RT"])
        if kind == "vector":
            return VectorFunctionSpace(mesh, *scalar(), dim=random.choice([2, 2, 2, 5]))
        if kind == "tensor":
            return TensorFunctionSpace(mesh, *scalar(), shape=(2, 2), symmetry=random.choice([None, True]))
        if kind == "RT" and mesh.topological_dimension == 2:
            return FunctionSpace(mesh, "RT" if mesh.ufl_cell().is_simplex else "RTCF", 1)
        return FunctionSpace(mesh, *(("R", 0) if kind == "Real" else scalar()))

    count = random.choice([1] * 12 + [2] * 15 + [3, 3, 3, 4, 5, 6])
    if count == 1 and random.random() < 0.4:
        return VectorFunctionSpace(mesh, *scalar(), dim=random.randint(2, 6))
    alike = [FunctionSpace(mesh, *scalar())] * 5 if count >= 5 and random.random() < 0.8 else []
    fields = alike + [field() for _ in range(count - len(alike))]
    random.shuffle(fields)
    if all(is_real(space) for space in fields):
        fields[0] = FunctionSpace(mesh, "CG", 1)
    return fields[0] if count == 1 else MixedFunctionSpace(fields)


def is_real(space):
    return space.ufl_element().family() == "Real"


def entries(expression):
    return [expression[i] if i else expression for i in np.ndindex(expression.ufl_shape)]


def set_values(u, whole):
    """The inverse of `support.values`."""
    start = 0
    for part, space in zip(u.subfunctions, u.function_space(), strict=True):
        sizes = [part.dat.data_ro.size] if is_real(space) else u.comm.allgather(part.dat.data_ro.size)
        first = start + (0 if is_real(space) else sum(sizes[: u.comm.rank]))
        part.dat.data_wo[...] = whole[first : first + part.dat.data_ro.size].reshape(part.dat.data_ro.shape)
        start += sum(sizes)
    return u


class DrawnModel:
    """An equation with its scheme. `k` is a control, and `switch` is zero until the first step has been taken."""

    def __init__(self, seed):
        self.random = random = Random(seed)
        self.mesh = mesh = drawn_mesh(random)
        self.V = V = drawn_space(random, mesh)
        self.x, self.w = SpatialCoordinate(mesh)[0], TestFunction(V)
        self.scheme = random.choice([DLN, DLN, ModifiedDLN, ConvexSplittingDLN, SAVDLN, VariableOrder, VariableOrder])
        self.theta = random.choice([2 / 3, 2 / np.sqrt(5), 1.0])
        self.k, self.switch = Function(FunctionSpace(mesh, "R", 0), val=random.choice([0.0, 0.6, 1.0])), Constant(0.0)
        self.datum = Function(FunctionSpace(mesh, "CG", 1)).interpolate(1 + self.x / 2)
        fields = list(range(len(V)))
        #: One field may have no Dt. If data in t drive it, its equation holds on the new level.
        has_algebraic = len(V) > 1 and self.scheme is not SAVDLN and random.random() < 0.3
        self.algebraic = random.choice(fields) if has_algebraic else None
        self.is_driven = has_algebraic and random.random() < 0.5
        self.evolving = [i for i in fields if i != self.algebraic]
        self.starts_itself = self.scheme in (DLN, ModifiedDLN) and not has_algebraic and random.random() < 0.6

        kinds = [self.diffusion, self.reaction, self.reaction, self.of_variable, self.on_facets, self.linear]
        kinds += [] if self.is_driven else [self.exchange, self.exchange, self.whole]
        self.terms = [*self.masses(), self.source(random.choice(self.evolving)), self.times(self.k, self.linear())]
        self.terms += [self.source(self.algebraic)] if self.is_driven else []
        for _ in range(random.randint(1, 3)):
            self.terms.append(self.times(random.choice([1, 1, 1, self.switch, self.k]), random.choice(kinds)()))
        random.shuffle(self.terms)
        has_energy = self.scheme not in (DLN, VariableOrder) or random.random() < 0.2
        self.energy = self.drawn_energy() if has_energy else None
        self.boundary = self.drawn_boundary()

        self.start = Function(V)
        for i, (part, space) in enumerate(zip(self.start.subfunctions, V, strict=True)):
            shape = space.value_shape
            waves = [0.6 + 0.3 * cos((1 + i + sum(n)) * self.x + i) for n in np.ndindex(shape)]
            if is_real(space):
                part.assign(0.5)
            else:
                part.interpolate(as_tensor(np.reshape(waves, shape).tolist()) if shape else waves[0])
        for bc in self.conditions(Constant(0.0)):
            bc.apply(self.start)
        self.previous = set_values(Function(V), 0.99 * values(self.start))

    # The grammar. A term takes `s`, with the unknown `z`, the time `t`, and the operators `Dt` and `lag`.

    def part(self, field):
        """Draw a scalar entry of a field, as a function of the whole, in one of its spellings."""
        V, n = self.V, self.random.randrange(self.V[field].value_size)
        if self.random.random() < 0.5:
            return lambda z: entries(split(z)[field] if len(V) > 1 else z)[n]
        return lambda z: entries(z)[[0, *accumulate(space.value_size for space in V)][field] + n]

    def field(self, i):
        return lambda z: split(z)[i] if len(self.V) > 1 else z

    def any_field(self):
        return self.random.randrange(len(self.V))

    def measure(self, kinds=(dx, dx, dx, ds)):
        kind = self.random.choice(kinds)
        named = [11, 12, (11, 12)] if kind is dx else [1, 2, (1, 2)] if kind is ds else []
        metadata = [{}] * 8 + [{"quadrature_degree": 1}, {"quadrature_degree": 3}, {"max_quadrature_degree": 2}]
        where = self.random.choice(["everywhere"] * 9 + named)
        return kind(where, domain=self.mesh, metadata=self.random.choice(metadata))

    def coefficient(self):
        factors = [self.datum, cos(self.x), conditional(self.x < 0.42, 1.0, 0.3), Constant(self.random.random())]
        return 0.2 * self.random.choice([1] * 4 + factors)

    @staticmethod
    def times(factor, term):
        return lambda s: factor * term(s)

    def masses(self):
        w, random = self.w, self.random
        if self.algebraic is None and random.random() < 0.4:
            return [lambda s: inner(s.Dt(lambda z: z), w) * dx]
        terms = [self.mass(self.field(i), self.V[i]) for i in self.evolving]
        if self.algebraic is not None:
            of = self.field(self.algebraic)
            terms.append(lambda s: 8 * inner(of(s.z), of(w)) * dx)
        return terms

    def mass(self, of, space):
        kind, v = self.random.choice(["plain"] * 5 + ["weighted", "mobility", "stored", "lumped"]), of(self.w)
        if kind == "weighted":
            return lambda s: self.datum * inner(s.Dt(of), v) * dx
        if kind == "mobility" and self.scheme is not SAVDLN:  # SAV would take it at the extrapolated level.
            return lambda s: (1 + inner(of(s.z), of(s.z)) / 4) * inner(s.Dt(of), v) * dx
        if kind == "stored":
            return lambda s: inner(s.Dt(lambda z: of(z) * (1 + inner(of(z), of(z)) / 9)), v) * dx
        if kind == "lumped" and space.ufl_element().degree() == 1 and space.ufl_element().family() == "Lagrange":
            return lambda s: inner(s.Dt(of), v) * dx(scheme="KMV", degree=1)
        return lambda s: inner(s.Dt(of), v) * dx

    def source(self, field):
        q, measure, c = self.part(field)(self.w), self.measure(), self.coefficient()
        return lambda s: -c * sin(1 + self.x + 9 * s.t) * q * measure

    def diffusion(self):
        of, c, measure = self.field(self.any_field()), self.coefficient() / 4, self.measure([dx])
        if self.random.random() < 0.5:
            return lambda s: c * inner(grad(of(s.z)), grad(of(self.w))) * measure
        pairs = lambda s: zip(entries(of(s.z)), entries(of(self.w)), strict=True)  # noqa: E731
        return lambda s: c * sum(a.dx(0) * q.dx(0) for a, q in pairs(s)) * measure

    def linear(self):
        row = self.any_field()
        a, q, c, measure = self.part(self.any_field()), self.part(row)(self.w), self.coefficient(), self.measure()
        kind = self.random.choice(["value", "value", "slope", "timed", "lagged"])
        if kind == "timed" and row != self.algebraic:
            return lambda s: c * (1 + 5 * s.t) * a(s.z) * q * measure
        if kind == "lagged" and self.algebraic is None:
            return lambda s: c * s.lag(a) * q * measure
        return lambda s: c * (a(s.z) + (a(s.z).dx(0) if kind == "slope" else 0)) * q * measure

    def exchange(self):
        a, c, measure = self.part(self.any_field()), self.coefficient(), self.measure([dx, ds, ds])
        p, q, law = *(self.part(self.any_field())(self.w) for _ in range(2)), self.random.choice([sin, lambda a: a])
        return lambda s: c * law(a(s.z)) * (p - q / 2) * measure

    def reaction(self):
        laws = [
            lambda a, b: a * b,
            lambda a, b: sin(a) * b + 1,
            lambda a, b: conditional(a > 0.61, a * a, 0.61 * a) - b,
            lambda a, b: max_value(a, 0.53) * (b + a),
            lambda a, b: a / (1 + b**2),
        ]
        law, (a, b) = self.random.choice(laws), (self.part(self.any_field()) for _ in range(2))
        q, c, measure = self.part(self.any_field())(self.w), self.coefficient(), self.measure()
        return lambda s: c * law(a(s.z), b(s.z)) * q * measure

    def on_facets(self):
        a, q = self.part(self.any_field()), self.part(self.any_field())(self.w)
        c, measure, kind = 0.05, self.measure([dS]), self.random.randrange(3)
        if kind == 0:
            return lambda s: c * jump(a(s.z)) * jump(q) * measure
        if kind == 1:
            return lambda s: c * avg(a(s.z).dx(0) + a(s.z)) * avg(q) * measure
        return lambda s: c * jump(a(s.z) ** 2) * jump(q) * measure

    def of_variable(self):
        of = self.field(self.any_field()) if self.is_driven or self.random.random() < 0.4 else lambda z: z
        c, measure, power = self.coefficient() / 4, self.measure(), self.random.choice([1, 1, 2])

        def term(s):
            y = variable(of(s.z))
            return c * inner(diff(inner(y, y) ** power, y), of(self.w)) * measure

        return term

    def whole(self):
        w, c, measure, size = self.w, self.coefficient() / 4, self.measure([dx]), self.V.value_size
        kind = self.random.choice(["diffusion", "indices", "matrix", "cubic", "derivative"])
        if kind == "indices" and len(w.ufl_shape) == 1:
            i, j = indices(2)
            return lambda s: c * (s.z[i].dx(j) * w[i].dx(j) + s.z[i] * w[i]) * measure
        if kind == "matrix" and len(w.ufl_shape) == 1:
            matrix = as_matrix(
                [[self.random.choice([0, 0, 1, -2]) + 3 * (m == n) for m in range(size)] for n in range(size)]
            )
            return lambda s: c * dot(matrix * s.z, w) * measure
        if kind == "cubic":
            return lambda s: c * inner(s.z, s.z) * inner(s.z, w) * measure
        if kind == "derivative":
            return lambda s: derivative(c * (inner(s.z, s.z) + entries(s.z)[-1] ** 3) * measure, s.z, w)
        return lambda s: c * inner(grad(s.z), grad(w)) * measure

    def drawn_energy(self):
        """The quadratic part, the potential and its concave part, each as a function of the unknown."""
        is_whole = self.algebraic is None and self.random.random() < 0.5
        self.varied = of = (lambda z: z) if is_whole else self.field(self.random.choice(self.evolving))
        cells, wall = dx(domain=self.mesh), self.random.choice([0, 0, 0.1]) * self.datum
        return (
            lambda z: (inner(grad(of(z)), grad(of(z))) / 100 + inner(of(z), of(z)) / 50) * cells,
            lambda z: (
                (inner(of(z), of(z)) - 1) ** 2 / 9 * cells + wall * entries(of(z))[0] ** 3 * ds(1, domain=self.mesh)
            ),
            lambda z: -2 / 9 * inner(of(z), of(z)) * cells,
        )

    def drawn_boundary(self):
        """The subspace that has Dirichlet data, if any, and their rate."""
        fields = [i for i in self.evolving if self.V[i].ufl_element().family() in ("Lagrange", "Q")]
        if not fields or self.random.random() < 0.5:
            return None
        space = self.V.sub(self.random.choice(fields)) if len(self.V) > 1 else self.V
        is_component = len(space.value_shape) == 1 and self.random.random() < 0.5
        return space.sub(1) if is_component else space, self.random.choice([0, 1])

    def conditions(self, t):
        if self.boundary is None:
            return []
        space, rate = self.boundary
        return [DirichletBC(space, (0.7 + rate * t) * Constant(np.ones(space.value_shape)), 1)]

    # What a user would write.

    def form(self, z, t):
        s = SimpleNamespace(z=z, t=t, Dt=lambda g: Dt(g(z)), lag=lambda g: lag(g(z)))
        F = sum(term(s) for term in self.terms)
        if self.energy is None:
            return F
        return F + FreeEnergy(*(part(z) for part in self.energy)).variation(self.varied(z), self.varied(self.w))

    def method(self):
        if self.scheme is VariableOrder:
            return VariableOrder()
        return SAVDLN(self.theta, SHIFT, relaxation=0) if self.scheme is SAVDLN else self.scheme(self.theta)


def dln_weights(theta, k, k_old):
    """α / k̂ and β of Chen, Luo, Pei and Xing, from the oldest level to the newest."""
    e = (k - k_old) / (k + k_old)
    q, alpha = (1 - theta**2) / (1 + e * theta) ** 2, np.array([(theta - 1) / 2, -theta, (theta + 1) / 2])
    beta = np.array([1 + q - e**2 * theta * q - theta, 2 - 2 * q, 1 + q + e**2 * theta * q + theta]) / 4
    return alpha / (alpha[2] * k - alpha[0] * k_old), beta


def bdf_weights(order, k, k_old):
    ratio = k / k_old
    rate = [ratio**2 / (1 + ratio), -1 - ratio, (1 + 2 * ratio) / (1 + ratio)] if order == 2 else [0, -1, 1]
    return np.array(rate) / k, np.array([0, 0, 1.0])


class PlainRun:
    """The model's steps by Newton's method on Firedrake's assembly. Its levels are arrays that all ranks share."""

    def __init__(self, model):
        self.model, V = model, model.V
        self.stage, self.t, self.functions = Function(V), Constant(0.0), [Function(V) for _ in range(3)]
        self.rates, self.parts = [Constant(0.0) for _ in range(3)], [Constant(0.0) for _ in range(3)]
        s = SimpleNamespace(z=self.stage, t=self.t, lag=lambda g: g(self.functions[1]))
        s.Dt = lambda g: sum(weight * g(level) for weight, level in zip(self.rates, self.functions, strict=True))
        self.F = get_assembler(sum(term(s) for term in model.terms))
        if model.energy is not None:
            self.E = sum(switch * part(self.stage) for switch, part in zip(self.parts, model.energy, strict=True))
            self.dE = get_assembler(derivative(self.E, self.stage, model.w))
        self.levels, self.time, self.last_step = [values(model.previous), values(model.start)], 0.0, PREVIOUS_STEP
        self.roots = [self.root(level) for level in self.levels] if model.scheme is SAVDLN else [0.0, 0.0]
        self.algebraic, self.fixed = Function(V), Function(V)
        if model.algebraic is not None:
            self.algebraic.subfunctions[model.algebraic].assign(1)
        for bc in model.conditions(self.t):
            bc.set(self.fixed, 1)
        self.algebraic, self.fixed = values(self.algebraic) > 0, values(self.fixed) > 0

    def at(self, level, *parts):
        set_values(self.stage, level)
        for switch, value in zip(self.parts, parts, strict=False):
            switch.assign(value)

    def force(self, level, *parts):
        self.at(level, *parts)
        return values(self.dE.assemble())

    def root(self, level):
        self.at(level, 0, 1, 0)
        return np.sqrt(assemble(self.E) + SHIFT)

    def secant(self, start, end, *parts):
        """Simpson's rule is exact for the force of a quartic potential."""
        return sum(w / 6 * self.force(z, *parts) for w, z in ((1, start), (4, (start + end) / 2), (1, end)))

    def advance(self, k, order, guess):
        model, (previous, current), k_old = self.model, self.levels, self.last_step
        theta = 1.0 if model.starts_itself and not self.time else model.theta
        rate, beta = bdf_weights(order, k, k_old) if model.scheme is VariableOrder else dln_weights(theta, k, k_old)
        lead, ahead = (1 + theta) / 2, current + k / k_old * (current - previous)
        old_average, explicit = lead * current + (1 - lead) * previous, beta @ [previous, current, ahead]
        slope = self.force(explicit, 0, 1, 0) / self.root(explicit) if model.scheme is SAVDLN else 0 * current
        for constant, value in zip(self.rates, rate, strict=True):
            constant.assign(value)
        data = Function(model.V)
        for bc in model.conditions(Constant(self.time + k)):
            bc.apply(data)

        def next_root(new):
            return (slope @ (rate @ [previous, current, new]) / 2 - rate[:2] @ self.roots) / rate[2]

        def rows(level, time):
            self.at(level)
            self.t.assign(self.time + time)
            return values(self.F.assemble())

        def residual(new):
            for function, level in zip(self.functions, (previous, current, new), strict=True):
                set_values(function, level)
            stage, average = beta @ [previous, current, new], lead * new + (1 - lead) * current
            result = rows(stage, beta @ [-k_old, 0, k])
            if model.is_driven:
                result = np.where(self.algebraic, rows(new, k), result)
            if model.energy is not None:
                result += self.force(stage, 1, model.scheme in (DLN, VariableOrder), 0)
            if model.scheme is ModifiedDLN:
                result += self.secant(old_average, average, 0, 1, 0)
            if model.scheme is ConvexSplittingDLN:
                result += self.secant(old_average, average, 0, 1, -1)
                result += self.secant(old_average, lead * ahead + (1 - lead) * current, 0, 0, 1)
            result += beta @ [*self.roots, next_root(new)] * slope
            return np.where(self.fixed, new - values(data), result)

        with np.errstate(invalid="ignore"):  # SciPy's first test of convergence divides infinity by itself.
            new = newton_krylov(residual, guess, f_tol=2e-9, method="gmres", inner_maxiter=200, maxiter=30)
        self.levels, self.roots = [current, new], [self.roots[1], next_root(new)]
        self.time, self.last_step = self.time + k, k
        return new
