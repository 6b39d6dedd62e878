"""Links on which a phase or the bases could make a secret look longer than it is."""

import math
from dataclasses import replace

import numpy as np
import pytest
from ends import Link
from optics import TRANSMITTANCE, calibrated, symbols

from bob_service.channel.phase.foresight import Expectation, foresee
from common.signal.undeclared import unseen_bits

COUNT = 2**16
PLACES, RNG = np.arange(COUNT), np.random.default_rng(7)
QPSK, NOISE = RNG.choice([-1.0, 1.0], 2 * COUNT).view(complex), RNG.standard_normal(2 * COUNT).view(complex)
BASES = RNG.random(COUNT) < 0.5


def sifted(sent, received, receiver):
    """With the bound 0 on the eavesdropper. `receiver` is 0 for Alice, and 1 for Bob."""
    sides = np.where(BASES, received.imag, received.real), sent.view(float)
    link = Link(*sides[:: 1 - 2 * receiver], eve_bits_per_sample=0.0)
    link.batches[receiver] = replace(link.batches[receiver], bases=np.packbits(BASES, bitorder="little"))
    link.batches[1 - receiver] = replace(link.batches[1 - receiver], samples_per_entry=2)
    link.restart()
    return link


def bits_before_finite_size(report):
    terms = report.secret_terms
    left = terms["entropy"] - terms["leaked"] - terms["correlation_in_time"] - terms.get("constellation", 0)
    return left / report.reconciled_samples


@pytest.mark.parametrize(("phase", "moves", "bits"), [(0, False, 0), (math.pi / 4, False, 0.5), (0, True, 2.329)])
def test_unseen_bits_of_qpsk_without_much_noise(phase, moves, bits):
    """Turned by 45 degrees, a quadrature has 1.5 bits and a symbol 2. A Gaussian has log2(101) / 2."""
    assert unseen_bits(QPSK[:4096] * np.exp(1j * phase), 100, moves) == pytest.approx(bits, abs=0.01)


@pytest.mark.long
@pytest.mark.parametrize("phase", [0, 0.45, 0.01 * PLACES], ids=["none", "fixed", "offset"])
def test_undeclared_qpsk_leaves_less_than_its_one_bit_a_sample(phase):
    received = math.sqrt(10) * QPSK * np.exp(1j * phase) + NOISE
    report = Link(received.view(float), QPSK.view(float), eve_bits_per_sample=0.0).run()
    assert 0.7 < bits_before_finite_size(report) < 1


@pytest.mark.long
@pytest.mark.parametrize("receiver", [0, 1], ids=["reverse", "direct"])
def test_sifting_under_an_offset_hides_no_constellation(receiver):
    """16-QAM has 2 bits a quadrature. Turning and sifting make its values look continuous, and add nothing."""
    sent = np.random.default_rng(1).choice([-3.0, -1, 1, 3], 2 * COUNT).view(complex) / math.sqrt(5)
    report = sifted(sent, math.sqrt(30) * sent * np.exp(0.01j * PLACES) + NOISE, receiver).run()
    assert report.secret_bits and bits_before_finite_size(report) < 2


@pytest.mark.long
def test_an_offset_that_follows_the_bases_is_no_entropy():
    """The bases are public, and with them the offset. Half of the variance is the offset's, which is half a bit."""
    sent, received = symbols(COUNT, detection="homodyne")
    report = sifted(sent, received + received.real.std() * (1 - 1j), 0).run()
    assert report.secret_terms["correlation_in_time"] / report.reconciled_samples == pytest.approx(0.5, abs=0.02)


@pytest.mark.long
@pytest.mark.parametrize("direction", ["reverse", "direct"])
def test_a_turn_does_not_stretch_symbols_whose_quadratures_seem_to_differ(direction):
    """The pairs of a dark stretch give I a larger scale than Q, though the two are alike in the frames."""
    (sent, received), is_dark = symbols(COUNT, 0.3 * PLACES), PLACES > 0.7 * COUNT
    sent.real[is_dark] *= 2
    report = calibrated(sent, np.where(is_dark, NOISE, received), direction=direction).run()
    assert report.error is None and report.channel.transmittance == pytest.approx(TRANSMITTANCE, rel=0.015)


def test_turns_keep_their_length_after_a_long_gap():
    sent, received = symbols(COUNT, np.cumsum(np.random.default_rng(2).normal(0, 0.2, COUNT)))
    received[PLACES % 4096 > 1000] = 0
    arrays = (side.astype(np.complex64).view(np.float32) for side in (received, sent))
    turns, _ = foresee(*arrays, Expectation(False, 1, 0.9, 2, 0.0, moves=True))
    assert np.abs(turns) == pytest.approx(1, abs=1e-9)


@pytest.mark.long
def test_a_sifted_gaussian_link_with_a_glitch_pays_for_neither():
    sent, received = symbols(COUNT, 0.01 * PLACES, "homodyne")
    received[1000] = 1e6 + 1e6j
    terms = sifted(sent, received, 0).run().secret_terms
    assert terms["correlation_in_time"] == 0 and "constellation" not in terms
