"""A resumable LDPC decoder: it can take more syndrome, or better channel values, and go on."""

from typing import Any

import numpy as np

from common.coding.layered import CERTAIN, STEPS_PER_NAT, sweep
from common.coding.ldpc import Code, row_parities
from common.coding.stopping import Watch, stops, wants_checks
from common.kernels import vector as v
from common.kernels.arrays import Indices, Int16s
from common.kernels.bits import WORD, Words, clear_padding, word_count
from common.kernels.jit import inline, kernel
from common.kernels.vector import LANES, aligned_zeros

EXACT = 1 << 30  # a `quick_degree` that no row reaches
DOUBTFUL_BELOW = 4 * STEPS_PER_NAT
_WORDS_AHEAD = 16


def to_steps(llr: np.ndarray) -> Int16s:
    """Round LLRs in nats to the decoder's integers.

    round(STEPS_PER_NAT llr), within +-CERTAIN, as int16 of the same shape.
    """
    return np.rint(np.clip(llr * STEPS_PER_NAT, -CERTAIN, CERTAIN)).astype(np.int16)  # type: ignore[no-any-return]


class Decoder:
    """Finds the core word of `code` from its syndrome and one LLR, in steps, for each bit of the plane."""

    def __init__(self, code: Code, llr: Int16s, syndrome: Words, quick_degree: int = EXACT) -> None:
        self.code, self.iterations = code, 0
        self._syndrome, self._quick_degree = syndrome, quick_degree
        self._extension_words = 0
        self._belief = aligned_zeros(code.block_columns * (code.z + LANES))
        self._message = self._target = aligned_zeros(0)
        self._grow()
        _set_hard_targets(self._target, 0, syndrome[: code.core_checks // WORD])
        self._llr = self._padded(llr)
        self._add_channel(self._llr)
        # The rest of the last block is shortened: its bits are known to be 0.
        end = code.block_columns * (code.z + LANES) - LANES
        self._belief[end - (-code.core_bits % code.z) : end] = np.iinfo(np.int16).max

    @property
    def edges(self) -> int:
        """Edge updates in one iteration, those of degree-1 columns included."""
        return int(self._rows[-1]) * self.code.z + self.code.soft_bits

    def iterate(self, count: int = 1) -> None:
        _sweeps(count, *self._sweep_arguments())
        self.iterations += count

    def run(self, watch: Watch) -> Words:
        """Iterate until `watch` says to stop, and give the likeliest core word."""
        code, graph = self.code, self._graph
        word = np.empty(word_count(code.core_bits), np.uint32)
        core_rows = self._rows[: code.core_checks // code.z + 1]
        core = core_rows, graph.column, graph.shift, code.block_columns, code.z // WORD
        self.iterations += _run(watch.state, word, code.core_bits, core, self._syndrome, *self._sweep_arguments())
        return word

    def extend(self, parities: Words) -> None:
        """Take the next words of extension checks."""
        start = self.code.block_rows * self.code.z + self._extension_words * WORD
        self._extension_words += len(parities)
        self._grow()
        _set_hard_targets(self._target, start, parities)

    def replace_channel(self, llr: Int16s) -> None:
        """Swap the channel's LLRs, and keep what the checks have found."""
        llr = self._padded(llr)
        self._add_channel(llr, replacing=self._llr)
        self._llr = llr

    def beliefs(self) -> Int16s:
        """Of the core word, and of the shortened bits that fill its last block, in steps."""
        return self._belief.reshape(-1, self.code.z + LANES)[:, : self.code.z].ravel()

    def extrinsic(self) -> Int16s:
        """What the checks alone say of each bit of the plane. For wide families.

        belief - channel LLR, in steps, of shape (length,).
        """
        code = self.code
        if code.soft_bits:
            raise ValueError("a tall family keeps no beliefs for its degree-1 columns")
        beliefs = self.beliefs()[code.punctured_bits :]
        ordered = np.empty((len(code.word_order), WORD), np.int32)
        ordered[code.word_order] = beliefs[: ordered.size].reshape(-1, WORD)
        return np.asarray(np.clip(ordered.ravel() - self._llr, -CERTAIN, CERTAIN), np.int16)[: code.length]

    def decide(self) -> tuple[Words, float]:
        """The likeliest core word, and the doubt: 1 when nothing is known, falling to 0 as beliefs firm up.

        A bit is 1 where its belief L is negative. doubt = mean(max(1 - |L| / 4, 0)) over the core word, L in nats.
        """
        word = np.empty(word_count(self.code.core_bits), np.uint32)
        doubt = _decide(self._belief, self.code.z, word) / (DOUBTFUL_BELOW * self.code.core_bits)
        return clear_padding(word, self.code.core_bits), doubt

    def unsatisfied(self, core_word: Words) -> int:
        """How many core checks the word fails."""
        return _differing_bits(self.code.parities(core_word, self.code.core_checks), self._syndrome)

    def _sweep_arguments(self) -> tuple[Any, ...]:
        arrays = self._belief, self._message, self._target, self._rows, self._block_start, self._graph.shift
        return *arrays, self.code.z, self._quick_degree, self._scratch

    def _padded(self, llr: Int16s) -> Int16s:
        if len(llr) != self.code.length or llr.dtype != np.int16:
            raise ValueError(f"need {self.code.length} int16 LLRs")
        return np.pad(llr, (0, -len(llr) % WORD)) if len(llr) % WORD else np.ascontiguousarray(llr)

    def _add_channel(self, llr: Int16s, replacing: Int16s | None = None) -> None:
        code = self.code
        listed = word_count(code.length - code.soft_bits)
        change = llr if replacing is None else llr - replacing
        _add_beliefs(self._belief, code.z, code.punctured_bits, change, code.word_order[:listed])
        soft_syndrome = self._syndrome[code.core_checks // WORD :]
        _set_soft_targets(self._target, code.core_checks, llr, code.word_order[listed:], soft_syndrome)

    def _grow(self) -> None:
        code = self.code
        self._graph = code.graph(self._extension_words)
        rows = code.block_rows - (-self._extension_words * WORD // code.z)
        self._rows = self._graph.row_start[: rows + 1]
        self._message = _enlarged(self._message, len(self._graph.column) * code.z)
        self._target = _enlarged(self._target, (len(self._graph.row_start) - 1) * code.z)
        widest = int(np.diff(self._rows).max())
        self._scratch = aligned_zeros(3 * widest * LANES)
        self._block_start = self._graph.column * np.int32(code.z + LANES)


def _enlarged(values: Int16s, size: int) -> Int16s:
    if size == len(values):
        return values
    larger = aligned_zeros(size)
    larger[: len(values)] = values
    return larger


@kernel
def _sweeps(count: int, *arguments: Any) -> None:
    for _ in range(count):
        sweep(*arguments)


@kernel
def _run(watches: np.ndarray, word: Words, bits: int, core: Any, syndrome: Words, *arguments: Any) -> int:
    """Python's lock stays free from the first iteration to the last. Returns their number."""
    watch, belief, z, iterations = watches[0], arguments[0], arguments[6], 0
    while True:
        _sweeps(watch.stride, *arguments)
        iterations += int(watch.stride)
        if wants_checks(watch, _decide(belief, z, word), DOUBTFUL_BELOW * bits):
            word[-1] &= 0xFFFFFFFF >> -bits % WORD
            if stops(watch, _differing_bits(row_parities(word, *core), syndrome)):
                return iterations


@kernel
def _differing_bits(words: Words, others: Words) -> int:
    count = 0
    for k in range(len(words)):
        difference = np.int64(words[k] ^ others[k])
        while difference:  # LLVM makes one instruction of this
            difference &= difference - 1
            count += 1
    return count


@inline
def _negated_where(value: object, bits: int) -> object:
    flip = v.spread_bits(bits)
    return v.subtract(v.xor(value, flip), flip)


@inline
def _channel_word(llr: Int16s, order: Indices, k: int) -> object:
    """The order jumps about, so the processor is told what comes next. A vector may straddle two cache lines."""
    later = order[min(k + _WORDS_AHEAD, len(order) - 1)] * LANES
    v.prefetch(llr, later)
    v.prefetch(llr, later + LANES - 1)
    return v.load(llr, order[k] * LANES)


@kernel
def _set_hard_targets(target: Int16s, start: int, parities: Words) -> None:
    for k in range(len(parities)):
        v.store(target, start + k * LANES, _negated_where(v.splat(CERTAIN), parities[k]))


@kernel
def _set_soft_targets(target: Int16s, start: int, llr: Int16s, order: Indices, syndrome: Words) -> None:
    for k in range(len(order)):
        v.store(target, start + k * LANES, _negated_where(_channel_word(llr, order, k), syndrome[k]))


@kernel
def _add_beliefs(belief: Int16s, z: int, start: int, llr: Int16s, order: Indices) -> None:
    """`start` is that of a block."""
    at, left = start // z * (z + LANES), z
    for k in range(len(order)):
        v.store(belief, at, v.add_saturating(v.load(belief, at), _channel_word(llr, order, k)))
        at, left = (at + 2 * LANES, z) if left == LANES else (at + LANES, left - LANES)


@kernel
def _decide(belief: Int16s, z: int, word: Words) -> int:
    size, doubt = z // LANES, 0
    for block in range(len(belief) // (z + LANES)):
        shortfall = v.splat(0)
        for k in range(min(size, len(word) - block * size)):
            beliefs = v.load(belief, block * (z + LANES) + k * LANES)
            word[block * size + k] = v.sign_bits(beliefs)
            missing = v.unsigned_subtract(v.splat(DOUBTFUL_BELOW), v.absolute(beliefs))
            shortfall = v.add(shortfall, v.shift_right(missing, v.splat(2)))  # 255 of these fit in a lane
        doubt += 4 * v.total(shortfall)
    return doubt
