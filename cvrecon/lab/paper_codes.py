"""Design what the paper's profile ships: for each row of Table I, a quantizer and two degree distributions."""

from typing import Any

import numpy as np
from scipy.optimize import brentq

from common.kernels.arrays import Doubles
from common.schemes.paper.intervals import IntervalQuantizer
from common.schemes.paper.rows import DISCLOSED_LEVELS
from cvrecon.lab.degrees import design_ensemble
from cvrecon.lab.density import feedback_from_above, gaussian_channel, information, level_channel, primed_channel
from cvrecon.lab.information import analyse
from cvrecon.lab.published import PublishedRow
from cvrecon.lab.quantizers import best_quantizer

_LOW_MAX_DEGREE, _HIGH_MAX_DEGREE = 20, 12  # higher ones gain less in threshold than they lose at 200,000 bits
_HIGH_GAP = 0.012  # the high code is designed for the a-priori input that puts it this far from capacity
_PROTOCOL_BITS = 0.003  # a sample: a frame's tag, requests and parameters, which the paper does not count


def profile_quantizer(row: PublishedRow) -> IntervalQuantizer:
    """The best quantizer, scaled until its entropy is the printed one plus what the protocol costs.

    The optimum is flat, so this hardly moves I(X^;Y). But at fixed rates it is the entropy that sets the efficiency.
    """
    bounds = np.array(best_quantizer(row.intervals, row.snr).positive_bounds)

    def scaled(factor: float) -> IntervalQuantizer:
        return IntervalQuantizer(tuple((factor * bounds).tolist()))

    return scaled(brentq(lambda f: analyse(scaled(f), row.snr).entropy - row.entropy - _PROTOCOL_BITS, 0.98, 1.02))


def design_row(row: PublishedRow) -> dict[str, Any]:
    """One entry of common/schemes/paper/rows.json. Both codes are designed on their level's true channel."""
    quantizer, level = profile_quantizer(row), DISCLOSED_LEVELS
    high_rate = row.practical_rates[level + 1]

    def primed(prior: float) -> Doubles:
        return primed_channel(quantizer, row.snr, level + 1, gaussian_channel(prior))

    prior = brentq(lambda prior: information(primed(prior)) - high_rate - _HIGH_GAP, 0, 1, xtol=1e-4)
    high = design_ensemble(primed(prior), high_rate, _HIGH_MAX_DEGREE)
    feedback = feedback_from_above(quantizer, row.snr, level, high)
    channel = level_channel(quantizer, row.snr, level)
    low = design_ensemble(channel, row.practical_rates[level], _LOW_MAX_DEGREE, feedback)
    return {
        "snr": row.snr,
        "bounds": [round(bound, 4) for bound in quantizer.positive_bounds],
        "codes": [
            {"rate": code.rate, "degrees": {degree: round(share, 4) for degree, share in code.columns.items()}}
            for code in (low, high)
        ],
    }
