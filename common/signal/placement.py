"""Which point of a declared constellation each of the transmitter's symbols is, whatever the file's units."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, Self, cast

import numpy as np
from numpy.typing import NDArray

from common.kernels.arrays import Doubles, Floats, Positions
from common.kernels.jit import kernel
from common.model.selection import Selection
from common.signal.points import Complexes, Points

Labels = NDArray[np.int16]

STRAY = -1  # the label of a symbol that is no point
_TOLERANCE, _CELLS_PER_STEP = 4, 16  # a symbol may lie about 4 cells, a quarter of a step, from its point in I and Q
_PROBE = 1 << 15  # symbols
_NEIGHBOURS = 0.7, 1.2  # steps: the next distance in a square grid is 1.41
_DIFFERENCES, _MOST_LAGS = 1 << 17, 32
_FAR = 10.0  # times the median distance from the centre, which no point reaches


def probed_symbols(usable: Selection) -> Positions:
    """The places of the I of some whole symbols. They avoid the ends, which a lag may take off, and have no period."""
    count = usable.total // 4
    ranks = np.arange(count) if count <= _PROBE else np.unique(np.random.default_rng(0).integers(count, size=_PROBE))
    return usable.positions(2 * (count // 2 + ranks))


def symbols_at(samples: NDArray[Any], positions: Positions) -> Complexes:
    return np.asarray(samples[positions], np.float64) + 1j * np.asarray(samples[positions + 1], np.float64)


@dataclass(frozen=True)
class Placement:
    """A point z stands in the file as gain z + offset. The gain's phase is one of those that the symmetry allows."""

    points: Points
    gain: complex
    offset: complex

    @classmethod
    def fit(cls, points: Points, symbols: Complexes) -> Self:
        """Symbols that are not this constellation get a placement too, under which they are strays."""
        with np.errstate(all="ignore"):
            centre = complex(np.median(symbols.real), np.median(symbols.imag))
            distances = np.abs(symbols - centre)
            unit = float(np.quantile(distances, 0.9))
            if not 1e-300 < unit < 1e300:
                return cls(points, 1, centre)
            symbols = (symbols[distances < _FAR * unit] - centre) / unit
            placed = cls(points, *(_on_circle if points.is_psk else _on_grid)(points, symbols))
        placed = placed._refined(symbols)._refined(symbols)
        return cls(points, placed.gain * unit, placed.offset * unit + centre)

    def _refined(self, symbols: Complexes) -> Self:
        labels = self.labels(symbols)
        symbols, values = symbols[labels != STRAY], self.points.values[labels[labels != STRAY]]
        if len(np.unique(labels)) < 3:
            return self
        centred = values - values.mean()
        gain = complex(np.vdot(centred, symbols) / np.vdot(centred, centred))
        return type(self)(self.points, gain, complex(symbols.mean() - gain * values.mean()))

    def labels(self, symbols: Complexes) -> Labels:
        labels, per_cell = np.empty(len(symbols), np.int16), _CELLS_PER_STEP / self.points.step / self.gain
        _look_up(np.array(symbols).view(np.float64), complex(self.offset), complex(per_cell), _map(self.points), labels)
        return labels

    def span_labels(self, samples: NDArray[Any], start: int, stop: int) -> Labels:
        """Of the whole symbols from `start`, which is even, up to `stop`."""
        values = np.ascontiguousarray(samples[start:stop], np.float64)
        return self.labels(values[: len(values) // 2 * 2].view(np.complex128))

    def spread_out(self, by_point: Complexes, samples: NDArray[Any], start: int, stop: int) -> Floats:
        """For each sample of a span, what its point has in `by_point`, under the file's phase; 0 for strays.

        The result is laid out as `Scaling.span` lays out the samples themselves.
        """
        labels, out = self.span_labels(samples, start, stop), np.zeros(-(-(stop - start) // 32) * 16, np.complex64)
        out[: len(labels)] = np.append(by_point * (self.gain / abs(self.gain)), 0).astype(np.complex64)[labels]
        return out.view(np.float32)

    def snapped(self, samples: NDArray[Any]) -> NDArray[Any]:
        return cast("NDArray[Any]", _Snapped(self, samples))


class _Snapped:
    """The samples as the points that they stand for, and 0 for strays. It takes spans and arrays of positions.

    A constellation is full of ties, which jitter or another phase would break differently in each copy of a buffer.
    """

    dtype = np.dtype(np.float64)

    def __init__(self, placement: Placement, samples: NDArray[Any]) -> None:
        self._placement, self._samples = placement, samples
        self._values = np.append(placement.points.values, 0)

    def __len__(self) -> int:
        return len(self._samples)

    def __getitem__(self, which: slice | Positions) -> Doubles:
        if not isinstance(which, slice):
            values = self._values[self._placement.labels(symbols_at(self._samples, which - which % 2))]
            return np.where(which % 2, values.imag, values.real)
        start, stop, step = which.indices(len(self))
        labels = self._placement.span_labels(self._samples, start - start % 2, stop + stop % 2)
        span: Doubles = self._values[np.append(labels, STRAY)].view(np.float64)
        return span[start % 2 : start % 2 + stop - start : step]


def _on_circle(points: Points, symbols: Complexes) -> tuple[complex, complex]:
    """|z|^2 = 2 Re(z conj(offset)) + a constant, and the symmetry's power of a point's direction is -1."""
    terms = np.column_stack([2 * symbols.real, 2 * symbols.imag, np.ones(len(symbols))])
    offset = complex(*np.linalg.lstsq(terms, np.abs(symbols) ** 2)[0][:2])
    phase = np.angle(-np.exp(1j * points.symmetry * np.angle(symbols - offset)).mean()) / points.symmetry
    return complex(np.abs(symbols - offset).mean() / math.sqrt(2) * np.exp(1j * phase)) or 1, offset


def _on_grid(points: Points, symbols: Complexes) -> tuple[complex, complex]:
    """Shaping leaves no phase in the moments. The differences between neighbouring points have it, and the step."""
    mean, step = complex(symbols.mean()), points.step * float(symbols.std()) / math.sqrt(2)
    lags = range(1, min(_DIFFERENCES // len(symbols), _MOST_LAGS) + 1)
    differences = np.concatenate([symbols[lag:] - symbols[:-lag] for lag in lags])
    near = differences[(np.abs(differences) > _NEIGHBOURS[0] * step) & (np.abs(differences) < _NEIGHBOURS[1] * step)]
    if not len(near):
        return 1, mean
    stride = complex(np.abs(near).mean() * np.exp(1j * np.angle((near**4).mean()) / 4))
    steps = (symbols - mean) / stride
    shift = complex(*(np.angle(-np.exp(2j * np.pi * part).mean()) / math.tau for part in (steps.real, steps.imag)))
    return stride / points.step, mean + stride * shift


@lru_cache(maxsize=8)
def _map(points: Points) -> Labels:
    """The label of each cell of the plane, with the origin in the middle."""
    cells = points.values * _CELLS_PER_STEP / points.step
    half = math.ceil(np.abs(cells.view(np.float64)).max()) + _TOLERANCE
    table = np.full((2 * half, 2 * half), STRAY, np.int16)
    for label, (row, column) in enumerate(np.rint(cells.view(np.float64) + half).astype(int).reshape(-1, 2).tolist()):
        table[row - _TOLERANCE : row + _TOLERANCE, column - _TOLERANCE : column + _TOLERANCE] = label
    return table


@kernel
def _look_up(values: Doubles, offset: complex, per_cell: complex, table: Labels, labels: Labels) -> None:
    size = len(table)
    for k in range(len(labels)):
        cell = (complex(values[2 * k], values[2 * k + 1]) - offset) * per_cell
        row, column = cell.real + size / 2, cell.imag + size / 2
        labels[k] = table[int(row), int(column)] if 0 <= row < size and 0 <= column < size else STRAY
