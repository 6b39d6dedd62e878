"""Entropy and mutual information of a quantized Gaussian, whole and by level, by numerical integration.

Alice's X has unit variance. Given Bob's Y it is normal with a mean M, itself normal, and variance 1 / (1 + SNR).
Everything is an integral over M, and every result is in bits per sample.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import entr, ndtr

from common.kernels.arrays import Doubles
from common.model.errors import InputError
from common.schemes.paper.intervals import IntervalQuantizer, interval_labels
from common.signal.binary_entropy import binary_entropy

MIN_SNR, MAX_SNR = 1e-3, 1e4


def check_snr(snr: float) -> None:
    if not MIN_SNR <= snr <= MAX_SNR:
        raise InputError(f"the SNR must lie between {MIN_SNR:g} and {MAX_SNR:g}, not {snr:g}", "invalid_option")


def capacity(snr: float) -> float:
    """I(X;Y) = log2(1 + snr) / 2."""
    return math.log2(1 + snr) / 2


def entropy_of(probabilities: Doubles) -> float:
    """-sum p log2(p), over an array of any shape."""
    return float(entr(probabilities).sum() / math.log(2))


def mean_grid(snr: float, fineness: int) -> tuple[Doubles, Doubles, float]:
    """Values of M, their probabilities, and X's deviation about M. `fineness` is the points per deviation.

    M has the variance snr / (1 + snr), and the deviation is 1 / sqrt(1 + snr). Both arrays have the shape (points,).
    """
    check_snr(snr)
    spread, deviation = math.sqrt(snr / (1 + snr)), math.sqrt(1 / (1 + snr))
    points = np.linspace(-7, 7, 2 * math.ceil(7 * fineness * max(1, spread / deviation)))
    weights = np.exp(-(points**2) / 2)
    return points * spread, weights / weights.sum(), deviation


def joint_distribution(quantizer: IntervalQuantizer, snr: float, fineness: int = 32) -> Doubles:
    """joint[g, j]: the probability that M is at grid point g and X in interval j.

    P(M_g) (Phi((edge_(j+1) - M_g) / s) - Phi((edge_j - M_g) / s)), where s = 1 / sqrt(1 + snr).
    """
    means, weights, deviation = mean_grid(snr, fineness)
    edges = (quantizer.edges - means[:, None]) / deviation
    # Each interval from its nearer tail, where the difference does not cancel.
    masses = np.where(edges[:, :-1] > 0, -np.diff(ndtr(-edges)), np.diff(ndtr(edges)))
    return np.asarray(weights[:, None] * masses)


def bit_distribution(joint: Doubles, labels: NDArray[np.int64], level: int, given: int) -> Doubles:
    """table[g, k, b]: the probability of grid point g, of k in the levels of the mask `given`, and of bit b."""
    _, context = np.unique(labels & given, return_inverse=True)
    member = np.zeros((len(labels), context.max() + 1, 2))
    member[np.arange(len(labels)), context, (labels >> level) & 1] = 1
    return np.tensordot(joint, member, 1)


def _uncertainty(table: Doubles) -> float:
    """The entropy of the last axis given the others."""
    return entropy_of(table) - entropy_of(table.sum(-1))


@dataclass(frozen=True)
class Level:
    """One level L under multistage decoding, that is, given the levels before it."""

    entropy: float
    uncertainty: float  # H(L | Y), the least that Alice must publish
    error_rate: float  # of the best hard decision

    @property
    def mutual_information(self) -> float:
        """I(L; Y | lower levels) = H(L | lower levels) - H(L | Y, lower levels)."""
        return self.entropy - self.uncertainty

    @property
    def optimal_rate(self) -> float:
        """1 - H(L | Y, lower levels)."""
        return 1 - self.uncertainty


@dataclass(frozen=True)
class Analysis:
    """What a labelled quantizer can give at one SNR."""

    snr: float
    entropy: float  # H(X^)
    mutual_information: float  # I(X^;Y)
    levels: tuple[Level, ...]
    bicm_rate_low: float
    bicm_rate_high: float

    def efficiency(self, leak: float) -> float:
        """The paper's eta for a leak in bits per sample.

        (H(X^) - leak) / I(X;Y).
        """
        return (self.entropy - leak) / capacity(self.snr)

    @property
    def mlc_efficiency(self) -> float:
        """With soft multistage decoding and ideal codes: I(X^;Y) / I(X;Y)."""
        return self.mutual_information / capacity(self.snr)

    @property
    def sec_efficiency(self) -> float:
        """With hard multistage decisions and ideal codes.

        The leak is sum_m h(p_m), for each level's error rate p_m and the binary entropy h.
        """
        return self.efficiency(sum(binary_entropy(level.error_rate) for level in self.levels))

    def bicm_efficiency(self, rate: float) -> float:
        """The leak is l (1 - rate), for one code over all l levels."""
        return self.efficiency(len(self.levels) * (1 - rate))


def analyse(quantizer: IntervalQuantizer, snr: float, labelling: str = "binary") -> Analysis:
    """The entropies of the quantized X^ and of its l levels L_m.

    I(X^;Y)        = H(X^) - H(X^ | Y)
    error rate     = E[min_b P(L_m = b | Y, lower levels)]
    BICM rate low  = 1 - sum_m H(L_m | Y) / l
    BICM rate high = 1 - max(H(X^) - sum_m I(L_m; Y), 0) / l
    """
    labels = interval_labels(quantizer.intervals, labelling)
    joint = joint_distribution(quantizer, snr)
    entropy = entropy_of(joint.sum(0))
    levels = []
    lone_uncertainty = lone_information = 0.0
    for level in range(quantizer.levels):
        staged = bit_distribution(joint, labels, level, (1 << level) - 1)
        levels.append(Level(_uncertainty(staged.sum(0)), _uncertainty(staged), float(staged.min(-1).sum())))
        lone = bit_distribution(joint, labels, level, 0)
        lone_uncertainty += _uncertainty(lone)
        lone_information += _uncertainty(lone.sum(0)) - _uncertainty(lone)
    return Analysis(
        snr=snr,
        entropy=entropy,
        mutual_information=entropy - _uncertainty(joint),
        levels=tuple(levels),
        bicm_rate_low=1 - lone_uncertainty / quantizer.levels,
        bicm_rate_high=1 - max(0, entropy - lone_information) / quantizer.levels,
    )
