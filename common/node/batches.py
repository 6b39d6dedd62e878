"""A batch that has not ended, as a node holds it in memory."""

import asyncio
from dataclasses import dataclass, field
from typing import Generic, TypeVar

from common.model.report import FrameCounts, Notice, Report
from common.node.store.journal import SqliteJournal
from common.node.store.ledger import Entry
from common.protocol.end import End

_BITS_OF_A_SAMPLE = 64


EndT = TypeVar("EndT", bound=End)


@dataclass(eq=False)
class OpenBatch(Generic[EndT]):
    """`lock` is held for every change of state. `end` and `journal` are there once the batch runs."""

    entry: Entry
    end: EndT | None = None
    journal: SqliteJournal | None = None
    lock: asyncio.Lock = field(default_factory=asyncio.Lock)
    ended: asyncio.Event = field(default_factory=asyncio.Event)

    @property
    def id(self) -> str:
        return self.entry.id

    def progress(self) -> Report:
        """The report so far. A batch has not ended until its results are on disk, whatever its end says."""
        entry, end = self.entry, self.end
        if end is None:
            report = entry.report
            return report if report.ended else report.model_copy(update={"state": entry.state})
        return end.report().model_copy(update={"state": "running", "error": None})

    def given_up(self, notice: Notice) -> Report:
        """The report of this batch with no key: all that it has leaked now counts as discarded."""
        so_far = self.progress()
        leaked = so_far.leaked_bits + so_far.discarded_leak_bits
        if self.entry.state == "running" and self.end is None:
            leaked = _BITS_OF_A_SAMPLE * so_far.samples  # the journal cannot be read, so assume the worst
        return Report(
            **so_far.model_dump(include={"id", "profile", "scheme", "samples", "estimation_samples", "seconds"}),
            calibration=so_far.calibration,
            state="failed",
            error=notice,
            discarded_samples=so_far.samples - so_far.estimation_samples,
            discarded_leak_bits=leaked,
            masked_bits=so_far.masked_bits,
            frames=FrameCounts(total=so_far.frames.total, failed=so_far.frames.total),
        )
