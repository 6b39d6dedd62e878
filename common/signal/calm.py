"""Values that are calmer than a Gaussian's: what is left when loud samples, or loud blocks of them, are taken out."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from common.kernels.arrays import Doubles
from common.kernels.jit import float_kernel

BLOCKS = 16, 64, 256, 1024, 4096  # samples
GLITCH = 6.0  # deviations: values are cut off here, or a few large ones would make up for many that are missing
_FEWEST_BLOCKS = 32
_PER_DEFICIT = 2.5  # deviations of a block's power: a cut shifts it by up to 1.25, and the blocks may be others
CHARGED, _BEYOND_DOUBT = 3, 6  # standard errors


class Calm(NamedTuple):
    """Shares of the variance that a cut may have hidden: as far as is charged, and as far as is beyond doubt."""

    charged: float
    certain: float


def calm_of(kurtosis: float, samples: int, powers: Doubles) -> Calm:
    """From the excess kurtosis, and the sum of `block_powers`. Each sign has a size and a standard error.

        of the excess kurtosis k:   -k / 2, with the error sqrt(6 / samples)
        of B blocks of L samples:   w d, with the error w sqrt((2 + 12/L) / B)

    w = 2.5 sqrt(2/L), and d = 1 - (L/2) var(P) / mean(P)^2 for the blocks' powers P. The result is the largest size
    less 3 errors, and less 6, and at least 0. `powers` has the shape (len(BLOCKS), 3).
    """
    signs = [(-kurtosis / 2, kurtosis_error(samples)), *map(_block_sign, BLOCKS, powers.tolist())]
    charged, certain = (max(0, *(size - width * error for size, error in signs)) for width in (CHARGED, _BEYOND_DOUBT))
    return Calm(charged, certain)


def block_scores(powers: Doubles) -> list[float]:
    """For each size of block, its sign in standard errors; 0 where the blocks are too few."""
    return [size / error for size, error in map(_block_sign, BLOCKS, powers.tolist())]


def kurtosis_error(samples: int) -> float:
    return math.sqrt(6 / samples)


def block_error(size: int, blocks: float) -> float:
    return _PER_DEFICIT * math.sqrt(2 / size * (2 + 12 / size) / blocks)


def _block_sign(size: int, sums: list[float]) -> tuple[float, float]:
    blocks, total, squares = sums
    if blocks < _FEWEST_BLOCKS or not total > 0:
        return 0.0, 1.0
    # A Gaussian block's power has a relative variance of 2 / size.
    deficit = 1 - (squares * blocks / total**2 - 1) * blocks / (blocks - 1) * size / 2
    return _PER_DEFICIT * math.sqrt(2 / size) * deficit, block_error(size, blocks)


@float_kernel
def block_powers(centred: NDArray[Any]) -> Doubles:
    """For each size of block: how many there are, the sum of their powers, and that of the powers' squares."""
    sums, running = np.zeros((len(BLOCKS), 3)), np.zeros(len(BLOCKS))
    for stop in range(BLOCKS[0], len(centred) + 1, BLOCKS[0]):
        block, power = centred[stop - BLOCKS[0] : stop], 0.0
        for k in range(BLOCKS[0]):
            power += block[k] * block[k]
        for row, size in enumerate(BLOCKS):
            running[row] += power
            if stop & size - 1:
                break
            power, running[row] = running[row], 0
            sums[row, 0], sums[row, 1], sums[row, 2] = sums[row, 0] + 1, sums[row, 1] + power, sums[row, 2] + power**2
    return sums
