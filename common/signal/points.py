"""A declared constellation's points, and what a receiver sees of them through Gaussian noise."""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from common.kernels.arrays import Doubles
from common.model.modulation import Declaration

Complexes = NDArray[np.complex128]

_RAREST = 1e-18  # a rarer point is never drawn, and is left out
GRID_STEP, _GRID_REACH = 1 / 3, 8.0  # in deviations of the noise
_EDGES = np.arange(1.5, 6.1, 0.25)  # deviations
_STEEPEST = 30.0


@dataclass(frozen=True, eq=False)
class Points:
    """I + iQ, with a variance of 1 in each, from the outermost to the innermost.

    They come in orbits of `symmetry` points, each turned by 2 pi / symmetry from the one before. `step` is the least
    distance between two.
    """

    values: Complexes
    probabilities: Doubles
    symmetry: int
    step: float
    is_psk: bool

    @property
    def radial_kurtosis(self) -> float:
        """E|z|^4 / (E|z|^2)^2 - 2, which is 0 for a Gaussian, and the same under any phase."""
        return float(self.probabilities @ np.abs(self.values) ** 4) / 4 - 2


@lru_cache(maxsize=64)
def points_of(declaration: Declaration) -> Points:
    if declaration.is_psk:
        order = declaration.order
        values = np.asarray(math.sqrt(2) * np.exp(2j * np.pi * (np.arange(order) + 0.5) / order), np.complex128)
        return Points(values, np.full(order, 1 / order), order, abs(values[1] - values[0]), is_psk=True)
    levels = np.arange(1, math.isqrt(declaration.order), 2)
    quadrant, powers = np.add.outer(levels, 1j * levels).ravel(), np.add.outer(levels**2, levels**2).ravel()
    weights = np.exp(-declaration.shaping * (powers - 2))
    kept = [place for place in np.argsort(-powers, kind="stable") if weights[place] >= _RAREST * 4 * weights.sum()]
    weights = weights[kept] / weights[kept].sum()
    deviation = math.sqrt(weights @ powers[kept] / 2)
    values = np.asarray(np.outer(quadrant[kept], [1, 1j, -1, -1j]).ravel() / deviation, np.complex128)
    return Points(values, np.repeat(weights / 4, 4), 4, 2 / deviation, is_psk=False)


@lru_cache(maxsize=4096)
def received_divergence(points: Points, snr: float) -> float:
    """Bits by which a received symbol's entropy is below that of a Gaussian with its variance.

    So the mutual information of a symbol is log2(1 + snr) less this. It is the sum of p log2(p / g) over a grid, for
    the received density p and that Gaussian's g.
    """
    grid, density = received_density(points.values, points.probabilities, snr)
    ratio = np.log(density) + np.add.outer(grid**2, grid**2) / (2 + 2 * snr) + math.log1p(snr)
    nats = float((density * ratio).sum()) * GRID_STEP**2 / math.tau
    return min(max(nats, 0.0), math.log1p(snr)) / math.log(2)


def received_density(values: Complexes, probabilities: Doubles, snr: float) -> tuple[Doubles, Doubles]:
    """A grid in deviations of the noise, and 2 pi times the density on it, with a row for each I."""
    centres = math.sqrt(snr) * values
    reach = min(float(np.abs(centres).max()) + _GRID_REACH, _GRID_REACH * math.sqrt(1 + snr))
    grid = np.arange(-reach, reach, GRID_STEP)
    along_i, along_q = (np.exp(-(np.subtract.outer(grid, part) ** 2) / 2) for part in (centres.real, centres.imag))
    return grid, (along_i * probabilities) @ along_q.T + 1e-300


def tail_steepness(points: Points, signal_share: float, samples: int) -> float:
    """How many times as fast as a Gaussian's the tail of a received quadrature may fall, under any phase.

    That is the largest ratio of ln(P(x > c - 1 / c) / P(x > c)) to a Gaussian's, where so many samples still reach c.
    """
    from scipy.special import ndtr  # slow to load

    phases, ends = np.linspace(0, math.tau / points.symmetry, 9), np.stack([_EDGES - 1 / _EDGES, _EDGES])
    centres = math.sqrt(signal_share) * np.outer(np.exp(1j * phases), points.values).real
    beyond = ndtr((centres - ends[:, :, None, None]) / math.sqrt(1 - signal_share)) @ points.probabilities + 1e-300
    ratios = np.log(beyond[0] / beyond[1]) / np.log(ndtr(-ends[0]) / ndtr(-ends[1]))[:, None]
    return min(float(ratios.max(where=beyond[0] * samples > 1, initial=1)), _STEEPEST)
