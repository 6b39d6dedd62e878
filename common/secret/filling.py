"""Find samples that were never measured: gaps that a recorder filled with a constant, the last value or a line."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from common.coding.jit import float_kernel, kernel
from common.secret.framed import Doubles, Flags, Framed
from common.secret.shape import Shape

_SIGNIFICANT = 6.0  # standard errors
_PLAIN = 2.2  # times what chance gives; an ADC's widest code, or rounding towards zero, stays below it
_STRAIGHT = 3e-3  # deviations: a second difference below this is a straight line
_BEFORE, _AFTER = 74, 108  # where a sample's distant neighbours are; even, so that I stays I
_BLOCK = 16  # samples of one quadrature
_STILL = 1e-3  # of the quadrature's variance
_BELOW_VACUUM, _ITS_CHANCE = 0.1, 1e-5  # of the shot noise; and the share of the vacuum's blocks below that, with room


class Filling(NamedTuple):
    """Shares of the framed samples: those that are plainly filled in, and all that may be."""

    plain: float
    suspect: float

    @classmethod
    def beyond(cls, share: float, by_chance: float, samples: float) -> "Filling":
        excess = share - by_chance
        if not excess > _SIGNIFICANT * math.sqrt((share + by_chance) / max(samples, 1)):
            return cls(0.0, 0.0)
        return cls(excess if share > _PLAIN * by_chance else 0.0, excess)


def filling_of(framed: Framed, shapes: Sequence[Shape], shot_noise: Sequence[float]) -> Filling:
    """`shot_noise` is that of I and of Q at a receiver, and otherwise 0. The three signs overlap, so the largest counts."""
    width = _STRAIGHT * max(shape.deviation for shape in shapes)
    floors = [
        max(_STILL * shape.variance, _BELOW_VACUUM * unit) for shape, unit in zip(shapes, shot_noise, strict=True)
    ]
    lines, still = np.zeros((2, 4)), 0
    for chunk in framed.chunks():
        lines += [_straight_counts(chunk.values, chunk.flags, lag, width) for lag in (1, 2)]
        still += sum(map(_still_blocks, chunk.halves(), floors))
    signs = [
        Filling.beyond(near / max(of_near, 1), far / max(of_far, 1), min(of_near, of_far))
        for near, of_near, far, of_far in lines.tolist()
    ]
    counts = [np.sort(np.unique(shape.probe, return_counts=True)[1])[::-1] for shape in shapes]
    weights = np.divide(framed.counts, framed.total)
    signs.append(Filling(*(weights @ [_commonest_value(each) for each in counts]).tolist()))
    constant_by_chance = max(float(each[0] / each.sum()) for each in counts if len(each)) ** _BLOCK
    by_chance = 3 + (_ITS_CHANCE + 4 * constant_by_chance) * framed.total / _BLOCK
    # A gap also covers a part of the blocks at its ends.
    share = min(2 * _BLOCK * max(still - by_chance, 0) / framed.total, 1)
    signs.append(Filling(share, share))
    return Filling(max(sign.plain for sign in signs), max(sign.suspect for sign in signs))


def _commonest_value(counts: NDArray[np.int64]) -> Filling:
    """`counts` fall. On a grid, a Gaussian's commonest value follows from the second and the fourth."""
    if len(counts) < 4:
        return Filling(0.0, 0.0)
    total, expected = int(counts.sum()), counts[1] * (counts[1] / counts[3]) ** (1 / 3)
    return Filling.beyond(float(counts[0] / total), float(expected / total), total)


@kernel
def _straight_counts(values: Doubles, flags: Flags, lag: int, width: float) -> NDArray[np.int64]:
    """How many samples lie on the line between their neighbours, of how many; then the same for distant neighbours.

    Those share the grid and the power, and so show what chance gives.
    """
    counts = np.zeros(4, np.int64)
    for row, (before, after) in enumerate(((lag, lag), (_BEFORE + lag, _AFTER + lag))):
        middle, late = values[before:], values[before + after :]
        middle_flags, late_flags = flags[before:], flags[before + after :]
        straight = present = 0
        for k in range(len(late)):
            whole = flags[k] & middle_flags[k] & late_flags[k]
            straight += whole & (abs(values[k] - 2 * middle[k] + late[k]) <= width)
            present += whole
        counts[2 * row], counts[2 * row + 1] = straight, present
    return counts


@float_kernel
def _still_blocks(half: Doubles, floor: float) -> int:
    count = 0
    for start in range(0, len(half) - _BLOCK + 1, _BLOCK):
        block, total, squares = half[start : start + _BLOCK], 0.0, 0.0
        for k in range(_BLOCK):
            value = block[k] - block[0]
            total, squares = total + value, squares + value * value
        count += squares - total * total / _BLOCK < floor * (_BLOCK - 1)
    return count
