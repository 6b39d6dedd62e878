"""Follow the phase through a frame whose samples Bob knows at both sites, without flattering the channel.

The phase of each block of symbols comes from the pairs and from the blocks before it, and never from its own samples
or later ones. So the turned covariance is an unbiased estimate of the one that those phases truly leave, however
many degrees of freedom they have, and a wrong phase can only count as noise.
"""

import math
from dataclasses import dataclass

import numpy as np

from bob_service.channel.phase.fit import sharpness
from common.kernels.arrays import Floats, Phasors
from common.kernels.jit import float_kernel

_FINE_NATS, _COARSE_NATS = 3.0, 128.0  # what a block tells of its phase
_LEAST_FINE, _LEAST_COARSE, _LONGEST = 2, 128, 1 << 14  # symbols in a block
_WINDOWS = 9  # that fade over 2, 4, ... blocks
_MEMORY = 1 - 2.0**-12  # of the guesses' merits, from block to block
_JUMP_NATS, _FIRST_JUMP_NATS = 3.0, 10.0  # beyond the logarithm of the blocks from one jump to the next
_FADED = 1e-100  # as after a long gap; further on, a length's square underflows and a turn would scale
_OFF = 12.0  # squared standard errors


@dataclass(frozen=True)
class Expectation:
    """What the pairs say: received = correlation x factor x sent, where `sent` may first be mirrored.

    `doubt` is the variance of that phase. It is 0 where the phase must be followed from the start.
    """

    is_mirrored: bool
    factor: complex
    correlation: float
    quadratures: int
    doubt: float
    moves: bool

    @property
    def block(self) -> int:
        per_symbol = sharpness(self.correlation, self.quadratures) * self.correlation * self.quadratures + 1e-9
        nats, least = (_FINE_NATS, _LEAST_FINE) if self.moves else (_COARSE_NATS, _LEAST_COARSE)
        return min(max(round(nats / per_symbol), least), _LONGEST)


def foresee(received: Floats, sent: Floats, expected: Expectation) -> tuple[Phasors | None, float]:
    """The turn of each block beyond the expected one, or None if nothing belies that; and sum Re(y conj(turned x)).

    Both arrays alternate I and Q. A sample that is not in the frame is 0 in one of them.
    """
    sums = _block_products(received, sent, np.float32(-1 if expected.is_mirrored else 1), expected.block)
    sums *= expected.factor.conjugate()
    turns = np.ones(len(sums), complex)
    follows = _foresee(sums * sharpness(expected.correlation, expected.quadratures), expected.doubt, turns)
    return turns if follows else None, float(np.vdot(turns, sums).real)


@float_kernel
def _block_products(received: Floats, sent: Floats, sign: np.float32, block: int) -> Phasors:
    sums = np.empty(-(-len(sent) // (2 * block)), np.complex128)
    for index in range(len(sums)):
        y, x = received[2 * block * index : 2 * block * (index + 1)], sent[2 * block * index : 2 * block * (index + 1)]
        ii = qq = qi = iq = np.float32(0)
        for k in range(len(x) // 2):
            ii, qq = ii + y[2 * k] * x[2 * k], qq + y[2 * k + 1] * x[2 * k + 1]
            qi, iq = qi + y[2 * k + 1] * x[2 * k], iq + y[2 * k] * x[2 * k + 1]
        sums[index] = complex(ii + sign * qq, qi - sign * iq)
    return sums


@float_kernel
def _length(value: complex) -> float:
    return math.sqrt(value.real * value.real + value.imag * value.imag)


@float_kernel
def _split_gain(running: Phasors, start: int, cut: int, stop: int) -> float:
    """The log-likelihood of two phases, cut there, and so also of one where the cut is at an end."""
    return _length(running[cut] - running[start]) + _length(running[stop] - running[cut])


@float_kernel
def _foresee(sums: Phasors, doubt: float, turns: Phasors) -> bool:
    """turns[j] depends on sums[:j] alone. It is the guess that has done best of late.

    Guess 0 is the mean since the last jump, and the others are means that fade. Until a jump or an offset shows, the
    turn stays 1.
    """
    running, faded = np.zeros(len(sums) + 1, np.complex128), np.zeros(_WINDOWS + 1, np.complex128)
    guesses, merits = np.ones(_WINDOWS + 1, np.complex128), np.zeros(_WINDOWS + 1)
    start, jumps, best, follows = 0, 0, 0, doubt == 0
    for index in range(len(sums)):
        if follows:
            turns[index] = guesses[best]
        new, stop = sums[index], index + 1
        running[stop] = running[index] + new
        whole, gain, reach, width = _length(running[stop] - running[start]), 0.0, 0, 1
        while width < stop - start and not stop & (max(width >> 2, 1) - 1):  # long windows are tried less often
            split = _split_gain(running, start, stop - width, stop) - whole
            if split > gain:
                gain, reach = split, width
            width *= 2
        if gain > _JUMP_NATS and gain > (_JUMP_NATS if follows else _FIRST_JUMP_NATS) + math.log(stop / (jumps + 1)):
            likeliest, gain = start, 0.0
            for cut in range(max(stop - 2 * reach, start + 1), stop):
                split = _split_gain(running, start, cut, stop)
                if split > gain:
                    likeliest, gain = cut, split
            start, jumps, follows = likeliest, jumps + 1, True
        faded[0], fading, best = running[stop] - running[start], 1.0, 0
        for k in range(_WINDOWS + 1):
            if k:
                fading /= 2
                faded[k] = faded[k] * (1 - fading) + new
            merits[k] = merits[k] * _MEMORY + new.real * guesses[k].real + new.imag * guesses[k].imag
            length = _length(faded[k])
            if length > _FADED:
                guesses[k] = faded[k] * (1 / length)
            if merits[k] > merits[best]:
                best = k
        follows = follows or 2 * (1 - guesses[0].real) > _OFF * (doubt + 2 / (whole + 1e-9))
    return follows
