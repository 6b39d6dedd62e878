"""Bit-interleaved coded modulation: one LDPC code over all label bits, with iterative demapping."""

from dataclasses import dataclass
from functools import cache

import numpy as np

from common.coding.irregular import irregular_code
from common.coding.ldpc import Code
from common.kernels.bits import unpack
from common.schemes.paper.intervals import interval_labels
from common.schemes.paper.iterative import Patience, Stage
from common.schemes.paper.rows import FRAME_SAMPLES
from common.schemes.paper.soft_demapper import SoftDemapper
from cvrecon.lab.blocks import Block, Llrs, draw_block, measured_information, syndrome_of
from cvrecon.lab.degrees import design_ensemble
from cvrecon.lab.density import check_rate, gaussian_channel
from cvrecon.lab.information import analyse
from cvrecon.lab.progress import Progress, quiet
from cvrecon.lab.quantizers import best_quantizer

_ITERATIONS = 5  # of the decoder, between two passes of the demapper


@dataclass(frozen=True)
class BicmBlock:
    wrong_bits: int
    trajectory: list[tuple[float, float]]  # the information out of the demapper, then out of the decoder, by pass


@dataclass(frozen=True)
class BicmResult:
    rate: float
    efficiency: float  # of a block that decodes
    blocks: list[BicmBlock]

    @property
    def decoded(self) -> int:
        return sum(not block.wrong_bits for block in self.blocks)


@cache
def gaussian_code(rate: float, length: int) -> Code:
    """A code designed for the Gaussian channel, as the paper's are."""
    check_rate(rate)
    ensemble = design_ensemble(gaussian_channel(rate + min(rate, 1 - rate) / 10), rate, max_degree=20)
    return irregular_code("gaussian", rate, ensemble.columns, length)


def demap_all(demapper: SoftDemapper, priors: Llrs) -> Llrs:
    """From one row of a-priori LLRs for each level to the demapper's LLRs, level after level."""
    by_level = dict(enumerate(priors))
    return np.concatenate([demapper.llr(level, by_level) for level in by_level])


def decode_block(block: Block, code: Code) -> BicmBlock:
    """The code takes the plane's words in a strided order, which is all the interleaving that it needs."""
    levels, demapper = block.quantizer.levels, block.demapper()
    bits = np.concatenate([block.bits(level) for level in range(levels)])
    stage = Stage(code, np.zeros(len(bits), np.float32), syndrome_of(code, bits))
    patience, trajectory = Patience(), []
    while stage.unsatisfied and patience.lasts(stage.doubt):
        stage.run(_ITERATIONS, demap_all(demapper, stage.output.reshape(levels, -1)))
        trajectory.append((measured_information(stage.input, bits), measured_information(stage.output, bits)))
    return BicmBlock(int((unpack(stage.plane, len(bits)) != bits).sum()), trajectory)


def simulate_bicm(
    snr: float, intervals: int, labelling: str, rate: float, blocks: int, seed: int = 0, progress: Progress = quiet
) -> BicmResult:
    """Each block has as many label bits as the paper's codes are long."""
    labels, quantizer = interval_labels(intervals, labelling), best_quantizer(intervals, snr)
    samples = FRAME_SAMPLES // quantizer.levels
    code, rng = gaussian_code(rate, samples * quantizer.levels), np.random.default_rng(seed)
    outcomes = []
    for index in range(blocks):
        progress(f"block {index + 1} of {blocks}")
        outcomes.append(decode_block(draw_block(quantizer, labels, snr, samples, rng), code))
    return BicmResult(1 - code.leak / code.length, analyse(quantizer, snr).efficiency(code.leak / samples), outcomes)
