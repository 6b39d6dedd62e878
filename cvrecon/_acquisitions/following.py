"""What is new in a folder, and for how long it has been still.

Only listings count, since a network share sends no events. Where events come, they make a listing come sooner.
All times are this process's own: a share's clock may be wrong, and a copy may keep an old file's time.
"""

import contextlib
import itertools
import math
import os
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import watchfiles

from cvrecon._acquisitions.acquisition import Acquisition, file_names
from cvrecon._acquisitions.names import Kind, classify, natural_order

_TICK_SECONDS = 0.25
_IDLE_SECONDS = 1.0
_BUSY_SHARE, _IDLE_SHARE = 0.1, 0.01  # of the time, what listing a large folder may take
_REVISITED = 20  # finished acquisitions with each listing, to notice a change of which no event tells


class Sent(NamedTuple):
    """When the samples were written, and hashes of what their side files held."""

    written_ns: int
    calibration: int
    exclusions: int
    bases: int


@dataclass(slots=True)
class Tracked:
    """An acquisition in the folder. From `due` on, the watcher has something to do about it."""

    stem: str
    names: tuple[str, ...] = ()
    signature: int = 0
    still_since: float = 0.0
    due: float = math.inf
    keeps_its_turn: bool = False  # only time has to pass, so later acquisitions wait for it
    stillness_needed: float | None = None  # once its files have been read
    told: int = 0  # a hash of the last message about it
    is_at_node: bool = False
    sent: Sent | None = None  # if this process uploaded it


class FollowedFolder:
    """It holds a small record for each acquisition that is in the folder, and none for one that has left."""

    def __init__(self, path: Path, pattern: str, ignored: frozenset[str], settle_seconds: float) -> None:
        self.path, self._pattern, self._ignored, self._settle = path, pattern, ignored, settle_seconds
        self.kinds_seen: set[Kind] = set()
        self.listed_at = -math.inf
        self.listing_seconds = 0.0
        self._names: set[str] = set()
        self._tracked: dict[str, Tracked] = {}
        self._pending: dict[str, Tracked] = {}  # by their keys of natural order
        self._touched: set[str] = set()
        self._revisits: Iterator[str] = iter(())
        self._events = _changed_names(path)

    def refresh(self) -> None:
        """Raises OSError if the folder cannot be listed."""
        started = time.monotonic()
        names = file_names(self.path) - self._ignored
        changed = (names ^ self._names) | (self._touched & names)
        self._names, self._touched = names, set()
        self.listed_at, self.listing_seconds = started, time.monotonic() - started
        stems = set(itertools.islice(self._revisits, _REVISITED))
        if not stems:
            self._revisits = iter(list(self._tracked))
        for name in changed:
            stem, kind, _ = classify(name, self._pattern)
            if kind != "note":
                item = self._tracked.setdefault(stem, Tracked(stem))
                item.names = tuple(sorted({*item.names, name} if name in names else set(item.names) - {name}))
                self.kinds_seen.add(kind)
                stems.add(stem)
        signatures = {stem: self._signature(self._tracked[stem]) for stem in stems & self._tracked.keys()}
        now = time.monotonic()  # one time for all, and after every look
        for stem, signature in signatures.items():
            self._note(self._tracked[stem], signature, now)

    def due(self) -> Iterator[Tracked]:
        """In natural order, those that were due when the listing began, and so have no side file that it missed."""
        waiting_since = math.inf
        for key in sorted(self._pending):
            item = self._pending[key]
            # One that was finished before those ahead of it need not wait, or a slow writer would hold up all.
            if item.due <= self.listed_at and item.still_since < waiting_since and self.is_unchanged(item):
                yield item
            if item.due == math.inf:
                del self._pending[key]
            elif item.keeps_its_turn:
                waiting_since = min(waiting_since, item.still_since)

    def acquisition(self, item: Tracked) -> Acquisition:
        return Acquisition.of(self.path, item.stem, item.names)

    def is_unchanged(self, item: Tracked) -> bool:
        before = item.signature
        self._note(item, self._signature(item), time.monotonic())
        return item.signature == before

    def wait(self) -> None:
        """Until the next listing is worth its cost."""
        next_due = min((item.due for item in self._pending.values() if item.due > self.listed_at), default=math.inf)
        earliest = self.listed_at + self.listing_seconds / _BUSY_SHARE
        latest = self.listed_at + max(_IDLE_SECONDS, self.listing_seconds / _IDLE_SHARE)
        while True:
            self._touched |= next(self._events)
            if time.monotonic() >= (earliest if self._touched else min(max(next_due, earliest), latest)):
                return

    def _signature(self, item: Tracked) -> int:
        states = []
        for name in item.names:
            with contextlib.suppress(OSError):  # it has gone since the listing
                stat = os.stat(os.path.join(self.path, name))
                states.append((name, stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns))
        return hash(tuple(states))

    def _note(self, item: Tracked, signature: int, now: float) -> None:
        if not item.names:
            del self._tracked[item.stem]
            self._pending.pop(natural_order(item.stem), None)
        elif signature != item.signature:
            item.signature, item.still_since, item.due = signature, now, now + self._settle
            item.keeps_its_turn, item.stillness_needed = True, None
            self._pending[natural_order(item.stem)] = item


def _changed_names(folder: Path) -> Iterator[set[str]]:
    """Without end, and at least once a tick."""
    tick = round(1000 * _TICK_SECONDS)
    # The system may have no watches left, and the library gives up at a name that is not Unicode.
    with contextlib.suppress(OSError, RuntimeError):
        for changes in watchfiles.watch(
            folder, watch_filter=None, debounce=tick, rust_timeout=tick, yield_on_timeout=True, recursive=False
        ):
            yield {os.path.basename(path) for _, path in changes}
    while True:
        time.sleep(_TICK_SECONDS)
        yield set()
