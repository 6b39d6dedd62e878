"""Toeplitz hashing over GF(2), by an exact FFT. Bits are packed first bit highest."""

from collections.abc import Callable, Mapping
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

from common.secret.ntt import MIN_LENGTH, PRIME, Convolver, Residues

Bits = NDArray[np.uint8]
Read = Callable[[int, int], bytes]  # bytes start to stop - 1 of a long string, never past its end

MAX_TRANSFORM = 1 << 26  # takes 14 bytes a term, which bounds the memory
MAX_COLUMNS = PRIME - 1  # in one sum, whose parity would be lost if it reached the prime


MAX_READ = 1 << 28  # bytes


class Checkpoints(Protocol):
    """Where one hash keeps its progress. Names start with "hash/"."""

    def get(self, name: str) -> bytes | None: ...

    def put(self, records: Mapping[str, bytes]) -> None:
        """Store all of them or none, durably."""


def seed_bits(input_bits: int, output_bits: int) -> int:
    return input_bits + output_bits - 1


def toeplitz_hash(data: Bits, input_bits: int, seed: Bits, output_bits: int) -> Bits:
    """Output bit i is the XOR over j of seed[(i - j) mod seed_bits] data[j].

    The seed has seed_bits = input_bits + output_bits - 1 bits. The result has ceil(output_bits / 8) bytes.
    """
    if not 0 < output_bits <= input_bits:
        raise ValueError(f"{input_bits} bits cannot be hashed to {output_bits}")
    period = seed_bits(input_bits, output_bits)
    if 8 * data.size < input_bits or 8 * seed.size < period:
        raise ValueError("the data or the seed is shorter than its stated length")
    # Each tile of the matrix is one cyclic convolution, of whose terms the last `height` have not wrapped.
    length = min(max(1 << (2 * output_bits - 1).bit_length(), MIN_LENGTH), MAX_TRANSFORM)
    convolver = Convolver(length)
    diagonals, columns = np.empty(length, np.uint32), np.empty(length, np.uint32)
    output = np.zeros((output_bits + 7) // 8, np.uint8)
    for top in range(0, output_bits, length // 2):
        height = min(length // 2, output_bits - top)
        width = length - height
        starts = range(0, input_bits, width)
        for tile, left in enumerate(starts, 1):
            first = top - left - width
            diagonals[:] = columns[:] = 0
            _unpack(columns, 0, data, left, min(left + width, input_bits))
            lowest = max(first, 1 - input_bits)
            _unpack(diagonals, lowest - first, seed, period + lowest, period + min(first + length, 0))
            _unpack(diagonals, max(-first, 0), seed, max(first, 0), first + length)
            convolver.add(diagonals, columns)
            if tile == len(starts) or tile % (MAX_COLUMNS // width) == 0:
                output[top // 8 : (top + height + 7) // 8] ^= np.packbits(convolver.take(height).astype(np.uint8) & 1)
    return output


def hash_stored(
    data: Read, input_bits: int, seed: Read, output_bits: int, checkpoints: Checkpoints | None = None
) -> bytes:
    """`toeplitz_hash` of strings that are read piece by piece."""
    whole_seed = _read_all(seed, seed_bits(input_bits, output_bits))
    return toeplitz_hash(_read_all(data, input_bits), input_bits, whole_seed, output_bits).tobytes()


def _read_all(read: Read, bits: int) -> Bits:
    size = (bits + 7) // 8
    return np.frombuffer(b"".join(read(at, min(at + MAX_READ, size)) for at in range(0, size, MAX_READ)), np.uint8)


def _unpack(target: Residues, position: int, packed: Bits, start: int, stop: int) -> None:
    if start < stop:
        bits = np.unpackbits(packed[start // 8 : (stop + 7) // 8])[start % 8 :]
        target[position : position + stop - start] = bits[: stop - start]
