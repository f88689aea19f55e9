"""The error of a run in time and in space, from three more runs."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import firedrake as fd
import numpy as np
import ufl
from pyadjoint import stop_annotating

from .._dofs import set_constant, value_of
from ..adaptive.components import Components
from ..adaptive.wrapper import warn_of_lag
from ..numerics import checks
from ..numerics.history import Array
from ..remeshing.base_mesh import BaseMesh, is_refinable
from ..remeshing.discretization import Built, Discretization
from ..remeshing.indicators import complete_degree, evolving_fields
from ..remeshing.nested_mesh import NestedMesh
from ..remeshing.state_transfer import StateTransfer
from ..remeshing.stepper import RemeshingStepper
from ..remeshing.tree import Tree
from .integrate import integrate
from .reruns import RESOLVED_SHARE, Course, Scales, Where

Quantity = Callable[[fd.Function], ufl.Form | float]
#: Once two runs differ by this share of a component's range anywhere, their errors are no longer in proportion.
TOO_FAR = 0.5
#: That range is the one at the end, but at least this share of the whole run's, since the run may have come to rest.
PAST_SHARE = 0.25
_APART = (
    "The runs of estimate_error differ by more than half of the solution's range, so they are too far apart to "
    "tell the error, which is large. Refine the mesh or shorten the steps, and estimate again."
)
_UNRESOLVED = (
    "The steps are far too long for some of the solution's motion, and estimate_error has given up following it, so "
    "the error may be much larger than it says. Shorten the steps, and estimate again."
)


@dataclass(frozen=True)
class ErrorStudy:
    """What `estimate_error` has found.

    Attributes
    ----------
    u : Function
        The solution of the run as the user has set it up.
    time, space, total : float
        Its error in L², or that of the quantity: from the steps, from the mesh, and from both.
    """

    u: fd.Function
    time: float
    space: float
    total: float
    _is_reliable: bool = True

    def __repr__(self) -> str:
        advice = "Refine the mesh." if self.space > self.time else "Tighten the tolerance, or shorten the step."
        doubt = "" if self._is_reliable else " The runs are too far apart for these numbers to be trusted."
        return f"error {self.total:.2g}: {self.time:.2g} in time and {self.space:.2g} in space. {advice}{doubt}"


def estimate_error(
    build: Callable[[fd.MeshGeometry], Built],
    mesh: fd.MeshGeometry,
    T: float,
    levels: int | None = None,
    quantity: Quantity | None = None,
) -> ErrorStudy:
    """Run a model to ``T``, again with each step halved, and again with each edge halved too.

    A fourth run shortens the halved steps wherever they do not resolve the motion, to find what all others miss.

    Parameters
    ----------
    build : callable
        Takes a mesh, and returns a DLN stepper, fixed or adaptive, as for `RemeshingStepper`.
    mesh : Mesh
        The mesh, or with ``levels`` the coarsest one.
    T : float
        The end time.
    levels : int, optional
        As for `RemeshingStepper`. Without it the mesh is fixed.
    quantity : callable, optional
        Takes a Function, and gives a functional of it or a float. By default the error is that of the field in L².

    Returns
    -------
    ErrorStudy
        The first run's solution ``u``, and its errors ``time``, ``space`` and ``total``.

    Warns
    -----
    RuntimeWarning
        If the runs are too far apart to tell, or the fourth one gives up.
    """
    if quantity is not None and (not callable(quantity) or isinstance(quantity, ufl.Form | ufl.classes.Expr)):
        raise TypeError("quantity must be a Python function of the solution, such as lambda u: u**2 * dx.")
    with stop_annotating():
        first = RemeshingStepper(build, mesh, levels, remesher=None if levels is not None else lambda _: None)
        warn_of_lag(first, "estimate_error")
        finer = _refiner(mesh, first.discretization)
        if quantity is not None:
            _value(quantity, first.u0)
        t, dt, start, steps, trees = first.t, first.dt, value_of(first.t), [], [_where(first.discretization)]

        def note(stepper: RemeshingStepper) -> None:
            steps.append(stepper.last_step)
            trees.append(_where(stepper.discretization))

        integrate(first, checks.finite("T", T), callbacks=note, record_energy=False)
        clock = value_of(t), value_of(dt)  # The user's build may share them among the runs.
        course = Course(build, steps, trees)
        try:
            set_constant(t, start)
            halved, scales = course.halved()
            set_constant(t, start)
            resolved = course.resolved(scales)
            set_constant(t, start)
            fine, fine_scales = course.halved(finer)
        finally:
            set_constant(t, clock[0])
            set_constant(dt, clock[1])
        runs = [first.discretization, halved, *([] if resolved is None else [resolved])]
        return _compared(runs, fine, scales, fine_scales, quantity)


def _where(model: Discretization) -> Where:
    return model.mesh if model.nested is None else model.nested.tree


def _refiner(mesh: fd.MeshGeometry, model: Discretization) -> Callable[[Where], Where]:
    """Return the function that halves each edge."""
    if model.nested is not None:
        return lambda tree: tree.refined()
    if is_refinable(mesh):
        finer = Tree(BaseMesh(mesh)).refined()
    elif mesh.extruded or mesh.ufl_coordinate_element().degree() != 1:
        raise ValueError(
            "estimate_error cannot refine an extruded or a curved mesh. Compare runs on meshes of your own."
        )
    else:
        finer = fd.MeshHierarchy(mesh, 1)[-1]
        if not np.allclose(_moments(finer), _moments(mesh), rtol=1e-9, atol=0):
            raise ValueError(
                "estimate_error cannot refine quadrilaterals or hexahedra whose coordinates have been moved."
            )
    return lambda _: finer


def _moments(mesh: fd.MeshGeometry) -> list[float]:
    x = fd.SpatialCoordinate(mesh)
    return [fd.assemble(f * fd.dx(mesh, degree=4)) for f in (1, fd.dot(x, x))]


def _value(quantity: Quantity, u: fd.Function) -> float:
    value = quantity(u)
    return checks.finite("The quantity", fd.assemble(value) if isinstance(value, ufl.Form) else value)


def _compared(
    runs: list[Discretization], fine: Discretization, scales: Scales, fine_scales: Scales, quantity: Quantity | None
) -> ErrorStudy:
    """``runs`` are the first, the halved and, unless it has given up, the resolved one."""
    layout, fields, parts = fine.stepper.layout, evolving_fields(fine.stepper), Components(fine.system)
    if runs[0].nested is None and fine.nested is not None:  # A fixed mesh is the root of the finer one's tree.
        root = NestedMesh.of_base(fine.nested.tree.base)
        runs = [Discretization(run.stepper, root, run.changes) for run in runs]
    levels: list[Array] = [
        StateTransfer(run, fine).transferred(run.stepper.layout.read(run.stepper.u0)) for run in runs
    ]
    levels.append(layout.read(fine.stepper.u0))
    in_time, missed, in_space = (parts.peaks(levels[1] - levels[i]) for i in (0, -2, -1))
    noise = np.maximum(scales.noise, fine_scales.noise)

    # Richardson's rule, for the order 2 in time and that of the lowest element in space.
    order = 1 + min((complete_degree(layout.V[i]) for i in fields), default=1)
    values: Any = levels if quantity is None else [_value(quantity, run.stepper.u0) for run in (*runs, fine)]
    time, space = (values[0] - values[1]) * 4 / 3, (values[1] - values[-1]) / (1 - 0.5**order)
    # By that rule a third of in_time is left. The resolved run refutes it only by more than its own local errors.
    if (missed > np.maximum.reduce([in_time, 3 * RESOLVED_SHARE * scales.changes, noise])).any():
        time = values[0] - values[-2]
    norms = fine.system.norms(None)
    errors = [math.hypot(*norms(e)) if quantity is None else abs(e) for e in (time, space, time + space)]

    ranges = np.maximum(parts.extremes(levels[-1]).sum(axis=0), PAST_SHARE * fine_scales.ranges)
    are_close = (np.maximum.reduce([in_time, missed, in_space]) <= np.maximum(TOO_FAR * ranges, noise)).all()
    is_reliable = bool(are_close) and len(runs) == 3
    if not is_reliable:
        warnings.warn(_UNRESOLVED if are_close else _APART, RuntimeWarning, stacklevel=3)
    return ErrorStudy(runs[0].stepper.u0, errors[0], errors[1], errors[2], is_reliable)
