"""The test frames that a card must decode exactly as the CPU does."""

import numpy as np

from common.coding.decoder import Decoder, to_steps
from common.coding.gpu.decoder import CardDecoder
from common.coding.gpu.rounds import MOST_EXACT_DEGREE
from common.coding.ldpc import Code
from common.coding.protograph import Protograph
from common.coding.stopping import Watch
from common.kernels.bits import pack
from common.kernels.gpu.card import Card

# Checks of degree 2 to 5, 9 and 14 meet every rule.
_FAMILY = """punctured: 1
period: 1
[core]
1111100
2222222
[soft]
1100000
1010010
1001101
2111211
[extension]
1100101
"""
_SNR = 0.5  # at which it stalls, and decodes once extended
_EXTENSION_WORDS = 0, 3, 120


def decodes_like_the_cpu(card: Card) -> bool:
    """Raises CardFault if it cannot decode at all."""
    code, rng = Code(Protograph.from_text("trial", _FAMILY), 20_001, 6, 224), np.random.default_rng(1)
    plane, punctured = (rng.integers(0, 2, size, np.uint8) for size in (code.length, code.punctured_bits))
    llr = to_steps(2 * _SNR * (1 - 2.0 * plane) + 2 * _SNR**0.5 * rng.standard_normal(code.length))
    core_word = code.core_word(pack(plane), pack(punctured))
    given = code, llr, code.syndrome(pack(plane), pack(punctured)), MOST_EXACT_DEGREE + 1

    def trace(decoder: Decoder | CardDecoder) -> list[bytes]:
        watch, seen, sent = Watch(20), [], 0
        for words in _EXTENSION_WORDS:
            if words:
                decoder.extend(code.extension(core_word, sent, words))
            watch.restart(clearable=0)
            seen += [decoder.run(watch).tobytes(), decoder.beliefs().tobytes(), watch.state.tobytes()]
            sent = words
        return seen

    return trace(CardDecoder(card, *given)) == trace(Decoder(*given))
