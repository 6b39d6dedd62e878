"""What follows the end of a batch or a block: a secret joins the pool, and the key that it came from is erased.

Both happen only once the ledger has closed the batch. Its flag `unsettled` carries them over a crash.
"""

import json
import logging
import threading
from contextlib import closing

from common.node.logs import log
from common.node.site.files import remove
from common.node.store.checksums import StateDamaged, read_verified
from common.node.store.folder import Store
from common.node.store.journal import SqliteJournal
from common.node.store.layout import SECRET_FILE
from common.node.store.ledger import Entry

# What Alice's view of the published levels reads.
_PUBLIC_RECORDS = ("frame/*/request/*", "frame/*/reply/*", "frame/*/account")


class Secrets:
    """Thread-safe and blocking."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._lock = threading.Lock()
        self._stripped: set[str] = set()  # of those that wait for room in the pool

    def settle(self, batch_id: str) -> None:
        """Safe to repeat. If it raises, the batch stays unsettled, and its secret gives no keys."""
        store = self._store
        with self._lock:
            if batch_id not in store.unsettled or (entry := store.ledger.get(batch_id)) is None or entry.is_open:
                return
            if entry.journal_step and not entry.erased and batch_id not in self._stripped:
                self._strip_journal(entry)
                self._stripped.add(batch_id)
            if entry.is_block:
                store.erase_members(entry.id)
            files = entry.files
            if entry.report.delivery == "etsi" and SECRET_FILE in files:
                self._pool(entry, files.pop(SECRET_FILE))
            store.settled(entry, files_json=json.dumps(files))
            self._stripped.discard(batch_id)

    def _pool(self, entry: Entry, checksum: int) -> None:
        try:
            secret = read_verified(self._store.layout.results(entry.folder) / SECRET_FILE, checksum)
        except StateDamaged as damage:
            log(damage.code, logging.ERROR, id=entry.id, message=f"{damage}; the secret is dropped at both sites")
        else:
            self._store.pool.add(entry.id, secret)

    def _strip_journal(self, entry: Entry) -> None:
        path = self._store.layout.journal(entry.folder)
        try:
            with closing(SqliteJournal(path)) as journal:
                journal.keep_only(_PUBLIC_RECORDS)
        except StateDamaged as damage:
            log(damage.code, logging.ERROR, id=entry.id, message=f"{damage}; it is removed, since it holds the key")
            remove(path)
