"""The bound of Denys, Brown and Leverrier: against reference values, and oracles that share no code with it."""

import math

import numpy as np
import pytest

from common.model.calibration import Calibration, parse_calibration
from common.model.errors import InputError
from common.secret.combination import combined_bound
from common.secret.estimation import Moments, bound_channel
from common.secret.optics import Devices
from common.secret.rate import key_rate
from common.secret.tangent import Tangent
from common.signal.declared import Tally
from common.signal.placement import Placement
from tests.claim import oracle
from tests.claim.declared import CONSTELLATIONS, constellation_of
from tests.secret.parts import part_of

DETECTOR = {"eta": 0.6, "electronic_noise": 0.05, "detection": "heterodyne"}


def true_bits(name, va, transmittance, excess_noise, constellation=None):
    channel = oracle.Channel.with_excess_noise(transmittance, excess_noise)
    return (constellation or constellation_of(name, va)).holevo(oracle.Devices(va, **DETECTOR), channel) / 2


@pytest.mark.parametrize(
    ("name", "va", "correlation", "spread", "holevo", "information", "margin"),
    [
        ("psk:4", 0.5, 0.548272, 3.90568e-2, 0.057788, 0.063688, 0.002715),
        ("qam:4", 0.5, 0.548272, 3.90568e-2, 0.057788, 0.063688, 0.002715),
        ("qam:16:0.085", 1, 0.862731, 1.00175e-2, 0.084141, 0.124682, 0.034307),
        ("qam:64", 2, 1.401100, 2.88027e-2, 0.198623, 0.239392, 0.028800),
        ("qam:64:0.07", 4, 2.449223, 5.14330e-4, 0.338449, 0.444740, 0.084054),
        ("qam:256:0.03", 4, 2.449484, 1.17962e-5, 0.333920, 0.444749, 0.088591),
    ],
)
def test_rates_match_reference_values(name, va, correlation, spread, holevo, information, margin):
    link, photons = Devices(va=va, modulation=name, **DETECTOR).across(10**-0.5, 0.01), va / 2
    assert link.states.alignment * math.sqrt(photons * (photons + 1)) == pytest.approx(correlation, abs=1e-6)
    assert link.states.spread * (photons + 1) == pytest.approx(spread, rel=1e-5)
    rate = key_rate(link, 0.95)
    assert (rate.holevo, rate.mutual_information, rate.margin) == pytest.approx((holevo, information, margin), abs=1e-6)


@pytest.mark.parametrize(("name", "va"), [("psk:3", 0.4), ("psk:8", 2), ("qam:16:0.085", 2), ("qam:36:0.02", 15)])
def test_the_states_agree_with_their_gram_matrix(name, va):
    states, photons = Devices(va=va, modulation=name, **DETECTOR).states, va / 2
    amplitudes, probabilities = states.points.values * math.sqrt(va) / 2, states.points.probabilities
    means, spread = oracle.Constellation(amplitudes, probabilities).means_and_spread
    linear = states.alignment * math.sqrt((photons + 1) / photons) * amplitudes
    assert linear + states.bends * math.sqrt((photons + 1) / 2) == pytest.approx(means, abs=1e-7)
    assert states.spread * (photons + 1) == pytest.approx(spread, rel=1e-6)


@pytest.mark.parametrize("name", ["psk:3", "psk:256", "qam:100:0.5", "qam:1024:0.01"])
@pytest.mark.parametrize("va", [0.01, 12])
def test_other_constellations_match_the_oracle_and_tell_her_more_than_a_gaussian(name, va):
    link = Devices(va=va, modulation=name, **DETECTOR).across(0.7, 0.02)
    assert link.holevo == pytest.approx(2 * true_bits(name, va, 0.7, 0.02), abs=1e-8)
    assert link.holevo > link.gaussian.holevo - 1e-12
    shared = constellation_of(name, va).information(
        oracle.Devices(va, **DETECTOR), oracle.Channel.with_excess_noise(0.7, 0.02)
    )
    assert link.mutual_information == pytest.approx(shared, abs=1e-8)


@pytest.mark.long
@pytest.mark.parametrize("name", CONSTELLATIONS)
def test_a_tangent_plane_lies_above_the_bound_whatever_the_bend(name):
    rng = np.random.default_rng(1)
    for va in (CONSTELLATIONS[name][0], 5 * CONSTELLATIONS[name][0]):
        devices, constellation = Devices(va=va, modulation=name, **DETECTOR), constellation_of(name, va)
        eta, photons, correlation = devices.eta, va / 2, constellation.correlation_and_spread[0]
        largest_bend = math.sqrt(devices.states.points.probabilities @ np.abs(devices.states.bends) ** 2 / 2)
        for _ in range(25):
            share, excess = 0.99 * 10 ** rng.uniform(-2, 0), 10 ** rng.uniform(-5, 0)
            plane = Tangent.at(devices, share * devices.lossless_amplitude, excess)
            for distance in (0, 0.01, 1):
                amplitude = min(share * math.exp(distance * rng.normal()), 0.99) * devices.lossless_amplitude
                noise = excess * math.exp(distance * rng.normal())
                bend = distance * rng.uniform(-1, 1) * largest_bend * math.sqrt(noise)
                c2, received = amplitude * math.sqrt(photons / eta), (noise + amplitude**2) / eta
                c1 = c2 * correlation / photons + bend * math.sqrt((photons + 1) / eta)
                truth = constellation.holevo_of_moments(oracle.Devices(va, **DETECTOR), c1, c2, received) / 2
                gap = plane.height(amplitude, 1 + devices.electronic_noise + noise, bend) - truth
                assert -1e-7 < gap < (math.inf if distance else 1e-5)


@pytest.mark.parametrize(("name", "va"), [("psk:4", 0.4), ("qam:64", 2), ("qam:256:0.03", 4)])
def test_a_block_is_charged_a_little_more_than_its_batches_have(name, va):
    channels, devices = [(0.55, 0.01), (0.6, 0.012), (0.65, 0.008), (0.6, 0.01)], DETECTOR | {"va": va}
    parts = [part_of(*channel, 2**32, devices, modulation=name) for channel in channels]
    truth = sum(true_bits(name, va, *channel) for channel in channels) / 4
    assert truth < combined_bound(parts, 1.0)[0] / 2**34 < truth + 1.5e-3


def test_a_block_of_sampled_moments_with_attacked_batches_is_never_charged_too_little():
    rng, devices = np.random.default_rng(1), DETECTOR | {"va": 1}
    for _ in range(10):
        channels = [(rng.uniform(0.3, 0.9), rng.choice([0.001, 0.01, 2], p=[0.5, 0.4, 0.1])) for _ in range(6)]
        misled = {"planned_snr": rng.uniform(0.05, 0.3)}
        parts = [part_of(*channel, 2**28, devices, rng, modulation="qam:16", **misled) for channel in channels]
        assert combined_bound(parts, 1.0)[0] > 2**28 * sum(true_bits("qam:16", 1, *channel) for channel in channels)


def _reshaped(name, va, factor):
    _, order, shaping = name.split(":")
    return oracle.Constellation.qam(int(order), va, float(shaping) * factor)


def _compressed(name, va, limit):
    declared = constellation_of(name, va)
    points = np.tanh(declared.amplitudes.view(float) / (limit * math.sqrt(va) / 2)).view(complex)
    return oracle.Constellation.scaled(points, declared.probabilities, va)


@pytest.mark.parametrize(
    ("name", "va", "sent"),
    [
        ("qam:16:0.085", 1, _reshaped("qam:16:0.085", 1, 0.9)),
        ("qam:64:0.07", 4, _reshaped("qam:64:0.07", 4, 0.95)),
        ("qam:64:0.07", 8, _reshaped("qam:64:0.07", 8, 1.05)),
        ("qam:256:0.03", 4, _reshaped("qam:256:0.03", 4, 0.95)),
        ("qam:256:0.1", 4, constellation_of("qam:64:0.1", 4)),
        ("qam:64", 2, _compressed("qam:64", 2, 5)),
        ("qam:64:0.07", 4, _compressed("qam:64:0.07", 4, 8)),
    ],
)
@pytest.mark.parametrize("excess_noise", [1e-4, 0.02])
def test_a_tolerated_departure_from_the_declaration_is_charged_more_than_it_costs(name, va, sent, excess_noise):
    calibration = Calibration(va=va, shot_noise=1, modulation=name, **DETECTOR)
    symbols = np.random.default_rng(1).choice(sent.amplitudes, 2**18, p=sent.probabilities)
    placement = Placement.fit(Devices.worst_within(calibration).states.points, symbols[: 2**15])
    departure = Tally.of_symbols(placement, symbols).departure(va)
    assert 0 < departure < 5e-3
    link = Devices.worst_within(calibration).across(0.6, excess_noise)
    amplitude, variance = math.sqrt(link.signal_variance), link.signal_variance + link.noise_variance
    covariances = (amplitude, 0), (0, amplitude)
    moments = Moments((2**50, 2**50), (variance, variance), (1, 1), covariances, spread=departure / 4)
    assert bound_channel(calibration, moments).eve_bits_per_sample > true_bits(name, va, 0.6, excess_noise, sent)


def test_a_finite_batch_has_no_epsilon_and_nears_the_asymptotic_rate():
    link = Devices(va=2, modulation="qam:64", **DETECTOR).across(0.6, 0.01)
    short, long, endless = (key_rate(link, 0.95, samples) for samples in (2**24, 2**50, None))
    assert short.epsilon is None and key_rate(link.gaussian, 0.95, 2**24).epsilon
    assert short.holevo > long.holevo == pytest.approx(endless.holevo, abs=1e-5)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"modulation": "qam:32"}, "square of an even number"),
        ({"modulation": "qam:9"}, "square of an even number"),
        ({"modulation": "qam:16384"}, "to 4096"),
        ({"modulation": "psk:2"}, "from 3 to 256"),
        ({"modulation": "psk:8:0.1"}, "must be gaussian, psk:M"),
        ({"modulation": "qam:64:-0.1"}, "NU from 0"),
        ({"modulation": "qam:64:nan"}, "NU from 0"),
        ({"modulation": "qam:64:1e999"}, "at most 100"),
        ({"detection": "homodyne"}, "needs heterodyne detection"),
        ({"direction": "direct"}, "direction reverse"),
        ({"va": [50, 101]}, "va of at most 100"),
    ],
)
def test_a_declaration_without_a_bound_is_refused(changes, cause):
    keys = DETECTOR | {"va": 4, "shot_noise": 1, "modulation": " QAM:64:7e-2"}
    assert parse_calibration(keys).declaration == (False, 64, 0.07)
    with pytest.raises(InputError, match=f"modulation: .*{cause}"):
        parse_calibration(keys | changes)


def test_a_constellation_is_charged_at_the_snr_of_the_moments_where_decoding_saw_less():
    """As under a phase that the frames show better than the pairs."""
    part = part_of(0.9, 0.01, 10**6, DETECTOR | {"va": 2}, modulation="psk:4", measured_snr=0.1)
    exact = part.model_copy(update={"measured_snr": part.planned_snr})
    assert part.costs["constellation"] == pytest.approx(exact.costs["constellation"], rel=0.02)
    assert part.costs["constellation"] > 1000
