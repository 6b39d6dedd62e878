"""The channel of a whole batch."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bob_service.channel.phase.fit import Phase, Symbols, fit_phase
from bob_service.channel.regression import Observations
from bob_service.channel.stretches import Stretch, find_stretches
from bob_service.channel.view import View
from common.protocol.preamble import Pairs, Piece

_DISAGREEMENT = 3.5  # standard errors


@dataclass(frozen=True)
class Channel:
    """What Bob knows of the batch from its estimation pairs."""

    view: View
    pairs: Pairs
    seen: Observations
    stretches: list[Stretch]
    phase: Phase | None  # where the samples may have one
    is_learnt: bool = False  # whether the SNR is that of the stream's earlier batches, which the pairs bear out

    @classmethod
    def measure(
        cls,
        pairs: Pairs,
        samples: NDArray[Any],
        may_turn: bool,
        learnt_snr: float | None = None,
        is_round: bool = False,
    ) -> "Channel":
        view = View.scaled_at(pairs.positions, samples, is_round)
        phase = fit_phase(symbols_of(pairs, view)) if may_turn else None
        if phase and phase.moves:
            view = replace(view, track=phase.track)
        seen = Observations.gather(pairs, view)
        stretches = find_stretches(seen, view.size)
        if learnt_snr and len(stretches) == 1 and _could_have(stretches[0], learnt_snr):
            return cls(view, pairs, seen, [replace(stretches[0], snr=learnt_snr)], phase, is_learnt=True)
        return cls(view, pairs, seen, stretches, phase)

    @property
    def has_lost_phase(self) -> bool:
        """Whether the two sites have the same symbols, under a phase that the pairs cannot follow."""
        if self.phase is None or (self.phase.loss < 0.5 and any(one.is_correlated for one in self.stretches)):
            return False
        return symbols_of(self.pairs, self.view).powers_agree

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


def symbols_of(pairs: Pairs, view: View) -> Symbols:
    """Alice's pairs, as the measured quadratures of Bob's symbols."""
    is_first = np.diff(pairs.positions // 2, prepend=-1) > 0
    places = pairs.positions[is_first] // 2
    measured = np.zeros((len(places), 2))
    measured[np.cumsum(is_first) - 1, pairs.positions % 2] = pairs.values
    quadratures = len(pairs.positions) / len(places)
    return Symbols(places, measured.view(complex)[:, 0], view.symbols(places), quadratures, (view.size + 1) // 2)


def _could_have(stretch: Stretch, snr: float) -> bool:
    """ln(1 + snr) has the standard error 2 sqrt(snr / (1 + snr) / pairs)."""
    error = 2 * math.sqrt(snr / (1 + snr) / stretch.pairs)
    return stretch.is_correlated and abs(math.log1p(stretch.snr) - math.log1p(snr)) < _DISAGREEMENT * error
