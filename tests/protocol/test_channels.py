"""Channels as a lab has them. The bounds are loose: the targets are in benchmarks/channels.py."""

import numpy as np
import pytest
from ends import Link, gaussian_pair
from scipy.signal import lfilter

SAMPLES = 600_000
X, Y = gaussian_pair(3, SAMPLES)
NOISE, TIME = Y - X, np.linspace(0, 1, SAMPLES)


def turned(values, factor, conjugate=False):
    symbols = values.view(complex)
    return ((symbols.conj() if conjugate else symbols) * factor).view(float)


def adc(values, bits):
    return np.clip(np.rint(values / values.std() / 8 * 2**bits), -(2 ** (bits - 1)), 2 ** (bits - 1) - 1).astype("i2")


def spiked(values, seed):
    rng = np.random.default_rng(seed)
    return np.where(rng.random(SAMPLES) < 1e-4, 20 * values.std(), np.clip(values, -3.3 * values.std(), None))


def noise(law, *arguments):
    return getattr(np.random.default_rng(7), law)(*arguments, SAMPLES)


CHANNELS = {
    "units": lambda: (3e-8 + 1e-9 * X, 4e11 - 1e9 * Y, 0.945),
    "big-endian": lambda: (X.astype(">f4"), (1000 * Y).astype(">i4"), 0.945),
    "conjugate and phase": lambda: (X, turned(Y, np.exp(1.1j), conjugate=True), 0.945),
    "quarter turn and imbalance": lambda: (X * np.tile([1.2, 0.8], SAMPLES // 2), turned(Y, 1j), 0.945),
    "8 bits": lambda: (adc(X, 8), adc(Y, 8), 0.945),
    "5 bits": lambda: (adc(X, 5), Y, 0.9),
    "gain drift": lambda: (X, X * (0.925 + 0.15 * TIME) + NOISE * (1.075 - 0.15 * TIME), 0.91),
    "phase drift": lambda: (X, turned(Y, np.exp(1j * TIME[::2])), 0.91),
    "snr halves": lambda: (X, X + NOISE * np.where(TIME < 0.5, 1, 2**0.5), 0.76),
    "spikes and clipping": lambda: (spiked(X, 1), spiked(Y, 2), 0.91),
    "short burst": lambda: (X, np.where(abs(TIME - 0.3) < 5e-4, Y[::-1], Y), 0.9),
    "laplace noise": lambda: (X, X + noise("laplace", 0, 0.41), 0.85),
    "student noise": lambda: (X, X + 0.41 * noise("standard_t", 4), 0.85),
    "uniform noise": lambda: (X, X + noise("uniform", -1, 1), 0.85),
}


@pytest.mark.parametrize("name", CHANNELS)
def test_an_impaired_channel_still_gives_most_of_its_information(name):
    alice, bob, least = CHANNELS[name]()
    link = Link(alice, bob)
    assert link.yield_per_sample() > least
    assert link.bob.report().frames.failed == 0
    assert link.bob.report().efficiency <= 1
    assert "correlated_in_time" not in [warning.code for warning in link.bob.report().warnings]


def test_spikes_do_not_fool_the_measured_snr():
    link = Link(spiked(X, 1), spiked(Y, 2))
    link.key()
    assert link.bob.report().snr == pytest.approx(3, rel=0.02)


def test_lost_lock_is_named_and_dropped():
    link = Link(X, np.where(abs(TIME - 0.425) < 0.025, Y[::-1], Y))
    assert link.yield_per_sample() > 0.86
    (lost,) = link.bob.report().discarded_ranges
    assert lost.reason == "no_correlation"
    assert (lost.start, lost.stop) == pytest.approx((240_000, 270_000), abs=4000)
    assert link.bob.report().mutual_information == pytest.approx(0.95, abs=0.015)


def test_correlation_in_time_is_estimated():
    alice = lfilter([np.sqrt(1 - 0.5**2)], [1, -0.5], X)
    link = Link(alice, alice + NOISE)
    link.key()
    (warning,) = link.bob.report().warnings
    assert warning.code == "correlated_in_time"
    assert float(warning.message.split("about ")[1].split()[0]) == pytest.approx(-np.log2(1 - 0.5**2) / 2, abs=0.01)


def test_entropy_is_not_pooled_over_two_quantizers():
    link = Link(X, X + NOISE * np.where(TIME < 0.5, 1, 0.1))
    key, report = link.key(), link.bob.report()
    shares = np.unique(key, return_counts=True)[1] / len(key)
    assert report.entropy_bits / len(key) < -(shares * np.log2(shares)).sum() - 0.3


@pytest.mark.parametrize(("band", "least"), [("20hz", 0.9), ("40hz", 0.88), ("70hz", 0.7)])
def test_recorded_pairs(recorded_pair, band, least):
    alice, bob = map(np.load, recorded_pair(band))
    link = Link(alice, bob)
    assert link.yield_per_sample() > least * -np.log2(1 - np.corrcoef(alice, bob)[0, 1] ** 2) / 2
    assert "correlated_in_time" in [warning.code for warning in link.bob.report().warnings]
