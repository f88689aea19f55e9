"""What the few samples of a step miss of ``F``: a short pulse, whole periods of a forcing, a threshold of the solution.

The error test sees none of these while the solution has been a polynomial, and the steps keep doubling. Nor does it see
a force that would have lifted the solution off a bound.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from ..numerics.coefficients import lagrange_weights
from ..numerics.fields import Fields
from ..numerics.history import Array
from ..schemes.linearization import Linearization
from ..stepping.state import Attempt
from ..stepping.system import System
from .estimator import ErrorEstimate

#: About Lobatto's nodes, as fractions of the step. They keep clear of a jump at a stop time.
NODES = np.array([1e-6, 0.17, 0.5, 0.83, 1 - 1e-6])
#: The samples lie evenly, but on no grid whose spacing a period could divide. Each has a place of its own.
SAMPLES = 1e-3 + (1 - 2e-3) * (np.arange(1, 988) * (np.sqrt(5) - 1) / 2 % 1)
_QUARTIC = np.array([lagrange_weights(NODES.tolist(), fraction) for fraction in SAMPLES])
_ALONG = np.array([lagrange_weights(NODES.tolist(), fraction) for fraction in np.linspace(0, 1, 65)])
_CHORD = np.array([lagrange_weights(NODES[[0, -1]].tolist(), fraction) for fraction in NODES])
_FRACTIONS = np.column_stack([np.tile(NODES, (len(SAMPLES), 1)), SAMPLES])
#: A formula is missed if it leaves the quartic through the nodes by these fractions of: the nodes' distance from their
#: chord, its whole range, and its size. A kink exceeds the first wherever it lies.
OF_BEND, OF_RANGE, OF_SIZE = 0.05, 2e-3, 1e-12
#: What NumPy cannot sample is assembled this often, in a long step.
ASSEMBLED = 64
#: A step is long if it covers the first fraction of a component's range, or of the time since the last start. The
#: second is enough while its error is below the third fraction of the tolerance, which then limits no step.
LONG, LONG_IF_UNLIMITED, UNLIMITED = 0.2, 0.01, 0.05


class Missed(NamedTuple):
    """How far the data that an attempt has missed could move its result, and the times and states where they lie."""

    effect: Array | None
    points: list[tuple[float, Array]]


def missed_data(system: System, attempt: Attempt, estimate: ErrorEstimate, elapsed: float) -> Missed:
    """Return what the last attempt has missed."""
    linearization, motion, ranges = system.estimates.linearization, estimate.motion, estimate.memory.ranges
    if linearization is None or motion is None or ranges is None:
        return Missed(None, [])
    path, (in_time, in_unknown) = _Path(attempt, linearization, system.layout), linearization.unsampled
    worst, long = path.worst_samples(), LONG_IF_UNLIMITED if estimate.scaled < UNLIMITED else LONG
    has_come_far = ((motion.change > long * ranges.widths) & ~motion.is_at_rest)[0, linearization.components.evolving]
    if (in_time and motion.step > long * elapsed) or (in_unknown and has_come_far.any()):
        worst |= path.worst_assembled_samples()
    effects = path.largest_effect(sorted(worst)) if worst else None, path.release(sorted(worst))
    found = [effect for effect in effects if effect is not None]
    return Missed(np.max(found, axis=0) if found else None, [path.at(SAMPLES[i]) for i in sorted(worst)])


def _gap_weights(samples: list[int]) -> Array:
    """Return, for each sample, the weights of the nodes and samples that give its distance from the quartic."""
    return np.hstack([-_QUARTIC[samples], np.eye(len(samples))])


class _Path:
    """``F`` along the straight line from the level before an attempt to its result."""

    def __init__(self, attempt: Attempt, linearization: Linearization, layout: Fields) -> None:
        self._linearization, self._layout = linearization, layout
        self._time, self._step = attempt.time, sum(attempt.steps)
        self._old, self._new = attempt.history.levels[len(attempt.start) - 1].values, attempt.history.newest.values

    def worst_samples(self) -> set[int]:
        """Return, for each formula that is missed, the sample at which it is missed most."""
        times = self._time + self._step * _FRACTIONS
        if (values := self._linearization.sampled_step(times, _FRACTIONS, self._old, self._new)) is None:
            return set()
        nodes = values[..., :-1]
        gaps = np.abs(values[..., -1] - (nodes * _QUARTIC).sum(axis=2))
        parts = gaps, np.abs(nodes - nodes[..., [0, -1]] @ _CHORD.T), values, -values
        gap, bend, high, low = self._layout.max(np.array([p.reshape(len(values), -1).max(axis=1) for p in parts]))
        is_missed = gap > OF_BEND * bend + OF_RANGE * (high + low) + OF_SIZE * np.maximum(high, low)
        return set(self._layout.max(gaps[is_missed]).argmax(axis=1).tolist()) if is_missed.any() else set()

    def worst_assembled_samples(self) -> set[int]:
        """Return the same for each component's equation."""

        def force(fraction: float) -> Array:
            return self._linearization.force(*self.at(fraction), self._new)

        def sizes(vectors: Iterable[Array]) -> Array:
            peaks = [[np.abs(vector[part]).max(initial=0.0) for part in self._layout.components] for vector in vectors]
            return self._layout.max(np.nan_to_num(peaks, posinf=0.0))

        nodes = np.array([force(fraction) for fraction in NODES])
        gaps = sizes(force(SAMPLES[i]) - _QUARTIC[i] @ nodes for i in range(ASSEMBLED))
        shown = OF_BEND * sizes(nodes - _CHORD @ nodes[[0, -1]]).max(axis=0) + OF_SIZE * sizes(nodes).max(axis=0)
        return set(gaps.argmax(axis=0)[gaps.max(axis=0) > shown].tolist())

    def largest_effect(self, samples: list[int]) -> Array | None:
        """Return how far each entry would move, if ``F`` were off the quartic all along as at one of the samples."""
        effects = self._linearization.effects(*self._points(samples), _gap_weights(samples), self._new)
        return np.abs(effects).max(axis=0) if effects else None

    def release(self, samples: list[int]) -> Array | None:
        """Return how far the entries that have rested on a bound could have left it, by the quartic and its gaps."""
        if (sides := self._linearization.resting_sides(self._old, self._new)) is None:
            return None
        lifts = sides * self._linearization.drifts(*self._points(samples), self._new)
        gap, nodes = np.abs(_gap_weights(samples) @ lifts).max(axis=0, initial=0.0), lifts[: len(NODES)]
        release, may_lift = np.zeros(len(sides)), nodes.max(axis=0) + np.ptp(nodes, axis=0) + gap > 0
        release[may_lift] = (_ALONG @ nodes[:, may_lift] + gap[may_lift]).clip(min=0).mean(axis=0)
        return release

    def _points(self, samples: list[int]) -> tuple[list[float], list[Array]]:
        """Return the times and the states at the nodes, and then at some samples."""
        points = [self.at(fraction) for fraction in np.append(NODES, SAMPLES[samples])]
        return [time for time, _ in points], [state for _, state in points]

    def at(self, fraction: float) -> tuple[float, Array]:
        """Return the time and the state at a fraction of the step."""
        return float(self._time + self._step * fraction), self._old + fraction * (self._new - self._old)
