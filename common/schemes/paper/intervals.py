"""Quantizers with a fixed set of intervals, symmetric about zero, and the ways to label them with bits."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from common.model.errors import InputError

LABELLINGS = ("binary", "antibinary", "gray")
MAX_INTERVALS = 256


def check_intervals(intervals: int) -> None:
    if intervals % 2 or not 2 <= intervals <= MAX_INTERVALS:
        nearest = sorted({min(max(even, 2), MAX_INTERVALS) for even in (intervals // 2 * 2, (intervals + 1) // 2 * 2)})
        raise InputError(
            f"the number of intervals must be even, from 2 to {MAX_INTERVALS}, not {intervals}; "
            f"try {' or '.join(map(str, nearest))}",
            "invalid_option",
        )


def level_count(intervals: int) -> int:
    return (intervals - 1).bit_length()


def interval_labels(intervals: int, labelling: str = "binary") -> NDArray[np.int64]:
    """The label of each interval, from the left. Bit m of a label is level m, and level 0 is decoded first.

    All start from j + (2^l - k) / 2 for interval j of k. Binary decodes its lowest bit first, anti-binary
    its highest, and Gray is its reflected code.
    """
    check_intervals(intervals)
    levels = level_count(intervals)
    centred = np.arange(intervals, dtype=np.int64) + ((1 << levels) - intervals) // 2
    match labelling.lower().replace("-", ""):
        case "binary":
            return centred
        case "antibinary":
            return np.array([int(f"{label:0{levels}b}"[::-1], 2) for label in centred], np.int64)
        case "gray":
            return centred ^ (centred >> 1)
    raise InputError(f"the labelling must be one of {', '.join(LABELLINGS)}, not {labelling!r}", "invalid_option")


@dataclass(frozen=True)
class IntervalQuantizer:
    """Cuts the line at zero and at plus and minus each of `positive_bounds`, in deviations of the input."""

    positive_bounds: tuple[float, ...]

    def __post_init__(self) -> None:
        check_intervals(self.intervals)
        if not (np.isfinite(self.positive_bounds).all() and (np.diff([0, *self.positive_bounds]) > 0).all()):
            raise InputError("the bounds of a quantizer must be finite, positive and rising", "invalid_option")

    @property
    def intervals(self) -> int:
        return 2 * len(self.positive_bounds) + 2

    @property
    def levels(self) -> int:
        return level_count(self.intervals)

    @property
    def edges(self) -> NDArray[np.float64]:
        """Interval j runs from edge j, which belongs to it, to edge j + 1. The outer edges are infinite."""
        upper = np.array([*self.positive_bounds, np.inf])
        return np.concatenate([-upper[::-1], [0.0], upper])

    def quantize(self, values: NDArray[Any]) -> NDArray[np.intp]:
        """The interval of each value."""
        return np.searchsorted(self.edges[1:-1], values, side="right")
