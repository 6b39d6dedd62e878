"""The schemes, and what one makes of a frame on Alice's side."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, Literal

import numpy as np

from common.kernels.bits import Words

RandomBytes = Callable[[int], bytes]


class Scheme(IntEnum):
    MULTILEVEL = 0
    MULTIDIMENSIONAL = 1
    PAPER = 2  # multilevel too, with the quantizers and rates of the paper's Table I

    @property
    def public_name(self) -> Literal["multilevel", "multidimensional"]:
        return "multidimensional" if self == Scheme.MULTIDIMENSIONAL else "multilevel"

    @property
    def key_type(self) -> type[np.integer[Any]]:
        return np.uint8 if self == Scheme.MULTIDIMENSIONAL else np.int32

    @property
    def is_signed(self) -> bool:
        """Whether the top level is the sign of a two's complement number."""
        return self == Scheme.MULTILEVEL


@dataclass(frozen=True)
class Quantized:
    """A frame's key symbols as bit planes, lowest first. Entropies are in bits, for the whole frame.

    `masked` is published with the frame. It is independent of the key, up to `charge` bits.
    """

    planes: Words
    entropy_bits: int
    excess_bits: int
    masked: bytes = b""
    charge: int = 0
