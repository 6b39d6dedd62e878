"""Decides how many batches run at once."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager

from common.node.link.messages import MAX_RUNNING_BATCHES

_SAMPLES_PER_WORKER = 4 << 20
_SMALLEST_WEIGHT = 1 << 18


class Turns:
    """First come, first served.

    Two batches may always run, so that one decodes while the other starts or ends. Short batches spend most of their
    time on round trips, so more of them run, up to a few frames for each worker.
    """

    def __init__(self, workers: Callable[[], int]) -> None:
        self._workers = workers
        self._running: list[int] = []
        self._line = asyncio.Lock()
        self._one_left = asyncio.Event()

    @asynccontextmanager
    async def take(self, samples: int) -> AsyncIterator[None]:
        weight = max(samples, _SMALLEST_WEIGHT)
        async with self._line:
            while not self._has_room(weight):
                self._one_left.clear()
                await self._one_left.wait()
            self._running.append(weight)
        try:
            yield
        finally:
            self._running.remove(weight)
            self._one_left.set()

    def _has_room(self, weight: int) -> bool:
        count, budget = len(self._running), self._workers() * _SAMPLES_PER_WORKER
        return count < 2 or (count < MAX_RUNNING_BATCHES and sum(self._running) + weight <= budget)
