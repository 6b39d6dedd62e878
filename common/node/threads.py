"""Thread pools that cannot fail to grow."""

import threading

from common.kernels.cores import Workers
from common.model.errors import InputError


def started_pool(count: int, name: str) -> Workers:
    """One that starts a thread later, under a memory cap, raises to its caller and still does the work."""
    pool, all_started = Workers(count, name), threading.Event()
    try:
        for _ in range(count):
            pool.submit(all_started.wait)
    except RuntimeError:
        raise InputError(f"cannot start {count} threads: raise the limits, or lower workers", "out_of_memory") from None
    finally:
        all_started.set()
    return pool
