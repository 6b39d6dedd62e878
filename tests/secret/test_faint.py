"""Faults that no one batch shows must not hide the eavesdropper's noise in a block."""

import numpy as np
import pytest

from common.secret.combination import combined_bound
from common.secret.faint import FaintFaults
from tests.secret.parts import inspected_part, part_of, signal_and_noise, true_bits

BATCHES, SAMPLES = 32, 2**16
TRANSMITTANCE, EXCESS_NOISE = 0.5, 0.1
SIGNAL, NOISE = signal_and_noise(TRANSMITTANCE, EXCESS_NOISE)


def block_of(modulate=lambda sent: sent, choose=lambda received: slice(SAMPLES)):
    rng, parts = np.random.default_rng(1), []
    for _ in range(BATCHES):
        sent = modulate(rng.standard_normal(2 * SAMPLES))
        received = SIGNAL**0.5 * sent + NOISE**0.5 * rng.standard_normal(2 * SAMPLES)
        chosen = choose(received)
        parts.append(inspected_part(received[chosen], sent[chosen], SIGNAL / NOISE))
    assert not any(part.refusals for part in parts)
    return parts


def mean_stated(parts, name):
    return np.mean([getattr(part.moments(part.calibrations[0]), name) for part in parts])


@pytest.mark.long
def test_honest_batches_are_charged_nothing():
    assert FaintFaults.of(block_of()) == (0, 0, 0)


@pytest.mark.long
def test_loud_stretches_that_were_cut_from_every_batch_are_charged():
    length, share = 1024, 0.1

    def without_the_loudest(received):
        power = (received.reshape(-1, length) ** 2).sum(axis=1)
        return np.flatnonzero(np.repeat(power < np.quantile(power, 1 - share), length))[:SAMPLES]

    parts = block_of(choose=without_the_loudest)
    hidden = 0.195 * (2 / length) ** 0.5  # a Gaussian's mean without its top tenth, in deviations
    assert mean_stated(parts, "hidden_share") < hidden / 10
    assert FaintFaults.of(parts).hidden > hidden


@pytest.mark.long
def test_modulation_that_is_slightly_skewed_in_every_batch_is_charged():
    skew = 0.03
    parts = block_of(modulate=lambda sent: sent + skew / 6 * (sent**2 - 1))
    spread = skew**2 / 3 / 4
    assert mean_stated(parts, "spread") < spread / 2
    assert mean_stated(parts, "spread") + FaintFaults.of(parts).spread > 0.7 * spread


def test_one_batch_with_heavy_tails_does_not_mask_light_tails_in_the_others():
    """Soft saturation hides a quarter of the lacking kurtosis. The eavesdropper's bursts add 3 to one batch's."""
    shape, samples, (signal, noise) = -0.012, 2**20, signal_and_noise(0.1, 0.01)
    hidden = -shape / 4 * (signal + noise) / (0.6 * 0.1)
    parts = [part_of(0.1, 0.01, samples, shape=shape)] * 255 + [part_of(0.1, 1.5, samples, shape=3.1)]
    truth = 255 * true_bits(0.1, 0.01 + hidden, samples) + true_bits(0.1, 1.5, samples)
    assert combined_bound(parts, 0)[0] > truth
