"""The bound on the eavesdropper for a block, against a calculator that shares no code with it."""

import itertools
import math

import numpy as np
import pytest
from scipy.stats import norm

from common.model.errors import InputError
from common.secret.assessment import assess_alone, assess_block
from common.secret.combination import combined_bound
from common.secret.finite_size import CHANNEL_EPSILON, choice_penalty, finite_size_terms
from tests.secret.parts import DEVICES, ROTATIONS, part_of, signal_and_noise, true_bits

KINDS = list(itertools.product(["homodyne", "heterodyne"], ["reverse", "direct"]))
ENDLESS, GRID_POINTS = 10**16, 12


def bound(parts, penalty=0.0):
    return combined_bound(parts, penalty)[0]


def penalty_for(deviations):
    return deviations**2 / 2 - math.log(GRID_POINTS / CHANNEL_EPSILON)


def test_the_reference_block():
    """The reference touches at an excess noise of 0.012, and the grid has 0.008 and 0.016."""
    parts = [part_of(transmittance, 0.01, 2**30) for transmittance in (0.09, 0.1, 0.11, 0.1)]
    assert sum(true_bits(each, 0.01, 1 / 4) for each in (0.09, 0.1, 0.11, 0.1)) == pytest.approx(0.118921, abs=1e-6)
    assert bound(parts, penalty_for(6.764)) / 2**32 == pytest.approx(0.119685, abs=6e-5)
    assert bound(parts, choice_penalty(4, 0, False)) < sum(
        assess_alone(part).evidence.costs["eavesdropper"] for part in parts
    )
    terms = finite_size_terms([(ROTATIONS, 2**30)] * 4, math.log(2))
    assert terms == pytest.approx({"min_entropy_correction": 3_163_447, "entropy_estimate": 0, "hashing": 65}, abs=1)


@pytest.mark.parametrize(("batches", "left_out", "deviations"), [(4, 0, 6.764), (512, 1, 7.721)])
def test_the_reference_widths_which_leave_the_close_unpaid(batches, left_out, deviations):
    nats = choice_penalty(batches, left_out, False) - math.log(2) + 32 * math.log(2)
    assert math.sqrt(2 * nats) == pytest.approx(deviations, abs=1e-3)


def test_all_the_ways_to_choose_a_block_share_one_epsilon():
    def share(batches, is_early):
        ways = range(batches + 1)
        return sum(math.comb(batches, k) * math.exp(-choice_penalty(batches, k, is_early)) for k in ways)

    assert 0.9 < share(200, False) + sum(share(batches, True) for batches in range(1, 200)) <= 1


@pytest.mark.long
@pytest.mark.parametrize(("detection", "direction"), KINDS)
def test_no_planned_snr_takes_the_bound_below_the_truth(detection, direction):
    """The eavesdropper can show the pairs or earlier batches any channel, and so pick where the plane touches."""
    rng = np.random.default_rng(2)
    for _ in range(150):
        devices = {"va": 10 ** rng.uniform(-1, 3), "eta": rng.uniform(0.1, 1), "electronic_noise": rng.uniform(0, 1)}
        devices |= {"detection": detection, "direction": direction}
        channel = 0.999 * 10 ** rng.uniform(-3.5, 0), 10 ** rng.uniform(-3, 1)
        signal, noise = signal_and_noise(*channel, devices)
        rounding = 3e-7 * (signal + noise) / signal * devices["va"]  # of the excess noise, by a statement's float32
        if rounding > channel[1]:
            continue
        truth = true_bits(channel[0], channel[1] - rounding, 1, devices)
        for snr in (signal / noise, signal / noise * math.exp(rng.normal()), 10 ** rng.uniform(-8, 6)):
            charged = bound([part_of(*channel, ENDLESS, devices, planned_snr=snr)]) / ENDLESS
            assert charged > truth * (1 - 1e-6), (devices, channel, snr)


def test_an_attacked_batch_is_charged_among_honest_ones_of_other_devices():
    other = {"va": 10, "eta": 0.9, "electronic_noise": 0.01, "detection": "heterodyne"}
    links = [(0.3, 0.01, 2**30, DEVICES)] * 20 + [(0.6, 0.02, 2**28, other)] * 20
    honest = bound([part_of(*link) for link in links])
    assert 1 < honest / sum(true_bits(*link) for link in links) < 1.01
    attacked = (0.3, 2, 2**30, DEVICES)
    assert bound([part_of(*link) for link in [*links, attacked]]) > honest + true_bits(*attacked)


@pytest.mark.long
def test_the_bound_covers_as_often_as_its_width_says():
    links = [(0.1, 0.016, 10**9), (0.5, 0.016, 10**8), (0.3, 0.016, 4 * 10**8)]
    rng, truth = np.random.default_rng(1), sum(true_bits(*link) for link in links)
    bounds = [bound([part_of(*link, rng=rng) for link in links], penalty_for(1)) for _ in range(600)]
    assert 0.5 < np.mean(np.less(bounds, truth)) / norm.sf(1) < 1.2


@pytest.mark.long
def test_leaving_the_noisiest_batches_out_gains_nothing():
    rng, batches, link = np.random.default_rng(1), 1000, (0.1, 0.1, 2**26)
    parts = [part_of(*link, rng=rng) for _ in range(batches)]
    quietest = sorted(parts, key=lambda part: bound([part]))[: batches // 2]
    truth = len(quietest) * true_bits(*link)
    assert bound(quietest) < truth < bound(quietest, choice_penalty(batches, batches // 2, False))


def test_each_batch_counts_with_the_larger_of_its_calibration_and_its_own_bound():
    """As when one site gives the calibration of one batch and the bound of the other, and its peer the reverse."""
    link = 0.5, 0.016, 2**34
    parts = [part_of(*link, eve_bits_per_sample=own) for own in (0, 0.5, 0.1, 0.45)]
    assert bound(parts) == pytest.approx(2 * true_bits(*link) + 0.95 * 2**34, rel=1e-3)
    assert bound(parts[1::2]) == pytest.approx(0.95 * 2**34, rel=1e-12)
    assert bound(parts[0::2]) == pytest.approx(bound([part_of(*link)] * 2), rel=1e-12)


def test_a_block_sees_a_wrong_calibration_that_each_batch_is_too_short_for():
    part = part_of(0.1, -0.05, 2**20)
    assert assess_alone(part).channel.excess_noise < 0
    with pytest.raises(InputError, match="negative excess noise"):
        assess_block([part] * 256, 0, 0, ())
