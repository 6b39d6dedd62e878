"""Read HDF5 in a process of its own.

One wrong byte in a file can make the HDF5 library corrupt its heap. That must not be the heap that holds keys.
"""

import json
import os
import signal
import subprocess
import sys
from typing import IO

import numpy as np

from common.model.errors import InputError
from common.samples.messages import IdleOption, parsing, unreadable
from common.samples.model import CHUNK, Parts, Request
from common.samples.spool import file_size, map_bytes, scratch_file

_SECONDS = 60
_SLOWEST_BYTES_A_SECOND = 1 << 18


def read_hdf5_apart(file: IO[bytes], request: Request) -> Parts:
    """The child has the file as its input, writes the samples to its output, and its verdict to a third file."""
    spool = None if request.spool is None else os.fspath(request.spool)
    with scratch_file(spool) as output, scratch_file(spool) as verdict_file:
        order = json.dumps([request.variable, request.column, request.indices, spool, verdict_file.fileno()])
        status = subprocess.run(
            [sys.executable, "-P", "-c", f"import {__name__} as child; child.serve()", order],
            stdin=file,
            stdout=output,
            stderr=subprocess.DEVNULL,
            pass_fds=[verdict_file.fileno()],
            env=os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "OPENBLAS_NUM_THREADS": "1"},
        ).returncode
        verdict_file.seek(0)
        if status:
            ending = signal.strsignal(-status) if status < 0 else f"status {status}"
            raise unreadable(f"seems damaged: the HDF5 library could not finish reading it ({ending})")
        verdict = json.load(verdict_file)
        if "errno" in verdict:
            raise OSError(verdict["errno"], os.strerror(verdict["errno"]))
        if "code" in verdict:
            raise (IdleOption if verdict["is_idle"] else InputError)(verdict["message"], verdict["code"])
        values = map_bytes(output, 0, file_size(output)).view(np.dtype(verdict["dtype"]))
    return tuple(values[first :: verdict["vectors"]] for first in range(verdict["vectors"]))


def serve() -> None:
    """The child's side."""
    from common.samples.hdf5 import read_hdf5

    variable, column, indices, spool, verdict_descriptor = json.loads(sys.argv[1])
    file, output = sys.stdin.buffer, sys.stdout.buffer
    signal.alarm(_SECONDS + file_size(file) // _SLOWEST_BYTES_A_SECOND)  # damage can also make the library loop
    verdict: dict[str, object]
    try:
        with parsing("hdf5"):
            vectors = read_hdf5(file, Request(variable, column, spool=spool, indices=indices))
        dtype = np.result_type(*vectors).newbyteorder("=")
        for at in range(0, len(vectors[0]), CHUNK):
            output.write(np.stack([vector[at : at + CHUNK] for vector in vectors], axis=1, dtype=dtype).tobytes())
        output.flush()
        verdict = {"dtype": dtype.str, "vectors": len(vectors)}
    except InputError as error:
        verdict = {"code": error.code, "message": error.message, "is_idle": isinstance(error, IdleOption)}
    except OSError as error:
        verdict = {"errno": error.errno}
    with open(verdict_descriptor, "w") as verdict_file:
        json.dump(verdict, verdict_file)
    os._exit(0)  # without a second flush of an output that is full
