"""Turn an array of any shape and type into one row of samples."""

import math
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from common.model.errors import InputError
from common.samples.columns import Column, are_quadratures, choose_columns
from common.samples.limits import check_values
from common.samples.messages import listing, quote, unreadable
from common.samples.model import CHUNK, Folder, Parts
from common.samples.spool import collect


def check_type(dtype: np.dtype[Any]) -> None:
    if dtype.hasobject:
        raise InputError("holds Python objects, not numbers; a pickle is never loaded", "unreadable_file")
    if dtype.kind == "b":
        raise unreadable("is a mask of bool values, not numbers")
    if not is_numeric(dtype):
        raise InputError(f"holds {dtype.name} values, not integers, floats or complex numbers", "unreadable_file")


def is_numeric(dtype: np.dtype[Any]) -> bool:
    """True of a record too, if a field of it is a number."""
    holds_numbers = any(is_numeric(dtype[field].base) for field in dtype.names or ()) or dtype.kind in "iufc"
    return holds_numbers and not dtype.hasobject


def check_shape(shape: tuple[int, ...], dtype: np.dtype[Any]) -> None:
    """Refuse by what a header claims, before any of the array is read."""
    if min(shape, default=0) < 0:
        raise InputError(f"claims the impossible shape {shape}", "unreadable_file")
    per_entry = len(dtype.names) if dtype.names else 2 if dtype.kind == "c" else 1
    check_values(math.prod(shape) * per_entry, f"the array of shape {shape}")
    if math.prod(shape) and sum(length > 1 for length in shape) > 2:
        raise InputError(f"has the shape {shape}; give a vector, or a table of columns", "ambiguous_input")


def split_parts(array: NDArray[Any]) -> Parts:
    """Views of the real and imaginary parts, also where a record of two fields stands for a complex number."""
    names = array.dtype.names or ()
    if len(names) == 2 and all(array.dtype[name].kind in "iuf" for name in names):
        for real, imaginary in names, names[::-1]:
            if are_quadratures(real, imaginary):
                return array[real], array[imaginary]
    return (array.real, array.imag) if array.dtype.kind == "c" else (array,)


def select(parts: Parts, wanted: str | None, *, judges: bool = True) -> Parts:
    """The vector, or the two vectors, that hold the samples. The long side of a table is time."""
    if parts[0].size == 0:
        return (np.empty(0),)
    tables, beside = [np.atleast_1d(part.squeeze()) for part in parts], ""
    if fields := tables[0].dtype.names:
        if tables[0].ndim > 1:
            raise InputError(f"holds records in the shape {parts[0].shape}; give one row of them", "ambiguous_input")
        vectors = {at: (name, held) for at, name in enumerate(fields) if (held := _field_parts(tables[0][name]))}
        beside = listing([quote(name) for at, name in enumerate(fields) if at not in vectors])
        if not vectors:
            raise unreadable(f"has no field that is a vector, or I and Q, only {beside}")
    else:
        tables = [table.T if len(table) < table.shape[-1] else table for table in tables]
        tables = [table.reshape(len(table), -1) for table in tables]
        vectors = {index: ("", tuple(table[:, index] for table in tables)) for index in range(tables[0].shape[1])}
    columns = [Column(index, name, partial(real_vector, held)) for index, (name, held) in vectors.items()]
    chosen = choose_columns(columns, wanted, beside=beside if judges else "")
    return tuple(part for column in chosen for part in vectors[column.index][1])


def real_vector(vectors: Parts) -> NDArray[Any] | None:
    return vectors[0] if len(vectors) == 1 else None


def _field_parts(field: NDArray[Any]) -> Parts:
    """A field may be an array or a record itself. It counts only if it leaves no choice."""
    try:
        return select(split_parts(field), None) if is_numeric(field.dtype) else ()
    except InputError:
        return ()


def interleave(vectors: Parts, spool: Folder) -> NDArray[Any]:
    """One contiguous row, of a type that the kernels take. It is a view where the vectors already lie that way."""
    first = vectors[0]
    dtype = np.result_type(*vectors).newbyteorder("=")
    if dtype.kind == "f":
        dtype = np.dtype(np.float32 if dtype.itemsize <= 4 else np.float64)
    if all(
        vector.dtype == dtype
        and vector.flags.aligned
        and vector.strides == (len(vectors) * dtype.itemsize,)
        and vector.ctypes.data == first.ctypes.data + place * dtype.itemsize
        for place, vector in enumerate(vectors)
    ):
        return np.lib.stride_tricks.as_strided(first, (len(first) * len(vectors),), (dtype.itemsize,))
    starts = range(0, len(first), CHUNK)
    return collect((np.stack([vector[at : at + CHUNK] for vector in vectors], axis=1) for at in starts), dtype, spool)
