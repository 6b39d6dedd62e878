"""Say why a batch gives no key."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bob_service.channel.stretches import SIGNIFICANT
from common.protocol.ending import Abort
from common.protocol.preamble import Pairs
from common.signal.conditioning import Scaling

MAX_LAG = 128  # samples: 64 complex entries
_QUICK_PAIRS, _MOST_PAIRS = 512, 12_000
_SPIKE = 5.0  # deviations


class NoKey(Exception):
    """Bob has found that the batch cannot give a key, before any syndrome."""

    def __init__(self, code: str, message: str, snr: float | None = None) -> None:
        super().__init__(message)
        information = None if snr is None else math.log2(1 + snr) / 2
        self.abort = Abort(code=code, message=message, snr=snr, mutual_information=information)


def check_alignment(pairs: Pairs, samples: NDArray[Any], scaling: Scaling, snr: float) -> None:
    """Raise NoKey if Bob's samples fit Alice's clearly better when shifted. `snr` is what they show unshifted.

    A lag scores sum(x y)^2 / (mean(y^2) sum(x^2)), about n rho^2, for Alice's n values x and Bob's shifted y. Its
    evidence sums that over both parities and both samples of his pair.
    """
    positions, values = pairs
    stride = max(int(len(positions) / min(max(_QUICK_PAIRS, 200 / max(snr, 1e-9)), _MOST_PAIRS)), 1)
    positions, values = positions[::stride], np.clip(values[::stride], -_SPIKE, _SPIKE)
    evidence = np.zeros(2 * MAX_LAG + 1)
    for parity in (0, 1):
        own = positions % 2 == parity
        if not own.any():
            continue
        around = np.clip((positions[own] - parity)[:, None] + np.arange(-MAX_LAG, MAX_LAG + 2), 0, len(samples) - 1)
        bob = np.clip(scaling.at(around, samples[around].astype(np.float64)), -_SPIKE, _SPIKE)
        alice = values[own] - values[own].mean()
        scores = (alice @ bob) ** 2 / ((bob**2).mean(axis=0) * (alice @ alice) + 1e-12)
        # Both samples of the pair count, since a phase mixes them; the own one settles ties.
        evidence += scores[:-1] + scores[1:] + 0.01 * (scores[1:] if parity else scores[:-1])
    lag = int(np.argmax(evidence)) - MAX_LAG
    if evidence.max() > 1.5 * evidence[MAX_LAG] + 1.5 * SIGNIFICANT:
        raise NoKey(
            "misaligned",
            f"the two sides are shifted by a lag of {abs(lag)} samples: "
            f"Alice's sample i matches Bob's sample i {'+' if lag > 0 else '-'} {abs(lag)}",
        )
