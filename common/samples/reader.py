"""Open a file, or take an array, as samples."""

import os
import stat
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from common.model.errors import InputError
from common.samples import archives, foreign, matlab, npy, raw, sigmf
from common.samples.arrays import check_shape, check_type, interleave, select, split_parts
from common.samples.checks import check_overload
from common.samples.formats import recognise, scpi_block
from common.samples.hdf5_process import read_hdf5_apart
from common.samples.limits import check_bytes, check_values
from common.samples.messages import cause_alone, empty, idle, naming, parsing, unreadable
from common.samples.model import Folder, Parts, Request, Samples
from common.samples.spool import MEMORY_BYTES, file_size, read_blocks, scratch_file
from common.samples.text.octave import read_octave
from common.samples.text.table import read_text


def open_samples(
    path: str | os.PathLike[str],
    *,
    variable: str | None = None,
    column: str | int | None = None,
    dtype: str | None = None,
    name: str | None = None,
    spool: Folder = None,
) -> Samples:
    """Read a file of any format. `name` is how errors call it, and `spool` is a folder for a converted copy."""
    request = Request(_option(variable), _option(column), _option(dtype), spool)
    return open_request(path, request, name or os.fspath(path))


def read_samples(
    path: str | os.PathLike[str],
    *,
    variable: str | None = None,
    column: str | int | None = None,
    dtype: str | None = None,
) -> NDArray[Any]:
    """Read a file into a 1-D real array. Complex entries and I/Q rows become two samples each.

    `variable` picks an array of a container, `column` a column of a table, and `dtype` is the type of a raw file.
    An array of over 32 MiB is a read-only mapped file. Raises InputError, which names the file and the cause.
    """
    samples = open_samples(path, variable=variable, column=column, dtype=dtype)
    check_overload(samples)
    return samples.values.copy() if samples.values.nbytes <= MEMORY_BYTES else samples.values


def as_samples(array: ArrayLike, name: str) -> Samples:
    """Take an array by the same rules as a file. It is copied only if its layout demands that."""
    with naming(name):
        if isinstance(array, str | os.PathLike):
            raise InputError("is a path, not an array; cvrecon.read_samples reads a file")
        if np.ma.is_masked(array):
            raise InputError("has masked entries; fill them, and name them in `exclude`")
        try:
            plain = np.asarray(array)
        except (ValueError, TypeError) as error:
            raise InputError(f"is not an array of numbers: {error}") from None
        check_type(plain.dtype)
        check_shape(plain.shape, plain.dtype)
        try:
            vectors = select(split_parts(plain), None)
        except InputError as error:
            cause = f"of shape {plain.shape}, {cause_alone(error)}; give one vector, real or complex, or I and Q"
            raise InputError(cause, error.code) from None
        return Samples(interleave(vectors, None), len(vectors), name)


def open_request(path: str | os.PathLike[str], request: Request, name: str) -> Samples:
    with naming(name):
        if request.dtype is not None:
            raw.parse_dtype(request.dtype)
        file, found = _open(Path(path))
        with file:
            check_bytes(file_size(file))
            format, vectors = _read(file, found, request)
        if not len(vectors[0]):
            raise empty()
        check_values(len(vectors) * len(vectors[0]), "the batch")
        return Samples(interleave(vectors, request.spool), len(vectors), name, format)


def _option(value: object) -> str | None:
    if isinstance(value, type | np.dtype):
        value = np.dtype(value).str
    return None if value is None else str(value).strip() or None


def _open(path: Path) -> tuple[IO[bytes], Path]:
    try:
        path = sigmf.find_metadata(path) or path
        mode = path.stat().st_mode
        if not stat.S_ISREG(mode):  # a pipe would block, and could not be mapped
            raise unreadable("is a folder, not a file" if stat.S_ISDIR(mode) else "is a pipe or a device, not a file")
        return open(path, "rb"), path
    except (OSError, ValueError) as error:
        raise unreadable(f"cannot be read: {getattr(error, 'strerror', error)}") from None


def _read(file: IO[bytes], path: Path | None, request: Request) -> tuple[str, Parts]:
    """`path` is None for what came out of a compressed file."""
    format = recognise(file, request.dtype is not None)
    file.seek(0)
    if request.variable is not None and format in ("text", "npy", "raw", "wav"):
        raise idle("variable", f"is {format}, with no named arrays")
    if request.dtype is not None and format == "text":
        raise idle("dtype", "is text")
    if format == "text":
        return format, read_text(file, request)
    with parsing(format):
        match format:
            case "octave":
                return "text", read_octave(file, request)
            case "wav":
                return format, foreign.read_wav(file, request)
            case "mat4":
                return format, foreign.read_matlab4(file, request)
            case "npy":
                return format, npy.read_npy(file, request)
            case "raw":
                return format, select(raw.read_raw(file, request.dtype or ""), request.column)
            case "mat5":
                return format, matlab.read_matlab(file, request)
            case "hdf5" | "mat73":
                return format, read_hdf5_apart(file, request)
            case "sigmf":
                return format, sigmf.read_pair(file, path, request)
            case "tar":
                return "sigmf", sigmf.read_tar(file, request)
            case "zip":
                archive = archives.open_zip(file)
                if any(name.endswith(sigmf.META) for name in archive.namelist()):
                    return "sigmf", sigmf.read_zip(archive, request)
                if any(name.endswith(".npy") for name in archive.namelist()):
                    return "npz", npy.read_npz(archive, request)
                blocks = archives.unzip_only_member(archive)
            case "scpi":
                start, size = scpi_block(file) or (0, 0)
                file.seek(start)
                blocks = read_blocks(file, size)
            case _:
                blocks = archives.decompress(file, format)
        if path is None:
            raise unreadable("is packed twice over; unpack it first")
        return _read_unpacked(blocks, request)


def _read_unpacked(blocks: Iterator[bytes], request: Request) -> tuple[str, Parts]:
    with scratch_file(request.spool) as file:
        file.writelines(blocks)
        file.flush()
        return _read(file, None, request)
