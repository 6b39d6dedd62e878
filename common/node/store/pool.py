"""The secrets that wait for a site's application. Each byte is handed out once, and erased in the same commit."""

import hmac
import sqlite3
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from uuid import UUID

from common.model.errors import CvreconError, InputError
from common.node.site.files import create_private, sync
from common.node.site.settings import Role
from common.node.store.key_ids import LABEL_KEY_BYTES, key_id, place_of, tag_of

FORMAT_VERSION = 1
_PIECE_BYTES = 960  # four rows to a page, so that taking a key rewrites little

_SCHEMA = f"""
PRAGMA auto_vacuum = FULL;
BEGIN;
CREATE TABLE secrets (
    number INTEGER PRIMARY KEY,
    batch TEXT UNIQUE NOT NULL,
    tag INTEGER NOT NULL,
    label_key BLOB NOT NULL,
    next INTEGER NOT NULL,  -- what is left of the half that this site issues keys from
    stop INTEGER NOT NULL
);
CREATE INDEX secrets_by_tag ON secrets (tag);
CREATE INDEX secrets_in_stock ON secrets (number) WHERE next < stop;
CREATE TABLE pieces (secret INTEGER NOT NULL, start INTEGER NOT NULL, bytes BLOB NOT NULL, UNIQUE (secret, start));
PRAGMA user_version = {FORMAT_VERSION};
COMMIT;
"""

Key = tuple[UUID, bytes]


class PoolExhausted(CvreconError):
    code = "pool_exhausted"


class KeyNotFound(CvreconError):
    code = "key_not_found"


class KeyPool:
    """Alice issues keys from the first half of each secret and Bob from the second, so they never collide."""

    def __init__(self, file: Path, role: Role) -> None:
        self._role = role
        self._lock = threading.Lock()
        with suppress(FileExistsError):
            create_private(file).close()
            sync(file.parent)
        self._database = sqlite3.connect(file, isolation_level=None, check_same_thread=False)
        # Not a write-ahead log, which would keep copies of erased keys.
        self._database.executescript("PRAGMA secure_delete = ON; PRAGMA synchronous = EXTRA;")
        (version,) = self._database.execute("PRAGMA user_version").fetchone()
        if version == 0:
            self._database.executescript(_SCHEMA)
        elif version != FORMAT_VERSION:
            raise InputError(f"{file} has format {version}, and this cvrecon reads {FORMAT_VERSION}", "store_format")

    def close(self) -> None:
        with self._lock:
            self._database.close()

    def add(self, batch: str, secret: bytes) -> None:
        """Take in a batch's secret. A batch that was added before is ignored, even if its keys are gone."""
        if len(secret) <= LABEL_KEY_BYTES:
            return
        label_key, middle = secret[:LABEL_KEY_BYTES], (LABEL_KEY_BYTES + len(secret)) // 2
        half = (LABEL_KEY_BYTES, middle) if self._role == "alice" else (middle, len(secret))
        with self._transaction() as database:
            added = database.execute(
                "INSERT OR IGNORE INTO secrets VALUES (NULL, ?, ?, ?, ?, ?)",
                (batch, tag_of(label_key), label_key, *half),
            )
            if added.rowcount:
                starts = range(LABEL_KEY_BYTES, len(secret), _PIECE_BYTES)
                rows = ((added.lastrowid, start, secret[start : start + _PIECE_BYTES]) for start in starts)
                database.executemany("INSERT INTO pieces VALUES (?, ?, ?)", rows)

    def count(self, size: int) -> int:
        """How many keys of `size` bytes this site can issue."""
        with self._lock:
            query = "SELECT total((stop - next) / ?) FROM secrets WHERE next < stop"
            return int(self._database.execute(query, (size,)).fetchone()[0])

    def issue(self, number: int, size: int) -> list[Key]:
        """New keys of `size` bytes, oldest first: all of them or none."""
        query = "SELECT number, label_key, next FROM secrets WHERE next < stop AND stop - next >= ? ORDER BY number"
        keys = []
        with self._transaction() as database:
            for issued in range(number):
                row = database.execute(query + " LIMIT 1", (size,)).fetchone()
                if row is None:
                    raise PoolExhausted(f"the pool holds {issued} keys of {8 * size} bits, not {number}")
                secret, label_key, start = row
                database.execute("UPDATE secrets SET next = ? WHERE number = ?", (start + size, secret))
                keys.append((key_id(label_key, start, size), self._take(secret, start, start + size)))
        return keys

    def redeem(self, identifiers: Sequence[UUID]) -> list[Key]:
        """The keys that the other site issued under these IDs: all of them or none."""
        with self._transaction():
            return [(identifier, self._redeem(identifier)) for identifier in identifiers]

    def _redeem(self, identifier: UUID) -> bytes:
        place = place_of(identifier)
        candidates = self._database.execute("SELECT number, label_key FROM secrets WHERE tag = ?", (place.tag,))
        for secret, label_key in candidates.fetchall():
            if hmac.compare_digest(key_id(label_key, place.start, place.size).bytes, identifier.bytes):
                return self._take(secret, place.start, place.start + place.size)
        raise KeyNotFound("no secret in the pool has this key ID")

    def _take(self, secret: int, start: int, stop: int) -> bytes:
        """Cut a range out of the pieces that hold it."""
        rows = self._database.execute(
            "SELECT start, bytes FROM pieces WHERE secret = ? AND start > ? AND start < ? ORDER BY start",
            (secret, start - _PIECE_BYTES, stop),
        )
        key = b""
        for first, piece in rows.fetchall():
            if first + len(piece) <= start:
                continue
            low, high = max(start - first, 0), stop - first
            key += piece[low:high]
            self._database.execute("DELETE FROM pieces WHERE secret = ? AND start = ?", (secret, first))
            rests = [(secret, first, piece[:low]), (secret, stop, piece[high:])]
            self._database.executemany("INSERT INTO pieces VALUES (?, ?, ?)", [rest for rest in rests if rest[2]])
        if len(key) != stop - start:
            raise KeyNotFound("this key was handed out before")
        return key

    @contextmanager
    def _transaction(self) -> Iterator[sqlite3.Connection]:
        with self._lock, self._database:
            self._database.execute("BEGIN IMMEDIATE")
            yield self._database
