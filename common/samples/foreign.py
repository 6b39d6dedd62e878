"""The formats that SciPy reads: WAV, and MATLAB's version 4."""

import os
import warnings
from functools import partial
from typing import IO

import numpy as np

from common.model.errors import InputError
from common.samples.arrays import select, split_parts
from common.samples.messages import unreadable
from common.samples.model import Parts, Request
from common.samples.spool import file_size
from common.samples.variables import Unusable, Variable, read_variable

MAX_MAT4_BYTES = 1 << 28  # SciPy holds a variable in memory


def read_wav(file: IO[bytes], request: Request) -> Parts:
    from scipy.io import wavfile

    os.lseek(file.fileno(), 0, os.SEEK_SET)
    try:
        with warnings.catch_warnings(action="ignore"):
            _, channels = wavfile.read(os.dup(file.fileno()), mmap=True)  # it maps only what it has opened itself
    except ValueError as error:
        raise unreadable(f"is WAV, but not a whole file of 8, 16, 32 or 64 bits a value: {str(error)!a}") from None
    return select((np.asarray(channels),), request.column)


def read_matlab4(file: IO[bytes], request: Request) -> Parts:
    from scipy.io import loadmat, whosmat

    def load(name: str) -> Parts:
        return split_parts(loadmat(file, variable_names=[name])[name])

    if file_size(file) > MAX_MAT4_BYTES:
        raise InputError(f"is MATLAB version 4, whose limit is {MAX_MAT4_BYTES:,} bytes; save it with -v7", "too_large")
    items = [
        Variable(name, shape, np.dtype(float), partial(load, name)) if kind == "double" else Unusable(name, kind)
        for name, shape, kind in whosmat(file)
    ]
    return read_variable(items, request)
