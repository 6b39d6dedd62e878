"""Alice's side of the paper's scheme: a row of Table I quantizes the frame, and the key is the binary labels."""

import math
import struct

import numpy as np

from common.kernels.arrays import Floats
from common.model.errors import ProtocolError
from common.model.randomness import RandomBytes
from common.model.selection import Window
from common.schemes.paper.intervals import interval_labels
from common.schemes.paper.rows import Row, paper_rows
from common.schemes.planes import planes_of
from common.schemes.scheme import Quantized, Scheme
from common.signal.conditioning import FAR
from common.signal.entropy import entropy_bits, excess_entropy

_SCALING = struct.Struct("<ee")  # a frame's centre and deviation
_LEAST_SCALE = 1e-3
_SPIKE = 6.0  # deviations
_PREDICTION_PROBE = 1 << 17


def decode_row(parameters: bytes) -> Row:
    if len(parameters) != 1 or parameters[0] >= len(paper_rows()):
        raise ProtocolError("the paper's table has no such row")
    return paper_rows()[parameters[0]]


def decode_scaling(message: bytes) -> tuple[float, float]:
    centre, scale = _SCALING.unpack(message) if len(message) == _SCALING.size else (0, 0)
    if not (math.isfinite(centre) and 0 < scale < math.inf):
        raise ProtocolError("a frame's centre and deviation are not valid")
    return centre, scale


class PaperScheme(Scheme):
    wire_id, public_name, key_type = 2, "multilevel", np.int32

    def quantize(
        self, values: Floats, window: Window, parameters: bytes, random: RandomBytes, thorough: bool = False
    ) -> Quantized:
        """The frame's own centre and deviation go to Bob, and are charged in full.

        The pairs are too few for them: at fixed rates, 1% in the deviation is 2 points of efficiency at SNR 1.
        """
        quantizer, kept = decode_row(parameters).quantizer, window.take(values)
        scaling = _measure_scaling(kept)
        centre, scale = decode_scaling(scaling)
        intervals = quantizer.quantize((kept - centre) / scale)
        labels = interval_labels(quantizer.intervals).astype(np.int16)[intervals]
        entropy = entropy_bits(np.bincount(intervals))
        excess_per_sample = excess_entropy(values, window, kept, None if thorough else _PREDICTION_PROBE)
        excess = min(round(excess_per_sample * window.count), entropy)
        return Quantized(planes_of(labels, window.count, quantizer.levels), entropy, excess, scaling, 8 * len(scaling))


PAPER = PaperScheme()


def _measure_scaling(values: Floats) -> bytes:
    probe = values[:: len(values) // 2000 | 1]
    middle = np.median(probe)
    usual = values[np.abs(values - middle) <= _SPIKE * np.quantile(np.abs(probe - middle), 0.68, method="higher")]
    usual = usual if len(usual) else values
    return _SCALING.pack(usual.mean(dtype=np.float64), min(max(float(usual.std(dtype=np.float64)), _LEAST_SCALE), FAR))
