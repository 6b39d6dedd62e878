"""Turn the indices of entries that were already disclosed into the mask of `Batch.excluded`."""

import os
from collections.abc import Set
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from common.model.batch import MAX_SAMPLES
from common.model.errors import InputError
from common.samples.messages import cause_alone
from common.samples.model import Folder, Request, Samples, chunks
from common.samples.reader import as_samples, open_request

IndexSource = str | os.PathLike[str] | ArrayLike | Set[int]


def read_indices(source: IndexSource, *, name: str | None = None, spool: Folder = None) -> Samples:
    """Read a file of any format, or take an array, and check what can be checked before the samples are known."""
    if isinstance(source, str | os.PathLike):
        name = name or os.fspath(source)
        try:
            indices = open_request(source, Request(spool=spool, indices=True), name)
        except InputError as error:
            if error.code != "empty_input":
                # The options that the readers suggest describe the sample files.
                cause = cause_alone(error)
                is_plain = cause == error.message and "is a mask" not in cause
                hint = "" if is_plain else "; it must hold one list of indices and nothing else"
                raise InputError(cause + hint, error.code) from None
            indices = Samples(np.empty(0, np.int64), 1, name)
    elif getattr(source, "dtype", None) == np.bool_:
        cause = "is a mask; give the indices, as numpy.flatnonzero does"
        raise InputError(f"{name or 'exclude'}: {cause}", "invalid_exclusion")
    else:
        indices = as_samples(list(source) if isinstance(source, Set) else source, name or "exclude")
    if indices.samples_per_entry != 1:
        raise _invalid(indices, "holds pairs or complex numbers; it must be one list of indices")
    for start, chunk in chunks(indices.values):
        valid = (chunk >= 0) & (chunk < MAX_SAMPLES) & (chunk == np.floor(chunk))
        if not valid.all():
            at = int(np.argmin(valid))
            raise _invalid(
                indices, f"item {start + at} is {chunk[at]}; an index is a whole number from 0 to {MAX_SAMPLES - 1:,}"
            )
    if _is_mask(indices.values):
        raise _invalid(indices, "is a mask of zeros and ones; give the indices of the ones, as numpy.flatnonzero does")
    return indices


def exclusion_mask(
    source: IndexSource, samples: Samples, *, name: str | None = None, spool: Folder = None
) -> NDArray[np.uint8]:
    """One bit per sample, lowest first. Indices count entries from 0, in any order, and may repeat."""
    indices = read_indices(source, name=name, spool=spool)
    per_entry = samples.samples_per_entry
    entries = len(samples.values) // per_entry
    highest = int(indices.values.max(initial=0))
    if len(indices.values) and highest >= entries:
        hint = "; indices count from 0" if highest == entries else ""
        raise _invalid(indices, f"index {highest} is out of range: {samples.name} has {entries:,} entries{hint}")
    mask = np.zeros(-(-len(samples.values) // 8), np.uint8)
    for _, chunk in chunks(indices.values):
        first = chunk.astype(np.int64) * per_entry
        np.bitwise_or.at(mask, first >> 3, (((1 << per_entry) - 1) << (first & 7)).astype(np.uint8))
    return mask


def _is_mask(values: NDArray[Any]) -> bool:
    """Of any length, and whatever stands for its ones: no list of indices repeats two of them over and over."""
    if len(values) <= 2 or (len(values) <= 16 and values.max() > 1):
        return False
    low, high = values.min(), values.max()
    return all(((chunk == low) | (chunk == high)).all() for _, chunk in chunks(values))


def _invalid(indices: Samples, cause: str) -> InputError:
    return InputError(f"{indices.name}: {cause}", "invalid_exclusion")
