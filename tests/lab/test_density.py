"""Density evolution against textbook thresholds and the real decoder."""

import numpy as np
import pytest

from common.coding.irregular import irregular_code
from common.schemes.paper.intervals import interval_labels
from common.schemes.paper.rows import paper_rows
from cvrecon.lab import density
from cvrecon.lab.blocks import draw_block
from cvrecon.lab.degrees import design_ensemble
from cvrecon.lab.density import Ensemble, information, level_channel, threshold
from cvrecon.lab.exit_charts import decoder_output
from cvrecon.lab.information import analyse
from cvrecon.lab.quantizers import best_quantizer


def erasures(share):
    return share * density.ERASED + (1 - share) * density.CERTAIN


def awgn(sigma):
    points = np.linspace(-8, 8, 2001)
    return density.density_of(2 * (1 + sigma * points) / sigma**2, np.exp(-(points**2) / 2))


@pytest.mark.parametrize(("channel", "known"), [(erasures, 0.4294), (density.symmetric_channel, 0.084), (awgn, 0.8809)])
def test_thresholds_of_the_regular_3_6_code(channel, known):
    regular = Ensemble(0.5, {3: 1})
    assert regular.iterations(channel(known * 0.998))
    assert regular.iterations(channel(known * 1.002)) is None


def test_level_channels_have_the_optimal_rates():
    quantizer = best_quantizer(16, 3)
    rates = [level.optimal_rate for level in analyse(quantizer, 3).levels]
    assert [information(level_channel(quantizer, 3, level)) for level in range(4)] == pytest.approx(rates, abs=1e-6)
    for prior, given in ((density.ERASED, 0b011), (density.CERTAIN, 0b111)):
        primed = information(density.primed_channel(quantizer, 3, 3, prior))
        assert primed == pytest.approx(information(level_channel(quantizer, 3, 3, given=given)), abs=1e-5)


@pytest.mark.long
def test_a_designed_code_decodes_where_its_true_channel_predicts():
    quantizer = best_quantizer(16, 3)
    ensemble = design_ensemble(level_channel(quantizer, 3, 2), 0.23, max_degree=12)
    lowest = threshold(lambda snr: ensemble.iterations(level_channel(quantizer, snr, 2)), 2.5, 3.3, steps=6)
    assert 0 < information(level_channel(quantizer, lowest, 2)) - 0.23 < 0.02
    code, rng = irregular_code("test", 0.23, ensemble.columns, 200_000), np.random.default_rng(4)

    def output(snr):
        block = draw_block(quantizer, interval_labels(16), snr, code.length, rng)
        return decoder_output(code, block.demapper(block.symbols, 2).llr(2), block.bits(2))

    assert output(lowest * 1.05) > 0.99
    assert output(lowest * 0.93) < 0.5


def test_the_shipped_code_for_snr_3_finishes_only_with_feedback():
    row = paper_rows()[1]
    low, high = map(Ensemble, row.rates, row.degrees)
    channel = level_channel(row.quantizer, row.snr, 2)
    assert low.iterations(channel) is None
    assert low.iterations(channel, density.feedback_from_above(row.quantizer, row.snr, 2, high)) < 300
