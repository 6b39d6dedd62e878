"""Runs of samples that come twice."""

import numpy as np
import pytest

from common.model.selection import Selection
from common.signal.repeats import repeated_share

COUNT = 600_000
X = np.random.default_rng(1).standard_normal(COUNT)
READINGS = [X, X.astype("f4"), np.rint(30 * X).astype("i2"), np.rint(X).astype("i1"), np.sign(X)]


def share(samples, excluded=None, frames=((0, COUNT),)):
    mask = None if excluded is None else np.packbits(excluded, bitorder="little")
    return repeated_share(samples, Selection.all_but(COUNT, mask), list(frames))


@pytest.mark.parametrize("samples", READINGS)
def test_copies_are_found_at_any_lag_and_none_by_chance(samples):
    assert share(samples) == 0
    assert share(np.resize(samples[:360_001], COUNT)) == pytest.approx(0.8, abs=0.02)
    short = samples.copy()
    short[524_000:524_600] = short[7:607]
    assert 0.0005 < share(short) < 0.004


@pytest.mark.parametrize("samples", READINGS)
def test_constant_stretches_and_excluded_copies_do_not_count(samples):
    samples, excluded = samples.copy(), np.zeros(COUNT, bool)
    samples[100_000:200_000] = samples[300_000:310_000] = 0
    samples[400_000:420_000], excluded[400_000:420_000] = samples[:20_000], True
    assert share(samples, excluded) == 0
    assert share(samples) > 0


def test_a_copy_counts_if_either_instance_is_in_the_key():
    samples = X.copy()
    samples[500_000:] = samples[300_000:400_000]
    assert share(samples, frames=[(0, 200_000), (200_000, 300_000)]) == 0
    assert share(samples, frames=[(0, 400_000)]) == pytest.approx(0.25, abs=0.02)
