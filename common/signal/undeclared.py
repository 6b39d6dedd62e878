"""What a constellation that no calibration declares takes from the receiver's entropy, unseen by her histogram.

Off its axes, her I and Q depend on each other. Under a moving phase, each also depends on its place in the batch.
"""

import math

import numpy as np

from common.kernels.arrays import Doubles, Positions
from common.signal.framed import Framed
from common.signal.points import GRID_STEP, Complexes, received_density

_PROBE = 1 << 14  # symbols
_SPIKE = 5.0  # deviations
_HIGHEST_SNR = 128.0  # for which the density is computed


def probed_places(framed: Framed) -> Positions:
    """Of some symbols in the frames. They have no period."""
    firsts, stops = np.array([[framed.undisclosed.rank(edge) for edge in span] for span in framed.spans]).T
    ends = np.cumsum(stops - firsts)
    drawn = np.sort(np.random.default_rng(0).integers(ends[-1], size=_PROBE))
    return framed.undisclosed.positions(drawn + (stops - ends)[ends.searchsorted(drawn, side="right")]) // 2


def unseen_bits(symbols: Complexes, snr: float, phase_moves: bool) -> float:
    """For one sample: (h(I) + h(Q) - h(I, Q)) / 2, of these standardised symbols in Gaussian noise.

    Under a fixed phase they must stand in the receiver's axes. Under a moving one, a Gaussian's entropy takes the place
    of h(I) and of h(Q). Beyond the highest SNR, all further information counts as unseen.
    """
    values = symbols.view(np.float64).clip(-_SPIKE, _SPIKE).view(np.complex128)
    values = values - values.mean()
    values /= math.sqrt(float(np.mean(np.abs(values) ** 2)) / 2) or 1
    within = min(snr, _HIGHEST_SNR)
    _, density = received_density(values, np.full(len(values), 1 / len(values)), within)
    shares = density / density.sum()
    gaussian = math.log2(math.tau * math.e * (1 + within) / GRID_STEP**2)
    apart = gaussian if phase_moves else _entropy(shares.sum(axis=0)) + _entropy(shares.sum(axis=1))
    return (max(apart - _entropy(shares), 0) + math.log2((1 + snr) / (1 + within))) / 2


def _entropy(shares: Doubles) -> float:
    return float(-(shares * np.log2(shares)).sum())
