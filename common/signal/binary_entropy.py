"""The binary entropy function, apart from the kernels so that it costs nothing to import."""

import math


def binary_entropy(p: float) -> float:
    """h(p) = -p log2(p) - (1 - p) log2(1 - p), in bits, with h(0) = h(1) = 0."""
    return sum((-share * math.log2(share) for share in (p, 1 - p) if share > 0), 0.0)
