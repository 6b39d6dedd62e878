"""Toeplitz hashing over GF(2), tile by tile, in bounded memory. Bits are packed first bit highest."""

import math
import threading
import time
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from common.kernels.cores import side_by_side, worker_count
from common.kernels.gpu.card import CardFault
from common.kernels.gpu.workers import current_card
from common.secret.checkpoints import Checkpoints, Progress
from common.secret.convolution import ROW_BITS, Bits, Convolver
from common.secret.gpu.convolution import CardConvolver
from common.secret.tiling import MAX_LENGTH, Tiling, cheapest_tiling

__all__ = ["Bits", "Checkpoints", "Read", "hash_stored", "seed_bits", "toeplitz_hash"]

Read = Callable[[int, int], bytes]  # bytes start to stop - 1 of a long string, never past its end
AnyConvolver = Convolver | CardConvolver

READ_BITS = 1 << 27  # at a time: 16 MiB, since glibc maps fresh pages for each buffer of 32 MiB or more
CHECKPOINT_SECONDS = 60.0
_SAMPLE_BYTES = 1024  # of the seed and of the data, to tell one job's checkpoints from another's


def seed_bits(input_bits: int, output_bits: int) -> int:
    return input_bits + output_bits - 1


def toeplitz_hash(data: Bits, input_bits: int, seed: Bits, output_bits: int) -> Bits:
    """Output bit i is the XOR over j of seed[(i - j) mod seed_bits] data[j].

    The seed has seed_bits = input_bits + output_bits - 1 bits. The result has ceil(output_bits / 8) bytes.
    """
    hashed = hash_stored(
        lambda start, stop: data[start:stop].tobytes(),
        input_bits,
        lambda start, stop: seed[start:stop].tobytes(),
        output_bits,
    )
    return np.frombuffer(hashed, np.uint8).copy()


def hash_stored(
    data: Read,
    input_bits: int,
    seed: Read,
    output_bits: int,
    checkpoints: Checkpoints | None = None,
    *,
    max_length: int = MAX_LENGTH,
    checkpoint_seconds: float = CHECKPOINT_SECONDS,
) -> bytes:
    """`toeplitz_hash` of strings that are read piece by piece: the data forwards and the seed backwards, once a band.

    It goes on from `checkpoints` if they are this job's, and leaves them for the caller to erase. A job is known by its
    lengths and the first bytes of each string, so the strings must not change further on between two calls. It saves
    after `checkpoint_seconds` of work, or that many for each second that the last save took; with 0, after every tile.
    A tile's height and width add up to at most `max_length` bits, a power of two. Idle workers take tiles too, as far
    as the memory of the longest tile goes, so the strings may be read from several threads.
    """
    if not 0 < output_bits <= input_bits:
        raise ValueError(f"{input_bits} bits cannot be hashed to {output_bits}")
    tiling = cheapest_tiling(input_bits, output_bits, max_length)
    job = _Job(data, input_bits, seed, output_bits, tiling)
    output = np.zeros((output_bits + 7) // 8, np.uint8)
    progress = None if checkpoints is None else Progress(checkpoints, job.name(), output)
    done = saved = progress.restore() if progress else 0
    due = time.monotonic() + checkpoint_seconds if progress else math.inf
    while done < tiling.tiles:
        done = job.absorb(output, done, due, min(worker_count(), MAX_LENGTH // tiling.length or 1))
        if progress and done < tiling.tiles and (began := time.monotonic()) >= due:
            progress.save(done, job.band(saved).start, job.band(done - 1).stop)
            saved, now = done, time.monotonic()
            due = now + checkpoint_seconds * max(now - began, 1)
    output[-1] &= 0xFF << -output_bits % 8 & 0xFF
    return output.tobytes()


@dataclass(frozen=True)
class _Job:
    data: Read
    input_bits: int
    seed: Read
    output_bits: int
    tiling: Tiling

    def name(self) -> bytes:
        sample = min(_SAMPLE_BYTES, (self.input_bits + 7) // 8)
        shape = f"{self.input_bits} {self.output_bits} {self.tiling.height} {self.tiling.width} "
        return shape.encode() + _read(self.seed, 0, sample) + _read(self.data, 0, sample)

    def band(self, tile: int) -> slice:
        """The bytes of the output that a tile adds to."""
        top = tile // self.tiling.columns * self.tiling.height
        return slice(top // 8, (min(top + self.tiling.height, self.output_bits) + 7) // 8)

    def absorb(self, output: Bits, tile: int, due: float, lanes: int) -> int:
        """Add tiles from `tile` on, to the end of its band or until the time is due. Returns the next tile."""
        if card := current_card():
            with suppress(CardFault):  # with one lane, the output is then as it was
                return self._absorb(output, tile, due, 1, partial(CardConvolver, card, self.tiling.width))
        return self._absorb(output, tile, due, lanes, Convolver)

    def _absorb(self, output: Bits, tile: int, due: float, lanes: int, make: Callable[[int], AnyConvolver]) -> int:
        """Each lane takes the next column that is free, so those that are done have no gap between them."""
        band, first, lock = self.band(tile), tile % self.tiling.columns, threading.Lock()
        free = deque(range(first, self.tiling.columns))

        def run_lane(lane: int) -> None:
            convolver = None  # made anew each time, so that its memory is free while the output is copied
            while (lane == 0 and convolver is None) or time.monotonic() < due:
                with lock:
                    if not free:
                        break
                    column = free.popleft()
                convolver = convolver or make(self.tiling.length)
                self._place_tile(convolver, 8 * band.start, column * self.tiling.width)
                convolver.add_product()
            if convolver:
                convolver.add_total_to(output[band], self.tiling.width, lock)

        # A lane costs one transform more, which a single tile does not repay.
        side_by_side(run_lane, range(min(lanes, (len(free) + 1) // 2)))
        return tile + self.tiling.columns - first - len(free)

    def _place_tile(self, convolver: AnyConvolver, top: int, left: int) -> None:
        """long[k] = seed[(top - left - width + k) mod seed_bits] and short[j] = data[left + j], where they count."""
        period, first = seed_bits(self.input_bits, self.output_bits), top - left - self.tiling.width
        stop = min(first + self.tiling.length, self.output_bits)
        lowest = max(first, -self.input_bits // ROW_BITS * ROW_BITS)
        _copy(self.seed, period + lowest, period + min(stop, 0), convolver.place_long, lowest - first)
        _copy(self.seed, max(first, 0), stop, convolver.place_long, max(-first, 0))
        _copy(self.data, left, min(left + self.tiling.width, self.input_bits), convolver.place_short, 0)


def _copy(read: Read, start: int, stop: int, place: Callable[[int, bytes, int, int], None], position: int) -> None:
    """Place bits start to stop - 1 of a string. `start` may be less than a row before its first."""
    for low in range(start, stop, READ_BITS):
        high, skipped = min(low + READ_BITS, stop), max(low, 0) // 8
        place(position + low - start, _read(read, skipped, (high + 7) // 8), low - 8 * skipped, high - 8 * skipped)


def _read(read: Read, start: int, stop: int) -> bytes:
    piece = read(start, stop)
    if len(piece) != stop - start:
        raise ValueError("the data or the seed is shorter than its stated length")
    return piece
