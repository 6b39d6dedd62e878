"""How far the transmitter's symbols are from independent draws of the constellation that it declares."""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from common.kernels.arrays import Doubles
from common.signal.framed import Framed
from common.signal.modulation import DEGREES, SIGNIFICANT, chi_squared_score
from common.signal.placement import STRAY, Labels, Placement
from common.signal.points import Complexes, Points

_CHANCE = 1e-6  # that honest frequencies look wrong, point by point
_FEWEST_EXPECTED = 32  # symbols; rarer points are counted together
_RUN_CHANCE = 1e-6  # that a symbol ends a run of equal ones which is counted as held
_WINDOWS, _FEWEST_WINDOWS = (16, 128, 1024, 8192), 32  # symbols
_EQUAL_POWERS = 1e-12  # the variance that rounding leaves in those of PSK
_BEYOND_CHANCE = 6.5  # standard errors


class _Counts(NamedTuple):
    """Of a stretch of symbols; stretches add up. `windows` has, for each length of window, the number of windows, the
    sum of their totals and that of their squares. A window has a total for each class of points, and then its power.
    """

    by_point: NDArray[np.int64]
    strays: int
    squared_error: float
    neighbours: int
    alike: int
    held: int
    windows: Doubles

    @classmethod
    def of(cls, placement: Placement, symbols: Complexes) -> Self:
        points, labels = placement.points, placement.labels(symbols)
        if strays := int(np.count_nonzero(labels == STRAY)):
            symbols, labels = symbols[labels != STRAY], labels[labels != STRAY]
        errors = (symbols - placement.offset) * (1 / placement.gain) - points.values[labels]
        alike, back = np.flatnonzero(labels[1:] == labels[:-1]), _held_run(points) - 2
        return cls(
            by_point=np.bincount(labels, minlength=len(points.values)),
            strays=strays,
            squared_error=float(np.square(errors.view(np.float64)).sum()),
            neighbours=max(len(labels) - 1, 0),
            alike=len(alike),
            held=int(np.count_nonzero(alike[back:] - alike[:-back] == back)),
            windows=_window_sums(points, labels),
        )


class Tally:
    def __init__(self, points: Points, stretches: Sequence[_Counts]) -> None:
        self._points, self._declared, self._classes = points, points.probabilities, _classes(points)
        self._counts = _Counts._make(map(sum, zip(*stretches, strict=True)))
        self.strays = self._counts.strays
        self.symbols = int(self._counts.by_point.sum()) + self.strays

    @classmethod
    def of_symbols(cls, placement: Placement, symbols: Complexes) -> Self:
        return cls(placement.points, [_Counts.of(placement, symbols)])

    @classmethod
    def of_frames(cls, placement: Placement, framed: Framed) -> Self:
        stretches = framed.each_chunk(
            lambda chunk: _Counts.of(placement, chunk.values[chunk.flags].view(np.complex128))
        )
        return cls(placement.points, stretches)

    def departure(self, va: float) -> float:
        """As `departure_of` for Gaussian modulation, and 1 if any symbol is no point.

        That of the frequencies, plus 2 Va times the mean squared error of a sample, in variances. The second counts a
        DAC's rounding as if the light had it too.
        """
        if self.strays:
            return 1.0
        return min(self.frequency_departure + va * self._counts.squared_error / self.symbols, 1.0)

    @property
    def frequency_departure(self) -> float:
        """4 sum (sqrt(frequency) - sqrt(probability))^2, and 0 where chance explains it.

        That is the chi-squared divergence if all ratios are near 1, and four times any share that is missing. A few
        classes from the outside in show a wrong shaping soonest, and single points anything else.
        """
        from scipy.special import chdtri  # slow to load

        fine = _pooled(self._declared, _FEWEST_EXPECTED / self.symbols)
        limits = (self._classes, SIGNIFICANT), (fine, chdtri(fine[-1], _CHANCE))
        return max(self._distance(cells) if self._chi_squared(cells) > limit else 0.0 for cells, limit in limits)

    @property
    def departure_score(self) -> float:
        """As `departure_score` for Gaussian modulation."""
        return chi_squared_score(self._chi_squared(self._classes), int(self._classes[-1]))

    def _shares(self, cells: NDArray[np.int64]) -> tuple[Doubles, Doubles]:
        seen, declared = np.bincount(cells, self._counts.by_point), np.bincount(cells, self._declared)
        return seen / self.symbols, declared.astype(np.float64)

    def _chi_squared(self, cells: NDArray[np.int64]) -> float:
        seen, declared = self._shares(cells)
        return self.symbols * float(((seen - declared) ** 2 / declared).sum())

    def _distance(self, cells: NDArray[np.int64]) -> float:
        seen, declared = self._shares(cells)
        return 4 * float(((np.sqrt(seen) - np.sqrt(declared)) ** 2).sum())

    @property
    def held_share(self) -> float:
        """Of symbols that repeat the one before in runs too long for chance. Twice, for the starts of those runs."""
        by_chance = self.symbols * float((self._declared ** _held_run(self._points)).sum())
        excess = self._counts.held - by_chance
        return min(2 * excess / self.symbols, 1.0) if excess > _BEYOND_CHANCE * math.sqrt(2 * by_chance + 4) else 0.0

    @property
    def dependence_bits(self) -> float:
        """Bits a sample that the symbols lack in ways which no correlation shows; 0 unless clearly more."""
        if self.strays:
            return 0.0
        of_windows = map(self._nats_of_windows, _WINDOWS, self._counts.windows)
        return max(self._nats_of_neighbours(), *of_windows) / math.log(4)

    def _nats_of_neighbours(self) -> float:
        """The divergence of how often a symbol equals the one before, from how often chance would have it."""
        pairs = float(self._counts.by_point @ (self._counts.by_point - 1))
        seen, usual = self._counts.alike / max(self._counts.neighbours, 1), pairs / self.symbols / (self.symbols - 1)
        if not 0 < usual < 1:
            return 0.0
        nats = sum(one * math.log(one / other) for one, other in ((seen, usual), (1 - seen, 1 - usual)) if one)
        return nats if 2 * self._counts.neighbours * nats > _BEYOND_CHANCE**2 else 0.0

    def _nats_of_windows(self, length: int, sums: Doubles) -> float:
        """A matcher of constant composition gives all windows nearly the same counts and power; a drift does not.

        If either varies r times as much as by chance, a window is taken to lack (r - 1 - ln r) / 2 nats for each point
        that it is likely to hold.
        """
        if (windows := sums[0, 0]) < _FEWEST_WINDOWS:
            return 0.0
        means = sums[1] / windows
        variances, is_seen = (sums[2] - windows * means**2) / (windows - 1), means[:-1] > 0
        kinds = int(is_seen.sum()) - 1
        signs = [(float((variances[:-1][is_seen] / means[:-1][is_seen]).sum()) / kinds, kinds)] if kinds else []
        shares, powers = self._counts.by_point / self.symbols, np.abs(self._points.values) ** 2
        second, fourth = (float(shares @ (powers - shares @ powers) ** order) for order in (2, 4))
        if second > _EQUAL_POWERS and fourth < length * second**2:  # or a few bright points would sway it
            signs.append((float(variances[-1]) / length / second, 1))
        gaps = ((ratio - 1 - math.log(max(ratio, 1e-3)), degrees * (windows - 1)) for ratio, degrees in signs)
        limit = (1 + 2 / math.sqrt(length)) * _BEYOND_CHANCE**2
        gap = max((gap for gap, degrees in gaps if gap * degrees > limit), default=0.0)
        return float(np.minimum(length * self._declared, 1).sum()) * gap / 2 / length


def _held_run(points: Points) -> int:
    return math.ceil(math.log(_RUN_CHANCE) / math.log(points.probabilities.max())) + 1


def _classes(points: Points) -> NDArray[np.int64]:
    return _pooled(points.probabilities, 1 / (DEGREES + 1))


def _window_sums(points: Points, labels: Labels) -> Doubles:
    classes, size = _classes(points), _WINDOWS[0]
    kinds, rows, sums = classes[-1] + 1, labels[: len(labels) // size * size].reshape(-1, size), []
    counts = np.bincount((classes[rows] + kinds * np.arange(len(rows))[:, None]).ravel(), minlength=len(rows) * kinds)
    totals = np.column_stack([counts.reshape(-1, kinds), (np.abs(points.values) ** 2)[rows].sum(axis=1)])
    for length in _WINDOWS:
        joined, size = length // size, length
        totals = totals[: len(totals) // joined * joined].reshape(-1, joined, kinds + 1).sum(axis=1)
        sums.append([np.full(kinds + 1, len(totals)), totals.sum(axis=0), (totals**2).sum(axis=0)])
    return np.array(sums)


def _pooled(probabilities: Doubles, least: float) -> NDArray[np.int64]:
    """For each point its cell, numbered from 0. A cell has about the share `least`, or one likelier point."""
    before = np.cumsum(probabilities) - probabilities
    return np.asarray(np.unique(np.floor(before / least + 1e-9), return_inverse=True)[1], np.int64)
