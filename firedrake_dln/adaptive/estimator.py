"""Whether an attempt meets the tolerance.

The paper's estimate is free, but lacks a term that takes a linear solve. That term is sampled every few steps, and
scaled with the solution's curvature in between.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace

import numpy as np

from ..numerics.history import Array
from ..stepping.multistep import Attempt, MultistepStepper
from .tolerance import FieldNorms, Tolerance, ratio

#: A sample costs about two thirds of a step. It is taken after this many, or once the step has changed by this factor.
STEPS_BETWEEN_SAMPLES, STEP_CHANGE = 16, 2.0
#: The two terms may cancel for a moment, so this share of the paper's estimate counts in any case.
LEAST_SHARE = 0.5
#: An algebraic field's error does not add up over the steps. It may be this many times what the others' adds up to.
ALGEBRAIC_MARGIN = 5.0
#: A solve's error in such a field does reach the others, so its margin counts no more than this many steps.
MOST_SOLVE_STEPS = 15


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

    def serves(self, step: float) -> bool:
        """Tell whether it still holds for a step."""
        return self.age < STEPS_BETWEEN_SAMPLES and 1 / STEP_CHANGE < step / self.step < STEP_CHANGE


@dataclass(frozen=True, eq=False)
class ErrorEstimate:
    """An error estimate, and the same divided by the tolerance: at most 1 is good enough."""

    size: float
    scaled: float
    #: The tolerance of each field in the Euclidean norm, as far as this error shows it.
    nodal_tolerance: Array | None = None
    sample: Sample = Sample()


class ErrorEstimator:
    """Measures the local errors of a stepper. It holds no state: an estimate carries the sample on."""

    def __init__(self, stepper: MultistepStepper, tolerance: Tolerance, is_full: bool) -> None:
        self._stepper, self._tolerance, self._is_full = stepper, tolerance, is_full
        self._estimates = stepper.estimates
        self._share = stepper.estimates.tolerance_share if is_full else 1.0
        algebraic = stepper.algebraic_mask
        self._algebraic_norms = None if algebraic is None else FieldNorms(stepper.layout, ~algebraic)

    def first_tolerance(self, start: Array) -> Array:
        """Return the nodal tolerance before any error has shown how it translates."""
        size = self._tolerance.measure(start)
        return self._nodal_tolerance(start, size, self._tolerance.allowed(size))

    def __call__(self, attempt: Attempt, error: Array, sample: Sample, checks_algebraic: bool) -> ErrorEstimate:
        """Weigh the attempt that was solved last, given the paper's estimate of its error, or Richardson's."""
        tolerance, new, step = self._tolerance, attempt.history.newest.values, attempt.steps[-1]
        own, relative = tolerance.measure(error), self._estimates.relative_error(attempt)
        needs_size = relative or tolerance.is_relative or self._algebraic_norms is not None
        size = tolerance.measure(new) if needs_size else 0 * own
        allowed, errors = self._share * tolerance.allowed(size), own
        sample = replace(sample, age=sample.age + 1) if sample.serves(step) else Sample(step)
        if self._is_full and len(attempt.steps) == 1 and self._estimates.has_stage_error(attempt):
            errors, sample = self._whole_error(attempt, error, own, allowed, sample)
        errors = np.maximum(errors, relative * size)
        scaled, nodal = float(ratio(errors, allowed).max()), self._nodal_tolerance(error, own, allowed)
        if not math.isfinite(scaled):
            return ErrorEstimate(math.inf, math.inf)
        estimate = ErrorEstimate(math.hypot(*errors), scaled, nodal, sample)
        if self._algebraic_norms is None or not checks_algebraic:
            return estimate
        return self._with_algebraic(estimate, attempt, error, own, size, self._algebraic_norms)

    def _whole_error(
        self, attempt: Attempt, error: Array, own: Array, allowed: Array, sample: Sample
    ) -> tuple[Array, Sample]:
        tolerance = self._tolerance
        curvature = attempt.steps[-1] * tolerance.nodal(self._estimates.curvature(attempt))[0]
        if len(sample.gain) == len(own):
            carried = np.maximum(sample.share * (own + sample.gain * curvature), LEAST_SHARE * own)
            if (carried <= allowed).all() or (LEAST_SHARE * own > allowed).any():  # No guess alone rejects a step.
                return carried, sample
        missing = self._estimates.stage_error(attempt)
        if missing is None:
            return own, sample
        part, whole = tolerance.measure(missing), tolerance.measure(error + missing)
        gain, share = (
            np.nan_to_num(ratio(part, curvature), posinf=0.0),
            np.where(own + part > 0, ratio(whole, own + part), 1.0),
        )
        sample = Sample(attempt.steps[-1], 0, gain.tolist(), share.tolist(), sample.sensitivity)
        return np.maximum(whole, LEAST_SHARE * own), sample

    def _with_algebraic(
        self, estimate: ErrorEstimate, attempt: Attempt, error: Array, own: Array, size: Array, norms: FieldNorms
    ) -> ErrorEstimate:
        """Hold each algebraic field to the error that the others reach over a run, and to no less than that causes."""
        tolerance, new, sample = self._tolerance, attempt.history.newest.values, estimate.sample
        allowed, errors = tolerance.allowed(size), norms(error)
        steps = (1 + float(ratio(size, allowed).max())) ** (1 / 3)  # About the steps in which the solution changes.
        own_limit = tolerance.allowed(norms(new) if tolerance.is_relative else 0 * errors)

        def limits() -> Array:
            return ALGEBRAIC_MARGIN * steps * np.maximum(own_limit, sample.sensitivity or 0.0)

        def scaled() -> float:
            return float(ratio(errors, limits()).max() ** 1.5)  # That error is of order k², and the others of k³.

        if scaled() > min(estimate.scaled, 1.0) and (not sample.sensitivity or scaled() > 1) and np.any(own):
            change = tolerance.field_norms.kept(error) / (float(ratio(own, allowed).max()) or 1.0)
            if (response := self._estimates.sensitivity(attempt, change)) is not None:
                sample = replace(sample, sensitivity=np.maximum(norms(response), sample.sensitivity or 0.0).tolist())
        assert estimate.nodal_tolerance is not None
        with np.errstate(invalid="ignore"):
            nodal = np.nan_to_num(ratio(self._stepper.layout.norms(error)[0], errors) * limits(), posinf=math.inf)
        nodal *= min(MOST_SOLVE_STEPS / steps, 1.0)
        nodal = np.where(tolerance.field_norms.counted | (nodal == 0), estimate.nodal_tolerance, nodal)
        return ErrorEstimate(estimate.size, max(estimate.scaled, scaled()), nodal, sample)

    def _nodal_tolerance(self, error: Array, own: Array, allowed: Array) -> Array:
        with np.errstate(all="ignore"):
            nodal = np.nan_to_num(self._tolerance.nodal(error)[0] / own * allowed, posinf=math.inf)
        return np.where(self._tolerance.field_norms.counted, nodal, math.inf)
