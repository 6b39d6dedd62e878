"""How far a database has come, kept outside it, so that an older copy of the file does not pass for the file."""

import contextlib
import os
import struct
from pathlib import Path
from typing import NamedTuple

from common.node.store.checksums import row_checksum

_LAYOUT = struct.Struct("<16sQQ")


class Progress(NamedTuple):
    id: str  # 16 hexadecimal digits, drawn when the database is made
    step: int  # counts its commits


def read_mark(path: Path) -> Progress | None:
    """None for one that is missing or damaged, as a power cut may leave it."""
    try:
        raw_id, step, checksum = _LAYOUT.unpack(path.read_bytes())
    except (FileNotFoundError, struct.error):
        return None
    progress = Progress(raw_id.decode("latin-1"), step)
    return progress if row_checksum(progress) == checksum else None


def write_mark(path: Path, progress: Progress) -> None:
    """After the commit, and not synced: a mark that lags behind is still a true lower bound."""
    with contextlib.suppress(OSError):
        descriptor = os.open(path, os.O_WRONLY | os.O_CREAT, 0o600)
        try:
            os.write(descriptor, _LAYOUT.pack(progress.id.encode(), progress.step, row_checksum(progress)))
        finally:
            os.close(descriptor)
