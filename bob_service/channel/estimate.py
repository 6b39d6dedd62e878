"""The channel of a whole batch."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bob_service.channel.diagnosis import check_alignment
from bob_service.channel.regression import Observations, correlation
from bob_service.channel.stretches import Stretch, find_stretches, without_spikes
from common.protocol.preamble import Pairs, Piece
from common.signal.conditioning import Scaling

_DISAGREEMENT = 3.5  # standard errors


@dataclass(frozen=True)
class Channel:
    """What Bob knows of the batch from its estimation pairs."""

    scaling: Scaling
    stretches: list[Stretch]
    is_learnt: bool = False  # whether the SNR is that of the stream's earlier batches, which the pairs bear out

    @classmethod
    def measure(cls, pairs: list[Pairs], samples: NDArray[Any], learnt_snr: float | None = None) -> "Channel":
        positions = np.concatenate([part.positions for part in pairs])
        scaling = Scaling.fit(positions, samples[positions].astype(np.float64))
        seen = Observations.gather(pairs, samples, scaling)
        stretches = find_stretches(seen, len(samples))
        check_alignment(pairs, samples, scaling, correlation(seen[without_spikes(seen)].moments())[0])
        if learnt_snr and len(stretches) == 1 and _could_have(stretches[0], learnt_snr):
            return cls(scaling, [replace(stretches[0], snr=learnt_snr)], is_learnt=True)
        return cls(scaling, stretches)

    def stretch_at(self, piece: Piece) -> Stretch:
        return next(stretch for stretch in self.stretches if (piece.start + piece.stop) // 2 < stretch.stop)

    @property
    def snr(self) -> float:
        """That of the mean information of the correlated stretches.

        4^I - 1, linear, where I is the mean of their information in bits a sample, weighed by their lengths.
        """
        found = [stretch for stretch in self.stretches if stretch.is_correlated] or self.stretches
        information = np.average([one.information for one in found], weights=[one.stop - one.start for one in found])
        return float(4**information - 1)


def _could_have(stretch: Stretch, snr: float) -> bool:
    """ln(1 + snr) has the standard error 2 sqrt(snr / (1 + snr) / pairs)."""
    error = 2 * math.sqrt(snr / (1 + snr) / stretch.pairs)
    return stretch.is_correlated and abs(math.log1p(stretch.snr) - math.log1p(snr)) < _DISAGREEMENT * error
