"""Sites whose samples take only a few values, or have a dead quadrature."""

from dataclasses import replace

import numpy as np
import pytest
from ends import Link, gaussian_pair

from common.model.calibration import Calibration

COUNT = 100_000
X, NOISY = gaussian_pair(1, COUNT)
NOISE, QPSK, ODD = NOISY - X, np.sign(X), np.arange(COUNT) % 2 == 1


def said(link):
    report = link.run()
    assert report.model_dump(exclude={"seconds"}) == link.alice.report().model_dump(exclude={"seconds"})
    return report.error.message if report.error else " ".join(warning.message for warning in report.warnings)


@pytest.mark.parametrize("sent", [QPSK, np.random.default_rng(2).integers(16, size=COUNT) / 4.6], ids=["4", "256"])
def test_a_constellation_at_bob_is_not_clipped(sent):
    link = Link(sent + NOISE, sent, eve_bits_per_sample=0.05)
    link.key()
    assert link.bob.report().secret_bits > 0
    assert "clipped" not in said(link)


def test_a_saturated_adc_of_four_bits_still_is():
    assert "clipped" in said(Link(X + NOISE / 2, np.clip(np.rint(4 * X), -8, 7), eve_bits_per_sample=0))


@pytest.mark.parametrize("site", [0, 1])
@pytest.mark.parametrize("direction", ["reverse", "direct"])
def test_a_calibration_needs_gaussian_modulation(site, direction):
    link = Link(*(QPSK + NOISE, QPSK)[:: 1 if direction == "reverse" else -1])
    calibration = Calibration(
        va=2, shot_noise=1, eta=0.8, electronic_noise=0, detection="homodyne", direction=direction
    )
    link.batches[site] = replace(link.batches[site], calibration=calibration)
    link.restart()
    assert "not Gaussian" in said(link)
    assert (link.bob.report().error.code, link.alice.has_published) == ("modulation_not_gaussian", False)


@pytest.mark.parametrize("snr", [0.4, 30])
def test_a_constellation_at_alice_is_named(snr):
    assert "swap the roles" in said(Link(QPSK, QPSK + NOISE / np.sqrt(snr)))


@pytest.mark.long
@pytest.mark.parametrize("snr", [0.001, 0.3, 5])
@pytest.mark.parametrize("dead", [{"Alice"}, {"Bob"}, {"Alice", "Bob"}])
def test_a_dead_quadrature_is_named(dead, snr):
    sides = {"Alice": X, "Bob": X + NOISE / np.sqrt(snr)}
    text = said(Link(*(np.where(ODD & (site in dead), 0, samples) for site, samples in sides.items())))
    assert {site for site in sides if f"{site}'s odd samples (Q) are constant: exclude" in text} == dead


@pytest.mark.filterwarnings("error::RuntimeWarning")
@pytest.mark.parametrize("snr", [0.3, 5])
def test_excluding_it_is_a_remedy(snr):
    mask = np.packbits(ODD, bitorder="little")
    link = Link(np.where(ODD, 0, X), np.where(ODD, 0, X + NOISE / np.sqrt(snr)), (mask, None))
    dropped = Link(X[0::2], (X + NOISE / np.sqrt(snr))[0::2])
    assert said(link) == ""
    assert 2 * link.yield_per_sample() > 0.9 * dropped.yield_per_sample()
