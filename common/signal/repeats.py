"""Find exact copies within a batch, as from a buffer that was played or read again."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from common.kernels.cores import side_by_side
from common.kernels.jit import kernel
from common.model.selection import Selection

Hashes = NDArray[np.uint64]

_CHUNK = 1 << 18
_PROBE = 1 << 16
_RUN_BITS = 96  # of entropy in a run, so that none comes twice by chance
_WHOLE_SYMBOL_ROOM = 1.05  # for the error of that estimate
_SHORTEST, _LONGEST = 8, 4096
_SPACING_BITS, _MOST_ANCHORS_BITS = 5, 22
_MULTIPLIER = 0x9E3779B97F4A7C15


def repeated_share(samples: NDArray[Any], usable: Selection, frames: list[tuple[int, int]]) -> float:
    """The share of the runs in these frames that come again among the usable samples, in a frame or not.

    A run is looked at if its hash starts with zeros, so that both copies are, whatever the lag.
    """
    run = _run_length(samples, usable)
    limit = np.uint64(2**64 >> max(_SPACING_BITS, usable.total.bit_length() - _MOST_ANCHORS_BITS))
    leaving = np.uint64(pow(_MULTIPLIER, run, 2**64))
    edges = np.ravel([(usable.rank(start), usable.rank(stop)) for start, stop in sorted(frames)])

    def anchors_from(start: int) -> tuple[Hashes, Hashes]:
        """Of the runs that end in one chunk: all, and those in frames."""
        stop, rank = min(start + _CHUNK, len(samples)), usable.rank(start)
        fresh, first = samples[start:stop], max(rank - run + 1, 0)
        if usable.count(start, stop) < len(fresh):
            fresh = fresh[usable.flags(start, stop)]
        values = np.concatenate([samples[usable.positions(np.arange(first, rank))], fresh], dtype=np.float64)
        values += 0.0  # -0 becomes 0
        hashes, ends = _anchors(values.view(np.uint64), run, leaving, limit)
        return hashes, hashes[np.searchsorted(edges, ends + first, side="right") % 2 == 1]

    found, in_frames = zip(*side_by_side(anchors_from, range(0, len(samples), _CHUNK)), strict=True)
    ordered, own = np.sort(np.concatenate(found)), np.concatenate(in_frames)
    repeated = ordered[1:][ordered[1:] == ordered[:-1]]
    return float(np.isin(own, repeated).mean()) if len(repeated) and len(own) else 0.0


def _run_length(samples: NDArray[Any], usable: Selection) -> int:
    """From the collision entropy of a sample, which a coarse ADC makes small.

    96 / H2 samples, within 8 to 4096, where H2 = -log2(sum p^2) over the frequencies p of the values. In PSK or a
    turned QAM, I nearly gives Q away; then H2 is half of that of the two together.
    """
    positions = usable.positions(np.arange(0, usable.total, usable.total // _PROBE | 1))
    counts = np.unique(samples[positions], return_counts=True)[1]
    bits = -math.log2(float(counts @ counts) / len(positions) ** 2)
    if len(counts) < len(positions) / 2:
        bits = min(bits, _WHOLE_SYMBOL_ROOM * _symbol_bits(samples, usable) / 2)
    return max(math.ceil(_RUN_BITS / max(bits, _RUN_BITS / _LONGEST)), _SHORTEST)


def _symbol_bits(samples: NDArray[Any], usable: Selection) -> float:
    """The collision entropy of two usable samples in a row, from an even rank; infinite where none collide."""
    ranks = 2 * np.arange(0, usable.total // 2, usable.total // _PROBE | 1)
    pairs = np.asarray(samples[usable.positions(np.add.outer(ranks, [0, 1]).ravel())], np.float64)
    counts = np.unique(pairs.view(np.complex128), return_counts=True)[1]
    collisions = float(counts @ (counts - 1))
    return -math.log2(collisions / len(ranks) / (len(ranks) - 1)) if collisions else math.inf


@kernel
def _anchors(words: Hashes, run: int, leaving: np.uint64, limit: np.uint64) -> tuple[Hashes, NDArray[np.int64]]:
    """The rolling hashes below `limit`, and where their runs end. A run that is mostly constant does not count."""
    hashes, ends = np.empty(len(words), np.uint64), np.empty(len(words), np.int64)
    multiplier, half = np.uint64(_MULTIPLIER), np.uint64(32)
    mixed = np.empty_like(words)
    for k in range(len(words)):
        word = (words[k] ^ words[k] >> half) * multiplier  # a float's low bits may all be zero
        word = (word ^ word >> half) * multiplier
        mixed[k] = word ^ word >> half
    rolling, count, changes = np.uint64(0), 0, 0
    for k in range(len(words)):
        rolling = rolling * multiplier + mixed[k]
        changes += k >= 2 and words[k] != words[k - 2]
        if k >= run:
            rolling -= mixed[k - run] * leaving
            changes -= words[k - run + 2] != words[k - run]
        if rolling < limit and k >= run - 1 and 5 * changes > run:
            hashes[count], ends[count] = rolling, k
            count += 1
    return hashes[:count].copy(), ends[:count].copy()
