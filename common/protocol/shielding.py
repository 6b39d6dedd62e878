"""Work that goes on when its caller is cancelled."""

import asyncio
from typing import TypeVar

T = TypeVar("T")


async def shielded(task: asyncio.Future[T]) -> T:
    """If the task fails once its caller is gone, asyncio logs no traceback: the next caller meets the same fault."""
    task.add_done_callback(lambda _: task.cancelled() or task.exception())
    return await asyncio.shield(task)
