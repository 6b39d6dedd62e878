"""EXIT charts by simulation: transfer curves under Gaussian a-priori input, and real decoding trajectories."""

from collections.abc import Iterable, Iterator

import numpy as np

from common.coding.ldpc import Code
from common.kernels.arrays import Doubles
from common.schemes.paper.intervals import interval_labels
from common.schemes.paper.iterative import LevelPair, Patience, Stage
from common.schemes.paper.rows import DISCLOSED_LEVELS, FRAME_SAMPLES, Row
from cvrecon.lab.bicm import demap_all
from cvrecon.lab.blocks import Bits, Block, Llrs, draw_block, measured_information, syndrome_of
from cvrecon.lab.density import gaussian_deviation

ITERATIONS = 100  # as in the paper


def gaussian_priors(bits: Bits, informations: Iterable[float], rng: np.random.Generator) -> Iterator[Llrs]:
    """LLRs of `bits` that carry each amount of information. All share their noise, so that a curve is smooth.

    L = (1 - 2 bit) (s^2 / 2 + s w) nats, of the shape of `bits`, for unit Gaussian w and s = J^-1(information).
    """
    noise = rng.standard_normal(bits.shape)
    for information in informations:
        deviation = gaussian_deviation(information)
        llr = deviation**2 / 2 + deviation * noise
        yield np.where(bits, -llr, llr).astype(np.float32)


def decoder_output(code: Code, llr: Llrs, bits: Bits) -> float:
    """The extrinsic information after ITERATIONS iterations."""
    stage = Stage(code, llr, syndrome_of(code, bits))
    stage.run(ITERATIONS)
    return measured_information(stage.output, bits)


def code_curve(code: Code, priors: Iterable[float], rng: np.random.Generator) -> Doubles:
    bits = rng.integers(0, 2, code.length, np.uint8)
    return np.array([decoder_output(code, llr, bits) for llr in gaussian_priors(bits, priors, rng)])


def bicm_demapper_curve(block: Block, priors: Iterable[float], rng: np.random.Generator) -> Doubles:
    """The mean over all levels, each with the same a-priori information on the others."""
    bits, demapper = np.array([block.bits(level) for level in range(block.quantizer.levels)]), block.demapper()
    outputs = (demap_all(demapper, prior) for prior in gaussian_priors(bits, priors, rng))
    return np.array([measured_information(llr, bits.ravel()) for llr in outputs])


def row_block(row: Row, rng: np.random.Generator, samples: int = FRAME_SAMPLES) -> Block:
    return draw_block(row.quantizer, interval_labels(row.quantizer.intervals), row.snr, samples, rng)


def level_curves(
    row: Row, block: Block, level: int, other: int, priors: Iterable[float], rng: np.random.Generator
) -> tuple[Doubles, Doubles]:
    """Against the a-priori information on `other`: the demapper's output for `level`, and then its code's."""
    demapper, bits = block.demapper(block.symbols, DISCLOSED_LEVELS), block.bits(level)
    demapped, decoded = [], []
    for prior in gaussian_priors(block.bits(other), priors, rng):
        llr = demapper.llr(level, {other: prior})
        demapped.append(measured_information(llr, bits))
        decoded.append(decoder_output(row.code(level, len(bits)), llr, bits))
    return np.array(demapped), np.array(decoded)


def trajectory(row: Row, block: Block) -> Doubles:
    """For each round of the profile's decoder: the information into and out of the low code, then the high code."""
    levels = (DISCLOSED_LEVELS, DISCLOSED_LEVELS + 1)
    bits = [block.bits(level) for level in levels]
    codes = [row.code(level, len(block.symbols)) for level in levels]
    demapper = block.demapper(block.symbols, DISCLOSED_LEVELS)
    pair = LevelPair(demapper, DISCLOSED_LEVELS, codes, list(map(syndrome_of, codes, bits)))
    patience, rounds = Patience(), []
    while not pair.solved and patience.lasts(pair.low.doubt + pair.high.doubt):
        pair.round(always_pass_on=True)
        stages = zip((pair.low, pair.high), bits, strict=True)
        rounds.append([measured_information(llr, true) for s, true in stages for llr in (s.input, s.output)])
    return np.array(rounds)


def mean_trajectory(row: Row, blocks: int, rng: np.random.Generator) -> Doubles:
    """Rounds are matched from the end: blocks differ mostly in how long the low code takes to get going."""
    runs = [trajectory(row, row_block(row, rng)) for _ in range(blocks)]
    longest = max(map(len, runs))
    return np.asarray(np.mean([np.pad(run, ((longest - len(run), 0), (0, 0)), "edge") for run in runs], axis=0))
