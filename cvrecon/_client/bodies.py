"""Request bodies, streamed in bounded memory, that can be sent again from the start."""

import io
import os
import stat
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from common.model.errors import InputError
from common.samples import as_samples
from common.samples.sigmf import pair_as_archive

Source = ArrayLike | str | os.PathLike[str]
CHUNK_BYTES = 1 << 20


@dataclass(frozen=True)
class Body:
    size: int
    chunks: Callable[[], Iterator[bytes]]


def samples_body(source: Source) -> Body:
    """A path is sent as the file itself, the two files of a SigMF recording as one archive, and an array as `.npy`."""
    if isinstance(source, str | os.PathLike):
        pieces = pair_as_archive(Path(source)) or [Path(source)]
        parts = [_bytes_body(piece) if isinstance(piece, bytes) else file_body(str(piece)) for piece in pieces]
        return Body(sum(part.size for part in parts), lambda: (chunk for part in parts for chunk in part.chunks()))
    samples = as_samples(source, "samples")
    if samples.samples_per_entry == 1:
        return array_body(samples.values)
    # As records, which say that they are I and Q. Of two columns, the node would have to judge that again.
    return array_body(samples.values.view([("real", samples.values.dtype), ("imag", samples.values.dtype)]))


def array_body(array: NDArray[Any]) -> Body:
    array = np.ascontiguousarray(array)
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, np.lib.format.header_data_from_array_1_0(array))
    data = array.reshape(-1).view(np.uint8)

    def chunks() -> Iterator[bytes]:
        yield header.getvalue()
        for start in range(0, data.size, CHUNK_BYTES):
            yield data[start : start + CHUNK_BYTES].tobytes()

    return Body(header.tell() + data.size, chunks)


def file_body(path: str) -> Body:
    try:
        before = os.stat(path)
    except OSError as error:
        raise _unreadable(path, error.strerror) from None
    if not stat.S_ISREG(before.st_mode):
        raise _unreadable(path, "it is not a regular file")

    def chunks() -> Iterator[bytes]:
        try:
            with open(path, "rb") as file:
                for _ in range(0, before.st_size, CHUNK_BYTES):
                    chunk = file.read(CHUNK_BYTES)
                    now = os.fstat(file.fileno())
                    if (now.st_size, now.st_mtime_ns) != (before.st_size, before.st_mtime_ns):
                        raise _unreadable(path, "it changed during the upload")
                    yield chunk
        except OSError as error:
            raise _unreadable(path, error.strerror) from None

    return Body(before.st_size, chunks)


def _bytes_body(content: bytes) -> Body:
    return Body(len(content), lambda: iter([content] if content else []))


def _unreadable(path: str, cause: str | None) -> InputError:
    return InputError(f"{path}: cannot be read: {cause}", "unreadable_file")
