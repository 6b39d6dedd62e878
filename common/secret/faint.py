"""Faults that each batch is too short to show, and that a block's batches show together.

A batch's checks miss what lies within its own standard errors, and a block's margin is far narrower than those.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

from common.secret.part import Part
from common.signal.calm import BLOCKS, CHARGED, block_error, kurtosis_error
from common.signal.modulation import departure_error

_LOUDEST = 4.0  # standard errors: a batch counts as no louder, or one attacked batch would mask a fault in all others


class FaintFaults(NamedTuple):
    """Added to every batch's: the hidden shares of the receiver's variance and of the noise, and the modulation's w."""

    hidden: float
    residual: float
    spread: float

    @classmethod
    def of(cls, parts: Sequence[Part]) -> Self:
        """Each sign is the mean of the batches', less 3 standard errors of that mean. w is a quarter of the departure.

        Of a batch's two calibrations, the one with the larger sign counts.
        """
        views = [[part.moments(calibration) for calibration in part.calibrations] for part in parts]
        counts = [part.samples for part in parts]
        total = sum(counts)

        def pooled(scores: list[float], errors: list[float]) -> float:
            weights = [count * error / total for count, error in zip(counts, errors, strict=True)]
            mean = math.fsum(max(score, -_LOUDEST) * weight for score, weight in zip(scores, weights, strict=True))
            return max(mean - CHARGED * math.hypot(*weights), 0.0)

        def light_tails(shapes: list[float]) -> float:
            errors = list(map(kurtosis_error, counts))
            return pooled([-shape / 2 / error for shape, error in zip(shapes, errors, strict=True)], errors)

        def calm_blocks(place: int, size: int) -> float:
            scores = [max(one.calm_scores[place] for one in each) for each in views]
            return pooled(scores, [block_error(size, count / size) for count in counts])

        received = light_tails([min(one.received_shape for one in each) for each in views])
        departures = [max(one.departure_score for one in each) for each in views]
        return cls(
            hidden=max(received, *(calm_blocks(place, size) for place, size in enumerate(BLOCKS))),
            residual=light_tails([each[0].residual_shape for each in views]),
            spread=pooled(departures, list(map(departure_error, counts))) / 4,
        )
