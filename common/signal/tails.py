"""What has been taken from a site's tails: beyond an edge, or by exclusion."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from common.kernels.arrays import Doubles, Flags
from common.model.selection import Selection
from common.signal.framed import Chunk, Framed
from common.signal.shape import Shape

_BY_CHANCE = 25  # samples at the edge of a whole tail; more come once in 10^5 batches, and cost next to nothing
_BEHIND_RAIL = 1.9  # samples near a rail for each one on it, if the tail was whole: e - 1, with room
_TAIL = 1.5  # deviations
_STEEPER = 2.0  # than a Gaussian's tail may fall before that is an edge
_MARKED = 4.0  # deviations, beyond which a transmitter's excluded sample is a pilot


class Cut(NamedTuple):
    """The share of a quadrature's samples that is missing beyond so many deviations."""

    share: float
    reach: float

    @property
    def variance(self) -> float:
        """The share of the variance that is missing: s (c^2 + 2), for the share s beyond c deviations."""
        return self.share * (self.reach**2 + 2)


def cuts_of(shape: Shape, steepness: float = 1.0) -> Iterator[Cut]:
    """One for each side. A Gaussian tail falls by a factor of e over 1 / c, so what lies before an edge at c tells.

    share = (samples within 1 / c before the edge, beyond those of a whole tail) / ((e - 1) count). A tail that
    falls `steepness` times as fast has e^steepness in place of e.
    """
    centred = shape.ordered - shape.mean
    scale = _usual_deviation(np.abs(centred)) if shape.rails else 0.0
    for side, rail in zip((-1, 1), shape.rails, strict=False):
        near = rail.near * (math.expm1(1) / math.expm1(steepness))
        unexplained = near - _BEHIND_RAIL * rail.repeats - _BY_CHANCE - 6 * math.sqrt(5 * rail.repeats)
        at_rail = Cut(max(unexplained, 0) / (math.e - 1) / shape.count, rail.reach)
        yield max(at_rail, _inner_edge(side * centred[::side], scale, shape.step, steepness))


def _usual_deviation(sizes: Doubles) -> float:
    return float(sizes[sizes <= 5 * np.quantile(sizes, 0.7)].mean()) * math.sqrt(math.pi / 2)


def _inner_edge(outward: Doubles, scale: float, step: float, steepness: float) -> Cut:
    """An edge that a few glitches lie beyond, so that it is no rail. `outward` rises."""
    if not scale:
        return Cut(0.0, 0.0)
    tail, step = outward[outward.searchsorted(_TAIL / 2 * scale, "right") :] / scale, max(step / scale, 1e-9)
    edges = np.unique(tail[(tail > _TAIL) & (tail < tail.max(initial=0))]) + step / 2
    widths = np.ceil(1 / edges / step) * step  # whole codes of an ADC
    before, after = np.diff(np.searchsorted(tail, [edges - widths, edges, edges + widths]), axis=0)
    fall = _STEEPER * np.exp(np.minimum(steepness * edges * widths, 30))
    unexplained = before - fall * (after + 2 * np.sqrt(after) + 4) - _BY_CHANCE
    if not unexplained.max(initial=0) > 0:
        return Cut(0.0, 0.0)
    steepest = unexplained.argmax()
    return Cut(float(unexplained[steepest]) / math.expm1(steepness) / len(outward), float(edges[steepest]))


def excluded_outliers(framed: Framed, usable: Selection, shapes: Sequence[Shape], transmits: bool) -> float:
    """The runs of excluded samples that stand out and follow no period, for each framed sample.

    At the receiver they reach beyond all that was kept. At the transmitter they are large or 0, as pilots are.
    """
    if usable.total == usable.size:
        return 0.0

    def runs_in(chunk: Chunk) -> int:
        excluded = ~usable.flags(chunk.start, chunk.start + len(chunk.values))
        return _irregular_runs(excluded, _standing_out(chunk, shapes, transmits) & excluded)

    runs = sum(framed.each_chunk(runs_in))
    return max(runs - (0 if transmits else 2 * _BY_CHANCE * usable.size / usable.total), 0) / framed.total


def _standing_out(chunk: Chunk, shapes: Sequence[Shape], transmits: bool) -> Flags:
    flags = np.zeros(len(chunk.values), np.bool_)
    for parity, shape in enumerate(shapes):
        half = chunk.values[parity::2]
        if shape.count and transmits:
            flags[parity::2] = (np.abs(half - shape.mean) > _MARKED * shape.deviation) | (half == 0) & (not shape.step)
        elif shape.count:
            flags[parity::2] = (half < shape.rails[0].value) | (half > shape.rails[1].value)
    return flags


def _irregular_runs(excluded: Flags, standing_out: Flags) -> int:
    outliers, starts = np.flatnonzero(standing_out), np.flatnonzero(np.diff(excluded, prepend=False) & excluded)
    runs, firsts = np.unique(np.searchsorted(starts, outliers, side="right") - 1, return_index=True)
    if len(runs) < 3:
        return len(runs)
    period = int(np.bincount(np.diff(starts[runs])).argmax())
    around = outliers[firsts, None] + period * np.array([-2, -1, 1, 2])
    outside = (around < 0) | (around >= len(excluded))
    return int(np.count_nonzero(~(excluded[np.where(outside, 0, around)] | outside).all(axis=1)))
