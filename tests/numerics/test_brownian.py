"""The Brownian path: its law, and that it is a function of the time alone."""

import tracemalloc

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.stats import kstest

from firedrake_dln.numerics.brownian import BrownianPath, keys_of


def path(count, seed=0):
    return BrownianPath(keys_of(np.arange(count)[:, None]), seed)


@pytest.mark.parametrize(
    ("start", "step"), [(0, 0.05), (0, 1 / 3), (-1, 0.3), (0, 7e-13), (990, 3.0), (1e9, 1e-3), (0, 2e14)]
)
def test_increments_are_independent_and_normal(start, step):
    count, motion = 40_000, path(40_000)
    samples = [motion.increment(start + n * step, step) for n in range(8)]
    samples += [path(count, 1).increment(start, step), np.roll(samples[0], 1)]
    samples = np.array(samples) / np.sqrt(step)
    assert samples @ samples.T / count == pytest.approx(np.eye(10), abs=4.5 * np.sqrt(2 / count))
    assert kstest(samples[:-1].ravel(), "norm").pvalue > 1e-3


@settings(max_examples=40)
@given(st.floats(-20, 20), st.lists(st.floats(1e-3, 30), min_size=1, max_size=12), st.randoms())
def test_any_steps_in_any_order_add_up_to_the_same(start, steps, random):
    times, motion = start + np.cumsum([0, *steps]), path(5)
    order = random.sample(range(len(steps)), len(steps))
    total = sum(motion.increment(times[i], times[i + 1] - times[i]) for i in order)
    assert total == pytest.approx(path(5).increment(start, times[-1] - start), abs=1e-4)


def test_memory_does_not_grow():
    motion, peaks = path(10_000), []
    for first in (0, 10**3, 10**9):
        tracemalloc.start()
        for n in range(first, first + 120):
            motion.increment(0.07 * n, 0.07)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert max(peaks) < 30 * 8 * 10_000
