"""Ours with no options, and PETSc TS and Irksome with any. Each has one setting, a tolerance or a step."""

import gc
import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from time import process_time
from typing import NamedTuple

import numpy as np
from firedrake import *
from firedrake.assemble import get_assembler
from firedrake.petsc import PETSc
from irksome import BDF, GaussLegendre, RadauIIA
from peers import TsResidual
from petsctools import OptionsManager
from problems import Problem
from scipy.sparse import csr_matrix

from firedrake_dln import AdaptiveStepper, TimeStepper, VariableOrder, integrate

FIRST_STEP = 0.01
SAME_PATTERN = PETSc.Mat.Structure.SAME_NONZERO_PATTERN


class TooSlowError(Exception):
    """A run has passed its deadline, in processor time."""


def in_time(deadline: float) -> None:
    """Give up after the deadline."""
    if process_time() > deadline:
        raise TooSlowError


@dataclass(frozen=True)
class Ours:
    """Variable order under step control, with verification and the audit. The setting is ``rtol``."""

    name, order = "VariableOrder()", 1.0

    def __call__(self, problem: Problem, setting: float, deadline: float = math.inf) -> int:
        """Solve to the end, and return the steps."""
        stepper = TimeStepper(
            problem.F, VariableOrder(), Constant(0.0), Constant(FIRST_STEP), problem.u, bcs=problem.bcs
        )
        return integrate(AdaptiveStepper(stepper, rtol=setting), problem.T, record_energy=False).steps


@dataclass(frozen=True)
class Irksome:
    """Even steps of about the setting. ``options`` are the solver's, and the key ``method``."""

    options: dict = field(hash=False)

    @property
    def name(self) -> str:
        """The label."""
        return f"Irksome {self.options['method']}"

    @property
    def order(self) -> float:
        """The power of the setting that the error follows."""
        return {"GaussLegendre(1)": 2, "BDF(2)": 2, "BDF(3)": 3, "RadauIIA(2)": 3, "GaussLegendre(2)": 4}[
            self.options["method"]
        ]

    def __call__(self, problem: Problem, setting: float, deadline: float = math.inf) -> int:
        """Solve to the end, and return the steps."""
        options, count = dict(self.options), math.ceil(problem.T / setting)
        family, number = options.pop("method").rstrip(")").split("(")
        method = {"GaussLegendre": GaussLegendre, "RadauIIA": RadauIIA, "BDF": BDF}[family](int(number))
        t, dt, keywords = Constant(0.0), Constant(problem.T / count), {"solver_parameters": options or None}
        if family == "BDF":
            start = {"tableau": GaussLegendre(1), "num_startup_steps": 2, "stepper_kwargs": dict(keywords)}
            keywords["startup_parameters"] = start
        stepper = TimeStepper(problem.F, method, t, dt, problem.u, bcs=problem.bcs, **keywords)
        if family == "BDF":
            stepper.startup()
            t.assign(stepper.startup_t)
        while float(t) < problem.T - float(dt) / 2:
            stepper.advance()
            t.assign(float(t) + float(dt))
            in_time(deadline)
        return count


def without_zeros(matrix: PETSc.Mat) -> PETSc.Mat:
    """Return a copy that stores no zero."""
    copy = csr_matrix(matrix.getValuesCSR()[::-1], shape=matrix.getSize())
    copy.eliminate_zeros()
    return PETSc.Mat().createAIJ(copy.shape, csr=(copy.indptr, copy.indices, copy.data), comm=matrix.comm)


class SplitSystem(TsResidual):
    """The callbacks of PETSc TS. ``M`` and ``K`` are assembled once, and the Jacobian of ``N`` is lagged."""

    def __init__(self, problem: Problem, is_imex: bool, lag: int) -> None:
        self.lag, self.calls, self.shift = lag, 0, None
        bcs, slope = problem.bcs, derivative(problem.nonlinear, problem.u)
        self.M = assemble(problem.mass, bcs=bcs, weight=0.0, mat_type="aij").petscmat
        self.K = assemble(problem.stiffness, bcs=bcs, mat_type="aij").petscmat
        # Products skip all zeros. Sums are fastest among matrices that store the same entries.
        parts = [self.M, self.K]
        products = [without_zeros(part) for part in parts]
        super().__init__(problem.u, self.M, products, get_assembler(problem.nonlinear, bcs=bcs), is_imex)
        self.J = self.K.duplicate(copy=True)
        if not is_imex:
            self.slope_assembler = get_assembler(slope, bcs=bcs, weight=0.0, mat_type="aij")
            self.slope = self.slope_assembler.assemble()
            parts.append(self.slope.petscmat)
        for part in parts:
            self.J.axpy(1.0, part)
        self.M, self.K = (self.widened(part) for part in (self.M, self.K))
        self.wide_slope = None if is_imex else self.widened(self.slope.petscmat)

    def widened(self, part: PETSc.Mat) -> PETSc.Mat:
        """Return a matrix in the pattern of the Jacobian."""
        if part.getInfo()["nz_used"] == self.J.getInfo()["nz_used"]:
            return part
        wide = self.J.duplicate()
        wide.axpy(1.0, part, PETSc.Mat.Structure.SUBSET_NONZERO_PATTERN)
        return wide

    def jacobian(self, ts: PETSc.TS, t: float, x: PETSc.Vec, rate: PETSc.Vec, shift: float, *_: PETSc.Mat) -> None:
        """The IJacobian."""
        renews, self.calls = not self.is_imex and self.calls % self.lag == self.lag - 1, self.calls + 1
        if renews:
            self.wide_slope = self.widened(self.slope_assembler.assemble(tensor=self.slope).petscmat)
        if renews or self.shift is None or shift < self.shift / 10:
            self.K.copy(self.J, SAME_PATTERN)
            self.J.axpy(shift, self.M, SAME_PATTERN)
            if not self.is_imex:
                self.J.axpy(1.0, self.wide_slope, SAME_PATTERN)
        elif shift != self.shift:
            self.J.axpy(shift - self.shift, self.M, SAME_PATTERN)
        self.shift = shift


@dataclass(frozen=True)
class PetscTs:
    """PETSc's step control, with ``ts_rtol`` as the setting.

    ``options`` are PETSc's, and the keys ``lag`` and ``groups``.
    """

    options: dict = field(hash=False)
    order = 0.8

    @property
    def name(self) -> str:
        """The label."""
        o = self.options
        return (
            f"PETSc TS BDF{o['ts_bdf_order']}" if o["ts_type"] == "bdf" else f"PETSc TS ARKIMEX {o['ts_arkimex_type']}"
        )

    def __call__(self, problem: Problem, setting: float, deadline: float = math.inf) -> int:
        """Solve to the end, and return the steps."""
        options, V = dict(self.options), problem.u.function_space()
        groups = options.pop("groups", [[i] for i in range(len(V))])
        floor = options.pop("ts_atol", 0.01)
        is_imex = options["ts_type"] == "arkimex" and "ts_arkimex_fully_implicit" not in options
        system, ts = SplitSystem(problem, is_imex, options.pop("lag", 20)), PETSc.TS().create(V.comm)
        ts.setIFunction(system.implicit, system.M.createVecLeft())
        ts.setIJacobian(system.jacobian, system.J)
        if is_imex:
            ts.setRHSFunction(system.explicit)
        else:
            ts.setEquationType(PETSc.TS.EquationType.IMPLICIT)
        common = {"ts_time_step": FIRST_STEP, "ts_max_time": problem.T, "ts_exact_final_time": "matchstep"}
        common |= {"ts_max_steps": 10**4, "ts_adapt_type": "basic", "ts_max_snes_failures": "unlimited"}
        manager = OptionsManager(common | options, None)
        manager.set_from_options(ts)
        x, absolute = system.M.createVecRight(), Function(V).assign(1e100)  # Algebraic fields have no say in the step.
        for i in problem.judged:
            absolute.subfunctions[i].assign(setting * floor)
        with problem.u.dat.vec_ro as u, absolute.dat.vec_ro as atol:
            u.copy(x)
            ts.setTolerances(setting, atol.copy())
        if options.get("pc_type") == "fieldsplit":
            fields = [entries.indices for entries in V.dof_dset.field_ises]
            for n, group in enumerate(groups):
                entries = PETSc.IS().createGeneral(np.concatenate([fields[i] for i in group]), comm=V.comm)
                ts.getKSP().getPC().setFieldSplitIS((str(n), entries))
        ts.setPostStep(lambda _: in_time(deadline))
        with manager.inserted_options():
            ts.solve(x)
        with problem.u.dat.vec_wo as u:
            x.copy(u)
        return ts.getStepNumber()


Entrant = Ours | Irksome | PetscTs


class Run(NamedTuple):
    """Processor seconds, which include building the solver; the error; the steps."""

    seconds: float
    error: float
    steps: int


def timed(entrant: Entrant, problem: Problem, setting: float, reference: Function, limit: float = math.inf) -> Run:
    """Solve once. A run that fails, or takes more than ``limit`` seconds, has an infinite time and error."""
    problem.reset()
    gc.collect()
    start = process_time()
    try:
        steps = entrant(problem, setting, start + limit)
    except (TooSlowError, ConvergenceError, PETSc.Error):
        return Run(math.inf, math.inf, 0)
    return Run(process_time() - start, problem.error(reference), steps)


def time_to(error: float, runs: Iterable[Run]) -> float:
    """Interpolate the time to an error. A more accurate run counts with its time, and a less accurate one does not."""
    finished = sorted((run for run in runs if math.isfinite(run.error)), key=lambda run: run.error)
    if not finished:
        return math.inf
    times, errors, _ = np.log(finished).T
    return float(np.exp(np.interp(np.log(error), errors, np.minimum.accumulate(times), left=np.inf)))
