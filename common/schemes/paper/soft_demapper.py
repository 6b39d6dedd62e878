"""The general soft demapper: any interval quantizer, any labels, a-priori input from the other levels.

Given Bob's sample, Alice's is normal with a known mean and deviation, so each interval j has a probability w_j.
The demapper's output for level m leaves out that level's own a-priori input:

    LLR_m = log (sum over j with bit m = 0 of w_j P_j) / (sum over j with bit m = 1 of w_j P_j)

where P_j is the product, over the other levels, of the a-priori probability of j's bit. Positive LLRs mean 0.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from common.kernels.jit import float_kernel, kernel
from common.schemes.paper.intervals import IntervalQuantizer

MAX_LLR = 40.0
_LEAST_WEIGHT = 1e-30  # an outlier must not rule an interval out, as a label that no interval has is ruled out


class SoftDemapper:
    """Demaps one frame.

    `labels` has one distinct label for each interval. `means` (one a sample) and `deviation` (one, or one a
    sample) are in the quantizer's units. The lowest `known_levels` bits of each label are given in `known`.
    A share `strays` of the samples may lie in any interval, whatever their mean.
    """

    def __init__(
        self,
        quantizer: IntervalQuantizer,
        labels: NDArray[np.int64],
        means: NDArray[Any],
        deviation: float | NDArray[Any],
        known: NDArray[Any] | None = None,
        known_levels: int = 0,
        strays: float = 0.0,
    ) -> None:
        self._first = known_levels
        self._open_levels = quantizer.levels - known_levels
        interval_of = np.full(1 << quantizer.levels, -1, np.int64)
        interval_of[labels] = np.arange(quantizer.intervals)
        low_bits = np.zeros(len(means), np.int64) if known is None else known.astype(np.int64)
        if low_bits.shape != means.shape:
            raise ValueError("known bits and means differ in length")
        self._weights = _weigh(
            quantizer.edges,
            np.ascontiguousarray(interval_of.reshape(-1, 1 << known_levels).T),
            low_bits & ((1 << known_levels) - 1),
            np.ascontiguousarray(means, np.float64),
            np.full(len(means), deviation, np.float64),
            max(strays / quantizer.intervals, _LEAST_WEIGHT),
        )

    def llr(self, level: int, priors: Mapping[int, NDArray[Any]] | None = None) -> NDArray[np.float32]:
        """The LLRs of `level`. `priors` maps other levels to their a-priori LLRs; infinite ones are certain bits.

        The module's LLR_m. All LLRs are in nats, of shape (samples,), and the result lies within +-MAX_LLR.
        """
        priors = priors or {}
        if not all(0 <= named - self._first < self._open_levels for named in (level, *priors)):
            raise ValueError(f"the open levels are {self._first} to {self._first + self._open_levels - 1}")
        others = [other for other in priors if other != level]
        odds = np.empty((len(others), self._weights.shape[1]), np.float32)
        for row, other in zip(odds, others, strict=True):
            row[:] = np.clip(priors[other], -2 * MAX_LLR, 2 * MAX_LLR)
        np.exp(odds, out=odds)
        ratio = _ratio(self._weights, level - self._first, np.array(others, np.int64) - self._first, odds)
        return np.log(ratio, out=ratio)


def certain(bits: NDArray[Any]) -> NDArray[np.float32]:
    """Known bits as a-priori LLRs."""
    return np.where(bits, np.float32(-np.inf), np.float32(np.inf))


@kernel
def _weigh(
    edges: NDArray[np.float64],
    interval_of: NDArray[np.int64],
    known: NDArray[np.int64],
    means: NDArray[np.float64],
    deviations: NDArray[np.float64],
    floor: float,
) -> NDArray[np.float32]:
    """weights[u, i]: the probability that sample i lies in the interval whose open bits are u.

    w_j = Phi((edge_(j+1) - mean_i) / deviation_i) - Phi((edge_j - mean_i) / deviation_i), and at least `floor`.
    """
    weights = np.zeros((interval_of.shape[1], len(means)), np.float32)
    for i in range(len(means)):
        scale = math.sqrt(0.5) / deviations[i]
        for upper in range(interval_of.shape[1]):
            interval = interval_of[known[i], upper]
            if interval < 0:
                continue
            near, far = (edges[interval] - means[i]) * scale, (edges[interval + 1] - means[i]) * scale
            if near + far < 0:  # erfc is accurate only in the upper tail
                near, far = -far, -near
            mass = 0.5 * (math.erfc(near) - math.erfc(far)) if near < 8.5 else 0.0
            weights[upper, i] = max(mass, floor)
    return weights


@float_kernel
def _ratio(
    weights: NDArray[np.float32], bit: int, other_bits: NDArray[np.int64], odds: NDArray[np.float32]
) -> NDArray[np.float32]:
    """The likelihood ratio of one bit, a cache-sized stretch at a time so that every inner loop vectorises."""
    count, stretch, limit = weights.shape[1], 1024, math.exp(MAX_LLR)
    ratio = np.empty(count, np.float32)
    sums, term = np.empty((2, stretch)), np.empty(stretch)
    for start in range(0, count, stretch):
        size = min(stretch, count - start)
        sums[:] = 1e-300
        for upper in range(len(weights)):
            weight, total = weights[upper, start : start + size], sums[(upper >> bit) & 1]
            for i in range(size):
                term[i] = weight[i]
            for other in range(len(other_bits)):
                if not (upper >> other_bits[other]) & 1:
                    factor = odds[other, start : start + size]
                    for i in range(size):
                        term[i] *= factor[i]
            for i in range(size):
                total[i] += term[i]
        out = ratio[start : start + size]
        for i in range(size):
            out[i] = min(max(sums[0, i], sums[1, i] / limit), sums[1, i] * limit) / sums[1, i]
    return ratio
