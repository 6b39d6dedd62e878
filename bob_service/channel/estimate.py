"""The channel of a whole batch."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bob_service.channel.diagnosis import check_alignment
from bob_service.channel.regression import Observations, correlation
from bob_service.channel.stretches import Stretch, find_stretches, without_spikes
from common.protocol.preamble import Pairs, Piece
from common.signal.conditioning import Scaling


@dataclass(frozen=True)
class Channel:
    """What Bob knows of the batch from its estimation pairs."""

    scaling: Scaling
    stretches: list[Stretch]

    @classmethod
    def measure(cls, pairs: list[Pairs], samples: NDArray[Any]) -> "Channel":
        positions = np.concatenate([part.positions for part in pairs])
        scaling = Scaling.fit(positions, samples[positions].astype(np.float64))
        seen = Observations.gather(pairs, samples, scaling)
        stretches = find_stretches(seen, len(samples))
        check_alignment(pairs, samples, scaling, correlation(seen[without_spikes(seen)].moments())[0])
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
