"""The test strings that a card must convolve exactly as the CPU does."""

from contextlib import nullcontext

import numpy as np

from common.kernels.gpu.card import Card
from common.secret.convolution import Convolver
from common.secret.gpu.convolution import CardConvolver

_LENGTH, _WIDTH = 1 << 17, 3 << 15


def hashes_like_the_cpu(card: Card) -> bool:
    """Raises CardFault if it cannot hash at all."""

    def total(convolver: Convolver | CardConvolver) -> bytes:
        rng, output = np.random.default_rng(1), np.zeros((_LENGTH - _WIDTH) // 8, np.uint8)
        for skipped in (0, 5):
            convolver.place_long(0, rng.bytes(_LENGTH // 8), skipped, _LENGTH - 3)
            convolver.place_short(0, rng.bytes(_WIDTH // 8), -skipped, _WIDTH - 11)
            convolver.add_product()
        convolver.add_total_to(output, _WIDTH, nullcontext())
        return output.tobytes()

    return total(CardConvolver(card, _WIDTH, _LENGTH)) == total(Convolver(_LENGTH))
