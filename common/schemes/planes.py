"""Between int16 symbols and their bit planes. Symbol arrays are padded to whole words."""

import numpy as np

from common.kernels import vector as v
from common.kernels.arrays import Int16s
from common.kernels.bits import WORD, Words, clear_padding, word_count
from common.kernels.jit import kernel


def plane_of(symbols: Int16s, count: int, level: int) -> Words:
    """Bit `level` of the first `count` symbols. Level 15 is the sign."""
    if len(symbols) % WORD:
        symbols = np.pad(symbols, (0, -len(symbols) % WORD))
    plane = np.empty(word_count(count), np.uint32)
    _extract(symbols, level, plane)
    return clear_padding(plane, count)


def planes_of(symbols: Int16s, count: int, levels: int) -> Words:
    return np.stack([plane_of(symbols, count, level) for level in range(levels)])


def symbols_of(planes: Words, count: int, signed: bool) -> Int16s:
    symbols = np.empty(word_count(count) * WORD, np.int16)
    _assemble(np.ascontiguousarray(planes), signed, symbols)
    return symbols[:count]


@kernel
def _assemble(planes: Words, signed: bool, symbols: Int16s) -> None:
    for k in range(planes.shape[1]):
        value = v.spread_bits(planes[-1, k]) if signed else v.splat(0)
        for level in range(len(planes) - 1, -1, -1):
            value = v.subtract(v.add(value, value), v.spread_bits(planes[level, k]))
        v.store(symbols, k * WORD, value)


@kernel
def add_plane(symbols: Int16s, plane: Words, weight: int) -> None:
    """Add `weight` to each symbol whose bit is set."""
    for k in range(len(plane)):
        v.store(
            symbols, k * WORD, v.add(v.load(symbols, k * WORD), v.bit_and(v.spread_bits(plane[k]), v.splat(weight)))
        )


@kernel
def _extract(symbols: Int16s, level: int, plane: Words) -> None:
    for k in range(len(plane)):
        plane[k] = v.sign_bits(v.shift_left(v.load(symbols, k * WORD), v.splat(15 - level)))
