"""Bob's samples as he sets them against Alice's."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from common.kernels.arrays import Doubles, Floats, Phasors, Positions
from common.signal.conditioning import Scaling
from common.signal.track import Track


@dataclass(frozen=True, eq=False)
class View:
    """Standardised and, with a track, turned. Nothing is stored: each part is computed when it is asked for."""

    samples: NDArray[Any]
    scaling: Scaling
    track: Track | None = None

    @classmethod
    def scaled_at(cls, positions: Positions, samples: NDArray[Any], is_round: bool = False) -> "View":
        return cls(samples, Scaling.fit(positions, samples[positions].astype(np.float64), is_round))

    @property
    def size(self) -> int:
        return len(self.samples)

    def symbols(self, places: Positions) -> Phasors:
        """Not turned."""
        return self._standardised(2 * places) + 1j * self._standardised(2 * places + 1)

    def at(self, positions: Positions) -> Doubles:
        """0 beyond the end."""
        if self.track is None:
            return self._standardised(positions)
        turned = self.track.at(positions // 2, self.symbols(positions // 2))
        return np.where(positions % 2, turned.imag, turned.real)

    def span(self, start: int, stop: int) -> Floats:
        """As `Scaling.span`."""
        values = self.scaling.span(self.samples, start, stop)
        if self.track:
            self.track.turn(values, start // 2)
        return values

    def _standardised(self, positions: Positions) -> Doubles:
        inside = np.minimum(positions, len(self.samples) - 1)
        return np.where(inside == positions, self.scaling.at(inside, self.samples[inside].astype(np.float64)), 0)
