"""Blocks close inside the store's commits, on any thread. Here the node takes them up, on its event loop."""

import asyncio
from typing import Generic

from common.model.streams import place_of
from common.node.admission import Admission
from common.node.batches import EndT, OpenBatch
from common.node.store.folder import Store
from common.node.store.ledger import Entry


class Closings(Generic[EndT]):
    def __init__(
        self, store: Store, admission: Admission[EndT], open_batches: dict[str, OpenBatch[EndT]], news: asyncio.Event
    ) -> None:
        self._store, self._admission, self._open, self._news = store, admission, open_batches, news
        self.are_due = asyncio.Event()
        self.next = asyncio.Event()  # set, and replaced, when a block of any stream has closed

    def start(self) -> None:
        loop = asyncio.get_running_loop()
        self._store.streams.on_closing = lambda: loop.call_soon_threadsafe(self.are_due.set)

    async def take_up(self) -> None:
        closed = self._store.streams.newly_closed
        for its_id in sorted(closed.copy(), key=place_of):
            await self._admission.find(its_id)
            closed.discard(its_id)
            self._news.set()
        self.next.set()
        self.next = asyncio.Event()

    def waiting(self) -> list[str]:
        return [each.id for each in self._open.values() if each.entry.is_block and each.entry.state == "waiting"]

    async def open_members(self, block: OpenBatch[EndT]) -> list[OpenBatch[EndT]]:
        """The batches that a closed block has to wait for."""
        entries = await asyncio.to_thread(self._store.ledger.open_members, block.id)
        return [self._open[entry.id] for entry in entries if entry.id in self._open]

    async def has_outlived_block(self, entry: Entry) -> bool:
        block = await asyncio.to_thread(self._store.ledger.get, entry.block) if entry.block else None
        return block is not None and not block.is_open
