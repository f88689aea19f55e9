"""The later runs of `estimate_error`, which follow the steps and the meshes of the first."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeAlias, cast

import firedrake as fd
import numpy as np

from .._dofs import set_constant, value_of
from ..adaptive.components import Components
from ..adaptive.control import StepControlError
from ..adaptive.stepper import AdaptiveStepper
from ..numerics.history import Array
from ..remeshing.discretization import Built, Discretization
from ..remeshing.nested_mesh import NestedMesh
from ..remeshing.stepper import RemeshingStepper
from ..remeshing.tree import Tree
from ..stepping.base import core_of
from ..stepping.multistep import MultistepStepper
from ..stepping.state import Attempt

#: A mesh, or the tree of one.
Where: TypeAlias = fd.MeshGeometry | Tree
#: The local error that the resolved run allows a component: a share of its recent change in a step, and at least a
#: share of its largest change.
RESOLVED_SHARE, DEPTH = 3e-3, 1e-8
#: A step's change counts this much less with each further step. Before the first, a share of the largest stands in.
CHANGE_FADING, FIRST_SHARE = 0.7, 0.01
#: The resolved run gives up after this many steps, and this many more for each of the first run.
MOST_STEPS, MOST_PIECES = 2000, 20


@dataclass(frozen=True)
class Scales:
    """For each component over a run: its range, its largest change in a step, and its noise."""

    ranges: Array
    changes: Array
    noise: Array


@dataclass(frozen=True)
class Course:
    """A run's steps. ``wheres`` has its first mesh, and then that of each step."""

    build: Callable[[fd.MeshGeometry], Built]
    steps: list[float]
    wheres: list[Where]

    def halved(self, refined: Callable[[Where], Where] = lambda where: where) -> tuple[Discretization, Scales]:
        """Repeat the run with each step in two halves."""
        stepper, steps = self._begun(self._fixed, refined)
        parts = Components(stepper.discretization.system)
        extremes = parts.extremes(stepper.layout.read(stepper.u0))
        changes, noise = np.zeros((2, len(parts.fields)))
        for count, step in enumerate(steps, 1):
            for _ in range(2):
                set_constant(stepper.dt, step / 2)
                stepper.advance()
                set_constant(stepper.t, value_of(stepper.t) + step / 2)
                parts = Components(stepper.discretization.system)
                changes = np.maximum(changes, parts.peaks(_change(stepper)))
            extremes = np.maximum(extremes, parts.extremes(stepper.layout.read(stepper.u0)))
            if count.bit_count() == 1 or count == len(self.steps):  # Noise changes slowly, and costs a solve.
                noise = np.maximum(noise, parts.noise(_last_attempt(stepper)))
        return stepper.discretization, Scales(extremes.sum(axis=0), changes, noise)

    def resolved(self, scales: Scales) -> Discretization | None:
        """Repeat the run in half steps, and in shorter ones wherever those do not resolve the motion, however small.

        Halving cannot see what both steps damp away, such as a wave or a growing mode. Return None on giving up.
        """
        # The noise is that of a whole run, and a step leaves far less.
        recent, least = FIRST_SHARE * scales.changes, np.maximum(DEPTH * scales.changes, scales.noise / 10)

        def controlled(mesh: fd.MeshGeometry) -> AdaptiveStepper:
            fixed = self._fixed(mesh)
            parts = Components(core_of(fixed).integrator.system)

            def norm(error: fd.Function) -> float:
                allowed = np.maximum(RESOLVED_SHARE * recent, least)
                # A component that has stayed at zero has no scale, and is judged at the end.
                return float((parts.peaks(fixed.layout.read(error)) / np.where(allowed > 0, allowed, math.inf)).max())

            control = AdaptiveStepper(fixed, 1.0, norm=norm)
            control.solve_share = 1e-9  # The solves have one accuracy for all fields, whatever their units.
            return control

        with warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)  # They would be about a tolerance that is not the user's.
            stepper, steps = self._begun(controlled, lambda where: where)
            proposed, budget = math.inf, MOST_STEPS + MOST_PIECES * len(self.steps)
            for step in steps:
                left = step
                while left > 1e-12 * step:
                    proposed = min(proposed, step / 2)
                    set_constant(stepper.dt, asked := left / math.ceil(left / proposed * (1 - 1e-9)))
                    try:
                        stepper.advance()
                    except StepControlError:
                        return None
                    if (budget := budget - 1) < 0:
                        return None
                    set_constant(stepper.t, value_of(stepper.t) + stepper.last_step)
                    # The cut that makes steps even must not swallow a gentle controller's growth.
                    following, left = value_of(stepper.dt), left - stepper.last_step
                    proposed = following * (proposed / asked if following > asked else 1.0)
                    recent = np.maximum(
                        CHANGE_FADING * recent, Components(stepper.discretization.system).peaks(_change(stepper))
                    )
        return stepper.discretization

    def _fixed(self, mesh: fd.MeshGeometry) -> MultistepStepper:
        stepper = self.build(mesh)
        return cast(MultistepStepper, stepper.stepper) if isinstance(stepper, AdaptiveStepper) else stepper

    def _begun(
        self, build: Callable[[fd.MeshGeometry], Built], refined: Callable[[Where], Where]
    ) -> tuple[RemeshingStepper, Iterator[float]]:
        """Return a stepper at the start, and the steps, each of which brings its mesh along."""

        def meshed(where: Where) -> fd.MeshGeometry | NestedMesh:
            return NestedMesh.of(where) if isinstance(where := refined(where), Tree) else where

        def steps() -> Iterator[float]:
            for before, where, step in zip(self.wheres, self.wheres[1:], self.steps, strict=False):
                coming.extend([] if where is before else [meshed(where)])
                yield step

        coming: list[fd.MeshGeometry | NestedMesh] = []
        stepper = RemeshingStepper(build, meshed(self.wheres[0]), remesher=lambda _: coming.pop() if coming else None)
        return stepper, steps()


def _last_attempt(stepper: RemeshingStepper) -> Attempt:
    assert stepper.last_attempt is not None
    return stepper.last_attempt


def _change(stepper: RemeshingStepper) -> Array:
    attempt = _last_attempt(stepper)
    change: Array = attempt.history.newest.values - attempt.start.newest.values
    return change
