"""The channels that codes are designed for. The bit is 0, so a positive LLR is right."""

from enum import StrEnum

import numpy as np
from scipy.optimize import brentq

from common.kernels.arrays import Doubles

_NOISE = np.linspace(-8, 8, 1601)
WEIGHTS = np.exp(-(_NOISE**2) / 2) / np.exp(-(_NOISE**2) / 2).sum()


class Channel(StrEnum):
    """Noise of deviation 1, and points that lie `distance` apart: two of them, or a lattice of alternating bits."""

    GAUSSIAN = "gaussian"
    LEVEL = "level"

    def llr(self, distance: float, noise: Doubles = _NOISE) -> Doubles:
        """By default at the noise values that `WEIGHTS` belongs to.

        In nats, of the shape of `noise`, for the distance d and the noise w:

            gaussian:  d (d / 2 + w)
            level:     ln(sum_(even j) exp(-(w + j d)^2 / 2) / sum_(odd j) exp(-(w + j d)^2 / 2))
        """
        if self is Channel.GAUSSIAN:
            return distance * (distance / 2 + noise)
        exponents = -((noise[:, None] + distance * np.arange(-12, 13)) ** 2) / 2
        even, odd = (np.logaddexp.reduce(exponents[:, first::2], axis=1) for first in (0, 1))
        return np.asarray(even - odd)

    def capacity(self, distance: float) -> float:
        """1 - E[log2(1 + exp(-L))] bits, for the LLR L."""
        return float(1 - WEIGHTS @ np.logaddexp(0, -self.llr(distance)) / np.log(2))

    def distance(self, capacity: float) -> float:
        least = 0.01 if self is Channel.GAUSSIAN else 0.9
        return float(brentq(lambda distance: self.capacity(distance) - capacity, least, 14))

    def sample(self, capacity: float, length: int, rng: np.random.Generator, typical: bool = False) -> Doubles:
        """LLRs of a plane. A `typical` plane has exactly the expected histogram, and so exactly that capacity."""
        noise = np.linspace(-8, 8, 1 << 13)
        shares = np.exp(-(noise**2) / 2) / np.exp(-(noise**2) / 2).sum()
        expected = np.diff(np.rint(np.cumsum(shares) * length).astype(int), prepend=0)
        counts = expected if typical else rng.multinomial(length, shares)
        return rng.permutation(np.repeat(self.llr(self.distance(capacity), noise), counts))
