"""The noise-scaled uniform quantizer. A symbol is floor(x / step), and its levels are its two's complement bits."""

import struct

import numpy as np

from common.kernels.arrays import Floats, Int16s
from common.kernels.jit import float_kernel
from common.model.errors import ProtocolError
from common.model.selection import Window
from common.schemes.planes import padded_zeros, planes_of
from common.schemes.scheme import Quantized, RandomBytes
from common.signal.entropy import entropy_bits, excess_entropy, histogram

DISCLOSED = 4
MIN_STEP, MAX_STEP = 1e-3, 16.0  # in Alice's deviations
CELL_LIMIT = 1 << 14  # symbols are cut off at 15 levels
_PREDICTION_PROBE = 1 << 16


def encode_step(step: float) -> bytes:
    return struct.pack("<f", min(max(step, MIN_STEP * 1.001), MAX_STEP))


def decode_step(parameters: bytes) -> float:
    step: float = struct.unpack("<f", parameters)[0] if len(parameters) == 4 else 0
    if not MIN_STEP <= step <= MAX_STEP:
        raise ProtocolError("the quantizer's step is out of range")
    return step


def quantize(values: Floats, window: Window, parameters: bytes, random: RandomBytes) -> Quantized:
    kept, cells = window.take(values), padded_zeros(window.count)
    _cut(kept, np.float32(1 / decode_step(parameters)), cells)
    lowest, highest = int(cells.min()), int(cells.max())
    levels = max(max(highest, ~lowest).bit_length() + 1, DISCLOSED + 1)
    entropy = entropy_bits(histogram(cells[: window.count], lowest, highest - lowest + 1))
    excess = min(round(excess_entropy(values, window, kept, _PREDICTION_PROBE) * window.count), entropy)
    return Quantized(planes_of(cells, window.count, levels), entropy, excess)


@float_kernel
def _cut(values: Floats, gain: np.float32, cells: Int16s) -> None:
    for k in range(len(values)):
        cells[k] = np.int32(min(max(np.floor(values[k] * gain), np.float32(-CELL_LIMIT)), np.float32(CELL_LIMIT - 1)))
