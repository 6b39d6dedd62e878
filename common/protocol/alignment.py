"""Which of Bob's samples belongs to which of Alice's. Her numbering holds for the whole batch, and his samples move."""

import math
import struct
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from common.kernels.arrays import Flags, Positions
from common.model import masks
from common.model.errors import ProtocolError
from common.model.reader import Reader
from common.model.report import Notice, Report
from common.protocol.phase_loss import decode_loss, encode_loss
from common.signal.rows import Moved, Turn

MAX_SEGMENTS = 64
_NAMED_SLIPS = 3


class Segment(NamedTuple):
    """Alice's samples `start` to `stop - 1` belong to those of Bob's that stand `lag` later."""

    start: int
    stop: int
    lag: int

    @classmethod
    def widest(cls, size: int, lag: int) -> "Segment":
        return cls(max(-lag, 0), size - max(lag, 0), lag).evened() if lag else cls(0, size, 0)

    def evened(self) -> "Segment":
        return Segment(self.start + self.start % 2, self.stop - self.stop % 2, self.lag)


@dataclass(frozen=True)
class Alignment:
    """The segments rise at both sites, so no sample has two partners.

    With bases, `turn` takes the transmitter's axes to the receiver's, and misses the share `loss` of the signal.
    """

    size: int
    segments: tuple[Segment, ...]
    turn: Turn | None = None
    loss: float = 0.0

    @classmethod
    def as_handed_in(cls, size: int) -> "Alignment":
        return cls(size, (Segment.widest(size, 0),))

    @property
    def shifts(self) -> bool:
        return any(segment.lag for segment in self.segments)

    def covers(self, positions: Positions) -> Flags:
        edges = [edge for start, stop, _ in self.segments for edge in (start, stop)]
        return np.asarray(np.searchsorted(edges, positions, side="right") % 2 == 1)

    def at_bob(self, positions: Positions) -> Positions:
        _, stops, lags = np.array(self._runs).T
        return np.asarray(positions + lags[stops.searchsorted(positions, side="right")])

    def moved(self, samples: NDArray[Any]) -> NDArray[Any]:
        """Bob's, in Alice's order. There may be two for each of hers."""
        if not self.shifts:
            return samples
        each = len(samples) // self.size
        return Moved(samples, [(each * start, each * stop, each * lag) for start, stop, lag in self._runs]).as_samples()

    def moved_mask(self, mask: masks.Mask | None) -> masks.Mask | None:
        return None if mask is None else masks.moved(mask, self._runs)

    @cached_property
    def _runs(self) -> list[Segment]:
        """Bob's samples without a partner fill the gaps. They enter no frame, but the search for repeats needs them."""
        spare = gaps_between([(start + lag, stop + lag) for start, stop, lag in self.segments], self.size)[::-1]
        runs = list(self.segments)
        for start, stop in gaps_between([(start, stop) for start, stop, _ in self.segments], self.size):
            while start < stop:
                first, last = spare.pop()
                count = min(stop - start, last - first)
                runs.append(Segment(start, start + count, first - start))
                spare += [(first + count, last)] * (first + count < last)
                start += count
        return sorted(runs)

    def encode(self) -> bytes:
        turn = struct.pack("<?fd", *self.turn) + encode_loss(self.loss) if self.turn else b""
        return turn + b"".join(struct.pack("<IIi", *segment) for segment in self.segments)

    @classmethod
    def decode(cls, body: bytes, size: int, has_bases: bool, lag_step: int) -> "Alignment":
        reader, segments = Reader(body), list[Segment]()
        turn, loss = (Turn(*reader.unpack("?fd")), decode_loss(bytes(reader.take(2)))) if has_bases else (None, 0.0)
        while reader.remaining and len(segments) < MAX_SEGMENTS:
            segments.append(Segment(*reader.unpack("IIi")))
        reader.finish()
        hers = [0, *(edge for start, stop, _ in segments for edge in (start, stop)), size]
        his = [0, *(edge + lag for start, stop, lag in segments for edge in (start, stop)), size]
        is_whole = all(start < stop and lag % lag_step == 0 for start, stop, lag in segments)
        is_even = all(edge % 2 == 0 or edge == size for edge in hers)
        if not (segments and hers == sorted(hers) and his == sorted(his) and is_whole and is_even):
            raise ProtocolError("the alignment must pair whole symbols, in order and each once")
        if turn and not (abs(turn.angle) < 2 * math.pi and abs(turn.frequency) < 2 * math.pi):
            raise ProtocolError("a phase is out of range")
        return cls(size, tuple(segments), turn, loss)

    def describe(self, report: Report) -> None:
        report.lag = lag = self.segments[0].lag
        if lag:
            text = f"a lag of {abs(lag)} samples was taken out: {matching(lag)}, and `kept` follows her file"
            report.warnings.append(Notice(code="realigned", message=text))
        slips = [
            f"from {before.lag} to {after.lag} between Alice's samples {before.stop} and {after.start}"
            for before, after in pairwise(self.segments)
            if before.lag != after.lag
        ]
        if self.segments == (Segment.widest(self.size, lag),):
            return
        more = f", and {len(slips) - _NAMED_SLIPS} more times" * (len(slips) > _NAMED_SLIPS)
        where = ", ".join(slips[:_NAMED_SLIPS]) + more or "by an odd number, or to samples that came before"
        text = f"one file has lost or gained samples: the lag changes {where}"
        report.warnings.append(Notice(code="slipped", message=text))


def matching(lag: int) -> str:
    return f"Alice's sample i matches Bob's sample i {'+' if lag > 0 else '-'} {abs(lag)}"


def gaps_between(spans: list[tuple[int, int]], size: int) -> list[tuple[int, int]]:
    """What rising spans leave of 0 to `size`."""
    edges = [0, *(edge for span in spans for edge in span), size]
    return [(start, stop) for start, stop in zip(edges[0::2], edges[1::2], strict=True) if start < stop]
