"""Simulated blocks for the experiments with real codes."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from common.coding.ldpc import Code
from common.kernels.arrays import Doubles
from common.kernels.bits import Words, pack
from common.schemes.paper.intervals import IntervalQuantizer
from common.schemes.paper.soft_demapper import SoftDemapper
from cvrecon.lab.information import check_snr

Bits = NDArray[np.uint8]
Llrs = NDArray[np.float32]
NO_WORDS = np.zeros(0, np.uint32)


@dataclass(frozen=True)
class Block:
    """Alice's labels, and what Bob, who knows the channel, expects her samples to be."""

    quantizer: IntervalQuantizer
    labels: NDArray[np.int64]  # of the intervals
    symbols: NDArray[np.int64]  # Alice's label of each sample
    means: Doubles
    deviation: float

    def bits(self, level: int) -> Bits:
        return ((self.symbols >> level) & 1).astype(np.uint8)

    def demapper(self, known: NDArray[np.int64] | None = None, known_levels: int = 0) -> SoftDemapper:
        return SoftDemapper(self.quantizer, self.labels, self.means, self.deviation, known, known_levels)


def draw_block(
    quantizer: IntervalQuantizer, labels: NDArray[np.int64], snr: float, samples: int, rng: np.random.Generator
) -> Block:
    """Y = X + W / sqrt(snr) for unit Gaussians X and W, so X given Y is N(Y snr / (1 + snr), 1 / (1 + snr))."""
    check_snr(snr)
    alice = rng.standard_normal(samples)
    bob = alice + rng.standard_normal(samples) / math.sqrt(snr)
    return Block(quantizer, labels, labels[quantizer.quantize(alice)], bob * snr / (1 + snr), (1 + snr) ** -0.5)


def syndrome_of(code: Code, bits: Bits) -> Words:
    return code.syndrome(pack(bits), NO_WORDS)


def measured_information(llr: Llrs, bits: Bits) -> float:
    """One less the bits that are still missing, on average, to one who trusts these LLRs.

    1 - mean(log2(1 + exp(-(1 - 2 bit) L))), for LLRs L in nats, of the shape of `bits`.
    """
    return 1 - float(np.logaddexp(0, np.where(bits, llr, -llr)).mean(dtype=np.float64)) / math.log(2)
