"""Move large results past the page cache, which can cost more CPU time to fill than the keys take to decode.

Where the system or the file system has no direct I/O, the cache is used.
"""

import contextlib
import errno
import mmap
import sys
from collections.abc import Callable, Iterator
from io import FileIO
from typing import BinaryIO, cast

import numpy as np

if sys.platform == "linux":
    import fcntl
    from os import O_DIRECT

BLOCK_BYTES = 2 << 20  # a multiple of every disk's sector, as O_DIRECT needs

Writer = Callable[[BinaryIO], object]


def uncached(write: Writer, observe: Callable[[memoryview], object] = len) -> Writer:
    """`write` must only append, to a new file. `observe` sees every byte."""

    def write_in_blocks(file: BinaryIO) -> None:
        blocks = _BlockWriter(FileIO(file.fileno(), "w", closefd=False), observe)
        write(cast(BinaryIO, blocks))
        blocks.flush()

    return write_in_blocks


def read_blocks(file: FileIO) -> Iterator[memoryview]:
    """The rest of a file. Each block overwrites the one before."""
    block = _aligned_block()
    while count := _transfer(file, file.readinto, block):
        yield block[:count]


class _BlockWriter:
    def __init__(self, file: FileIO, observe: Callable[[memoryview], object]) -> None:
        self._file, self._observe, self._block, self._filled = file, observe, _aligned_block(), 0

    def write(self, data: bytes | memoryview) -> None:
        rest = memoryview(data)
        while rest:
            part, rest = rest[: BLOCK_BYTES - self._filled], rest[BLOCK_BYTES - self._filled :]
            # NumPy lets go of Python's lock while it copies.
            np.frombuffer(self._block, np.uint8, len(part), self._filled)[:] = np.frombuffer(part, np.uint8)
            self._filled += len(part)
            if self._filled == BLOCK_BYTES:
                self.flush()

    def flush(self) -> None:
        rest, self._filled = self._block[: self._filled], 0
        self._observe(rest)
        while rest:
            rest = rest[_transfer(self._file, self._file.write, rest) :]


def _aligned_block() -> memoryview:
    """From the heap: a fresh mapping would cost a page fault every 4 KB."""
    room = np.empty(BLOCK_BYTES + mmap.PAGESIZE, np.uint8)
    return room[-room.ctypes.data % mmap.PAGESIZE :][:BLOCK_BYTES].data


def _transfer(file: FileIO, move: Callable[[memoryview], int | None], block: memoryview) -> int:
    if len(block) == BLOCK_BYTES:
        try:
            with _direct(file):
                return move(block) or 0
        except OSError as error:
            if error.errno != errno.EINVAL:
                raise
    return move(block) or 0


@contextlib.contextmanager
def _direct(file: FileIO) -> Iterator[None]:
    if sys.platform != "linux":
        yield
        return
    flags = fcntl.fcntl(file, fcntl.F_GETFL)
    fcntl.fcntl(file, fcntl.F_SETFL, flags | O_DIRECT)
    try:
        yield
    finally:
        fcntl.fcntl(file, fcntl.F_SETFL, flags)
