"""The heat equation: an Irksome model in which only the two marked lines have changed."""

from firedrake import *
from helpers.flags import writable
from helpers.pictures import new_figure, report, save, show_field
from irksome import Dt

from firedrake_dln import DLN, TimeStepper  # was: from irksome import GaussLegendre, TimeStepper

picture = writable("heat.png")

mesh = UnitSquareMesh(32, 32)
V = FunctionSpace(mesh, "CG", 2)
x, y = SpatialCoordinate(mesh)
t, dt = Constant(0.0), Constant(1 / 512)
exact = exp(-5 * pi**2 * t) * sin(2 * pi * x) * sin(pi * y)

u, v = Function(V).interpolate(exact), TestFunction(V)
F = inner(Dt(u), v) * dx + inner(grad(u), grad(v)) * dx
stepper = TimeStepper(F, DLN(), t, dt, u, bcs=DirichletBC(V, 0, "on_boundary"))  # was: GaussLegendre(1)

while float(t) < 1 / 32:
    stepper.advance()
    t.assign(float(t) + float(dt))

error = errornorm(exact, u) / norm(u)
report(f"relative L2 error at t = {float(t)}: {error:.2e}")
figure, axes = new_figure(1)
show_field(axes, u, f"u at t = {float(t)}")
save(figure, picture)
