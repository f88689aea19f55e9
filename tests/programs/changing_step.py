"""Heat without flux, whose step changes after the matrix has been factored. It prints the relative errors."""

from firedrake import *
from firedrake.petsc import PETSc
from irksome import Dt
from support import clock, march

from firedrake_dln import DLN, SAVDLN, FreeEnergy, TimeStepper

V = FunctionSpace(UnitSquareMesh(16, 16), "CG", 2)
x, _ = SpatialCoordinate(V.mesh())
u, v = Function(V), TestFunction(V)
F = Dt(u) * v * dx + FreeEnergy(inner(grad(u), grad(u)) / 2 * dx, None).variation(u, v)
exact = exp(-(pi**2) * 0.2) * cos(pi * x)
for method in (DLN(), SAVDLN()):
    u.interpolate(cos(pi * x))
    march(TimeStepper(F, method, *clock(), u), [0.004] * 10 + [0.002] * 80)
    PETSc.Sys.Print(errornorm(exact, u) / errornorm(exact, Function(V)))
