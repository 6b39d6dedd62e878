"""Rotations of blocks of 1, 2, 4 or 8 samples, as products in the Cayley-Dickson algebras.

For a block x and signs u, the message is m = x conj(u) / sqrt(d), so that x = m u / sqrt(d). If x is isotropic,
m has the same law whatever u is. The length of m is that of x.
"""

import math
from collections.abc import Iterator
from functools import cache

import numpy as np
from numpy.typing import NDArray

from common.kernels.arrays import Floats
from common.kernels.jit import float_kernel

DIMENSIONS = (8, 4, 2, 1)


def message(block_values: Floats, signs: Floats) -> Floats:
    """m = x conj(u) / sqrt(d) for each block. Samples x, signs u of +-1 and the result have the shape (n,)."""
    return _blockwise(block_values, signs, conjugate_left=False, conjugate_right=True)


def restore(messages: Floats, signs: Floats) -> Floats:
    """The samples that gave these messages: x = m u / sqrt(d) for each block. All shapes are (n,)."""
    return _blockwise(messages, signs, conjugate_left=False, conjugate_right=False)


def rotate(messages: Floats, values: Floats) -> Floats:
    """w such that <restore(messages, u), values> = <u, w> for all u.

    w = conj(m) y / sqrt(d) for each block y of `values`. All shapes are (n,).
    """
    return _blockwise(messages, values, conjugate_left=True, conjugate_right=False)


def blocks(count: int) -> Iterator[tuple[int, slice]]:
    """Blocks of 8, then at most one each of 4, 2 and 1, so that every sample is used."""
    start = 0
    for dimension in DIMENSIONS:
        stop = count - count % dimension
        yield dimension, slice(start, stop)
        start = stop


@cache
def _sign_table(dimension: int) -> NDArray[np.float32]:
    """e_i e_j = table[i, j] e_(i xor j), from (a, b)(c, d) = (ac - conj(d) b, da + b conj(c))."""
    if dimension == 1:
        return np.ones((1, 1), np.float32)
    half, conjugate = _sign_table(dimension // 2), _conjugation(dimension // 2)
    return np.block([[half, half.T], [half * conjugate, -half.T * conjugate]])


def _conjugation(dimension: int) -> Floats:
    return np.where(np.arange(dimension) == 0, 1, -1).astype(np.float32)


def _blockwise(left: Floats, right: Floats, conjugate_left: bool, conjugate_right: bool) -> Floats:
    out = np.empty(len(left), np.float32)
    for dimension, part in blocks(len(left)):
        table = np.zeros((8, 8), np.float32)
        table[:dimension, :dimension] = _sign_table(dimension) / math.sqrt(dimension)
        table *= (_conjugation(8)[:, None] if conjugate_left else 1) * (_conjugation(8) if conjugate_right else 1)
        if dimension == 8:
            _multiply(left[part], right[part], table, out[part])
        elif part.stop > part.start:
            padded, product = (
                [np.pad(side[part], (0, 8 - dimension)) for side in (left, right)],
                np.empty(8, np.float32),
            )
            _multiply(padded[0], padded[1], table, product)
            out[part] = product[:dimension]
    return out


@float_kernel
def _multiply(left: Floats, right: Floats, table: Floats, out: Floats) -> None:
    # Tiles are transposed, so that the innermost loop runs over blocks and vectorises.
    tile = 64
    a, b, c = np.zeros((8, tile), np.float32), np.zeros((8, tile), np.float32), np.zeros((8, tile), np.float32)
    for start in range(0, len(out), 8 * tile):
        lefts, rights, outs = left[start:], right[start:], out[start : start + 8 * tile]
        for block in range(len(outs) // 8):
            for i in range(8):
                a[i, block], b[i, block], c[i, block] = lefts[8 * block + i], rights[8 * block + i], 0
        for i in range(8):
            for j in range(8):
                sign, sink = table[i, j], c[i ^ j]
                for block in range(tile):
                    sink[block] += sign * a[i, block] * b[j, block]
        for block in range(len(outs) // 8):
            for i in range(8):
                outs[8 * block + i] = c[i, block]
