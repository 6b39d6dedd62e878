"""`Convolver` on a card. It is exact, as on a CPU: the same transform over GF(2^64), one pass a launch."""

from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path

import numpy as np

from common.kernels.carryless import LANES
from common.kernels.gpu.card import Card, Lane, Program, packed
from common.secret import additive_fft as fft
from common.secret.convolution import ROW_BITS, Bits
from common.secret.gpu.spot_check import SpotCheck

PROGRAM = Program(
    Path(__file__).with_name("convolution.cu"),
    ("set_points", "place", "add_runs", "split", "butterflies", "add_product", "gather_bytes"),
    {},
)
_ROW_BYTES = 8 * LANES
_LOW_HALF, _WHOLE = 2**32 - 1, -1


class CardConvolver:
    """Any call may raise CardFault. The target is then as it was. The CPU checks while the card works."""

    def __init__(self, card: Card, width: int, length: int) -> None:
        self._check = SpotCheck(width, length)
        self._card, self._rows = card, length // ROW_BITS
        self._row_bits, self._size = self._rows.bit_length() - 1, self._rows * LANES
        self._product: object = None  # the graph of `_multiply`
        basis = np.array(fft.cantor_basis(), np.uint64)
        with card.lane() as lane:
            self._memory, addresses = packed(lane, *[self._rows * _ROW_BYTES] * 3, 8 * self._rows, basis.nbytes)
            self._both, self._short, self._total, self._points, sent = addresses
            lane.upload(sent, basis)
            lane.launch(PROGRAM, "set_points", self._rows, self._points, sent)

    def place_long(self, position: int, source: bytes, start: int, stop: int) -> None:
        self._place(position, source, start, stop, 0)
        self._check.long.append((position, source, start, stop))

    def place_short(self, position: int, source: bytes, start: int, stop: int) -> None:
        self._place(position, source, start, stop, 32)
        self._check.short.append((position, source, start, stop))

    def add_product(self) -> None:
        with self._card.lane() as lane:
            self._product = self._product or lane.stream.record(partial(self._multiply, lane))
            lane.stream.replay(self._product)
            lane.stream.zero(self._both, self._rows * _ROW_BYTES)
            self._check.add_product()

    def add_total_to(self, target: Bits, width: int, lock: AbstractContextManager[object]) -> None:
        total = np.empty((self._rows * ROW_BITS - width) // 8, np.uint8)
        with self._card.lane() as lane:
            self._transform(lane, self._total, undo=True)
            self._divide(lane, self._total, undo=True)
            self._scale(lane, self._total, _WHOLE)
            lane.launch(PROGRAM, "gather_bytes", len(total), self._short, self._total + 8 * (width // 32 - 1))
            lane.download(total, self._short)
            if not self._check.agrees_with(total):
                raise RuntimeError("its hash differs from the CPU's")
        with lock:
            target ^= total[: len(target)]

    def _place(self, position: int, source: bytes, start: int, stop: int, shift: int) -> None:
        with self._card.lane() as lane:
            sent = lane.allocate(len(source) + 1)  # it may be empty
            lane.upload(sent.address, np.frombuffer(source, np.uint8))
            values = self._both + position // ROW_BITS * _ROW_BYTES
            lane.launch(PROGRAM, "place", -((start - stop) // 32), values, sent.address, start, stop, shift)

    def _multiply(self, lane: Lane) -> None:
        self._scale(lane, self._both, _LOW_HALF)
        self._divide(lane, self._both, undo=False)
        lane.launch(PROGRAM, "split", self._size, self._both, self._short)
        self._transform(lane, self._both, undo=False)
        self._transform(lane, self._short, undo=False)
        lane.launch(PROGRAM, "add_product", self._size, self._total, self._both, self._short, self._points)

    def _scale(self, lane: Lane, values: int, mask: int) -> None:
        for bit in range(self._row_bits):
            if bit & self._row_bits == bit:
                self._add_rows(lane, values, 0, self._rows - (1 << bit), 1 << bit, self._rows, mask)

    def _divide(self, lane: Lane, values: int, undo: bool) -> None:
        """Dividing by y^h + y^e moves rows h to 2h - 1 down by h - e. The top e land on rows that move in turn."""
        order = -1 if undo else 1
        for h, e in fft.division_steps(self._row_bits)[::order].tolist():
            for target, source, count in ((h, 2 * h - e, e), (e, h, h - e))[::order]:
                self._add_rows(lane, values, target, source, count, 2 * h, _WHOLE)

    def _add_rows(self, lane: Lane, values: int, target: int, source: int, count: int, period: int, mask: int) -> None:
        runs = values + target * _ROW_BYTES, values + source * _ROW_BYTES, count * LANES, period * LANES
        lane.launch(PROGRAM, "add_runs", self._size // period * count, *runs, mask)

    def _transform(self, lane: Lane, values: int, undo: bool) -> None:
        for bit in range(self._row_bits)[:: 1 if undo else -1]:
            half_bits = (LANES << bit).bit_length() - 1
            lane.launch(PROGRAM, "butterflies", self._size // 2, values, self._points, half_bits, undo)
