"""SigMF: a `.sigmf-meta` file beside its data, or an archive of such pairs. Integers are not rescaled."""

import contextlib
import hashlib
import json
import tarfile
import zipfile
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import IO, Any

import numpy as np
from numpy.typing import NDArray

from common.model.errors import InputError
from common.model.text import decode_text
from common.samples.archives import open_member
from common.samples.arrays import split_parts
from common.samples.limits import check_array_count, check_expansion
from common.samples.messages import idle, naming, parsing, quote, unreadable
from common.samples.model import Folder, Parts, Request, chunks
from common.samples.raw import sigmf_type
from common.samples.spool import collect, copy_bytes, file_size, map_bytes
from common.samples.variables import Variable, read_variable

META, DATA = ".sigmf-meta", ".sigmf-data"
MAX_META_BYTES = 1 << 24


@dataclass(frozen=True)
class _Member:
    size: int
    load: Callable[[], NDArray[np.uint8]]


@dataclass(frozen=True)
class _Metadata:
    dtype: np.dtype[Any]
    channels: int
    dataset: str | None
    sha512: str | None
    headers: list[tuple[int, int]]  # a row, and how many bytes before it are not samples
    trailing_bytes: int


def find_metadata(path: Path) -> Path | None:
    """The metadata of a recording that is named by its data file, or by the name that its two files share."""
    if path.suffix.lower() == DATA:
        meta = _with_suffix(path, META)
    elif path.suffix.lower() == META:
        return None
    elif not path.exists():
        meta = Path(f"{path}{META}")
    else:  # a data file of another name is named in its metadata
        return next((meta for meta in sorted(path.parent.glob(f"*{META}")) if _dataset_of(meta) == path.name), None)
    return meta if meta.is_file() else None


def _dataset_of(meta: Path) -> object:
    with contextlib.suppress(OSError, ValueError, LookupError, TypeError, RecursionError):
        if meta.is_file() and meta.stat().st_size <= MAX_META_BYTES:
            return json.loads(decode_text(meta.read_bytes()))["global"]["core:dataset"]
    return None


def read_pair(file: IO[bytes], path: Path | None, request: Request) -> Parts:
    metadata = _parse(_mapped(file, 0, file_size(file)))
    with open(_find_data(metadata, path), "rb") as data:
        return _read([_variable("recording", metadata, _mapped(data, 0, file_size(data)), request.spool)], request)


def pair_as_archive(path: Path) -> list[bytes | Path] | None:
    """For an upload, which is one file: the pieces of an archive of the pair that `path` names, if it names one.

    They are bytes, and the data file, to be sent in order. The same pair always gives the same bytes.
    """
    with naming(str(path)), parsing("sigmf"):
        meta = find_metadata(path) or path
        if meta.suffix.lower() != META or not meta.is_file():
            return None
        with open(meta, "rb") as file:
            metadata = _parse(_mapped(file, 0, file_size(file)))
        data, content = _find_data(metadata, meta), meta.read_bytes()
        size = data.stat().st_size
    return [
        _tar_header("recording" + META, len(content)) + content + bytes(-len(content) % tarfile.BLOCKSIZE),
        _tar_header(metadata.dataset or "recording" + DATA, size),
        data,
        bytes(-size % tarfile.BLOCKSIZE + 2 * tarfile.BLOCKSIZE),
    ]


def read_tar(file: IO[bytes], request: Request) -> Parts:
    members = {}
    with tarfile.open(fileobj=file, mode="r:") as archive:
        for count, member in enumerate(archive, 1):
            check_array_count(count)
            if member.isreg() and not member.issparse():
                members[member.name] = _mapped(file, member.offset_data, member.size)
    return _read_archive(members, request)


def read_zip(archive: zipfile.ZipFile, request: Request) -> Parts:
    def load(member: zipfile.ZipInfo) -> NDArray[np.uint8]:
        check_expansion(member.compress_size, member.file_size)
        with open_member(archive, member) as stream:
            return copy_bytes(stream, member.file_size, request.spool)

    members = {member.filename: _Member(member.file_size, partial(load, member)) for member in archive.infolist()}
    return _read_archive(members, request)


def _read_archive(members: Mapping[str, _Member], request: Request) -> Parts:
    paths = {PurePosixPath(name): member for name, member in members.items()}
    # macOS adds a `._` twin of each file to its archives.
    metas = [path for path in paths if path.suffix == META and not path.name.startswith("._")]
    if not metas:
        raise unreadable(f"is an archive with no {META} file; unpack it")
    _check_meta_size(sum(paths[path].size for path in metas))
    recordings = []
    for path in metas:
        metadata = _parse(paths[path])
        data = path.with_name(metadata.dataset or path.stem + DATA)
        if data not in paths:
            raise unreadable(f"is a SigMF archive that lacks its data file {quote(str(data))}")
        recordings.append(_variable(str(path.with_suffix("")), metadata, paths[data], request.spool))
    return _read(recordings, request)


def _read(recordings: list[Variable], request: Request) -> Parts:
    if len(recordings) > 1:
        return read_variable(recordings, request)
    if not recordings[0].name.endswith(request.variable or ""):
        raise idle("variable", "is one SigMF recording")
    return read_variable(recordings, replace(request, variable=recordings[0].name))


def _tar_header(name: str, size: int) -> bytes:
    member = tarfile.TarInfo(f"recording/{name}")
    member.size = size
    return member.tobuf()


def _mapped(file: IO[bytes], offset: int, size: int) -> _Member:
    return _Member(size, partial(map_bytes, file, offset, size))


def _with_suffix(path: Path, suffix: str) -> Path:
    return path.with_suffix(suffix.upper() if path.suffix.isupper() else suffix)


def _find_data(metadata: _Metadata, path: Path | None) -> Path:
    # An upload is not stored under this suffix, so it cannot name another file of the node as its data.
    if path is None or path.suffix.lower() != META:
        raise unreadable(
            f"is SigMF metadata without its samples: give the {META} file beside its {DATA} file, "
            "or the two as a .sigmf archive"
        )
    data = path.with_name(metadata.dataset) if metadata.dataset else _with_suffix(path, DATA)
    if not data.is_file():
        raise unreadable(f"is SigMF metadata, and its data file {quote(data.name)} is not beside it")
    return data


def _check_meta_size(size: int) -> None:
    if size > MAX_META_BYTES:
        raise InputError(f"has more SigMF metadata than the limit of {MAX_META_BYTES:,} bytes", "too_large")


def _parse(member: _Member) -> _Metadata:
    _check_meta_size(member.size)
    document = json.loads(decode_text(member.load().tobytes()))
    fields = document.get("global") if isinstance(document, dict) else None
    if not isinstance(fields, dict) or "core:datatype" not in fields:
        raise unreadable("is JSON, but not SigMF metadata: it has no global core:datatype")
    dtype = sigmf_type(str(fields["core:datatype"]))
    if dtype is None:
        raise unreadable(f"has the core:datatype {quote(str(fields['core:datatype']))}, which SigMF does not define")
    dataset = fields.get("core:dataset")
    if dataset is not None and (not isinstance(dataset, str) or set(dataset) & set("/\\:\0") or dataset in (".", "..")):
        raise unreadable(f"has the core:dataset {quote(str(dataset))}, which must be a file name with no folder")
    headers = [
        (_count(capture, "core:sample_start", 0), _count(capture, "core:header_bytes", 0))
        for capture in document.get("captures", [])
        if capture.get("core:header_bytes")
    ]
    # The indices of a recording that is split over several files run on from one to the next.
    offset = _count(fields, "core:offset", 0)
    if all(row >= offset for row, _ in headers):
        headers = [(row - offset, size) for row, size in headers]
    channels, trailing_bytes = _count(fields, "core:num_channels", 1), _count(fields, "core:trailing_bytes", 0)
    return _Metadata(dtype, channels, dataset, fields.get("core:sha512"), sorted(headers), trailing_bytes)


def _count(fields: dict[str, Any], key: str, least: int) -> int:
    value = fields.get(key, least)
    if not isinstance(value, int) or value < least:
        raise unreadable(f"has the {key} {quote(str(value))}, which must be a whole number from {least} up")
    return value


def _variable(name: str, metadata: _Metadata, data: _Member, spool: Folder) -> Variable:
    row_bytes = metadata.channels * metadata.dtype.itemsize
    rows, rest = divmod(data.size - metadata.trailing_bytes - sum(size for _, size in metadata.headers), row_bytes)
    if rest or rows < 0 or any(row > rows for row, _ in metadata.headers):
        raise unreadable(f"has {data.size:,} bytes of data, which is not a whole number of samples: is it cut short?")

    def load() -> Parts:
        content = data.load()
        if metadata.sha512 and hashlib.sha512(content.data).hexdigest() != metadata.sha512.lower():
            raise unreadable("is damaged: its data does not match the core:sha512 of its metadata")
        stretches, at, done = [], 0, 0
        for row, size in [*metadata.headers, (rows, 0)]:
            stretches.append(content[at : at + (row - done) * row_bytes])
            at, done = at + len(stretches[-1]) + size, row
        if metadata.headers:
            stretches = [collect((piece for stretch in stretches for _, piece in chunks(stretch)), np.uint8, spool)]
        return split_parts(stretches[0].view(metadata.dtype).reshape(rows, metadata.channels))

    return Variable(name, (rows, metadata.channels), metadata.dtype, load)
