"""The files that a batch leaves when it is done."""

from collections.abc import Iterator
from io import FileIO
from pathlib import Path

from common.node.site.files import create_private, remove, sync
from common.node.store.checksums import Checksum, compare
from common.node.store.layout import KEPT_FILE, KEY_FILE, SECRET_FILE
from common.node.store.uncached import Writer, read_blocks, uncached
from common.protocol.results import Results


def write_results(folder: Path, results: Results) -> dict[str, int]:
    """Returns their checksums. They count once the ledger has those, so they need no drafts.

    A key that gave a secret is never written.
    """
    secret, checksums = results.secret(), {}
    writers: dict[str, Writer] = {KEY_FILE: results.write_key} if secret is None else {}
    if secret is not None:
        writers[SECRET_FILE] = lambda file: file.write(secret)
    for name, write in (writers | {KEPT_FILE: results.write_kept}).items():
        remove(folder / name)
        with create_private(folder / name) as file:
            uncached(write, (checksum := Checksum()).update)(file)
        sync(folder / name)
        checksums[name] = checksum.value
    sync(folder)
    return checksums


def verified_size(file: FileIO, expected: int) -> int:
    """Read all of an open file, and go back to its start."""
    checksum = Checksum()
    for block in read_blocks(file):
        checksum.update(block)
    compare(Path(file.name), checksum.value, expected)
    size = file.tell()
    file.seek(0)
    return size


def verified_blocks(file: FileIO, expected: int, size: int) -> Iterator[bytes]:
    """If the file changes meanwhile, this raises before its last block, so that no reader gets all of it."""
    checksum = Checksum()
    for block in read_blocks(file):
        checksum.update(block)
        if file.tell() >= size:
            compare(Path(file.name), checksum.value, expected)
        yield bytes(block)
    compare(Path(file.name), checksum.value, expected)
