"""What a stream remembers of its channel."""

import pytest

from common.model.calibration import Calibration
from common.model.report import ChannelReport, DiscardedRange, Report
from common.secret.optics import Devices
from common.secret.rate import key_rate
from common.secret.recent import RecentChannel
from tests.secret.parts import DEVICES


def report_of(snr, transmittance=0.1, excess_noise=0.01, samples=2**20, **changes):
    worst = {"worst_transmittance": 1, "worst_excess_noise": 1, "eve_bits_per_sample": 1}
    channel = ChannelReport(transmittance=transmittance, excess_noise=excess_noise, **worst)
    usual = {"state": "done", "efficiency": 0.95, "calibration": Calibration(shot_noise=1, **DEVICES)}
    return Report(id="x", snr=snr, reconciled_samples=samples, channel=channel, **usual | changes)


def after(*reports):
    recent = RecentChannel()
    for report in reports:
        recent = recent.after(report)
    return recent


def test_steady_batches_are_averaged_by_their_samples():
    recent = after(report_of(0.2, 0.1, 0.04), report_of(0.202, 0.103, -0.02, samples=2**21))
    assert (recent.snr, recent.transmittance, recent.excess_noise) == pytest.approx((0.201333, 0.102, 0), abs=1e-6)


def test_a_jump_forgets_the_snr_and_the_loss_but_not_the_noise():
    recent = after(report_of(0.2, 0.1, 0.03), report_of(0.1, 0.05, 0.01))
    assert (recent.snr, recent.transmittance, recent.excess_noise) == pytest.approx((0.1, 0.05, 0.02))


def test_the_snr_follows_a_slow_drift():
    assert after(*(report_of(0.2 * 1.002**step) for step in range(100))).snr == pytest.approx(0.2 * 1.002**96, rel=2e-3)


@pytest.mark.parametrize(
    "changes", [{"state": "failed"}, {"discarded_ranges": [DiscardedRange(start=0, stop=9, reason="frame_failed")]}]
)
def test_a_batch_that_lost_samples_teaches_nothing(changes):
    assert after(report_of(0.2), report_of(0.1, **changes)) == after(report_of(0.2))


def test_the_least_block_is_the_first_that_gives_a_secret():
    least, advised = after(report_of(0.23)).block_sizes()
    link = Devices(**DEVICES).across(0.1, 0.01)
    assert key_rate(link, 0.95, least // 2).key_rate == 0 < key_rate(link, 0.95, least).key_rate
    assert least < advised
    assert after(report_of(0.23, excess_noise=0.5)).block_sizes() == (None, None)
    assert after(report_of(0.23, calibration=None)).block_sizes() == (None, None)
