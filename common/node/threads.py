"""Thread pools that cannot fail to grow."""

import threading

from common.kernels.cores import Workers
from common.kernels.gpu.card import Card
from common.kernels.gpu.workers import pool_of, threads_of
from common.model.errors import InputError


def started_pool(count: int, name: str, card: Card | None = None) -> Workers:
    """One that starts a thread later, under a memory cap, raises to its caller and still does the work."""
    pool, all_started = pool_of(count, name, card), threading.Event()
    try:
        for _ in range(threads_of(count, card)):
            pool.submit(all_started.wait)
    except RuntimeError:
        raise InputError(f"cannot start {count} threads: raise the limits, or lower workers", "out_of_memory") from None
    finally:
        all_started.set()
    return pool
