"""What a node does with a batch's secret: keep it for /secret or pool it, and erase the key that it came from.

Both happen only once the ledger says that the batch is done. A note in the batch's folder carries them over a crash.
"""

import logging
import sqlite3
import threading
from pathlib import Path

from common.node.logs import log
from common.node.site.files import sync, write_private
from common.node.site.settings import Settings
from common.node.store.folder import JOURNAL_FILE, Store
from common.node.store.journal import SqliteJournal
from common.node.store.ledger import Entry
from common.node.store.pool import KeyPool

SECRET_FILE = "secret.bin"
POOL_FILE = "etsi.sqlite"
_NOTE_FILE = "unsettled"
# What Alice's view of the published levels reads.
_PUBLIC_RECORDS = ("frame/*/request/*", "frame/*/reply/*", "frame/*/account")


class Secrets:
    """Thread-safe and blocking."""

    def __init__(self, settings: Settings, store: Store) -> None:
        self._settings, self._store = settings, store
        self._pool: KeyPool | None = None
        self._lock = threading.RLock()
        notes = store.results("").glob(f"*/{_NOTE_FILE}")
        self.unsettled = {note.read_text() for note in notes}

    @property
    def pool(self) -> KeyPool:
        with self._lock:
            self._pool = self._pool or KeyPool(self._settings.state_dir / POOL_FILE, self._settings.role)
            return self._pool

    def write(self, entry: Entry, secret: bytes) -> None:
        """Before the ledger closes the batch."""
        results = self._store.results(entry.folder)
        write_private(results / _NOTE_FILE, entry.id.encode())
        self.unsettled.add(entry.id)
        write_private(results / SECRET_FILE, secret)

    def settle(self, batch_id: str) -> None:
        """Does nothing until the ledger has closed the batch, and is safe to repeat. A full disk only puts it off."""
        try:
            if batch_id in self.unsettled:
                self._settle(batch_id)
        except (OSError, sqlite3.Error) as error:
            log("secret_not_settled", logging.ERROR, error, id=batch_id)

    def _settle(self, batch_id: str) -> None:
        with self._lock:
            entry = self._store.ledger.get(batch_id)
            if batch_id not in self.unsettled or entry is None or entry.ended_at is None:
                return
            results = self._store.results(entry.folder)
            if results.exists():
                self._deliver(entry, results / SECRET_FILE)
                _erase_key_symbols(results / JOURNAL_FILE)
                sync(results)
                (results / _NOTE_FILE).unlink(missing_ok=True)
            self.unsettled.discard(batch_id)

    def _deliver(self, entry: Entry, file: Path) -> None:
        if entry.state == "done" and entry.report.delivery == "secret":
            return
        if entry.state == "done" and file.exists():
            self.pool.add(entry.id, file.read_bytes())
        file.unlink(missing_ok=True)


def _erase_key_symbols(path: Path) -> None:
    if path.exists():
        journal = SqliteJournal(path)
        try:
            journal.keep_only(_PUBLIC_RECORDS)
        finally:
            journal.close()
