"""Whether an attempt meets the tolerance, and how its error compares with its change.

The paper's estimate is free, but lacks a term that takes a linear solve. That term is sampled every few steps, and
scaled with the solution's curvature in between.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ..numerics.history import Array
from ..solvers.component_norms import ComponentNorms, Moments
from ..solvers.layout import Mask
from ..stepping.state import Attempt
from ..stepping.system import Norms, System
from .memory import Foreseen, Memory, Sample
from .motion import (
    BINDING,
    FAINT_SHARE,
    LEAST_MOTION,
    OTHER_SHARE,
    SOLVE_NOISE,
    UNRESOLVED_CHANGE,
    Motion,
    MotionTest,
    Observed,
)
from .ranges import DEFAULT_SHARE, Ranges
from .tolerance import Tolerance, ratio

#: The two terms may cancel for a moment, so this share of the paper's estimate counts in any case.
LEAST_SHARE = 0.5
#: An algebraic field's error does not add up over the steps. It may be this many times what the others' adds up to.
ALGEBRAIC_MARGIN = 5.0
#: A solve's error in such a field does reach the others, so its margin counts no more than this many steps.
MOST_SOLVE_STEPS = 15
#: The default tolerance is at least this many times what rounding and the solves leave in a component.
NOISE_MARGIN = 5.0
#: The share of its error that a solve leaves in a component.
SOLVE_ERROR = 0.1
#: While a faded seed may grow again, the solves are tighter by this factor. Their errors would be seeds too.
SEED_SOLVE = 1e-7
#: Missed data may last for so small a share of the step.
PULSE_SHARE = 1e-3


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
    """Measures the local errors of a system. It holds no state: an estimate carries the memory on."""

    def __init__(self, system: System, tolerance: Tolerance, is_full: bool) -> None:
        self._layout, self._tolerance, self._is_full = system.layout, tolerance, is_full
        self._estimates = system.estimates
        algebraic = system.algebraic
        self._algebraic_norms = None if algebraic is None else system.norms(~algebraic)
        self.components = ComponentNorms(system.layout, algebraic)
        self._motion_test = MotionTest(system, self.components)

    def measure(self, values: Array, moments: Moments | None = None) -> Array:
        """Return the sizes in the user's norm, and then those of the components, whole and less their means."""
        return np.append(self._tolerance.measure(values), (moments or self.components(values)[0]).sizes)

    def first_tolerance(self, start: Array) -> Array:
        """Return the nodal tolerance before any error has shown how it translates."""
        size, (level,) = self._tolerance.measure(start), self.components(start)
        nodal = self._nodal_tolerance(start, size, self._tolerance.allowed(size))
        is_seed = self._is_full & (level.deviation > UNRESOLVED_CHANGE * level.sizes[0])
        return np.minimum(
            nodal, self._by_field(np.where(is_seed | self._tolerance.is_default, level.deviation, np.inf))
        )

    def __call__(self, attempt: Attempt, error: Array, memory: Memory, checks_algebraic: bool) -> ErrorEstimate:
        """Weigh the attempt that was solved last, given the paper's estimate of its error, or Richardson's."""
        tolerance, count, components = self._tolerance, self._tolerance.count, self.components
        old, new = attempt.history.levels[len(attempt.start) - 1].values, attempt.history.newest.values
        of_error, level, change = components(error, new, new - old)
        own, relative = self.measure(error, of_error), self._estimates.relative_error(attempt)
        if not np.isfinite(own).all():
            return ErrorEstimate(math.inf, math.inf, memory=memory)
        needs_size = relative or tolerance.is_relative or self._algebraic_norms is not None
        size = tolerance.measure(new) if needs_size else np.zeros(count)
        before = memory.ranges or Ranges.of(components(old)[0])
        ranges = before.including(level)
        foreseen = self._foreseen(memory, before, Foreseen(size, ranges.widths, change.sizes))

        widths = np.maximum(ranges.widths, foreseen.widths)
        rounding = UNRESOLVED_CHANGE * np.maximum(ranges.size, widths) + SOLVE_NOISE * change.sizes[0]
        if self._is_full and (linearization := self._estimates.linearization) is not None:
            rounding += UNRESOLVED_CHANGE * linearization.held_back(new, attempt.end_time)
        unlimited = np.full(len(widths), math.inf)
        limits = DEFAULT_SHARE * widths + rounding if tolerance.is_default else unlimited
        sample = self._sample(attempt, memory.sample, error, ratio(of_error.sizes[0], limits), ranges)
        limits = np.maximum(limits, noise := NOISE_MARGIN * np.array(sample.noise or 0.0))
        users = tolerance.allowed(np.maximum(size, foreseen.sizes))
        allowed = self._share * np.concatenate([users, np.where(self._tested, limits, math.inf), unlimited])

        errors = own
        if self._is_full and len(attempt.steps) == 1 and self._estimates.has_stage_error(attempt):
            errors, sample = self._whole_error(attempt, error, own, allowed, sample)
        whole = np.maximum(errors, relative * np.concatenate([size, ranges.widths, 0 * widths]))
        if not math.isfinite(scaled := float(ratio(whole, allowed).max())):
            return ErrorEstimate(math.inf, math.inf, memory=memory)
        of_user = self._nodal_tolerance(error, own[:count], allowed[:count])
        nodal = np.minimum(of_user, self._by_field(limits))
        memory = Memory(sample, ranges, memory.trend, foreseen)
        estimate = ErrorEstimate(math.hypot(*whole[:count]), scaled, nodal, memory, None, allowed)
        if self._algebraic_norms is not None and checks_algebraic:
            estimate = self._with_algebraic(estimate, attempt, error, own, size, limits, self._algebraic_norms)
        if not self._is_full:
            return estimate
        scale = np.maximum(change.sizes, foreseen.changes)
        unit = np.minimum(np.where(self._tested, limits, math.inf), of_user[components.fields] / components.counts**0.5)
        seen = Observed(level, ranges, change.sizes, scale, errors[count:].reshape(2, -1), rounding, noise, unit)
        return self._with_motion(estimate, attempt, seen)

    def scaled_effect(self, estimate: ErrorEstimate, effect: Array) -> float:
        """Return the effect of missed data over what is allowed. At any tolerance, it must not outweigh the motion."""
        motion, memory, (moments,) = estimate.motion, estimate.memory, self.components(effect)
        assert estimate.allowed is not None and motion and memory.foreseen and memory.ranges
        rounding, trend, pattern = LEAST_MOTION * motion.rounding, memory.trend, memory.ranges.deviation
        scale = motion.scale if trend is None else np.where(trend.is_followed, trend.rates * motion.step, math.inf)
        least = DEFAULT_SHARE * np.array([memory.foreseen.widths, np.where(pattern > rounding[1], pattern, math.inf)])
        outweighing = ratio(moments.sizes * self._tested, OTHER_SHARE * scale + least + rounding)
        return float(max(ratio(self.measure(effect, moments), estimate.allowed).max(), outweighing.max()))

    def foreseeing(self, estimate: ErrorEstimate, before: Ranges | None, effect: Array) -> Foreseen | None:
        """Return what is foreseen once it is known how far some missed data may move the components."""
        foreseen, ranges = estimate.memory.foreseen, before or estimate.memory.ranges
        if foreseen is None or ranges is None:
            return foreseen
        return foreseen.with_widths(PULSE_SHARE * self.components(effect)[0].sizes[0], ranges)

    @property
    def _share(self) -> float:
        return self._estimates.tolerance_share if self._is_full else 1.0

    @property
    def _tested(self) -> Mask:
        """Marks the components that evolve, and that the user has not left out."""
        return self.components.evolving & ~self._tolerance.left_out[self.components.fields]

    def _foreseen(self, memory: Memory, before: Ranges, reached: Foreseen) -> Foreseen:
        known = memory.foreseen or Foreseen(0 * reached.sizes, 0 * reached.widths, 0 * reached.changes)
        sizes = self._tolerance.grouped(self.components.largest_by_field(before.size * self.components.evolving))
        return known.with_attempt(reached, sizes == 0, before, memory.trend is None)

    def _sample(self, attempt: Attempt, last: Sample, error: Array, excess: Array, ranges: Ranges) -> Sample:
        """Return the sample for an attempt, whose components have an ``excess`` of error over the default tolerance."""
        step, linearization = attempt.steps[-1], self._estimates.linearization
        sample = replace(last, age=last.age + 1) if last.serves(step) else Sample(step)
        if not self._tolerance.is_default or (sample.noise and (excess <= 1)[self._tested].all()):
            return sample
        left = SOLVE_ERROR * error / self.components.spread(np.maximum(excess, 1.0))
        new, time = attempt.history.newest.values, attempt.end_time
        effect = None if linearization is None else linearization.solve_error(new, time, left)
        if effect is None:  # Then a component may be the rounding of any other.
            return replace(sample, noise=[UNRESOLVED_CHANGE * float(ranges.size.max())] * len(excess))
        return replace(sample, noise=np.nan_to_num(self.components(effect)[0].sizes[0], posinf=0.0).tolist())

    def _with_motion(self, estimate: ErrorEstimate, attempt: Attempt, seen: Observed) -> ErrorEstimate:
        assert estimate.nodal_tolerance is not None
        memory, linearization = estimate.memory, self._estimates.linearization
        is_large = seen.errors > BINDING * FAINT_SHARE * seen.scale + seen.rounding
        if (
            linearization is not None
            and not memory.sample.rounding
            and (is_large & (seen.scale < seen.tolerance)).any()
        ):
            memory = replace(memory, sample=replace(memory.sample, rounding=linearization.rounding().tolist()))
        seen = replace(seen, rounding=np.maximum(seen.rounding, memory.sample.rounding or 0.0))
        motion, limits = self._motion_test(attempt, seen, memory.trend, self._tested)
        nodal = np.minimum(estimate.nodal_tolerance, self._by_field(limits))
        return replace(
            estimate,
            memory=memory,
            motion=motion,
            nodal_tolerance=nodal * (SEED_SOLVE if motion.holds_faded_seed else 1),
        )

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
        norms: Norms,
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
            nodal = np.nan_to_num(ratio(self._layout.norms(error)[0], errors) * limits(), posinf=math.inf)
        nodal *= min(MOST_SOLVE_STEPS / steps, 1.0)
        nodal = np.where(tolerance.field_norms.counted | (nodal == 0), estimate.nodal_tolerance, nodal)
        memory = replace(estimate.memory, sample=sample)
        return replace(estimate, scaled=max(estimate.scaled, scaled()), nodal_tolerance=nodal, memory=memory)

    def _nodal_tolerance(self, error: Array, own: Array, allowed: Array) -> Array:
        with np.errstate(all="ignore"):
            nodal = np.nan_to_num(self._tolerance.nodal(error)[0] / own * allowed, posinf=math.inf)
        return np.where(self._tolerance.field_norms.counted & np.isfinite(allowed), nodal, math.inf)
