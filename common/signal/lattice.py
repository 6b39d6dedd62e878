"""Find an ADC's grid that was turned or rescaled afterwards, so that no histogram of I or of Q shows it."""

import math
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

Points = NDArray[np.float64]  # one row for each entry: I and Q

BLOCK = 4096  # samples
_SHORT = 512  # entries in one spectrum: so few that a drifting phase or gain hardly moves
_FEWEST = 128
_PERIOD, _BINS = 4, 256  # the histogram wraps after 4 deviations, and resolves steps down to 1/32 of one
_LOWEST, _SHARP = 0.7, 2.0  # cycles a deviation: a smooth density has no peak above the first, nor clusters the second
_PEAK = 32.0  # times the floor; by chance once in 10^9 spectra
_REPEATS = 20  # distinct values that come again
_ROUNDING = 5e-7  # of float32, relative


def step_from_spectrum(points: Points) -> float:
    """The longest period in the plane of I and Q, or 0. It needs no exact values, only a steady phase."""
    points = points[:_SHORT]
    # Without the rails, and so without a constant quadrature: either would be a ridge through the spectrum.
    points = points[((points > points.min(axis=0)) & (points < points.max(axis=0))).all(axis=1)]
    if len(points) < _FEWEST or not (spread := _spread(points)):
        return 0.0
    cells = np.floor(points * (_BINS / _PERIOD / spread) % _BINS).astype(np.int64) % _BINS
    counts = np.zeros((_BINS, _BINS), np.float32)
    np.add.at(counts, (cells[:, 0], cells[:, 1]), np.float32(1))
    height = np.abs(np.fft.rfft2(counts, norm="ortho")).ravel()
    floor = max(_middle(height[::61]) ** 2 / math.log(2), len(points) / _BINS**2)  # a repeated point lifts it all
    peaks = np.flatnonzero(height > math.sqrt(_PEAK * floor))
    peaks = peaks[_frequencies()[peaks] >= _LOWEST]
    # Most of a grid's peaks stand alone. A cusp in the density, or a Q that follows I, makes a ridge from the origin.
    alone = peaks[_height_halfway(height, peaks) < 0.6 * height[peaks]]
    if 3 * len(alone) <= len(peaks) or _frequencies()[alone].max() < _SHARP:
        return 0.0
    return spread / float(_frequencies()[alone].min())


def _height_halfway(height: NDArray[Any], peaks: NDArray[np.int64]) -> NDArray[Any]:
    """The highest of the bins around the point halfway from the origin to each peak."""
    width = _BINS // 2 + 1
    rows, columns = (peaks // width + _BINS // 2) % _BINS - _BINS // 2, peaks % width
    around = [height[(rows + up) // 2 * width + (columns + right) // 2] for up in (0, 1) for right in (0, 1)]
    return np.asarray(np.max(around, axis=0))


def step_from_repeats(points: Points) -> float:
    """The step that exactly repeated values show, or 0. Radii repeat however fast the phase turns."""
    points = points[np.diff(points, axis=0, prepend=np.inf).any(axis=1)]
    if len(points) < _FEWEST or not (spread := _spread(points)):
        return 0.0
    points = np.clip(points, -1e7 * spread, 1e7 * spread) / spread
    radii, repeats = _distinct((points**2).sum(axis=1), _ROUNDING)
    for axis in points.T:
        values, counts = _distinct(axis, 0)
        if len(values) < 0.9 * len(radii):  # the grid lies along the axes
            gaps = np.diff(values)
            return spread * float(np.sort(gaps)[len(gaps) // 4]) if (counts > 1).sum() >= _REPEATS else 0.0
    gaps = np.diff(radii)
    near_misses = (gaps < 5 * _ROUNDING * radii[1:]).sum()  # four for every repeat by chance
    if (repeats > 1).sum() < _REPEATS + near_misses:
        return 0.0
    # Squared radii are multiples of the squared step if the grid is centred. If not, only equal entries share one.
    gaps = gaps[: max(len(gaps) // 8, _REPEATS)]  # rounding is least near the origin
    multiples = gaps / gaps.min()
    widest = math.sqrt(4 * math.pi * float(repeats @ (repeats - 1))) / len(points)
    is_centred = (np.abs(multiples - np.rint(multiples)) < 0.1).mean() > 0.9 and gaps.min() > widest**2 / 64
    return spread * (math.sqrt(gaps.min()) if is_centred else widest)


def _distinct(values: NDArray[np.float64], tolerance: float) -> tuple[NDArray[np.float64], NDArray[np.int64]]:
    ordered = np.sort(values)
    first = np.flatnonzero(np.diff(ordered, prepend=-np.inf) > tolerance * ordered)
    return ordered[first], np.diff(first, append=len(ordered))


def _spread(points: Points) -> float:
    """The deviation of the wider quadrature, from its quartiles."""
    ordered = np.sort(points[:_SHORT], axis=0)
    return float((ordered[-len(ordered) // 4] - ordered[len(ordered) // 4]).max()) / 1.349


def _middle(values: NDArray[Any]) -> float:
    return float(np.partition(values, len(values) // 2)[len(values) // 2])


@cache
def _frequencies() -> NDArray[np.float64]:
    rows, columns = np.fft.fftfreq(_BINS, _PERIOD / _BINS), np.fft.rfftfreq(_BINS, _PERIOD / _BINS)
    return np.asarray(np.hypot(rows[:, None], columns), np.float64).ravel()
