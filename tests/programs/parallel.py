"""Runs whose outcome must not depend on the number of ranks: parallel.py FOLDER. Each rank writes its own findings."""

import json
import sys
import weakref
from pathlib import Path

from firedrake import *
from firedrake.petsc import PETSc
from irksome import Dt
from support import TIGHT

from firedrake_dln import *

folder, size = Path(sys.argv[1]), COMM_WORLD.size
mesh = UnitSquareMesh(32, 32)
V, (x, y) = FunctionSpace(mesh, "CG", 2), SpatialCoordinate(mesh)
u, t, dt, source = Function(V), Constant(0.0), Constant(1.0), Function(V)
model = AllenCahn(u, 0.05, source)
findings = {}


def fresh(method, **keywords):
    u.interpolate(0.5 * sin(5 * x) * cos(7 * y))
    t.assign(0.0)
    dt.assign(1.0)
    stepper = TimeStepper(model.form, method, t, dt, u, bcs=DirichletBC(V, 0, 1), **keywords)
    return AdaptiveStepper(stepper, 1e-4)


def note(name, result):
    findings[name] = {
        "steps": result.step_sizes.tolist(),
        "energy": result.energies[-1],
        "moment": assemble(u * x * dx),
    }


for scheme in (ModifiedDLN, SAVDLN):
    note(f"{scheme.__name__} tight", integrate(fresh(scheme(), solver_parameters=TIGHT), 1.0))
    note(f"{scheme.__name__} default", integrate(fresh(scheme()), 6.0))

# Each run leaves a checkpoint halfway, and goes on from that of the run before it, on another number of ranks.
for earlier in folder.glob("*.h5"):
    note("resumed", integrate(fresh(SAVDLN(), solver_parameters=TIGHT), 1.0, checkpoint=earlier, resume=True))
COMM_WORLD.barrier()
stepper = fresh(SAVDLN(), solver_parameters=TIGHT)
integrate(stepper, 1.0, checkpoint=folder / f"{size}.h5", callbacks=lambda s: s.num_steps == 6, progress=True)

last_rank = COMM_WORLD.rank == size - 1
findings["callback"] = integrate(fresh(DLN()), 1.0, callbacks=lambda _: last_rank).steps
stepper = fresh(DLN())
source.dat.data[:1] = float("nan") if last_rank else 0.0
try:
    stepper.advance()
except StepControlError as error:
    findings["failure"] = str(error)

z = Function(V * V)
z.sub(0).interpolate(0.5 * sin(5 * x) * cos(7 * y))
mass = assemble(z[0] * dx)
stepper = TimeStepper(
    CahnHilliard(z, 0.05).form, ModifiedDLN(), t, Constant(1e-4), z, adaptive_parameters={"tol": 3e-6}
)
note("Cahn-Hilliard default", integrate(stepper, 0.01))
findings["mass change"] = assemble(z[0] * dx) - mass

# A vector holds its attributes until PETSc really frees it.
kept = weakref.WeakSet()
stepper = TimeStepper(Dt(u) * TestFunction(V) * dx, DLN(), t, dt, u)
for _ in range(35):
    stepper.advance()
    kept.add(token := Constant(0.0))
    PETSc.Vec().createMPI(4, comm=mesh.comm).setAttr("token", token)
findings["dropped vectors still held"] = len(kept)

(folder / f"{size}_{COMM_WORLD.rank}.json").write_text(json.dumps(findings))
