"""A binary BCH syndrome coder whose syndrome grows by further power sums.

The power sum S_k of a word is the sum of alpha^(k i) over its set bits i, in GF(2^m). The first t odd
sums of two words locate up to t positions where the words differ. Beyond t the answer is None or a
wrong pattern, so a corrected word still needs verifying. Words are packed lowest bit first.
"""

import numpy as np
from numpy.typing import NDArray

from common.coding.field import (
    ALPHA,
    MODULI,
    Elements,
    add_multiple,
    distinct_roots,
    inverse,
    logarithms,
    multiply,
    power,
    wide,
)
from common.kernels.jit import kernel

MAX_LENGTH = 1 << 24
_ROW_WORDS = 128  # m rows of this many words stay in the first-level cache


def field_bits(length: int) -> int:
    """m, the least with 2^m - 1 >= length and at least 3: what each power sum costs on the wire."""
    if not 1 <= length <= MAX_LENGTH:
        raise ValueError(f"a BCH word has 1 to {MAX_LENGTH} bits, not {length}")
    return max(3, int(length).bit_length())


def power_sums(packed: NDArray[np.uint8], length: int, first: int, stop: int) -> Elements:
    """S_(2j+1) of the first `length` bits of `packed`, for j in range(first, stop).

    S_k = sum_i bit_i alpha^(k i) in GF(2^m), with m = field_bits(length). The shape is (stop - first,).
    """
    bits = field_bits(length)
    size = (length + 7) // 8
    if packed.size < size:
        raise ValueError(f"{length} bits take {size} bytes, not {packed.size}")
    if not 0 <= first <= stop:
        raise ValueError(f"there are no power sums from {first} to {stop}")
    padded = np.zeros(-(-size // (8 * _ROW_WORDS)) * 8 * _ROW_WORDS, np.uint8)
    padded[:size] = packed[:size]
    padded[size - 1] &= 0xFF >> (-length % 8)
    words = padded.view(np.int64)
    sums = np.empty(stop - first, np.uint32)
    _evaluate(sums, words, np.empty_like(words), int(first), bits, MODULI[bits])
    return sums


def locate_errors(difference: Elements, length: int) -> NDArray[np.int64] | None:
    """The sorted positions where two words differ, from the XOR of their first t power sums.

    None if no pattern of at most t positions below `length` has these sums.
    """
    bits = field_bits(length)
    largest = int(difference.max(initial=0))
    if not largest:
        return np.empty(0, np.int64)
    if largest >> bits:
        return None
    locator = np.zeros(2 * difference.size + 1, np.uint32)
    count = _find_locator(locator, difference.astype(np.uint32), bits, MODULI[bits])
    if count > difference.size:
        return None
    roots = distinct_roots(locator[count::-1], bits)  # reversed, its roots are alpha^position
    if roots is None:
        return None
    positions = np.sort(logarithms(roots, int(length), bits))
    return positions if positions[0] >= 0 else None


@kernel
def _evaluate(
    sums: Elements, words: NDArray[np.int64], scratch: NDArray[np.int64], first: int, bits: int, modulus: int
) -> None:
    """A word and its remainder modulo M(x), the minimal polynomial of a point, are equal at that point.

    M(x^w) is a power of M(x) when w is a power of two, and dividing by it only XORs whole rows of w bits.
    """
    for index in range(sums.size):
        point = power(wide(ALPHA), 2 * (first + index) + 1, bits, modulus)
        minimal, degree = _minimal_polynomial(point, bits, modulus)
        for word in range(words.size):
            scratch[word] = words[word]
        size = words.size
        for row_words in (_ROW_WORDS, 16, 1):
            _reduce_rows(scratch[:size], row_words, minimal, degree)
            size = min(size, degree * row_words)
        remainder = 0
        for bit in range(64 * size - 1, -1, -1):
            remainder = (remainder << 1) | ((scratch[bit >> 6] >> (bit & 63)) & 1)
            remainder ^= minimal & -(remainder >> degree)
        value = wide(0)
        for bit in range(degree - 1, -1, -1):
            value = multiply(value, point, bits, modulus) ^ ((remainder >> bit) & 1)
        sums[index] = value


@kernel
def _reduce_rows(words: NDArray[np.int64], row_words: int, minimal: int, degree: int) -> None:
    """Leave the remainder modulo M(x^(64 row_words)) in the first `degree` rows."""
    for row in range(words.size // row_words - 1, degree - 1, -1):
        source = np.uint64(row * row_words)  # unsigned indices need no check for wrapping, so the loop vectorises
        for tap in range(degree):
            if (minimal >> tap) & 1:
                target = np.uint64((row - degree + tap) * row_words)
                for word in range(row_words):
                    words[target + np.uint64(word)] ^= words[source + np.uint64(word)]


@kernel
def _minimal_polynomial(point: int, bits: int, modulus: int) -> tuple[int, int]:
    """The first linear dependence among the powers of `point`, as a bit mask, and its degree."""
    pivots = np.zeros(bits, np.uint32)
    recipes = np.zeros(bits, np.uint32)  # which powers each pivot is the sum of
    element, degree = wide(1), 0
    while True:
        rest, recipe = element, 1 << degree
        for bit in range(bits - 1, -1, -1):
            if (rest >> bit) & 1:
                if not pivots[bit]:
                    pivots[bit] = rest
                    recipes[bit] = recipe
                    break
                rest ^= pivots[bit]
                recipe ^= recipes[bit]
        if not rest:
            return recipe, degree
        element = multiply(element, point, bits, modulus)
        degree += 1


@kernel
def _find_locator(locator: Elements, odd_sums: Elements, bits: int, modulus: int) -> int:
    """Berlekamp-Massey: fill the zeroed `locator` and return its length. Binary words need only the odd steps.

    L(x) = prod_i (1 + alpha^i x) over the wrong positions i is the shortest polynomial with L_0 = 1 and
    sum_j L_j S_(k-j) = 0. The even sums are S_2k = S_k^2.
    """
    sums = np.zeros(locator.size, np.uint32)
    for order in range(1, sums.size):
        half = wide(sums[order // 2])
        sums[order] = odd_sums[order // 2] if order & 1 else multiply(half, half, bits, modulus)
    previous = np.zeros(locator.size, np.uint32)
    spare = np.zeros(locator.size, np.uint32)
    locator[0] = previous[0] = 1
    count, previous_count, previous_order, previous_inverse = 0, 0, 0, wide(1)
    for order in range(1, sums.size, 2):
        discrepancy = wide(0)
        for index in range(count + 1):
            spare[index] = locator[index]
            discrepancy ^= multiply(wide(locator[index]), wide(sums[order - index]), bits, modulus)
        if discrepancy:
            factor = multiply(discrepancy, previous_inverse, bits, modulus)
            add_multiple(locator[order - previous_order :], previous[: previous_count + 1], factor, bits, modulus)
            if 2 * count < order:
                previous, spare = spare, previous
                count, previous_count, previous_order = order - count, count, order
                previous_inverse = inverse(discrepancy, bits, modulus)
    return count
