"""Rows of samples that follow from a site's file. A batch may be far larger than memory, so nothing is stored."""

import cmath
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from common.kernels.arrays import Doubles, Phasors, Positions

_DIGITS = 6  # of a cosine and a sine, so that a quarter turn is exact


class _Row(ABC):
    """It has a length and a type, and takes a slice or an array of positions: all that is ever asked of samples."""

    dtype: np.dtype[Any]

    def __init__(self, size: int) -> None:
        self.size = size

    def __len__(self) -> int:
        return self.size

    def __getitem__(self, index: slice | Positions) -> NDArray[Any]:
        if not isinstance(index, slice):
            return self._at(np.asarray(index, np.int64))
        start, stop, step = index.indices(self.size)
        return self._span(start, stop) if step == 1 and start < stop else self._at(np.arange(start, stop, step))

    def as_samples(self) -> NDArray[Any]:
        return cast(NDArray[Any], self)

    @abstractmethod
    def _at(self, positions: Positions) -> NDArray[Any]: ...

    @abstractmethod
    def _span(self, start: int, stop: int) -> NDArray[Any]: ...


class Moved(_Row):
    """Sample i is samples[i + lag], for the run (start, stop, lag) that holds i. The runs cover the row, in order."""

    def __init__(self, samples: NDArray[Any], runs: Sequence[tuple[int, int, int]]) -> None:
        super().__init__(len(samples))
        self.dtype, self._samples, self._runs = samples.dtype, samples, runs
        _, self._stops, self._lags = np.array(runs, np.int64).T

    def _at(self, positions: Positions) -> NDArray[Any]:
        return np.asarray(self._samples[positions + self._lags[self._stops.searchsorted(positions, side="right")]])

    def _span(self, start: int, stop: int) -> NDArray[Any]:
        within = ((max(low, start), min(high, stop), lag) for low, high, lag in self._runs)
        return np.concatenate([self._samples[low + lag : high + lag] for low, high, lag in within if low < high])


class Turn(NamedTuple):
    """Symbol k, which is I + iQ or with `is_mirrored` I - iQ, is multiplied by exp(i (angle + frequency k))."""

    is_mirrored: bool = False
    angle: float = 0.0
    frequency: float = 0.0

    def measured(self, places: Positions, symbols: Phasors, bases: NDArray[np.uint8]) -> Doubles:
        """Of each turned symbol, I where its basis is 0 and Q where it is 1."""
        fixed = complex(np.round(cmath.rect(1, self.angle), _DIGITS))
        turned = (symbols.conj() if self.is_mirrored else symbols) * fixed
        if self.frequency:
            turned *= np.exp(1j * self.frequency * places)
        return np.where(bases, turned.imag, turned.real)


class Sifted(_Row):
    """Of each symbol that was sent, the quadrature that the receiver measured. `samples` alternate I and Q."""

    def __init__(self, samples: NDArray[Any], bases: NDArray[np.uint8], turn: Turn, centre: complex) -> None:
        super().__init__(len(bases))
        self.dtype, self._samples, self._bases, self._turn, self._centre = np.dtype(float), samples, bases, turn, centre

    def _at(self, positions: Positions) -> NDArray[Any]:
        symbols = _symbols_at(self._samples, positions) - self._centre
        return self._turn.measured(positions, symbols, self._bases[positions])

    def _span(self, start: int, stop: int) -> NDArray[Any]:
        symbols = np.array(self._samples[2 * start : 2 * stop], np.float64).view(complex) - self._centre
        return self._turn.measured(np.arange(start, stop), symbols, self._bases[start:stop])


def centre_of(samples: NDArray[Any], places: Positions) -> complex:
    """The mean of these symbols. Left in, an offset would follow the bases, and count as noise."""
    return complex((_symbols_at(samples, places) / max(len(places), 1)).sum())


def _symbols_at(samples: NDArray[Any], places: Positions) -> Phasors:
    return np.asarray(samples[2 * places].astype(np.float64) + 1j * samples[2 * places + 1].astype(np.float64))
