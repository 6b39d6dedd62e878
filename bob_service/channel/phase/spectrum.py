"""Whether the pairs' phase moves, and how fast: from the spectrum of their products.

The pairs lie at random places, so that spectrum has a flat floor and no aliases.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from common.kernels.arrays import Doubles, Phasors, Positions

SURE = 14.0  # nats, beyond those that a search has spent
_FEWEST_BINS, _BINS_IF_STEADY, _MOST_BINS = 1 << 6, 1 << 13, 1 << 19
_WIDEST = 1 << 21  # symbols that the search over all frequencies looks at
_COARSE_CELLS, _FINE_STEPS = 256, 64


@dataclass(frozen=True, eq=False)
class Products:
    """z = y conj(x) for the disclosed symbols, at `places` among the `size` symbols of the batch."""

    places: Positions
    values: Phasors
    size: int

    @cached_property
    def floor(self) -> float:
        """The mean of |sum z|^2 where nothing is correlated."""
        return float(np.vdot(self.values, self.values).real) + 1e-300

    @property
    def steady_power(self) -> float:
        """|sum z|^2 over the floor: nats in favour of a fixed phase."""
        return float(abs(self.values.sum()) ** 2 / self.floor)

    def slowed(self, frequency: float) -> "Products":
        return Products(self.places, self.values * np.exp(-1j * frequency * self.places), self.size)

    def summed(self, cells: Positions, count: int) -> Phasors:
        return np.bincount(cells, self.values.real, count) + 1j * np.bincount(cells, self.values.imag, count)

    def binned(self, count: int) -> Phasors:
        return self.summed(self.places * count // self.size, count)


@dataclass(frozen=True)
class Band:
    """Where the spectrum stands out most, the fixed phase apart. Frequencies are in radians a symbol."""

    nats: float
    centre: float
    peak: float  # of the whole spectrum
    power: float  # beyond the floor, with the fixed phase's, in floors


def strongest_band(products: Products) -> Band:
    """A band of w bins whose mean is r floors scores w (r - 1 - ln r) - ln(bins) nats."""
    most = _BINS_IF_STEADY if products.steady_power > len(products.places) / 20 + SURE else _MOST_BINS
    bins = 1 << min(max(2 * len(products.places), _FEWEST_BINS), most, products.size).bit_length() - 1
    moving = Products(products.places, products.values - products.values.mean(), products.size)
    powers = np.abs(np.fft.fft(moving.binned(bins))) ** 2 / moving.floor
    best, sums, width = (-math.inf, 0, 2), powers, 2
    while width <= bins // 4:
        overlapping = sums + np.roll(sums, -1)
        place = int(overlapping.argmax())
        mean = max(float(overlapping[place]) / width, 1)
        best = max(best, (width * (mean - 1 - math.log(mean)) - math.log(bins), place * width // 2, width))
        sums, width = overlapping[::2], 2 * width
    nats, low, width = best
    around = np.arange(low - min(width, bins // 4), low + width + min(width, bins // 4))
    excess: Doubles = (powers[around % bins] - 1) * moving.floor / products.floor
    centre = float(np.clip(around @ excess / max(excess.sum(), 1e-9), low, low + width))
    peak = int(powers.argmax()) if powers.max() > products.steady_power else 0
    signed = (2 * math.pi * ((each + bins / 2) % bins - bins / 2) / products.size for each in (centre, peak))
    return Band(nats, next(signed), next(signed), float(excess.sum()) + products.steady_power)


def far_frequency(products: Products) -> float | None:
    """A line anywhere up to half the symbol rate, to within the bins that `strongest_band` has."""
    length = 1 << (min(products.size, _WIDEST) - 1).bit_length()
    start = int(products.places[len(products.places) // 2]) - length // 2 if products.size > length else 0
    inside = (products.places >= start) & (products.places < start + length)
    dense = np.zeros(length, np.complex64)
    dense[products.places[inside] - start] = products.values[inside]
    powers = np.abs(np.fft.fft(dense)) ** 2 / (np.vdot(dense, dense).real + 1e-30)
    place = int(powers.argmax())
    return 2 * math.pi * (place / length - (2 * place > length)) if powers[place] > SURE + math.log(length) else None


def sharpened(products: Products, frequency: float) -> float:
    """Where |sum z exp(-i w k)| is largest, within a bin of `frequency`."""
    cells, times = products.slowed(frequency).binned(_COARSE_CELLS), (np.arange(_COARSE_CELLS) + 0.5) / _COARSE_CELLS
    turns = 0.0
    for reach in (1, 2 / _FINE_STEPS):
        tried = turns + np.linspace(-reach, reach, _FINE_STEPS + 1)
        turns = float(tried[np.abs(np.exp(-2j * math.pi * tried[:, None] * times) @ cells).argmax()])
    return frequency + 2 * math.pi * turns / products.size
