"""The ledger: one row for every batch that a node has accepted, kept for good."""

import json
import secrets
import sqlite3
import threading
from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import Any

from common.model.calibration import Calibration
from common.model.errors import InputError
from common.model.report import Report, State
from common.signal.fingerprints import Fingerprint

_FORMAT_1 = """
CREATE TABLE node (role TEXT NOT NULL, digest_key BLOB NOT NULL);
CREATE TABLE batches (
    number INTEGER PRIMARY KEY, id TEXT NOT NULL UNIQUE, folder TEXT NOT NULL, options TEXT NOT NULL,
    upload_digest BLOB NOT NULL, samples_digest BLOB, report_json TEXT NOT NULL, disk_bytes INTEGER NOT NULL,
    created_at REAL NOT NULL, state TEXT NOT NULL, paired INTEGER NOT NULL, published INTEGER NOT NULL,
    protocol TEXT, farewell BLOB, owes_notice INTEGER NOT NULL, ended_at REAL, erased INTEGER NOT NULL,
    exclude_digest BLOB
);
CREATE UNIQUE INDEX published_once ON batches (samples_digest) WHERE published;
CREATE INDEX by_state ON batches (state);
CREATE INDEX stored ON batches (ended_at, disk_bytes) WHERE NOT erased;
CREATE INDEX owing ON batches (number) WHERE owes_notice;
"""
# Format 1 did not note whether the samples were complex, so they count as such: that can only shorten a secret.
_FORMAT_2 = """
ALTER TABLE batches RENAME COLUMN farewell TO final_reply;
ALTER TABLE batches ADD COLUMN calibration TEXT;
ALTER TABLE batches ADD COLUMN samples_per_entry INTEGER NOT NULL DEFAULT 2;
ALTER TABLE batches ADD COLUMN pairs BLOB;
CREATE TABLE fingerprints (
    mark INTEGER, batch INTEGER, length INTEGER NOT NULL, digest BLOB NOT NULL, PRIMARY KEY (mark, batch)
) WITHOUT ROWID;
CREATE INDEX with_pairs ON batches (number) WHERE pairs IS NOT NULL;
CREATE INDEX with_secret ON batches (json_extract(report_json, '$.epsilon'))
    WHERE json_extract(report_json, '$.secret_bits') > 0;
"""
_FORMATS = _FORMAT_1, _FORMAT_2  # each leads from the one before
FORMAT_VERSION = len(_FORMATS)


@dataclass(frozen=True)
class Entry:
    id: str
    folder: str  # random, so that an id never reaches a path
    options: str  # BatchOptions as JSON
    upload_digest: bytes  # tells a repeated upload from a different one
    samples_digest: bytes | None  # at Alice: the same for the same samples, whatever their format
    report_json: str
    disk_bytes: int  # taken, or while the batch is open set aside
    created_at: float
    state: State = "waiting"
    paired: bool = False  # the other site holds the id too
    published: bool = False  # something about these samples may have left Alice
    protocol: str | None = None  # the version and codes that the batch started with
    final_reply: bytes | None = None  # at Alice: the reply to any request after the end
    owes_notice: bool = False  # at Bob: Alice has yet to hear that he gave the batch up
    ended_at: float | None = None
    erased: bool = False
    exclude_digest: bytes | None = None  # of the list of entries to keep out of the key, if one came
    calibration: str | None = None  # as JSON: the one that held when the batch was accepted
    samples_per_entry: int = 1
    pairs: bytes | None = None  # at Bob: a few of the samples that Alice disclosed
    number: int | None = None  # the order of arrival

    @property
    def report(self) -> Report:
        return Report.model_validate_json(self.report_json)


_COLUMNS = [field.name for field in fields(Entry)]


class Ledger:
    """Thread-safe and blocking. A change is on disk when its method returns."""

    def __init__(self, path: Path, role: str, calibration: Calibration | None = None) -> None:
        """`calibration` goes to the open batches of a store of format 1, which kept none."""
        self._lock = threading.Lock()
        self._database = sqlite3.connect(path, check_same_thread=False)
        version = self._database.execute("PRAGMA user_version").fetchone()[0]
        if not 0 <= version <= FORMAT_VERSION:
            text = f"{path} has store format {version}, and this cvrecon reads formats up to {FORMAT_VERSION}"
            raise InputError(text, "store_format")
        self._database.executescript("PRAGMA journal_mode = WAL; PRAGMA synchronous = FULL;")
        with self._database:
            self._database.executescript(f"BEGIN; {''.join(_FORMATS[version:])}")
            if version == 0:
                self._database.execute("INSERT INTO node VALUES (?, ?)", (role, secrets.token_bytes(32)))
            owner, digest_key = self._database.execute("SELECT role, digest_key FROM node").fetchone()
            if owner != role:
                raise InputError(f"{path.parent} is the state of {owner.title()}, not of {role.title()}", "wrong_role")
            if version == 1 and calibration:
                statement = "UPDATE batches SET calibration = ? WHERE state IN ('waiting', 'running')"
                self._database.execute(statement, [calibration.model_dump_json()])
            if version < FORMAT_VERSION:
                self._database.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
        self.digest_key: bytes = digest_key

    def add(self, entry: Entry) -> Entry:
        statement = f"INSERT INTO batches ({', '.join(_COLUMNS)}) VALUES ({', '.join('?' * len(_COLUMNS))})"
        with self._lock, self._database:
            cursor = self._database.execute(statement, [getattr(entry, name) for name in _COLUMNS])
        return replace(entry, number=cursor.lastrowid)

    def update(self, entry: Entry, **changes: Any) -> Entry:
        changed = replace(entry, **changes)
        statement = f"UPDATE batches SET {', '.join(f'{name} = ?' for name in changes)} WHERE number = ?"
        with self._lock, self._database:
            self._database.execute(statement, [*changes.values(), entry.number])
        return changed

    def get(self, batch_id: str) -> Entry | None:
        return next(iter(self._select("id = ?", batch_id)), None)

    def publisher_of(self, samples_digest: bytes | None) -> Entry | None:
        return next(iter(self._select("published AND samples_digest = ?", samples_digest)), None)

    def add_fingerprints(self, entry: Entry, fingerprints: Iterable[Fingerprint]) -> None:
        """They count for as long as the entry is `published`."""
        rows = [(mark, entry.number, length, digest) for mark, length, digest in fingerprints]
        with self._lock, self._database:
            self._database.executemany("INSERT OR IGNORE INTO fingerprints VALUES (?, ?, ?, ?)", rows)

    def recent_pairs(self, count: int) -> list[tuple[str, bytes]]:
        statement = "SELECT id, pairs FROM batches WHERE pairs IS NOT NULL ORDER BY number DESC LIMIT ?"
        with self._lock:
            return self._database.execute(statement, [count]).fetchall()

    def highest_marks(self, count: int) -> list[int]:
        with self._lock:
            rows = self._database.execute("SELECT mark FROM fingerprints ORDER BY mark DESC LIMIT ?", [count])
            return [mark for (mark,) in rows]

    def fingerprints_at(self, marks: list[int]) -> list[tuple[str, Fingerprint]]:
        """Those of published batches, each with its batch's id."""
        statement = """
            SELECT batches.id, mark, length, digest
            FROM json_each(?) CROSS JOIN fingerprints ON mark = value CROSS JOIN batches ON number = batch
            WHERE published
        """
        with self._lock:
            return [(row[0], Fingerprint(*row[1:])) for row in self._database.execute(statement, [json.dumps(marks)])]

    def epsilon_sum(self) -> float:
        """Over all batches that gave a secret."""
        statement = """
            SELECT total(json_extract(report_json, '$.epsilon')) FROM batches
            WHERE json_extract(report_json, '$.secret_bits') > 0
        """
        with self._lock:
            return float(self._database.execute(statement).fetchone()[0])

    def open_entries(self) -> list[Entry]:
        return self._select("state IN ('waiting', 'running') ORDER BY number")

    def owing_notice(self) -> list[Entry]:
        return self._select("owes_notice ORDER BY number")

    def stored_since_before(self, moment: float, limit: int) -> list[Entry]:
        return self._select("NOT erased AND ended_at < ? LIMIT ?", moment, limit)

    def page(self, limit: int, cursor: int | None, state: State | None, newest_first: bool) -> list[Entry]:
        conditions: dict[str, Any] = {"number < ?" if newest_first else "number > ?": cursor, "state = ?": state}
        given = {condition: value for condition, value in conditions.items() if value is not None}
        order = "DESC" if newest_first else "ASC"
        return self._select(f"{' AND '.join(given) or 'TRUE'} ORDER BY number {order} LIMIT ?", *given.values(), limit)

    def disk_bytes(self) -> int:
        with self._lock:
            return int(self._database.execute("SELECT total(disk_bytes) FROM batches WHERE NOT erased").fetchone()[0])

    def _select(self, condition: str, *values: Any) -> list[Entry]:
        with self._lock:
            rows = self._database.execute(f"SELECT {', '.join(_COLUMNS)} FROM batches WHERE {condition}", values)
            return [Entry(*row) for row in rows]
