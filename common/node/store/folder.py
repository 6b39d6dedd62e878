"""A node's state folder.

    ledger.sqlite
    exclusions/       lists that wait for their samples
    work/FOLDER/      what a batch needs while it is open: samples, and at Bob the journal
    results/FOLDER/   what stays until it is deleted: the key, and at Alice the journal

The ledger decides: a change counts once its row is written, and files that it does not account for are removed.
"""

import fcntl
import secrets
import shutil
import sqlite3
import threading
import time
from dataclasses import replace
from pathlib import Path
from typing import Any

from common.model.errors import InputError
from common.model.report import Notice, Report
from common.node.refusals import refusal
from common.node.site.files import size_of, sync
from common.node.site.settings import Settings
from common.node.store.exclusions import WaitingLists
from common.node.store.ledger import Entry, Ledger

SAMPLES_FILE = "samples.npy"
EXCLUDED_FILE = "excluded.npy"
JOURNAL_FILE = "journal.sqlite"


class Store:
    """Thread-safe and blocking."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._root = settings.state_dir
        for folder in (self._root, self._root / "work", self._root / "results"):
            folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        self._lock_file = (self._root / "lock").open("ab")
        try:
            fcntl.flock(self._lock_file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            raise InputError(f"{self._root} is in use by another cvrecon process", "state_in_use") from None
        try:
            self.ledger = Ledger(self._root / "ledger.sqlite", settings.role, settings.calibration)
            open_entries = self.ledger.open_entries()
        except sqlite3.DatabaseError as error:
            raise InputError(f"{self._root / 'ledger.sqlite'} cannot be opened: {error}", "store_format") from None
        self.exclusions = WaitingLists(self._root / "exclusions")
        sync(self._root)
        self._accounts = threading.Lock()
        self._erasing = threading.Lock()
        self._batch_bytes = self.ledger.disk_bytes()
        self.epsilon_sum = self.ledger.epsilon_sum()
        # What uploads and open batches have yet to write, by folder.
        self._promised = {entry.folder: entry.disk_bytes - size_of(self.work(entry.folder)) for entry in open_entries}
        self._uploading: dict[str, int] = {}
        for folder in (self._root / "work").iterdir():
            if folder.name not in self._promised:
                _remove(folder)

    @property
    def disk_bytes(self) -> int:
        return self._batch_bytes + self.exclusions.disk_bytes

    def work(self, folder: str) -> Path:
        return self._root / "work" / folder

    def results(self, folder: str) -> Path:
        return self._root / "results" / folder

    def journal(self, folder: str) -> Path:
        return (self.results if self._settings.role == "alice" else self.work)(folder) / JOURNAL_FILE

    def new_folder(self) -> str:
        folder = secrets.token_hex(12)
        self.work(folder).mkdir(mode=0o700)
        with self._accounts:
            self._uploading[folder] = 0
        return folder

    def make_results(self, folder: str) -> Path:
        results = self.results(folder)
        results.mkdir(mode=0o700, exist_ok=True)
        sync(results.parent)
        return results

    def reserve(self, folder: str, total: int, written: int) -> None:
        """Set `total` bytes aside for an upload, of which `written` are there already, or refuse it."""
        free = shutil.disk_usage(self._root).free
        with self._accounts:
            self._uploading[folder], self._promised[folder] = total, total - written
            if self.disk_bytes + sum(self._uploading.values()) > self._settings.max_disk_bytes:
                reason = f"max_disk_bytes is {self._settings.max_disk_bytes:,}"
            elif free - sum(self._promised.values()) < self._settings.min_free_bytes:
                reason = f"the disk has {free:,} bytes free, and min_free_bytes is {self._settings.min_free_bytes:,}"
            else:
                return
            self._uploading[folder] = self._promised[folder] = 0
        raise refusal("storage_full", f"no room for this batch: {reason}; delete batches that have been fetched")

    def discard(self, folder: str) -> None:
        """Remove a work folder, and give back what was set aside for it."""
        with self._accounts:
            self._uploading.pop(folder, None)
            self._promised.pop(folder, None)
        _remove(self.work(folder))

    def discard_upload(self, folder: str) -> None:
        if folder in self._uploading:  # else it has been admitted
            self.discard(folder)

    def admit(self, entry: Entry) -> Entry:
        """Record an upload whose files are on disk."""
        sync(self.work(entry.folder))
        sync(self.work(entry.folder).parent)
        entry = self.ledger.add(entry)
        with self._accounts:
            self._batch_bytes += entry.disk_bytes
            self._uploading.pop(entry.folder, None)
        return entry

    def close_entry(self, entry: Entry, report: Report, **changes: Any) -> Entry:
        """Record the end of a batch whose results are on disk."""
        closed = self.ledger.update(
            entry,
            state=report.state,
            report_json=report.model_dump_json(),
            ended_at=time.time(),
            disk_bytes=size_of(self.results(entry.folder)),
            **changes,
        )
        with self._accounts:
            self._batch_bytes += closed.disk_bytes - entry.disk_bytes
            self.epsilon_sum += (report.epsilon or 0) if report.secret_bits else 0
        return closed

    def drop_exclusions(self, batch_id: str, notice: Notice) -> None:
        """Remove a waiting list and use up its id: samples that came later would enter the key unfiltered."""
        if self.exclusions.find(batch_id) and not self.ledger.get(batch_id):
            now, report = time.time(), Report(id=batch_id, state="failed", error=notice).model_dump_json()
            blank = Entry(batch_id, secrets.token_hex(12), "{}", b"", None, report, disk_bytes=0, created_at=now)
            self.ledger.add(replace(blank, state="failed", ended_at=now, erased=True))
        self.exclusions.remove(batch_id)

    def erase(self, batch_id: str) -> bool:
        """Remove all of an ended batch but its row. False if that had been done."""
        with self._erasing:
            entry = self.ledger.get(batch_id)
            if entry is None or entry.erased:
                return False
            # Files first: on a full disk, that is what makes room to write the row.
            _remove(self.work(entry.folder))
            _remove(self.results(entry.folder))
            self.ledger.update(entry, erased=True)
        with self._accounts:
            self._batch_bytes -= entry.disk_bytes
        return True


def _remove(path: Path) -> None:
    if path.is_dir():
        shutil.rmtree(path)
        sync(path.parent)
