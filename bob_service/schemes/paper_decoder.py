"""Decode a frame as the paper does: two LDPC levels that feed each other, and a t = 1 BCH code on the upper levels.

Where the paper would lose the frame, Bob asks for more: syndrome if the decoders stall, and power sums of whole
planes if a few errors are left.
"""

import math
from statistics import NormalDist

import numpy as np
from numpy.typing import NDArray

from bob_service.channel.regression import predict
from bob_service.channel.stretches import Stretch
from bob_service.schemes.plane_decoder import corrected
from bob_service.schemes.strategy import Decoded
from common.coding.block_bch import correct_blocks
from common.kernels import bits
from common.kernels.arrays import Floats
from common.kernels.bits import WORD, Words
from common.model.errors import ProtocolError
from common.model.selection import Window
from common.protocol import verification
from common.protocol.frames import MAX_AMOUNT, MAX_SUMS, Ask, Opening, Want
from common.protocol.published import PublishedLevel
from common.schemes.paper.intervals import IntervalQuantizer, interval_labels
from common.schemes.paper.iterative import LevelPair, Stage, believed_information
from common.schemes.paper.rows import DISCLOSED_LEVELS, code_name, paper_rows
from common.schemes.paper.scheme import decode_scaling
from common.schemes.paper.soft_demapper import SoftDemapper, certain
from common.schemes.planes import symbols_of

LOW, HIGH, TOP = DISCLOSED_LEVELS, DISCLOSED_LEVELS + 1, DISCLOSED_LEVELS + 2
_LOW_HAS_DONE_ITS_PART = 0.93  # bits in its output: if the high code is stuck then, its own rate is at fault
_FIRST_STEP, _STEP_GROWTH = 0.002, 1.3  # of more syndrome, in bits a sample
_FIRST_SUMS = 4
_LEAST_DEVIATION = 0.02
_LEAST_STRAYS, _STRAYS_OF_TAILS = 1e-7, 0.1  # shares of the samples that fall where a Gaussian would never put them


class PaperDecoder:
    """Inside, the unit is the deviation of Alice's frame."""

    def __init__(self, stretch: Stretch, values: Floats, window: Window, row: int, opening: Opening) -> None:
        self._stretch, self._values, self._window, self._row, self._opening = stretch, values, window, row, opening
        self._quantizer, self._count = paper_rows()[row].quantizer, window.count
        if opening.levels != self._quantizer.levels:
            raise ProtocolError(f"this row of the paper's table has {self._quantizer.levels} levels")
        self._centre, self._scale = decode_scaling(opening.masked)
        self._deviation = max(stretch.noise.spread / self._scale, _LEAST_DEVIATION)
        self._means = np.zeros(0, np.float32)
        self._pair: LevelPair | None = None
        self._words = {LOW: 0, HIGH: 0}  # of extension checks that the decoders have
        self._extensions = 0
        self._settled = self._tag_tried = False

    def advance(self, published: list[PublishedLevel]) -> Decoded | list[Ask] | None:
        if published[LOW].code is None:
            syndromes = [Ask(Want.SYNDROME, level, code_name(self._row, level)) for level in (LOW, HIGH)]
            return syndromes + [Ask(Want.BLOCK_SUMS, level) for level in range(HIGH, len(published))]
        pair = self._pair = self._pair or self._start(published)
        if not self._settled:
            for level, stage in ((LOW, pair.low), (HIGH, pair.high)):
                if len(extension := published[level].extension) > self._words[level]:
                    stage.decoder.extend(extension[self._words[level] :])
                    self._words[level] = len(extension)
            self._settled = pair.decode() or all(map(_nearly_solved, (pair.low, pair.high)))
            if not self._settled:
                return self._more_syndrome(pair)
        if not self._tag_tried:
            # The t = 1 code cannot tell when it has failed, so the tag must. It is tried here once only.
            self._tag_tried, planes = True, self._by_blocks(pair, published)
            if verification.tag(self._opening.tag_key, planes) == self._opening.tag:
                return self._decoded(pair, planes)
        return self._by_whole_planes(pair, published)

    def _start(self, published: list[PublishedLevel]) -> LevelPair:
        self._means = (predict(self._values, self._window, self._stretch.gains) - self._centre) / self._scale
        known = symbols_of(np.stack(self._opening.planes), self._count, signed=False)
        labels, (core, *_, spikes) = interval_labels(self._quantizer.intervals), self._stretch.noise.weights
        strays = _LEAST_STRAYS + _STRAYS_OF_TAILS * (1 - core) + spikes
        demapper = SoftDemapper(self._quantizer, labels, self._means, self._deviation, known, DISCLOSED_LEVELS, strays)
        coded = published[LOW : HIGH + 1]
        return LevelPair(demapper, LOW, [one.code for one in coded if one.code], [one.syndrome for one in coded])

    def _more_syndrome(self, pair: LevelPair) -> list[Ask] | None:
        high_is_stuck = believed_information(pair.low.output) > _LOW_HAS_DONE_ITS_PART and not _nearly_solved(pair.high)
        level, stage = (HIGH, pair.high) if high_is_stuck else (LOW, pair.low)
        code, held = stage.decoder.code, self._words[level]
        shortfall = 1 - believed_information(stage.input) - (code.leak + held * WORD) / code.length
        step = max(_FIRST_STEP * _STEP_GROWTH**self._extensions, shortfall)
        words = min(math.ceil(step * code.length / WORD), code.max_extension_words - held, MAX_AMOUNT)
        self._extensions += 1
        return [Ask(Want.EXTENSION, level, words)] if words else None

    def _guess(self, pair: LevelPair, level: int, planes: list[Words]) -> Words:
        """Bob's best plane before any BCH, given the planes below it."""
        if level < TOP:
            return (pair.low if level == LOW else pair.high).plane
        priors = {below: certain(bits.unpack(planes[below], self._count)) for below in (LOW, HIGH)}
        return bits.pack(pair.demapper.llr(TOP, priors) < 0)

    def _by_blocks(self, pair: LevelPair, published: list[PublishedLevel]) -> Words:
        planes = [*self._opening.planes, pair.low.plane]
        for level in range(HIGH, len(published)):
            planes.append(correct_blocks(self._guess(pair, level, planes), self._count, published[level].block_sums))
        return np.stack(planes)

    def _by_whole_planes(self, pair: LevelPair, published: list[PublishedLevel]) -> Decoded | list[Ask] | None:
        planes = list(self._opening.planes)
        for level in range(LOW, len(published)):
            held = len(sums := published[level].plane_sums)
            plane = corrected(self._guess(pair, level, planes), self._count, sums)
            if plane is None:
                more = min(max(held // 2, _FIRST_SUMS), MAX_SUMS - held)
                return [Ask(Want.PLANE_SUMS, level, more)] if more else None
            planes.append(plane)
        return self._decoded(pair, np.stack(planes))

    def _decoded(self, pair: LevelPair, planes: Words) -> Decoded:
        first_label = interval_labels(self._quantizer.intervals)[0]
        intervals = symbols_of(planes, self._count, signed=False) - first_label
        information = _measured_information(self._quantizer, intervals, self._means, 6 * self._deviation + 1)
        iterations = {LOW: pair.low.decoder.iterations, HIGH: pair.high.decoder.iterations}
        return Decoded(planes, information or self._stretch.information, iterations)


def _nearly_solved(stage: Stage) -> bool:
    return stage.unsatisfied <= min(stage.decoder.code.core_checks // 200, 40)


def _measured_information(
    quantizer: IntervalQuantizer, intervals: NDArray[np.integer], means: Floats, reach: float
) -> float | None:
    """I(X;Y) of Gaussians, from Alice's intervals and without spikes. None if the intervals are too coarse to tell.

    With c for the centroid of Alice's interval under a standard Gaussian, and y for Bob's `means`:

        signal = (cov(c, y) / var(c))^2 (var(c) + 1 - E[c^2])
        I      = log2(var(y) / (var(y) - signal)) / 2    bits a sample

    E[c^2] is the Gaussian's own, and the other moments are measured.
    """
    normal = NormalDist()
    masses = np.diff([normal.cdf(edge) for edge in quantizer.edges])
    centroids = -np.diff([normal.pdf(edge) for edge in quantizer.edges]) / masses
    rounding = 1 - masses @ centroids**2  # the variance of X within its interval
    alice = np.take(centroids, intervals, mode="clip")
    usual = np.abs(alice - means) < reach
    if usual.sum() < len(usual) / 2:
        return None
    (xx, xy), (_, yy) = np.cov(alice[usual], means[usual])
    signal = (xy / max(xx, 1e-9)) ** 2 * (xx + rounding)
    return math.log2(yy / (yy - signal)) / 2 if yy - signal > rounding * signal else None
