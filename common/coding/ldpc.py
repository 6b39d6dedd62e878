"""One lifted LDPC code, and its syndromes."""

import math
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from common.coding.lifting import choose_shifts, spread
from common.coding.protograph import Protograph
from common.kernels import vector as v
from common.kernels.arrays import Indices
from common.kernels.bits import WORD, Words, clear_padding, word_count
from common.kernels.jit import kernel
from common.kernels.vector import LANES

MAX_COPIES = 255
MAX_Z = 255 * WORD
# These bound the work of lifting, whatever the peer asks for.
MAX_BLOCKS = 1 << 16
_MAX_BASE_COLUMNS = 1 << 13


@dataclass(frozen=True)
class Graph:
    """Block rows of z x z circulants. Check k of a row reads bit (k + shift) mod z of each of its columns."""

    row_start: Indices
    column: Indices
    shift: Indices


@dataclass(frozen=True)
class Code:
    """`family` lifted `copies * z` times, for a plane of `length` bits.

    The *core word* is the punctured bits, then the plane's bits that sit in listed columns. The *syndrome* is
    the core rows' parities, then one bit for each remaining bit of the plane: that bit plus its soft row's parity.
    """

    family: Protograph
    length: int
    copies: int
    z: int

    def __post_init__(self) -> None:
        family = self.family
        if self.z % WORD or not 0 < self.z <= MAX_Z or not family.max_entry <= self.copies <= MAX_COPIES:
            raise ValueError(f"{family.name} cannot be lifted to {self.copies} copies of size {self.z}")
        if self.length > min(MAX_BLOCKS * self.z, _MAX_BASE_COLUMNS * self.lift):
            raise ValueError(f"circulants of size {self.z} are too small for {self.length} bits")
        full_rows = len(family.core) + self.soft_bits // self.lift
        if self.soft_bits < 0 or full_rows < (family.rows_to_cover_punctured or 0) or self.leak >= self.length:
            raise ValueError(f"a lift of {self.lift} is too large for {family.name} at {self.length} bits")

    @property
    def lift(self) -> int:
        return self.copies * self.z

    @cached_property
    def punctured_bits(self) -> int:
        return self.family.punctured * self.lift

    @cached_property
    def soft_bits(self) -> int:
        return self.length - self.family.sent_columns * self.lift if self.family.is_tall else 0

    @cached_property
    def core_bits(self) -> int:
        return self.punctured_bits + self.length - self.soft_bits

    @cached_property
    def core_checks(self) -> int:
        return len(self.family.core) * self.lift

    @property
    def syndrome_bits(self) -> int:
        return self.core_checks + self.soft_bits

    @property
    def leak(self) -> int:
        """What the syndrome tells of the plane: the punctured columns have full rank, and mask as many bits.

        syndrome_bits - punctured_bits, in bits. The code's rate is 1 - leak / length.
        """
        return self.syndrome_bits - self.punctured_bits

    @property
    def max_extension_words(self) -> int:
        """Enough to leave a tall code no information, or to triple a wide code's syndrome."""
        return word_count(min(self.length - self.leak, 2 * self.leak))

    @cached_property
    def block_columns(self) -> int:
        return -(-self.core_bits // self.z)

    @property
    def block_rows(self) -> int:
        """Without extension rows, which start on the next one."""
        return -(-self.syndrome_bits // self.z)

    @property
    def word_order(self) -> Indices:
        """Which word of the plane each word of the code takes: a stride spreads any burst over all columns."""
        return _word_order(self.length)

    def graph(self, extension_words: int = 0) -> Graph:
        """The code with at least that many words of extension checks."""
        return _lift(self, -(-extension_words * WORD // self.lift))

    def core_word(self, plane: Words, punctured: Words) -> Words:
        listed = self.word_order[: word_count(self.length - self.soft_bits)]
        return np.concatenate([punctured, plane.take(listed)])

    def syndrome(self, plane: Words, punctured: Words) -> Words:
        """(H_core c, H_soft c + d) over GF(2): c is the core word, and d the plane's bits in degree-1 columns.

        `plane` packs `length` bits, `punctured` packs `punctured_bits`, and the result packs `syndrome_bits`.
        """
        words = self.parities(self.core_word(plane, punctured), self.syndrome_bits)
        if self.soft_bits:
            words[self.core_checks // WORD :] ^= plane.take(self.word_order[-word_count(self.soft_bits) :])
        return words

    def extension(self, core_word: Words, first: int, stop: int) -> Words:
        """Words `first` to `stop - 1` of the extension checks' parities."""
        per_row = self.z // WORD
        graph = self.graph(stop)
        rows = graph.row_start[self.block_rows + first // per_row : self.block_rows - (-stop // per_row) + 1]
        words = row_parities(core_word, rows, graph.column, graph.shift, self.block_columns, per_row)
        return words[first % per_row :][: stop - first]

    def parities(self, core_word: Words, checks: int) -> Words:
        """Of the first `checks` core and soft rows, without their degree-1 columns."""
        graph = self.graph()
        rows = graph.row_start[: -(-checks // self.z) + 1]
        words = row_parities(core_word, rows, graph.column, graph.shift, self.block_columns, self.z // WORD)
        return clear_padding(words[: word_count(checks)], checks)

    def plane(self, core_word: Words, syndrome: Words) -> Words:
        """The plane that has this core word and this syndrome.

        Its bits in degree-1 columns are d = H_soft c + the soft part of the syndrome, over GF(2).
        """
        words = core_word[self.punctured_bits // WORD :]
        if self.soft_bits:
            soft = (self.parities(core_word, self.syndrome_bits) ^ syndrome)[self.core_checks // WORD :]
            words = np.concatenate([words, soft])
        plane = np.empty_like(words)
        plane[self.word_order] = words
        return plane


@lru_cache(maxsize=8)
def _word_order(length: int) -> Indices:
    whole = length // WORD
    stride = whole * 618 // 1000 + 1
    while math.gcd(stride, whole) > 1:
        stride += 1
    order = np.arange(word_count(length))
    order[:whole] = order[:whole] * stride % max(whole, 1)
    return order.astype(np.int32)


@lru_cache(maxsize=64)
def _lift(code: Code, extension_rows: int) -> Graph:
    family, copies = code.family, code.copies
    soft_blocks = code.block_rows - len(family.core) * copies
    soft_rows = -(-soft_blocks // copies)
    base = np.vstack(
        [
            family.core,
            family.soft[np.arange(soft_rows) % max(len(family.soft), 1)],
            family.extension[np.arange(extension_rows) % len(family.extension)],
        ]
    )
    copies_of_row = np.full(len(base), copies, np.int32)
    copies_of_row[len(family.core) + soft_rows - 1] -= -soft_blocks % copies
    columns, listed = np.arange(-(-code.block_columns // copies)), base.shape[1]
    columns[listed:] = listed - family.period + (columns[listed:] - listed) % family.period
    row_start, column = spread(np.ascontiguousarray(base[:, columns]), copies_of_row, copies, code.block_columns)
    return Graph(row_start, column, choose_shifts(row_start, column, code.block_columns, code.z))


@kernel
def row_parities(word: Words, row_start: Indices, column: Indices, shift: Indices, columns: int, size: int) -> Words:
    # Each block is stored twice over, so that a rotation is a plain load. Whole vectors may run past a block's end.
    doubled = np.zeros(columns * 2 * size + LANES, np.uint32)
    for block in range(columns):
        source, sink = word[block * size : (block + 1) * size], doubled[block * 2 * size :]
        again = sink[size:]
        for k in range(len(source)):
            sink[k] = again[k] = source[k]
    rows = len(row_start) - 1
    out = np.empty(rows * size + LANES, np.uint32)
    halves, checks = doubled.view(np.int16), out.view(np.int16)
    for row in range(rows):
        row_columns, row_shifts = column[row_start[row] : row_start[row + 1]], shift[row_start[row] :]
        for k in range(0, 2 * size, LANES):
            parity = v.splat(0)
            for edge in range(len(row_columns)):
                at, bit = row_columns[edge] * 4 * size + (row_shifts[edge] >> 4) + k, row_shifts[edge] & 15
                low, high = v.load(halves, at), v.load(halves, at + 1)
                high = v.shift_left(v.add(high, high), v.splat(15 - bit))  # in two steps, as a shift by 16 is undefined
                parity = v.xor(parity, v.xor(v.shift_right(low, v.splat(bit)), high))
            v.store(checks, row * 2 * size + k, parity)
    return out[: rows * size]
