"""The profile paper, through both ends of the protocol."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from ends import Link, gaussian_pair

from alice_service.protocol.end import published_levels
from common.model.errors import ProtocolError
from common.protocol.frames import named_code
from common.schemes.paper.rows import code_name, paper_rows
from common.schemes.paper.scheme import decode_row, decode_scaling


def paper_link(snr, samples):
    return Link(*gaussian_pair(snr, samples), profile="paper")


@pytest.mark.long
@pytest.mark.parametrize(
    ("snr", "intervals", "rates", "efficiency"),
    [
        (1, 12, [0, 0, 0.16, 0.857], 0.794),
        (3, 16, [0, 0, 0.25, 0.857], 0.887),
        (7, 22, [0, 0, 0.28, 0.857, 0.997], 0.909),
        (15, 30, [0, 0, 0.31, 0.857, 0.997], 0.922),
    ],
)
def test_each_row_gives_the_published_rates_and_efficiency(snr, intervals, rates, efficiency):
    link = paper_link(snr, 700_000)
    key, report = link.key(), link.bob.report()
    assert [link.bob.accounts[frame].samples for frame in range(3)] == [200_000] * 3
    assert (report.frames.verified, report.discarded_samples, report.scheme) == (4, 0, "multilevel")
    assert len(np.unique(key)) == intervals
    assert (np.diff(key[np.argsort(link.batches[0].samples[link.bob.results.kept()])][::5000]) >= 0).all()
    assert [level.rate for level in report.levels] == pytest.approx(rates, abs=0.004)
    assert report.frame_efficiency == pytest.approx(efficiency, abs=0.01)
    assert report.snr == pytest.approx(snr, rel=0.012)


def test_the_two_top_levels_get_one_power_sum_a_block():
    link = paper_link(7, 100_000)
    link.key()
    report = link.bob.report()
    assert report.masked_bits == 0
    blocks = [len(level.block_power_sums) for level in published_levels(link.journals[0], 0).levels]
    assert blocks == [0, 0, 0, 24, 24]
    assert report.leak.bch == 2 * 24 * 12


@pytest.mark.parametrize(("snr", "intervals"), [(2, 12), (5, 16), (11, 22), (5000, 30)])
def test_the_highest_row_under_the_snr_is_taken(snr, intervals):
    assert len(np.unique(paper_link(snr, 100_000).key())) == intervals


def test_an_snr_below_the_first_row_is_refused_before_any_frame():
    link = paper_link(0.7, 400_000)
    report = link.run()
    assert (report.state, report.error.code) == ("failed", "snr_too_low")
    assert "at least 1" in report.error.message
    assert not link.alice.accounts


@pytest.mark.parametrize(("samples", "frames"), [(10_000, 1), (206_001, 1), (230_000, 2)])
def test_every_sample_is_used(samples, frames):
    link = paper_link(3, samples)
    link.key()
    assert (link.bob.report().frames.verified, link.bob.report().discarded_samples) == (frames, 0)


def test_a_frame_a_little_under_its_row_gets_more_syndrome_even_across_restarts():
    link, seen = paper_link(2.8, 60_000), set()

    def cut_when_new(request, reply):
        if request not in seen:
            seen.add(request)
            raise ConnectionError
        return reply

    link.tamper = cut_when_new
    link.run_through_cuts()
    assert len(np.unique(link.key())) == 16
    assert link.bob.report().levels[2].extended_frames == 1


def test_more_errors_than_the_block_code_mends_cost_power_sums_and_not_the_frame():
    alice, bob = gaussian_pair(16, 100_000)
    bob[5000:5040] *= -3
    link = Link(alice, bob, profile="paper")
    assert len(link.key()) > 95_000
    assert link.bob.report().levels[4].extended_frames == 1


@pytest.mark.parametrize(
    "read",
    [
        lambda: decode_row(bytes([len(paper_rows())])),
        lambda: decode_row(b""),
        lambda: decode_scaling(bytes(4)),
        lambda: decode_scaling(b"\xff" * 4),
        lambda: named_code(code_name(4, 2), 50_000),
        lambda: named_code(code_name(0, 4), 50_000),
    ],
)
def test_what_the_table_lacks_is_a_protocol_error(read):
    with pytest.raises(ProtocolError):
        read()


def test_the_decoder_can_travel_to_a_worker_between_steps():
    class Travelling(ThreadPoolExecutor):
        def submit(self, function, *arguments):
            return super().submit(function, *pickle.loads(pickle.dumps(arguments)))

    link = paper_link(2.8, 60_000)
    assert link.run(Travelling(1)).levels[2].extended_frames == 1
    assert len(link.key()) > 58_000
