"""Lists of entries to keep out of a key. A list comes before its samples, and waits for them on disk."""

import os
from pathlib import Path

from common.node.site.files import size_of, sync


class WaitingLists:
    """Blocking. A file is named by its id in hexadecimal; callers make one change at a time."""

    def __init__(self, folder: Path) -> None:
        folder.mkdir(mode=0o700, exist_ok=True)
        self._folder = folder
        self.disk_bytes = size_of(folder)

    def __len__(self) -> int:
        return len(os.listdir(self._folder))

    def find(self, batch_id: str) -> Path | None:
        path = self._path(batch_id)
        return path if path.exists() else None

    def adopt(self, batch_id: str, file: Path) -> bool:
        """Move a file in, in place of any earlier list for the id. True if there was none."""
        earlier = self.find(batch_id)
        growth = file.stat().st_size - (earlier.stat().st_size if earlier else 0)
        file.replace(self._path(batch_id))
        self.disk_bytes += growth
        sync(self._folder)
        return earlier is None

    def remove(self, batch_id: str) -> None:
        if path := self.find(batch_id):
            self.disk_bytes -= path.stat().st_size
            path.unlink()

    def ids_since_before(self, moment: float) -> list[str]:
        return [bytes.fromhex(path.name).decode() for path in self._folder.iterdir() if path.stat().st_mtime < moment]

    def _path(self, batch_id: str) -> Path:
        return self._folder / batch_id.encode().hex()
