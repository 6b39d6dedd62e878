"""A card as the rest of the code sees it: memory that is erased after use, and one exception for every fault."""

import logging
import threading
import weakref
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from common.kernels.gpu.driver import THREADS, Driver

STAGING_BYTES = 8 << 20
_BLOCKS_PER_PROCESSOR = 32  # two or three times what fits at once, which evens out blocks of unequal length
_PRELUDE = """
typedef long long Int;
typedef unsigned long long Unsigned;
// The threads along x share out 0 to count - 1, however few they are.
#define FOR_EACH(type, index, count) \\
    for (type index = blockIdx.x * THREADS + threadIdx.x; index < (count); index += gridDim.x * THREADS)
"""

_logger = logging.getLogger("cvrecon.gpu")


class CardFault(Exception):
    """The card could not do some work, and the CPU must. The warning has been given."""


@dataclass(frozen=True, eq=False)
class Program:
    """A file of kernels, and the constants that it shares with Python."""

    path: Path
    kernels: tuple[str, ...]
    constants: Mapping[str, int]

    def source(self) -> str:
        defined = "".join(f"#define {name} {value}\n" for name, value in {"THREADS": THREADS, **self.constants}.items())
        return f'{defined}{_PRELUDE}#line 1 "{self.path.name}"\n{self.path.read_text(encoding="utf-8")}'


@dataclass(eq=False)
class Buffer:
    """Erased and freed as soon as nothing refers to it. Hold it until the lane that uses it has closed."""

    address: int


class Card:
    """After a fault it takes no more work. Lack of memory only turns away the work that met it."""

    def __init__(self, driver: Driver, programs: list[Program]) -> None:
        self.driver, self.name = driver, driver.name
        self.blocks = _BLOCKS_PER_PROCESSOR * driver.processors  # that fill it
        self.fault: str | None = None
        self._kernels = {program: driver.load(program.source(), program.kernels) for program in programs}
        self._held: dict[int, tuple[int, object]] = {}  # the size and the driver's object, by address
        self._idle: list[Lane] = []
        self._open_lanes, self._has_been_full = 0, False
        # A buffer may be collected under any lock, this one included. So nothing waits or logs while it is held.
        self._change = threading.Condition(threading.RLock())

    @contextmanager
    def lane(self) -> Iterator["Lane"]:
        """All its work is done when it closes. Whatever goes wrong inside is raised as CardFault."""
        with self._change:
            if self.fault:
                raise CardFault(self.fault)
            self._open_lanes += 1
            lane = self._idle.pop() if self._idle else None
        try:
            lane = lane or Lane(self)
            try:
                yield lane
            finally:
                lane.wait()
                self._idle.append(lane)
        except MemoryError:
            if not self._has_been_full:
                self._has_been_full = True
                _logger.warning("%s is out of memory; what does not fit on it runs on the CPU", self.name)
            raise CardFault("out of memory") from None
        except Exception as error:
            cause = f"{type(error).__name__}: {error}"
            with self._change:
                is_first, self.fault = not self.fault, self.fault or cause
            if is_first:
                _logger.warning("%s has failed (%s); its work goes on on the CPU", self.name, cause)
            raise CardFault(self.fault) from None
        finally:
            self._leave()

    def close(self, seconds: float = 2.0) -> None:
        """Take no more work, and erase all that is on the card. For a process that is about to end."""
        with self._change:
            self.fault = self.fault or "it has been closed"
            self._open_lanes += 1
        self._leave()
        with self._change:
            self._change.wait_for(lambda: not self._open_lanes, seconds)

    def kernel(self, program: Program, name: str) -> object:
        return self._kernels[program][name]

    def hold(self, size: int) -> Buffer:
        address, memory = self.driver.allocate(size)
        self._held[address], buffer = (size, memory), Buffer(address)
        weakref.finalize(buffer, self._erase, address).atexit = False  # at exit it may be in use: see `close`
        return buffer

    def _erase(self, address: int) -> None:
        with suppress(CardFault), self.lane() as lane:
            lane.stream.zero(address, self._held[address][0])
            lane.wait()
            del self._held[address]

    def _leave(self) -> None:
        """After a fault, the last lane to close erases everything."""
        with self._change:
            if not self.fault or self._open_lanes > 1:
                self._open_lanes -= 1
                return
        try:
            if self._held:
                stream = self.driver.stream()
                for address in self._held:
                    stream.zero(address, self._held[address][0])
                stream.wait()
        except Exception as error:
            _logger.warning("%s could not be erased (%s), and may hold key material", self.name, str(error))
        finally:
            self._held.clear()
            with self._change:
                self._open_lanes -= 1
                self._change.notify_all()


class Lane:
    """A stream for one thread at a time, with pinned memory that all its transfers pass through."""

    def __init__(self, card: Card) -> None:
        self._card, self.stream = card, card.driver.stream()
        self._staging, self._staged = card.driver.pinned(STAGING_BYTES), 0

    def allocate(self, size: int) -> Buffer:
        """Zeros."""
        buffer = self._card.hold(size)
        self.stream.zero(buffer.address, size)
        return buffer

    def launch(self, program: Program, name: str, count: int, *arguments: int) -> None:
        """A kernel whose threads share out `count` items, its first parameter."""
        if count:
            blocks = min(-(-count // THREADS), self._card.blocks)
            self.stream.launch(self._card.kernel(program, name), (blocks, 1), (count, *arguments))

    def upload(self, address: int, array: NDArray[Any]) -> None:
        for start, piece, staged in self._pieces(np.ascontiguousarray(array)):
            staged[:] = piece
            self.stream.copy(address + start, staged.ctypes.data, len(piece))

    def download(self, array: NDArray[Any], address: int) -> None:
        """Into a contiguous array, after all earlier work."""
        for start, piece, staged in self._pieces(array):
            self.stream.copy(staged.ctypes.data, address + start, len(piece))
            self.stream.wait()
            piece[:] = staged

    def wait(self) -> None:
        try:
            self.stream.wait()
        finally:
            self._staging[: self._staged], self._staged = 0, 0

    def _pieces(self, array: NDArray[Any]) -> Iterator[tuple[int, NDArray[np.uint8], NDArray[np.uint8]]]:
        content = array.reshape(-1).view(np.uint8)
        for start in range(0, len(content), len(self._staging)):
            piece = content[start : start + len(self._staging)]
            if self._staged + len(piece) > len(self._staging):
                self.wait()
            self._staged += len(piece)
            yield start, piece, self._staging[self._staged - len(piece) : self._staged]


def packed(lane: Lane, *sizes: int) -> tuple[Buffer, list[int]]:
    """One buffer of zeros for several arrays of these sizes in bytes, and the address of each, on a cache line."""
    starts = np.cumsum([0, *(-(-size // 128) * 128 for size in sizes)]).tolist()
    buffer = lane.allocate(starts[-1])
    return buffer, [buffer.address + start for start in starts[:-1]]
