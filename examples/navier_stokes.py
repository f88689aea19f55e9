"""Navier-Stokes with Taylor-Hood elements under step control, against the Taylor-Green vortex."""

from firedrake import *
from helpers.flags import writable
from helpers.pictures import new_figure, report, save, show_convergence, show_field
from irksome import Dt

from firedrake_dln import DLN, AdaptiveStepper, TimeStepper, integrate

picture = writable("navier_stokes.png")

mesh = UnitSquareMesh(12, 12)
Z = VectorFunctionSpace(mesh, "CG", 4) * FunctionSpace(mesh, "CG", 3)  # So that the error in time shows.
x, y = SpatialCoordinate(mesh)
t, dt, viscosity, T = Constant(0.0), Constant(0.01), 0.05, 2.0
vortex = exp(-2 * pi**2 * viscosity * t) * as_vector([sin(pi * x) * cos(pi * y), -cos(pi * x) * sin(pi * y)])

z = Function(Z)
(u, p), (v, q) = split(z), TestFunctions(Z)
F = (inner(Dt(u) + dot(grad(u), u), v) + viscosity * inner(grad(u), grad(v)) - p * div(v) - q * div(u)) * dx
bcs = DirichletBC(Z.sub(0), vortex, "on_boundary")
nullspace = MixedVectorSpaceBasis(Z, [Z.sub(0), VectorSpaceBasis(constant=True, comm=mesh.comm)])

mean_steps, errors = [], []
for tol in (1e-5, 3e-6, 1e-6):
    t.assign(0.0)
    dt.assign(0.01)
    z.zero()  # The pressure needs no start value, and has no say in the step size.
    z.sub(0).interpolate(vortex)
    result = integrate(AdaptiveStepper(TimeStepper(F, DLN(), t, dt, z, bcs=bcs, nullspace=nullspace), tol), T)
    mean_steps.append(T / result.steps)
    errors.append(errornorm(vortex, z.sub(0)))
    report(f"tol {tol:g}: {result.steps} steps, {result.rejections} rejections, velocity error {errors[-1]:.2e}")

figure, (field_axes, error_axes) = new_figure(2)
show_field(field_axes, Function(FunctionSpace(mesh, "DG", 3)).interpolate(curl(u)), f"vorticity at t = {T:g}")
order = show_convergence(error_axes, mean_steps, errors, "mean step")
report(f"order in time: {order:.2f}")
save(figure, picture)
