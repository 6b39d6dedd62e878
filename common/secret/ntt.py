"""Cyclic convolution by the FFT over the integers modulo a prime, which has no rounding error.

Arrays hold residues as uint32, and their length is a power of two from MIN_LENGTH to 2^27. Each stage splits
a residue modulo x^(2h) - w^2 into those modulo x^h - w and x^h + w, where w is the twiddle of that group.
"""

import numpy as np
from numpy.typing import NDArray

from common.kernels.jit import inline, kernel

Residues = NDArray[np.uint32]

PRIME = 15 * 2**27 + 1
_GENERATOR = 31
_RADIX = 2**32  # products are Montgomery's: they come out divided by this
_NEGATIVE_INVERSE = -pow(PRIME, -1, _RADIX) % _RADIX
_LANES = 64  # the last stages pair near neighbours, so they run on a transposed tile, this many groups at once
MIN_LENGTH = _LANES * _LANES


class Convolver:
    """Sums cyclic convolutions of one length. The result is exact while no term of it reaches PRIME."""

    def __init__(self, length: int) -> None:
        self._twiddles = np.zeros(length // 2, np.uint32)
        self._twiddles[0] = _RADIX % PRIME
        for known in (1 << stage for stage in range(length.bit_length() - 2)):
            root = pow(_GENERATOR, (PRIME - 1) // (4 * known), PRIME)
            _scale(self._twiddles[known : 2 * known], self._twiddles[:known], root * _RADIX % PRIME)
        self._total = np.zeros(length, np.uint32)

    def add(self, left: Residues, right: Residues) -> None:
        """Add the convolution of two arrays, which are overwritten.

        total[k] += sum_j left[j] right[(k - j) mod length], modulo PRIME. All shapes are (length,).
        """
        _forward(left, self._twiddles)
        _forward(right, self._twiddles)
        _add_products(self._total, left, right)

    def take(self, count: int) -> Residues:
        """The last `count` terms of the sum, which then starts anew. `count` is less than the length."""
        _backward(self._total, self._twiddles)
        terms = np.empty(count, np.uint32)
        _scale(terms, self._total[1 : count + 1], _RADIX**2 * pow(self._total.size, -1, PRIME) % PRIME)
        self._total[:] = 0
        return terms[::-1]


@inline
def _reduce(value: np.uint32) -> np.uint32:
    """From below 2 PRIME to below PRIME: the subtraction wraps if it is not needed."""
    return min(np.uint32(value), np.uint32(value - np.uint32(PRIME)))


@inline
def _product(left: np.uint32, right: np.uint32) -> np.uint32:
    """Montgomery's product: left right 2^-32 modulo PRIME."""
    full = np.uint64(left) * np.uint64(right)
    multiple = np.uint32(np.uint64(np.uint32(full)) * np.uint64(_NEGATIVE_INVERSE))
    return _reduce(np.uint32((full + np.uint64(multiple) * np.uint64(PRIME)) >> np.uint64(32)))


@inline
def _split(values: Residues, low: np.uint64, high: np.uint64, twiddle: np.uint32) -> None:
    """(a, b) becomes (a + w b, a - w b) modulo PRIME."""
    first, second = values[low], _product(values[high], twiddle)
    values[low] = _reduce(first + second)
    values[high] = _reduce(first + np.uint32(PRIME) - second)


@inline
def _join(values: Residues, low: np.uint64, high: np.uint64, twiddle: np.uint32) -> None:
    """(a, b) becomes (a + b, w (a - b)) modulo PRIME."""
    first, second = values[low], values[high]
    values[low] = _reduce(first + second)
    values[high] = _product(np.uint32(first + np.uint32(PRIME) - second), twiddle)


@kernel
def _scale(target: Residues, source: Residues, factor: int) -> None:
    for index in range(source.size):
        target[index] = _product(source[index], np.uint32(factor))


@kernel
def _add_products(total: Residues, left: Residues, right: Residues) -> None:
    for index in range(total.size):
        total[index] = _reduce(total[index] + _product(left[index], right[index]))


@kernel
def _forward(values: Residues, twiddles: Residues) -> None:
    """Depth first, so that most stages work in the cache. The spectrum is in an order of its own."""
    tile, lanes = np.empty(MIN_LENGTH, np.uint32), np.empty(_LANES, np.uint32)
    for start in range(0, values.size, MIN_LENGTH):
        half = (start & -start if start else values.size) // 2
        while half >= _LANES:
            _wide_stage(values, start, half, twiddles, True)
            half //= 2
        for row in range(_LANES):
            for lane in range(_LANES):
                tile[np.uint64(row * _LANES + lane)] = values[np.uint64(start + lane * _LANES + row)]
        while half:
            _narrow_stage(tile, start, half, twiddles, lanes, True)
            half //= 2
        for index in range(MIN_LENGTH):
            values[np.uint64(start + index)] = tile[index]


@kernel
def _backward(values: Residues, twiddles: Residues) -> None:
    """The transpose of `_forward`: its inverse, times the length, with term i at index -i."""
    tile, lanes = np.empty(MIN_LENGTH, np.uint32), np.empty(_LANES, np.uint32)
    for start in range(values.size - MIN_LENGTH, -1, -MIN_LENGTH):
        for index in range(MIN_LENGTH):
            tile[index] = values[np.uint64(start + index)]
        half = 1
        while half < _LANES:
            _narrow_stage(tile, start, half, twiddles, lanes, False)
            half *= 2
        for row in range(_LANES):
            for lane in range(_LANES):
                values[np.uint64(start + lane * _LANES + row)] = tile[np.uint64(row * _LANES + lane)]
        while half < (start & -start if start else values.size):
            _wide_stage(values, start, half, twiddles, False)
            half *= 2


@kernel
def _wide_stage(values: Residues, start: int, half: int, twiddles: Residues, forward: bool) -> None:
    """One stage on the groups that begin in the tile at `start`."""
    for group in range(start // (2 * half), (start + MIN_LENGTH - 1) // (2 * half) + 1):
        low, high, twiddle = np.uint64(2 * half * group), np.uint64(2 * half * group + half), twiddles[group]
        if forward:
            for index in range(half):
                _split(values, low + np.uint64(index), high + np.uint64(index), twiddle)
        else:
            for index in range(half):
                _join(values, low + np.uint64(index), high + np.uint64(index), twiddle)


@kernel
def _narrow_stage(tile: Residues, start: int, half: int, twiddles: Residues, lanes: Residues, forward: bool) -> None:
    groups, first = _LANES // (2 * half), start // (2 * half)
    for group in range(groups):
        for lane in range(_LANES):
            lanes[lane] = twiddles[np.uint64(first + lane * groups + group)]
        for row in range(2 * half * group, 2 * half * group + half):
            low, high = np.uint64(row * _LANES), np.uint64((row + half) * _LANES)
            if forward:
                for lane in range(lanes.size):
                    _split(tile, low + np.uint64(lane), high + np.uint64(lane), lanes[lane])
            else:
                for lane in range(lanes.size):
                    _join(tile, low + np.uint64(lane), high + np.uint64(lane), lanes[lane])
