"""A first-order heat solver becomes second order, and then adaptive, with no change to its solve."""

from firedrake import *
from helpers.flags import writable
from helpers.pictures import new_figure, report, save, show_convergence

from firedrake_dln import DLN, AdaptiveStepper, BackwardEulerStep, FilteredStepper, integrate

picture = writable("upgrade_backward_euler.png")

# The code that you have: one backward Euler solve, from u_old to u.
V = FunctionSpace(UnitIntervalMesh(64), "CG", 3)
(x,) = SpatialCoordinate(V.mesh())
t, dt, T = Constant(0.0), Constant(1.0), 0.25
exact = exp(-(pi**2) * t) * sin(pi * x)
u, u_old, w, v = Function(V), Function(V), TrialFunction(V), TestFunction(V)
a, L = (w * v + dt * inner(grad(w), grad(v))) * dx, u_old * v * dx
solver = LinearVariationalSolver(LinearVariationalProblem(a, L, u, bcs=DirichletBC(V, 0, "on_boundary")))


def backward_euler(step: BackwardEulerStep) -> Function:
    """The upgrade: hand that solve over."""
    u_old.assign(step.u_old)
    dt.assign(step.dt)
    solver.solve()
    return u


def start(step: float) -> None:
    """Go back to the start value."""
    t.assign(0.0)
    dt.assign(step)
    u.interpolate(exact)


counts, before, after = (8, 16, 32, 64), [], []
for count in counts:
    start(T / count)
    for _ in range(count):
        u_old.assign(u)
        solver.solve()
    t.assign(T)
    before.append(errornorm(exact, u))

    start(T / count)
    integrate(FilteredStepper(backward_euler, DLN(), t, dt, u), T)
    after.append(errornorm(exact, u))
    report(f"{count:3} steps: error {before[-1]:.2e} before, {after[-1]:.2e} after")

start(T)
result = integrate(AdaptiveStepper(FilteredStepper(backward_euler, DLN(), t, dt, u), tol=1e-6), T)
report(f"{result.steps:3} adaptive steps: error {errornorm(exact, u):.2e}")

figure, (left, right) = new_figure(2)
steps = [T / count for count in counts]
orders = show_convergence(left, steps, before, "backward Euler step"), show_convergence(right, steps, after, "DLN step")
save(figure, picture)
