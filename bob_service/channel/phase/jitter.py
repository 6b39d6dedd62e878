"""How much phase noise is left in a frame after the turn. It decides no length, only what a warning blames."""

import math

import numpy as np

from common.kernels.arrays import Doubles, Floats
from common.kernels.jit import float_kernel

FIGURES = 5
_GLANCE = 16  # a steady frame is read on only if the first of so many parts gives cause
_SUSPECT, _SURE = 2.0, 5.0  # standard errors
_BLOCK = 1 << 10
_SPIKE = np.float32(5)


def jitter_sums(received: Floats, sent: Floats, gain: complex, is_mirrored: bool, is_turned: bool) -> Doubles:
    """Sums that add up over frames. With p = gain x and the residual r = y - p, they are:

    sum -Re(r^2 conj(p)^2), which is the noise across p less that along it, with its scale and variance; and, where the
    phase was followed, the covariance of |r|^2 with |p|^2 and its scale. The second also sees missed jumps.
    """
    arguments = np.float32(gain.real), np.float32(gain.imag), np.float32(-1 if is_mirrored else 1)
    part = len(sent) if is_turned else len(sent) // (2 * _GLANCE) * 2
    sums = _sums(received[:part], sent[:part], *arguments)
    if part < len(sent) and sums[0] > _SUSPECT * math.sqrt(sums[1]):
        sums = _sums(received, sent, *arguments)
    across, variance, symbols, samples, power, square, noise, both = sums.tolist()
    share, symbols = samples / max(2 * symbols, 1), max(symbols, 1)
    growth = (both - noise * power / symbols, share * (square - power**2 / symbols)) if is_turned else (0.0, 0.0)
    return np.array([across, share**2 * square, variance, *growth])


def lost_share(sums: Doubles) -> float:
    """Of the signal's power, as far as chance does not explain it: 1 - exp(-s^2) for a Gaussian error of s radians."""
    across, scale, variance, growth, growth_scale = sums.tolist()
    doubt = _SURE * math.sqrt(variance)
    excess = growth / growth_scale if growth > doubt and growth_scale > 0 else 0.0
    return min(max(across / scale if across > doubt else 0.0, excess / (1 + excess)), 1.0)


@float_kernel
def _sums(received: Floats, sent: Floats, cosine: np.float32, sine: np.float32, sign: np.float32) -> Doubles:
    sums, zero, one = np.zeros(8), np.float32(0), np.float32(1)
    for start in range(0, len(sent), _BLOCK):
        y, x = received[start : start + _BLOCK], sent[start : start + _BLOCK]
        across = variance = symbols = samples = power = square = noise = both = zero
        for k in range(len(x) // 2):
            is_sent = (x[2 * k] != 0) | (x[2 * k + 1] != 0)
            has_i, has_q = one if is_sent & (y[2 * k] != 0) else zero, one if is_sent & (y[2 * k + 1] != 0) else zero
            present = max(has_i, has_q)
            i, q = present * x[2 * k], present * sign * x[2 * k + 1]
            p_i, p_q = cosine * i - sine * q, sine * i + cosine * q
            r_i = has_i * min(max(y[2 * k] - p_i, -_SPIKE), _SPIKE)
            r_q = has_q * min(max(y[2 * k + 1] - p_q, -_SPIKE), _SPIKE)
            along, aside = r_i * p_i + r_q * p_q, r_q * p_i - r_i * p_q
            term, signal, rest = aside * aside - along * along, p_i * p_i + p_q * p_q, r_i * r_i + r_q * r_q
            across, variance = across + term, variance + term * term
            symbols, samples = symbols + present, samples + has_i + has_q
            power, square, noise, both = power + signal, square + signal * signal, noise + rest, both + rest * signal
        block = (across, variance, symbols, samples, power, square, noise, both)
        for place in range(8):
            sums[place] += block[place]
    return sums
