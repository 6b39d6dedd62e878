"""Lists of exclusions, and of bases. A list comes before its samples, and waits for them on disk."""

import secrets
import time
from pathlib import Path

from common.node.site.files import remove, size_of, sync
from common.node.store.checksums import StateDamaged, verify_file
from common.node.store.database import Database, Row, Table

LISTS = Table("exclusions", ("id TEXT PRIMARY KEY", "file TEXT", "file_checksum INTEGER", "created_at REAL"))

_OF_BASES = ":basis"  # no id has a colon


def bases_id(batch_id: str) -> str:
    """What a batch's bases wait under. Its exclusions wait under its own id."""
    return batch_id + _OF_BASES


def holds_bases(list_id: str) -> bool:
    return list_id.endswith(_OF_BASES)


class WaitingLists:
    """Blocking; callers make one change at a time. The ledger knows each list, so that a lost one is missed."""

    def __init__(self, folder: Path, ledger: Database) -> None:
        self._folder, self._ledger = folder, ledger
        self.disk_bytes = size_of(folder)

    def __len__(self) -> int:
        return len(self._ledger.select(LISTS))

    def __contains__(self, batch_id: str) -> bool:
        return bool(self._ledger.select(LISTS, "id = ?", batch_id))

    def find(self, batch_id: str) -> Path | None:
        """The list's file, checked."""
        for row in self._ledger.select(LISTS, "id = ?", batch_id):
            try:
                if not row.is_intact:
                    raise StateDamaged(self._ledger.path, "is damaged: the row of a list fails its checksum")
                verify_file(self._folder / row.values[1], row.values[2])
            except StateDamaged as damage:
                remedy = f"send the list of {'bases' if holds_bases(batch_id) else 'exclusions'} again"
                raise StateDamaged(damage.path, damage.problem, remedy) from None
            return Path(self._folder, row.values[1])
        return None

    def adopt(self, batch_id: str, file: Path, checksum: int) -> bool:
        """Move a file in, in place of any earlier list for the id. True if there was none."""
        is_first, name = batch_id not in self, secrets.token_hex(12)
        file.replace(self._folder / name)
        sync(self._folder)
        self._ledger.replace(LISTS, Row.of((batch_id, name, checksum, time.time())))
        self.sweep()
        return is_first

    def remove(self, batch_id: str) -> None:
        if self._ledger.delete(LISTS, "id = ?", batch_id):
            self.sweep()

    def sweep(self) -> None:
        """Remove the files that the ledger does not name."""
        named = {row.values[1] for row in self._ledger.select(LISTS)}
        for path in self._folder.iterdir():
            if path.name not in named:
                remove(path)
        self.disk_bytes = size_of(self._folder)

    def ids_since_before(self, moment: float) -> list[str]:
        return [str(row.values[0]) for row in self._ledger.select(LISTS, "created_at < ?", moment)]
