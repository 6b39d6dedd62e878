"""Convolution of bit strings over GF(2). Bits are packed first bit highest.

Each 32 bits are one element of GF(2^64), where the product of two such words has room and is their carry-less product.
A string of words is a polynomial in z. Its rows of 8 words are the coefficients of one in y = z^8, which the FFT takes.
"""

from contextlib import AbstractContextManager

import numpy as np
from numpy.typing import NDArray

from common.kernels import carryless as gf
from common.kernels.carryless import LANES, Elements
from common.kernels.jit import kernel
from common.secret import additive_fft as fft

Bits = NDArray[np.uint8]

ROW_BITS = 32 * LANES
MIN_LENGTH = 4 * ROW_BITS
_ROW_BYTES = ROW_BITS // 8
_WORD_MASK = 2**32 - 1


class Factors:
    """A long string in the low halves of `_both`, and a short one in the high. Both begin as zeros."""

    def __init__(self, length: int) -> None:
        self._rows = length // ROW_BITS
        self._both = gf.zero_rows(self._rows)

    def place_long(self, position: int, source: bytes, start: int, stop: int) -> None:
        """Put bits start to stop - 1 of the source at `position`. Bits before the source's first are zeros."""
        _place(self._both, position // ROW_BITS, np.frombuffer(source, np.uint8), start, stop, 0)

    def place_short(self, position: int, source: bytes, start: int, stop: int) -> None:
        _place(self._both, position // ROW_BITS, np.frombuffer(source, np.uint8), start, stop, 32)


class Convolver(Factors):
    """Sums products of a long string, of `length` bits, and a short one, of `width`. It takes 25/32 byte a bit.

        total[k] += XOR over j < width of long[k - j] short[j],  for width <= k < length

    The length is a power of two, at least MIN_LENGTH. Widths and positions are multiples of ROW_BITS.
    """

    def __init__(self, length: int) -> None:
        super().__init__(length)
        self._points = fft.points(self._rows)
        self._short, self._total = gf.zero_rows(self._rows), gf.zero_rows(self._rows)

    def add_product(self) -> None:
        """Of the strings that were placed, which then are zeros again."""
        self._scale(self._both, _WORD_MASK)
        fft.begin(self._both)
        _add_product(self._total, self._both, self._short, self._points, fft.widest_span(self._rows))

    def add_total_to(self, target: Bits, width: int, lock: AbstractContextManager[object]) -> None:
        """target[i] ^= total[width + i], in bits, under the lock. This spends the convolver."""
        fft.interpolate(self._total, self._points)
        self._scale(self._total, -1)
        with lock:
            _add_words(target, self._total[width // 32 - 1 :])

    def _scale(self, values: Elements, mask: int) -> None:
        """f(y) becomes the quotient of f(y) s(y) by y^rows, where s vanishes on the points. This is its own inverse.

        The FFT multiplies modulo s, which would wrap a product's top onto the terms that we want. Between two such
        scalings it multiplies the fraction f / y^rows modulo 1, and spoils only the terms below the width.
        """
        bits = self._rows.bit_length() - 1
        for bit in range(bits):
            if bit & bits == bit:
                _add_top_rows(values, 1 << bit, mask)


@kernel
def _add_top_rows(values: Elements, count: int, mask: int) -> None:
    top, kept = values.size // LANES - count, gf.splat(mask)
    for row in range(count):
        gf.store(values, row, gf.add(gf.load(values, row), gf.bit_and(gf.load(values, top + row), kept)))


@kernel
def _place(rows: Elements, row: int, source: Bits, start: int, stop: int, shift: int) -> None:
    """Add bits start to stop - 1 of the source to the rows from `row` on, 32 to a lane, moved up by `shift`."""
    edge = np.empty(_ROW_BYTES + 1, np.uint8)
    up, down = gf.splat(start & 7), gf.splat(8 - (start & 7))
    for first in range(start, stop, ROW_BITS):
        offset = first >> 3
        if first >= 0 and first + ROW_BITS + 8 <= stop:
            early, late = gf.load_words(source, offset), gf.load_words(source, offset + 1)
        else:
            for index in range(edge.size):
                byte = offset + index
                inside = min(stop - 8 * byte, 8)
                edge[index] = source[byte] & (0xFF00 >> inside) if byte >= 0 and inside > 0 else 0
            early, late = gf.load_words(edge, 0), gf.load_words(edge, 1)
        words = gf.bit_and(gf.bit_or(gf.shift_left(early, up), gf.shift_right(late, down)), gf.splat(_WORD_MASK))
        gf.store(rows, row, gf.add(gf.load(rows, row), gf.shift_left(words, gf.splat(shift))))
        row += 1


@kernel
def _add_product(total: Elements, both: Elements, short: Elements, points: Elements, span: int) -> None:
    """total[i](z) += long[i](z) short[i](z) modulo z^8 - points[i], for the rows i of the transforms."""
    for row in range(points.size):
        pair = gf.load(both, row)
        gf.store(short, row, gf.shift_right(pair, gf.splat(32)))
        gf.store(both, row, gf.bit_and(pair, gf.splat(_WORD_MASK)))
    leaf = min(fft.LEAF, span)
    for start in range(0, points.size, leaf):
        fft.finish_leaf(both, points, start, span)
        fft.finish_leaf(short, points, start, span)
        for row in range(start, start + leaf):
            long = gf.load(both, row)
            product = gf.convolve(long, gf.multiply(long, gf.splat(points[row])), gf.load(short, row))
            gf.store(total, row, gf.add(gf.load(total, row), product))
            gf.store(both, row, gf.splat(0))


@kernel
def _add_words(target: Bits, products: Elements) -> None:
    """Word m of the target gains the first 32 bits of products[m + 1], and the last 31 of products[m]."""
    for index in range(target.size):
        word = products[(index >> 2) + 1] >> np.uint64(31) ^ products[index >> 2] << np.uint64(1)
        target[index] ^= np.uint8(word >> np.uint64(24 - 8 * (index & 3)))
