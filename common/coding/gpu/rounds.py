"""Gathers the planes that wait for a card, of whichever frames and batches, and runs them together in rounds.

A round is one graph of launches, each of which takes every plane one step on. A plane joins at the start of a round,
and leaves at the end of the one in which it stops.
"""

import threading
from concurrent.futures import Future
from functools import cache
from pathlib import Path
from queue import SimpleQueue
from typing import Any

import numpy as np
from numpy.typing import NDArray

from common.coding.decoder import DOUBTFUL_BELOW
from common.coding.layered import CERTAIN, FINE_BITS, MOST_SENT, REACH
from common.coding.stopping import REMEMBERED, WATCH
from common.kernels.gpu.card import Buffer, Card, CardFault, Lane, Program

MOST_EXACT_DEGREE = 11  # such a check is held in registers
STOPPED = -1
_TICKS = 64  # launches in a round; even, so that each round starts from the same one of a plane's two steps
_TRACKS = 2  # the card runs one's round while Python turns the other's around
_MOST_PLANES = 64  # in a round

_ADDRESSES = ("belief", "message", "target", "edges", "rows", "wave_start", "row_start", "syndrome", "word")
_SETTINGS = ("waves", "z", "per_word_of_row", "quick_degree", "core_bits", "core_checks")
PLANE = np.dtype(
    [
        ("step", np.int64, 2),
        *((name, np.int64) for name in (*_ADDRESSES, *_SETTINGS, "ticks", "iterations", "since_look")),
        ("sums", np.uint32, 64),
        ("watch", WATCH),
    ]
)
PROGRAM = Program(
    Path(__file__).with_name("decoder.cu"),
    ("tick", "set_beliefs", "set_targets"),
    {
        "CERTAIN": CERTAIN,
        "DOUBTFUL_BELOW": DOUBTFUL_BELOW,
        "FINE_BITS": FINE_BITS,
        "MOST_EXACT_DEGREE": MOST_EXACT_DEGREE,
        "MOST_SENT": MOST_SENT,
        "PLANE_BYTES": PLANE.itemsize,
        "REACH": REACH,
        "REMEMBERED": REMEMBERED,
        "STOPPED": STOPPED,
    },
)

Planes = NDArray[Any]  # of the type PLANE

_starting = threading.Lock()


def submit(card: Card, plane: Planes) -> Future[Planes]:
    """Run one plane until it stops. The result is its record then; its memory must be held until that comes."""
    outcome: Future[Planes] = Future()
    with _starting:
        track = min(_tracks(card), key=lambda track: track.load)
        track.arrivals.put((plane, outcome))
    return outcome


@cache
def _tracks(card: Card) -> list["_Track"]:
    with card.lane() as lane:  # which also takes a thread that cannot start for a fault
        return [_Track(card, lane.allocate(_MOST_PLANES * PLANE.itemsize)) for _ in range(_TRACKS)]


class _Track:
    """A thread that runs round after round, for as long as it has planes."""

    def __init__(self, card: Card, table: Buffer) -> None:
        self.arrivals: SimpleQueue[tuple[Planes, Future[Planes]]] = SimpleQueue()
        self._card, self._table = card, table
        self._planes = np.zeros(_MOST_PLANES, PLANE)  # those that run come first
        self._outcomes: list[Future[Planes]] = []
        self._graphs: dict[int, object] = {}  # by the number of planes
        threading.Thread(target=self._run, name="card", daemon=True).start()

    @property
    def load(self) -> int:
        return len(self._outcomes) + self.arrivals.qsize()

    def _run(self) -> None:
        while True:
            while not self._outcomes or (len(self._outcomes) < _MOST_PLANES and not self.arrivals.empty()):
                plane, outcome = self.arrivals.get()
                self._planes[len(self._outcomes)] = plane[0]
                self._outcomes.append(outcome)
            try:
                with self._card.lane() as lane:
                    self._round(lane)
            except CardFault as fault:
                while self._outcomes:
                    self._outcomes.pop().set_exception(CardFault(*fault.args))
            self._let_stopped_planes_go()

    def _round(self, lane: Lane) -> None:
        planes = self._planes[: 1 << (len(self._outcomes) - 1).bit_length()]  # so that few graphs serve
        planes["step"][len(self._outcomes) :], planes["ticks"] = STOPPED, 0
        if len(planes) not in self._graphs:
            self._graphs[len(planes)] = self._record(lane, len(planes))
        lane.upload(self._table.address, planes)
        lane.stream.replay(self._graphs[len(planes)])
        lane.download(planes, self._table.address)
        if (planes["ticks"] != _TICKS).any():  # or its planes would wait for ever
            raise RuntimeError("the card has not run all its launches")

    def _record(self, lane: Lane, planes: int) -> object:
        card = self._card
        tick, blocks = card.kernel(PROGRAM, "tick"), max(card.blocks // max(planes, 4), card.driver.processors)

        def launches() -> None:
            for count in range(_TICKS):
                lane.stream.launch(tick, (blocks, planes), (self._table.address, count % 2))

        return lane.stream.record(launches)

    def _let_stopped_planes_go(self) -> None:
        planes, outcomes = self._planes, self._outcomes
        for index in np.flatnonzero(planes["step"][: len(outcomes), 0] == STOPPED)[::-1]:
            outcomes[index].set_result(planes[index : index + 1].copy())
            planes[index], outcomes[index] = planes[len(outcomes) - 1], outcomes[-1]
            outcomes.pop()
