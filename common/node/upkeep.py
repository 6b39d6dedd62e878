"""What a node does unasked: expiry, retention, and finishing what a crash cut short."""

import asyncio
import gc
import time
from typing import Any

from common.model.report import Notice
from common.node.node import Node

# After a restart, the link gets this long to show that a twin came meanwhile.
_EXPIRY_GRACE_SECONDS = 60
_COLLECTING_SHARE = 0.005  # of the time: a collection stops the event loop


class Upkeep:
    def __init__(self, node: Node[Any]) -> None:
        self._node = node

    async def start(self) -> None:
        await self._settle_secrets()
        self._node.spawn(self._keep_house())
        self._node.spawn(self._collect_garbage())
        self._node.spawn(self._take_up_blocks())

    async def _take_up_blocks(self) -> None:
        while await self._node.closings.are_due.wait():
            self._node.closings.are_due.clear()
            try:
                await self._node.closings.take_up()
                self._node.warnings.pop("block", None)
            except Exception as error:
                self._node.show_fault("block", error)
                await asyncio.sleep(1)
                self._node.closings.are_due.set()

    async def _collect_garbage(self) -> None:
        """An end caught in a reference cycle keeps its samples mapped, and so on disk, until it is collected."""
        while await self._node.has_garbage.wait():
            self._node.has_garbage.clear()
            await asyncio.sleep(1)  # for the requests that still hold the end
            began = time.thread_time()
            gc.collect()
            await asyncio.sleep((time.thread_time() - began) / _COLLECTING_SHARE)

    async def _keep_house(self) -> None:
        while True:
            await asyncio.sleep(1)
            await self._settle_secrets()
            try:
                await self._node.forfeit_if_restored()
                await self._erase_old_keys()
                await self._expire_lone_batches()
                self._node.warnings.pop("housekeeping", None)
            except Exception as error:
                self._node.show_fault("housekeeping", error)

    async def _settle_secrets(self) -> None:
        """Finish what a crash or a full disk cut short."""
        for batch_id in self._node.store.unsettled - self._node.open.keys():
            await self._node.settle(batch_id)

    async def _erase_old_keys(self) -> None:
        moment = time.time() - self._node.settings.key_retention_seconds
        for entry in await asyncio.to_thread(self._node.ledger.stored_since_before, moment, 1000):
            await self._node.erase(entry.id, "retention")

    async def _expire_lone_batches(self) -> None:
        timeout, now = self._node.settings.twin_timeout_seconds, time.time()
        if now - self._node.started_at < min(timeout, _EXPIRY_GRACE_SECONDS):
            return
        message = f"{self._node.name} saw no batch of this id at the other site within {timeout:g} s"
        for batch in list(self._node.open.values()):
            if not batch.entry.paired and now - batch.entry.created_at > timeout:
                await self._node.abandon(batch, Notice(code="expired", message=message), unless_paired=True)
        for batch_id in await self._node.admission.exclusions_since_before(now - timeout):
            message = f"no samples followed the list of exclusions within {timeout:g} s"
            await self._node.admission.drop_exclusions(batch_id, Notice(code="expired", message=message))
