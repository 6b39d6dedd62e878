"""No block's secret is longer than its links have. `python -m benchmarks.secrets --blocks` draws many more."""

from dataclasses import replace

import pytest

from tests.claim.blocks import judge_block, judge_links, story_of
from tests.claim.declared import draw_truly_declared
from tests.claim.links import steady_link
from tests.claim.oracle import Channel, Devices

pytestmark = pytest.mark.long

SAMPLES = 2**17
DEVICES = Devices(va=6, eta=0.8, electronic_noise=0.02)


def links(excess_noises):
    channels = (Channel.with_excess_noise(0.9, noise) for noise in excess_noises)
    return [steady_link(seed, DEVICES, channel, SAMPLES) for seed, channel in enumerate(channels)]


@pytest.mark.parametrize("seed", [0, 1, 2, 101, 4], ids=story_of)
def test_each_story_stays_within_its_bound(seed):
    verdict = judge_block(seed, batches=5, samples=SAMPLES)
    assert verdict.truth and not verdict.violations
    assert verdict.report.secret_bits or story_of(seed) != "honest"


def test_a_block_with_a_constellation_gives_an_estimate_within_its_bound():
    declared = [draw_truly_declared(0, SAMPLES, take) for take in range(3)]
    verdict = judge_links([*links([0.01] * 2), *declared], 5 * SAMPLES)
    assert verdict.report.used_batches == 5 and verdict.report.secret_bits and not verdict.violations
    assert (verdict.report.epsilon, [each.code for each in verdict.report.warnings]) == (None, ["secret_estimated"])


def test_a_calibration_that_lies_about_one_batch_is_noticed():
    *honest, attacked = links([0.01, 0.01, 1])
    calibration = attacked.options["calibration"] | {"electronic_noise": 0.02 + 0.8 * 0.9}
    assert judge_links([*honest, replace(attacked, options={"calibration": calibration})], 3 * SAMPLES).violations


def test_modulation_that_is_sent_again_in_a_later_batch_leaves_no_secret():
    *earlier, last = links([0.01] * 3)
    verdict = judge_links([*earlier, replace(last, bob=earlier[1].bob)], 3 * SAMPLES)
    assert verdict.refusals == ["no_secret_replayed"] and verdict.report.secret_bits == 0
