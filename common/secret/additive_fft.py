"""The additive FFT over GF(2^64), of polynomials whose 2^k coefficients are rows: each lane is transformed alone.

With Cantor's basis, b_0 = 1 and b_j^2 + b_j = b_(j-1), point i is the sum of the b_j for the set bits j of i. The
polynomial that vanishes on the first 2^j points is s_j(y) = the sum of y^(2^i) over the i whose bits are all in j, and
s_j(point i) = point (i >> j). A polynomial is first written in the basis of Lin, Chung and Han, whose member i is the
product of the s_j for the set bits j of i. That takes only additions. Butterflies then evaluate it.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray

from common.kernels import carryless as gf
from common.kernels.carryless import LANES, MODULUS, Elements
from common.kernels.jit import kernel

Steps = NDArray[np.int64]

LEAF = 256  # rows that stay in the first cache; a power of 4
_TRACE_ONE = 1 << 61  # any element of trace 1 can be b_63


def points(rows: int) -> Elements:
    """table[i] = the sum of b_j over the set bits j of i, of shape (rows,)."""
    table = np.zeros(rows, np.uint64)
    for bit in range(rows.bit_length() - 1):
        np.bitwise_xor(table[: 1 << bit], np.uint64(cantor_basis()[bit]), out=table[1 << bit : 2 << bit])
    return table


@cache
def cantor_basis() -> list[int]:
    basis = [_TRACE_ONE]
    while len(basis) < 64:
        square = int(f"{basis[-1]:b}", 4)  # squaring moves bit i to bit 2i
        while square >> 64:
            square ^= MODULUS << (square.bit_length() - 65)
        basis.append(square ^ basis[-1])
    return basis[::-1]


def begin(values: Elements) -> None:
    """The part of the transform that takes only additions, so that it may serve two polynomials in one array."""
    rows = values.size // LANES
    _divide(values, division_steps(rows.bit_length() - 1), False)
    if widest_span(rows) < rows:
        _add_rows(values, rows // 2, 0, rows // 2)  # a layer of butterflies whose factor is point 0


def interpolate(values: Elements, table: Elements) -> None:
    """From the values at the points to the coefficients: the inverse of `begin` and `finish_leaf`."""
    rows = table.size
    _unbutterflies(values, table, widest_span(rows))
    if widest_span(rows) < rows:
        _add_rows(values, rows // 2, 0, rows // 2)
    _divide(values, division_steps(rows.bit_length() - 1)[::-1].copy(), True)


def widest_span(rows: int) -> int:
    """Of a pass of butterflies, which does two layers: a power of 4."""
    return 1 << (rows.bit_length() - 1) // 2 * 2


@cache
def division_steps(bits: int) -> Steps:
    return np.array(_divisors(0, bits), np.int64).reshape(-1, 2)


def _divisors(low: int, high: int) -> list[tuple[int, int]]:
    """The exponents (h, e) of the divisors y^h + y^e that change the basis along bits low to high - 1 of the index.

    For m a power of two, s_m = y^(2^m) + y. Expand in its powers; since s_(m+j) = s_j(s_m), the same task is then left
    for the bits from m on, and for those below.
    """
    if high - low < 2:
        return []
    m = 1 << (high - low - 1).bit_length() - 1
    expansion = [(1 << bit, 1 << bit - m) for bit in reversed(range(low + m, high))]
    return expansion + _divisors(low + m, high) + _divisors(low, low + m)


@kernel
def _add_rows(values: Elements, target: int, source: int, count: int) -> None:
    for row in range(count):
        gf.store(values, target + row, gf.add(gf.load(values, target + row), gf.load(values, source + row)))


@kernel
def _divide(values: Elements, steps: Steps, undo: bool) -> None:
    """For each step (h, e), every block of 2h rows becomes its remainder and quotient by y^h + y^e, or the reverse."""
    rows, last = values.size // LANES, len(steps) - 1
    done = np.zeros(len(steps), np.int64)
    step = 0
    while done[last] < rows:
        half, distance = steps[step, 0], steps[step, 0] - steps[step, 1]
        start = done[step]
        stop = start + min(max(2 * half, LEAF), rows)
        # The latest step that can go on does, while its rows are still in the cache.
        if step and done[step - 1] < stop:
            step -= 1
            continue
        for block in range(start + half, stop, 2 * half):
            if undo:
                for row in range(block, block + half):
                    gf.store(values, row - distance, gf.add(gf.load(values, row - distance), gf.load(values, row)))
            else:
                for row in range(block + half - 1, block - 1, -1):
                    gf.store(values, row - distance, gf.add(gf.load(values, row - distance), gf.load(values, row)))
        done[step] = stop
        step = min(step + 1, last)


@kernel
def finish_leaf(values: Elements, table: Elements, start: int, span: int) -> None:
    """Call it after `begin`, for each leaf in turn, with `widest_span`. Its rows i then hold the values at points i.

    In group g of a layer, (a, b) becomes (a + w b, a + w b + b) with w = point 2g. Each pass does two layers.
    """
    stop = start + min(LEAF, span)
    while span > 1:
        quarter = span // 4
        if start & (span - 1) == 0:
            group = start // span
            for first in range(start, stop, span):
                outer = gf.splat(table[2 * group])
                left, right = gf.splat(table[4 * group]), gf.splat(table[4 * group + 2])
                for row in range(first, first + quarter):
                    c, d = gf.load(values, row + 2 * quarter), gf.load(values, row + 3 * quarter)
                    a = gf.add(gf.load(values, row), gf.multiply(c, outer))
                    b = gf.add(gf.load(values, row + quarter), gf.multiply(d, outer))
                    c, d = gf.add(c, a), gf.add(d, b)
                    a, c = gf.add(a, gf.multiply(b, left)), gf.add(c, gf.multiply(d, right))
                    gf.store(values, row, a)
                    gf.store(values, row + quarter, gf.add(a, b))
                    gf.store(values, row + 2 * quarter, c)
                    gf.store(values, row + 3 * quarter, gf.add(c, d))
                group += 1
        span = quarter


@kernel
def _unbutterflies(values: Elements, table: Elements, widest: int) -> None:
    """Undoes `finish_leaf` on all leaves."""
    leaf = min(LEAF, widest)
    for stop in range(leaf, table.size + 1, leaf):
        span = 4
        while span <= widest and stop & (span - 1) == 0:
            quarter, start = span // 4, stop - max(span, leaf)
            group = start // span
            for first in range(start, stop, span):
                outer = gf.splat(table[2 * group])
                left, right = gf.splat(table[4 * group]), gf.splat(table[4 * group + 2])
                for row in range(first, first + quarter):
                    a, c = gf.load(values, row), gf.load(values, row + 2 * quarter)
                    b, d = gf.add(a, gf.load(values, row + quarter)), gf.add(c, gf.load(values, row + 3 * quarter))
                    a, c = gf.add(a, gf.multiply(b, left)), gf.add(c, gf.multiply(d, right))
                    c, d = gf.add(c, a), gf.add(d, b)
                    gf.store(values, row, gf.add(a, gf.multiply(c, outer)))
                    gf.store(values, row + quarter, gf.add(b, gf.multiply(d, outer)))
                    gf.store(values, row + 2 * quarter, c)
                    gf.store(values, row + 3 * quarter, d)
                group += 1
            span *= 4
