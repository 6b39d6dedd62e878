"""Find samples that were never measured: gaps that a recorder filled with a constant, the last value or a line."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from common.kernels.arrays import Doubles, Flags
from common.kernels.jit import float_kernel
from common.signal.framed import Chunk, Framed
from common.signal.shape import Shape

_SIGNIFICANT = 6.0  # standard errors
_PLAIN = 2.2  # times what chance gives; an ADC's widest code, or rounding towards zero, stays below it
_STRAIGHT = 3e-3  # deviations: a second difference below this is a straight line
_FREQUENCY, _WINDOW = 5.0, 1.5  # in deviations of the vacuum; the window keeps the tails' edges out
_BY_VACUUM = 3e-4  # what the vacuum leaves of that frequency
_PLAIN_HEIGHT = 0.01  # uneven codes stay below it, also where rescaling has hidden their grid
_UNEVEN = 0.4  # steps, by which an ADC's codes may be out of place, with room
_DRIFT = 1.5  # the ratio by which a gain may have varied
_SHARPEST = 20.0  # deviations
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
    """`shot_noise` is that of I and of Q at a receiver, and otherwise 0. Signs overlap, so the largest counts."""
    gain = 1 / (max(shape.deviation for shape in shapes) or 1)
    # A shot noise above the whole variance is the calibration's fault, and is named as such.
    vacua = [min(unit, shape.variance) for shape, unit in zip(shapes, shot_noise, strict=True)]
    floors = [max(_STILL * shape.variance, _BELOW_VACUUM * vacuum) for shape, vacuum in zip(shapes, vacua, strict=True)]

    def scan(chunk: Chunk) -> tuple[list[Doubles], int, float]:
        bends = [_bends(chunk.values, chunk.flags, lag, gain) for lag in (1, 2)]
        return bends, sum(map(_still_blocks, chunk.halves(), floors)), _least_square(chunk.values, chunk.flags, gain)

    lines, stills, squares = zip(*framed.each_chunk(scan), strict=True)
    still, around_origin = sum(stills), min(squares)
    signs = [_straight_lines(near, far) for near, far in np.sum(lines, axis=0)]
    weights = np.divide(framed.counts, framed.total)
    signs.append(Filling(*(weights @ [_commonest_value(shape, around_origin) for shape in shapes]).tolist()))
    signs.append(Filling(*(weights @ list(map(_sharper_than_vacuum, shapes, vacua))).tolist()))
    counts = [shape.inner_values[1] for shape in shapes]
    constant_by_chance = max((float(each.max() / each.sum()) for each in counts if len(each)), default=0.5) ** _BLOCK
    by_chance = 3 + (_ITS_CHANCE + 4 * constant_by_chance) * framed.total / _BLOCK
    # A gap also covers a part of the blocks at its ends.
    share = min(2 * _BLOCK * max(still - by_chance, 0) / framed.total, 1)
    signs.append(Filling(share, share))
    return Filling(max(sign.plain for sign in signs), max(sign.suspect for sign in signs))


def _straight_lines(near: Doubles, far: Doubles) -> Filling:
    """Distant neighbours share the grid and the power, and so show what chance gives. A smooth signal gives more."""
    if not min(near[0], far[0], near[2]):
        return Filling(0.0, 0.0)
    smoothness = max(math.sqrt(far[2] / far[0] / (near[2] / near[0])), 1)
    return Filling.beyond(near[1] / near[0], smoothness * far[1] / far[0], min(near[0], far[0]))


def _sharper_than_vacuum(shape: Shape, vacuum: float) -> Filling:
    """The vacuum's noise smooths the density of all that was measured, so its characteristic function dies away.

    The sign is |mean(exp(5 i u) exp(-(u / 1.5)^2 / 2))|, for the centred samples u in deviations of the vacuum.
    """
    if not vacuum:
        return Filling(0.0, 0.0)
    values, step = (shape.probe - shape.mean) / math.sqrt(vacuum), shape.step / math.sqrt(vacuum)
    within = values.clip(-8 * _WINDOW, 8 * _WINDOW).astype(np.float32)  # whose sines are ten times quicker
    weights = np.exp(-((within / _WINDOW) ** 2) / 2)
    height = math.hypot(*((weights * wave(_FREQUENCY * within)).mean() for wave in (np.cos, np.sin)))
    error = math.sqrt(np.square(weights).mean() / len(weights) / 2)
    if height < _BY_VACUUM + _UNEVEN * _FREQUENCY * step**1.5 + _SIGNIFICANT * error:
        return Filling(0.0, 0.0)
    return Filling(height if height > _PLAIN_HEIGHT else 0.0, 2 * height)


def _commonest_value(shape: Shape, around_origin: float) -> Filling:
    """A grid's curvature and an ADC's uneven codes show in the next commonest values too; a filler does not.

    Once a grid has been rescaled or turned, only its 0 is still common, and it has the share of the gap around it.
    `around_origin` is the square of that gap in the plane of I and Q, in variances.
    """
    values, counts = shape.inner_values
    if len(counts) < 10:
        return Filling(0.0, 0.0)
    top, shares = int(counts.argmax()), np.sort(counts)[::-1][:10] / counts.sum()
    expected = shares[3] + 2 * (shares[3] - shares[9])
    gap = np.ptp(values[max(top - 1, 0) : top + 2]) / 2 / shape.deviation
    of_gap = max(gap / math.sqrt(2 * math.pi), around_origin / (2 * math.pi) * (values[top] == 0))
    if expected < of_gap / 2:
        expected = _DRIFT * of_gap
    return Filling.beyond(float(shares[0]), float(expected), int(counts.sum()))


@float_kernel
def _least_square(values: Doubles, flags: Flags, gain: float) -> float:
    least = 1.0
    for k in range(len(values) // 2):
        square = (values[2 * k] * gain) ** 2 + (values[2 * k + 1] * gain) ** 2
        if square < least and flags[2 * k] and flags[2 * k + 1] and square > 0:  # the rarest condition first
            least = square
    return least


@float_kernel
def _bends(values: Doubles, flags: Flags, lag: int, gain: float) -> Doubles:
    """Of the second differences: how many, how many are straight, and their summed squares; near, and then far."""
    sums = np.zeros((2, 3))
    for row, (before, after) in enumerate(((lag, lag), (_BEFORE + lag, _AFTER + lag))):
        middle, late = values[before:], values[before + after :]
        middle_flags, late_flags = flags[before:], flags[before + after :]
        present = straight = squares = 0.0
        for k in range(len(late)):
            weight = 1.0 * (flags[k] & middle_flags[k] & late_flags[k])
            bend = min(abs((values[k] - middle[k]) + (late[k] - middle[k])) * gain, _SHARPEST)
            present += weight
            straight += weight * (bend <= _STRAIGHT)
            squares += weight * bend * bend
        sums[row, 0], sums[row, 1], sums[row, 2] = present, straight, squares
    return sums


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
