"""Which earlier batch a site's samples come from, by the fingerprints in its ledger."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from common.node.ledger import Entry, Ledger
from common.protocol.selection import Selection
from common.secret.fingerprints import Fingerprint, Turns

_SAMPLES_PER_LOADED_MARK = 2048
_MOST_PLACES = 64  # at which one mark is compared, in a piece of the batch


class Recollection:
    """A batch's samples, held against those of all batches that this node has published or heard on. Blocking."""

    def __init__(self, ledger: Ledger, samples: NDArray[Any], excluded: NDArray[np.uint8] | None) -> None:
        self._ledger = ledger
        self._views = list(Turns.views(samples, Selection.all_but(len(samples), excluded), ledger.digest_key))

    def fingerprints(self) -> list[Fingerprint]:
        return [fingerprint for view in self._views for fingerprint in view.fingerprints()]

    def earlier_batch(self, samples_digest: bytes | None) -> Entry | None:
        """The digest of all samples also finds those that are too regular for fingerprints, or older than them."""
        if publisher := self._ledger.publisher_of(samples_digest):
            return publisher
        return next((self._ledger.get(batch_id) for view in self._views for batch_id in self._matches(view)), None)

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
