"""Arithmetic in GF(2^m), and the roots of polynomials over it, with no stored tables.

An element is an integer whose bit i is the coefficient of alpha^i. A polynomial is a uint32 array,
constant term first. Kernels take the field as `bits`, which is m, and `modulus`, which is `MODULI[m]`.
"""

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from numpy.typing import NDArray

from common.kernels.jit import kernel

Elements = NDArray[np.uint32]

# A primitive polynomial of each degree. Both ends must use the same ones.
MODULI = {
    3: 0xB, 4: 0x13, 5: 0x25, 6: 0x43, 7: 0x83, 8: 0x11D, 9: 0x211, 10: 0x409, 11: 0x805, 12: 0x1053,
    13: 0x201B, 14: 0x402B, 15: 0x8003, 16: 0x1002D, 17: 0x20009, 18: 0x40027, 19: 0x80027, 20: 0x100009,
    21: 0x200005, 22: 0x400003, 23: 0x800021, 24: 0x100001B, 25: 0x2000009,
}  # fmt: skip
ALPHA = 2

# Numba compiles a kernel anew for each integer type and each literal, so arguments are made int64 first.
wide = cast(Callable[[Any], int], np.int64)


@kernel
def multiply(left: int, right: int, bits: int, modulus: int) -> int:
    """left(x) right(x) modulo modulus(x), over GF(2)."""
    product = 0
    for bit in range(bits):
        product ^= left & -((right >> bit) & 1)
        left = (left << 1) ^ (modulus & -(left >> (bits - 1)))
    return product


@kernel
def power(base: int, exponent: int, bits: int, modulus: int) -> int:
    result = wide(1)
    while exponent:
        if exponent & 1:
            result = multiply(result, base, bits, modulus)
        base = multiply(base, base, bits, modulus)
        exponent >>= 1
    return result


@kernel
def inverse(element: int, bits: int, modulus: int) -> int:
    """a^-1 = a^(2^m - 2)."""
    return power(element, (1 << bits) - 2, bits, modulus)


@kernel
def add_multiple(target: Elements, source: Elements, factor: int, bits: int, modulus: int) -> None:
    """target += factor * source, one bit of the source at a time so that the inner loop vectorises."""
    for bit in range(bits):
        term, mask = np.uint32(factor), np.uint32(1 << bit)
        for index in range(source.size):
            target[index] ^= term if np.uint32(source[index] & mask) else np.uint32(0)
        factor = (factor << 1) ^ (modulus & -(factor >> (bits - 1)))


def distinct_roots(monic: Elements, bits: int) -> Elements | None:
    """The roots of a polynomial, or None unless it has as many distinct ones as its degree.

    The trace of c x is 0 or 1 at every root, so its gcd with the polynomial splits that in two. Any two
    roots are told apart by some c among 1, alpha, ..., alpha^(m-1).
    """
    modulus = MODULI[bits]
    roots = []
    pending = [(monic.copy(), 1)]
    while pending:
        factor, scale = pending.pop()
        if factor.size == 2:
            roots.append(factor[0])
        elif factor.size > 2:
            trace = np.zeros(factor.size - 1, np.uint32)
            if not _trace(trace, factor, scale, bits, modulus):
                return None
            divisor = _gcd(factor.copy(), trace, bits, modulus)
            _divide(factor, divisor, bits, modulus)
            pending += [(divisor, scale << 1), (factor[divisor.size - 1 :], scale << 1)]
    return np.array(roots, np.uint32)


def logarithms(elements: Elements, limit: int, bits: int) -> NDArray[np.int64]:
    """For each element the least i with alpha^i equal to it, or -1 if there is none below `limit`.

    Baby steps and giant steps: about sqrt(limit * len(elements)) of each.
    """
    stride = min(limit, math.isqrt(4 * limit * elements.size) + 1)
    slots = np.zeros((2 << stride.bit_length(), 2), np.uint32)
    found = np.full(elements.size, -1, np.int64)
    _search_logarithms(found, elements, slots, stride, limit, bits, MODULI[bits])
    return found


@kernel
def _divide(dividend: Elements, monic: Elements, bits: int, modulus: int) -> None:
    """In place: the first deg(monic) terms become the remainder, and the others the quotient."""
    degree = monic.size - 1
    for top in range(dividend.size - 1, degree - 1, -1):
        if dividend[top]:
            add_multiple(dividend[top - degree : top], monic[:degree], wide(dividend[top]), bits, modulus)


@kernel
def _gcd(monic: Elements, other: Elements, bits: int, modulus: int) -> Elements:
    """The monic greatest common divisor. Both arguments are overwritten."""
    while True:
        size = other.size
        while size and not other[size - 1]:
            size -= 1
        if not size:
            return monic
        scale = inverse(wide(other[size - 1]), bits, modulus)
        for index in range(size):
            other[index] = multiply(wide(other[index]), scale, bits, modulus)
        _divide(monic, other[:size], bits, modulus)
        monic, other = other[:size], monic[: size - 1]


@kernel
def _trace(trace: Elements, monic: Elements, scale: int, bits: int, modulus: int) -> bool:
    """Add Tr(scale x) modulo `monic` to `trace`. True if `monic` divides x^(2^m) - x.

    Tr(y) = y + y^2 + y^4 + ... + y^(2^(m-1)).
    """
    degree = trace.size
    term = np.zeros(2 * degree, np.uint32)
    term[1] = scale
    for _ in range(bits):
        for index in range(degree - 1, -1, -1):
            coefficient = wide(term[index])
            trace[index] ^= coefficient
            term[2 * index] = multiply(coefficient, coefficient, bits, modulus)
            term[2 * index + 1] = 0
        _divide(term, monic, bits, modulus)
    term[1] ^= scale
    difference = 0
    for index in range(degree):
        difference |= term[index]
    return difference == 0


@kernel
def _search_logarithms(
    found: NDArray[np.int64], elements: Elements, slots: Elements, stride: int, limit: int, bits: int, modulus: int
) -> None:
    """`slots` is an empty hash table, with rows of (alpha^i, i)."""
    last_slot = len(slots) - 1
    element = wide(1)
    for exponent in range(stride):
        slot = (element * 0x9E3779B1 >> 20) & last_slot
        while slots[slot, 0]:
            slot = (slot + 1) & last_slot
        slots[slot, 0] = element
        slots[slot, 1] = exponent
        element = (element << 1) ^ (modulus & -(element >> (bits - 1)))
    giant_step = inverse(element, bits, modulus)
    for index in range(elements.size):
        element = wide(elements[index])
        for offset in range(0, limit, stride):
            slot = (element * 0x9E3779B1 >> 20) & last_slot
            while slots[slot, 0] and slots[slot, 0] != element:
                slot = (slot + 1) & last_slot
            if slots[slot, 0]:
                if offset + slots[slot, 1] < limit:
                    found[index] = offset + slots[slot, 1]
                break
            element = multiply(element, giant_step, bits, modulus)
