"""The samples whose moments are averaged, and on which the eavesdropper is charged: those in a plan's frames."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from common.kernels.arrays import ByParity, Doubles, Flags
from common.kernels.cores import side_by_side
from common.kernels.jit import inline, kernel
from common.model.selection import Selection

_CHUNK = 1 << 18
_RUN = 64  # samples that are copied together if all of them are framed

T = TypeVar("T")


class Chunk(NamedTuple):
    """The samples from `start`, which is even, as they lie in the batch. `flags` marks those that are framed."""

    start: int
    values: Doubles
    flags: Flags

    def halves(self) -> tuple[Doubles, Doubles]:
        """The framed even samples, and the odd ones."""
        return _halves(self.values, self.flags)

    def standardised(self, means: ByParity, deviations: ByParity) -> Doubles:
        """The framed samples in order."""
        return _standardised(self.values, self.flags, *means, *deviations)


@dataclass(frozen=True)
class Framed:
    """One site's secret samples within `spans`. Failed frames are among them; pairs and dropped stretches are not."""

    samples: NDArray[Any]
    undisclosed: Selection
    spans: list[tuple[int, int]]

    @cached_property
    def counts(self) -> tuple[int, int]:
        """Of even samples and of odd ones."""
        windows = (self.undisclosed.window(start, stop) for start, stop in self.spans)
        even, odd = np.sum([window.undisclosed_counts() for window in windows], axis=0).tolist()
        return even, odd

    @property
    def total(self) -> int:
        return sum(self.counts)

    def each_chunk(self, work: Callable[[Chunk], T]) -> list[T]:
        """The results in order, though the work is done side by side."""
        places = ((start, low, high) for low, high in self.spans for start in range(low - low % 2, high, _CHUNK))
        return side_by_side(lambda place: work(self._chunk(*place)), places)

    def _chunk(self, start: int, low: int, high: int) -> Chunk:
        stop = min(start + _CHUNK, high)
        flags = self.undisclosed.flags(start, stop)
        flags[: max(low - start, 0)] = False
        return Chunk(start, np.array(self.samples[start:stop], np.float64), flags)


@inline
def _is_whole(flags: Flags) -> bool:
    count = 0
    for k in range(len(flags)):
        count += flags[k]
    return count == _RUN


@kernel
def _halves(values: Doubles, flags: Flags) -> tuple[Doubles, Doubles]:
    halves, counts = np.empty((2, (len(values) + 1) // 2)), np.zeros(2, np.int64)
    for start in range(0, len(values), _RUN):
        run, marks = values[start : start + _RUN], flags[start : start + _RUN]
        if _is_whole(marks):
            evens, odds = halves[0, counts[0] :], halves[1, counts[1] :]
            for k in range(len(run) // 2):
                evens[k], odds[k] = run[2 * k], run[2 * k + 1]
            counts += _RUN // 2
            continue
        for k in range(len(run)):
            if marks[k]:
                halves[k & 1, counts[k & 1]] = run[k]
                counts[k & 1] += 1
    return halves[0, : counts[0]], halves[1, : counts[1]]


@kernel
def _standardised(values: Doubles, flags: Flags, mean_i: float, mean_q: float, unit_i: float, unit_q: float) -> Doubles:
    out, count = np.empty(len(values)), 0
    for start in range(0, len(values), _RUN):
        run, marks, sink = values[start : start + _RUN], flags[start : start + _RUN], out[count:]
        for k in range(len(run)):
            sink[k] = (run[k] - (mean_q if k & 1 else mean_i)) / (unit_q if k & 1 else unit_i)
        if _is_whole(marks):
            count += _RUN
            continue
        for k in range(len(run)):
            out[count] = sink[k]
            count += marks[k]
    return out[:count]
