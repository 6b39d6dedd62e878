"""The distribution of a site's I and of its Q: the plain moments, and the extremes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from common.kernels.arrays import Doubles
from common.kernels.cores import side_by_side
from common.kernels.jit import float_kernel
from common.signal.calm import GLITCH, block_powers
from common.signal.framed import Chunk, Framed

_PROBE = 1 << 19  # samples of each quadrature


@dataclass(frozen=True)
class Rail:
    """The lowest or the highest value, `reach` deviations from the mean.

    `repeats` more samples have that value, and `near` lie within 1 / reach deviations of it.
    """

    value: float
    reach: float
    repeats: int
    near: int


@dataclass(frozen=True)
class Shape:
    """One quadrature. `kurtosis` is the excess one, with clipped samples put back where a Gaussian's would be.

    In `tamed_kurtosis`, glitches cannot make up for light tails.
    """

    count: int
    mean: float
    deviation: float
    skew: float
    kurtosis: float
    tamed_kurtosis: float
    rails: tuple[Rail, ...]
    probe: Doubles

    @cached_property
    def ordered(self) -> Doubles:
        return np.sort(self.probe)

    @cached_property
    def inner_values(self) -> tuple[Doubles, NDArray[np.int64]]:
        """The values of the probe from the lowest up, but for the rails, and how often each comes."""
        low, high = [rail.value for rail in self.rails] or [0, 0]
        return _distinct(self.ordered[self.ordered.searchsorted(low, "right") : self.ordered.searchsorted(high)])

    @cached_property
    def step(self) -> float:
        """That of the grid which the samples lie on, or 0."""
        central = self.ordered[np.abs(self.ordered - self.mean) <= 1.5 * self.deviation]
        values = _distinct(central)[0]
        return float(np.median(np.diff(values))) if 1 < len(values) < 0.7 * len(central) else 0.0

    @property
    def variance(self) -> float:
        """Too large for a float counts as 0: unusable."""
        return square if math.isfinite(square := self.deviation * self.deviation) else 0.0


def _distinct(ordered: Doubles) -> tuple[Doubles, NDArray[np.int64]]:
    firsts = np.flatnonzero(np.concatenate([[True], ordered[1:] != ordered[:-1]])[: len(ordered)])
    return ordered[firsts], np.diff(firsts, append=len(ordered))


def shapes_of(framed: Framed) -> list[Shape]:
    """That of the even samples and that of the odd ones."""
    stride = framed.total // (2 * _PROBE) | 1

    def glance(chunk: Chunk) -> list[tuple[Doubles, float, float]]:
        return [(half[::stride].copy(), half.min(initial=np.inf), half.max(initial=-np.inf)) for half in chunk.halves()]

    def gauge_of(glances: Sequence[tuple[Doubles, float, float]]) -> _Gauge:
        probes, lows, highs = zip(*glances, strict=True)
        return _Gauge(np.concatenate(probes), float(min(lows)), float(max(highs)))

    gauges = side_by_side(gauge_of, zip(*framed.each_chunk(glance), strict=True))
    sums = np.sum(framed.each_chunk(lambda chunk: list(map(_Gauge.sums, gauges, chunk.halves()))), axis=0)
    return list(map(_Gauge.shape, gauges, sums, framed.counts))


def block_powers_of(framed: Framed, shapes: list[Shape]) -> Doubles:
    def tamed_powers(chunk: Chunk) -> Doubles:
        values = standardised(chunk, shapes)
        return block_powers(values.clip(-GLITCH, GLITCH, out=values))

    return np.asarray(np.sum(framed.each_chunk(tamed_powers), axis=0))


def standardised(chunk: Chunk, shapes: Sequence[Shape]) -> Doubles:
    """The framed samples in order, with I and Q each at zero mean and unit variance."""
    even, odd = shapes
    return chunk.standardised((even.mean, odd.mean), (even.deviation or 1.0, odd.deviation or 1.0))


class _Gauge:
    """Sums in a unit and about a centre that the probe gives, so that no digits are lost."""

    def __init__(self, probe: Doubles, low: float, high: float) -> None:
        self._probe, self._low, self._high = probe, low, high
        if len(probe):
            self._centre = float(np.partition(probe, len(probe) // 2)[len(probe) // 2])
            self._unit = max(high / 2 - low / 2, 1e-300)
            spread = float((probe / self._unit - self._centre / self._unit).std()) * self._unit
            self._tame = GLITCH * spread / self._unit
            self._edges = [rail - spread * (spread / (rail - self._centre or math.inf)) for rail in (low, high)]

    def sums(self, half: Doubles) -> Doubles:
        if not len(half):
            return np.zeros(12)
        return _tally(half, self._centre, 1 / self._unit, self._tame, self._low, self._high, *self._edges)

    def shape(self, sums: Doubles, count: int) -> Shape:
        if not count:
            return Shape(0, 0.0, 0.0, 0.0, 0.0, 0.0, (), self._probe)
        shift, second, skew, kurtosis = central_moments(sums[:4], count)
        mean, deviation = self._centre + shift * self._unit, math.sqrt(second) * self._unit
        rails = tuple(
            Rail(value, abs(value - mean) / (deviation or 1), int(on) - 1, max(int(within - on), 0))
            for value, on, within in zip((self._low, self._high), sums[4:6], sums[6:8], strict=True)
        )
        # Beyond c, a Gaussian's square averages c^2 + 2, and its fourth power c^4 + 4 c^2 + 4.
        unclipped = sum(rail.repeats * (4 * rail.reach**2 - 8) for rail in rails if rail.reach < GLITCH) / count
        tamed = central_moments(sums[8:], count)[3]
        return Shape(count, mean, deviation, skew, kurtosis + unclipped, tamed + unclipped, rails, self._probe)


def central_moments(power_sums: Doubles, count: int) -> tuple[float, float, float, float]:
    """The mean, the variance, the skew and the excess kurtosis, from the sums of the first four powers.

    With m_k = mean((x - mean)^k), the last three are m_2, m_3 / m_2^1.5 and m_4 / m_2^2 - 3.
    """
    mean, two, three, four = (power_sums / count).tolist()
    variance = two - mean**2
    if not variance > 1e-100:
        return mean, 0.0, 0.0, 0.0
    third = three - 3 * mean * two + 2 * mean**3
    fourth = four - 4 * mean * three + 6 * mean**2 * two - 3 * mean**4
    return mean, variance, third / variance**1.5, fourth / variance**2 - 3


@float_kernel
def _tally(
    values: Doubles, centre: float, gain: float, tame: float, low: float, high: float, low_edge: float, high_edge: float
) -> Doubles:
    one = two = three = four = tame_one = tame_two = tame_three = tame_four = 0.0
    on_low = on_high = near_low = near_high = 0
    for k in range(len(values)):
        value = values[k]
        z = (value - centre) * gain
        one, two, three, four = one + z, two + z * z, three + z * z * z, four + z * z * z * z
        z = min(max(z, -tame), tame)
        tame_one, tame_two, tame_three, tame_four = tame_one + z, tame_two + z * z, tame_three + z**3, tame_four + z**4
        on_low, on_high = on_low + (value == low), on_high + (value == high)
        near_low, near_high = near_low + (value <= low_edge), near_high + (value >= high_edge)
    counts = float(on_low), float(on_high), float(near_low), float(near_high)
    return np.array((one, two, three, four, *counts, tame_one, tame_two, tame_three, tame_four))
