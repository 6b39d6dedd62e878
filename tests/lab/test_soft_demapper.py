"""The demapper against the paper's formula, with the integrals done by quadrature."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.special import expit
from scipy.stats import norm

from common.schemes.paper.intervals import LABELLINGS, IntervalQuantizer, interval_labels
from common.schemes.paper.soft_demapper import MAX_LLR, SoftDemapper, certain

QUANTIZER = IntervalQuantizer((0.3, 0.7, 1.0, 1.6, 2.2))
SNR = 3
DEVIATION = (1 + SNR) ** -0.5


def formula(y, labels, level, priors):
    sums = [0.0, 0.0]
    for label, low, high in zip(labels, QUANTIZER.edges, QUANTIZER.edges[1:], strict=False):
        term = quad(lambda x: np.exp(-(x**2) / 2 - SNR * (y - x) ** 2 / 2), low, high, epsabs=1e-14)[0]
        for other, llr in priors.items():
            if other != level:
                term *= expit(-llr if label >> other & 1 else llr)
        sums[label >> level & 1] += term
    return np.log(sums[0] / sums[1])


@pytest.mark.parametrize("labelling", [*LABELLINGS, "random"])
def test_llrs_follow_the_formula(labelling):
    rng = np.random.default_rng(2)
    labels = rng.permutation(16)[:12] if labelling == "random" else interval_labels(12, labelling)
    y, priors = rng.normal(size=6), dict(enumerate(rng.normal(0, 3, (4, 6))))
    demapper = SoftDemapper(QUANTIZER, labels, y * SNR / (1 + SNR), DEVIATION)
    for level in range(4):
        expected = [formula(y[i], labels, level, {m: llr[i] for m, llr in priors.items()}) for i in range(6)]
        assert demapper.llr(level, priors) == pytest.approx(expected, abs=1e-3)


def test_known_levels_equal_certain_priors():
    rng, labels = np.random.default_rng(3), interval_labels(12)
    means = rng.normal(0, 0.8, 3000)
    symbols = labels[QUANTIZER.quantize(means + DEVIATION * rng.normal(size=3000))]
    given = SoftDemapper(QUANTIZER, labels, means, DEVIATION, symbols, 2).llr(2)
    primed = SoftDemapper(QUANTIZER, labels, means, DEVIATION).llr(2, {m: certain(symbols >> m & 1) for m in (0, 1)})
    assert given == pytest.approx(primed, abs=1e-3)


def test_far_tails_are_exact_and_outliers_stay_finite():
    demapper = SoftDemapper(IntervalQuantizer(()), interval_labels(2), np.array([-7.0, 7.0, 1e12, -1e12]), 1.0)
    tail = norm.logcdf(7) - norm.logsf(7)
    assert demapper.llr(0) == pytest.approx([tail, -tail, -MAX_LLR, MAX_LLR], abs=1e-3)


def test_a_known_level_cannot_be_demapped():
    with pytest.raises(ValueError, match="open levels are 2 to 3"):
        SoftDemapper(QUANTIZER, interval_labels(12), np.zeros(4), 1.0, np.zeros(4, int), 2).llr(1)
