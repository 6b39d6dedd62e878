"""BICM, sliced error correction and EXIT curves, with real codes."""

import numpy as np
import pytest

from common.schemes.paper.rows import paper_rows
from common.signal.binary_entropy import binary_entropy
from cvrecon.lab import exit_charts
from cvrecon.lab.bicm import simulate_bicm
from cvrecon.lab.blocks import measured_information
from cvrecon.lab.cascade import cascade
from cvrecon.lab.figures import bicm_chart
from cvrecon.lab.information import analyse
from cvrecon.lab.quantizers import best_quantizer, best_sec_quantizer
from cvrecon.lab.sec import correct_by_syndrome, simulate_sec


def noisy_pair(length, errors, seed=5):
    rng = np.random.default_rng(seed)
    alice = rng.integers(0, 2, length, np.uint8)
    return alice, alice ^ (rng.permutation(length) < errors), rng


@pytest.mark.long
def test_bicm_decodes_with_gray_labels_and_not_with_binary_ones():
    gray = simulate_bicm(3, 16, "gray", 0.16, blocks=2)
    assert (gray.decoded, gray.rate) == (2, pytest.approx(0.16))
    demapped = [point[0] for point in gray.blocks[0].trajectory]
    assert demapped[-1] > demapped[0] + 0.05  # the feedback reaches the demapper
    assert simulate_bicm(2, 16, "binary", 0.16, blocks=1).decoded == 0


@pytest.mark.long
def test_the_bicm_chart_starts_at_the_lower_bound_and_its_trajectory_stays_on_the_curve():
    lines = {line.get_label(): line.get_xydata() for line in bicm_chart(np.random.default_rng(6)).axes[0].lines}
    curve, steps = lines["demapper, gray labels"], lines["measured, gray labels"]
    assert curve[0, 1] == pytest.approx(analyse(best_quantizer(16, 3), 3, "gray").bicm_rate_low, abs=0.003)
    assert steps[1:, 1] == pytest.approx(np.interp(steps[:-1, 0], *curve.T), abs=0.01)


@pytest.mark.parametrize("error_rate", [0.005, 0.03, 0.11, 0.25])
def test_cascade_corrects_near_the_shannon_limit(error_rate):
    alice, bob, rng = noisy_pair(30_001, round(30_001 * error_rate))
    result = cascade(alice, bob, error_rate, rng)
    assert (result.corrected == alice).all()
    assert 1 < result.parities / len(alice) / binary_entropy(error_rate) < 1.2


@pytest.mark.parametrize("length", [1, 2, 3, 64, 1000])
def test_cascade_corrects_one_error_at_any_length(length):
    alice, bob, rng = noisy_pair(length, 1)
    assert (cascade(alice, bob, 0.0, rng).corrected == alice).all()


@pytest.mark.long
@pytest.mark.parametrize(("errors", "believed"), [(0, 0.0), (7, 1e-4), (1500, 0.02)])
def test_one_way_codes_grow_until_they_correct(errors, believed):
    alice, bob, _ = noisy_pair(50_000, errors)
    corrected, leak = correct_by_syndrome(alice, bob, believed)
    assert (corrected == alice).all()
    least = 50_000 * binary_entropy(errors / 50_000)
    assert least < leak < 1.3 * least + 100


@pytest.mark.long
def test_practical_sec_works_and_stays_under_its_bound():
    results = simulate_sec(1, 4, blocks=1, samples=40_000)
    assert [result.corrected for result in results.values()] == [1, 1, 1]
    efficiency = {name: result.efficiency for name, result in results.items()}
    bound = analyse(best_sec_quantizer(4, 1), 1).sec_efficiency
    assert efficiency["sec_cascade_both_ways"] < efficiency["sec_cascade_one_way"] < bound
    assert bound - 0.15 < efficiency["sec_ldpc"] < bound


def test_gaussian_priors_carry_what_was_asked():
    bits, _, rng = noisy_pair(200_000, 0)
    asked = [0, 0.2, 0.7, 1]
    carried = [measured_information(llr, bits) for llr in exit_charts.gaussian_priors(bits, asked, rng)]
    assert carried == pytest.approx(asked, abs=0.005)


def test_a_code_curve_rises_just_above_its_rate():
    below, above = exit_charts.code_curve(paper_rows()[1].code(3, 200_000), [0.84, 0.89], np.random.default_rng(7))
    assert below < 0.2
    assert above > 0.999


def test_the_trajectory_starts_at_the_optimal_rate_and_ends_decoded():
    rounds = exit_charts.mean_trajectory(paper_rows()[2], 2, np.random.default_rng(8))
    assert rounds[0, 0] == pytest.approx(0.295, abs=0.005)
    assert (rounds[-1, [1, 3]] > 0.999).all()
