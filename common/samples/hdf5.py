"""HDF5, and MATLAB v7.3, which is HDF5 inside. Nothing outside the file is ever opened."""

import math
import posixpath
from collections import deque
from dataclasses import replace
from functools import partial
from typing import IO, Any

import h5py
import numpy as np
from numpy.typing import NDArray

from common.model.errors import InputError
from common.samples.arrays import split_parts
from common.samples.limits import check_array_count, check_expansion
from common.samples.messages import quote, unreadable
from common.samples.model import Folder, Parts, Request
from common.samples.spool import BLOCK_BYTES, collect, file_size, map_bytes
from common.samples.variables import Item, Unusable, listed, read_variable

MAX_CHUNK_BYTES = 1 << 28  # a compressed chunk is unpacked whole
_CHUNKS_AT_A_TIME = 256  # the library spends kilobytes on each chunk of one read
_MATLAB_NUMBERS = ("double", "single", "int", "uint")
_BUILT_IN_FILTERS = {*range(1, 7), h5py.h5z.FILTER_LZF}
_FILTERS = {307: "bzip2", 32001: "Blosc", 32004: "LZ4", 32008: "bitshuffle", 32015: "Zstandard", 32026: "Blosc2"}


def read_hdf5(file: IO[bytes], request: Request) -> Parts:
    with h5py.File(file, "r") as root:
        return read_variable(_list_items(root, file, request), request)


def _list_items(root: Any, file: IO[bytes], request: Request) -> list[Item]:
    """Walk hard links alone. A soft link could lead through an external one, so it is resolved by name."""
    items: dict[str, Item] = {}
    aliases: dict[str, str] = {}
    seen, groups, links = {root.id: ""}, deque([("", root)]), 0
    while groups:
        prefix, group = groups.popleft()
        links += len(group)
        check_array_count(links)
        for key in group:
            if key in ("#refs#", "#subsystem#"):  # the insides of MATLAB's cells and objects
                continue
            name, link = f"{prefix}{key}", group.get(key, getlink=True)
            if isinstance(link, h5py.SoftLink):
                aliases[name] = posixpath.normpath(posixpath.join("/", prefix, link.path)).strip("/")
            elif not isinstance(link, h5py.HardLink):
                items[name] = Unusable(name, "an external link, which is never followed")
            elif (node := group[key]).id in seen:
                aliases[name] = seen[node.id]
            else:
                seen[node.id] = name
                if "MATLAB_sparse" in node.attrs:
                    items[name] = Unusable(name, "a sparse matrix")
                elif isinstance(node, h5py.Group):
                    groups.append((name + "/", node))
                elif isinstance(node, h5py.Dataset):
                    items[name] = _describe(name, node, file, request.spool)
    for name, target in aliases.items():
        if target not in items:
            items[name] = Unusable(name, "a link to no dataset of this file")
        elif request.variable is not None:  # or one array would count as two candidates
            items[name] = replace(items[target], name=name)
    return list(items.values())


def _describe(name: str, dataset: Any, file: IO[bytes], spool: Folder) -> Item:
    if dataset.is_virtual or dataset.external:
        return Unusable(name, "a link to external storage, which is never followed")
    matlab_class = dataset.attrs.get("MATLAB_class")
    if isinstance(matlab_class, bytes):
        matlab_class = matlab_class.decode("latin-1")
    if matlab_class is not None and not str(matlab_class).startswith(_MATLAB_NUMBERS):
        return Unusable(name, f"a MATLAB {quote(str(matlab_class))}")
    if dataset.shape is None or "MATLAB_empty" in dataset.attrs:
        return listed(name, (0,), np.dtype(float), lambda: (np.empty(0),))
    try:
        dtype = dataset.dtype
    except (TypeError, ValueError):
        return Unusable(name, "of a type that NumPy lacks")
    transposed = matlab_class is not None  # MATLAB stores columns first
    shape = dataset.shape[::-1] if transposed else dataset.shape
    return listed(name, shape, dtype, partial(_load, dataset, transposed, file, spool))


def _load(dataset: Any, transposed: bool, file: IO[bytes], spool: Folder) -> Parts:
    try:
        array = _read(dataset, file, spool)
    except OSError:
        pipeline = dataset.id.get_create_plist()
        for number, _, _, name in map(pipeline.get_filter, range(pipeline.get_nfilters())):
            if number not in _BUILT_IN_FILTERS:
                called = _FILTERS.get(number) or quote(name.decode("latin-1"))
                raise unreadable(
                    f"needs the HDF5 compression filter {number} ({called}), which is not installed; "
                    "save it with gzip compression or none"
                ) from None
        raise
    return split_parts(array.T if transposed else array)


def _read(dataset: Any, file: IO[bytes], spool: Folder) -> NDArray[Any]:
    shape, dtype = dataset.shape, dataset.dtype
    size, stored = math.prod(shape) * dtype.itemsize, dataset.id.get_storage_size()
    if not shape or not size:
        return np.asarray(dataset[()])
    check_expansion(min(stored, file_size(file)), size)
    chunk = dataset.chunks
    chunk_count = math.prod(-(-length // step) for length, step in zip(shape, chunk, strict=True)) if chunk else 0
    if not stored or (chunk and dataset.id.get_num_chunks() < chunk_count):
        raise unreadable(f"claims the shape {shape}, but part of that array was never written")
    if not chunk and dataset.id.get_offset() is not None and dataset.id.get_type() == h5py.h5t.py_create(dtype):
        return np.asarray(map_bytes(file, dataset.id.get_offset(), size).view(dtype).reshape(shape))

    # Read whole chunks along the long side, so that none is unpacked twice.
    axis = int(np.argmax(shape))
    row_bytes, step = size // shape[axis], chunk[axis] if chunk else 1
    if chunk and dataset.id.get_create_plist().get_nfilters():
        if max(min(step, shape[axis]) * row_bytes, math.prod(chunk) * dtype.itemsize) > MAX_CHUNK_BYTES:
            raise InputError(f"has compressed chunks over the limit of {MAX_CHUNK_BYTES:,} bytes", "too_large")
        step *= max(1, min(_CHUNKS_AT_A_TIME, BLOCK_BYTES // (step * row_bytes)))
    else:
        step = max(1, min(BLOCK_BYTES // row_bytes, step * _CHUNKS_AT_A_TIME if chunk else size))
    before = (slice(None),) * axis
    pieces = (np.moveaxis(dataset[(*before, slice(at, at + step))], axis, 0) for at in range(0, shape[axis], step))
    rows: NDArray[Any] = collect(pieces, dtype, spool).reshape(shape[axis], *shape[:axis], *shape[axis + 1 :])
    return np.moveaxis(rows, 0, axis)
