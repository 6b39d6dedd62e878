"""Choose the bounds of a symmetric quantizer, for soft decoding or for sliced error correction."""

import math
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.optimize import minimize
from scipy.special import ndtri

from common.kernels.arrays import Doubles
from common.schemes.paper.intervals import IntervalQuantizer, check_intervals, interval_labels, level_count
from common.signal.binary_entropy import binary_entropy
from cvrecon.lab.information import check_snr, entropy_of, joint_distribution, mean_grid

# From the joint distribution to a figure in bits, and its derivative by each entry.
Objective = Callable[[Doubles], tuple[float, Doubles]]
_TINY = 1e-300


@cache
def best_quantizer(intervals: int, snr: float) -> IntervalQuantizer:
    """The quantizer with the most I(X^;Y)."""
    check_intervals(intervals)
    check_snr(snr)
    start = 1.3 * ndtri(0.5 + np.arange(1, intervals // 2) / intervals)
    return _climb(_mutual_information, start, snr, fineness=4)[1]


@cache
def best_sec_quantizer(intervals: int, snr: float) -> IntervalQuantizer:
    """The quantizer that leaves most after ideal codes have corrected hard decisions on binary labels.

    There are several local optima, which differ in the level that takes most of the errors. So the search
    starts from even steps over a range of widths.
    """
    check_intervals(intervals)
    check_snr(snr)
    starts = [np.arange(1, intervals // 2) * reach * 2 / intervals for reach in np.geomspace(1.5, 8, 7)]
    return max((_climb(_sliced_yield, start, snr, fineness=24) for start in starts), key=lambda found: found[0])[1]


def _mutual_information(joint: Doubles) -> tuple[float, Doubles]:
    """I(X^;Y) = sum p(g, j) log2(p(g, j) / (p(g) p(j))) bits. The logarithm is its slope, up to a constant."""
    density = np.log2(joint + _TINY) - np.log2(joint.sum(0) + _TINY) - np.log2(joint.sum(1, keepdims=True))
    return float((joint * density).sum()), density


def _sliced_yield(joint: Doubles) -> tuple[float, Doubles]:
    """H(X^) less the binary entropy of each level's error rate."""
    intervals = joint.shape[1]
    labels, levels = interval_labels(intervals), level_count(intervals)
    by_label = np.zeros((len(joint), 1 << levels))
    by_label[:, labels] = joint
    value, slope = entropy_of(joint.sum(0)), np.zeros_like(joint) - np.log2(joint.sum(0) + _TINY)
    for level in range(levels):
        table = by_label.reshape(len(joint), -1, 2, 1 << level).sum(1)
        wrong = table.argmax(1)[:, labels & ((1 << level) - 1)] != (labels >> level) & 1
        error_rate = float(joint[wrong].sum())
        value -= binary_entropy(error_rate)
        slope -= wrong * math.log2((1 - error_rate) / (error_rate + _TINY))
    return value, slope


def _climb(objective: Objective, start: Doubles, snr: float, fineness: int) -> tuple[float, IntervalQuantizer]:
    """Gradient ascent on the logarithms of the widths, which keeps the bounds in order."""
    means, weights, deviation = mean_grid(snr, fineness)

    def quantizer_of(log_widths: Doubles) -> IntervalQuantizer:
        return IntervalQuantizer(tuple(np.exp(log_widths).cumsum().tolist()))

    def loss(log_widths: Doubles) -> tuple[float, Doubles]:
        quantizer = quantizer_of(log_widths)
        value, slope = objective(joint_distribution(quantizer, snr, fineness))
        # Raising an edge moves the density at it from the interval on its right to the one on its left.
        distance = (quantizer.edges[1:-1] - means[:, None]) / deviation
        by_edge = weights @ (np.exp(-(distance**2) / 2) * -np.diff(slope)) / (deviation * math.sqrt(2 * math.pi))
        by_bound = (by_edge - by_edge[::-1])[len(start) + 1 :]
        return -value, -np.exp(log_widths) * by_bound[::-1].cumsum()[::-1]

    found = np.log(np.diff(start, prepend=0))
    if len(found):
        options = {"ftol": 1e-15, "gtol": 1e-10, "maxiter": 400, "maxcor": 30}
        found = minimize(loss, found, jac=True, method="L-BFGS-B", bounds=[(-9, 2)] * len(found), options=options).x
    return -loss(found)[0], quantizer_of(found)
