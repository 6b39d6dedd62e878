"""Which batches and lists of exclusions a node takes in: one change at a time, so that an id has one holder."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Generic

from common.model.report import Notice
from common.node.batches import EndT, OpenBatch
from common.node.logs import log
from common.node.refusals import refusal
from common.node.store.exclusions import bases_id
from common.node.store.folder import Store
from common.node.store.ledger import Entry


class Admission(Generic[EndT]):
    def __init__(
        self,
        store: Store,
        open_batches: dict[str, OpenBatch[EndT]],
        limit: int,
        on_accepted: Callable[[OpenBatch[EndT]], None],
    ) -> None:
        self._store, self._open, self._limit, self._on_accepted = store, open_batches, limit, on_accepted
        self._lock = asyncio.Lock()
        self._arriving: list[str] = []  # the ids of uploads under way

    @asynccontextmanager
    async def expecting(self, batch_id: str) -> AsyncIterator[None]:
        """Hold a place in the queue for an upload. Meanwhile, the exclusions of its id cannot change."""
        async with self._lock:
            self._check_queue(len(self._open) + len(self._arriving), "batches that have not ended")
            self._arriving.append(batch_id)
        try:
            yield
        finally:
            self._arriving.remove(batch_id)

    async def accept_list(self, batch_id: str, list_id: str, file: Path, checksum: int) -> Entry | bool:
        """The entry that holds the id, if the samples have come; and otherwise, whether this is its first list."""
        lists = self._store.exclusions
        async with self._lock:
            if earlier := await asyncio.to_thread(self._store.ledger.get, batch_id):
                return earlier
            if batch_id in self._arriving:
                text = f"the samples of batch {batch_id} are arriving; exclusions must come first, and so must bases"
                raise refusal("id_used", text)
            if not await asyncio.to_thread(lists.__contains__, list_id):
                self._check_queue(await asyncio.to_thread(len, lists), "lists of exclusions or bases without samples")
            return await asyncio.to_thread(lists.adopt, list_id, file, checksum)

    def _check_queue(self, length: int, what: str) -> None:
        if length >= self._limit:
            raise refusal("queue_full", f"the node holds {length} {what}, which is max_queued_batches")

    async def accept(self, entry: Entry) -> Entry:
        """Record a new batch, and return the entry that holds its id: an earlier one, if there is one."""
        async with self._lock:
            if earlier := await asyncio.to_thread(self._store.ledger.get, entry.id):
                return earlier
            batch = self._open[entry.id] = OpenBatch(await asyncio.to_thread(self._store.admit, entry))
            log("batch_accepted", id=entry.id, samples=entry.report.samples)
            self._on_accepted(batch)
            for list_id in (entry.id, bases_id(entry.id)):
                await asyncio.to_thread(self._store.exclusions.remove, list_id)
        return batch.entry

    async def find(self, batch_id: str) -> OpenBatch[EndT] | Entry | None:
        """The batch or block if it is open, and its entry if it has ended. A block just closed is taken in here."""
        if batch := self._open.get(batch_id):
            return batch
        async with self._lock:
            if batch := self._open.get(batch_id):
                return batch
            entry = await asyncio.to_thread(self._store.ledger.get, batch_id)
            if not (entry and entry.is_block and entry.is_open):
                return entry
            block = self._open[batch_id] = OpenBatch(entry)
            log("block_closed", id=batch_id, samples=entry.report.samples)
            self._on_accepted(block)
            return block

    async def drop_exclusions(self, batch_id: str, notice: Notice) -> None:
        async with self._lock:
            if batch_id not in self._arriving:
                await asyncio.to_thread(self._store.drop_exclusions, batch_id, notice)

    async def exclusions_since_before(self, moment: float) -> list[str]:
        async with self._lock:
            return await asyncio.to_thread(self._store.exclusions.ids_since_before, moment)
