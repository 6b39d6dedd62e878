"""Whether a homodyne receiver's choices of I and Q look like the tosses of a fair coin."""

import math
from enum import IntEnum

import numpy as np
from numpy.typing import NDArray

from common.kernels.arrays import Doubles, Floats
from common.kernels.cores import side_by_side
from common.model.selection import Selection
from common.signal.conditioning import Scaling
from common.signal.echo import cyclic_correlation
from common.signal.framed import Chunk, Framed

MOST_SHARE = 0.55  # of one basis
_PIECE, _SHORTEST_PIECE = 1 << 22, 1 << 14
_WINDOWS = 1 << 8, 1 << 11, 1 << 14, 1 << 18, _PIECE
_SIGNIFICANT = 7.5  # standard errors: one chance in 10^13
_SPIKE = 5.0  # deviations
_REGISTER_BITS, _LONGEST_REGISTER = 512, 64  # random bits need a register of half their number


class Fault(IntEnum):
    NONE = 0
    UNBALANCED = 1
    PATTERNED = 2


def fault_of(bases: NDArray[np.uint8], usable: Selection) -> Fault:
    """`bases` has 0 or 1 for each sample, and only the usable ones count."""
    pieces = [(start, min(start + _PIECE, usable.size)) for start in range(0, usable.size, _PIECE)]
    ones = sum(int(np.count_nonzero(bases[start:stop][usable.flags(start, stop)])) for start, stop in pieces)
    share = ones / max(usable.total, 1)
    if max(share, 1 - share) > MOST_SHARE:
        return Fault.UNBALANCED

    def has_pattern(piece: tuple[int, int]) -> bool:
        flags, own = usable.flags(*piece), bases[piece[0] : piece[1]]
        signs = np.zeros(max(1 << (len(own) - 1).bit_length(), _SHORTEST_PIECE), np.float32)
        signs[: len(own)] = (own - np.float32(share)) * flags / math.sqrt(share * (1 - share))
        return _has_line(signs) or _has_echo(signs) or _is_from_register(own, np.flatnonzero(flags))

    return Fault.PATTERNED if any(side_by_side(has_pattern, pieces)) else Fault.NONE


def bits_told_by(bases: NDArray[np.uint8], framed: Framed, scaling: Scaling) -> float:
    """What the public bases tell of a sample, where its mean or variance follows them; 0 unless clearly more.

    (ln V - mean ln V_b) / (2 ln 2), for the variance V of all samples and V_b of those with each basis.
    """

    def sums_in(chunk: Chunk) -> Doubles:
        places = chunk.start + np.flatnonzero(chunk.flags)
        own, values = bases[places], scaling.at(places, chunk.values[chunk.flags]).clip(-_SPIKE, _SPIKE)
        return np.array([np.bincount(own, values**power, minlength=2) for power in range(3)])

    def log_variance(count: float, total: float, squares: float) -> float:
        return count * math.log(max(squares / count - (total / count) ** 2, 1e-300)) if count else 0.0

    sums = np.sum(framed.each_chunk(sums_in), axis=0)
    chi_squared = log_variance(*sums.sum(axis=1)) - sum(log_variance(*each) for each in sums.T)
    return chi_squared / framed.total / math.log(4) if chi_squared > _SIGNIFICANT**2 else 0.0


def _has_line(signs: Floats) -> bool:
    """A bias that is steady or periodic, in a short stretch or a long one."""
    for length in {min(window, len(signs)) for window in _WINDOWS}:
        windows = signs.reshape(-1, length)
        peaks = np.abs(np.fft.rfft(windows, norm="ortho")).max(axis=1)
        if (peaks > _SIGNIFICANT * np.sqrt((windows**2).mean(axis=1))).any():
            return True
    return False


def _has_echo(signs: Floats) -> bool:
    """A correlation at any lag, as of a sequence that loops. At half the length, each product comes twice."""
    products = np.abs(cyclic_correlation(signs)[: len(signs) // 2 + 1])
    products[-1] /= math.sqrt(2)
    present = np.count_nonzero(signs)
    return bool(present and products[1:].max() > _SIGNIFICANT * products[0] / math.sqrt(present))


def _is_from_register(bases: NDArray[np.uint8], usable: NDArray[np.intp]) -> bool:
    """A linear feedback shift register, as in a pattern generator. It may run through excluded samples or pause."""
    if len(usable) < _REGISTER_BITS:
        return False
    paused, running = bases[usable[:_REGISTER_BITS]], bases[usable[0] :][:_REGISTER_BITS]
    # Excluded samples may all have one basis, and so a short register, if there is hardly anything else.
    is_telling = np.count_nonzero(usable[:_REGISTER_BITS] < usable[0] + _REGISTER_BITS) > _REGISTER_BITS // 4
    runs = (paused, running) if is_telling else (paused,)
    return any(linear_complexity(run.tolist()) <= _LONGEST_REGISTER for run in runs)


def linear_complexity(sequence: list[int]) -> int:
    """The length of the shortest register that gives these bits, by Berlekamp and Massey. Polynomials are integers."""
    taps, earlier, length, latest = 1, 1, 0, 0
    for count, bit in enumerate(sequence):
        latest, earlier = latest << 1 | bit, earlier << 1
        if (taps & latest).bit_count() & 1:
            corrected = taps ^ earlier
            if 2 * length <= count:
                earlier, length = taps, count + 1 - length
            taps = corrected
    return length
