"""Mesh adaptivity as a wrapper: a step stands only if its result suits the mesh, and else the run moves to another."""

from __future__ import annotations

import gc
import logging
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from numbers import Integral
from typing import Any, NamedTuple

import firedrake as fd
import numpy as np
import ufl
from firedrake.petsc import PETSc
from pyadjoint import annotate_tape, no_annotations, stop_annotating

from .._dofs import cell_count, set_constant, value_of
from ..adaptive.control import StepControlError
from ..adaptive.wrapper import Wrapper
from ..numerics import checks
from ..solvers.boundary import holding
from ..solvers.layout import is_trace
from ..stepping.base import core_of, refuse_noise
from ..stepping.loop import Candidate, Trial, passing_step
from ..stepping.protocol import Snapshot
from ..stepping.state import Slot
from .base_mesh import BaseMesh
from .discretization import Built, Changes, Discretization
from .indicators import UsersIndicator
from .linear_maps import NOT_A_MATRIX
from .marking import Marking
from .nested_mesh import NestedMesh
from .nested_transfer import has_transfer_matrix
from .retired import Retired
from .state_transfer import StateTransfer
from .tree import Marks, TooManyCellsError, Tree

logger = logging.getLogger("firedrake_dln")
REMESH_EVENT, _INDICATOR_EVENT = PETSc.Log.Event("DLNRemesh"), PETSc.Log.Event("DLNSurvey")
#: The error of a cell, over what is allowed, that calls for a new mesh; and that has the step taken again on it.
DUE, OUTRUN = 2.5, 7.5
#: A mesh is also renewed once it has this many times the cells that a new one would.
WASTE = 1.7
#: The first mesh is kept if it has at most this many times the cells that it needs.
SPARE = 1.25
#: A mesh that has lasted fewer steps than this was too tight, and the next one keeps all its cells.
SHORT_MESH_LIFE = 4
#: A start value or an edit is first evaluated on an even mesh of this many cells, so that no small seed is missed.
FIRST_CELLS = 20_000
#: The unknowns of old meshes that may wait to be freed.
MOST_GARBAGE = 120_000
_MOVED = (
    "The coordinates of a refined mesh have been changed, and the next mesh cannot follow that. Move the base mesh "
    "before the run, or hand over your own meshes with remesher=."
)


class Remesh(NamedTuple):
    """The record of one new mesh. ``energy_change`` is NaN without an energy."""

    time: float
    unknowns: int
    energy_change: float


@dataclass(frozen=True)
class MeshState:
    """The mesh's part of a `State`, in types that JSON can hold."""

    #: The range of each component so far.
    ranges: list[float]
    #: The cells of a fresh mesh over those that its solution needs, and the steps that this mesh has served.
    margin: float = 1.0
    age: int = SHORT_MESH_LIFE
    is_due: bool = False
    remeshes: list[Remesh] = field(default_factory=list)


class RemeshingStepper(Wrapper):
    """Keeps the mesh of another stepper fine where the solution needs it, and coarse elsewhere.

    It has every attribute of the present stepper too: ``u0`` is the solution on the present mesh.

    Parameters
    ----------
    build : callable
        Takes a mesh, and returns a DLN stepper, fixed or adaptive, for the whole model on it, with its start value.
        It is called for each new mesh. On later ones the carried solution replaces the start value.
    mesh : Mesh
        The coarsest mesh, of intervals, triangles or tetrahedra. It may be periodic, or a surface.
    levels : int
        How often its edges may be halved.
    strictness : float
        Above 1 it divides the error that the default allows a cell, and so widens the fine regions.
    indicator : callable, optional
        Replaces the default. It takes ``u0``, and returns an expression from 0, for base cells, to 1, for the finest.
    remesher : callable, optional
        In place of ``levels``: before each step it takes this stepper, and returns a new mesh of the domain or None.
    max_cells : int
        A mesh that needs more cells ends the run with a `StepControlError`.
    """

    def __init__(
        self,
        build: Callable[[fd.MeshGeometry], Built],
        mesh: fd.MeshGeometry,
        levels: int | None = None,
        *,
        strictness: float = 1.0,
        indicator: UsersIndicator | None = None,
        remesher: Callable[[RemeshingStepper], fd.MeshGeometry | None] | None = None,
        max_cells: int = 2_000_000,
    ) -> None:
        for name, function in (("build", build), ("indicator", indicator or build), ("remesher", remesher or build)):
            if not callable(function) or isinstance(function, ufl.classes.Expr):
                raise TypeError(
                    f"{name} must be a Python function, not {function!r}. See RemeshingStepper's docstring."
                )
        where, mesh = mesh, mesh.mesh if isinstance(mesh, NestedMesh) else mesh
        if not isinstance(mesh, fd.MeshGeometry):
            raise TypeError(f"mesh must be the coarsest Mesh, not a {type(mesh).__name__}.")
        if remesher is None and (not isinstance(levels, Integral) or isinstance(levels, bool) or not 1 <= levels <= 30):
            raise ValueError(
                f"levels must be a whole number from 1 to 30, how often an edge may be halved, not {levels!r}."
            )
        if remesher is not None and (levels, indicator) != (None, None):
            raise ValueError("A remesher makes the meshes itself. Give either it, or levels and indicator.")
        self._build, self._indicator, self._remesher = build, indicator, remesher
        self._strictness = checks.positive("strictness", strictness)
        self._kind: object = None
        self._retired = Retired()
        arguments = {"build": build, "levels": levels, "indicator": indicator, "remesher": remesher}
        self._arguments = {**arguments, "strictness": strictness, "max_cells": max_cells}
        self._garbage = 0.0
        self._levels, self._max_cells, self._has_warned = (
            levels or 0,
            int(checks.positive("max_cells", max_cells)),
            False,
        )
        with stop_annotating():
            self._base, self._volume = None if levels is None else BaseMesh(mesh), fd.assemble(1 * fd.dx(mesh))
        try:
            model = self._built_on(where if self._base is None else self._refined(self._even_marks()))
            self._slot = Slot(MeshState([0.0] * len(model.stepper.layout.components)))
            self._adopt(model, self._slot.initial)
            if self._base is not None:
                self._fit_to_start()
        except TooManyCellsError as error:
            raise ValueError(f"For the start value {error}. Lower levels, or raise max_cells.") from None

    def __repr__(self) -> str:
        return f"RemeshingStepper({self.stepper!r}, {len(self._state.remeshes)} remeshes)"

    @property
    def mesh(self) -> fd.MeshGeometry:
        """The present mesh."""
        return self.discretization.mesh

    @property
    def discretization(self) -> Discretization:
        """The user's model on it."""
        return self._discretization

    def advance(self) -> tuple[float, float] | None:
        """Take one step, on a new mesh if the last one calls for that, and return what the wrapped stepper returns.

        Raises
        ------
        StepControlError
            If the mesh would outgrow ``max_cells``. No step has then been taken.
        """
        return super().advance()

    def _passing_step(self) -> Candidate:
        self._require_tapeable()
        self._retired.check()
        if self._remesher is not None:
            if (mesh := self._remesher(self)) is not None and mesh is not self.mesh:
                with REMESH_EVENT:
                    self._move_to(*self._carried_to(mesh))
            return super()._passing_step()
        self._check_edits()
        try:
            if self._state.is_due:
                self._renew()
            return passing_step(self._first_trial(self._integrator.present()), [self._check_mesh])
        except TooManyCellsError as error:
            time = value_of(self.t)
            raise StepControlError(
                f"At t = {time:.15g} {error}. Lower levels, or raise max_cells.", time, value_of(self.dt)
            ) from None

    def modify(self, edit: Callable[[fd.Function], object]) -> None:
        """Edit the solution at full resolution, as to insert a nucleus. The method then restarts.

        Parameters
        ----------
        edit : callable
            Changes a Function in place, on whatever mesh that has. It is applied to the state before the edit, on finer
            meshes, until one resolves the result. If it raises an error, the state is as before.
        """
        self._require_tapeable()
        if not callable(edit) or isinstance(edit, ufl.classes.Expr):
            raise TypeError(f"modify takes a Python function that changes u in place, not {edit!r}.")
        if self._base is None:
            before = self.layout.read(self.u0)
            try:
                edit(self.u0)
            except BaseException:
                self.layout.write(self.u0, before)
                raise
            return
        marks, last_excess, ranges = self._even_marks(), math.inf, np.array(self._state.ranges)
        try:
            kept = self._evaluated().marks(self._max_cells, keeps_cells=True)
            for _ in range(self._levels + 3):
                with REMESH_EVENT:
                    edited, change = self._carried_to(self._refined(Marks.joined([kept, marks])))
                edit(edited.stepper.u0)
                marking = self._marking_of(edited)
                marking.evaluate(ranges)
                if max(last_excess, marking.excess) <= DUE:
                    break
                marks, last_excess = marking.marks(self._max_cells, keeps_cells=False), marking.excess
        except TooManyCellsError as error:
            raise ValueError(f"For this edit {error}. Lower levels, or raise max_cells.") from None
        edited.stepper.restart()
        self._move_to(edited, change)

    def readings(self) -> dict[str, Any]:
        """Return what else a `Result` should hold of the run, by name."""
        return {**super().readings(), "remeshes": self._state.remeshes}

    def snapshot(self) -> Snapshot:
        """Return the state, for a checkpoint."""
        snapshot = super().snapshot()
        nested = self.discretization.nested
        tree = None if nested is None or self._base is None else nested.tree.encoded()
        return replace(snapshot, state={**snapshot.state, "remeshing": dict(vars(self._state)), "tree": tree})

    def restore(self, snapshot: Snapshot) -> None:
        """Take up the state of a snapshot on the present mesh. It may come from a run on a fixed one."""
        super().restore(snapshot)
        stored = {**vars(self._slot.initial), **snapshot.state.get("remeshing", {"is_due": True})}
        ranges, remeshes = stored["ranges"], [Remesh(*entry) for entry in stored["remeshes"]]
        if len(ranges) < len(self.layout.components):  # An older checkpoint has one for each field.
            ranges = [ranges[i] for i in self.layout.component_fields]
        self._keep(MeshState(ranges, stored["margin"], stored["age"], stored["is_due"], remeshes))

    def mesh_of(self, tree: str | None) -> NestedMesh | None:
        """Return the mesh of a stored tree, if there is one and this stepper has a base mesh."""
        return None if tree is None or self._base is None else NestedMesh.of(Tree.decoded(self._base, tree))

    def built_on(
        self, mesh: fd.MeshGeometry | None = None, *, where: fd.MeshGeometry | NestedMesh | None = None
    ) -> Any:
        """Return the user's stepper on ``mesh``, or the whole model on ``where``. This stepper stays as it is."""
        if where is not None:
            return self._built_on(where)
        offered = self._built_on(mesh)
        self._offered: Discretization | None = offered
        return offered.stepper

    def adopt(
        self, stepper: Built | Discretization | None = None, *, discretization: Discretization | None = None
    ) -> None:
        """Go on with what `built_on` has returned."""
        model = discretization or stepper
        if self._offered is not None and self._offered.stepper is model:
            model = self._offered
        if model is None:
            raise TypeError("adopt needs what built_on has returned.")
        if not isinstance(model, Discretization):
            model = Discretization(model, None, Changes(model, fd.Constant(0.0).count()))
        self._retired.add(self.discretization, model)
        self._adopt(model, self._state)

    def _built_on(self, where: fd.MeshGeometry | NestedMesh) -> Discretization:
        nested = where if isinstance(where, NestedMesh) else None
        mesh, first_constant = where if nested is None else nested.mesh, fd.Constant(0.0).count()
        is_mesh = isinstance(mesh, fd.MeshGeometry)
        if nested is None and not (is_mesh and math.isclose(fd.assemble(1 * fd.dx(mesh)), self._volume, rel_tol=1e-2)):
            raise ValueError("A new mesh must be a Mesh of the same domain as the first one.")
        if self._kind is None:
            stepper = self._build(mesh)
        else:
            with holding(self.t, value_of(self.t)), holding(self.dt, value_of(self.dt)):
                stepper = self._build(mesh)
        if not isinstance(stepper, Built):
            raise TypeError(
                f"build must return a DLN stepper, fixed or adaptive, not a {type(stepper).__name__}. "
                "Irksome's steppers and a RichardsonStepper cannot change their mesh."
            )
        if any(space.mesh() is not mesh for space in stepper.layout.V):
            raise ValueError("build ignores its mesh. Make the function space of u0 on the mesh that it is given.")
        if nested is not None and nested.has_moved:
            raise ValueError(_MOVED)
        refuse_noise(stepper, "A new mesh", "the variance depends on the width of the cells. Use one fixed mesh.")
        if any(map(is_trace, stepper.layout.V)):
            raise ValueError("A field on the facets alone cannot be carried to a new mesh. Use a fixed mesh.")
        kind = type(stepper).__name__, stepper.description(), [space.ufl_element() for space in stepper.layout.V]
        if self._kind not in (None, kind):
            raise ValueError(
                f"build must give the same fields and scheme on each mesh, but gave {self._kind} and {kind}."
            )
        settings = {} if self._kind is None else dict(self._integrator.settings)
        self._kind = kind
        core_of(stepper).integrator.settings.clear()  # What build sets may differ from mesh to mesh.
        for name, value in settings.items():
            setattr(stepper, name, value)
        return Discretization(stepper, nested, Changes(stepper, first_constant))

    def _adopt(self, model: Discretization, state: MeshState) -> None:
        self._discretization, self._inner, self._core = model, model.stepper, core_of(model.stepper)
        self._offered = None
        self._marking: Marking | None = None
        self._integrator.state = self._integrator.with_edits()  # What build or modify has put in u0 is no edit.
        self._keep(state)

    @property
    def _state(self) -> MeshState:
        return self._integrator.state.part(self._slot)

    def _keep(self, state: MeshState) -> None:
        self._integrator.state = self._integrator.state.with_part(self._slot, state)

    def _require_tapeable(self) -> None:
        if annotate_tape() and self._base is None:
            raise NotImplementedError("firedrake.adjoint cannot tape the meshes of a remesher. Give levels instead.")
        if annotate_tape() and not all(map(has_transfer_matrix, self.layout.V)):
            raise NotImplementedError(NOT_A_MATRIX)

    def _tree(self, marks: Marks) -> Tree:
        assert self._base is not None
        return Tree.meeting(self._base, marks, self._max_cells)

    def _refined(self, marks: Marks) -> NestedMesh:
        return NestedMesh.of(self._tree(marks))

    def _even_marks(self) -> Marks:
        assert self._base is not None
        tree, count = Tree(self._base), len(self._base.sizes)
        generations = min(
            self._levels * self._base.dimension, int(math.log2(max(min(FIRST_CELLS, self._max_cells / 2) / count, 1)))
        )
        return tree.marks(tree.leaves, np.full(count, generations))

    @no_annotations
    def _marking_of(self, model: Discretization) -> Marking:
        assert self._base is not None
        return Marking(model.stepper, model.nested, self._base, self._levels, self._indicator, self._strictness)

    def _evaluated(self) -> Marking:
        with _INDICATOR_EVENT:
            ranges = np.array(self._state.ranges)
            self._present_marking().evaluate(ranges)
            self._keep(replace(self._state, ranges=ranges.tolist()))
        return self._present_marking()

    def _present_marking(self) -> Marking:
        self._marking = self._marking or self._marking_of(self.discretization)
        return self._marking

    def _check_edits(self) -> None:
        """Warn of an edit of ``u0`` that the mesh is too coarse for."""
        edit = self.layout.read(self.u0) - self._integrator.state.history.newest.values
        if self._has_warned or not self.layout.anywhere(edit.any()):
            return
        if not self._present_marking().resolves(edit):
            self._has_warned = True
            self._keep(replace(self._state, is_due=True))
            warnings.warn(
                f"At t = {value_of(self.t):g} u0 has been edited where the mesh is too coarse for the edit, so a part "
                "of it is lost. Use stepper.modify(edit), which applies it on finer meshes.",
                RuntimeWarning,
                stacklevel=5,
            )

    def _fit_to_start(self) -> None:
        """Refine until a mesh resolves the start value, without many cells to spare."""
        marking = self._evaluated()
        for _ in range(self._levels + 3):
            excess_before = marking.excess
            with REMESH_EVENT:
                tree = self._tree(marking.marks(self._max_cells, keeps_cells=False))
                if excess_before <= DUE and marking.cell_count < SPARE * len(tree.leaves):
                    break
                self._adopt(self._built_on(NestedMesh.of(tree)), self._state)
            marking = self._evaluated()
            if max(excess_before, marking.excess) <= DUE:
                break
        self._keep(replace(self._state, margin=marking.cell_count / marking.wanted_cells))

    def _check_mesh(self, candidate: Candidate) -> Candidate | Trial:
        """Let a step pass. If its result has outrun the fine cells, refine where it went and have it taken again."""
        if (nested := self.discretization.nested) is not None and nested.has_moved:
            raise ValueError(_MOVED)
        with self._integrator.showing(candidate.state):
            marking, state = self._evaluated(), self._state
            has_outrun = marking.excess > OUTRUN and candidate.trial.remeshes < 2 * self._levels
            marks = marking.marks(self._max_cells, keeps_cells=True) if has_outrun else None
        if marks is None:
            age = state.age + 1
            is_wasteful = marking.cell_count > WASTE * state.margin * marking.wanted_cells and age >= SHORT_MESH_LIFE
            state = replace(state, age=age, is_due=bool(marking.excess > DUE or is_wasteful))
            return replace(candidate, state=candidate.state.with_part(self._slot, state))
        self._core.control.count_rejection()
        self._keep(state)
        with REMESH_EVENT:
            self._move_to(*self._carried_to(self._refined(marks)))
        return replace(self._first_trial(self._integrator.present()), remeshes=candidate.trial.remeshes + 1)

    def _renew(self) -> None:
        marking, keeps_cells = self._evaluated(), self._state.age < SHORT_MESH_LIFE
        with REMESH_EVENT:
            model, change = self._carried_to(self._refined(marking.marks(self._max_cells, keeps_cells=keeps_cells)))
            if not keeps_cells:
                margin = self.mesh.comm.allreduce(cell_count(model.mesh)) / marking.wanted_cells
                self._keep(replace(self._state, margin=margin))
            del marking
            self._move_to(model, change)

    def _carried_to(self, mesh: fd.MeshGeometry | NestedMesh) -> tuple[Discretization, float]:
        """Return the model with the present state on a mesh, and by how much that changes the energy."""
        model = self._built_on(mesh)
        set_constant(model.stepper.t, value_of(self.t))
        set_constant(model.stepper.dt, value_of(self.dt))
        StateTransfer(self.discretization, model).carry()
        return model, model.stepper.discrete_energy() - self.discrete_energy() if self.has_energy else math.nan

    def _move_to(self, model: Discretization, energy_change: float) -> None:
        remesh = Remesh(value_of(self.t), int(model.stepper.layout.V.dim()), energy_change)
        self._retired.add(self.discretization, model)
        self._adopt(model, replace(self._state, age=0, is_due=False, remeshes=[*self._state.remeshes, remesh]))
        if self.layout.comm.rank == 0:
            logger.debug("new mesh at t = %g: %d unknowns, energy changed by %g", *remesh)
        # A mesh and what is built on it refer to each other, and a collection costs as much as a small mesh.
        self._garbage += max(remesh.unknowns, MOST_GARBAGE / 8)
        if self._garbage >= MOST_GARBAGE:
            self._garbage = 0.0
            gc.collect()
            PETSc.garbage_cleanup(self.layout.comm)
