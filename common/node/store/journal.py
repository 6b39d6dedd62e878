"""A batch's journal on disk."""

import sqlite3
import threading
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

from common.node.site.files import sync


class SqliteJournal:
    """One SQLite file for one batch, so that erasing the batch is removing the file."""

    outlives_process = True

    def __init__(self, path: Path, read_only: bool = False) -> None:
        self._lock = threading.Lock()
        mode = "ro" if read_only else "rwc"
        self._database = sqlite3.connect(f"{path.as_uri()}?mode={mode}", uri=True, check_same_thread=False)
        if not read_only:
            # Records are large and mostly new, so a rollback journal writes them once where a log would twice.
            self._database.executescript(
                """
                PRAGMA page_size = 16384;
                PRAGMA journal_mode = TRUNCATE;
                PRAGMA synchronous = FULL;
                CREATE TABLE IF NOT EXISTS records (name TEXT PRIMARY KEY, content BLOB NOT NULL);
                """
            )
            sync(path.parent)

    def get(self, name: str) -> bytes | None:
        with self._lock:
            rows = self._database.execute("SELECT content FROM records WHERE name = ?", (name,)).fetchall()
        return rows[0][0] if rows else None

    def put(self, records: Mapping[str, bytes]) -> None:
        with self._lock, self._database:
            self._database.executemany("INSERT OR REPLACE INTO records VALUES (?, ?)", records.items())

    def release(self, names: Iterable[str]) -> None:
        """Released records stay until the file goes: Alice serves them as what she has published."""

    def keep_only(self, patterns: Sequence[str]) -> None:
        """Rewrite the file with just the records whose names match one of these globs."""
        with self._lock:
            with self._database:
                matches = " OR ".join("name GLOB ?" for _ in patterns)
                self._database.execute(f"DELETE FROM records WHERE NOT ({matches})", patterns)
            self._database.execute("VACUUM")

    def close(self) -> None:
        with self._lock:
            self._database.close()
