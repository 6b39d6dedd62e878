"""What Alice's statistics read: the whole frame where a secret is wanted, and never an excluded sample."""

import numpy as np
import pytest
from ends import Link, gaussian_pair
from scipy.signal import lfilter

from common.model.selection import Selection
from common.signal.entropy import excess_entropy

COUNT = 200_000
AT = np.arange(COUNT)
PILOTS, STRETCH = AT % 10 == 0, (AT >= 50_000) & (AT < 110_000)


def packed(excluded):
    return np.packbits(excluded, bitorder="little")


def excess(samples, excluded, limit=None):
    window, values = Selection.all_but(COUNT, packed(excluded)).window(0, COUNT), samples.astype(np.float32)
    return excess_entropy(values, window, window.take(values), limit)


def correlated(white, memory):
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], white)


@pytest.mark.parametrize("limit", [None, 1 << 16])
def test_independent_samples_are_never_charged(limit):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        for excluded in (AT < 0, PILOTS, STRETCH, AT % 2 == 1, rng.random(COUNT) < 0.9):
            assert excess(np.where(excluded, 3, rng.standard_normal(COUNT)), excluded, limit) == 0


@pytest.mark.parametrize("memory", [0.05, 0.5, 0.9])
def test_gaps_do_not_hide_a_correlation(memory):
    samples, exact = correlated(gaussian_pair(1, COUNT)[0], memory), -np.log2(1 - memory**2) / 2
    for excluded in (AT < 0, STRETCH):
        assert excess(samples, excluded) == pytest.approx(exact, rel=0.1, abs=0.001)
    assert excess(samples, PILOTS) > 0.6 * exact


def with_tone(white, power):
    return white + np.sqrt(2 * power) * np.cos(0.3137 * AT), np.log2(1 + power) / 2


def reverberating(white, strength):
    """No lag under 40 is correlated much. The excess is that of the filter's response, by Kolmogorov's formula."""
    taps = np.r_[1, np.zeros(40), strength * np.random.default_rng(3).standard_normal(400)]
    taps /= np.linalg.norm(taps)
    return lfilter(taps, [1], white), -np.log2(np.abs(np.fft.fft(taps, 1 << 16))).mean()


@pytest.mark.parametrize("excluded", [AT < 0, STRETCH], ids=["whole", "stretch"])
@pytest.mark.parametrize(("colour", "amount"), [(with_tone, 0.02), (with_tone, 0.2), (reverberating, 0.015)])
def test_tones_and_long_lags_are_charged(colour, amount, excluded):
    samples, exact = colour(gaussian_pair(1, COUNT)[0], amount)
    assert excess(samples / samples.std(), excluded) == pytest.approx(exact, rel=0.2)


@pytest.mark.filterwarnings("error")
def test_a_pure_tone_or_a_constant_upsets_nothing():
    assert excess(np.cos(0.3137 * AT), AT < 0) > 1
    assert excess(np.ones(COUNT), PILOTS) == pytest.approx(0, abs=1e-3)


def test_rotations_count_a_long_correlation_as_leaked():
    white, noisy = gaussian_pair(0.2, COUNT)
    alice, exact = reverberating(white, 0.01)
    link = Link(alice, alice + noisy - white)
    link.key()
    report = link.bob.report()
    assert report.scheme == "multidimensional"
    assert report.leak.parameters / report.reconciled_samples == pytest.approx(exact, rel=0.2)


@pytest.mark.parametrize("bound", [None, 0])
def test_samples_that_are_correlated_in_time_are_not_rotated(bound):
    white, noisy = gaussian_pair(0.5, 40_000)
    for memory, scheme in (0, "multidimensional"), (0.8, "multilevel"):
        link = Link(correlated(white, memory), correlated(noisy, memory), eve_bits_per_sample=bound)
        link.key()
        assert link.bob.report().scheme == scheme


@pytest.mark.parametrize("band", ["20hz", "40hz", "70hz"])
def test_the_recorded_pairs_give_a_key_and_no_secret(recorded_pair, band):
    link = Link(*map(np.load, recorded_pair(band)), eve_bits_per_sample=0)
    link.key()
    report = link.bob.report()
    assert report.secret_bits == 0
    assert "no_secret_correlated" in [warning.code for warning in report.warnings]


def test_correlations_of_opposite_signs_do_not_cancel():
    white = gaussian_pair(1, COUNT)[0]
    samples = np.where(AT // 10_000 % 2, correlated(white, 0.2), correlated(white, -0.2))
    assert excess(samples, AT < 0) == pytest.approx(-np.log2(1 - 0.2**2) / 2, rel=0.2)


@pytest.mark.parametrize("profile", ["balanced", "paper"])
def test_a_secret_pays_for_a_short_burst_of_correlation(profile):
    white, noisy = gaussian_pair(15, COUNT)
    alice = np.where((AT >= 10_000) & (AT < 20_000), correlated(white, 0.8), white)
    link = Link(alice, alice + noisy - white, eve_bits_per_sample=0, profile=profile)
    link.key()
    assert link.bob.report().secret_terms["correlation_in_time"] == pytest.approx(-5000 * np.log2(0.36), rel=0.2)


@pytest.mark.long
@pytest.mark.parametrize("snr", [0.3, 5])
@pytest.mark.parametrize(("excluded", "value"), [(PILOTS, 3), (STRETCH, 0)])
def test_the_values_of_excluded_samples_cost_nothing(snr, excluded, value):
    pair, reports = gaussian_pair(snr, COUNT), []
    for sides in (pair, [np.where(excluded, value, side) for side in pair]):
        link = Link(*sides, (packed(excluded), None), eve_bits_per_sample=0)
        link.key()
        reports.append(link.bob.report())
    clean, marked = reports
    assert not marked.warnings
    assert marked.secret_terms["correlation_in_time"] == 0
    assert marked.secret_bits > 0
    assert marked.efficiency == pytest.approx(clean.efficiency, abs=0.02)
