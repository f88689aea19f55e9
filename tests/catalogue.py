"""The models that many tests share. Their parameters are Constants, so that all cases use the same kernels."""

import numpy as np
from firedrake import *
from irksome import Dt
from support import clock, interval, values

from firedrake_dln import *


class Phases:
    """Allen-Cahn on an interval, with a source whose strength is a Constant."""

    def __init__(self, cells=16, step=0.01, time=0.0):
        self.V, self.x = interval(cells)
        self.t, self.dt = clock(step, time)
        self.u = Function(self.V, name="u").interpolate(0.4 * cos(2 * pi * self.x) + 0.1)
        self.start = self.u.copy(deepcopy=True)
        self.epsilon, self.source = Constant(0.1), Constant(0.0)
        self.model = AllenCahn(self.u, self.epsilon, self.source)

    def stepper(self, method, **keywords):
        return TimeStepper(self.model.form, method, self.t, self.dt, self.u, **keywords)


class Heat:
    """The heat equation with a solution that P2 holds exactly, so that all error is in time."""

    def __init__(self, step=0.1, cells=8):
        self.V, self.x = interval(cells)
        self.t, self.dt = clock(step)
        self.exact = (1 + self.x**2) * cos(2 * self.t)
        self.source = -2 * (1 + self.x**2) * sin(2 * self.t) - 2 * cos(2 * self.t)
        self.u, self.v = Function(self.V).interpolate(self.exact), TestFunction(self.V)
        self.F = Dt(self.u) * self.v * dx + inner(grad(self.u), grad(self.v)) * dx - self.source * self.v * dx
        self.bc = DirichletBC(self.V, self.exact, "on_boundary")

    def stepper(self, method=None, F=None, **keywords):
        keywords = {"bcs": self.bc, **keywords}
        return TimeStepper(self.F if F is None else F, method or DLN(), self.t, self.dt, self.u, **keywords)

    def error(self):
        return np.abs(values(self.u) - values(Function(self.V).interpolate(self.exact))).max()


def ode(right_side, start, step=0.1, method=None, **keywords):
    """A stepper for y' = right_side(t, y), as a constant field on a unit cell, where the L² norm is |y|."""
    mesh = UnitIntervalMesh(1)
    V = FunctionSpace(mesh, "DG", 0) if np.isscalar(start) else VectorFunctionSpace(mesh, "DG", 0, dim=len(start))
    t, dt = clock(step)
    y = Function(V).assign(Constant(start))
    F = inner(Dt(y) - right_side(t, y), TestFunction(V)) * dx
    return TimeStepper(F, method or DLN(), t, dt, y, **keywords)


class Stokes:
    """A flow that Taylor-Hood elements hold exactly. The pressure starts at zero, which is wrong."""

    def __init__(self):
        mesh = UnitSquareMesh(3, 3)
        self.Z = Z = VectorFunctionSpace(mesh, "CG", 2) * FunctionSpace(mesh, "CG", 1)
        (x, y), (self.t, self.dt), self.z = SpatialCoordinate(mesh), clock(), Function(Z)
        (u, p), (v, q), t = split(self.z), TestFunctions(Z), self.t
        shape = as_vector([y**2, x**2])
        self.velocity, self.pressure = cos(2 * t) * shape, (x - y) * exp(t)
        force = -2 * sin(2 * t) * shape - 0.01 * div(grad(self.velocity)) + grad(self.pressure)
        self.F = (inner(Dt(u) - force, v) + 0.01 * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
        self.z.sub(0).interpolate(self.velocity)
        self.constant = VectorSpaceBasis(constant=True, comm=mesh.comm)
        self.divergence = q * div(u) * dx

    def stepper(self, method, **keywords):
        keywords = {"nullspace": MixedVectorSpaceBasis(self.Z, [self.Z.sub(0), self.constant]), **keywords}
        bcs = DirichletBC(self.Z.sub(0), self.velocity, "on_boundary")
        return TimeStepper(self.F, method, self.t, self.dt, self.z, bcs=bcs, **keywords)

    def pressure_error(self):
        p = self.z.sub(1)
        return norm(p - Constant(assemble(p * dx)) - self.pressure)  # A plain float would compile anew each time.


PROBLEMS = {
    "oscillator": (lambda t, y: [y[1], -y[0]], [1.0, 0.0], 3.0),
    "van der Pol": (lambda t, y: [y[1], 100 * (1 - y[0] ** 2) * y[1] - y[0]], [2.0, 0.0], 120.0),
    "Robertson": (
        lambda t, y: [
            1e4 * y[1] * y[2] - 0.04 * y[0],
            0.04 * y[0] - 1e4 * y[1] * y[2] - 3e7 * y[1] ** 2,
            3e7 * y[1] ** 2,
        ],
        [1.0, 0.0, 0.0],
        1e4,
    ),
}


def in_a_box(side, **control):
    V = FunctionSpace(IntervalMesh(16, side), "CG", 2)
    u = Function(V).interpolate(0.05 + 0.02 * cos(Constant(pi / side) * SpatialCoordinate(V.mesh())[0]))
    form = AllenCahn(u, Constant(0.2 * side)).form
    return AdaptiveStepper(TimeStepper(form, VariableOrder(), *clock(1e-3), u), **control)


def surface_reaction(z, w):
    return inner(grad(z), grad(w)) * dx + z[1] * (w[1] - w[0]) * ds
