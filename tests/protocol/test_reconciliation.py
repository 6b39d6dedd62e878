"""Whole batches through the two ends."""

import io
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pytest
from ends import Link, gaussian_pair
from scipy import stats

from common.protocol.wire import FRAME_KINDS, Answer, Request, RequestKind


def information(snr):
    return np.log2(1 + snr) / 2


@pytest.mark.parametrize("snr", [0.45, 0.7, 1, 3, 15, 100, 1000])
def test_any_snr_loses_little(snr):
    link = Link(*gaussian_pair(snr, 500_001))
    assert information(snr) - 0.04 - 0.007 * information(snr) < link.yield_per_sample() < information(snr)
    assert link.bob.report().snr == pytest.approx(snr, rel=0.02)


@pytest.mark.parametrize("profile", ["fast", "max"])
def test_other_profiles(profile):
    assert Link(*gaussian_pair(3, 300_000), profile=profile).yield_per_sample() > 0.89


@pytest.mark.parametrize("samples", [10_000, 10_001, 10_031, 12_345, 65_536, 77_777])
def test_any_length_uses_every_sample(samples):
    link = Link(*gaussian_pair(3, samples, seed=samples))
    assert link.yield_per_sample() > 0.68
    assert link.bob.report().discarded_samples == 0


def test_the_key_is_alices_samples_on_a_grid_and_its_entropy_is_theirs():
    alice, bob = gaussian_pair(7, 100_000)
    link = Link(5 + 1e-3 * alice, bob)
    key, kept = link.key(), link.bob.results.kept()
    assert key.dtype == np.int32
    slope, offset = np.polyfit(alice[kept], key, 1)
    assert np.abs(slope * alice[kept] + offset - key).max() < 0.52
    expected = stats.entropy(np.unique(key, return_counts=True)[1], base=2) * len(key)
    assert link.bob.report().entropy_bits == pytest.approx(expected, abs=2)
    for write, array in ((link.bob.results.write_key, key), (link.bob.results.write_kept, kept)):
        write(file := io.BytesIO())
        assert np.array_equal(np.load(io.BytesIO(file.getvalue())), array)


def test_estimation_pairs_are_random_and_never_in_the_key():
    picked = []
    for seed in (0, 10):
        link = Link(*gaussian_pair(3, 50_000), seed=seed)
        link.key()
        picked.append(np.concatenate([pairs.positions for pairs in link.alice.pairs]))
        assert np.array_equal(np.flatnonzero(~link.bob.results.kept()), np.sort(picked[-1]))
        assert stats.kstest(picked[-1] / 50_000, "uniform").pvalue > 0.001
    assert len(np.intersect1d(*picked)) < len(picked[0]) / 10


def test_what_either_side_excludes_stays_out():
    rng = np.random.default_rng(2)
    flags = rng.random(60_003) < 0.3, np.arange(60_003) // 10_000 == 2
    link = Link(*gaussian_pair(3, 60_003), excluded=[np.packbits(side, bitorder="little") for side in flags])
    link.key()
    assert not link.bob.results.kept()[flags[0] | flags[1]].any()
    assert link.bob.report().discarded_samples == (flags[0] | flags[1]).sum()
    assert link.bob.report().frame_efficiency > 0.85


@pytest.mark.parametrize("noise", [0, 1e-9, 1e-3])
def test_nearly_identical_data_gives_a_key(noise):
    alice, other = gaussian_pair(1, 30_000)
    link = Link(alice, alice + noise * other)
    assert link.yield_per_sample() > 5
    assert link.bob.report().efficiency <= 1


def test_unrelated_data_fails_before_any_syndrome():
    link = Link(gaussian_pair(1, 200_000, seed=1)[0], gaussian_pair(1, 200_000, seed=2)[0])
    report = link.run()
    assert (report.state, report.error.code) == ("failed", "no_correlation")
    assert link.alice.report().error == report.error
    assert not any(Request.decode(request).kind in FRAME_KINDS for request, _ in link.exchanges)


def test_unequal_lengths_fail_before_any_sample_is_disclosed():
    alice, bob = gaussian_pair(3, 20_000)
    link = Link(alice, bob[:-1])
    assert link.run().error.code == "length_mismatch"
    assert not link.alice.has_published


@pytest.mark.parametrize("damage", ["tag", "disclosed level"])
def test_a_damaged_frame_is_never_verified(damage):
    """With one disclosed bit wrong, every syndrome is still satisfied: only the hash can tell."""

    def tamper(request, reply):
        if Request.decode(request)[:2] != (RequestKind.BEGIN, 1):
            return reply
        at = 40 if damage == "tag" else 1000
        return reply[:at] + bytes([reply[at] ^ 1]) + reply[at + 1 :]

    link = Link(*gaussian_pair(3, 2_400_000), profile="fast")
    link.tamper = tamper
    link.key()
    report = link.bob.report()
    assert report.frames.model_dump() == {"total": 2, "verified": 1, "failed": 1}
    (lost,) = report.discarded_ranges
    assert (lost.reason, lost.stop) == ("frame_failed", 2_400_000)
    assert not link.bob.results.kept()[lost.start :].any()
    assert report.discarded_leak_bits > 4 * report.discarded_samples


def test_a_frame_that_is_far_noisier_than_its_pairs_stops_at_the_cap():
    alice, bob = gaussian_pair(1, 40_000)
    link = Link(alice, bob)

    def spoil(request, reply):
        if Request.decode(request).kind == RequestKind.PLAN:
            secret = link.alice.undisclosed.flags(0, len(bob))
            bob[secret] = gaussian_pair(1, 40_000, seed=9)[1][secret]
        return reply

    link.tamper = spoil
    report = link.run()
    assert report.error.code == "no_frame_verified"
    assert any(reply[0] == Answer.REFUSED for _, reply in link.exchanges)
    assert report.leaked_bits == 0
    assert 160_000 < report.discarded_leak_bits < link.alice.accounts[0].entropy_bits + 1000


@pytest.mark.long
def test_frames_can_be_decoded_in_another_process():
    here, there = Link(*gaussian_pair(3, 50_000)), Link(*gaussian_pair(3, 50_000))
    there.run(ProcessPoolExecutor(1, multiprocessing.get_context("spawn")))
    assert np.array_equal(here.key(), there.key())
    assert here.exchanges[:-1] == there.exchanges[:-1]
