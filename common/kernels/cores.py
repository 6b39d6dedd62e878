"""The threads that compute, and how one job is shared out among them."""

import os
import threading
from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from contextvars import ContextVar
from typing import Any, Generic, TypeVar

T = TypeVar("T")
R = TypeVar("R")

_workers: ContextVar["Workers | None"] = ContextVar("workers", default=None)


def usable_cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Workers(ThreadPoolExecutor):
    """A pool whose idle threads help with any `side_by_side` of its own tasks."""

    def __init__(self, count: int, name: str) -> None:
        super().__init__(count, name, initializer=self.lend)
        self.count = count

    def lend(self) -> None:
        """Help the calling thread or asyncio task too, and the tasks and `to_thread` calls that it starts."""
        _workers.set(self)


def worker_count() -> int:
    """How many threads a `side_by_side` may have here."""
    return workers.count if (workers := _workers.get()) else 1


def side_by_side(work: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """[work(item) for item in items], with help from whichever workers are idle.

    The caller works too, and waits only for items that have begun, so calls may nest and a full pool cannot deadlock.
    """
    job, workers = _Job(work, list(items)), _workers.get()
    if workers:
        with suppress(RuntimeError):  # the pool is closing
            for _ in range(min(workers.count, job.size) - 1):
                workers.submit(job.take_part)
    job.take_part()
    return job.finish()


def together(*works: Callable[[], Any]) -> list[Any]:
    """The result of each, with the same help."""
    return side_by_side(lambda work: work(), works)


class _Job(Generic[T, R]):
    def __init__(self, work: Callable[[T], R], items: list[T]) -> None:
        self.size = len(items)
        self._waiting = [(index, work, item) for index, item in enumerate(items)][::-1]
        self._results: dict[int, R] = {}
        self._errors: dict[int, BaseException] = {}
        self._busy, self._change = 0, threading.Condition()

    def take_part(self) -> None:
        while True:
            with self._change:
                if not self._waiting:
                    return
                index, work, item = self._waiting.pop()
                self._busy += 1
            try:
                self._results[index] = work(item)
            except BaseException as error:
                with self._change:
                    self._errors[index] = error
                    self._waiting.clear()
            finally:
                with self._change:
                    self._busy -= 1
                    self._change.notify()

    def finish(self) -> list[R]:
        """It keeps nothing, since a helper that never began may sit in the pool's queue for long."""
        with self._change:
            self._change.wait_for(lambda: not self._busy)
        if self._errors:
            self._results.clear()
            raise self._errors.pop(min(self._errors))
        return [self._results.pop(index) for index in range(self.size)]
