"""From store format 1, which has no checksums and so is taken as it is found.

Each file is replaced whole, and the ledger last. After a kill the next start skips the files that are done.
"""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import replace
from pathlib import Path

from common.model.calibration import Calibration
from common.model.errors import InputError
from common.node.logs import log
from common.node.store import journal, ledger
from common.node.store.checksums import StateDamaged, file_checksum
from common.node.store.database import (
    FORMAT_VERSION,
    RECOVER,
    Database,
    Row,
    Table,
    absence,
    connect,
    create,
    is_damage,
    stored_format,
)
from common.node.store.exclusions import LISTS
from common.node.store.layout import EXCLUDED_FILE, KEPT_FILE, KEY_FILE, SAMPLES_FILE, SECRET_FILE, Layout
from common.node.store.ledger import Entry
from common.node.store.marks import Progress
from common.node.store.pool import tables as pool
from common.node.store.standing import Standing, new_name

_COLUMNS = (
    "id, folder, options, upload_digest, samples_digest, report_json, disk_bytes, created_at, state, paired, "
    "published, protocol, farewell, owes_notice, ended_at, erased, exclude_digest"
)
_NOTE_FILE = "unsettled"


def migrate(layout: Layout, calibration: Calibration | None, tolerates_gaps: bool) -> None:
    """`calibration` goes to the open batches, for format 1 kept none."""
    with _old(layout.ledger) as old:
        role, digest_key = old.execute("SELECT role, digest_key FROM node").fetchone()
        if role != layout.role:
            raise InputError(
                f"{layout.root} is the state of {role.title()}, not of {layout.role.title()}", "wrong_role"
            )
        rows = old.execute(f"SELECT number, {_COLUMNS} FROM batches")
        entries = [replace(Entry(*row), number=number) for number, *row in rows]
        if not tolerates_gaps and {path.name for path in layout.results().glob("*")} - {
            entry.folder for entry in entries
        }:
            raise StateDamaged(layout.ledger, "lacks batches that have results: was its -wal file lost?", RECOVER)
        old.execute("PRAGMA journal_mode = DELETE")  # takes in the write-ahead log, and removes it
    log("store_migrating", batches=len(entries))
    entries = [_migrated(layout, entry, calibration) for entry in entries]
    _migrate_pool(layout, entries)
    lists = [
        (bytes.fromhex(path.name).decode(), path.name, file_checksum(path), path.stat().st_mtime)
        for path in layout.exclusions.glob("*")
    ]
    new_rows = [
        *ledger.first_rows(role, digest_key, Standing(pool=_pool_id(layout))),
        *((ledger.BATCHES, ledger.row_of(entry)) for entry in entries),
        *((LISTS, Row.of(each)) for each in lists),
    ]
    create(layout.ledger, ledger.SCHEMA, new_rows)


def _migrated(layout: Layout, entry: Entry, calibration: Calibration | None) -> Entry:
    report = entry.report
    entry = replace(entry, epsilon=(report.epsilon or 0) if report.secret_bits else 0)
    if entry.erased:
        return entry
    results, has_journal = layout.results(entry.folder), _migrate_journal(layout.journal(entry.folder))
    if entry.is_open:
        names = [SAMPLES_FILE, *([EXCLUDED_FILE] if entry.exclude_digest else [])]
        return replace(
            entry,
            files_json=_checksums(layout.work(entry.folder), names),
            calibration=calibration.model_dump_json() if calibration else None,
            samples_per_entry=2,  # format 1 did not say, and this can only shorten a secret
        )
    unsettled, delivery = (results / _NOTE_FILE).exists(), report.delivery
    names = [KEPT_FILE, SECRET_FILE if delivery else KEY_FILE] if entry.state == "done" else []
    if delivery == "etsi" and not (results / SECRET_FILE).exists():
        names = [KEPT_FILE]
    keeps_journal = has_journal and entry.final_reply is not None
    return replace(entry, files_json=_checksums(results, names), journal_step=int(keeps_journal), unsettled=unsettled)


def _checksums(folder: Path, names: list[str]) -> str:
    """A file that is missing gets one that no file has."""
    return json.dumps({name: file_checksum(folder / name) if (folder / name).exists() else -1 for name in names})


def _migrate_journal(path: Path) -> bool:
    """One that cannot be read stays as it is, and fails its own batch alone."""
    with suppress(StateDamaged, InputError):
        if stored_format(path) == 0:
            with _old(path) as old:
                rows = ((journal.RECORDS, Row.of(row)) for row in old.execute("SELECT name, content FROM records"))
                create(path, journal.SCHEMA, rows, Progress(new_name(), 1))
    return path.exists()


def _migrate_pool(layout: Layout, entries: list[Entry]) -> None:
    """Format 1 made its pool at the first use. One that is lost or damaged is left for the start to name."""
    version = stored_format(layout.pool)
    if version == 1:
        with suppress(StateDamaged), _old(layout.pool) as old:
            create(layout.pool, pool.SCHEMA, _pool_rows(old))
    elif version != FORMAT_VERSION and (absence(layout.pool) or version == 0):
        reports = (entry.report for entry in entries if not entry.unsettled)
        if not any(report.delivery == "etsi" and report.secret_bits for report in reports):
            create(layout.pool, pool.SCHEMA)


def _pool_id(layout: Layout) -> str | None:
    with closing(Database(layout.pool, pool.SCHEMA)) as database:
        return database.progress.id if database.progress else None


def _pool_rows(old: sqlite3.Connection) -> Iterator[tuple[Table, Row]]:
    statement = "SELECT number, batch, tag, label_key, next, stop FROM secrets"
    for number, batch, tag, label_key, start, stop in old.execute(statement).fetchall():
        pieces = old.execute("SELECT secret, start, bytes FROM pieces WHERE secret = ?", [number]).fetchall()
        twin = pool.Twin.ASSUMED if pieces else pool.Twin.HELD
        yield pool.SECRETS, Row.of(pool.Secret(number, batch, tag, label_key, twin))
        if start < stop:
            yield pool.STOCK, Row.of(pool.Range(number, start, stop))
        yield from ((pool.PIECES, Row.of(piece)) for piece in pieces)


@contextmanager
def _old(path: Path) -> Iterator[sqlite3.Connection]:
    try:
        with closing(connect(path)) as old:
            if old.execute("PRAGMA integrity_check(1)").fetchall() != [("ok",)]:
                raise StateDamaged(path, "is damaged: it fails SQLite's integrity check", RECOVER)
            yield old
    except (sqlite3.DatabaseError, UnicodeDecodeError) as error:
        if is_damage(error, path):
            raise StateDamaged(path, "is damaged, and cannot be converted from format 1", RECOVER) from None
        raise
