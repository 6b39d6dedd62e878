"""NumPy's `.npy` and `.npz`. Only their headers go through NumPy's parser, so nothing can be unpickled."""

import io
import math
import warnings
import zipfile
from dataclasses import dataclass
from functools import partial
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from common.samples.archives import open_member
from common.samples.arrays import check_shape, check_type, select, split_parts
from common.samples.limits import check_expansion
from common.samples.messages import quote, unreadable
from common.samples.model import Folder, Parts, Request
from common.samples.spool import copy_bytes, file_size, map_bytes
from common.samples.variables import Item, Unusable, listed, read_variable

_HEADER_BYTES = 1 << 14  # NumPy itself refuses a header of over 10,000


@dataclass(frozen=True)
class _Header:
    shape: tuple[int, ...]
    fortran_order: bool
    dtype: np.dtype[Any]
    offset: int

    @property
    def size(self) -> int:
        return math.prod(self.shape) * self.dtype.itemsize

    def parts(self, data: NDArray[np.uint8]) -> Parts:
        return split_parts(data.view(self.dtype).reshape(self.shape, order="F" if self.fortran_order else "C"))


def read_npy(file: IO[bytes], request: Request) -> Parts:
    header = _read_header(file)
    check_type(header.dtype)
    check_shape(header.shape, header.dtype)
    extra = file_size(file) - header.offset - header.size
    if extra > 0:
        raise unreadable(f"has {extra:,} bytes after its array, as if several were saved to one file; save one")
    return select(header.parts(map_bytes(file, header.offset, header.size)), request.column, judges=not request.indices)


def read_npz(archive: zipfile.ZipFile, request: Request) -> Parts:
    items: list[Item] = []
    for member in archive.infolist():
        if member.filename.endswith(".npy") and not member.filename.startswith("__MACOSX/"):
            name = member.filename.removesuffix(".npy")
            with open_member(archive, member) as stream:
                header = _read_header(stream)
            if header.dtype.hasobject:
                items.append(Unusable(name, "a pickle, which is never loaded"))
            else:
                load = partial(_load_member, archive, member, header, request.spool)
                items.append(listed(name, header.shape, header.dtype, load))
    return read_variable(items, request)


def _load_member(archive: zipfile.ZipFile, member: zipfile.ZipInfo, header: _Header, spool: Folder) -> Parts:
    check_expansion(member.compress_size, member.file_size)
    if header.offset + header.size != member.file_size:
        raise unreadable(f"is damaged: the size of {quote(member.filename)} does not fit its shape {header.shape}")
    with open_member(archive, member) as stream:
        stream.read(header.offset)
        return header.parts(copy_bytes(stream, header.size, spool))


def _read_header(stream: IO[bytes]) -> _Header:
    head = io.BytesIO(stream.read(_HEADER_BYTES))
    try:
        version = np.lib.format.read_magic(head)
        length = int.from_bytes(head.read(2 if version == (1, 0) else 4), "little")
        # NumPy has no public parser for version 3, which is version 2 in UTF-8.
        text = head.read(length).decode("utf-8" if version >= (3, 0) else "latin-1").encode("ascii", "backslashreplace")
        with warnings.catch_warnings(action="ignore"):
            described = np.lib.format.read_array_header_2_0(io.BytesIO(len(text).to_bytes(4, "little") + text))
        return _Header(*described, head.tell())
    except Exception:  # the header is parsed as a Python literal, which fails in many ways
        raise unreadable("has a damaged .npy header") from None
