"""The life of a node's batches, from acceptance to erasure. The two services add how a batch gets reconciled.

Methods run on the event loop, and hand all disk and numerical work to threads.
"""

import asyncio
import logging
import time
from abc import ABC, abstractmethod
from collections.abc import Coroutine
from typing import Any, Generic, TypeVar

from numpy.typing import NDArray

from common.model.batch import Batch
from common.model.errors import CvreconError
from common.model.report import Notice, Report
from common.model.selection import Selection
from common.node.admission import Admission
from common.node.batches import EndT, OpenBatch
from common.node.link.stability import Stability
from common.node.loading import load_end
from common.node.logs import log
from common.node.metrics import Metrics
from common.node.refusals import is_storage_fault, refusal
from common.node.site.settings import Settings
from common.node.store.folder import Store
from common.node.store.history import History
from common.node.store.ledger import Entry
from common.node.store.results import write_results
from common.node.store.secrets import Secrets
from common.protocol.journal import Journal

T = TypeVar("T")


class Node(ABC, Generic[EndT]):
    def __init__(self, settings: Settings) -> None:
        self.settings = settings
        self.name = settings.role.title()
        self.store = Store(settings)
        self.ledger = self.store.ledger
        self.history = History(self.ledger)
        self.secrets = Secrets(settings, self.store)
        self.open: dict[str, OpenBatch[EndT]] = {entry.id: OpenBatch(entry) for entry in self.ledger.open_entries()}
        self.metrics = Metrics()
        self.stopping = asyncio.Event()
        self.peer_connected = False
        self.peer_problem: Notice | None = None
        self.stability = Stability(settings.stall_timeout_seconds)
        self.warnings: dict[str, Notice] = {}  # about the node as a whole, by their subject
        self.started_at = time.time()
        self.admission = Admission(self.store, self.open, settings.max_queued_batches, self.on_accepted)
        self.has_garbage = asyncio.Event()
        self._tasks: set[asyncio.Task[Any]] = set()

    @abstractmethod
    def build_end(self, batch: Batch, journal: Journal) -> EndT: ...

    @abstractmethod
    def on_accepted(self, batch: OpenBatch[EndT]) -> None: ...

    @abstractmethod
    def on_seen_before(self, entry: Entry, earlier: str) -> None:
        """A batch has samples of an earlier one, and nothing of it is published yet. Raise to fail it."""

    @abstractmethod
    def on_ended(self, batch: OpenBatch[EndT]) -> None: ...

    @abstractmethod
    def closing_columns(self, batch: OpenBatch[EndT], abandoned: bool) -> dict[str, Any]:
        """What this side's ledger keeps of a batch that ends, beside its report."""

    async def start(self) -> None:
        """Rebuild the batches that were running, so that their reports show all that they have leaked."""
        for batch in list(self.open.values()):
            if batch.entry.state == "running":
                try:
                    await self.load(batch)
                except Exception as error:
                    await self.handle_fault(batch, error)

    def spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)
        return task

    async def entry(self, batch_id: str) -> Entry:
        entry = await asyncio.to_thread(self.ledger.get, batch_id)
        if entry is None:
            raise refusal("batch_not_found", f"{self.name} holds no batch {batch_id}")
        return entry

    async def report(self, batch_id: str) -> Report:
        batch = self.open.get(batch_id)
        if batch is None:
            return (await self.entry(batch_id)).report
        report = await asyncio.to_thread(batch.progress)
        if batch.ended.is_set():
            return batch.entry.report
        if problem := self.peer_problem or self.stability.problem:
            return report.model_copy(update={"warnings": [*report.warnings, problem]})
        return report

    async def pair(self, batch: OpenBatch[EndT]) -> None:
        """Note that the other site holds the batch too, which keeps it from expiring."""

        async def change() -> None:
            if not batch.entry.paired:
                batch.entry = await asyncio.to_thread(self.ledger.update, batch.entry, paired=True)

        await self._while_open(batch, change())

    async def load(self, batch: OpenBatch[EndT], afresh: bool = False) -> None:
        """Mark the batch as running, and build its end on its journal."""

        async def change() -> None:
            if afresh or batch.end is None:
                batch.end = await asyncio.to_thread(
                    load_end, self.store, batch, self.name, self.build_end, self._recall
                )

        await self._while_open(batch, change())

    async def finish(self, batch: OpenBatch[EndT]) -> None:
        """Store the results of a batch whose protocol has ended."""

        async def change() -> None:
            assert batch.end is not None
            report = batch.end.report()
            if report.state == "done":
                await asyncio.to_thread(write_results, self.store, self.secrets, batch.entry, batch.end.results)
            await self._close(batch, report, abandoned=False)

        await self._while_open(batch, change())

    async def abandon(self, batch: OpenBatch[EndT], notice: Notice, unless_paired: bool = False) -> None:
        """End a batch with no key, from outside the protocol."""

        async def change() -> None:
            if not (unless_paired and batch.entry.paired):
                await self._close(batch, await asyncio.to_thread(batch.given_up, notice), abandoned=True)

        await self._while_open(batch, change())

    async def handle_fault(self, batch: OpenBatch[EndT], error: Exception) -> None:
        """Give the batch up, unless the fault is the machine's and may pass."""
        if batch.entry.ended_at is not None:  # its journal was closed under it
            return
        if isinstance(error, CvreconError):
            await self.abandon(batch, Notice(code=error.code, message=error.message))
            return
        log("batch_fault", logging.ERROR, error, id=batch.id)
        if not is_storage_fault(error):
            message = f"{self.name}'s node met an unexpected {type(error).__name__}; its log has the place"
            await self.abandon(batch, Notice(code="internal_error", message=message))

    async def delete(self, batch_id: str) -> None:
        notice = Notice(code="deleted", message=f"{self.name}'s operator deleted the batch")
        await self.admission.drop_exclusions(batch_id, notice)
        batch = await self.admission.find(batch_id) or await self.entry(batch_id)
        if isinstance(batch, OpenBatch):
            await self.abandon(batch, notice)
        await self.erase(batch_id, "deleted")

    async def _while_open(self, batch: OpenBatch[EndT], change: Coroutine[Any, Any, None]) -> None:
        """Make a change unless the batch has ended. It is carried through even if the caller is cancelled."""

        async def locked() -> None:
            async with batch.lock:
                if batch.ended.is_set():
                    change.close()
                else:
                    await change

        await asyncio.shield(self.spawn(locked()))

    def _recall(self, entry: Entry, samples: NDArray[Any], usable: Selection, is_complex: bool) -> bool:
        if earlier := self.history.enter(entry, samples, usable, is_complex):
            self.on_seen_before(entry, earlier)
        return earlier is not None

    async def _close(self, batch: OpenBatch[EndT], report: Report, abandoned: bool) -> None:
        columns = self.closing_columns(batch, abandoned)
        if batch.end is not None:
            columns["published"] = batch.end.has_published
        batch.entry = await asyncio.to_thread(self.store.close_entry, batch.entry, report, **columns)
        self.metrics.count_batch(report)
        try:
            await asyncio.to_thread(self._erase_samples, batch)
        finally:
            batch.end = batch.journal = None
            self.has_garbage.set()
            del self.open[batch.id]
            batch.ended.set()
            self.on_ended(batch)
        figures = report.model_dump(include={"id", "state", "samples", "efficiency", "leaked_bits", "seconds"})
        if report.error:
            log("batch_failed", logging.WARNING, code=report.error.code, message=report.error.message, **figures)
        else:
            log("batch_done", **figures)

    def _erase_samples(self, batch: OpenBatch[EndT]) -> None:
        if batch.journal is not None:
            batch.journal.close()
        self.store.discard(batch.entry.folder)
        self.secrets.settle(batch.id)

    async def erase(self, batch_id: str, reason: str) -> None:
        await asyncio.to_thread(self.secrets.settle, batch_id)
        if await asyncio.to_thread(self.store.erase, batch_id):
            log("batch_erased", id=batch_id, reason=reason)


def reuse_message(publisher: str) -> str:
    return (
        f"Alice has published on some or all of these samples as batch {publisher}, and a second time would leak "
        "more of them; hand in only fresh samples, or exclude the others"
    )
