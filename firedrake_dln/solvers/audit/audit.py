"""The comparison of our assembly with Firedrake's, and what follows from a mismatch."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property

import firedrake as fd
import numpy as np
import ufl

from ..._dofs import fill, flat
from ...forms.components import MANY
from ...forms.expressions import CompilerParameters, Datum
from ...numerics.history import Array
from ...numerics.newton import UNDERFLOW
from ..assembly import Functional, Vector
from ..layout import Layout, Mask, Space
from .reference import Reference

#: The uses of an assembly between two audits of it.
PERIOD = 200
#: Two rows agree to the first fraction of their own terms, plus the second fraction of the largest row of their field.
AGREEMENT, FLOOR = 1e-9, 1e-12
#: The relative changes of the inputs that measure the size of a row's terms, and that make a smooth state noisy.
SENSITIVITY, ROUGHNESS = 1e-9, 1e-2


@contextmanager
def restoring(coefficients: Sequence[Datum]) -> Iterator[None]:
    """Give Functions and Constants their present values back afterwards."""
    saved = [flat(coefficient) for coefficient in coefficients]
    try:
        yield
    finally:
        for coefficient, values in zip(coefficients, saved, strict=True):
            fill(coefficient, values)


class Audit:
    """Judges the assemblies of one problem. After the first mismatch all of them are left to Firedrake.

    Attributes
    ----------
    has_failed : bool
        Whether there has been a mismatch.
    """

    def __init__(self, setting: bool | str, parameters: CompilerParameters) -> None:
        """``setting`` is the user's keyword, and ``parameters`` are those of the form compiler."""
        self.parameters, self.has_failed = parameters, False
        self._is_on, self._period = bool(setting), 1 if setting == "always" else PERIOD
        self._layouts: dict[Space, Layout] = {}
        self._seed = 0

    @property
    def is_on(self) -> bool:
        """Whether anything is audited."""
        return self._is_on

    def is_due(self, uses: int) -> bool:
        """Tell whether an assembly that has been used so often is to be audited now."""
        return self._is_on and uses % self._period == 0

    def functional(self, form: ufl.Form, name: str) -> Callable[[], float]:
        """Return what assembles a functional again and again, under audit."""
        cached = Functional(form, self.parameters)
        audited = _Audited(self, lambda: np.array([cached()]), form, name)
        return cached if form.empty() else lambda: float(audited()[0])

    def vector(self, form: ufl.Form, layout: Layout, name: str) -> Callable[[], Array]:
        """Return the same for a linear form."""
        cached = Vector(form, layout, self.parameters)
        return _Audited(self, cached, form, name) if form.arguments() else cached

    def mismatch(
        self,
        ours: Callable[[], Array],
        reference: Reference,
        inputs: Sequence[fd.Function],
        ignored: Mask | None = None,
    ) -> str | None:
        """Return where an assembly differs from its reference at the present ``inputs``, or None if they agree."""
        layout = next((self._layout(test) for test in reference.form.arguments()), None)
        with np.errstate(all="ignore"):
            values = ours()
            with self.disturbing(inputs, SENSITIVITY):
                sizes = np.abs(values) + np.abs(ours() - values) / SENSITIVITY
            counts = np.isfinite(sizes) if ignored is None else np.isfinite(sizes) & ~ignored
            allowed = AGREEMENT * sizes + FLOOR * _largest_in_field(np.where(counts, sizes, 0.0), layout) + UNDERFLOW
            if reference.most_fields >= MANY and self._sums_agree(values, counts, allowed, reference, layout):
                return None
            gaps = np.where(counts, np.nan_to_num(np.abs(reference() - values), posinf=0.0), 0.0)
            if _first_field(gaps > allowed, layout) is None:
                return None
            rounding = np.nan_to_num(reference.rounding(), posinf=0.0)
            field = _first_field(gaps > allowed + rounding + _largest_in_field(rounding, layout) / 100, layout)
        return None if field is None else "" if layout is None else f" in the rows of field {field}"

    def _sums_agree(
        self, values: Array, counts: Mask, allowed: Array, reference: Reference, layout: Layout | None
    ) -> bool:
        """Compare a random sum of the rows, each in units of what it may be off. Rounding adds up as a random walk."""
        if layout is None:
            return bool(abs(reference.weighted_sum(np.ones(1)) - values[0]) <= allowed[0])
        weights = np.where(counts, layout.noise(self._seed) / allowed, 0.0)
        gap = reference.weighted_sum(weights) - layout.dot(weights, np.where(counts, values, 0.0))
        return abs(gap) <= 1 + math.sqrt(layout.V.dim()) / 100

    @contextmanager
    def disturbing(self, inputs: Sequence[Datum], fraction: float, *, fills_zeros: bool = False) -> Iterator[None]:
        """Move each value toward zero by a random fraction of it, which leaves the domain of few functions."""
        with restoring(inputs):
            for source in inputs:
                self._seed += 1
                values = flat(source)
                if isinstance(source, fd.Constant):
                    noise, peaks = np.random.default_rng(self._seed).random(len(values)), np.abs(values).max()
                else:
                    layout = self._layout(source)
                    noise, peaks = layout.uniform_noise(self._seed), fills_zeros and _largest_in_field(values, layout)
                instead = np.where(peaks, peaks, 1.0) if fills_zeros else 0.0
                fill(source, values + fraction * noise * np.where(values == 0, instead, -values))
            yield

    @contextmanager
    def attempting(self) -> Iterator[None]:
        """End the audits if Firedrake cannot assemble a reference, which need not keep us from solving."""
        try:
            yield
        except MemoryError:
            raise
        except Exception as error:
            self._is_on = False
            warnings.warn(
                f"This run is not audited, since Firedrake cannot assemble F in one piece ({error!r}). "
                "Check the result by other means, and pass audit=False to do without this warning.",
                RuntimeWarning,
                stacklevel=2,
            )

    def fail(self, what: str, is_first_use: bool) -> None:
        """Leave all assembly to Firedrake from now on, and say so."""
        self.has_failed = True
        past = (
            ""
            if is_first_use or self._period == 1
            else f' Up to {PERIOD} earlier steps may be wrong: run again with audit="always".'
        )
        warnings.warn(
            f"The audit has found that the fast assembly of {what} differs from Firedrake's. The run goes on with "
            f"Firedrake's assembly, which is slower.{past} This is a fault of firedrake_dln: please report the form.",
            RuntimeWarning,
            stacklevel=2,
        )

    def _layout(self, source: fd.Function | fd.Argument) -> Layout:
        if (space := source.function_space()) not in self._layouts:
            self._layouts[space] = Layout(space)
        return self._layouts[space]


class _Audited:
    """A cached assembly of a form. Its first audit is at a noisy state too, since a smooth one can hide a term."""

    def __init__(self, audit: Audit, cached: Callable[[], Array], form: ufl.Form, name: str) -> None:
        self._audit, self._cached, self._name, self._uses = audit, cached, name, 0
        self._reference = Reference(form, audit.parameters)

    def __call__(self) -> Array:
        audit = self._audit
        if not audit.has_failed and audit.is_due(self._uses):
            place = audit.mismatch(self._cached, self._reference, self._inputs)
            if place is None and not self._uses:
                with audit.disturbing(self._inputs, ROUGHNESS, fills_zeros=True):
                    place = audit.mismatch(self._cached, self._reference, self._inputs)
            if place is not None:
                audit.fail(self._name + place, not self._uses)
        self._uses += 1
        return self._reference() if audit.has_failed else self._cached()

    @cached_property
    def _inputs(self) -> list[fd.Function]:
        return [c for c in self._reference.form.coefficients() if isinstance(c, fd.Function)]


def _largest_in_field(values: Array, layout: Layout | None) -> Array:
    return np.abs(values) if layout is None else layout.spread(layout.peaks(values)[0])


def _first_field(flags: Mask, layout: Layout | None) -> int | None:
    return next(iter(np.flatnonzero(flags if layout is None else layout.peaks(1.0 * flags)[0]).tolist()), None)
