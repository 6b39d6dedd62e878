"""Turn a homodyne receiver's record of its bases into `Batch.bases`."""

import contextlib
import os
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from common.model.batch import MAX_BASES
from common.model.errors import InputError
from common.samples.messages import cause_alone
from common.samples.model import Folder, Request, Samples, chunks
from common.samples.reader import as_samples, open_request

BasisSource = str | os.PathLike[str] | ArrayLike
_FORM = "one list with 0 for I or 1 for Q, for each sample"


def read_bases(source: BasisSource, *, name: str | None = None, spool: Folder = None) -> Samples:
    """Read a file of any format, or take an array. The values are bytes."""
    name = name or (os.fspath(source) if isinstance(source, str | os.PathLike) else "basis")
    if (flags := _flags_in(source)) is not None:
        bases = as_samples(flags.view(np.uint8), name)
    elif isinstance(source, str | os.PathLike):
        try:
            bases = open_request(source, Request(spool=spool, indices=True), name)
        except InputError as error:
            cause = cause_alone(error)  # the options that a reader suggests describe the sample files
            raise InputError(f"{cause}; it must hold {_FORM}", "invalid_basis") from None
    else:
        bases = as_samples(source, name)
    if bases.samples_per_entry != 1:
        raise _invalid(name, f"holds pairs or complex numbers; it must hold {_FORM}")
    if len(bases.values) > MAX_BASES:
        raise _invalid(name, f"has {len(bases.values):,} bases, and a batch may have {MAX_BASES:,}; cut it in parts")
    for start, chunk in chunks(bases.values):
        if not (valid := (chunk == 0) | (chunk == 1)).all():
            at = int(np.argmin(valid))
            raise _invalid(name, f"item {start + at} is {chunk[at]}; a basis is 0 for I or 1 for Q")
    return Samples(bases.values.astype(np.uint8), 1, name)


def packed_bases(bases: Samples, received: Samples) -> NDArray[np.uint8]:
    if received.samples_per_entry != 1:
        raise _invalid(bases.name, f"belongs with the receiver's real samples, and {received.name} has both I and Q")
    if len(bases.values) != len(received.values):
        counts = f"has {len(bases.values):,} bases, and {received.name} has {len(received.values):,} samples"
        raise _invalid(bases.name, counts)
    return np.packbits(bases.values, bitorder="little")


def _flags_in(source: BasisSource) -> NDArray[Any] | None:
    """An array of bool, which is refused as samples."""
    with contextlib.suppress(OSError, ValueError, EOFError):
        if not isinstance(source, str | os.PathLike):
            array = np.asarray(source)
        elif os.path.isfile(source):
            array = np.lib.format.open_memmap(os.fspath(source), mode="r")
        else:
            return None
        return array if array.dtype == np.bool_ else None
    return None


def _invalid(name: str, cause: str) -> InputError:
    return InputError(f"{name}: {cause}", "invalid_basis")
