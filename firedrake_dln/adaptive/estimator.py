"""Whether an attempt meets the tolerance, and how its error compares with its change.

The paper's estimate is free, but lacks a term that takes a linear solve. That term is sampled every few steps, and
scaled with the solution's curvature in between.
"""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..numerics.history import Array, combine
from ..solvers.component_norms import ComponentNorms, Moments
from ..solvers.layout import Mask
from ..stepping.multistep import Attempt, MultistepStepper
from .motion import BINDING, GROWTH_SHARE, OTHER_SHARE, ROUNDING, TIGHTEST_SOLVE, Motion, Trend
from .ranges import DEFAULT_SHARE, Ranges
from .tolerance import FieldNorms, Tolerance, ratio

#: A sample costs about two thirds of a step. It is taken after this many, or once the step has changed by this factor.
STEPS_BETWEEN_SAMPLES, STEP_CHANGE = 16, 2.0
#: The two terms may cancel for a moment, so this share of the paper's estimate counts in any case.
LEAST_SHARE = 0.5
#: An algebraic field's error does not add up over the steps. It may be this many times what the others' adds up to.
ALGEBRAIC_MARGIN = 5.0
#: A solve's error in such a field does reach the others, so its margin counts no more than this many steps.
MOST_SOLVE_STEPS = 15
#: The default tolerance is at least this many times what rounding and the solves leave in a component.
NOISE_MARGIN = 5.0
#: The solves count a component's change as its tolerance, times the first share; or the second, if it limits the step.
MOTION_SOLVE, FOLLOWED_SOLVE = 0.1, 1e-3
#: A pattern has faded below the first share of its largest size. The solves are then tighter by the second.
FADED, SEED_SOLVE = 1 / 3, 1e-7
#: A change is small for the tolerance below this many times it.
SMALL = 3.0
#: The share of a foreseen size that outlives an attempt, once the field is on its way there.
FADING = 0.9
#: Missed data may last for so small a share of the step.
PULSE_SHARE = 1e-3


@dataclass(frozen=True)
class Sample:
    """What the costly measurements have shown, in types that JSON can hold."""

    step: float = math.inf
    age: int = 0
    #: The missing term over step times curvature, and the whole error over the sum of its two terms' sizes.
    gain: list[float] = field(default_factory=list)
    share: list[float] = field(default_factory=list)
    #: How far an error that is just allowed moves each algebraic field, if that has been needed.
    sensitivity: list[float] = field(default_factory=list)
    #: What rounding and the solves leave in each component, if that has been needed.
    noise: list[float] = field(default_factory=list)

    def serves(self, step: float) -> bool:
        """Tell whether it still holds for a step."""
        return self.age < STEPS_BETWEEN_SAMPLES and 1 / STEP_CHANGE < step / self.step < STEP_CHANGE


@dataclass(frozen=True, eq=False)
class Memory:
    """What the estimate of one attempt takes from those before it."""

    sample: Sample = Sample()
    ranges: Ranges | None = None
    trend: Trend | None = None
    #: What rejected attempts have shown of a size that is still zero. Else no step from zero meets a relative test.
    foreseen: Array | None = None

    def after(self, motion: Motion | None) -> Memory:
        """Return it once the attempt has been accepted."""
        if motion is None:
            return self
        return replace(self, trend=self.trend.after(motion) if self.trend else Trend.first(motion))

    def stored(self) -> dict[str, Any]:
        """Return all but the sample in types that JSON can hold."""
        parts = {"ranges": self.ranges and vars(self.ranges), "trend": self.trend and vars(self.trend)}
        lists = {key: {name: np.asarray(a).tolist() for name, a in part.items()} for key, part in parts.items() if part}
        return lists if self.foreseen is None else {**lists, "foreseen": self.foreseen.tolist()}

    @classmethod
    def restored(cls, sample: Sample, stored: Mapping[str, Any]) -> Memory:
        """Return the memory that `stored` has described."""

        def part(kind: Any, key: str) -> Any:
            return kind(**{name: np.array(a)[()] for name, a in stored[key].items()}) if key in stored else None

        foreseen = np.array(stored["foreseen"]) if "foreseen" in stored else None
        return cls(sample, part(Ranges, "ranges"), part(Trend, "trend"), foreseen)


@dataclass(frozen=True, eq=False)
class ErrorEstimate:
    """An error estimate, and the same divided by the tolerance: at most 1 is good enough."""

    size: float
    scaled: float
    #: The tolerance of each field in the Euclidean norm, as far as this error shows it.
    nodal_tolerance: Array | None = None
    memory: Memory = Memory()
    motion: Motion | None = None
    #: The error that was allowed, for each entry of `ErrorEstimator.measure`.
    allowed: Array | None = None


class ErrorEstimator:
    """Measures the local errors of a stepper. It holds no state: an estimate carries the memory on."""

    def __init__(self, stepper: MultistepStepper, tolerance: Tolerance, is_full: bool) -> None:
        self._stepper, self._tolerance, self._is_full = stepper, tolerance, is_full
        self._estimates = stepper.estimates
        self._share = stepper.estimates.tolerance_share if is_full else 1.0
        algebraic = stepper.algebraic_mask
        self._algebraic_norms = None if algebraic is None else FieldNorms(stepper.layout, ~algebraic)
        self.components = ComponentNorms(stepper.layout, algebraic)

    def measure(self, values: Array, moments: Moments | None = None) -> Array:
        """Return the sizes in the user's norm, and then those of the components, whole and less their means."""
        return np.append(self._tolerance.measure(values), (moments or self.components(values)[0]).sizes)

    def first_tolerance(self, start: Array) -> Array:
        """Return the nodal tolerance before any error has shown how it translates."""
        size, (level,) = self._tolerance.measure(start), self.components(start)
        nodal = self._nodal_tolerance(start, size, self._tolerance.allowed(size))
        is_seed = self._is_full & (level.deviation > ROUNDING * level.sizes[0])
        return np.minimum(
            nodal, self._by_field(np.where(is_seed | self._tolerance.is_default, level.deviation, np.inf))
        )

    def __call__(self, attempt: Attempt, error: Array, memory: Memory, checks_algebraic: bool) -> ErrorEstimate:
        """Weigh the attempt that was solved last, given the paper's estimate of its error, or Richardson's."""
        tolerance, step, count = self._tolerance, attempt.steps[-1], self._tolerance.count
        old, new = attempt.history.levels[len(attempt.start) - 1].values, attempt.history.newest.values
        of_error, level, change = self.components(error, new, new - old)
        own, relative = self.measure(error, of_error), self._estimates.relative_error(attempt)
        if not np.isfinite(own).all():
            return ErrorEstimate(math.inf, math.inf, memory=memory)
        needs_size = relative or tolerance.is_relative or self._algebraic_norms is not None
        size = tolerance.measure(new) if needs_size else np.zeros(count)
        ranges = (memory.ranges or Ranges.of(self.components(old)[0])).including(level)
        sample = memory.sample
        sample = replace(sample, age=sample.age + 1) if sample.serves(step) else Sample(step)

        reached = np.concatenate([size, ranges.widths, change.sizes.ravel()])
        foreseen = self._foreseen(memory, old, reached)
        sizes, widths, changes = np.split(np.maximum(reached, foreseen), [count, count + len(level.mean)])
        rounding = ROUNDING * np.maximum(ranges.size, widths) + TIGHTEST_SOLVE * change.sizes[0]
        wanted = DEFAULT_SHARE * widths + rounding if tolerance.is_default else np.full(len(widths), math.inf)
        if tolerance.is_default and (not sample.noise or (of_error.sizes[0] > wanted)[self._tested].any()):
            sample = replace(sample, noise=self._noise(attempt, error, ranges).tolist())
        limits = np.maximum(wanted, NOISE_MARGIN * np.array(sample.noise or 0.0))
        allowed = self._share * np.concatenate(
            [tolerance.allowed(sizes), np.where(self._tested, limits, math.inf), np.full(len(widths), math.inf)]
        )

        errors = own
        if self._is_full and len(attempt.steps) == 1 and self._estimates.has_stage_error(attempt):
            errors, sample = self._whole_error(attempt, error, own, allowed, sample)
        of_motion = errors[count:].reshape(2, -1)
        errors = np.maximum(errors, relative * np.concatenate([size, ranges.widths, 0 * widths]))
        if not math.isfinite(scaled := float(ratio(errors, allowed).max())):
            return ErrorEstimate(math.inf, math.inf, memory=memory)

        nodal = np.minimum(self._nodal_tolerance(error, own[:count], allowed[:count]), self._by_field(limits))
        memory = Memory(sample, ranges, memory.trend, foreseen)
        estimate = ErrorEstimate(math.hypot(*errors[:count]), scaled, nodal, memory, None, allowed)
        if self._algebraic_norms is not None and checks_algebraic:
            estimate = self._with_algebraic(estimate, attempt, error, own, size, limits, self._algebraic_norms)
        if not self._is_full:
            return estimate
        unit = nodal[self.components.fields] / np.sqrt(self.components.counts)
        # A field that rises from zero has no rounding of its own, and would be followed from the point of underflow.
        rounding = rounding + ROUNDING * np.nan_to_num(unit, posinf=0.0)
        motion = self._motion(attempt, memory.trend, change.sizes, changes.reshape(2, -1), rounding)
        is_small, is_faded = change.sizes < SMALL * unit, self._faded(motion, level, ranges)
        motion = self._judged(attempt, memory.trend, motion, of_motion, is_small, is_faded)
        assert estimate.nodal_tolerance is not None
        nodal = np.minimum(estimate.nodal_tolerance, self._for_motion(motion, memory, is_small))
        return replace(estimate, motion=motion, nodal_tolerance=nodal * (SEED_SOLVE if is_faded.any() else 1.0))

    def foreseeing(self, memory: Memory, effect: Array) -> Memory:
        """Return a memory that knows how far some data may move the components which have no range yet."""
        if memory.foreseen is None or memory.ranges is None:
            return memory
        widths, foreseen = PULSE_SHARE * self.components(effect)[0].sizes[0], memory.foreseen.copy()
        part = foreseen[self._tolerance.count :][: len(widths)]
        part[...] = np.maximum(part, widths * (memory.ranges.widths < DEFAULT_SHARE * widths))
        return replace(memory, foreseen=foreseen)

    @property
    def _tested(self) -> Array:
        """Marks the components that evolve, and that the user has not left out."""
        return self.components.evolving & ~self._tolerance.left_out[self.components.fields]

    def _foreseen(self, memory: Memory, old: Array, reached: Array) -> Array:
        """Return the sizes that stand in for those which are zero before the step: of fields, ranges and changes."""
        tolerance, before = self._tolerance, memory.ranges or Ranges.of(self.components(old)[0])
        known = memory.foreseen if memory.foreseen is not None and len(memory.foreseen) == len(reached) else 0 * reached
        widths = reached[tolerance.count : tolerance.count + len(before.size)]
        is_zero = [
            tolerance.grouped(self.components.largest_by_field(before.size * self.components.evolving)) == 0,
            before.widths < DEFAULT_SHARE * widths,
            np.full(2 * len(widths), memory.trend is None),
        ]
        waits = np.zeros(len(known), dtype=bool)
        waits[tolerance.count :][: len(widths)] = (
            before.widths < DEFAULT_SHARE * known[tolerance.count :][: len(widths)]
        )
        foreseen = np.maximum(known * np.where(waits, 1.0, FADING), reached * np.concatenate(is_zero))
        foreseen[-2 * len(widths) :] *= memory.trend is None
        return foreseen

    def _noise(self, attempt: Attempt, error: Array, ranges: Ranges) -> Array:
        linearization, new = self._estimates.linearization, attempt.history.newest.values
        time = attempt.time + sum(attempt.steps)
        effect = None if linearization is None else linearization.solve_error(new, time, 0.1 * error)
        if effect is None:  # Then a component may be the rounding of any other.
            return np.full(len(ranges.size), ROUNDING * ranges.size.max())
        return np.nan_to_num(self.components(effect)[0].sizes[0], posinf=0.0)

    def _motion(self, attempt: Attempt, trend: Trend | None, change: Array, scale: Array, rounding: Array) -> Motion:
        step = sum(attempt.steps)
        scale = scale if trend is None else np.maximum(scale, step * trend.rates)  # A rate may pass through zero.
        return Motion(
            step, change, scale, np.array([rounding, rounding]), 0 * change, np.full(change.shape, False), False
        )

    def _judged(
        self, attempt: Attempt, trend: Trend | None, motion: Motion, errors: Array, is_small: Mask, is_faded: Mask
    ) -> Motion:
        step, history, is_smooth = motion.step, attempt.history, motion.is_smooth
        shares = OTHER_SHARE if trend is None else trend.shares(motion.change / step, is_small)
        shares = np.where(is_faded, GROWTH_SHARE, shares)
        ratios = ratio(errors, shares * motion.scale + motion.rounding) * self._tested
        if len(attempt.start) > 1 and ratios.max() > BINDING:
            stretch = history.newest.step / history.previous.step
            (bend,) = self.components(combine(history.weighted([stretch, -1 - stretch, 1.0])))
            is_smooth = bend.sizes < motion.scale * history.newest.step / step
        return replace(motion, ratios=ratios, is_smooth=is_smooth, holds_faded_seed=bool(is_faded.any()))

    def _faded(self, motion: Motion, level: Moments, ranges: Ranges) -> Mask:
        is_moving, linearization = ~motion.is_at_rest & self._tested, self._estimates.linearization
        is_faded = (level.deviation < FADED * ranges.deviation) & is_moving[1]
        if linearization is None or not is_faded.any():
            return is_faded & False
        is_carried = is_moving[0].sum() > 1 or (motion.change[0] > 2 * motion.change[1])[is_faded].any()
        return is_faded & linearization.has_moved(has_moving_state=is_carried)

    def _for_motion(self, motion: Motion, memory: Memory, is_small: Mask) -> Array:
        """Return a tolerance at which the solves do not hide a component's motion."""
        shares = np.where(is_small & (motion.ratios > BINDING), FOLLOWED_SOLVE, MOTION_SOLVE)
        limits = np.maximum(shares * motion.scale, motion.rounding).min(axis=0)
        is_noise = motion.is_at_rest[0] | (motion.scale[0] < NOISE_MARGIN * np.array(memory.sample.noise or 0.0))
        if memory.trend is not None:
            is_noise |= ~memory.trend.is_followed[0] & is_small[0]
        return self._by_field(np.where(is_noise, math.inf, limits))

    def _by_field(self, limits: Array) -> Array:
        """Return the Euclidean error of each field that keeps each of its components within a root mean square."""
        return self.components.least_by_field(
            np.where(self._tested, limits * np.sqrt(self.components.counts), math.inf)
        )

    def _whole_error(
        self, attempt: Attempt, error: Array, own: Array, allowed: Array, sample: Sample
    ) -> tuple[Array, Sample]:
        curvature = self._estimates.curvature(attempt)
        curvature = attempt.steps[-1] * np.append(self._tolerance.nodal(curvature), self.components(curvature)[0].sizes)
        if len(sample.gain) == len(own):
            carried = np.maximum(sample.share * (own + sample.gain * curvature), LEAST_SHARE * own)
            if (carried <= allowed).all() or (LEAST_SHARE * own > allowed).any():  # No guess alone rejects a step.
                return carried, sample
        missing = self._estimates.stage_error(attempt)
        if missing is None:
            return own, sample
        part, whole = self.measure(missing), self.measure(error + missing)
        gain, share = (
            np.nan_to_num(ratio(part, curvature), posinf=0.0),
            np.where(own + part > 0, ratio(whole, own + part), 1.0),
        )
        sample = replace(sample, step=attempt.steps[-1], age=0, gain=gain.tolist(), share=share.tolist())
        return np.maximum(whole, LEAST_SHARE * own), sample

    def _with_algebraic(
        self,
        estimate: ErrorEstimate,
        attempt: Attempt,
        error: Array,
        own: Array,
        size: Array,
        defaults: Array,
        norms: FieldNorms,
    ) -> ErrorEstimate:
        """Hold each algebraic field to the error that the others reach over a run, and to no less than that causes."""
        tolerance, new, sample = self._tolerance, attempt.history.newest.values, estimate.memory.sample
        assert estimate.nodal_tolerance is not None and estimate.allowed is not None
        errors, count = norms(error), tolerance.count
        if tolerance.is_default:
            steps = DEFAULT_SHARE ** (-1 / 3)
            excess = ratio(own[count : count + len(defaults)], defaults) * ~self.components.evolving
            own_limit = np.nan_to_num(ratio(errors, self.components.largest_by_field(excess)), posinf=math.inf)
        else:  # About the steps in which the solution changes.
            steps = (1 + float(ratio(size, tolerance.allowed(size)).max())) ** (1 / 3)
            own_limit = tolerance.allowed(norms(new) if tolerance.is_relative else 0 * errors)

        def limits() -> Array:
            return ALGEBRAIC_MARGIN * steps * np.maximum(own_limit, sample.sensitivity or 0.0)

        def scaled() -> float:
            return float(ratio(errors, limits()).max() ** 1.5)  # That error is of order k², and the others of k³.

        if scaled() > min(estimate.scaled, 1.0) and (not sample.sensitivity or scaled() > 1) and np.any(own[:count]):
            change = tolerance.field_norms.kept(error) / (
                self._share * float(ratio(own, estimate.allowed).max()) or 1.0
            )
            if (response := self._estimates.sensitivity(attempt, change)) is not None:
                sample = replace(sample, sensitivity=np.maximum(norms(response), sample.sensitivity or 0.0).tolist())
        with np.errstate(invalid="ignore"):
            nodal = np.nan_to_num(ratio(self._stepper.layout.norms(error)[0], errors) * limits(), posinf=math.inf)
        nodal *= min(MOST_SOLVE_STEPS / steps, 1.0)
        nodal = np.where(tolerance.field_norms.counted | (nodal == 0), estimate.nodal_tolerance, nodal)
        memory = replace(estimate.memory, sample=sample)
        return replace(estimate, scaled=max(estimate.scaled, scaled()), nodal_tolerance=nodal, memory=memory)

    def _nodal_tolerance(self, error: Array, own: Array, allowed: Array) -> Array:
        with np.errstate(all="ignore"):
            nodal = np.nan_to_num(self._tolerance.nodal(error)[0] / own * allowed, posinf=math.inf)
        return np.where(self._tolerance.field_norms.counted & np.isfinite(allowed), nodal, math.inf)
