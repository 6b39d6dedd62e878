"""The paper's profile at Bob: which row of Table I a stretch gets, and how many pairs that choice needs."""

import math

from bob_service.channel.diagnosis import NoKey
from bob_service.channel.stretches import Stretch
from bob_service.schemes.paper_decoder import PaperDecoder
from bob_service.schemes.strategy import Decoded
from common.kernels.arrays import Floats
from common.model.selection import Window
from common.protocol.frames import Begin, Opening
from common.schemes.paper.rows import DISCLOSED_LEVELS, FRAME_SAMPLES, paper_rows
from common.schemes.paper.scheme import PAPER

_STANDARD_ERRORS = 3.5  # a link at exactly a row's SNR misses that row once in 4,000 batches
_MOST_PAIRS, _SAMPLES_PER_PAIR = 20_000, 50
_LEAST_REMAINDER = 10_000  # samples; fewer join the frame before them


def supported_row(stretch: Stretch, standard_errors: float = _STANDARD_ERRORS) -> int | None:
    """The highest row whose SNR the stretch reaches, given so much benefit of the doubt.

    ln(1 + measured) + standard_errors x 2 sqrt(snr / ((1 + snr) pairs)) >= ln(1 + snr), for the row's snr.
    """

    def reaches(snr: float) -> bool:
        error = 2 * math.sqrt(snr / (1 + snr) / stretch.pairs)  # of log(1 + SNR)
        return math.log1p(stretch.snr) + standard_errors * error >= math.log1p(snr)

    return max((k for k, row in enumerate(paper_rows()) if stretch.is_correlated and reaches(row.snr)), default=None)


def wanted_pairs(stretches: list[Stretch], samples: int) -> int:
    """More pairs are worth having only while the row is in doubt."""
    in_doubt = any(supported_row(stretch) != supported_row(stretch, -_STANDARD_ERRORS) for stretch in stretches)
    return min(samples // _SAMPLES_PER_PAIR, _MOST_PAIRS) if in_doubt else 0


class PaperStrategy:
    scheme = PAPER

    def __init__(self, stretches: list[Stretch], snr: float) -> None:
        if any(stretch.is_correlated for stretch in stretches) and not any(map(self.is_usable, stretches)):
            first = paper_rows()[0].snr
            text = f"the SNR is {snr:.3g}, and the profile paper needs at least {first:g}; try the profile balanced"
            raise NoKey("snr_too_low", text, snr)

    def is_usable(self, stretch: Stretch) -> bool:
        return supported_row(stretch) is not None

    def frame_starts(self, stretch: Stretch, samples: int) -> range:
        """Whole frames, and then what remains."""
        return range(0, max(samples - _LEAST_REMAINDER + 1, 1), FRAME_SAMPLES)

    def frames_in_flight(self, workers: int, over_link: bool) -> int:
        return 2 * workers

    def begin(self, stretch: Stretch) -> Begin:
        return Begin(DISCLOSED_LEVELS, bytes([supported_row(stretch) or 0]))

    def decoder(self, stretch: Stretch, values: Floats, window: Window, begin: Begin, opening: Opening) -> PaperDecoder:
        return PaperDecoder(stretch, values, window, begin.parameters[0], opening)

    def learn(self, stretch: Stretch, decoded: Decoded) -> None:
        """The quantizers and rates are fixed, so a verified frame changes nothing."""
