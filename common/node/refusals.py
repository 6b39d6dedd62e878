"""The errors that a node answers a request with."""

import errno
import sqlite3

from common.model.errors import ServiceError

STATUS_OF = {
    "unauthorized": 401,
    "batch_not_found": 404,
    "frame_not_found": 404,
    "upload_stalled": 408,
    "id_used": 409,
    "samples_reused": 409,
    "not_done": 409,
    "batch_failed": 409,
    "no_secret": 409,
    "erased": 410,
    "too_large": 413,
    "queue_full": 429,
    "too_many_connections": 429,
    "internal_error": 500,
    "storage_full": 507,
}


def refusal(code: str, message: str) -> ServiceError:
    return ServiceError(message, code, STATUS_OF[code])


def is_storage_fault(error: BaseException) -> bool:
    """Whether the machine is at fault rather than the batch, so that a later try may work."""
    return isinstance(error, OSError | sqlite3.OperationalError | MemoryError)


def is_disk_full(error: BaseException) -> bool:
    if isinstance(error, sqlite3.OperationalError):
        # SQLite reports a quota or a file size limit as a failed write.
        return error.sqlite_errorcode in (sqlite3.SQLITE_FULL, sqlite3.SQLITE_IOERR_WRITE)
    return isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
