"""A few bits of a convolution, straight from its definition, on the CPU.

Two sites whose cards err alike would confirm each other's secret, though it came from no universal hash. A fault in a
transform spreads over most of its result, so one row at a random place shows it.
"""

import secrets

import numpy as np

from common.kernels import carryless as gf
from common.kernels.carryless import LANES, Elements
from common.kernels.jit import kernel
from common.secret.convolution import ROW_BITS, Bits, Factors


class SpotCheck(Factors):
    """Takes the same strings as a `Convolver`."""

    def __init__(self, width: int, length: int) -> None:
        super().__init__(length)
        self._short_rows, self._sum = width // ROW_BITS, gf.zero_rows(1)
        self._row = secrets.randbelow(self._rows - self._short_rows)

    def add_product(self) -> None:
        _add_row_of_product(self._sum, self._both, self._short_rows + self._row, self._short_rows)
        self._both.fill(0)

    def agrees_with(self, total: Bits) -> bool:
        """`total` has all bits from the width on. A row's first word is left out, since it needs the row before."""
        words = self._sum[1:] >> np.uint64(31) ^ self._sum[:-1] << np.uint64(1)
        return np.array_equal(total.view(">u4").reshape(-1, LANES)[self._row, 1:], words.astype(np.uint32))


@kernel
def _add_row_of_product(total: Elements, both: Elements, row: int, short_rows: int) -> None:
    """total[l] += the sum over j of long[8 row + l - j] short[j], in words of 32 bits."""
    low, high, terms = gf.splat(2**32 - 1), gf.splat(32), gf.load(total, 0)
    for j in range(short_rows):
        long, earlier = gf.bit_and(gf.load(both, row - j), low), gf.bit_and(gf.load(both, row - j - 1), low)
        terms = gf.add(terms, gf.convolve(long, earlier, gf.shift_right(gf.load(both, j), high)))
    gf.store(total, 0, terms)
