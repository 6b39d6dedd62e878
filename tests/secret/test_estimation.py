"""The bound on the eavesdropper, against a calculator that shares no code with it."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

from common.model.calibration import Calibration
from common.model.errors import InputError
from common.secret.estimation import Moments, bound_channel
from common.secret.optics import Devices
from common.secret.statements import Findings
from common.secret.tangent import Reception, Tangent, deviations, upper_bound
from tests.claim import oracle

DEVICES = {"va": 4, "eta": 0.6, "electronic_noise": 0.05, "detection": "homodyne"}
KINDS = list(itertools.product(["homodyne", "heterodyne"], ["reverse", "direct"]))
ENDLESS = 10**13


def true_bits(transmittance, excess_noise, **devices):
    devices = oracle.Devices(**devices)
    channel = oracle.Channel.with_excess_noise(transmittance, excess_noise)
    return oracle.holevo(devices, channel) / devices.samples_per_symbol


def exact_moments(transmittance, excess_noise, shot_noises=(1, 1), samples=ENDLESS, **devices):
    devices = oracle.Devices(**devices)
    signal = devices.gain * transmittance * devices.va
    received = (signal + devices.floor + devices.gain * transmittance * excess_noise) * shot_noises
    ii, qq = np.sqrt(signal * np.array(shot_noises))
    return Moments((samples // 2, samples // 2), tuple(received), (1, 1), ((ii, 0), (0, qq)))


def measured_moments(received, sent, evens):
    even, odd = (np.cov(received[part], sent[part], bias=True) for part in (slice(evens), slice(evens, None)))
    covariances = (even[0, 1], 0), (0, odd[0, 1])
    return Moments((evens, len(sent) - evens), (even[0, 0], odd[0, 0]), (even[1, 1], odd[1, 1]), covariances)


@pytest.mark.parametrize(("detection", "direction"), KINDS)
def test_a_tangent_plane_lies_above_the_holevo_bound(detection, direction):
    rng = np.random.default_rng(1)
    for _ in range(200):
        numbers = {"va": 10 ** rng.uniform(-1, 2), "eta": rng.uniform(0.2, 1), "electronic_noise": rng.uniform(0, 0.3)}
        numbers |= {"detection": detection, "direction": direction}
        devices, share = Devices(**numbers), 0.999 * 10 ** rng.uniform(-1.5, 0)
        excess = 10 ** rng.uniform(-5, 0)
        plane = Tangent.at(devices, share * devices.lossless_amplitude, excess)
        for distance in (0, 0.01, 1):
            amplitude = min(share * math.exp(distance * rng.normal()), 0.9999) * devices.lossless_amplitude
            link = devices.receiving(amplitude, excess * math.exp(distance * rng.normal()))
            gap = plane.height(amplitude, link.noise_variance) - true_bits(
                link.transmittance, link.excess_noise, **numbers
            )
            assert -1e-7 < gap < (math.inf if distance else 1e-7)


def test_the_charges_of_several_batches_add_up_to_the_reference():
    devices, charges = Devices(**DEVICES), []
    for transmittance in (0.09, 0.1, 0.11, 0.1):
        link = devices.across(transmittance, 0.01)
        amplitude, noise = math.sqrt(link.signal_variance), link.noise_variance
        plane = Tangent.at(devices, amplitude, 0.6 * transmittance * 0.012)
        charges.append(plane.charge(Reception(2**30, amplitude, noise, 2 * noise**2)))
    assert (plane.holevo, plane.by_amplitude, plane.by_noise) == pytest.approx((0.119591, 0.40651, 4.9156), rel=2e-5)
    assert upper_bound(charges, deviations(2.0**-33)) / 2**32 == pytest.approx(0.119685, abs=1e-6)


@pytest.mark.long
@pytest.mark.parametrize(("transmittance", "va", "evens"), [(0.05, 4, 5000), (0.9, 30, 5000), (0.9, 30, 3333)])
def test_the_confidence_interval_covers_as_often_as_it_says(transmittance, va, evens):
    numbers, rng, misses = DEVICES | {"va": va}, np.random.default_rng(1), {0.7: 0, 0.2: 0}
    link, truth = Devices(**numbers).across(transmittance, 0.1), true_bits(transmittance, 0.1, **numbers)
    for _ in range(1000):
        sent, noise = rng.standard_normal((2, 10_000))
        moments = measured_moments(link.signal_variance**0.5 * sent + link.noise_variance**0.5 * noise, sent, evens)
        for epsilon in misses:
            misses[epsilon] += (
                bound_channel(Calibration(shot_noise=1, **numbers), moments, epsilon).eve_bits_per_sample < truth
            )
    for epsilon, count in misses.items():
        # The bound fails on one side of its ellipse only, and so as often as a Gaussian passes z.
        assert 0.3 < count / 1000 / norm.sf(deviations(epsilon)) < 1.3 and count / 1000 < epsilon


@pytest.mark.parametrize(("detection", "direction"), KINDS)
def test_an_endless_batch_is_charged_the_holevo_bound_with_unequal_quadratures_too(detection, direction):
    numbers = DEVICES | {"detection": detection, "direction": direction}
    bound = bound_channel(Calibration(shot_noise=1, **numbers), exact_moments(0.7, 0.02, **numbers))
    assert 0 < bound.eve_bits_per_sample - true_bits(0.7, 0.02, **numbers) < 1e-3
    assert (bound.estimate.transmittance, bound.estimate.excess_noise) == pytest.approx((0.7, 0.02))
    for noise_q in (0.01, 0.2):
        unequal = numbers | {"electronic_noise_q": noise_q}
        calibration = Calibration(shot_noise=2, shot_noise_q=5, **unequal)
        bound = bound_channel(calibration, exact_moments(0.7, 0.02, (2, 5), **unequal))
        assert (bound.estimate.transmittance, bound.estimate.excess_noise) == pytest.approx((0.7, 0.02))
        quieter = true_bits(0.7, 0.02, **numbers | {"electronic_noise": min(noise_q, 0.05)})
        assert true_bits(0.7, 0.02, **unequal) < bound.eve_bits_per_sample < quieter + 1e-3


@pytest.mark.parametrize(("detection", "direction"), KINDS)
def test_the_worst_end_of_every_interval_counts(detection, direction):
    kind = {"detection": detection, "direction": direction}
    moments = exact_moments(0.7, 0.1, **DEVICES | kind)
    intervals = {"va": (3.8, 4.3), "eta": (0.57, 0.62), "electronic_noise": (0.04, 0.06), "shot_noise": (0.99, 1.01)}
    inside = itertools.product(*(np.linspace(*ends, 3) for ends in intervals.values()))
    exact = [
        bound_channel(Calibration(**dict(zip(intervals, point, strict=True)), **kind), moments) for point in inside
    ]
    worst = max(bound.eve_bits_per_sample for bound in exact)
    assert bound_channel(Calibration(**intervals, **kind), moments).eve_bits_per_sample == pytest.approx(
        worst, abs=1e-3
    )


def test_an_interval_is_unphysical_only_if_all_of_it_is():
    moments = exact_moments(0.98, 0.01, **DEVICES)
    assert bound_channel(Calibration(**DEVICES | {"eta": (0.4, 0.6), "shot_noise": (0.95, 1.05)}), moments)
    for changes in ({"shot_noise": (1.02, 1.05)}, {"shot_noise": 1, "eta": (0.4, 0.5)}):
        with pytest.raises(InputError, match="calibration implies"):
            bound_channel(Calibration(**DEVICES | changes), moments)


def test_heavy_tails_widen_the_interval():
    calibration, moments = Calibration(shot_noise=1, **DEVICES), exact_moments(0.5, 0.1, samples=10**8, **DEVICES)
    plain, heavy = (bound_channel(calibration, replace(moments, residual_kurtosis=each)) for each in (0, 16))
    doubts = [bound.worst.noise_variance - bound.estimate.noise_variance for bound in (plain, heavy)]
    assert doubts[1] / doubts[0] == pytest.approx(3, rel=0.1)


@pytest.mark.parametrize("va", [1, 8])
@pytest.mark.parametrize("kind", ["cut", "clipped", "light", "heavy", "skewed"])
def test_a_tolerated_departure_from_gaussian_modulation_is_charged_more_than_it_costs(kind, va):
    nodes, weights = np.polynomial.legendre.leggauss(36)
    reach = 3.7 if kind in ("cut", "clipped") else 6
    levels, share = reach * nodes, 2 * norm.sf(reach)
    bend = {"light": -0.005 * levels**4, "heavy": 0.002 * levels**4, "skewed": 0.005 * levels**3}.get(kind, 0)
    weights = reach * weights * norm.pdf(levels) * np.exp(bend)
    if kind == "clipped":
        levels, weights = np.append(levels, [-reach, reach]), np.append(weights, [share / 2] * 2)
    weights /= weights.sum()
    levels -= weights @ levels
    unit = levels / math.sqrt(weights @ levels**2)
    departure = 0 if reach < 4 else (weights @ unit**3) ** 2 / 3 + (weights @ unit**4 - 3) ** 2 / 12
    spread = Findings(cut_share=share, departure=departure).spread
    modulation, numbers = (
        oracle.Constellation.square(levels, weights, va),
        DEVICES | {"va": va, "detection": "heterodyne"},
    )
    assert modulation.correlation_and_spread[1] < 0.8 * spread
    moments = replace(exact_moments(0.5, 0.01, **numbers), spread=spread)
    truth = modulation.holevo(oracle.Devices(**numbers), oracle.Channel.with_excess_noise(0.5, 0.01)) / 2
    assert bound_channel(Calibration(shot_noise=1, **numbers), moments).eve_bits_per_sample > truth


@pytest.mark.parametrize("covariance", [0.001, 0.5])
def test_too_small_a_shot_noise_never_lowers_the_bound(covariance):
    bounds, moments = [], Moments((500_000, 500_000), (1, 1), (1, 1), ((covariance, 0), (0, covariance)))
    for shot_noise in np.geomspace(0.7, 1e-300, 2000).tolist():
        try:
            bounds.append(bound_channel(Calibration(shot_noise=shot_noise, **DEVICES), moments).eve_bits_per_sample)
        except InputError as error:
            assert "shot_noise" in error.message
    assert len(bounds) > 3
    assert bounds == sorted(bounds)
