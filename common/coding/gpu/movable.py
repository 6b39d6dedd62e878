"""A decoder that runs on the card while there is one, and is never lost with it."""

import copy
from contextlib import suppress
from typing import Any

from common.coding.decoder import Decoder
from common.coding.gpu.decoder import CardDecoder
from common.coding.ldpc import Code
from common.coding.stopping import Watch
from common.kernels.arrays import Int16s
from common.kernels.bits import Words
from common.kernels.gpu.card import CardFault
from common.kernels.gpu.workers import current_card


def open_decoder(code: Code, llr: Int16s, syndrome: Words, quick_degree: int) -> "Decoder | MovableDecoder":
    return (MovableDecoder if current_card() else Decoder)(code, llr, syndrome, quick_degree)


class MovableDecoder:
    """It keeps what it was given and asked. Card and CPU give the same bits, so doing it all again rebuilds its state:
    on the CPU after a fault, and wherever it is unpickled.
    """

    def __init__(self, code: Code, llr: Int16s, syndrome: Words, quick_degree: int) -> None:
        self.iterations = 0
        self._given = code, llr, syndrome, quick_degree
        self._history: list[Words | Watch] = []  # extensions, and each run's watch as it began
        self._decoder: CardDecoder | Decoder | None = None
        self._applied = 0  # of the history, to that decoder

    def extend(self, parities: Words) -> None:
        self._history.append(parities)

    def run(self, watch: Watch) -> Words:
        if not isinstance(self._decoder, Decoder):
            with suppress(CardFault):
                if not self._decoder and (card := current_card()):
                    self._decoder, self._applied = CardDecoder(card, *self._given), 0
                if self._decoder:
                    return self._run(self._decoder, watch)
            self._decoder, self._applied = Decoder(*self._given), 0
        return self._run(self._decoder, watch)

    def _run(self, decoder: CardDecoder | Decoder, watch: Watch) -> Words:
        for entry in self._history[self._applied :]:
            if isinstance(entry, Watch):
                decoder.run(copy.deepcopy(entry))
            else:
                decoder.extend(entry)
        before, word = copy.deepcopy(watch), decoder.run(watch)
        self._history.append(before)
        self._applied, self.iterations = len(self._history), decoder.iterations
        return word

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | ({"_decoder": None} if isinstance(self._decoder, CardDecoder) else {})
