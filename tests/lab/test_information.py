"""Quantizers, labels and the integrals, against the paper, closed forms and sampling."""

import math

import numpy as np
import pytest
from scipy.optimize import minimize

from common.model.errors import InputError
from common.schemes.paper.intervals import LABELLINGS, IntervalQuantizer, interval_labels
from cvrecon.lab.blocks import draw_block, measured_information
from cvrecon.lab.information import analyse, capacity
from cvrecon.lab.quantizers import best_quantizer, best_sec_quantizer


def test_labels_of_six_intervals():
    assert interval_labels(6, "binary").tolist() == [0b001, 0b010, 0b011, 0b100, 0b101, 0b110]
    assert interval_labels(6, "anti-binary").tolist() == [0b100, 0b010, 0b110, 0b001, 0b101, 0b011]
    assert interval_labels(6, "Gray").tolist() == [0b001, 0b011, 0b010, 0b110, 0b111, 0b101]


def test_a_bound_belongs_to_the_interval_on_its_right():
    assert IntervalQuantizer((1.0,)).quantize(np.array([-9, -1, -0.5, 0, 1, 9])).tolist() == [0, 1, 1, 2, 3, 3]


@pytest.mark.parametrize("snr", [0.01, 1, 500])
def test_the_sign_errs_as_the_closed_form_says(snr):
    (level,) = analyse(best_quantizer(2, snr), snr).levels
    assert level.error_rate == pytest.approx(math.atan(snr**-0.5) / math.pi, rel=1e-3)


@pytest.mark.parametrize("labelling", LABELLINGS)
def test_levels_agree_with_sampling_and_add_up(labelling):
    quantizer = best_quantizer(10, 4)
    analysis = analyse(quantizer, 4, labelling)
    block = draw_block(quantizer, interval_labels(10, labelling), 4, 200_000, np.random.default_rng(1))
    for index, level in enumerate(analysis.levels):
        llr = block.demapper(block.symbols, index).llr(index)
        assert measured_information(llr, block.bits(index)) == pytest.approx(level.optimal_rate, abs=0.006)
        assert np.mean((llr < 0) != block.bits(index)) == pytest.approx(level.error_rate, abs=0.004)
    assert sum(level.mutual_information for level in analysis.levels) == pytest.approx(analysis.mutual_information)


def test_the_simplex_method_finds_no_better_quantizer():
    def loss(widths):
        return -analyse(IntervalQuantizer(tuple(np.abs(widths).cumsum())), 2).mutual_information

    simplex = minimize(loss, [0.3, 0.3, 0.3], method="Nelder-Mead", options={"xatol": 1e-5, "fatol": 1e-10})
    assert best_quantizer(8, 2).positive_bounds == pytest.approx(np.abs(simplex.x).cumsum(), abs=1e-3)


def test_fine_quantizers_approach_capacity():
    assert 0 < capacity(3) - analyse(best_quantizer(128, 3), 3).mutual_information < 0.001


@pytest.mark.long
def test_a_quantizer_made_for_sec_reaches_the_quoted_bound():
    assert analyse(best_quantizer(32, 3), 3).sec_efficiency == pytest.approx(0.85, abs=0.005)
    assert analyse(best_sec_quantizer(32, 3), 3).sec_efficiency > 0.87


@pytest.mark.parametrize("bounds", [(0.0,), (2.0, 1.0), (math.nan,), (math.inf,)])
def test_bad_bounds_are_refused(bounds):
    with pytest.raises(InputError, match="positive and rising"):
        IntervalQuantizer(bounds)
