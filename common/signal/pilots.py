"""Find symbols that come again at a fixed period, as pilots do that are points of the constellation.

An eavesdropper who knows a share s of the symbols gains in proportion to s. The points' frequencies and a single echo
show only s^2, so all multiples of each period are taken together here.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from common.model.selection import Selection
from common.signal.echo import cyclic_correlation

_PROBE, _SHORTEST_TRANSFORM = 1 << 22, 1 << 14  # samples
_SHORTEST_PERIOD = 512  # symbols; a shorter one shows in its multiples, and its own score would be far from Gaussian
_SIGNIFICANT = 8.0  # standard errors, for the largest of a million periods


def periodic_share(snapped: NDArray[Any], usable: Selection) -> float:
    """Roughly, the share of the power that comes again at one period; 0 if chance explains it."""
    start = int(usable.positions(np.zeros(1, np.int64))[0])
    size = min(len(snapped) - start, _PROBE) // 2 * 2
    present = usable.flags(start, start + size)
    values = np.zeros(max(1 << (size - 1).bit_length(), _SHORTEST_TRANSFORM), np.float32)
    values[:size] = snapped[start : start + size]
    symbols = values[:size].view(np.complex64)
    symbols -= symbols[present[::2]].mean()
    values[:size] *= present
    by_lag = cyclic_correlation(values)[: len(values) // 2 : 2]
    sums, terms = np.zeros((2, len(by_lag) - _SHORTEST_PERIOD))
    for multiple in range(1, len(by_lag) // _SHORTEST_PERIOD):
        products = by_lag[multiple * _SHORTEST_PERIOD :: multiple]
        sums[: len(products)] += products
        terms[: len(products)] += 1
    power, best = float(by_lag[0]), int(np.argmax(sums / np.sqrt(terms)))
    error = power * math.sqrt(terms[best] / np.count_nonzero(present))
    return min(float(sums[best] / terms[best]) / power, 1.0) if sums[best] > _SIGNIFICANT * error else 0.0
