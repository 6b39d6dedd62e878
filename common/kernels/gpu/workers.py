"""The pool of a process that has a card. Its tasks find the card by `current_card`, as they find the other workers."""

import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from common.kernels.cores import Workers
from common.kernels.gpu.card import Card

T = TypeVar("T")

FRAMES_TO_FILL = 16  # a card that decodes fewer at once is partly idle

_card: ContextVar[Card | None] = ContextVar("card", default=None)
_thread = threading.local()  # `cores` is the semaphore, in the threads of a pool


class CardWorkers(Workers):
    """At most `count` tasks compute at once. More are under way, since one that waits for the card frees its core."""

    def __init__(self, count: int, name: str, card: Card) -> None:
        super().__init__(threads_of(count, card), name)
        self.count, self.card, self._cores = count, card, threading.Semaphore(count)

    def lend(self) -> None:
        super().lend()
        _card.set(self.card)

    def submit(self, fn: Callable[..., T], /, *args: Any, **kwargs: Any) -> Future[T]:
        def on_a_core() -> T:
            _thread.cores = self._cores
            with self._cores:
                return fn(*args, **kwargs)

        return super().submit(on_a_core)


def pool_of(count: int, name: str, card: Card | None) -> Workers:
    return CardWorkers(count, name, card) if card else Workers(count, name)


def threads_of(count: int, card: Card | None) -> int:
    return count + (2 * FRAMES_TO_FILL if card else 0)


def decoders_of(pool: Workers) -> int:
    """How many frames must be decoding to keep the pool busy."""
    return pool.count + (FRAMES_TO_FILL if isinstance(pool, CardWorkers) and not pool.card.fault else 0)


@contextmanager
def using(card: Card | None) -> Iterator[None]:
    earlier = _card.set(card)
    try:
        yield
    finally:
        _card.reset(earlier)


def current_card() -> Card | None:
    card = _card.get()
    return card if card and not card.fault else None


def device_name() -> str:
    return card.name if (card := current_card()) else "cpu"


def result_off_core(future: Future[T]) -> T:
    """Not for an item of `side_by_side`: its caller could keep the last core while it waits for the item."""
    if (cores := getattr(_thread, "cores", None)) is None:
        return future.result()
    cores.release()
    try:
        return future.result()
    finally:
        cores.acquire()
