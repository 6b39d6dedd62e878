"""The (4095, 4083) BCH code on each block of a plane. It corrects one error a block, and cannot tell that from more."""

import numpy as np
from numpy.typing import NDArray

from common.coding import bch
from common.kernels import bits
from common.kernels.bits import WORD, Words

BLOCK = 4095
CHECKS = bch.field_bits(BLOCK)


def block_count(length: int) -> int:
    """The last block is shortened."""
    return -(-length // BLOCK)


def block_sums(plane: Words, length: int) -> NDArray[np.uint32]:
    """The first power sum of each block."""
    blocks = np.pad(bits.unpack(plane, length), (0, -length % BLOCK)).reshape(-1, BLOCK)
    return np.concatenate([bch.power_sums(block, BLOCK, 0, 1) for block in np.packbits(blocks, 1, bitorder="little")])


def correct_blocks(plane: Words, length: int, sums: NDArray[np.uint32]) -> Words:
    """`plane` with one bit flipped in each block whose sum differs from that in `sums`."""
    differences, plane = block_sums(plane, length) ^ sums, plane.copy()
    for block in np.flatnonzero(differences):
        found = bch.locate_errors(differences[block : block + 1], BLOCK)
        if found is not None and (position := int(block * BLOCK + found[0])) < length:
            plane[position // WORD] ^= 1 << position % WORD
    return plane
