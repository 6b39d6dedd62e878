"""Recognise samples that come again, wherever they lie and under any gain and offset.

Whether a sample is a peak or a trough between its two neighbours in its quadrature outlasts all of that. A run is a
stretch with so many such turns that no fresh data repeats it. It is looked at if the keyed mark of its first 64 samples
is low, so that every copy is, whatever the lag.
"""

import hashlib
import math
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from common.kernels.arrays import Positions
from common.kernels.cores import side_by_side
from common.kernels.jit import kernel
from common.model.selection import Selection

Marks = NDArray[np.int64]
LongWords = NDArray[np.uint64]

MARKS = 1 << 63
_CHUNK = 1 << 20
_SCAN = 1 << 24
_TURNS = 80  # in a run: 120 Gaussian samples, which hold 96 bits; a coarse ADC needs more samples
_LONGEST_RUN = 4096
_FEWEST_TURNS = 3  # in the samples that give the mark
_FEWEST_USABLE = 32  # samples of a run that comes again; with fewer, it has been excluded
_FLATNESS = 0.2  # of a run's spectrum: white noise has 0.56, and a waveform that repeats by design far less
_FEWEST_PRINTS, _MOST_PRINTS, _SAMPLES_PER_PRINT = 64, 1024, 1 << 16
_CANDIDATES = 16  # for each fingerprint
_MOST_ANCHORS, _DENSEST = 1 << 16, 32
_MOST_COMPARED = 256
_LAST_PLACE = np.uint64(1 << 20)  # of a distance's 52 bits, so that 32 are left


class Fingerprint(NamedTuple):
    mark: int
    length: int
    digest: bytes


class Turns:
    """One bit for each sample k of a view of a batch: is sample k + 2 above both k and k + 4, or below both."""

    _LOOKS_AHEAD = 0  # samples

    def __init__(self, samples: NDArray[Any], usable: Selection, key: bytes, closes_gaps: bool) -> None:
        self._samples, self._usable, self._key, self._closes_gaps = samples, usable, key, closes_gaps
        self._salt = np.uint64(int.from_bytes(hashlib.blake2b(b"mark", digest_size=8, key=key).digest(), "little"))
        self.size = max((usable.total if closes_gaps else usable.size) - 4 - self._LOOKS_AHEAD, 0)
        self._bits = np.zeros((self.size + _LONGEST_RUN) // 64 + 2, np.uint64)
        # Excluded samples may be the same in every batch, so only turns among usable ones tell batches apart.
        self._telling = self._bits if closes_gaps or usable.total == usable.size else np.zeros_like(self._bits)
        side_by_side(self._find_turns, range(0, self.size, _CHUNK))

    def _find_turns(self, start: int) -> None:
        values = self._values(start, min(start + _CHUNK, self.size) + 4)
        rises, falls = values[2:] > values[:-2], values[2:] < values[:-2]
        turns = rises[:-2] & falls[2:] | falls[:-2] & rises[2:]
        _store(self._bits, start, turns)
        if self._telling is not self._bits:
            flags = self._usable.flags(start, start + len(values))
            _store(self._telling, start, turns & flags[:-4] & flags[2:-2] & flags[4:])

    @staticmethod
    def views(samples: NDArray[Any], usable: Selection, is_complex: bool, key: bytes = b"") -> Iterator["Turns"]:
        """The samples in place, for when the exclusions change; and the usable ones alone, for when the gaps do."""
        yield Turns(samples, usable, key, closes_gaps=False)
        if usable.total < usable.size:
            yield Turns(samples, usable, key, closes_gaps=True)
        if is_complex:
            yield _DistanceTurns(samples, usable, key, closes_gaps=usable.total < usable.size)

    def low_marks(self, limit: int) -> Iterator[tuple[Marks, Positions]]:
        """The marks up to `limit` and where their runs start, a piece at a time."""
        for start in range(0, self.size, _SCAN):
            yield self._low_marks(limit, start, min(start + _SCAN, self.size))

    def fingerprints(self) -> list[Fingerprint]:
        """The run with the lowest mark in each of a bounded number of equal parts."""
        parts = min(max(self.size // _SAMPLES_PER_PRINT, _FEWEST_PRINTS), _MOST_PRINTS)
        limit = min(MARKS * _CANDIDATES * parts // max(self.size, 1), MARKS - 1)

        def lowest(part: int) -> Fingerprint | None:
            first, stop = part * self.size // parts, (part + 1) * self.size // parts
            marks, starts = _scan(self._bits, self._salt, np.uint64(limit), first, stop)
            for candidate in marks.argsort()[:_CANDIDATES].tolist():
                if length := self._run_length(start := int(starts[candidate])):
                    return Fingerprint(int(marks[candidate]), length, self._digest(start, length))
            return None

        return [found for found in side_by_side(lowest, range(parts)) if found]

    def holds(self, start: int, known: Fingerprint) -> bool:
        """Whether the run at `start`, which has the same mark, is that run, and not excluded."""
        return self._digest(start, known.length) == known.digest and self._is_usable(start, known.length)

    def repeated_share(self, spans: Sequence[tuple[int, int]], counts_excluded: bool) -> float:
        """Roughly, the share of the runs in these spans of the batch that come twice."""
        if self._closes_gaps:
            spans = [(self._usable.rank(start), self._usable.rank(stop)) for start, stop in spans]
        marks, starts = self._low_marks(MARKS // max(self.size // _MOST_ANCHORS, _DENSEST), 0, self.size)
        inside = (np.searchsorted(np.ravel(spans), starts, side="right") % 2 == 1) & self._are_telling(starts)
        order = np.argsort(marks, kind="stable")
        twins = np.column_stack([order[:-1], order[1:]])[np.diff(marks[order]) == 0]
        twins = np.concatenate([twins, twins[:, ::-1]])
        twins = twins[inside[twins[:, 0]]]
        compared = starts[twins[:: len(twins) // _MOST_COMPARED + 1]].tolist()
        copies = sum(
            bool(length := self._run_length(own))
            and self._digest(own, length) == self._digest(other, length)
            and (counts_excluded or self._is_usable(other, length))
            for own, other in compared
        )
        return copies and copies / len(compared) * len(np.unique(twins[:, 0])) / int(inside.sum())

    def _values(self, start: int, stop: int) -> NDArray[Any]:
        if not self._closes_gaps:
            return np.asarray(self._samples[start:stop])
        first, last = self._usable.positions(np.array([start, stop - 1])).tolist()
        return np.asarray(self._samples[first : last + 1][self._usable.flags(first, last + 1)])

    def _low_marks(self, limit: int, start: int, stop: int) -> tuple[Marks, Positions]:
        def scan(first: int) -> tuple[Marks, Positions]:
            return _scan(self._bits, self._salt, np.uint64(limit), first, min(first + _CHUNK, stop))

        marks, starts = zip(*side_by_side(scan, range(start, stop, _CHUNK) or [start]), strict=True)
        return np.concatenate(marks), np.concatenate(starts)

    def _are_telling(self, starts: Positions) -> NDArray[np.bool_]:
        words, shifts = starts // 64, (starts % 64).astype(np.uint64)
        windows = self._telling[words] >> shifts | self._telling[words + 1] << np.uint64(1) << np.uint64(63) - shifts
        return np.asarray(np.bitwise_count(windows) >= _FEWEST_TURNS)

    def _run_length(self, start: int) -> int:
        """0 where the samples are too still or too regular to be recognised."""
        if not (length := _turning_length(self._telling, start)):
            return 0
        flags = np.ones(length, np.bool_) if self._telling is self._bits else self._usable.flags(start, start + length)
        return length if _flatness(self._values(start, start + length).astype(np.float64), flags) > _FLATNESS else 0

    def _is_usable(self, start: int, length: int) -> bool:
        stop = min(start + length, self.size)
        return self._telling is self._bits or self._usable.count(start, stop) >= _FEWEST_USABLE

    def _digest(self, start: int, length: int) -> bytes:
        return hashlib.blake2b(_load(self._bits, start, length).tobytes(), digest_size=8, key=self._key).digest()


class _DistanceTurns(Turns):
    """Of each symbol's distances to the next two, which outlast a complex gain and a conjugation."""

    _LOOKS_AHEAD = 6

    def _values(self, start: int, stop: int) -> NDArray[Any]:
        first = start - start % 2
        symbols = np.array(super()._values(first, stop + stop % 2 + 4), np.float64).view(np.complex128)
        with np.errstate(over="ignore", invalid="ignore"):
            distances = np.column_stack([np.abs(np.diff(symbols[:-1])), np.abs(symbols[2:] - symbols[:-2])])
        # A constellation has many equal distances, which must stay equal under another phase.
        rounded = distances.view(np.uint64) + _LAST_PLACE // 2 & ~(_LAST_PLACE - 1)
        return rounded.view(np.float64).ravel()[start - first : stop - first]


def _store(words: LongWords, start: int, flags: NDArray[np.bool_]) -> None:
    packed = np.packbits(flags, bitorder="little")
    words.view(np.uint8)[start // 8 : start // 8 + len(packed)] = packed


def _load(words: LongWords, start: int, count: int) -> NDArray[np.uint8]:
    packed = words.view(np.uint8)[start // 8 : (start + count) // 8 + 1]
    return np.unpackbits(packed, bitorder="little")[start % 8 : start % 8 + count]


@kernel
def _turning_length(words: LongWords, start: int) -> int:
    """How many samples from `start` on hold the turns of a run; 0 if too many, or if too few of the first 64 turn."""
    turns = 0
    for k in range(_LONGEST_RUN):
        if k == 64 and turns < _FEWEST_TURNS:
            break
        if words[(start + k) // 64] >> np.uint64((start + k) % 64) & np.uint64(1):
            turns += 1
        if turns == _TURNS:
            return k + 1
    return 0


@kernel
def _flatness(values: NDArray[np.float64], flags: NDArray[np.bool_]) -> float:
    """The geometric mean of the spectrum over its arithmetic one, without its first and last line.

    By Goertzel's recurrence s_n = x_n + c s_(n-1) - s_(n-2), with c = 2 cos w. NumPy's FFT would take longer to plan
    for each length, and hold Python's lock meanwhile.
    """
    lines = len(values) // 2 - 1
    c, last, before = np.empty(lines), np.zeros(lines), np.zeros(lines)
    for k in range(lines):
        c[k] = 2 * math.cos(2 * math.pi * (k + 1) / len(values))
    for value in _evened(values, flags):
        for k in range(lines):
            last[k], before[k] = value + c[k] * last[k] - before[k], last[k]
    logs = total = 0.0
    for k in range(lines):
        power = max(last[k] ** 2 + before[k] ** 2 - c[k] * last[k] * before[k], 0.0) + 1e-9
        logs += math.log(power)
        total += power
    return math.exp(logs / lines) * lines / total


@kernel
def _evened(values: NDArray[np.float64], flags: NDArray[np.bool_]) -> NDArray[np.float64]:
    """I and Q each at a mean of 0 and a mean size of 1, with zeros where `flags` is not set."""
    evened = np.zeros(len(values))
    for parity in range(2):
        own = [k for k in range(parity, len(values), 2) if flags[k]]
        mean = size = 0.0
        for k in own:
            mean += values[k] / len(own)
        for k in own:
            size += abs(values[k] - mean) / len(own)
        for k in own:
            evened[k] = (values[k] - mean) / size if size else 0.0
    return evened


@kernel
def _scan(bits: LongWords, salt: np.uint64, limit: np.uint64, start: int, stop: int) -> tuple[Marks, Positions]:
    one, multiplier = np.uint64(1), np.uint64(0x9E3779B97F4A7C15)
    marks, starts, count = np.empty(1024, np.int64), np.empty(1024, np.int64), 0
    for word in range(start // 64, (stop + 63) // 64):
        if count + 64 > len(marks):
            marks, starts = np.concatenate((marks, marks)), np.concatenate((starts, starts))
        window, later = bits[word], bits[word + 1]
        if window | later == 0:  # a constant stretch
            continue
        for k in range(64):
            mixed = (window ^ salt) * multiplier
            mark = ((mixed ^ mixed >> np.uint64(32)) * multiplier) >> one
            if mark <= limit and start <= 64 * word + k < stop:
                marks[count], starts[count] = mark, 64 * word + k
                count += 1
            window, later = window >> one | later << np.uint64(63), later >> one
    return marks[:count].copy(), starts[:count].copy()
