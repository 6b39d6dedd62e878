"""The life of a node's batches, from upload to erasure. The two services add how a batch gets reconciled.

Methods run on the event loop, and hand all disk and numerical work to threads.
"""

import asyncio
import gc
import logging
import time
from abc import ABC, abstractmethod
from collections.abc import AsyncIterator, Coroutine
from contextlib import asynccontextmanager
from functools import partial
from pathlib import Path
from typing import Any, Generic, TypeVar

import numpy as np
from numpy.typing import NDArray

from common.model.batch import Batch
from common.model.calibration import Calibration
from common.model.errors import CvreconError, ProtocolError
from common.model.options import BatchOptions
from common.model.report import Notice, Report
from common.model.selection import Selection
from common.node.batches import EndT, OpenBatch
from common.node.logs import log
from common.node.metrics import Metrics
from common.node.refusals import is_storage_fault, refusal
from common.node.site.files import replacing
from common.node.site.settings import Settings
from common.node.store.folder import EXCLUDED_FILE, SAMPLES_FILE, Store
from common.node.store.history import History
from common.node.store.journal import SqliteJournal
from common.node.store.ledger import Entry
from common.node.store.secrets import Secrets
from common.node.store.uncached import uncached
from common.protocol.journal import Journal
from common.protocol.version import PROTOCOL_VERSION, SAME_KEYS_AS_VERSION, code_digest
from common.samples import open_samples

KEY_FILE = "key.npy"
KEPT_FILE = "kept.npy"
# After a restart, the link gets this long to show that a twin came meanwhile.
_EXPIRY_GRACE_SECONDS = 60
_COLLECTING_SHARE = 0.005  # of the time: a collection stops the event loop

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
        self.started_at = time.time()
        self._protocol = f"{PROTOCOL_VERSION}:{code_digest()}"
        self._admitting = asyncio.Lock()
        self._arriving: list[str] = []  # the ids of uploads under way
        self._has_garbage = asyncio.Event()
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
        await self._settle_secrets()
        self.spawn(self._keep_house())
        self.spawn(self._collect_garbage())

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
        if self.peer_problem:
            return report.model_copy(update={"warnings": [*report.warnings, self.peer_problem]})
        return report

    @asynccontextmanager
    async def expecting(self, batch_id: str) -> AsyncIterator[None]:
        """Hold a place in the queue for an upload. Meanwhile, the exclusions of its id cannot change."""
        async with self._admitting:
            self._check_queue(len(self.open) + len(self._arriving), "batches that have not ended")
            self._arriving.append(batch_id)
        try:
            yield
        finally:
            self._arriving.remove(batch_id)

    async def accept_exclusions(self, batch_id: str, file: Path) -> Entry | bool:
        """The entry that holds the id, if the samples have come; and otherwise, whether this is its first list."""
        lists = self.store.exclusions
        async with self._admitting:
            if earlier := await asyncio.to_thread(self.ledger.get, batch_id):
                return earlier
            if batch_id in self._arriving:
                raise refusal("id_used", f"the samples of batch {batch_id} are arriving; exclusions must come first")
            if not lists.find(batch_id):
                self._check_queue(await asyncio.to_thread(len, lists), "lists of exclusions without samples")
            return await asyncio.to_thread(lists.adopt, batch_id, file)

    def _check_queue(self, length: int, what: str) -> None:
        if length >= self.settings.max_queued_batches:
            raise refusal("queue_full", f"the node holds {length} {what}, which is max_queued_batches")

    async def accept(self, entry: Entry) -> Entry:
        """Record a new batch, and return the entry that holds its id: an earlier one, if there is one."""
        async with self._admitting:
            if earlier := await asyncio.to_thread(self.ledger.get, entry.id):
                return earlier
            batch = self.open[entry.id] = OpenBatch(await asyncio.to_thread(self.store.admit, entry))
            log("batch_accepted", id=entry.id, samples=entry.report.samples)
            self.on_accepted(batch)
            await asyncio.to_thread(self.store.exclusions.remove, entry.id)
        return batch.entry

    async def find(self, batch_id: str) -> OpenBatch[EndT] | Entry | None:
        """The batch if it is open, and its entry if it has ended."""
        if batch := self.open.get(batch_id):
            return batch
        async with self._admitting:
            return self.open.get(batch_id) or await asyncio.to_thread(self.ledger.get, batch_id)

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
                await asyncio.to_thread(self._load, batch)

        await self._while_open(batch, change())

    async def finish(self, batch: OpenBatch[EndT]) -> None:
        """Store the results of a batch whose protocol has ended."""

        async def change() -> None:
            report = await asyncio.to_thread(self._write_results, batch)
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
        await self._drop_exclusions(batch_id, notice)
        batch = await self.find(batch_id) or await self.entry(batch_id)
        if isinstance(batch, OpenBatch):
            await self.abandon(batch, notice)
        await self._erase(batch_id, "deleted")

    async def _drop_exclusions(self, batch_id: str, notice: Notice) -> None:
        async with self._admitting:
            if batch_id not in self._arriving:
                await asyncio.to_thread(self.store.drop_exclusions, batch_id, notice)

    async def _while_open(self, batch: OpenBatch[EndT], change: Coroutine[Any, Any, None]) -> None:
        """Make a change unless the batch has ended. It is carried through even if the caller is cancelled."""

        async def locked() -> None:
            async with batch.lock:
                if batch.ended.is_set():
                    change.close()
                else:
                    await change

        await asyncio.shield(self.spawn(locked()))

    def _load(self, batch: OpenBatch[EndT]) -> None:
        entry, work = batch.entry, self.store.work(batch.entry.folder)
        changed = CvreconError(f"{self.name}'s cvrecon changed its protocol while the batch ran", "version_changed")
        is_older = entry.protocol == f"{SAME_KEYS_AS_VERSION}:{code_digest()}"
        if entry.protocol not in (None, self._protocol) and not is_older:
            raise changed
        samples = open_samples(work / SAMPLES_FILE, name=f"{self.name}'s stored samples", spool=work).values
        excluded = None if entry.exclude_digest is None else np.load(work / EXCLUDED_FILE, mmap_mode="r")
        if entry.state == "waiting":
            self._begin(batch)
        if batch.journal is None:
            if not (path := self.store.journal(entry.folder)).exists():
                # Starting again would publish on the same samples a second time.
                raise CvreconError(f"{self.name}'s journal of the batch is missing", "state_damaged")
            batch.journal = SqliteJournal(path)
        own = Batch(
            entry.id,
            samples,
            BatchOptions.model_validate_json(entry.options),
            excluded,
            Calibration.model_validate_json(entry.calibration) if entry.calibration else None,
            entry.samples_per_entry,
            partial(self._recall, entry, samples),
        )
        try:
            end = self.build_end(own, batch.journal)
        except ProtocolError as error:
            raise (changed if is_older else error) from None
        if is_older and end.amplification.is_wanted:
            raise changed
        batch.end = end

    def _begin(self, batch: OpenBatch[EndT]) -> None:
        entry = batch.entry
        self.store.make_results(entry.folder)
        batch.journal = batch.journal or SqliteJournal(self.store.journal(entry.folder))
        batch.entry = self.ledger.update(entry, state="running", protocol=self._protocol, published=True)
        log("batch_started", id=entry.id)

    def _recall(self, entry: Entry, samples: NDArray[Any], usable: Selection, is_complex: bool) -> bool:
        if earlier := self.history.enter(entry, samples, usable, is_complex):
            self.on_seen_before(entry, earlier)
        return earlier is not None

    def _write_results(self, batch: OpenBatch[EndT]) -> Report:
        assert batch.end is not None
        report = batch.end.report()
        if report.state == "done":
            results = self.store.results(batch.entry.folder)
            writers = {KEY_FILE: batch.end.results.write_key, KEPT_FILE: batch.end.results.write_kept}
            if (secret := batch.end.results.secret()) is not None:
                self.secrets.write(batch.entry, secret)
                del writers[KEY_FILE]
            for name, write in writers.items():
                with replacing(results / name) as file:
                    uncached(write)(file)
        return report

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
            self._has_garbage.set()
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

    async def _erase(self, batch_id: str, reason: str) -> None:
        await asyncio.to_thread(self.secrets.settle, batch_id)
        if await asyncio.to_thread(self.store.erase, batch_id):
            log("batch_erased", id=batch_id, reason=reason)

    async def _collect_garbage(self) -> None:
        """An end caught in a reference cycle keeps its samples mapped, and so on disk, until it is collected."""
        while await self._has_garbage.wait():
            self._has_garbage.clear()
            await asyncio.sleep(1)  # for the requests that still hold the end
            began = time.thread_time()
            gc.collect()
            await asyncio.sleep((time.thread_time() - began) / _COLLECTING_SHARE)

    async def _keep_house(self) -> None:
        while True:
            await asyncio.sleep(1)
            await self._settle_secrets()
            try:
                await self._erase_old_keys()
                await self._expire_lone_batches()
            except Exception as error:
                log("housekeeping_fault", logging.ERROR, error)

    async def _settle_secrets(self) -> None:
        """Finish what a crash or a full disk cut short."""
        for batch_id in self.secrets.unsettled - self.open.keys():
            await asyncio.to_thread(self.secrets.settle, batch_id)

    async def _erase_old_keys(self) -> None:
        moment = time.time() - self.settings.key_retention_seconds
        for entry in await asyncio.to_thread(self.ledger.stored_since_before, moment, 1000):
            await self._erase(entry.id, "retention")

    async def _expire_lone_batches(self) -> None:
        timeout, now = self.settings.twin_timeout_seconds, time.time()
        if now - self.started_at < min(timeout, _EXPIRY_GRACE_SECONDS):
            return
        message = f"{self.name} saw no batch of this id at the other site within {timeout:g} s"
        for batch in list(self.open.values()):
            if not batch.entry.paired and now - batch.entry.created_at > timeout:
                await self.abandon(batch, Notice(code="expired", message=message), unless_paired=True)
        async with self._admitting:
            stale = await asyncio.to_thread(self.store.exclusions.ids_since_before, now - timeout)
        for batch_id in stale:
            message = f"no samples followed the list of exclusions within {timeout:g} s"
            await self._drop_exclusions(batch_id, Notice(code="expired", message=message))


def reuse_message(publisher: str) -> str:
    return (
        f"Alice has published on some or all of these samples as batch {publisher}, and a second time would leak "
        "more of them; hand in only fresh samples, or exclude the others"
    )
