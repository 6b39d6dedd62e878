"""Which earlier batch a site's samples come from, by what its ledger keeps of each."""

import threading
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from common.model.selection import Selection
from common.node.store.ledger import Entry, Ledger
from common.protocol.preamble import Pairs
from common.signal.fingerprints import Turns

_SAMPLES_PER_LOADED_MARK = 2048
_MOST_PLACES = 64  # at which one mark is compared, in a piece of the batch
_KEPT_PAIRS, _RECENT_BATCHES = 64, 256
_SAME = 0.95  # a correlation that fresh samples reach once in 10^30 times


class History:
    """The samples of all batches that Alice has published on. Thread-safe and blocking; batches go by their ids."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._entering = threading.Lock()  # or two batches with the same samples might not see each other

    def source_of(self, samples: NDArray[Any], usable: Selection, is_complex: bool) -> str | None:
        return self._source(list(Turns.views(samples, usable, is_complex, self._ledger.digest_key)), None)

    def enter(self, entry: Entry, samples: NDArray[Any], usable: Selection, is_complex: bool) -> str | None:
        """As `source_of`, for a batch that is about to be published on, and is remembered from now. Safe to repeat."""
        views = list(Turns.views(samples, usable, is_complex, self._ledger.digest_key))
        fingerprints = [fingerprint for view in views for fingerprint in view.fingerprints()]
        with self._entering:
            earlier = self._source(views, entry.id) or self._swapped_with(samples)
            self._ledger.add_fingerprints(entry, fingerprints)
        return earlier

    def note_reuse(self, *batch_ids: str) -> None:
        """These batches share samples, with each other or with an upload that is refused.

        If those are modulation, the eavesdropper may have learnt it from the other, so no block of theirs gives a
        secret. A receiver's samples come again only by a slip, and Alice publishes nothing more on them.
        """
        with self._ledger.database.transaction():
            entries = [entry for entry in map(self._ledger.get, batch_ids) if entry]
            directions = (entry.report.calibration.direction for entry in entries if entry.report.calibration)
            if self._ledger.role == "bob" or "direct" in directions:
                for entry in entries:
                    if entry.block:
                        self._ledger.update(entry, is_replayed=True)

    def _source(self, views: Sequence[Turns], own_id: str | None) -> str | None:
        return next((batch_id for view in views for batch_id in self._matches(view) if batch_id != own_id), None)

    def _matches(self, view: Turns) -> Iterator[str]:
        # Short batches leave high marks, which many runs would have to be looked up for. So the highest are loaded.
        highest = self._ledger.highest_marks(view.size // _SAMPLES_PER_LOADED_MARK + 1)
        if not highest:
            return
        for marks, starts in view.low_marks(highest[0]):
            wanted = (marks < highest[-1]) | np.isin(marks, highest)
            marks, starts = marks[wanted], starts[wanted]
            for batch_id, known in self._ledger.fingerprints_at(np.unique(marks).tolist()):
                if any(view.holds(start, known) for start in starts[marks == known.mark][:_MOST_PLACES].tolist()):
                    yield batch_id

    def _swapped_with(self, samples: NDArray[Any]) -> str | None:
        """A recent batch in which these samples were Alice's: after a swap, each file is new to its node."""
        if not (recent := self._ledger.recent_pairs(_RECENT_BATCHES, 8 * _KEPT_PAIRS)):
            return None
        records = np.frombuffer(b"".join(pairs for _, pairs in recent), "<u4").reshape(len(recent), 2, -1)
        hers, own = records[:, 1].view("<f4"), samples[np.minimum(records[:, 0], len(samples) - 1)]
        with np.errstate(all="ignore"):
            hers, own = (side - side.mean(axis=1, keepdims=True) for side in (hers.astype("f8"), own.astype("f8")))
            own /= np.abs(own).max(axis=1, keepdims=True)
            same = (hers * own).sum(axis=1) ** 2 > _SAME**2 * (hers**2).sum(axis=1) * (own**2).sum(axis=1)
        alike = (self._ledger.get(recent[index][0]) for index in np.flatnonzero(same))
        return next((entry.id for entry in alike if entry and entry.pairs), None)  # a damaged row has none


def pairs_to_keep(pairs: Pairs) -> bytes | None:
    """A few of one quadrature, from the start of the batch, so that a shorter copy has them too."""
    own = np.flatnonzero(pairs.positions % 2 == pairs.positions[0] % 2)[:_KEPT_PAIRS]
    return Pairs(pairs.positions[own], pairs.values[own]).encode() if len(own) == _KEPT_PAIRS else None


def reuse_message(publisher: str) -> str:
    return (
        f"Alice has published on some or all of these samples as batch {publisher}, and a second time would leak "
        "more of them; hand in only fresh samples, or exclude the others"
    )
