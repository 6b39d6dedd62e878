"""From Bob's prediction and the levels that he knows to the next level's LLRs. Units are quantizer cells.

`mean` is the expected value of Alice's symbol, and `known` holds its lowest bits. Their difference matters only
modulo the next level's period, so the demapper is a table.
"""

import math

import numpy as np
from numpy.typing import NDArray

from bob_service.channel.noise import Noise
from common.coding.decoder import to_steps
from common.kernels.arrays import Floats, Int16s
from common.kernels.jit import float_kernel, kernel
from common.schemes.multilevel import CELL_LIMIT

TABLE_SIZE = 1024
_LEAST_SPIKES = 1e-7  # no LLR is trusted beyond this
_BLOCK = 1 << 15


def llr_table(noise: Noise, level: int) -> Int16s:
    """Indexed by `phases`.

    LLR(d) = ln(p(d) / p(d - 2^level)), where d = mean - known and p is the noise's density wrapped round 2^(level + 1)
    cells. The result is in steps, of shape (TABLE_SIZE,).
    """
    masses = noise.masses(2 << level, TABLE_SIZE) + _LEAST_SPIKES / TABLE_SIZE
    return to_steps(np.log(masses / np.roll(masses, TABLE_SIZE // 2)))


@float_kernel
def phases(mean: Floats, known: Int16s, level: int) -> Int16s:
    """mean - known, modulo 2^(level + 1), in TABLE_SIZE parts."""
    out, gain = np.empty(len(mean), np.int16), np.float32(TABLE_SIZE / (2 << level))
    for k in range(len(mean)):
        out[k] = np.int32(np.floor((mean[k] - np.float32(known[k])) * gain)) & (TABLE_SIZE - 1)
    return out


@kernel
def look_up(table: Int16s, indices: Int16s) -> Int16s:
    out = np.empty(len(indices), np.int16)
    for k in range(len(indices)):
        out[k] = table[np.uint16(indices[k])]
    return out


@float_kernel
def nearest(mean: Floats, known: Int16s, level: int) -> Int16s:
    """The likeliest symbols whose lowest `level` bits are the known ones.

    known + 2^level round((mean - known) / 2^level).
    """
    out, period = np.zeros(len(known), np.int16), np.float32(1 << level)
    for k in range(len(mean)):
        centre = min(max(mean[k], np.float32(-CELL_LIMIT)), np.float32(CELL_LIMIT))
        turns = np.floor((centre - np.float32(known[k])) / period + np.float32(0.5))
        out[k] = known[k] + np.int32(turns * period)
    return out


def measured_information(alice: Floats | Int16s, mean: Floats, reach: float, rounding: float) -> float:
    """Gaussian mutual information, averaged over blocks, without the samples that miss by more than `reach`.

    `rounding` is the variance that quantizing has added to Alice's values.

    A block of n samples x, with the prediction y, gives in bits a sample

        (ln((var(x) - rounding) / (var(x) - cov(x, y)^2 / var(y) - rounding)) - 1/n) / (2 ln 2)

    where 1/n takes off the bias of the fit. `alice` and `mean` have one shape, (samples,), and one unit.
    """
    blocks = max(len(mean) // _BLOCK, 1)
    count, x, y, miss, xx, yy, missmiss = _sums(alice, mean, np.float32(reach), blocks).T
    count = np.maximum(count, 1)
    xx, yy, missmiss = (
        np.maximum(b / count - (a / count) ** 2, 1e-12) for a, b in ((x, xx), (y, yy), (miss, missmiss))
    )
    left = missmiss - ((xx - yy - missmiss) / 2) ** 2 / yy
    ratio = np.maximum(xx - rounding, 1e-12) / np.maximum(left - rounding, 1e-9 * xx)
    return float(np.clip(np.mean(np.log(ratio) - 1 / count) / (2 * math.log(2)), 0, 32))


@float_kernel
def _sums(alice: Floats | Int16s, mean: Floats, reach: np.float32, blocks: int) -> NDArray[np.float64]:
    sums = np.zeros((blocks, 7))
    for start in range(0, len(mean), 1024):
        xs, ys = alice[start : start + 1024], mean[start : start + 1024]
        count = sx = sy = sm = xx = yy = mm = np.float32(0)
        for k in range(len(ys)):
            inside = np.float32(1) if abs(np.float32(xs[k]) - ys[k]) < reach else np.float32(0)
            x, y = np.float32(xs[k]) * inside, ys[k] * inside
            count, sx, sy, sm = count + inside, sx + x, sy + y, sm + (x - y)
            xx, yy, mm = xx + x * x, yy + y * y, mm + (x - y) * (x - y)
        row = (count, sx, sy, sm, xx, yy, mm)
        for column in range(7):
            sums[start * blocks // len(mean), column] += row[column]
    return sums
