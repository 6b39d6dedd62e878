"""Decides how many batches run at once, and how many of their frames. Both follow the workers, as does the memory."""

import asyncio
from collections.abc import AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager

from common.node.link.messages import MAX_RUNNING_BATCHES

_WORKERS_PER_BATCH = 4
_BATCH_SAMPLES_PER_WORKER = 4 << 20
_FRAMES_PER_WORKER, _FULL_FRAME = 4, 1 << 21
_SMALLEST_WEIGHT = 1 << 18


class Turns:
    def __init__(self, workers: Callable[[], int]) -> None:
        self._workers = workers
        self._batches, self._frames = _Line(self._fit_batches), _Line(self._fit_frames)

    def of_batch(self, samples: int) -> AbstractAsyncContextManager[None]:
        return self._batches.take(max(samples, _SMALLEST_WEIGHT))

    def of_frame(self, samples: int) -> AbstractAsyncContextManager[None]:
        return self._frames.take(min(max(samples, _SMALLEST_WEIGHT), _FULL_FRAME))

    def _fit_batches(self, weights: list[int]) -> bool:
        """A few may always run, so that some decode while others start or end.

        Short ones spend most of their time on round trips, so more of them run, up to a few frames for each worker.
        """
        workers, count = self._workers(), len(weights)
        is_light = count <= 2 + workers // _WORKERS_PER_BATCH or sum(weights) <= workers * _BATCH_SAMPLES_PER_WORKER
        return is_light and count <= MAX_RUNNING_BATCHES

    def _fit_frames(self, weights: list[int]) -> bool:
        return sum(weights) <= self._workers() * _FRAMES_PER_WORKER * _FULL_FRAME


class _Line:
    """First come, first served, for as long as the weights of all that run would fit."""

    def __init__(self, fit: Callable[[list[int]], bool]) -> None:
        self._fit = fit
        self._running: list[int] = []
        self._head = asyncio.Lock()
        self._one_left = asyncio.Event()

    @asynccontextmanager
    async def take(self, weight: int) -> AsyncIterator[None]:
        async with self._head:
            while not self._fit([*self._running, weight]):
                self._one_left.clear()
                await self._one_left.wait()
            self._running.append(weight)
        try:
            yield
        finally:
            self._running.remove(weight)
            self._one_left.set()
