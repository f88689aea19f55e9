"""Time to a given accuracy, against Irksome and PETSc TS."""

from functools import partial
from typing import Any

import numpy as np
from coarsening import EPSILON, random_start
from firedrake import *
from firedrake.assemble import get_assembler
from irksome import GaussLegendre, RadauIIA
from measure import Entrant, contest, finding
from peers import EXPERT, extrapolated, irksome_adaptive, irksome_bdf2, irksome_fixed, ours, petsc_ts
from pfhub_1b_spinodal import spinodal

from firedrake_dln import SAVDLN, AllenCahn, ModifiedDLN

GMRES = {**EXPERT, "ksp_type": "gmres"}


class FinalField:
    """The Allen-Cahn benchmark. Its error is the relative L² distance from a reference at the end."""

    T, epsilon, output = 20.0, EPSILON, {}

    def __init__(self, cells: int, reference: Any = None) -> None:
        self.u, self.reference = random_start(cells), reference
        self.F = AllenCahn(self.u, EPSILON).form

    def error(self) -> float:
        """Measure the finished run."""
        reference = Function(self.u.function_space(), val=self.reference.u.dat.data_ro)
        return errornorm(reference, self.u) / norm(reference)


class EnergyCurve:
    """A problem whose error is the largest gap in the energy at whole times, over the starting energy."""

    def __init__(self, u: Function, model: Any, T: float, reference: Any) -> None:
        self.u, self.F, self.T, self.reference = u, model.form, T, reference
        self.field, self.energies = Function(u.function_space()), []
        self.energy = get_assembler(replace(model.energy.form, {u: self.field}))
        self.start = assemble(model.energy.form)
        self.output = {"output": self.measure, "output_times": np.arange(2.0, T + 0.5)}

    def measure(self, _: float, u: Function) -> None:
        """Keep one energy."""
        u.dat.copy(self.field.dat)
        self.energies.append(self.energy.assemble())

    def error(self) -> float:
        """Measure the finished run."""
        return abs(np.subtract(self.energies, self.reference.energies)).max() / self.start


def ratio(peers: list[Entrant], entrant: Entrant) -> float:
    """How many times faster an entrant is than the best of some peers."""
    return min(peer.seconds for peer in peers) / entrant.seconds


def race(cells: int = 100) -> None:
    """Coarsening to t = 20, to a relative L² error of 1e-3."""
    reference = FinalField(cells)
    irksome_fixed(RadauIIA(2), {**GMRES, "snes_rtol": 1e-7})(reference, 0.08)
    our_entrants = [
        Entrant("ModifiedDLN(), rtol", ours(ModifiedDLN(), "rtol"), 1.05e-4, 2 / 3),
        Entrant("ModifiedDLN(1), rtol", ours(ModifiedDLN(1), "rtol"), 9.5e-5, 2 / 3),
        Entrant("SAVDLN(), rtol", ours(SAVDLN(), "rtol"), 1.15e-4, 2 / 3),
        Entrant("SAVDLN(1), rtol", ours(SAVDLN(1), "rtol"), 1.08e-4, 2 / 3),
        Entrant("ModifiedDLN(), tol", ours(ModifiedDLN()), 1.6e-5, 2 / 3),
    ]
    default = Entrant("default Irksome", irksome_fixed(GaussLegendre(1), None), 0.0915, 2)
    expert = Entrant("expert Irksome", irksome_fixed(GaussLegendre(1), EXPERT), 0.0945, 2)
    adaptive = Entrant("adaptive Irksome", irksome_adaptive(RadauIIA(2), {**GMRES, "snes_lag_jacobian": 1}), 0.0843, 1)
    bdf2 = Entrant("Irksome BDF2", irksome_bdf2(EXPERT), 0.0545, 2)
    # The IMEX methods of higher order begin with an explicit stage, which takes no mass matrix.
    imex = {"ts_type": "arkimex", "ts_arkimex_type": "l2", "ksp_rtol": 1e-5}
    petsc = [
        Entrant("PETSc TS BDF2", petsc_ts({"ts_type": "bdf", "ts_bdf_order": 2, "ksp_rtol": 1e-2}), 2.65e-5, 2 / 3),
        Entrant("PETSc TS ARKIMEX", petsc_ts(imex), 4.08e-3, 1),
    ]
    entrants = [*our_entrants, expert, bdf2, *petsc, adaptive, default]
    contest("Allen-Cahn", entrants, partial(FinalField, cells, reference), 1e-3, "race.png")
    for label, peers, target in (
        ("default Irksome", [default], 30),
        ("adaptive Irksome", [adaptive], 10),
        ("expert Irksome", [expert], 2),
        ("Irksome's BDF2", [bdf2], None),
        ("the best PETSc TS of order 2", petsc, 2),
    ):
        finding(f"Allen-Cahn: ModifiedDLN(), times faster than {label}", ratio(peers, our_entrants[0]), at_least=target)
    finding("Allen-Cahn: SAVDLN(), times faster than expert Irksome", ratio([expert], our_entrants[2]), at_least=1)


def long_coarsening(cells: int = 100) -> None:
    """Coarsening to t = 320, with the energy curve right to 1% of the starting energy."""

    def build(reference: Any = None) -> EnergyCurve:
        u = random_start(cells)
        return EnergyCurve(u, AllenCahn(u, EPSILON), 320.0, reference)

    reference = build()
    ours(ModifiedDLN(1))(reference, 1e-6)
    entrants = [
        Entrant("ModifiedDLN(), rtol", ours(ModifiedDLN(), "rtol"), 4.64e-3, 2 / 3),
        Entrant("SAVDLN(), rtol", ours(SAVDLN(), "rtol"), 3.46e-3, 2 / 3),
        # Without snes_atol it fails once the field is steady.
        Entrant("expert Irksome", irksome_fixed(GaussLegendre(1), {**EXPERT, "snes_atol": 1e-8}), 0.24, 2),
    ]
    contest("Coarsening to t = 320", entrants, partial(build, reference), 1e-2, "long_coarsening.png")
    finding("coarsening to 320: times faster than expert Irksome", ratio(entrants[2:], entrants[0]), at_least=3)


def pfhub(cells: int = 64) -> None:
    """PFHub 1b to t = 100, with the energy curve right to 0.1% of the starting energy."""

    def build(reference: Any = None) -> EnergyCurve:
        return EnergyCurve(*spinodal(cells), 100.0, reference)

    reference = build()
    ours(ModifiedDLN())(reference, 2e-5)
    factors = {"ksp_type": "preonly", "pc_type": "lu", "pc_factor_mat_solver_type": "petsc", "mat_type": "aij"}
    kept = {**factors, "snes_rtol": 1e-3, "snes_lag_jacobian": 20, "snes_lag_jacobian_persists": True}
    entrants = [
        Entrant("ModifiedDLN(), tol", ours(ModifiedDLN()), 2.2e-3, 2 / 3),
        Entrant("Irksome GaussLegendre(1), kept LU", irksome_fixed(GaussLegendre(1), kept), 0.51, 2),
        Entrant("Irksome BDF2, kept LU", irksome_bdf2(kept), 0.337, 2),
        Entrant("Irksome RadauIIA(2), kept LU", irksome_fixed(RadauIIA(2), kept), 1.29, 3),
    ]
    contest("PFHub 1b to t = 100", entrants, partial(build, reference), 1e-3, "pfhub.png")
    finding("PFHub 1b to 100: times faster than Irksome's best", ratio(entrants[1:], entrants[0]), at_least=2)


def tight_race(cells: int = 100) -> None:
    """The Allen-Cahn benchmark at an error of 1e-5, with the work for each error from 1e-2 to 1e-6."""
    tight = {**GMRES, "snes_rtol": 1e-7}
    reference = FinalField(cells)
    irksome_fixed(RadauIIA(3), {**GMRES, "snes_rtol": 1e-9})(reference, 0.0625)
    entrants = [
        Entrant("ModifiedDLN(), extrapolated", extrapolated(ModifiedDLN()), 5e-4, 1),
        Entrant("ModifiedDLN(), rtol", ours(ModifiedDLN(), "rtol"), 8.43e-8, 2 / 3),
        Entrant("Irksome RadauIIA(2)", irksome_fixed(RadauIIA(2), {**tight, "snes_rtol": 1e-5}), 0.0715, 3),
        Entrant("Irksome GaussLegendre(2)", irksome_fixed(GaussLegendre(2), {**tight, "snes_rtol": 1e-5}), 0.204, 4),
        *(
            Entrant(
                f"PETSc TS BDF{order}",
                petsc_ts({"ts_type": "bdf", "ts_bdf_order": order, "ksp_rtol": 1e-3}),
                tol,
                order / (order + 1),
            )
            for order, tol in ((3, 1.14e-7), (4, 3e-7), (5, 1.79e-6))
        ),
    ]
    build = partial(FinalField, cells, reference)
    contest("Allen-Cahn to 1e-5", entrants, build, 1e-5, "tight_race.png", (0.08, 1, 30, 1000), patience=np.inf)
    finding(
        "Allen-Cahn to 1e-5: extrapolation, times faster than the plain run",
        ratio(entrants[1:2], entrants[0]),
        at_least=3,
    )
    for label, peers in (("Irksome's best", entrants[2:4]), ("the best PETSc TS", entrants[4:])):
        finding(f"Allen-Cahn to 1e-5: extrapolation, times faster than {label}", ratio(peers, entrants[0]), at_least=1)
