"""At a large step the paper's SAV drifts to a wrong answer, while its energy still falls. Relaxation cures it."""

from firedrake import *
from helpers.flags import writable
from helpers.pictures import new_figure, report, save

from firedrake_dln import SAVDLN, AllenCahn, ModifiedDLN, TimeStepper, integrate

picture = writable("sav_relaxation.png")

V = FunctionSpace(IntervalMesh(100, 2 * pi), "CG", 2)
(x,) = SpatialCoordinate(V.mesh())
T = 20.0


def run(method: object, step: float) -> tuple[Function, list[float], list[float]]:
    """Return the field at the end, and the drift of r at each time."""
    u, drifts = Function(V).interpolate(0.1 * cos(2 * x) + 0.03), []
    stepper = TimeStepper(AllenCahn(u, 0.1).form, method, Constant(0.0), Constant(step), u)
    result = integrate(stepper, T, callbacks=lambda s: drifts.append(getattr(s, "drift", 0.0)))
    return u, result.times, drifts


figure, (field_axes, drift_axes) = new_figure(2)
nodes = Function(V).interpolate(x).dat.data_ro
order = nodes.argsort()
reference, errors = run(ModifiedDLN(), 0.02)[0], {}
for label, method in {"paper": SAVDLN(shift=0, relaxation=0), "relaxed": SAVDLN(shift=0), "default": SAVDLN()}.items():
    u, times, drifts = run(method, 0.4)
    errors[label] = errornorm(reference, u)
    report(f"{label:8} L2 error {errors[label]:.2e}, drift of r {drifts[-1]:+.2e}")
    field_axes.plot(nodes[order], (u.dat.data_ro - reference.dat.data_ro)[order], label=label)
    drift_axes.plot(times, drifts, label=label)
field_axes.set(xlabel="x", ylabel=f"error of u at t = {T:g}")
drift_axes.set(xlabel="t", ylabel="drift of r")
drift_axes.legend()
save(figure, picture)
