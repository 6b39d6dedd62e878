"""Masks with one bit a sample, packed lowest bit first, as they move from one numbering of the samples to another."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import NDArray

from common.kernels import bits
from common.model.selection import Selection

Mask = NDArray[np.uint8]

_BYTES = np.unpackbits(np.arange(256, dtype=np.uint8)[:, None], axis=1, bitorder="little")
_EACH_BIT_TWICE = np.packbits(_BYTES.repeat(2, axis=1), axis=1, bitorder="little")
_EITHER_OF_TWO = np.packbits(_BYTES[:, 0::2] | _BYTES[:, 1::2], axis=1, bitorder="little")[:, 0]


def mask_of(selection: Selection) -> Mask:
    """Of the samples that it leaves out."""
    left_out = bits.clear_padding(~selection.window(0, selection.size).words, selection.size)
    return np.frombuffer(bits.to_bytes(left_out, selection.size), np.uint8)


def both_quadratures(symbols: Selection) -> Selection:
    """Samples 2k and 2k + 1 for each symbol k."""
    size = 2 * symbols.size
    if symbols.total == symbols.size:
        return Selection.all_but(size, None)
    return Selection.all_but(size, _EACH_BIT_TWICE[mask_of(symbols)].ravel()[: (size + 7) // 8])


def by_symbol(mask: Mask) -> Mask:
    """Bit k is set if bit 2k or 2k + 1 was."""
    nibbles = _EITHER_OF_TWO[np.pad(mask, (0, len(mask) % 2))]
    return np.asarray(nibbles[0::2] | nibbles[1::2] << 4, np.uint8)


def moved(mask: Mask, runs: Iterable[tuple[int, int, int]]) -> Mask:
    """For each run (start, stop, lag), bits start to stop - 1 are those that stood `lag` later."""
    result = np.zeros(len(mask), np.uint8)
    for start, stop, lag in runs:
        first, last = start + lag, stop + lag
        run = int.from_bytes(mask[first // 8 : (last + 7) // 8].tobytes(), "little") >> first % 8
        place = result[start // 8 : (stop + 7) // 8]
        place |= np.frombuffer(((run & (1 << stop - start) - 1) << start % 8).to_bytes(len(place), "little"), np.uint8)
    return result
