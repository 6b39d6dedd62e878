"""A few bits of a convolution, straight from its definition, on the CPU.

Two sites whose cards err alike would confirm each other's secret, though it came from no universal hash. A fault in a
transform spreads over most of its result, so one row at a random place shows it.
"""

import secrets
from collections.abc import Callable

import numpy as np

from common.kernels import carryless as gf
from common.kernels.carryless import LANES, Elements
from common.kernels.cores import side_by_side
from common.kernels.jit import kernel
from common.secret.convolution import ROW_BITS, Bits, Factors

_WINDOW_BITS = 1 << 21  # of the short string at a time, so that the work stays in a core's cache

Piece = tuple[int, bytes, int, int]  # the arguments of `place_long`


class SpotCheck:
    """Takes the same strings as a `Convolver`. Idle workers share the work."""

    def __init__(self, width: int, length: int) -> None:
        self._width, self._sum = width, gf.zero_rows(1)
        self._row = secrets.randbelow((length - width) // ROW_BITS)
        self.long: list[Piece] = []
        self.short: list[Piece] = []

    def add_product(self) -> None:
        self._sum ^= np.bitwise_xor.reduce(side_by_side(self._terms, range(0, self._width, _WINDOW_BITS)))
        self.long, self.short = [], []

    def agrees_with(self, total: Bits) -> bool:
        """`total` has all bits from the width on. A row's first word is left out, since it needs the row before."""
        words = self._sum[1:] >> np.uint64(31) ^ self._sum[:-1] << np.uint64(1)
        return np.array_equal(total.view(">u4").reshape(-1, LANES)[self._row, 1:], words.astype(np.uint32))

    def _terms(self, left: int) -> Elements:
        bits = min(_WINDOW_BITS, self._width - left)
        window = _Window(bits + ROW_BITS)
        _clip(self.long, self._width + self._row * ROW_BITS - left - bits, bits + ROW_BITS, window.place_long)
        _clip(self.short, left, bits, window.place_short)
        return window.last_row()


def _clip(pieces: list[Piece], first: int, bits: int, place: Callable[[int, bytes, int, int], None]) -> None:
    """Place so many bits of a string, from its bit `first` on."""
    for position, source, start, stop in pieces:
        skipped = max(first - position, 0)
        start, stop = start + skipped, min(stop, start + first + bits - position)
        if start < stop:
            place(position + skipped - first, source, start, stop)


class _Window(Factors):
    def last_row(self) -> Elements:
        row = np.empty(LANES, np.uint64)
        _last_row_of_product(row, self._both, self._rows - 1)
        return row


@kernel
def _last_row_of_product(row: Elements, both: Elements, last: int) -> None:
    """row[l] = the sum over j < 8 last of long[8 last + l - j] short[j], in words of 32 bits."""
    low, high, terms = gf.splat(2**32 - 1), gf.splat(32), gf.splat(0)
    for j in range(last):
        long, earlier = gf.bit_and(gf.load(both, last - j), low), gf.bit_and(gf.load(both, last - j - 1), low)
        terms = gf.add(terms, gf.convolve(long, earlier, gf.shift_right(gf.load(both, j), high)))
    gf.store(row, 0, terms)
