"""Sliced error correction: Bob takes a hard decision on each level in turn, and a binary protocol corrects it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np

from common.coding import bch
from common.coding.irregular import irregular_code
from common.coding.ldpc import Code
from common.kernels.bits import WORD, pack, unpack
from common.schemes.paper.intervals import interval_labels
from common.schemes.paper.iterative import Patience, Stage
from common.schemes.paper.rows import FRAME_SAMPLES
from common.signal.binary_entropy import binary_entropy
from cvrecon.lab.blocks import NO_WORDS, Bits, Block, draw_block, syndrome_of
from cvrecon.lab.cascade import cascade
from cvrecon.lab.degrees import design_ensemble
from cvrecon.lab.density import symmetric_channel
from cvrecon.lab.information import Analysis, analyse
from cvrecon.lab.progress import Progress, quiet
from cvrecon.lab.quantizers import best_sec_quantizer

# (Alice's bits, Bob's decisions, their expected error rate) -> (Bob's corrected bits, the leak in bits)
Corrector = Callable[[Bits, Bits, float], tuple[Bits, int]]

_CASCADE_COST = 1.15  # about what Cascade needs at high error rates, in units of the least possible leak
_LEAST_CAPACITY = 0.05  # of a level that is worth a code
_FEW_ERRORS = 100  # below this many, BCH leaks less than an LDPC code
_FEW_UNSATISFIED = 10  # checks: so few errors are left that BCH is the cheaper way
_SPARE_SUMS = 2  # BCH sums beyond the errors found, which make a wrong pattern unlikely


@dataclass(frozen=True)
class SecResult:
    efficiency: float
    leaks: tuple[float, ...]  # bits per sample, by level
    blocks: int
    corrected: int  # blocks in which Bob ends with exactly Alice's symbols


def cascade_corrector(both_ways: bool, rng: np.random.Generator) -> Corrector:
    """Cascade, or plain disclosure where that leaks less by the same count."""

    def correct(alice: Bits, bob: Bits, error_rate: float) -> tuple[Bits, int]:
        if (2 if both_ways else 1) * _CASCADE_COST * binary_entropy(error_rate) >= 1:
            return alice, len(alice)
        result = cascade(alice, bob, error_rate, rng)
        return result.corrected, result.both_ways if both_ways else result.parities

    return correct


def correct_by_syndrome(alice: Bits, bob: Bits, error_rate: float) -> tuple[Bits, int]:
    """One-way codes: an LDPC syndrome, which grows if it must, and BCH for what that leaves."""
    length, leak = len(alice), 0
    if 1 - binary_entropy(error_rate) < _LEAST_CAPACITY:
        return alice, length
    if error_rate * length > _FEW_ERRORS:
        bob, leak = _decode_ldpc(alice, bob, error_rate)
    bob, sums = _decode_bch(alice, bob)
    return bob, leak + sums * bch.field_bits(length)


@cache
def _code_for(error_rate: float, length: int) -> Code:
    capacity = 1 - binary_entropy(error_rate)
    rate = capacity - 0.05 * math.sqrt(capacity * (1 - capacity))  # near what such codes reach at this length
    return irregular_code("sec", rate, design_ensemble(symmetric_channel(error_rate), rate, 20).columns, length)


def _decode_ldpc(alice: Bits, bob: Bits, error_rate: float) -> tuple[Bits, int]:
    code, llr = _code_for(error_rate, len(alice)), np.float32(math.log(1 / error_rate - 1))
    stage = Stage(code, np.where(bob, -llr, llr), syndrome_of(code, alice))
    core_word, words = code.core_word(pack(alice), NO_WORDS), 0
    step = max(min(code.leak // 100, code.length // 400) // WORD, 1)
    while code.leak + words * WORD < code.length:
        patience = Patience()
        while stage.unsatisfied and patience.lasts(stage.doubt):
            stage.run(10)
        if stage.unsatisfied <= _FEW_UNSATISFIED:
            return unpack(stage.plane, code.length), code.leak + words * WORD
        stage.decoder.extend(code.extension(core_word, words, words + step))
        words += step
    return alice, code.length  # the syndrome has grown to the price of the bits themselves


def _decode_bch(alice: Bits, bob: Bits) -> tuple[Bits, int]:
    length, count = len(alice), _SPARE_SUMS
    packed = [np.packbits(bits, bitorder="little") for bits in (alice, bob)]
    while True:
        ours, theirs = (bch.power_sums(word, length, 0, count) for word in packed)
        errors = bch.locate_errors(ours ^ theirs, length)
        if errors is not None and len(errors) <= count - _SPARE_SUMS:
            bob = bob.copy()
            bob[errors] ^= 1
            return bob, count
        count += max(count // 4, 1)


def correct_block(block: Block, analysis: Analysis, corrector: Corrector) -> tuple[bool, list[int]]:
    """Whether Bob ends with Alice's symbols, and each level's leak. His decisions rest on his own corrected bits."""
    known, leaks = np.zeros_like(block.symbols), []
    for index, level in enumerate(analysis.levels):
        decisions = (block.demapper(known, index).llr(index) < 0).astype(np.uint8)
        bits, leak = corrector(block.bits(index), decisions, level.error_rate)
        known |= bits.astype(np.int64) << index
        leaks.append(leak)
    return bool((known == block.symbols).all()), leaks


def simulate_sec(
    snr: float, intervals: int, blocks: int, seed: int = 0, samples: int = FRAME_SAMPLES, progress: Progress = quiet
) -> dict[str, SecResult]:
    """The three practical methods on the same blocks, with the quantizer that is best for ideal codes."""
    quantizer, rng = best_sec_quantizer(intervals, snr), np.random.default_rng(seed)
    analysis = analyse(quantizer, snr)
    correctors = {
        "sec_cascade_one_way": cascade_corrector(False, rng),
        "sec_cascade_both_ways": cascade_corrector(True, rng),
        "sec_ldpc": correct_by_syndrome,
    }
    outcomes = []
    for index in range(blocks):
        progress(f"block {index + 1} of {blocks}")
        block = draw_block(quantizer, interval_labels(intervals), snr, samples, rng)
        outcomes.append({name: correct_block(block, analysis, way) for name, way in correctors.items()})
    results = {}
    for name in correctors:
        leaks = np.mean([outcome[name][1] for outcome in outcomes], axis=0) / samples
        corrected = sum(outcome[name][0] for outcome in outcomes)
        results[name] = SecResult(analysis.efficiency(float(leaks.sum())), tuple(leaks.tolist()), blocks, corrected)
    return results
