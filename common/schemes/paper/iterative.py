"""Iterative demapping and decoding of two levels, each of which primes the other through the soft demapper."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from common.coding.decoder import Decoder, to_steps
from common.coding.layered import STEPS_PER_NAT
from common.coding.ldpc import Code
from common.kernels.bits import Words
from common.schemes.paper.soft_demapper import SoftDemapper

_LOW_ITERATIONS, _HIGH_ITERATIONS = 10, 5  # in one round
_WORTH_PASSING_ON = 0.7  # until the low code's output carries this many bits, the high code can do nothing with it
_LEAST_PROGRESS = 0.004  # a round that removes a smaller part of the doubt has stalled
_PATIENCE = 3  # stalled rounds in a row
_MAX_ROUNDS = 80


def believed_information(llr: NDArray[np.float32]) -> float:
    """The bits that true LLRs carry on average, from the magnitudes of every eighth.

    1 - mean(h(1 / (1 + exp|L|))), for LLRs L in nats and the binary entropy h.
    """
    magnitude = np.abs(llr[::8])
    odds = np.exp(-magnitude)
    return 1 - float(np.mean(np.log1p(odds) + magnitude * odds / (1 + odds)) / np.log(2))


class Stage:
    """One code, with what it was last told and what it last said, in nats."""

    def __init__(self, code: Code, llr: NDArray[np.float32], syndrome: Words) -> None:
        self.decoder = Decoder(code, to_steps(llr), syndrome)
        self.input, self.output = llr, np.zeros_like(llr)
        self.unsatisfied, self.doubt = code.core_checks, 1.0
        self.word = self.decoder.decide()[0]
        self._syndrome = syndrome

    @property
    def plane(self) -> Words:
        return self.decoder.code.plane(self.word, self._syndrome)

    def run(self, iterations: int, llr: NDArray[np.float32] | None = None) -> None:
        if llr is not None:
            self.input = llr
            self.decoder.replace_channel(to_steps(llr))
        self.decoder.iterate(iterations)
        self.output = self.decoder.extrinsic() * np.float32(1 / STEPS_PER_NAT)
        self.word, self.doubt = self.decoder.decide()
        self.unsatisfied = self.decoder.unsatisfied(self.word)


@dataclass
class Patience:
    """Tells when a falling figure has stopped falling."""

    lowest: float = np.inf
    stalled: int = 0
    rounds: int = 0

    def lasts(self, figure: float) -> bool:
        self.rounds += 1
        if figure < self.lowest * (1 - _LEAST_PROGRESS):
            self.lowest, self.stalled = figure, 0
        else:
            self.stalled += 1
        return self.stalled < _PATIENCE and self.rounds < _MAX_ROUNDS


class LevelPair:
    """A low-rate code on `level` and a high-rate code on the next.

    The low code need not finish by itself. Once it has come far enough the high code decodes, and what that
    feeds back more than doubles the capacity of the low level.
    """

    def __init__(self, demapper: SoftDemapper, level: int, codes: list[Code], syndromes: list[Words]) -> None:
        self.demapper, self._level = demapper, level
        self.low, self.high = (Stage(codes[k], demapper.llr(level + k), syndromes[k]) for k in range(2))
        self._feedback: NDArray[np.float32] | None = None

    @property
    def solved(self) -> bool:
        return not self.low.unsatisfied and not self.high.unsatisfied

    def round(self, always_pass_on: bool = False) -> None:
        """Run the low code, and then the high one if there is enough to tell it."""
        if self.low.unsatisfied or self._feedback is not None:
            self.low.run(_LOW_ITERATIONS if self.low.unsatisfied else 1, self._feedback)
        if always_pass_on or believed_information(self.low.output) > _WORTH_PASSING_ON:
            self.high.run(_HIGH_ITERATIONS, self.demapper.llr(self._level + 1, {self._level: self.low.output}))
            self._feedback = self.demapper.llr(self._level, {self._level + 1: self.high.output})

    def decode(self) -> bool:
        """Go on until both syndromes are met or nothing moves any more; say which."""
        patience = Patience()
        while True:
            self.round()
            if self.solved or not patience.lasts(self.low.doubt + self.high.doubt):
                return self.solved
