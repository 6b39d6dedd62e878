"""Bit strings, packed lowest bit first into 32-bit words and padded with zeros."""

import numpy as np
from numpy.typing import NDArray

Words = NDArray[np.uint32]
WORD = 32


def word_count(bits: int) -> int:
    return -(-bits // WORD)


def clear_padding(words: Words, bits: int) -> Words:
    if bits % WORD:
        words[-1] &= (1 << bits % WORD) - 1
    return words


def from_bytes(data: bytes | memoryview | NDArray[np.uint8], bits: int) -> Words:
    words = np.zeros(word_count(bits), np.uint32)
    words.view(np.uint8)[: (bits + 7) // 8] = np.frombuffer(data, np.uint8)
    return clear_padding(words, bits)


def to_bytes(words: Words, bits: int) -> bytes:
    return words.view(np.uint8)[: (bits + 7) // 8].tobytes()


def pack(flags: NDArray[np.uint8] | NDArray[np.bool_]) -> Words:
    return from_bytes(np.packbits(flags, bitorder="little"), len(flags))


def unpack(words: Words, bits: int) -> NDArray[np.uint8]:
    return np.unpackbits(words.view(np.uint8), count=bits, bitorder="little")
