"""The distribution of a site's I and of its Q: the plain moments, and what has happened to the tails."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from common.coding.jit import float_kernel
from common.protocol.selection import Selection
from common.secret.calm import block_powers
from common.secret.framed import Chunk, Doubles, Framed

_PROBE = 1 << 19  # samples of each quadrature
_BY_CHANCE = 25  # samples at the edge of a whole tail; more come once in 10^5 batches, and cost next to nothing
_BEHIND_RAIL = 1.9  # samples near a rail for each one on it, if the tail was whole: e - 1, with room


@dataclass(frozen=True)
class Rail:
    """The lowest or the highest value, `reach` deviations from the mean.

    `repeats` more samples have that value, and `near` lie within 1 / reach deviations of it. A Gaussian tail falls by
    a factor of e over that distance, so they tell how much lay beyond.
    """

    value: float
    reach: float
    repeats: int
    near: int

    @property
    def missing(self) -> float:
        """How many samples are cut off, or clipped and then smoothed."""
        unexplained = self.near - _BEHIND_RAIL * self.repeats - _BY_CHANCE - 6 * math.sqrt(self.repeats * 5)
        return max(unexplained, 0) / (math.e - 1)


@dataclass(frozen=True)
class Shape:
    """One quadrature. `kurtosis` is the excess one, with clipped samples put back where a Gaussian's would be."""

    count: int
    mean: float
    deviation: float
    skew: float
    kurtosis: float
    rails: tuple[Rail, ...]
    probe: Doubles

    @property
    def inner_probe(self) -> Doubles:
        """Without the samples on a rail."""
        return self.probe[~np.isin(self.probe, [rail.value for rail in self.rails])]

    @property
    def variance(self) -> float:
        """Too large for a float counts as 0: unusable."""
        return square if math.isfinite(square := self.deviation * self.deviation) else 0.0


def shapes_of(framed: Framed) -> list[Shape]:
    """That of the even samples and that of the odd ones."""
    stride = framed.total // (2 * _PROBE) | 1
    probes: tuple[list[Doubles], ...] = [np.zeros(0)], [np.zeros(0)]
    lows, highs = [math.inf] * 2, [-math.inf] * 2
    for chunk in framed.chunks():
        for parity, half in enumerate(chunk.halves()):
            probes[parity].append(half[::stride].copy())
            lows[parity], highs[parity] = half.min(initial=lows[parity]), half.max(initial=highs[parity])
    gauges = [_Gauge(np.concatenate(probes[parity]), float(lows[parity]), float(highs[parity])) for parity in (0, 1)]
    for chunk in framed.chunks():
        for gauge, half in zip(gauges, chunk.halves(), strict=True):
            gauge.add(half)
    return [gauge.shape(count) for gauge, count in zip(gauges, framed.counts, strict=True)]


def block_powers_of(framed: Framed, shapes: list[Shape]) -> Doubles:
    return np.asarray(np.sum([block_powers(standardised(chunk, shapes)) for chunk in framed.chunks()], axis=0))


def standardised(chunk: Chunk, shapes: Sequence[Shape]) -> Doubles:
    """The framed samples in order, with I and Q each at zero mean and unit variance."""
    values = np.empty_like(chunk.values)
    for parity, shape in enumerate(shapes):
        values[parity::2] = chunk.values[parity::2] - shape.mean
        values[parity::2] /= shape.deviation or 1
    return values[chunk.flags]


class _Gauge:
    """Sums in a unit and about a centre that the probe gives, so that no digits are lost."""

    def __init__(self, probe: Doubles, low: float, high: float) -> None:
        self._probe, self._low, self._high = probe, low, high
        self._sums = np.zeros(8)
        if len(probe):
            self._centre = float(np.partition(probe, len(probe) // 2)[len(probe) // 2])
            self._unit = max(high / 2 - low / 2, 1e-300)
            spread = float((probe / self._unit - self._centre / self._unit).std()) * self._unit
            self._edges = [rail - spread * (spread / (rail - self._centre or math.inf)) for rail in (low, high)]

    def add(self, half: Doubles) -> None:
        if len(half):
            self._sums += _tally(half, self._centre, 1 / self._unit, self._low, self._high, *self._edges)

    def shape(self, count: int) -> Shape:
        if not count:
            return Shape(0, 0.0, 0.0, 0.0, 0.0, (), self._probe)
        shift, second, skew, kurtosis = central_moments(self._sums[:4], count)
        mean, deviation = self._centre + shift * self._unit, math.sqrt(second) * self._unit
        rails = tuple(
            Rail(value, abs(value - mean) / (deviation or 1), int(on) - 1, max(int(within - on), 0))
            for value, on, within in zip((self._low, self._high), self._sums[4:6], self._sums[6:8], strict=True)
        )
        # Beyond c, a Gaussian's square averages c^2 + 2, and its fourth power c^4 + 4 c^2 + 4.
        kurtosis += sum(rail.repeats * (4 * rail.reach**2 - 8) for rail in rails) / count
        return Shape(count, mean, deviation, skew, kurtosis, rails, self._probe)


def central_moments(power_sums: Doubles, count: int) -> tuple[float, float, float, float]:
    """The mean, the variance, the skew and the excess kurtosis, from the sums of the first four powers."""
    mean, two, three, four = (power_sums / count).tolist()
    variance = two - mean**2
    if not variance > 1e-100:
        return mean, 0.0, 0.0, 0.0
    third = three - 3 * mean * two + 2 * mean**3
    fourth = four - 4 * mean * three + 6 * mean**2 * two - 3 * mean**4
    return mean, variance, third / variance**1.5, fourth / variance**2 - 3


@float_kernel
def _tally(
    values: Doubles, centre: float, gain: float, low: float, high: float, low_edge: float, high_edge: float
) -> Doubles:
    one = two = three = four = 0.0
    on_low = on_high = near_low = near_high = 0
    for k in range(len(values)):
        value = values[k]
        z = (value - centre) * gain
        one, two, three, four = one + z, two + z * z, three + z * z * z, four + z * z * z * z
        on_low, on_high = on_low + (value == low), on_high + (value == high)
        near_low, near_high = near_low + (value <= low_edge), near_high + (value >= high_edge)
    return np.array([one, two, three, four, float(on_low), float(on_high), float(near_low), float(near_high)])


def excluded_outliers(framed: Framed, usable: Selection, shapes: list[Shape]) -> float:
    """How many runs of excluded samples reach beyond all that were kept, and follow no period as pilots do."""
    if usable.total == usable.size:
        return 0.0
    runs = sum(_irregular_runs(chunk, usable, shapes) for chunk in framed.chunks())
    return max(runs - 2 * _BY_CHANCE * usable.size / usable.total, 0)


def _irregular_runs(chunk: Chunk, usable: Selection, shapes: list[Shape]) -> int:
    excluded = ~usable.flags(chunk.start, chunk.start + len(chunk.values))
    beyond = np.zeros(len(excluded), np.bool_)
    for parity, shape in enumerate(shapes):
        if shape.rails:
            half = chunk.values[parity::2]
            beyond[parity::2] = (half < shape.rails[0].value) | (half > shape.rails[1].value)
    outliers = np.flatnonzero(beyond & excluded)
    starts = np.flatnonzero(np.diff(excluded, prepend=False) & excluded)
    runs, firsts = np.unique(np.searchsorted(starts, outliers, side="right") - 1, return_index=True)
    if len(runs) < 3:
        return len(runs)
    period = int(np.bincount(np.diff(starts[runs])).argmax())
    around = outliers[firsts, None] + period * np.array([-2, -1, 1, 2])
    outside = (around < 0) | (around >= len(excluded))
    return int(np.count_nonzero(~(excluded[np.where(outside, 0, around)] | outside).all(axis=1)))
