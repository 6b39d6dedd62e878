"""The universal hash that decides whether a frame enters the key.

Poly1305 under a fresh random key gives two different messages of L bytes the same tag with probability at
most 8 ceil(L / 16) / 2^106. A batch has at most 2^31 bytes of planes, which keeps its total under 2^-75.
The key is public; that is safe because Bob's candidate is fixed without it, and tried once.
The profile paper may try a second one, also fixed without the key, which doubles the bound.
"""

import numpy as np
from cryptography.hazmat.primitives.poly1305 import Poly1305

from common.kernels.bits import Words

KEY_BYTES = 32
TAG_BYTES = 16


def tag(key: bytes, planes: Words) -> bytes:
    return Poly1305.generate_tag(key, np.ascontiguousarray(planes, "<u4").view(np.uint8).ravel().data)
