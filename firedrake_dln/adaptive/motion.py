"""The test of a step's error against the step's own change, which follows what is too small for the tolerance.

A seed that grows or decays is followed at the right rate, however small it is. Each component is tested on its own, and
again without its mean, so that neither another component nor the mean hides it. Arrays have those two rows.

Noise would fail such a test at any step. So the test only steers, and it lets go of a motion that leads nowhere.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ..numerics.history import Array, combine
from ..solvers.component_norms import ComponentNorms, Moments
from ..solvers.layout import Mask
from ..stepping.state import Attempt
from ..stepping.system import System
from .ranges import Ranges
from .tolerance import ratio

#: The error that a step may have, as a share of its change: for a seed that grows or may grow again; for one that
#: decays; and for any other motion.
GROWTH_SHARE, DECAY_SHARE, OTHER_SHARE = 0.03, 0.08, 0.2
#: A rate grows or decays if it changes by this factor over the last steps; or by the second, below the tolerance.
STEEP, GENTLE = 2.0, 1.1
#: Step control aims at this share of it.
AIM = 0.5
#: A change is rounding below the first share of its component, and below the second share of that one's whole change.
UNRESOLVED_CHANGE, SOLVE_NOISE = 1e-13, 1e-9
#: A component is at rest unless its change is this many times that.
LEAST_MOTION = 25
#: The test has a say once the error is above this share of what it allows.
BINDING = 0.2
#: Multiples of the tolerance: below which a change is small, is faint, and is faint where ``t`` changes the stability.
SMALL_CHANGE, FAINT, FAINT_IN_A_RAMP = 3.0, 0.1, 10.0
#: The share for a faint motion that may be an oscillation, whose slow growth or decay a larger error would outweigh.
FAINT_SHARE = 0.005
#: A pattern has faded below this share of its largest size.
FADED = 1 / 3
#: The solves take the first share of a change for its tolerance; or the second, if it is small and limits the step.
MOTION_SOLVE, FOLLOWED_SOLVE = 0.1, 1e-3
#: A ratio that rises by this factor in one step has leapt.
SUDDEN = 4.0
#: A motion leads somewhere if its largest change in the last steps rises or falls by the factor.
ENVELOPE_STEPS, PROGRESS = 8, 3.0
#: The test lets go after this many steps without progress. One that does not resolve the motion counts more, and one
#: in a ramp less, since a slow passage through a bifurcation makes little progress.
PATIENCE, ROUGH_STEP, RAMP_STEP = 200, 10, 0.1


@dataclass(frozen=True, eq=False)
class Motion:
    """What one attempt shows of each component."""

    step: float
    #: The change in the step; the larger of that and the last step's, scaled to this one; and the rounding of both.
    change: Array
    scale: Array
    rounding: Array
    #: The error over what the test allows, or zero for a component that is not tested.
    ratios: Array
    #: Whether the rate has changed by less than its own size since the last step, as no noise does.
    is_smooth: Mask
    #: Whether a component's pattern has faded while its surroundings change, so that what is left may grow again.
    holds_faded_seed: bool
    #: Whether ``t`` changes the stability.
    is_ramped: bool

    @property
    def is_at_rest(self) -> Mask:
        """Marks what has not moved by more than rounding, as far as the test can resolve."""
        return self.scale <= LEAST_MOTION * self.rounding


@dataclass(frozen=True, eq=False)
class Trend:
    """What the accepted steps have shown."""

    #: The last steps, their changes, and the ratios of the very last.
    steps: Array
    changes: Array
    ratios: Array
    #: The envelope and the step at the last progress, and the steps since then.
    envelope: Array
    envelope_step: Array
    stall: Array
    holds_faded_seed: bool = False

    @classmethod
    def first(cls, motion: Motion) -> Trend:
        """Return that of a start."""
        zeros = np.zeros_like(motion.change)
        return cls(
            np.array([motion.step]), motion.change[None], motion.ratios, motion.change, zeros + motion.step, zeros
        )

    @property
    def rates(self) -> Array:
        """The mean rates in the last step."""
        return self.changes[-1] / self.steps[-1]

    def shares(self, rates: Array, is_small: Mask, is_faint: Mask) -> Array:
        """Return the share of its change that each component's error may be, given the rates of the next step."""
        rates = np.concatenate([self.changes / self.steps[:, None, None], rates[None]])[-ENVELOPE_STEPS:]
        factor, steps = np.where(is_small, GENTLE, STEEP), np.diff(rates, axis=0)
        grows = (steps > 0).all(axis=0) & (rates[-1] > factor * rates[0])
        decays = (steps < 0).all(axis=0) & (factor * rates[-1] < rates[0]) & is_small
        shares = np.where(grows, GROWTH_SHARE, np.where(decays, DECAY_SHARE, OTHER_SHARE))
        # An oscillation's rate may be as steep near its zero, but is then far from a geometric sequence.
        with np.errstate(all="ignore"):
            slopes = (
                np.abs(np.diff(np.log(rates), axis=0))
                / np.append(self.steps, self.steps[-1])[-len(steps) :, None, None]
            )
            is_even = slopes.max(axis=0) < STEEP * slopes.min(axis=0)
        is_exponential = (grows | decays) & is_even & (rates.max(axis=0) > STEEP * rates.min(axis=0))
        return np.where(is_faint & ~is_exponential, FAINT_SHARE, shares)

    @property
    def slows(self) -> bool:
        """Whether no component is faster than some steps ago."""
        return bool((self.rates <= self.changes[0] / self.steps[0])[0].all())

    @property
    def is_followed(self) -> Mask:
        """Marks the motions that the test has not let go."""
        return self.stall < PATIENCE

    def is_broken_by(self, motion: Motion) -> bool:
        """Tell whether an error has leapt, beside its change, as it does when a new mode appears."""
        return bool((self.is_followed & (motion.ratios > np.maximum(SUDDEN * self.ratios, AIM))).any())

    def after(self, motion: Motion) -> Trend:
        """Return it with one more step."""
        changes = np.concatenate([self.changes[1 - ENVELOPE_STEPS :], motion.change[None]])
        envelope, is_binding = changes.max(axis=0), motion.ratios > BINDING
        # The change and the rate must agree: noise keeps one of them as the step grows.
        factors = np.array([envelope, envelope * self.envelope_step / motion.step])
        has_progress = (PROGRESS * factors < self.envelope).all(axis=0) | (factors > PROGRESS * self.envelope).all(
            axis=0
        )
        excess = np.where(motion.is_smooth, (motion.ratios / AIM - 1).clip(0, 1), 1)
        weights = (1 + ROUGH_STEP * excess**3) * np.where(motion.is_smooth & motion.is_ramped, RAMP_STEP, 1)
        stall = self.stall + np.where(is_binding, weights, -1)
        is_renewed = has_progress | ~is_binding
        return Trend(
            np.append(self.steps[1 - ENVELOPE_STEPS :], motion.step),
            changes,
            motion.ratios,
            np.where(is_renewed, envelope, self.envelope),
            np.where(is_renewed, motion.step, self.envelope_step),
            np.where(has_progress, 0, stall.clip(0, 2 * PATIENCE)),
            motion.holds_faded_seed,
        )

    def step_factor(self, motion: Motion, order: int) -> float:
        """Return the most by which the next step may exceed this one. Only a smooth motion shortens it."""
        steers = self.is_followed & (motion.scale > motion.rounding)
        ratio = float((np.minimum(motion.ratios, np.where(motion.is_smooth, 4.0, AIM / 2)) * steers).max())
        # Half of the way at a time, since a jerk of the step is itself an error for modified DLN.
        return (AIM / ratio) ** (1 / (2 * order)) if ratio > 1e-30 else math.inf


@dataclass(frozen=True, eq=False)
class Observed:
    """What the estimator has measured of an attempt."""

    level: Moments
    ranges: Ranges
    #: The change, the change that counts, and the error.
    change: Array
    scale: Array
    errors: Array
    #: For each component: its rounding, the noise of the solves, and the tolerance, as root mean squares.
    rounding: Array
    noise: Array
    tolerance: Array


class MotionTest:
    """Compares each component's error with its change. It holds no state."""

    def __init__(self, system: System, components: ComponentNorms) -> None:
        self._linearization, self._components = system.estimates.linearization, components
        self._is_free = ~system.dirichlet_mask

    def __call__(self, attempt: Attempt, seen: Observed, trend: Trend | None, tested: Mask) -> tuple[Motion, Array]:
        """Return the motion, and for each component a tolerance at which the solves do not hide it."""
        step, history = sum(attempt.steps), attempt.history
        # A rate may pass through zero.
        scale = seen.scale if trend is None else np.maximum(seen.scale, step * trend.rates)
        # A field that rises from zero has no rounding of its own, and would be followed from the point of underflow.
        rounding = seen.rounding + UNRESOLVED_CHANGE * np.nan_to_num(seen.tolerance, posinf=0.0) + 0 * scale
        is_moving, is_small = (scale > LEAST_MOTION * rounding) & tested, seen.change < SMALL_CHANGE * seen.tolerance
        is_faded = self._faded(seen, is_moving)
        is_ramped = self._linearization is not None and self._linearization.holds_time
        faint = FAINT_IN_A_RAMP if is_ramped else FAINT
        shares = (
            OTHER_SHARE if trend is None else trend.shares(seen.change / step, is_small, scale < faint * seen.tolerance)
        )
        errors = seen.errors if trend is not None else np.maximum(seen.errors, self._bend_of_start(attempt))
        ratios = ratio(errors, np.where(is_faded, GROWTH_SHARE, shares) * scale + rounding) * tested

        is_smooth = np.full(ratios.shape, False)
        if len(attempt.start) > 1 and ratios.max() > BINDING:
            stretch = history.newest.step / history.previous.step
            (bend,) = self._components(combine(history.weighted([stretch, -1 - stretch, 1.0])))
            is_smooth = bend.sizes < scale * history.newest.step / step

        limits = np.maximum(np.where(is_small & (ratios > BINDING), FOLLOWED_SOLVE, MOTION_SOLVE) * scale, rounding)
        is_signal = is_moving[0] & (scale[0] >= seen.noise) & (trend is None or trend.is_followed[0] | ~is_small[0])
        motion = Motion(step, seen.change, scale, rounding, ratios, is_smooth, bool(is_faded.any()), is_ramped)
        return motion, np.where(is_signal, limits.min(axis=0), math.inf)

    def _bend_of_start(self, attempt: Attempt) -> Array:
        """Return how far a start's middle is from its chord. Its end may be right although it skips a transient."""
        history, offsets = attempt.history, np.array(attempt.history.offsets())
        middle = history.levels[int(np.abs(offsets + attempt.steps[-1]).argmin())].values
        bend = middle - (history.levels[len(attempt.start) - 1].values + history.newest.values) / 2
        return self._components(bend * self._is_free)[0].sizes * (len(attempt.steps) > 1)

    def _faded(self, seen: Observed, is_moving: Mask) -> Mask:
        """Mark the components whose pattern has faded, if data or another motion change their equation."""
        is_faded = (seen.level.deviation < FADED * seen.ranges.deviation) & is_moving[1]
        if self._linearization is None or not is_faded.any():
            return is_faded & False
        has_other_motion = is_moving[0].sum() > 1 or (seen.change[0] > 2 * seen.change[1])[is_faded].any()
        return is_faded & self._linearization.has_moved(has_moving_state=has_other_motion)
