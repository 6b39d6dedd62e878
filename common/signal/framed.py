"""The samples whose moments are averaged, and on which the eavesdropper is charged: those in a plan's frames."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from common.kernels.arrays import Doubles, Flags
from common.model.selection import Selection

_CHUNK = 1 << 18


class Chunk(NamedTuple):
    """The samples from `start`, which is even, as they lie in the batch. `flags` marks those that are framed."""

    start: int
    values: Doubles
    flags: Flags

    def halves(self) -> tuple[Doubles, Doubles]:
        """The framed even samples, and the odd ones."""
        return self.values[0::2][self.flags[0::2]], self.values[1::2][self.flags[1::2]]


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

    def chunks(self) -> Iterator[Chunk]:
        for low, high in self.spans:
            for start in range(low - low % 2, high, _CHUNK):
                stop = min(start + _CHUNK, high)
                flags = self.undisclosed.flags(start, stop)
                flags[: max(low - start, 0)] = False
                yield Chunk(start, np.array(self.samples[start:stop], np.float64), flags)
