"""The entrants: ours with no solver options, and Irksome and PETSc TS with their best ones."""

import math
from collections.abc import Callable
from typing import Any

from firedrake import *
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc
from irksome import BDF, GaussLegendre
from petsctools import OptionsManager

from firedrake_dln import AdaptiveStepper, RichardsonStepper, TimeStepper, integrate

Solve = Callable[[Any, float], int]
EXPERT = {
    "ksp_type": "cg",
    "pc_type": "jacobi",
    "ksp_rtol": 1e-2,
    "snes_rtol": 1e-4,
    "snes_lag_jacobian": 20,
    "snes_lag_jacobian_persists": True,
}


def driven(stepper: Any, problem: Any) -> int:
    """Run to the end, with the problem's output if it has any."""
    return integrate(stepper, problem.T, record_energy=False, **problem.output).steps


def ours(method: Any, knob: str = "tol") -> Solve:
    """Step control, with ``tol`` or ``rtol`` as the setting."""

    def solve(problem: Any, setting: float) -> int:
        stepper = TimeStepper(problem.F, method, Constant(0.0), Constant(0.01), problem.u)
        return driven(AdaptiveStepper(stepper, **{knob: setting}), problem)

    return solve


def extrapolated(method: Any) -> Solve:
    """Two runs and their extrapolation, with ``rtol`` as the setting."""

    def solve(problem: Any, setting: float) -> int:
        stepper = TimeStepper(problem.F, method, Constant(0.0), Constant(0.01), problem.u)
        steps = driven(both := RichardsonStepper(AdaptiveStepper(stepper, rtol=setting)), problem)
        problem.u.assign(both.extrapolated())
        return steps

    return solve


def irksome_fixed(method: Any, parameters: dict | None, **keywords: Any) -> Solve:
    """Even steps of about the setting."""

    def solve(problem: Any, setting: float) -> int:
        count = math.ceil(problem.T / setting)
        t, dt = Constant(0.0), Constant(problem.T / count)
        stepper = TimeStepper(problem.F, method, t, dt, problem.u, solver_parameters=parameters, **keywords)
        if "startup_parameters" in keywords:
            stepper.startup()
            t.assign(stepper.startup_t)
        if problem.output:
            driven(stepper, problem)
        else:
            while float(t) < problem.T - float(dt) / 2:
                stepper.advance()
                t.assign(float(t) + float(dt))
        return count

    return solve


def irksome_bdf2(parameters: dict) -> Solve:
    """BDF2, started by the midpoint rule."""
    start = {"tableau": GaussLegendre(1), "num_startup_steps": 4, "stepper_kwargs": {"solver_parameters": parameters}}
    return irksome_fixed(BDF(2), parameters, startup_parameters=start)


def irksome_adaptive(method: Any, parameters: dict) -> Solve:
    """Irksome's step control, with its tolerance as the setting."""

    def solve(problem: Any, setting: float) -> int:
        control = {
            "tol": setting,
            "dtmax": 0.5,
            "gamma0_params": {"ksp_type": "cg", "pc_type": "jacobi", "ksp_rtol": 1e-2},
        }
        t, dt = Constant(0.0), Constant(0.01)
        stepper = TimeStepper(
            problem.F, method, t, dt, problem.u, solver_parameters=parameters, adaptive_parameters=control
        )
        stepper.print = lambda _: None
        return driven(stepper, problem)

    return solve


class TsResidual:
    """``M u' + K u + N(u)`` for PETSc TS. ``products`` are ``M`` and ``K``, and ``force_assembler`` assembles ``N``."""

    def __init__(self, u: Function, mass: PETSc.Mat, products: list, force_assembler: Any, is_imex: bool) -> None:
        self.u, self.products, self.force_assembler, self.is_imex = u, products, force_assembler, is_imex
        self.force, self.guess = Cofunction(u.function_space().dual()), mass.createVecRight()
        if is_imex:  # TS wants the explicit part with the mass matrix inverted.
            self.mass_solver = PETSc.KSP().create(u.comm)
            self.mass_solver.setOperators(mass)
            self.mass_solver.setType("cg")
            self.mass_solver.getPC().setType("jacobi")
            self.mass_solver.setTolerances(rtol=1e-4)
            self.mass_solver.setInitialGuessNonzero(True)

    def nonlinear(self, x: PETSc.Vec) -> Any:
        """Assemble N(x), and return the context of its vector."""
        with self.u.dat.vec_wo as u:
            x.copy(u)
        return self.force_assembler.assemble(tensor=self.force).dat.vec_ro

    def implicit(self, ts: PETSc.TS, t: float, x: PETSc.Vec, rate: PETSc.Vec, out: PETSc.Vec) -> None:
        """The IFunction."""
        self.products[0].mult(rate, out)
        self.products[1].multAdd(x, out, out)
        if not self.is_imex:
            with self.nonlinear(x) as force:
                out.axpy(1.0, force)

    def explicit(self, ts: PETSc.TS, t: float, x: PETSc.Vec, out: PETSc.Vec) -> None:
        """The RHSFunction."""
        with self.nonlinear(x) as force:
            self.mass_solver.solve(force, self.guess)
        out.axpby(-1.0, 0.0, self.guess)


class AllenCahnSystem(TsResidual):
    """``M u' + K u + N(u) = 0`` for PETSc TS, with the matrices assembled once and the Jacobian of N kept."""

    def __init__(self, problem: Any, imex: bool) -> None:
        V = problem.u.function_space()
        trial, test = TrialFunction(V), TestFunction(V)
        self.M = assemble(trial * test * dx).petscmat
        self.K = assemble(problem.epsilon**2 * inner(grad(trial), grad(test)) * dx).petscmat
        force = (problem.u**3 - problem.u) * test * dx
        super().__init__(problem.u, self.M, [self.M, self.K], get_assembler(force), imex)
        self.J, self.shift, self.calls = self.M.duplicate(), None, 0
        if not imex:
            self.slope_assembler = get_assembler(derivative(force, self.u))
            self.slope = self.slope_assembler.allocate()

    def jacobian(self, ts: PETSc.TS, t: float, x: PETSc.Vec, rate: PETSc.Vec, shift: float, *_: PETSc.Mat) -> None:
        """The IJacobian."""
        renews, same = not self.is_imex and self.calls % 20 == 0, PETSc.Mat.Structure.SAME_NONZERO_PATTERN
        self.calls += 1
        if renews:
            self.slope_assembler.assemble(tensor=self.slope)
        if renews or shift != self.shift:
            self.K.copy(self.J, same)
            self.J.axpy(shift, self.M, same)
            if not self.is_imex:
                self.J.axpy(1.0, self.slope.petscmat, same)
            self.shift = shift


def petsc_ts(options: dict) -> Solve:
    """PETSc's step control, with its relative tolerance as the setting. Each stage is one linear solve."""

    def solve(problem: Any, setting: float) -> int:
        system = AllenCahnSystem(problem, imex=options["ts_type"] == "arkimex")
        ts = PETSc.TS().create(problem.u.comm)
        ts.setIFunction(system.implicit, system.M.createVecLeft())
        ts.setIJacobian(system.jacobian, system.J)
        if system.is_imex:
            ts.setRHSFunction(system.explicit)
        common = {"ts_time_step": 0.01, "ts_max_time": problem.T, "ts_exact_final_time": "matchstep"}
        common |= {"ts_rtol": setting, "ts_atol": setting / 100, "ts_max_steps": 10**4, "ts_adapt_type": "basic"}
        common |= {"snes_type": "ksponly", "ksp_type": "cg", "pc_type": "jacobi"}
        manager = OptionsManager(common | options, None)
        manager.set_from_options(ts)
        x = system.M.createVecRight()
        x.array[:] = problem.u.dat.data_ro
        with manager.inserted_options():
            ts.solve(x)
        problem.u.dat.data_wo[:] = x.array_r
        return ts.getStepNumber()

    return solve
