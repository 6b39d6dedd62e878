"""Batches whose calibration declares a constellation, truly or not."""

import math
from dataclasses import replace
from unittest import mock

import numpy as np
import pytest
from ends import Link

from common.model.calibration import Calibration
from common.secret.estimation import bound_channel
from tests.claim import oracle
from tests.claim.blocks import judge_links
from tests.claim.declared import constellation_of
from tests.claim.links import Link as Recorded

COUNT = 1 << 16
DETECTOR = {"eta": 0.9, "electronic_noise": 0.02, "detection": "heterodyne"}
SHAPED, VA = "qam:256:0.03", 6


def drawn(name=SHAPED, va=VA, count=COUNT, seed=1):
    constellation = constellation_of(name, va)
    return np.random.default_rng(seed).choice(constellation.amplitudes, count // 2, p=constellation.probabilities)


def detected(arriving, excess=0.004, seed=2):
    """Of coherent amplitudes, in shot-noise units."""
    noise = np.random.default_rng(seed).standard_normal(2 * len(arriving)).view(complex)
    return math.sqrt(2 * DETECTOR["eta"]) * arriving + math.sqrt(1 + DETECTOR["electronic_noise"] + excess) * noise


def keys(name=SHAPED, va=VA):
    return DETECTOR | {"va": va, "shot_noise": 1, "modulation": name}


def link_of(sent, received=None, name=SHAPED, va=VA, excluded=None, at_bob=None):
    received = detected(0.97 * sent) if received is None else received
    mask = None if excluded is None else np.packbits(np.repeat(excluded, 2), bitorder="little")
    link = Link(received.view(float), sent.view(float), (mask, None))
    for site, given in enumerate((keys(name, va), at_bob)):
        link.batches[site] = replace(link.batches[site], calibration=given and Calibration(**given))
    link.restart()
    return link


def finished(link):
    link.key()
    report = link.bob.report()
    return report, {each.code for each in report.warnings}


@pytest.mark.long
def test_a_secret_is_called_an_estimate_and_survives_restarts():
    sent = drawn(count=1 << 19)
    link, seen = link_of(sent), set()

    def cut_each_request_of_the_secret_once(request, reply):
        if link.alice.amplification.is_due and request not in seen:
            seen.add(request)
            raise ConnectionError
        return reply

    link.tamper = cut_each_request_of_the_secret_once
    link.run_through_cuts()
    report, codes = finished(link)
    assert seen and report.secret_bits > 20_000 and (report.epsilon, codes) == (None, {"secret_estimated"})
    assert link.alice.results.secret() == link.bob.results.secret()


@pytest.mark.long
@pytest.mark.parametrize(("mirrored", "drift"), [(False, 0), (True, 0), (False, 6), (True, -6)])
def test_a_channel_that_is_not_linear_is_charged_by_its_own_c1(mirrored, drift):
    """The bound must follow the paper's three moments, whatever the file's phase and the channel's.

    Under a drift, the bends must turn with the symbols, or they would average out.
    """
    name, va, count = "qam:16", 3, 1 << 17
    constellation = constellation_of(name, va)
    means = constellation.means_and_spread[0]
    bends = means - constellation.amplitudes * constellation.correlation_and_spread[0] / (va / 2)
    labels = np.random.default_rng(1).integers(16, size=count // 2)
    sent, straight = constellation.amplitudes[labels], detected(0.9 * constellation.amplitudes[labels])
    bent = straight - 3 * bends[labels]
    phase = np.exp(1j * (2 + drift * np.linspace(0, 1, len(sent))))
    link = link_of((3 + 2j) * sent + 7, (bent.conj() if mirrored else bent) * phase, name, va)
    report, _ = finished(link)
    kept = link.bob.results.kept()[::2]
    arrived = bent[kept] / math.sqrt(2 * DETECTOR["eta"])
    c1, c2 = (np.mean(each[kept].conj() * arrived).real for each in (means[labels], sent))
    photons = np.mean(np.abs(arrived) ** 2) - (1 + DETECTOR["electronic_noise"]) / DETECTOR["eta"]
    part = link.bob.part()
    moments = part.moments(part.calibrations[0])
    endless = bound_channel(part.calibrations[0], replace(moments, counts=(2**50, 2**50), hidden_share=0))
    truth = constellation.holevo_of_moments(oracle.Devices(va, **DETECTOR), c1, c2, photons) / 2
    linear = constellation.holevo_of_moments(
        oracle.Devices(va, **DETECTOR), c2 * constellation.correlation_and_spread[0] / (va / 2), c2, photons
    )
    assert report.channel.eve_bits_per_sample > truth
    assert abs(endless.eve_bits_per_sample - truth) < (truth - linear / 2) / 3


EVERY_HUNDREDTH = np.arange(COUNT // 2) % 100 == 7


@pytest.mark.parametrize(
    ("sent", "cause"),
    [
        (np.random.default_rng(1).standard_normal(COUNT).view(complex), "are not the points"),
        (drawn("psk:8"), "are not the points"),
        (np.zeros(COUNT // 2, complex), "are not the points"),
        (drawn() * np.exp(1e-3j * np.arange(COUNT // 2)), "are not the points"),
        (drawn().real + 1.2j * drawn().imag, "points"),
        (np.where(EVERY_HUNDREDTH, 0, drawn()), "about 1% of Bob's symbols are no points"),
        (np.where(EVERY_HUNDREDTH, 1e30, drawn()), "exclude any pilots"),
        (drawn("qam:256:0.035"), "frequencies"),
        (drawn("qam:64:0.02"), "check M"),
    ],
)
def test_a_false_declaration_is_refused_before_anything_is_disclosed(sent, cause):
    link = link_of(sent, detected(drawn()))
    error = link.run().error
    assert (error.code, link.alice.has_published) == ("modulation_not_as_declared", False)
    assert cause in error.message


def test_the_two_sites_must_declare_the_same():
    error = link_of(drawn(), at_bob=keys("gaussian")).run().error
    assert error.code == "modulation_not_as_declared" and f"{SHAPED} and gaussian" in error.message


def test_each_calibration_has_its_own_bends_and_the_worse_counts():
    worse = keys("qam:256:3e-2", [VA, 1.2 * VA])
    both, _ = finished(link_of(drawn(), at_bob=worse))
    alone, _ = finished(link_of(drawn(), name=SHAPED, va=worse["va"]))
    assert both.calibration == Calibration(**worse) and both.channel == alone.channel


def test_one_stray_symbol_that_the_glance_misses_leaves_no_secret_unless_it_is_excluded():
    sent, stray = drawn(), np.arange(COUNT // 2) == 100
    sent[stray] = 0
    assert finished(link_of(sent))[1] == {"no_secret_not_as_declared"}
    assert finished(link_of(sent, excluded=stray))[1] == {"no_secret"}


@pytest.mark.long
@pytest.mark.parametrize(("name", "va"), [("psk:4", 1), ("psk:8", 1), (SHAPED, VA)])
def test_a_buffer_that_comes_again_in_another_guise_leaves_its_block_no_secret(name, va):
    def batch(sent, seed):
        jitter = 1e-3 * np.random.default_rng(seed).standard_normal(2 * len(sent)).view(complex)
        in_file = (sent + jitter) * seed * np.exp(1j * seed)
        return Recorded(seed, (), detected(0.97 * sent, seed=seed), in_file, {"calibration": keys(name, va)}, None)

    sent = drawn(name, va, count=1 << 15)
    again = np.concatenate([drawn(name, va, 1 << 14, seed=9), sent[1001:9000].conj()])
    with mock.patch.object(Recorded, "truth"):
        assert judge_links([batch(sent, 2), batch(again, 3)], COUNT).refusals == ["no_secret_replayed"]


def test_a_lag_leaves_the_bound_as_it_is():
    sent = drawn()
    received = detected(0.97 * sent)
    (plain, _), (late, warnings) = (finished(link_of(np.roll(sent, lag), received)) for lag in (0, 300))
    assert late.lag == 600 and warnings <= {"realigned", "no_secret"}
    assert late.channel.eve_bits_per_sample == pytest.approx(plain.channel.eve_bits_per_sample, rel=0.02)
