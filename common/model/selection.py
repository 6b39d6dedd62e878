"""Which samples of a batch are still secret: neither excluded nor disclosed for estimation."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from common.kernels import bits
from common.kernels import vector as v
from common.kernels.arrays import Floats, Positions
from common.kernels.bits import WORD, Words
from common.kernels.jit import kernel


class _Everything:
    """All samples of a batch, at no cost in memory."""

    def ranks(self, positions: Positions) -> Positions:
        return positions

    def positions(self, ranks: Positions) -> Positions:
        return ranks

    def words(self, first: int, stop: int) -> Words:
        return np.full(stop - first, 0xFFFFFFFF, np.uint32)


class _Mask:
    """One bit a sample."""

    def __init__(self, words: Words) -> None:
        self._words = np.append(words, np.uint32(0))  # so that the end of the batch has a rank too
        self._before = np.zeros(len(words) + 1, np.int32)
        np.cumsum(np.bitwise_count(words), dtype=np.int32, out=self._before[1:])

    def ranks(self, positions: Positions) -> Positions:
        word, earlier = positions // WORD, (1 << positions % WORD) - 1
        return np.asarray(self._before[word] + np.bitwise_count(self._words[word] & earlier), np.int64)

    def positions(self, ranks: Positions) -> Positions:
        word = np.searchsorted(self._before, ranks.astype(np.int32), side="right") - 1
        flags = bits.unpack(self._words[word], len(word) * WORD).reshape(-1, WORD)
        skipped = np.cumsum(flags, axis=1, dtype=np.uint8) <= (ranks - self._before[word])[:, None]
        return np.asarray(word * WORD + skipped.sum(axis=1), np.int64)

    def words(self, first: int, stop: int) -> Words:
        return self._words[first:stop].copy()


class Selection:
    """The usable samples less a few that were taken out. It never changes: `without` makes another."""

    def __init__(self, size: int, usable: _Everything | _Mask, removed: Positions) -> None:
        self.size, self._usable, self._removed = size, usable, removed
        self.total = self.rank(size)

    @classmethod
    def all_but(cls, size: int, excluded: NDArray[np.uint8] | None) -> "Selection":
        usable = (
            _Everything() if excluded is None else _Mask(bits.clear_padding(~bits.from_bytes(excluded, size), size))
        )
        return cls(size, usable, np.zeros(0, np.int64))

    def without(self, positions: Positions) -> "Selection":
        removed = np.sort(np.concatenate([self._removed, positions[self.contains(positions)]]))
        return Selection(self.size, self._usable, removed[np.diff(removed, prepend=-1) > 0])

    def count(self, start: int, stop: int) -> int:
        return self.rank(stop) - self.rank(start)

    def rank(self, position: int) -> int:
        """How many selected samples come before `position`."""
        return int(self._ranks(np.int64(position)))

    def _ranks(self, positions: Any) -> Any:
        return self._usable.ranks(positions) - self._removed.searchsorted(positions)

    def contains(self, positions: Positions) -> NDArray[np.bool_]:
        return np.asarray(self._ranks(positions + 1) > self._ranks(positions))

    def positions(self, ranks: NDArray[np.integer[Any]]) -> Positions:
        """Where the selected samples of these ranks are."""
        removed_before = np.searchsorted(self._ranks(self._removed), ranks, side="right")
        return self._usable.positions(ranks.astype(np.int64) + removed_before)

    def window(self, start: int, stop: int) -> "Window":
        first = start // WORD
        usable = bits.clear_padding(self._usable.words(first, bits.word_count(stop)), stop)
        usable[0] &= 0xFFFFFFFF - ((1 << start % WORD) - 1)
        words = _without(usable, first * WORD, self._removed[slice(*self._removed.searchsorted((start, stop)))])
        last = min(bits.word_count(stop) * WORD, self.size)
        return Window(first * WORD, last, words, self.count(start, stop), usable)

    def flags(self, start: int, stop: int) -> NDArray[np.bool_]:
        window = self.window(start, stop)
        return bits.unpack(window.words, stop - window.start)[start - window.start :].view(np.bool_)


class Window:
    """The `count` samples of one frame, among samples `start` to `stop - 1`. `start` is even, so I stays I.

    `usable` marks the estimation pairs among them too: all whose values may enter a statistic.
    """

    def __init__(self, start: int, stop: int, words: Words, count: int, usable: Words) -> None:
        self.start, self.stop, self.words, self.count, self.usable = start, stop, words, count, usable

    def undisclosed_counts(self) -> tuple[int, int]:
        return parity_counts(self.words)[:2]

    def usable_counts(self) -> tuple[int, int, int]:
        return parity_counts(self.usable)

    def blank(self, values: Floats) -> None:
        """Set all but the usable samples to 0."""
        _blank(values, self.usable)

    def take(self, values: Floats) -> Floats:
        taken = np.empty(self.count, np.float32)
        move(values, taken, self.words, True)
        return taken

    def spread(self, taken: Floats) -> Floats:
        """Undo `take`, with zeros in the gaps and up to a whole word at the end."""
        values = np.zeros(len(self.words) * WORD, np.float32)
        move(values, taken, self.words, False)
        return values


def parity_counts(flags: Words) -> tuple[int, int, int]:
    """Of marked even samples, of odd ones, and of entries that have both."""
    even, odd = flags & 0x55555555, flags >> 1 & 0x55555555
    evens, odds, both = (int(np.bitwise_count(words).sum()) for words in (even, odd, even & odd))
    return evens, odds, both


@kernel
def _without(usable: Words, start: int, removed: Positions) -> Words:
    words = usable.copy()
    for position in removed:
        words[(position - start) // WORD] &= ~(1 << position % WORD)
    return words


@kernel
def move(values: Floats, taken: Floats, words: Words, taking: bool) -> int:
    """Copy the marked `values` to the start of `taken`, or back. Returns their number."""
    wide, narrow = values.view(np.int16), taken.view(np.int16)  # a word's samples are two vectors
    at = 0
    for w in range(len(words)):
        if words[w] == 0xFFFFFFFF:
            for half in (0, WORD):
                if taking:
                    v.store(narrow, 2 * at + half, v.load(wide, 2 * WORD * w + half))
                else:
                    v.store(wide, 2 * WORD * w + half, v.load(narrow, 2 * at + half))
            at += WORD
            continue
        for k in range(WORD):
            if words[w] >> k & 1:
                if taking:
                    taken[at] = values[w * WORD + k]
                else:
                    values[w * WORD + k] = taken[at]
                at += 1
    return at


@kernel
def _blank(values: Floats, words: Words) -> None:
    for w in range(len(words)):
        if words[w] != 0xFFFFFFFF:
            for k in range(WORD):
                if not words[w] >> k & 1:
                    values[w * WORD + k] = 0
